//! OpenSSH between the two hosts, with throw-away keys.

use std::collections::BTreeMap;
use std::fs;

use crate::{Network, output_of};

/// How to run sshd on the server. Once it runs, any user of the client logs in as any user of the
/// server with plain `ssh`, at any address, and is asked nothing.
///
/// Its log is `sshd.log` in the server's folder. The client's `/etc/ssh/ssh_config` includes
/// `/etc/ssh/ssh_config.d/*`, and `~/.ssh/config` works too.
#[derive(Default)]
pub struct Sshd {
    environment: BTreeMap<String, String>,
    options: Vec<String>,
    banner: Option<String>,
    mptcp: bool,
}

impl Sshd {
    /// Sets a variable for every login, `PATH` included.
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.insert(name.into(), value.into());
        self
    }

    /// Adds a line to `sshd_config`, which overrides the testbed's own.
    pub fn option(mut self, line: &str) -> Self {
        self.options.push(line.into());
        self
    }

    /// Shows `text` before each login.
    pub fn banner(self, text: &str) -> Self {
        Self {
            banner: Some(text.into()),
            ..self
        }
    }

    /// Listens with MPTCP, through `mptcpize`.
    pub fn mptcp(self) -> Self {
        Self {
            mptcp: true,
            ..self
        }
    }

    /// Starts it, and returns once it listens. It runs until the network is dropped.
    pub fn start(self, net: &Network) {
        exchange_keys(net);
        net.server.write(
            "/etc/ssh/banner",
            self.banner.as_deref().unwrap_or_default(),
        );
        net.server.write("/etc/ssh/sshd_config", &self.config(net));
        let wrapper: &[&str] = if self.mptcp {
            &["mptcpize", "run"]
        } else {
            &[]
        };
        let log = net.server.folder().join("sshd.log");
        output_of(
            net.server
                .command("env")
                .args(wrapper)
                .args(["/usr/sbin/sshd", "-E"])
                .arg(&log),
        );
        // sshd writes this file once all its sockets listen.
        let pid_file = net.server.folder().join("sshd.pid");
        let started = crate::process::poll_until(|| pid_file.exists().then_some(()));
        assert!(
            started.is_some(),
            "sshd did not start: {:?}",
            fs::read_to_string(log)
        );
    }

    fn config(&self, net: &Network) -> String {
        let match_block = |user| {
            let defaults = net
                .server
                .environment(user)
                .map(|(name, value)| (name.into(), value));
            let mut variables = BTreeMap::from(defaults);
            variables.extend(self.environment.clone());
            let words: String = variables
                .iter()
                .map(|(k, v)| format!(" \"{k}={v}\""))
                .collect();
            format!("Match User {user}\nSetEnv{words}\n")
        };
        let environments = ["root", "alice", "bob"].map(match_block).concat();
        format!(
            "{options}
            HostKey /etc/ssh/key
            AuthorizedKeysFile /etc/ssh/authorized_keys
            PasswordAuthentication no
            KbdInteractiveAuthentication no
            PrintLastLog no
            Banner /etc/ssh/banner
            PidFile {folder}/sshd.pid
            {environments}",
            options = self.options.join("\n"),
            folder = net.server.folder().display(),
        )
    }
}

fn exchange_keys(net: &Network) {
    let generate = "ssh-keygen -q -t ed25519 -N '' -f /etc/ssh/key; cat /etc/ssh/key.pub";
    let (user_key, host_key) = (net.client.sh(generate), net.server.sh(generate));
    net.server.write("/etc/ssh/authorized_keys", &user_key);
    net.client
        .write("/etc/ssh/ssh_known_hosts", &format!("* {host_key}"));
    // ssh refuses a key that others can read, so each user gets a copy.
    net.client
        .sh("for u in root alice bob; do install -m 600 -o $u /etc/ssh/key /etc/ssh/$u; done");
    // The default key exchange takes far more processor time.
    net.client.write(
        "/etc/ssh/ssh_config",
        "Include /etc/ssh/ssh_config.d/*
        IdentityFile /etc/ssh/%u
        KexAlgorithms curve25519-sha256\n",
    );
}
