//! Session names and IDs, by which a user reattaches.

use std::fmt;
use std::str::FromStr;

use crate::datagram::SessionId;

/// The environment variable that gives the programs in a session its ID.
pub const SESSION_VARIABLE: &str = "MPMOSH_SESSION";

const MAX_NAME_BYTES: usize = 64;

/// A session name. It needs no quoting in a command line, an offer, a log or a terminal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionName(String);

impl FromStr for SessionName {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
        let fits = (1..=MAX_NAME_BYTES).contains(&text.len()) && !text.starts_with('-');
        (fits && text.chars().all(allowed))
            .then(|| Self(text.into()))
            .ok_or(InvalidName)
    }
}

impl fmt::Display for SessionName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The text is not a valid session name.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "a name is up to {MAX_NAME_BYTES} ASCII letters, digits, `.`, `_` and `-`, \
     and may not start with `-`"
)]
pub struct InvalidName;

/// A session's ID and name, which stay the same for as long as its shell runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// Unique on its host.
    pub id: SessionId,
    /// The name that the user gave when creating the session, if any.
    pub name: Option<SessionName>,
}

/// Selects the session that a login attaches to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SessionSelector {
    /// The session with this name. It is created if it does not exist.
    Named(SessionName),
    /// The session with this ID, which must exist.
    Id(SessionId),
}

impl SessionSelector {
    /// Whether this selects `session`.
    pub fn matches(&self, session: &Identity) -> bool {
        match self {
            Self::Named(name) => session.name.as_ref() == Some(name),
            Self::Id(id) => session.id == *id,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_plain_text() {
        assert_eq!(
            "Work-2.old_".parse::<SessionName>().unwrap().to_string(),
            "Work-2.old_"
        );
        for text in [
            "",
            "-v",
            "a b",
            "a,b",
            "a'b",
            "\x1b[2J",
            "é",
            &"x".repeat(65),
        ] {
            assert_eq!(text.parse::<SessionName>(), Err(InvalidName), "{text:?}");
        }
    }
}
