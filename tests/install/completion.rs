//! The packaged completions, with Tab pressed in real shells.

use mpmosh_testbed::{Host, Tmux};

use crate::package::install_package;

/// Each command line as it is typed, and as Tab must complete it.
const CASES: [(&str, &str); 10] = [
    ("mpmosh alias-", "mpmosh alias-in-config"),
    ("mpmosh known-", "mpmosh known-to-ssh"),
    ("mpmosh bob@alias-", "mpmosh bob@alias-in-config"),
    (
        "mpmosh -4 -p 1:9 alias-",
        "mpmosh -4 -p 1:9 alias-in-config",
    ),
    (
        "mpmosh --predict=never known-",
        "mpmosh --predict=never known-to-ssh",
    ),
    ("mpmosh --sched", "mpmosh --scheduler"),
    ("mpmosh --predict=nev", "mpmosh --predict=never"),
    ("mpmosh-client --ter", "mpmosh-client --terms"),
    ("mpmosh-server dae", "mpmosh-server daemon"),
    (
        "mpmosh-server daemon --wor",
        "mpmosh-server daemon --workers",
    ),
];

/// Tries every case in `shell`. Its start-up file, `rc_file` in the home folder, holds `rc_script`,
/// which must turn completion on and set the prompt to `ready> `.
fn assert_completes(shell: &str, rc_file: &str, rc_script: &str) {
    let host = Host::new("host");
    install_package(&host);
    let home = host.home("alice");
    host.write(home.join(rc_file), rc_script);
    host.write(home.join(".ssh/config"), "Host alias-in-config\n");
    host.write(
        home.join(".ssh/known_hosts"),
        "known-to-ssh ssh-ed25519 AAAA\n",
    );
    host.sh(&format!("chown -R alice {}", home.display()));

    let terminal = Tmux::start(&host.command_as("alice", shell), 80, 24);
    for (typed, completed) in CASES {
        terminal.wait_for_line("ready>");
        terminal.type_text(format!("{typed}\t"));
        terminal.wait_for_text(&format!("ready> {completed}"));
        terminal.press(&["C-u"]);
    }
}

#[test]
#[ignore = "needs root, dpkg-dev, tmux, bash-completion, and the examples built"]
fn bash_completes_hosts_and_options() {
    let rc_script = ". /usr/share/bash-completion/bash_completion; PS1='ready> '";
    assert_completes("bash", ".bashrc", rc_script);
}

#[test]
#[ignore = "needs root, dpkg-dev, tmux, zsh, and the examples built"]
fn zsh_completes_hosts_and_options() {
    assert_completes(
        "zsh",
        ".zshrc",
        "autoload compinit; compinit -u; PS1='ready> '",
    );
}

#[test]
#[ignore = "needs root, dpkg-dev, tmux, fish, and the examples built"]
fn fish_completes_hosts_and_options() {
    // Without these folders, fish would start generating completions from every man page.
    let rc_script = "mkdir -p ~/{.cache,.local/share}/fish/generated_completions
        set fish_autosuggestion_enabled 0
        function fish_prompt; echo 'ready> '; end";
    assert_completes("fish", ".config/fish/config.fish", rc_script);
}
