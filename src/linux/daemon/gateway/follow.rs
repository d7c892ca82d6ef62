//! The thread that reads conntrack, and tells the engine which connections are there and what they carry.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ahash::{HashMap, RandomState};
use arrayvec::ArrayVec;
use sapor_core::config::LinkId;
use sapor_core::controller::Event;
use sapor_core::engine::{Fate, Flow, Sample, Worker, expect_samples};
use sapor_core::wire::{Family, protocol};

use super::evict::{Eviction, Evictor, inner_end};
use super::map::{Map, Place};
use super::shared::{Shared, Tally, holds};
use crate::daemon::prober;
use crate::daemon::threads::ThreadHandle;
use crate::io::kernel::conntrack::{Connection, Conntrack};
use crate::io::kernel::counters::hidden_headers;
use crate::io::sys;

/// The table is read twice within `idle`, but within these bounds.
const SOONEST: Duration = Duration::from_millis(25);
const LATEST: Duration = Duration::from_secs(1);
/// And at least this often while nothing is forwarded, which is within the engine's trust in a sample.
const AT_REST: Duration = Duration::from_secs(9);
/// Reading takes one part in so many of the time: at most the first within those bounds, and at most the
/// second whatever they say. Even an empty table takes milliseconds, as the kernel visits every bucket.
const DUTIES: [u32; 2] = [100, 4];
/// A TCP connection that receives so many packets between two readings works both ways. A far end that hears
/// nothing soon sends them one at a time.
const HEADWAY: u64 = 2;
const EXCHANGES: usize = 4;
/// Longer than the controller waits before it has a link's broken connections reset.
const AWAITED_FOR: Duration = Duration::from_secs(10);

pub(super) struct ConntrackReader {
    engine: Worker,
    conntrack: Conntrack,
    evictor: Evictor,
    /// Each connection's counts at the last reading, and at this one, by a hash of its number and its flow.
    known: [HashMap<u64, Counts>; 2],
    hasher: RandomState,
    read_at: Duration,
}

/// The packets and the bytes of the host that began it, and those of the other.
type Counts = [[u64; 2]; 2];

/// What one reading has found.
#[derive(Default)]
struct Findings {
    tally: Tally,
    /// A few flows of each link and family that were answered, and a few that were not.
    exchanges: HashMap<(LinkId, Family, bool), ArrayVec<Flow, EXCHANGES>>,
    /// With whether each is still open.
    awaited: Vec<((LinkId, Flow), bool)>,
    evicted: Vec<Eviction>,
}

impl ConntrackReader {
    /// Takes in the connections that are there already, as silent ones: no one knows when they last spoke.
    pub fn adopt(engine: Worker, shared: &Shared) -> io::Result<Self> {
        expect_samples(&engine, SOONEST);
        let evictor = Evictor::open(shared)?;
        let conntrack = Conntrack::open()?;
        let mut reader = Self {
            engine,
            conntrack,
            evictor,
            known: Default::default(),
            hasher: RandomState::new(),
            read_at: Duration::ZERO,
        };
        reader.read(shared, true).map(|()| reader)
    }

    pub fn run(mut self, shared: &Shared, thread: &ThreadHandle) -> io::Result<()> {
        let mut took = Duration::ZERO;
        while thread.should_run() {
            let idle = shared.map.read().rules.idle();
            let period =
                (idle / 2).max(took * DUTIES[0]).clamp(SOONEST, LATEST).max(took * DUTIES[1]);
            expect_samples(&self.engine, period);
            thread.sleep(|wakeup| sys::wait([].into_iter(), wakeup, period - took))?;
            if self.read_at < *shared.busy_until.lock()
                || shared.clock.now() + period >= self.read_at + AT_REST
            {
                self.read(shared, false)?;
                took = shared.clock.now() - self.read_at;
            }
        }
        Ok(())
    }

    fn read(&mut self, shared: &Shared, is_first: bool) -> io::Result<()> {
        let since = std::mem::replace(&mut self.read_at, shared.clock.now());
        let map = shared.map.read().clone();
        let unseen = shared.unseen.each_ref().map(|count| count.load(Relaxed));
        let Findings { mut tally, exchanges, awaited, evicted } =
            self.find(shared, &map, is_first)?;
        self.known[0].clear();
        self.known.swap(0, 1);
        for (count, seen) in shared.unseen.iter().zip(unseen) {
            count.fetch_sub(seen, Relaxed);
        }
        tally.span = self.read_at - since;
        shared.tally.lock().get_or_insert_default().add(&tally);
        let exchanges = exchanges.into_iter().flat_map(|((link, _, is_answered), flows)| {
            flows.into_iter().map(move |flow| Event::Exchange { link, flow, is_answered })
        });
        *shared.exchanges.lock() = exchanges.collect();
        for part in awaited.chunks(1024) {
            let mut all = shared.awaited.lock();
            for &(key, is_open) in part {
                _ = if is_open { all.insert(key, self.read_at) } else { all.remove(&key) };
            }
        }
        shared.awaited.lock().retain(|_, seen| since < *seen + AWAITED_FOR);
        // After a change, the engine may have judged by rules or marks that no longer hold.
        if Arc::ptr_eq(&map, &shared.map.read()) {
            evicted.into_iter().try_for_each(|eviction| self.evictor.one(eviction))?;
            *shared.read_since.lock() = self.read_at;
        }
        Ok(())
    }

    fn find(&mut self, shared: &Shared, map: &Map, is_first: bool) -> io::Result<Findings> {
        let [before, seen] = &mut self.known;
        let mut found = Findings::default();
        map.rules.install(&mut self.engine);
        self.conntrack.each(|connection| {
            if connection.is_bare && map.mask.read(connection.mark) == map.mask.no_link() {
                found.evicted.push(Eviction::new(map, &connection));
            }
            let counts = [0, 1].map(|way| [connection.packets[way], connection.bytes[way]]);
            let key = self.hasher.hash_one((connection.id, connection.flow));
            // A table that changes while it is read may show a connection twice.
            let earlier = seen.insert(key, counts).or(before.get(&key).copied());
            let is_new = earlier.is_none();
            let earlier = earlier.unwrap_or(if is_first { counts } else { Counts::default() });
            let ends = map.ends(&connection.flow);
            let Some((exit, is_outbound)) =
                map.crossing(ends, connection.flow.family, connection.mark)
            else {
                return;
            };
            let ways = [!is_outbound, is_outbound].map(usize::from);
            let more =
                ways.map(|way| [0, 1].map(|at| counts[way][at].saturating_sub(earlier[way][at])));
            let on_wire =
                more.map(|more| more[1] + hidden_headers(more, connection.flow.family, exit.mtu));
            let tally = &mut found.tally.links[exit.link.index()];
            tally.iter_mut().zip(on_wire).for_each(|(carried, bytes)| carried.all += bytes);
            let [[_, sent], [packets, received]] = more;
            if ends[0] == Place::Here && is_probe(map, &connection.flow) {
                return;
            }
            let is_tcp = connection.flow.protocol == protocol::TCP;
            let is_answered =
                packets >= HEADWAY || (packets > 0 && (!is_tcp || earlier[1] == [0; 2]));
            if is_outbound && sent > 0 && (is_answered || packets == 0) {
                let flows = found.exchanges.entry((exit.link, connection.flow.family, is_answered));
                let flows = flows.or_default();
                if flows.iter().all(|own| own.destination != connection.flow.destination) {
                    // Resolvers must not crowd out the hosts that show something.
                    if flows.is_full() && connection.is_open_tcp {
                        flows.remove(0);
                    }
                    let _ = flows.try_push(connection.flow);
                }
            }
            let Some(mut sample) = sample(map, &connection, ends, is_first) else { return };
            sample.bytes = [sent, received].map(|bytes| bytes.try_into().unwrap_or(u32::MAX));
            let Sample { link, flow: Flow { family, .. }, is_own, .. } = sample;
            // One that has yet to be answered stays as it was noted when it began.
            if is_tcp && (connection.is_open_tcp || packets > 0 || sent > 0 && !is_new) {
                found.awaited.extend(
                    inner_end(map, &connection).map(|flow| ((link, flow), connection.is_open_tcp)),
                );
            }
            let fate = sample.report(&mut self.engine, shared.clock.now());
            // Readings may be further apart than a flow is young.
            let is_young = is_new || fate == Fate::Young;
            for (carried, bytes) in tally.iter_mut().zip(on_wire) {
                carried.young += if is_young { bytes } else { 0 };
                carried.sampled += bytes;
            }
            // The host may be trying a dead link on purpose.
            let is_given_up = !is_own && holds(&shared.given_up, family, link);
            if fate == Fate::Evicted || (fate == Fate::Stranded && is_given_up) {
                found.evicted.push(Eviction::new(map, &connection));
            }
        })?;
        Ok(found)
    }
}

/// Whether a flow of the host's looks like one of its probes.
fn is_probe(map: &Map, flow: &Flow) -> bool {
    matches!(flow.protocol, protocol::ICMP | protocol::ICMPV6)
        || (flow.protocol == protocol::TCP && flow.ports[0] >= prober::FIRST_PORT)
        || map.probed.contains(&(flow.protocol, flow.destination()))
}

/// A connection by a link, as the flow that leaves by that link. Connections to the host are left out.
fn sample(
    map: &Map,
    Connection { flow, mark, .. }: &Connection<'_>,
    ends: [Place; 2],
    is_adopted: bool,
) -> Option<Sample> {
    let link = map.exit(|exit| exit.mark == map.mask.read(*mark))?.link;
    let (flow, is_outbound) = match ends {
        [_, Place::Routed { .. }] => (*flow, true),
        [Place::Routed { .. }, Place::Inside] => (flow.reversed(), false),
        _ => return None,
    };
    let entry = map.way_to(flow.source().ip()).and_then(|way| way.interface);
    let is_own = ends[0] == Place::Here;
    // While sapor runs, it notes for itself which of the connections that do not overflow it has displaced.
    let may_overflow = !is_own && entry.is_some_and(|entry| map.listed.contains(&entry));
    let is_chosen = ends[1] == Place::Routed { usual: Some(link), is_chosen: true };
    Some(Sample {
        is_outbound,
        is_own,
        interface: entry.map(|entry| map.class(entry)),
        is_at_home: is_chosen || !(may_overflow || is_adopted),
        ..Sample::new(flow, link)
    })
}
