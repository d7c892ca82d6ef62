//! Rare packet loss from a trace, without a model of the traffic: the importance sampling of
//! Terauchi, Watabe and Nakagawa, "On Accurate Packet Loss Estimation for Networks without Traffic
//! Models".
//!
//! The trace is cut into slots. A *pattern* is the packets in one slot and in the slot before (the
//! paper's `k = 2`). The queue is simulated under heavier, Poisson traffic, where loss is common, and
//! each loss is weighted by how much more often the trace has its pattern than the simulation does.
//! That takes a slot's packets to be spread at random within it.

use std::collections::BTreeMap;

use rand::SeedableRng;
use rand_distr::{Distribution, Exp1};
use rand_pcg::Pcg64;

use super::special::ln_add;
use super::{Error, within};

/// The most packets in a slot. A slot should be a few times the queue's own time scale.
pub const MAX_PACKETS_A_SLOT: u32 = 100_000;
/// The most packets in one simulation.
pub const MAX_PACKETS: u64 = 2_000_000_000;
/// The trace is kept in from half this many batches up to this many, for its own sampling error.
const BATCHES: usize = 40;
const MAX_PATTERNS_A_BATCH: f64 = 250_000.0;

type Pattern = [u32; 2];
/// The slots that have each pattern.
type Counts = BTreeMap<Pattern, u64>;

/// A queue with one server and exponential service times.
#[derive(Clone, Debug)]
pub struct Queue {
    service: f64,
    room: u32,
    random: Pcg64,
    held: u32,
    /// When the packet in service leaves.
    departure: f64,
}

impl Queue {
    /// An empty queue that serves `service` packets a slot on average, and has `room` for so many,
    /// the one in service included.
    pub fn new(service: f64, room: u32, seed: u64) -> Result<Self, Error> {
        within("the packets served in a slot", service, 1e-3, MAX_PACKETS_A_SLOT.into())?;
        within("the room in packets", room.into(), 1.0, 1e6)?;
        Ok(Self { service, room, random: Pcg64::seed_from_u64(seed), held: 0, departure: 0.0 })
    }

    fn draw(&mut self, rate: f64) -> f64 {
        let time: f64 = Exp1.sample(&mut self.random);
        time / rate
    }

    /// Offers a packet at a time, in slots, no earlier than the last. Returns whether it is lost.
    pub fn arrive(&mut self, time: f64) -> bool {
        while self.held > 0 && self.departure <= time {
            self.held -= 1;
            if self.held > 0 {
                self.departure += self.draw(self.service);
            }
        }
        if self.held == 0 {
            self.departure = time + self.draw(self.service);
        }
        let lost = self.held == self.room;
        self.held += u32::from(!lost);
        lost
    }

    /// Runs about so many Poisson packets through an empty queue, and gives the losses by pattern.
    fn simulate(&mut self, rate: f64, packets: f64) -> BTreeMap<Pattern, Losses> {
        let mut seen: ahash::HashMap<Pattern, Losses> = ahash::HashMap::default();
        self.held = 0;
        let mut next = self.draw(rate);
        let mut before = None;
        for slot in 1..=(packets / rate.max(1.0)).max(100.0) as u64 {
            let mut count = 0;
            let mut lost = 0.0;
            while next < slot as f64 {
                count += 1;
                lost += f64::from(self.arrive(next));
                next += self.draw(rate);
            }
            if let Some(before) = before.replace(count) {
                seen.entry([before, count]).or_default().add(lost);
            }
        }
        seen.into_iter().collect()
    }
}

/// The losses in the simulated slots of one pattern.
#[derive(Clone, Copy, Debug, Default)]
struct Losses {
    slots: f64,
    sum: f64,
    squares: f64,
}

impl Losses {
    fn add(&mut self, lost: f64) {
        self.slots += 1.0;
        self.sum += lost;
        self.squares += lost * lost;
    }

    /// The sum of squares about the mean; or about zero, where too few slots would understate that.
    fn variation(&self) -> f64 {
        if self.slots > 10.0 {
            (self.squares - self.sum * self.sum / self.slots).max(0.0)
        } else {
            self.squares
        }
    }
}

/// How often a trace has each pattern.
#[derive(Clone, Debug, Default)]
pub struct Patterns {
    batches: Vec<Counts>,
    /// A batch is full at two to the power of this many slots with packets.
    doublings: u32,
    in_last: u64,
    before: u32,
    slots: u64,
}

/// An estimate of the loss ratio.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Estimate {
    /// The packets lost over the packets offered.
    pub loss: f64,
    /// Half the width of a 95% confidence interval, for the chance in the simulation and in the trace.
    pub ci95: f64,
    /// The Poisson traffic that was simulated, in packets a slot.
    pub poisson_rate: f64,
    /// The packets that the simulation lost.
    pub simulated_losses: u64,
    /// Roughly, the share of the trace's loss that lies in patterns which the simulation never
    /// produced. They count as losing nothing, so `loss` is too low by about this share.
    pub uncovered: f64,
}

impl Estimate {
    /// Whether the simulation covered the patterns that matter, and lost enough packets to tell.
    pub fn is_covered(&self) -> bool {
        self.uncovered <= 0.1 && self.simulated_losses >= 100
    }
}

impl Patterns {
    /// Adds a slot with so many packets.
    pub fn slot(&mut self, packets: u32) -> Result<(), Error> {
        within("the packets in a slot", packets.into(), 0.0, MAX_PACKETS_A_SLOT.into())?;
        let pattern = [std::mem::replace(&mut self.before, packets), packets];
        self.slots += 1;
        // A slot without packets loses none.
        if packets == 0 {
            return Ok(());
        }
        if self.batches.is_empty() || self.in_last == 1 << self.doublings {
            if self.batches.len() == BATCHES {
                self.batches = self.batches.chunks(2).map(merge).collect();
                self.doublings += 1;
            }
            self.batches.push(BTreeMap::new());
            self.in_last = 0;
        }
        self.in_last += 1;
        let last = self.batches.last_mut().expect("one has been begun");
        *last.entry(pattern).or_default() += 1;
        let what = "the different patterns in a part of the trace";
        within(what, last.len() as f64, 0.0, MAX_PATTERNS_A_BATCH).map(drop)
    }

    /// Adds any number of slots without packets.
    pub fn silence(&mut self, slots: u64) {
        if slots > 0 {
            self.before = 0;
            self.slots += slots;
        }
    }

    /// The slots so far.
    pub fn slots(&self) -> u64 {
        self.slots
    }

    /// The packets so far.
    pub fn packets(&self) -> u64 {
        self.batches.iter().map(packets_in).sum::<f64>() as u64
    }

    /// Estimates the loss in `queue`, from a simulation of about so many `packets` at `poisson_rate`
    /// a slot. Without a rate, it takes that of the slots in which the trace is likeliest to lose
    /// packets, which is what the cross-entropy method would find.
    pub fn estimate(
        &self,
        mut queue: Queue,
        packets: u64,
        poisson_rate: Option<f64>,
    ) -> Result<Estimate, Error> {
        let length = within("the packets to simulate", packets as f64, 1000.0, MAX_PACKETS as f64)?;
        let all = merge(&self.batches);
        let offered = within("the trace's packets", packets_in(&all), 1.0, f64::MAX)?;
        let risks = risks(&all, &queue);
        let rate_of = |[before, last]: Pattern| f64::from(before + last) / 2.0;
        let likeliest: f64 = risks.iter().map(|&(pattern, risk)| risk * rate_of(pattern)).sum();
        let poisson_rate = poisson_rate.unwrap_or(likeliest);
        within("the Poisson packets in a slot", poisson_rate, 1e-3, MAX_PACKETS_A_SLOT.into())?;
        let simulated = queue.simulate(poisson_rate, length);

        // The paper's equation 1, with its sum over slots gathered by pattern.
        let sum = |patterns: &Counts, term: fn(f64, &Losses) -> f64| -> f64 {
            let terms = patterns
                .iter()
                .filter_map(|(pattern, &slots)| Some(term(slots as f64, simulated.get(pattern)?)));
            terms.fold(0.0, |sum, term| sum + term)
        };
        let lost =
            |patterns: &Counts| sum(patterns, |slots, losses| slots * losses.sum / losses.slots);
        let loss = lost(&all) / offered;
        let of_simulation =
            sum(&all, |slots, losses| (slots / losses.slots).powi(2) * losses.variation());
        // The method of batch means, for a ratio.
        let residual = |batch: &Counts| lost(batch) - loss * packets_in(batch);
        let batches = self.batches.len() as f64;
        let of_trace = self.batches.iter().map(|batch| residual(batch).powi(2)).sum::<f64>()
            * batches
            / (batches - 1.0).max(1.0);
        let unseen = risks.iter().filter(|(pattern, _)| !simulated.contains_key(pattern));
        Ok(Estimate {
            loss,
            // Student's t for the fewest batches.
            ci95: 2.09 * (of_simulation + of_trace).sqrt() / offered,
            poisson_rate,
            simulated_losses: simulated.values().map(|losses| losses.sum).sum::<f64>() as u64,
            uncovered: unseen.fold(0.0, |sum, (_, risk)| sum + risk),
        })
    }
}

fn merge(batches: &[Counts]) -> Counts {
    let mut all = BTreeMap::new();
    for (&pattern, slots) in batches.iter().flatten() {
        *all.entry(pattern).or_default() += slots;
    }
    all
}

fn packets_in(patterns: &Counts) -> f64 {
    patterns.iter().map(|([_, packets], &slots)| f64::from(*packets) * slots as f64).sum()
}

/// A first guess at each pattern's share of the trace's loss: as if the queue were in balance with
/// Poisson traffic at the rate of the pattern's last slot.
fn risks(trace: &Counts, queue: &Queue) -> Vec<(Pattern, f64)> {
    let room = f64::from(queue.room);
    let ln_risk = |(&[_, packets], &slots): (&Pattern, &u64)| {
        // M/M/1/K blocking, `ρ^K (1 - ρ) / (1 - ρ^(K + 1))`, in a form that suits either side of ρ = 1.
        let ln_load = (f64::from(packets) / queue.service).ln();
        let fall = -ln_load.abs().max(1e-9);
        let ln_blocking =
            room * ln_load.min(0.0) + (fall.exp_m1() / (fall * (room + 1.0)).exp_m1()).ln();
        (slots as f64 * f64::from(packets)).ln() + ln_blocking
    };
    let ln_all = trace.iter().map(ln_risk).fold(f64::NEG_INFINITY, ln_add);
    trace.iter().map(|entry| (*entry.0, (ln_risk(entry) - ln_all).exp())).collect()
}
