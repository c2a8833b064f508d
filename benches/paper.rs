//! Replays the experiment in the Results section of "User-space Multipath UDP in Mosh" with the
//! real programs, and draws `docs/images/paper.svg`.

use std::time::{Duration, Instant};

use mpmosh_testbed::{
    Anchor, Axis, Direction, Family, Link, Network, PacketRecord, PathLogEntry, Plot, Topology,
    Typist, become_root, docs_path, programs, read_path_log,
};

const KEY_INTERVAL: Duration = Duration::from_millis(200);
const END_SECONDS: f64 = 52.0;
const MAX_ESTIMATE_MS: f64 = 3000.0;
/// The name and colour of the flow on each link.
const FLOWS: [(&str, &str); 2] = [("flow A", "#0969da"), ("flow B", "#bc4c00")];

/// A change to the network, at the paper's time in seconds.
struct NetworkChange {
    time: f64,
    label: &'static str,
    apply: fn(&Network),
}

const CHANGES: [NetworkChange; 4] = [
    NetworkChange {
        time: 7.0,
        label: "B gains 300 ms",
        apply: |net| net.link(1).set_rtt_ms(300),
    },
    NetworkChange {
        time: 17.0,
        label: "A gains 200 ms",
        apply: |net| net.link(0).set_rtt_ms(200),
    },
    NetworkChange {
        time: 28.0,
        label: "A is cut",
        apply: |net| net.link(0).cut(),
    },
    NetworkChange {
        time: 38.0,
        label: "A is restored",
        apply: |net| net.link(0).restore(),
    },
];

/// What one flow did, in seconds since the first key.
struct FlowTrace {
    /// Each new value of SRTT plus idle time, in milliseconds.
    estimates: Vec<(f64, f64)>,
    /// When the client sent data on it.
    data: Vec<f64>,
}

fn main() -> std::io::Result<()> {
    become_root();
    let flows = replay();
    let [.., cut, restore] = &CHANGES;
    for (flow, change) in [(1, cut), (0, restore)] {
        let (name, label) = (FLOWS[flow].0, change.label);
        match flows[flow].data.iter().find(|&&time| time > change.time) {
            Some(time) => println!(
                "{label}: data is on {name} {:.2} s later",
                time - change.time
            ),
            None => println!("{label}: data never moves to {name}"),
        }
    }
    draw(&flows).save(&docs_path("images/paper.svg"))
}

fn replay() -> Vec<FlowTrace> {
    let net = Network::new(Topology::parallel());
    net.install(programs!());
    net.start_sshd();
    // Both delays are negligible, but the data should start on A, as in the paper.
    net.link(1).set_rtt_ms(10);

    let log = net.client.home("alice").join("paths.jsonl");
    let mut mpmosh = net.client.command_as("alice", "mpmosh");
    mpmosh
        .args(["--scheduler=paper", "--predict=never", "--log"])
        .arg(&log);
    let launch = Instant::now();
    let mut typist = Typist::start(mpmosh.args(["server", "--", "sh", "-c", Typist::ECHO]));

    let start = Instant::now();
    let mut type_until = |time| {
        typist.type_for(
            Duration::from_secs_f64(time).saturating_sub(start.elapsed()),
            KEY_INTERVAL,
        )
    };
    for change in &CHANGES {
        type_until(change.time);
        (change.apply)(&net);
    }
    type_until(END_SECONDS);

    // The first measurement comes from the first reply, which relates the client's clock to ours.
    let mut events = read_path_log(&log);
    events.retain(|event| event.event == "measured");
    let is_reply = |r: &PacketRecord| r.direction == Direction::ToClient && r.udp_ports.is_some();
    let reply = net
        .link(0)
        .records_since(launch)
        .into_iter()
        .find(is_reply)
        .expect("no reply");
    let start_ms = events[0].time_ms + (start - reply.time).as_secs_f64() * 1000.0;
    net.links()
        .iter()
        .map(|link| trace_flow(link, start, &events, start_ms))
        .collect()
}

/// The flow between the two ends of `link`. Those from one link to the other never get a reply.
fn trace_flow(link: &Link, start: Instant, events: &[PathLogEntry], start_ms: f64) -> FlowTrace {
    let server = link.server_address(Family::V4);
    let estimates = (events.iter())
        .filter(|event| event.interface == Some(link.interface()) && event.remote == Some(server))
        .filter_map(|event| Some(((event.time_ms - start_ms) / 1000.0, event.estimate_ms?)));
    let data = (link.records_since(start).into_iter())
        .filter(|record| record.is_client_data() && record.destination == server)
        .map(|record| (record.time - start).as_secs_f64());
    FlowTrace {
        estimates: estimates.collect(),
        data: data.collect(),
    }
}

fn draw(flows: &[FlowTrace]) -> Plot {
    let mut plot = Plot::new(
        820,
        420,
        "Two flows' RTT estimates, and which one carries the data",
    );
    let x = Axis {
        values: 0.0..END_SECONDS,
        pixels: 110.0..800.0,
    };
    let y = Axis {
        values: 0.0..MAX_ESTIMATE_MS,
        pixels: 320.0..60.0,
    };

    let heading = "Round-trip estimate (SRTT + idle time), bounded at 3 s";
    plot.text(
        (x.at(0.0), 24.0),
        Anchor::Start,
        15,
        Plot::TEXT_COLOUR,
        heading,
    );
    for ms in (0..=3000).step_by(500) {
        let level = y.at(ms.into());
        plot.line(
            Plot::GRID_COLOUR,
            1.0,
            [(x.at(0.0), level), (x.at(END_SECONDS), level)],
        );
        plot.text(
            (100.0, level + 4.0),
            Anchor::End,
            12,
            Plot::NOTE_COLOUR,
            &format!("{ms} ms"),
        );
    }
    for second in (0..END_SECONDS as u32).step_by(10) {
        let label = format!("{second} s");
        plot.text(
            (x.at(second.into()), 402.0),
            Anchor::Middle,
            12,
            Plot::NOTE_COLOUR,
            &label,
        );
    }
    for NetworkChange { time, label, .. } in CHANGES {
        plot.line(
            Plot::NOTE_COLOUR,
            0.7,
            [(x.at(time), 54.0), (x.at(time), 382.0)],
        );
        plot.text(
            (x.at(time), 48.0),
            Anchor::Middle,
            12,
            Plot::TEXT_COLOUR,
            label,
        );
    }

    for ((flow, (name, colour)), top) in flows.iter().zip(FLOWS).zip([336.0, 360.0]) {
        // An estimate holds until the next one.
        let ends = flow
            .estimates
            .iter()
            .skip(1)
            .map(|&(time, _)| time)
            .chain([END_SECONDS]);
        let steps = flow
            .estimates
            .iter()
            .zip(ends)
            .flat_map(|(&(from, ms), to)| [(from, ms), (to, ms)]);
        plot.line(colour, 2.0, steps.map(|(time, ms)| (x.at(time), y.at(ms))));

        plot.text(
            (100.0, top + 13.0),
            Anchor::End,
            12,
            colour,
            &format!("data on {name}"),
        );
        for &time in &flow.data {
            plot.line(colour, 0.8, [(x.at(time), top), (x.at(time), top + 18.0)]);
        }
    }
    plot
}
