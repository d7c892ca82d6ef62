//! `sapor status`.

use std::io::Write;

use anyhow::Result;
use sapor_core::units::Volume;
use sapor_linux::daemon::Status;
use sapor_linux::daemon::report::LinkReport;
use sapor_plan::report::{Table, percent};

use super::running::Running;
use super::{age, count, rate, words};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    forwarder: Running,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, verbose: bool, out: &mut impl Write) -> Result<()> {
    let status = arguments.forwarder.client()?.status()?;
    if arguments.json {
        return super::print_json(out, &status);
    }
    print_links(&status.links, out)?;
    print_forwarder(&status, out)?;
    if verbose { print_details(&status, out) } else { Ok(()) }
}

fn print_links(links: &[LinkReport], out: &mut impl Write) -> Result<()> {
    let mut table = Table::default();
    for link in links {
        let received = link.download_load_bps;
        let download = link.download_target_bps.map(|target| words::load(received, target));
        table.record(&[
            ("link", &link.name),
            ("state", &link.state),
            ("for", &age(link.state_seconds as f64)),
            ("upload/target", &words::load(link.load_bps, link.target_bps)),
            ("download/target", &download.unwrap_or(rate(received).to_string())),
            ("flows", &link.flows),
            ("used", &Volume(link.used_bytes)),
        ]);
    }
    writeln!(out, "{table}")?;
    for link in links.iter().filter(|link| !words::notes(link).is_empty()) {
        writeln!(out, "{}", words::labelled(&link.name, &words::notes(link)))?;
    }
    Ok(())
}

fn print_forwarder(status: &Status, out: &mut impl Write) -> Result<()> {
    let period = age(status.observed_seconds as f64);
    for route in &status.routes {
        let share = percent(route.measured_overflow);
        let flows = count(route.offered_flows, "flow");
        let name = super::route_name(&route.to, route.rule, route.name.as_deref());
        let link = route.default_links.join(" and ");
        write!(out, "overflow {share} of {flows} {name} found {link} full, in {period}")?;
        let predicted = route.predicted_overflow.map(percent);
        writeln!(out, "{}", predicted.map_or(String::new(), |own| format!("; {own} predicted")))?;
    }
    if let Some(bytes) = status.saved_bytes {
        writeln!(out, "metered  {}", words::savings(bytes, status.saved_cost))?;
    }
    if let Some(error) = &status.state_error {
        writeln!(out, "state    cannot be written: {error}")?;
    }
    if let Some(error) = &status.history_error {
        writeln!(out, "history  cannot be written: {error}")?;
    }
    if status.untracked_packets > 0 {
        let packets = count(status.untracked_packets, "packet");
        writeln!(out, "table    has been full, so {packets} took their default link untracked")?;
    }
    let drops = status.drops.iter().filter(|(_, count)| **count > 0);
    let drops: Vec<String> = drops.map(|(why, count)| format!("{count} {why}")).collect();
    let drops = if drops.is_empty() { "none".to_owned() } else { drops.join(", ") };
    writeln!(out, "drops    {drops}")?;
    let (uptime, workers) = (age(status.uptime_seconds as f64), count(status.workers, "worker"));
    Ok(writeln!(out, "running  for {uptime}, on the {} back end with {workers}", status.io)?)
}

/// Tokens and grades of service.
fn print_details(status: &Status, out: &mut impl Write) -> Result<()> {
    let Status { flows, pinned_flows, max_flows, offloaded_flows, offloaded_packets, .. } = status;
    writeln!(out, "flows    {flows} active, {pinned_flows} pinned, room for {max_flows}")?;
    writeln!(out, "packets  {} sent", status.sent_packets)?;
    if status.offload {
        writeln!(out, "offload  {offloaded_flows} flows now, {offloaded_packets} packets so far")?;
    }
    let [flows, traffic] = [status.gsf_f, status.gsf_t].map(percent);
    writeln!(out, "GSF      {flows} of flows and {traffic} of traffic are above the target")?;
    let mut table = Table::default();
    for link in &status.links {
        table.record(&[
            ("link", &link.name),
            ("sustained upload", &rate(link.sustained_load_bps)),
            ("download", &rate(link.download_sustained_load_bps)),
            ("mean flow", &rate(link.mean_flow_rate_bps)),
            ("free tokens", &link.tokens),
            ("overflowed", &link.overflowed_flows),
            ("recalled", &link.recalled_flows),
            ("GSF_f", &percent(link.gsf_f)),
            ("GSF_t", &percent(link.gsf_t)),
        ]);
    }
    Ok(write!(out, "\n{table}")?)
}
