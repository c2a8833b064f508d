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
use super::ports::Endpoint;
use super::roster::Next;
use super::source::{Sockets, Source};
use super::terminal::Terminal;
use crate::server::control::{List, Order, PathEnds, Report, Summary};
use crate::server::session::{Action, Session};

/// After this long without its client, a session is mentioned at its owner's next login.
const DETACHED_AFTER: Duration = Duration::from_secs(30);

/// How many paths `list` shows, so that a summary fits in a control message.
const MAX_LISTED_PATHS: usize = 64;

/// All that a worker needs to take on a session.
pub struct Newcomer {
    pub seat: Seat,
    pub session: Session,
    pub endpoint: Endpoint,
    /// `None` on the shared port.
    pub sockets: Option<Vec<UdpSocket>>,
    pub master: OwnedFd,
    pub master_copy: OwnedFd,
    pub keeper: UnixStream,
    pub command: String,
    pub signal_timeout: Duration,
}

pub struct Hosted {
    seat: Seat,
    session: Session,
    endpoint: Endpoint,
    sockets: Sockets,
    owns_sockets: bool,
    /// Let go of as soon as the session begins to end.
    terminal: Option<Terminal>,
    stop_wanted: bool,
    command: String,
    born: Time,
    signal_timeout: Duration,
}

impl Hosted {
    pub fn new(
        now: Time,
        backend: &mut dyn Backend,
        shared: Sockets,
        new: Newcomer,
    ) -> io::Result<Self> {
        let id = new.seat.id;
        let terminal = Terminal::open(backend, id, [new.master, new.master_copy], new.keeper)?;
        let owns_sockets = new.sockets.is_some();
        let own = new
            .sockets
            .map(|own| Sockets::add(backend, own, Source::Network(id)));
        let sockets = match own.unwrap_or(Ok(shared)) {
            Ok(sockets) => sockets,
            Err(error) => {
                terminal.close(backend);
                return Err(error);
            }
        };
        info!(
            "session {:08x} of user {} is on port {}",
            id.0, new.seat.owner, new.endpoint.port
        );
        Ok(Self {
            seat: new.seat,
            session: new.session,
            endpoint: new.endpoint,
            sockets,
            owns_sockets,
            terminal: Some(terminal),
            stop_wanted: false,
            command: new.command,
            born: now,
            signal_timeout: new.signal_timeout,
        })
    }

    pub fn close(self, backend: &mut dyn Backend) {
        if let Some(terminal) = self.terminal {
            terminal.close(backend);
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

    /// Has the next flush hang up on the shell and take leave of the client.
    pub fn stop(&mut self) {
        self.stop_wanted = true;
    }

    /// Stops if the client has been silent for the signal time-out.
    pub fn stop_if_idle(&mut self, now: Time) {
        if self.idle(now) >= self.signal_timeout {
            self.stop();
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
            self.perform(backend, action);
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
        Next::Wake(self.session.next_deadline().into_iter().chain(drain).min())
    }

    /// What `list` shows, if `viewer` may see the session and `filter` lets it through.
    pub fn summary(&self, now: Time, viewer: Uid, filter: List) -> Option<Summary> {
        let is_owner = viewer == self.seat.owner;
        let shown = match filter.only_own_detached {
            true => is_owner && self.idle(now) >= DETACHED_AFTER,
            false => is_owner || viewer.is_root(),
        };
        if !shown || self.stop_wanted || self.terminal.is_none() {
            return None;
        }
        let status = self.session.status(now);
        let millis = |duration: Duration| duration.as_millis() as u64;
        let paths = status
            .paths
            .iter()
            .take(MAX_LISTED_PATHS)
            .map(|flow| PathEnds {
                local: flow.path.local.to_string(),
                remote: flow.path.remote.to_string(),
            });
        Some(Summary {
            id: self.seat.id.0,
            uid: self.seat.owner.as_raw(),
            command: self.command.clone(),
            port: self.endpoint.port.into(),
            age_ms: millis(now - self.born),
            silence_ms: status.silence.map(millis),
            paths: paths.collect(),
            bytes_received: status.bytes_received,
            bytes_sent: status.bytes_sent,
        })
    }

    fn idle(&self, now: Time) -> Duration {
        self.session.status(now).silence.unwrap_or(now - self.born)
    }

    fn handle_report(&mut self, now: Time, report: Report) {
        match (report, &mut self.terminal) {
            (Report::Exited(code), Some(terminal)) => terminal.handle_exit(now, Some(code)),
            (Report::Exited(_), None) => {}
            (Report::Stop(()), _) => self.stop(),
            (Report::StopIfIdle(()), _) => self.stop_if_idle(now),
        }
    }

    fn tend_terminal(&mut self, now: Time, backend: &mut dyn Backend) {
        let Some(mut terminal) = self.terminal.take() else {
            return;
        };
        // Read before this flush adds to it, so it counts only what the pty has turned down.
        self.session
            .set_input_backlog(backend.unwritten(terminal.pty));
        if let Some(code) = terminal.poll_exit(now) {
            terminal.close(backend);
            self.session.handle_exit(now, code);
        } else if self.stop_wanted {
            terminal.close(backend);
            self.session.shut_down(now);
        } else {
            self.terminal = Some(terminal);
        }
    }

    fn perform(&mut self, backend: &mut dyn Backend, action: Action) {
        let id = self.seat.id.0;
        match (action, &self.terminal) {
            (Action::Finished(reason), _) => info!("session {id:08x} ended: {reason}"),
            (_, None) => {}
            (Action::Input(bytes), Some(terminal)) => backend.write(terminal.pty, &bytes),
            (Action::Resize(size), Some(terminal)) => {
                if let Err(error) = terminal.resize(size.columns(), size.rows()) {
                    debug!("session {id:08x} cannot resize its terminal: {error}");
                }
            }
            (Action::Start, Some(terminal)) => terminal.order(backend, Order::Start(())),
            (Action::Contact(ip), Some(terminal)) => {
                let order = ip.map_or(Order::Silence(()), |ip| Order::Contact(ip.to_string()));
                terminal.order(backend, order);
            }
        }
    }
}
