//! All that can change about a flow, in one word, so that one compare-and-swap settles every race
//! between a packet and expiry.

use strum::VariantArray;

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

/// How a flow came to its link. Some reasons name another link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, VariantArray)]
pub enum Why {
    /// It is the route's default link.
    Default,
    /// The other link had no token.
    Overflow,
    /// The other link was down.
    Failover,
    /// The other link was draining.
    Drain,
    /// The other link's quota was spent.
    Quota,
    /// It woke, and its link was remembered.
    Pin,
    /// It came back from the other link.
    Failback,
    /// A policy that does not start from the default link drew this one.
    Policy,
    /// The other link was full by its latency.
    Slow,
    /// The default link had no token, and the other link's use of its quota was ahead of the month.
    Pace,
    /// The other link's loss or delay was more than the route allows.
    Quality,
    /// It came back from the other link, once there was lasting room for it.
    Recall,
    /// It came back from the other link at the operator's word.
    Move,
    /// It was recalled to the other link, and put back, as its server did not follow.
    PutBack,
}

impl Why {
    /// Whether the flow is where it is only because a link was out of use, or poor.
    #[inline]
    pub fn is_displaced(self) -> bool {
        matches!(self, Self::Failover | Self::Drain | Self::Quota | Self::Quality)
    }

    /// Whether the flow was sent back from the other link while it ran.
    #[inline]
    pub fn is_sent_back(self) -> bool {
        matches!(self, Self::Recall | Self::Move)
    }

    /// Whether it still holds after a silence.
    #[inline]
    pub fn is_lasting(self) -> bool {
        self.is_displaced() || self.is_sent_back() || self == Self::PutBack
    }
}

/// From the lowest bit: the link (6 bits), whether it is bound to that (1), whether it is unchecked (1), the phase (2), whether it was forced (1), why it is on that
/// link (4), the link which that names (6), whether it has had a second packet (1), and the time of the last packet in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct State(pub(super) u64);

const BOUND: u64 = 1 << 6;
const UNCHECKED: u64 = 1 << 7;
const ASSURED: u64 = 1 << 21;
const TIME: u32 = 22;
const REASON: u64 = 0x3ff << 11;

impl State {
    /// The state of an entry that is not in use.
    pub const GONE: Self = Self(0);

    /// The state of a flow whose last packet came at `seen`.
    #[inline]
    pub fn new(link: LinkId, phase: Phase, forced: bool, seen: u64) -> Self {
        let place = link.index() as u64 | (phase as u64) << 8 | u64::from(forced) << 10;
        Self(place | ASSURED | seen << TIME)
    }

    #[inline]
    pub fn link(self) -> LinkId {
        LinkId::new(self.0 as u8 & 0x3f)
    }

    /// Whether someone else has chosen its link, so that it could not begin again on another.
    pub fn is_bound(self) -> bool {
        self.0 & BOUND != 0
    }

    pub fn bound(self, is_bound: bool) -> Self {
        Self(self.0 & !BOUND | if is_bound { BOUND } else { 0 })
    }

    /// Whether it came to its link under other rules, which the present ones have yet to be asked about.
    #[inline]
    pub fn is_unchecked(self) -> bool {
        self.0 & UNCHECKED != 0
    }

    pub fn unchecked(self, is_unchecked: bool) -> Self {
        Self(self.0 & !UNCHECKED | if is_unchecked { UNCHECKED } else { 0 })
    }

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
        self.0 >> TIME
    }

    /// Whether it is more than a lone packet, such as those of a flood.
    pub fn is_assured(self) -> bool {
        self.0 & ASSURED != 0
    }

    #[inline]
    pub fn lone(self) -> Self {
        Self(self.0 & !ASSURED)
    }

    /// Whether a packet at `now` has nothing to add. One comparison covers the time and [`State::is_assured`].
    #[inline]
    pub fn is_current(self, now: u64) -> bool {
        self.0 >= now << TIME | ASSURED
    }

    /// This state after a packet at `now`. Workers' clocks may disagree a little; it never runs back.
    #[inline]
    pub fn seen_at(self, now: u64) -> Self {
        Self(self.0 & ((1 << TIME) - 1) | ASSURED | now.max(self.seen()) << TIME)
    }

    #[inline]
    pub fn on(self, link: LinkId) -> Self {
        Self(self.0 & !0xff | link.index() as u64)
    }

    pub fn in_phase(self, phase: Phase) -> Self {
        Self(self.0 & !(3 << 8) | (phase as u64) << 8)
    }

    /// This pinned state after a packet at `now`.
    #[inline]
    pub fn woken(self, now: u64) -> Self {
        let woken = self.in_phase(Phase::Young).seen_at(now);
        if self.why().0.is_lasting() { woken } else { woken.because((Why::Pin, self.link())) }
    }

    /// How the flow came to its link, and the other link that this names, if it names one.
    #[inline]
    pub fn why(self) -> (Why, LinkId) {
        (Why::VARIANTS[(self.0 >> 11 & 15) as usize], LinkId::new((self.0 >> 15 & 63) as u8))
    }

    /// This state, for another reason.
    #[inline]
    pub fn because(self, (why, other): (Why, LinkId)) -> Self {
        Self(self.0 & !REASON | (why as u64) << 11 | (other.index() as u64) << 15)
    }
}
