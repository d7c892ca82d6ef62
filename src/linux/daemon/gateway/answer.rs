//! The threads that give each new connection its link.

use std::io::Result;
use std::sync::Arc;
use std::time::Duration;

use sapor_core::config::LinkId;
use sapor_core::engine::{Origin, Packet, Verdict, Worker, needs_placing, unstick};
use sapor_core::wire::{Flow, Header, protocol};
use socket2::SockRef;

use super::map::{Exit, Map, Place};
use super::shared::{Shared, holds};
use crate::daemon::threads::ThreadHandle;
use crate::io::kernel::heartbeat::Heartbeat;
use crate::io::kernel::queue::{Queue, Waiting};
use crate::io::sys;
use crate::router::Drops;

/// Past so many, a connection is noted as awaited only once conntrack shows it open, so a flood of SYNs takes no more.
const MAX_AWAITED: usize = 1 << 16;

pub(super) struct QueueWorker {
    pub engine: Worker,
    pub drops: Arc<Drops>,
    pub verdicts: Vec<Verdict>,
}

impl QueueWorker {
    pub fn run(mut self, queue: &mut Queue, shared: &Shared, thread: &ThreadHandle) -> Result<()> {
        let mut beat_at = Duration::ZERO;
        while thread.should_run() {
            let now = shared.clock.now();
            if now >= beat_at {
                beat_at = now + Heartbeat::EVERY;
                shared.heartbeat.beat();
            }
            if !self.answer(queue, shared)? {
                thread.sleep(|wakeup| {
                    sys::wait([&*SockRef::from(&*queue)].into_iter(), wakeup, beat_at - now)
                })?;
            }
        }
        // The kernel would drop those that are still waiting.
        for _ in 0..1000 {
            if !self.answer(queue, shared)? {
                break;
            }
        }
        Ok(())
    }

    fn answer(&mut self, queue: &mut Queue, shared: &Shared) -> Result<bool> {
        let map = shared.map.read();
        map.rules.install(&mut self.engine);
        let now = shared.clock.now();
        queue.answer(|packet| {
            let mark = packet
                .header
                .map_or(Some(0), |header| self.choose(shared, &map, packet, &header, now))?;
            Some(packet.mark & !map.mask.0 | map.mask.place(mark))
        })
    }

    /// A mark, or zero to leave the connection to the kernel's routes, or none to drop the packet.
    fn choose(
        &mut self,
        shared: &Shared,
        map: &Map,
        packet: &Waiting,
        &Header { flow, dscp, .. }: &Header,
        now: Duration,
    ) -> Option<u32> {
        let is_own = packet.own_exit.is_some();
        let own_link =
            map.exit(|exit| is_own && exit.interface == packet.own_exit).map(|exit| exit.link);
        // The operator can still see whether a link works.
        let is_check = |link: LinkId| {
            is_own
                && matches!(flow.protocol, protocol::ICMP | protocol::ICMPV6)
                && map.link_for_unbound(flow.destination().ip()) != Some(link)
        };
        let is_closed = |link: Option<LinkId>| {
            link.is_some_and(|link| holds(&shared.closed, flow.family, link) && !is_check(link))
        };
        // The table would take one of the host's own that has no mark to have had no verdict.
        let staying = |link: Option<LinkId>| {
            let own = map.exit(|exit| is_own && map.has_limits && Some(exit.link) == link);
            own.map_or(0, |exit| exit.mark)
        };
        let leave_on = |link: Option<LinkId>| {
            Some(if is_closed(link) { map.mask.no_link() } else { staying(link) })
        };
        let (usual, is_chosen) = match map.place(flow.destination().ip()) {
            Place::Routed { usual, is_chosen } => (usual, is_chosen),
            Place::Unrouted { usual } => return leave_on(own_link.or(usual)),
            _ => return Some(0),
        };
        let bound_for = own_link.or(usual);
        let interface = packet.entry.map_or(0, |entry| map.class(entry));
        let origin = if is_own { Origin::Own } else { Origin::Wire { interface, dscp } };
        let Some(route) = map.rules.classifier().classify(&flow, origin) else {
            return leave_on(bound_for);
        };
        let unbound = if is_own { map.link_for_unbound(flow.destination().ip()) } else { usual };
        // A rule holds whatever the interface, and whichever link the host's routes name.
        let is_chosen = (is_chosen && !route.is_rule) || ![usual, unbound].contains(&bound_for);
        let is_listed = packet.entry.is_some_and(|entry| map.listed.contains(&entry));
        let is_offered = route.is_rule || (is_listed && !is_chosen);
        let mut exit = None;
        if is_offered
            || bound_for
                .is_some_and(|link| needs_placing(&self.engine, &flow, origin, link, is_chosen))
            || (is_own && !has_address(map, bound_for, &flow))
        {
            // A marked socket may have been given its address by a rule that comes before sapor's.
            let given = [unbound, usual.filter(|_| packet.mark & !map.mask.0 != 0)];
            if is_own && is_bound(shared, map, &flow, given) {
                let keeps_its_link = has_address(map, bound_for, &flow);
                return if keeps_its_link { leave_on(bound_for) } else { Some(map.mask.no_link()) };
            }
            unstick(&self.engine, &flow, origin, now);
            // Its bytes are counted with the rest of its connection's.
            self.engine.route(now, &[Packet::new(flow, 0).from(origin)], &mut self.verdicts);
            match self.drops.judge(self.verdicts.first()) {
                // The host's own can leave by another link than that of their address only if it has NAT.
                Ok(link) => {
                    let can_leave = |exit: &Exit| exit.nat || !is_own || Some(link) == bound_for;
                    exit = map.exit(|exit| exit.link == link && can_leave(exit));
                }
                Err(_) if is_own || is_chosen => {}
                Err(reason) => {
                    self.drops.count(reason);
                    return (self.verdicts == [Verdict::LinksDown]).then_some(map.mask.no_link());
                }
            }
            if exit.is_none() && is_closed(bound_for) {
                return leave_on(bound_for);
            }
        }
        if let Some(link) = exit.map(|exit| exit.link).or(bound_for)
            && flow.protocol == protocol::TCP
            && map.breaks_on_moving
        {
            let mut awaited = shared.awaited.lock();
            if awaited.len() < MAX_AWAITED {
                awaited.insert((link, flow), now);
            }
        }
        Some(exit.map_or_else(|| staying(bound_for), |exit| exit.mark))
    }
}

/// Whether a flow of the host's could leave by a link as it is: its source is that link's address, or no link's.
fn has_address(map: &Map, link: Option<LinkId>, flow: &Flow) -> bool {
    let is_its = |exit: &Exit| exit.addresses.contains(&flow.source().ip());
    map.exit(is_its).is_none() || map.exit(|exit| Some(exit.link) == link && is_its(exit)).is_some()
}

/// Whether a program has chosen a link's address for a flow, as one does that asks a server what that address is: it is
/// not one that the program would have been `given`. Such a flow leaves by that link or not at all.
fn is_bound(shared: &Shared, map: &Map, flow: &Flow, given: [Option<LinkId>; 2]) -> bool {
    !given.into_iter().any(|link| has_address(map, link, flow))
        && !shared.moving.lock().contains(flow)
}
