//! How long a silent flow keeps its link.
//!
//! A `pin` that is given holds for every flow. By default a connection keeps its link for as long as a NAT beyond that
//! link must remember it, but only TCP, which a move would break, is held to a link that should be spared.

use super::tracker::Key;
use crate::config::{Config, FlowKey};

/// RFC 5382, REQ-5: TCP's keep-alives come every two hours, and may be four minutes on their way.
const TCP_MILLIS: u64 = (2 * 60 + 4) * 60_000;
/// RFC 4787, REQ-5.
const UDP_MILLIS: u64 = 5 * 60_000;

/// What a packet shows of its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// It is TCP's SYN.
    Opening,
    /// It is any other of TCP's.
    Continuing,
    /// Its protocol does not tell.
    Unknown,
}

/// The pins' lengths, in milliseconds.
#[derive(Clone, Copy)]
pub(super) struct Pins {
    pub tcp: u64,
    pub other: u64,
    pub is_by_protocol: bool,
}

impl Pins {
    pub fn of(config: &Config) -> Self {
        let given = config.flows().pin.as_millis() as u64;
        let is_by_protocol = config.pins_by_protocol();
        let [tcp, other] =
            [TCP_MILLIS, UDP_MILLIS].map(|own| if is_by_protocol { own.max(given) } else { given });
        Self { tcp, other, is_by_protocol }
    }

    /// The longest that a key is remembered.
    #[inline]
    pub fn length(&self, key: &Key) -> u64 {
        if key.may_be_tcp() { self.tcp } else { self.other }
    }

    /// Whether a packet has its flow placed anew, though that is still pinned. `should_leave` says whether the flow
    /// ought not to be on its link, if moving it does no harm.
    pub fn releases(
        &self,
        key: &Key,
        stage: Stage,
        silence: u64,
        should_leave: impl FnOnce() -> bool,
    ) -> bool {
        let has_reused_ports = stage == Stage::Opening && key.kind() == FlowKey::Flow;
        self.is_by_protocol
            && stage != Stage::Continuing
            && (has_reused_ports || silence > self.other || should_leave())
    }
}
