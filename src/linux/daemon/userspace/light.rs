//! The light flows that the kernel carries. Workers hand them over one by one, and the engine asks about each when it
//! looks at it. This opens and closes their ways, tells the engine what those carry, and keeps room in the table.

use std::sync::Arc;
use std::time::Duration;

use ahash::HashMap;
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use sapor_core::engine::{
    Carrier, Class, Direction, LinkSet, News, Worker, count_bytes, keeps_accounts, sound_links,
    spend,
};
use sapor_core::wire::Flow;

use super::worker::Workers;
use crate::io::offload::cells::{CLOCK_SHIFT, Cells};
use crate::io::offload::{self, LightTable};
use crate::router::{LightFlows, LightWay, Requests, View, Ways};

/// The rest of their numbers are for those that have just been closed.
const MAX_OPEN_WAYS: usize = 1500;
const SWEEP_TAKES: Duration = Duration::from_secs(4);
/// For a cell that the engine does not ask about. Its clock goes round some time after.
const LONGEST_SILENCE: Duration = Duration::from_secs(40);
/// The table grows fourfold when this share of its cells is in use, since each flow must then be handed over again.
const CROWDED: f64 = 0.6;
const GROWTH: usize = 4;
/// It grows to 16 bytes for each flow of `max`, or to so many rows if that is more.
const FLOWS_PER_ROW: usize = 4;
const AMPLE_ROWS: usize = 1 << 19;

pub(super) struct LightOffloader {
    pub flows: Arc<LightFlows>,
    /// The way of each number, with whether it is open, until no cell can name it any more.
    ways: HashMap<u16, (LightWay, bool)>,
    /// Those that were closed before the present sweep began, and since.
    closed: [Vec<u16>; 2],
    sound: [LinkSet; 2],
    /// The cells that the table has outgrown, until the engine has had their news.
    outgrown: Arc<Outgrown>,
    most_rows: usize,
    swept_rows: usize,
    swept_at: Duration,
    /// Those that the kernel has carried so far.
    pub packets: u64,
}

type Outgrown = Mutex<Vec<(Arc<Cells>, Duration)>>;

/// The engine's side.
struct Collector {
    flows: Arc<LightFlows>,
    outgrown: Arc<Outgrown>,
    /// The cells, as they were at a tick.
    tables: (u64, Vec<Arc<Cells>>),
    /// The most by which a packet came after the time that a cell shows.
    lag: u64,
}

impl Carrier for Collector {
    fn collect(&mut self, flow: &Flow, class: Option<Class>, now: u64) -> Option<News> {
        if std::mem::replace(&mut self.tables.0, now) != now {
            self.tables.1 = self.outgrown.lock().iter().map(|(cells, _)| cells.clone()).collect();
            self.tables.1.push(self.flows.ways.load().cells.clone());
        }
        let nanos = self.flows.nanos(Duration::from_millis(now));
        let units = nanos >> CLOCK_SHIFT;
        let all = self.tables.1.iter().filter_map(|cells| cells.collect(flow, class, units));
        let each = all.map(|usage| {
            let latest = (units.wrapping_add_signed(-usage.silence) << CLOCK_SHIFT) + self.lag;
            // It may have come since the tick began. Only a long freeze makes it seem later still.
            let ahead = (latest.wrapping_sub(nanos) as i64).div_euclid(1_000_000) + 1;
            News { seen: now.saturating_add_signed(ahead.min(1000)), bytes: usage.bytes }
        });
        each.reduce(|a, b| News { seen: a.seen.max(b.seen), bytes: a.bytes + b.bytes })
    }
}

impl LightOffloader {
    pub fn new(table: &LightTable, max_flows: u32, workers: &Workers) -> Self {
        let now = workers.threads.clock.now();
        let ways = Ways {
            cells: table.cells.clone(),
            topology: workers.view().topology.clone(),
            numbers: HashMap::default(),
            has_room: true,
            edition: 0,
        };
        let wanted = Requests::new(workers.threads.supervisor.clone());
        let clock_offset = offload::clock().0.as_nanos().wrapping_sub(now.as_nanos()) as u64;
        let flows = LightFlows { ways: ArcSwap::from_pointee(ways), wanted, clock_offset };
        let max_flows = max_flows as usize;
        Self {
            flows: Arc::new(flows),
            ways: HashMap::default(),
            closed: Default::default(),
            sound: Default::default(),
            outgrown: Arc::default(),
            most_rows: (max_flows / FLOWS_PER_ROW).max(max_flows.min(AMPLE_ROWS)),
            swept_rows: 0,
            swept_at: now,
            packets: 0,
        }
    }

    pub fn carrier(&self) -> Box<dyn Carrier> {
        let lag = offload::clock().1.as_nanos() as u64 + (1 << CLOCK_SHIFT);
        let (flows, outgrown) = (self.flows.clone(), self.outgrown.clone());
        Box::new(Collector { flows, outgrown, tables: Default::default(), lag })
    }

    fn publish(&self, table: &LightTable, view: &View) {
        let open = self.ways.iter().filter(|(_, (_, is_open))| *is_open);
        let numbers: HashMap<_, _> = open.map(|(&number, &(way, _))| (way, number)).collect();
        let (cells, topology) = (table.cells.clone(), view.topology.clone());
        let has_room = numbers.len() < MAX_OPEN_WAYS && self.ways.len() < LightTable::WAYS.len();
        let edition = self.flows.ways.load().edition.wrapping_add(1);
        self.flows.ways.store(Arc::new(Ways { cells, topology, numbers, has_room, edition }));
    }

    fn is_sound(&self, way: &LightWay, view: &View) -> bool {
        let mut links = way.link.into_iter().chain(way.from);
        links.all(|link| self.sound[way.path.hop.family as usize].contains(link))
            && view.still_has(&way.path)
    }

    /// Opens the ways that workers have asked for.
    pub fn open_ways(&mut self, table: &LightTable, view: &View) {
        let mut open = None;
        let flows = self.flows.clone();
        for way in flows.wanted.take() {
            let open = open.get_or_insert_with(|| flows.ways.load().numbers.clone());
            if open.len() < MAX_OPEN_WAYS
                && !open.contains_key(&way)
                && self.is_sound(&way, view)
                && let Some(number) =
                    LightTable::WAYS.into_iter().find(|own| !self.ways.contains_key(own))
            {
                table.open(number, way.port, &way.path.exit);
                open.insert(way, number);
                self.ways.insert(number, (way, true));
            }
        }
        if open.is_some_and(|open| open.len() > flows.ways.load().numbers.len()) {
            self.publish(table, view);
        }
    }

    /// Closes the ways by links that are no longer sound, if the links have changed.
    pub fn follow_links(&mut self, table: &LightTable, view: &View, engine: &Worker) {
        if std::mem::replace(&mut self.sound, sound_links(engine)) != self.sound {
            self.close_ways(table, view, false);
        }
    }

    /// Closes the ways that are not sound, or all. Another topology could send any flow elsewhere, and so closes all.
    pub fn close_ways(&mut self, table: &LightTable, view: &View, all: bool) {
        let all = all || !Arc::ptr_eq(&self.flows.ways.load().topology, &view.topology);
        let mut ways = std::mem::take(&mut self.ways);
        for (&number, (way, is_open)) in &mut ways {
            if *is_open && (all || !self.is_sound(way, view)) {
                *is_open = false;
                table.close(number);
                self.closed[1].push(number);
            }
        }
        self.ways = ways;
        self.publish(table, view);
    }

    /// Tells the engine what each way has carried.
    pub fn count(&mut self, table: &LightTable, view: &View, engine: &mut Worker, hops: &Requests) {
        for (&number, (way, _)) in &self.ways {
            let classes = [Class::Young, Class::Settled, Class::Untracked];
            for (class, [packets, bytes]) in classes.into_iter().zip(table.take_counts(number)) {
                if packets == 0 {
                    continue;
                }
                self.packets += packets;
                let crossed = [
                    (way.link, Direction::Sent, class),
                    (way.from, Direction::Received, class),
                    (way.path.bypassed, Direction::Sent, Class::Untracked),
                ];
                for (link, direction, class) in crossed {
                    link.inspect(|&link| count_bytes(engine, link, direction, class, bytes));
                }
                view.note_use(way.path.hop, hops);
            }
        }
    }

    /// Sweeps the rows that are due, and makes more if they are crowded.
    pub fn tend(
        &mut self,
        now: Duration,
        idle: Duration,
        table: &mut LightTable,
        (view, engine): (&View, &Worker),
    ) {
        let cells = table.cells.clone();
        let spend = |account, bytes| spend(engine, account, bytes);
        let elapsed = now - std::mem::replace(&mut self.swept_at, now);
        let share = elapsed.div_duration_f64(SWEEP_TAKES).min(1.0);
        let rows = (share * cells.rows() as f64).ceil() as usize;
        // By then the engine has asked about every flow of an outgrown table, too.
        let longest = (idle + elapsed + Duration::from_secs(1)).min(LONGEST_SILENCE);
        if cells.used() > 0 {
            let mut is_open = vec![false; LightTable::WAYS.end.into()];
            self.ways.iter().for_each(|(&number, own)| is_open[usize::from(number)] = own.1);
            let times =
                [self.flows.nanos(now), longest.as_nanos() as u64].map(|ns| ns >> CLOCK_SHIFT);
            cells.sweep(self.swept_rows, rows, times, |way| is_open[usize::from(way)], spend);
        }
        self.swept_rows += rows;
        if self.swept_rows >= cells.rows() {
            self.swept_rows = 0;
            if !self.closed[0].is_empty() {
                self.closed[0].drain(..).for_each(|number| _ = self.ways.remove(&number));
                self.publish(table, view);
            }
            self.closed.swap(0, 1);
        }
        self.outgrown.lock().retain(|&(_, since)| now < since + longest.min(LONGEST_SILENCE / 2));
        let rows = self.most_rows.min(GROWTH * cells.rows());
        let room = Cells::PER_ROW * cells.rows();
        if rows > cells.rows() && cells.used() as f64 > CROWDED * room as f64 {
            match table.replace_cells(rows) {
                Ok(old) => {
                    if keeps_accounts(engine) {
                        old.settle_all(spend);
                    }
                    self.outgrown.lock().push((old, now));
                }
                Err(error) => {
                    tracing::warn!("cannot make room for more offloaded flows: {error}");
                    self.most_rows = 0;
                }
            }
            self.publish(table, view);
        }
    }
}
