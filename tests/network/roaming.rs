//! Addresses, routes and interfaces that come and go.

use mpmosh_testbed::Families::{V4, V6};
use mpmosh_testbed::{Network, Topology, WAIT_TIMEOUT, assert_in_some_run};

use crate::session::{Session, network};

/// Types a key just after a change of addresses. It may be retried while the new flow's first probe
/// is under way, and the acknowledgement before it may have found no address to leave from.
fn check_new_address_is_used(session: &mut Session, net: &Network) -> Result<(), String> {
    session.exchange_key(net).check_payloads_at_most(4)
}

#[test]
#[ignore = "needs root and sshd"]
fn the_only_address_changes() {
    for families in [V4, V6] {
        let net = network(Topology::laptop().links(&[families]));
        let mut session = Session::start(&net, &[]);
        let mut hosts = (3..=13).cycle();
        for _ in 0..3 {
            assert_in_some_run(|| {
                net.renumber(0, hosts.next().unwrap());
                check_new_address_is_used(&mut session, &net)
            });
        }
    }
}

#[test]
#[ignore = "needs root and sshd"]
fn a_new_interface_takes_over() {
    assert_in_some_run(|| {
        let mut net = network(Topology::laptop().links(&[V4]));
        let mut session = Session::start(&net, &[]);
        net.link(0).cut();
        net.add_link(V4);
        check_new_address_is_used(&mut session, &net)
    });
}

#[test]
#[ignore = "needs root and sshd"]
fn a_route_appears_on_an_interface_that_had_none() {
    assert_in_some_run(|| {
        let net = network(Topology::laptop().links(&[V6, V6]));
        net.client.sh("ip -6 route del default dev eth1");
        let mut session = Session::start(&net, &[]);
        net.link(0).cut();
        session.type_burst();
        net.client.sh("ip -6 route add default dev eth1 metric 200");
        // The flow's last probe, which had no route, may take 500 ms to time out.
        session.exchange_key(&net).check_payloads_at_most(8)
    });
}

#[test]
#[ignore = "needs root and sshd"]
fn every_address_vanishes_and_another_family_appears() {
    assert_in_some_run(|| {
        let net = network(Topology::laptop().links(&[V4, V6]));
        net.unplug(1);
        let mut session = Session::start(&net, &[]);
        // These round trips give the client time to learn the server's IPv6 address.
        for _ in 0..5 {
            session.assert_echo();
        }
        net.unplug(0);
        let offline = session.type_burst();
        net.plug(1);
        let exchange = session.exchange_key(&net);
        let keys = session.typist.keystrokes_since(offline, WAIT_TIMEOUT);
        assert!(keys.iter().all(|key| key.echo.is_some()), "{keys:?}");
        // The five keys typed offline and their retries reached no link, so they count too.
        exchange.check_payloads_at_most(20)
    });
}

#[test]
#[ignore = "needs root and sshd"]
fn the_client_wakes_up_on_another_network() {
    assert_in_some_run(|| {
        let net = network(Topology::laptop());
        net.unplug(1);
        let mut session = Session::start(&net, &[]);
        let pid = session.typist.pid();
        net.client.sh(&format!("kill -STOP {pid}"));
        net.unplug(0);
        net.plug(1);
        net.client.sh(&format!("kill -CONT {pid}"));
        check_new_address_is_used(&mut session, &net)
    });
}
