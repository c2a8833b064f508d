//! How a user refers to a session, in order to come back to it.

use std::fmt;
use std::str::FromStr;

use crate::multipath::SessionId;

/// Tells the programs in a session its ID.
pub const SESSION_VARIABLE: &str = "MPMOSH_SESSION";

const MAX_NAME: usize = 64;

/// A name that is safe as it stands in a command line, an offer, a log and a terminal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionName(String);

impl FromStr for SessionName {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
        let fits = (1..=MAX_NAME).contains(&text.len()) && !text.starts_with('-');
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

/// The text was not a session's name.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "a name is up to {MAX_NAME} ASCII letters, digits, `.`, `_` and `-`, and starts with no `-`"
)]
pub struct InvalidName;

/// What a session is known by for as long as its shell lives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// Unique on its host.
    pub id: SessionId,
    /// Given by the user at the start, if at all.
    pub name: Option<SessionName>,
}

/// The session that a login is for, if not simply a new one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Wanted {
    /// The one with this name, which is created if need be.
    Named(SessionName),
    /// The one with this ID, which must exist.
    Id(SessionId),
}

impl Wanted {
    /// Whether that is this session.
    pub fn is(&self, session: &Identity) -> bool {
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
