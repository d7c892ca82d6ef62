//! `sapor plan`.

mod blocking;
mod buffer;
mod max_load;
mod multirate;
mod mutual;
mod overflow;
mod page;
mod rare_loss;
mod targets;
mod trace;

use std::io::Write;

use anyhow::Result;

use crate::cli::sweep::SWEEPS;

#[derive(clap::Subcommand)]
pub enum Command {
    /// A target for each link of a configuration, from a profile or a capture
    #[command(allow_negative_numbers = true)]
    Targets(targets::Arguments),
    /// The share of flows that overflow from a target, or the target or traffic for a wanted share
    #[command(allow_negative_numbers = true, after_help = SWEEPS)]
    Blocking(Box<blocking::Arguments>),
    /// Blocking, throughput and loss for classes of flows on one link
    #[command(allow_negative_numbers = true, after_help = SWEEPS)]
    Multirate(multirate::Arguments),
    /// The highest load that meets a loss target
    #[command(allow_negative_numbers = true, after_help = SWEEPS)]
    MaxLoad(max_load::Arguments),
    /// Overflow down a chain of fixed budgets
    #[command(allow_negative_numbers = true, after_help = SWEEPS)]
    Overflow(overflow::Arguments),
    /// Two routes that overflow onto each other's link
    #[command(allow_negative_numbers = true, after_help = SWEEPS)]
    Mutual(mutual::Arguments),
    /// Each pair's and each link's blocking in a network of routers, and the reserves that it should have
    #[command(allow_negative_numbers = true, after_help = SWEEPS)]
    Network(super::network::PlanArguments),
    /// The loss in a buffer fed by a capture or a trace, beside its estimates
    #[command(allow_negative_numbers = true, after_help = SWEEPS)]
    Buffer(buffer::Arguments),
    /// Loss too rare to show in a trace, by importance sampling
    #[command(allow_negative_numbers = true)]
    RareLoss(rare_loss::Arguments),
}

pub fn run(command: &Command, out: &mut impl Write) -> Result<()> {
    match command {
        Command::Targets(arguments) => targets::run(arguments, out),
        Command::Blocking(arguments) => blocking::run(arguments, out),
        Command::Multirate(arguments) => multirate::run(arguments, out),
        Command::MaxLoad(arguments) => max_load::run(arguments, out),
        Command::Overflow(arguments) => overflow::run(arguments, out),
        Command::Mutual(arguments) => mutual::run(arguments, out),
        Command::Network(arguments) => super::network::plan(arguments, out),
        Command::Buffer(arguments) => buffer::run(arguments, out),
        Command::RareLoss(arguments) => rare_loss::run(arguments, out),
    }
}
