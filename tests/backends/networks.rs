//! Tests that need a network namespace: IPv6, several interfaces, small MTUs and stalled links.

use std::fs::File;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::process;

use mpmosh::backend::{Ecn, Handle, Outgoing, Path};
use mpmosh_sys::{Family, SendFailure, interfaces, udp};
use mpmosh_testbed::Host;
use socket2::SockRef;

use crate::harness::{A, B, Harness, datagram};

on_every_backend! {
    #[ignore = "needs root"] source_destination_and_ecn_are_preserved_in_both_families,
    #[ignore = "needs root"] a_link_local_peer_is_reached_through_the_paths_interface,
    #[ignore = "needs root"] the_paths_interface_overrides_the_default_route,
    #[ignore = "needs root"] a_missing_source_address_fails_only_its_path,
    #[ignore = "needs root"] a_burst_that_the_route_cannot_segment_arrives_in_order,
    #[ignore = "needs root"] a_full_send_buffer_drops_datagrams_and_recovers,
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn wildcard(host: &Host, family: Family) -> UdpSocket {
    // The tests never retransmit, so the links must be up before the first send.
    host.wait_for_network();
    host.enter(|| udp::bind((family.unspecified(), 0).into()).unwrap())
}

/// A sender under token `A`, and the port of a receiver under `B`.
fn two_sockets(harness: &mut Harness, host: &Host, like: IpAddr) -> (Handle, u16) {
    let (sender, _) = harness.add_bound_socket(wildcard(host, Family::of(like)), A);
    (
        sender,
        harness
            .add_bound_socket(wildcard(host, Family::of(like)), B)
            .1
            .port(),
    )
}

fn path(local: &str, remote: &str, port: u16) -> Path {
    Path {
        local: ip(local),
        interface: None,
        remote: SocketAddr::new(ip(remote), port),
    }
}

/// Sends a datagram, and returns the path and ECN mark with which `B` received it.
fn send_and_receive(harness: &mut Harness, sender: Handle, datagram: Outgoing<'_>) -> (Path, Ecn) {
    harness.send(sender, datagram);
    harness
        .run_until(B, |seen| !seen.arrivals.is_empty())
        .arrivals
        .remove(0)
}

/// Two hosts joined by links `one` and `two`. On both, the near end is fe80::1, the far fe80::2.
fn joined_hosts() -> (Host, Host) {
    let (near, far) = (Host::new("near"), Host::new("far"));
    let namespace = far.enter(|| File::open("/proc/thread-self/ns/net").unwrap());
    let fd = namespace.as_raw_fd();
    let namespace = format!("/proc/{}/fd/{fd}", process::id());
    for link in ["one", "two"] {
        near.sh(&format!(
            "ip link add {link} type veth peer name {link} netns {namespace}"
        ));
        for (host, end) in [(&near, 1), (&far, 2)] {
            host.sh(&format!(
                "echo 0 | tee /proc/sys/net/ipv4/conf/*/rp_filter
                 ip link set {link} addrgenmode none up
                 ip address add fe80::{end}/64 dev {link} nodad"
            ));
        }
    }
    (near, far)
}

fn source_destination_and_ecn_are_preserved_in_both_families(mut harness: Harness) {
    let host = Host::new("host");
    host.sh("for n in 1 2; do ip address add 2001:db8::$n dev lo nodad; done");
    for (source, destination) in [("127.0.0.5", "127.0.0.6"), ("2001:db8::1", "2001:db8::2")] {
        let (sender, port) = two_sockets(&mut harness, &host, ip(source));
        for ecn in [Ecn::Unaware, Ecn::Capable, Ecn::Congested] {
            let outgoing = Outgoing::new(path(source, destination, port), ecn, b"x", A);
            // Twice, to make a burst.
            harness.send(sender, outgoing);
            let first = send_and_receive(&mut harness, sender, outgoing);
            let second = harness
                .run_until(B, |seen| !seen.arrivals.is_empty())
                .arrivals
                .remove(0);
            let (received, mark) = first;
            assert_eq!(
                (received.remote.ip(), received.local, mark),
                (ip(source), ip(destination), ecn)
            );
            assert_eq!(first, second);
        }
    }
}

fn a_link_local_peer_is_reached_through_the_paths_interface(mut harness: Harness) {
    let (near, far) = joined_hosts();
    let (sender, from) = harness.add_bound_socket(wildcard(&near, Family::V6), A);
    let (_, to) = harness.add_bound_socket(wildcard(&far, Family::V6), B);
    for link in ["two", "one"] {
        let on = |host: &Host, path| Path {
            interface: host.enter(|| interfaces::index(link)),
            ..path
        };
        let out = on(&near, path("fe80::1", "fe80::2", to.port()));
        let (received, _) = send_and_receive(&mut harness, sender, datagram(out, b"x", A));
        assert_eq!(received, on(&far, path("fe80::2", "fe80::1", from.port())));
    }
}

fn the_paths_interface_overrides_the_default_route(mut harness: Harness) {
    let (near, far) = joined_hosts();
    near.sh(
        "ip address add 198.51.100.1 dev two; ip address add 2001:db8::1 dev two nodad
             for v in 4 6; do
                 ip -$v route add default via inet6 fe80::2 dev one metric 100
                 ip -$v route add default via inet6 fe80::2 dev two metric 200
             done",
    );
    far.sh("ip address add 203.0.113.1 dev lo; ip address add 2001:db8:1::1 dev lo nodad");
    let interface = near.enter(|| interfaces::index("two"));
    for (local, remote) in [
        ("198.51.100.1", "203.0.113.1"),
        ("2001:db8::1", "2001:db8:1::1"),
    ] {
        let family = Family::of(ip(local));
        let socket = wildcard(&near, family);
        if udp::needs_own_socket(family) {
            udp::pin(&socket, interface.unwrap()).unwrap();
        }
        let (sender, _) = harness.add_bound_socket(socket, A);
        let (_, to) = harness.add_bound_socket(wildcard(&far, family), B);
        let out = Path {
            interface,
            ..path(local, remote, to.port())
        };
        let (received, _) = send_and_receive(&mut harness, sender, datagram(out, b"x", A));
        assert_eq!(received.interface, far.enter(|| interfaces::index("two")));
    }
}

fn a_missing_source_address_fails_only_its_path(mut harness: Harness) {
    let host = Host::new("host");
    for (gone, here) in [("198.51.100.1", "127.0.0.1"), ("2001:db8::1", "::1")] {
        let (sender, port) = two_sockets(&mut harness, &host, ip(here));
        harness.send(sender, datagram(path(gone, here, port), b"x", A));
        send_and_receive(
            &mut harness,
            sender,
            datagram(path(here, here, port), b"x", A),
        );
        let (failed, error) = harness.seen(A).failures.pop().unwrap();
        assert_eq!(
            (failed.local, SendFailure::from(&error)),
            (ip(gone), SendFailure::Unusable)
        );
    }
}

fn a_burst_that_the_route_cannot_segment_arrives_in_order(mut harness: Harness) {
    let host = Host::new("host");
    // The kernel will fragment a datagram above the MTU, but not a segment.
    host.sh("ip link set lo mtu 1280");
    let (sender, port) = two_sockets(&mut harness, &host, ip("127.0.0.1"));
    let sizes = [1400, 1400, 1400, 10, 20, 1400, 1400];
    let sent: Vec<_> = (0..)
        .zip(sizes)
        .map(|(mark, len)| vec![mark; len])
        .collect();
    for payload in &sent {
        harness.send(
            sender,
            datagram(path("127.0.0.1", "127.0.0.1", port), payload, A),
        );
    }
    assert_eq!(
        harness
            .run_until(B, |seen| seen.datagrams.len() == sent.len())
            .datagrams,
        sent
    );
    assert!(harness.seen(A).failures.is_empty());
}

fn a_full_send_buffer_drops_datagrams_and_recovers(mut harness: Harness) {
    let host = Host::new("host");
    // Datagrams for a neighbour that never answers ARP keep occupying their socket's send buffer.
    host.add_interface("stuck", &["198.51.100.1/24".into()]);
    let socket = wildcard(&host, Family::V4);
    SockRef::from(&socket).set_send_buffer_size(8000).unwrap();
    let (sender, _) = harness.add_bound_socket(socket, A);
    let (_, to) = harness.add_bound_socket(wildcard(&host, Family::V4), B);
    for len in 1000..1100 {
        harness.send(
            sender,
            datagram(path("0.0.0.0", "198.51.100.2", 9), &vec![0; len], A),
        );
    }
    let failures = &harness
        .run_until(A, |seen| !seen.failures.is_empty())
        .failures;
    assert!(
        failures
            .iter()
            .all(|(_, error)| error.kind() == ErrorKind::WouldBlock)
    );

    host.sh("ip link delete stuck");
    send_and_receive(
        &mut harness,
        sender,
        datagram(path("0.0.0.0", "127.0.0.1", to.port()), b"x", A),
    );
}
