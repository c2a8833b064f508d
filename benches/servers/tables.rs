//! The page's tables.

use crate::figures::{Figures, rounded};
use crate::parts::BATCH;

/// The shapes of the backends' echo benchmark: a label, and the start of its figures' names.
pub const ECHOES: [(&str, &str); 4] = [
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
    ("CPU a key, µs", "cpu-us"),
    ("Wake-ups a key", "wake-ups"),
    ("Datagrams a key", "datagrams"),
    ("Median echo, ms", "p50-ms"),
    ("p99 echo, ms", "p99-ms"),
    ("Keys lost", "lost"),
];

/// What a figure must be to meet its target.
#[derive(Clone, Copy)]
enum Target {
    AtMost(f64),
    Under(f64),
    /// At most this part of another figure.
    Fraction(u8, Other),
    /// At most this many times another figure.
    Times(f64, Other),
    /// At least this many times another figure.
    AtLeast(f64, Other),
    Below(Other),
}

/// Whose figure it is, and its value.
type Other = (&'static str, f64);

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
        ("targets", targets(figures)),
        (
            "memory",
            table("memory", &[DAEMON, STANDALONE, MOSH], &memory),
        ),
        ("typing", table("typing", &typists, &KEY_COLUMNS)),
        ("scale", table("scale", &scales, &KEY_COLUMNS)),
        ("flood", table("flood", &flooded, &flood)),
        ("crowd", table("crowd", &[DAEMON, MOSH], &KEY_COLUMNS[3..])),
        ("echo", echo(figures)),
        ("burst", table("burst-1200-bytes", &bursts, &senders)),
    ];
    tables.extend(parts(figures));
    tables
}

pub fn targets(figures: &Figures) -> String {
    let header = ["Measure", "mpmosh", "Beside", "Ratio", "Target", "Met"];
    let mut table = row(header) + "|---|--:|--:|--:|---|---|\n";
    for (measure, value, target) in session_targets(figures).chain(backend_targets(figures)) {
        let (words, other, met) = target.judge(value);
        let beside = other.map(|(whose, other)| format!("{whose}: {}", rounded(other)));
        let ratio = other.map(|(_, other)| match other / value {
            inverse @ 2.0.. => format!("1/{inverse:.1}"),
            _ => rounded(value / other),
        });
        let [beside, ratio] = [beside, ratio].map(Option::unwrap_or_default);
        let met = if met { "yes" } else { "**no**" };
        table += &row([measure, &rounded(value), &beside, &ratio, &words, met]);
    }
    table
}

fn session_targets(figures: &Figures) -> impl Iterator<Item = (&'static str, f64, Target)> {
    let beside_mosh = |measure, name: &str, parts| {
        (
            measure,
            figures.get(name),
            Target::Fraction(parts, ("Mosh", figures.moshs(name))),
        )
    };
    let alone = |measure, name, target| (measure, figures.get(name), target);
    let bare = Target::Times(1.5, ("bare pty", figures.get("flood/bare/ms")));
    let at_300 = Target::Times(1.0, ("at 300", figures.get("scale/daemon/300/cpu-us")));
    let [none, brisk, usable] = [
        Target::AtMost(0.0),
        Target::Under(10.0),
        Target::Under(20.0),
    ];
    [
        beside_mosh("memory a session, of 100, KiB", "memory/daemon/100/kib", 12),
        beside_mosh(
            "memory a session, of 1000, KiB",
            "memory/daemon/1000/kib",
            12,
        ),
        beside_mosh("CPU a key, 100 typing, µs", "typing/daemon/cpu-us", 3),
        beside_mosh("CPU an idle session, µs a second", "idle/daemon/cpu-us", 2),
        alone("30 MB of log lines: time, ms", "flood/daemon/ms", bare),
        beside_mosh("30 MB of log lines: CPU, ms", "flood/daemon/cpu-ms", 4),
        alone("3000 typing: keys lost", "scale/daemon/3000/lost", none),
        alone(
            "3000 typing: p99 echo, ms",
            "scale/daemon/3000/p99-ms",
            brisk,
        ),
        alone(
            "3000 typing: CPU a key, µs",
            "scale/daemon/3000/cpu-us",
            at_300,
        ),
        alone(
            "p99 echo beside ten floods, ms",
            "crowd/daemon/p99-ms",
            usable,
        ),
    ]
    .into_iter()
}

fn backend_targets(figures: &Figures) -> impl Iterator<Item = (&'static str, f64, Target)> {
    let get = |group, figure| figures.get(&format!("{group}/{BATCH}/{figure}"));
    let calls = ECHOES.map(|(_, group)| get(group, "uring/syscalls"));
    let [one, many, burst] = [ECHOES[0].1, ECHOES[2].1, "burst-1200-bytes"];
    let uring = |group| get(group, "uring/cpu-us");
    let epoll = |group| ("epoll", get(group, "epoll/cpu-us"));
    [
        (
            "io_uring: system calls a datagram",
            calls.into_iter().max_by(f64::total_cmp).unwrap(),
            Target::AtMost(0.15),
        ),
        (
            "io_uring, 1 socket: CPU a datagram, µs",
            uring(one),
            Target::Times(1.1, epoll(one)),
        ),
        (
            "io_uring, 1000 sockets: CPU a datagram, µs",
            uring(many),
            Target::Below(epoll(many)),
        ),
        (
            "burst to one peer: datagrams a CPU ms",
            1e3 / uring(burst),
            Target::AtLeast(1.8, ("plain", 1e3 / get(burst, "plain/cpu-us"))),
        ),
    ]
    .into_iter()
}

impl Target {
    /// The target in words, the figure that it refers to, and whether `value` meets it.
    fn judge(self, value: f64) -> (String, Option<Other>, bool) {
        match self {
            Self::AtMost(limit) => (format!("≤ {limit}"), None, value <= limit),
            Self::Under(limit) => (format!("< {limit}"), None, value < limit),
            Self::Fraction(parts, other) => {
                let met = value * f64::from(parts) <= other.1;
                (format!("ratio ≤ 1/{parts}"), Some(other), met)
            }
            Self::Times(n, other) => (format!("ratio ≤ {n}"), Some(other), value <= n * other.1),
            Self::AtLeast(n, other) => (format!("ratio ≥ {n}"), Some(other), value >= n * other.1),
            Self::Below(other) => ("ratio < 1".into(), Some(other), value < other.1),
        }
    }
}

/// io_uring's cost as a multiple of epoll's, in bold where it is no lower.
fn echo(figures: &Figures) -> String {
    let batches = BATCHES.map(|batch| batch.to_string());
    let mut table = head("Batch", batches.iter().map(String::as_str));
    for (label, group) in ECHOES {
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

fn parts(figures: &Figures) -> [(&'static str, String); 4] {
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
    let stages = [("diff", "diff"), ("apply", "apply"), ("draw", "draw")];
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
        ("frames", table(&stages, &changes)),
    ]
}

/// The figures called `prefix/row/column`. Rows and columns each have a label and a name.
fn grid(
    figures: &Figures,
    prefix: &str,
    rows: &[(&str, &str)],
    columns: &[(&str, &str)],
) -> String {
    let mut table = head("", columns.iter().map(|&(label, _)| label));
    for &(label, name) in rows {
        let cell = |&(_, column)| rounded(figures.get(&format!("{prefix}/{name}/{column}")));
        let cells: Vec<_> = columns.iter().map(cell).collect();
        table += &row([label].into_iter().chain(cells.iter().map(String::as_str)));
    }
    table
}

fn head<'a>(corner: &'a str, labels: impl ExactSizeIterator<Item = &'a str>) -> String {
    let rule = format!("|---|{}\n", "--:|".repeat(labels.len()));
    row([corner].into_iter().chain(labels)) + &rule
}

fn row<'a>(cells: impl IntoIterator<Item = &'a str>) -> String {
    format!("| {} |\n", Vec::from_iter(cells).join(" | "))
}
