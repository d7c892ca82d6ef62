//! Tells the engine what each link has carried, from the kernel's counters.

use std::time::Duration;

use ahash::HashMap;

use super::bypassed::Bypassed;
use super::shared::{Carried, Notes, Tally};
use crate::config::LinkId;
use crate::engine::{Class, Direction, Worker, count_admitted, count_bytes};

/// What the kernel has counted since the last reading.
#[derive(Default)]
pub struct Reading {
    pub links: Vec<(LinkId, Counted)>,
    /// Whether any packet was forwarded or refused.
    pub has_forwarded: bool,
    /// The bytes that the host itself has sent and received by the links.
    pub own_bytes: u64,
    /// Whether a flowtable carries packets past the counters.
    pub has_flowtable: bool,
    /// Whether the process is stopping, so that no byte can wait for a later reading.
    pub is_last: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Counted {
    /// Sent and received.
    pub bytes: [u64; 2],
    /// The connections that began within an allowance.
    pub allowed: u64,
}

#[derive(Default)]
pub(super) struct Loads {
    pub read_at: Duration,
    /// The latest that conntrack has shown.
    tally: Tally,
    /// For each link and direction, while there is a flowtable.
    bypassed: HashMap<LinkId, [Bypassed; 2]>,
}

impl Loads {
    pub fn count(&mut self, engine: &mut Worker, notes: &mut Notes, now: Duration, read: &Reading) {
        let elapsed = now - std::mem::replace(&mut self.read_at, now);
        let is_tallied = notes.tally.take().map(|tally| self.tally = tally).is_some();
        self.bypassed.retain(|_, _| read.has_flowtable);
        for &(link, Counted { bytes, allowed }) in &read.links {
            for (at, way) in Direction::BOTH.into_iter().enumerate() {
                let (mut bytes, carried) = (bytes[at], self.tally.links[link.index()][at]);
                if read.has_flowtable {
                    let bypassed = &mut self.bypassed.entry(link).or_default()[at];
                    bytes = bypassed.add_to(bytes, elapsed);
                    if is_tallied {
                        bypassed.compare(carried.all, self.tally.span);
                    }
                    bytes += if read.is_last { bypassed.settle() } else { 0 };
                }
                for (class, bytes) in part(bytes, carried) {
                    count_bytes(engine, link, way, class, bytes);
                }
            }
            count_admitted(engine, link, allowed);
            *notes.unseen.entry(link).or_default() += allowed as u32;
        }
    }
}

/// The counters cannot tell young flows from settled ones, so their bytes are parted as conntrack last showed
/// them. While that showed none, no token stands for them.
fn part(bytes: u64, Carried { young, sampled, .. }: Carried) -> [(Class, u64); 2] {
    let young = (u128::from(bytes) * u128::from(young) / u128::from(sampled.max(1))) as u64;
    let others = if sampled == 0 { Class::Untracked } else { Class::Settled };
    [(Class::Young, young), (others, bytes - young)]
}
