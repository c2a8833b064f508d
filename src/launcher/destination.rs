//! Parsing the `[user@]host` destination, and resolving it to addresses.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use anyhow::{Result, anyhow, bail, ensure};
use clap::ValueEnum;
use mpmosh_sys::Family;

/// A `[user@]host` that is safe to pass to ssh.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Destination {
    user: Option<String>,
    host: String,
}

impl Destination {
    /// The host, without brackets.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// Keeps the user, and replaces the host.
    pub fn set_host(&mut self, host: String) {
        self.host = host;
    }
}

impl FromStr for Destination {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (user, host) = match text.rsplit_once('@') {
            Some((user, host)) => (Some(user), host),
            None => (None, text),
        };
        let bare = host.strip_prefix('[').and_then(|it| it.strip_suffix(']'));
        let host = bare.unwrap_or(host);
        // ssh would parse a leading dash as an option, and substitutes both parts into the shell
        // commands of ssh_config. User names from a Windows domain may contain `\`, `$` and spaces.
        let is_safe = |part: &str, forbidden: &str| {
            let bad =
                |c: char| c.is_control() || "'\"`;&|<>(){}".contains(c) || forbidden.contains(c);
            !part.is_empty() && !part.starts_with('-') && !part.contains(bad)
        };
        ensure!(
            is_safe(host, "\\$ ") && user.is_none_or(|user| is_safe(user, "")),
            "{text:?} is not a host to log in to\n\
             Give HOST or USER@HOST, with no leading dash and no shell or control characters."
        );
        Ok(Self {
            user: user.map(str::to_owned),
            host: host.to_owned(),
        })
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(user) = &self.user {
            write!(f, "{user}@")?;
        }
        f.write_str(&self.host)
    }
}

/// The `--family` option: which of a host's addresses to use, and which to log in at.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum FamilyChoice {
    /// IPv4 only
    Inet,
    /// IPv6 only
    Inet6,
    /// Log in over the one family that the name has; refuse a name with both
    Auto,
    /// Both; log in at the addresses in the system's order
    All,
    /// Both; log in over IPv4 if possible
    #[default]
    PreferInet,
    /// Both; log in over IPv6 if possible
    PreferInet6,
}

impl FamilyChoice {
    /// The address family that the whole session is restricted to, if any.
    pub fn only(self) -> Option<Family> {
        match self {
            Self::Inet => Some(Family::V4),
            Self::Inet6 => Some(Family::V6),
            _ => None,
        }
    }

    /// Resolves `host` to at least one address, most preferred first. The ports are zero.
    pub fn resolve(self, host: &str) -> Result<Vec<SocketAddr>> {
        let addresses = (host, 0).to_socket_addrs().map_err(|error| {
            anyhow!(
                "unknown host {host}: {error}\n\
                 Check the name: a command goes after --, and a port in --ssh=\"ssh -p PORT\". If only \
                 ssh can find the host, use --experimental-remote-ip=remote."
            )
        })?;
        self.filter_and_sort(host, addresses.collect())
    }

    fn filter_and_sort(
        self,
        host: &str,
        mut addresses: Vec<SocketAddr>,
    ) -> Result<Vec<SocketAddr>> {
        let has = |family| addresses.iter().any(|it| Family::of(it.ip()) == family);
        match self {
            Self::Auto if has(Family::V4) && has(Family::V6) => bail!(
                "{host} has both IPv4 and IPv6 addresses\n\
                 Choose with --family=prefer-inet, --family=prefer-inet6, -4 or -6."
            ),
            Self::Auto | Self::All => {}
            Self::Inet => addresses.retain(SocketAddr::is_ipv4),
            Self::Inet6 => addresses.retain(SocketAddr::is_ipv6),
            Self::PreferInet => addresses.sort_by_key(SocketAddr::is_ipv6),
            Self::PreferInet6 => addresses.sort_by_key(SocketAddr::is_ipv4),
        }
        ensure!(
            !addresses.is_empty(),
            "{host} has no address of the family that you asked for\nDrop -4, -6 or --family."
        );
        Ok(addresses)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn destinations_are_accepted_in_their_usual_forms() {
        for (typed, for_ssh) in [
            ("alias", "alias"),
            ("me@host.test", "me@host.test"),
            ("me@corp.test@host", "me@corp.test@host"),
            ("CORP\\me@host", "CORP\\me@host"),
            ("2001:db8::1", "2001:db8::1"),
            ("me@[fe80::1%eth0]", "me@fe80::1%eth0"),
            ("ssh://me@[::1]:2222", "ssh://me@[::1]:2222"),
        ] {
            assert_eq!(typed.parse::<Destination>().unwrap().to_string(), for_ssh);
        }
    }

    #[test]
    fn options_and_shell_syntax_are_rejected() {
        for typed in [
            "", "me@", "@host", "-V", "[-V]", "me@-V", "-V@host", "a b", "a;b", "$a", "`a`@b",
            "a\x1b[2J",
        ] {
            let error = typed.parse::<Destination>().unwrap_err().to_string();
            assert!(!error.contains('\x1b'));
        }
    }

    #[test]
    fn each_family_choice_orders_or_filters() {
        let [a6, b4, c6] = ["[::1]:0", "127.0.0.1:0", "[::2]:0"].map(|it| it.parse().unwrap());
        let dual = |choice: FamilyChoice| choice.filter_and_sort("host", vec![a6, b4, c6]).ok();
        assert_eq!(dual(FamilyChoice::Inet), Some(vec![b4]));
        assert_eq!(dual(FamilyChoice::Inet6), Some(vec![a6, c6]));
        assert_eq!(dual(FamilyChoice::All), Some(vec![a6, b4, c6]));
        assert_eq!(dual(FamilyChoice::PreferInet), Some(vec![b4, a6, c6]));
        assert_eq!(dual(FamilyChoice::PreferInet6), Some(vec![a6, c6, b4]));
        assert_eq!(dual(FamilyChoice::Auto), None);
        assert_eq!(FamilyChoice::Auto.resolve("::1").unwrap(), [a6]);
        assert!(FamilyChoice::Inet.resolve("::1").is_err());
    }
}
