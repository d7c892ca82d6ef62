//! The thread that reads conntrack, and tells the engine which connections are there and what they carry.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use ahash::HashMap;

use super::evict::{Eviction, Evictor};
use super::map::{Map, Place};
use super::shared::{Mix, Shared};
use crate::config::MAX_LINKS;
use crate::daemon::threads::ThreadHandle;
use crate::engine::live::{Fate, Sample, expect_samples};
use crate::engine::{Flow, Worker};
use crate::io::kernel::conntrack::{Connection, Conntrack};
use crate::io::sys;

/// The table is read twice within `idle`, but within these bounds.
const SOONEST: Duration = Duration::from_millis(25);
const LATEST: Duration = Duration::from_secs(1);
/// And this often while nothing is forwarded, which is well within the engine's trust in a sample.
const AT_REST: Duration = Duration::from_secs(3);
/// Reading takes one part in so many of the time: at most the first within those bounds, and at most the
/// second whatever they say. Even an empty table takes milliseconds, as the kernel visits every bucket.
const DUTIES: [u32; 2] = [100, 4];

pub(super) struct ConntrackReader {
    engine: Worker,
    conntrack: Conntrack,
    evictor: Evictor,
    /// Each connection's bytes at the last reading, and at this one.
    known: [HashMap<(u32, Flow), [u64; 2]>; 2],
}

impl ConntrackReader {
    /// Takes in the connections that are there already, as silent ones: no one knows when they last spoke.
    pub fn adopt(engine: Worker, shared: &Shared) -> io::Result<Self> {
        expect_samples(&engine, SOONEST);
        let evictor = Evictor::open(shared.map.read().mask)?;
        let mut reader =
            Self { engine, conntrack: Conntrack::open()?, evictor, known: Default::default() };
        reader.read(shared, true).map(|()| reader)
    }

    pub fn run(mut self, shared: &Shared, thread: &ThreadHandle) -> io::Result<()> {
        let mut read_at = shared.clock.now();
        let mut took = Duration::ZERO;
        while thread.should_run() {
            let idle = shared.map.read().rules.idle();
            let period =
                (idle / 2).max(took * DUTIES[0]).clamp(SOONEST, LATEST).max(took * DUTIES[1]);
            expect_samples(&self.engine, period);
            thread.sleep(|wakeup| sys::wait([].into_iter(), wakeup, period - took))?;
            let now = shared.clock.now();
            if read_at < *shared.busy_until.lock() || now >= read_at + AT_REST {
                self.read(shared, false)?;
                read_at = now;
                took = shared.clock.now() - now;
            }
        }
        Ok(())
    }

    /// Reads the table.
    fn read(&mut self, shared: &Shared, is_first: bool) -> io::Result<()> {
        let map = shared.map.read().clone();
        let [before, seen] = &mut self.known;
        let mut evicted = Vec::new();
        let mut mixes = vec![Mix::default(); MAX_LINKS];
        map.rules.install(&mut self.engine);
        self.conntrack.each(|connection| {
            let Some(mut sample) = sample(&map, &connection) else { return };
            let key = (connection.id, connection.flow);
            // A table that changes while it is read may show a connection twice.
            let earlier = seen.insert(key, connection.bytes).or(before.get(&key).copied());
            let is_new = earlier.is_none();
            let earlier = earlier.unwrap_or(if is_first { connection.bytes } else { [0; 2] });
            sample.bytes = [0, 1].map(|way| {
                connection.bytes[way].saturating_sub(earlier[way]).try_into().unwrap_or(u32::MAX)
            });
            if !sample.is_outbound {
                sample.bytes.reverse();
            }
            let fate = sample.report(&mut self.engine, shared.clock.now());
            // Readings may be further apart than a flow is young.
            let is_young = is_new || fate == Fate::Young;
            for ([young, all], bytes) in mixes[sample.link.index()].iter_mut().zip(sample.bytes) {
                *young += if is_young { bytes.into() } else { 0 };
                *all += u64::from(bytes);
            }
            evicted.extend((fate == Fate::Evicted).then(|| Eviction::new(&map, &connection)));
        })?;
        *shared.mixes.lock() = mixes;
        before.clear();
        self.known.swap(0, 1);
        // After a change, the engine may have judged by rules or marks that no longer hold.
        evicted.retain(|_| Arc::ptr_eq(&map, &shared.map.read()));
        evicted.into_iter().try_for_each(|eviction| self.evictor.one(eviction))
    }
}

/// A connection that is forwarded between the inside and a link, as the flow that leaves by that link.
fn sample(map: &Map, Connection { flow, mark, .. }: &Connection<'_>) -> Option<Sample> {
    let link = map.exit(|exit| exit.mark == map.mask.read(*mark))?.link;
    let (flow, is_outbound) =
        match [flow.source(), flow.destination()].map(|end| map.place(end.ip())) {
            [Some(Place::Here), _] => return None,
            [_, Some(Place::Routed)] => (*flow, true),
            [Some(Place::Routed), Some(Place::Inside)] => (flow.reversed(), false),
            _ => return None,
        };
    Some(Sample { flow, link, is_outbound, bytes: [0; 2] })
}
