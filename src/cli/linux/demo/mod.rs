//! `sapor demo`.

mod live;

use std::io::{self, Write};

use anyhow::{Context, Result, ensure};
use sapor_core::config::Rule;
use sapor_lab::demo::{ramp, workload};
use sapor_plan::report::Table;
use sapor_plan::workload::{Direction, NAMES, Workload};

use super::rate;

const CONFIG: &str = include_str!("../../../../netns/sapor.toml");

#[derive(clap::Args)]
pub struct Arguments {
    /// Play this workload over shaped links, and say what it cost and what service it got
    #[arg(long, value_name = "NAME", value_parser = NAMES)]
    workload: Option<String>,
    /// The workload's seed
    #[arg(long, default_value_t = 1, requires = "workload")]
    seed: u64,
    /// The budget's rule [default: sustained for a workload, and otherwise paper]
    #[arg(long, value_parser = Rule::ALL.map(|(name, _)| name))]
    rule: Option<String>,
    /// The back end; xdp needs root
    #[arg(long, default_value = "auto", value_parser = ["auto", "packet", "xdp"])]
    io: String,
    /// Print only the summary, as JSON
    #[arg(long)]
    json: bool,
}

const INTRODUCTION: &str = "\
A client sends TCP and UDP flows to a server,
through sapor and three links, all in private
network namespaces. The load rises and falls.
Rates are in Mbit/s, measured at the server.
";

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    match &arguments.workload {
        Some(name) => run_workload(name, arguments, out),
        None => run_ramp(arguments, out),
    }
}

fn run_ramp(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let rule = arguments.rule.as_deref().unwrap_or("paper");
    let watcher = live::watcher(INTRODUCTION, arguments.json, out);
    let summary = ramp::run(CONFIG, &arguments.io, rule, watcher)?;
    if arguments.json {
        super::print_json(out, &summary)?
    } else {
        print_ramp(&summary, out)?
    }
    ensure!(
        summary.is_clean(),
        "not everything arrived as it was sent; if the machine is very busy, try again"
    );
    Ok(())
}

fn run_workload(name: &str, arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let workload = Workload::named(name).context("there is no such workload")?;
    let introduction = format!(
        "The workload {name}: {} s of {},\n\
         through sapor and shaped links, in private\n\
         network namespaces. Rates are in Mbit/s.\n",
        workload.length.as_secs(),
        if workload.direction == Direction::Upload { "uploads" } else { "downloads" },
    );
    let Arguments { seed, ref rule, ref io, json, .. } = *arguments;
    let rule = rule.as_deref().unwrap_or("sustained");
    let request = workload::Request { workload: &workload, seed, rule, io };
    let summary = workload::run(&request, live::watcher(&introduction, json, out))?;
    if json { super::print_json(out, &summary) } else { Ok(print_workload(&summary, out)?) }
}

fn megabytes(bytes: u64) -> String {
    format!("{:.1} MB", bytes as f64 / 1e6)
}

fn print_workload(summary: &workload::Summary, out: &mut impl Write) -> io::Result<()> {
    let mut table = Table::new(&["link", "target", "carried"]);
    for link in &summary.links {
        table.row(&[&link.name, &rate(link.target_bps), &megabytes(link.bytes)]);
    }
    writeln!(out, "\nWhat the receivers saw ({} back end):\n\n{table}", summary.io)?;
    let score = &summary.score;
    let percent = |share: f64| format!("{:.1}%", 100.0 * share);
    let seconds = |seconds: f64| format!("{seconds:.2} s");
    let figures = [
        ("on the costly link", Some(percent(score.costly_share))),
        ("lost in the queues", Some(percent(score.loss))),
        ("median page", score.median_page_seconds.map(seconds)),
        ("mean transfer", score.mean_transfer_seconds.map(seconds)),
        ("late video fetches", score.late_video.map(percent)),
        ("unfinished fetches", Some(score.unfinished_fetches.to_string())),
    ];
    for (label, value) in figures {
        if let Some(value) = value {
            writeln!(out, "{label:<20}{value}")?;
        }
    }
    Ok(())
}

fn print_ramp(summary: &ramp::Summary, out: &mut impl Write) -> io::Result<()> {
    let mut table = Table::new(&["link", "target", "busiest 2 s", "flows", "carried"]);
    for link in &summary.links {
        let [target, peak] = [link.target_bps, link.peak_bps].map(rate);
        table.row(&[&link.name, &target, &peak, &link.flows, &megabytes(link.bytes)]);
    }
    writeln!(out, "\nWhat the server saw ({} back end):\n\n{table}", summary.io)?;
    let ramp::Summary { tcp_flows, udp_flows, flows_started, .. } = summary;
    let ramp::Summary { udp_packets_received, udp_packets_sent, .. } = summary;
    let flows = tcp_flows + udp_flows;
    writeln!(
        out,
        "flows            {flows} of {flows_started} ({tcp_flows} TCP, {udp_flows} UDP)"
    )?;
    writeln!(out, "UDP packets      {udp_packets_received} of {udp_packets_sent}")?;
    writeln!(out, "TCP bytes        {} of {}", summary.tcp_bytes_received, summary.tcp_bytes_sent)?;
    writeln!(out, "moved flows      {}", summary.moved_flows)?;
    writeln!(out, "reordered flows  {}", summary.reordered_flows)
}
