//! Changing over to a new configuration: all of it, or none.

use std::path::Path;

use anyhow::Result;
use parking_lot::Mutex;
use sapor_core::config::Config;

use super::limits;
use super::report::Reloaded;
use super::supervisor::Supervisor;
use crate::host::{Host, Netlink};

/// Reads the file again, and gives what differs and what is newly worth a warning. With `dry_run`, that is not applied.
pub(super) async fn from_file(
    supervisor: &Mutex<Supervisor>,
    file: &Path,
    dry_run: bool,
) -> Result<Reloaded> {
    // Or a file whose check is slow could take the place of a newer one.
    static TURN: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    let _turn = TURN.lock().await;
    let path = file.to_owned();
    let loaded = tokio::task::spawn_blocking(|| {
        let (file, host) = (Config::load(path)?, Host::read(&Netlink::open()?)?);
        anyhow::Ok((file.with_names(|name| host.first_name(name))?, host))
    });
    let is_gateway = supervisor.lock().is_gateway();
    let loaded = match loaded.await? {
        Ok((file, host)) if !is_gateway => limits::checked(file, host).await,
        loaded => loaded.map(|(file, _)| file),
    };
    let (changes, warnings) = supervisor.lock().reload(loaded, dry_run)?;
    if !dry_run {
        let listed: String = changes.iter().map(|change| format!("\n  {change}")).collect();
        tracing::info!(changes = changes.len(), "reloaded {}{listed}", file.display());
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    }
    Ok(Reloaded { file: file.display().to_string(), applied: !dry_run, changes, warnings })
}
