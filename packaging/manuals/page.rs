//! Man pages: the prose in `man/`, with each `@NAME@` line filled in.

use anyhow::{Context, Result, bail};
use clap::Command;
use clap_mangen::Man;

/// Makes clap_mangen's headings subsections, drops its brackets around values and operands, and
/// lessens its indent before choices.
const TIDYING: [(&str, &str); 8] = [
    ("\n.SH ", "\n.SS "),
    ("\\fI<", "\\fI"),
    (">\\fR", "\\fR"),
    (".TP\n[", ".TP\n"),
    ("\\fR]\n", "\\fR\n"),
    (".TP\n<", ".TP\n"),
    ("\\fR>\n", "\\fR\n"),
    (".RS 14", ".RS"),
];

/// The roff source of a program's page.
pub fn render(command: &Command) -> Result<String> {
    let template = match command.get_name() {
        "mpmosh" => include_str!("man/mpmosh.roff"),
        "mpmosh-client" => include_str!("man/mpmosh-client.roff"),
        "mpmosh-server" => include_str!("man/mpmosh-server.roff"),
        other => bail!("{other} has no page in man/"),
    };
    let mut page = format!(
        ".TH {} 1 \"\" \"mpmosh {}\" \"User Commands\"\n.ds Aq \\(aq\n.nh\n.ad l\n",
        command.get_name().to_uppercase(),
        env!("CARGO_PKG_VERSION"),
    );
    for line in template.lines() {
        match line {
            "@OPTIONS@" => page += &options(command)?,
            "@SUBCOMMANDS@" => page += &subcommands(command)?,
            "@ESCAPE_KEYS@" => page += include_str!("man/escape-keys.roff"),
            "@CLIENT_VARIABLES@" => page += include_str!("man/client-variables.roff"),
            _ => page.extend([line, "\n"]),
        }
    }
    Ok(page)
}

/// One subsection each, where clap_mangen would refer to a page each.
fn subcommands(command: &Command) -> Result<String> {
    let mut text = String::new();
    for subcommand in command.get_subcommands() {
        let name = subcommand.get_name();
        let about = subcommand
            .get_about()
            .with_context(|| format!("{name} has no help"))?;
        let options = options(&subcommand.clone().disable_help_flag(true))?;
        text += &format!(".SS {name}\n{about}.\n{options}");
    }
    Ok(text)
}

/// The list of options, to go under a heading of the template's.
fn options(command: &Command) -> Result<String> {
    let mut roff = Vec::new();
    Man::new(command.clone()).render_options_section(&mut roff)?;
    let roff = String::from_utf8(roff)?;
    let (_, list) = roff.split_once(".SH OPTIONS\n").context("no options")?;
    let list = list.to_owned();
    Ok(TIDYING
        .iter()
        .fold(list, |list, (from, to)| list.replace(from, to)))
}
