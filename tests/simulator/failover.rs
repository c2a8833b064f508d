//! Latency, failover time and traffic of the adaptive scheduler, measured on the virtual clock.

use mpmosh::multipath::{Change, Health, Usage};

use crate::network::{Direction, Link, dual_stack, ms, secs, two_families, two_links};
use crate::world::{KEY_GAP, Protocol, World, percentile, slowest};

/// Each topology, with whether a source address picks its interface there.
fn topologies() -> impl Iterator<Item = (Vec<Link>, bool)> {
    let laptop = |is_ipv4: bool| {
        let mut links = dual_stack();
        for link in &mut links {
            link.addresses.retain(|ip| ip.is_ipv4() == is_ipv4);
            link.reachable.retain(|ip| ip.is_ipv4() == is_ipv4);
        }
        (links, false)
    };
    [
        (two_links(), true),
        (two_families(), true),
        (dual_stack(), false),
        laptop(true),
        laptop(false),
    ]
    .into_iter()
}

/// An established session on each topology.
fn worlds() -> impl Iterator<Item = World> {
    topologies()
        .zip(0..)
        .map(|((links, routes_by_source), seed)| {
            let mut world = World::new(Protocol::Adaptive, links, seed);
            world.network.routes_by_source = routes_by_source;
            world.run(secs(2));
            world.type_keys(20);
            world
        })
}

fn lossy(mut links: Vec<Link>) -> Vec<Link> {
    for link in &mut links {
        link.both_ways(|half| (half.delay, half.loss) = (ms(50), 0.29));
    }
    links
}

/// The command redraws its screen every `gap_ms`, `frames` times.
fn flood(world: &mut World, frames: u32, gap_ms: u64) {
    for _ in 0..frames {
        world.print_noise();
        world.run(ms(gap_ms));
    }
}

#[test]
fn an_echo_costs_exactly_the_round_trip() {
    for protocol in Protocol::ALL {
        assert_eq!(
            World::established(protocol, two_links(), 0).type_keys(100),
            [ms(20); 100],
            "{protocol:?}"
        );
    }
}

#[test]
fn a_silent_link_costs_only_the_spare_flow_s_round_trip() {
    for idle in [0, 7, 600] {
        for (up, down) in [(true, true), (true, false), (false, true)] {
            for mut world in worlds() {
                world.run(secs(idle));
                (world.link(0).up.cut, world.link(0).down.cut) = (up, down);
                assert!(
                    slowest(&world.type_keys(50)) <= ms(60),
                    "{idle} s, {up} {down}"
                );
                assert_eq!(world.link_in_use(), Some(1));
            }
        }
    }
}

#[test]
fn traffic_leaves_a_link_whose_round_trip_grows_by_300_ms() {
    for mut world in worlds() {
        world.link(0).both_ways(|half| half.delay += ms(150));
        assert!(slowest(&world.type_keys(100)) <= ms(60));
        assert_eq!(world.link_in_use(), Some(1));
    }
}

#[test]
fn a_link_that_returns_is_soon_in_use() {
    for mut world in worlds() {
        world.cut(0, true);
        world.type_keys(125);
        world.cut(0, false);
        world.type_keys((ms(1300).as_millis() / KEY_GAP.as_millis()) as usize);
        assert_eq!(world.link_in_use(), Some(0));
        assert_eq!(world.type_keys(10), [ms(20); 10]);
    }
}

#[test]
fn heavy_loss_adds_little_to_echo_times() {
    for seed in 0..5 {
        for links in [two_links(), two_links()[..1].to_vec()] {
            let count = links.len();
            let p95 = percentile(
                &World::established(Protocol::Adaptive, lossy(links), seed).type_keys(300),
                95,
            );
            assert!(p95 <= ms(130), "{p95:?} on {count} links with seed {seed}");
        }
    }
}

#[test]
fn idling_costs_under_100_bytes_a_second() {
    for mut world in worlds() {
        world.run(secs(10));
        let start = world.now;
        world.run(secs(120));
        let rate = world.network.bytes_since(start) / 120;
        assert!(rate <= 100, "{rate} bytes a second");
        assert!(world.now - world.client.contact().last_heard.unwrap() < secs(5));
    }
}

#[test]
fn large_updates_are_sent_once() {
    let cost = |protocol, links| {
        let mut world = World::established(protocol, links, 0);
        let start = world.now;
        flood(&mut world, 100, 100);
        assert!(world.has_converged());
        world.network.bytes_since(start)
    };
    let one_path = cost(Protocol::Stock, two_links()[..1].to_vec());
    for (links, _) in topologies() {
        let bytes = cost(Protocol::Adaptive, links);
        assert!(bytes * 100 <= one_path * 110, "{bytes} against {one_path}");
    }
}

#[test]
fn output_with_no_typing_fails_over_too() {
    for mut world in worlds() {
        flood(&mut world, 20, 100);
        world.link(0).down.cut = true;
        world.print_noise();
        assert!(world.run_until(secs(5), |world| world.has_converged()) < ms(150));
        flood(&mut world, 10, 100);
        assert_eq!(world.link_in_use(), Some(1));
    }
}

#[test]
fn a_slow_link_s_queue_stays_short() {
    for protocol in [Protocol::Adaptive, Protocol::Stock] {
        let mut links = two_links()[..1].to_vec();
        links[0].both_ways(|half| half.bits_per_second = Some(64_000));
        let mut world = World::established(protocol, links, 0);
        assert!(slowest(&world.type_keys(100)) < ms(60));

        // One frame takes a quarter of a second on this link.
        flood(&mut world, 100, 20);
        for _ in 0..10 {
            flood(&mut world, 100, 20);
            let echo = world.type_keys(1)[0];
            assert!(echo < ms(900), "{echo:?} in {protocol:?}");
        }
    }
}

#[test]
fn congestion_marks_shorten_the_queue() {
    let bytes = |mark_after| {
        let mut links = two_links()[..1].to_vec();
        links[0].down.bits_per_second = Some(400_000);
        links[0].down.mark_after = mark_after;
        let mut world = World::established(Protocol::Adaptive, links, 0);
        let start = world.now;
        flood(&mut world, 500, 20);
        world.network.bytes_since(start)
    };
    let (marked, unmarked) = (bytes(Some(ms(5))), bytes(None));
    assert!(marked * 10 < unmarked * 8, "{marked} against {unmarked}");
}

#[test]
fn a_black_hole_for_large_packets_is_found_quickly() {
    for mtu in [1100, 576] {
        for already_flooded in [false, true] {
            let mut world = World::established(Protocol::Adaptive, two_links()[..1].to_vec(), 0);
            flood(&mut world, if already_flooded { 5 } else { 0 }, 100);
            world.link(0).both_ways(|half| half.mtu = Some(mtu));
            world.print_noise();
            world.send(&Vec::from_iter(
                (0..3000).map(|_| fastrand::alphabetic() as u8),
            ));
            world.run_until(secs(3), |world| world.has_converged());
        }
    }
}

#[test]
fn a_nat_may_rebind_on_every_path() {
    for mut world in worlds() {
        for offset in [100, 200] {
            world.link(0).nat_port_offset = offset;
            world.link(1).nat_port_offset = offset;
            assert_eq!(world.type_keys(5), [ms(20); 5]);
        }
        world.link(0).nat_port_offset = 300;
        world.print_noise();
        world.run_until(secs(5), |world| world.has_converged());
    }
}

#[test]
fn a_session_resumes_in_another_family_after_an_hour_with_no_address() {
    for protocol in [Protocol::Adaptive, Protocol::Paper] {
        let mut links = two_families();
        let later = std::mem::take(&mut links[1].addresses);
        let mut world = World::established(protocol, links, 0);
        world.link(0).addresses.clear();
        world.refresh_addresses();
        world.send(b"buffered");
        world.run(secs(3600));
        world.link(1).addresses = later;
        world.refresh_addresses();
        world.run_until(ms(300), |world| world.has_converged());
    }
}

#[test]
fn a_session_connects_though_the_login_path_is_blocked() {
    for protocol in [Protocol::Adaptive, Protocol::Stock] {
        let mut world = World::new(protocol, dual_stack(), 0);
        world.cut(0, true);
        world.send(b"x");
        world.run_until(secs(2), |world| world.has_converged());
    }
}

#[test]
fn a_backup_link_carries_data_only_while_nothing_else_works() {
    let mut links = dual_stack();
    links[0].usage = Usage::Backup;
    let mut world = World::new(Protocol::Adaptive, links, 0);
    // Probes are 30 bytes, and everything with a payload is over 50.
    let data_on_backup = |world: &mut World| {
        let sent = std::mem::take(&mut world.network.sent);
        sent.iter().any(|sent| {
            let is_address_list =
                sent.packet.direction == Direction::Down && sent.packet.bytes.len() > 80;
            sent.link == 0 && sent.packet.bytes.len() > 50 && !is_address_list
        })
    };
    world.type_keys(50);
    assert!(!data_on_backup(&mut world));

    world.cut(1, true);
    assert!(slowest(&world.type_keys(50)) < secs(2));
    assert!(data_on_backup(&mut world));

    world.cut(1, false);
    world.type_keys(15);
    data_on_backup(&mut world);
    world.type_keys(50);
    assert!(!data_on_backup(&mut world));
}

#[test]
fn flows_that_never_answer_cost_almost_nothing() {
    let mut links = two_links();
    links.extend((3..60).map(|n| Link::new(ms(1), &[&format!("172.17.{n}.1")], &[])));
    let mut world = World::established(Protocol::Adaptive, links, 0);
    assert!(world.client.endpoint().paths().len() <= 16);
    world.run(secs(600));
    let start = world.now;
    world.run(secs(600));
    let wasted = world
        .network
        .sent
        .iter()
        .filter(|sent| sent.time >= start && sent.link > 1);
    assert!(wasted.map(|sent| sent.ip_len).sum::<usize>() / 600 <= 3);
}

#[test]
fn similar_links_do_not_flap() {
    let mut links = two_links();
    links
        .iter_mut()
        .for_each(|link| link.both_ways(|half| (half.delay, half.jitter) = (ms(20), ms(4))));
    let mut world = World::established(Protocol::Adaptive, links, 0);
    world.events.clear();
    world.type_keys(500);
    let changed = |change| matches!(change, Change::Role(_) | Change::Health(Health::Suspect));
    assert_eq!(
        world
            .events
            .iter()
            .filter(|event| changed(event.change))
            .count(),
        0
    );
}

#[test]
fn against_a_stock_server_the_client_alone_fails_over_and_comes_back() {
    for (up, down) in [(true, true), (true, false), (false, true)] {
        let mut world = World::established(Protocol::Stock, dual_stack(), 0);
        world.network.routes_by_source = false;
        (world.link(0).up.cut, world.link(0).down.cut) = (up, down);
        let stall = slowest(&world.type_keys(100));
        assert!(stall < ms(500), "{stall:?} with {up} {down}");
        world.cut(0, false);
        world.type_keys(50);
        assert_eq!(world.type_keys(10), [ms(20); 10]);
    }
}

#[test]
fn against_a_stock_server_a_lost_acknowledgement_causes_no_failover() {
    let mut world = World::established(Protocol::Stock, dual_stack(), 0);
    world.run(ms(200));
    world.events.clear();
    world.link(0).up.cut = true;
    world.print(b"\x1b[5Hnews");
    world.run(ms(130));
    world.link(0).up.cut = false;
    world.run(secs(2));
    assert!(
        !world
            .events
            .iter()
            .any(|event| matches!(event.change, Change::Role(_)))
    );
}

#[test]
fn against_a_stock_server_bridges_do_not_delay_failover_and_failback_needs_no_typing() {
    let mut links = dual_stack();
    links[1].usage = Usage::Backup;
    links[1].both_ways(|half| half.delay = ms(5));
    let mut world = World::established(Protocol::Stock, links, 0);
    let mut sources = world.network.sources();
    for n in 0..10 {
        let mut bridge = sources[0].clone();
        (bridge.address.ip, bridge.address.default_route) = ([172, 17, n, 1].into(), None);
        sources.push(bridge);
    }
    world.client.endpoint().set_sources(world.now, sources);
    world.type_keys(5);

    world.cut(0, true);
    assert!(slowest(&world.type_keys(5)) < ms(300));
    world.cut(0, false);
    flood(&mut world, 60, 100);
    assert_eq!(world.link_in_use(), Some(0));
}
