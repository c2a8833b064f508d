//! How time and memory grow with the workload: each runs at a typical size, and at ten times that.
//!
//! A client and a server session run in one process, joined by a lossless link on virtual time.

use std::net::{IpAddr, SocketAddr};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs};

use mpmosh::internals::client::Session as Client;
use mpmosh::internals::login::{Offer, agree};
use mpmosh::internals::server::{Action, Session as Server};
use mpmosh::internals::terminal::Size;
use mpmosh::multipath::{ClientConfig, Key, MAX_DATAGRAM, Path, Time};
use mpmosh_testbed::output_of;

const RUNS: usize = 5;

/// A workload's name, which states its typical size, and a function that runs it at a multiple of
/// that size.
type Workload = (&'static str, fn(usize) -> SessionPair);

const WORKLOADS: [Workload; 5] = [
    ("a paste of 400 kB", paste),
    ("1000 lines of history", history),
    ("100 redraws of 1920 cells", redraws),
    ("a copy of 200 kB", clipboard_copy),
    ("1000 links", hyperlinks),
];

fn main() {
    if let [_, flag, workload, scale] = &Vec::from_iter(env::args())[..]
        && flag == "--job"
    {
        return measure(
            WORKLOADS[workload.parse::<usize>().unwrap()],
            scale.parse().unwrap(),
        );
    }
    println!(
        "| Job | Time, ms | at ten times | Memory, KiB | at ten times |\n|---|--:|--:|--:|--:|"
    );
    for (index, (name, _)) in WORKLOADS.iter().enumerate() {
        let [(time, memory), (more_time, more_memory)] = [1, 10].map(|scale| median(index, scale));
        let [slower, larger] = [more_time / time, more_memory / memory];
        println!("| {name} | {time:.1} | ×{slower:.1} | {memory:.0} | ×{larger:.1} |");
    }
}

/// The time in ms and the memory in KiB of the median run. Each run has its own process, because
/// memory is measured as the growth of the process's peak resident size.
fn median(workload: usize, scale: usize) -> (f64, f64) {
    let run = |_| {
        let mut child = Command::new(env::current_exe().unwrap());
        let figures = output_of(child.args(["--job", &workload.to_string(), &scale.to_string()]));
        let (time, memory) = figures.trim().split_once(' ').unwrap();
        (time.parse().unwrap(), memory.parse().unwrap())
    };
    let mut runs: Vec<(f64, f64)> = (0..RUNS).map(run).collect();
    runs.sort_by(|a, b| a.0.total_cmp(&b.0));
    runs[RUNS / 2]
}

fn measure((_, workload): Workload, scale: usize) {
    let (start, before) = (Instant::now(), peak_kib());
    let _pair = workload(scale);
    let time = start.elapsed().as_secs_f64() * 1e3;
    println!("{time} {}", peak_kib() - before);
}

fn peak_kib() -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let (_, rest) = status.split_once("VmHWM:").unwrap();
    rest.split_whitespace().next().unwrap().parse().unwrap()
}

fn paste(scale: usize) -> SessionPair {
    let mut pair = SessionPair::new(Size::new(80, 24));
    let text = random_text(400_000 * scale);
    pair.client.send_keys(pair.now, text.as_bytes());
    pair.run_until(|pair| pair.keys == text.len());
    pair
}

fn history(scale: usize) -> SessionPair {
    let mut pair = SessionPair::new(Size::new(80, 24));
    for _ in 0..1000 * scale {
        pair.print(&format!("\x1b[32m{}\r\n", random_text(60)));
    }
    pair.run_until(|pair| pair.lines == 1000 * scale - 23);
    pair
}

fn redraws(scale: usize) -> SessionPair {
    let side = |length: f64| (length * (scale as f64).sqrt()).round() as u16;
    let size = Size::new(side(80.0), side(24.0));
    let mut pair = SessionPair::new(size);
    for frame in 0..100 {
        let cells = usize::from(size.columns()) * usize::from(size.rows());
        pair.print_and_sync(&format!("\x1b[H{}", random_text(cells)), frame);
    }
    pair
}

fn clipboard_copy(scale: usize) -> SessionPair {
    let mut pair = SessionPair::new(Size::new(80, 24));
    pair.print_and_sync(
        &format!("\x1b]52;c;{}\x07", random_text(200_000 * scale)),
        0,
    );
    pair
}

fn hyperlinks(scale: usize) -> SessionPair {
    let mut pair = SessionPair::new(Size::new(200, 60));
    let link = |_| format!("\x1b]8;;https://a.test/{}\x07x", random_text(40));
    pair.print_and_sync(&String::from_iter((0..1000 * scale).map(link)), 0);
    pair
}

fn random_text(len: usize) -> String {
    (0..len).map(|_| fastrand::alphanumeric()).collect()
}

struct SessionPair {
    now: Time,
    client: Client,
    server: Server,
    /// How many keys have reached the server's command.
    keys: usize,
    /// How many lines of history have reached the client.
    lines: usize,
}

impl SessionPair {
    fn new(size: Size) -> Self {
        let (now, key, wire) = (Time::ZERO, Key::generate(), agree(Some(&Offer::default())));
        let servers = [SocketAddr::from(([203, 0, 113, 1], 9))];
        let config = ClientConfig::default();
        let client_key = key.reveal().parse().unwrap();
        let mut pair = Self {
            now,
            client: Client::new(now, client_key, &wire, &servers, config, size),
            server: Server::new(now, key, &wire),
            keys: 0,
            lines: 0,
        };
        pair.run_until(|pair| pair.client.queued_input() == 0);
        pair
    }

    fn print(&mut self, output: &str) {
        self.server.handle_output(self.now, output.as_bytes());
        while !self.server.emulate_pending(self.now) {}
    }

    /// Prints `output`, sets the title to `mark`, and runs until the client shows that title.
    fn print_and_sync(&mut self, output: &str, mark: usize) {
        self.print(output);
        self.print(&format!("\x1b]2;{mark}\x07"));
        let mark = mark.to_string();
        self.run_until(|pair| pair.client.screen().title() == mark);
    }

    fn run_until(&mut self, done: impl Fn(&Self) -> bool) {
        let limit = self.now + Duration::from_secs(600);
        loop {
            self.exchange();
            if done(self) {
                return;
            }
            let deadlines = [self.client.next_deadline(), self.server.next_deadline()];
            self.now = deadlines.into_iter().flatten().min().unwrap().max(self.now);
            assert!(self.now < limit, "the workload is stuck");
        }
    }

    fn exchange(&mut self) {
        let (now, mut buffer) = (self.now, [0; MAX_DATAGRAM]);
        while let Some(up) = self.client.poll_transmit(now, &mut buffer) {
            let path = Path {
                local: up.path.remote.ip(),
                ..Path::to((IpAddr::from([198, 51, 100, 1]), 9).into())
            };
            let datagram = &mut buffer[..up.len];
            self.server.handle_datagram(now, path, up.ecn, datagram);
        }
        while let Some(action) = self.server.poll_action(now) {
            if let Action::Input(keys) = action {
                self.keys += keys.len();
            }
        }
        while let Some(down) = self.server.poll_transmit(now, &mut buffer) {
            let datagram = &mut buffer[..down.len];
            self.client
                .handle_datagram(now, down.path, down.ecn, datagram);
        }
        self.lines += self.client.take_history(true).lines.len();
    }
}
