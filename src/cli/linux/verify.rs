//! `sapor verify`.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use sapor_core::config::Policy;
use sapor_lab::verify::{self, Case, Request, Verdict, workload};

use super::{output, values};

#[derive(clap::Args)]
pub struct Arguments {
    /// Only these policies
    #[arg(long, value_delimiter = ',', value_parser = values::choice(&Policy::ALL))]
    policy: Vec<Policy>,
    /// How long flows keep arriving, from 10s to 5m
    #[arg(long, default_value = "50s", value_parser = values::time)]
    time: Duration,
    /// Or play a workload, by name or from a file, and compare its cost and service with the simulator's
    #[arg(long, value_name = "NAME_OR_FILE", conflicts_with_all = ["time", "report"])]
    workload: Option<PathBuf>,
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
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<ExitCode> {
    let Arguments { ref policy, time, ref io, seed, .. } = *arguments;
    let program = &arguments.forwarder.clone().map_or_else(std::env::current_exe, Ok)?;
    let verdict = if let Some(name) = &arguments.workload {
        let workload = &super::workload::open(name)?;
        let all = Policy::ALL.map(|(_, policy)| policy);
        let policies = if policy.is_empty() { &all[..] } else { policy };
        let seeds = seed..seed.saturating_add(arguments.runs);
        let report = workload::run(&workload::Request { workload, policies, program, io, seeds })?;
        show(&report, &report.describe(), arguments.json, out);
        report.verdict
    } else {
        let is_chosen = |case: &Case| policy.is_empty() || policy.contains(&case.policy);
        let cases = Case::all().filter(is_chosen).collect();
        let report = verify::run(&Request { cases, program, io, length: time, seed })?;
        show(&report, &report.describe(), arguments.json, out);
        if let Some(path) = &arguments.report {
            output::replace(path, report.html()?.as_bytes())?;
        }
        report.verdict
    };
    Ok(ExitCode::from(match verdict {
        Verdict::Pass => 0,
        Verdict::Fail => 1,
        Verdict::Inconclusive => 3,
    }))
}

/// The verdict must reach the exit code even if nobody reads the output.
fn show(report: &impl serde::Serialize, text: &str, as_json: bool, out: &mut impl Write) {
    let _ = if as_json {
        super::print_json(out, report)
    } else {
        write!(out, "{text}").map_err(Into::into)
    };
}
