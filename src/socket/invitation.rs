//! A listener's addresses and key, as one value with a one-word text form.

use std::net::SocketAddr;
use std::str::FromStr;

use zeroize::Zeroizing;

use crate::multipath::Key;

/// Where a listener is, and its key. As text it is `KEY@ADDRESS,ADDRESS...`.
///
/// **It is a secret**: whoever has it can read and forge the connection's traffic. So it has no
/// `Display`, and `Debug` leaves the key out. Keep it off command lines, which others can read.
///
/// Use it for one client, once. A second client reveals no secret, but it works badly: the listener
/// treats the two as one and drops many of their payloads, and the second accepts a replay of what
/// was sent to the first. To reconnect, listen again.
///
/// ```
/// use mpmosh::Invitation;
///
/// let mut invitation: Invitation = "uyKb1BLn4YxlQ8dU3EIAHA@10.0.0.5:4000".parse()?;
/// // Behind a NAT, a listener does not know its public address.
/// invitation.addresses.insert(0, "203.0.113.7:4000".parse()?);
/// assert!(invitation.reveal().ends_with("@203.0.113.7:4000,10.0.0.5:4000"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub struct Invitation {
    /// The listener's addresses, likeliest first. A client that reaches one learns the others.
    pub addresses: Vec<SocketAddr>,
    /// The connection's key.
    pub key: Key,
}

impl Invitation {
    /// Puts together an invitation whose parts came separately.
    pub fn new(addresses: Vec<SocketAddr>, key: Key) -> Self {
        Self { addresses, key }
    }

    /// The invitation as text, key included, to hand to the peer over a private channel.
    pub fn reveal(&self) -> Zeroizing<String> {
        let addresses: Vec<_> = self.addresses.iter().map(SocketAddr::to_string).collect();
        // Allocate once: a string that grows would leave copies of the key in freed memory.
        Zeroizing::new([&self.key.reveal(), "@", &addresses.join(",")].concat())
    }
}

impl FromStr for Invitation {
    type Err = InvalidInvitation;

    /// Ignores white space around the text, such as the end of a line.
    fn from_str(text: &str) -> Result<Self, InvalidInvitation> {
        let (key, addresses) = text.trim().split_once('@').ok_or(InvalidInvitation::Form)?;
        let key = key.parse().map_err(|_| InvalidInvitation::Key)?;
        let addresses: Result<_, _> = addresses.split(',').map(str::parse).collect();
        let addresses = addresses.map_err(|_| InvalidInvitation::Address)?;
        Ok(Self { addresses, key })
    }
}

/// Why a text is not an [`Invitation`]. It quotes none of the text, which may hold a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidInvitation {
    /// There is no `@`.
    #[error("an invitation has the form KEY@ADDRESS; copy all that the listener gave")]
    Form,
    /// What comes before the `@` is not a key.
    #[error("an invitation starts with a key of 22 base64 characters; copy it exactly")]
    Key,
    /// What comes after the `@` is not a list of addresses.
    #[error("an invitation ends in numeric addresses, as in 203.0.113.7:4000,[2001:db8::7]:4000")]
    Address,
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "uyKb1BLn4YxlQ8dU3EIAHA";

    #[test]
    fn survives_its_text_form_and_keeps_its_key_out_of_debug() {
        let text = format!("{KEY}@203.0.113.7:4000,[fe80::1%2]:4000");
        let invitation: Invitation = format!(" {text}\r\n").parse().unwrap();
        assert_eq!(*invitation.reveal(), text);
        assert!(!format!("{invitation:?}").contains(KEY));
    }

    #[test]
    fn says_which_part_is_wrong() {
        let error = |text: &str| text.replace('K', KEY).parse::<Invitation>().unwrap_err();
        assert_eq!(error(""), InvalidInvitation::Form);
        assert_eq!(error("K"), InvalidInvitation::Form);
        assert_eq!(error("Kx@127.0.0.1:9"), InvalidInvitation::Key);
        for text in ["K@", "K@127.0.0.1", "K@localhost:9", "K@127.0.0.1:9,"] {
            assert_eq!(error(text), InvalidInvitation::Address, "{text}");
        }
    }
}
