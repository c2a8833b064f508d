//! One session as its host sees it, without I/O.
//!
//! Datagrams, the pty's output, the keeper's reports and control requests go in. Datagrams and
//! [`Action`]s come out. This file is the data path; [`transitions`] has the rest of its life.

mod action;
mod awaited;
mod client;
mod credentials;
mod draining;
mod keeper_updates;
mod last_output;
mod memory;
mod memory_budget;
mod peer;
mod requests;
mod transitions;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{io, mem};

pub use self::action::Action;
pub use self::credentials::Location;
use self::keeper_updates::KeeperView;
use self::last_output::LastOutput;
pub use self::memory::MemoryAccount;
pub use self::memory_budget::MemoryBudget;
use self::peer::{FormerClients, Peer};
use self::requests::Traffic;
use super::control::{Open, Report};
use super::lifecycle::{ClientSilence, EndReason, Lifecycle, LifecycleEvent, SessionState};
use crate::datagram::{Ecn, MAX_DATAGRAM, Path, Time, Transmit};
use crate::login::Wire;
use crate::state::{Accepting, DisconnectReason, Input, ServerTerminal};
use crate::sync::Urgency;
use crate::terminal::{Emulator, Size};

/// Keys are refused while this many bytes of input wait for the pty. A client that obeys flow
/// control stays below it.
const MAX_QUEUED_INPUT: usize = 256 << 10;

/// After this much silence the client counts as away.
const AWAY_AFTER: Duration = Duration::from_secs(30);

/// Output within this time of a key is taken for the response to it.
const RESPONSE_TIME: Duration = Duration::from_millis(250);

/// The longest that an application may hold frames back with synchronised output.
const MAX_SYNCHRONIZED_UPDATE: Duration = Duration::from_millis(200);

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

    peer: Peer,
    /// The offer that gives a later host the terms of the latest client.
    offer: String,
    former_clients: FormerClients,
    earlier_traffic: Traffic,
    /// Since a client was last heard, or was last given a key.
    silence: ClientSilence,
    has_had_client: bool,
    last_key: Option<Time>,
    /// Whether a key has come since the last output.
    is_awaiting_echo: bool,

    terminal: ServerTerminal,
    /// Output that has been read but not yet emulated.
    pending_output: Vec<u8>,
    /// The bytes of input that the driver holds for the pty, as it last said.
    pty_queue: usize,
    /// The bytes of input that the driver has been given since then.
    recent_input: usize,
    /// Input on its way from one host to the next.
    unwritten_input: Vec<u8>,
    last_output: LastOutput,
    keeper_view: KeeperView,
    /// When the driver is next asked to check on the pty or the keeper.
    next_check: Time,
    /// Absent in a standalone host.
    memory: Option<Box<MemoryAccount>>,
}

impl Session {
    /// A session with no name or time-outs that waits for the holder of `key`, which must be fresh.
    /// A host uses [`open`](Self::open), which chooses the key and the wire.
    #[cfg(feature = "internals")]
    pub fn new(now: Time, key: crate::datagram::Key, wire: &Wire) -> Self {
        let mut session =
            Self::without_client(now, wire, Open::default(), None, Location::default());
        session.connect(now, key, wire);
        session
    }

    fn without_client(
        now: Time,
        wire: &Wire,
        record: Open,
        earlier: Option<Emulator>,
        location: Location,
    ) -> Self {
        let terminal = ServerTerminal::new(wire, earlier);
        Self {
            lifecycle: Lifecycle::new(now, SessionState::AwaitingClient, record.network_timeout()),
            record,
            opened_at: now,
            location,
            actions: VecDeque::new(),
            peer: Peer::Nobody,
            offer: credentials::offer_for(wire),
            former_clients: FormerClients::default(),
            earlier_traffic: Traffic::default(),
            silence: ClientSilence::since(now),
            has_had_client: false,
            last_key: None,
            is_awaiting_echo: false,
            terminal,
            pending_output: Vec::new(),
            pty_queue: 0,
            recent_input: 0,
            unwritten_input: Vec::new(),
            last_output: LastOutput::default(),
            keeper_view: KeeperView::default(),
            next_check: now,
            memory: None,
        }
    }

    /// Where the session is in its life.
    pub fn state(&self) -> SessionState {
        self.lifecycle.state()
    }

    /// Takes a datagram from the network.
    pub fn handle_datagram(&mut self, now: Time, path: Path, ecn: Ecn, datagram: &mut [u8]) {
        if self.is_muted() {
            return;
        }
        // Decryption is in place, and may spoil the datagram for the former clients' keys.
        let copy = (!self.former_clients.is_empty()).then(|| datagram.to_vec());
        let payload = match &mut self.peer {
            Peer::Nobody => None,
            Peer::Connected(client) => client
                .connection
                .handle_datagram(now, path, ecn, datagram)
                .ok(),
            Peer::Awaited(awaited) => {
                awaited
                    .handle_datagram(now, path, ecn, datagram)
                    .map(|(grant, payload)| {
                        self.complete_resumption(now, grant);
                        payload
                    })
            }
        };
        match (payload, copy) {
            (Some(payload), _) => {
                (self.silence, self.has_had_client) = (ClientSilence::since(now), true);
                self.keeper_view.is_ready = true;
                if let Some(payload) = payload {
                    self.handle_payload(now, payload);
                }
            }
            (None, Some(copy)) => self.former_clients.handle_datagram(now, path, ecn, &copy),
            (None, None) => {}
        }
    }

    /// Reports that the system refused to send on `path`.
    pub fn handle_send_error(&mut self, now: Time, path: Path, error: &io::Error) {
        if let Some(client) = self.peer.client_mut() {
            client
                .connection
                .endpoint_mut()
                .handle_send_error(now, path, error);
        }
    }

    /// Replaces the addresses to announce, likeliest first.
    pub fn set_addresses(&mut self, addresses: Arc<[SocketAddr]>) {
        if let Some(client) = self.peer.client_mut() {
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
        if self.state() == SessionState::ReadingLastOutput {
            self.last_output.on_read(output.len());
        }
        if let Peer::Awaited(awaited) = &mut self.peer {
            awaited.on_output();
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
        self.state().is_open() && self.pending_output.is_empty() && self.stalled_until().is_none()
    }

    /// Call this when the pty has ended: no process holds its slave any more.
    pub fn handle_output_end(&mut self) {
        self.last_output.on_end();
    }

    /// Back-pressure: call this before polling, with the bytes of input that the pty has not taken.
    pub fn set_pty_queue(&mut self, bytes: usize) {
        (self.pty_queue, self.recent_input) = (bytes, 0);
    }

    /// Back-pressure: call this before polling. While the keeper has orders left to read, it gets
    /// only those that are sent once, and is brought up to date afterwards.
    pub fn set_keeper_backlogged(&mut self, is_backlogged: bool) {
        self.keeper_view.is_backlogged = is_backlogged;
    }

    /// The answer to [`Action::StopPty`].
    pub fn handle_pty_stopped(&mut self, now: Time, unwritten: Vec<u8>) {
        self.unwritten_input = unwritten;
        self.advance(now, LifecycleEvent::PtyStopped);
    }

    /// The answer to [`Action::CheckPty`].
    pub fn handle_pty_checked(&mut self, is_empty: bool) {
        self.last_output.on_check(is_empty);
    }

    /// Takes a report from the keeper, or a signal to the host that means the same.
    pub fn handle_report(&mut self, now: Time, report: Report) {
        match report {
            Report::Exited(code) => {
                if self.advance(now, LifecycleEvent::ShellExited) {
                    self.last_output.exit_code = Some(code);
                }
            }
            Report::StopIfIdle(()) if self.silence.at(now) < self.record.signal_timeout() => {}
            Report::Stop(()) | Report::StopIfIdle(()) => self.kill(now),
            Report::Ready(()) => self.handle_keeper_ready(now),
        }
    }

    /// Call this when the keeper's connection closes. Unless an exit was reported, its code is
    /// lost.
    pub fn handle_keeper_closed(&mut self, now: Time) {
        self.advance(now, LifecycleEvent::ShellExited);
    }

    /// The answer to [`Action::CheckKeeper`].
    pub fn handle_keeper_flushed(&mut self, now: Time) {
        self.advance(now, LifecycleEvent::SnapshotSaved);
    }

    /// Hangs up on the shell, and tells the client.
    pub fn kill(&mut self, now: Time) {
        self.advance(now, LifecycleEvent::HangUp(EndReason::Killed));
    }

    /// Leaves the shell and its terminal to the keeper, and tells the client that they live on.
    pub fn release(&mut self, now: Time) {
        self.advance(now, LifecycleEvent::HostStopping);
    }

    /// The next thing for the driver to do.
    pub fn poll_action(&mut self, now: Time) -> Option<Action> {
        if self.actions.is_empty() {
            self.raise_due_events(now);
            if self.state().has_pty() {
                self.update_keeper(now);
                if let Some(client) = self.peer.client_mut() {
                    client.update_key_limit(
                        now,
                        self.pty_queue + self.recent_input,
                        &mut self.terminal,
                    );
                }
            }
        }
        self.actions.pop_front()
    }

    /// Writes the next datagram to send into `out`.
    pub fn poll_transmit(&mut self, now: Time, out: &mut [u8; MAX_DATAGRAM]) -> Option<Transmit> {
        if self.is_muted() {
            return None;
        }
        self.former_clients
            .poll_transmit(now, out)
            .or_else(|| match &mut self.peer {
                Peer::Nobody => None,
                Peer::Awaited(awaited) => awaited.poll_transmit(now, out),
                Peer::Connected(client) => client.poll_transmit(now, &mut self.terminal, out),
            })
    }

    /// When there will be something to poll without new input.
    pub fn next_deadline(&self) -> Option<Time> {
        [
            self.peer.next_deadline().filter(|_| !self.is_muted()),
            self.former_clients
                .next_deadline()
                .filter(|_| !self.is_muted()),
            self.pending_output.first().map(|_| Time::ZERO),
            self.keeper_deadline().filter(|_| self.state().has_pty()),
            self.lifecycle_deadline(),
            self.stalled_until(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// When the user last typed.
    pub fn last_key(&self) -> Option<Time> {
        self.last_key
    }

    fn handle_payload(&mut self, now: Time, payload: &[u8]) {
        if !self.charge_payload(payload) {
            return;
        }
        let accepting = match self.pty_queue {
            _ if self.state().is_releasing() => Accepting::Nothing,
            MAX_QUEUED_INPUT.. => Accepting::NoKeys,
            _ => Accepting::Everything,
        };
        let Some(client) = self.peer.client_mut() else {
            return;
        };
        let (is_newer, input) = client.handle_payload(now, payload, accepting, &mut self.terminal);
        let wants_detach = input.detach;
        self.apply_input(now, input);
        match is_newer {
            Ok(true) => drop(self.advance(now, LifecycleEvent::ClientHeard)),
            Ok(false) => {}
            Err(error) => log::debug!("dropped a message: {error}"),
        }
        if wants_detach && self.state().is_open() {
            self.charge_final_state();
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
            self.resize(now, size);
        }
        if !input.keys.is_empty() {
            (self.last_key, self.is_awaiting_echo) = (Some(now), true);
        }
        self.write_to_pty(for_pty);
    }

    fn resize(&mut self, now: Time, wanted: Size) {
        let size = self.affordable_window(wanted);
        self.terminal.emulator.resize(size);
        match self.actions.back_mut() {
            Some(Action::Resize(last)) => *last = size,
            _ => self.actions.push_back(Action::Resize(size)),
        }
        if let Some(client) = self.peer.client_mut() {
            client.sync.on_change(now, Urgency::Soon);
        }
    }

    fn emulate(&mut self, now: Time, output: &[u8]) {
        self.charge_output();
        let emulator = &mut self.terminal.emulator;
        self.pending_output = output[emulator.write_some(output)..].into();
        let replies = emulator.take_replies();
        let hold = emulator
            .in_synchronized_update()
            .then(|| now + MAX_SYNCHRONIZED_UPDATE);
        // A command that sends queries and never reads the replies must not make the queue grow.
        if self.pty_queue < MAX_QUEUED_INPUT {
            self.write_to_pty(replies);
        }
        let urgency = match self.last_key {
            _ if mem::take(&mut self.is_awaiting_echo) => Urgency::Immediate,
            Some(key) if now - key < RESPONSE_TIME => Urgency::Soon,
            _ => Urgency::Paced,
        };
        if let Some(client) = self.peer.client_mut() {
            client.sync.hold(hold);
            client.sync.on_change(now, urgency);
        }
    }

    fn write_to_pty(&mut self, bytes: Vec<u8>) {
        if !bytes.is_empty() {
            self.recent_input += bytes.len();
            self.actions.push_back(Action::Input(bytes));
        }
    }
}
