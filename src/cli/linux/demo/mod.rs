//! `sapor demo`.

mod live;
mod page;

use std::fmt::Display;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use sapor_core::config::Rule;
use sapor_lab::demo::{self, Delivery, Summary};
use sapor_plan::report::Table;
use sapor_plan::workload::{Minutes, NAMES, Score};

use super::rate;
use crate::cli::workload::{directions, open};

const CONFIG: &str = include_str!("../../../../netns/sapor.toml");

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, value_name = "NAME_OR_FILE", help = format!("Play a workload over its shaped links, and say what it cost and what service it got: {}, or a file", NAMES.join(", ")))]
    workload: Option<PathBuf>,
    /// Play only these minutes of the workload, such as 20-23
    #[arg(long, value_name = "FROM-UNTIL", requires = "workload")]
    minutes: Option<Minutes>,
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
    /// Show it on a web page too, at this port of 127.0.0.1, and repeat the load for three minutes
    #[arg(long, value_name = "PORT", num_args = 0..=1, default_missing_value = super::web::PORT, conflicts_with = "json")]
    web: Option<u16>,
}

const INTRODUCTION: &str = "\
A client sends TCP and UDP flows to a server,
through sapor and three links, all in private
network namespaces. The load rises and falls.
Rates are in Mbit/s, measured at the server.
";

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let Arguments { seed, ref rule, ref io, json, .. } = *arguments;
    let workload = arguments.workload.as_deref().map(open).transpose()?;
    let workload = workload.map(|whole| whole.part(arguments.minutes.as_ref())).transpose()?;
    workload.iter().try_for_each(sapor_lab::workload::ensure_playable)?;
    let rule = rule.as_deref().unwrap_or(if workload.is_some() { "sustained" } else { "paper" });
    let (config, introduction);
    if let Some((workload, name)) = workload.as_ref().zip(arguments.workload.as_ref()) {
        config = format!("forwarder.io = {io:?}\nbudget.rule = {rule:?}\n{}", workload.config());
        let seconds = workload.length.as_secs();
        let (name, flows) = (name.display(), directions(workload));
        introduction = format!(
            "The workload {name}: {seconds} s of {flows},\n\
             through sapor and shaped links, in private\n\
             network namespaces. Rates are in Mbit/s.\n"
        );
    } else {
        let with_io = CONFIG.replace("io = \"auto\"", &format!("io = {io:?}"));
        config = with_io.replace("[budget]", &format!("[budget]\nrule = {rule:?}"));
        introduction = INTRODUCTION.to_owned();
    }
    let mut page = arguments.web.map(page::Page::listen).transpose()?;
    let invitation =
        page.as_ref().map(|page| format!("\nWatch at {}\nCtrl-C ends it early.\n", page.url));
    let introduction = introduction + &invitation.unwrap_or_default();
    let rounds = if page.is_some() { page::ROUNDS } else { 1 };
    let mut print_moment = live::watcher(&introduction, json, out);
    let watcher = move |moment: &demo::Moment| {
        page.iter_mut().for_each(|page| page.show(moment));
        print_moment(moment)
    };
    let summary = demo::run(&config.parse()?, io, workload.as_ref(), seed, rounds, watcher)?;
    if json {
        super::print_json(out, &summary)?
    } else {
        print(&summary, out)?
    }
    ensure!(
        summary.delivery.is_none_or(|delivery| delivery.is_clean),
        "not everything arrived as it was sent; if the machine is very busy, try again"
    );
    Ok(())
}

fn print(summary: &Summary, out: &mut impl Write) -> io::Result<()> {
    let mut table = Table::default();
    for link in &summary.links {
        let [target, peak] = [link.target_bps, link.peak_bps].map(rate);
        let carried = format!("{:.1} MB", link.bytes as f64 / 1e6);
        let mut row: Vec<(&str, &dyn Display)> =
            vec![("link", &link.name), ("target", &target), ("busiest 2 s", &peak)];
        row.extend(link.flows.as_ref().map(|flows| ("flows", flows as &dyn Display)));
        row.push(("carried", &carried));
        table.record(&row);
    }
    let receiver = if summary.delivery.is_some() { "server" } else { "receivers" };
    writeln!(out, "\nWhat the {receiver} saw ({} back end):\n\n{table}", summary.io)?;
    if let Some(delivery) = &summary.delivery {
        print_delivery(delivery, summary.flows_started, out)?;
    }
    summary.score.as_ref().map_or(Ok(()), |score| print_score(score, out))
}

fn print_delivery(delivery: &Delivery, started: usize, out: &mut impl Write) -> io::Result<()> {
    let Delivery { tcp_flows, udp_flows, udp_packets_received, udp_packets_sent, .. } = delivery;
    let flows = tcp_flows + udp_flows;
    writeln!(out, "flows            {flows} of {started} ({tcp_flows} TCP, {udp_flows} UDP)")?;
    writeln!(out, "UDP packets      {udp_packets_received} of {udp_packets_sent}")?;
    let Delivery { tcp_bytes_received, tcp_bytes_sent, .. } = delivery;
    writeln!(out, "TCP bytes        {tcp_bytes_received} of {tcp_bytes_sent}")?;
    writeln!(out, "moved flows      {}", delivery.moved_flows)?;
    writeln!(out, "reordered flows  {}", delivery.reordered_flows)
}

fn print_score(score: &Score, out: &mut impl Write) -> io::Result<()> {
    let percent = |share: f64| format!("{:.1}%", 100.0 * share);
    let seconds = |seconds: f64| format!("{seconds:.2} s");
    let figures = [
        ("on the costly link", Some(percent(score.costly_share))),
        ("needlessly so", Some(percent(score.needless_share))),
        ("and free to move", Some(percent(score.needless_movable_share))),
        ("lost in the queues", Some(percent(score.loss))),
        ("median page", score.median_page_seconds.map(seconds)),
        ("mean transfer", score.mean_transfer_seconds.map(seconds)),
        ("late video fetches", score.late_video.map(percent)),
        ("unfinished fetches", Some(score.unfinished_fetches.to_string())),
        ("broken connections", Some(score.broken_connections.to_string())),
    ];
    for (label, value) in figures {
        if let Some(value) = value {
            writeln!(out, "{label:<20}{value}")?;
        }
    }
    Ok(())
}
