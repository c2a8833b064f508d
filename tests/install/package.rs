//! The Debian package, assembled from the programs that were built for these tests.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use mpmosh_testbed::{Host, Network, Tmux, Topology, output_of, wait_until};

use crate::assert_logs_in;

/// The path of the `.deb` file, which is assembled once for all tests.
static PACKAGE: LazyLock<PathBuf> = LazyLock::new(|| {
    let built = Path::new(env!("CARGO_BIN_EXE_mpmosh")).parent().unwrap();
    assert!(
        built.join("examples/manuals").exists(),
        "first run `cargo build --workspace --examples`"
    );
    let assemble = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/debian/assemble");
    let mut assemble = Command::new(assemble);
    assemble.arg(built).arg(env!("CARGO_TARGET_TMPDIR"));
    output_of(assemble.env("DPKG_DEB_COMPRESSOR_TYPE", "none"))
        .trim()
        .into()
});

/// Installs the package with dpkg, on overlay mounts, so that only `host` sees its files.
pub fn install_package(host: &Host) {
    host.sh("for tree in /usr/lib/systemd /usr/share /var/lib/dpkg; do
            layer=/run/layers$tree
            mkdir -p $layer/upper $layer/work
            mount -t overlay -o lowerdir=$tree,upperdir=$layer/upper,workdir=$layer/work none $tree
        done
        rm -rf /etc/dpkg/dpkg.cfg.d /var/lib/dpkg/lock*");
    output_of(
        host.command("dpkg")
            .args(["--no-triggers", "--install"])
            .arg(&*PACKAGE),
    );
}

fn host_with_package() -> Host {
    let host = Host::new("host");
    install_package(&host);
    host
}

#[test]
#[ignore = "needs root, dpkg-dev, sshd, tmux, and the examples built"]
fn the_packaged_programs_log_in() {
    let net = Network::new(Topology::laptop());
    install_package(&net.client);
    install_package(&net.server);
    assert_logs_in(&net, "/usr/bin/mpmosh-server");
}

#[test]
#[ignore = "needs root, dpkg-dev, and the examples built"]
fn the_package_installs_its_files_enables_no_service_and_purges_cleanly() {
    let host = host_with_package();
    let mut expected = vec![
        "/usr/lib/systemd/system/mpmosh-server.service".to_owned(),
        "/usr/share/doc/mpmosh/copyright".to_owned(),
    ];
    for name in ["mpmosh", "mpmosh-client", "mpmosh-server"] {
        expected.extend([
            format!("/usr/bin/{name}"),
            format!("/usr/share/man/man1/{name}.1.gz"),
            format!("/usr/share/bash-completion/completions/{name}"),
            format!("/usr/share/fish/vendor_completions.d/{name}.fish"),
            format!("/usr/share/zsh/vendor-completions/_{name}"),
        ]);
    }
    host.sh(&format!("ls {}", expected.join(" ")));
    assert_eq!(
        host.sh("dpkg --verify mpmosh; find /etc -name 'mpmosh*'"),
        ""
    );

    let depends = host.sh("dpkg-query --show --showformat '${Depends}' mpmosh");
    assert!(depends.contains("libc6 (>= "), "{depends}");
    assert!(depends.contains("openssh-client"), "{depends}");

    host.sh("dpkg --no-triggers --purge mpmosh");
    for path in expected {
        host.sh(&format!("test ! -e {path}"));
    }
}

/// `scripts/test-systemd` does the same under a real systemd.
#[test]
#[ignore = "needs root, dpkg-dev, mosh, tmux, and the examples built"]
fn an_upgrade_restarts_the_daemon_unless_a_session_would_not_resume() {
    let host = host_with_package();
    host.write("/usr/local/bin/systemctl", "#!/bin/sh\n");
    host.write(
        "/usr/local/bin/deb-systemd-invoke",
        "#!/bin/sh\necho \"$@\"",
    );
    host.sh(
        "chmod +x /usr/local/bin/*; mkdir -p /run/systemd/system /run/mpmosh
        mpmosh-server daemon --port 0 --socket /run/mpmosh/daemon.sock >/dev/null 2>&1 &",
    );
    wait_until("the daemon", || host.sh("ss -Hlx").contains("daemon.sock"));
    let upgrade = || {
        host.sh(&format!(
            "dpkg --no-triggers --install '{}'",
            PACKAGE.display()
        ))
    };
    let restart = "try-restart mpmosh-server.service";
    assert!(upgrade().contains(restart));

    let script = "set -- $(mpmosh-server new -- sh -c 'echo ready; exec cat' | grep CONNECT)
        MOSH_KEY=$4 exec mosh-client 127.0.0.1 $3";
    let term = Tmux::start(host.command("sh").args(["-c", script]), 80, 24);
    term.wait_for_line("ready");
    let printed = upgrade();
    assert!(!printed.contains(restart), "{printed}");
    assert!(printed.contains("cannot resume by themselves"), "{printed}");
}

#[test]
#[ignore = "needs root, dpkg-dev, man, and the examples built"]
fn the_man_pages_explain_every_option() {
    let host = host_with_package();
    for command in mpmosh::internals::commands() {
        let name = command.get_name();
        let man = format!("MANWIDTH=80 man --warnings -l /usr/share/man/man1/{name}.1.gz");
        assert_eq!(host.sh(&format!("{man} 2>&1 >/dev/null")), "");
        let page = host.sh(&man);

        let arguments = [&command].into_iter().chain(command.get_subcommands());
        let visible = arguments
            .flat_map(|it| it.get_arguments())
            .filter(|it| !it.is_hide_set());
        let mut expected = vec!["\nENVIRONMENT\n".to_owned(), "\nEXAMPLES\n".to_owned()];
        for argument in visible {
            expected.extend(argument.get_long().map(|long| format!(" --{long}")));
            expected.extend(argument.get_short().map(|short| format!(" -{short}")));
        }
        for word in expected {
            assert!(page.contains(&word), "no {word:?} in:\n{page}");
        }
        assert_eq!(page.contains("Ctrl-^"), name != "mpmosh-server");
    }
}
