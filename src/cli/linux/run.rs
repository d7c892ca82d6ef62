//! `sapor run`.

use std::path::PathBuf;

use anyhow::Result;
use sapor_linux::daemon;

use super::log::Format;

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration file
    config: PathBuf,
    /// The form of the log, which goes to standard error unless it is syslog
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub log_format: Format,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    daemon::run(&arguments.config)
}
