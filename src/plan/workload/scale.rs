//! More or less of a workload's traffic, and the most that a run may have.

use anyhow::{Result, bail};
use sapor_core::units::{Rate, Volume};

use super::{MAX_CONNECTIONS, Source, Traffic, Workload};
use crate::model::within;

/// A run simulates every packet, at some gigabytes a second.
const MAX_BYTES: Volume = Volume(100_000_000_000);

impl Workload {
    /// This with so many times the traffic, on the same links.
    pub fn scaled(mut self, factor: f64) -> Result<Self> {
        within("--scale", factor, 1e-6, 1e6)?;
        self.sources.iter_mut().for_each(|source| source.traffic.scale(factor));
        match self.excess() {
            Some((cause, limits)) => bail!("with --scale {factor}, {cause}; {limits}"),
            None => Ok(self),
        }
    }

    /// If a run would be too large: its size, and the limits.
    pub(super) fn excess(&self) -> Option<(String, String)> {
        let length = self.length.as_secs_f64();
        let expected = self.sources.iter().map(|Source { traffic, during, .. }| {
            traffic.expected(during.end.min(length) - during.start)
        });
        let (connections, bytes) =
            expected.fold((0.0, 0.0), |sums, one| (sums.0 + one.0, sums.1 + one.1));
        // The rest is room for chance.
        let most = MAX_CONNECTIONS / 100_000 * 100_000;
        let bytes = Volume(bytes as u64);
        (connections > most as f64 || bytes.0 > MAX_BYTES.0).then(|| {
            let cause = format!("a run would have about {connections:.0} connections and {bytes}");
            (cause, format!("the limits are {most} and {MAX_BYTES}"))
        })
    }
}

impl Traffic {
    /// Multiplies the number of its connections, or the size of its only one.
    fn scale(&mut self, factor: f64) {
        match self {
            Self::Pages { per_second } | Self::Mice { per_second } => *per_second *= factor,
            Self::Page { connections: count, .. }
            | Self::Bursts { connections: count, .. }
            | Self::Players { count, .. }
            | Self::Films { count, .. }
            | Self::Calls { count, .. }
            | Self::Tunnels { count, .. }
            | Self::Shells { count } => *count = (*count as f64 * factor).round() as usize,
            Self::Bulk { bytes } => *bytes = (*bytes as f64 * factor).round() as u64,
            Self::Transfers { load, .. }
            | Self::Steady { load, .. }
            | Self::Campus { load, .. }
            | Self::Stream { rate: load } => {
                *load = Rate::from_bits_per_second(load.bits_per_second() * factor)
            }
        }
    }
}
