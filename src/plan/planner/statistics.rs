//! Running sums over flows, in constant memory.

use sapor_core::config::profile::Traffic;
use sapor_core::units::Rate;

/// No flow counts as shorter: a packet or two have no rate of their own, and a budget cannot see a
/// shorter time than its default `interval` either.
pub(super) const SHORTEST: f64 = 0.1;
/// A class spans half a decade of rates, from 1 bit/s up.
const CLASSES: usize = 30;
/// A class with less of the traffic than this joins the next faster one.
const LEAST_SHARE: f64 = 0.005;
/// Durations are counted in bins of 2%, from this many seconds up.
const FINEST: f64 = 1e-3;
const BINS_A_DECADE: f64 = 120.0;
const BINS: usize = 1400;

/// How long and how large flows were.
#[derive(Default)]
pub(super) struct Extremes {
    pub single_packets: u64,
    pub largest: f64,
    pub longest: f64,
    durations: Vec<u64>,
}

impl Extremes {
    pub fn add(&mut self, packets: u64, bits: f64, seconds: f64) {
        self.single_packets += u64::from(packets == 1);
        self.largest = self.largest.max(bits);
        self.longest = self.longest.max(seconds);
        self.durations.resize(BINS, 0);
        let bin = ((seconds / FINEST).log10() * BINS_A_DECADE).round() as usize;
        self.durations[bin.min(BINS - 1)] += 1;
    }

    /// The duration that this share of the flows do not exceed, to 1%.
    pub fn duration_at(&self, share: f64) -> f64 {
        let mut seen = 0;
        let flows = self.durations.iter().sum::<u64>();
        let bin = self.durations.iter().position(|count| {
            seen += count;
            seen as f64 >= share * flows as f64
        });
        bin.map_or(0.0, |bin| FINEST * 10_f64.powf(bin as f64 / BINS_A_DECADE)).min(self.longest)
    }
}

/// The flows of one group.
#[derive(Clone, Default)]
pub(super) struct Statistics {
    pub flows: u64,
    pub bits: f64,
    seconds: f64,
    /// The mean rate and the sum of squared differences from it, weighted by duration (West, 1979).
    mean: f64,
    squares: f64,
    /// For each class: bits, and bits times rate.
    classes: [[f64; 2]; CLASSES],
}

impl Statistics {
    /// Adds what a flow carried, in all of its life or in a part.
    pub fn add(&mut self, bits: f64, seconds: f64) {
        let rate = bits / seconds;
        self.bits += bits;
        self.seconds += seconds;
        let off = rate - self.mean;
        self.mean += off * seconds / self.seconds;
        self.squares += seconds * off * (rate - self.mean);
        let class = &mut self.classes[((2.0 * rate.log10() + 0.5) as usize).min(CLASSES - 1)];
        *class = [class[0] + bits, class[1] + bits * rate];
    }

    /// The traffic, if it was seen over so many seconds and has any flow.
    pub fn traffic(&self, seconds: f64) -> Option<Traffic> {
        let mut classes = Vec::new();
        let mut gathered = [0.0; 2];
        let last = self.classes.iter().rposition(|class| class[0] > 0.0)?;
        for (at, [bits, weighted]) in self.classes.into_iter().enumerate() {
            gathered = [gathered[0] + bits, gathered[1] + weighted];
            // Weighting a class's rate by traffic keeps the variance of the load.
            if gathered[0] >= LEAST_SHARE * self.bits || at == last {
                let [bits, weighted] = std::mem::take(&mut gathered);
                classes.push((Rate::from_bits_per_second(weighted / bits), bits / self.bits));
            }
        }
        let deviation = (self.squares / self.seconds).sqrt();
        // Flows that began earlier count as one that began now.
        let flows = self.flows.max(1) as f64;
        Some(Traffic {
            arrival_rate: flows / seconds,
            duration: self.seconds / flows,
            rate: Rate::from_bits_per_second(self.mean),
            deviation: Rate::from_bits_per_second((deviation * 1e6).round() / 1e6),
            classes,
            ..Traffic::default()
        })
    }
}
