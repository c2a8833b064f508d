//! The testbed's own tests, made with plain sockets, OpenSSH and stock Mosh.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use mpmosh_testbed::{
    Direction, Families, Family, Host, Link, Network, Sshd, Tmux, Topology, Typist, Verdict,
    WAIT_TIMEOUT, output_of, wait_until,
};

fn bind(host: &Host, address: IpAddr) -> UdpSocket {
    let socket = host.enter(|| UdpSocket::bind((address, 0))).unwrap();
    socket.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    socket
}

/// Receives a datagram and returns its source.
fn sender(socket: &UdpSocket) -> SocketAddr {
    socket.recv_from(&mut [0; 2000]).unwrap().1
}

/// Sends `len` bytes and returns what `link` did with them.
fn verdict(link: &Link, from: &UdpSocket, to: SocketAddr, len: usize) -> Verdict {
    let start = Instant::now();
    from.send_to(&vec![0; len], to).unwrap();
    let record = || {
        link.records_since(start)
            .into_iter()
            .find(|r| r.udp_ports.is_some())
    };
    wait_until("the packet", || record().is_some());
    record().unwrap().verdict
}

#[test]
#[ignore = "needs root"]
fn a_link_delays_limits_and_filters() {
    let net = Network::new(Topology::laptop().links(&[Families::Both; 2]));
    let link = net.link(0);
    link.set_rtt_ms(100);
    link.set(|faults| faults.max_len = Some(1100));
    for (family, headers) in [(Family::V4, 28), (Family::V6, 48)] {
        let client = bind(&net.client, link.client_address(family));
        let server = bind(&net.server, link.server_address(family));
        let to = server.local_addr().unwrap();

        let start = Instant::now();
        assert_eq!(
            verdict(link, &client, to, 1100 - headers),
            Verdict::Delivered
        );
        let from = sender(&server);
        assert!(start.elapsed() >= Duration::from_millis(50));
        assert_eq!(verdict(link, &client, to, 1101 - headers), Verdict::Dropped);

        link.set_one_way(Direction::ToServer, |faults| faults.cut = true);
        assert_eq!(verdict(link, &client, to, 1), Verdict::Dropped);
        assert_eq!(verdict(link, &server, from, 1), Verdict::Delivered);
        link.restore();

        // The other link's address alone does not choose the other link.
        let misrouted = bind(&net.client, net.link(1).client_address(family));
        assert_eq!(verdict(link, &misrouted, to, 1), Verdict::Filtered);
    }
}

#[test]
#[ignore = "needs root"]
fn nats_translate_and_rebind() {
    let net = Network::new(Topology::parallel().server_behind_nat());
    let link = net.link(0);
    link.add_client_nat();
    let client = bind(&net.client, link.client_address(Family::V4));
    let server = bind(&net.server, link.server_address(Family::V4));
    let private = server.local_addr().unwrap();
    let public = SocketAddr::new(net.login_address(0, Family::V4), private.port());

    assert_eq!(verdict(link, &client, private, 1), Verdict::Filtered);
    client.send_to(b"x", public).unwrap();
    let first = sender(&server);
    assert_ne!(first.ip(), link.client_address(Family::V4));
    server.send_to(b"x", first).unwrap();
    assert_eq!(sender(&client), public);

    link.rebind();
    assert_eq!(verdict(link, &server, first, 1), Verdict::Filtered);
    client.send_to(b"x", public).unwrap();
    assert_ne!(sender(&server), first);
}

#[test]
#[ignore = "needs root"]
fn a_host_leaves_nothing_behind() {
    let host = Host::new("alone");
    host.write("/etc/only-on-alone", "x");
    host.uninstall("tac");
    host.sh("! command -v tac; setsid sleep 1000 >/dev/null 2>&1 &");
    assert!(!Path::new("/etc/only-on-alone").exists() && Path::new("/usr/bin/tac").exists());
    wait_until("sleep to start", || host.pids("sleep").len() == 1);

    let program = format!("/proc/{}/exe", host.pids("sleep")[0]);
    let folder = host.folder().to_owned();
    drop(host);
    assert!(!Path::new(&program).exists() && !folder.exists());
}

#[test]
#[ignore = "needs root and sshd"]
fn sshd_applies_its_settings() {
    let net = Network::new(Topology::laptop().server_behind_nat());
    net.server.set_shell("bob", "/bin/dash");
    Sshd::default()
        .env("COLOUR", "sky blue")
        .banner("Keep out\n")
        .start(&net);
    let mut ssh = net.client.command_as("alice", "ssh");
    let output = ssh
        .args(["bob@server", "echo $USER $SHELL $COLOUR"])
        .output()
        .unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "Keep out\n");
    assert_eq!(
        String::from_utf8_lossy(&output.stdout),
        "bob /bin/dash sky blue\n"
    );
    assert_eq!(
        output_of(net.client.command("ssh").args(["server", "id -un"])),
        "root\n"
    );
}

#[test]
#[ignore = "needs root, sshd, tmux and mosh"]
fn stock_mosh_roams() {
    let net = Network::new(Topology::laptop().links(&[Families::V6; 2]));
    net.start_sshd();
    let term = Tmux::start(net.client.command_as("alice", "mosh").arg("server"), 80, 24);
    term.wait_for_text("alice@server$");
    net.unplug(0);
    term.enter("echo $((6 * 7))");
    term.wait_for_line("42");
    net.plug(0);
    net.renumber(0, 3);
    net.link(1).cut();
    term.enter("exit");
    assert_eq!(term.wait_for_exit(), 0);
}

#[test]
#[ignore = "needs root, sshd and mosh"]
fn the_typist_times_echoes_and_misses_lost_ones() {
    let net = Network::new(Topology::parallel());
    net.start_sshd();
    net.link(0).set_rtt_ms(40);
    let mut mosh = net.client.command("mosh");
    let mut typist = Typist::start(mosh.args(["-n", "server", "--", "sh", "-c", Typist::ECHO]));
    let start = Instant::now();
    typist.type_for(Duration::from_secs(1), Duration::from_millis(100));
    let keys = typist.keystrokes_since(start, WAIT_TIMEOUT);
    assert_eq!(keys.len(), 10);
    assert!(
        keys.iter()
            .all(|key| key.echo >= Some(Duration::from_millis(40))),
        "{keys:?}"
    );

    net.link(0).cut();
    let start = Instant::now();
    typist.press();
    assert_eq!(
        typist.keystrokes_since(start, Duration::from_millis(300))[0].echo,
        None
    );
}

#[test]
#[ignore = "needs tmux"]
fn tmux_passes_words_keys_size_and_status() {
    let script = r#"echo "$1 $WORD $TERM"; read -r line; stty size; echo "<$line>"; exit 7"#;
    let mut command = Command::new("sh");
    command
        .args(["-c", script, "sh", "it's;"])
        .env("WORD", "é")
        .env("TERM", "vt100");
    let term = Tmux::start(&command, 40, 10);
    term.wait_for_line("it's; é vt100");
    term.resize(50, 12);
    term.enter("a;");
    assert_eq!(term.wait_for_exit(), 7);
    assert!(term.screen().contains("12 50\n<a;>\n"), "{}", term.screen());
}
