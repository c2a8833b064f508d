//! The fixture of these tests: a terminal on the client host, in which `alice` has a login shell.

use std::ops::Deref;

use mpmosh_testbed::{Network, Sshd, Tmux, Topology, programs, wait_until};

pub const LOCAL_PROMPT: &str = "alice@client$";
pub const REMOTE_PROMPT: &str = "alice@server$";

/// The terminal, whose [`Tmux`] methods it offers, and the network behind it.
pub struct Laptop {
    terminal: Tmux,
    pub net: Network,
}

impl Laptop {
    /// At the local prompt, with two links whose round trips are 20 and 60 ms.
    pub fn new() -> Self {
        Self::with_sshd(Sshd::default())
    }

    pub fn with_sshd(sshd: Sshd) -> Self {
        Self::with_topology(Topology::laptop(), sshd)
    }

    pub fn with_topology(topology: Topology, sshd: Sshd) -> Self {
        let net = Network::new(topology);
        net.install(programs!());
        net.link(0).set_rtt_ms(20);
        net.link(1).set_rtt_ms(60);
        sshd.start(&net);
        let terminal = open_terminal(&net, 80, 24);
        Self { terminal, net }
    }

    /// Closes the terminal and opens another of this size, at the local prompt.
    pub fn reopen(&mut self, columns: u16, rows: u16) {
        self.terminal = open_terminal(&self.net, columns, rows);
    }

    /// At the remote prompt, after a plain `mpmosh server`.
    pub fn logged_in() -> Self {
        let laptop = Self::new();
        laptop.log_in("mpmosh server");
        laptop
    }

    /// Launches `command` and waits for the remote prompt.
    #[track_caller]
    pub fn log_in(&self, command: &str) {
        self.launch(command);
        self.wait_for_line(REMOTE_PROMPT);
    }

    /// Types a local command on a clear screen. [`Laptop::wait_for_status`] tells how it ended.
    pub fn launch(&self, command: &str) {
        self.enter(&format!(
            "clear; mode=$(stty -g); {command}; s=$?; \
             [ $(stty -g) = $mode ] && echo && echo status=$s"
        ));
    }

    /// Waits for the launched command to end, which must leave the terminal as it found it.
    #[track_caller]
    pub fn wait_for_status(&self) -> i32 {
        let status = |screen: &str| {
            screen
                .lines()
                .find_map(|line| line.strip_prefix("status=")?.parse().ok())
        };
        let status = status(&self.wait_for("an exit status", |screen| status(screen).is_some()));
        self.assert_terminal_restored();
        status.unwrap()
    }

    /// The main screen and the cursor show, and mouse reports and application cursor keys are off.
    #[track_caller]
    pub fn assert_terminal_restored(&self) {
        let modes = "#{alternate_on} #{cursor_flag} #{mouse_any_flag} #{keypad_cursor_flag}";
        assert_eq!(self.format(modes), "0 1 0 0");
    }

    /// Shows that the remote shell runs a command and that its output arrives.
    #[track_caller]
    pub fn assert_shell_works(&self) {
        let number = fastrand::u32(..);
        self.enter(&format!("echo $(hostname)-$(({number} + 1))"));
        self.wait_for_line(&format!("server-{}", u64::from(number) + 1));
    }

    /// [`Laptop::logged_in`], under a local shell that does not notice when the client is stopped.
    pub fn logged_in_without_job_control() -> Self {
        let laptop = Self::new();
        laptop.log_in("set +m; mpmosh server");
        laptop
    }

    /// tmux resizes its screen before the pty, and a frame drawn in between would add to the
    /// history. So this stops the client meanwhile, which needs a shell without job control.
    pub fn resize_between_frames(&self, columns: u16, rows: u16) {
        let (host, tty) = (&self.net.client, self.format("#{pane_tty}"));
        let client = host.pids("mpmosh")[0];
        host.sh(&format!("kill -STOP {client}"));
        wait_until("the client to stop", || {
            host.sh(&format!("ps -o state= -p {client}")) == "T\n"
        });
        self.resize(columns, rows);
        wait_until("the pty's size", || {
            host.sh(&format!("stty -F {tty} size")) == format!("{rows} {columns}\n")
        });
        host.sh(&format!("kill -CONT {client}"));
    }

    pub fn cut_all_links(&self) {
        self.net.links().iter().for_each(|link| link.cut());
    }
}

/// Opens a terminal for `alice` on the client host, and waits for the local prompt.
pub fn open_terminal(net: &Network, columns: u16, rows: u16) -> Tmux {
    let mut shell = net.client.command_as("alice", "bash");
    let terminal = Tmux::start(shell.arg("-l").env("LANG", "C.UTF-8"), columns, rows);
    terminal.wait_for_line(LOCAL_PROMPT);
    terminal
}

impl Deref for Laptop {
    type Target = Tmux;

    fn deref(&self) -> &Tmux {
        &self.terminal
    }
}
