//! `sapor status`.

use std::io::Write;

use anyhow::Result;
use sapor_core::units::Volume;
use sapor_linux::daemon::Status;
use sapor_linux::daemon::report::LinkReport;
use sapor_plan::report::{self, Table};

use super::running::Running;
use super::{count, rate};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    forwarder: Running,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let status = arguments.forwarder.client()?.status()?;
    if arguments.json { super::print_json(out, &status) } else { print(&status, out) }
}

/// A link's health, its quota and why it is full, as far as there is anything to say.
pub(super) fn notes(link: &LinkReport) -> Vec<String> {
    let notes = [
        link.cause.as_ref().map(|_| link.condition()),
        link.failed_family.as_ref().map(|family| format!("{family} has failed")),
        link.full.as_ref().map(|full| format!("full: {}", full.describe())),
        link.learned_capacity_bps.map(|bits| format!("sends only {} at present", rate(bits))),
        link.learned_download_bps.map(|bits| format!("receives only {} at present", rate(bits))),
        link.standby.then(|| "on standby".to_owned()),
        link.ahead_of_pace.then(|| "ahead of its pace, so it takes no overflow".to_owned()),
        link.quota_bytes
            .map(|quota| format!("{} of {} used", Volume(link.used_bytes), Volume(quota))),
        link.probe_loss
            .filter(|&loss| loss > 0.0)
            .map(|loss| format!("{:.0}% of probes lost", loss * 100.0)),
        link.probe_delay_seconds.map(|delay| format!("round trip {:.1} ms", delay * 1e3)),
    ];
    notes.into_iter().flatten().collect()
}

fn print(status: &Status, out: &mut impl Write) -> Result<()> {
    let percent = |share: f64| format!("{:.1}%", share * 100.0);
    let mut table = Table::default();
    for link in &status.links {
        table.record(&[
            ("link", &link.name),
            ("state", &link.state),
            ("target", &rate(link.target_bps)),
            ("load", &rate(link.load_bps)),
            ("sustained", &rate(link.sustained_load_bps)),
            ("mean flow", &rate(link.mean_flow_rate_bps)),
            ("flows", &link.flows),
            ("free tokens", &link.tokens),
            ("overflowed", &link.overflowed_flows),
            ("GSF_f", &percent(link.gsf_f)),
            ("GSF_t", &percent(link.gsf_t)),
        ]);
        if let Some(target) = link.download_target_bps {
            let load = rate(link.download_load_bps);
            let sustained = rate(link.download_sustained_load_bps);
            table.row(&[&"  download", &"", &rate(target), &load, &sustained]);
        }
    }
    writeln!(out, "{table}")?;
    for link in status.links.iter().filter(|link| !notes(link).is_empty()) {
        let reset = link.quota_bytes.map(|_| format!("; the quota resets on {}", link.next_reset));
        let notes = notes(link).join(", ");
        writeln!(out, "link     {}: {notes}{}", link.name, reset.unwrap_or_default())?;
    }
    for route in &status.routes {
        let predicted =
            route.predicted_overflow.map(|share| format!(", {} predicted", report::percent(share)));
        writeln!(
            out,
            "overflow {} measured{}: of {} {} in {}, offered to {}",
            report::percent(route.measured_overflow),
            predicted.unwrap_or_default(),
            count(route.offered_flows, "flow"),
            super::route_name(&route.to, route.rule),
            crate::cli::age(status.observed_seconds as f64),
            route.default_link
        )?;
    }
    if let Some(error) = &status.state_error {
        writeln!(out, "state    cannot be written: {error}")?;
    }
    let uptime = humantime::format_duration(std::time::Duration::from_secs(status.uptime_seconds));
    writeln!(out, "running  {uptime} on {}, {}", status.io, count(status.workers, "worker"))?;
    let Status { flows, pinned_flows, max_flows, sent_packets, untracked_packets, .. } = status;
    writeln!(out, "flows    {flows} active, {pinned_flows} pinned, room for {max_flows}")?;
    let flows = percent(status.gsf_f);
    let traffic = percent(status.gsf_t);
    writeln!(
        out,
        "GSF      {flows} of flows and {traffic} of traffic are above their default link's target"
    )?;
    writeln!(out, "packets  {sent_packets} sent, {untracked_packets} of them untracked")?;
    if status.offload {
        let Status { offloaded_flows: flows, offloaded_packets: packets, .. } = status;
        writeln!(
            out,
            "offload  {flows} flows in the kernel, which has sent {packets} of the packets"
        )?;
    }
    let drops = status.drops.iter().filter(|(_, count)| **count > 0);
    let drops: Vec<String> = drops.map(|(why, count)| format!("{count} {why}")).collect();
    let drops = if drops.is_empty() { "none".to_owned() } else { drops.join(", ") };
    Ok(writeln!(out, "drops    {drops}")?)
}
