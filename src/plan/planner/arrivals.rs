//! Arrivals slot by slot, from a capture, a list of times or a per-slot trace.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::capture::trace::{self, Layout, Trace, Wanted};
use crate::capture::{self, Input};
use crate::model::buffer::{MAX_AMOUNT, Queues};
use crate::model::rare::{self, MAX_PACKETS_A_SLOT, Patterns, Queue};

/// What happens next.
enum Event {
    /// A packet arrives, at this time in slots.
    Packet(f64),
    /// A slot ends with so much in it.
    Slot(f64),
    /// So many slots pass empty.
    Silence(u64),
}

/// Where arrivals come from.
pub enum Source {
    /// Whose packets count as their IP bytes if those are wanted, and otherwise as one.
    Capture(Box<Input>, Wanted),
    /// Each packet's, in seconds.
    Times(Trace),
    Slots(Trace),
}

impl Source {
    /// Reads the input if it is text.
    pub fn new(input: Input, layout: &Layout, wanted: Wanted) -> Result<Self> {
        ensure!(
            !input.is_records(),
            "{} has flow records, which do not say when each packet came; give a capture",
            input.name
        );
        if input.is_capture {
            return Ok(Self::Capture(Box::new(input), wanted));
        } else if layout.times {
            ensure!(
                wanted != Wanted::Bytes,
                "times of arrival have no sizes; give --service in packets a slot"
            );
            return trace::read(input, layout, wanted, 1e10).map(Self::Times);
        }
        let limit = if wanted == Wanted::Packets { MAX_PACKETS_A_SLOT.into() } else { MAX_AMOUNT };
        trace::read(input, layout, wanted, limit).map(Self::Slots)
    }

    /// The length of its own slots, if that is known; or `chosen`, if it gives each packet's time.
    pub fn slot(&self, chosen: Duration) -> Option<Duration> {
        if let Self::Slots(trace) = self { trace.slot } else { Some(chosen) }
    }

    /// Tells `each` of everything in order, and gives the warnings.
    fn play(
        self,
        slot: Duration,
        mut each: impl FnMut(Event) -> Result<()>,
    ) -> Result<Vec<String>> {
        let mut current = 0;
        let mut amount = None;
        let mut arrive = |time: Duration, size: f64| {
            let number = (time.as_nanos() / slot.as_nanos()) as u64;
            if let Some(full) = amount.take_if(|_| number > current) {
                each(Event::Slot(full))?;
                each(Event::Silence(number - std::mem::replace(&mut current, number) - 1))?;
            }
            *amount.get_or_insert(0.0) += size;
            each(Event::Packet(time.div_duration_f64(slot)))
        };
        let warnings = match self {
            Self::Slots(trace) => {
                trace.values.into_iter().try_for_each(|amount| each(Event::Slot(amount)))?;
                return Ok(trace.warnings);
            }
            Self::Capture(input, wanted) => {
                let size = |bytes: u32| if wanted == Wanted::Bytes { bytes.into() } else { 1.0 };
                let arrive = |packet: &capture::Packet| arrive(packet.time, size(packet.bytes));
                capture::read(*input, Duration::from_secs(1), arrive)?.warnings
            }
            Self::Times(mut trace) => {
                trace.values.sort_by(f64::total_cmp);
                trace.values.iter().try_for_each(|time| {
                    arrive(Duration::from_secs_f64(time - trace.values[0]), 1.0)
                })?;
                trace.warnings
            }
        };
        each(Event::Slot(amount.context("the capture has no IP packets")?))?;
        Ok(warnings)
    }

    /// Runs it through each of `queues`, and gives the warnings.
    pub fn fill(self, slot: Duration, queues: &mut [Queues]) -> Result<Vec<String>> {
        self.play(slot, |event| {
            for queues in queues.iter_mut() {
                match event {
                    Event::Slot(amount) => queues.slot(amount)?,
                    Event::Silence(slots) => queues.silence(slots),
                    Event::Packet(_) => {}
                }
            }
            Ok(())
        })
    }

    /// Estimates the loss in `queue` by importance sampling; see [`Patterns::estimate`].
    pub fn rare_loss(
        self,
        slot: Duration,
        queue: &Queue,
        packets: u64,
        poisson_rate: Option<f64>,
    ) -> Result<RareLoss> {
        let mut patterns = Patterns::default();
        let mut direct = queue.clone();
        let mut lost = (!matches!(self, Self::Slots(_))).then_some(0_u64);
        let mut warnings = self.play(slot, |event| {
            match event {
                Event::Packet(time) => lost = lost.map(|lost| lost + u64::from(direct.arrive(time))),
                Event::Silence(slots) => patterns.silence(slots),
                Event::Slot(count) => {
                    ensure!(count.fract() == 0.0, "{count} is not a whole number of packets; for times of arrival, add --times");
                    patterns.slot(count as u32)?;
                }
            }
            Ok(())
        })?;
        ensure!(patterns.packets() > 0, "the trace has no packets");
        let _progress = crate::progress::Progress::start("simulating", None);
        let estimate = patterns.estimate(queue.clone(), packets, poisson_rate)?;
        if estimate.uncovered > 0.1 {
            warnings.push(format!(
                "the trace's patterns are not covered: about {:.0}% of its loss lies in bursts that the simulation never \
                 produced, so the estimate is too low; raise --packets, or use `sapor plan buffer`",
                estimate.uncovered * 100.0
            ));
        } else if !estimate.is_covered() {
            warnings.push(format!(
                "the trace's losses are not covered: the simulation lost only {} packets, too few to trust; raise --packets",
                estimate.simulated_losses
            ));
        }
        if patterns.slots() < 1000 {
            warnings.push(format!(
                "the trace has only {} slots, too few to show its rare patterns",
                patterns.slots()
            ));
        }
        let expected = estimate.loss * patterns.packets() as f64;
        if let Some(lost) = lost.filter(|&lost| lost as f64 > 20.0 + 3.0 * expected) {
            warnings.push(format!(
                "run directly, the trace loses {lost} packets, far more than the estimate: its packets bunch within a slot; \
                 trust the direct figure, or shorten --slot"
            ));
        }
        let trace_driven = lost.map(|lost| lost as f64 / patterns.packets() as f64);
        Ok(RareLoss { estimate, trace_driven, patterns, warnings })
    }
}

/// What importance sampling says of a trace.
pub struct RareLoss {
    /// The estimate.
    pub estimate: rare::Estimate,
    /// The loss of the trace itself, run through the queue once, if it has each packet's time.
    pub trace_driven: Option<f64>,
    pub patterns: Patterns,
    /// What the user should know.
    pub warnings: Vec<String>,
}
