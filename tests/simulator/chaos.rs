//! Faults chosen by a seed: no key is lost, doubled or moved, and the screens converge.
//!
//! `SIMULATOR_SEEDS=FIRST..END` picks the seeds. A failure names its own.
//! `SIMULATOR_MINUTES` is the length of the long session.

use std::net::IpAddr;
use std::ops::Range;
use std::panic::catch_unwind;
use std::time::Duration;

use fastrand::Rng;
use mpmosh::internals::terminal::Size;
use mpmosh::multipath::Time;

use crate::network::{Lane, Link, dual_stack, ms, secs, two_families, two_links};
use crate::world::{Mode, World};

/// Timestamps are milliseconds in 16 bits.
const TIMESTAMP_PERIOD: Duration = ms(1 << 16);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    /// New conditions for one direction of a link.
    Lane,
    NatRebinding,
    ClientAddress,
    ServerAddress,
    /// An interface goes down, or comes back.
    Interface,
    /// One clock or both leap ahead, as after a sleep.
    ClockJump,
}

/// With how often each happens, if it is in a seed's mix.
const FAULTS: [(Fault, usize); 6] = [
    (Fault::Lane, 12),
    (Fault::NatRebinding, 2),
    (Fault::ClientAddress, 3),
    (Fault::ServerAddress, 1),
    (Fault::Interface, 2),
    (Fault::ClockJump, 2),
];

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

/// The same network, another host number.
fn renumber(ip: &mut IpAddr, rng: &mut Rng) {
    let text = ip.to_string();
    let text = format!("{}{}", &text[..text.len() - 1], rng.u8(2..10));
    *ip = text.parse().unwrap();
}

struct Chaos {
    world: World,
    /// The links as they were at first.
    healthy: Vec<Link>,
    mix: Vec<Fault>,
    severity: f64,
    suffered: Vec<Fault>,
}

impl Chaos {
    /// A session that has just connected, and may suffer any fault in full.
    fn new(mode: Mode, links: Vec<Link>, seed: u64) -> Self {
        let mut world = World::new(mode, links.clone(), seed);
        world.run(ms(100));
        let mix = FAULTS.map(|(fault, weight)| vec![fault; weight]).concat();
        Self {
            world,
            healthy: links,
            mix,
            severity: 1.0,
            suffered: Vec::new(),
        }
    }

    /// One thing that a user, a command or the network does, and then a pause.
    fn act(&mut self, longest_pause: Duration) {
        let world = &mut self.world;
        let rng = &mut world.rng.fork();
        match rng.u8(..100) {
            0..50 => world.send(&[rng.alphabetic() as u8]),
            50..52 => world.send(&Vec::from_iter(
                (0..rng.u16(1..20_000)).map(|_| rng.lowercase() as u8),
            )),
            52..62 => world.print_noise(),
            62..70 => world.print(format!("\x1b[2;9r\x1b[9H\n{}\x1b[r", rng.u64(..)).as_bytes()),
            70..73 => {
                let size = Size::new(rng.u16(20..120), rng.u16(10..40));
                world.client.resize(world.client_now(), size);
            }
            _ => {
                if let Some(&fault) = rng.choice(&self.mix) {
                    self.inflict(fault, rng);
                }
            }
        }
        self.world.run(longest_pause.mul_f64(rng.f64().powi(4)));
    }

    fn inflict(&mut self, fault: Fault, rng: &mut Rng) {
        self.suffered.push(fault);
        let (world, index) = (&mut self.world, rng.usize(..self.healthy.len()));
        let link = world.link(index);
        match fault {
            Fault::Lane if rng.bool() => upset(&mut link.up, rng, self.severity),
            Fault::Lane => upset(&mut link.down, rng, self.severity),
            Fault::NatRebinding => link.nat_offset = rng.u16(..1000),
            Fault::ClientAddress => link.addresses.iter_mut().for_each(|ip| renumber(ip, rng)),
            // The address of the login stays: with every known one gone, no client could follow.
            Fault::ServerAddress => {
                renumber(world.link(1).reaches.last_mut().unwrap(), rng);
                let addresses = world.network.server_addresses();
                world.server.set_addresses(addresses.into());
            }
            Fault::Interface if link.addresses.is_empty() => {
                link.addresses.clone_from(&self.healthy[index].addresses);
            }
            Fault::Interface => link.addresses.clear(),
            Fault::ClockJump => {
                let jump = match rng.u8(..3) {
                    0 => ms(rng.u64(..5000)),
                    // Old timestamps then look fresh.
                    1 => TIMESTAMP_PERIOD * rng.u32(1..4) - secs(1) + ms(rng.u64(..2000)),
                    _ => secs(rng.u64(..24 * 3600)),
                };
                let (client, server) = rng.choice([(1, 0), (0, 1), (1, 1)]).unwrap();
                world.client_ahead += jump * client;
                world.server_ahead += jump * server;
            }
        }
        if let Fault::ClientAddress | Fault::Interface = fault {
            world.refresh_addresses();
        }
    }

    /// Mends the first link, and either mends or cuts the other.
    fn heal_and_converge(&mut self) {
        let world = &mut self.world;
        for (link, healthy) in world.network.links.iter_mut().zip(&self.healthy) {
            (link.up, link.down) = (healthy.up.clone(), healthy.down.clone());
            if link.addresses.is_empty() {
                link.addresses.clone_from(&healthy.addresses);
            }
        }
        world.refresh_addresses();
        let is_cut = world.rng.bool();
        world.cut(1, is_cut);
        world.run_until(secs(90), |world| world.has_converged());
        assert_eq!(world.executed.len(), world.typed.len());
        assert_eq!((world.outcome, world.reason), (None, None));
    }
}

/// Returns the faults that the seed brought, and whether timestamps wrapped as time went by.
fn run(seed: u64) -> (Vec<Fault>, bool) {
    let mode = [Mode::Adaptive, Mode::Paper, Mode::Stock][seed as usize % 3];
    let links = [two_links, two_families, dual_stack][seed as usize / 3 % 3]();
    let mut chaos = Chaos::new(mode, links, seed);
    let rng = &mut chaos.world.rng;
    chaos.severity = rng.f64();
    // Some faults hide others, so each seed leaves some out.
    for (left_out, _) in FAULTS.into_iter().filter(|_| rng.u8(..4) == 0) {
        chaos.mix.retain(|&fault| fault != left_out);
    }

    let period = |now: Time| (now - Time::ZERO).div_duration_f64(TIMESTAMP_PERIOD) as u64;
    let first_period = period(chaos.world.now);
    for _ in 0..150 {
        chaos.act(secs(2));
    }
    chaos.heal_and_converge();
    (chaos.suffered, period(chaos.world.now) > first_period)
}

#[test]
fn any_mix_of_faults_is_survived() {
    let failed = Vec::from_iter(seeds().filter(|&seed| catch_unwind(|| run(seed)).is_err()));
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}

/// In these, the server came to hold a state that the client had forgotten, and that was newer
/// than the one to which the client's long retry led.
#[test]
fn seeds_that_have_failed_are_survived() {
    for seed in [2353, 3242, 9029, 9743] {
        run(seed);
    }
}

#[test]
fn a_few_seeds_bring_every_fault() {
    let (suffered, wrapped): (Vec<_>, Vec<_>) = (0..3).map(run).unzip();
    for (fault, _) in FAULTS {
        assert!(suffered.concat().contains(&fault), "{fault:?}");
    }
    assert!(wrapped.contains(&true));
}

#[test]
fn a_long_session_is_survived() {
    let minutes = std::env::var("SIMULATOR_MINUTES").map_or(15, |text| text.parse().unwrap());
    let mut chaos = Chaos::new(Mode::Adaptive, dual_stack(), seeds().start);
    for _ in (0..minutes).step_by(15) {
        let end = chaos.world.now + secs(15 * 60);
        while chaos.world.now < end {
            chaos.act(secs(20));
        }
        chaos.heal_and_converge();
        chaos.world.network.sent.clear();
        chaos.world.events.clear();
    }
}
