//! What stands in for the daemon and the kernel: a clock, a host with a LAN and a container, and conntrack's rows.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use chrono::NaiveDate;
use sapor_core::accounts::Journal;
use sapor_core::config::{Config, LinkId};
use sapor_core::controller::{Action, Controller, Event, Mode, ProbeAnswer, ProbeRequest, Uplink};
use sapor_core::engine::{Origin, Worker, keep_accounts};
use sapor_core::gateway::{
    Connection, Counted, Exit, FirstPacket, Gateway, HostRoute, InForce, Layout, Placer, Reading,
    Scanner, Site, Standing,
};
use sapor_core::wire::{Family, Flow, protocol};

use crate::common::links_and_route;
use crate::sums::{Sums, sums};

const START: Duration = Duration::from_secs(1_000_000);
const TICK: Duration = Duration::from_millis(100);
/// The links' interfaces are 1 to 3.
const LAN: u32 = 10;
const DOCKER: u32 = 11;

pub const HOST: &str = "198.18.0.2";
pub const CONTAINER: &str = "198.18.7.2";
pub const SERVER: &str = "198.19.0.1";
/// The router's own, on the first link and on the second.
pub const OWN: [&str; 2] = ["198.18.1.1", "198.18.2.1"];

pub struct Router {
    pub controller: Controller,
    pub gateway: Gateway,
    scanner: Scanner,
    worker: Worker,
    journal: Journal,
    now: Duration,
    ports: u16,
    pub rows: Vec<Connection>,
    /// For the next tick.
    pub counted: [Counted; 3],
    /// Each link's in IPv4, as it was last granted.
    pub allowances: [u32; 3],
    /// Whether the kernel has the table that is wanted.
    pub has_table: bool,
    pub are_quotas_due: bool,
    /// Whether the first link answers its probes, each at the next tick. No other does.
    pub answers_probes: bool,
    answers: Vec<ProbeAnswer>,
    without_carrier: Option<usize>,
}

/// Each link has NAT. `route` is added to the route over them all, and may go on with others.
pub fn config(links: &[&str], route: &str) -> Config {
    let links: Vec<String> = links.iter().map(|keys| format!("nat = true\n{keys}")).collect();
    let links = links_and_route(&links.iter().map(String::as_str).collect::<Vec<_>>());
    let top = "forwarder = { io = 'kernel', interfaces = 'lan0' }\nflows.max = 5000";
    format!("{top}\n{links}{route}").parse().unwrap()
}

fn uplink(config: &Config, link: LinkId) -> Uplink {
    let net = link.index() as u8 + 1;
    let addresses = vec![[198, 18, net, 1].into()];
    Uplink { addresses, ..Uplink::fixed(config.link(link), Some(net.into())) }
}

/// Its default route is by the first link, and it has a route to a resolver by the second.
fn layout(config: &Arc<Config>, standing: Standing) -> Arc<Layout> {
    let links = config.numbered_links().zip(1..);
    let exits = links.map(|((id, _), mark)| Exit::new(config, id, mark, uplink(config, id)));
    let route = |to: &str, link: Option<u8>, interface: u32| {
        let (link, is_subnet) = (link.map(LinkId::new), to.ends_with("/24"));
        let route = HostRoute {
            link,
            interface: Some(interface),
            is_subnet,
            has_detour: !is_subnet,
            is_multipath: false,
        };
        (to.parse().unwrap(), route)
    };
    let site = Site {
        interfaces: vec![(LAN, "lan0".to_owned()), (DOCKER, "docker0".to_owned())],
        own: OWN.map(|own| own.parse::<IpAddr>().unwrap().into()).to_vec(),
        routes: [
            route("198.18.0.0/24", None, LAN),
            route("198.18.7.0/24", None, DOCKER),
            route("198.18.1.0/24", Some(0), 1),
            route("198.19.0.53/32", Some(1), 2),
        ]
        .into(),
        usual: [Some(LinkId::new(0)); 2],
        first_probe_port: 60_000,
        ..Site::default()
    };
    Arc::new(Layout::new(config.clone(), exits.collect(), site, standing))
}

impl Router {
    pub fn new(links: &[&str], route: &str) -> Self {
        Self::adopting(config(links, route), Vec::new())
    }

    /// One that starts with connections in the kernel.
    pub fn adopting(config: Config, rows: Vec<Connection>) -> Self {
        let (config, today) = (Arc::new(config), NaiveDate::from_ymd_opt(2027, 1, 10).unwrap());
        let (controller, mut workers) =
            Controller::new(config.clone(), 3, [1, 2, 3, 4], START, today).unwrap();
        let (layout, setup) = (layout(&config, Standing::default()), controller.engine().setup());
        let gateway = Gateway::new(InForce { layout, setup }, workers.remove(0));
        let journal = Journal::new(ahash::RandomState::with_seeds(1, 2, 3, 4));
        keep_accounts(&mut workers[0], &journal);
        let mut router = Self {
            journal,
            scanner: Scanner::new(gateway.shared.clone(), workers.remove(0)),
            worker: workers.remove(0),
            controller,
            gateway,
            now: START,
            ports: 1000 + rows.len() as u16,
            rows,
            counted: Default::default(),
            allowances: [0; 3],
            has_table: true,
            are_quotas_due: false,
            answers_probes: false,
            answers: Vec::new(),
            without_carrier: None,
        };
        router.unplug(None);
        router.scan();
        router
    }

    pub fn layout(&self) -> Arc<Layout> {
        self.gateway.shared.layout()
    }

    fn handle(&mut self, event: Event) {
        let actions = self.controller.handle(self.now, event);
        self.carry_out(actions);
    }

    fn carry_out(&mut self, actions: Vec<Action>) {
        if let Some(wanted) = self.gateway.follow(self.now, &self.controller, self.has_table) {
            for grant in wanted.grants.iter().filter(|grant| grant.family == Family::V4) {
                self.allowances[grant.mark as usize - 1] = grant.size;
            }
            self.are_quotas_due = wanted.are_quotas_due;
            self.put_in_force(wanted.standing);
        }
        for action in actions {
            if let Action::SendProbe(ProbeRequest { link, sequence, to, .. }) = action
                && self.answers_probes
                && link.index() == 0
            {
                self.answers.push(ProbeAnswer { link, sequence, from: to });
            }
            if let Action::EndConnections { link, family: Family::V4 } = action {
                let layout = self.layout();
                self.rows.retain(|row| layout.marked(row.mark).is_none_or(|own| own.link != link));
            }
        }
    }

    fn put_in_force(&self, standing: Standing) {
        let layout = layout(self.controller.config(), standing);
        let setup = self.controller.engine().setup();
        self.gateway.shared.put_in_force(InForce { layout, setup });
    }

    pub fn command(&mut self, link: u8, mode: Mode) {
        self.handle(Event::Command { link: LinkId::new(link), mode });
    }

    /// Takes the carrier from one link, or from none.
    pub fn unplug(&mut self, link: Option<usize>) {
        self.without_carrier = link;
        self.handle(Event::Uplinks(self.uplinks()));
    }

    fn uplinks(&self) -> Vec<Uplink> {
        let mut uplinks = self.layout().uplinks();
        self.without_carrier.inspect(|&link| uplinks[link].interface = None);
        uplinks
    }

    /// To a file with the same links.
    pub fn reload(&mut self, file: &Config) {
        let plan = Box::new(self.controller.plan_reload(file).unwrap());
        self.handle(Event::Reload { plan, uplinks: self.uplinks() });
        self.put_in_force(self.layout().standing.clone());
        self.gateway.restart();
        self.handle(Event::WorkersReloaded);
    }

    /// The same, between the start of a scan and its first row.
    pub fn reload_as_a_scan_begins(&mut self, file: &Config) {
        let plan = Box::new(self.controller.plan_reload(file).unwrap());
        let (uplinks, standing) = (self.uplinks(), self.layout().standing.clone());
        let mut scan = self.scanner.begin(self.now);
        self.controller.handle(self.now, Event::Reload { plan, uplinks });
        let layout = layout(self.controller.config(), standing);
        self.gateway
            .shared
            .put_in_force(InForce { layout, setup: self.controller.engine().setup() });
        self.controller.handle(self.now, Event::WorkersReloaded);
        assert!(!self.rows.iter().any(|row| scan.must_end(row, self.now)));
        let Ok(()) = scan.finish(|_| Ok::<_, Infallible>(()));
    }

    /// With `meanwhile` between its last row and its end.
    pub fn scan_around(&mut self, meanwhile: impl FnOnce(&Gateway)) {
        let mut scan = self.scanner.begin(self.now);
        let mut kept = self.rows.clone();
        kept.retain(|row| !scan.must_end(row, self.now));
        meanwhile(&self.gateway);
        let Ok(()) = scan.finish(|_| {
            self.rows = kept;
            Ok::<_, Infallible>(())
        });
    }

    pub fn scan(&mut self) {
        self.scan_around(|_| {});
    }

    pub fn note_end(&mut self, connection: &Connection) {
        self.scanner.note_end(&self.layout(), connection);
    }

    /// What has been accounted for since the last call.
    pub fn spent(&self) -> Sums {
        sums(self.journal.take())
    }

    pub fn is_scan_due(&self) -> bool {
        self.scanner.is_due(self.now, self.scanner.period(Duration::ZERO))
    }

    /// One tick, with no scan.
    pub fn tick(&mut self) {
        self.now += TICK;
        std::mem::take(&mut self.answers)
            .into_iter()
            .for_each(|own| self.handle(Event::ProbeAnswer(own)));
        let counted = std::mem::take(&mut self.counted);
        let has_forwarded = counted.iter().any(|link| link.bytes != [0; 2]);
        let links =
            self.controller.config().numbered_links().map(|(id, _)| id).zip(counted).collect();
        self.gateway.count(self.now, &Reading { links, has_forwarded, ..Reading::default() });
        self.controller.tick(self.now, None);
        let actions = self.controller.handle_timeout(self.now);
        self.carry_out(actions);
    }

    /// Lets so many ticks pass, each after a scan.
    pub fn wait(&mut self, ticks: u32) {
        for _ in 0..ticks {
            self.scan();
            self.tick();
        }
    }

    pub fn flow(&mut self, protocol: u8, from: &str, to: &str) -> Flow {
        self.ports += 1;
        let [from, to] = [from, to].map(|own| SocketAddr::new(own.parse().unwrap(), self.ports));
        Flow::new(protocol, from, to).unwrap()
    }

    /// Puts a connection on a link without asking.
    pub fn add_row(&mut self, flow: Flow, link: usize) {
        self.rows.push(Connection {
            id: self.ports.into(),
            mark: self.layout().mask.place(link as u32 + 1),
            as_sent: [flow, flow.reversed()],
            counts: [[1, 60], [1, 60]],
            is_open_tcp: flow.protocol == protocol::TCP,
            ..Connection::default()
        });
    }

    /// What becomes of a first packet: the name of its link, or `left` to the host's routes, `refused` or `dropped`.
    /// The router's own has been routed by the link of its address.
    pub fn begin(&mut self, flow: Flow) -> &'static str {
        let layout = self.layout();
        let from = flow.source().ip().to_string();
        let own_exit = OWN.iter().zip(1..).find(|(own, _)| **own == from).map(|(_, exit)| exit);
        let entry = if from == CONTAINER { DOCKER } else { LAN };
        let (interface, is_listed) = layout.entry(own_exit.is_none().then_some(entry));
        let origin =
            own_exit.map_or(Origin::Wire { interface, dscp: 0, sender: [0; 6] }, |_| Origin::Own);
        let packet = FirstPacket { flow, origin, is_listed, own_exit, mark: 0 };
        let (shared, verdicts) = (&self.gateway.shared, &mut Vec::new());
        let mark = Placer::new(shared, &mut self.worker, verdicts, self.now).mark(&packet);
        match mark {
            None => "dropped",
            Some(0) => "left",
            Some(mark) if mark == layout.mask.no_link() => "refused",
            Some(mark) => {
                self.add_row(flow, mark as usize - 1);
                ["fibre", "cable", "lte"][mark as usize - 1]
            }
        }
    }

    pub fn call(&mut self, from: &str, to: &str) -> &'static str {
        let flow = self.flow(protocol::TCP, from, to);
        self.begin(flow)
    }

    /// Has a row carry so many bytes each way.
    pub fn speak(&mut self, row: usize, bytes: u64) {
        let row = &mut self.rows[row];
        row.counts = row.counts.map(|[packets, before]| [packets + 2, before + bytes]);
        let link = self.gateway.shared.layout().marked(row.mark).unwrap().link;
        self.counted[link.index()].bytes.iter_mut().for_each(|own| *own += bytes);
    }

    /// For each link, the flows that hold a token.
    pub fn holders(&self) -> Vec<u32> {
        self.controller.engine().links().iter().map(|link| link.flows).collect()
    }

    /// The link of each row.
    pub fn links(&self) -> Vec<usize> {
        self.rows.iter().map(|row| self.layout().marked(row.mark).unwrap().link.index()).collect()
    }
}
