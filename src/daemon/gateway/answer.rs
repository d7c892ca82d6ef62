//! The threads that give each new connection its link.

use std::io::Result;
use std::sync::Arc;
use std::time::Duration;

use socket2::SockRef;

use super::map::{Map, Place};
use super::shared::Shared;
use crate::daemon::threads::ThreadHandle;
use crate::engine::live::substitute_link;
use crate::engine::{Flow, Packet, Verdict, Worker};
use crate::io::kernel::heartbeat::Heartbeat;
use crate::io::kernel::queue::{Queue, Waiting};
use crate::io::sys;
use crate::router::Drops;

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
            Some(packet.mark & !map.mask.0 | map.mask.place(self.choose(&map, packet, now)?))
        })
    }

    /// A link's mark, or zero to leave the connection to the kernel's routes, or none to drop the packet.
    fn choose(&mut self, map: &Map, packet: &Waiting, now: Duration) -> Option<u32> {
        let is_routed = |flow: &Flow| map.place(flow.destination().ip()) == Some(Place::Routed);
        let flow = packet.header.map(|header| header.flow).filter(is_routed);
        let Some(flow) = flow else { return Some(0) };
        if packet.own_exit.is_some() {
            // The host's own connections take no token. One that is bound for a dead link already has that
            // link's address, so only a link with NAT can take it instead.
            let bound_for = map.exit(|exit| exit.interface == packet.own_exit);
            let other = bound_for.and_then(|exit| substitute_link(&self.engine, &flow, exit.link));
            let exit = map.exit(|exit| Some(exit.link) == other && exit.nat);
            return Some(exit.map_or(0, |exit| exit.mark));
        }
        // Its bytes are counted with the rest of its connection's.
        self.engine.route(now, &[Packet::new(flow, 0)], &mut self.verdicts);
        let verdict = self.drops.judge(self.verdicts.first());
        let link = verdict.map_err(|reason| self.drops.count(reason)).ok()?;
        map.exit(|exit| exit.link == link).map(|exit| exit.mark)
    }
}
