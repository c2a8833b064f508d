//! Links that go silent, slow down, lose packets and come back.

use std::time::{Duration, Instant};

use mpmosh_testbed::Families::{Both, V4, V6};
use mpmosh_testbed::{
    Bottleneck, Direction, Sshd, Topology, Verdict, WAIT_TIMEOUT, assert_in_some_run, wait_until,
};

use crate::session::{LoginOptions, Session, datagrams, network, network_without_sshd};

/// Cuts each link in turn, for each pairing of the client's backend with the server's.
fn assert_either_cut_costs_no_retry(topology: Topology) {
    for server_backend in ["uring", "epoll"] {
        let net = network_without_sshd(topology.clone());
        Sshd::default()
            .env("MPMOSH_BACKEND", server_backend)
            .start(&net);
        for backend in ["uring", "epoll"] {
            println!("client on {backend}, server on {server_backend}");
            let mut session = LoginOptions {
                backend,
                ..LoginOptions::DEFAULT
            }
            .start(&net);
            session.assert_no_cut_costs_a_retry(&net);
        }
    }
}

#[test]
#[ignore = "needs root and sshd"]
fn parallel_ipv4_links() {
    assert_either_cut_costs_no_retry(Topology::parallel());
}

#[test]
#[ignore = "needs root and sshd"]
fn parallel_ipv6_links() {
    assert_either_cut_costs_no_retry(Topology::parallel().links(&[V6, V6]));
}

#[test]
#[ignore = "needs root and sshd"]
fn one_link_of_each_family() {
    assert_either_cut_costs_no_retry(Topology::parallel().links(&[V4, V6]));
}

#[test]
#[ignore = "needs root and sshd"]
fn laptop_on_ipv4() {
    assert_either_cut_costs_no_retry(Topology::laptop());
}

#[test]
#[ignore = "needs root and sshd"]
fn laptop_on_ipv6() {
    assert_either_cut_costs_no_retry(Topology::laptop().links(&[V6, V6]));
}

#[test]
#[ignore = "needs root and sshd"]
fn laptop_on_both_families() {
    assert_either_cut_costs_no_retry(Topology::laptop().links(&[Both, Both]));
}

#[test]
#[ignore = "needs root and sshd"]
fn a_link_that_is_silent_one_way_costs_no_retry() {
    let net = network(Topology::laptop());
    let mut session = Session::start(&net, &[]);
    for direction in [Direction::ToServer, Direction::ToClient] {
        session.assert_cut_costs_no_retry(&net, net.link(0), &[direction]);
    }
}

#[test]
#[ignore = "needs root and sshd"]
fn the_faster_link_is_used_as_delays_change() {
    const SLOW_MS: u64 = 2000;
    let net = network(Topology::laptop());
    let mut session = Session::start(&net, &[]);
    for (slow, fast) in [(0, 1), (1, 0)] {
        assert_in_some_run(|| {
            net.links().iter().for_each(|link| link.set_rtt_ms(20));
            session.type_until_links_are_up(net.links());
            net.link(slow).set_rtt_ms(SLOW_MS);
            // A key whose echo waits for the slow link is retried several times meanwhile.
            let exchange = session.exchange_key(&net);
            if !exchange.to_server.took_link(slow) {
                return Err("the slow link was not in use".into());
            }
            exchange.check_no_retry()
        });
        session.type_until_primary_is_on(net.link(fast));
    }
}

#[test]
#[ignore = "needs root and sshd"]
fn every_key_arrives_through_heavy_loss() {
    let net = network(Topology::laptop());
    let mut session = Session::start(&net, &[]);
    net.links()
        .iter()
        .for_each(|link| link.set(|faults| faults.loss = 0.29));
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
    let mut session = Session::start_with_screens(&net);
    let (queue, mark_after) = (Duration::from_secs(5), Some(Duration::from_millis(20)));
    net.link(0).set(|faults| {
        faults.bottleneck = Some(Bottleneck {
            bits_per_second: 64_000,
            queue,
            mark_after,
        })
    });
    wait_until("a packet to be marked", || {
        let start = session.type_burst();
        datagrams(net.link(0), start)
            .iter()
            .any(|record| record.verdict == Verdict::Marked)
    });
    session.assert_echo();
}

#[test]
#[ignore = "needs root, sshd and mosh"]
fn the_client_alone_fails_over_with_a_stock_server() {
    /// A nonce, two timestamps, a fragment header and a tag: more than any multipath probe.
    const SHORTEST_STOCK_PACKET: usize = 8 + 4 + 10 + 16;
    /// The key and its retries take the dead link until one time-out has passed, or two if the
    /// client tries a second route over that link.
    const MAX_LOST: usize = 6;
    for families in [V4, V6] {
        let net = network(Topology::laptop().links(&[families; 2]));
        net.server.uninstall("mpmosh-server");
        let mut session = Session::start(&net, &[]);
        for (link, other) in [(0, 1), (1, 0)].map(|(a, b)| (net.link(a), net.link(b))) {
            assert_in_some_run(|| {
                // Only one link is in use at a time, and this makes it `link`.
                other.cut();
                session.assert_echo();
                other.restore();

                link.cut();
                let span = session.assert_echo();
                link.restore();
                let mut sent = datagrams(link, span.start);
                sent.retain(|it| it.direction == Direction::ToServer && it.time < span.end);
                match sent.len() {
                    1..=MAX_LOST => Ok(()),
                    lost => Err(format!("{lost} datagrams took the dead link")),
                }
            });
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
