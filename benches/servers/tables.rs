//! The Markdown tables of the performance page, and a run's summary.

use crate::components::BATCH;
use crate::figures::{Figures, rounded};

/// The cases of the backends' echo benchmark: a label, and the start of its figures' names.
pub const ECHO_CASES: [(&str, &str); 4] = [
    ("1 socket, 100 bytes", "echo-1-sockets-100-bytes"),
    ("1 socket, 1200 bytes", "echo-1-sockets-1200-bytes"),
    ("1000 sockets, 100 bytes", "echo-1000-sockets-100-bytes"),
    ("1000 sockets, 1200 bytes", "echo-1000-sockets-1200-bytes"),
];
pub const BATCHES: [usize; 7] = [1, 2, 4, 8, 16, 32, 64];

const DAEMON: (&str, &str) = ("daemon", "daemon");
const EPOLL: (&str, &str) = ("daemon on epoll", "epoll");
const STANDALONE: (&str, &str) = ("standalone", "standalone");
const MOSH: (&str, &str) = ("Mosh", "mosh");
const MOSH_CLIENT: (&str, &str) = ("Mosh with `mosh-client`", "mosh-client");

const KEY_COLUMNS: [(&str, &str); 6] = [
    ("CPU per key, µs", "cpu-us"),
    ("Wake-ups per key", "wake-ups"),
    ("Datagrams per key", "datagrams"),
    ("Median echo, ms", "p50-ms"),
    ("p99 echo, ms", "p99-ms"),
    ("Keys lost", "lost"),
];

/// Each table of the page, with the name of the marker that it follows.
pub fn all(figures: &Figures) -> Vec<(&'static str, String)> {
    let table = |prefix, rows: &[_], columns: &[_]| grid(figures, prefix, rows, columns);
    let memory = [
        ("100 sessions", "100/kib"),
        ("1000 sessions", "1000/kib"),
        ("100 with full history", "history/kib"),
    ];
    let typists = [
        DAEMON,
        EPOLL,
        ("daemon, two paths", "two-paths"),
        STANDALONE,
        MOSH,
        MOSH_CLIENT,
    ];
    let idle = [("CPU a session, µs a second", "cpu-us")];
    let scales = [
        ("daemon, 300 sessions", "daemon/300"),
        ("daemon, 3000 sessions", "daemon/3000"),
        ("Mosh, 300 sessions", "mosh/300"),
    ];
    let flooded = [("bare pty", "bare"), DAEMON, EPOLL, MOSH, MOSH_CLIENT];
    let flood = [("Time, ms", "ms"), ("Server CPU, ms", "cpu-ms")];
    let bursts = [("2 datagrams", "2"), ("8", "8"), ("32", "32")];
    let senders = [
        ("plain sends", "plain/cpu-us"),
        ("epoll", "epoll/cpu-us"),
        ("io_uring", "uring/cpu-us"),
    ];
    let mut tables = vec![
        (
            "memory",
            table("memory", &[DAEMON, STANDALONE, MOSH], &memory),
        ),
        ("typing", table("typing", &typists, &KEY_COLUMNS)),
        ("idle", table("idle", &[DAEMON, MOSH], &idle)),
        ("scale", table("scale", &scales, &KEY_COLUMNS)),
        ("flood", table("flood", &flooded, &flood)),
        ("crowd", table("crowd", &[DAEMON, MOSH], &KEY_COLUMNS[3..])),
        ("echo", echo(figures)),
        ("burst", table("burst-1200-bytes", &bursts, &senders)),
    ];
    tables.extend(components(figures));
    tables
}

/// The daemon beside Mosh, and io_uring beside epoll, in two tables for the end of a run.
pub fn summary(figures: &Figures) -> String {
    let sessions = [
        ("memory a session, of 100, KiB", "memory/daemon/100/kib"),
        ("memory a session, of 1000, KiB", "memory/daemon/1000/kib"),
        ("CPU per key, 100 typing, µs", "typing/daemon/cpu-us"),
        ("CPU an idle session, µs a second", "idle/daemon/cpu-us"),
        ("30 MB of log lines: time, ms", "flood/daemon/ms"),
        ("30 MB of log lines: CPU, ms", "flood/daemon/cpu-ms"),
        ("p99 echo beside ten floods, ms", "crowd/daemon/p99-ms"),
    ];
    let comparison = |label: &str, value: f64, baseline: f64| {
        let cells = [value, baseline, value / baseline].map(rounded);
        row([label].into_iter().chain(cells.iter().map(String::as_str)))
    };
    let mut text = header("", ["daemon", "Mosh", "Ratio"].into_iter());
    for (label, name) in sessions {
        text += &comparison(label, figures.get(name), figures.best_for_mosh(name));
    }

    let corner = format!("CPU a datagram in batches of {BATCH}, µs");
    text += "\n";
    text += &header(&corner, ["io_uring", "epoll", "Ratio"].into_iter());
    for (label, group) in ECHO_CASES {
        let cost = |backend| figures.get(&format!("{group}/{BATCH}/{backend}/cpu-us"));
        text += &comparison(label, cost("uring"), cost("epoll"));
    }
    text
}

/// io_uring's cost as a multiple of epoll's, in bold where it is no lower.
fn echo(figures: &Figures) -> String {
    let batches = BATCHES.map(|batch| batch.to_string());
    let mut table = header("Batch", batches.iter().map(String::as_str));
    for (label, group) in ECHO_CASES {
        let cells = BATCHES.map(|batch| {
            let cost = |backend| figures.get(&format!("{group}/{batch}/{backend}/cpu-us"));
            match cost("uring") / cost("epoll") {
                ratio @ 1.0.. => format!("**{ratio:.2}**"),
                ratio => rounded(ratio),
            }
        });
        table += &row([label].into_iter().chain(cells.iter().map(String::as_str)));
    }
    table
}

fn components(figures: &Figures) -> [(&'static str, String); 4] {
    let table = |rows: &[_], columns: &[_]| grid(figures, "parts", rows, columns);
    let steps = [
        ("AES-128-GCM, seal", "gcm/seal"),
        ("AES-128-GCM, open", "gcm/open"),
        ("AES-128-OCB, seal", "ocb/seal"),
        ("AES-128-OCB, open", "ocb/open"),
        ("through `Client` and `Server`", "datagram"),
    ];
    let sizes = [("100 bytes, µs", "100/us"), ("1200 bytes, µs", "1200/us")];
    let wires = [
        ("Multipath wire, µs", "multipath/us"),
        ("Stock wire, µs", "stock/us"),
    ];
    let texts = [
        ("coloured log lines", "emulator/coloured"),
        ("plain lines", "emulator/plain"),
        ("lines with wide characters", "emulator/wide"),
    ];
    let histories = [
        ("MB/s", "bare/mb-per-s"),
        ("With history, MB/s", "history/mb-per-s"),
    ];
    let frame_steps = [("diff", "diff"), ("apply", "apply"), ("draw", "draw")];
    let changes = [
        ("One key, µs", "key/us"),
        ("A scrolled line, µs", "scroll/us"),
        ("A new page, µs", "page/us"),
    ];
    [
        ("engine", table(&steps, &sizes)),
        (
            "keystroke",
            table(&[("a key and its echo", "keystroke")], &wires),
        ),
        ("emulator", table(&texts, &histories)),
        ("frames", table(&frame_steps, &changes)),
    ]
}

/// The figures called `prefix/row/column`. Rows and columns each have a label and a name.
fn grid(
    figures: &Figures,
    prefix: &str,
    rows: &[(&str, &str)],
    columns: &[(&str, &str)],
) -> String {
    let mut table = header("", columns.iter().map(|&(label, _)| label));
    for &(label, name) in rows {
        let cell = |&(_, column)| rounded(figures.get(&format!("{prefix}/{name}/{column}")));
        let cells: Vec<_> = columns.iter().map(cell).collect();
        table += &row([label].into_iter().chain(cells.iter().map(String::as_str)));
    }
    table
}

fn header<'a>(corner: &'a str, labels: impl ExactSizeIterator<Item = &'a str>) -> String {
    let rule = format!("|---|{}\n", "--:|".repeat(labels.len()));
    row([corner].into_iter().chain(labels)) + &rule
}

fn row<'a>(cells: impl IntoIterator<Item = &'a str>) -> String {
    format!("| {} |\n", Vec::from_iter(cells).join(" | "))
}
