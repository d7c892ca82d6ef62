//! Arrivals slot by slot, from a capture, a list of times or a per-slot trace.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::capture::trace::{self, Layout};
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
pub struct Source {
    /// A capture, or text.
    pub input: Input,
    /// How to read it if it is text.
    pub layout: Layout,
}

impl Source {
    /// Whether it gives each packet's time, so that the slot's length is ours to choose.
    pub fn has_times(&self) -> bool {
        self.input.is_traffic() || self.layout.times
    }

    /// Tells `each` of everything in order, counting a captured packet as its IP bytes or as one.
    /// Gives the warnings.
    fn play(
        self,
        slot: Duration,
        in_bytes: bool,
        limit: f64,
        mut each: impl FnMut(Event) -> Result<()>,
    ) -> Result<Vec<String>> {
        let name = self.input.name.clone();
        ensure!(
            !self.input.is_records,
            "{name} has flow records, which do not say when each packet came; give a capture"
        );
        if !self.has_times() {
            let trace = trace::read(self.input, &self.layout, limit)?;
            trace.values.into_iter().try_for_each(|amount| each(Event::Slot(amount)))?;
            return Ok(trace.warnings);
        }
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
        let warnings = if self.input.is_capture {
            let size = |bytes: u32| if in_bytes { bytes.into() } else { 1.0 };
            capture::read(self.input, Duration::from_secs(1), |packet| {
                arrive(packet.time, size(packet.bytes))
            })?
            .warnings
        } else {
            let mut trace = trace::read(self.input, &self.layout, 1e10)?;
            trace.values.sort_by(f64::total_cmp);
            trace.values.iter().try_for_each(|time| {
                arrive(Duration::from_secs_f64(time - trace.values[0]), 1.0)
            })?;
            trace.warnings
        };
        each(Event::Slot(amount.with_context(|| format!("{name} has no IP packets"))?))?;
        Ok(warnings)
    }

    /// Runs it through each of `queues`, and gives the warnings.
    pub fn fill(
        self,
        slot: Duration,
        in_bytes: bool,
        queues: &mut [Queues],
    ) -> Result<Vec<String>> {
        self.play(slot, in_bytes, MAX_AMOUNT, |event| {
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
        let mut lost = self.has_times().then_some(0_u64);
        let mut warnings = self.play(slot, false, MAX_PACKETS_A_SLOT.into(), |event| {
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
        Ok(RareLoss {
            estimate,
            trace_driven,
            packets: patterns.packets(),
            slots: patterns.slots(),
            warnings,
        })
    }
}

/// What importance sampling says of a trace.
pub struct RareLoss {
    /// The estimate.
    pub estimate: rare::Estimate,
    /// The loss of the trace itself, run through the queue once, if it has each packet's time.
    pub trace_driven: Option<f64>,
    /// The trace's packets.
    pub packets: u64,
    /// The trace's slots.
    pub slots: u64,
    /// What the user should know.
    pub warnings: Vec<String>,
}
