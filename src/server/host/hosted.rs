//! One session with its descriptors: carries events into the sans-IO session, and its wishes out.

use std::io;
use std::net::{IpAddr, UdpSocket};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use log::{debug, info};
use mpmosh_sys::{Backend, Event, MAX_DATAGRAM, Outgoing, Time};
use rustix::process::Uid;

use super::census::Seat;
use super::handover::Handover;
use super::ports::Endpoint;
use super::roster::Next;
use super::source::{Sockets, Source};
use super::terminal::Terminal;
use super::ticket::Ticket;
use crate::login::{Identity, Wanted};
use crate::server::control::{
    List, MAX_COMMAND, Open, Opened, Order, PathEnds, Report, Resume, Silence, Summary,
};
use crate::server::session::{Action, Session, Timeouts};
use crate::terminal::Emulator;

/// After this long without its client, a session is mentioned at its owner's next login.
const DETACHED_AFTER: Duration = Duration::from_secs(30);

/// All that a worker needs to take on a session.
pub struct Newcomer {
    pub seat: Seat,
    pub open: Open,
    pub endpoint: Endpoint,
    /// `None` on the shared port.
    pub sockets: Option<Vec<UdpSocket>>,
    pub master: OwnedFd,
    pub master_copy: OwnedFd,
    pub keeper: UnixStream,
    /// What an earlier host left with the keeper.
    pub emulator: Option<Emulator>,
}

/// What becomes of the shell when a host gives up a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    HangUp,
    /// Its keeper holds it until its owner attaches again.
    Release,
}

pub struct Hosted {
    seat: Seat,
    session: Session,
    endpoint: Endpoint,
    sockets: Sockets,
    owns_sockets: bool,
    /// Let go of as soon as the session begins to end.
    terminal: Option<Terminal>,
    handover: Option<Handover>,
    ending: Option<Ending>,
    /// What the session was opened with, less what concerned only that login.
    record: Open,
    adopted: Time,
}

impl Hosted {
    pub fn new(
        now: Time,
        backend: &mut dyn Backend,
        shared: Sockets,
        host: &[IpAddr],
        new: Newcomer,
    ) -> io::Result<(Self, Opened)> {
        let id = new.seat.id;
        let terminal = Terminal::open(backend, id, [new.master, new.master_copy], new.keeper)?;
        let owns_sockets = new.sockets.is_some();
        let own = new
            .sockets
            .map(|own| Sockets::add(backend, own, Source::Network(id)));
        let sockets = match own.unwrap_or(Ok(shared)) {
            Ok(sockets) => sockets,
            Err(error) => {
                terminal.release(backend);
                return Err(error);
            }
        };
        info!(
            "session {id} of user {} is on port {}",
            new.seat.owner, new.endpoint.port
        );

        let (open, offer) = (&new.open, new.open.parsed_offer());
        let identity = open.identity(id.0);
        let ticket = Ticket::issue(offer.as_ref(), &identity, new.endpoint, !owns_sockets, host);
        let network = open.network_timeout();
        let mut session = Session::new(now, ticket.key, &ticket.wire, Timeouts { network });
        if open.resume.is_some() {
            session.resume(now);
        }
        if let Some(emulator) = new.emulator {
            session.restore(emulator, &ticket.wire);
        }
        let record = Open {
            name: identity.name.map(|name| name.to_string()),
            command: open.command.chars().take(MAX_COMMAND).collect(),
            network_timeout_secs: open.network_timeout_secs,
            signal_timeout_secs: open.signal_timeout_secs,
            resume: Some(Resume {
                id: id.0,
                ..open.resume.unwrap_or_default()
            }),
            ..Open::default()
        };
        let hosted = Self {
            seat: new.seat,
            session,
            endpoint: new.endpoint,
            sockets,
            owns_sockets,
            terminal: Some(terminal),
            handover: None,
            ending: None,
            record,
            adopted: now,
        };
        Ok((hosted, ticket.opened))
    }

    pub fn close(self, backend: &mut dyn Backend) {
        if let Some(terminal) = self.terminal {
            terminal.close(backend);
        }
        if let Some(handover) = self.handover {
            handover.close(backend);
        }
        if self.owns_sockets {
            self.sockets.remove(backend);
        }
    }

    pub fn handle_event(&mut self, now: Time, source: Source, event: Event<'_>) {
        match (source, event, &mut self.terminal) {
            (_, Event::Datagram { path, ecn, payload }, _) => {
                let right_port = self.owns_sockets != (source == Source::SharedPort);
                if right_port && self.endpoint.covers(path.local) {
                    self.session.handle_datagram(now, path, ecn, payload);
                }
            }
            (_, Event::SendFailed { path, error }, _) => {
                self.session.handle_send_error(now, path, &error);
            }
            (Source::Pty(_), Event::Read(bytes), Some(terminal)) => {
                terminal.handle_output(bytes.len());
                self.session.handle_output(now, bytes);
            }
            (Source::Pty(_), Event::Closed, Some(terminal)) => terminal.handle_output_end(),
            (Source::Keeper(_), Event::Read(bytes), Some(terminal)) => {
                let reports = terminal
                    .read_reports(bytes)
                    .unwrap_or(vec![Report::Stop(())]);
                reports
                    .into_iter()
                    .for_each(|report| self.handle_report(now, report));
            }
            (Source::Keeper(_), Event::Closed, Some(terminal)) => terminal.handle_exit(now, None),
            // A drained pty needs only the flush that follows every event.
            _ => {}
        }
    }

    pub fn set_host_addresses(&mut self, host: &[IpAddr]) {
        self.session
            .set_addresses(self.endpoint.addresses(host).into());
    }

    /// Whether `user` may attach to this session, and means to.
    pub fn is_wanted(&self, user: Uid, wanted: &Wanted) -> bool {
        user == self.seat.owner && self.is_live() && wanted.is(&self.identity())
    }

    /// Gives the session to the client of `login`, on the port that it has.
    pub fn attach(&mut self, now: Time, login: &Open, host: &[IpAddr]) -> Opened {
        let (offer, shared) = (login.parsed_offer(), !self.owns_sockets);
        let ticket = Ticket::issue(
            offer.as_ref(),
            &self.identity(),
            self.endpoint,
            shared,
            host,
        );
        self.session.attach(now, ticket.key, &ticket.wire);
        self.set_host_addresses(host);
        ticket.opened
    }

    /// Has the next flush let go of the shell and take leave of the client.
    pub fn end(&mut self, ending: Ending) {
        self.ending.get_or_insert(ending);
    }

    /// Stops if the client has been silent for the signal time-out.
    pub fn stop_if_idle(&mut self, now: Time) {
        if self.idle(now) >= Duration::from_secs(self.record.signal_timeout_secs) {
            self.end(Ending::HangUp);
        }
    }

    /// When its user last typed.
    pub fn last_key(&self) -> Option<Time> {
        self.session.last_key()
    }

    /// Reads no more of the shell's output until the next flush.
    pub fn pause(&self, backend: &mut dyn Backend) {
        if let Some(terminal) = &self.terminal {
            backend.set_reading(terminal.pty, false);
        }
    }

    /// Queues all that the session has to write and send.
    pub fn flush(
        &mut self,
        now: Time,
        backend: &mut dyn Backend,
        buffer: &mut [u8; MAX_DATAGRAM],
    ) -> Next {
        self.tend_terminal(now, backend);
        let mut finished = false;
        while let Some(action) = self.session.poll_action(now) {
            finished |= matches!(action, Action::Finished(_));
            self.perform(now, backend, action);
        }
        while let Some(transmit) = self.session.poll_transmit(now, buffer) {
            let datagram = Outgoing::new(
                transmit.path,
                transmit.ecn,
                &buffer[..transmit.len],
                Source::Network(self.seat.id).into(),
            );
            self.sockets.send(backend, datagram);
        }
        if finished {
            return Next::Close;
        }
        let drain = self.terminal.as_ref().and_then(Terminal::next_deadline);
        let drain = drain.or(self.handover.as_ref().map(Handover::next_deadline));
        Next::Wake(self.session.next_deadline().into_iter().chain(drain).min())
    }

    /// What `list` shows, if `viewer` may see the session and `filter` lets it through.
    pub fn summary(&self, now: Time, viewer: Uid, filter: List) -> Option<Summary> {
        let is_owner = viewer == self.seat.owner;
        let status = self.session.status(now);
        let shown = match filter.only_own_detached {
            true => is_owner && (status.is_detached || self.idle(now) >= DETACHED_AFTER),
            false => is_owner || viewer.is_root(),
        };
        if !shown || !self.is_live() {
            return None;
        }
        let millis = |duration: Duration| duration.as_millis() as u64;
        let paths = status.paths.iter().map(|flow| PathEnds {
            local: flow.path.local.to_string(),
            remote: flow.path.remote.to_string(),
        });
        Some(Summary {
            id: self.seat.id.0,
            uid: self.seat.owner.as_raw(),
            name: self.record.name.clone(),
            command: self.record.command.clone(),
            port: self.endpoint.port.into(),
            age_ms: millis(now - self.adopted)
                .saturating_add(self.record.resume.unwrap_or_default().age_ms),
            silence_ms: status.silence.map(millis),
            paths: paths.collect(),
            bytes_received: status.bytes_received,
            bytes_sent: status.bytes_sent,
        })
    }

    fn is_live(&self) -> bool {
        self.ending.is_none() && self.session.is_open()
    }

    fn identity(&self) -> Identity {
        self.record.identity(self.seat.id.0)
    }

    fn idle(&self, now: Time) -> Duration {
        self.session
            .status(now)
            .silence
            .unwrap_or(now - self.adopted)
    }

    fn silence(&self, now: Time) -> Silence {
        let ms = self.idle(now).as_millis() as u64;
        Silence { ms }
    }

    fn handle_report(&mut self, now: Time, report: Report) {
        match (report, &mut self.terminal) {
            (Report::Exited(code), Some(terminal)) => terminal.handle_exit(now, Some(code)),
            (Report::Exited(_), None) => {}
            (Report::Stop(()), _) => self.end(Ending::HangUp),
            (Report::StopIfIdle(()), _) => self.stop_if_idle(now),
        }
    }

    fn tend_terminal(&mut self, now: Time, backend: &mut dyn Backend) {
        if let Some(handover) = self.handover.take_if(|it| it.poll(now, backend)) {
            handover.close(backend);
            self.session.release(now);
        }
        let caught_up = self.session.catch_up(now);
        let Some(mut terminal) = self.terminal.take() else {
            return;
        };
        terminal.set_reading(backend, caught_up);
        // Read before this flush adds to it, so it counts only what the pty has turned down.
        // Keys that will never reach the pty are not acknowledged.
        self.session.set_queued_input(match self.ending {
            Some(_) => usize::MAX,
            None => backend.unwritten(terminal.pty),
        });
        if caught_up && let Some(code) = terminal.poll_exit(now) {
            terminal.close(backend);
            self.session.handle_exit(now, code);
            return;
        }
        let emulator = self.session.emulator();
        terminal.share_modes(backend, emulator);
        match self.ending {
            Some(Ending::HangUp) => {
                terminal.close(backend);
                self.session.shut_down(now);
            }
            // A shell that has exited leaves nothing to hand over, and its last output is coming.
            Some(Ending::Release) if terminal.has_exited() => self.terminal = Some(terminal),
            Some(Ending::Release) if terminal.settle(now, backend) && caught_up => {
                self.handover = Some(terminal.hand_over(now, backend, self.silence(now), emulator));
            }
            Some(Ending::Release) | None => self.terminal = Some(terminal),
        }
    }

    fn perform(&mut self, now: Time, backend: &mut dyn Backend, action: Action) {
        let id = self.seat.id;
        if let (Action::Contact(_), Some(terminal)) = (&action, &mut self.terminal) {
            terminal.tell_modes(backend, self.session.emulator());
        }
        match (action, &self.terminal) {
            (Action::Finished(reason), _) => info!("session {id} ended: {reason}"),
            (_, None) => {}
            (Action::Input(bytes), Some(terminal)) => backend.write(terminal.pty, &bytes),
            (Action::Resize(size), Some(terminal)) => {
                if let Err(error) = terminal.resize(size.columns(), size.rows()) {
                    debug!("session {id} cannot resize its terminal: {error}");
                }
            }
            (Action::Start, Some(terminal)) => {
                terminal.order(backend, Order::Start(self.record.clone()));
            }
            (Action::Contact(ip), Some(terminal)) => {
                let away = Order::Silence(self.silence(now));
                let order = ip.map_or(away, |ip| Order::Contact(ip.to_string()));
                terminal.order(backend, order);
            }
        }
    }
}
