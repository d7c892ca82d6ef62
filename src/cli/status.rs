//! `sapor status`.

use std::io::Write;
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;

use anyhow::Result;

use super::rate;
use crate::config::{Config, DEFAULT_CONTROL};
use crate::daemon::{Status, control};
use crate::report::Table;

#[derive(clap::Args)]
pub struct Arguments {
    /// The forwarder's configuration file, to find its control socket
    #[arg(conflicts_with = "control")]
    config: Option<PathBuf>,
    /// The forwarder's control socket
    #[arg(long, value_name = "PATH", default_value = DEFAULT_CONTROL)]
    control: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let control = match &arguments.config {
        Some(path) if path.metadata().is_ok_and(|found| found.file_type().is_socket()) => {
            path.clone()
        }
        Some(path) => Config::load(path)?.forwarder().control.clone(),
        None => arguments.control.clone(),
    };
    let status = control::status(&control)?;
    if arguments.json { super::print_json(out, &status) } else { print(&status, out) }
}

fn print(status: &Status, out: &mut impl Write) -> Result<()> {
    let percent = |share: f64| format!("{:.1}%", share * 100.0);
    let mut table = Table::new(&[
        "link",
        "state",
        "target",
        "load",
        "mean flow",
        "flows",
        "free tokens",
        "overflowed",
        "GSF_f",
        "GSF_t",
    ]);
    for link in &status.links {
        table.row(&[
            &link.name,
            &if link.up { "up" } else { "down" },
            &rate(link.target_bps),
            &rate(link.load_bps),
            &rate(link.mean_flow_rate_bps),
            &link.flows,
            &link.tokens,
            &link.overflowed_flows,
            &percent(link.gsf_f),
            &percent(link.gsf_t),
        ]);
        if let Some(target) = link.download_target_bps {
            table.row(&[&"  download", &"", &rate(target), &rate(link.download_load_bps)]);
        }
    }
    writeln!(out, "{table}")?;
    let uptime = humantime::format_duration(std::time::Duration::from_secs(status.uptime_seconds));
    let workers = if status.workers == 1 { "worker" } else { "workers" };
    writeln!(out, "running  {uptime} on {}, {} {workers}", status.io, status.workers)?;
    writeln!(
        out,
        "flows    {} active, {} pinned, room for {}",
        status.flows, status.pinned_flows, status.max_flows
    )?;
    let (flows, traffic) = (percent(status.gsf_f), percent(status.gsf_t));
    writeln!(
        out,
        "GSF      {flows} of flows and {traffic} of traffic are above their default link's target"
    )?;
    writeln!(
        out,
        "packets  {} sent, {} of them untracked",
        status.sent_packets, status.untracked_packets
    )?;
    if status.offload {
        let Status { offloaded_flows: flows, offloaded_packets: packets, .. } = status;
        writeln!(
            out,
            "offload  {flows} flows in the kernel, which has sent {packets} of the packets"
        )?;
    }
    let drops: Vec<String> = status
        .drops
        .iter()
        .filter(|(_, count)| **count > 0)
        .map(|(why, count)| format!("{count} {why}"))
        .collect();
    Ok(writeln!(
        out,
        "drops    {}",
        if drops.is_empty() { "none".to_owned() } else { drops.join(", ") }
    )?)
}
