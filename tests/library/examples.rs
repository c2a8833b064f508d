//! The programs in `examples/`, with a link cut under them.

use std::env;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::Instant;

use mpmosh_testbed::{Family, Host, Network, Topology, WAIT_TIMEOUT};

/// Kills its process when dropped.
struct KillOnDrop(Child);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn example(host: &Host, name: &str) -> Command {
    // This program is in `deps`, which is beside `examples`.
    let test = env::current_exe().unwrap();
    let path = test.ancestors().nth(2).unwrap().join("examples").join(name);
    assert!(
        path.exists(),
        "first run `cargo build --examples --features tokio-uring`"
    );
    host.install(path);
    let mut command = host.command(name);
    command.stdout(Stdio::piped());
    command
}

fn echoes_go_on_whichever_link_is_cut(server: &str, client: &str) {
    let net = Network::new(Topology::laptop());
    let mut server = KillOnDrop(example(&net.server, server).arg("[::]:0").spawn().unwrap());
    let invitation = server.0.stdout.take().unwrap();
    let mut client = KillOnDrop(
        example(&net.client, client)
            .stdin(invitation)
            .spawn()
            .unwrap(),
    );

    let output = BufReader::new(client.0.stdout.take().unwrap());
    let (sender, echoes) = mpsc::channel();
    thread::spawn(move || {
        output
            .lines()
            .try_for_each(|line| sender.send(line.unwrap()))
    });
    echoes.recv_timeout(WAIT_TIMEOUT).unwrap();

    for (cut, kept) in [(0, 1), (1, 0)] {
        net.link(kept).restore();
        net.link(cut).cut();
        let ending = format!("from {}", net.link(kept).client_address(Family::V4));
        let start = Instant::now();
        // Wait for several, since the first may have been in flight before the cut.
        for _ in 0..5 {
            while !echoes
                .recv_timeout(WAIT_TIMEOUT)
                .unwrap()
                .ends_with(&ending)
            {
                assert!(start.elapsed() < WAIT_TIMEOUT, "no echo {ending}");
            }
        }
    }
}

#[test]
#[ignore = "needs root, and the examples built"]
fn the_blocking_pair_survives_a_cut() {
    echoes_go_on_whichever_link_is_cut("echo_server", "echo_client");
}

#[test]
#[ignore = "needs root, io_uring, and the examples built"]
fn the_async_pair_survives_a_cut() {
    echoes_go_on_whichever_link_is_cut("async_echo_server", "async_echo_client");
}
