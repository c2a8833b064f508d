//! The client's event loop: it waits on a backend for the terminal, the network and signals.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use mpmosh_sys::{Backend, Event, Handle, Token, now};
use rustix::process::Signal;
use signal_hook::consts::*;

use super::console::Console;
use super::escape::EscapeCommand;
use super::interfaces::{ensure_path, interface_name};
use super::path_log::PathLog;
use super::session::{Session, SessionEnd};
use super::tty::Tty;
use super::{Resources, Settings};
use crate::datagram::{ClientConfig, ClientEndpoint, MAX_DATAGRAM, Time, Transmit};
use crate::login::Wire;
use crate::signals::{self, Signals};
use crate::socket::{ClientNetwork, NetworkClient};
use crate::terminal::{ColorQuery, Size};

const TERMINAL: Token = Token(0);
const DATAGRAMS: Token = Token(1);
const ADDRESS_CHANGES: Token = Token(2);
const SIGNALS: Token = Token(3);

/// The signals that are caught because they would otherwise end the process with the terminal raw.
const QUIT_SIGNALS: [i32; 7] = [SIGTERM, SIGINT, SIGHUP, SIGQUIT, SIGUSR1, SIGUSR2, SIGALRM];

/// The terminal is not read while this many bytes of input wait for the server's acknowledgement.
const MAX_QUEUED_INPUT: usize = 4 << 20;

/// After a hang-up or a quit signal, how long to wait for a terminal that accepts no more output.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

pub struct EventLoop {
    backend: Box<dyn Backend>,
    session: Session,
    console: Console,
    network: ClientNetwork,
    log: Option<PathLog>,
    signals: Signals,
    terminal: Handle,
    tty: Tty,
    /// The command that a hang-up or a quit signal runs: detach from a named session, and quit any
    /// other.
    on_hang_up: EscapeCommand,
    /// Set by a hang-up or a quit signal: stop waiting for the terminal after `FLUSH_TIMEOUT`.
    is_terminating: bool,
}

/// Work that must wait until the backend's events have been drained, since they borrow the backend.
#[derive(Default)]
struct DeferredEvents {
    commands: Vec<EscapeCommand>,
    addresses_changed: bool,
    signalled: bool,
    hung_up: bool,
}

impl EventLoop {
    /// Opens the terminal and the network. The terminal's mode is not changed yet, so an error is
    /// readable.
    pub fn new(settings: Settings, Resources { mut backend, log }: Resources) -> Result<Self> {
        let now = now();
        let signals = signals::catch(&[&QUIT_SIGNALS[..], &[SIGWINCH, SIGTSTP, SIGCONT]].concat())?;
        backend.add_watch(signals.get_read().try_clone()?.into(), SIGNALS)?;

        let tty = Tty::open()?;
        let terminal = backend.add_stream(tty.try_clone_fd()?, TERMINAL)?;
        let size = tty.size().unwrap_or(Size::new(80, 24));
        let is_named = settings
            .wire
            .identity()
            .is_some_and(|identity| identity.name.is_some());
        let on_hang_up = if is_named {
            EscapeCommand::Detach
        } else {
            EscapeCommand::Quit
        };
        let console = Console::new(&settings, size);

        let (config, servers) = (config(&settings), servers(&settings));
        let session = Session::new(now, settings.key, &settings.wire, &servers, config, size);
        let policy = move |name: &str| settings.interfaces.usage(name);
        let network = ClientNetwork::open(&mut *backend, DATAGRAMS, ADDRESS_CHANGES, policy)
            .context("cannot watch this machine's network addresses")?;
        let mut event_loop = Self {
            backend,
            session,
            console,
            network,
            log,
            signals,
            terminal,
            tty,
            on_hang_up,
            is_terminating: false,
        };
        event_loop.refresh_addresses(now);
        let addresses = event_loop.network.local_addresses();
        ensure_path(event_loop.session.endpoint(), addresses, servers[0])?;
        Ok(event_loop)
    }

    /// Runs the session to its end, and restores the terminal.
    pub fn run(&mut self, wire: &Wire) -> Result<SessionEnd> {
        self.enter_raw_mode()?;
        if let Wire::Multipath(_) = wire {
            self.backend.write(self.terminal, ColorQuery::REQUEST);
        }
        let end = loop {
            if let Some(end) = self.run_once()? {
                break end;
            }
        };

        let mut out = Vec::new();
        self.console.finish(&mut self.session, &mut out);
        if let SessionEnd::Ended(_) = end {
            self.console
                .print_last_screen(self.session.screen(), &mut out);
        }
        self.leave_raw_mode(&out)?;
        // The caller's last message may block on the terminal too.
        signals::restore_default(&[SIGINT])?;
        Ok(end)
    }

    pub fn session(&self) -> &Session {
        &self.session
    }

    pub fn network(&self) -> &ClientNetwork {
        &self.network
    }

    /// Sends, draws, then waits for events and handles them. Returns how the session ended, if it
    /// did.
    fn run_once(&mut self) -> Result<Option<SessionEnd>> {
        let now = now();
        // Do not wait for SIGWINCH: it may come late, and a frame drawn at the wrong size would
        // corrupt the scrollback.
        if let Some(size) = self.tty.size() {
            self.console.resize(now, size, &mut self.session);
        }
        self.network
            .transmit(now, &mut *self.backend, &mut self.session);
        self.report_path_events();
        if let Some(end) = self.session.outcome(now) {
            return Ok(Some(end));
        }
        // A slow terminal skips frames: it gets the latest screen once it has taken all earlier
        // output.
        if self.backend.unwritten(self.terminal) == 0 {
            let mut out = Vec::new();
            let names = |path| interface_name(self.network.local_addresses(), path);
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
        let mut pending = DeferredEvents::default();
        while let Some((token, event)) = self.backend.next_event() {
            match (token, event) {
                (_, Event::Datagram { path, ecn, payload }) => {
                    self.session.handle_datagram(now, path, ecn, payload);
                }
                (_, Event::SendFailed { path, error }) => {
                    self.network
                        .handle_send_error(now, &mut self.session, path, error);
                }
                (_, Event::Read(input)) => {
                    pending.commands.extend(self.console.handle_input(
                        now,
                        input,
                        &mut self.session,
                    ));
                }
                (_, Event::Closed) => pending.hung_up = true,
                (ADDRESS_CHANGES, Event::Readable) => pending.addresses_changed = true,
                (SIGNALS, Event::Readable) => pending.signalled = true,
                _ => {}
            }
        }
        if pending.addresses_changed {
            self.refresh_addresses(now);
        }
        if pending.signalled {
            self.handle_signals(&mut pending);
        }
        if pending.hung_up && !self.session.is_quitting() {
            pending.commands.push(self.on_hang_up);
        }
        self.is_terminating |= pending.hung_up;
        for command in pending.commands {
            match command {
                // A second request, or one before the server has been heard, does not wait for the
                // server to confirm.
                EscapeCommand::Quit
                    if self.session.is_quitting()
                        || self.session.contact().last_heard.is_none() =>
                {
                    return Ok(Some(SessionEnd::QuitUnconfirmed));
                }
                EscapeCommand::Quit => self.session.quit(now),
                EscapeCommand::Detach => self.session.detach(now),
                EscapeCommand::Suspend => self.suspend()?,
                EscapeCommand::TogglePaths | EscapeCommand::Repaint => {}
            }
        }
        Ok(None)
    }

    fn handle_signals(&mut self, pending: &mut DeferredEvents) {
        for signal in self.signals.pending() {
            match signal {
                SIGTSTP => pending.commands.push(EscapeCommand::Suspend),
                // A closing terminal sends SIGHUP and also an end of file. They must count as one
                // request to quit, not two.
                SIGHUP => pending.hung_up = true,
                SIGWINCH | SIGCONT => {
                    // Another program may have changed the terminal while we were stopped. A
                    // hang-up sends SIGCONT too, and then setting the mode fails.
                    if signal == SIGCONT {
                        pending.hung_up |= self.tty.make_raw().is_err();
                    }
                    self.console.invalidate();
                }
                _ => {
                    pending.commands.push(self.on_hang_up);
                    self.is_terminating = true;
                }
            }
        }
    }

    fn refresh_addresses(&mut self, now: Time) {
        let backend = &mut *self.backend;
        if let Err(error) = self
            .network
            .refresh_addresses(now, backend, &mut self.session)
        {
            log::warn!("cannot list this machine's addresses: {error}");
        }
    }

    /// Passes the endpoint's path events to the console and to the `--log` file.
    fn report_path_events(&mut self) {
        while let Some(event) = self.session.endpoint().poll_event() {
            self.console.handle_path_event(&event);
            let interface = interface_name(self.network.local_addresses(), event.path);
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
        self.leave_raw_mode(&out)?;
        if self.is_terminating {
            // Do not stop: the quit signal has been consumed and would be lost on resuming. Raise
            // one again instead.
            signal_hook::low_level::raise(SIGTERM)?;
        } else {
            rustix::process::kill_current_process_group(Signal::STOP)?;
        }
        self.enter_raw_mode()
    }

    fn enter_raw_mode(&mut self) -> Result<()> {
        self.tty.make_raw()?;
        let mut out = Vec::new();
        self.console.open(&mut out);
        self.backend.write(self.terminal, &out);
        Ok(())
    }

    /// Flushes `final_output` and any queued datagrams, then restores the terminal's mode.
    fn leave_raw_mode(&mut self, final_output: &[u8]) -> Result<()> {
        self.backend.cancel_read(self.terminal);
        self.backend.write(self.terminal, final_output);
        self.wait_for_terminal()?;
        if !self.backend.take_unwritten(self.terminal).is_empty() {
            self.tty.discard_output();
        }
        self.tty.restore();
        Ok(())
    }

    /// Waits until the terminal has taken all output, or the user presses Ctrl-C. After a hang-up
    /// or a quit signal, it also gives up on a terminal that takes nothing for `FLUSH_TIMEOUT`.
    fn wait_for_terminal(&mut self) -> Result<()> {
        let (mut fewest_unwritten, mut flush_deadline) = (usize::MAX, Time::ZERO);
        let mut deadline = Some(Time::ZERO);
        let mut is_interruptible = false;
        loop {
            self.backend.wait(deadline)?;
            let mut addresses_changed = false;
            while let Some((token, _)) = self.backend.next_event() {
                addresses_changed |= token == ADDRESS_CHANGES;
            }
            if addresses_changed {
                self.refresh_addresses(now());
            }
            let mut is_interrupted = false;
            for signal in self.signals.pending() {
                match signal {
                    SIGINT if is_interruptible => is_interrupted = true,
                    _ => self.is_terminating |= QUIT_SIGNALS.contains(&signal),
                }
            }
            let unwritten = self.backend.unwritten(self.terminal);
            if unwritten < fewest_unwritten {
                (fewest_unwritten, flush_deadline) = (unwritten, now() + FLUSH_TIMEOUT);
            }
            if unwritten == 0 || is_interrupted || self.is_terminating && now() >= flush_deadline {
                return Ok(());
            }
            if !std::mem::replace(&mut is_interruptible, true) {
                self.tty.enable_interrupt_key();
            }
            deadline = self.is_terminating.then_some(flush_deadline);
        }
    }
}

impl NetworkClient for Session {
    fn endpoint(&mut self) -> &mut dyn ClientEndpoint {
        Session::endpoint(self)
    }

    fn poll_transmit(&mut self, now: Time, out: &mut [u8; MAX_DATAGRAM]) -> Option<Transmit> {
        Session::poll_transmit(self, now, out)
    }
}

fn config(settings: &Settings) -> ClientConfig {
    ClientConfig {
        scheduler: settings.scheduler,
        family: settings.family,
        // The system might route through an interface that a rule restricts.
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
