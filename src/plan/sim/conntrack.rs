//! What Linux does for a gateway, on virtual time: it asks for a first packet's verdict unless an allowance covers it,
//! keeps the connection on that link, counts, and shows the gateway its rows.
//!
//! Every flow comes from the LAN, and the host's default route is by the first link of the widest route.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use ahash::HashMap;
use sapor_core::config::{Config, FlowKey, LinkId, Route};
use sapor_core::controller::{Action, Controller, Uplink};
use sapor_core::engine::{Origin, Packet, Verdict, Worker};
use sapor_core::gateway::{
    Connection, Counted, Exit, FirstPacket, Gateway, InForce, Layout, Placer, Reading, Scanner,
    Site,
};
use sapor_core::wire::{Family, Flow, protocol};

/// The silences after which Linux forgets an open TCP connection, and any other that has been answered.
const TCP_TIMEOUT: Duration = Duration::from_secs(5 * 24 * 3600);
const TIMEOUT: Duration = Duration::from_secs(120);

/// The silence after which scans pass a connection by, until it speaks again. Once it has no token, only a shared key
/// or failback heeds it.
pub(super) fn shown_for(config: &Config) -> Duration {
    let heeds_silence = |route: &Route| route.key != FlowKey::Flow || route.failback.is_some();
    let idle = config.flows().idle;
    if config.routes().iter().any(heeds_silence) { idle.max(TIMEOUT) } else { idle }
}

struct Row {
    link: LinkId,
    origin: Origin,
    heard_at: Duration,
    /// While scans are shown it, its number and the bytes that it has sent and received since.
    shown: Option<(u32, [u64; 2])>,
}

impl Row {
    fn is_forgotten(&self, flow: &Flow, now: Duration) -> bool {
        let timeout = if flow.protocol == protocol::TCP { TCP_TIMEOUT } else { TIMEOUT };
        self.shown.is_none() && now > self.heard_at + timeout
    }
}

pub(super) struct Conntrack {
    pub gateway: Gateway,
    layout: Arc<Layout>,
    scanner: Scanner,
    next_scan: Duration,
    rows: HashMap<Flow, Row>,
    /// The forgotten ones are removed when there are so many.
    sweep_at: usize,
    /// Those that scans are shown, in order, and how many have been.
    shown: Vec<Flow>,
    numbered: u32,
    /// For each link: its counters since the last tick, what is left of its allowances, and what they have let by.
    counted: Vec<Counted>,
    allowances: Vec<[u32; 2]>,
    pub allowed: Vec<u64>,
    verdicts: Vec<Verdict>,
}

impl Conntrack {
    /// It takes two of the workers.
    pub fn new(controller: &Controller, workers: &mut Vec<Worker>) -> Self {
        let config = controller.config();
        let exit = |((id, link), mark)| Exit::new(config, id, mark, Uplink::fixed(link, None));
        let exits = config.numbered_links().zip(1..).map(exit).collect();
        let usual = Family::BOTH.map(|family| {
            let prefixes = config.prefixes().filter(|(to, _)| Family::of(to.addr()) == family);
            let (_, (route, _)) = prefixes.min_by_key(|(to, _)| to.prefix_len())?;
            Some(config.routes()[usize::from(route)].links[0])
        });
        let site = Site { usual, ..Site::default() };
        let layout = Arc::new(Layout::new(config.clone(), exits, site, Default::default()));
        let in_force = InForce { layout: layout.clone(), setup: controller.engine().setup() };
        let gateway = Gateway::new(in_force, workers.remove(1));
        let mut scanner = Scanner::new(gateway.shared.clone(), workers.remove(1));
        let Ok(()) = scanner.begin(Duration::ZERO).finish(|_| Ok::<_, Infallible>(()));
        let links = layout.exits.len();
        Self {
            gateway,
            layout,
            scanner,
            next_scan: Duration::ZERO,
            rows: HashMap::default(),
            sweep_at: 0,
            shown: Vec::new(),
            numbered: 0,
            counted: vec![Counted::default(); links],
            allowances: vec![[0; 2]; links],
            allowed: vec![0; links],
            verdicts: Vec::new(),
        }
    }

    pub fn link_of(&self, flow: &Flow, now: Duration) -> Option<LinkId> {
        self.rows.get(flow).filter(|row| !row.is_forgotten(flow, now)).map(|row| row.link)
    }

    /// Gives a connection another link.
    pub fn shift(&mut self, flow: &Flow, link: LinkId) {
        self.rows.entry(*flow).and_modify(|row| row.link = link);
    }

    /// Where a packet from the LAN goes.
    pub fn send(&mut self, engine: &mut Worker, now: Duration, packet: &Packet) -> Verdict {
        let &Packet { flow, origin, bytes, .. } = packet;
        let known = self.link_of(&flow, now).map(Verdict::Link);
        let verdict = known.or_else(|| self.spend_allowance(&flow)).unwrap_or_else(|| {
            let mut placer = Placer::new(&self.gateway.shared, engine, &mut self.verdicts, now);
            placer.mark(&FirstPacket::from_lan(flow, origin));
            placer.verdict().unwrap_or(Verdict::NoRoute)
        });
        let Some(link) = verdict.link() else { return verdict };
        if known.is_none() {
            self.rows.insert(flow, Row { link, origin, heard_at: now, shown: None });
        }
        self.carry(now, link, &flow, 0, bytes);
        verdict
    }

    fn spend_allowance(&mut self, flow: &Flow) -> Option<Verdict> {
        let (link, family) = (self.layout.usual(flow.family)?, flow.family as usize);
        let exceptions = self.layout.exit_of(link)?.allows_all_but[family].as_ref()?;
        if exceptions.iter().any(|to| to.contains(&flow.destination().ip())) {
            return None;
        }
        let left = &mut self.allowances[link.index()][family];
        *left = left.checked_sub(1)?;
        self.counted[link.index()].allowed += 1;
        self.allowed[link.index()] += 1;
        Some(Verdict::Link(link))
    }

    /// Counts bytes that a flow sends by a link, or with `way` 1 receives.
    pub fn carry(&mut self, now: Duration, link: LinkId, flow: &Flow, way: usize, bytes: u32) {
        self.counted[link.index()].bytes[way] += u64::from(bytes);
        let row = self.rows.get_mut(flow).filter(|row| !row.is_forgotten(flow, now));
        let Some(row) = row else { return };
        row.heard_at = row.heard_at.max(now);
        let (_, counts) = row.shown.get_or_insert_with(|| {
            self.shown.push(*flow);
            self.numbered = self.numbered.wrapping_add(1);
            (self.numbered, [0; 2])
        });
        counts[way] += u64::from(bytes);
    }

    /// Shows the gateway what it should see before a tick, and says whether that has ended a connection.
    pub fn report(&mut self, now: Duration) -> bool {
        let has_ended = now >= self.next_scan && self.scan(now);
        let counted = self.counted.iter_mut().map(std::mem::take);
        let links = (0..).map(LinkId::new).zip(counted).collect();
        self.gateway.count(now, &Reading { links, ..Reading::default() });
        has_ended
    }

    fn scan(&mut self, now: Duration) -> bool {
        self.next_scan = now + self.scanner.period(Duration::ZERO);
        let (before, shown_for) = (self.rows.len(), shown_for(&self.layout.config));
        let mut scan = self.scanner.begin(now);
        self.shown.retain(|flow| {
            let Some(row) = self.rows.get_mut(flow) else { return false };
            let (id, bytes) = row.shown.unwrap_or_default();
            let Exit { mark, mtu, .. } = self.layout.exits[row.link.index()];
            let connection = Connection {
                id,
                mark: self.layout.mask.place(mark),
                as_sent: [*flow, flow.reversed()],
                counts: bytes.map(|bytes| [bytes.div_ceil(mtu), bytes]),
                origin: row.origin,
                ..Connection::default()
            };
            if scan.must_end(&connection, now) {
                self.rows.remove(flow);
                return false;
            }
            row.shown.take_if(|_| now > row.heard_at + shown_for).is_none()
        });
        let Ok(()) = scan.finish(|_| Ok::<_, Infallible>(()));
        let has_ended = self.rows.len() < before;
        if self.rows.len() >= self.sweep_at {
            self.rows.retain(|flow, row| !row.is_forgotten(flow, now));
            self.sweep_at = 2 * self.rows.len();
        }
        has_ended
    }

    /// Does what the gateway and the controller want after a tick, and says whether that has ended a connection.
    pub fn obey(&mut self, now: Duration, controller: &Controller, actions: &[Action]) -> bool {
        let wanted = self.gateway.follow(now, controller, true);
        for grant in wanted.into_iter().flat_map(|wanted| wanted.grants) {
            self.allowances[grant.mark as usize - 1][grant.family as usize] = grant.size;
        }
        let before = self.rows.len();
        for action in actions {
            if let &Action::EndConnections { link, family } = action {
                self.rows.retain(|flow, row| (row.link, flow.family) != (link, family));
                self.shown.retain(|flow| self.rows.contains_key(flow));
            }
        }
        self.rows.len() < before
    }
}
