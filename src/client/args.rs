//! The command line of `mpmosh-client`.

use std::ffi::OsString;
use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;
use mpmosh_sys::Family;
use zeroize::Zeroizing;

use super::Resources;
use super::options::{ESCAPE_KEY_HELP, KEY_VARIABLE, Options};
use super::target::{Target, numeric_address};
use super::tty::{require_terminal, terminal_colors};
use crate::datagram::Key;
use crate::login::{Terms, Wire};

/// Join a session that a server has already started. The key is read from MOSH_KEY
#[derive(Debug, Parser)]
#[command(name = "mpmosh-client", version, args_override_self = true)]
#[command(after_help = ESCAPE_KEY_HELP)]
pub struct Args {
    /// The server's numeric address
    #[arg(value_parser = numeric_address, required_unless_present = "colors")]
    ip: Option<SocketAddr>,

    /// The server's UDP port
    #[arg(required_unless_present = "colors")]
    port: Option<NonZeroU16>,

    /// Use the multipath protocol, with the TERMS from the server's MPMOSH TERMS line
    #[arg(long)]
    terms: Option<Terms>,

    /// Another address of the server (repeatable)
    #[arg(long, value_name = "IP")]
    also: Vec<IpAddr>,

    /// Use IPv4 only
    #[arg(short = '4', overrides_with = "ipv6")]
    ipv4: bool,

    /// Use IPv6 only
    #[arg(short = '6')]
    ipv6: bool,

    /// Print how many colours this terminal has, and exit
    #[arg(short)]
    colors: bool,

    /// Ignored; a launcher puts its own arguments here for `ps` to show
    #[arg(short = '#', value_name = "TEXT", allow_hyphen_values = true)]
    _comment: Option<OsString>,

    #[command(flatten)]
    options: Options,
}

impl Args {
    fn target(&self, key: Key) -> Target {
        let (mut server, port) = self.ip.zip(self.port).expect("required without -c");
        server.set_port(port.get());
        Target {
            key,
            wire: self.terms.clone().map_or(Wire::Stock, Wire::Multipath),
            server,
            also: self.also.clone(),
            family: (self.ipv4.then_some(Family::V4)).or(self.ipv6.then_some(Family::V6)),
        }
    }
}

/// Runs `mpmosh-client`.
pub fn main(args: Args) -> Result<ExitCode> {
    if args.colors {
        writeln!(io::stdout(), "{}", terminal_colors())?;
        return Ok(ExitCode::SUCCESS);
    }
    let target = args.target(take_key()?);
    let resources = Resources::open(args.options.log.as_deref())?;
    let settings = args.options.settings(target)?;
    require_terminal()?;
    let mut reattach_arguments = String::new();
    for (flag, glob) in settings.interfaces.flags() {
        reattach_arguments += &format!("{flag}={} ", shlex::try_quote(glob.as_str())?);
    }
    super::run(settings, resources, &(reattach_arguments + "HOST"))
}

fn take_key() -> Result<Key> {
    let value = mpmosh_sys::take_secret_variable(KEY_VARIABLE).context(
        "MOSH_KEY is not set\n\
         Set it to the key on the server's MOSH CONNECT line, or let `mpmosh HOST` log in for you.",
    )?;
    let bytes = Zeroizing::new(value.into_encoded_bytes());
    let text = String::from_utf8_lossy(&bytes);
    text.parse().context("MOSH_KEY is not a valid key")
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;
    use crate::datagram::Scheduler;

    fn parse(line: &str) -> Args {
        Args::parse_from(line.split(' '))
    }

    fn target(args: &Args) -> Target {
        args.target(Key::generate())
    }

    #[test]
    fn a_stock_launcher_gets_the_stock_wire() {
        let args = Args::parse_from(["client", "-# -p 7 host |", "-v", "::1", "7"]);
        let target = target(&args);
        let settings = args.options.settings(target).unwrap();
        assert_eq!(settings.wire, Wire::Stock);
        assert_eq!(settings.servers, ["[::1]:7".parse().unwrap()]);
        assert_eq!(settings.verbosity, 1);
    }

    #[test]
    fn every_path_option_is_passed_to_mpmosh_client() {
        let args = parse(
            "client --terms=wire=1,session=2a --also=2001:db8::1 -6 --scheduler=paper \
             --only=w* --only=e? --exclude=wg0 --backup=wwan0 --log=-x -vv fe80::1%3 7",
        );
        let mut client = Command::new("client");
        args.options.pass_extensions(&target(&args), &mut client);
        args.options
            .pass_stock(&target(&args), &mut client)
            .unwrap();
        let passed = Args::parse_from(["client".as_ref()].into_iter().chain(client.get_args()));
        assert_eq!(format!("{passed:?}"), format!("{args:?}"));

        let target = target(&passed);
        let settings = passed.options.settings(target).unwrap();
        let servers = ["[fe80::1]:7", "[2001:db8::1]:7"].map(|text| text.parse().unwrap());
        assert_eq!(settings.servers, servers);
        assert_eq!(settings.interface.unwrap().0.get(), 3);
        assert_eq!(settings.family, Some(Family::V6));
        assert_eq!(settings.scheduler, Scheduler::Paper);
        assert_eq!(settings.interfaces.only.len(), 2);
    }

    #[test]
    fn a_host_name_is_rejected() {
        assert!(Args::try_parse_from(["client", "localhost", "7"]).is_err());
    }
}
