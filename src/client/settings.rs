//! The settings that a client starts with.

use std::ffi::OsStr;
use std::net::SocketAddr;

use clap::{Args, ValueEnum};
use glob::Pattern;
use mpmosh_sys::{Family, InterfaceId};

use crate::datagram::{Key, Scheduler, Usage};
use crate::login::Wire;

/// The session to connect to, and the user's preferences for it.
#[derive(Debug)]
pub struct Settings {
    /// The session's key.
    pub key: Key,
    /// The wire protocol that was negotiated with this key.
    pub wire: Wire,
    /// The server's candidate addresses: the one that the login reached, then the others that its
    /// host name resolves to. Never empty, and without IPv6 scopes.
    pub servers: Vec<SocketAddr>,
    /// The interface that leads to the login address, if that is link-local.
    pub interface: Option<InterfaceId>,
    /// The only family to use, if the user named one.
    pub family: Option<Family>,
    /// When to show keys before the server echoes them.
    pub prediction: Prediction,
    /// Predicted characters replace those under the cursor instead of pushing them right.
    pub overwrite: bool,
    /// The key that starts a command to the client.
    pub escape_key: EscapeKey,
    /// Use the local terminal's alternate screen.
    pub init_terminal: bool,
    /// Add the lines that scroll off the screen to the local terminal's history.
    pub scrollback: bool,
    /// Put the program's name before the window title.
    pub prefix_title: bool,
    /// How to choose among paths.
    pub scheduler: Scheduler,
    /// Which local interfaces may be used.
    pub interfaces: InterfaceRules,
    /// How many times `-v` was given.
    pub verbosity: u8,
}

/// When to show keys before the server echoes them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Prediction {
    /// When the link is slow or stalls
    #[default]
    Adaptive,
    /// On fast links too
    Always,
    /// Not at all
    Never,
    /// Even before the server has echoed any key of the line, so passwords may show briefly
    Experimental,
}

/// The byte that starts a command to the client, or `None` if there is no such key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EscapeKey(pub Option<u8>);

impl EscapeKey {
    /// The key that a value of `MOSH_ESCAPE_KEY` stands for.
    pub fn from_variable(value: &OsStr) -> Self {
        match *value.as_encoded_bytes() {
            [] => Self(None),
            // No shell is usable without Ctrl-C, Ctrl-D, Ctrl-L and Enter.
            [0x03 | 0x04 | 0x0c | b'\n' | b'\r'] => Self::default(),
            [key] if key.is_ascii() => Self(Some(key)),
            _ => Self::default(),
        }
    }
}

impl Default for EscapeKey {
    /// Ctrl-^.
    fn default() -> Self {
        Self(Some(0x1e))
    }
}

/// The user's rules for which local interfaces may carry the session.
#[derive(Args, Clone, Debug, Default, PartialEq, Eq)]
pub struct InterfaceRules {
    /// Use no interfaces but these (a glob; repeatable). Pinning flows to interfaces can route
    /// around a VPN; --only with the VPN's interface prevents that
    #[arg(long, value_name = "IFACE")]
    pub only: Vec<Pattern>,

    /// Never use these interfaces (a glob; repeatable)
    #[arg(long, value_name = "IFACE")]
    pub exclude: Vec<Pattern>,

    /// Send data over these interfaces only while no other works (a glob; repeatable)
    #[arg(long, value_name = "IFACE")]
    pub backup: Vec<Pattern>,
}

impl InterfaceRules {
    /// How the interface called `name` may be used, or `None` if it may not. The strictest rule
    /// wins, so `--backup` never admits an interface that `--only` excludes.
    pub fn usage(&self, name: &str) -> Option<Usage> {
        let listed = |globs: &[Pattern]| globs.iter().any(|glob| glob.matches(name));
        if listed(&self.exclude) || !(self.only.is_empty() || listed(&self.only)) {
            None
        } else if listed(&self.backup) {
            Some(Usage::Backup)
        } else {
            Some(Usage::Preferred)
        }
    }

    /// Each rule as its flag and its value.
    pub fn flags(&self) -> impl Iterator<Item = (&'static str, &Pattern)> {
        [
            ("--only", &self.only),
            ("--exclude", &self.exclude),
            ("--backup", &self.backup),
        ]
        .into_iter()
        .flat_map(|(flag, globs)| globs.iter().map(move |glob| (flag, glob)))
    }

    /// Whether the user gave no rule at all.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_escape_key_is_one_harmless_ascii_character() {
        let key = |value: &str| EscapeKey::from_variable(value.as_ref()).0;
        assert_eq!(key(""), None);
        assert_eq!(key("~"), Some(b'~'));
        assert_eq!(key("\x01"), Some(1));
        for value in ["\x03", "\x04", "\n", "\x0c", "\r", "ab", "é"] {
            assert_eq!(key(value), Some(0x1e), "{value:?}");
        }
    }

    #[test]
    fn the_strictest_interface_rule_wins() {
        let globs = |glob| vec![Pattern::new(glob).unwrap()];
        let rules = InterfaceRules {
            only: globs("w*"),
            exclude: globs("wg?"),
            backup: globs("*1"),
        };
        assert!(!rules.is_empty());
        assert_eq!(rules.usage("wlan0"), Some(Usage::Preferred));
        assert_eq!(rules.usage("wwan1"), Some(Usage::Backup));
        assert_eq!(rules.usage("wg1"), None);
        assert_eq!(rules.usage("eth1"), None);
    }

    #[test]
    fn without_rules_every_interface_is_preferred() {
        let rules = InterfaceRules::default();
        assert!(rules.is_empty());
        assert_eq!(rules.usage("eth0"), Some(Usage::Preferred));
    }
}
