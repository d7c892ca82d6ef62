//! `sapor replay`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use ipnet::IpNet;

use super::failures::Failures;
use super::output::{Answers, Chart, Output};
use super::{bits, rate, values};
use crate::capture::Input;
use crate::config::{Config, Policy};
use crate::report::{Table, number, or_dash, percent};
use crate::sim::replay::{Carried, Replay, replay};

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration file
    config: PathBuf,
    /// A pcap or pcapng file, perhaps gzipped, or - for standard input. Nothing is sent
    capture: PathBuf,
    /// The addresses on your side of the links, which tell uploads from downloads
    #[arg(long, value_delimiter = ',', value_parser = values::prefix, value_name = "PREFIX")]
    inside: Vec<IpNet>,
    /// Give every route this policy
    #[arg(long, value_parser = values::choice(&Policy::ALL))]
    policy: Option<Policy>,
    #[command(flatten)]
    failures: Failures,
    #[command(flatten)]
    output: Output,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    arguments.output.spare(&arguments.config)?;
    arguments.output.spare(&arguments.capture)?;
    let config = Config::load(&arguments.config)?;
    let names: Vec<&str> = config.links().iter().map(|link| link.name.as_str()).collect();
    let failures = arguments.failures.of(&names)?;
    let input = Input::open(&arguments.capture)?;
    let replay = replay(&config, arguments.policy, input, &arguments.inside, &failures)?;
    super::warn(&replay.warnings);
    let mut answers = Answers::default();
    let (length, steps) = &replay.history;
    for (number, step) in (0..).zip(steps) {
        for (link, bytes) in replay.links.iter().zip(step) {
            let [sent, received] = bytes.map(|bytes| Some(bytes as f64 * 8.0 / *length as f64));
            let seconds = [("seconds", (number * length) as f64)];
            let loads = [("upload_bps", sent), ("download_bps", received)];
            answers.sheet.push_named(&seconds, ("link", &link.name), &loads);
        }
    }
    answers.json.push(serde_json::to_value(&replay)?);
    answers.instead = Some(describe(&replay));
    let columns: &[&str] =
        if arguments.inside.is_empty() { &["upload_bps"] } else { &["upload_bps", "download_bps"] };
    let chart = Chart { heading: "What each link would have carried", y_label: "load", columns };
    arguments.output.emit(answers, &chart, out)
}

fn describe(replay: &Replay) -> String {
    let mut table = Table::default();
    let sent = replay.links.iter().map(|link| link.sent.bytes).sum();
    let received = replay.links.iter().map(|link| link.download.bytes).sum();
    let mut row = |name: &str, flows: String, carried: &Carried, all: u64| {
        table.record(&[
            ("link", &name),
            ("flows", &flows),
            ("packets", &carried.packets),
            ("bytes", &carried.bytes),
            ("share", &percent(carried.bytes as f64 / all.max(1) as f64)),
            ("target", &or_dash(carried.target_bps.map(bits))),
            ("busiest second", &rate(carried.peak_bps)),
            ("seconds above", &carried.seconds_above_target),
        ]);
    };
    for link in &replay.links {
        row(&link.name, link.flows.to_string(), &link.sent, sent);
        if received > 0 {
            row("  download", String::new(), &link.download, received);
        }
    }
    let Replay { ip_packets, unrouted_packets, dropped_packets, untracked_packets, .. } = replay;
    format!(
        "{table}\n{ip_packets} IP packets over {} s: {unrouted_packets} would cross no link, {dropped_packets} would be dropped, \
         and {untracked_packets} would go untracked.\n",
        number(replay.duration_seconds)
    )
}
