//! The command line of `mpmosh-client`, and the options that `mpmosh` shares with it.

use std::env;
use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, anyhow, ensure};
use clap::{ArgAction, Parser, ValueEnum};
use mpmosh_sys::Family;
use zeroize::Zeroizing;

use super::settings::{EscapeKey, InterfaceRules, Prediction, Settings};
use super::target::{Target, family_flag, numeric_address, numeric_host};
use super::{Resources, network};
use crate::login::{Capability, Terms, Wire};
use crate::multipath::{Key, Scheduler};

const KEY: &str = "MOSH_KEY";
const PREDICTION: &str = "MOSH_PREDICTION_DISPLAY";
const OVERWRITE: &str = "MOSH_PREDICTION_OVERWRITE";
const NO_INIT: &str = "MOSH_NO_TERM_INIT";
const NO_PREFIX: &str = "MOSH_TITLE_NOPREFIX";
const ESCAPE_KEY: &str = "MOSH_ESCAPE_KEY";

/// Join a session that a server has already started. The key is read from MOSH_KEY
#[derive(Debug, Parser)]
#[command(name = "mpmosh-client", version, args_override_self = true)]
pub struct Args {
    /// The server's numeric address
    #[arg(value_parser = numeric_address, required_unless_present = "colors")]
    ip: Option<SocketAddr>,

    /// The server's UDP port
    #[arg(required_unless_present = "colors")]
    port: Option<NonZeroU16>,

    /// Speak the multipath wire, on the terms of the server's MPMOSH TERMS line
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
    super::run(settings, resources, "HOST")
}

/// Fails unless standard input is a terminal.
pub fn require_terminal() -> Result<()> {
    ensure!(
        io::stdin().is_terminal(),
        "standard input is not a terminal\n\
         Run this from a terminal; for pipes and scripts, use ssh."
    );
    Ok(())
}

/// How many colours to tell the server of: terminfo's number, or 256 if it has none for `TERM`.
pub fn terminal_colors() -> u16 {
    ask_colors(Command::new("tput").arg("colors")).unwrap_or(256)
}

/// Runs a program that prints a number of colours. More than 256 count as 256, since a stock server
/// takes any other number for 8.
pub fn ask_colors(program: &mut Command) -> Option<u16> {
    let output = program.output().ok().filter(|it| it.status.success())?;
    let colors: i64 = str::from_utf8(&output.stdout).ok()?.trim().parse().ok()?;
    colors.clamp(0, 256).try_into().ok()
}

/// The user's preferences for a client.
#[derive(clap::Args, Debug)]
#[command(next_help_heading = "Session")]
pub struct Options {
    /// When to show keys before the server echoes them [default: $MOSH_PREDICTION_DISPLAY, or adaptive]
    #[arg(long, value_name = "WHEN", value_enum)]
    predict: Option<Prediction>,

    /// Same as --predict=always
    #[arg(short, overrides_with_all = ["predict", "never"])]
    always: bool,

    /// Same as --predict=never
    #[arg(short, overrides_with = "predict")]
    never: bool,

    /// Let predictions replace the text under the cursor instead of pushing it right
    #[arg(short = 'o', long, overrides_with = "no_predict_overwrite")]
    predict_overwrite: bool,

    /// Let predictions push text right (the default)
    #[arg(long)]
    no_predict_overwrite: bool,

    /// Initialise the terminal for the session (the default)
    #[arg(long, overrides_with = "no_init")]
    init: bool,

    /// Stay off the terminal's alternate screen, so that the session's last screen remains
    #[arg(long)]
    no_init: bool,

    /// Keep the session out of the terminal's history, as Mosh does
    #[arg(long)]
    no_scrollback: bool,

    /// Report more; repeat for yet more
    #[arg(short, long, action = ArgAction::Count)]
    verbose: u8,

    /// How to choose among paths [default: adaptive]
    #[arg(long, value_enum, help_heading = "Paths")]
    scheduler: Option<SchedulerName>,

    /// Write path events to FILE as JSON lines
    #[arg(long, value_name = "FILE", help_heading = "Paths")]
    log: Option<PathBuf>,

    #[command(flatten, next_help_heading = "Paths")]
    interfaces: InterfaceRules,
}

impl Options {
    /// The settings for a client in this process.
    pub fn settings(self, target: Target) -> Result<Settings> {
        Ok(Settings {
            servers: target.servers()?,
            interface: target.interface(),
            scrollback: self.wants(Capability::Scrollback)
                && target.wire.has(Capability::Scrollback),
            key: target.key,
            wire: target.wire,
            family: target.family,
            prediction: self.prediction()?,
            overwrite: self.overwrite(),
            escape_key: env::var_os(ESCAPE_KEY)
                .map_or_else(EscapeKey::default, |value| EscapeKey::from_variable(&value)),
            init_terminal: self.init_terminal(),
            prefix_title: env::var_os(NO_PREFIX).is_none(),
            scheduler: self.scheduler.map(Scheduler::from).unwrap_or_default(),
            interfaces: self.interfaces,
            verbosity: self.verbose,
        })
    }

    /// Opens what a client needs, and fails where one would. Call it before a login starts a
    /// session or takes one over.
    pub fn prepare(&self) -> Result<Resources> {
        self.prediction()?;
        network::check_rules(&self.interfaces)?;
        Resources::open(self.log.as_deref())
    }

    /// Whether the user would have `capability` used.
    pub fn wants(&self, capability: Capability) -> bool {
        !(capability == Capability::Scrollback && self.no_scrollback)
    }

    /// Whether an option was given that a stock client could not honour.
    pub fn need_our_client(&self) -> bool {
        self.scheduler.is_some() || self.log.is_some() || !self.interfaces.is_empty()
    }

    /// Gives a client program the flags that only ours takes. Call before [`Self::pass_stock`].
    pub fn pass_extensions(&self, target: &Target, client: &mut Command) {
        if let Wire::Multipath(terms) = &target.wire {
            client.arg(format!("--terms={terms}"));
        }
        client.args(target.also.iter().map(|ip| format!("--also={ip}")));
        client.args(target.family.map(family_flag));
        client.args(self.scheduler.map(|it| format!("--scheduler={}", name(it))));
        let InterfaceRules {
            only,
            exclude,
            backup,
        } = &self.interfaces;
        for (flag, globs) in [("only", only), ("exclude", exclude), ("backup", backup)] {
            client.args(globs.iter().map(|glob| format!("--{flag}={glob}")));
        }
        if let Some(path) = &self.log {
            let mut flag = OsString::from("--log=");
            flag.push(path);
            client.arg(flag);
        }
    }

    /// Gives a client program the variables and last arguments that stock Mosh would.
    pub fn pass_stock(&self, target: &Target, client: &mut Command) -> Result<()> {
        client.env(KEY, target.key.reveal().as_str());
        client.env(PREDICTION, name(self.prediction()?));
        client.env_remove(OVERWRITE).env_remove(NO_INIT);
        client.envs(self.overwrite().then_some((OVERWRITE, "yes")));
        client.envs((!self.init_terminal()).then_some((NO_INIT, "1")));
        client.args((0..self.verbose).map(|_| "-v"));
        client.arg(numeric_host(target.server));
        client.arg(target.server.port().to_string());
        Ok(())
    }

    fn prediction(&self) -> Result<Prediction> {
        let variable = env::var(PREDICTION).ok().filter(|value| !value.is_empty());
        match (self.always, self.never, self.predict, variable) {
            (true, ..) => Ok(Prediction::Always),
            (_, true, ..) => Ok(Prediction::Never),
            (.., None, Some(value)) => Prediction::from_str(&value, false).map_err(|_| {
                anyhow!(
                    "{PREDICTION} is {value:?}\nSet it to adaptive, always, never or experimental."
                )
            }),
            (.., flag, _) => Ok(flag.unwrap_or_default()),
        }
    }

    fn overwrite(&self) -> bool {
        let by_default = env::var_os(OVERWRITE).is_some_and(|value| value == "yes");
        self.predict_overwrite || (by_default && !self.no_predict_overwrite)
    }

    fn init_terminal(&self) -> bool {
        self.init || (!self.no_init && env::var_os(NO_INIT).is_none())
    }
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum SchedulerName {
    /// Use spare paths at once, so that a failure goes unnoticed
    Adaptive,
    /// One path at a time, exactly as in Boutier and Chroboczek's paper
    Paper,
}

impl From<SchedulerName> for Scheduler {
    fn from(name: SchedulerName) -> Self {
        match name {
            SchedulerName::Adaptive => Self::Adaptive,
            SchedulerName::Paper => Self::Paper,
        }
    }
}

fn name(value: impl ValueEnum) -> String {
    let value = value.to_possible_value().expect("no variant is skipped");
    value.get_name().to_owned()
}

fn take_key() -> Result<Key> {
    let value = mpmosh_sys::take_secret_variable(KEY).context(
        "MOSH_KEY is not set\n\
         Set it to the key on the server's MOSH CONNECT line, or let `mpmosh HOST` log in for you.",
    )?;
    let bytes = Zeroizing::new(value.into_encoded_bytes());
    let text = String::from_utf8_lossy(&bytes);
    text.parse().context("MOSH_KEY is not a key")
}

#[cfg(test)]
mod tests {
    use super::*;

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
    fn the_last_of_two_opposed_flags_wins() {
        let options = |flags| parse(&format!("client -c {flags}")).options;
        assert_eq!(options("-a -n").prediction().unwrap(), Prediction::Never);
        assert_eq!(options("-n -a").prediction().unwrap(), Prediction::Always);
        assert_eq!(
            options("-a --predict=never").prediction().unwrap(),
            Prediction::Never
        );
        assert_eq!(
            options("--predict=never -a").prediction().unwrap(),
            Prediction::Always
        );
        assert!(options("--no-predict-overwrite -o").overwrite());
        assert!(!options("-o --no-predict-overwrite").overwrite());
        assert!(options("--no-init --init").init_terminal());
        assert!(!options("--init --no-init").init_terminal());
    }

    #[test]
    fn our_client_program_gets_every_path_setting() {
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
    fn a_name_is_no_address() {
        assert!(Args::try_parse_from(["client", "localhost", "7"]).is_err());
    }
}
