//! The decisions of a gateway, whose packets the kernel carries. They have no I/O and no clock, so the daemon, the
//! simulator and the tests drive them in the same way.
//!
//! | Part | Takes | Gives |
//! |---|---|---|
//! | A [`Placer`] for each worker | A connection's first packet | Its mark |
//! | One [`Scanner`] | Conntrack's rows | The connections to end |
//! | The [`Gateway`] | The links' counters, and the controller's findings | What the kernel should hold |
//! | [`Lookups`], if a rule has a `domain` | The LAN's DNS packets | The [`Domains`] of addresses |
//!
//! They go by one [`Layout`], which is also what the kernel's routes and table are made from.

mod allowances;
mod bypassed;
mod connection;
mod domains;
mod layout;
mod limits;
mod loads;
mod lookups;
mod mask;
mod scan;
mod shared;
mod verdict;

use std::sync::Arc;
use std::time::Duration;

pub use allowances::{ALLOWANCE_LASTS, ALLOWANCE_SIZES, Grant};
pub use bypassed::flowtable_lag;
pub use connection::{Connection, HEADERS, hidden_headers};
pub use domains::{Domains, Element, Learned, Lesson};
pub use layout::{Exit, HostRoute, Layout, Place, Site, Standing};
pub use limits::{Fallback, Member};
pub use loads::{Counted, Reading};
pub use lookups::Lookups;
pub use mask::Mask;
pub use scan::{Scan, Scanner};
pub use shared::{Ending, InForce, SharedState};
pub use verdict::{FirstPacket, Placer};

use crate::config::LinkId;
use crate::controller::{Controller, Event};
use crate::engine::{
    LinkSet, LinkState, Origin, Worker, count_lost, link_in_place_of, needs_placing,
};
use crate::wire::{Family, Flow};
use allowances::Allowances;
use loads::Loads;

const IDLE_AFTER: Duration = Duration::from_secs(1);
/// More bytes than the host's probes carry between two ticks.
const OWN_TRICKLE: u64 = 1000;

/// The part that is on the controller's thread.
pub struct Gateway {
    pub shared: Arc<SharedState>,
    engine: Worker,
    loads: Loads,
    allowances: Allowances,
    /// What the last answer of [`Gateway::follow`] went by.
    links: Vec<Findings>,
    next_tick: Duration,
    may_grant: bool,
    /// When a paced link was last given more bytes: its share for outages, or another month's.
    lifted_at: Duration,
}

/// What the gateway heeds of all that the controller knows of a link.
#[derive(Clone, Copy, PartialEq)]
struct Findings {
    /// These three are for each family.
    states: [LinkState; 2],
    is_open: [bool; 2],
    is_given_up: [bool; 2],
    lasting_state: LinkState,
    bytes_left: Option<u64>,
}

impl Findings {
    fn of(controller: &Controller, id: LinkId) -> Self {
        let link = controller.link(id);
        Self {
            states: Family::BOTH.map(|family| link.state_in(family)),
            is_open: Family::BOTH.map(|family| controller.is_open(id, family)),
            is_given_up: Family::BOTH.map(|family| link.is_given_up(family)),
            lasting_state: link.lasting_state(),
            bytes_left: link.bytes_left(),
        }
    }
}

/// What the kernel should hold from now on.
pub struct Wanted {
    /// If the layout in force has another, a new layout is due.
    pub standing: Standing,
    /// The allowances that change.
    pub grants: Vec<Grant>,
    /// Whether each link's [bytes left](SharedState::bytes_left) count from the last reading of the counters.
    pub are_quotas_due: bool,
}

impl Gateway {
    pub fn new(in_force: InForce, engine: Worker) -> Self {
        Self {
            shared: Arc::new(SharedState::new(in_force)),
            engine,
            loads: Loads::default(),
            allowances: Allowances::default(),
            links: Vec::new(),
            next_tick: Duration::ZERO,
            may_grant: false,
            lifted_at: Duration::ZERO,
        }
    }

    /// Takes in the counters, just before a tick or a reload.
    pub fn count(&mut self, now: Duration, reading: &Reading) {
        let interval = self.shared.layout().config.budget().interval;
        let mut notes = self.shared.notes.lock();
        self.loads.count(&mut self.engine, &mut notes, now, reading);
        if reading.has_flowtable || reading.has_forwarded || reading.own_bytes > OWN_TRICKLE {
            notes.busy_until = now + interval;
        }
    }

    /// Whether nothing has been forwarded for a while.
    pub fn is_idle(&self, now: Duration) -> bool {
        now > self.shared.notes.lock().busy_until + IDLE_AFTER
    }

    /// What conntrack has shown of the links since the last call.
    pub fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.shared.notes.lock().exchanges)
    }

    /// Takes in the links' states after any event. It gives nothing unless one has changed, or a tick has passed.
    /// `may_grant` says that the kernel's table is that of the layout in force.
    pub fn follow(
        &mut self,
        now: Duration,
        controller: &Controller,
        may_grant: bool,
    ) -> Option<Wanted> {
        let config = controller.config();
        let links = config.numbered_links().map(|(id, _)| Findings::of(controller, id));
        let has_ticked = self.next_tick != controller.next_tick();
        let is_same =
            || may_grant == self.may_grant && links.clone().eq(self.links.iter().copied());
        if !has_ticked && is_same() {
            return None;
        }
        (self.next_tick, self.may_grant) = (controller.next_tick(), may_grant);
        let before = std::mem::replace(&mut self.links, links.collect());
        for at in 0..Family::BOTH.len() {
            let closed = LinkSet::those(self.links.iter().map(|link| !link.is_open[at]));
            let given_up = LinkSet::those(self.links.iter().map(|link| link.is_given_up[at]));
            self.shared.closed[at].store(closed);
            self.shared.given_up[at].store(given_up);
        }
        let layout = self.shared.layout();
        let mut notes = self.shared.notes.lock();
        for ((link, old), new) in config.links().iter().zip(before).zip(&self.links) {
            let [old, new] = [old.bytes_left, new.bytes_left].map(|left| left.unwrap_or(u64::MAX));
            if link.pace && new > old {
                self.lifted_at = now;
                notes.busy_until = now + IDLE_AFTER;
            }
        }
        notes.bytes_left = self.links.iter().map(|link| link.bytes_left).collect();
        let times = [now, self.loads.read_at];
        Some(Wanted {
            standing: self.standing(&layout),
            grants: self.allowances.review(&self.engine, &layout, &notes.unseen, times, may_grant),
            // The share for outages is not for the connections that the next scan will end.
            are_quotas_due: has_ticked && self.lifted_at <= notes.enforced_at,
        })
    }

    fn standing(&self, layout: &Layout) -> Standing {
        let instead = layout.outermost.iter().filter_map(|&to| {
            let family = Family::of(to.addr());
            let usual = layout.usual(family)?;
            // A route with several next hops would go on giving a share to a link that is out of use.
            let among_several = layout.site.is_multipath[family as usize].then_some(usual);
            let link = link_in_place_of(&self.engine, to.addr(), usual).or(among_several)?;
            layout.exit_of(link)?.addresses_of(family).next().map(|_| (to, link))
        });
        let states = self.links.iter().map(|link| link.lasting_state);
        Standing { states: states.collect(), instead: instead.collect() }
    }

    /// Takes every allowance back, and starts afresh with the engine's setup as it is now in force.
    pub fn restart(&mut self) -> Vec<Grant> {
        self.shared.in_force().setup.install(&mut self.engine);
        self.next_tick = Duration::ZERO;
        self.allowances.withdraw_all(&self.engine)
    }

    /// Counts connections that have been ended because of their link.
    pub fn count_ended(&mut self, link: LinkId, connections: usize) {
        (0..connections).for_each(|_| count_lost(&mut self.engine, link));
    }

    /// Whether a new connection that does not overflow would be kept from the link that the host's routes name.
    pub fn would_displace(&self, flow: &Flow, link: LinkId, is_chosen: bool) -> bool {
        needs_placing(&self.engine, flow, Origin::Own, link, is_chosen)
    }
}
