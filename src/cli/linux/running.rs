//! How a command is told which running forwarder is meant.

use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use sapor_core::config::{Config, DEFAULT_CONTROL};
use sapor_linux::daemon::control::Client;

#[derive(clap::Args)]
pub struct Running {
    /// The forwarder's configuration file, to find its control socket
    #[arg(conflicts_with = "control")]
    config: Option<PathBuf>,
    /// The forwarder's control socket
    #[arg(long, value_name = "PATH", default_value = DEFAULT_CONTROL)]
    control: PathBuf,
}

impl Running {
    /// The configuration file, unless there is none or the socket has been given in its place.
    pub fn file(&self) -> Option<&Path> {
        self.config
            .as_deref()
            .filter(|path| !path.metadata().is_ok_and(|found| found.file_type().is_socket()))
    }

    pub fn client(&self) -> Result<Client> {
        Ok(Client(match self.file() {
            Some(file) => Config::control_in(file)?,
            None => self.config.as_ref().unwrap_or(&self.control).clone(),
        }))
    }
}
