//! When to end a link's connections. To steer new ones away costs nothing, and is done at once. To end those that
//! are open cannot be undone, and waits until the outage is *confirmed*.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use super::event::{Cause, Uplink};
use crate::config::Link;

/// Connections outlast so long a loss of the carrier, the route or the address.
const GRACE: Duration = Duration::from_secs(3);
/// A link that has failed its probes must have been so for the first of these times, and have shown no life
/// for the second, and for so many of its probes' intervals.
const FAILED_FOR: Duration = Duration::from_secs(2);
const SILENT_FOR: Duration = Duration::from_secs(5);
const SILENT_INTERVALS: u32 = 4;

/// A time for which a link is out of use in one family.
#[derive(Default)]
pub(super) struct Outage {
    /// Why, and since when.
    cause: Option<(Cause, Duration)>,
    pub is_confirmed: bool,
    /// Whether its connections have been ended, and none can have begun since.
    pub has_ended_connections: bool,
}

impl Outage {
    pub fn set_cause(&mut self, cause: Option<Cause>, now: Duration) {
        if self.cause.map(|(known, _)| known) != cause {
            self.cause = cause.map(|cause| (cause, now));
            self.is_confirmed = false;
        }
    }

    /// An outage that was confirmed by silence has to be confirmed anew.
    pub fn note_answer(&mut self) {
        self.is_confirmed &= !matches!(self.cause, Some((Cause::Loss | Cause::Provider, _)));
    }

    /// When it will be confirmed, unless the link answers again after `alive_at`.
    pub fn confirmed_at(&self, link: &Link, alive_at: Duration) -> Option<Duration> {
        let (cause, since) = self.cause.filter(|_| !self.is_confirmed)?;
        match cause {
            Cause::Operator | Cause::Quota => Some(since),
            Cause::Carrier | Cause::NoRoute => Some(since + GRACE),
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
pub(super) struct LostAddresses(VecDeque<(Duration, Vec<IpAddr>)>);

impl LostAddresses {
    pub fn compare(&mut self, old: &Uplink, new: &Uplink, now: Duration) {
        let lost: Vec<IpAddr> =
            old.addresses.iter().copied().filter(|own| !new.addresses.contains(own)).collect();
        if !lost.is_empty() || (old.interface.is_some() && old.interface != new.interface) {
            self.0.push_back((now + GRACE, lost));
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
