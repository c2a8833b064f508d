//! A daemon, and its sessions with a real client each.

use std::net::IpAddr;
use std::ops::Range;
use std::path::PathBuf;
use std::process::Child;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};
use std::{fmt, fs};

use mpmosh::internals::login::{Offer, Wire, read_reply};
use mpmosh::multipath::SessionId;
use mpmosh_testbed::{Host, Typist, WAIT_TIMEOUT, millis, percentile, wait_until};
use rustix::process::Signal;

use crate::daemon_process;

const USER: &str = "alice";
pub const PORT: u16 = 60000;

/// A typist's keys are the ideographs in order, from this one.
const FIRST_KEY: char = '\u{4e00}';

/// How often a key is typed to find out whether a session is back.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// Scrolls some lines into the history, then echoes each key and records it in the file `$0`.
const SCRIPT: &str = r#"stty -icanon -echo; seq 200; printf '\342\234\223'; exec tee "$0""#;

/// A running `mpmosh-server daemon`. Dropping it kills the process.
pub struct Daemon<'a> {
    process: Mutex<Child>,
    server: &'a Host,
    client: &'a Host,
    ip: IpAddr,
    logins: AtomicU32,
    kills: Mutex<Vec<Range<Instant>>>,
}

impl<'a> Daemon<'a> {
    /// Runs on `server`, which `client` reaches at `ip`.
    pub fn start(server: &'a Host, client: &'a Host, ip: IpAddr) -> Self {
        Self {
            process: Mutex::new(spawn(server)),
            server,
            client,
            ip,
            logins: AtomicU32::new(0),
            kills: Mutex::default(),
        }
    }

    /// Ends the daemon with `signal`, and starts another after `outage`.
    pub fn restart(&self, signal: Signal, outage: Duration) {
        let (mut process, start) = (self.process.lock().unwrap(), Instant::now());
        daemon_process::stop(&mut process, signal);
        if signal == Signal::KILL {
            self.kills.lock().unwrap().push(start..Instant::now());
        }
        sleep(outage);
        *process = spawn(self.server);
    }

    /// For each time that the daemon was killed, the span from the signal to its exit.
    pub fn kills(&self) -> Vec<Range<Instant>> {
        self.kills.lock().unwrap().clone()
    }

    pub fn pid(&self) -> u32 {
        self.process.lock().unwrap().id()
    }

    /// How many sessions have been started.
    pub fn logins(&self) -> u32 {
        self.logins.load(Ordering::Relaxed)
    }

    /// A new session, on the stock wire if there is no `offer`.
    pub fn log_in(&self, offer: Option<Offer>) -> Session {
        let number = self.logins.fetch_add(1, Ordering::Relaxed);
        let record = self.server.home(USER).join(number.to_string());
        let mut new = self.server.command_as(USER, "mpmosh-server");
        new.arg("new");
        new.args(offer.iter().flat_map(|it| ["-@".into(), it.to_string()]));
        new.args(["--", "sh", "-c", SCRIPT]).arg(&record);
        let output = new.output().unwrap();
        let banner = String::from_utf8_lossy(&output.stderr);
        let reply = read_reply(&output.stdout[..], |_| ()).unwrap();
        let reply = reply.expect(&banner);
        let (_, id) = banner.rsplit_once(", id = ").expect(&banner);

        let mut client = self.client.command_as(USER, "mpmosh-client");
        if let Wire::Multipath(terms) = &reply.wire {
            client.args(["--terms", &terms.to_string()]);
        }
        client.args([self.ip.to_string(), reply.port.to_string()]);
        client.env("MOSH_KEY", &*reply.key.reveal());
        Session {
            id: id[..8].parse().unwrap(),
            record,
            started: Instant::now(),
            typist: Typist::start(client.env("MOSH_PREDICTION_DISPLAY", "never")),
        }
    }

    /// Ends a session, if it is still there.
    pub fn kill(&self, id: SessionId) {
        let mut command = self.server.command_as(USER, "mpmosh-server");
        command.args(["kill", &id.to_string()]);
        command.output().unwrap();
    }
}

impl Drop for Daemon<'_> {
    fn drop(&mut self) {
        if let Ok(process) = self.process.get_mut() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }
}

fn spawn(server: &Host) -> Child {
    let mut command = server.command_as(USER, "mpmosh-server");
    command.args([
        "daemon",
        "--max-sessions-per-user",
        "4096",
        "--max-memory-per-user",
        "8G",
    ]);
    daemon_process::start(server, command.args(["--port", &PORT.to_string()]))
}

/// A session and its client. Dropping it kills the client.
pub struct Session {
    pub id: SessionId,
    pub typist: Typist,
    /// The file in which the command records the keys that it receives.
    record: PathBuf,
    started: Instant,
}

impl Session {
    /// Waits for the echoes of the keys typed from `start` on.
    pub fn echoes_since(&self, start: Instant) -> Echoes {
        let keys = self.typist.keystrokes_since(start, WAIT_TIMEOUT);
        Echoes(keys.into_iter().map(|key| key.echo).collect())
    }

    /// Panics unless the command has received each key once, and in order. Returns all the echoes.
    pub fn assert_keys_arrived(&self) -> Echoes {
        let echoes = self.echoes_since(self.started);
        let typed = String::from_iter((FIRST_KEY..).take(echoes.0.len()));
        wait_until("the command to have had just the keys typed", || {
            fs::read_to_string(&self.record).is_ok_and(|executed| executed == typed)
        });
        echoes
    }

    /// The same, except that a run of keys may be missing if one of `kills` fell within it. The
    /// shell must still answer. Returns the echoes that came, and how many keys are missing.
    pub fn assert_keys_survived(&mut self, kills: &[Range<Instant>]) -> (Echoes, usize) {
        if kills.iter().all(|kill| kill.end < self.started) {
            return (self.assert_keys_arrived(), 0);
        }
        let limit = Instant::now() + WAIT_TIMEOUT;
        loop {
            let start = Instant::now();
            self.typist.press();
            let keys = self.typist.keystrokes_since(start, PROBE_INTERVAL);
            if keys[0].echo.is_some() {
                break;
            }
            let tail = self.typist.tail();
            assert!(start < limit, "the shell is lost; last output: {tail:?}");
        }
        let keys = self.typist.keystrokes_since(self.started, Duration::ZERO);
        let index_of = |key: char| (u32::from(key) - u32::from(FIRST_KEY)) as usize;
        let mut executed = Vec::new();
        wait_until("the command to record the last key", || {
            let record = fs::read_to_string(&self.record).unwrap_or_default();
            executed = record.chars().map(index_of).collect();
            executed.last() == Some(&(keys.len() - 1))
        });

        let (mut next, mut since) = (0, self.started);
        for &index in &executed {
            assert!(index >= next, "key {index} is doubled or out of order");
            let until = keys[index].typed;
            let was_killed = kills.iter().any(|it| since < it.end && it.start < until);
            assert!(
                index == next || was_killed,
                "key {next} is lost, with no kill"
            );
            (next, since) = (index + 1, until);
        }
        // A kill also loses the echoes that the daemon had read but not sent.
        let echoes = keys.iter().map(|key| key.echo).filter(Option::is_some);
        (Echoes(echoes.collect()), keys.len() - executed.len())
    }
}

/// How long each key took to come back, if it did.
#[derive(Default)]
pub struct Echoes(pub Vec<Option<Duration>>);

impl Echoes {
    /// The headings of the table cells that `Display` writes.
    pub const HEADINGS: &str = "Keys | Lost | Median echo | 99th percentile | Longest";

    pub fn lost(&self) -> usize {
        self.0.iter().filter(|echo| echo.is_none()).count()
    }
}

impl FromIterator<Echoes> for Echoes {
    fn from_iter<T: IntoIterator<Item = Echoes>>(parts: T) -> Self {
        Self(parts.into_iter().flat_map(|part| part.0).collect())
    }
}

impl fmt::Display for Echoes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} | {}", self.0.len(), self.lost())?;
        let times = self.0.iter().flatten().copied().map(millis);
        [50, 99, 100]
            .into_iter()
            .try_for_each(|percent| write!(f, " | {:.1} ms", percentile(percent, times.clone())))
    }
}
