//! `sapor profile`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;
use sapor_linux::daemon::control::Request;

use super::running::Running;
use crate::cli::save::{save, spare_all_but_profiles};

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
    let request = Request::Profile { busiest: arguments.busiest };
    let (profile, warning): (String, Option<String>) =
        arguments.forwarder.client()?.ask(&request)?;
    super::warn(warning.as_slice());
    match arguments.output.as_deref().filter(|&path| path != Path::new("-")) {
        Some(path) => spare_all_but_profiles(path).and_then(|()| save(path, profile.as_bytes())),
        None => Ok(write!(out, "{profile}")?),
    }
}
