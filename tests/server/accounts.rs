//! Tests that need namespaces of their own: real accounts, utmp, the motd, and wildcard addresses.

use std::io::Read;
use std::process::{Command, Stdio};

use mpmosh_testbed::{Host, Tmux, output_of, programs, wait_until};
use rustix::process::Signal;

use crate::fixture::{Daemon, OFFER, StartedSession, assert_fails, ids, list};
use crate::process::signal;

/// A testbed host with only loopback. Its `/run` is private, so it can have a system daemon.
pub struct Machine(pub Host);

impl Machine {
    pub fn new() -> Self {
        let host = Host::new("machine");
        programs!()
            .into_iter()
            .for_each(|program| host.install(program));
        for user in ["root", "alice", "bob"] {
            host.sh(&format!("install -D -d -m 700 -o {user} /run/user/{user}"));
        }
        host.sh("chmod 755 /run/user");
        Self(host)
    }

    pub fn server(&self, user: &str, args: &[&str]) -> Command {
        let mut command = self.0.command_as(user, "mpmosh-server");
        command.env("XDG_RUNTIME_DIR", format!("/run/user/{user}"));
        command.env_remove("MPMOSH_SOCKET").args(args);
        command
    }

    #[track_caller]
    pub fn start(&self, user: &str, args: &[&str]) -> StartedSession {
        StartedSession::start(self.server(user, &["new"]).args(args))
    }

    /// Starts the system daemon as systemd would, under an account that is not root.
    fn system_daemon(&self) -> Daemon {
        self.0.sh("install -d -o nobody /run/mpmosh");
        let mut daemon = self.0.command("setpriv");
        daemon.args(["--reuid=nobody", "mpmosh-server", "daemon", "--port", "0"]);
        Daemon::start(daemon.args(["--socket", "/run/mpmosh/daemon.sock"]))
    }

    pub fn connect_stock(&self, session: &StartedSession) -> Tmux {
        session.connect_with(self.0.command("mosh-client"), "127.0.0.1")
    }

    /// The addresses that are bound on `port`.
    fn bound(&self, port: u16) -> String {
        self.0.sh(&format!(
            "ss -Hlun sport = {port} | awk '{{print $4}}' | sort | xargs"
        ))
    }
}

#[test]
#[ignore = "needs root"]
fn users_see_and_end_only_their_own_sessions() {
    let machine = Machine::new();
    let standalone = machine.start("alice", &[]);
    let daemon = machine.system_daemon();
    let [alice, bob] = ["alice", "bob"].map(|user| machine.start(user, &["-@", OFFER]));
    assert_eq!([alice.port, bob.port], [daemon.port; 2]);
    let seen_by = |user| ids(&mut machine.server(user, &[]));

    for id in [&standalone.id, &alice.id] {
        assert_fails(
            &mut machine.server("bob", &["kill", id]),
            "you have no session",
        );
    }
    assert_eq!(seen_by("alice"), [&*standalone.id, &alice.id]);
    assert_eq!(seen_by("bob"), [&*bob.id]);
    assert_eq!(seen_by("root"), [&*alice.id, &bob.id]);

    output_of(&mut machine.server("bob", &["kill", &bob.id]));
    output_of(&mut machine.server("root", &["kill", &alice.id]));
    assert_eq!(seen_by("root").len(), 0);
}

#[test]
#[ignore = "needs root"]
fn another_users_daemon_is_not_used() {
    let machine = Machine::new();
    machine
        .0
        .sh("install -d -m 1777 /run/open; install -d -o bob /run/open/bobs");
    for socket in ["/run/open/daemon.sock", "/run/open/bobs/daemon.sock"] {
        let daemon = Daemon::start(
            &mut machine.server("bob", &["daemon", "--port", "0", "--socket", socket]),
        );
        let mut new = machine.server("alice", &["new", "-@", OFFER]);
        let session = StartedSession::start(new.env("MPMOSH_SOCKET", socket));
        assert!(
            session
                .warnings
                .contains("root did not set that folder aside")
        );
        assert_ne!(session.port, daemon.port);
    }
}

/// The address of the only entry of `kind` in the registry, as `ss` shows it but without its `@`.
fn registry_entry(machine: &Machine, kind: &str) -> String {
    let sockets = machine.0.sh("ss -Hlx");
    let mut words = sockets.split_whitespace();
    let entry = words.find(|word| word.starts_with('@') && word.contains(&format!("-{kind}-")));
    entry.expect(&sockets)[1..].into()
}

#[test]
#[ignore = "needs root"]
fn a_session_is_found_when_another_user_owns_the_socket_folders_name() {
    let machine = Machine::new();
    machine.0.sh("install -d -o bob /run/user/alice/mpmosh");
    let offer = format!("{OFFER},with=reattach,name=w");
    let session = machine.start("alice", &["-@", &offer]);
    output_of(&mut machine.server("alice", &["new", "-@", &offer]));
    assert_eq!(ids(&mut machine.server("alice", &[])), [session.id]);
    assert_eq!(ids(&mut machine.server("bob", &[])).len(), 0);
}

#[test]
#[ignore = "needs root and perl"]
fn another_users_entries_in_the_registry_are_ignored() {
    let machine = Machine::new();
    let offer = format!("{OFFER},with=reattach,name=w");
    let first = machine.start("alice", &["-@", &offer]);
    wait_until("the keeper's entry", || {
        machine.0.sh("ss -Hlx").contains("-session-")
    });
    let [host, session] = ["host", "session"].map(|kind| registry_entry(&machine, kind));
    let lock = session.replace(&format!("-session-{}-", first.id), "-lock-");
    output_of(&mut machine.server("alice", &["kill", "w"]));

    let listen = r#"use Socket; $| = 1;
        for (@ARGV) {
            socket my $it, AF_UNIX, SOCK_STREAM, 0;
            bind $it, pack_sockaddr_un "\0${_}0" and listen $it, 1 or die $!;
            push @held, $it;
        }
        print "\n"; <STDIN>"#;
    let mut bob = machine.0.command_as("bob", "perl");
    bob.args(["-e", listen, &host, &session, &lock]);
    let mut bob = bob
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    bob.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    let second = machine.start("alice", &["-@", &offer]);
    assert_eq!(second.warnings, "");
    assert_eq!(ids(&mut machine.server("alice", &[])), [second.id]);
    assert!(bob.wait().unwrap().success());
}

#[test]
#[ignore = "needs root and perl"]
fn an_entry_in_the_registry_answers_no_other_user_and_no_container() {
    let machine = Machine::new();
    machine.start("root", &[]);
    let host = registry_entry(&machine, "host");
    let list = r#"use Socket; $SIG{PIPE} = "IGNORE";
        socket my $it, AF_UNIX, SOCK_STREAM, 0;
        connect $it, pack_sockaddr_un "\0$ARGV[0]" or die $!;
        syswrite $it, pack "H*", "000408011a00";
        print sysread($it, $_, 1) ? "answered" : "closed""#;
    let ask = |user, wrapper: &[&str]| {
        let mut command = machine.0.command_as(user, "env");
        output_of(command.args(wrapper).args(["perl", "-e", list, &host]))
    };
    assert_eq!(ask("root", &[]), "answered");
    assert_eq!(ask("bob", &[]), "closed");
    assert_eq!(ask("root", &["unshare", "--mount"]), "closed");
}

#[test]
#[ignore = "needs root"]
fn a_root_daemon_binds_no_privileged_port_for_a_user() {
    let machine = Machine::new();
    machine.0.sh("install -d /run/mpmosh");
    let args = [
        "daemon",
        "--port",
        "0",
        "--socket",
        "/run/mpmosh/daemon.sock",
    ];
    let _daemon = Daemon::start(&mut machine.server("root", &args));
    assert_fails(
        &mut machine.server("alice", &["new", "-p", "53"]),
        "below 1024",
    );
}

#[test]
#[ignore = "needs root"]
fn a_host_out_of_ptys_refuses_the_new_session_and_keeps_the_rest() {
    let machine = Machine::new();
    machine.0.sh(
        "mount -t devpts -o newinstance,max=2,ptmxmode=666 devpts /dev/pts
         mount --bind /dev/pts/ptmx /dev/ptmx",
    );
    let _daemon = machine.system_daemon();
    let sessions = [(); 2].map(|()| machine.start("alice", &[]).id);
    assert_fails(&mut machine.server("bob", &["new"]), "kernel.pty.max");
    assert_eq!(ids(&mut machine.server("alice", &[])), sessions);
}

#[test]
#[ignore = "needs root"]
fn multipath_listens_everywhere_unless_the_user_named_an_address() {
    let machine = Machine::new();
    let bound = |args: &[&str], ssh_address: &str| {
        let mut new = machine.server("alice", &["new", "-p", "7000:7099"]);
        new.args(args)
            .env("SSH_CONNECTION", format!("::1 5 {ssh_address} 22"));
        let port = StartedSession::start(&mut new).port;
        machine.bound(port).trim().replace(&format!(":{port}"), "")
    };
    let (ssh, all) = ("::ffff:127.0.0.2", "0.0.0.0 [::]");
    assert_eq!(bound(&[], ssh), all);
    assert_eq!(bound(&["-s"], ssh), "127.0.0.2");
    assert_eq!(bound(&["-s"], "198.51.100.1"), all);
    assert_eq!(bound(&["-s", "-@", OFFER], ssh), all);
    assert_eq!(
        bound(&["-s", "-@", &format!("{OFFER},bind=ssh")], ssh),
        "127.0.0.2"
    );
    assert_eq!(
        bound(&["-i", "::1", "-p", "7100", "-@", OFFER], ssh),
        "[::1]"
    );

    let refused =
        |args: &[&str], cause| assert_fails(machine.server("alice", &["new"]).args(args), cause);
    refused(&["-p", "7000:7003"], "UDP ports 7000:7003 are all in use");
    refused(&["-i", "198.51.100.1"], "not an address of this host");
    assert_eq!(machine.start("alice", &[]).port, 60001);
}

#[test]
#[ignore = "needs root, mosh and tmux"]
fn utmp_follows_the_session() {
    let machine = Machine::new();
    let who = || machine.0.sh("who");
    let check_utmp = |user| {
        let session = machine.start(user, &["--", "cat"]);
        let host = format!("mosh [{}])", session.keeper);
        wait_until("a login", || {
            who().starts_with(user) && who().contains(&format!("({host}"))
        });
        let term = machine.connect_stock(&session);
        wait_until("contact", || {
            who().contains(&format!("(127.0.0.1 via {host}"))
        });
        term.press(&["C-d"]);
        wait_until("a logout", || who().is_empty());
    };
    check_utmp("alice");
    // Without libutempter's helper, root writes the file itself.
    machine
        .0
        .sh("for helper in /usr/lib*/utempter /usr/lib/*/utempter; do
                      [ ! -d $helper ] || mount -t tmpfs tmpfs $helper
                  done");
    check_utmp("root");
}

#[test]
#[ignore = "needs root, mosh and tmux"]
fn a_login_shows_the_motd_and_detached_sessions_unless_hushlogin_exists() {
    let machine = Machine::new();
    machine.0.write("/etc/motd", "Message of the day\n");
    let greeting = || {
        let session = machine.start("alice", &[]);
        machine
            .connect_stock(&session)
            .wait_for_text("alice@machine$")
    };
    let abandoned = machine.start("alice", &["--", "sh", "-c", "echo here; exec cat"]);
    let term = machine.connect_stock(&abandoned);
    term.wait_for_line("here");
    signal(term.pid(), Signal::KILL);
    wait_until("the session to count as detached", || {
        let sessions = list(&mut machine.server("alice", &[]));
        sessions[0]["last_contact_seconds"].as_f64() > Some(30.0)
    });

    let screen = greeting();
    assert!(
        screen.starts_with("Message of the day\nYou have 1 detached"),
        "{screen}"
    );
    assert!(screen.contains(&abandoned.id), "{screen}");
    machine
        .0
        .write(machine.0.home("alice").join(".hushlogin"), "");
    assert_eq!(greeting().trim(), "alice@machine$");
}

#[test]
#[ignore = "needs root and tmux"]
fn on_the_shared_port_a_session_answers_only_at_the_address_named() {
    let machine = Machine::new();
    let daemon = machine.system_daemon();
    let session = machine.start("alice", &["-i", "127.0.0.2", "-@", OFFER]);
    assert_eq!(session.port, daemon.port);
    let connect = |ip| {
        let mut client = machine.0.command("mpmosh-client");
        client.args(["--terms", session.terms.as_ref().unwrap()]);
        session.connect_with(client, ip)
    };
    assert_eq!(connect("127.0.0.1").wait_for_exit(), 1);
    connect("127.0.0.2").wait_for_text("alice@machine$");
}

#[test]
#[ignore = "needs root"]
fn a_host_cannot_dump_core_or_be_read_by_its_user() {
    let machine = Machine::new();
    let mut daemon = machine.0.command_as("bob", "sh");
    daemon.args([
        "-c",
        "ulimit -Sc 7; exec mpmosh-server daemon --port 0 --socket daemon.sock",
    ]);
    let daemon = Daemon::start(&mut daemon);
    let process = format!("/proc/{}", daemon.process.id());
    let limit = format!("awk '/core file/ {{ print $5 }}' {process}/limits");
    assert_eq!(machine.0.sh(&limit), "0\n");
    assert_eq!(machine.0.sh(&format!("stat -c %U {process}/mem")), "root\n");
}
