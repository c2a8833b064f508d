//! The command line.

use std::ffi::OsString;
use std::fmt;
use std::net::IpAddr;
use std::num::{NonZeroU8, NonZeroU32, NonZeroUsize};
use std::path::PathBuf;
use std::str::FromStr;

use clap::{ArgAction, Parser};

use crate::login::{PortRange, SessionName};

/// The remote end of mpmosh and Mosh sessions
#[derive(Debug, Parser)]
#[command(
    name = "mpmosh-server",
    version,
    args_conflicts_with_subcommands = true
)]
#[command(
    subcommand_value_name = "SUBCOMMAND",
    subcommand_help_heading = "Subcommands"
)]
pub struct Args {
    #[command(subcommand)]
    subcommand: Option<Subcommand>,

    /// With no subcommand, the same as `new -i IP`
    #[arg(value_parser = address)]
    ip: Option<IpAddr>,

    /// With no subcommand, the same as `new -p PORT`
    port: Option<PortRange>,
}

impl Args {
    pub(super) fn into_subcommand(self) -> Subcommand {
        self.subcommand.unwrap_or(Subcommand::New(New {
            ip: self.ip,
            ports: self.port,
            ..New::default()
        }))
    }
}

#[derive(Debug, clap::Subcommand)]
pub enum Subcommand {
    /// Start a session, print its port and key, and detach
    New(New),
    /// Hold many sessions in one process, on one UDP port
    Daemon(Daemon),
    /// Show your sessions; root also sees everyone's in the system's daemon
    List {
        /// Print a JSON array instead of a table
        #[arg(long)]
        json: bool,
    },
    /// End sessions and hang up on their shells
    Kill {
        /// A session's ID or name, as `list` shows it
        #[arg(value_name = "SESSION", required = true)]
        sessions: Vec<SessionName>,
    },
}

#[derive(Debug, Default, clap::Args)]
#[command(args_override_self = true, after_long_help = NEW_ENVIRONMENT)]
pub struct New {
    /// Listen only on the address that ssh came in by, unless the client uses multipath
    #[arg(short = 's', overrides_with = "ip")]
    pub ssh_address: bool,

    /// Listen only on this address
    #[arg(short = 'i', overrides_with = "ssh_address")]
    pub ip: Option<IpAddr>,

    /// Use the first free UDP port of these; 0 lets the system pick [default: 60001:60999]
    #[arg(short = 'p', value_name = "PORT[:PORT2]")]
    pub ports: Option<PortRange>,

    /// How many colours the client's terminal has
    #[arg(short = 'c', value_name = "COLORS", allow_negative_numbers = true)]
    pub colours: Option<i32>,

    /// A locale variable to use if this login's own locale is not UTF-8
    #[arg(short = 'l', value_name = "NAME=VALUE", value_parser = assignment)]
    pub locale: Vec<(String, String)>,

    /// Keep standard error open and log to it; repeat for more detail
    #[arg(short = 'v', action = ArgAction::Count)]
    pub verbose: u8,

    /// What the launcher offers; other words are ignored
    #[arg(short = '@', value_name = "OFFER", allow_hyphen_values = true)]
    pub offers: Vec<String>,

    /// `mosh --server='mosh-server new ...'` is common, and leaves a second `new` here.
    #[arg(hide = true, value_parser = ["new"])]
    _repeated: Option<String>,

    /// The program to run and its arguments [default: your login shell]
    #[arg(last = true)]
    pub command: Vec<OsString>,
}

const NEW_ENVIRONMENT: &str = "\
Environment:
  MOSH_SERVER_NETWORK_TMOUT  End the session after this many seconds without the client
  MOSH_SERVER_SIGNAL_TMOUT   Obey SIGUSR1 only after this many seconds without the client
  MPMOSH_SOCKET              The daemon to try first
  MPMOSH_SYSTEM_SOCKET       The daemon to try last; empty for none
  MPMOSH_BACKEND             auto, uring, epoll or kqueue";

#[derive(Debug, clap::Args)]
pub struct Daemon {
    /// The UDP port that multipath sessions share; 0 lets the system pick
    #[arg(short, long, default_value_t = 60000)]
    pub port: u16,

    /// Listen only on this address [default: all]
    #[arg(short, long)]
    pub ip: Option<IpAddr>,

    /// The control socket [default: $MPMOSH_SOCKET, or $XDG_RUNTIME_DIR/mpmosh/daemon.sock]
    #[arg(long, value_name = "PATH")]
    pub socket: Option<PathBuf>,

    /// How many threads to spread sessions over (more than one needs Linux)
    #[arg(long, value_name = "N", default_value = "1")]
    pub workers: NonZeroU8,

    /// How many sessions one user may have
    #[arg(long, value_name = "N", default_value = "1024")]
    pub max_sessions_per_user: NonZeroUsize,

    /// How much memory one user's sessions may take, such as 512M or 4G
    #[arg(long, value_name = "SIZE", default_value_t = MemorySize::DEFAULT)]
    pub max_memory_per_user: MemorySize,

    /// Log more detail
    #[arg(short, long, action = ArgAction::Count)]
    pub verbose: u8,
}

/// An amount of memory, in whole mebibytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemorySize {
    mebibytes: NonZeroU32,
}

impl MemorySize {
    /// Room for 1000 ordinary sessions, and for a few huge windows with full history.
    pub const DEFAULT: Self = Self {
        mebibytes: NonZeroU32::new(2048).unwrap(),
    };

    pub fn bytes(self) -> usize {
        (self.mebibytes.get() as usize).saturating_mul(1 << 20)
    }
}

impl FromStr for MemorySize {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.strip_suffix("iB").unwrap_or(text);
        let in_unit = |(unit, factor): (char, u32)| {
            let number: u32 = text.strip_suffix(unit)?.parse().ok()?;
            NonZeroU32::new(number.checked_mul(factor)?)
        };
        let mebibytes = [('M', 1), ('G', 1024)].into_iter().find_map(in_unit);
        let mebibytes = mebibytes.ok_or("write a whole number above 0 and M or G, like 512M")?;
        Ok(Self { mebibytes })
    }
}

impl fmt::Display for MemorySize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.mebibytes.get() {
            mebibytes if mebibytes.is_multiple_of(1024) => write!(f, "{}G", mebibytes / 1024),
            mebibytes => write!(f, "{mebibytes}M"),
        }
    }
}

/// The likelier mistake here is a misspelt subcommand.
fn address(text: &str) -> Result<IpAddr, &'static str> {
    text.parse()
        .map_err(|_| "it is neither an IP address nor one of new, daemon, list and kill")
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write it like LANG=C.UTF-8")?;
    Ok((name.into(), value.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn new(line: &str) -> New {
        let words = ["mpmosh-server"].into_iter().chain(line.split_whitespace());
        match Args::try_parse_from(words).unwrap().into_subcommand() {
            Subcommand::New(new) => new,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn the_stock_wrappers_line_parses() {
        let args = new("new -v new -c 256 -s -p 1:9 -l LANG=a=b -@ -x -vc8 -- ls -l new --");
        assert_eq!((args.colours, args.verbose), (Some(8), 2));
        assert_eq!(args.ports, "1:9".parse().ok());
        assert_eq!(args.locale, [("LANG".into(), "a=b".into())]);
        assert_eq!(args.offers, ["-x"]);
        assert_eq!(args.command, ["ls", "-l", "new", "--"]);
    }

    #[test]
    fn a_memory_size_needs_a_unit() {
        let shown = |text: &str| text.parse::<MemorySize>().map(|size| size.to_string());
        for (text, expected) in [("1M", "1M"), ("2048M", "2G"), ("3GiB", "3G")] {
            assert_eq!(shown(text).as_deref(), Ok(expected));
        }
        for text in ["", "512", "0M", "-1G", "1.5G", "4194304G", "G"] {
            assert!(shown(text).is_err(), "{text}");
        }
    }

    #[test]
    fn the_later_way_to_bind_wins() {
        assert_eq!(new("new -i ::1 -s").ip, None);
        assert!(!new("new -s -i ::1").ssh_address);
    }

    #[test]
    fn the_old_form_starts_a_session() {
        assert_eq!(new("").ip, None);
        let args = new("127.0.0.1 60123");
        assert_eq!(args.ip, Some([127, 0, 0, 1].into()));
        assert_eq!(args.ports, "60123".parse().ok());
    }
}
