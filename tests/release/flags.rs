//! Every command line that a release's `--help` offers must still parse.
//!
//! Each is tried with `--help` after it, so that the program parses it but does not act on it.

use std::process::Command;

use mpmosh_testbed::output_of;

use crate::version::{PROGRAMS, Version, released_then_current};

/// Values to try with a flag, besides those that its help lists. The release decides which of them
/// the flag takes.
const SAMPLE_VALUES: [&str; 14] = [
    "0",
    "200",
    "100000",
    "60001:60010",
    "127.0.0.1",
    "::1",
    "ssh",
    "any",
    "eth*",
    "/a/path",
    "two words",
    "0000beef",
    "LANG=C.UTF-8",
    "wire=1",
];

/// Operands, whose form the help does not give.
const OPERANDS: [(&str, &str); 8] = [
    ("mpmosh", "alice@example.org"),
    ("mpmosh", "example.org tmux attach"),
    ("mpmosh-client", "127.0.0.1 60001"),
    ("mpmosh-client", "::1 60001"),
    ("mpmosh-server", "127.0.0.1"),
    ("mpmosh-server", "127.0.0.1 60001"),
    ("mpmosh-server", "new new"),
    ("mpmosh-server", "kill work 0000beef"),
];

#[test]
#[ignore = "needs the releases built"]
fn every_released_flag_and_value_is_accepted() {
    released_then_current(|released, current| {
        for program in PROGRAMS {
            assert!(!accepts(current, program, &["--no-such-flag"]));
            assert_flags_are_accepted(released, current, program, &[]);
        }
    });
}

#[test]
#[ignore = "needs the releases built"]
fn released_operands_are_accepted() {
    released_then_current(|released, current| {
        for (program, operands) in OPERANDS {
            let words = Vec::from_iter(operands.split(' '));
            for version in [released, current] {
                assert!(
                    accepts(version, program, &words),
                    "{version:?} refuses {program} {operands}"
                );
            }
        }
    });
}

/// Checks the flags of `program SUBCOMMAND...`, and then those of its own subcommands.
fn assert_flags_are_accepted(
    released: Version,
    current: Version,
    program: &str,
    subcommand: &[&str],
) {
    let mut command = Command::new(released.program(program));
    let help = output_of(command.args(subcommand).arg("--help"));
    let flags = flags_in(&help);
    assert!(!flags.is_empty(), "no flags were found in:\n{help}");

    for flag in flags {
        let mut uses = flag.uses();
        uses.iter_mut()
            .for_each(|words| *words = [subcommand, words].concat());
        uses.retain(|words| accepts(released, program, words));
        assert!(!uses.is_empty(), "add a sample value for {flag:?}");
        for words in uses {
            assert!(
                accepts(current, program, &words),
                "no longer accepted: {program} {words:?}"
            );
        }
    }
    for name in subcommands_in(&help) {
        assert_flags_are_accepted(released, current, program, &[subcommand, &[name]].concat());
    }
}

fn accepts(version: Version, program: &str, words: &[&str]) -> bool {
    let mut command = Command::new(version.program(program));
    let output = command.args(words).arg("--help").output().unwrap();
    output.status.success()
}

/// A flag as the help describes it.
#[derive(Debug)]
struct Flag<'a> {
    /// Such as `-p` and `--port`.
    spellings: Vec<&'a str>,
    /// The values to try. Empty if the flag takes none.
    values: Vec<&'a str>,
}

impl<'a> Flag<'a> {
    /// Each spelling with each value.
    fn uses(&self) -> Vec<Vec<&'a str>> {
        let with_values = |&spelling: &&'a str| match self.values.as_slice() {
            [] => vec![vec![spelling]],
            values => values.iter().map(|&value| vec![spelling, value]).collect(),
        };
        self.spellings.iter().flat_map(with_values).collect()
    }
}

/// Reads clap's long help. A flag's line is indented by 2 or 6 spaces, as in `  -p, --port <PORT>`.
/// Its description is indented further, and lists possible values as `- never: Not at all`.
fn flags_in(help: &str) -> Vec<Flag<'_>> {
    let mut flags: Vec<Flag> = Vec::new();
    for line in help.lines() {
        let text = line.trim_start();
        let indent = line.len() - text.len();
        if let Some((value, _)) = text.strip_prefix("- ").and_then(|it| it.split_once(':')) {
            flags.last_mut().unwrap().values.push(value);
        } else if text.starts_with('-') && indent <= 6 {
            let synopsis = text.split("  ").next().unwrap();
            let words = synopsis.split([' ', ',', '.']);
            flags.push(Flag {
                spellings: words.filter(|word| word.starts_with('-')).collect(),
                values: match synopsis.contains('<') {
                    true => SAMPLE_VALUES.to_vec(),
                    false => Vec::new(),
                },
            });
        }
    }
    flags
}

/// The names under the heading `Subcommands:`, except clap's own `help`.
fn subcommands_in(help: &str) -> impl Iterator<Item = &str> {
    let section = help.lines().skip_while(|&line| line != "Subcommands:");
    let lines = section.skip(1).take_while(|line| !line.is_empty());
    let names = lines.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    names.filter(|name| !["", "help"].contains(name))
}
