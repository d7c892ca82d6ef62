//! The threads that give each new connection its link.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use socket2::SockRef;

use super::map::{Map, Place};
use super::shared::Shared;
use crate::daemon::threads::ThreadHandle;
use crate::engine::live::substitute_link;
use crate::engine::{Packet, Verdict, Worker};
use crate::io::kernel::heartbeat::Heartbeat;
use crate::io::kernel::queue::{Queue, Waiting};
use crate::io::sys;
use crate::router::{Drops, Reason};

pub(super) struct QueueWorker {
    pub engine: Worker,
    pub drops: Arc<Drops>,
    pub verdicts: Vec<Verdict>,
}

impl QueueWorker {
    pub fn run(
        mut self,
        mut queue: Queue,
        shared: &Shared,
        thread: &ThreadHandle,
    ) -> io::Result<()> {
        let mut beat_at = Duration::ZERO;
        while thread.should_run() {
            let now = shared.clock.now();
            if now >= beat_at {
                beat_at = now + Heartbeat::EVERY;
                shared.heartbeat.beat();
            }
            if !self.answer(&mut queue, shared)? {
                thread.sleep(|wakeup| {
                    sys::wait([&*SockRef::from(&queue)].into_iter(), wakeup, beat_at - now)
                })?;
            }
        }
        // The kernel would drop those that are still waiting.
        (0..1000)
            .map(|_| self.answer(&mut queue, shared))
            .find(|any| !matches!(any, Ok(true)))
            .transpose()
            .map(drop)
    }

    fn answer(&mut self, queue: &mut Queue, shared: &Shared) -> io::Result<bool> {
        let map = shared.map.read();
        map.rules.install(&mut self.engine);
        let now = shared.clock.now();
        queue.answer(|packet| {
            Some(packet.mark & !map.mask.0 | map.mask.place(self.choose(&map, packet, now)?))
        })
    }

    /// A link's mark, or zero to leave the connection to the kernel's routes, or none to drop the packet.
    fn choose(&mut self, map: &Map, packet: &Waiting, now: Duration) -> Option<u32> {
        let flow = packet.header.map(|header| header.flow);
        let Some(flow) =
            flow.filter(|flow| map.place(flow.destination().ip()) == Some(Place::Routed))
        else {
            return Some(0);
        };
        if packet.own_exit.is_some() {
            // The host's own connections take no token. One that is bound for a dead link already has that
            // link's address, so only a link with NAT can take it instead.
            let other = map
                .exit(|exit| exit.interface == packet.own_exit)
                .and_then(|exit| substitute_link(&self.engine, &flow, exit.link));
            return Some(
                map.exit(|exit| Some(exit.link) == other && exit.nat).map_or(0, |exit| exit.mark),
            );
        }
        // Its bytes are counted with the rest of its connection's.
        self.engine.route(now, &[Packet::new(flow, 0)], &mut self.verdicts);
        let link = self
            .drops
            .judge(self.verdicts.first())
            .inspect_err(|&reason: &Reason| self.drops.count(reason))
            .ok()?;
        map.exit(|exit| exit.link == link).map(|exit| exit.mark)
    }
}
