//! Changing over to a new configuration: all of it, or none.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use sapor_core::config::Config;
use tokio::time::timeout;

use super::report::Reloaded;
use super::supervisor::Supervisor;
use super::{choice, limits};
use crate::host::{Host, Netlink};

/// Longer than `nft` may take, and shorter than a client waits.
const REHEARSAL: Duration = Duration::from_secs(25);
const CATCHING_UP: Duration = Duration::from_secs(3);

/// Waits until the kernel enforces what a command has changed, unless that takes long.
pub(super) async fn catch_up(supervisor: &Mutex<Supervisor>) {
    let pending = supervisor.lock().plane.catch_up();
    // A failure is logged, and the attempts go on.
    let _ = timeout(CATCHING_UP, pending).await;
}

/// Does the part that may take long, while the supervisor goes on.
async fn rehearse(supervisor: &Mutex<Supervisor>, file: Config) -> Result<Config> {
    let Some(pending) = supervisor.lock().rehearse(&file)? else { return Ok(file) };
    timeout(REHEARSAL, pending).await.context("nft has not answered")??.map(|()| file)
}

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
        anyhow::Ok((choice::fit(file, &host)?, host))
    });
    let is_gateway = supervisor.lock().is_gateway();
    let loaded = match loaded.await? {
        Ok((file, host)) if !is_gateway => limits::checked(file, host).await,
        Ok((file, _)) if !dry_run => rehearse(supervisor, file).await,
        loaded => loaded.map(|(file, _)| file),
    };
    let reloaded = supervisor.lock().reload(file, loaded, dry_run)?;
    catch_up(supervisor).await;
    Ok(reloaded)
}
