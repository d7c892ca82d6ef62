//! `sapor reload`.

use std::io::Write;

use anyhow::Result;

use super::running::Running;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    forwarder: Running,
    /// Check the file and show the difference, and apply nothing
    #[arg(long)]
    dry_run: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let file = arguments.forwarder.file().map(std::path::absolute).transpose()?;
    let reloaded = arguments.forwarder.client()?.reload(file, arguments.dry_run)?;
    super::warn(&reloaded.warnings);
    if arguments.json {
        return super::print_json(out, &reloaded);
    }
    reloaded.changes.iter().try_for_each(|change| writeln!(out, "{change}"))?;
    let file = &reloaded.file;
    Ok(match (reloaded.changes.is_empty(), reloaded.applied) {
        (true, _) => writeln!(out, "{file} has no changes."),
        (false, true) => writeln!(out, "Reloaded {file}."),
        (false, false) => writeln!(out, "{file} can be reloaded. Nothing has changed yet."),
    }?)
}
