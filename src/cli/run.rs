//! `sapor run`.

use std::path::PathBuf;

use anyhow::Result;

use crate::config::Config;
use crate::daemon;

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration file
    config: PathBuf,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    daemon::run(&Config::load(&arguments.config)?)
}
