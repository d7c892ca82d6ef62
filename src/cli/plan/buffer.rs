//! `sapor plan buffer`.

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use sapor_plan::capture::trace::Wanted;
use sapor_plan::model::buffer::Queues;
use sapor_plan::report::number;
use serde_json::{Value, json};

use super::trace::Trace;
use crate::cli::output::{Answers, Chart, Output, with_progress};
use crate::cli::sweep::{self, Sweep};

const DEFAULT_SLOT: Duration = Duration::from_millis(1);
const MAX_QUEUES: usize = 1000;
const COLUMNS: [&str; 4] = ["loss", "tail", "bound", "approximation"];
const OVERLOADED: &str =
    "at a load of 1 or more, an infinite queue grows without end, so it has no tail";

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    trace: Trace,
    /// A rate like 10Mbit, to count in bytes; or bare, the packets (or the trace's own units) served in a slot *
    #[arg(long, value_name = "RATE", value_parser = |text: &str| sweep::sweep(text, sweep::rate_or_number))]
    service: Sweep,
    /// The buffer's size: like 64kB, or bare in what the service counts *
    #[arg(long, value_name = "SIZE", value_parser = |text: &str| sweep::sweep(text, sweep::size_or_number))]
    buffer: Sweep,
    #[command(flatten)]
    output: Output,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let Arguments { trace, service, buffer, output } = arguments;
    output.spare(&trace.path)?;
    let in_bytes = service.has_unit;
    ensure!(
        in_bytes || !buffer.has_unit,
        "with --buffer in bytes, give --service as a rate, like 10Mbit"
    );
    ensure!(
        service.values.len() * buffer.values.len() <= MAX_QUEUES,
        "the limit is {MAX_QUEUES} pairs of a service rate and a buffer size"
    );
    let source = trace.open(if in_bytes { Wanted::Bytes } else { Wanted::Own })?;
    let known_slot = source.slot(trace.slot.unwrap_or(DEFAULT_SLOT));
    let slot = known_slot.or((!in_bytes).then_some(DEFAULT_SLOT));
    let slot = slot
        .context("to serve a per-slot trace of bytes at a rate, give the length of its --slot")?;
    let a_slot = |service: f64| if in_bytes { service / 8.0 * slot.as_secs_f64() } else { service };
    let queues = service.values.iter().map(|&service| Queues::new(a_slot(service), &buffer.values));
    let mut queues: Vec<Queues> = queues.collect::<Result<_, _>>()?;
    let warnings = source.fill(slot, &mut queues)?;
    crate::cli::warn(&warnings);

    let [service_column, buffer_column] =
        if in_bytes { ["service_bps", "buffer_bytes"] } else { ["service", "buffer"] };
    let mut answers = Answers::default();
    for (&rate, queues) in with_progress(service.values.iter().zip(&queues).collect()) {
        let mut buffers: Vec<Value> = Vec::new();
        for loss in queues.losses() {
            let estimates = loss.estimates.map(|all| [all.tail, all.bound, all.approximation]);
            let [tail, bound, approximation] = estimates.map_or([None; 3], |all| all.map(Some));
            let figures = [Some(loss.loss), tail, bound, approximation];
            let results: Vec<_> = COLUMNS.into_iter().zip(figures).collect();
            answers.sheet.push(&[(service_column, rate), (buffer_column, loss.buffer)], &results);
            buffers.push([("buffer", Some(loss.buffer))].into_iter().chain(results).collect());
        }
        if service.values.len() == 1 {
            let load = number(queues.load());
            answers.remark(format!("{} slots, at a load of {load}.", queues.slots()));
        }
        answers
            .remark("loss is the true ratio; the others come from the tail of an infinite queue.");
        let reason = answers.note((queues.load() >= 1.0).then_some(OVERLOADED));
        answers.json.push(json!({
            "slots": queues.slots(), "slot_seconds": known_slot.map(|slot| slot.as_secs_f64()),
            "in_bytes": in_bytes, "service_a_slot": a_slot(rate),
            "load": queues.load(), "buffers": buffers, "reason": reason, "warnings": warnings,
        }));
    }
    let chart = Chart { heading: "Loss in a finite buffer", y_label: "share", columns: &COLUMNS };
    output.emit(answers, &chart, out)
}
