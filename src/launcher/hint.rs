//! The arguments that the reattach hint repeats, so that following it makes the same connection.

use std::ffi::OsString;

use clap::parser::ValueSource;
use clap::{Arg, ArgAction, CommandFactory};

use super::Args;
use crate::text::escape_controls;

/// The options that choose a session, that only a new session uses, or that need a redirection.
const OMITTED: [&str; 5] = ["session", "attach", "port", "bind_server", "verbose"];

/// The options in `command_line`, quoted for a shell, and then `host` if there is one.
pub fn reattach_arguments(
    command_line: impl IntoIterator<Item = OsString>,
    host: Option<String>,
) -> String {
    let command = Args::command();
    let matches = command.clone().get_matches_from(command_line);
    let is_repeated = |arg: &&Arg| {
        let id = arg.get_id().as_str();
        !arg.is_positional()
            && !OMITTED.contains(&id)
            && matches.value_source(id) == Some(ValueSource::CommandLine)
    };
    let mut words = Vec::new();
    for arg in command.get_arguments().filter(is_repeated) {
        let flag = match arg.get_long() {
            Some(long) => format!("--{long}"),
            None => String::from_iter(['-'].into_iter().chain(arg.get_short())),
        };
        if let ArgAction::SetTrue = arg.get_action() {
            words.push(flag);
            continue;
        }
        let values = matches.get_raw(arg.get_id().as_str()).into_iter().flatten();
        words.extend(values.map(|value| format!("{flag}={}", quote(&value.to_string_lossy()))));
    }
    words.extend(host.as_deref().map(quote));
    words.join(" ")
}

fn quote(word: &str) -> String {
    let quoted = shlex::try_quote(word).expect("an argument holds no NUL");
    escape_controls(&quoted)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hint(line: &str, host: Option<&str>) -> String {
        let words = shlex::split(line).unwrap().into_iter().map(OsString::from);
        reattach_arguments(words, host.map(String::from))
    }

    #[test]
    fn the_options_that_still_apply_are_repeated() {
        let line =
            "mpmosh --session w -p 7 -v -4 --ssh 'ssh -p 2' --only 'w*' --only=lo me@h -- ls -6";
        assert_eq!(
            hint(line, Some("me@h")),
            "--ssh='ssh -p 2' -4 --only='w*' --only=lo me@h"
        );
        assert_eq!(hint("mpmosh --local -a -n", None), "--local -n");
    }
}
