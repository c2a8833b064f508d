//! Protocol negotiation: the launcher's [`Offer`], and the [`Terms`] that the server answers with.
//!
//! Each is one word of comma-separated `name=value` fields. A name may repeat, and unknown names
//! are skipped, so that later releases can add fields.

use std::collections::BTreeSet;
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use clap::ValueEnum;

use super::{BacklogSize, Identity, SessionSelector};
use crate::datagram::SessionId;

/// The version of the multipath wire that this release speaks.
const VERSION: &str = "1";

/// The first field of an offer, which distinguishes it from other programs' uses of `-@`.
const OFFER_TAG: &str = "mpmosh";

/// Picks the best wire that both ends speak. The server then fills in the rest of its terms.
pub fn agree(offer: Option<&Offer>) -> Wire {
    match offer {
        Some(offer) if offer.speaks_our_version => Wire::Multipath(Terms {
            capabilities: offer.capabilities.clone(),
            backlog: offer.backlog,
            ..Terms::default()
        }),
        _ => Wire::Stock,
    }
}

/// The packet format and cipher of a session.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Wire {
    /// The protocol of unmodified Mosh.
    Stock,
    /// The multipath protocol, which needs mpmosh at both ends.
    Multipath(Terms),
}

impl Wire {
    /// The session's ID and name, if both ends support reattaching.
    pub fn identity(&self) -> Option<&Identity> {
        match self {
            Wire::Multipath(terms) if self.has(Capability::Reattach) => terms.identity.as_ref(),
            _ => None,
        }
    }

    /// The scrollback size that the user asked for at this login, if any.
    pub fn backlog(&self) -> Option<BacklogSize> {
        match self {
            Wire::Multipath(terms) => terms.backlog,
            Wire::Stock => None,
        }
    }

    /// The ID that starts each datagram, if the session shares its port.
    pub fn session_id(&self) -> Option<SessionId> {
        match self {
            Wire::Multipath(terms) => terms.session_id,
            Wire::Stock => None,
        }
    }

    /// Whether both ends have agreed to use `capability`.
    pub fn has(&self, capability: Capability) -> bool {
        matches!(self, Wire::Multipath(terms) if terms.capabilities.contains(&capability))
    }
}

/// An optional feature, used only if both ends know it. A variant is offered and granted under its
/// name in kebab case, so adding one takes no other change here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Capability {
    /// Lines that scroll off the screen are sent too, for the local terminal's history.
    Scrollback,
    /// A client may detach from the session, and another may take it over.
    Reattach,
    /// Each direction has its own key, and a one-way ratchet renews both.
    Rekey,
    /// The client reconnects without a login when the session's host restarts.
    Resume,
}

/// What a launcher proposes, without any fields that this release does not know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offer {
    /// Whether the versions on offer include the one that this release speaks.
    pub speaks_our_version: bool,
    /// The features that the client asks for.
    pub capabilities: BTreeSet<Capability>,
    /// The scrollback size that the user asked for.
    pub backlog: Option<BacklogSize>,
    /// The user passed `--bind-server=ssh`, so `-s` applies on the multipath wire too. Otherwise
    /// `-s` is meant only for stock servers.
    pub bind_ssh: bool,
    /// The session to attach to.
    pub wanted: Option<SessionSelector>,
    /// The session that the launcher itself runs in, which it must not attach to.
    pub inside: Option<SessionId>,
}

impl Default for Offer {
    /// Offers everything that this release supports.
    fn default() -> Self {
        Self {
            speaks_our_version: true,
            capabilities: Capability::value_variants().iter().copied().collect(),
            backlog: None,
            bind_ssh: false,
            wanted: None,
            inside: None,
        }
    }
}

impl fmt::Display for Offer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(OFFER_TAG)?;
        if self.speaks_our_version {
            write!(f, ",wire={VERSION}")?;
        }
        if self.bind_ssh {
            f.write_str(",bind=ssh")?;
        }
        if let Some(id) = self.inside {
            write!(f, ",inside={id}")?;
        }
        match &self.wanted {
            Some(SessionSelector::Named(name)) => write!(f, ",name={name}")?,
            Some(SessionSelector::Id(id)) => write!(f, ",attach={id}")?,
            None => {}
        }
        write_capabilities(f, &self.capabilities)?;
        write_backlog(f, self.backlog)
    }
}

impl FromStr for Offer {
    type Err = NotAnOffer;

    fn from_str(word: &str) -> Result<Self, NotAnOffer> {
        if word.split(',').next() != Some(OFFER_TAG) {
            return Err(NotAnOffer);
        }
        let name = parsed(word, "name").next();
        Ok(Self {
            speaks_our_version: values(word, "wire").any(|version| version == VERSION),
            capabilities: values(word, "with").filter_map(capability).collect(),
            backlog: parsed(word, "backlog").next(),
            bind_ssh: values(word, "bind").any(|address| address == "ssh"),
            wanted: id(word, "attach")
                .map(SessionSelector::Id)
                .or(name.map(SessionSelector::Named)),
            inside: id(word, "inside"),
        })
    }
}

/// The `-@` word was not written by an mpmosh launcher. A server carries on as if there were none.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("not an mpmosh offer")]
pub struct NotAnOffer;

/// The session parameters that a server chose for the multipath wire.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// The ID that starts each datagram, if the session shares its port with others.
    pub session_id: Option<SessionId>,
    /// The session's ID and name, for reattaching.
    pub identity: Option<Identity>,
    /// The server's own addresses, to try beside the one that the login reached.
    pub addresses: Vec<IpAddr>,
    /// The features that both ends will use.
    pub capabilities: BTreeSet<Capability>,
    /// The scrollback size from the offer, if the server accepted it.
    pub backlog: Option<BacklogSize>,
}

impl fmt::Display for Terms {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "wire={VERSION}")?;
        if let Some(id) = self.session_id {
            write!(f, ",session={id}")?;
        }
        if let Some(Identity { id, name }) = &self.identity {
            write!(f, ",id={id}")?;
            name.iter().try_for_each(|name| write!(f, ",name={name}"))?;
        }
        self.addresses
            .iter()
            .try_for_each(|ip| write!(f, ",address={ip}"))?;
        write_capabilities(f, &self.capabilities)?;
        write_backlog(f, self.backlog)
    }
}

impl FromStr for Terms {
    type Err = InvalidTerms;

    fn from_str(word: &str) -> Result<Self, InvalidTerms> {
        if !values(word, "wire").eq([VERSION]) {
            return Err(InvalidTerms::Version);
        }
        let session_id = values(word, "session")
            .next()
            .map(str::parse)
            .transpose()
            .map_err(|_| InvalidTerms::SessionId)?;
        let capabilities = values(word, "with")
            .map(|name| capability(name).ok_or(InvalidTerms::Capability))
            .collect::<Result<_, _>>()?;
        Ok(Self {
            session_id,
            identity: id(word, "id").map(|id| Identity {
                id,
                name: parsed(word, "name").next(),
            }),
            addresses: parsed(word, "address").collect(),
            capabilities,
            backlog: parsed(word, "backlog").next(),
        })
    }
}

/// Why a client must reject a server's terms.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidTerms {
    #[error("the terms do not name version {VERSION} of the multipath wire")]
    Version,
    #[error("the terms' session ID is not a 32-bit hexadecimal number")]
    SessionId,
    #[error("the terms name a capability that this release lacks")]
    Capability,
}

/// The values of all the fields called `name`.
fn values<'a>(word: &'a str, name: &'a str) -> impl Iterator<Item = &'a str> {
    word.split(',')
        .filter_map(move |field| field.strip_prefix(name)?.strip_prefix('='))
}

/// The values of the fields called `name` that parse as `T`.
fn parsed<'a, T: FromStr>(word: &'a str, name: &'a str) -> impl Iterator<Item = T> {
    values(word, name).filter_map(|value| value.parse().ok())
}

fn id(word: &str, name: &str) -> Option<SessionId> {
    values(word, name).find_map(|value| value.parse().ok())
}

fn capability(name: &str) -> Option<Capability> {
    Capability::from_str(name, false).ok()
}

fn write_capabilities(f: &mut fmt::Formatter<'_>, set: &BTreeSet<Capability>) -> fmt::Result {
    set.iter()
        .filter_map(Capability::to_possible_value)
        .try_for_each(|value| write!(f, ",with={}", value.get_name()))
}

fn write_backlog(f: &mut fmt::Formatter<'_>, size: Option<BacklogSize>) -> fmt::Result {
    size.map_or(Ok(()), |size| write!(f, ",backlog={size}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wire_for(word: &str) -> Wire {
        agree(word.parse().ok().as_ref())
    }

    #[test]
    fn an_offer_round_trips_through_text() {
        for (bind_ssh, wanted) in [
            (false, None),
            (true, Some(SessionSelector::Named("work".parse().unwrap()))),
            (false, Some(SessionSelector::Id(SessionId(7)))),
        ] {
            let offer = Offer {
                bind_ssh,
                wanted,
                backlog: bind_ssh.then_some(BacklogSize::MAX),
                ..Offer::default()
            };
            assert_eq!(offer.to_string().parse(), Ok(offer));
        }
    }

    #[test]
    fn unknown_versions_and_fields_in_an_offer_are_skipped() {
        assert_eq!(
            wire_for("mpmosh,wire=2,wire=1,with=teleport,backlog=999999999,colour=red,,flag"),
            Wire::Multipath(Terms::default())
        );
    }

    #[test]
    fn without_a_common_version_the_wire_is_stock() {
        for word in ["", "mpmosh", "mpmosh,wire=11", "mpmoshy,wire=1", "wire=1"] {
            assert_eq!(wire_for(word), Wire::Stock, "{word}");
        }
    }

    #[test]
    fn terms_round_trip_through_text() {
        let terms = Terms {
            session_id: Some(SessionId(0xbeef)),
            ..Terms::default()
        };
        assert_eq!(terms.to_string(), "wire=1,session=0000beef");
        assert_eq!("wire=1,session=0000beef,later=1".parse(), Ok(terms));
    }

    #[test]
    fn terms_carry_an_identity_and_addresses() {
        let word = "wire=1,id=00000007,name=work,address=198.51.100.1,address=2001:db8::1";
        assert_eq!(word.parse::<Terms>().unwrap().to_string(), word);
    }

    #[test]
    fn unsupported_or_malformed_terms_are_refused() {
        for (word, error) in [
            ("", InvalidTerms::Version),
            ("wire=2", InvalidTerms::Version),
            ("wire=1,wire=2", InvalidTerms::Version),
            ("wire=1,session=123456789", InvalidTerms::SessionId),
            ("wire=1,with=teleport", InvalidTerms::Capability),
        ] {
            assert_eq!(word.parse::<Terms>(), Err(error), "{word}");
        }
    }
}
