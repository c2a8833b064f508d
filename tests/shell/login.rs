//! Getting in, and being told why not.

use mpmosh_testbed::{Family, Sshd, Topology};

use crate::desk::Desk;

/// Launches `command`, which must fail with a message that holds each of `words`.
#[track_caller]
fn assert_explains(desk: &Desk, command: &str, words: &[&str]) {
    desk.launch(command);
    assert_eq!(desk.status(), 1);
    let message = desk.history();
    for word in words {
        assert!(message.contains(word), "no {word:?} in:\n{message}");
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn local_needs_no_ssh_and_no_other_program() {
    let desk = Desk::new();
    for name in ["ssh", "mpmosh-server", "mpmosh-client"] {
        desk.net.client.uninstall(name);
    }
    desk.launch("mpmosh --local -- sh -c 'echo on $(hostname); exit 3'");
    assert_eq!(desk.status(), 3);
    desk.wait_for_line("on client");
}

#[test]
#[ignore = "needs root, sshd, tmux and other shells"]
fn arguments_arrive_unchanged_through_any_login_shell_and_its_noise() {
    for shell in [
        "/bin/bash",
        "/usr/bin/fish",
        "/usr/bin/tcsh",
        "/usr/bin/zsh",
    ] {
        let desk = Desk::with_sshd(Sshd::default().banner("Keep out\n"));
        let server = &desk.net.server;
        server.set_shell("alice", shell);
        for file in [".bashrc", ".cshrc", ".zshenv"] {
            server.write(
                server.home("alice").join(file),
                "printf 'noise with no newline'\n",
            );
        }
        desk.launch(r#"mpmosh server -- printf '<%s>' "it's" '"a  b"' '$HOME' '' '\n!*'"#);
        assert_eq!(desk.status(), 0, "{shell}");
        desk.wait_for_line(r#"<it's><"a  b"><$HOME><><\n!*>"#);
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn hosts_and_ways_of_finding_their_address() {
    let desk = Desk::new();
    let ip = desk.net.login_address(0, Family::V4);
    desk.net.client.sh(&format!(
        "mkdir /etc/ssh/ssh_config.d
         printf 'Host alias\\nHostName {ip}\\nHost behind\\nHostName {ip}\\nProxyJump server\\n' \
             >/etc/ssh/ssh_config.d/hosts"
    ));
    for (round, arguments) in [
        "alias",
        "alice@server",
        "behind",
        "--experimental-remote-ip=local server",
        "--experimental-remote-ip=remote alias",
        "--bind-server=any -p 61000:61009 --family=inet server",
        "--ssh='ssh -o Compression=yes' --server=/usr/local/bin/mpmosh-server server",
    ]
    .iter()
    .enumerate()
    {
        desk.launch(&format!(
            "mpmosh {arguments} -- sh -c 'echo $(hostname) {round}'"
        ));
        desk.wait_for_line(&format!("server {round}"));
        assert_eq!(desk.status(), 0, "{arguments}");
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_locale_that_is_not_installed_stops_nothing() {
    let desk = Desk::with_sshd(Sshd::default().env("LANG", "yy_YY.UTF-8"));
    desk.log_in("LANG=xx_XX.UTF-8 LC_TIME=zz_ZZ mpmosh server");
    desk.enter("word=é漢; echo $word ${#word}");
    desk.wait_for_line("é漢 2");
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_failed_login_is_explained() {
    let desk = Desk::with_sshd(Sshd::default().option("DenyUsers alice"));
    assert_explains(&desk, "mpmosh server", &["Permission denied", "ssh"]);
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_missing_server_is_explained() {
    let desk = Desk::new();
    for name in ["mpmosh-server", "mosh-server"] {
        desk.net.server.uninstall(name);
    }
    assert_explains(&desk, "mpmosh server", &["mpmosh-server", "--server"]);
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_busy_port_is_explained() {
    let desk = Desk::new();
    let _taken = desk
        .net
        .server
        .enter(|| std::net::UdpSocket::bind("0.0.0.0:60123").unwrap());
    assert_explains(
        &desk,
        "mpmosh -p 60123 server",
        &["60123 is in use", "another with -p"],
    );
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn blocked_udp_is_explained() {
    let desk = Desk::new();
    desk.net
        .links()
        .iter()
        .for_each(|link| link.set(|way| way.udp_blocked = true));
    assert_explains(
        &desk,
        "mpmosh server",
        &["no reply from UDP port 60001", "firewall"],
    );
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn udp_need_not_reach_the_address_that_ssh_did() {
    let desk = Desk::on(Topology::parallel(), Sshd::default());
    desk.net.link(0).set(|way| way.udp_blocked = true);
    desk.log_in(&format!("mpmosh {}", desk.net.login_address(0, Family::V4)));
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn rules_that_leave_no_interface_are_explained() {
    assert_explains(
        &Desk::new(),
        "mpmosh --only 'wlan*' server",
        &["--only", "These are up"],
    );
}
