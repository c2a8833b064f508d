//! The launcher, from the user's command line to a running client.

mod fixture;

use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::{Command, Stdio};

use fixture::{Home, assert_contains, assert_exits, os_str, which};

const MPMOSH_SERVER: &str = "bin/mpmosh-server";
const STOCK_SERVER: &str = "bin/mosh-server";

#[test]
fn our_programs_agree_on_the_multipath_wire() {
    let home = Home::with_server(MPMOSH_SERVER);
    let shown = assert_exits(0, &mut home.mpmosh("-p 7:9 --only 'l*' me@[::1]"));
    assert_eq!(shown, "");
    assert_contains(&home.arguments("ssh"), "-n -tt me@::1 -- ");
    assert_contains(&home.arguments("server"), " new -@ mpmosh,wire=1");
    assert_contains(&home.arguments("server"), " -c 256 -s -p 7:9");
    assert_eq!(
        home.arguments("client"),
        "--terms=wire=1,session=0000002a --only=l* ::1 60001"
    );
}

#[test]
fn scrollback_is_offered_unless_the_user_declines() {
    for (line, offered) in [("me@[::1]", true), ("--no-scrollback me@[::1]", false)] {
        let home = Home::with_server(MPMOSH_SERVER);
        assert_exits(0, &mut home.mpmosh(line));
        assert_eq!(
            home.arguments("server").contains(",with=scrollback"),
            offered
        );
    }
}

#[test]
fn rekeying_is_offered_unless_the_scheduler_is_the_papers_or_the_client_is_too_old() {
    for (line, lacks, offered) in [
        ("::1", "", [true, true]),
        ("--scheduler=paper ::1", "", [false, false]),
        ("::1", "rekey", [false, true]),
    ] {
        let home = Home::with_server(MPMOSH_SERVER);
        assert_exits(0, home.mpmosh(line).env("LACKS", lacks));
        let offer = home.arguments("server");
        let found = [",with=rekey", ",with=resume"].map(|field| offer.contains(field));
        assert_eq!(found, offered, "{offer}");
    }
}

#[test]
fn a_stock_client_is_run_as_stock_mosh_would() {
    let home = Home::with_server(MPMOSH_SERVER);
    let line = "--client=mosh-client -n -o --no-init --no-ssh-pty 127.0.0.1";
    assert_exits(0, &mut home.mpmosh(line));
    assert!(home.arguments("ssh").starts_with("-n 127.0.0.1 -- "));
    assert!(home.arguments("server").ends_with(" new -c 256 -s"));
    assert_eq!(home.arguments("client"), "127.0.0.1 60001");
    for variable in [
        "MOSH_KEY=uyKb1BLn4YxlQ8dU3EIAHA\n",
        "MOSH_PREDICTION_DISPLAY=never\n",
        "MOSH_PREDICTION_OVERWRITE=yes\n",
        "MOSH_NO_TERM_INIT=1\n",
    ] {
        assert_contains(&home.read("client.env"), variable);
    }
}

#[test]
fn the_best_server_is_found_in_one_login() {
    let home = Home::empty();
    for location in [
        STOCK_SERVER,
        ".local/bin/mpmosh-server",
        ".cargo/bin/mpmosh-server",
        MPMOSH_SERVER,
    ] {
        home.install("fake-server", location);
        assert_exits(0, &mut home.mpmosh("127.0.0.1"));
        assert_contains(&home.arguments("server"), &format!("/{location} new"));
        assert_eq!(
            home.arguments("client").contains("--terms"),
            location != STOCK_SERVER
        );
    }
}

#[test]
fn the_server_is_told_where_to_listen() {
    let home = Home::with_server(MPMOSH_SERVER);
    for (line, expected) in [
        ("--bind-server=ssh 127.0.0.1", ",bind=ssh"),
        ("--bind-server=ssh 127.0.0.1", "-c 256 -s;"),
        ("--bind-server=any 127.0.0.1", "-c 256;"),
        ("--bind-server=::1 127.0.0.1", "-c 256 -i ::1;"),
        ("--local --server=mpmosh-server", "-c 256 -i 127.0.0.1;"),
    ] {
        assert_exits(0, &mut home.mpmosh(line));
        assert_contains(&(home.arguments("server") + ";"), expected);
    }
}

#[test]
fn arguments_arrive_unchanged_through_sh() {
    arguments_arrive_unchanged_through("sh");
}

#[test]
#[ignore = "needs bash, zsh, fish, csh and tcsh"]
fn arguments_arrive_unchanged_through_other_shells() {
    for shell in ["bash", "zsh", "fish", "csh", "tcsh"] {
        arguments_arrive_unchanged_through(shell);
    }
}

fn arguments_arrive_unchanged_through(shell: &str) {
    let every_byte: Vec<u8> = (1..=255).collect();
    let plain: &[&[u8]] = &[
        b"",
        b" a  b ",
        b"\"$HOME\" `id` $(id)",
        b"*",
        b"~",
        b"-n",
        b"%s",
    ];
    let needs_escapes: &[&[u8]] = &[
        b"it's",
        b"!!",
        b"\\",
        b"\\0101\\c",
        b"a\n\n",
        b"",
        &every_byte,
    ];
    let home = Home::with_server(MPMOSH_SERVER);
    for server in [
        "",
        "--server=~/bin/mpmosh-server",
        "--server='env A=1 mpmosh-server'",
    ] {
        for words in [plain, needs_escapes, &[plain, needs_escapes].concat()] {
            let mut mpmosh = home.mpmosh(&format!("{server} 127.0.0.1 -- printf '%s|'"));
            mpmosh.args(words.iter().map(|word| os_str(word)));
            assert_exits(0, mpmosh.env("LOGIN_SHELL", which(shell)));
            let arrived = fs::read(home.path("command.output")).unwrap();
            let sent = [words.join(&b'|'), vec![b'|']].concat();
            assert_eq!(os_str(&arrived), os_str(&sent), "{shell} {server}");
        }
    }
}

#[test]
fn a_banner_is_shown_as_text() {
    let home = Home::with_server(STOCK_SERVER);
    let banner = "\x1b[1mWelcome\x1b[m\r\n\x1b]52;c;b2s=\x07unfinished";
    let shown = assert_exits(0, home.mpmosh("127.0.0.1").env("BANNER", banner));
    assert_eq!(shown, "Welcome\nunfinished\n");
}

#[test]
fn a_stock_server_gets_a_utf8_locale_although_ours_is_not_installed() {
    let home = Home::with_server(STOCK_SERVER);
    assert_exits(0, home.mpmosh("127.0.0.1").env("LANG", "xx_XX.UTF-8"));
    assert_contains(&home.arguments("server"), "-l LANG=xx_XX.UTF-8");
    assert_eq!(home.read("server.charmap"), "UTF-8\n");
}

#[test]
fn an_alias_is_resolved_in_each_mode() {
    let home = Home::with_server(STOCK_SERVER);
    let direct = "hostname localhost\nport 2222";
    let jump = "hostname localhost\nport 22\nproxyjump gate";
    let hidden = "hostname no..name\nport 22\nproxyjump gate";
    for (mode, config, ssh, address) in [
        ("proxy", direct, "--relay=127.0.0.1:2222", "127.0.0.1"),
        ("proxy", jump, "^-n -tt alias", "127.0.0.1"),
        ("proxy", hidden, "^-n -tt alias", "127.0.0.9"),
        (
            "local",
            direct,
            "[localhost]:2222 -o HostName=127.0.0.1",
            "127.0.0.1",
        ),
        ("remote", direct, "^-n -tt alias", "127.0.0.9"),
    ] {
        let mut mpmosh = home.mpmosh(&format!("--experimental-remote-ip={mode} alias"));
        assert_exits(0, mpmosh.env("SSH_CONFIG", config));
        assert_contains(&format!("^{}", home.arguments("ssh")), ssh);
        assert_eq!(home.arguments("client"), format!("{address} 60001"));
    }
}

#[test]
fn the_relay_names_the_address_that_answered_and_carries_bytes() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut relay = Command::new(env!("CARGO_BIN_EXE_mpmosh"));
    // Nothing can listen on port 0.
    relay.arg(format!(
        "--relay=[::1]:0,{}",
        listener.local_addr().unwrap()
    ));
    relay
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut relay = relay.spawn().unwrap();
    relay.stdin.take().unwrap().write_all(b"up").unwrap();

    let (mut sshd, _) = listener.accept().unwrap();
    let mut received = String::new();
    sshd.read_to_string(&mut received).unwrap();
    sshd.write_all(b"down").unwrap();
    drop(sshd);

    let output = relay.wait_with_output().unwrap();
    assert_eq!(received, "up");
    assert_eq!(output.stdout, b"down");
    assert_eq!(output.stderr, b"MOSH IP 127.0.0.1\n");
}

#[test]
fn each_failure_names_its_cause_and_a_remedy() {
    let home = Home::empty();
    for (line, cause, remedy) in [
        (
            "::1",
            "neither mpmosh-server nor mosh-server",
            "--server=PATH",
        ),
        ("--server=/none ::1", "no command `/none`", "full path"),
        (
            "--server='exit 1;:' ::1",
            "did not start a session",
            "above",
        ),
        (
            "-p 7 --server='exit 1;:' ::1",
            "did not start a session",
            "range with -p",
        ),
        (
            "--server='exit 0;:' ::1",
            "without starting a server",
            "forced command",
        ),
        (
            "--server='echo MOSH CONNECT' ::1",
            "not a port and a key",
            "--server",
        ),
        (
            "--ssh='sh -c \"exit 255\"' ::1",
            "could not log in",
            "plain ssh",
        ),
        ("--ssh=none ::1", "cannot run none", "--ssh"),
        ("--ssh=\\' ::1", "unclosed quote", "such as"),
        ("--client=none ::1", "cannot run the client", "--client"),
        (
            "--client=mosh-client --only=lo ::1",
            "has no --scheduler",
            "Drop",
        ),
        (
            "--experimental-remote-ip=local no..name",
            "unknown host",
            "Check the name",
        ),
        ("-4 ::1", "no address of the family", "Drop -4"),
        ("--kill work ::1", "no mpmosh-server", "--server=PATH"),
        ("--kill work ::1 ls", "do not take a command", "Drop"),
        ("-n", "no host", "HOST"),
    ] {
        let shown = assert_exits(1, &mut home.mpmosh(line));
        let (first, second) = shown.split_once('\n').unwrap();
        assert!(first.starts_with("mpmosh: "), "{shown}");
        assert_contains(first, cause);
        assert_contains(second, remedy);
    }
}

#[test]
fn no_login_is_made_for_an_option_like_host_or_without_a_terminal() {
    let home = Home::with_server(MPMOSH_SERVER);
    assert_contains(&assert_exits(1, &mut home.mpmosh("-- -V")), "not a host");
    let shown = assert_exits(1, home.mpmosh("::1").stdin(Stdio::null()));
    assert_contains(&shown, "not a terminal");
    assert!(!home.path("ssh.args").exists());
}

#[test]
fn the_help_names_the_escape_key() {
    for program in [
        env!("CARGO_BIN_EXE_mpmosh"),
        env!("CARGO_BIN_EXE_mpmosh-client"),
    ] {
        for flag in ["-h", "--help"] {
            let help = Command::new(program).arg(flag).output().unwrap().stdout;
            assert_contains(&String::from_utf8_lossy(&help), "escape key Ctrl-^");
        }
    }
}

#[test]
fn the_client_program_answers_launchers_and_checks_its_input() {
    let client = |line: &str| {
        let mut client = Command::new(env!("CARGO_BIN_EXE_mpmosh-client"));
        client
            .args(line.split(' '))
            .env_clear()
            .env("PATH", "/none");
        client
    };
    assert_eq!(client("-c").output().unwrap().stdout, b"256\n");
    let version = client("--version").output().unwrap().stdout;
    assert!(version.starts_with(b"mpmosh-client "));
    assert_contains(&assert_exits(1, &mut client("-Z ::1 7")), "-Z");
    assert_contains(
        &assert_exits(1, &mut client("::1 7")),
        "MOSH_KEY is not set",
    );
    let shown = assert_exits(1, client("::1 7").env("MOSH_KEY", "almost-a-secret"));
    assert_contains(&shown, "22 base64 characters");
    assert!(!shown.contains("almost"));
}
