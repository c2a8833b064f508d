//! Managing the user's sessions on a host: `--list`, `--kill`, and finding the one that `--attach`
//! names.

use std::ffi::OsString;
use std::io::{self, Cursor, Write};
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use serde_json::{Deserializer, Value};

use super::destination::Destination;
use super::login_process::{self, LoginResult};
use super::ssh::Ssh;
use super::{Args, explain_failure, local_server, server_command};
use crate::datagram::SessionId;
use crate::login::SessionName;

/// How much of the output of `list --json` is kept: enough for over ten thousand sessions.
const MAX_LISTING_BYTES: usize = 16 << 20;

/// The exit status of an `mpmosh-server` that has printed its own error message.
const SERVER_ERROR_STATUS: i32 = 1;

/// Shows what `mpmosh-server list` prints on the host.
pub fn list(args: &Args, destination: Destination) -> Result<ExitCode> {
    run_subcommand(args, destination, &["list".into()], io::stdout())
}

/// Ends the sessions that `--kill` names.
pub fn kill(args: &Args, destination: Destination) -> Result<ExitCode> {
    let mut words = vec!["kill".to_owned()];
    words.extend(args.kill.iter().map(SessionName::to_string));
    run_subcommand(args, destination, &words, io::stderr())
}

/// The ID of the session that `word` stands for. Anything but an ID in its full form takes a login
/// to look up, because an offer can name a session only by asking to create it if it is missing.
pub fn find(args: &Args, destination: Destination, word: &SessionName) -> Result<SessionId> {
    let word = word.to_string();
    let as_id = word.parse::<SessionId>().ok();
    if let Some(id) = as_id.filter(|id| word.eq_ignore_ascii_case(&id.to_string())) {
        return Ok(id);
    }
    let mut output = Cursor::new(vec![0; MAX_LISTING_BYTES].into_boxed_slice());
    let words = ["list", "--json"].map(String::from);
    let result = run_subcommand(args, destination, &words, &mut output);
    let output = String::from_utf8_lossy(&output.get_ref()[..output.position() as usize]);
    let Some(sessions) = parse_listing(&output) else {
        let _ = write!(io::stderr(), "{output}");
        result?;
        bail!("the server did not list its sessions\nCheck --server, or use --session {word}.");
    };
    id_of_name(&sessions, &word)
        .or(as_id)
        .with_context(|| format!("you have no session {word}\n`mpmosh --list HOST` shows yours."))
}

/// Runs `mpmosh-server WORDS...` on the host, and copies what it prints to `out`.
fn run_subcommand(
    args: &Args,
    destination: Destination,
    words: &[String],
    out: impl Write,
) -> Result<ExitCode> {
    let line = |server: Option<&str>| server_command::subcommand_line(server, words);
    let login = match args.local {
        true => local_server(args, words.iter().map(OsString::from).collect(), line)?,
        false => Ssh::new(&args.ssh, destination)?.command(false, &line(args.server.as_deref())),
    };
    match login_process::run(login, out)? {
        LoginResult::Exited(status) => match status.code() {
            Some(0) => Ok(ExitCode::SUCCESS),
            Some(SERVER_ERROR_STATUS) => Ok(ExitCode::FAILURE),
            _ => bail!(explain_failure(args, status)),
        },
        LoginResult::Started { .. } => {
            bail!("that server cannot {} sessions\nDrop --server.", words[0])
        }
    }
}

/// The JSON array of sessions in a login's `output`, which may also hold banners.
fn parse_listing(output: &str) -> Option<Vec<Value>> {
    let starts = output.rmatch_indices('[').map(|(start, _)| start);
    starts
        .filter(|&start| start == 0 || output[..start].ends_with('\n'))
        .find_map(|start| {
            let mut values = Deserializer::from_str(&output[start..]).into_iter();
            values.next()?.ok()
        })
}

/// Only root is shown other users' sessions, so among those of one name the lowest UID is the
/// caller's own.
fn id_of_name(sessions: &[Value], name: &str) -> Option<SessionId> {
    let named = sessions.iter().filter(|session| session["name"] == name);
    let own = named.min_by_key(|session| session["uid"].as_u64())?;
    own["id"].as_str()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_found_between_banners_and_root_gets_its_own() {
        let output = r#"[motd] hello
[
  {"id": "00000001", "name": "work", "uid": 1000, "paths": []},
  {"id": "00000002", "name": "work", "uid": 0, "paths": []}
]
[bye]
"#;
        let sessions = parse_listing(output).unwrap();
        assert_eq!(id_of_name(&sessions, "work"), Some(SessionId(2)));
        assert_eq!(id_of_name(&sessions, "play"), None);
        assert_eq!(parse_listing("[motd]\n"), None);
    }
}
