//! Logging in, and the messages that explain a failed login.

use mpmosh_testbed::{Family, Sshd, Topology};

use crate::fixture::Laptop;

/// Launches `command`, which must fail with a message that holds each of `words`.
#[track_caller]
fn assert_explains(laptop: &Laptop, command: &str, words: &[&str]) {
    laptop.launch(command);
    assert_eq!(laptop.wait_for_status(), 1);
    let message = laptop.history();
    for word in words {
        assert!(message.contains(word), "no {word:?} in:\n{message}");
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn local_needs_no_ssh_and_no_other_program() {
    let laptop = Laptop::new();
    for name in ["ssh", "mpmosh-server", "mpmosh-client"] {
        laptop.net.client.uninstall(name);
    }
    laptop.launch("mpmosh --local -- sh -c 'echo on $(hostname); exit 3'");
    assert_eq!(laptop.wait_for_status(), 3);
    laptop.wait_for_line("on client");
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
        let laptop = Laptop::with_sshd(Sshd::default().banner("Keep out\n"));
        let server = &laptop.net.server;
        server.set_shell("alice", shell);
        for file in [".bashrc", ".cshrc", ".zshenv"] {
            server.write(
                server.home("alice").join(file),
                "printf 'noise with no newline'\n",
            );
        }
        laptop.launch(r#"mpmosh server -- printf '<%s>' "it's" '"a  b"' '$HOME' '' '\n!*'"#);
        assert_eq!(laptop.wait_for_status(), 0, "{shell}");
        laptop.wait_for_line(r#"<it's><"a  b"><$HOME><><\n!*>"#);
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn every_way_to_name_a_host_and_find_its_address_logs_in() {
    let laptop = Laptop::new();
    let ip = laptop.net.login_address(0, Family::V4);
    laptop.net.client.sh(&format!(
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
        laptop.launch(&format!(
            "mpmosh {arguments} -- sh -c 'echo $(hostname) {round}'"
        ));
        laptop.wait_for_line(&format!("server {round}"));
        assert_eq!(laptop.wait_for_status(), 0, "{arguments}");
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_locale_that_is_not_installed_stops_nothing() {
    let laptop = Laptop::with_sshd(Sshd::default().env("LANG", "yy_YY.UTF-8"));
    laptop.log_in("LANG=xx_XX.UTF-8 LC_TIME=zz_ZZ mpmosh server");
    laptop.enter("word=é漢; echo $word ${#word}");
    laptop.wait_for_line("é漢 2");
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_failed_login_is_explained() {
    let laptop = Laptop::with_sshd(Sshd::default().option("DenyUsers alice"));
    assert_explains(&laptop, "mpmosh server", &["Permission denied", "ssh"]);
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_missing_server_is_explained() {
    let laptop = Laptop::new();
    for name in ["mpmosh-server", "mosh-server"] {
        laptop.net.server.uninstall(name);
    }
    assert_explains(&laptop, "mpmosh server", &["mpmosh-server", "--server"]);
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_busy_port_is_explained() {
    let laptop = Laptop::new();
    let _taken = laptop
        .net
        .server
        .enter(|| std::net::UdpSocket::bind("0.0.0.0:60123").unwrap());
    assert_explains(
        &laptop,
        "mpmosh -p 60123 server",
        &["60123 is in use", "another with -p"],
    );
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn blocked_udp_is_explained() {
    let laptop = Laptop::new();
    laptop
        .net
        .links()
        .iter()
        .for_each(|link| link.set(|faults| faults.udp_blocked = true));
    assert_explains(
        &laptop,
        "mpmosh server",
        &["no reply from UDP port 60001", "firewall"],
    );
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn udp_need_not_reach_the_address_that_ssh_did() {
    let laptop = Laptop::with_topology(Topology::parallel(), Sshd::default());
    laptop.net.link(0).set(|faults| faults.udp_blocked = true);
    laptop.log_in(&format!(
        "mpmosh {}",
        laptop.net.login_address(0, Family::V4)
    ));
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn rules_that_leave_no_interface_are_explained() {
    assert_explains(
        &Laptop::new(),
        "mpmosh --only 'wlan*' server",
        &["--only", "These are up"],
    );
}
