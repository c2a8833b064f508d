//! Random faults, chosen by a seed. No key may be lost, duplicated or reordered, and once the
//! network is repaired the client's screen, modes and history must match the command's.
//!
//! `SIMULATOR_SEEDS=FIRST..END` picks the seeds. A failure prints its seed.
//! `SIMULATOR_MINUTES` is the length of the long session.

use std::net::IpAddr;
use std::ops::Range;
use std::panic::catch_unwind;
use std::time::Duration;

use fastrand::Rng;
use mpmosh::internals::control::Open;
use mpmosh::internals::server::SessionState;
use mpmosh::internals::terminal::Size;
use mpmosh::multipath::Time;

use crate::network::{HalfLink, Link, dual_stack, ms, secs, two_families, two_links};
use crate::random_output::random_output;
use crate::world::{Protocol, World};

/// Packet timestamps are milliseconds in 16 bits, so they wrap after this long.
const TIMESTAMP_PERIOD: Duration = ms(1 << 16);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    /// One direction of a link gets a new delay, loss rate, MTU and so on.
    Impairment,
    NatRebinding,
    /// One of the client's interfaces is renumbered.
    ClientAddress,
    /// One of the server's addresses is replaced.
    ServerAddress,
    /// An interface goes down, or comes back.
    Interface,
    /// One clock or both leap ahead, as after a sleep.
    ClockJump,
    /// The host stops in good order, and its keeper looks for the next.
    HostStop,
    /// The host is killed, and the client resumes with the next.
    HostCrash,
    /// The daemon stays down after a stop, or starts again.
    Daemon,
}

/// What the command prints.
#[derive(Clone, Copy, PartialEq)]
enum Workload {
    /// Unstyled text, without the scrollback capability. The regression seeds depend on the exact
    /// packets that this leads to.
    PlainText,
    /// Everything in [`random_output`] as well, with the scrollback capability.
    AllFeatures,
    /// The same, with all that a launcher offers, and with [`HOST_FAULTS`].
    Resumable,
}

/// Each fault, and its relative frequency.
const FAULTS: [(Fault, usize); 6] = [
    (Fault::Impairment, 12),
    (Fault::NatRebinding, 2),
    (Fault::ClientAddress, 3),
    (Fault::ServerAddress, 1),
    (Fault::Interface, 2),
    (Fault::ClockJump, 2),
];

/// The faults that only a session that resumes survives.
const HOST_FAULTS: [(Fault, usize); 3] = [
    (Fault::HostStop, 4),
    (Fault::HostCrash, 2),
    (Fault::Daemon, 1),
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

/// Gives `half` random impairments. `severity`, from 0 to 1, scales them.
fn impair(half: &mut HalfLink, rng: &mut Rng, severity: f64) {
    let mut up_to = |max: f64| {
        if rng.bool() {
            0.0
        } else {
            rng.f64() * max * severity
        }
    };
    half.delay = Duration::from_secs_f64(up_to(0.5));
    half.jitter = Duration::from_secs_f64(up_to(0.3));
    half.loss = up_to(0.6);
    half.duplication = up_to(0.5);
    half.cut = up_to(1.0) > 0.5;
    half.mtu = (up_to(1.0) > 0.7).then_some(1100);
    half.bits_per_second = (up_to(1.0) > 0.7).then_some(64_000);
}

/// Changes the last digit of `ip`, which keeps it in its subnet.
fn renumber(ip: &mut IpAddr, rng: &mut Rng) {
    let text = ip.to_string();
    let text = format!("{}{}", &text[..text.len() - 1], rng.u8(2..10));
    *ip = text.parse().unwrap();
}

struct Chaos {
    world: World,
    /// The links as they were at first.
    healthy: Vec<Link>,
    workload: Workload,
    /// The faults to choose from, each repeated by its frequency.
    fault_pool: Vec<Fault>,
    severity: f64,
    injected: Vec<Fault>,
}

impl Chaos {
    /// A session that has just connected, with every fault enabled at full severity.
    fn new(protocol: Protocol, workload: Workload, links: Vec<Link>, seed: u64) -> Self {
        let mut world = match workload {
            Workload::PlainText => World::new(protocol, links.clone(), seed),
            Workload::AllFeatures => World::with_scrollback(protocol, links.clone(), seed),
            Workload::Resumable => World::opened(Open::default(), links.clone(), seed),
        };
        world.run(ms(100));
        let host_faults = HOST_FAULTS
            .into_iter()
            .filter(|_| workload == Workload::Resumable);
        let faults = FAULTS.into_iter().chain(host_faults);
        let fault_pool = faults
            .flat_map(|(fault, frequency)| vec![fault; frequency])
            .collect();
        Self {
            world,
            healthy: links,
            workload,
            fault_pool,
            severity: 1.0,
            injected: Vec::new(),
        }
    }

    /// Makes the user, the command or the network do one random thing, then lets time pass.
    fn act(&mut self, longest_pause: Duration) {
        let world = &mut self.world;
        let rng = &mut world.rng.fork();
        match rng.u8(..100) {
            0..25 if self.workload != Workload::PlainText => {
                world.print(random_output(rng).as_bytes());
            }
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
                if let Some(&fault) = rng.choice(&self.fault_pool) {
                    self.inject(fault, rng);
                }
            }
        }
        self.world.run(longest_pause.mul_f64(rng.f64().powi(4)));
    }

    fn inject(&mut self, fault: Fault, rng: &mut Rng) {
        self.injected.push(fault);
        let (world, index) = (&mut self.world, rng.usize(..self.healthy.len()));
        let link = world.link(index);
        match fault {
            Fault::Impairment if rng.bool() => impair(&mut link.up, rng, self.severity),
            Fault::Impairment => impair(&mut link.down, rng, self.severity),
            Fault::NatRebinding => link.nat_port_offset = rng.u16(..1000),
            Fault::ClientAddress => link.addresses.iter_mut().for_each(|ip| renumber(ip, rng)),
            // The login's address never changes: a client that has lost every address of the server
            // cannot learn a new one.
            Fault::ServerAddress => {
                renumber(world.link(1).reachable.last_mut().unwrap(), rng);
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
                    // After a whole number of periods, old timestamps look fresh.
                    1 => TIMESTAMP_PERIOD * rng.u32(1..4) - secs(1) + ms(rng.u64(..2000)),
                    _ => secs(rng.u64(..24 * 3600)),
                };
                let (client, server) = rng.choice([(1, 0), (0, 1), (1, 1)]).unwrap();
                world.client_clock_offset += jump * client;
                world.server_clock_offset += jump * server;
            }
            Fault::HostStop => {
                let now = world.server_now();
                world
                    .server
                    .host
                    .iter_mut()
                    .for_each(|host| host.release(now));
            }
            // What a crash loses is known here only if the client is connected. It has to resume
            // before the test can go on, so one link must carry something.
            Fault::HostCrash => {
                let host = world.server.host.as_ref();
                if host.is_some_and(|host| {
                    host.state() == SessionState::Running && !host.paths().is_empty()
                }) {
                    world
                        .link(0)
                        .addresses
                        .clone_from(&self.healthy[0].addresses);
                    world.refresh_addresses();
                    world.cut(0, false);
                    world.server.is_daemon_running = true;
                    world.crash_and_resume();
                }
            }
            Fault::Daemon => world.server.is_daemon_running ^= true,
        }
        if let Fault::ClientAddress | Fault::Interface = fault {
            world.refresh_addresses();
        }
    }

    /// Repairs the first link, repairs or cuts the second, and waits for convergence.
    fn heal_and_converge(&mut self) {
        let world = &mut self.world;
        for (link, healthy) in world.network.links.iter_mut().zip(&self.healthy) {
            (link.up, link.down) = (healthy.up.clone(), healthy.down.clone());
            if link.addresses.is_empty() {
                link.addresses.clone_from(&healthy.addresses);
            }
        }
        world.refresh_addresses();
        world.server.is_daemon_running = true;
        let is_cut = world.rng.bool();
        world.cut(1, is_cut);
        world.run_until(secs(90), |world| {
            world.has_converged() && world.server.end.is_none()
        });
        assert_eq!(world.delivered.len(), world.typed.len());
        assert_eq!((world.client_end, world.server.end), (None, None));
    }
}

/// Runs one seed. Returns the faults injected, and whether packet timestamps wrapped meanwhile.
fn run(seed: u64, workload: Workload) -> (Vec<Fault>, bool) {
    let protocol = Protocol::ALL[seed as usize % 3];
    let links = [two_links, two_families, dual_stack][seed as usize / 3 % 3]();
    let mut chaos = Chaos::new(protocol, workload, links, seed);
    let rng = &mut chaos.world.rng;
    chaos.severity = rng.f64();
    // Some faults hide others, so each seed leaves some out.
    for (left_out, _) in FAULTS.into_iter().filter(|_| rng.u8(..4) == 0) {
        chaos.fault_pool.retain(|&fault| fault != left_out);
    }

    let period = |now: Time| (now - Time::ZERO).div_duration_f64(TIMESTAMP_PERIOD) as u64;
    let first_period = period(chaos.world.now);
    for _ in 0..150 {
        chaos.act(secs(2));
    }
    chaos.heal_and_converge();
    (chaos.injected, period(chaos.world.now) > first_period)
}

#[test]
fn any_mix_of_faults_is_survived() {
    assert_all_seeds_pass(Workload::AllFeatures);
}

#[test]
fn any_mix_of_faults_with_stops_and_crashes_is_survived() {
    assert_all_seeds_pass(Workload::Resumable);
}

fn assert_all_seeds_pass(workload: Workload) {
    let fails = |&seed: &u64| catch_unwind(|| run(seed, workload)).is_err();
    let failed = Vec::from_iter(seeds().filter(fails));
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}

/// With these seeds, the server receives an input state that the client has already discarded, and
/// that is newer than the target state of the long message that the client is retransmitting.
#[test]
fn regression_seeds_are_survived() {
    for seed in [2353, 3242, 9029, 9743] {
        run(seed, Workload::PlainText);
    }
}

/// With these seeds, a late or duplicated datagram leads to a second handshake with the same host.
#[test]
fn regression_seeds_with_restarts_are_survived() {
    for seed in [3808, 4556] {
        run(seed, Workload::Resumable);
    }
}

#[test]
fn the_first_three_seeds_inject_every_fault() {
    let (injected, wrapped): (Vec<_>, Vec<_>) =
        (0..3).map(|seed| run(seed, Workload::Resumable)).unzip();
    for (fault, _) in FAULTS.into_iter().chain(HOST_FAULTS) {
        assert!(injected.concat().contains(&fault), "{fault:?}");
    }
    assert!(wrapped.contains(&true));
}

#[test]
fn a_long_session_is_survived() {
    let minutes = std::env::var("SIMULATOR_MINUTES").map_or(15, |text| text.parse().unwrap());
    let mut chaos = Chaos::new(
        Protocol::Adaptive,
        Workload::Resumable,
        dual_stack(),
        seeds().start,
    );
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
