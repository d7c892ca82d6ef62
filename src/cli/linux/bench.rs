//! `sapor bench`.

use std::io::Write;

use anyhow::{Result, ensure};
use clap::builder::BoolishValueParser;
use sapor_core::config::{Io, Policy};
use sapor_core::wire::Family;
use sapor_lab::bench::generator::{HEAD, LONGEST};
use sapor_lab::bench::job::Flows;
use sapor_lab::bench::{self, BackEnd, Figures, Point, Row, scatter};
use serde_json::json;

use super::values;
use crate::cli::output::{Answers, Chart, Output, with_interval};
use crate::cli::sweep::{Sweep, combinations, sweep_of, whole_sweep};

const MOST_FLOWS: f64 = 6e6;
const BACK_ENDS: [(&str, Io); 3] =
    [("packet", Io::Packet), ("xdp", Io::Xdp), ("kernel", Io::Kernel)];
/// The simple IMIX: of twelve packets, seven are the smallest, four have 576 IP bytes, and one has 1500.
const IMIX: [usize; 12] = [64, 590, 64, 64, 590, 64, 1514, 64, 590, 64, 64, 590];

#[derive(clap::Args)]
pub struct Arguments {
    /// Each frame's bytes, from 64 to 1514, or imix *
    #[arg(long, default_value = "64", value_name = "BYTES", value_delimiter = ',', value_parser = sizes)]
    size: Vec<Sizes>,
    /// The flows that the packets are spread over, up to 6e6 *
    #[arg(long, default_value = "80000", value_name = "N", value_parser = whole_within(1.0, MOST_FLOWS))]
    flows: Sweep,
    /// Forwarding threads, each with a core *
    #[arg(long, default_value = "1", value_name = "N", value_parser = whole_within(1.0, 64.0))]
    workers: Sweep,
    /// The share of the flows that the default link has no tokens for *
    #[arg(long, default_value = "0", value_name = "SHARE", value_parser = overflow)]
    overflow: Sweep,
    /// Send IPv6, or with no,yes each family
    #[arg(long, value_name = "YES_OR_NO", value_delimiter = ',', num_args = 0..=1, default_value = "no")]
    #[arg(default_missing_value = "yes", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    ipv6: Vec<bool>,
    /// One or more back ends; xdp needs root
    #[arg(long, default_value = "packet", value_delimiter = ',', value_parser = values::choice(&BACK_ENDS))]
    io: Vec<Io>,
    /// Whether packet and xdp offload, or with no,yes each way [default: yes for root]
    #[arg(long, value_name = "YES_OR_NO", value_delimiter = ',', num_args = 0..=1)]
    #[arg(default_missing_value = "yes", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    offload: Vec<bool>,
    /// One or more policies
    #[arg(long, default_value = "ordered", value_delimiter = ',', value_parser = values::choice(&Policy::known()))]
    policy: Vec<Policy>,
    /// How many turns each forwarder takes, from 2 to 200
    #[arg(long, default_value_t = 15, value_name = "N", value_parser = clap::value_parser!(u16).range(2..=200))]
    rounds: u16,
    #[command(flatten)]
    output: Output,
}

/// For each point, the sizes that its frames take turns among.
#[derive(Clone)]
struct Sizes(Vec<Vec<usize>>);

fn sizes(text: &str) -> Result<Sizes> {
    if text.eq_ignore_ascii_case("imix") {
        return Ok(Sizes(vec![IMIX.to_vec()]));
    }
    let sweep = whole_within(HEAD as f64, LONGEST as f64)(text)?;
    Ok(Sizes(sweep.values.iter().map(|&bytes| vec![bytes as usize]).collect()))
}

fn whole_within(least: f64, most: f64) -> impl Fn(&str) -> Result<Sweep> + Clone {
    move |text| {
        let sweep = whole_sweep(text)?;
        let is_within = sweep.values.iter().all(|value| (least..=most).contains(value));
        ensure!(is_within, "it must be from {least} to the limit of {most}");
        Ok(sweep)
    }
}

fn overflow(text: &str) -> Result<Sweep> {
    let sweep = sweep_of(values::share)(text)?;
    ensure!(sweep.values.iter().all(|&share| share < 1.0), "it must be under 100%");
    Ok(sweep)
}

impl Arguments {
    fn back_ends(&self) -> Vec<BackEnd> {
        let usual = [scatter::is_possible()];
        let offloads = if self.offload.is_empty() { &usual[..] } else { &self.offload };
        let mut all = Vec::new();
        for &io in &self.io {
            for offload in offloads.iter().map(|&offload| offload && io != Io::Kernel) {
                for back_end in self.policy.iter().map(|&policy| BackEnd { io, offload, policy }) {
                    if !all.contains(&back_end) {
                        all.push(back_end);
                    }
                }
            }
        }
        all
    }

    fn points(&self) -> Result<Vec<Point>> {
        let sizes: Vec<_> = self.size.iter().flat_map(|sizes| &sizes.0).collect();
        let sweep = |values| Sweep { values, has_unit: false };
        let positions = sweep((0..sizes.len()).map(|at| at as f64).collect());
        let ipv6 = sweep(self.ipv6.iter().copied().map(f64::from).collect());
        let sweeps = [&positions, &self.flows, &self.workers, &self.overflow, &ipv6];
        let point = |values: [Option<f64>; 5]| {
            let [size, count, workers, overflow, ipv6] = values.map(Option::unwrap_or_default);
            let family = if ipv6 > 0.0 { Family::V6 } else { Family::V4 };
            let flows = Flows { count: count as u32, family, overflow, workers: workers as usize };
            Point { sizes: sizes[size as usize].clone(), flows }
        };
        Ok(combinations(sweeps.map(Some))?.into_iter().map(point).collect())
    }
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let (back_ends, points) = (&arguments.back_ends(), &arguments.points()?);
    arguments.output.check(points.len() > 1)?;
    let is_scattered = scatter::is_possible();
    let found = bench::compare(back_ends, points, arguments.rounds)?;

    let mut answers = Answers::default();
    for (point, rows) in points.iter().zip(&found) {
        let inputs = inputs(point);
        let mut linux = None;
        for Row { name, back_end, figures } in rows {
            answers.sheet.push_named(&inputs, ("forwarder", name), &results(figures));
            let Some(back_end) = back_end else {
                linux = Some(figures);
                continue;
            };
            answers.json.push(json!({
                "size": inputs[0].1,
                "imix": point.sizes == IMIX,
                "flows": point.flows.count,
                "workers": point.flows.workers,
                "overflow": point.flows.overflow,
                "ipv6": point.flows.family == Family::V6,
                "io": back_end.io.name(),
                "offload": back_end.offload,
                "policy": back_end.policy.name(),
                "rounds": arguments.rounds,
                "scattered": is_scattered,
                "sapor": figures,
                "linux": linux,
            }));
        }
    }
    answers.remark(
        "Means of interleaved rounds, with 95% intervals. Latencies are of one packet at a time.",
    );
    if !is_scattered {
        answers.remark("Without root and Linux 6.6, nothing is offloaded, and a packet keeps its flow for 255 hops, which flatters many flows.");
    }
    if arguments.io.contains(&Io::Xdp) {
        answers.remark("xdp's loop has one more veth, which lowers its rate. Its ratio is to linux-long, which has the same.");
    }
    let chart =
        Chart { heading: "Forwarding", y_label: "million packets a second", columns: &["mpps"] };
    arguments.output.emit(answers, &chart, out)
}

fn inputs(Point { sizes, flows }: &Point) -> [(&'static str, f64); 5] {
    [
        ("size", sizes.iter().sum::<usize>() as f64 / sizes.len() as f64),
        ("flows", flows.count.into()),
        ("workers", flows.workers as f64),
        ("overflow", flows.overflow),
        ("ip", flows.family.version().into()),
    ]
}

fn results(figures: &Figures) -> Vec<(String, Option<f64>)> {
    let mut mpps = figures.packets_per_second;
    (mpps.mean, mpps.ci95) = (mpps.mean / 1e6, mpps.ci95 / 1e6);
    let estimates = [
        ("mpps", mpps),
        ("ns", figures.ns_per_packet),
        ("ratio", figures.ratio_to_linux),
        ("p50_us", figures.latency_p50_us),
        ("p99_us", figures.latency_p99_us),
    ];
    let others = [
        ("offloaded", figures.offloaded_share),
        ("overflowed", figures.overflowed_share),
        ("bytes_per_flow", figures.bytes_per_flow),
    ];
    let estimates = estimates.into_iter().flat_map(|(name, all)| with_interval(name, Some(all)));
    estimates.chain(others.map(|(name, figure)| (name.to_owned(), figure))).collect()
}
