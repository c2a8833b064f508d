//! Sessions that go on in the same window, with no login, when their host stops or is killed. Also
//! what a client says when its session cannot go on.

use std::fs;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Stdio};
use std::thread::sleep;
use std::time::Duration;

use mpmosh_testbed::{Direction, Tmux, assert_in_some_run, output_of, wait_until};
use serde_json::Value;

use crate::fixture::{Laptop, REMOTE_PROMPT};

const RESTARTING: &str = "for the server to restart";
const NO_CONTACT: &str = "no contact for";
const INPUT_LOST: &str = "some input may have been lost";

/// A laptop that is logged in to the session `work`, whose shell has `mark` set to 6.
struct Session {
    laptop: Laptop,
    /// The daemon's arguments, or `None` for a standalone host.
    daemon_args: Option<&'static [&'static str]>,
    daemon: Option<Child>,
    keeper: u32,
}

impl Session {
    fn on_daemon() -> Self {
        Self::start(Some(&[]), "")
    }

    fn standalone() -> Self {
        Self::start(None, "")
    }

    fn start(daemon_args: Option<&'static [&'static str]>, login_options: &str) -> Self {
        let mut session = Self {
            laptop: Laptop::new(),
            daemon_args,
            daemon: None,
            keeper: 0,
        };
        session.start_daemon();
        let laptop = &session.laptop;
        laptop.log_in(&format!("mpmosh {login_options} --session work server"));
        laptop.enter("mark=6; echo $PPID >keeper; echo marked$?");
        laptop.wait_for_line("marked0");
        session.keeper = session.read("keeper").trim().parse().unwrap();
        session
    }

    /// Starts the daemon, if the session uses one, and waits until it listens.
    fn start_daemon(&mut self) {
        let Some(args) = self.daemon_args else { return };
        let server = &self.laptop.net.server;
        let mut command = server.command("mpmosh-server");
        command.arg("daemon").args(args).stderr(Stdio::null());
        self.daemon = Some(command.spawn().unwrap());
        let socket = server.folder().join("run/daemon.sock");
        wait_until("the daemon to listen", || {
            UnixStream::connect(&socket).is_ok()
        });
    }

    fn host(&self) -> u32 {
        if let Some(daemon) = &self.daemon {
            return daemon.id();
        }
        let mut hosts = Vec::new();
        wait_until("one standalone host", || {
            hosts = self.laptop.net.server.pids("mpmosh-server");
            hosts.retain(|&pid| pid != self.keeper);
            hosts.len() == 1
        });
        hosts[0]
    }

    fn signal(&self, signal: &str, pid: u32) {
        self.laptop.net.server.sh(&format!("kill -{signal} {pid}"));
    }

    /// Ends the host with `signal`. No other comes until [`Session::start_host`].
    fn stop_host(&mut self, signal: &str) {
        let host = self.host();
        if self.daemon.is_none() {
            self.signal("STOP", self.keeper);
        }
        self.signal(signal, host);
        match self.daemon.take() {
            Some(mut daemon) => drop(daemon.wait().unwrap()),
            None => wait_until("the host to exit", || {
                !self.laptop.net.server.pids("mpmosh-server").contains(&host)
            }),
        }
    }

    fn start_host(&mut self) {
        match self.daemon_args {
            Some(_) => self.start_daemon(),
            None => self.signal("CONT", self.keeper),
        }
    }

    /// Ends the host with `signal`, and starts the next once the client shows that it is waiting.
    /// Returns when the client has stopped waiting, which takes no key.
    #[track_caller]
    fn restart_host(&mut self, signal: &str) {
        let warning = if signal == "KILL" {
            NO_CONTACT
        } else {
            RESTARTING
        };
        self.stop_host(signal);
        self.laptop.wait_for_text(warning);
        self.start_host();
        self.laptop
            .wait_for("the bar to go", |screen| !screen.contains(warning));
    }

    /// Leaves the client no way to log in again.
    fn stop_sshd(&self) {
        let server = &self.laptop.net.server;
        let pid = fs::read_to_string(server.folder().join("sshd.pid")).unwrap();
        self.signal("TERM", pid.trim().parse().unwrap());
        wait_until("sshd to exit", || server.pids("sshd").is_empty());
    }

    /// The ID, name and port that `list` shows.
    fn identity(&self) -> [Value; 3] {
        let mut list = self.laptop.net.server.command_as("alice", "mpmosh-server");
        let sessions: Vec<Value> =
            serde_json::from_str(&output_of(list.args(["list", "--json"]))).unwrap();
        assert_eq!(sessions.len(), 1, "{sessions:?}");
        ["id", "name", "port"].map(|field| sessions[0][field].clone())
    }

    /// A file in the remote home.
    fn file(&self, name: &str) -> PathBuf {
        self.laptop.net.server.home("alice").join(name)
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.file(name)).unwrap_or_default()
    }

    #[track_caller]
    fn assert_same_shell(&self) {
        let number = fastrand::u32(..);
        self.laptop.enter(&format!("echo {number}:$((mark * 7))"));
        self.laptop.wait_for_line(&format!("{number}:42"));
    }

    /// Starts a command that prints `last words` and ends the shell with status 7 when the returned
    /// function is called. That function returns once the keeper has reaped the shell.
    fn prepare_exit(&self) -> impl FnOnce() + use<> {
        self.laptop.enter(
            "echo $$ >shell; echo armed$?; until [ -e go ]; do sleep 0.05; done; \
             seq -f n%.0f 100; echo last 'words'; exit 7",
        );
        self.laptop.wait_for_line("armed0");
        let shell = PathBuf::from("/proc").join(self.read("shell").trim());
        let go = self.file("go");
        move || {
            fs::write(go, "").unwrap();
            wait_until("the shell to exit", || !shell.exists());
        }
    }

    /// Checks what the client shows of the command of [`Session::prepare_exit`].
    #[track_caller]
    fn assert_exit_is_shown(&self) {
        assert_eq!(self.laptop.wait_for_status(), 7);
        let numbers = String::from_iter((1..=100).map(|number| format!("\nn{number}")));
        let history = self.laptop.history();
        assert!(
            history.contains(&format!("{numbers}\nlast words\n")),
            "{history}"
        );
        wait_until("the keeper to exit", || {
            let processes = self.laptop.net.server.pids("mpmosh-server");
            !processes.contains(&self.keeper)
        });
    }

    /// Pastes 400 kB into a command that reads none of it.
    fn paste_unread_input(&self) {
        self.laptop
            .enter("stty raw -echo; echo MARK'ER'; sleep 600");
        self.laptop.wait_for_line("MARKER");
        self.laptop.paste("x".repeat(400_000));
    }

    fn running_sleep(self) -> Self {
        self.laptop.enter("echo sleeping$?; sleep 600");
        self.laptop.wait_for_line("sleeping0");
        self
    }

    /// Checks that the client fails and gives `cause`, and that nothing of the session is left.
    #[track_caller]
    fn assert_ends_with(&self, cause: &str) {
        assert_eq!(self.laptop.wait_for_status(), 1);
        self.laptop.wait_for_text(cause);
        wait_until("the shell and its command to end", || {
            let mut names = ["bash", "sleep"].into_iter();
            names.all(|name| self.laptop.net.server.pids(name).is_empty())
        });
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Some(daemon) = &mut self.daemon {
            let _ = daemon.kill().and_then(|()| daemon.wait());
        }
    }
}

/// Restarts the host in good order and then by SIGKILL, both at the prompt and under `less`.
fn assert_resumes(mut session: Session, port: u16) {
    let identity = session.identity();
    assert_eq!(identity[1..], [Value::from("work"), port.into()]);
    session.stop_sshd();

    for signal in ["TERM", "KILL"] {
        session.laptop.enter(&format!("echo before-{signal}$?"));
        let before = format!("before-{signal}0");
        session.laptop.wait_for_line(&before);
        session.restart_host(signal);
        session.laptop.wait_for_line(REMOTE_PROMPT);
        session.assert_same_shell();
        assert_eq!(session.laptop.history().matches(&before).count(), 1);

        session.laptop.enter("seq -f row%.0f 99 | less");
        let page = session.laptop.wait_for_text("row23\n:");
        session.restart_host(signal);
        session.laptop.wait_for("the page", |screen| screen == page);
        session.laptop.press(&["Down"]);
        session.laptop.wait_for_line("row24");
        session.laptop.press(&["q"]);
        session.laptop.wait_for_line(REMOTE_PROMPT);
        assert!(!session.laptop.history().contains("row2"));
        assert_eq!(session.identity(), identity);
    }
    session.laptop.enter("exit $mark");
    assert_eq!(session.laptop.wait_for_status(), 6);
}

#[test]
#[ignore = "needs root, sshd, tmux and less"]
fn a_daemons_session_resumes_after_a_restart_and_a_crash() {
    assert_resumes(Session::on_daemon(), 60000);
}

#[test]
#[ignore = "needs root, sshd, tmux and less"]
fn a_session_resumes_in_a_daemon_with_several_workers() {
    assert_resumes(Session::start(Some(&["--workers", "4"]), ""), 60000);
}

#[test]
#[ignore = "needs root, sshd, tmux and less"]
fn a_daemons_session_with_a_port_of_its_own_resumes_on_that_port() {
    assert_resumes(Session::start(Some(&[]), "-p 60100:60200"), 60100);
}

#[test]
#[ignore = "needs root, sshd, tmux and less"]
fn a_standalone_session_resumes_in_a_host_that_its_keeper_starts() {
    assert_resumes(Session::standalone(), 60001);
}

#[test]
#[ignore = "needs root, sshd, tmux and vim"]
fn vim_keeps_its_unsaved_text_and_is_repainted_after_a_crash() {
    let mut session = Session::on_daemon();
    session.laptop.enter("vim -u NONE -N notes");
    session.laptop.wait_for_text("[New]");
    session.laptop.type_text("iunsaved");
    session.laptop.wait_for_line("unsaved");
    session.restart_host("KILL");
    session.laptop.wait_for_line("unsaved");
    session.laptop.type_text(" text");
    session.laptop.wait_for_line("unsaved text");
    session.laptop.enter("\x1b:wq");
    session.laptop.wait_for_line(REMOTE_PROMPT);
    assert_eq!(session.read("notes"), "unsaved text\n");
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn keys_typed_while_the_host_restarts_run_once_it_is_back() {
    let mut session = Session::on_daemon();
    session.stop_host("TERM");
    session.laptop.wait_for_text(RESTARTING);
    session.laptop.enter("echo $mark >>ran");
    session.start_host();
    session.assert_same_shell();
    assert_eq!(session.read("ran"), "6\n");
    assert!(!session.laptop.screen().contains(INPUT_LOST));
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn keys_that_ran_unacknowledged_never_run_again_and_a_crash_warns_of_lost_input() {
    for signal in ["TERM", "KILL"] {
        let mut session = Session::on_daemon();
        let set_loss_to_client = |session: &Session, loss| {
            for link in session.laptop.net.links() {
                link.set_one_way(Direction::ToClient, |faults| faults.loss = loss);
            }
        };
        set_loss_to_client(&session, 1.0);
        session.laptop.enter("echo $mark >>ran");
        wait_until("the command to run", || session.read("ran") == "6\n");
        session.stop_host(signal);
        set_loss_to_client(&session, 0.0);
        session.start_host();
        if signal == "KILL" {
            session.laptop.wait_for_text(INPUT_LOST);
        }
        session.assert_same_shell();
        assert_eq!(session.read("ran"), "6\n", "{signal}");
        session
            .laptop
            .wait_for("the bar to go", |screen| !screen.contains("mpmosh:"));
    }
}

/// Starts to record what `terminal` receives. The returned function counts the bells in it.
fn record_bells(terminal: &Tmux, file: PathBuf) -> impl Fn() -> usize + use<> {
    terminal.run(&["pipe-pane", &format!("cat >{}", file.display())]);
    move || {
        let output = fs::read(&file).unwrap_or_default();
        let output = String::from_utf8_lossy(&output);
        // BEL also ends an OSC sequence, such as a title.
        let is_in_osc = |text: &str| text.rfind("\x1b]") > text.rfind("\x1b\\");
        let pieces = output.split_inclusive('\x07');
        pieces
            .filter(|text| text.ends_with('\x07') && !is_in_osc(text))
            .count()
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn each_bell_rings_once_across_restarts_and_crashes() {
    let mut session = Session::on_daemon();
    let bells = record_bells(&session.laptop, session.file("output"));
    for (round, signal) in (1..).zip(["TERM", "KILL", "TERM", "TERM"]) {
        session.laptop.enter(r"printf '\a'");
        wait_until("the bell", || bells() >= round);
        session.restart_host(signal);
        session.assert_same_shell();
        assert_eq!(bells(), round, "after {signal}");
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn resizing_detaching_and_attaching_do_not_wait_behind_an_unread_paste() {
    let session = Session::on_daemon();
    let laptop = &session.laptop;
    laptop.enter("tty >tty");
    session.paste_unread_input();
    laptop.resize(100, 30);
    let size = format!("stty -F {} size", session.read("tty").trim());
    wait_until("the new size", || laptop.net.server.sh(&size) == "30 100\n");

    laptop.press(&["C-^", "d"]);
    assert_eq!(laptop.wait_for_status(), 0);
    laptop.wait_for_text("bytes of input that the server had not acknowledged");
    laptop.wait_for_text("mpmosh: detached.");

    laptop.enter("clear");
    laptop.wait_for("a clear screen", |screen| !screen.contains("MARKER"));
    laptop.launch("mpmosh --session work server");
    laptop.wait_for_line("MARKER");
    laptop.resize(90, 20);
    wait_until("the new size", || laptop.net.server.sh(&size) == "20 90\n");
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn quitting_does_not_wait_behind_an_unread_paste() {
    let session = Session::standalone();
    session.paste_unread_input();
    let laptop = &session.laptop;
    laptop.press(&["C-^", "."]);
    assert_eq!(laptop.wait_for_status(), 0);
    laptop.wait_for_text("bytes of input that the server had not acknowledged");
    wait_until("the server to end", || {
        laptop.net.server.pids("mpmosh-server").is_empty()
    });
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_killed_session_says_so_and_fails() {
    for start in [Session::on_daemon, Session::standalone] {
        let session = start().running_sleep();
        let server = &session.laptop.net.server;
        output_of(
            server
                .command_as("alice", "mpmosh-server")
                .args(["kill", "work"]),
        );
        session.assert_ends_with("it was killed on the server");
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_session_whose_keeper_is_killed_says_so_and_fails() {
    for start in [Session::on_daemon, Session::standalone] {
        let session = start().running_sleep();
        session.signal("KILL", session.keeper);
        session.assert_ends_with("its keeper process on the server died");
    }
}

/// As `pkill mpmosh-server` does, which may reach either process first.
#[test]
#[ignore = "needs root, sshd and tmux"]
fn sigterm_to_both_host_and_keeper_ends_the_session_and_says_so() {
    for start in [Session::on_daemon, Session::standalone] {
        for is_host_first in [true, false] {
            assert_in_some_run(|| {
                let session = start().running_sleep();
                let (host, keeper) = (session.host(), session.keeper);
                session.laptop.net.server.sh(&match is_host_first {
                    true => format!("kill {host} {keeper}"),
                    false => format!("kill {keeper} {host}"),
                });
                let screen = session.laptop.wait_for("the client to be told", |screen| {
                    screen.contains("status=") || screen.contains(RESTARTING)
                });
                if screen.contains(RESTARTING) {
                    return Err("the host stopped before it heard from the keeper".into());
                }
                session.assert_ends_with("it was killed on the server");
                Ok(())
            });
        }
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_command_that_ends_during_a_long_outage_still_gives_its_status_and_output() {
    let session = Session::standalone();
    let exit = session.prepare_exit();
    session.laptop.cut_all_links();
    exit();
    // Longer than the 10 s for which a host repeats any other final state.
    sleep(Duration::from_secs(15));
    session.laptop.net.link(1).restore();
    session.assert_exit_is_shown();
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_command_that_ends_while_the_daemon_is_down_still_gives_its_status_and_output() {
    for signal in ["TERM", "KILL"] {
        let mut session = Session::on_daemon();
        let exit = session.prepare_exit();
        session.stop_host(signal);
        exit();
        session.start_host();
        session.assert_exit_is_shown();
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_session_resumes_although_its_socket_folder_is_open_to_the_group() {
    for start in [Session::on_daemon, Session::standalone] {
        let mut session = start();
        let identity = session.identity();
        session
            .laptop
            .enter("d=$XDG_RUNTIME_DIR/mpmosh; mkdir -p $d; chmod 770 $d; echo opened$?");
        session.laptop.wait_for_line("opened0");
        session.restart_host("TERM");
        session.assert_same_shell();
        assert_eq!(session.identity(), identity);
    }
}
