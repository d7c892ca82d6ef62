//! `sapor profile`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::measure::spare_all_but_profiles;
use super::running::Running;
use crate::cli::save::save;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    forwarder: Running,
    /// Take the busiest quarter of an hour since the start, not the latest
    #[arg(long)]
    busiest: bool,
    /// Write it to a file
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let (profile, warning) = arguments.forwarder.client()?.profile(arguments.busiest)?;
    super::warn(warning.as_slice());
    match arguments.output.as_deref().filter(|&path| path != Path::new("-")) {
        Some(path) => spare_all_but_profiles(path).and_then(|()| save(path, profile.as_bytes())),
        None => Ok(write!(out, "{profile}")?),
    }
}
