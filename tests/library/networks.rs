//! The socket on hosts with several links.

use std::net::IpAddr;
use std::time::Instant;

use mpmosh::multipath::{Change, Health, Role};
use mpmosh::{Delivery, Socket, SocketOptions};
use mpmosh_testbed::Families::{V4, V6};
use mpmosh_testbed::{Family, Network, Topology, WAIT_TIMEOUT, wait_until};

/// A listener on all of the server's addresses, and a client that is told of only the first.
fn connect(net: &Network, options: &SocketOptions) -> (Socket, Socket) {
    let listen = || Socket::listen("[::]:0".parse().unwrap()).unwrap();
    let (server, mut invitation) = net.server.enter(listen);
    let first = net.login_address(0, Family::V4);
    invitation.addresses.retain(|address| address.ip() == first);
    let client = net.client.enter(|| options.connect(invitation).unwrap());
    (server, client)
}

fn wait_for_primary(client: &Socket, from: IpAddr) {
    wait_until(&format!("data to leave from {from}"), || {
        let mut paths = client.paths().into_iter();
        paths.any(|it| (it.path.local, it.role, it.health) == (from, Role::Primary, Health::Up))
    });
}

fn assert_echo(server: &Socket, client: &Socket) {
    for (from, to) in [(client, server), (server, client)] {
        from.send(b"ping", Delivery::Urgent).unwrap();
        assert_eq!(to.recv_timeout(WAIT_TIMEOUT).unwrap(), b"ping");
    }
}

#[test]
#[ignore = "needs root"]
fn an_idle_client_learns_of_another_family_and_moves_to_it() {
    let net = Network::new(Topology::parallel().links(&[V4, V6]));
    let (server, client) = connect(&net, &SocketOptions::new());
    let v6 = net.link(1).client_address(Family::V6);
    loop {
        let event = client.next_event(WAIT_TIMEOUT).unwrap();
        if (event.path.local, event.change) == (v6, Change::Health(Health::Up)) {
            break;
        }
    }
    net.link(0).cut();
    wait_for_primary(&client, v6);
    assert_echo(&server, &client);
}

#[test]
#[ignore = "needs root"]
fn a_client_uses_an_interface_that_appears() {
    let net = Network::new(Topology::laptop());
    net.unplug(1);
    let (server, client) = connect(&net, &SocketOptions::new());
    assert_echo(&server, &client);
    net.unplug(0);
    net.plug(1);
    wait_for_primary(&client, net.link(1).client_address(Family::V4));
    assert_echo(&server, &client);
}

#[test]
#[ignore = "needs root"]
fn an_excluded_interface_carries_nothing_and_a_backup_is_used_only_after_a_failure() {
    let net = Network::new(Topology::laptop().links(&[V4; 3]));
    net.link(2).set_rtt_ms(60);
    let start = Instant::now();
    let (server, client) = connect(&net, SocketOptions::new().exclude("eth0").backup("eth1"));
    wait_for_primary(&client, net.link(2).client_address(Family::V4));
    net.link(2).cut();
    wait_for_primary(&client, net.link(1).client_address(Family::V4));
    assert_echo(&server, &client);
    let records = net.link(0).records_since(start);
    assert!(records.iter().all(|record| record.udp_ports.is_none()));
}

#[test]
#[ignore = "needs root"]
fn on_loopback_neither_end_is_open_to_the_network_and_dropping_frees_the_ports() {
    let net = Network::new(Topology::laptop());
    let (server, client) = net.client.enter(crate::pair);
    assert_echo(&server, &client);
    let bound = || net.client.sh("ss -Huan | awk '{ print $4 }'");
    let addresses = bound();
    assert!(addresses.lines().count() >= 2, "{addresses}");
    assert!(
        addresses.lines().all(|it| it.starts_with("127.0.0.1:")),
        "{addresses}"
    );
    drop((server, client));
    wait_until("the ports to be free", || bound().is_empty());
}
