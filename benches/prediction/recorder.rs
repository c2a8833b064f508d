//! A program on a pty, with the time of every key and of all that it writes.

use std::fs::File;
use std::io::{Read, Write};
use std::process::Command;
use std::sync::mpsc::{self, Receiver};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use alacritty_terminal::event::WindowSize;
use alacritty_terminal::tty::{self, Pty, Shell};
use mpmosh_testbed::WAIT_TIMEOUT;
use rustix::io::ioctl_fionbio;

use crate::script::Key;

pub const COLUMNS: u16 = 80;
pub const ROWS: u16 = 24;

/// Time for the other runs to log in before the first key, and for the echo of the last.
const SETTLE_TIME: Duration = Duration::from_secs(3);
/// An application that has been silent for this long has dealt with its key. Vim waits 100 ms to
/// see what follows an Escape.
const QUIET_TIME: Duration = Duration::from_millis(150);

/// The time and the bytes of one read from the pty.
pub type OutputChunk = (Instant, Vec<u8>);

/// When each key was typed, and all that the program wrote.
#[derive(Default)]
pub struct Recording {
    pub keys: Vec<Instant>,
    pub output: Vec<OutputChunk>,
}

pub struct Recorder {
    pty: Pty,
    output: Receiver<OutputChunk>,
    recording: Recording,
}

impl Recorder {
    /// Starts `command`, and waits for it to show the word `ready`.
    pub fn start(command: &Command, ready: &str) -> Self {
        let pty = spawn(command);
        ioctl_fionbio(pty.file(), false).expect("cannot make the pty block");
        let output = read_output(pty.file().try_clone().expect("cannot duplicate the pty"));
        let mut recording = Recording::default();
        let mut text = String::new();
        while !text.contains(ready) {
            let Ok(read) = output.recv_timeout(WAIT_TIMEOUT) else {
                panic!("{ready} never showed; the output was {text:?}");
            };
            text += &String::from_utf8_lossy(&read.1);
            recording.output.push(read);
        }
        sleep(SETTLE_TIME);
        Self {
            pty,
            output,
            recording,
        }
    }

    /// Types each key at its time, whatever comes back.
    pub fn type_in_rhythm(mut self, keys: impl Iterator<Item = Key>) -> Recording {
        for key in keys {
            sleep(key.delay);
            self.press(&key);
        }
        self.finish()
    }

    /// Types each key once the application has finished with the one before.
    pub fn type_in_lockstep(mut self, keys: impl Iterator<Item = Key>) -> Recording {
        for key in keys {
            self.recording.output.extend(self.output.try_iter());
            self.press(&key);
            let mut timeout = SETTLE_TIME;
            while let Ok(read) = self.output.recv_timeout(timeout) {
                self.recording.output.push(read);
                timeout = QUIET_TIME;
            }
            // A command may take longer.
            if key.bytes == "\r" {
                sleep(4 * QUIET_TIME);
            }
        }
        self.finish()
    }

    fn press(&mut self, key: &Key) {
        self.recording.keys.push(Instant::now());
        let written = self.pty.file().write_all(key.bytes.as_bytes());
        written.expect("cannot type");
    }

    fn finish(mut self) -> Recording {
        sleep(SETTLE_TIME);
        self.recording.output.extend(self.output.try_iter());
        self.recording
    }
}

fn spawn(command: &Command) -> Pty {
    let variables = (command.get_envs())
        .filter_map(|(name, value)| Some(format!("{}={}", name.display(), value?.display())));
    let words = [command.get_program()]
        .into_iter()
        .chain(command.get_args());
    let mut args = vec!["-i".into(), "TERM=xterm-256color".into()];
    args.extend(variables.chain(words.map(|word| word.display().to_string())));
    let options = tty::Options {
        shell: Some(Shell::new("env".into(), args)),
        ..tty::Options::default()
    };
    let size = WindowSize {
        num_lines: ROWS,
        num_cols: COLUMNS,
        cell_width: 0,
        cell_height: 0,
    };
    tty::new(&options, size, 0).expect("cannot start a program on a pty")
}

/// Reads the pty on a thread and timestamps each chunk. Scoring comes later, so that it takes no
/// processor time from the programs while they are timed.
fn read_output(mut pty: File) -> Receiver<OutputChunk> {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || {
        let mut buffer = [0; 1 << 16];
        while let Ok(length @ 1..) = pty.read(&mut buffer)
            && sender
                .send((Instant::now(), buffer[..length].into()))
                .is_ok()
        {}
    });
    receiver
}
