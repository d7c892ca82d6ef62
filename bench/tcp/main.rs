//! Cost and service under real TCP: the workloads, through each rule and its rivals.
//!
//! Every forwarder is offered the same connections for each seed, in a lab of its own.

mod forwarders;
mod results;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Parser;
use clap::builder::PossibleValuesParser;
use sapor_plan::sim::study::{SLOWDOWN, Service, Study};
use sapor_plan::sim::tradeoff;
use sapor_plan::workload::{Direction, Minutes, NAMES, Score, Workload};

use forwarders::{Forwarder, Trial};
use results::Row;

/// The shares of capacity that a plot tries as targets.
const PLOTTED_TARGETS: [f64; 6] = [0.5, 0.6, 0.7, 0.8, 0.9, 1.0];

#[derive(Parser)]
#[command(name = "scripts/bench tcp")]
struct Arguments {
    /// The workloads to play
    #[arg(long, value_delimiter = ',', default_value = "light,busy,bulk,over,bursts")]
    #[arg(value_parser = PossibleValuesParser::new(NAMES))]
    workload: Vec<String>,
    /// Play only these minutes of each workload, such as 20-23
    #[arg(long, value_name = "FROM-UNTIL")]
    minutes: Option<Minutes>,
    /// The forwarders to play them through
    #[arg(long, value_delimiter = ',')]
    #[arg(default_value = "sustained,paper,threshold,threshold-3s,hash,single,ecmp")]
    forwarder: Vec<Forwarder>,
    /// The back end, or `simulated` for virtual time, which has no ECMP
    #[arg(long, default_value = "kernel", value_parser = ["kernel", "packet", "simulated"])]
    io: String,
    /// The number of seeds, counted from 1
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(2..=1000))]
    seeds: u64,
    /// Send each workload's bytes the other way: uploads for downloads
    #[arg(long)]
    reverse: bool,
    /// A further line for sapor's configuration, such as 'budget.flow_rate = "1Mbit"'
    #[arg(long, value_name = "LINE")]
    set: Vec<String>,
    /// Probe the server, through the links' queues, instead of the next hops, which are before them
    #[arg(long)]
    far_probes: bool,
    /// Vary the target, and draw each workload's cost against its service as WORKLOAD.svg here
    #[arg(long, value_name = "DIRECTORY")]
    plot: Option<PathBuf>,
    /// The most that the labs which run at one time may carry together, in Mbit/s on their first links
    #[arg(long, default_value_t = 300.0)]
    mbits: f64,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

impl Arguments {
    /// A row without scores for each forwarder, and for each target if it has one to vary.
    fn rows(&self, workload: &Workload) -> Vec<Row> {
        let mut rows = Vec::new();
        for &forwarder in &self.forwarder {
            if forwarder == Forwarder::Ecmp && self.io == "simulated" {
                continue;
            }
            let varies = self.plot.is_some() && forwarder.has_target();
            let targets = if varies { &PLOTTED_TARGETS[..] } else { &[workload.target] };
            rows.extend(targets.iter().map(|&target| Row {
                forwarder,
                target,
                scores: Vec::new(),
            }));
        }
        rows
    }

    fn measure(&self, workload: &Workload) -> Result<Vec<Row>> {
        let mut rows = self.rows(workload);
        // Seed by seed, so that the forwarders which are compared meet the same noise.
        let mut trials: Vec<Trial> = Vec::new();
        for seed in 1..=self.seeds {
            trials.extend(rows.iter().map(|row| Trial {
                workload: Workload { target: row.target, ..workload.clone() },
                forwarder: row.forwarder,
                settings: self.set.join("\n"),
                far_probes: self.far_probes,
                seed,
            }));
        }
        let at_a_time = (self.mbits * 1e6 / workload.links[0].capacity.bits_per_second()).max(1.0);
        let mut scores: Vec<Score> = Vec::new();
        for batch in trials.chunks(at_a_time as usize) {
            if self.io == "simulated" {
                scores.extend(batch.iter().map(Trial::simulate).collect::<Result<Vec<_>>>()?);
            } else {
                eprintln!("{} of {} runs done", scores.len(), trials.len());
                scores.extend(forwarders::play_on_the_wire(batch, &self.io)?);
            }
        }
        for (row, score) in (0..rows.len()).cycle().zip(scores) {
            rows[row].scores.push(score);
        }
        Ok(rows)
    }
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    println!("Means of {} seeds with 95% intervals; io = {}", arguments.seeds, arguments.io);
    for name in &arguments.workload {
        let mut workload =
            Workload::named(name).context("no such workload")?.part(arguments.minutes.as_ref())?;
        let is_upload = (workload.direction == Direction::Upload) != arguments.reverse;
        workload.direction = if is_upload { Direction::Upload } else { Direction::Download };
        let rows = arguments.measure(&workload)?;
        let heading = format!("{name}, {}", if is_upload { "uploads" } else { "downloads" });
        println!("\n{heading}\n\n{}", results::table(&rows));
        let least =
            Study::new(&workload.config().parse()?, &workload)?.foresight(1..arguments.seeds + 1);
        println!(
            "With no late video and no transfer over {SLOWDOWN} times as long as on an idle link, \
             foresight would spend at least {:.1} ± {:.1}%.",
            100.0 * least.mean,
            100.0 * least.ci95
        );
        if let Some(directory) = &arguments.plot {
            let path = directory.join(name).with_extension("svg");
            let point = |row: &Row| (row.forwarder.name(), Service::of(row.scores.iter()));
            let points: Vec<_> = rows.iter().map(point).collect();
            let heading = format!("{heading}: targets from 50 to 100%");
            std::fs::write(&path, tradeoff::plot(&heading, &points, None, Some(least.mean)).svg()?)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    Ok(())
}
