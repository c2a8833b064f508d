//! Addresses, routes and interfaces that come and go.

use mpmosh_testbed::Families::{V4, V6};
use mpmosh_testbed::{Topology, WAIT_TIMEOUT};

use crate::session::{Session, network};

#[test]
#[ignore = "needs root and sshd"]
fn the_only_address_changes() {
    for families in [V4, V6] {
        let net = network(Topology::laptop().links(&[families]));
        let mut session = Session::start(&net, &[]);
        for host in 3..6 {
            net.renumber(0, host);
            session.assert_echo();
        }
    }
}

#[test]
#[ignore = "needs root and sshd"]
fn a_new_interface_takes_over() {
    let mut net = network(Topology::laptop().links(&[V4]));
    let mut session = Session::start(&net, &[]);
    net.link(0).cut();
    net.add_link(V4);
    session.assert_echo();
}

#[test]
#[ignore = "needs root and sshd"]
fn a_route_appears_on_an_interface_that_had_none() {
    let net = network(Topology::laptop().links(&[V6, V6]));
    net.client.sh("ip -6 route del default dev eth1");
    let mut session = Session::start(&net, &[]);
    net.link(0).cut();
    session.type_burst();
    net.client.sh("ip -6 route add default dev eth1 metric 200");
    session.assert_echo();
}

#[test]
#[ignore = "needs root and sshd"]
fn every_address_vanishes_and_another_family_appears() {
    let net = network(Topology::laptop().links(&[V4, V6]));
    net.unplug(1);
    let mut session = Session::start(&net, &[]);
    // Round trips enough for the client to learn the server's IPv6 address.
    for _ in 0..5 {
        session.assert_echo();
    }
    net.unplug(0);
    let offline = session.type_burst();
    net.plug(1);
    session.assert_echo();
    let keys = session.typist.keystrokes_since(offline, WAIT_TIMEOUT);
    assert!(keys.iter().all(|key| key.echo.is_some()), "{keys:?}");
}

#[test]
#[ignore = "needs root and sshd"]
fn the_client_wakes_up_on_another_network() {
    let net = network(Topology::laptop());
    net.unplug(1);
    let mut session = Session::start(&net, &[]);
    let pid = session.typist.pid();
    net.client.sh(&format!("kill -STOP {pid}"));
    net.unplug(0);
    net.plug(1);
    net.client.sh(&format!("kill -CONT {pid}"));
    session.assert_echo();
}
