//! One session with its descriptors: passes their events to the sans-IO [`Session`], and performs
//! its actions. The only decision made here is which users may see the session.

use std::io;
use std::net::{IpAddr, UdpSocket};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use log::{debug, info};
use mpmosh_sys::{Backend, Event, MAX_DATAGRAM, Outgoing, Time};
use rustix::process::Uid;

use super::event_source::EventSource;
use super::ports::ListenAddress;
use super::quota::Permit;
use super::shell_io::ShellIo;
use super::sockets::Sockets;
use super::table::Next;
use crate::login::SessionSelector;
use crate::server::control::{List, Open, Opened, Report, Summary};
use crate::server::session::{Action, Location, Session};
use crate::state::snapshot::Restored;

/// All that a worker needs to take on a session.
pub struct NewSession {
    pub permit: Permit,
    pub request: Open,
    pub address: ListenAddress,
    /// `None` on the shared port.
    pub sockets: Option<Vec<UdpSocket>>,
    /// Two descriptors of the pty's master.
    pub master: [OwnedFd; 2],
    pub keeper: UnixStream,
    /// The terminal that an earlier host left with the keeper.
    pub earlier: Option<Restored>,
}

pub struct HostedSession {
    pub session: Session,
    permit: Permit,
    address: ListenAddress,
    sockets: Sockets,
    owns_sockets: bool,
    shell: ShellIo,
}

impl HostedSession {
    /// `shared` is the worker's sockets on the shared port, and `host_ips` all of the host's
    /// addresses.
    pub fn new(
        now: Time,
        backend: &mut dyn Backend,
        shared: Sockets,
        host_ips: &[IpAddr],
        new: NewSession,
    ) -> io::Result<(Self, Opened)> {
        let NewSession {
            mut permit,
            address,
            ..
        } = new;
        let id = permit.id;
        let mut shell = ShellIo::open(backend, id, new.master, new.keeper)?;
        let owns_sockets = new.sockets.is_some();
        let sockets = match new.sockets {
            Some(own) => Sockets::add(backend, own, EventSource::Network(id))
                .inspect_err(|_| shell.close(backend))?,
            None => shared,
        };
        info!(
            "session {id} of user {} is on port {}",
            permit.owner, address.port
        );

        let location = Location {
            ip: address.ip,
            port: address.port,
            is_port_shared: !owns_sockets,
            addresses: address.announced(host_ips).into(),
        };
        let (mut session, opened) = Session::open(now, id, &new.request, new.earlier, location);
        if let Some(account) = permit.memory.take() {
            session.set_memory_account(account);
        }
        let hosted = Self {
            session,
            permit,
            address,
            sockets,
            owns_sockets,
            shell,
        };
        Ok((hosted, opened))
    }

    /// Frees the descriptors. After a panic that leaves the shell to its keeper, which will open
    /// the session again, so its ID and its port are freed first.
    pub fn close(mut self, backend: &mut dyn Backend) {
        // This sends the last datagrams, so it comes before the permit lets the process exit.
        if self.owns_sockets {
            self.sockets.remove(backend);
        }
        drop(self.permit);
        self.shell.close(backend);
    }

    pub fn handle_event(&mut self, now: Time, source: EventSource, event: Event<'_>) {
        let session = &mut self.session;
        match (source, event) {
            (_, Event::Datagram { path, ecn, payload }) => {
                let is_right_port = self.owns_sockets != (source == EventSource::SharedPort);
                if is_right_port && self.address.covers(path.local) {
                    session.handle_datagram(now, path, ecn, payload);
                }
            }
            (_, Event::SendFailed { path, error }) => session.handle_send_error(now, path, &error),
            (EventSource::Pty(_), Event::Read(bytes)) => session.handle_output(now, bytes),
            (EventSource::Pty(_), Event::Closed) if self.shell.handle_pty_closed(now) => {
                session.handle_output_end()
            }
            (EventSource::Keeper(_), Event::Read(bytes)) => {
                // A keeper that sends nonsense cannot be relied on to report the shell's exit.
                let reports = self.shell.read_reports(bytes);
                for report in reports.unwrap_or(vec![Report::Stop(())]) {
                    session.handle_report(now, report);
                }
            }
            (EventSource::Keeper(_), Event::Closed) => session.handle_keeper_closed(now),
            // A drained pty needs only the flush that follows every event.
            _ => {}
        }
    }

    pub fn set_host_ips(&mut self, host_ips: &[IpAddr]) {
        self.session
            .set_addresses(self.address.announced(host_ips).into());
    }

    /// Whether this is the `wanted` session, and `user` may attach to it.
    pub fn is_wanted(&self, user: Uid, wanted: &SessionSelector) -> bool {
        user == self.permit.owner && self.session.is_selected_by(wanted)
    }

    /// What `list` shows, if `viewer` may see the session and `filter` lets it through.
    pub fn summary(&self, now: Time, viewer: Uid, filter: List) -> Option<Summary> {
        let may_see = viewer == self.permit.owner || viewer.is_root() && !filter.only_own_detached;
        let summary = may_see.then(|| self.session.list(now, filter))??;
        Some(Summary {
            uid: self.permit.owner.as_raw(),
            ..summary
        })
    }

    /// Reads no more of the shell's output until the next flush.
    pub fn pause(&self, backend: &mut dyn Backend) {
        backend.set_reading(self.shell.pty, false);
    }

    /// Queues all that the session has to write and send.
    pub fn flush(
        &mut self,
        now: Time,
        backend: &mut dyn Backend,
        buffer: &mut [u8; MAX_DATAGRAM],
    ) -> Next {
        let pty_retry = self.shell.retry_pty(now, backend, self.permit.id);
        // Read before this flush adds to it, so it counts only what the pty has turned down.
        self.session
            .set_pty_queue(backend.unwritten(self.shell.pty));
        self.session
            .set_keeper_backlogged(backend.unwritten(self.shell.keeper) > 0);
        self.session.emulate_pending(now);
        self.session.apply_memory_budget(now);
        let mut is_finished = false;
        while let Some(action) = self.session.poll_action(now) {
            is_finished |= matches!(action, Action::Finished(_));
            self.perform(now, backend, action);
        }
        backend.set_reading(self.shell.pty, self.session.wants_output());

        let token = EventSource::Network(self.permit.id).into();
        while let Some(transmit) = self.session.poll_transmit(now, buffer) {
            let payload = &buffer[..transmit.len];
            self.sockets.send(
                backend,
                Outgoing::new(transmit.path, transmit.ecn, payload, token),
            );
        }
        match is_finished {
            true => Next::Close,
            false => Next::Wake(
                self.session
                    .next_deadline()
                    .into_iter()
                    .chain(pty_retry)
                    .min(),
            ),
        }
    }

    fn perform(&mut self, now: Time, backend: &mut dyn Backend, action: Action) {
        match action {
            Action::Input(bytes) => backend.write(self.shell.pty, &bytes),
            Action::Resize(size) => {
                if let Err(error) = self.shell.resize(size) {
                    debug!("cannot resize the terminal: {error}");
                }
            }
            Action::Order(order) => self.shell.order(backend, *order),
            Action::StopPty => {
                backend.cancel_read(self.shell.pty);
                if !backend.is_read_pending(self.shell.pty) {
                    self.session
                        .handle_pty_stopped(now, backend.take_unwritten(self.shell.pty));
                }
            }
            Action::SaveSnapshot(snapshot) => self.shell.save_snapshot(backend, &snapshot),
            Action::CheckPty => self.session.handle_pty_checked(!self.shell.has_output()),
            Action::CheckKeeper => {
                if backend.unwritten(self.shell.keeper) == 0 {
                    self.session.handle_keeper_flushed(now);
                }
            }
            Action::CloseShell => self.shell.close(backend),
            Action::Finished(reason) => info!("ended: {reason}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::time::Duration;

    use mpmosh_sys::now;
    use mpmosh_sys::pty::{self, Pty};

    use super::super::quota::{SessionQuota, UserLimits};
    use super::super::table::SessionTable;
    use super::*;
    use crate::backend::{self, Choice};
    use crate::server::control::{Order, ToKeeper, frame};

    #[test]
    fn a_panic_leaves_the_shell_to_its_keeper_with_its_id_and_port_free() {
        let fallback = match cfg!(target_os = "linux") {
            true => Choice::Epoll,
            false => Choice::Kqueue,
        };
        for choice in [Choice::Auto, fallback] {
            let backend = &mut *backend::open(choice).unwrap();
            let (quota, _) = SessionQuota::new(UserLimits::STANDALONE).unwrap();
            let (user, pty) = (rustix::process::geteuid(), Pty::open().unwrap());
            let (near, mut keeper) = UnixStream::pair().unwrap();
            for end in [&near, &keeper] {
                end.set_nonblocking(true).unwrap();
            }
            let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
            let bound = socket.local_addr().unwrap();
            let new = NewSession {
                permit: quota.admit(user, None).unwrap(),
                request: Open {
                    keeper_reopens: true,
                    ..Open::default()
                },
                address: ListenAddress {
                    ip: Some(bound.ip()),
                    port: bound.port(),
                },
                sockets: Some(vec![socket]),
                master: [(); 2].map(|()| pty.master.try_clone().unwrap()),
                keeper: near,
                earlier: None,
            };
            let (id, mut table) = (new.permit.id, SessionTable::new(now));
            let (hosted, _) =
                HostedSession::new(now(), backend, Sockets::default(), &[], new).unwrap();
            table.insert(id, hosted);
            table.touch(id, |it| it.session.handle_report(now(), Report::Ready(())));
            table.flush(now(), |it| it.flush(now(), backend, &mut [0; MAX_DATAGRAM]));
            let turn = |backend: &mut dyn Backend| {
                backend
                    .wait(Some(now() + Duration::from_millis(10)))
                    .unwrap();
                while backend.next_event().is_some() {}
            };
            turn(backend);

            table.touch(id, |_| panic!("a bug in one session"));
            table.take_ended().for_each(|hosted| hosted.close(backend));
            let mut received = Vec::new();
            let has_closed = (0..3000).any(|_| {
                let has_closed = keeper.read_to_end(&mut received).is_ok();
                if !has_closed {
                    turn(backend);
                }
                has_closed
            });
            assert!(has_closed);
            assert_eq!(quota.admit(user, Some(id)).unwrap().id, id);
            UdpSocket::bind(bound).unwrap();

            let mut rest = &received[..];
            let next_order = || frame::take::<ToKeeper>(&mut rest).unwrap()?.order;
            let orders = Vec::from_iter(std::iter::from_fn(next_order));
            assert!(orders.iter().any(|order| matches!(order, Order::Reopen(_))));
            assert!(!orders.contains(&Order::HangUp(())));
            rustix::io::write(&pty.slave, b"x").unwrap();
            assert!(pty::has_output(&pty.master));
        }
    }
}
