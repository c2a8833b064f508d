//! The emulator's throughput, and the cost of one frame at each step: snapshot, diff, apply and
//! draw.

use std::hint::black_box;

use criterion::{Criterion, Throughput};
use mpmosh::internals::terminal::{Dialect, Display, DisplayOptions, Emulator, Screen, Size};

/// The most that one read from a pty returns.
const PTY_READ_BYTES: usize = 4096;

pub(crate) fn log_line(n: usize) -> String {
    let (level, color) = [("INFO", 32), ("WARN", 33), ("DEBUG", 34)][n % 3];
    let (second, time) = (n % 60, n % 997);
    format!(
        "\x1b[2m12:00:{second:02}\x1b[0m \x1b[1;{color}m{level:5}\x1b[0m \
         request {n} for /api/v1/items served in {time} ms\r\n"
    )
}

fn plain_line(n: usize) -> String {
    format!("{n:8} The quick brown fox jumps over the lazy dog, and back again.\r\n")
}

fn wide_line(n: usize) -> String {
    format!("{n:8} 素早い茶色の狐が怠惰な犬を飛び越える ─── déjà vu\r\n")
}

/// A terminal full of log lines, at a prompt.
fn busy_terminal() -> Emulator {
    let mut emulator = Emulator::new(Size::new(80, 24));
    (0..30).for_each(|n| emulator.write(log_line(n).as_bytes()));
    emulator.write(b"$ ");
    emulator
}

fn flood(c: &mut Criterion) {
    let mut group = c.benchmark_group("emulator");
    let kinds = [log_line, plain_line, wide_line];
    for (name, line) in ["coloured", "plain", "wide"].into_iter().zip(kinds) {
        let output: String = (0..10_000).map(line).collect();
        group.throughput(Throughput::BytesDecimal(output.len() as u64));
        for (suffix, history) in [("bare", None), ("history", Some(10_000))] {
            let mut emulator = busy_terminal();
            emulator.keep_history(history);
            let reads = output.as_bytes().chunks(PTY_READ_BYTES);
            group.bench_function(format!("{name}/{suffix}"), |b| {
                b.iter(|| reads.clone().for_each(|read| emulator.write(read)));
            });
        }
    }
}

fn frames(c: &mut Criterion) {
    let emulator = busy_terminal();
    c.bench_function("snapshot", |b| b.iter(|| emulator.screen().clone()));

    let page: String = (100..124).map(log_line).collect();
    for (name, output) in [("key", "x"), ("scroll", &log_line(99)), ("page", &page)] {
        let mut emulator = busy_terminal();
        let old = emulator.screen().clone();
        emulator.write(output.as_bytes());
        frame(c, name, &old, emulator.screen());
    }
}

fn frame(c: &mut Criterion, name: &str, old: &Screen, new: &Screen) {
    let mut out = Vec::new();
    c.bench_function(&format!("diff/{name}"), |b| {
        b.iter(|| {
            out.clear();
            new.diff(black_box(old), Dialect::Native, &mut out);
        });
    });

    let mut diff = Vec::new();
    new.diff(old, Dialect::Native, &mut diff);
    c.bench_function(&format!("apply/{name}"), |b| {
        b.iter(|| old.clone().apply(black_box(&diff), Dialect::Native));
    });

    let mut display = Display::new(DisplayOptions::default());
    let mut screens = [old, new].into_iter().cycle();
    c.bench_function(&format!("draw/{name}"), |b| {
        b.iter(|| {
            out.clear();
            display.draw(screens.next().expect("an endless cycle"), &mut out);
        });
    });
}

pub(crate) fn measure(c: &mut Criterion) {
    flood(c);
    frames(c);
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    measure(&mut criterion);
    criterion.final_summary();
}
