//! A flow that is on a link which it could be recalled from: what it costs, and how far its recall has come.

use std::time::Duration;

use super::fetches::Fetches;
use super::glimpse::{Glimpse, is_web};
use crate::config::LinkId;
use crate::engine::{Key, Spending, Tracked};

/// The seconds over which a flow's rate is averaged. They span the pause between a player's fetches.
const WINDOW: f64 = 20.0;
/// The bytes a second, both ways together, from which a flow is worth a recall: about 30 MB an hour.
const COSTING: f64 = 8000.0;
/// A short header of QUIC has these bits protected, so that they look random (RFC 9001, section 5.4.1).
const PROTECTED: u8 = 0x1f;
const LONG_HEADER: u8 = 0x80;
/// No tunnel's or call's first byte takes so many values.
const QUIC_VALUES: u32 = 8;
/// A client that has sent within this time is likely to send again, which is what shows a server the new address.
const TALKING: Duration = Duration::from_millis(200);

/// Why a flow is still on the link that it could be recalled from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case", const_into_str)]
pub enum Obstacle {
    /// It is neither a web connection nor QUIC, so a move could break it.
    Fragile,
    /// No earlier link has had lasting room for it.
    NoRoom,
    /// It has not been seen between two fetches, nor to be QUIC.
    Busy,
}

/// What its client's packets have shown.
pub(super) enum Watch {
    Nothing,
    Tcp(Fetches),
    /// The values that the protected bits have had since the last packet that was not QUIC's, as a set.
    Udp {
        values: u32,
        heard_at: Duration,
    },
}

impl Watch {
    pub fn see(&mut self, now: Duration, glimpse: Glimpse) {
        match (&mut *self, glimpse) {
            (Self::Tcp(fetches), Glimpse::Segment(segment)) => fetches.see(now, segment),
            (_, Glimpse::Segment(segment)) => *self = Self::Tcp(Fetches::new(now, segment)),
            (before, Glimpse::Datagram { first, .. }) => {
                let values = if let Self::Udp { values, .. } = before { *values } else { 0 };
                let is_short = first & LONG_HEADER == 0;
                let values = if is_short { values | 1 << (first & PROTECTED) } else { 0 };
                *self = Self::Udp { values, heard_at: now };
            }
        }
    }

    pub fn is_talking_quic(&self, now: Duration) -> bool {
        matches!(*self, Self::Udp { values, heard_at }
            if values.count_ones() >= QUIC_VALUES && now <= heard_at + TALKING)
    }
}

pub(super) struct Candidate {
    pub flow: Tracked,
    pub link: LinkId,
    pub host: Option<Key>,
    /// Whether it moves whatever that does to it. A host's key only says where its new connections go.
    pub is_unconditional: bool,
    noted_at: Duration,
    pub heard_at: Duration,
    /// The bytes that it has sent and received, each weighted by its age at `heard_at`.
    bytes: [f64; 2],
    /// Since when an earlier link has had room for it.
    pub room_since: Option<Duration>,
    pub watch: Option<Watch>,
}

impl Candidate {
    pub fn new(now: Duration, spending: &Spending) -> Self {
        Self {
            flow: spending.flow,
            link: spending.link,
            host: spending.host,
            is_unconditional: false,
            noted_at: now,
            heard_at: now,
            bytes: [0.0; 2],
            room_since: None,
            watch: None,
        }
    }

    pub fn add(&mut self, now: Duration, spending: &Spending) {
        let kept = (-(now - self.heard_at).as_secs_f64() / WINDOW).exp();
        self.bytes = [0, 1].map(|way| self.bytes[way] * kept + f64::from(spending.bytes[way]));
        (self.flow, self.heard_at) = (spending.flow, now);
    }

    /// The bytes a second that it sends and receives. Its first measurement was of about a second.
    pub fn rates(&self, now: Duration) -> [f64; 2] {
        let [silence, age] = [self.heard_at, self.noted_at].map(|then| (now - then).as_secs_f64());
        let span = -WINDOW * (-(age + 1.0) / WINDOW).exp_m1();
        self.bytes.map(|bytes| bytes * (-silence / WINDOW).exp() / span)
    }

    pub fn is_costing(&self, now: Duration) -> bool {
        self.rates(now).iter().sum::<f64>() >= COSTING
    }

    pub fn is_fragile(&self) -> bool {
        !self.is_unconditional && !is_web(&self.flow.key.flow())
    }
}
