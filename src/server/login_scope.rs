//! Keeps a session alive where systemd-logind kills a login's processes at logout.
//!
//! With `KillUserProcesses=yes`, logind stops the login's scope unit as soon as ssh exits. A scope
//! of the user's own service manager, which `systemd-run --user --scope` would make, lasts as long
//! as that manager: until the user's last logout, or for good if the user lingers.

use std::collections::HashMap;
use std::path::Path;
use std::process::{self, Command};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use log::warn;
use mpmosh_sys::account::Account;
use rustix::process::getuid;

use crate::datagram::SessionId;

/// Where `logind.conf` and `logind.conf.d` may be.
const CONFIG_FOLDERS: [&str; 4] = [
    "/etc/systemd",
    "/run/systemd",
    "/usr/local/lib/systemd",
    "/usr/lib/systemd",
];

/// How long the user's service manager may take to answer, and then to move this process.
const MOVE_TIMEOUT: Duration = Duration::from_secs(5);

const MOVE_POLL_INTERVAL: Duration = Duration::from_millis(2);

/// Moves this process, and so the keeper and any host that it starts, out of the login's scope if
/// logind would kill them there. Warns if the session will be killed all the same.
pub fn leave() {
    if !is_in_login_scope() || config_rules_out_killing(&logind_config()) {
        return;
    }
    let (Some(account), Ok(logind)) = (Account::of(getuid()), properties(&["show-session"])) else {
        return;
    };
    let user = account.name.to_string_lossy();
    if !kills_processes_of(&user, &logind) {
        return;
    }
    if let Err(error) = move_to_new_scope() {
        warn!("logind will kill this session when ssh exits (KillUserProcesses)");
        warn!("`systemd --user` could not take it over: {error:#}");
        warn!(
            "have dbus-user-session installed, or {user} added to KillExcludeUsers= in logind.conf"
        );
    } else if !user_manager_outlives_logins(&logind) {
        warn!("logind will kill this session soon after your last logout (KillUserProcesses)");
        warn!("to keep your sessions, run `loginctl enable-linger` once on the server");
    }
}

fn is_in_login_scope() -> bool {
    fs::read_to_string("/proc/self/cgroup").is_ok_and(|cgroups| names_login_scope(&cgroups))
}

/// systemd tracks processes in the unified hierarchy, its own named one, or both. In the others, a
/// process stays in the login's group when it moves to the user's manager.
fn names_login_scope(cgroups: &str) -> bool {
    let is_systemds = |line: &&str| line.starts_with("0::") || line.contains(":name=systemd:");
    let mut units = cgroups
        .lines()
        .filter(is_systemds)
        .flat_map(|line| line.split('/'));
    units.any(|unit| unit.starts_with("session-") && unit.ends_with(".scope"))
}

/// The text of all of logind's configuration files.
fn logind_config() -> String {
    let files = CONFIG_FOLDERS
        .map(Path::new)
        .into_iter()
        .flat_map(|folder| {
            let drop_ins = fs::read_dir(folder.join("logind.conf.d"))
                .into_iter()
                .flatten();
            let drop_ins = drop_ins.flatten().map(|entry| entry.path());
            drop_ins.chain([folder.join("logind.conf")])
        });
    Vec::from_iter(files.flat_map(fs::read_to_string)).join("\n")
}

/// Whether logind need not be asked, which spares most logins a process and a D-Bus call.
///
/// The default is chosen when systemd is built, and its `logind.conf` shows it as a comment. So
/// comments count here too, and any doubt is left to logind.
fn config_rules_out_killing(config: &str) -> bool {
    let values = |wanted| {
        let settings = config.lines().filter_map(|line| line.split_once('='));
        let named = settings.filter(move |(name, _)| name.trim_start_matches('#').trim() == wanted);
        named.map(|(_, value)| value.trim())
    };
    values("KillUserProcesses").next().is_some()
        && values("KillUserProcesses").all(|value| value == "no")
        && values("KillOnlyUsers").all(str::is_empty)
}

type Properties = HashMap<String, String>;

/// The rules of logind.conf(5).
fn kills_processes_of(user: &str, logind: &Properties) -> bool {
    let list = |name| logind.get(name).filter(|users| !users.is_empty());
    let has_user = |users: &String| users.split(' ').any(|listed| listed == user);
    let kills_all = logind
        .get("KillUserProcesses")
        .is_some_and(|it| it == "yes");
    !list("KillExcludeUsers").map_or(user == "root", has_user)
        && list("KillOnlyUsers").map_or(kills_all, has_user)
}

fn user_manager_outlives_logins(logind: &Properties) -> bool {
    let is = |all: &Properties, name, value| all.get(name).is_some_and(|it| it == value);
    is(logind, "UserStopDelayUSec", "infinity")
        || properties(&["show-user", &getuid().to_string()])
            .is_ok_and(|it| is(&it, "Linger", "yes"))
}

/// What `loginctl` shows. `show-session` with no session shows logind's own settings.
fn properties(args: &[&str]) -> Result<Properties> {
    let text = output_of(Command::new("loginctl").args(args))?;
    let pairs = text.lines().filter_map(|line| line.split_once('='));
    Ok(pairs
        .map(|(name, value)| (name.into(), value.into()))
        .collect())
}

/// Makes the call that `systemd-run --user --scope` makes, but for this process: running the login
/// again under that program would lose it if the call failed.
fn move_to_new_scope() -> Result<()> {
    let (unit, pid) = (
        format!("mpmosh-{}.scope", SessionId::generate()),
        process::id().to_string(),
    );
    let start = |properties: &[&[&str]]| {
        let mut call = Command::new("busctl");
        call.args(["--user", &format!("--timeout={}", MOVE_TIMEOUT.as_secs())])
            .args([
                "call",
                "org.freedesktop.systemd1",
                "/org/freedesktop/systemd1",
            ])
            .args(["org.freedesktop.systemd1.Manager", "StartTransientUnit"])
            .args([
                "ssa(sv)a(sa(sv))",
                &unit,
                "fail",
                &properties.len().to_string(),
            ]);
        output_of(call.args(properties.concat()).arg("0"))
    };
    let properties: [&[&str]; 4] = [
        // As in a login's scope, one process that runs out of memory must not end the rest.
        &["OOMPolicy", "s", "continue"],
        &["PIDs", "au", "1", &pid],
        &["Description", "s", "mpmosh session"],
        &["CollectMode", "s", "inactive-or-failed"],
    ];
    // Before systemd 253 a scope has no `OOMPolicy`, and always continues.
    start(&properties).or_else(|_| start(&properties[1..]))?;

    // The call only queues a job.
    let deadline = Instant::now() + MOVE_TIMEOUT;
    while is_in_login_scope() {
        ensure!(Instant::now() < deadline, "{unit} did not start");
        thread::sleep(MOVE_POLL_INTERVAL);
    }
    Ok(())
}

fn output_of(command: &mut Command) -> Result<String> {
    let output = command.output();
    let output = output.with_context(|| format!("cannot run {:?}", command.get_program()))?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{}", errors.trim());
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_systemds_own_hierarchy_says_whether_this_is_a_login() {
        let login = "/user.slice/user-7.slice/session-c2.scope";
        let moved = "/user.slice/user-7.slice/user@7.service/app.slice/mpmosh-1.scope";
        assert!(names_login_scope(&format!(
            "1:name=systemd:/\n0::{login}\n"
        )));
        assert!(names_login_scope(&format!(
            "1:name=systemd:{login}\n0::/\n"
        )));
        assert!(!names_login_scope(&format!("0::{moved}\n")));
        assert!(!names_login_scope(&format!(
            "5:pids:{login}\n1:name=systemd:{moved}\n"
        )));
        assert!(!names_login_scope(""));
    }

    #[test]
    fn logind_is_asked_unless_its_files_leave_no_doubt() {
        let debian = "[Login]\n#KillUserProcesses=no\n#KillOnlyUsers=\n#KillExcludeUsers=root\n";
        assert!(config_rules_out_killing(debian));
        for change in [
            "KillUserProcesses = 1",
            "#KillUserProcesses=yes",
            "KillOnlyUsers=bob",
        ] {
            assert!(
                !config_rules_out_killing(&format!("{debian}{change}")),
                "{change}"
            );
        }
        assert!(!config_rules_out_killing(""));
    }

    #[test]
    fn the_lists_of_users_override_the_setting() {
        for (kill, only, exclude, expected) in [
            ("no", "", "", [false, false, false]),
            ("yes", "", "", [false, true, true]),
            ("yes", "", "carol bob", [true, true, false]),
            ("no", "alice", "", [false, true, false]),
            ("yes", "alice bob", "alice", [false, false, true]),
        ] {
            let names = ["KillUserProcesses", "KillOnlyUsers", "KillExcludeUsers"].map(Into::into);
            let values = [kill, only, exclude].map(Into::into);
            let logind = Properties::from_iter(names.into_iter().zip(values));
            let killed = ["root", "alice", "bob"].map(|user| kills_processes_of(user, &logind));
            assert_eq!(killed, expected, "{logind:?}");
        }
    }
}
