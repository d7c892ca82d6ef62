//! The commands that run a forwarder, talk to one, or build a lab. They need Linux.

#[cfg(feature = "tools")]
mod bench;
mod check;
mod clean;
#[cfg(feature = "tools")]
mod demo;
mod explain;
mod flows;
mod history;
mod init;
mod link;
mod log;
mod profile;
mod reload;
mod run;
mod running;
mod status;
mod syslog;
mod top;
#[cfg(feature = "tools")]
mod verify;
mod web;
#[cfg(feature = "tools")]
mod wire_lab;
mod words;

use std::io::{IsTerminal, Stdout};
use std::process::ExitCode;

use anyhow::{Context, Result};
use sapor_core::wire::protocol;
use tracing::Level;

use super::{age, count, print_json, rate, route_name, values, warn};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a gateway's configuration for this host, and say what else the host needs
    Init(Box<init::Arguments>),
    /// Forward packets until stopped
    Run(run::Arguments),
    /// Check a configuration against this host, touching nothing
    Check(check::Arguments),
    /// Remove the routes and rules that io = "kernel" has left in the kernel
    Clean(clean::Arguments),
    /// Show which links work, how full they are and what they have used
    Status(status::Arguments),
    /// Say when the line was down, who used which link and why, and what the month will cost
    History(history::Arguments),
    /// Watch a running forwarder's links and heaviest flows
    Top(top::Arguments),
    /// Serve a read-only page of the links, their history, the devices and the heaviest flows
    Web(web::Arguments),
    /// List a running forwarder's flows, and why each is on its link
    Flows(flows::Arguments),
    /// Send chosen flows back to an earlier link now, though that breaks a connection behind NAT
    Move(flows::Arguments),
    /// Say which route and link a new flow would get now, and why
    Explain(explain::Arguments),
    /// Have a running forwarder check its file again, and apply the difference
    Reload(reload::Arguments),
    /// Take a running forwarder's link out of use or back into it, or enter what it has used
    #[command(subcommand)]
    Link(link::Command),
    /// Print a running forwarder's traffic as a profile for `plan targets`
    Profile(profile::Arguments),
    #[cfg(feature = "tools")]
    #[command(flatten)]
    Lab(InLab),
}

/// The commands that build a lab.
#[cfg(feature = "tools")]
#[derive(clap::Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is only ever one")]
pub enum InLab {
    /// Watch three links fill in turn, with real traffic in private network namespaces
    Demo(demo::Arguments),
    /// Check real packets against the simulator and the models, for each policy
    Verify(verify::Arguments),
    /// Measure packets a second and latency beside Linux's routing, in private network namespaces
    #[command(allow_negative_numbers = true, after_help = super::sweep::SWEEPS)]
    Bench(Box<bench::Arguments>),
    /// For netns/lab alone
    #[command(hide = true)]
    WireLab(wire_lab::Arguments),
}

pub fn run(command: &Command, verbose: bool, out: &mut Stdout) -> Result<ExitCode> {
    let daemon =
        if let Command::Run(arguments) = command { Some(arguments.log_format) } else { None };
    let usual = if daemon.is_some() { Level::INFO } else { Level::WARN };
    let level = if verbose { Level::DEBUG } else { usual };
    let _log = log::start(level, daemon.unwrap_or_default(), daemon.is_some());
    let outcome = match command {
        Command::Init(arguments) => init::run(arguments, out),
        Command::Run(arguments) => run::run(arguments),
        Command::Check(arguments) => check::run(arguments, verbose, out),
        Command::Clean(arguments) => clean::run(arguments, out),
        Command::Status(arguments) => status::run(arguments, verbose, out),
        Command::History(arguments) => history::run(arguments, verbose, out),
        Command::Top(arguments) => top::run(arguments, out),
        Command::Web(arguments) => web::run(arguments, out),
        Command::Flows(arguments) => flows::list(arguments, out),
        Command::Move(arguments) => flows::send_back(arguments, out),
        Command::Explain(arguments) => explain::run(arguments, out),
        Command::Reload(arguments) => reload::run(arguments, out),
        Command::Link(command) => link::run(command, out),
        Command::Profile(arguments) => profile::run(arguments, out),
        #[cfg(feature = "tools")]
        Command::Lab(command) => return in_lab(command, out),
    };
    match outcome {
        Err(error) if daemon.is_some_and(|format| format != log::Format::Text) => {
            tracing::error!("{error:#}");
            Ok(ExitCode::FAILURE)
        }
        outcome => outcome.map(|()| ExitCode::SUCCESS),
    }
}

#[cfg(feature = "tools")]
fn in_lab(command: &InLab, out: &mut Stdout) -> Result<ExitCode> {
    let outcome = match command {
        InLab::Demo(arguments) => demo::run(arguments, out),
        InLab::Verify(arguments) => return verify::run(arguments, out),
        InLab::Bench(arguments) => bench::run(arguments, out),
        InLab::WireLab(arguments) => wire_lab::run(arguments),
    };
    outcome.map(|()| ExitCode::SUCCESS)
}

fn is_screen(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("TERM").is_some_and(|name| name != "dumb")
}

/// A protocol's name or number.
fn protocol(text: &str) -> Result<u8> {
    let names = protocol::NAMES.map(|(name, _)| name).join(", ");
    protocol::named(text).with_context(|| format!("give {names}, or a number up to 255"))
}
