//! How much each link may still forward. Workers and the offload programs pay the same *meter*, so its limit holds
//! whichever of them carries a packet, and whether or not the thread that set it runs.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytemuck::Zeroable;
use sapor_core::memory::Pages;

/// One for each link that there can be.
pub const METERS: usize = 64;

/// As in `bpf/flows.h`. Each has a cache line.
#[derive(Zeroable)]
#[repr(C, align(64))]
pub struct Meter {
    spent: AtomicU64,
    limit: AtomicU64,
}

/// Every meter, by its link's position. At first, none lets anything pass. With offload, the programs share them.
pub type Meters = Pages<Meter>;

impl Meter {
    /// Whether so many more bytes may pass, which then count as spent.
    #[inline]
    pub fn pay(&self, bytes: u64) -> bool {
        let limit = self.limit.load(Relaxed);
        let add = |spent: u64| Some(spent + bytes).filter(|&sum| sum <= limit);
        self.spent.fetch_update(Relaxed, Relaxed, add).is_ok()
    }

    /// The bytes that have passed so far.
    pub fn spent(&self) -> u64 {
        self.spent.load(Relaxed)
    }

    /// Sets the most that [`Meter::spent`] may come to.
    pub fn set_limit(&self, bytes: u64) {
        self.limit.store(bytes, Relaxed);
    }
}
