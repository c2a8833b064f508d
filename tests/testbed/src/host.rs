//! A test machine, made of Linux namespaces.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{BufRead, BufReader};
use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::{env, panic, thread};

use tempfile::TempDir;

use crate::{kernel, output_of, wait_until};

const PATH: &str = "/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin";

/// A machine with its own network, name and accounts: `root`, `alice` and `bob`.
///
/// It sees the real machine's files, but `/etc`, `/run`, `/var/log`, `/usr/bin`, `/usr/local/bin`
/// and the homes are its own, to change at will. A login shell's prompt is `USER@HOST$ `.
/// Dropping it ends every process on it.
pub struct Host {
    /// The process that runs `host.sh`, which keeps the namespaces alive.
    holder: Child,
    folder: TempDir,
}

impl Host {
    /// Makes a host whose only interface is loopback.
    pub fn new(name: &str) -> Self {
        assert!(
            rustix::process::geteuid().is_root(),
            "the testbed needs root: use scripts/test"
        );
        // Not in TMPDIR, which other users may be unable to enter.
        let folder = tempfile::Builder::new()
            .prefix("mpmosh-")
            .permissions(Permissions::from_mode(0o755))
            .tempdir_in("/tmp")
            .expect("cannot make a folder in /tmp");
        let mut holder = Command::new("unshare")
            .args(["--net", "--uts", "--mount", "--propagation=private"])
            .args(["sh", "-c", include_str!("host.sh"), "host.sh", name])
            .arg(folder.path())
            .env("PATH", PATH)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            // In its own process group it survives Ctrl-C, and can clean up.
            .process_group(0)
            .spawn()
            .expect("cannot run unshare");
        let first_line = BufReader::new(holder.stdout.take().unwrap()).lines().next();
        let host = Self { holder, folder };
        assert!(
            matches!(first_line, Some(Ok(line)) if line == "ready"),
            "cannot set up {name}"
        );
        host
    }

    /// A command that runs on this host as root.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        self.command_as("root", program)
    }

    /// A command that runs on this host as `user`, in that user's home, with a clean environment.
    pub fn command_as(&self, user: &str, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        // Not `env_clear`: `copy_environment` can see only variables that were removed by name.
        for (name, _) in env::vars_os().filter(|(name, _)| name != "TERM") {
            command.env_remove(name);
        }
        command
            .envs(self.environment(user))
            .envs([("USER", user), ("LOGNAME", user), ("SHELL", "/bin/bash")])
            .env("HOME", self.home(user))
            .args([
                "--net",
                "--uts",
                "--mount",
                "--target",
                &self.holder.id().to_string(),
            ])
            .args([
                "setpriv",
                "--reuid",
                user,
                "--regid",
                user,
                "--clear-groups",
                "env",
                "-C",
            ])
            .arg(self.home(user))
            .arg(program);
        command
    }

    /// Runs a shell script as root and returns its output. Panics at the first failing command.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        output_of(self.command("sh").args(["-ec", script]))
    }

    /// Waits until links that were set up have their carrier, and IPv6 addresses their local
    /// routes. The kernel does both a moment later, and until then drops their packets.
    #[track_caller]
    pub fn wait_for_network(&self) {
        let pending = "
            ip -o link show up | grep 'state [A-Z]*DOWN' || true
            addresses=$(ip -6 -o address | wc -l)
            [ $(ip -6 route show table local type local | wc -l) = $addresses ] || echo routes";
        wait_until("the host's network", || self.sh(pending).is_empty());
    }

    /// Runs `work` on a thread in this host's network. Sockets that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let namespace = File::open(self.proc("ns/net")).expect("the host is gone");
        let inside = || {
            kernel::enter_network(&namespace).expect("cannot enter the host's network");
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|cause| panic::resume_unwind(cause))
    }

    /// A scratch folder, which has the same path for the test and for every host.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// The home of `user`, inside [`Host::folder`].
    pub fn home(&self, user: &str) -> PathBuf {
        self.folder().join("home").join(user)
    }

    /// Writes a file as this host sees it, in a home or in one of its own trees.
    #[track_caller]
    pub fn write(&self, path: impl AsRef<Path>, text: &str) {
        let script = r#"umask 022; mkdir -p "${1%/*}"; printf %s "$2" >"$1""#;
        output_of(
            self.command("sh")
                .args(["-ec", script, "sh"])
                .arg(path.as_ref())
                .arg(text),
        );
    }

    /// Puts a program in `/usr/local/bin`, where every user can run it.
    pub fn install(&self, program: impl AsRef<Path>) {
        let script = r#"to=/usr/local/bin/${1##*/}; touch "$to"; mount --bind -o ro "$1" "$to""#;
        output_of(
            self.command("sh")
                .args(["-ec", script, "sh"])
                .arg(program.as_ref()),
        );
    }

    /// Takes a program off this host, whether [`Host::install`] or a package put it there.
    pub fn uninstall(&self, name: &str) {
        let script = r#"umount "/usr/local/bin/$1" || :; rm -f "/usr/local/bin/$1" "/usr/bin/$1""#;
        output_of(self.command("sh").args(["-ec", script, "sh", name]));
    }

    /// Gives `user` another login shell.
    pub fn set_shell(&self, user: &str, shell: &str) {
        self.sh(&format!(
            "sed -i -E '/^{user}:/s|[^:]*$|{shell}|' /etc/passwd"
        ));
    }

    /// Makes `name` resolve to `addresses` too.
    pub fn add_name(&self, name: &str, addresses: &[IpAddr]) {
        let lines: String = addresses
            .iter()
            .map(|ip| format!("{ip} {name}\n"))
            .collect();
        self.sh(&format!("printf '{lines}' >>/etc/hosts"));
    }

    /// Adds an interface that is up and leads nowhere, with addresses such as `198.51.100.129/30`.
    pub fn add_interface(&self, name: &str, addresses: &[String]) {
        let mut script = format!("ip link add {name} up type veth peer name _{name}\n");
        script += &format!("ip link set _{name} up\n");
        script.extend(
            addresses
                .iter()
                .map(|ip| format!("ip address add {ip} dev {name}\n")),
        );
        self.sh(&script);
    }

    /// The IDs of this host's live processes that are called `name`.
    pub fn pids(&self, name: &str) -> Vec<u32> {
        let ours = fs::read_link(self.proc("ns/mnt")).expect("the host is gone");
        let matches = |pid: &u32| {
            fs::read_link(format!("/proc/{pid}/ns/mnt")).is_ok_and(|theirs| theirs == ours)
                && fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|n| n.trim() == name)
        };
        let entries = fs::read_dir("/proc").expect("cannot list /proc");
        entries
            .filter_map(|e| e.ok()?.file_name().to_str()?.parse().ok())
            .filter(matches)
            .collect()
    }

    /// The variables that every command and every ssh login of `user` starts with.
    pub(crate) fn environment(&self, user: &str) -> [(&'static str, String); 4] {
        let run = self.folder().join("run").display().to_string();
        [
            ("PATH", PATH.into()),
            ("LANG", "C.UTF-8".into()),
            ("MPMOSH_SOCKET", format!("{run}/daemon.sock")),
            ("XDG_RUNTIME_DIR", format!("{run}/{user}")),
        ]
    }

    fn proc(&self, entry: &str) -> String {
        format!("/proc/{}/{entry}", self.holder.id())
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        // This closes the holder's standard input, which makes it clean up.
        let _ = self.holder.wait();
    }
}
