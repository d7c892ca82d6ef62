//! The loss in a finite buffer, and its estimates from the tail of an infinite one: György and
//! Borsos, "Estimates on the Packet Loss Ratio via Queue Tail Probabilities".
//!
//! Time goes in slots. In each, the arrivals join the queue, a fixed amount is served, and whatever
//! then exceeds the buffer is lost. Amounts may be packets or bytes.

use super::{Error, within};

/// The most that may arrive or be served in a slot, or wait in a buffer.
pub const MAX_AMOUNT: f64 = 1e15;
const MAX_BUFFERS: f64 = 1000.0;

/// A finite queue for each buffer size, and one infinite queue, fed slot by slot.
#[derive(Clone, Debug)]
pub struct Queues {
    service: f64,
    infinite: f64,
    finite: Vec<Finite>,
    slots: f64,
    arrived: f64,
    least: f64,
    /// The slots whose arrivals exceed the service, and the sum of that excess.
    bursts: f64,
    excess: f64,
}

#[derive(Clone, Copy, Debug)]
struct Finite {
    size: f64,
    queue: f64,
    lost: f64,
    /// The slots that end with the infinite queue longer than `size`.
    beyond: f64,
}

/// The figures for one buffer size.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Loss {
    /// The buffer's size.
    pub buffer: f64,
    /// The true loss ratio: what was lost over what arrived.
    pub loss: f64,
    /// The estimates, or `None` at a load of one or more, where an infinite queue has no tail.
    pub estimates: Option<Estimates>,
}

/// What an infinite queue says of the loss.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Estimates {
    /// `P(Q > L)`. It may be above the loss or below it, by any factor (theorem 1).
    pub tail: f64,
    /// Theorem 2's upper bound: the tail times `(service - least arrivals) / mean arrivals`.
    pub bound: f64,
    /// Section IV's approximation: the tail times the mean excess of a burst over the mean arrivals.
    pub approximation: f64,
}

/// Of `slots` in which a queue falls from `start` by `fall` each, those that end above `level`.
fn slots_above(level: f64, start: f64, fall: f64, slots: f64) -> f64 {
    (((start - level) / fall).ceil() - 1.0).clamp(0.0, slots)
}

impl Queues {
    /// Empty queues that serve `service` a slot.
    pub fn new(service: f64, buffers: &[f64]) -> Result<Self, Error> {
        within("the service in a slot", service, 1e-9, MAX_AMOUNT)?;
        within("the number of buffer sizes", buffers.len() as f64, 1.0, MAX_BUFFERS)?;
        let mut finite = Vec::new();
        for &size in buffers {
            within("a buffer's size", size, 0.0, MAX_AMOUNT)?;
            finite.push(Finite { size, queue: 0.0, lost: 0.0, beyond: 0.0 });
        }
        Ok(Self {
            service,
            infinite: 0.0,
            finite,
            slots: 0.0,
            arrived: 0.0,
            least: f64::INFINITY,
            bursts: 0.0,
            excess: 0.0,
        })
    }

    /// Runs one slot.
    pub fn slot(&mut self, arrivals: f64) -> Result<(), Error> {
        let growth = within("the arrivals in a slot", arrivals, 0.0, MAX_AMOUNT)? - self.service;
        self.infinite = (self.infinite + growth).max(0.0);
        for finite in &mut self.finite {
            let queue = (finite.queue + growth).max(0.0);
            finite.queue = queue.min(finite.size);
            finite.lost += queue - finite.queue;
            finite.beyond += f64::from(self.infinite > finite.size);
        }
        self.slots += 1.0;
        self.arrived += arrivals;
        self.least = self.least.min(arrivals);
        self.bursts += f64::from(growth > 0.0);
        self.excess += growth.max(0.0);
        Ok(())
    }

    /// Runs any number of slots without arrivals, in one step.
    pub fn silence(&mut self, slots: u64) {
        if slots > 0 {
            let served = slots as f64 * self.service;
            let slots = slots as f64;
            for finite in &mut self.finite {
                finite.queue = (finite.queue - served).max(0.0);
                finite.beyond += slots_above(finite.size, self.infinite, self.service, slots);
            }
            self.infinite = (self.infinite - served).max(0.0);
            self.slots += slots;
            self.least = 0.0;
        }
    }

    /// The slots so far.
    pub fn slots(&self) -> u64 {
        self.slots as u64
    }

    /// The mean arrivals over the service.
    pub fn load(&self) -> f64 {
        self.arrived / self.slots.max(1.0) / self.service
    }

    /// The figures for each buffer size.
    ///
    /// Theorem 2 speaks of a source that goes on for ever. A trace that stops with a long queue would
    /// leave some of the tail uncounted, so the queue is let drain, at the least arrivals seen, and
    /// that part is counted too. The bound then holds for every trace.
    pub fn losses(&self) -> Vec<Loss> {
        let per_arrival = |amount: f64| if amount > 0.0 { amount / self.arrived } else { 0.0 };
        let fastest_fall = self.service - self.least.min(self.service);
        let figures = |finite: &Finite| {
            let estimates = (self.load() < 1.0 && self.slots > 0.0).then(|| {
                let beyond = finite.beyond
                    + slots_above(finite.size, self.infinite, fastest_fall, f64::INFINITY);
                Estimates {
                    tail: (beyond / self.slots).min(1.0),
                    bound: per_arrival(beyond * fastest_fall),
                    approximation: per_arrival(beyond * self.excess / self.bursts.max(1.0)),
                }
            });
            Loss { buffer: finite.size, loss: per_arrival(finite.lost), estimates }
        };
        self.finite.iter().map(figures).collect()
    }
}
