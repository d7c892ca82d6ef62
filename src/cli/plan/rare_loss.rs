//! `sapor plan rare-loss`.

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result};
use sapor_plan::capture::trace::Wanted;
use sapor_plan::model::rare::{MAX_PACKETS, Queue};
use sapor_plan::model::within;
use sapor_plan::planner::arrivals::RareLoss;
use sapor_plan::report::number;
use serde_json::json;

use super::trace::Trace;
use crate::cli::values;

/// The default slot, in times to serve a full queue: the paper's 25 ms on its example. Two slots
/// must cover the queue's memory, and longer ones would hide bursts.
const SLOT_IN_QUEUES: f64 = 2.5;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    trace: Trace,
    /// The packets served in a second, on average
    #[arg(long, value_name = "PACKETS", value_parser = values::number)]
    service: f64,
    /// The packets that the queue holds, the one in service included
    #[arg(long, value_name = "PACKETS")]
    room: u32,
    /// The packets to simulate
    #[arg(long, default_value = "1e7", value_name = "COUNT", value_parser = values::number)]
    packets: f64,
    /// Simulate so many packets a second, and not the rate that it would choose
    #[arg(long, value_name = "PACKETS", value_parser = values::number)]
    poisson_rate: Option<f64>,
    /// The same seed gives the same result
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let service = within("--service", arguments.service, 1e-3, 1e9)?;
    let packets = within("--packets", arguments.packets, 1000.0, MAX_PACKETS as f64)? as u64;
    let source = arguments.trace.open(Wanted::Packets)?;
    let default =
        Duration::from_secs_f64((SLOT_IN_QUEUES * f64::from(arguments.room) / service).max(1e-6));
    let slot = source.slot(arguments.trace.slot.unwrap_or(default));
    let slot = slot.context(
        "give the length of the trace's --slot, or --times if its rows are packets' times",
    )?;
    let seconds = slot.as_secs_f64();
    let queue = Queue::new(service * seconds, arguments.room, arguments.seed)?;
    let chosen_rate = arguments.poisson_rate.map(|rate| rate * seconds);
    let RareLoss { estimate, trace_driven, patterns, warnings } =
        source.rare_loss(slot, &queue, packets, chosen_rate)?;
    crate::cli::warn(&warnings);

    let (packets, slots) = (patterns.packets(), patterns.slots());
    let poisson_rate = estimate.poisson_rate / seconds;
    // Without a single loss there is nothing to be confident of.
    let ci95 = (estimate.loss > 0.0).then_some(estimate.ci95);
    if arguments.json {
        let object = json!({
            "loss": { "mean": estimate.loss, "ci95": ci95 }, "covered": estimate.is_covered(),
            "trace_driven_loss": trace_driven, "poisson_rate": poisson_rate,
            "simulated_losses": estimate.simulated_losses, "packets": packets,
            "slots": slots, "slot_seconds": seconds, "warnings": warnings,
        });
        return crate::cli::print_json(out, &object);
    }
    let interval = ci95.map_or("as far as the simulation can tell".to_owned(), |ci95| {
        format!("± {} (95% confidence)", number(ci95))
    });
    writeln!(out, "loss        {} {interval}", number(estimate.loss))?;
    if let Some(direct) = trace_driven {
        writeln!(out, "directly    {}, from one run of the trace itself", number(direct))?;
    }
    let length = number(seconds);
    writeln!(out, "trace       {packets} packets in {slots} slots of {length} s")?;
    let rate = number(poisson_rate);
    let lost = estimate.simulated_losses;
    Ok(writeln!(out, "simulation  {rate} Poisson packets a second; {lost} were lost")?)
}
