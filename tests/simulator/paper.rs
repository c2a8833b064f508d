//! `Scheduler::Paper` against the paper's equations and its experiment.

use std::time::Duration;

use mpmosh::multipath::{Change, FlowId, Time};

use crate::network::{Direction, dual_stack, ms, secs, two_links};
use crate::world::{Protocol, World, slowest};

/// When the client sent probes, or address requests, on `link` from `since` on.
fn probes(world: &World, link: usize, since: Time) -> Vec<Time> {
    let sent = world
        .network
        .sent
        .iter()
        .filter(|sent| sent.time >= since && sent.link == link);
    sent.filter(|sent| sent.packet.direction == Direction::Up && sent.packet.bytes.len() == 30)
        .filter(|sent| sent.packet.bytes[..2] == flow_on(world, link).0.to_be_bytes())
        .map(|sent| sent.time)
        .collect()
}

/// The flow from `link`'s own address to the server address that it reaches.
fn flow_on(world: &World, link: usize) -> FlowId {
    let link = &world.network.links[link];
    let ends = (link.addresses[0], link.reachable[0]);
    let event = world
        .events
        .iter()
        .find(|event| (event.path.local, event.path.remote.ip()) == ends);
    event.unwrap().flow
}

fn gaps_ms(times: &[Time]) -> Vec<u128> {
    times
        .windows(2)
        .map(|pair| (pair[1] - pair[0]).as_millis())
        .collect()
}

/// Each non-zero value that the paper's `idle_time` has had for the flow on `link`.
fn idle_times(world: &World, link: usize) -> Vec<Duration> {
    let events = world
        .events
        .iter()
        .filter(|event| event.flow == flow_on(world, link));
    let idle = |change| match change {
        Change::Measured { idle, .. } if !idle.is_zero() => Some(idle),
        _ => None,
    };
    events.filter_map(|event| idle(event.change)).collect()
}

/// A session whose RTT variation has decayed to nothing.
fn steady(slow_round_trip: Duration) -> World {
    let mut links = two_links();
    links[1].both_ways(|half| half.delay = slow_round_trip / 2);
    let mut world = World::established(Protocol::Paper, links, 0);
    world.run(secs(120));
    world
}

#[test]
fn the_probe_interval_is_the_delayed_rto_but_at_least_500_ms() {
    for (round_trip, interval) in [(60, 500), (600, 700)] {
        let mut world = steady(ms(round_trip));
        let start = world.now;
        world.run(secs(5));
        let mut gaps = gaps_ms(&probes(&world, 1, start));
        gaps.dedup();
        assert_eq!(gaps, [interval]);
    }
}

#[test]
fn each_lost_probe_adds_an_rto_and_is_followed_at_once_up_to_10_s() {
    let mut world = steady(ms(60));
    world.cut(1, true);
    let start = world.now;
    world.run(secs(60));
    // dRTO = (SRTT + idle_time) + 100 ms, and idle_time grows by (SRTT + idle_time).
    let expected = [160, 220, 340, 580, 1060, 2020, 3940, 7780, 10_000, 10_000];
    assert_eq!(gaps_ms(&probes(&world, 1, start))[..10], expected);
    let idle: Vec<_> = idle_times(&world, 1)
        .iter()
        .map(Duration::as_millis)
        .collect();
    assert_eq!(idle[..4], [60, 180, 420, 900]);
}

#[test]
fn a_late_wake_up_still_adds_only_one_rto() {
    let mut world = steady(ms(60));
    world.cut(1, true);
    let start = world.now;
    world.run_until(secs(1), |world| !probes(world, 1, start).is_empty());
    world.now += secs(4);
    world.run(ms(1));
    assert_eq!(
        Vec::from_iter(idle_times(&world, 1).iter().map(Duration::as_millis)),
        [60]
    );
}

#[test]
fn the_experiment_of_the_results_section() {
    let mut links = two_links();
    links
        .iter_mut()
        .for_each(|link| link.both_ways(|half| half.delay = ms(1)));
    let mut world = World::established(Protocol::Paper, links, 0);

    world.link(1).both_ways(|half| half.delay += ms(150));
    world.type_keys(80);
    assert_eq!(world.link_in_use(), Some(0));

    world.link(0).both_ways(|half| half.delay += ms(100));
    world.type_keys(80);
    assert_eq!(world.link_in_use(), Some(0));

    world.cut(0, true);
    world.send(b"x");
    world.run_until(secs(1), |world| world.link_in_use() == Some(1));
    world.type_keys(80);

    world.cut(0, false);
    world.run_until(secs(11), |world| world.link_in_use() == Some(0));
    assert_eq!(slowest(&world.type_keys(5)), ms(202));
}

#[test]
fn data_takes_one_flow_and_no_flow_is_pinned() {
    let mut world = World::established(Protocol::Paper, dual_stack(), 0);
    world.network.sent.clear();
    world.type_keys(20);
    let on_slow_link = world.network.sent.iter().filter(|sent| sent.link == 1);
    assert_eq!(
        on_slow_link.map(|sent| sent.packet.bytes.len()).max(),
        Some(30)
    );
    let paths = world.client.endpoint().paths();
    assert_eq!(
        Vec::from_iter(paths.iter().map(|path| path.path.interface)),
        [None; 4]
    );
}

#[test]
fn a_client_that_hears_nothing_hops_to_another_port() {
    let mut world = World::established(Protocol::Paper, two_links(), 0);
    let port = |world: &World| {
        let last = world
            .network
            .sent
            .iter()
            .rfind(|sent| sent.packet.direction == Direction::Up);
        last.unwrap().packet.path.remote.port()
    };
    world.run(secs(60));
    assert_eq!(port(&world), 1);
    (0..2).for_each(|link| world.cut(link, true));
    world.run(secs(15));
    assert_eq!(port(&world), 2);
}

#[test]
fn the_server_s_addresses_are_requested_again() {
    let mut world = World::established(Protocol::Paper, two_links(), 0);
    assert_eq!(world.client.endpoint().paths().len(), 4);
    world
        .server
        .set_addresses(world.network.server_addresses()[..1].into());
    world.run_until(secs(61), |world| world.client.endpoint().paths().len() == 2);
}
