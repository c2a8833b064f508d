//! What happens to input and to an exiting shell while a daemon stops on SIGTERM.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use mpmosh::backend::now;
use mpmosh::internals::client::{DisconnectReason, Session, SessionEnd};
use mpmosh::internals::login::Wire;
use mpmosh::internals::terminal::Size;
use mpmosh::multipath::{ClientConfig, Ecn, MAX_DATAGRAM, Path};
use mpmosh_testbed::wait_until;
use rustix::process::Signal;

use crate::fixture::{BACKENDS, OFFER, StartedSession, User};
use crate::process::{Activity, signal, suspend};

/// The client's session in this process, where the test can see which keys are acknowledged.
struct InProcessClient {
    session: Session,
    socket: UdpSocket,
    server: SocketAddr,
    typed: Vec<u8>,
}

impl InProcessClient {
    fn connect(started: &StartedSession) -> Self {
        let server = (Ipv4Addr::LOCALHOST, started.port).into();
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        socket
            .set_read_timeout(Some(Duration::from_millis(2)))
            .unwrap();
        let wire = Wire::Multipath(started.terms.as_ref().unwrap().parse().unwrap());
        let (key, config) = (started.key.parse().unwrap(), ClientConfig::default());
        let session = Session::new(now(), key, &wire, &[server], config, Size::new(80, 24));
        Self {
            session,
            socket,
            server,
            typed: Vec::new(),
        }
    }

    /// Sends what is due, and receives until the server pauses.
    fn exchange(&mut self) {
        let mut buffer = [0; MAX_DATAGRAM];
        loop {
            while let Some(transmit) = self.session.poll_transmit(now(), &mut buffer) {
                self.socket
                    .send_to(&buffer[..transmit.len], self.server)
                    .unwrap();
            }
            let Ok(len) = self.socket.recv(&mut buffer) else {
                return;
            };
            let path = Path::to(self.server);
            self.session
                .handle_datagram(now(), path, Ecn::Unaware, &mut buffer[..len]);
        }
    }

    fn type_key(&mut self) {
        let key = b'a' + (self.typed.len() % 26) as u8;
        self.typed.push(key);
        self.session.send_keys(now(), &[key]);
        self.exchange();
    }

    fn acknowledged(&self) -> &[u8] {
        &self.typed[..self.typed.len().saturating_sub(self.session.queued_input())]
    }
}

#[test]
#[ignore = "needs ps"]
fn keys_typed_during_a_stop_reach_the_shell_or_are_never_acknowledged() {
    // The history makes the terminal snapshot larger than the keeper's socket holds. While the
    // keeper is suspended, the daemon therefore stays in the middle of its stop.
    let script = r"stty -icanon -echo; base64 /dev/urandom | head -n 9000
        printf '\033]2;ready\a'; exec cat >keys";
    let offer = format!("{OFFER},with=scrollback");
    for backend in BACKENDS {
        let user = User::with_backend(backend);
        let mut daemon = user.daemon(&[]);
        let started = user.start(&["-@", &offer, "--", "sh", "-c", script]);
        let mut client = InProcessClient::connect(&started);
        wait_until("the script's output", || {
            client.exchange();
            client.session.screen().title() == "ready"
        });
        wait_until("a key to be acknowledged", || {
            client.type_key();
            !client.acknowledged().is_empty()
        });

        suspend(started.keeper);
        signal(daemon.process.id(), Signal::TERM);
        wait_until("the stop to begin", || {
            client.type_key();
            user.ids().is_empty()
        });
        (0..50).for_each(|_| client.type_key());
        let end_while_typing = client.session.outcome(now());
        signal(started.keeper, Signal::CONT);
        wait_until("the client to be disconnected", || {
            client.type_key();
            client.session.outcome(now()).is_some()
        });
        let released = SessionEnd::Disconnected(DisconnectReason::Released);
        assert_eq!(
            (end_while_typing, client.session.outcome(now())),
            (None, Some(released))
        );
        assert!(daemon.process.wait().unwrap().success());

        let delivered = || fs::read(user.home().join("keys")).unwrap_or_default();
        wait_until("every acknowledged key to reach the shell", || {
            delivered().starts_with(client.acknowledged())
        });
        assert!(client.typed.starts_with(&delivered()), "{backend}");
        wait_until("the keeper to list the session", || {
            user.ids() == [started.id.as_str()]
        });
    }
}

#[test]
#[ignore = "needs ps and tmux"]
fn a_shell_that_exits_during_a_stop_gives_its_client_the_last_output_and_status() {
    // Either keeps the daemon from reaching the end of the output before it acts on the signal.
    let costly_output = r"printf '\033[?69h\033[2s\033[30;2H'; printf '\033D%.0s' $(seq 1500)";
    let job_on_the_pty = "trap '' HUP; (while [ -t 1 ]; do sleep 0.1; done) &";
    for (backend, delay) in BACKENDS
        .into_iter()
        .flat_map(|it| [(it, costly_output), (it, job_on_the_pty)])
    {
        let user = User::with_backend(backend);
        let mut daemon = user.daemon(&[]);
        let session = user.start_multipath_script(&format!(
            "echo $$ >pid; echo ready; until test -e go; do sleep 0.05; done
            {delay}
            echo the last output; exit 7"
        ));
        let term = session.connect();
        term.wait_for_line("ready");

        // The daemon then finds the signal, the output and the exit all at once.
        suspend(daemon.process.id());
        signal(daemon.process.id(), Signal::TERM);
        fs::write(user.home().join("go"), "").unwrap();
        // The keeper reports the exit as soon as it has reaped the shell, and then sleeps.
        let shell = fs::read_to_string(user.home().join("pid")).unwrap();
        wait_until("the shell to be reaped", || {
            !fs::exists(format!("/proc/{}", shell.trim())).unwrap()
        });
        Activity::once_idle(session.keeper);
        signal(daemon.process.id(), Signal::CONT);

        assert_eq!(term.wait_for_exit(), 7, "{backend}: {}", term.screen());
        assert!(
            term.history().contains("the last output"),
            "{}",
            term.screen()
        );
        assert!(daemon.process.wait().unwrap().success());
    }
}
