//! Completions: clap's, with the scripts in `hosts/` added so that hosts complete as for ssh.

use anyhow::{Context, Result};
use clap::{Arg, Command, ValueHint};
use clap_complete::Shell;

/// The script for bash-completion.
pub fn bash(command: &Command) -> Result<String> {
    // clap_complete spells a hyphen in the program's name in two ways, and so misses subcommands.
    let name = command.get_name();
    let script = generate(Shell::Bash, command)?
        .replace(&name.replace('-', "__subcmd__"), &name.replace('-', "__"));
    if !takes_host(command) {
        return Ok(script);
    }
    let with_values = command
        .get_arguments()
        .filter(|arg| arg.get_action().takes_values());
    let flags: Vec<String> = with_values.flat_map(flags).collect();
    Ok(script + &include_str!("hosts/bash").replace("@TAKE_VALUES@", &flags.join("|")))
}

/// The script for zsh's `compinit`.
pub fn zsh(command: &Command) -> Result<String> {
    let script = generate(Shell::Zsh, command)?;
    if !takes_host(command) {
        return Ok(script);
    }
    let (compdef, rest) = script.split_once('\n').context("no #compdef line")?;
    let rest = rest.replace(":_hosts'", ":_mpmosh_hosts'");
    Ok([compdef, include_str!("hosts/zsh"), &rest].join("\n"))
}

/// The script for fish.
pub fn fish(command: &Command) -> Result<String> {
    // Left bare, the flag `-#` would start a comment.
    let mut script = generate(Shell::Fish, command)?.replace(" -s # ", " -s '#' ");
    if takes_host(command) {
        script += include_str!("hosts/fish");
    }
    Ok(script)
}

fn generate(shell: Shell, command: &Command) -> Result<String> {
    let mut script = Vec::new();
    clap_complete::generate(
        shell,
        &mut visible(command),
        command.get_name(),
        &mut script,
    );
    Ok(String::from_utf8(script)?)
}

/// A copy without the hidden arguments, which clap_complete would offer, and without operands
/// beside subcommands, which would make zsh look for the subcommand after them.
fn visible(command: &Command) -> Command {
    let hidden = |arg: &Arg| arg.is_hide_set() || arg.is_positional() && command.has_subcommands();
    let shown = command.get_arguments().filter(|arg| !hidden(arg));
    Command::new(&*command.get_name().to_owned().leak())
        .about(command.get_about().cloned().unwrap_or_default())
        .version(command.get_version().map(|_| env!("CARGO_PKG_VERSION")))
        .args(shown.map(fit_for_zsh))
        .subcommands(command.get_subcommands().map(visible))
}

fn fit_for_zsh(arg: &Arg) -> Arg {
    let copy = arg.clone();
    match arg.get_value_names() {
        // Were it optional, commands would be offered in its place too.
        _ if is_host(arg) => copy.required(true),
        // A bare colon would make it two values.
        Some([name]) => copy.value_name(&*name.replace(':', r"\:").leak()),
        _ => copy,
    }
}

fn takes_host(command: &Command) -> bool {
    command.get_positionals().any(is_host)
}

fn is_host(arg: &Arg) -> bool {
    arg.get_value_hint() == ValueHint::Hostname
}

fn flags(arg: &Arg) -> impl Iterator<Item = String> {
    let short = arg.get_short().map(|short| format!("-{short}"));
    short
        .into_iter()
        .chain(arg.get_long().map(|long| format!("--{long}")))
}
