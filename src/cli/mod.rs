//! The command line: a file for each command, which parses, calls and prints. Results go to
//! standard output, and logs to standard error.

#[cfg(feature = "tools")]
mod bill;
#[cfg(feature = "tools")]
mod failures;
#[cfg(target_os = "linux")]
mod linux;
#[cfg(feature = "tools")]
mod manual;
#[cfg(feature = "tools")]
mod measure;
#[cfg(feature = "tools")]
mod network;
#[cfg(feature = "tools")]
mod output;
#[cfg(feature = "tools")]
mod plan;
#[cfg(feature = "tools")]
mod replay;
mod save;
#[cfg(feature = "tools")]
mod sets;
#[cfg(feature = "tools")]
mod simulate;
#[cfg(feature = "tools")]
mod sweep;
mod values;
#[cfg(feature = "tools")]
mod workload;

use std::collections::HashSet;
use std::io::{self, ErrorKind::BrokenPipe, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{Parser, Subcommand};
use sapor_core::units::Rate;

/// Fills one link to a target, and overflows new flows to the others.
#[derive(Parser)]
#[command(name = "sapor", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Show more detail
    #[arg(short, long, global = true)]
    verbose: bool,
}

#[derive(Subcommand)]
enum Command {
    #[cfg(target_os = "linux")]
    #[command(flatten)]
    Linux(linux::Command),
    #[cfg(feature = "tools")]
    #[command(flatten)]
    Offline(Offline),
}

/// The commands that need no network.
#[cfg(feature = "tools")]
#[derive(Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is only ever one")]
enum Offline {
    /// Measure the flows in a capture, and write a traffic profile
    Measure(measure::Arguments),
    /// Work out blocking, loss and targets from teletraffic models
    #[command(subcommand)]
    Plan(Box<plan::Command>),
    /// Simulate flows through the real engine, beside the model that fits
    #[command(allow_negative_numbers = true, after_help = sweep::SWEEPS)]
    Simulate(Box<simulate::Arguments>),
    /// Show what each link would have carried of a capture
    Replay(replay::Arguments),
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the manual pages
    Manual {
        /// The directory to write them to, such as ~/.local/share/man/man1
        directory: std::path::PathBuf,
    },
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let out = &mut io::stdout();
    exit_code(match cli.command {
        #[cfg(target_os = "linux")]
        Command::Linux(command) => linux::run(&command, cli.verbose, out),
        #[cfg(feature = "tools")]
        Command::Offline(command) => offline(command, out).map(|()| ExitCode::SUCCESS),
    })
}

#[cfg(feature = "tools")]
fn offline(command: Offline, out: &mut io::Stdout) -> Result<()> {
    match command {
        Offline::Completions { shell } => manual::completions(shell, out),
        Offline::Manual { directory } => manual::pages(&directory),
        Offline::Measure(arguments) => measure::run(&arguments, out),
        Offline::Plan(command) => plan::run(&command, out),
        Offline::Simulate(arguments) => simulate::run(&arguments, out),
        Offline::Replay(arguments) => replay::run(&arguments, out),
    }
}

fn exit_code(outcome: Result<ExitCode>) -> ExitCode {
    outcome.unwrap_or_else(|error| {
        // Whoever was reading, such as `head`, has seen enough.
        if error.downcast_ref().map(io::Error::kind) == Some(BrokenPipe) {
            return ExitCode::SUCCESS;
        }
        let _ = writeln!(io::stderr(), "error: {error:#}");
        ExitCode::FAILURE
    })
}

fn warn(warnings: &[String]) {
    // The points of a sweep mostly have the same ones.
    let mut given = HashSet::new();
    for warning in warnings.iter().filter(|&warning| given.insert(warning)) {
        // With standard error closed, there is no one to tell.
        let _ = writeln!(io::stderr(), "warning: {warning}");
    }
}

fn print_json(out: &mut impl Write, value: &impl serde::Serialize) -> Result<()> {
    Ok(writeln!(out, "{}", serde_json::to_string_pretty(value)?)?)
}

/// `1 flow`, or `2 flows`.
fn count(number: impl ToString, noun: &str) -> String {
    let number = number.to_string();
    format!("{number} {noun}{}", if number == "1" { "" } else { "s" })
}

/// `to 0.0.0.0/0`, or `of rule 2`.
fn route_name(to: &str, rule: Option<u16>, name: Option<&str>) -> String {
    sapor_core::config::route_title(rule, name)
        .map_or(format!("to {to}"), |title| format!("of {title}"))
}

fn bits(per_second: f64) -> Rate {
    Rate::from_bits_per_second(per_second)
}

fn rate(bits_per_second: u64) -> Rate {
    bits(bits_per_second as f64)
}

/// A time in its two largest units, from days down.
fn age(seconds: f64) -> String {
    let (days, rest) = (seconds as u64 / 86_400, Duration::from_secs(seconds as u64 % 86_400));
    let mut parts = Vec::from_iter((days > 0).then(|| count(days, "day")));
    if days == 0 || !rest.is_zero() {
        parts.extend(humantime::format_duration(rest).to_string().split(' ').map(String::from));
    }
    parts[..parts.len().min(2)].join(" ")
}
