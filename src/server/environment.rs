//! The variables that a session's shell starts with.

use std::collections::BTreeMap;
use std::env;
use std::process::Command;

use mpmosh_sys::locale;

use super::args::New;

/// Names under which systems ship a UTF-8 locale that needs no installing, best first.
const FALLBACKS: [&str; 3] = ["C.UTF-8", "en_US.UTF-8", "UTF-8"];

type Locale = BTreeMap<String, String>;

/// Fits this login's environment to the session's terminal.
pub fn apply(command: &mut Command, args: &New) {
    let term = match args.colours {
        Some(256..) => "xterm-256color",
        _ => "xterm",
    };
    command
        .env("TERM", term)
        .env("NCURSES_NO_UTF8_ACS", "1")
        .env_remove("STY")
        .env_remove("MOSH_KEY");

    let own = env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
    let own = locale_among(own);
    for name in own.keys() {
        command.env_remove(name);
    }
    let from_client = locale_among(args.locale.iter().cloned());
    command.envs(utf8_locale(own, from_client, locale::encoding));
}

fn locale_among(variables: impl Iterator<Item = (String, String)>) -> Locale {
    variables
        .filter(|(name, _)| name == "LANG" || name == "LANGUAGE" || name.starts_with("LC_"))
        .collect()
}

/// The login's own locale if it is UTF-8, or else the client's, changed as little as it takes to
/// work here.
fn utf8_locale(
    own: Locale,
    from_client: Locale,
    encoding: impl Fn(&str) -> Option<String>,
) -> Locale {
    let is_utf8 = |name: &str| encoding(name).is_some_and(|encoding| encoding == "UTF-8");
    let has_utf8 = |locale: &Locale| {
        let deciding = ["LC_ALL", "LC_CTYPE", "LANG"]
            .iter()
            .find_map(|&name| locale.get(name));
        deciding.is_some_and(|name| is_utf8(name))
    };
    // One category that is not installed makes `setlocale` give up on them all.
    let installed = |mut locale: Locale| {
        locale.retain(|name, value| !names_a_locale(name) || encoding(value).is_some());
        locale
    };

    let mut locale = installed(own);
    if !has_utf8(&locale) && !from_client.is_empty() {
        locale.retain(|name, _| !names_a_locale(name));
        locale.extend(installed(from_client));
    }
    if !has_utf8(&locale)
        && let Some(fallback) = FALLBACKS.into_iter().find(|name| is_utf8(name))
    {
        if let Some(all) = locale.remove("LC_ALL") {
            locale.insert("LANG".into(), all);
        }
        locale.insert("LC_CTYPE".into(), fallback.into());
    }
    locale
}

/// ssh forwards every `LC_*`, so people use such names for other things, like `LC_TERMINAL`.
fn names_a_locale(variable: &str) -> bool {
    const CATEGORIES: &str = "ALL CTYPE NUMERIC TIME COLLATE MONETARY MESSAGES PAPER NAME \
                              ADDRESS TELEPHONE MEASUREMENT IDENTIFICATION";
    match variable.strip_prefix("LC_") {
        Some(category) => CATEGORIES.split(' ').any(|known| known == category),
        None => variable == "LANG",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Locale {
        let pairs = text
            .split_whitespace()
            .map(|pair| pair.split_once('=').unwrap());
        locale_among(pairs.map(|(name, value)| (name.into(), value.into())))
    }

    fn encoding(name: &str) -> Option<String> {
        match name {
            "C.UTF-8" | "fr.UTF-8" | "pl.UTF-8" => Some("UTF-8".into()),
            "C" | "fr" => Some("ISO-8859-1".into()),
            _ => None,
        }
    }

    #[test]
    fn the_shell_always_gets_a_utf8_locale_that_is_installed() {
        for (own, from_client, expected) in [
            ("LANG=fr.UTF-8", "LANG=pl.UTF-8", "LANG=fr.UTF-8"),
            ("LANG=fr LC_TIME=C", "LANG=pl.UTF-8", "LANG=pl.UTF-8"),
            ("LANG=fr.UTF-8 LC_TIME=xx LC_ALL=", "", "LANG=fr.UTF-8"),
            ("", "", "LC_CTYPE=C.UTF-8"),
            ("LANG=xx.UTF-8", "LANG=xx.UTF-8", "LC_CTYPE=C.UTF-8"),
            ("", "LANG=pl.UTF-8 LC_CTYPE=UTF-8", "LANG=pl.UTF-8"),
            ("LC_ALL=fr", "", "LANG=fr LC_CTYPE=C.UTF-8"),
            (
                "LC_TERMINAL=x",
                "LANG=pl.UTF-8 PATH=x",
                "LANG=pl.UTF-8 LC_TERMINAL=x",
            ),
        ] {
            let locale = utf8_locale(parse(own), parse(from_client), encoding);
            assert_eq!(locale, parse(expected), "{own} | {from_client}");
        }
    }
}
