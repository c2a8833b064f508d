//! The `list` and `kill` subcommands of `mpmosh-server`, and the login reminder of detached
//! sessions.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Result, ensure};
use mpmosh_sys::account::Account;
use rustix::process::{Uid, geteuid};
use serde_json::{Value, json};

use super::control::{List, REQUEST_TIMEOUT, Request, Summary};
use super::{discovery, registry};
use crate::datagram::SessionId;
use crate::login::{SessionName, SessionSelector};
use crate::text::{align_columns, byte_count, elapsed, escape_controls};

/// The most detached sessions that the login reminder lists.
const MAX_REMINDER_SESSIONS: usize = 10;

/// The timeout for each server's answer to the reminder's query. It is short, so that a stopped
/// server process does not hold up a login.
const REMINDER_TIMEOUT: Duration = Duration::from_secs(2);

const HEADINGS: [&str; 10] = [
    "ID", "NAME", "USER", "PORT", "AGE", "CONTACT", "PATHS", "IN", "OUT", "COMMAND",
];

/// All the sessions that this user may see, oldest first.
pub fn sessions() -> Vec<Summary> {
    ask_every_server(&Request::List(List::default()), REQUEST_TIMEOUT)
}

/// Prints the sessions that this user may see, as a table or as JSON.
pub fn list(json: bool) -> Result<()> {
    let sessions = sessions();
    let text = match json {
        true => format!("{:#}\n", to_json(&sessions)),
        false => table(&sessions),
    };
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Ends the sessions in `wanted`. Each is looked up as the name of one of this user's sessions, and
/// then as an ID.
pub fn kill(wanted: &[SessionName]) -> Result<()> {
    let mut unknown = Vec::new();
    let mut listed = sessions();
    for word in wanted {
        let name = Some(word.to_string());
        let as_id = word.to_string().parse().ok();
        let selectors = [
            Some(SessionSelector::Named(word.clone())),
            as_id.map(SessionSelector::Id),
        ];
        let try_kill = || {
            let is_named = |it: &&Summary| it.uid == geteuid().as_raw() && it.name == name;
            let named = listed.iter().find(is_named).map(|it| SessionId(it.id));
            let kill = |SessionId(id)| ask_every_server(&Request::Kill(id), REQUEST_TIMEOUT).pop();
            let killed = named.or(as_id).and_then(kill);
            if killed.is_none() {
                listed = sessions();
            }
            Ok(killed)
        };
        let selectors = Vec::from_iter(selectors.into_iter().flatten());
        if registry::reach_session(&selectors, try_kill)?.is_none() {
            unknown.push(word.to_string());
        }
    }
    ensure!(
        unknown.is_empty(),
        "you have no session {}\n`mpmosh-server list` shows yours.",
        unknown.join(" or ")
    );
    Ok(())
}

/// Prints a reminder of the user's detached sessions, if there are any, at the start of a new one.
pub fn print_detached_reminder() {
    let only_own_detached = true;
    let request = Request::List(List { only_own_detached });
    let sessions = ask_every_server(&request, REMINDER_TIMEOUT);
    let (count, noun) = match sessions.len() {
        0 => return,
        1 => (1, "session"),
        many => (many, "sessions"),
    };
    let table = table(&sessions[..count.min(MAX_REMINDER_SESSIONS)]);
    let _ = writeln!(
        io::stdout(),
        "You have {count} detached mpmosh {noun} here.\n{table}\
         `mpmosh --attach ID HOST` attaches to one, and `mpmosh-server kill ID` ends one.\n"
    );
}

/// Sends `request` to every server process, and returns the sessions in their replies, oldest
/// first.
fn ask_every_server(request: &Request, timeout: Duration) -> Vec<Summary> {
    let mut sessions = Vec::new();
    for socket in discovery::hosts() {
        let answer = discovery::connect(&socket, timeout).and_then(|host| match host {
            Some(host) => Ok(host.ask(request.clone())?),
            None => Ok(Vec::new()),
        });
        match answer {
            Ok(more) => sessions.extend(more),
            Err(error) => discovery::warn_skipped(&socket, &error),
        }
    }
    // One daemon may be reachable through two socket paths.
    sessions.sort_by_key(|session| session.id);
    sessions.dedup_by_key(|session| (session.id, session.port));
    sessions.sort_by_key(|session| Reverse(session.age_ms));
    sessions
}

fn table(sessions: &[Summary]) -> String {
    let mut users = UserNames::default();
    let duration = |ms| elapsed(Duration::from_millis(ms));
    let mut rows = vec![HEADINGS.map(String::from)];
    rows.extend(sessions.iter().map(|session| {
        [
            SessionId(session.id).to_string(),
            escape_controls(session.name.as_deref().unwrap_or("-")),
            users.of(session.uid).into(),
            port(session).map_or("-".into(), |port| port.to_string()),
            duration(session.age_ms),
            session
                .silence_ms
                .map_or("never".into(), |ms| duration(ms) + " ago"),
            session.paths.len().to_string(),
            byte_count(session.bytes_received),
            byte_count(session.bytes_sent),
            escape_controls(&session.command),
        ]
    }));
    let lines = align_columns(&rows, ..0);
    lines.into_iter().map(|line| line + "\n").collect()
}

fn to_json(sessions: &[Summary]) -> Value {
    let mut users = UserNames::default();
    let seconds = |ms: u64| ms as f64 / 1000.0;
    let objects = sessions.iter().map(|session| {
        let paths = session.paths.iter();
        let paths = paths.map(|path| json!({ "local": path.local, "remote": path.remote }));
        json!({
            "id": SessionId(session.id).to_string(),
            "name": session.name,
            "user": users.of(session.uid),
            "uid": session.uid,
            "command": escape_controls(&session.command),
            "port": port(session),
            "age_seconds": seconds(session.age_ms),
            "last_contact_seconds": session.silence_ms.map(seconds),
            "paths": paths.collect::<Value>(),
            "bytes_received": session.bytes_received,
            "bytes_sent": session.bytes_sent,
            "resumable": session.resumable.unwrap_or(false),
        })
    });
    objects.collect()
}

/// A cache of user names, since each look-up may be a network request.
#[derive(Default)]
struct UserNames(HashMap<u32, String>);

impl UserNames {
    fn of(&mut self, uid: u32) -> &str {
        self.0
            .entry(uid)
            .or_insert_with(|| match Account::of(Uid::from_raw_unchecked(uid)) {
                Some(account) => escape_controls(&account.name.to_string_lossy()),
                None => uid.to_string(),
            })
    }
}

/// The session's UDP port, or `None` while no server process hosts it.
fn port(session: &Summary) -> Option<u32> {
    Some(session.port).filter(|&port| port != 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn session() -> Summary {
        Summary {
            id: 0xbeef,
            uid: 0,
            name: Some("work".into()),
            command: "vi 'é\x1b]0;x\x07\u{9b}\u{202e}\n'".into(),
            port: 60000,
            age_ms: 93_784_000,
            silence_ms: Some(61_500),
            paths: Vec::new(),
            bytes_received: 999,
            bytes_sent: 1_260_000,
            resumable: None,
        }
    }

    const COMMAND: &str = r"vi 'é\u{1b}]0;x\u{7}\u{9b}\u{202e}\n'";

    #[test]
    fn the_table_lines_up_and_holds_no_control_character() {
        let expected = format!(
            "ID        NAME  USER  PORT   AGE    CONTACT    PATHS  IN    OUT    COMMAND\n\
             0000beef  work  root  60000  1d02h  1m01s ago  0      999B  1.3MB  {COMMAND}\n"
        );
        assert_eq!(table(&[session()]), expected);
    }

    #[test]
    fn json_holds_no_control_character_either() {
        let json = to_json(&[session()]);
        assert_eq!(json[0]["command"], COMMAND);
        assert_eq!(json[0]["last_contact_seconds"], 61.5);
        assert_eq!(json[0]["resumable"], false);
    }
}
