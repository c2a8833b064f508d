//! The options that `mpmosh` and `mpmosh-client` share, and the environment variables that give
//! their defaults.

use std::env;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, anyhow};
use clap::{ArgAction, ValueEnum};

use super::settings::{EscapeKey, InterfaceRules, Prediction, Settings};
use super::target::{Target, family_flag, numeric_host};
use super::{Resources, interfaces};
use crate::datagram::Scheduler;
use crate::login::{Capability, Wire};

pub(super) const KEY_VARIABLE: &str = "MOSH_KEY";
const PREDICTION_VARIABLE: &str = "MOSH_PREDICTION_DISPLAY";
const OVERWRITE_VARIABLE: &str = "MOSH_PREDICTION_OVERWRITE";
const NO_INIT_VARIABLE: &str = "MOSH_NO_TERM_INIT";
const NO_PREFIX_VARIABLE: &str = "MOSH_TITLE_NOPREFIX";
const ESCAPE_KEY_VARIABLE: &str = "MOSH_ESCAPE_KEY";

/// The end of `--help`.
pub const ESCAPE_KEY_HELP: &str = "\
In a session, press the escape key Ctrl-^ (often Ctrl-Shift-6), and then . to quit, d to detach, \
p to show the network paths, or Ctrl-Z to suspend. MOSH_ESCAPE_KEY chooses another key.";

/// The user's preferences for a client.
#[derive(clap::Args, Debug)]
#[command(next_help_heading = "Session")]
pub struct Options {
    /// When to show keys before the server echoes them [default: $MOSH_PREDICTION_DISPLAY, or
    /// adaptive]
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

    /// Log more detail; may be repeated
    #[arg(short, long, action = ArgAction::Count)]
    verbose: u8,

    /// How to choose among paths [default: adaptive]
    #[arg(long, value_enum, help_heading = "Paths")]
    scheduler: Option<SchedulerName>,

    /// Write path events to FILE as JSON lines
    #[arg(long, value_name = "FILE", help_heading = "Paths")]
    pub(super) log: Option<PathBuf>,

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
            escape_key: env::var_os(ESCAPE_KEY_VARIABLE)
                .map_or_else(EscapeKey::default, |value| EscapeKey::from_variable(&value)),
            init_terminal: self.init_terminal(),
            prefix_title: env::var_os(NO_PREFIX_VARIABLE).is_none(),
            scheduler: self.scheduler.map(Scheduler::from).unwrap_or_default(),
            interfaces: self.interfaces,
            verbosity: self.verbose,
        })
    }

    /// Validates the options and opens the client's resources. Call it before logging in, so that a
    /// bad option does not start a session or take one over.
    pub fn prepare(&self) -> Result<Resources> {
        self.prediction()?;
        interfaces::check_rules(&self.interfaces)?;
        Resources::open(self.log.as_deref())
    }

    /// Whether the options allow `capability` to be used.
    pub fn wants(&self, capability: Capability) -> bool {
        match capability {
            Capability::Scrollback => !self.no_scrollback,
            Capability::Reattach => true,
            Capability::Rekey | Capability::Resume => {
                self.scheduler.map(Scheduler::from) != Some(Scheduler::Paper)
            }
        }
    }

    /// Whether an option was given that a stock client could not honour.
    pub fn require_mpmosh_client(&self) -> bool {
        self.scheduler.is_some() || self.log.is_some() || !self.interfaces.is_empty()
    }

    /// Adds to `client` the flags that only `mpmosh-client` accepts. Call it before
    /// [`Self::pass_stock`].
    pub fn pass_extensions(&self, target: &Target, client: &mut Command) {
        if let Wire::Multipath(terms) = &target.wire {
            client.arg(format!("--terms={terms}"));
        }
        client.args(target.also.iter().map(|ip| format!("--also={ip}")));
        client.args(target.family.map(family_flag));
        client.args(self.scheduler.map(|it| format!("--scheduler={}", name(it))));
        let rules = self.interfaces.flags();
        client.args(rules.map(|(flag, glob)| format!("{flag}={glob}")));
        if let Some(path) = &self.log {
            let mut flag = OsString::from("--log=");
            flag.push(path);
            client.arg(flag);
        }
    }

    /// Adds to `client` the environment variables and final arguments that stock Mosh's launcher
    /// passes.
    pub fn pass_stock(&self, target: &Target, client: &mut Command) -> Result<()> {
        client.env(KEY_VARIABLE, target.key.reveal().as_str());
        client.env(PREDICTION_VARIABLE, name(self.prediction()?));
        client
            .env_remove(OVERWRITE_VARIABLE)
            .env_remove(NO_INIT_VARIABLE);
        client.envs(self.overwrite().then_some((OVERWRITE_VARIABLE, "yes")));
        client.envs((!self.init_terminal()).then_some((NO_INIT_VARIABLE, "1")));
        client.args((0..self.verbose).map(|_| "-v"));
        client.arg(numeric_host(target.server));
        client.arg(target.server.port().to_string());
        Ok(())
    }

    fn prediction(&self) -> Result<Prediction> {
        let variable = env::var(PREDICTION_VARIABLE)
            .ok()
            .filter(|value| !value.is_empty());
        match (self.always, self.never, self.predict, variable) {
            (true, ..) => Ok(Prediction::Always),
            (_, true, ..) => Ok(Prediction::Never),
            (.., None, Some(value)) => Prediction::from_str(&value, false).map_err(|_| {
                anyhow!(
                    "{PREDICTION_VARIABLE} is {value:?}\n\
                     Set it to adaptive, always, never or experimental."
                )
            }),
            (.., flag, _) => Ok(flag.unwrap_or_default()),
        }
    }

    fn overwrite(&self) -> bool {
        let by_default = env::var_os(OVERWRITE_VARIABLE).is_some_and(|value| value == "yes");
        self.predict_overwrite || (by_default && !self.no_predict_overwrite)
    }

    fn init_terminal(&self) -> bool {
        self.init || (!self.no_init && env::var_os(NO_INIT_VARIABLE).is_none())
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

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct CommandLine {
        #[command(flatten)]
        options: Options,
    }

    #[test]
    fn the_last_of_two_opposed_flags_wins() {
        let options = |flags| CommandLine::parse_from(format!("client {flags}").split(' ')).options;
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
}
