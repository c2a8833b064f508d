//! A temporary home folder, in which the real `mpmosh` runs against a fake ssh, server and client.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use mpmosh_sys::pty::Pty;
use tempfile::TempDir;

pub struct Home {
    folder: TempDir,
    terminal: File,
    _master: OwnedFd,
}

impl Home {
    /// A home with no server in it. Its `bin` is the whole PATH, so nothing real is found.
    pub fn empty() -> Self {
        let Pty { master, slave } = Pty::open().unwrap();
        let home = Self {
            folder: TempDir::new().unwrap(),
            terminal: slave.into(),
            _master: master,
        };
        home.install("fake-ssh", "bin/ssh");
        home.install("fake-client", "bin/mosh-client");
        home.install("fake-client", "bin/mpmosh-client");
        for tool in ["sh", "env", "locale", "printf"] {
            symlink(which(tool), home.path("bin").join(tool)).unwrap();
        }
        home
    }

    /// A home with a fake server installed at the relative path `location`.
    pub fn with_server(location: &str) -> Self {
        let home = Self::empty();
        home.install("fake-server", location);
        home
    }

    pub fn install(&self, fake: &str, location: &str) {
        let fakes = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/launcher");
        fs::create_dir_all(self.path(location).parent().unwrap()).unwrap();
        symlink(fakes.join(fake), self.path(location)).unwrap();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// `mpmosh` on a terminal, with the fake `mpmosh-client` unless `line` names another.
    pub fn mpmosh(&self, line: &str) -> Command {
        let mut mpmosh = Command::new(env!("CARGO_BIN_EXE_mpmosh"));
        mpmosh.arg("--client=mpmosh-client");
        mpmosh.args(shlex::split(line).unwrap());
        mpmosh.env_clear().env("HOME", self.folder.path());
        mpmosh
            .env("PATH", self.path("bin"))
            .env("LOGIN_SHELL", "sh");
        mpmosh.stdin(Stdio::from(self.terminal.try_clone().unwrap()));
        mpmosh
    }

    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap()).into_owned()
    }

    /// The arguments that a fake recorded, joined by spaces.
    pub fn arguments(&self, fake: &str) -> String {
        let recorded = self.read(&format!("{fake}.args"));
        recorded.trim_end_matches('\0').replace('\0', " ")
    }
}

/// Runs `command`, expects it to exit with `code`, and returns its standard error.
#[track_caller]
pub fn assert_exits(code: i32, command: &mut Command) -> String {
    let output = command.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_eq!(output.status.code(), Some(code), "{command:?}\n{errors}");
    errors
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in {text:?}");
}

pub fn which(program: &str) -> PathBuf {
    let path = std::env::var_os("PATH").unwrap();
    let mut locations = std::env::split_paths(&path).map(|folder| folder.join(program));
    let found = locations.find(|location| location.exists());
    found.unwrap_or_else(|| panic!("{program} is not installed"))
}

pub fn os_str(bytes: &[u8]) -> &OsStr {
    OsStr::from_bytes(bytes)
}
