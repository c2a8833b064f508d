//! A keeper whose host is gone. It answers for its session itself, until the owner comes back.
//!
//! Nobody reads the pty meanwhile, so a program that writes much waits, and no output is lost.

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use mpmosh_sys::process::forbid_core_dumps;
use mpmosh_sys::pty::{self, Pty};
use mpmosh_sys::{now, unix};
use rustix::process::geteuid;

use super::{Keeper, Legacy, Shell};
use crate::server::control::answering::{Outcome, answer};
use crate::server::control::{Listener, Open, Report, Request, Resume, Summary};
use crate::server::discovery::Folder;
use crate::server::placement::{self, Placed};
use crate::signals;
use crate::state::snapshot;
use crate::terminal::{Emulator, Size};

/// What a request did with the session.
enum Fate {
    Unchanged,
    Killed,
    Hosted(UnixStream),
}

/// Returns the connection to the session's next host, or `None` if the session is over.
pub(super) fn await_owner(keeper: &mut Keeper<'_>) -> Result<Option<UnixStream>> {
    let Some(Shell { record, .. }) = &keeper.shell else {
        return Ok(None);
    };
    let (told, so_far) = *keeper.legacy.silence.get_or_insert((now(), Duration::ZERO));
    let silence = || so_far + (now() - told);
    let after = |timeout: Duration| told + timeout.saturating_sub(so_far);
    let give_up = record.network_timeout().map(after);
    let obeys_sigusr1 = after(Duration::from_secs(record.signal_timeout_secs));
    let listener = Listener::bind(&Folder::create()?.standalone())?;
    loop {
        let fds = [listener.as_fd(), keeper.signals.get_read().as_fd()];
        let [called, _] = signals::wait(fds, give_up.map(|time| time - now()))?;
        let ends = |report: &Report| *report != Report::StopIfIdle(()) || now() >= obeys_sigusr1;
        if keeper.reports()?.iter().any(ends) || give_up.is_some_and(|time| time <= now()) {
            return Ok(None);
        }
        let (Some(caller), Some(shell)) = (
            called.then(|| listener.accept()).flatten(),
            &mut keeper.shell,
        ) else {
            continue;
        };
        let mut fate = Fate::Unchanged;
        // The caller has been told of any failure, and the session goes on waiting.
        let _ = answer(&caller, |request, _| {
            ensure!(
                unix::peer_user(&caller)? == geteuid(),
                "that session is someone else's"
            );
            serve(
                request,
                shell,
                keeper.pty,
                &keeper.legacy,
                silence(),
                &mut fate,
            )
        });
        match fate {
            Fate::Unchanged => {}
            Fate::Killed => return Ok(None),
            Fate::Hosted(host) => {
                (keeper.legacy.silence, keeper.legacy.snapshot) = (None, Vec::new());
                return Ok(Some(host));
            }
        }
    }
}

fn serve(
    request: Request,
    shell: &mut Shell,
    pty: &Pty,
    legacy: &Legacy,
    silence: Duration,
    fate: &mut Fate,
) -> Result<Outcome> {
    let (record, id) = (&shell.record, shell.record.resume.unwrap_or_default().id);
    let summary = Summary {
        id,
        uid: geteuid().as_raw(),
        name: record.name.clone(),
        command: record.command.clone(),
        age_ms: (now() - shell.started).as_millis() as u64,
        silence_ms: Some(silence.as_millis() as u64),
        ..Summary::default()
    };
    let identity = record.identity(id);
    match request {
        Request::List(_) => Ok(Outcome::Sessions(vec![summary])),
        Request::Kill(doomed) if doomed == id => {
            *fate = Fate::Killed;
            Ok(Outcome::Sessions(vec![summary]))
        }
        Request::Attach(login) if login.wanted().is_some_and(|wanted| wanted.is(&identity)) => {
            let snapshot = match &legacy.snapshot[..] {
                [] => &start_afresh(pty, &legacy.modes.on)?,
                kept => kept,
            };
            let open = Open {
                offer: login.offer,
                ip: login.ip,
                ports: login.ports,
                resume: Some(Resume {
                    id,
                    age_ms: summary.age_ms,
                    snapshot_len: snapshot.len() as u32,
                }),
                ..record.clone()
            };
            let Placed { opened, host, .. } = rehost(&open, snapshot, pty)?;
            shell.record.resume = Some(Resume {
                id: opened.id,
                ..Resume::default()
            });
            *fate = Fate::Hosted(host.into());
            Ok(Outcome::Opened(opened))
        }
        Request::Kill(_) | Request::Attach(_) => Ok(Outcome::Sessions(Vec::new())),
        Request::Open(_) => bail!("this is a session's keeper, not a daemon"),
    }
}

/// The screen went with the old host. This has programs draw it again, which takes a change of
/// size, and returns the snapshot of a blank terminal in their `modes`.
fn start_afresh(pty: &Pty, modes: &[u32]) -> Result<Vec<u8>> {
    let old = rustix::termios::tcgetwinsize(&pty.master)?;
    let size = Size::new(old.ws_col.saturating_add(1), old.ws_row);
    pty::resize(&pty.master, size.columns(), size.rows())?;
    let mut emulator = Emulator::new(size);
    for mode in modes {
        emulator.write(format!("\x1b[?{mode}h").as_bytes());
    }
    Ok(snapshot::pack(&emulator))
}

fn rehost(open: &Open, snapshot: &[u8], pty: &Pty) -> Result<Placed> {
    let core_limit = forbid_core_dumps()?;
    let copy = || {
        Ok(Pty {
            master: pty.master.try_clone()?,
            slave: pty.slave.try_clone()?,
        })
    };
    placement::place(open, snapshot, 0, core_limit, copy)
}
