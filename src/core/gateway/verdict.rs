//! Gives each new connection its link.

use std::time::Duration;

use parking_lot::RwLockReadGuard;

use super::domains::Learned;
use super::layout::{Exit, Layout, Place};
use super::shared::{InForce, SharedState};
use crate::config::LinkId;
use crate::engine::{
    Origin, Packet, Verdict, Worker, needs_placing, release_shared_key, take_route,
};
use crate::wire::{Flow, protocol};

/// Past so many, a connection is noted as awaited only once conntrack shows it open, so a flood of SYNs takes no more.
const MAX_AWAITED: usize = 1 << 16;

/// The packet that begins a connection.
#[derive(Clone, Copy)]
pub struct FirstPacket {
    pub flow: Flow,
    pub origin: Origin,
    /// Whether it came by one of the interfaces that are listed.
    pub is_listed: bool,
    /// The interface that it would leave by, if it is the host's own.
    pub own_exit: Option<u32>,
    /// The bits of its mark that someone else has set.
    pub mark: u32,
}

impl FirstPacket {
    /// One that has come by an interface that is listed.
    pub fn from_lan(flow: Flow, origin: Origin) -> Self {
        Self { flow, origin, is_listed: true, own_exit: None, mark: 0 }
    }
}

/// It lasts for one batch of packets, during which the layout stays in force.
pub struct Placer<'a> {
    shared: &'a SharedState,
    in_force: RwLockReadGuard<'a, InForce>,
    engine: &'a mut Worker,
    verdicts: &'a mut Vec<Verdict>,
    now: Duration,
}

impl<'a> Placer<'a> {
    /// `verdicts` is only room for the engine to work in.
    pub fn new(
        shared: &'a SharedState,
        engine: &'a mut Worker,
        verdicts: &'a mut Vec<Verdict>,
        now: Duration,
    ) -> Self {
        let in_force = shared.in_force.read();
        in_force.setup.install(engine);
        Self { shared, in_force, engine, verdicts, now }
    }

    pub fn layout(&self) -> &Layout {
        &self.in_force.layout
    }

    /// What the engine said of the last packet, if that counts.
    pub fn verdict(&self) -> Option<Verdict> {
        self.verdicts.first().copied()
    }

    /// A mark, or zero to leave the connection to the kernel's routes, or none to drop the packet.
    pub fn mark(&mut self, packet: &FirstPacket) -> Option<u32> {
        let Self { shared, engine, verdicts, now, in_force } = self;
        let InForce { layout, setup } = &**in_force;
        let &FirstPacket { flow, origin, .. } = packet;
        verdicts.clear();
        let is_own = origin == Origin::Own;
        let own_exit = layout.exit(|exit| is_own && exit.index == packet.own_exit);
        let own_link = own_exit.map(|exit| exit.link);
        // The operator can still see whether a link works.
        let is_check = |link: LinkId| {
            is_own
                && matches!(flow.protocol, protocol::ICMP | protocol::ICMPV6)
                && layout.link_for_unbound(flow.destination().ip()) != Some(link)
        };
        let closed = &shared.closed[flow.family as usize];
        let is_closed = |link: Option<LinkId>| {
            link.is_some_and(|link| closed.contains(link) && !is_check(link))
        };
        // The table would take one of the host's own that has no mark to have had no verdict, and a route with several
        // next hops would send any by the link that it pleases.
        let place = layout.place(flow.destination().ip());
        let has_say = matches!(place, Place::Routed { .. })
            || (layout.has_limits && layout.config.is_routed(flow.family));
        let needs_mark = (is_own && layout.has_limits)
            || (has_say && layout.has_multipath[flow.family as usize]);
        let staying = |link: Option<LinkId>| {
            let own = layout.exit(|exit| needs_mark && Some(exit.link) == link);
            own.map_or(0, |exit| exit.mark)
        };
        let refused = layout.mask.no_link();
        let leave_on = |link| Some(if is_closed(link) { refused } else { staying(link) });
        let (usual, is_chosen) = match place {
            Place::Routed { usual, is_chosen } => (usual, is_chosen),
            // The table alone holds a rule in a family that no route names.
            Place::Unrouted { .. }
                if is_own && layout.has_own_rules && packet.mark != 0 && !is_closed(own_link) =>
            {
                return Some(0);
            }
            Place::Unrouted { usual } => return leave_on(own_link.or(usual)),
            _ => return Some(0),
        };
        let bound_for = own_link.or(usual);
        let found = {
            let domains = layout.has_domains.then(|| shared.domains.lock());
            let ids = domains.as_ref().map(|own| own.of(Learned::Address(flow.destination().ip())));
            setup.classifier().classify_first(&flow, origin, packet.mark, ids.unwrap_or_default())
        };
        let Some((route, origin)) = found else { return leave_on(bound_for) };
        let links = &layout.config.routes()[usize::from(route.route)].links;
        let may_stay =
            !(is_own && route.is_rule) || bound_for.is_some_and(|link| links.contains(&link));
        let unbound = if is_own { layout.link_for_unbound(flow.destination().ip()) } else { usual };
        // A rule holds whatever the interface, and whichever link the host's routes name.
        let is_chosen = (is_chosen && !route.is_rule) || ![usual, unbound].contains(&bound_for);
        let is_offered = route.is_rule || (packet.is_listed && !is_chosen);
        let has_address = |link: Option<LinkId>| has_address(layout, link, &flow);
        let mut exit = None;
        if is_offered
            || bound_for.is_some_and(|link| needs_placing(engine, &flow, origin, link, is_chosen))
            || (is_own && !has_address(bound_for))
        {
            // A marked socket may have been given its address by a rule that comes before sapor's.
            let given = [unbound, usual.filter(|_| packet.mark != 0)];
            // A program that has chosen a link's address, as one does that asks a server what that address is,
            // leaves by that link or not at all.
            let has_chosen = is_own && !given.into_iter().any(has_address);
            if has_chosen && !shared.moving.lock().contains(&flow) {
                return if may_stay && has_address(bound_for) {
                    leave_on(bound_for)
                } else {
                    Some(refused)
                };
            }
            take_route(engine, &flow, route);
            release_shared_key(engine, &flow, origin, *now);
            // Its bytes are counted with the rest of its connection's.
            engine.route(*now, &[Packet::new(flow, 0).from(origin)], verdicts);
            match verdicts[0].link() {
                // The host's own can leave by another link than that of their address only if it has NAT.
                Some(link) => {
                    let can_leave = |exit: &&Exit| exit.nat || !is_own || Some(link) == bound_for;
                    exit = layout.exit_of(link).filter(can_leave);
                }
                None if is_own || is_chosen => verdicts.clear(),
                None => return (verdicts[0] == Verdict::LinksDown).then_some(refused),
            }
            if exit.is_none() && (is_closed(bound_for) || !may_stay) {
                return Some(refused);
            }
        }
        if let Some(link) = exit.map(|exit| exit.link).or(bound_for)
            && flow.protocol == protocol::TCP
            && layout.breaks_on_moving
        {
            let mut awaited = shared.awaited.lock();
            if awaited.len() < MAX_AWAITED {
                awaited.insert((link, flow), *now);
            }
        }
        Some(exit.map_or_else(|| staying(bound_for), |exit| exit.mark))
    }
}

/// Whether a flow of the host's could leave by a link as it is: its source is that link's address, or no link's.
fn has_address(layout: &Layout, link: Option<LinkId>, flow: &Flow) -> bool {
    let is_its = |exit: &Exit| exit.uplink.addresses.contains(&flow.source().ip());
    layout.exit(is_its).is_none() || link.and_then(|link| layout.exit_of(link)).is_some_and(is_its)
}
