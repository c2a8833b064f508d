//! The command line that starts the server.
//!
//! ssh passes it to a login shell that may be sh, bash, zsh, fish or csh. The only syntax that they
//! share is `;`, and single quotes around *plain* text: printable ASCII other than `'`, `\` and
//! `!`. So all logic is in plain scripts for `sh -c`, and other text is sent as octal escapes.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use super::args::Bind;
use crate::login::{Offer, PortRange};

/// Where to look for `mpmosh-server`. A non-interactive login often lacks these folders on its
/// PATH.
const MPMOSH_SERVER_PATHS: &str =
    "mpmosh-server ~/.cargo/bin/mpmosh-server ~/.local/bin/mpmosh-server";

/// Ends any line that a shell start-up file left unfinished, and prints `$SSH_CONNECTION`.
const PRELUDE: &str = r#"echo >&2; echo; echo "MOSH SSH_CONNECTION $SSH_CONNECTION""#;

/// A script that decodes the octal escapes in its arguments, and runs them as a command.
const DECODER: &str = r#"eval "exec $(printf "%b " "$@")""#;

const LOCALE_VARIABLES: &str = "LANG LANGUAGE LC_CTYPE LC_NUMERIC LC_TIME LC_COLLATE LC_MONETARY \
    LC_MESSAGES LC_PAPER LC_NAME LC_ADDRESS LC_TELEPHONE LC_MEASUREMENT LC_IDENTIFICATION LC_ALL";

/// The parameters of the server's `new` command.
#[derive(Debug)]
pub struct ServerCommand {
    /// `None` if the client supports only the stock wire.
    pub offer: Option<Offer>,
    /// How many colours the terminal has.
    pub colors: u16,
    /// Where to listen.
    pub bind: Bind,
    /// Which ports to try, if not the usual ones.
    pub ports: Option<PortRange>,
    /// From [`local_locale`].
    pub locale: Vec<String>,
    /// What to run; empty for a login shell.
    pub command: Vec<OsString>,
}

impl ServerCommand {
    /// The server's arguments, for a server that is run without a shell.
    pub fn arguments(&self) -> Vec<OsString> {
        let options = self.options().into_iter().map(OsString::from);
        options.chain(self.command.iter().cloned()).collect()
    }

    /// The line for a login shell. `server` is the user's command, if any, in that shell's syntax.
    pub fn command_line(&self, server: Option<&str>) -> String {
        let needs_mpmosh = self
            .offer
            .as_ref()
            .is_some_and(|offer| offer.wanted.is_some());
        let stock = if needs_mpmosh { "" } else { " mosh-server" };
        let invocation = server_invocation(
            server,
            &format!("{MPMOSH_SERVER_PATHS}{stock}"),
            &self.locale,
        );
        let words = self
            .options()
            .into_iter()
            .chain(plain_command(&self.command));
        words.fold(invocation, |line, word| line + " '" + &word + "'")
    }

    /// The server's arguments before the user's command. All are plain text.
    fn options(&self) -> Vec<String> {
        let mut words = vec!["new".to_owned()];
        let mut add = |flag: &str, value| words.extend([flag.to_owned()].into_iter().chain(value));
        if let Some(offer) = &self.offer {
            add("-@", Some(offer.to_string()));
        }
        add("-c", Some(self.colors.to_string()));
        match &self.bind {
            Bind::Ssh => add("-s", None),
            Bind::Address(address) => add("-i", Some(address.clone())),
            Bind::Any => {}
        }
        if let Some(ports) = self.ports {
            add("-p", Some(ports.to_string()));
        }
        for setting in &self.locale {
            add("-l", Some(setting.clone()));
        }
        if !self.command.is_empty() {
            add("--", None);
        }
        words
    }
}

/// The line for a login shell that runs `mpmosh-server WORDS...`. The words must need no quoting.
pub fn subcommand_line(server: Option<&str>, words: &[String]) -> String {
    server_invocation(server, MPMOSH_SERVER_PATHS, &[]) + " " + &words.join(" ")
}

/// The start of a command line, up to the server's arguments: the user's `server` command, or else
/// a search for the first of `usual` that exists.
fn server_invocation(server: Option<&str>, usual: &str, locale: &[String]) -> String {
    match server {
        None => search_command(usual, locale),
        Some(path) if is_made_of(path, "/._-~$") => search_command(path, locale),
        Some(command) => format!("sh -c '{PRELUDE}'; {command}"),
    }
}

/// A command that runs the first of `servers` that exists, or exits with 127.
///
/// A stock server exits unless the login's locale or the client's is an installed UTF-8 one. If
/// neither is, the command sets `LANG=C.UTF-8`.
fn search_command(servers: &str, locale: &[String]) -> String {
    let ours = locale.join(" ");
    format!(
        "sh -c '{PRELUDE}; \
         utf8() {{ [ \"$(env \"$@\" locale charmap 2>&1)\" = UTF-8 ]; }}; \
         utf8 || {{ unset {LOCALE_VARIABLES}; utf8 {ours} || export LANG=C.UTF-8; }}; \
         for s in {servers}; do [ -x \"$(command -v \"$s\")\" ] && exec \"$s\" \"$@\"; done; \
         exit 127' sh"
    )
}

/// This process's locale variables as `NAME=value`, without any whose value is not a valid locale
/// name.
pub fn local_locale() -> Vec<String> {
    let setting = |name| {
        let value = std::env::var(name).ok()?;
        is_made_of(&value, "._-@:+").then(|| format!("{name}={value}"))
    };
    LOCALE_VARIABLES.split(' ').filter_map(setting).collect()
}

/// Encodes `command` as words that are safe between single quotes in any login shell.
fn plain_command(command: &[OsString]) -> Vec<String> {
    let words = command.iter().map(|word| word.as_bytes());
    if words.clone().flatten().copied().all(is_plain) {
        return words.map(escape).collect();
    }
    let decoder = ["sh", "-c", DECODER, "sh"].map(String::from);
    let encoded = words.map(|word| escape(&quote(word)));
    decoder.into_iter().chain(encoded).collect()
}

/// Quotes `word` for sh.
fn quote(word: &[u8]) -> Vec<u8> {
    let parts: Vec<_> = word.split(|&byte| byte == b'\'').collect();
    [b"'", &*parts.join(&br"'\''"[..]), b"'"].concat()
}

/// Escapes for `printf %b` the bytes that are not plain. No shell touches `\0` in single quotes.
fn escape(bytes: &[u8]) -> String {
    let escape = |&byte: &u8| match byte {
        _ if is_plain(byte) => char::from(byte).to_string(),
        _ => format!("\\0{byte:03o}"),
    };
    bytes.iter().map(escape).collect()
}

fn is_plain(byte: u8) -> bool {
    matches!(byte, b' '..=b'~') && !br"'\!".contains(&byte)
}

/// Whether `text` is one or more ASCII letters, digits and characters of `punctuation`.
fn is_made_of(text: &str, punctuation: &str) -> bool {
    let allowed = |c: char| c.is_ascii_alphanumeric() || punctuation.contains(c);
    !text.is_empty() && text.chars().all(allowed)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(command: &[&str]) -> ServerCommand {
        ServerCommand {
            offer: Some(Offer::default()),
            colors: 256,
            bind: Bind::Ssh,
            ports: "7:9".parse().ok(),
            locale: vec!["LANG=fr_FR.UTF-8".into()],
            command: command.iter().map(OsString::from).collect(),
        }
    }

    #[test]
    fn a_server_command_is_left_for_the_login_shell() {
        let line = request(&["ls", "a b"]).command_line(Some("source ~/.env; server"));
        let offer = Offer::default();
        let expected = format!(
            "sh -c '{PRELUDE}'; source ~/.env; server 'new' '-@' '{offer}' '-c' '256' '-s' \
             '-p' '7:9' '-l' 'LANG=fr_FR.UTF-8' '--' 'ls' 'a b'"
        );
        assert_eq!(line, expected);
    }

    #[test]
    fn quoted_text_is_plain_or_octal_escapes() {
        let line = request(&["it's", "\\!\né"]).command_line(None);
        for (index, part) in line.split('\'').enumerate() {
            match index % 2 {
                0 => assert!(["sh -c ", " sh ", " ", ""].contains(&part), "{part}"),
                _ => assert!(part.replace("\\0", "").bytes().all(is_plain), "{part}"),
            }
        }
    }
}
