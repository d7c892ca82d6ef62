//! The flows that the kernel carries. `light` has the light ones. This takes the heavy ones from the workers' reports, tells the engine what
//! they carry as a worker would have, and takes them back when they fall silent or their way changes.

use std::sync::Arc;
use std::time::Duration;

use ahash::HashMap;
use anyhow::{Context, Result};
use sapor_core::config::{Config, Io, LinkId};
use sapor_core::engine::{
    Direction, Packet, SharedSetup, Verdict, Worker, account_for, awaits_move, flush_accounts,
    keeps_accounts, reason_of, spend,
};
use sapor_core::wire::Flow;

use super::egress;
use super::light::LightOffloader;
use super::worker::Workers;
use crate::daemon::clock::Clock;
use crate::host::Host;
use crate::io::Port;
use crate::io::offload::{self, Entry, OffloadTable};
use crate::io::xdp::Netdev;
use crate::router::{
    Crossing, EgressPath, HEAVY_PACKETS, Handover, Requests, Shared, View, bypass,
};

/// While flows are refused for want of room, those that are no longer heavy are sought this often.
const REVIEW_EVERY: Duration = Duration::from_secs(1);
/// While the kernel has flows, the ports are described to it again this often.
const DESCRIBE_EVERY: Duration = Duration::from_millis(100);

pub(super) struct Offloader {
    pub table: OffloadTable,
    pub light: LightOffloader,
    clock: Clock,
    /// That which the workers have.
    view: Arc<View>,
    netdev: Option<Netdev>,
    describe_at: Duration,
    heavy_flows: Arc<Requests<Crossing>>,
    flows: HashMap<(Port, Flow), Carried>,
    /// The engine's worker that speaks for the kernel.
    engine: Worker,
    verdicts: Vec<Verdict>,
    shared: Shared,
    /// Those that the kernel has carried so far.
    packets: u64,
    idle: Duration,
    reviewed: Duration,
    /// Whether a flow has been refused since the last review.
    crowded: bool,
}

struct Carried {
    heavy: Crossing,
    path: EgressPath,
    entry: Entry,
    /// The packets since the last review, counted from the threshold in a new flow.
    recent: u64,
}

/// One reading of the engine's clock and of the kernel's.
struct Clocks {
    now: Duration,
    kernel: Duration,
    lag: Duration,
}

impl Clocks {
    fn at(now: Duration) -> Self {
        let (kernel, lag) = offload::clock();
        Self { now, kernel, lag }
    }
}

impl Offloader {
    pub fn new(table: OffloadTable, engine: Worker, config: &Config, workers: &Workers) -> Self {
        let is_xdp = config.forwarder().io == Io::Xdp;
        Self {
            light: LightOffloader::new(&table.light, config.flows().max, workers),
            table,
            clock: workers.threads.clock,
            view: workers.view(),
            netdev: is_xdp.then(Netdev::open).and_then(Result::ok),
            describe_at: Duration::ZERO,
            heavy_flows: Requests::new(workers.threads.supervisor.clone()),
            flows: HashMap::default(),
            engine,
            verdicts: Vec::new(),
            shared: workers.shared.clone(),
            packets: 0,
            idle: config.flows().idle,
            reviewed: Duration::ZERO,
            crowded: false,
        }
    }

    /// A worker's side.
    pub fn handover(&self) -> Handover {
        let tickets = self.table.tickets.clone();
        Handover::new(self.heavy_flows.clone(), tickets, self.light.flows.clone())
    }

    /// Tells the kernel of the ports: at once if they `have_changed`, and otherwise now and then while it has flows.
    pub fn describe_ports(&mut self, host: &Host, have_changed: bool) -> Result<()> {
        let has_flows = !self.flows.is_empty() || self.table.light.cells.used() > 0;
        if have_changed || (has_flows && self.clock.now() >= self.describe_at) {
            self.describe_at = self.clock.now() + DESCRIBE_EVERY;
            let ports = self.view.topology.interfaces().enumerate();
            for (port, interface) in ports.filter(|(_, own)| own.running) {
                let egress = egress::describe(host, interface, self.netdev.as_ref());
                self.table.set_egress(port, egress).context("cannot update the BPF maps")?;
            }
        }
        Ok(())
    }

    pub fn adopt(&mut self, rules: &SharedSetup, idle: Duration) {
        rules.install(&mut self.engine);
        self.idle = idle;
    }

    /// The flows that the kernel has now, and the packets that it has carried so far.
    pub fn totals(&self) -> (u32, u64) {
        let flows = self.flows.len() + self.table.light.cells.carried();
        (flows as u32, self.packets + self.light.packets)
    }

    /// Takes on the ways and the heavy flows that workers have reported.
    pub fn handle_requests(&mut self) {
        self.light.open_ways(&self.table.light, &self.view);
        self.heavy_flows.clone().take().for_each(|heavy| self.hand_over(heavy));
    }

    /// Takes back the light flows of the links that are no longer sound.
    pub fn follow_links(&mut self) {
        self.light.follow_links(&self.table.light, &self.view, &self.engine);
    }

    /// Hands a flow to the kernel, unless things have changed since its worker saw it.
    fn hand_over(&mut self, heavy: Crossing) {
        let key = (heavy.port, heavy.flow);
        let Some(path) = self.view.path(&heavy) else { return };
        let is_new = !self.flows.contains_key(&key);
        if !is_new || !self.is_on_its_link(self.clock.now(), &heavy, 0) || self.may_move(&heavy) {
            return;
        }
        let Some(entry) = self.table.add(heavy.port, &heavy.flow, &path.exit) else {
            self.crowded = true;
            return;
        };
        self.table.light.cells.suspend(&heavy.flow);
        self.flows.insert(key, Carried { heavy, path, entry, recent: HEAVY_PACKETS.into() });
    }

    /// Brings the engine up to date, just before its tick. A flow that the tick will expire is taken
    /// back first, so the kernel never carries one that holds no token.
    pub fn read_counters(&mut self) {
        let now = self.clock.now();
        let review = now >= self.reviewed + REVIEW_EVERY;
        let crowded = review && std::mem::take(&mut self.crowded);
        if review {
            self.reviewed = now;
        }
        let clocks = Clocks::at(now);
        self.table.turn();
        self.light.count(&self.table.light, &self.view, &mut self.engine, &self.shared.requests);
        self.light.tend(now, self.idle, &mut self.table.light, (&self.view, &self.engine));
        self.take_back(|this, flow| {
            let silence = this.account(&clocks, flow);
            let is_light = review && std::mem::take(&mut flow.recent) < HEAVY_PACKETS.into();
            silence.is_none_or(|silence| silence >= this.idle)
                || (crowded && is_light)
                || this.may_move(&flow.heavy)
        });
        flush_accounts(&self.engine);
    }

    /// Accounts for what the untracked light flows have carried since their last sweep.
    pub fn close_accounts(&mut self) {
        if keeps_accounts(&self.engine) {
            self.table.light.cells.settle_all(|account, bytes| spend(&self.engine, account, bytes));
            flush_accounts(&self.engine);
        }
    }

    /// Takes back the flows that would now leave another way.
    pub fn follow(&mut self, view: Arc<View>) {
        self.view = view;
        self.light.close_ways(&self.table.light, &self.view, false);
        self.take_back(|this, flow| this.view.path(&flow.heavy) != Some(flow.path))
    }

    /// Takes back the flows that the engine would now move or refuse, before they send again.
    pub fn review(&mut self) {
        self.light.close_ways(&self.table.light, &self.view, true);
        self.take_back(|this, flow| !this.is_on_its_link(this.clock.now(), &flow.heavy, 0))
    }

    /// Takes back the flows of a link.
    pub fn leave(&mut self, link: LinkId) {
        self.take_back(|_, flow| flow.heavy.link == Some(link))
    }

    fn take_back(&mut self, mut chosen: impl FnMut(&mut Self, &mut Carried) -> bool) {
        let mut flows = std::mem::take(&mut self.flows);
        let taken: Vec<_> = flows.extract_if(|_, flow| chosen(self, flow)).collect();
        self.flows = flows;
        let clocks = Clocks::at(self.clock.now());
        for (_, mut flow) in taken {
            self.table.remove(&flow.entry);
            self.account(&clocks, &mut flow);
        }
    }

    /// Whether the next tick could give a flow another link. The kernel must not have it then, or it would
    /// send by the old link while a worker sends by the new. Nor may it have one whose packets recall must see.
    fn may_move(&self, heavy: &Crossing) -> bool {
        let origin = self.view.topology.origin(heavy.port, heavy.dscp, heavy.sender);
        self.shared.watchlist.wants(&heavy.flow)
            || (heavy.link.is_some() && awaits_move(&self.engine, &heavy.flow, origin))
    }

    /// Shows the engine so many bytes of a flow, and says whether it would send them as the kernel does.
    /// Either way, they count for the link that did carry them.
    fn is_on_its_link(&mut self, at: Duration, heavy: &Crossing, bytes: u32) -> bool {
        let Some(link) = heavy.link else { return true };
        let origin = self.view.topology.origin(heavy.port, heavy.dscp, heavy.sender);
        let packet = |bytes| [Packet::new(heavy.flow, bytes).from(origin)];
        self.engine.route(at, &packet(0), &mut self.verdicts);
        let stays = self.verdicts == [Verdict::Link(link)];
        if stays {
            self.engine.route(at, &packet(bytes), &mut self.verdicts);
        } else {
            self.engine.carry(link, bytes.into(), 0);
            let reason = reason_of(&self.engine, &heavy.flow, origin, link);
            let account = account_for(&heavy.flow, link, Direction::Sent, reason);
            spend(&self.engine, account, bytes.into());
        }
        stays
    }

    /// Tells the engine what the kernel has carried of a flow. Gives the longest that it may have been silent,
    /// or `None` if the engine has moved it.
    fn account(&mut self, clocks: &Clocks, flow: &mut Carried) -> Option<Duration> {
        let usage = self.table.take_usage(&mut flow.entry);
        let silence = clocks.kernel.saturating_sub(usage.seen);
        let seen = clocks.now.saturating_sub(silence.saturating_sub(clocks.lag));
        flow.recent += usage.packets;
        self.packets += usage.packets;
        let mut rest = usage.bytes;
        let mut stays = true;
        while rest > 0 {
            let bytes = u32::try_from(rest).unwrap_or(u32::MAX);
            rest -= u64::from(bytes);
            stays &= self.is_on_its_link(seen, &flow.heavy, bytes);
            if let Some(link) = flow.path.bypassed {
                bypass(&mut self.engine, &flow.heavy.flow, link, bytes);
            }
            if let Some(link) = flow.heavy.from {
                self.engine.receive(seen, link, &[Packet::new(flow.heavy.flow, bytes)]);
            }
        }
        if usage.packets > 0 {
            self.view.note_use(flow.path.hop, &self.shared.requests);
        }
        stays.then_some(silence)
    }
}
