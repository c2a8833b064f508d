//! Links that go silent, slow down, lose packets and come back.

use std::time::{Duration, Instant};

use mpmosh_testbed::Families::{Both, V4, V6};
use mpmosh_testbed::{Direction, Fate, Rate, Sshd, Topology, Typist, WAIT_TIMEOUT, wait_until};

use crate::session::{Login, Session, datagrams, network, network_without_sshd};

/// Cuts each link in turn, for each pairing of the client's backend with the server's.
fn survives_either_cut(topology: Topology) {
    for server_backend in ["uring", "epoll"] {
        let net = network_without_sshd(topology.clone());
        Sshd::default()
            .env("MPMOSH_BACKEND", server_backend)
            .start(&net);
        for backend in ["uring", "epoll"] {
            println!("client on {backend}, server on {server_backend}");
            let mut session = Login {
                backend,
                ..Login::PLAIN
            }
            .start(&net);
            session.wait_for_paths(net.links());
            for link in net.links() {
                link.cut();
                session.assert_echo();
                link.restore();
            }
        }
    }
}

#[test]
#[ignore = "needs root and sshd"]
fn parallel_ipv4_links() {
    survives_either_cut(Topology::parallel());
}

#[test]
#[ignore = "needs root and sshd"]
fn parallel_ipv6_links() {
    survives_either_cut(Topology::parallel().links(&[V6, V6]));
}

#[test]
#[ignore = "needs root and sshd"]
fn one_link_of_each_family() {
    survives_either_cut(Topology::parallel().links(&[V4, V6]));
}

#[test]
#[ignore = "needs root and sshd"]
fn laptop_on_ipv4() {
    survives_either_cut(Topology::laptop());
}

#[test]
#[ignore = "needs root and sshd"]
fn laptop_on_ipv6() {
    survives_either_cut(Topology::laptop().links(&[V6, V6]));
}

#[test]
#[ignore = "needs root and sshd"]
fn laptop_on_both_families() {
    survives_either_cut(Topology::laptop().links(&[Both, Both]));
}

#[test]
#[ignore = "needs root and sshd"]
fn a_link_that_is_silent_one_way_is_avoided() {
    let net = network(Topology::laptop());
    let mut session = Session::start(&net, &[]);
    for direction in [Direction::ToServer, Direction::ToClient] {
        net.link(0).set_one_way(direction, |way| way.cut = true);
        session.assert_echo();
        net.link(0).restore();
    }
}

#[test]
#[ignore = "needs root and sshd"]
fn the_faster_link_is_used_as_delays_change() {
    const SLOW_MS: u64 = 2000;
    let net = network(Topology::laptop());
    let mut session = Session::start(&net, &[]);
    for (slow, fast) in [(0, 1), (1, 0)] {
        net.link(slow).set_rtt_ms(SLOW_MS);
        net.link(fast).set_rtt_ms(20);
        // Only the fast link, both ways, can do this.
        wait_until("a quick echo", || {
            session.assert_echo() < Duration::from_millis(SLOW_MS / 2)
        });
    }
}

#[test]
#[ignore = "needs root and sshd"]
fn every_key_arrives_through_heavy_loss() {
    let net = network(Topology::laptop());
    let mut session = Session::start(&net, &[]);
    net.links()
        .iter()
        .for_each(|link| link.set(|way| way.loss = 0.29));
    let start = Instant::now();
    session
        .typist
        .type_for(Duration::from_secs(3), Duration::from_millis(50));
    let keys = session.typist.keystrokes_since(start, WAIT_TIMEOUT);
    assert!(keys.iter().all(|key| key.echo.is_some()), "{keys:?}");
}

#[test]
#[ignore = "needs root and sshd"]
fn a_congested_link_can_mark_packets_and_the_screen_catches_up() {
    let net = network(Topology::laptop().links(&[V4]));
    let mut session = Login {
        far_end: Typist::SCREENS,
        ..Login::PLAIN
    }
    .start(&net);
    let (queue, mark_after) = (Duration::from_secs(5), Some(Duration::from_millis(20)));
    net.link(0).set(|way| {
        way.rate = Some(Rate {
            bits_per_second: 64_000,
            queue,
            mark_after,
        })
    });
    wait_until("a packet to be marked", || {
        let start = session.type_burst();
        datagrams(net.link(0), start)
            .iter()
            .any(|record| record.fate == Fate::Marked)
    });
    session.assert_echo();
}

#[test]
#[ignore = "needs root, sshd and mosh"]
fn the_client_alone_fails_over_with_a_stock_server() {
    /// A nonce, two timestamps, a fragment header and a tag: more than any multipath probe.
    const SHORTEST_STOCK_PACKET: usize = 8 + 4 + 10 + 16;
    for families in [V4, V6] {
        let net = network(Topology::laptop().links(&[families; 2]));
        net.server.uninstall("mpmosh-server");
        let mut session = Session::start(&net, &[]);
        for link in net.links() {
            link.cut();
            session.assert_echo();
            link.restore();
        }
        for record in net
            .links()
            .iter()
            .flat_map(|link| datagrams(link, session.launched))
        {
            assert!(
                record.udp_len() >= Some(SHORTEST_STOCK_PACKET),
                "{record:?}"
            );
        }
    }
}
