//! Faults chosen by a seed: no key is lost, doubled or moved, and the screens converge.
//!
//! `SIMULATOR_SEEDS=FIRST..END` picks the seeds. A failure names its own.
//! `SIMULATOR_MINUTES` is the length of the long session.

use std::ops::Range;
use std::panic::catch_unwind;
use std::time::Duration;

use fastrand::Rng;
use mpmosh::internals::terminal::Size;

use crate::network::{Lane, dual_stack, ms, secs, two_families, two_links};
use crate::world::{Mode, World};

fn seeds() -> Range<u64> {
    let Ok(range) = std::env::var("SIMULATOR_SEEDS") else {
        return 0..18;
    };
    let (first, end) = range
        .split_once("..")
        .expect("SIMULATOR_SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

fn upset(lane: &mut Lane, rng: &mut Rng, severity: f64) {
    let mut up_to = |max: f64| {
        if rng.bool() {
            0.0
        } else {
            rng.f64() * max * severity
        }
    };
    lane.delay = Duration::from_secs_f64(up_to(0.5));
    lane.jitter = Duration::from_secs_f64(up_to(0.3));
    lane.loss = up_to(0.6);
    lane.duplication = up_to(0.5);
    lane.cut = up_to(1.0) > 0.5;
    lane.mtu = (up_to(1.0) > 0.7).then_some(1100);
    lane.bits_per_second = (up_to(1.0) > 0.7).then_some(64_000);
}

/// One thing that a user, a command or the network does, and then a pause.
fn act(world: &mut World, severity: f64, longest_pause: Duration) {
    let rng = &mut world.rng.fork();
    let link = rng.usize(..world.network.links.len());
    match rng.u8(..100) {
        0..50 => world.send(&[rng.alphabetic() as u8]),
        50..52 => world.send(&Vec::from_iter(
            (0..rng.u16(1..20_000)).map(|_| rng.lowercase() as u8),
        )),
        52..62 => world.print_noise(),
        62..70 => world.print(format!("\x1b[2;9r\x1b[9H\n{}\x1b[r", rng.u64(..)).as_bytes()),
        70..73 => world
            .client
            .resize(world.now, Size::new(rng.u16(20..120), rng.u16(10..40))),
        73..82 => upset(&mut world.link(link).up, rng, severity),
        82..91 => upset(&mut world.link(link).down, rng, severity),
        91..94 => world.link(link).nat_offset = rng.u16(..1000),
        94..98 => {
            // A new lease: the same network, another host number.
            for ip in &mut world.link(link).addresses {
                let text = ip.to_string();
                *ip = format!("{}{}", &text[..text.len() - 1], rng.u8(2..10))
                    .parse()
                    .unwrap();
            }
            world.refresh_addresses();
        }
        // Both machines sleep, for about as long as it takes timestamps to wrap.
        _ => world.now += ms(rng.u64(60_000..70_000)),
    }
    world.run(longest_pause.mul_f64(rng.f64().powi(4)));
}

fn heal_and_converge(world: &mut World) {
    for link in &mut world.network.links {
        link.both(|lane| *lane = Lane::default());
        link.both(|lane| lane.delay = ms(10));
    }
    world.run_until(secs(90), |world| world.has_converged());
    assert_eq!(world.executed, world.typed);
    assert_eq!((world.outcome, world.reason), (None, None));
}

fn run(seed: u64) {
    let mode = [Mode::Adaptive, Mode::Paper, Mode::Stock][seed as usize % 3];
    let links = [two_links, two_families, dual_stack][seed as usize / 3 % 3]();
    let mut world = World::new(mode, links, seed);
    world.run(ms(100));
    let severity = world.rng.f64();
    for _ in 0..150 {
        act(&mut world, severity, secs(2));
    }
    heal_and_converge(&mut world);
}

#[test]
fn any_mix_of_faults_is_survived() {
    for seed in seeds() {
        assert!(catch_unwind(|| run(seed)).is_ok(), "seed {seed} failed");
    }
}

#[test]
fn a_long_session_is_survived() {
    let minutes = std::env::var("SIMULATOR_MINUTES").map_or(15, |text| text.parse().unwrap());
    let mut world = World::warm(Mode::Adaptive, dual_stack(), seeds().start);
    for _ in (0..minutes).step_by(15) {
        let end = world.now + secs(15 * 60);
        while world.now < end {
            act(&mut world, 1.0, secs(20));
        }
        heal_and_converge(&mut world);
        world.network.sent.clear();
        world.events.clear();
    }
}
