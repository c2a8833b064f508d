//! The client's one loop: the terminal, the network and signals, on a backend.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use mpmosh_sys::{Backend, Event, Handle, Token, now};
use rustix::process::Signal;
use signal_hook::consts::*;

use super::console::Console;
use super::escape::Command;
use super::network::Network;
use super::path_log::PathLog;
use super::session::{Session, SessionEnd};
use super::tty::Tty;
use super::{Resources, Settings};
use crate::login::Wire;
use crate::multipath::{ClientConfig, Time};
use crate::signals::{self, Signals};
use crate::terminal::{ColorQuery, Size};

const TERMINAL: Token = Token(0);
const DATAGRAMS: Token = Token(1);
const ADDRESSES: Token = Token(2);
const SIGNALS: Token = Token(3);

/// All that would end the process with the terminal still raw.
const QUIT_SIGNALS: [i32; 7] = [SIGTERM, SIGINT, SIGHUP, SIGQUIT, SIGUSR1, SIGUSR2, SIGALRM];

/// The keyboard is not read while this many bytes of it wait for the server.
const MAX_QUEUED_INPUT: usize = 4 << 20;

/// How long a client that has been sent a signal waits for a terminal that is not reading.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

pub struct EventLoop {
    backend: Box<dyn Backend>,
    session: Session,
    console: Console,
    network: Network,
    log: Option<PathLog>,
    signals: Signals,
    terminal: Handle,
    tty: Tty,
    /// What a closing terminal or a signal stands for.
    on_hang_up: Command,
    /// Either has come, so nobody may be there to read the last lines.
    is_hurried: bool,
}

/// What a turn's events call for once they are all in.
#[derive(Default)]
struct Pending {
    commands: Vec<Command>,
    addresses_changed: bool,
    signalled: bool,
    hung_up: bool,
}

impl EventLoop {
    /// Sets everything up, and leaves the terminal alone so that an error can be read.
    pub fn new(settings: Settings, Resources { mut backend, log }: Resources) -> Result<Self> {
        let now = now();
        let signals = signals::catch(&[&QUIT_SIGNALS[..], &[SIGWINCH, SIGTSTP, SIGCONT]].concat())?;
        backend.add_watch(signals.get_read().try_clone()?.into(), SIGNALS)?;

        let tty = Tty::open()?;
        let terminal = backend.add_stream(tty.stream()?, TERMINAL)?;
        let size = tty.size().unwrap_or(Size::new(80, 24));
        let is_named = settings
            .wire
            .identity()
            .is_some_and(|identity| identity.name.is_some());
        let on_hang_up = if is_named {
            Command::Detach
        } else {
            Command::Quit
        };
        let console = Console::new(&settings, size);

        let (config, servers) = (config(&settings), servers(&settings));
        let mut session = Session::new(now, settings.key, &settings.wire, &servers, config, size);
        let mut network = Network::open(&mut *backend, settings.interfaces, DATAGRAMS, ADDRESSES)?;
        network.refresh(now, &mut *backend, &mut session);
        network.ensure_path(&mut session, servers[0])?;
        Ok(Self {
            backend,
            session,
            console,
            network,
            log,
            signals,
            terminal,
            tty,
            on_hang_up,
            is_hurried: false,
        })
    }

    /// Runs the session to its end, and gives the terminal back.
    pub fn run(&mut self, wire: &Wire) -> Result<SessionEnd> {
        self.take_terminal()?;
        if let Wire::Multipath(_) = wire {
            self.backend.write(self.terminal, ColorQuery::REQUEST);
        }
        let outcome = loop {
            if let Some(outcome) = self.turn()? {
                break outcome;
            }
        };

        let mut out = Vec::new();
        self.console.finish(&mut self.session, &mut out);
        if let SessionEnd::Ended(_) = outcome {
            self.console.leave_behind(self.session.screen(), &mut out);
        }
        self.release_terminal(&out)?;
        Ok(outcome)
    }

    pub fn network(&self) -> &Network {
        &self.network
    }

    fn turn(&mut self) -> Result<Option<SessionEnd>> {
        let now = now();
        // The signal may be yet to come, and a frame of the wrong size would spoil the history.
        if let Some(size) = self.tty.size() {
            self.console.resize(now, size, &mut self.session);
        }
        self.network
            .transmit(now, &mut *self.backend, &mut self.session);
        self.report_path_events();
        if let Some(outcome) = self.session.outcome(now) {
            return Ok(Some(outcome));
        }
        // A terminal that lags gets the latest screen when it has caught up, not each in between.
        if self.backend.unwritten(self.terminal) == 0 {
            let mut out = Vec::new();
            let names = |path| self.network.interface_name(path);
            self.console.draw(now, &mut self.session, names, &mut out);
            self.backend.write(self.terminal, &out);
        }
        self.backend.set_reading(
            self.terminal,
            self.session.queued_input() < MAX_QUEUED_INPUT,
        );

        let deadlines = [
            self.session.next_deadline(),
            self.console.next_deadline(now, &self.session),
        ];
        self.backend
            .wait(deadlines.into_iter().flatten().min())
            .context("waiting for I/O failed")?;
        self.handle_events(mpmosh_sys::now())
    }

    fn handle_events(&mut self, now: Time) -> Result<Option<SessionEnd>> {
        let mut pending = Pending::default();
        while let Some((token, event)) = self.backend.next_event() {
            match (token, event) {
                (_, Event::Datagram { path, ecn, payload }) => {
                    self.session.handle_datagram(now, path, ecn, payload);
                }
                (_, Event::SendFailed { path, error }) => {
                    self.network
                        .on_send_error(now, &mut self.session, path, error);
                }
                (_, Event::Read(input)) => {
                    pending.commands.extend(self.console.handle_input(
                        now,
                        input,
                        &mut self.session,
                    ));
                }
                (_, Event::Closed) => pending.hung_up = true,
                (ADDRESSES, Event::Readable) => pending.addresses_changed = true,
                (SIGNALS, Event::Readable) => pending.signalled = true,
                _ => {}
            }
        }
        if pending.addresses_changed {
            self.network
                .refresh(now, &mut *self.backend, &mut self.session);
        }
        if pending.signalled {
            self.handle_signals(&mut pending);
        }
        if pending.hung_up && !self.session.is_quitting() {
            pending.commands.push(self.on_hang_up);
        }
        self.is_hurried |= pending.hung_up;
        for command in pending.commands {
            match command {
                // Asking twice, or before there is anyone to tell, means "now".
                Command::Quit
                    if self.session.is_quitting()
                        || self.session.contact().last_heard.is_none() =>
                {
                    return Ok(Some(SessionEnd::QuitUnconfirmed));
                }
                Command::Quit => self.session.quit(now),
                Command::Detach => self.session.detach(now),
                Command::Suspend => self.suspend()?,
                Command::TogglePaths | Command::Repaint => {}
            }
        }
        Ok(None)
    }

    fn handle_signals(&mut self, pending: &mut Pending) {
        for signal in self.signals.pending() {
            match signal {
                SIGTSTP => pending.commands.push(Command::Suspend),
                // A closing terminal sends this as well as an end of file, and only asks once.
                SIGHUP => pending.hung_up = true,
                SIGWINCH | SIGCONT => {
                    // Whoever had the terminal while we were stopped may have changed anything.
                    // A hang-up sends this signal too, and then there is no terminal to set.
                    if signal == SIGCONT {
                        pending.hung_up |= self.tty.make_raw().is_err();
                    }
                    self.console.invalidate();
                }
                _ => {
                    pending.commands.push(self.on_hang_up);
                    self.is_hurried = true;
                }
            }
        }
    }

    fn report_path_events(&mut self) {
        while let Some(event) = self.session.endpoint().poll_event() {
            self.console.handle_path_event(&event);
            let interface = self.network.interface_name(event.path);
            if let Some(log) = &mut self.log
                && let Err(error) = log.write(self.session.contact().started, &event, interface)
            {
                // A full disk is no reason to end a shell.
                log::warn!("cannot write the log: {error}");
            }
        }
    }

    fn suspend(&mut self) -> Result<()> {
        let mut out = Vec::new();
        self.console.close(&self.session, &mut out);
        self.release_terminal(&out)?;
        if self.is_hurried {
            // Its signal has been taken, and so would not be seen on waking.
            signal_hook::low_level::raise(SIGTERM)?;
        } else {
            rustix::process::kill_current_process_group(Signal::STOP)?;
        }
        self.take_terminal()
    }

    fn take_terminal(&mut self) -> Result<()> {
        self.tty.make_raw()?;
        let mut out = Vec::new();
        self.console.open(&mut out);
        self.backend.write(self.terminal, &out);
        Ok(())
    }

    /// Sends `last_words` and any queued datagrams, then restores the terminal's mode.
    fn release_terminal(&mut self, last_words: &[u8]) -> Result<()> {
        self.backend.set_reading(self.terminal, false);
        self.backend.write(self.terminal, last_words);
        let (mut left, mut give_up) = (usize::MAX, Time::ZERO);
        let mut deadline = Some(Time::ZERO);
        loop {
            self.backend.wait(deadline)?;
            let mut addresses_changed = false;
            while let Some((token, _)) = self.backend.next_event() {
                addresses_changed |= token == ADDRESSES;
            }
            if addresses_changed {
                self.network
                    .refresh(now(), &mut *self.backend, &mut self.session);
            }
            for signal in self.signals.pending() {
                self.is_hurried |= QUIT_SIGNALS.contains(&signal);
            }
            let unwritten = self.backend.unwritten(self.terminal);
            if unwritten < left {
                (left, give_up) = (unwritten, now() + FLUSH_TIMEOUT);
            }
            if unwritten == 0 || self.is_hurried && now() >= give_up {
                break;
            }
            deadline = self.is_hurried.then_some(give_up);
        }
        self.tty.restore();
        Ok(())
    }
}

fn config(settings: &Settings) -> ClientConfig {
    ClientConfig {
        scheduler: settings.scheduler,
        family: settings.family,
        // The system's choice might be an interface that a rule is about.
        system_route: settings.interfaces.is_empty(),
        ..ClientConfig::default()
    }
}

/// The server's addresses, with the login address scoped to its interface if it has one.
fn servers(settings: &Settings) -> Vec<SocketAddr> {
    let mut servers = settings.servers.clone();
    if let (SocketAddr::V6(login), Some(interface)) = (&mut servers[0], settings.interface) {
        login.set_scope_id(interface.0.get());
    }
    servers
}
