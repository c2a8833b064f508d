//! A terminal to run a command in, type at and read.

use std::fs;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rustix::fs::{Mode, OFlags};
use rustix::termios::{LocalModes, tcgetattr};
use tempfile::TempDir;

use crate::process::{copy_environment, poll_until};
use crate::{output_of, wait_until};

const CONFIG: &str = "\
set -g status off
set -g history-limit 50000
set -g default-terminal tmux-256color
set -s escape-time 0
set -s set-clipboard on
";

/// A script that runs the command, records its process ID, and keeps its last screen. The exit
/// status goes through the terminal, as the pane's path, so that it arrives after all of the
/// command's output.
const SUPERVISOR: &str = r#"
trap : INT QUIT
sh -c 'echo $$ >"$0"; exec env -u TMUX -u TMUX_PANE "$@"' "$0" "$@"
printf '\033]7;exit=%d\a' $?
exec cat >/dev/null
"#;

/// One command in a tmux server of its own. Dropping it hangs up on the command.
pub struct Tmux {
    server: Child,
    folder: TempDir,
}

impl Tmux {
    /// Starts `command`, with its variables and folder, on a screen of this size.
    /// `TERM` is `tmux-256color` and the locale is UTF-8, unless the command says otherwise.
    pub fn start(command: &Command, columns: u16, rows: u16) -> Self {
        let folder = tempfile::tempdir().expect("cannot make a folder");
        fs::write(folder.path().join("config"), CONFIG).expect("cannot write tmux's settings");

        // Variables go through the server's environment, since one of them may be a key.
        let mut server = Command::new("tmux");
        server
            .env("LANG", "C.UTF-8")
            .env_remove("LC_ALL")
            .env_remove("LC_CTYPE");
        server
            .args(["-D", "-u", "-S"])
            .arg(folder.path().join("socket"));
        server.arg("-f").arg(folder.path().join("config"));
        copy_environment(&mut server, command).stdin(Stdio::null());
        let server = server
            .spawn()
            .expect("cannot run tmux; scripts/test installs it");
        let tmux = Self { server, folder };
        wait_until("tmux to start", || {
            tmux.client()
                .arg("start-server")
                .output()
                .is_ok_and(|out| out.status.success())
        });

        // A script, because tmux would take an argument that ends in `;` for a separator.
        let mut pane = Command::new("sh");
        pane.args(["-c", SUPERVISOR])
            .arg(tmux.file("pid"))
            .args(overrides(command));
        pane.arg(command.get_program()).args(command.get_args());
        let words = pane
            .get_args()
            .map(|word| quote(word.to_str().expect("not UTF-8")));
        let script = format!("exec sh {}\n", words.collect::<Vec<_>>().join(" "));
        fs::write(tmux.file("script"), script).expect("cannot write the pane's script");

        let mut client = tmux.client();
        client.args([
            "new-session",
            "-d",
            "-x",
            &columns.to_string(),
            "-y",
            &rows.to_string(),
        ]);
        output_of(
            copy_environment(&mut client, command)
                .arg("sh")
                .arg(tmux.file("script")),
        );
        tmux
    }

    /// Presses keys by their tmux names, such as `Enter`, `C-c`, `Up` and `C-^`.
    pub fn press(&self, keys: &[&str]) {
        output_of(self.client().args(["send-keys", "--"]).args(keys));
    }

    /// Types text, or any other bytes, as they are.
    pub fn type_text(&self, text: impl AsRef<[u8]>) {
        self.send(text.as_ref(), "-dr");
    }

    /// Types a line and Enter.
    pub fn enter(&self, line: &str) {
        self.type_text(format!("{line}\r"));
    }

    /// Pastes text of any size, in brackets if the command asked for them.
    pub fn paste(&self, text: impl AsRef<[u8]>) {
        self.send(text.as_ref(), "-drp");
    }

    /// Changes the size of the screen.
    pub fn resize(&self, columns: u16, rows: u16) {
        self.run(&[
            "resize-window",
            "-x",
            &columns.to_string(),
            "-y",
            &rows.to_string(),
        ]);
    }

    /// The text on the screen, one line for each row, without trailing spaces.
    pub fn screen(&self) -> String {
        self.run(&["capture-pane", "-p"])
    }

    /// The screen with escape sequences for its colours and attributes.
    pub fn screen_with_escapes(&self) -> String {
        self.run(&["capture-pane", "-p", "-e"])
    }

    /// The scrollback and then the screen, with wrapped lines joined.
    pub fn history(&self) -> String {
        self.run(&["capture-pane", "-p", "-J", "-S", "-"])
    }

    /// Expands a tmux format, such as `#{cursor_x}`, `#{alternate_on}` or `#{pane_title}`.
    pub fn format(&self, format: &str) -> String {
        self.run(&["display-message", "-p", format])
            .trim_end_matches('\n')
            .into()
    }

    /// Runs any tmux command, such as `show-buffer` for the clipboard, and returns its output.
    #[track_caller]
    pub fn run(&self, args: &[&str]) -> String {
        output_of(self.client().args(args))
    }

    /// Waits for a screen that satisfies `done`, and returns it. A time-out prints the screen.
    #[track_caller]
    pub fn wait_for(&self, what: &str, mut done: impl FnMut(&str) -> bool) -> String {
        self.wait(what, || Some(self.screen()).filter(|screen| done(screen)))
    }

    /// Waits until `text` is somewhere on the screen.
    #[track_caller]
    pub fn wait_for_text(&self, text: &str) -> String {
        self.wait_for(&format!("{text:?}"), |screen| screen.contains(text))
    }

    /// Waits until a row holds `line` and nothing else.
    #[track_caller]
    pub fn wait_for_line(&self, line: &str) -> String {
        self.wait_for(&format!("the line {line:?}"), |screen| {
            screen.lines().any(|l| l == line)
        })
    }

    /// Waits until the command has turned the terminal's own echo off, or has ended. What is typed
    /// before that shows on the screen whether or not it ever reaches a session.
    #[track_caller]
    pub fn wait_for_raw_mode(&self) {
        let flags = OFlags::RDONLY | OFlags::NOCTTY | OFlags::CLOEXEC;
        let tty = rustix::fs::open(self.format("#{pane_tty}"), flags, Mode::empty());
        let tty = tty.expect("cannot open the pane's terminal");
        let echoes = || tcgetattr(&tty).is_ok_and(|tty| tty.local_modes.contains(LocalModes::ECHO));
        self.wait("raw mode", || {
            (!echoes() || self.exit_status().is_some()).then_some(())
        });
    }

    /// Waits for the command to end, and returns its status: 128 plus the signal if one killed it.
    /// The screen stays as the command left it.
    #[track_caller]
    pub fn wait_for_exit(&self) -> i32 {
        self.wait("the command to end", || self.exit_status())
    }

    /// The command's status, if it has ended.
    pub fn exit_status(&self) -> Option<i32> {
        self.format("#{pane_path}")
            .strip_prefix("exit=")?
            .parse()
            .ok()
    }

    /// The command's process ID.
    pub fn pid(&self) -> u32 {
        self.wait("the command to start", || {
            fs::read_to_string(self.file("pid"))
                .ok()?
                .trim()
                .parse()
                .ok()
        })
    }

    #[track_caller]
    fn wait<T>(&self, what: &str, attempt: impl FnMut() -> Option<T>) -> T {
        let Some(value) = poll_until(attempt) else {
            let status = self.exit_status();
            panic!(
                "timed out waiting for {what}; exit status {status:?}, screen:\n{}",
                self.screen()
            );
        };
        value
    }

    fn send(&self, bytes: &[u8], paste_flags: &str) {
        let file = tempfile::NamedTempFile::new_in(self.folder.path()).expect("cannot make a file");
        fs::write(&file, bytes).expect("cannot write the keys");
        let mut client = self.client();
        client.args(["load-buffer", "-b", "keys"]).arg(file.path());
        output_of(client.args([";", "paste-buffer", "-b", "keys", paste_flags]));
    }

    fn client(&self) -> Command {
        let mut client = Command::new("tmux");
        client.args(["-N", "-u", "-S"]).arg(self.file("socket"));
        client
    }

    fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }
}

impl Drop for Tmux {
    fn drop(&mut self) {
        let _ = self.server.kill();
        let _ = self.server.wait();
    }
}

/// Arguments for `env` that put back the command's own values of the variables that tmux sets.
fn overrides(command: &Command) -> impl Iterator<Item = String> {
    let set_by_tmux = command
        .get_envs()
        .filter(|(name, _)| *name == "TERM" || *name == "SHELL");
    set_by_tmux.filter_map(|(name, value)| Some(format!("{}={}", name.display(), value?.display())))
}

fn quote(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}
