//! Typing at a remote shell on a pty, and timing each key's echo.
//!
//! A client such as Mosh redraws, so an echo cannot be found by counting bytes. Instead no key is
//! typed twice: each is the next CJK ideograph, and its echo is the first time that the character
//! appears in the output. Escape sequences are ASCII, so they are never mistaken for one.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Write};
use std::ops::RangeInclusive;
use std::process::{Child, Command};
use std::sync::{Arc, Mutex};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use rustix::termios::Winsize;
use rustix_openpty::openpty;

use crate::millis;
use crate::process::{copy_environment, poll_until};

const KEYS: RangeInclusive<char> = '\u{4e00}'..='\u{9fa5}';
/// How much of the latest output is kept to explain a failure.
const TAIL_BYTES: usize = 2000;

/// A client on an 80x24 pty. Dropping it kills the client.
pub struct Typist {
    client: Child,
    terminal: File,
    /// The keys that have not been typed yet.
    unused: RangeInclusive<char>,
    typed: Vec<(char, Instant)>,
    output: Arc<Mutex<Output>>,
}

/// A key and its echo.
#[derive(Clone, Copy, Debug)]
pub struct Keystroke {
    /// When it was typed.
    pub typed: Instant,
    /// How long it took to appear, if it has.
    pub echo: Option<Duration>,
}

impl Keystroke {
    /// How long it took to appear, in milliseconds: infinity if it has not.
    pub fn echo_ms(&self) -> f64 {
        self.echo.map_or(f64::INFINITY, millis)
    }
}

#[derive(Default)]
struct Output {
    first_seen: HashMap<char, Instant>,
    tail: Vec<u8>,
}

impl Typist {
    /// A shell script for the server, which echoes every key.
    pub const ECHO: &str = r"stty -icanon -echo; printf '\342\234\223'; exec cat";
    /// A bash script for the server, which answers a key with a screenful of random text and then
    /// the key.
    pub const SCREENS: &str = r#"stty -icanon -echo; exec 3< <(base64 -w 79 /dev/urandom)
        printf '\342\234\223'
        while read -rN 1 key && read -rN 1840 -u 3 text; do printf '\n%s' "$text$key"; done"#;
    /// What either script prints once it is ready for keys: `\342\234\223` to printf.
    pub const READY: char = '✓';

    /// Starts `command` and waits for it to show [`Typist::READY`]. Prediction must be off.
    pub fn start(command: &Command) -> Self {
        let size = Winsize {
            ws_row: 24,
            ws_col: 80,
            ws_xpixel: 0,
            ws_ypixel: 0,
        };
        let pty = openpty(None, Some(&size)).expect("cannot open a pty");
        let (terminal, slave) = (File::from(pty.controller), File::from(pty.user));
        let copy = |file: &File| file.try_clone().expect("cannot duplicate the pty");
        let client = copy_environment(
            Command::new("setsid").env("TERM", "xterm-256color"),
            command,
        )
        .arg("--ctty")
        .arg(command.get_program())
        .args(command.get_args())
        .stdin(copy(&slave))
        .stdout(copy(&slave))
        .stderr(slave)
        .spawn()
        .expect("cannot run setsid");
        let output = Arc::<Mutex<Output>>::default();
        let (reader, shared) = (copy(&terminal), Arc::clone(&output));
        thread::spawn(move || read_output(reader, &shared));

        let typist = Self {
            client,
            terminal,
            unused: KEYS,
            typed: Vec::new(),
            output,
        };
        typist.wait_for(Self::READY);
        typist
    }

    /// Types one key.
    pub fn press(&mut self) {
        let key = self.unused.next().expect("out of keys");
        self.typed.push((key, Instant::now()));
        self.send(key.encode_utf8(&mut [0; 4]));
    }

    /// Types a key at once and then every `interval`, for `duration`, whatever comes back.
    pub fn type_for(&mut self, duration: Duration, interval: Duration) {
        let mut next = Instant::now();
        let end = next + duration;
        while next < end {
            self.press();
            next += interval;
            sleep(next.saturating_duration_since(Instant::now()));
        }
    }

    /// Sends text that is not timed.
    pub fn send(&mut self, text: &str) {
        if let Err(error) = self.terminal.write_all(text.as_bytes()) {
            panic!("cannot type: {error}; last output: {:?}", self.tail());
        }
    }

    /// Waits at most `limit` for the echoes still missing, then returns every key since `start`.
    pub fn keystrokes_since(&self, start: Instant, limit: Duration) -> Vec<Keystroke> {
        let deadline = Instant::now() + limit;
        loop {
            let keys: Vec<_> = (self.typed.iter())
                .filter(|&&(_, typed)| typed >= start)
                .map(|&(key, typed)| Keystroke {
                    typed,
                    echo: self.seen(key).map(|t| t - typed),
                })
                .collect();
            if keys.iter().all(|key| key.echo.is_some()) || Instant::now() >= deadline {
                return keys;
            }
            sleep(Duration::from_millis(20));
        }
    }

    /// When a character from outside ASCII first appeared.
    pub fn seen(&self, character: char) -> Option<Instant> {
        self.output
            .lock()
            .unwrap()
            .first_seen
            .get(&character)
            .copied()
    }

    /// Waits for [`Typist::seen`]. A time-out prints the last output.
    #[track_caller]
    pub fn wait_for(&self, character: char) -> Instant {
        let Some(time) = poll_until(|| self.seen(character)) else {
            panic!(
                "timed out waiting for {character}; last output: {:?}",
                self.tail()
            );
        };
        time
    }

    /// The end of the client's output so far.
    pub fn tail(&self) -> String {
        String::from_utf8_lossy(&self.output.lock().unwrap().tail).into_owned()
    }

    /// The client's process ID.
    pub fn pid(&self) -> u32 {
        self.client.id()
    }
}

impl Drop for Typist {
    fn drop(&mut self) {
        let _ = self.client.kill();
        let _ = self.client.wait();
    }
}

/// Reads the client's output until the pty closes.
fn read_output(mut terminal: File, output: &Mutex<Output>) {
    let mut buffer = [0; 4096];
    while let Ok(len @ 1..) = terminal.read(&mut buffer) {
        let now = Instant::now();
        let Output { first_seen, tail } = &mut *output.lock().unwrap();
        // A character may have begun in the previous read.
        let from = tail.len().saturating_sub(3);
        tail.extend_from_slice(&buffer[..len]);
        let characters = tail[from..]
            .utf8_chunks()
            .flat_map(|chunk| chunk.valid().chars());
        for character in characters.filter(|c| !c.is_ascii()) {
            first_seen.entry(character).or_insert(now);
        }
        tail.drain(..tail.len().saturating_sub(TAIL_BYTES));
    }
}
