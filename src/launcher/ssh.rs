//! Reads the user's ssh configuration, and builds the ssh command that logs in.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::process::Command;

use anyhow::{Context, Result};
use mpmosh_sys::Family;

use super::destination::Destination;
use crate::client::target::{family_flag, numeric_host};

/// A builder for the ssh command.
#[derive(Debug)]
pub struct Ssh {
    /// The program and its options; never empty.
    words: Vec<String>,
    destination: Destination,
    /// What `ssh -G` printed, by lower-case keyword. Empty for an ssh that is not OpenSSH.
    config: HashMap<String, String>,
}

impl Ssh {
    /// Splits the `--ssh` command into words, and reads its configuration for `destination` with
    /// `-G`.
    pub fn new(command: &str, destination: Destination) -> Result<Self> {
        let words = shlex::split(command).filter(|words| !words.is_empty());
        let mut ssh = Self {
            words: words.context(
                "--ssh is empty or has an unclosed quote\n\
                 Give a command, such as --ssh=\"ssh -p 2222\".",
            )?,
            destination,
            config: HashMap::new(),
        };
        ssh.config = ssh.read_config().unwrap_or_default();
        if ssh.setting("remotecommand").is_some() {
            // ssh refuses to run two commands.
            ssh.set("RemoteCommand", "none");
        }
        Ok(ssh)
    }

    /// The real host name or address, after ssh_config's aliases are applied.
    pub fn host_name(&self) -> &str {
        self.setting("hostname").unwrap_or(self.destination.host())
    }

    /// The one family that ssh is configured to use, if any.
    pub fn family(&self) -> Option<Family> {
        match self.setting("addressfamily")? {
            "inet" => Some(Family::V4),
            "inet6" => Some(Family::V6),
            _ => None,
        }
    }

    /// The TCP port that ssh would connect to, if the relay may make the connection instead. `None`
    /// if the user's configuration says how to connect.
    pub fn relayable_port(&self) -> Option<u16> {
        let has_custom_route = ["proxyjump", "proxycommand", "bindaddress", "bindinterface"]
            .iter()
            .any(|keyword| self.setting(keyword).is_some());
        // A ProxyCommand turns canonicalisation off, and with it part of the configuration.
        if has_custom_route || self.setting("canonicalizehostname") == Some("true") {
            return None;
        }
        self.setting("port")?.parse().ok()
    }

    /// Makes ssh use the shell command `relay` as its `ProxyCommand`.
    pub fn connect_through(&mut self, relay: &str) {
        // A shared connection would bypass the relay.
        self.words.extend(["-S".into(), "none".into()]);
        self.set("ProxyCommand", &relay.replace('%', "%%"));
    }

    /// Makes ssh connect to `address`, keeping an alias's settings and the name's known host key.
    pub fn connect_to(&mut self, address: SocketAddr) {
        let Some(port) = self.setting("port") else {
            return self.destination.set_host(numeric_host(address));
        };
        if self.setting("hostkeyalias").is_none() {
            let known_as = match port {
                "22" => self.host_name().to_owned(),
                _ => format!("[{}]:{port}", self.host_name()),
            };
            self.set("HostKeyAlias", &known_as);
        }
        self.set("HostName", &numeric_host(address).replace('%', "%%"));
    }

    /// Restricts ssh to `family`.
    pub fn restrict(&mut self, family: Family) {
        self.words.push(family_flag(family).into());
    }

    /// The command that logs in and has the remote shell run `line`.
    pub fn command(&self, with_pty: bool, line: &str) -> Command {
        let mut ssh = self.program();
        ssh.arg("-n").args(with_pty.then_some("-tt"));
        ssh.args([&self.destination.to_string(), "--", line]);
        ssh
    }

    fn read_config(&self) -> Option<HashMap<String, String>> {
        let mut ssh = self.program();
        ssh.args(["-G", &self.destination.to_string()]);
        let output = ssh.output().ok().filter(|it| it.status.success())?;
        let text = String::from_utf8_lossy(&output.stdout);
        let settings = text.lines().filter_map(|line| line.split_once(' '));
        Some(
            settings
                .map(|(key, value)| (key.into(), value.into()))
                .collect(),
        )
    }

    fn program(&self) -> Command {
        let mut ssh = Command::new(&self.words[0]);
        ssh.args(&self.words[1..]);
        ssh
    }

    fn setting(&self, keyword: &str) -> Option<&str> {
        let value = self.config.get(keyword)?;
        (value != "none").then_some(value)
    }

    fn set(&mut self, keyword: &str, value: &str) {
        self.words
            .extend(["-o".into(), format!("{keyword}={value}")]);
    }
}
