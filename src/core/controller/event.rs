//! What the controller is told, and what it orders. Events are facts, and whoever carries out an action
//! decides nothing.

use std::net::IpAddr;

use chrono::{NaiveDate, NaiveDateTime};
use serde::{Deserialize, Serialize};

use super::diary::{Diary, Warning};
use super::periods::Periods;
use crate::billing::{Forecast, Tariff};
use crate::config::{Link, LinkId, ReloadPlan};
use crate::engine::{LinkState, Reachability};
use crate::wire::{Family, Flow};

/// Something that has happened.
pub enum Event {
    /// The calendar and the clock show this. They may have jumped either way.
    Date(NaiveDateTime),
    /// This is how each link is attached now.
    Uplinks(Vec<Uplink>),
    ProbeAnswer(ProbeAnswer),
    /// The host's full table of connections kept a probe from leaving.
    ProbeBlocked(ProbeRequest),
    /// A flow from inside has sent something by the link, and has been answered or not.
    Exchange {
        link: LinkId,
        flow: Flow,
        is_answered: bool,
    },
    /// The link carried so many bytes between two runs.
    Uncounted {
        link: LinkId,
        bytes: u64,
    },
    /// The operator says that the link has carried so many bytes in its billing month.
    Used {
        link: LinkId,
        bytes: u64,
    },
    Command {
        link: LinkId,
        mode: Mode,
    },
    /// The data plane is ready for another configuration, whose links are attached so. The links that it
    /// removes keep their states until [`Event::WorkersReloaded`], and families until the [`Event::Uplinks`] after that.
    Reload {
        plan: Box<ReloadPlan>,
        uplinks: Vec<Uplink>,
    },
    /// Every worker has the engine's new rules.
    WorkersReloaded,
}

/// Something to do. By the time that it is ordered, the engine knows the links' new states.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Send a probe. One that cannot be sent is lost like any other, but for [`Event::ProbeBlocked`].
    SendProbe(ProbeRequest),
    /// Send one to a host that the LAN has chosen: a SYN to this port, or else a ping.
    ProbePeer(ProbeRequest, Option<u16>),
    /// Say that a link's state, or its cause, has changed.
    Announce { link: LinkId, state: LinkState, cause: Option<Cause> },
    /// Say that one family has failed on a link that goes on with the other, or that none has any more.
    AnnounceFailedFamily { link: LinkId, family: Option<Family> },
    /// Say that a link's next hop answers no echo, and is judged by ARP or neighbour discovery instead.
    AnnounceSilentNextHop(LinkId),
    /// Warn of a link's quota, once that has been saved.
    Warn { link: LinkId, warning: Warning },
    /// Take a link's offloaded flows back from the kernel, so that the engine can move them.
    StopOffloading(LinkId),
    /// End the connections of one family that the kernel carries on a link.
    EndConnections { link: LinkId, family: Family },
    /// Reset the connections that a link has lost with its carrier or with these addresses, and no others.
    ResetBroken { link: LinkId, addresses: Vec<IpAddr> },
    /// Save what has changed, if that is worth a write.
    SaveState,
}

/// How a link is attached at the moment.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Uplink {
    /// The number of its interface, while that can carry packets.
    pub interface: Option<u32>,
    pub hops: Vec<IpAddr>,
    /// The interface's own, if connections are translated to them or begin from them.
    pub addresses: Vec<IpAddr>,
    /// For each family, whether its next hop answers ARP or neighbour discovery, or has no need to.
    pub is_resolved: [bool; 2],
    /// What it has addresses and routes for.
    pub reach: Reachability,
    /// The mark that sends one of the host's own packets by it, or zero.
    pub mark: u32,
}

impl Uplink {
    /// A link that has just the next hops of its configuration.
    pub fn fixed(link: &Link, interface: Option<u32>) -> Self {
        let families = Family::BOTH.map(|family| link.carries(family.join(0)));
        let reach = Reachability { families, translates: link.nat };
        Self { interface, hops: link.via.clone(), reach, ..Self::default() }
    }

    pub(super) fn keep_families_of(&mut self, old: &Self) {
        if self.is_up() {
            let families = &mut self.reach.families;
            families.iter_mut().zip(old.reach.families).for_each(|(has, had)| *has |= had);
        }
    }

    /// Its next hop in a family.
    pub fn hop_of(&self, family: Family) -> Option<IpAddr> {
        self.hops.iter().copied().find(|&hop| Family::of(hop) == family)
    }

    pub fn is_up(&self) -> bool {
        self.interface.is_some() && self.reach.families != [false; 2]
    }
}

/// A probe of `to`, which goes through the link's next hop whatever the kernel's routes say.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ProbeRequest {
    pub link: LinkId,
    /// Probes of one run look like one `ping`. After any that is lost, another begins.
    pub run: u16,
    pub sequence: u16,
    pub to: IpAddr,
    pub next_hop: IpAddr,
}

/// An answer to one, by whichever link it came back.
#[derive(Clone, Copy, Debug)]
pub struct ProbeAnswer {
    pub link: LinkId,
    pub sequence: u16,
    pub from: IpAddr,
}

/// What the operator has said of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Use it if it works.
    Up,
    /// Give it no new flows.
    Drain,
    Down,
}

/// Why a link is down or failing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "kebab-case", const_into_str)]
pub enum Cause {
    /// Its mode says so.
    Operator,
    /// Its interface is missing, down, or without a carrier.
    Carrier,
    /// It has no address or no route.
    #[strum(serialize = "no route")]
    NoRoute,
    /// Too many probes were lost.
    Loss,
    /// Nothing beyond its next hop answers.
    Provider,
    /// The probes' round trip is too long.
    Delay,
    /// It works again, and has been flapping.
    HoldDown,
    /// Its quota is spent, and is a hard one.
    Quota,
}

/// What of a link outlasts the process. The field names are those of the store.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SavedLink {
    pub name: String,
    pub mode: Mode,
    pub used_bytes: u64,
    pub counted_until: NaiveDate,
    /// What those two follow from. A file of format 1 has only them.
    #[serde(default)]
    pub periods: Option<Periods>,
    #[serde(default)]
    pub diary: Diary,
    /// For each family, whether it had failed its probes.
    #[serde(default)]
    pub failed: [bool; 2],
    /// What the kernel had counted by then, if it goes on counting without the process.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub odometer: Option<Odometer>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub told: Option<HookState>,
}

impl SavedLink {
    /// How its billing month is expected to end, if that is still the present one.
    pub fn forecast(&self, tariff: &Tariff, now: NaiveDateTime) -> Forecast {
        Forecast::new(tariff, &self.diary.days, self.used_bytes, now, false)
    }
}

/// What `on_change` was last told of a link, by the names that it was given.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HookState {
    pub state: String,
    pub cause: String,
    /// The boot in which that was, once the program has ended.
    pub heard_in: Option<String>,
}

/// A count of bytes that only grows, and a name that no other such count has.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Odometer {
    pub name: String,
    pub bytes: u64,
}
