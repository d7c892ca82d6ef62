//! When to give up on a link's connections. To steer new ones away costs nothing, and is done at once. To end
//! those that are open cannot be undone, and waits for more evidence.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use super::event::{Cause, Uplink};
use crate::config::Link;

/// Connections outlast so long a loss of the carrier, the route or the address.
const BLIP: Duration = Duration::from_secs(3);
/// A link that has failed its probes must have been so for the first of these times, and have shown no life
/// for the second, and for so many of its probes' intervals.
const FAILED_FOR: Duration = Duration::from_secs(2);
const SILENT_FOR: Duration = Duration::from_secs(5);
const SILENT_INTERVALS: u32 = 4;

/// What stands against the connections of one family on one link.
#[derive(Default)]
pub(super) struct Case {
    /// Why the link is out of use, and since when.
    charge: Option<(Cause, Duration)>,
    /// Whether the evidence is enough.
    pub is_proven: bool,
    /// Whether they have been ended, and none can have begun since.
    pub is_closed: bool,
}

impl Case {
    pub fn charge(&mut self, cause: Option<Cause>, now: Duration) {
        if self.charge.map(|(known, _)| known) != cause {
            self.charge = cause.map(|cause| (cause, now));
            self.is_proven = false;
        }
    }

    /// A link that shows life again has to be proven dead anew.
    pub fn reopen(&mut self) {
        self.is_proven &= !matches!(self.charge, Some((Cause::Loss | Cause::Provider, _)));
    }

    /// When the evidence will be enough, unless the link shows life again after `alive_at`.
    pub fn due(&self, link: &Link, alive_at: Duration) -> Option<Duration> {
        let (cause, since) = self.charge.filter(|_| !self.is_proven)?;
        match cause {
            Cause::Operator | Cause::Quota => Some(since),
            Cause::Carrier | Cause::NoRoute => Some(since + BLIP),
            Cause::Loss | Cause::Provider => {
                let intervals = link.probe.as_ref()?.interval * SILENT_INTERVALS;
                Some((since + FAILED_FOR).max(alive_at + SILENT_FOR.max(intervals)))
            }
            // It carries them.
            Cause::Delay | Cause::HoldDown => None,
        }
    }
}

/// What a link has lost lately. The kernel forgets translated connections with their address or interface, and
/// tells neither end, so those need a reset even if the link is soon back.
#[derive(Default)]
pub(super) struct Losses(VecDeque<(Duration, Vec<IpAddr>)>);

impl Losses {
    pub fn compare(&mut self, old: &Uplink, new: &Uplink, now: Duration) {
        let lost: Vec<IpAddr> =
            old.addresses.iter().copied().filter(|own| !new.addresses.contains(own)).collect();
        if !lost.is_empty() || (old.interface.is_some() && old.interface != new.interface) {
            self.0.push_back((now + BLIP, lost));
        }
    }

    pub fn due(&self) -> Option<Duration> {
        self.0.front().map(|&(due, _)| due)
    }

    /// If it is time, the addresses that have not come back.
    pub fn take(&mut self, uplink: &Uplink, now: Duration) -> Option<Vec<IpAddr>> {
        let (_, mut lost) = self.0.pop_front_if(|(due, _)| now >= *due)?;
        lost.retain(|own| !uplink.addresses.contains(own));
        Some(lost)
    }
}
