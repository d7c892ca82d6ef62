//! `sapor verify`.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use sapor_core::config::Policy;
use sapor_lab::verify::{self, Request, Verdict};
use sapor_plan::workload::Minutes;

use crate::cli::network::{Choice, Point, Sizes};
use crate::cli::{output, values, workload};

#[derive(clap::Args)]
pub struct Arguments {
    /// Only these policies
    #[arg(long, value_delimiter = ',', value_parser = values::choice(&Policy::known()))]
    policy: Vec<Policy>,
    /// How long flows keep arriving, from 10s to 5m
    #[arg(long, default_value = "50s", value_parser = values::time)]
    time: Duration,
    /// Or play a workload, by name or from a file, and compare its cost and service with the simulator's
    #[arg(long, value_name = "NAME_OR_FILE", conflicts_with_all = ["time", "report", "routers"])]
    workload: Option<PathBuf>,
    /// Play only these minutes of the workload, such as 20-23
    #[arg(long, value_name = "FROM-UNTIL", requires = "workload")]
    minutes: Option<Minutes>,
    /// How many seeds to play it with
    #[arg(long, default_value_t = 5, requires = "workload", value_parser = clap::value_parser!(u64).range(2..=100))]
    runs: u64,
    /// The back end; xdp needs root
    #[arg(long, default_value = "auto", value_parser = ["auto", "packet", "xdp"])]
    io: String,
    /// The flows' seed
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Put another build of sapor on the wire
    #[arg(long, value_name = "PROGRAM")]
    forwarder: Option<PathBuf>,
    /// Write one self-contained HTML page with plots
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "verify.html")]
    report: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    routers: Choice,
    #[command(flatten)]
    sizes: Sizes,
}

/// A network's policy and inputs, in words.
fn name(Point { inputs, network, .. }: &Point) -> String {
    let inputs = inputs.iter().map(|(name, value)| format!(", {name} {value}"));
    network.policy.name().to_owned() + &inputs.collect::<String>()
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<ExitCode> {
    let Arguments { ref policy, ref io, seed, .. } = *arguments;
    let program = &arguments.forwarder.clone().map_or_else(std::env::current_exe, Ok)?;
    let all: Vec<Policy> = Policy::known().into_iter().map(|(_, policy)| policy).collect();
    let policies = if policy.is_empty() { &all[..] } else { policy };
    let request = Request { policies, program, io, seed };
    let report = match &arguments.workload {
        Some(name) => {
            let workload = workload::open(name)?.part(arguments.minutes.as_ref())?;
            verify::workload(&request, &workload, arguments.runs)?
        }
        None if arguments.routers.is_given() => {
            let points = arguments
                .routers
                .points(&[Default::default()], &arguments.sizes, policy)?
                .into_iter();
            let networks: Vec<_> = points.map(|point| (name(&point), point.network)).collect();
            verify::networks(&request, &networks, arguments.time)?
        }
        None => verify::flows(&request, arguments.time)?,
    };
    // The verdict must reach the exit code even if nobody reads the output.
    let _ = if arguments.json {
        super::print_json(out, &report)
    } else {
        write!(out, "{report}").map_err(Into::into)
    };
    if let Some(path) = &arguments.report {
        output::replace(path, report.html()?.as_bytes())?;
    }
    Ok(ExitCode::from(match report.verdict {
        Verdict::Pass => 0,
        Verdict::Fail => 1,
        Verdict::Inconclusive => 3,
    }))
}
