//! `sapor verify`.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;

use super::{output, values};
use crate::config::Policy;
use crate::lab::verify::{self, Case, Request, Verdict};

#[derive(clap::Args)]
pub struct Arguments {
    /// Only these policies
    #[arg(long, value_delimiter = ',', value_parser = values::choice(&Policy::ALL))]
    policy: Vec<Policy>,
    /// How long flows keep arriving, from 10s to 5m
    #[arg(long, default_value = "50s", value_parser = values::time)]
    time: Duration,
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
    let cases =
        Case::all().filter(|case| policy.is_empty() || policy.contains(&case.policy)).collect();
    let program = &arguments.forwarder.clone().map_or_else(std::env::current_exe, Ok)?;
    let report = verify::run(&Request { cases, program, io, length: time, seed })?;
    // The verdict must reach the exit code even if nobody reads the output.
    let _ = if arguments.json {
        super::print_json(out, &report)
    } else {
        write!(out, "{}", report.describe()).map_err(Into::into)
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
