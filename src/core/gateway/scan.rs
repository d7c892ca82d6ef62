//! A *scan* goes through conntrack's table, tells the engine which connections are there and what they carry, and
//! finds those that must end.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ahash::{HashMap, HashSet, RandomState};
use arrayvec::ArrayVec;

use super::connection::{Connection, hidden_headers};
use super::domains::Learned;
use super::layout::{Layout, Place};
use super::shared::{InForce, SharedState, Tally};
use crate::config::{Config, LinkId};
use crate::controller::{Event, has_same_rules};
use crate::engine::{
    Facts, Fate, Sample, SharedSetup, Worker, check_flows_again, expect_samples, flush_accounts,
    keeps_accounts,
};
use crate::wire::{Flow, Mac, protocol};

/// Slow scans are put off, but no further than this.
const LATEST: Duration = Duration::from_secs(1);
/// The table is scanned at least this often while nothing is forwarded, which is within the engine's trust in a sample.
const AT_REST: Duration = Duration::from_secs(9);
/// Scans take one part in so many of the time: at most the first within [`LATEST`], and at most the
/// second whatever that says. Even an empty table takes milliseconds, as the kernel visits every bucket.
const DUTIES: [u32; 2] = [100, 4];
/// A TCP connection that receives so many packets between two scans works both ways. A far end that hears
/// nothing soon sends them one at a time.
const TWO_WAY_PACKETS: u64 = 2;
const EXCHANGES: usize = 4;
const STRANGERS: usize = 16;
/// Longer than the controller waits before it has a link's broken connections reset.
const AWAITED_FOR: Duration = Duration::from_secs(10);
/// No one outside knows a connection's number, so this needs no secret.
const HASHER: RandomState = RandomState::with_seeds(1, 2, 3, 4);

pub struct Scanner {
    shared: Arc<SharedState>,
    engine: Worker,
    /// That of the last scan.
    config: Arc<Config>,
    /// Each connection's counts at the last scan, and at this one, by a hash of its number and its flow.
    known: [HashMap<u64, [[u64; 2]; 2]>; 2],
    /// The counts of those that the last scan no longer found, whose ends may have yet to be told.
    gone: HashMap<u64, [[u64; 2]; 2]>,
    /// When the last scan began. The first takes what it finds for silent, as no one knows when that last spoke.
    began_at: Option<Duration>,
}

/// One pass through the table.
pub struct Scan<'a> {
    scanner: &'a mut Scanner,
    pub layout: Arc<Layout>,
    setup: SharedSetup,
    /// Whoever scans gives the host's, if a rule has a `mac`.
    pub neighbours: HashMap<IpAddr, Mac>,
    /// Some of the sources on its subnets that are not among those, with their interfaces, for it to resolve.
    pub strangers: HashSet<(u32, IpAddr)>,
    began_at: Duration,
    /// What had begun within an allowance by then.
    unseen: HashMap<LinkId, u32>,
    tally: Tally,
    /// A few flows of each link and family that were answered, and a few that were not.
    exchanges: BTreeMap<(LinkId, u8, bool), ArrayVec<Flow, EXCHANGES>>,
    /// With whether each is still open.
    awaited: Vec<((LinkId, Flow), bool)>,
}

impl Scanner {
    pub fn new(shared: Arc<SharedState>, engine: Worker) -> Self {
        let config = shared.layout().config.clone();
        expect_samples(&engine, config.scan_period());
        Self {
            shared,
            engine,
            config,
            known: Default::default(),
            gone: HashMap::default(),
            began_at: None,
        }
    }

    /// Sets the time from one scan to the next, given how long the last one took.
    pub fn period(&self, took: Duration) -> Duration {
        let usual = self.shared.layout().config.scan_period();
        let period = usual.max(took * DUTIES[0]).min(LATEST).max(took * DUTIES[1]);
        expect_samples(&self.engine, period);
        period
    }

    /// Whether a scan is worth its time now, or can wait for another period.
    pub fn is_due(&self, now: Duration, period: Duration) -> bool {
        let busy_until = self.shared.notes.lock().busy_until;
        self.began_at.is_none_or(|last| last < busy_until || now + period >= last + AT_REST)
    }

    /// Accounts for what a connection that has ended has carried since it was last scanned, if it ever was. Tell it
    /// before the second scan that misses the connection.
    pub fn note_end(&mut self, layout: &Layout, connection: &Connection) {
        let key = HASHER.hash_one((connection.id, connection.flow()));
        let earlier = self.known[0].remove(&key).or_else(|| self.gone.remove(&key));
        connection.account(&self.engine, layout, earlier.unwrap_or_default());
    }

    pub fn begin(&mut self, now: Duration) -> Scan<'_> {
        let InForce { layout, setup } = self.shared.in_force();
        setup.install(&mut self.engine);
        // A reload does not wait for a scan, which may then have passed connections by the old rules.
        let last = std::mem::replace(&mut self.config, layout.config.clone());
        if !Arc::ptr_eq(&last, &self.config) && !has_same_rules(&last, &self.config) {
            check_flows_again(&self.engine);
        }
        let unseen = self.shared.notes.lock().unseen.clone();
        let (neighbours, strangers, tally, exchanges, awaited) = Default::default();
        Scan {
            scanner: self,
            layout,
            setup,
            neighbours,
            strangers,
            began_at: now,
            unseen,
            tally,
            exchanges,
            awaited,
        }
    }
}

impl Scan<'_> {
    /// Takes in a connection, and says whether it must end.
    pub fn must_end(&mut self, connection: &Connection, now: Duration) -> bool {
        let Scanner { shared, engine, known: [before, seen], began_at, .. } = &mut *self.scanner;
        let (layout, is_first) = (&*self.layout, began_at.is_none());
        let (&Connection { mark, counts, is_open_tcp, .. }, flow) = (connection, connection.flow());
        let was_refused = connection.is_bare && layout.mask.read(mark) == layout.mask.no_link();
        let key = HASHER.hash_one((connection.id, flow));
        // A table that changes while it is read may show a connection twice.
        let earlier = seen.insert(key, counts).or_else(|| before.remove(&key));
        let is_new = earlier.is_none();
        let earlier = earlier.unwrap_or(if is_first { counts } else { [[0; 2]; 2] });
        if keeps_accounts(engine) {
            connection.account(engine, layout, earlier);
        }
        let ends = connection.ends(layout);
        let [is_outbound, is_inbound] = ends.map(|end| matches!(end, Place::Here | Place::Inside));
        // One without a link's mark is taken to follow the default route.
        let exit = layout.marked(mark).or_else(|| layout.exit_of(layout.usual(flow.family)?));
        let Some(exit) = exit.filter(|_| is_outbound != is_inbound) else { return was_refused };
        let more = connection.since(earlier, is_outbound);
        let on_wire = more.map(|more| more[1] + hidden_headers(more, flow.family, exit.mtu));
        let tally = &mut self.tally.links[exit.link.index()];
        tally.iter_mut().zip(on_wire).for_each(|(carried, bytes)| carried.all += bytes);
        let [[_, sent], [packets, received]] = more;
        if ends[0] == Place::Here && layout.is_probe(&flow) {
            return was_refused;
        }
        let is_tcp = flow.protocol == protocol::TCP;
        let is_answered =
            packets >= TWO_WAY_PACKETS || (packets > 0 && (!is_tcp || earlier[1] == [0; 2]));
        if is_outbound && sent > 0 && (is_answered || packets == 0) {
            let flows = self.exchanges.entry((exit.link, flow.family as u8, is_answered));
            note_exchange(flows.or_default(), flow, is_open_tcp);
        }
        let Some(mut sample) = connection.sample(layout, ends, is_first) else {
            return was_refused;
        };
        sample.bytes = [sent, received].map(|bytes| bytes.try_into().unwrap_or(u32::MAX));
        // One that has yet to be answered stays as it was noted when it began.
        if is_tcp && (is_open_tcp || packets > 0 || sent > 0 && !is_new) {
            let inner_end = connection.inner_end(layout, ends);
            self.awaited.extend(inner_end.map(|flow| ((exit.link, flow), is_open_tcp)));
        }
        let [from, to] = [sample.flow.source().ip(), sample.flow.destination().ip()];
        let sender = self.neighbours.get(&from).copied();
        let is_busy = sent > 0 && ends[0] == Place::Inside;
        if layout.has_macs && sender.is_none() && is_busy && self.strangers.len() < STRANGERS {
            let subnet = layout.host_route(from).filter(|route| route.is_subnet);
            self.strangers.extend(subnet.and_then(|route| Some((route.interface?, from))));
        }
        let mut domains = layout.has_domains.then(|| shared.domains.lock());
        domains.iter_mut().for_each(|own| own.note_use(to, now));
        let facts = Facts {
            sender,
            domains: domains.as_ref().map(|own| own.of(Learned::Address(to))),
            ..sample.facts
        };
        if matches!(ends[1], Place::Unrouted { .. }) {
            let facts = Facts { is_own: ends[0] == Place::Here, ..facts };
            return self
                .setup
                .classifier()
                .forbidding_unrouted(&layout.config, &flow, &facts, exit.link)
                .is_some();
        }
        let fate = Sample { facts, ..sample }.report(engine, now);
        drop(domains);
        // Scans may be further apart than a flow is young.
        let is_young = is_new || fate == Fate::Young;
        for (carried, bytes) in tally.iter_mut().zip(on_wire) {
            carried.young += if is_young { bytes } else { 0 };
            carried.sampled += bytes;
        }
        // The host may be trying a dead link on purpose.
        let is_given_up =
            ends[0] != Place::Here && shared.given_up[flow.family as usize].contains(exit.link);
        fate == Fate::Evicted || (fate == Fate::Stranded && is_given_up)
    }

    /// Passes on what was found, and has `end` end the connections that must. After a change of layout it does not,
    /// as the engine may have judged by rules or marks that no longer hold.
    pub fn finish<E>(self, end: impl FnOnce(&Layout) -> Result<(), E>) -> Result<(), E> {
        let Scanner { shared, engine, known, gone, began_at, .. } = self.scanner;
        flush_accounts(engine);
        let since = began_at.replace(self.began_at).unwrap_or_default();
        gone.clear();
        gone.extend(known[0].drain().filter(|_| keeps_accounts(engine)));
        known.swap(0, 1);
        let exchanges = self.exchanges.into_iter().flat_map(|((link, _, is_answered), flows)| {
            flows.into_iter().map(move |flow| Event::Exchange { link, flow, is_answered })
        });
        let mut notes = shared.notes.lock();
        for (link, seen) in self.unseen {
            notes.unseen.entry(link).and_modify(|unseen| *unseen -= seen);
        }
        let tally = Tally { span: self.began_at - since, ..self.tally };
        notes.tally.get_or_insert_default().add(&tally);
        notes.exchanges = exchanges.collect();
        drop(notes);
        for part in self.awaited.chunks(1024) {
            let mut all = shared.awaited.lock();
            for &(key, is_open) in part {
                _ = if is_open { all.insert(key, self.began_at) } else { all.remove(&key) };
            }
        }
        shared.awaited.lock().retain(|_, seen| since < *seen + AWAITED_FOR);
        if Arc::ptr_eq(&self.layout, &shared.layout()) {
            end(&self.layout)?;
            shared.notes.lock().enforced_at = self.began_at;
        }
        Ok(())
    }
}

/// Adds a flow to a few that go to different hosts. Resolvers must not crowd out the hosts that show something.
fn note_exchange(flows: &mut ArrayVec<Flow, EXCHANGES>, flow: Flow, is_open_tcp: bool) {
    if flows.iter().all(|own| own.destination != flow.destination) {
        if flows.is_full() && is_open_tcp {
            flows.remove(0);
        }
        let _ = flows.try_push(flow);
    }
}
