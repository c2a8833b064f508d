//! One session as its host sees it, without I/O.
//!
//! Datagrams, the pty's output, the keeper's reports and control requests go in. Datagrams and
//! [`Action`]s come out. This file is the data path; [`transitions`] has the rest of its life.

mod action;
mod client;
mod credentials;
mod draining;
mod keeper_updates;
mod last_output;
mod requests;
mod transitions;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{io, mem};

pub use self::action::Action;
use self::client::Client;
pub use self::credentials::Location;
use self::draining::DrainingConnection;
use self::keeper_updates::KeeperView;
use self::last_output::LastOutput;
use self::requests::Traffic;
use super::control::{Open, Report};
use super::lifecycle::{EndReason, Event, Lifecycle, State};
use crate::datagram::{Ecn, Key, MAX_DATAGRAM, Path, Time, Transmit};
use crate::login::Wire;
use crate::state::{DisconnectReason, Input, ServerTerminal};
use crate::sync::Urgency;
use crate::terminal::Emulator;

/// The pty counts as [full](Session::set_pty_full) once this many bytes of input wait for it.
pub const MAX_QUEUED_INPUT: usize = 256 << 10;

/// After this much silence the client counts as away.
const AWAY_AFTER: Duration = Duration::from_secs(30);

/// Output within this time of a key is taken for the response to it.
const RESPONSE_TIME: Duration = Duration::from_millis(250);

/// The longest that an application may hold frames back with synchronised output.
const MAX_SYNCHRONIZED_UPDATE: Duration = Duration::from_millis(200);

/// How many earlier clients can still be told why their connections ended.
const MAX_DRAINING: usize = 4;

/// The server's end of a session.
///
/// After any input, and when [`next_deadline`](Self::next_deadline) has come, drain
/// [`poll_action`](Self::poll_action) and then [`poll_transmit`](Self::poll_transmit).
pub struct Session {
    lifecycle: Lifecycle,
    /// The ID, name, command and time-outs. See [`Open::to_record`].
    record: Open,
    opened_at: Time,
    location: Location,
    actions: VecDeque<Action>,

    /// `None` while detached.
    client: Option<Client>,
    /// Earlier clients, latest first.
    draining: Vec<DrainingConnection>,
    earlier_traffic: Traffic,
    /// When any client was last heard.
    last_heard: Option<Time>,
    last_key: Option<Time>,
    /// Whether a key has come since the last output.
    is_awaiting_echo: bool,

    terminal: ServerTerminal,
    /// Output that has been read but not yet emulated.
    pending_output: Vec<u8>,
    is_pty_full: bool,
    last_output: LastOutput,
    keeper_view: KeeperView,
    /// When the next [`Action::CheckPty`] or [`Action::CheckKeeper`] is due.
    next_check: Time,
}

impl Session {
    /// A session with no name or time-outs that waits for the holder of `key`, which must be fresh.
    /// A host uses [`open`](Self::open), which chooses the key and the wire.
    #[cfg(feature = "internals")]
    pub fn new(now: Time, key: Key, wire: &Wire) -> Self {
        Self::with_terminal(now, key, wire, Open::default(), None)
    }

    fn with_terminal(
        now: Time,
        key: Key,
        wire: &Wire,
        record: Open,
        earlier: Option<Emulator>,
    ) -> Self {
        let terminal = ServerTerminal::new(wire, earlier);
        Self {
            lifecycle: Lifecycle::new(now, State::AwaitingClient, record.network_timeout()),
            record,
            opened_at: now,
            location: Location::default(),
            actions: VecDeque::new(),
            client: Some(Client::new(now, key, wire, &terminal)),
            draining: Vec::new(),
            earlier_traffic: Traffic::default(),
            last_heard: None,
            last_key: None,
            is_awaiting_echo: false,
            terminal,
            pending_output: Vec::new(),
            is_pty_full: false,
            last_output: LastOutput::default(),
            keeper_view: KeeperView::default(),
            next_check: now,
        }
    }

    /// Where the session is in its life.
    pub fn state(&self) -> State {
        self.lifecycle.state()
    }

    /// Takes a datagram from the network.
    pub fn handle_datagram(&mut self, now: Time, path: Path, ecn: Ecn, datagram: &mut [u8]) {
        // Decryption is in place, so each key that is tried needs a copy of its own.
        let copy = (!self.draining.is_empty()).then(|| datagram.to_vec());
        let opened = self.client.as_mut().and_then(|client| {
            client
                .connection
                .handle_datagram(now, path, ecn, datagram)
                .ok()
        });
        match (opened, copy) {
            (Some(payload), _) => {
                self.last_heard = Some(now);
                if let Some(payload) = payload {
                    self.handle_payload(now, payload);
                }
            }
            (None, Some(copy)) => {
                for draining in &mut self.draining {
                    draining.handle_datagram(now, path, ecn, &mut copy.clone());
                }
            }
            (None, None) => {}
        }
    }

    /// Reports that the system refused to send on `path`.
    pub fn handle_send_error(&mut self, now: Time, path: Path, error: &io::Error) {
        if let Some(client) = &mut self.client {
            client
                .connection
                .endpoint_mut()
                .handle_send_error(now, path, error);
        }
    }

    /// Replaces the addresses to announce, likeliest first.
    pub fn set_addresses(&mut self, addresses: Arc<[SocketAddr]>) {
        if let Some(client) = &mut self.client {
            client
                .connection
                .endpoint_mut()
                .set_addresses(Arc::clone(&addresses));
        }
        self.location.addresses = addresses;
    }

    /// Takes what the command wrote. If that is costly to emulate, some is left for
    /// [`emulate_pending`](Self::emulate_pending).
    pub fn handle_output(&mut self, now: Time, output: &[u8]) {
        if self.state() == State::ReadingLastOutput {
            self.last_output.on_read(output.len());
        }
        match self.pending_output.is_empty() {
            true => self.emulate(now, output),
            false => self.pending_output.extend(output),
        }
    }

    /// Emulates a little more of any output that was left, and returns whether that was all.
    /// Until it was, the next deadline is now.
    pub fn emulate_pending(&mut self, now: Time) -> bool {
        let pending = mem::take(&mut self.pending_output);
        if !pending.is_empty() {
            self.emulate(now, &pending);
        }
        self.pending_output.is_empty()
    }

    /// Whether the driver should read the pty.
    pub fn wants_output(&self) -> bool {
        self.state().is_open() && self.pending_output.is_empty()
    }

    /// Call this when the pty has ended: no process holds its slave any more.
    pub fn handle_output_end(&mut self) {
        self.last_output.on_end();
    }

    /// Back-pressure: while the pty is full, the client's keys are left unacknowledged.
    pub fn set_pty_full(&mut self, is_full: bool) {
        self.is_pty_full = is_full;
    }

    /// The answer to [`Action::CheckPty`].
    pub fn handle_pty_checked(&mut self, is_empty: bool) {
        self.last_output.on_check(is_empty);
    }

    /// Takes a report from the keeper, or a signal to the host that means the same.
    pub fn handle_report(&mut self, now: Time, report: Report) {
        match report {
            Report::Exited(code) => {
                if self.advance(now, Event::ShellExited) {
                    self.last_output.exit_code = Some(code);
                }
            }
            Report::StopIfIdle(()) if self.silence(now) < self.record.signal_timeout() => {}
            Report::Stop(()) | Report::StopIfIdle(()) => self.kill(now),
        }
    }

    /// Call this when the keeper's connection closes. Unless an exit was reported, its code is lost.
    pub fn handle_keeper_closed(&mut self, now: Time) {
        self.advance(now, Event::ShellExited);
    }

    /// The answer to [`Action::CheckKeeper`].
    pub fn handle_keeper_flushed(&mut self, now: Time) {
        self.advance(now, Event::SnapshotSaved);
    }

    /// Hangs up on the shell, and tells the client.
    pub fn kill(&mut self, now: Time) {
        self.advance(now, Event::HangUp(EndReason::Killed));
    }

    /// Leaves the shell and its terminal to the keeper, and tells the client that they live on.
    pub fn release(&mut self, now: Time) {
        self.advance(now, Event::HostStopping);
    }

    /// The next thing for the driver to do.
    pub fn poll_action(&mut self, now: Time) -> Option<Action> {
        if self.actions.is_empty() {
            self.raise_due_events(now);
            if self.state().has_pty() {
                self.update_keeper(now);
            }
        }
        self.actions.pop_front()
    }

    /// Writes the next datagram to send into `out`.
    pub fn poll_transmit(&mut self, now: Time, out: &mut [u8; MAX_DATAGRAM]) -> Option<Transmit> {
        (self.draining.iter_mut())
            .find_map(|draining| draining.poll_transmit(now, out))
            .or_else(|| {
                self.client
                    .as_mut()?
                    .poll_transmit(now, &mut self.terminal, out)
            })
    }

    /// When there will be something to poll without new input.
    pub fn next_deadline(&self) -> Option<Time> {
        [
            self.client.as_ref().and_then(Client::next_deadline),
            self.pending_output.first().map(|_| Time::ZERO),
            self.keeper_deadline().filter(|_| self.state().has_pty()),
            self.lifecycle_deadline(),
        ]
        .into_iter()
        .chain(self.draining.iter().map(DrainingConnection::next_deadline))
        .flatten()
        .min()
    }

    /// When the user last typed.
    pub fn last_key(&self) -> Option<Time> {
        self.last_key
    }

    fn handle_payload(&mut self, now: Time, payload: &[u8]) {
        let is_paused = self.is_pty_full || !self.state().accepts_input();
        let Some(client) = &mut self.client else {
            return;
        };
        client.sync.pause_receiving(is_paused);
        let (is_newer, input) = client.handle_payload(now, payload, &mut self.terminal);
        let wants_detach = input.detach;
        self.apply_input(now, input);
        match is_newer {
            Ok(true) => drop(self.advance(now, Event::ClientHeard)),
            Ok(false) => {}
            Err(error) => log::debug!("dropped a message: {error}"),
        }
        if wants_detach && self.state().is_open() {
            self.disconnect(now, DisconnectReason::Detached);
        }
    }

    fn apply_input(&mut self, now: Time, input: Input) {
        let (emulator, mut for_pty) = (&mut self.terminal.emulator, Vec::new());
        if let Some(colors) = input.colors {
            emulator.set_local_colors(colors);
            for_pty = emulator.take_replies();
        }
        emulator.translate_keys(&input.keys, &mut for_pty);
        if let Some(size) = input.size {
            emulator.resize(size);
            self.actions.push_back(Action::Resize(size));
            if let Some(client) = &mut self.client {
                client.sync.on_change(now, Urgency::Soon);
            }
        }
        if !input.keys.is_empty() {
            (self.last_key, self.is_awaiting_echo) = (Some(now), true);
        }
        self.write_to_pty(for_pty);
    }

    fn emulate(&mut self, now: Time, output: &[u8]) {
        let emulator = &mut self.terminal.emulator;
        self.pending_output = output[emulator.write_some(output)..].into();
        let replies = emulator.take_replies();
        let hold = emulator
            .in_synchronized_update()
            .then(|| now + MAX_SYNCHRONIZED_UPDATE);
        // A command that sends queries and never reads the replies must not make the queue grow.
        if !self.is_pty_full {
            self.write_to_pty(replies);
        }
        let urgency = match self.last_key {
            _ if mem::take(&mut self.is_awaiting_echo) => Urgency::Immediate,
            Some(key) if now - key < RESPONSE_TIME => Urgency::Soon,
            _ => Urgency::Paced,
        };
        if let Some(client) = &mut self.client {
            client.sync.hold(hold);
            client.sync.on_change(now, urgency);
        }
    }

    fn write_to_pty(&mut self, bytes: Vec<u8>) {
        if !bytes.is_empty() {
            self.actions.push_back(Action::Input(bytes));
        }
    }

    /// Ends the present connection, if there is one, and leaves the shell running.
    fn disconnect(&mut self, now: Time, reason: DisconnectReason) {
        self.earlier_traffic = self.earlier_traffic.plus(&self.paths());
        if let Some(client) = self.client.take() {
            self.draining
                .insert(0, client.disconnect(now, reason, &mut self.terminal));
            self.draining.truncate(MAX_DRAINING);
        }
    }

    /// How long no client has been heard.
    fn silence(&self, now: Time) -> Duration {
        now - self.last_heard.unwrap_or(self.opened_at)
    }
}
