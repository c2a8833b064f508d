//! Replays, forgeries and spoofed addresses, from an attacker who sees the traffic but has no key.

use std::collections::HashSet;

use mpmosh::internals::login::{Terms, Wire};
use mpmosh::multipath::{Path, PathStats, Scheduler};

use crate::network::{Direction, Packet, dual_stack, ms, secs, two_links};
use crate::world::{Protocol, World};

/// `packet` with a victim's address, on link 1, as its source.
fn with_spoofed_source(packet: &Packet) -> Packet {
    let path = Path {
        remote: "10.0.2.2:666".parse().unwrap(),
        ..packet.path
    };
    Packet {
        path,
        ..packet.clone()
    }
}

/// The bytes that the server has sent to the address of [`with_spoofed_source`].
fn bytes_sent_to_victim(world: &World) -> usize {
    let sent = world
        .network
        .sent
        .iter()
        .filter(|sent| sent.packet.direction == Direction::Down);
    sent.filter(|sent| sent.link == 1)
        .map(|sent| sent.packet.bytes.len())
        .sum()
}

fn path_stats(world: &mut World) -> [Vec<PathStats>; 2] {
    [
        world.client.endpoint().paths(),
        world.server.session().paths(),
    ]
}

#[test]
fn junk_and_replays_change_nothing_and_get_no_reply() {
    for protocol in Protocol::ALL {
        let mut world = World::established(protocol, two_links()[..1].to_vec(), 0);
        world.run(ms(150));
        world.run_until(secs(1), |world| world.network.next_arrival().is_none());
        let (genuine, before) = (
            std::mem::take(&mut world.network.sent),
            path_stats(&mut world),
        );

        for packet in genuine.iter().map(|sent| &sent.packet) {
            let with = |bytes| Packet {
                bytes,
                ..packet.clone()
            };
            let len = packet.bytes.len();
            let mut altered = packet.bytes.clone();
            altered[world.rng.usize(..len)] ^= 1 << world.rng.u8(..8);
            let back = if packet.direction == Direction::Up {
                Direction::Down
            } else {
                Direction::Up
            };
            for forgery in [
                packet.clone(),
                with_spoofed_source(packet),
                Packet {
                    direction: back,
                    ..packet.clone()
                },
                with(altered),
                with(packet.bytes[..world.rng.usize(..len)].into()),
                with((0..len).map(|_| world.rng.u8(..)).collect()),
            ] {
                world.network.deliver_at(world.now, forgery);
            }
        }
        world.run(ms(0));
        assert_eq!(path_stats(&mut world), before, "{protocol:?}");
        assert_eq!(world.network.sent.len(), 0, "{protocol:?}");
    }
}

#[test]
fn a_late_address_request_gets_no_reply_and_moves_no_flow() {
    let mut links = two_links();
    links[1].reachable.clear();
    let mut world = World::new(Protocol::Paper, links, 0);
    // The request leaves as soon as the first probe is answered. Hold it back.
    world.run(ms(19));
    world.link(0).up.cut = true;
    world.run(ms(2));
    world.link(0).up.cut = false;
    let request = world
        .network
        .sent
        .iter()
        .rfind(|sent| sent.packet.bytes.len() == 30)
        .unwrap();
    let request = with_spoofed_source(&request.packet);
    world.type_keys(1);

    world.network.sent.clear();
    let received = |world: &mut World| world.server.list(world.now).unwrap().bytes_received;
    let before = received(&mut world);
    world.network.deliver_at(world.now, request);
    world.run(ms(0));
    assert_eq!(
        (received(&mut world) - before, world.network.sent.len()),
        (30, 0)
    );
    assert_eq!(world.server.session().paths()[0].path.remote.port(), 1);
}

#[test]
fn an_unvalidated_address_gets_at_most_three_times_what_came_from_it() {
    for protocol in Protocol::ALL {
        let mut links = two_links();
        links[1].reachable.clear();
        let mut world = World::established(protocol, links, 0);
        world.link(0).up.cut = true;
        world.network.sent.clear();

        // Every packet of the client's is intercepted, and forwarded with a victim's address.
        let (mut relayed, mut received) = (0, 0);
        for _ in 0..100 {
            world.send(b"x");
            world.print_noise();
            world.run(ms(50));
            let new = world.network.sent[relayed..].to_vec();
            for sent in &new {
                if (sent.link, sent.packet.direction) == (0, Direction::Up) {
                    received += sent.packet.bytes.len();
                    world
                        .network
                        .deliver_at(world.now, with_spoofed_source(&sent.packet));
                }
            }
            relayed = world.network.sent.len();
        }
        assert!(
            (1..=3 * received).contains(&bytes_sent_to_victim(&world)),
            "{protocol:?}: {} for {received}",
            bytes_sent_to_victim(&world)
        );
    }
}

#[test]
fn a_client_probes_only_announced_addresses_that_are_remote_unicast() {
    let bad = [
        "0.0.0.0",
        "255.255.255.255",
        "224.0.0.1",
        "127.0.0.1",
        "::1",
        "ff02::1",
    ];
    // The addresses go in the login's terms, because a server would filter them from its reply.
    let terms = Terms {
        addresses: bad.iter().map(|ip| ip.parse().unwrap()).collect(),
        ..Terms::default()
    };
    let mut world = World::with_wire(&Wire::Multipath(terms), Scheduler::Adaptive, two_links(), 0);
    world.run(secs(2));
    let probed: HashSet<_> = world.events.iter().map(|event| event.path.remote).collect();
    assert_eq!(probed, HashSet::from_iter(world.network.server_addresses()));
}

#[test]
fn no_nonce_repeats_across_flow_reuse_port_hops_and_duplicates() {
    for protocol in Protocol::ALL {
        let mut links = dual_stack();
        links
            .iter_mut()
            .for_each(|link| link.both_ways(|half| half.loss = 0.1));
        let mut world = World::established(protocol, links, 0);
        for host in 3..50 {
            world.link(0).addresses[0] = format!("10.0.1.{host}").parse().unwrap();
            world.refresh_addresses();
            world.type_keys(2);
            (0..2).for_each(|link| world.cut(link, true));
            world.run(secs(if host % 10 == 0 { 25 } else { 0 }));
            (0..2).for_each(|link| world.cut(link, false));
        }
        let nonces: HashSet<_> = world
            .network
            .sent
            .iter()
            .map(|sent| &sent.packet.bytes[..8])
            .collect();
        assert_eq!(nonces.len(), world.network.sent.len(), "{protocol:?}");
        // A flow's ID is in the nonce's first two bytes.
        assert!(
            nonces.iter().all(|nonce| nonce[1] < 6),
            "flow IDs are reused in {protocol:?}"
        );
    }
}
