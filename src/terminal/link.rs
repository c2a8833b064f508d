//! Hyperlinks (OSC 8).

use std::fmt::Write;
use std::sync::Arc;

use super::memory::ALLOCATION_OVERHEAD_BYTES;

const MAX_URI_BYTES: usize = 2083;
const MAX_ID_BYTES: usize = 250;
/// How many links a terminal and its snapshots may hold. Beyond that, text is printed without its
/// link.
const MAX_LINKS: usize = 16_384;

/// The target of a hyperlink.
#[derive(Debug, PartialEq, Eq)]
pub struct Link {
    id: String,
    uri: String,
    /// Counts this link in its `LinkAllocator` until it is dropped.
    _live_count: Arc<()>,
}

impl Link {
    /// The `id` parameter, which groups cells into one link. It is printable ASCII, and may be
    /// empty.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The link's URI, in printable ASCII.
    pub fn uri(&self) -> &str {
        &self.uri
    }
}

/// Creates one terminal's links. Each holds a clone of the `Arc`, whose reference count therefore
/// tracks how many are alive.
#[derive(Clone, Default)]
pub(super) struct LinkAllocator(Arc<()>);

impl LinkAllocator {
    pub fn is_exhausted(&self) -> bool {
        Arc::strong_count(&self.0) > MAX_LINKS
    }

    /// An upper estimate of the bytes that the live links take.
    pub fn memory_size(&self) -> usize {
        let overhead = size_of::<([usize; 2], Link)>() + 3 * ALLOCATION_OVERHEAD_BYTES;
        (Arc::strong_count(&self.0) - 1) * (overhead + MAX_ID_BYTES + MAX_URI_BYTES)
    }

    /// Parses the arguments of OSC 8. `None` if the URI is empty, or it or the ID is too long.
    pub fn parse(&self, options: &[u8], uri: &[u8]) -> Option<Arc<Link>> {
        let mut options = options.split(|&byte| byte == b':');
        let id = options.find_map(|option| option.strip_prefix(b"id="));
        Some(Arc::new(Link {
            id: percent_encode(id.unwrap_or_default(), MAX_ID_BYTES)?,
            uri: percent_encode(uri, MAX_URI_BYTES).filter(|uri| !uri.is_empty())?,
            _live_count: self.0.clone(),
        }))
    }
}

fn percent_encode(bytes: &[u8], limit: usize) -> Option<String> {
    let mut text = String::with_capacity(bytes.len().min(limit));
    for &byte in bytes.iter().take(limit + 1) {
        if byte.is_ascii_graphic() {
            text.push(byte.into());
        } else {
            write!(text, "%{byte:02X}").ok()?;
        }
    }
    text.shrink_to_fit();
    (text.len() <= limit).then_some(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_percent_encoded() {
        let link = LinkAllocator::default()
            .parse(b"x=y:id=\xc2\x9c", b"a b\x9c")
            .unwrap();
        assert_eq!((link.id(), link.uri()), ("%C2%9C", "a%20b%9C"));
    }

    #[test]
    fn an_overlong_link_is_dropped_rather_than_cut() {
        assert!(
            LinkAllocator::default()
                .parse(b"", &[b'a'; MAX_URI_BYTES])
                .is_some()
        );
        assert!(
            LinkAllocator::default()
                .parse(b"", &[b'a'; MAX_URI_BYTES + 1])
                .is_none()
        );
    }
}
