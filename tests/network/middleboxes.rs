//! NATs, firewalls and links that drop large packets.

use mpmosh_testbed::Families::{V4, V6};
use mpmosh_testbed::{Family, Link, Network, Topology, assert_in_some_run};

use crate::session::{LoginOptions, Session, network};

/// The most payloads that starting a session may take: the window's size, an acknowledgement and
/// two retries.
const MAX_PAYLOADS_TO_START: u64 = 4;

/// The most payloads that a message of two or three fragments may take while its sender finds the
/// path's MTU. The search starts within a second, which is time for about six retries.
const MAX_PAYLOADS_TO_FIND_MTU: u64 = 24;

#[track_caller]
fn assert_starts_without_stalling(net: &Network, host: &str) {
    assert_in_some_run(|| {
        let mut session = LoginOptions {
            host,
            ..LoginOptions::DEFAULT
        }
        .start(net);
        session.assert_echo();
        session
            .first_exchange(net)
            .check_payloads_at_most(MAX_PAYLOADS_TO_START)
    });
}

/// Types a key that draws a screen, of which the link must drop a packet as too large.
fn check_screen_crosses(session: &mut Session, net: &Network) -> Result<(), String> {
    let exchange = session.exchange_key(net);
    if !exchange.to_client.lost_a_copy() {
        return Err("the screen went in packets that were all small enough".into());
    }
    exchange.check_payloads_at_most(MAX_PAYLOADS_TO_FIND_MTU)
}

#[test]
#[ignore = "needs root and sshd"]
fn a_nat_rebinds_on_each_path() {
    let net = network(Topology::laptop());
    net.links().iter().for_each(Link::add_client_nat);
    let mut session = Session::start(&net, &[]);
    for (used, other) in [(0, 1), (1, 0)] {
        net.link(other).cut();
        assert_in_some_run(|| {
            session.type_until_primary_is_on(net.link(used));
            net.link(used).rebind();
            session.exchange_key(&net).check_no_retry()
        });
        net.link(other).restore();
    }
}

#[test]
#[ignore = "needs root and sshd"]
fn the_login_address_is_on_none_of_the_servers_interfaces() {
    let net = network(Topology::laptop().server_behind_nat());
    Session::start(&net, &[]).assert_no_cut_costs_a_retry(&net);
}

#[test]
#[ignore = "needs root and sshd"]
fn udp_is_blocked_on_the_login_path() {
    let net = network(Topology::laptop());
    net.link(0).set(|faults| faults.udp_blocked = true);
    assert_starts_without_stalling(&net, "server");
}

/// With UDP blocked on the login path, the server cannot announce its other address.
#[test]
#[ignore = "needs root and sshd"]
fn every_address_of_the_name_is_a_candidate() {
    for (families, family) in [(V4, Family::V4), (V6, Family::V6)] {
        let net = network(Topology::parallel().links(&[V4, families]));
        net.client.add_name(
            "twice",
            &[
                net.login_address(0, Family::V4),
                net.login_address(1, family),
            ],
        );
        // Whichever address ssh picks, one of these rounds blocks it.
        for link in net.links() {
            link.set(|faults| faults.udp_blocked = true);
            assert_starts_without_stalling(&net, "twice");
            link.set(|faults| faults.udp_blocked = false);
        }
    }
}

#[test]
#[ignore = "needs root and sshd"]
fn a_full_screen_crosses_a_link_that_drops_large_packets() {
    for families in [V4, V6] {
        let net = network(Topology::laptop().links(&[families]));
        net.limit_packets(1100);
        assert_in_some_run(|| check_screen_crosses(&mut Session::start_with_screens(&net), &net));
    }
}

#[test]
#[ignore = "needs root and sshd"]
fn a_link_starts_to_drop_large_packets() {
    assert_in_some_run(|| {
        let net = network(Topology::laptop().links(&[V4]));
        let mut session = Session::start_with_screens(&net);
        session.assert_echo();
        net.limit_packets(1100);
        check_screen_crosses(&mut session, &net)
    });
}

#[test]
#[ignore = "needs root and sshd"]
fn a_paste_crosses_a_link_that_drops_large_packets() {
    let mut random = fastrand::Rng::with_seed(1);
    let paste: String = (0..3000).map(|_| random.alphanumeric()).collect();
    assert_in_some_run(|| {
        let net = network(Topology::laptop().links(&[V4]));
        let mut session = Session::start(&net, &[]);
        net.limit_packets(1100);
        session.typist.send(&paste);
        session
            .exchange_key(&net)
            .check_payloads_at_most(MAX_PAYLOADS_TO_FIND_MTU)
    });
}
