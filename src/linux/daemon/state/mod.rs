//! What outlasts the process: each link's mode, use and failures, each flow's link, and the domains' addresses.
//!
//! The *store* is a database and its copy. It outlasts a power cut, and is written seldom. *Checkpoints* are
//! files beside the control socket, where a host has memory and not flash. They outlast a crash of the process.
//! `docs/guides/operations.md` describes both.

mod database;
mod domains;
mod flows;
mod format;
mod lines;
mod obstacle;
mod restore;
mod saver;
mod writer;

pub(super) use flows::Restorer;
pub(super) use obstacle::obstacle;
pub(super) use saver::Saver;

/// Reads a configuration's state files as a start does, for the fuzzer.
pub fn restore_state(
    config: &sapor_core::config::Config,
    engine: &mut sapor_core::engine::Worker,
) -> anyhow::Result<Vec<sapor_core::controller::SavedLink>> {
    let clock = crate::daemon::clock::Clock::start();
    let found =
        restore::restore(&crate::stored::Paths::of(config), Restorer { config, engine, clock })?;
    Ok(found.unwrap_or_default().links)
}

/// The links as a forwarder that is not running last stored them. There are none if that cannot be read.
pub fn stored_links(config: &sapor_core::config::Config) -> Vec<sapor_core::controller::SavedLink> {
    match database::read(&crate::stored::Paths::of(config).store) {
        Ok(database::Found::Database(record)) => record.links,
        _ => Vec::new(),
    }
}
