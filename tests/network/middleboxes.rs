//! NATs, firewalls and links that drop large packets.

use mpmosh_testbed::Families::{V4, V6};
use mpmosh_testbed::{Family, Link, Topology, Typist};

use crate::session::{Login, Session, network};

#[test]
#[ignore = "needs root and sshd"]
fn a_nat_rebinds_on_each_path() {
    let net = network(Topology::laptop());
    net.links().iter().for_each(Link::add_client_nat);
    let mut session = Session::start(&net, &[]);
    for (used, other) in [(0, 1), (1, 0)] {
        net.link(other).cut();
        session.assert_echo();
        net.link(used).rebind();
        session.assert_echo();
        net.link(other).restore();
    }
}

#[test]
#[ignore = "needs root and sshd"]
fn the_login_address_is_on_none_of_the_servers_interfaces() {
    let net = network(Topology::laptop().server_behind_nat());
    let mut session = Session::start(&net, &[]);
    session.assert_echo();
    net.link(0).cut();
    session.assert_echo();
}

#[test]
#[ignore = "needs root and sshd"]
fn udp_is_blocked_on_the_login_path() {
    let net = network(Topology::laptop());
    net.link(0).set(|way| way.udp_blocked = true);
    Session::start(&net, &[]).assert_echo();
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
            link.set(|way| way.udp_blocked = true);
            Login {
                host: "twice",
                ..Login::PLAIN
            }
            .start(&net)
            .assert_echo();
            link.set(|way| way.udp_blocked = false);
        }
    }
}

#[test]
#[ignore = "needs root and sshd"]
fn a_full_screen_crosses_a_link_that_drops_large_packets() {
    for families in [V4, V6] {
        let net = network(Topology::laptop().links(&[families]));
        net.limit_packets(1100);
        Login {
            far_end: Typist::SCREENS,
            ..Login::PLAIN
        }
        .start(&net)
        .assert_echo();
    }
}

#[test]
#[ignore = "needs root and sshd"]
fn a_link_starts_to_drop_large_packets() {
    let net = network(Topology::laptop().links(&[V4]));
    let mut session = Login {
        far_end: Typist::SCREENS,
        ..Login::PLAIN
    }
    .start(&net);
    session.assert_echo();
    net.limit_packets(1100);
    session.assert_echo();
}

#[test]
#[ignore = "needs root and sshd"]
fn a_paste_crosses_a_link_that_drops_large_packets() {
    let net = network(Topology::laptop().links(&[V4]));
    let mut session = Session::start(&net, &[]);
    net.limit_packets(1100);
    let mut random = fastrand::Rng::with_seed(1);
    session
        .typist
        .send(&(0..3000).map(|_| random.alphanumeric()).collect::<String>());
    session.assert_echo();
}
