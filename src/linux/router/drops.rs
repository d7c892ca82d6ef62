//! Why the router drops a packet, and how often it has.

use sapor_core::config::LinkId;
use sapor_core::engine::Verdict;
use sapor_core::sync::{AtomicU64, Ordering::Relaxed};
use strum::{IntoStaticStr, VariantArray};

/// Why a packet was not forwarded. `docs/reference/commands.md` explains each by its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Reason {
    Malformed,
    BadSource,
    BadOption,
    UnsupportedOffload,
    NoRoute,
    HostRoute,
    TtlExpired,
    TooBig,
    LinksDown,
    LinksFull,
    Quota,
    NoNeighbour,
    NeighbourQueueFull,
}

/// One worker's counts of packets that were dropped, or forwarded without being tracked.
#[derive(Default)]
#[repr(align(128))]
pub struct Drops {
    by_reason: [AtomicU64; Reason::VARIANTS.len()],
    untracked: AtomicU64,
}

impl Drops {
    pub fn count(&self, reason: Reason) {
        self.by_reason[reason as usize].fetch_add(1, Relaxed);
    }

    /// The link that a verdict gives, or the reason to drop its packet. It counts one that is untracked.
    #[inline]
    pub fn judge(&self, verdict: Option<&Verdict>) -> Result<LinkId, Reason> {
        match verdict {
            Some(Verdict::Link(link) | Verdict::Forced(link)) => Ok(*link),
            Some(Verdict::Untracked(link)) => {
                self.untracked.fetch_add(1, Relaxed);
                Ok(*link)
            }
            Some(Verdict::LinksFull) => Err(Reason::LinksFull),
            Some(Verdict::LinksDown) => Err(Reason::LinksDown),
            _ => Err(Reason::NoRoute),
        }
    }

    /// The packets dropped for a reason.
    pub fn of(&self, reason: Reason) -> u64 {
        self.by_reason[reason as usize].load(Relaxed)
    }

    /// The packets sent on a default link because the flow table was full.
    pub fn untracked(&self) -> u64 {
        self.untracked.load(Relaxed)
    }
}
