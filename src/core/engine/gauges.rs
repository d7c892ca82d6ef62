//! What the ticking thread has last measured of a link, for policies to read. Each figure stands alone, so a worker
//! may see those of two ticks together.

use std::time::Duration;

use crossbeam::atomic::AtomicCell;

use crate::policy::{Link, Load};
use crate::units::Rate;

/// A number, or none.
struct Gauge(AtomicCell<f64>);

impl Default for Gauge {
    fn default() -> Self {
        Self(f64::NAN.into())
    }
}

impl Gauge {
    fn set(&self, figure: Option<f64>) {
        self.0.store(figure.unwrap_or(f64::NAN));
    }

    #[inline]
    fn get(&self) -> Option<f64> {
        Some(self.0.load()).filter(|figure| !figure.is_nan())
    }
}

#[derive(Default)]
pub(super) struct Gauges {
    /// For each direction: its latest load, its sustained one and its target, in bits a second.
    loads: [[Gauge; 3]; 2],
    pub is_above_target: AtomicCell<bool>,
    /// In nanoseconds.
    latency: Gauge,
    loss: Gauge,
}

impl Gauges {
    pub fn set_loads(&self, loads: [Load; 2]) {
        for (gauges, Load { latest, sustained, target }) in self.loads.iter().zip(loads) {
            for (gauge, rate) in gauges.iter().zip([Some(latest), Some(sustained), target]) {
                gauge.set(rate.map(Rate::bits_per_second));
            }
        }
    }

    /// The sending target.
    #[inline]
    pub fn target(&self) -> Option<Rate> {
        let [[.., target], _] = &self.loads;
        target.get().map(Rate::from_bits_per_second)
    }

    #[inline]
    fn loads(&self) -> [Load; 2] {
        self.loads.each_ref().map(|[latest, sustained, target]| Load {
            latest: Rate::from_bits_per_second(latest.0.load()),
            sustained: Rate::from_bits_per_second(sustained.0.load()),
            target: target.get().map(Rate::from_bits_per_second),
        })
    }

    pub fn set_path(&self, latency: Option<Duration>, loss: Option<f64>) {
        self.latency.set(latency.map(|time| time.as_nanos() as f64));
        self.loss.set(loss);
    }

    /// Fills in all that they have of a policy's view of the link.
    #[inline]
    pub fn show(&self, link: &mut Link) {
        [link.upload, link.download] = self.loads();
        link.is_above_target = self.is_above_target.load();
        link.latency =
            self.latency.get().map(|nanoseconds| Duration::from_nanos(nanoseconds as u64));
        link.loss = self.loss.get();
    }
}
