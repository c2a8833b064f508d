//! Sessions whose keys renew themselves, through loss, reordering, outages and suspends.

use std::collections::BTreeSet;
use std::time::Duration;

use mpmosh::internals::client::SessionEnd;
use mpmosh::internals::login::{Capability, Terms, Wire};
use mpmosh::multipath::{Scheduler, Time};

use crate::network::{Direction, Link, dual_stack, ms, secs, two_families, two_links};
use crate::world::{World, slowest};

const EPOCH: Duration = secs(120);
const WEEK: Duration = secs(7 * 24 * 3600);

/// The round trip of the faster of [`two_links`].
const ROUND_TRIP: Duration = ms(20);

fn start(capabilities: &[Capability], links: Vec<Link>, seed: u64) -> World {
    let wire = Wire::Multipath(Terms {
        capabilities: capabilities.iter().copied().collect(),
        ..Terms::default()
    });
    let mut world = World::with_wire(&wire, Scheduler::Adaptive, links, seed);
    world.run(secs(2));
    world.type_keys(5);
    world
}

fn rekeying(links: Vec<Link>, seed: u64) -> World {
    start(&[Capability::Rekey], links, seed)
}

/// The epochs, modulo 64, of the packets that were sent in `direction` from `since` on.
fn epochs(world: &World, direction: Direction, since: Time) -> BTreeSet<u8> {
    (world.network.sent.iter())
        .filter(|sent| sent.time >= since && sent.packet.direction == direction)
        .map(|sent| sent.packet.bytes[0] & 0x7f)
        .collect()
}

/// Runs for `duration` with one end stopped: it runs no timer, and gets no packet.
fn suspend(world: &mut World, is_client: bool, duration: Duration) {
    (0..2).for_each(|link| world.cut(link, true));
    world.run_until(secs(1), |world| world.network.next_arrival().is_none());
    let host = world.server.host.take_if(|_| !is_client);
    world.client_end = is_client.then_some(SessionEnd::Quit);

    // After ten minutes the other end has done all that it will do to its keys.
    world.run(secs(600));
    world.now += duration - secs(600);

    world.client_end = None;
    world.server.host = host.or(world.server.host.take());
    (0..2).for_each(|link| world.cut(link, false));
}

#[test]
fn an_idle_session_renews_its_keys_for_under_66_bytes_a_second() {
    let one_link = two_links()[..1].to_vec();
    for links in [one_link, two_links(), two_families(), dual_stack()] {
        let mut world = rekeying(links, 0);
        world.run(secs(10));
        let start = world.now;
        world.run(EPOCH * 10);
        for direction in [Direction::Up, Direction::Down] {
            assert_eq!(epochs(&world, direction, Time::ZERO), (1..=11).collect());
        }
        let rate = world.network.bytes_since(start) as u64 / (EPOCH * 10).as_secs();
        assert!(rate < 66, "{rate} bytes a second");
    }
}

#[test]
fn renewal_costs_no_byte_and_delays_no_key() {
    let [renewed, fixed] = [&[Capability::Rekey][..], &[]].map(|capabilities| {
        let mut world = start(capabilities, two_links(), 0);
        let echoes = world.type_keys(2200);
        let epochs = epochs(&world, Direction::Up, Time::ZERO);
        (epochs, (echoes, world.network.bytes_since(Time::ZERO)))
    });
    assert_eq!((renewed.0, fixed.0), ([1, 2, 3].into(), [0].into()));
    assert!(renewed.1 == fixed.1);
}

#[test]
fn the_epoch_wraps_around_under_loss_and_reordering() {
    for seed in 0..2 {
        let mut links = two_links();
        links[1].both_ways(|half| half.delay = ms(900));
        for link in &mut links {
            link.both_ways(|half| (half.loss, half.jitter, half.duplication) = (0.3, ms(300), 0.1));
        }
        let mut world = rekeying(links, seed);
        for _ in 0..70 {
            world.run(EPOCH);
            world.type_keys(3);
        }
        assert_eq!(epochs(&world, Direction::Up, Time::ZERO), (0..64).collect());
    }
}

#[test]
fn the_first_key_after_a_week_of_suspend_takes_one_round_trip() {
    for is_client in [true, false] {
        // The middle of an epoch, and each side of its end.
        for wait in [secs(30), EPOCH - secs(2), EPOCH + secs(1)] {
            let mut world = rekeying(two_links(), 0);
            world.run(wait);
            suspend(&mut world, is_client, WEEK);
            let echo = world.type_keys(1)[0];
            assert!(echo <= ROUND_TRIP, "{echo:?}: {is_client}, {wait:?}");
            assert_renews(&mut world);
        }
    }
}

#[test]
fn a_session_survives_a_suspend_that_a_clock_does_not_count() {
    for is_client in [true, false] {
        let mut world = rekeying(two_links(), 0);
        // Leaves room to set either clock back.
        (world.client_clock_offset, world.server_clock_offset) = (WEEK, WEEK);
        world.type_keys(5);
        suspend(&mut world, is_client, WEEK);
        match is_client {
            true => world.client_clock_offset -= WEEK,
            false => world.server_clock_offset -= WEEK,
        }
        let echo = slowest(&world.type_keys(3));
        assert!(echo < secs(7), "{echo:?}");
        assert_renews(&mut world);
    }
}

#[test]
fn keys_still_arrive_while_nothing_comes_back() {
    let mut world = rekeying(two_links(), 0);
    (0..2).for_each(|link| world.link(link).down.cut = true);
    world.run(EPOCH * 30);
    world.send(b"x");
    world.run_until(ms(100), |world| world.delivered == world.typed);

    (0..2).for_each(|link| world.link(link).down.cut = false);
    world.run_until(secs(5), |world| world.has_converged());
    assert_renews(&mut world);
}

#[test]
fn an_outage_of_either_direction_may_start_at_any_point_of_an_epoch() {
    for seed in 0..40 {
        let mut world = rekeying(two_links(), seed);
        // Every other outage starts while the first packet of an epoch is on its way.
        match seed % 2 {
            0 => world.run(EPOCH.mul_f64(seed as f64 / 40.0)),
            _ => drop(world.run_until(EPOCH * 2, |world| {
                (world.network.sent.last()).is_some_and(|sent| sent.packet.bytes[0] & 0x7f == 2)
            })),
        }
        for link in &mut world.network.links {
            (link.up.cut, link.down.cut) = (seed % 4 < 2, seed % 4 >= 2);
        }
        world.run(EPOCH * 3);
        (0..2).for_each(|link| world.cut(link, false));
        let echo = slowest(&world.type_keys(3));
        assert!(echo < ms(200), "{echo:?} with seed {seed}");
        assert_renews(&mut world);
    }
}

/// Asserts that both ends move on to another epoch, and that the session works there.
#[track_caller]
fn assert_renews(world: &mut World) {
    let start = world.now;
    world.run(EPOCH + secs(10));
    world.type_keys(1);
    for direction in [Direction::Up, Direction::Down] {
        assert!(epochs(world, direction, start).len() >= 2);
    }
}
