//! The roles in which this program runs itself.
//!
//! Each is a fresh process image, not a fork: it inherits no key and no dirty memory, which is
//! what keeps a keeper small. For the same reason they bypass the argument parser.

use std::env;
use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::OnceLock;

use crate::login::SERVER_NAME;

#[derive(Clone, Copy, Debug)]
pub enum ProcessRole {
    /// A host: serves the one session that is opened over its standard input.
    Standalone,
    /// The keeper. Standard input is its host, output the pty's master, and error the pty's slave.
    Keeper,
    /// Becomes the user's shell, on the pty's slave.
    Shell,
}

impl ProcessRole {
    /// The role that a first argument selects.
    pub fn named(word: &OsStr) -> Option<Self> {
        [Self::Standalone, Self::Keeper, Self::Shell]
            .into_iter()
            .find(|role| word == role.word())
    }

    /// A command that runs this role.
    pub fn command(self) -> Command {
        // The executable's path is cached, because after an upgrade the running file has none. Some
        // systems cannot tell it at all; then the program is looked for on `PATH`.
        static PROGRAM: OnceLock<PathBuf> = OnceLock::new();
        let program =
            PROGRAM.get_or_init(|| env::current_exe().unwrap_or_else(|_| SERVER_NAME.into()));
        let mut command = Command::new(program);
        command.arg0(SERVER_NAME).arg(self.word());
        command
    }

    fn word(self) -> &'static str {
        match self {
            Self::Standalone => "(standalone)",
            Self::Keeper => "(keeper)",
            Self::Shell => "(shell)",
        }
    }
}
