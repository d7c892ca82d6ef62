//! `sapor completions` and `sapor manual`, which are made from the commands' own help.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;

use super::Cli;

#[derive(clap::Args)]
pub struct Completions {
    /// The shell
    shell: clap_complete::Shell,
}

#[derive(clap::Args)]
pub struct Manual {
    /// The directory to write them to, such as ~/.local/share/man/man1
    directory: PathBuf,
}

pub fn completions(arguments: &Completions, out: &mut impl Write) -> Result<()> {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(arguments.shell, &mut Cli::command(), "sapor", &mut script);
    Ok(out.write_all(&script)?)
}

pub fn pages(Manual { directory }: &Manual) -> Result<()> {
    let command = Cli::command().disable_help_subcommand(true);
    std::fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(command, directory))
        .with_context(|| format!("cannot write to {}", directory.display()))
}
