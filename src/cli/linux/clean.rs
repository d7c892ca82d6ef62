//! `sapor clean`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use sapor_core::config::Config;
use sapor_linux::daemon;

use super::count;

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration file. What any other has left is removed too
    config: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    // All of sapor's bears its name in the kernel, so a file that has been changed or lost is no obstacle.
    if let Some(Err(error)) = arguments.config.as_ref().map(Config::load) {
        super::warn(&[format!("cleaning up without the configuration: {error}")]);
    }
    let [tables, rules, routes] = daemon::clean()?;
    if arguments.json {
        let removed = serde_json::json!({ "tables": tables, "rules": rules, "routes": routes });
        return super::print_json(out, &removed);
    }
    if tables + rules + routes == 0 {
        return Ok(writeln!(out, "There is nothing of sapor's in the kernel.")?);
    }
    let tables = count(tables, "nftables table");
    Ok(writeln!(out, "Removed {tables}, {} and {}.", count(rules, "rule"), count(routes, "route"))?)
}
