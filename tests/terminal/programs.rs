//! The emulator against tmux, on real programs: tmux runs each and copies its output to us.

use std::fs;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use mpmosh::internals::terminal::{Attributes, Cell, Emulator, Screen, Size, Style, Underline};
use tempfile::TempDir;

use crate::cells;

#[test]
#[ignore = "needs tmux and vim"]
fn vim() {
    let keys = [
        ":syntax on\r",
        "\x06",
        "\x05\x05\x05",
        "\x19",
        "Ohello 漢字\x1b",
        "3dd",
        ":vsp\r",
        "G",
    ];
    compare("vim -u NONE -N -n -i NONE sample.rs", &keys);
}

#[test]
#[ignore = "needs tmux and less"]
fn less() {
    compare(
        "LESSHISTFILE=- less sample.rs",
        &[" ", "jjj", "kk", "/line 7\r", "G", "b", "q"],
    );
}

#[test]
#[ignore = "needs tmux and htop"]
fn htop() {
    compare("HTOPRC=htoprc htop -d 100", &["t", "M", "h", " ", "S"]);
}

#[test]
#[ignore = "needs tmux and bash"]
fn line_editing() {
    let long = format!("echo {}", "wrapping 漢字 ".repeat(12));
    let keys = [
        &long,
        "\x01xy",
        "\x7f\x7f\x04e",
        "\r",
        "grep --color n sample.rs\r",
        "\x0c",
    ];
    compare("HISTFILE= bash --norc", &keys);
}

fn compare(command: &str, keys: &[&str]) {
    let tmux = Tmux(TempDir::new().expect("a temporary directory"));
    let line = |n: usize| {
        format!(
            "fn line_{n}() {{ \"line {n} é漢\" }} // {}\n",
            "long ".repeat(n % 23)
        )
    };
    fs::write(
        tmux.0.path().join("sample.rs"),
        (0..200).map(line).collect::<String>(),
    )
    .unwrap();
    let script = format!("tmux wait go; TERM=xterm-256color {command}; exec cat");
    tmux.run(&["new", "-d", "-x80", "-y24", &script]);
    tmux.run(&[
        "pipe-pane",
        &format!("cat > '{}/output'", tmux.0.path().display()),
    ]);
    tmux.run(&["wait", "-S", "go"]);
    let mut seen = tmux.await_agreement(0);
    for keys in keys {
        tmux.run(&["send-keys", "-l", keys]);
        seen = tmux.await_agreement(seen);
    }
}

/// A private tmux server, with its socket and files in this directory.
struct Tmux(TempDir);

impl Tmux {
    fn command(&self) -> Command {
        let mut command = Command::new("tmux");
        command
            .args(["-u", "-f", "/dev/null", "-S"])
            .arg(self.0.path().join("socket"));
        command
            .current_dir(self.0.path())
            .env("LC_ALL", "C.UTF-8")
            .env("SHELL", "/bin/sh");
        command
    }

    fn run(&self, arguments: &[&str]) -> String {
        let output = self
            .command()
            .args(arguments)
            .output()
            .expect("tmux is installed");
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).expect("tmux writes UTF-8")
    }

    /// Waits until the program has written more than `seen` bytes and both terminals show the same
    /// for them. Returns how many it has written.
    fn await_agreement(&self, seen: usize) -> usize {
        let deadline = Instant::now() + Duration::from_secs(20);
        loop {
            sleep(Duration::from_millis(200));
            let output = fs::read(self.0.path().join("output")).unwrap_or_default();
            let (ours, theirs) = (screen(&output), self.capture());
            let differs =
                |(at, cell): &(_, &Cell)| comparable(cell) != comparable(theirs.cell(*at));
            let difference = cells(&ours).find(differs);
            if output.len() > seen && difference.is_none() && ours.cursor() == theirs.cursor() {
                return output.len();
            }
            let (ours, theirs) = (ours.text(), theirs.text());
            assert!(
                Instant::now() < deadline,
                "{difference:?}\n{ours}\ntmux has:\n{theirs}"
            );
        }
    }

    fn capture(&self) -> Screen {
        let rows = self.run(&["capture-pane", "-peN"]).replace('\n', "\r\n");
        let cursor = self.run(&["display", "-p", "#{e|+:#{cursor_y},1};#{e|+:#{cursor_x},1}"]);
        let rows = rows.strip_suffix("\r\n").unwrap_or(&rows);
        // tmux's capture uses SO for line drawing, so designate that set as G1.
        screen(format!("\x1b)0{rows}\x1b[{}H", cursor.trim()).as_bytes())
    }
}

impl Drop for Tmux {
    fn drop(&mut self) {
        let _ = self.command().arg("kill-server").output();
    }
}

fn screen(output: &[u8]) -> Screen {
    let mut emulator = Emulator::new(Size::new(80, 24));
    emulator.write(output);
    emulator.screen().clone()
}

/// The parts of a cell to compare. A plain space's style is left out, because tmux's capture omits
/// erased cells at the end of a row, and with them their background.
fn comparable(cell: &Cell) -> (&str, Option<Style>) {
    let style = cell.style();
    let plain =
        style.underline == Underline::None && !style.attributes.contains(Attributes::INVERSE);
    (
        cell.text(),
        Some(style).filter(|_| cell.text() != " " || !plain),
    )
}
