//! The last steps before the user's shell or command: its terminal, its folder and the message of
//! the day.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, io};

use log::{error, warn};
use mpmosh_sys::account::Account;
use rustix::process::{getuid, ioctl_tiocsctty, setsid};

use super::admin;

const MOTD: [&str; 2] = ["/var/run/motd.dynamic", "/etc/motd"];

/// Replaces this process with `words`, or with a login shell if there are none. If that fails, it
/// says why on the terminal and returns the code that a shell would.
pub fn exec(words: Vec<OsString>) -> ExitCode {
    if let Err(error) = setsid().and_then(|_| ioctl_tiocsctty(io::stdin())) {
        warn!("job control will not work: {error}");
    }
    let home = setting("HOME", |account| account.home).unwrap_or_else(|| "/".into());
    let entered = env::set_current_dir(&home)
        .inspect_err(|error| warn!("cannot enter {home:?}, so starting in /: {error}"));

    let mut command = match words.split_first() {
        Some((program, arguments)) => {
            let mut command = Command::new(program);
            command.args(arguments);
            command
        }
        None => {
            if !home.join(".hushlogin").exists() {
                print_motd();
            }
            let shell = login_shell();
            let mut command = Command::new(&shell);
            command.arg0(login_name(&shell));
            command
        }
    };
    let folder = entered.map_or(Path::new("/"), |()| &home);
    let error = command.env("PWD", folder).exec();
    error!("cannot run {:?}: {error}", command.get_program());
    ExitCode::from(match error.kind() {
        io::ErrorKind::NotFound => 127,
        _ => 126,
    })
}

/// What [`exec`] would run, as one line for people.
pub fn describe(words: &[OsString]) -> String {
    if words.is_empty() {
        return login_name(&login_shell()).to_string_lossy().into_owned();
    }
    let words: Vec<_> = words.iter().map(|word| word.to_string_lossy()).collect();
    shlex::try_join(words.iter().map(AsRef::as_ref)).unwrap_or_default()
}

fn print_motd() {
    for mut motd in MOTD.into_iter().flat_map(File::open) {
        // A message that cannot be shown is no reason to deny a shell.
        let _ = io::copy(&mut motd, &mut io::stdout());
    }
    admin::print_detached_reminder();
    let _ = io::Write::flush(&mut io::stdout());
}

fn login_shell() -> PathBuf {
    setting("SHELL", |account| account.shell).unwrap_or_else(|| "/bin/sh".into())
}

/// A leading dash tells a shell that it is a login shell.
fn login_name(shell: &Path) -> OsString {
    let mut name = OsString::from("-");
    name.push(shell.file_name().unwrap_or_default());
    name
}

/// The path in `variable`, or else in the user database, unless it is empty.
fn setting(variable: &str, field: fn(Account) -> PathBuf) -> Option<PathBuf> {
    env::var_os(variable)
        .map(PathBuf::from)
        .or_else(|| Account::of(getuid()).map(field))
        .filter(|path| !path.as_os_str().is_empty())
}
