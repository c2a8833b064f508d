//! Where the released and the current programs are.

use std::fmt;
use std::path::{Path, PathBuf};

use mpmosh_testbed::Host;

pub const PROGRAMS: [&str; 3] = ["mpmosh", "mpmosh-client", "mpmosh-server"];

/// One build of the three programs.
#[derive(Clone, Copy, Debug)]
pub enum Version {
    Released(Release),
    Current,
}

impl Version {
    pub fn program(self, name: &str) -> PathBuf {
        match self {
            Self::Released(release) => release.built("programs").join(name),
            Self::Current => Path::new(env!("CARGO_BIN_EXE_mpmosh")).with_file_name(name),
        }
    }

    /// Replaces the programs on `host`, as an upgrade does: those that are running go on running.
    pub fn install_on(self, host: &Host) {
        for name in PROGRAMS {
            self.install_program_on(host, name);
        }
    }

    /// [`Version::install_on`], for one program.
    pub fn install_program_on(self, host: &Host, name: &str) {
        host.sh(&format!(
            "cd /usr/local/bin; if test -e {name}; then umount --lazy {name}; rm {name}; fi"
        ));
        host.install(self.program(name));
    }

    pub fn is_current(self) -> bool {
        matches!(self, Self::Current)
    }
}

/// A line of `releases.txt`.
#[derive(Clone, Copy)]
pub struct Release {
    commit: &'static str,
}

impl Release {
    /// Every release. Each is printed as its turn comes, so a failing test's output names it.
    pub fn all() -> impl Iterator<Item = Self> {
        let lines = include_str!("releases.txt").lines();
        let commits = lines.filter_map(|line| line.split('#').next()?.split_whitespace().next());
        let releases = Vec::from_iter(commits.map(|commit| Self { commit }));
        assert!(!releases.is_empty(), "releases.txt names no commit");
        releases
            .into_iter()
            .inspect(|release| println!("against {release:?}"))
    }

    /// One of the folders that `scripts/build-releases` makes for this release.
    pub fn built(self, folder: &str) -> PathBuf {
        let cache = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("releases");
        let path = cache.join(self.commit).join(folder);
        assert!(
            path.exists(),
            "{} is missing: first run scripts/build-releases",
            path.display()
        );
        path
    }
}

impl fmt::Debug for Release {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "release {:.7}", self.commit)
    }
}

/// Runs `check(released, current)` for every release.
pub fn released_then_current(check: impl Fn(Version, Version)) {
    for release in Release::all() {
        check(Version::Released(release), Version::Current);
    }
}

/// Runs `check(current, released)` for every release.
pub fn current_then_released(check: impl Fn(Version, Version)) {
    released_then_current(|released, current| check(current, released));
}
