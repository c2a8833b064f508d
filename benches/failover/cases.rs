//! The scenarios that are measured, one for each row of the table.

use std::thread::sleep;
use std::time::Duration;

use mpmosh_testbed::Families::{V4, V6};
use mpmosh_testbed::{Bottleneck, Direction, Network, Topology, Typist, percentile};

use crate::session::Program::{self, Mosh, Mpmosh, Mptcp, Paper, Ssh};
use crate::session::{KEY_INTERVAL, Session};

const SECOND: Duration = Duration::from_secs(1);

/// A network, a fault on it, and a metric that is better when lower.
pub struct Case {
    /// Selects it on the command line.
    pub name: &'static str,
    /// Describes it in the table.
    pub label: &'static str,
    /// Says what `measure` returns, with its unit.
    pub metric: &'static str,
    pub programs: &'static [Program],
    pub topology: fn() -> Topology,
    /// Runs before the login, on links of 20 and 60 ms round trip.
    pub prepare: fn(&Network),
    /// The script on the server that the keys go to.
    pub remote_script: &'static str,
    /// Runs after the warm-up. Infinity stands for "never".
    pub measure: fn(&mut Session) -> f64,
}

/// The case that the others are variations on.
const CUT: Case = Case {
    name: "cut",
    label: "fast link goes silent while typing",
    metric: "worst echo, ms",
    programs: &[Mpmosh, Paper, Mosh, Mptcp],
    topology: Topology::parallel,
    prepare: |_| {},
    remote_script: Typist::ECHO,
    measure: |session| {
        session.fast_link().cut();
        worst_echo(session)
    },
};

const LOSS: Case = Case {
    name: "loss",
    label: "both links 100 ms, 29% loss each way",
    metric: "p95 echo, ms",
    prepare: |net| net.links().iter().for_each(|link| link.set_rtt_ms(100)),
    measure: |session| {
        session
            .net
            .links()
            .iter()
            .for_each(|link| link.set(|faults| faults.loss = 0.29));
        percentile(95, session.echoes(40))
    },
    ..CUT
};

const SCREENS: Case = Case {
    name: "screens",
    label: "ten screens of random text",
    metric: "kB sent",
    remote_script: Typist::SCREENS,
    measure: |session| session.bytes_during(|session| drop(session.echoes_every(SECOND, 10))) / 1e3,
    ..CUT
};

const SLOW: Case = Case {
    name: "slow",
    label: "both links 64 kbit/s with a 5 s queue",
    metric: "p95 echo, ms",
    prepare: |net| {
        let rate = Bottleneck {
            bits_per_second: 64_000,
            queue: 5 * SECOND,
            mark_after: None,
        };
        net.links()
            .iter()
            .for_each(|link| link.set(|faults| faults.bottleneck = Some(rate)));
    },
    measure: |session| percentile(95, session.echoes(10)),
    ..CUT
};

/// Long cases are listed together, because a batch of parallel runs waits for its slowest.
pub const CASES: &[Case] = &[
    Case {
        name: "healthy",
        label: "no fault",
        metric: "median echo, ms",
        programs: &[Mpmosh, Paper, Mosh, Mptcp, Ssh],
        measure: |session| percentile(50, session.echoes(8)),
        ..CUT
    },
    CUT,
    Case {
        name: "cut-up",
        label: "the same, towards the server only",
        measure: |session| cut_one_way(session, Direction::ToServer),
        ..CUT
    },
    Case {
        name: "cut-down",
        label: "the same, towards the client only",
        measure: |session| cut_one_way(session, Direction::ToClient),
        ..CUT
    },
    Case {
        name: "other-family",
        label: "the same, IPv4 with an IPv6 spare",
        topology: || Topology::parallel().links(&[V4, V6]),
        ..CUT
    },
    Case {
        name: "laptop",
        label: "the same, on a laptop, IPv4",
        topology: Topology::laptop,
        ..CUT
    },
    Case {
        name: "laptop-v6",
        label: "the same, on a laptop, IPv6",
        topology: || Topology::laptop().links(&[V6, V6]),
        ..CUT
    },
    Case {
        name: "stock-server",
        label: "the same, on a laptop, to a stock mosh-server",
        programs: &[Mpmosh, Mosh],
        topology: Topology::laptop,
        prepare: |net| net.server.uninstall("mpmosh-server"),
        ..CUT
    },
    Case {
        name: "delay",
        label: "fast link gains 300 ms",
        measure: |session| {
            session.fast_link().set_rtt_ms(320);
            worst_echo(session)
        },
        ..CUT
    },
    Case {
        name: "cut-idle",
        label: "fast link goes silent after 40 s idle",
        measure: |session| {
            sleep(40 * SECOND);
            (CUT.measure)(session)
        },
        ..CUT
    },
    Case {
        name: "return",
        label: "fast link returns after 15 s",
        metric: "ms until in use",
        programs: &[Mpmosh, Paper, Mptcp],
        measure: time_to_return,
        ..CUT
    },
    LOSS,
    Case {
        name: "loss-alone",
        label: "one such link alone",
        topology: one_link,
        ..LOSS
    },
    Case {
        name: "idle",
        label: "idle",
        metric: "bytes a second",
        measure: |session| {
            sleep(15 * SECOND);
            session.bytes_during(|_| sleep(45 * SECOND)) / 45.0
        },
        ..CUT
    },
    SCREENS,
    Case {
        name: "screens-alone",
        label: "the same, on one link",
        topology: one_link,
        ..SCREENS
    },
    Case {
        name: "mtu",
        label: "one link that drops packets over 1100 bytes",
        metric: "ms to draw a screen",
        topology: one_link,
        prepare: |net| net.limit_packets(1100),
        measure: |session| session.echoes_every(SECOND, 1)[0],
        ..SCREENS
    },
    SLOW,
    Case {
        name: "slow-flood",
        label: "the same, each key drawing a screen for 10 s",
        metric: "ms to draw the last",
        remote_script: Typist::SCREENS,
        measure: |session| {
            session.type_for(10);
            session.echoes_every(SECOND, 1)[0]
        },
        ..SLOW
    },
];

fn one_link() -> Topology {
    Topology::parallel().links(&[V4])
}

fn worst_echo(session: &mut Session) -> f64 {
    percentile(100, session.echoes(6))
}

fn cut_one_way(session: &mut Session, direction: Direction) -> f64 {
    session
        .fast_link()
        .set_one_way(direction, |faults| faults.cut = true);
    worst_echo(session)
}

/// How long after its return the fast link is in use, in ms. An echo in under 40 ms has crossed it
/// both ways.
fn time_to_return(session: &mut Session) -> f64 {
    session.fast_link().cut();
    session.type_for(15);
    session.fast_link().restore();
    let slow_keys = session.echoes(30).iter().position(|&echo| echo < 40.0);
    slow_keys.map_or(f64::INFINITY, |keys| {
        (keys as u128 * KEY_INTERVAL.as_millis()) as f64
    })
}
