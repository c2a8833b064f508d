//! Hyperlinks (OSC 8).

use std::fmt::Write;
use std::sync::Arc;

const MAX_URI: usize = 2083;
const MAX_ID: usize = 250;
/// How many links a terminal and its snapshots may hold. Past that, text is printed unlinked.
const MAX_LINKS: usize = 16_384;

/// The target of a hyperlink.
#[derive(Debug, PartialEq, Eq)]
pub struct Link {
    id: String,
    uri: String,
    _counted: Arc<()>,
}

impl Link {
    /// Ties together the parts of one link. It is printable ASCII, and may be empty.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Where the link leads, in printable ASCII.
    pub fn uri(&self) -> &str {
        &self.uri
    }
}

/// Makes one terminal's links. Each holds a reference to it, so it knows how many are alive.
#[derive(Default)]
pub(super) struct Links(Arc<()>);

impl Links {
    pub fn are_exhausted(&self) -> bool {
        Arc::strong_count(&self.0) > MAX_LINKS
    }

    /// Takes OSC 8's arguments. An empty or overlong URI makes no link.
    pub fn parse(&self, options: &[u8], uri: &[u8]) -> Option<Arc<Link>> {
        let mut options = options.split(|&byte| byte == b':');
        let id = options.find_map(|option| option.strip_prefix(b"id="));
        Some(Arc::new(Link {
            id: percent_encode(id.unwrap_or_default(), MAX_ID)?,
            uri: percent_encode(uri, MAX_URI).filter(|uri| !uri.is_empty())?,
            _counted: self.0.clone(),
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
    (text.len() <= limit).then_some(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_control_gets_through() {
        let link = Links::default()
            .parse(b"x=y:id=\xc2\x9c", b"a b\x9c")
            .unwrap();
        assert_eq!((link.id(), link.uri()), ("%C2%9C", "a%20b%9C"));
    }

    #[test]
    fn an_overlong_link_is_dropped_rather_than_cut() {
        assert!(Links::default().parse(b"", &[b'a'; MAX_URI]).is_some());
        assert!(Links::default().parse(b"", &[b'a'; MAX_URI + 1]).is_none());
    }
}
