//! All that can change about a flow, in one word, so that one compare-and-swap settles every race
//! between a packet and expiry.

use crate::config::LinkId;

/// Where a flow is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Expired for good, or an entry that is not in use.
    Gone,
    /// Silent: it gave back its token, and its link is remembered.
    Pinned,
    /// It holds a token, and is too new to count towards the mean flow rate.
    Young,
    /// It holds a token, and counts.
    Settled,
}

/// From the lowest bit: the link (8 bits), the phase (2), whether it was forced (1), and from bit
/// 16 the time of the last packet in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct State(pub(super) u64);

impl State {
    /// The state of an entry that is not in use.
    pub const GONE: Self = Self(0);

    /// The state of a flow whose last packet came at `seen`.
    #[inline]
    pub fn new(link: LinkId, phase: Phase, forced: bool, seen: u64) -> Self {
        Self(link.index() as u64 | (phase as u64) << 8 | u64::from(forced) << 10 | seen << 16)
    }

    /// The flow's link.
    #[inline]
    pub fn link(self) -> LinkId {
        LinkId::new(self.0 as u8)
    }

    /// Where the flow is in its life.
    #[inline]
    pub fn phase(self) -> Phase {
        match self.0 >> 8 & 3 {
            0 => Phase::Gone,
            1 => Phase::Pinned,
            2 => Phase::Young,
            _ => Phase::Settled,
        }
    }

    /// Whether the flow counts against its link's budget.
    #[inline]
    pub fn holds_token(self) -> bool {
        matches!(self.phase(), Phase::Young | Phase::Settled)
    }

    /// Whether every link was full when the flow was placed.
    pub fn forced(self) -> bool {
        self.0 >> 10 & 1 != 0
    }

    /// The time of the flow's last packet, in milliseconds, rounded up.
    #[inline]
    pub fn seen(self) -> u64 {
        self.0 >> 16
    }

    /// This state after a packet at `now`. Workers' clocks may disagree a little; it never runs back.
    #[inline]
    pub fn seen_at(self, now: u64) -> Self {
        Self(self.0 & 0xffff | now.max(self.seen()) << 16)
    }

    /// This state on another link.
    #[inline]
    pub fn on(self, link: LinkId) -> Self {
        Self(self.0 & !0xff | link.index() as u64)
    }

    /// This state in another phase.
    pub fn in_phase(self, phase: Phase) -> Self {
        Self::new(self.link(), phase, self.forced(), self.seen())
    }
}
