//! Writes the man pages and shell completions into a folder that is laid out like `/usr/share`.

mod completion;
mod page;

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result};

fn main() -> Result<()> {
    let share = PathBuf::from(env::args_os().nth(1).context("usage: manuals FOLDER")?);
    for command in mpmosh::internals::commands() {
        let name = command.get_name();
        for (path, text) in [
            (format!("man/man1/{name}.1"), page::render(&command)?),
            (
                format!("bash-completion/completions/{name}"),
                completion::bash(&command)?,
            ),
            (
                format!("zsh/vendor-completions/_{name}"),
                completion::zsh(&command)?,
            ),
            (
                format!("fish/vendor_completions.d/{name}.fish"),
                completion::fish(&command)?,
            ),
        ] {
            let path = share.join(path);
            write(&path, &text).with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    Ok(())
}

fn write(path: &Path, text: &str) -> Result<()> {
    fs::create_dir_all(path.parent().context("it has no folder")?)?;
    Ok(fs::write(path, text)?)
}
