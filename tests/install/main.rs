//! The programs as they are installed: from the Debian package, or in a user's home.

mod completion;
mod package;

use mpmosh_testbed::{Network, Tmux, Topology, output_of, programs};

/// Logs in with a plain `mpmosh server`. The session must be run by the program at `server_path`,
/// and must be multipath: it has to survive the loss of the link that it began on.
fn assert_logs_in(net: &Network, server_path: &str) {
    net.start_sshd();
    let mut launcher = net.client.command_as("alice", "mpmosh");
    let terminal = Tmux::start(launcher.arg("server"), 200, 24);
    terminal.wait_for_line("alice@server$");
    net.link(0).cut();
    // A keeper holds a secret, so only root may look into it.
    terminal.enter("echo keeper=$PPID");
    let keeper = |screen: &str| {
        screen
            .lines()
            .find_map(|line| line.strip_prefix("keeper=")?.parse::<u32>().ok())
    };
    let keeper = keeper(&terminal.wait_for("the keeper's ID", |screen| keeper(screen).is_some()));
    let program = net
        .server
        .sh(&format!("readlink /proc/{}/exe", keeper.unwrap()));
    assert_eq!(program.trim_end(), server_path);
    terminal.enter("exit 7");
    assert_eq!(terminal.wait_for_exit(), 7);
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_server_in_the_users_home_is_found_without_being_on_the_path() {
    let [launcher, _, server] = programs!();
    for folder in [".cargo/bin", ".local/bin"] {
        let net = Network::new(Topology::laptop());
        net.client.install(launcher);
        net.server.uninstall("mpmosh-server");
        let installed = net.server.home("alice").join(folder).join("mpmosh-server");
        output_of(
            net.server
                .command("install")
                .args(["-D", server])
                .arg(&installed),
        );
        assert_logs_in(&net, installed.to_str().unwrap());
    }
}
