//! What stands in for the daemon: a clock, carriers, and far ends that answer probes or do not.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use chrono::{NaiveDate, NaiveDateTime};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use sapor_core::config::{Config, LinkId};
use sapor_core::controller::{
    Action, Controller, Event, Mode, ProbeAnswer, ProbeRequest, SavedLink, Uplink,
};
use sapor_core::engine::{Flow, Packet, Worker};

use crate::common::links_and_route;

/// Far enough from zero to show a rule that takes the start for it.
const START: Duration = Duration::from_secs(1_000_000);

pub struct Network {
    pub controller: Controller,
    pub worker: Worker,
    /// Milliseconds since the start.
    pub now: u64,
    /// By a link's name: the milliseconds that a probe takes, or none if it is lost. The default is 0.
    pub round_trips: HashMap<&'static str, Option<u64>>,
    /// By a link's name: the chance that a probe is lost.
    pub losses: HashMap<&'static str, f64>,
    pub random: Pcg64,
    /// Addresses that answer no probe, and links whose next hops answer no ARP either.
    pub silent: HashSet<std::net::IpAddr>,
    pub unresolved: HashSet<&'static str>,
    /// Links that lead nowhere beyond their next hops.
    pub cut_off: HashSet<&'static str>,
    pub actions: Vec<(u64, Action)>,
    /// The first link's own.
    pub addresses: Vec<std::net::IpAddr>,
    without_carrier: HashSet<String>,
    answers: Vec<(u64, ProbeAnswer)>,
}

pub fn day(text: &str) -> NaiveDate {
    text.parse().unwrap()
}

pub fn config(settings: &str, links: &[&str], route: &str) -> Config {
    format!("flows.max = 500\n{settings}\n{}{route}", links_and_route(links)).parse().unwrap()
}

impl Network {
    pub fn new(config: Config) -> Self {
        Self::restored(config, Vec::new(), day("2027-01-10"))
    }

    pub fn restored(
        config: Config,
        saved: Vec<SavedLink>,
        today: impl Into<NaiveDateTime>,
    ) -> Self {
        let (mut controller, mut workers) =
            Controller::new(Arc::new(config), 1, [1, 2, 3, 4], START, today).unwrap();
        controller.restore(saved);
        let mut network = Self {
            controller,
            worker: workers.remove(0),
            now: 0,
            round_trips: HashMap::new(),
            losses: HashMap::new(),
            random: Pcg64::seed_from_u64(1),
            silent: HashSet::new(),
            unresolved: HashSet::new(),
            cut_off: HashSet::new(),
            actions: Vec::new(),
            addresses: Vec::new(),
            without_carrier: HashSet::new(),
            answers: Vec::new(),
        };
        network.report_uplinks();
        network
    }

    pub fn time(&self) -> Duration {
        START + Duration::from_millis(self.now)
    }

    pub fn id(&self, name: &str) -> LinkId {
        let links = self.controller.config().links();
        LinkId::new(links.iter().position(|link| link.name == name).unwrap() as u8)
    }

    pub fn name(&self, link: LinkId) -> &str {
        &self.controller.config().links()[link.index()].name
    }

    pub fn handle(&mut self, event: Event) {
        let actions = self.controller.handle(self.time(), event);
        self.carry_out(actions);
    }

    fn carry_out(&mut self, actions: Vec<Action>) {
        for action in actions {
            if let Action::SendProbe(ProbeRequest { link, sequence, to, .. }) = action
                && let Some(delay) = *self.round_trips.get(self.name(link)).unwrap_or(&Some(0))
                && !self.silent.contains(&to)
                && self
                    .losses
                    .get(self.name(link))
                    .copied()
                    .is_none_or(|loss| self.random.random::<f64>() >= loss)
            {
                self.answers.push((self.now + delay, ProbeAnswer { link, sequence, from: to }));
            }
            if let Action::ProbePeer(ProbeRequest { link, sequence, to, .. }, _) = action
                && !self.cut_off.contains(self.name(link))
                && !self.silent.contains(&to)
            {
                self.answers.push((self.now + 20, ProbeAnswer { link, sequence, from: to }));
            }
            self.actions.push((self.now, action));
        }
    }

    /// Lets time pass, and wakes the controller only when it has asked for that or has an answer.
    pub fn wait(&mut self, millis: u64) {
        let end = self.now + millis;
        loop {
            let deadline = self.controller.deadline().saturating_sub(START).as_millis() as u64;
            let answer = self.answers.iter().enumerate().min_by_key(|(_, (at, _))| *at);
            let answer = answer
                .map(|(place, &(at, _))| (at, place))
                .filter(|&(at, _)| at <= deadline.max(self.now));
            let next = answer.map_or(deadline, |(at, _)| at);
            if next > end {
                break;
            }
            self.now = self.now.max(next);
            if let Some((_, place)) = answer {
                let (_, answer) = self.answers.remove(place);
                self.handle(Event::ProbeAnswer(answer));
            } else {
                if self.time() >= self.controller.next_tick() {
                    self.controller.tick(self.time(), None);
                }
                let actions = self.controller.handle_timeout(self.time());
                self.carry_out(actions);
                assert!(self.controller.deadline() > self.time(), "it would never sleep");
            }
        }
        self.now = end;
    }

    /// Lets time pass unseen, as when the machine is suspended.
    pub fn jump(&mut self, millis: u64) {
        self.now += millis;
        self.wait(0);
    }

    fn uplinks(&self, config: &Config) -> Vec<Uplink> {
        let uplink = |link: &sapor_core::config::Link| Uplink {
            is_resolved: [!self.unresolved.contains(&*link.name); 2],
            addresses: if link.name == "fibre" { self.addresses.clone() } else { Vec::new() },
            ..Uplink::fixed(link, (!self.without_carrier.contains(&link.name)).then_some(1))
        };
        config.links().iter().map(uplink).collect()
    }

    pub fn report_uplinks(&mut self) {
        self.handle(Event::Uplinks(self.uplinks(self.controller.config())));
    }

    pub fn set_carrier(&mut self, name: &str, has_carrier: bool) {
        if has_carrier {
            self.without_carrier.remove(name);
        } else {
            self.without_carrier.insert(name.to_owned());
        }
        self.report_uplinks();
    }

    /// Tells of a TCP connection by a link, or of UDP to port 53.
    pub fn exchange(&mut self, name: &str, to: &str, is_answered: bool) {
        let to: std::net::SocketAddr = to.parse().unwrap();
        let from = if to.is_ipv4() { "198.18.0.2:9" } else { "[fd00::2]:9" }.parse().unwrap();
        let flow = Flow::new(if to.port() == 53 { 17 } else { 6 }, from, to).unwrap();
        self.handle(Event::Exchange { link: self.id(name), flow, is_answered });
    }

    pub fn command(&mut self, name: &str, mode: Mode) {
        self.handle(Event::Command { link: self.id(name), mode });
    }

    /// The first half of a reload, after which the worker still has the old rules.
    pub fn begin_reload(&mut self, file: &Config) {
        let plan = self.controller.plan_reload(file).unwrap();
        let uplinks = self.uplinks(&plan.config);
        self.handle(Event::Reload { plan: Box::new(plan), uplinks });
    }

    pub fn finish_reload(&mut self) {
        self.controller.engine().setup().install(&mut self.worker);
        self.handle(Event::WorkersReloaded);
        self.report_uplinks();
    }

    pub fn reload(&mut self, file: &Config) {
        self.begin_reload(file);
        self.finish_reload();
    }

    /// Sends a packet of the flow with this number, which is IPv6 if that is odd, and gives its link.
    pub fn send_one(&mut self, number: u16, bytes: u32) -> Option<&str> {
        let [from, to] = match number % 2 {
            0 => ["198.18.0.2", "198.19.0.1"],
            _ => ["fd00::2", "fd00:19::1"],
        }
        .map(|address| address.parse::<std::net::IpAddr>().unwrap());
        let flow = Flow::new(17, (from, number).into(), (to, 53).into()).unwrap();
        let mut verdicts = Vec::new();
        self.worker.route(self.time(), &[Packet::new(flow, bytes)], &mut verdicts);
        verdicts[0].link().map(|link| self.name(link))
    }

    /// Sends a packet of 1000 bytes of each flow, and counts them by link.
    pub fn send(&mut self, flows: Range<u16>) -> [usize; 3] {
        let links: Vec<_> =
            flows.map(|flow| self.send_one(flow, 1000).map(str::to_owned)).collect();
        ["fibre", "cable", "lte"]
            .map(|name| links.iter().flatten().filter(|&own| own == name).count())
    }

    /// The changes of state since the last call, each as `milliseconds link state (cause)`.
    pub fn news(&mut self) -> Vec<String> {
        let actions = std::mem::take(&mut self.actions);
        let news = actions.into_iter().filter_map(|(at, action)| {
            let Action::Announce { link, state, cause } = action else { return None };
            let cause = cause.map(|cause| format!(" ({})", cause.into_str())).unwrap_or_default();
            Some(format!("{at} {} {}{cause}", self.name(link), state.into_str()))
        });
        news.collect()
    }

    /// When each action of a kind was ordered.
    pub fn times_of(&self, is_it: impl Fn(&Action) -> bool) -> Vec<u64> {
        self.actions.iter().filter(|(_, action)| is_it(action)).map(|&(at, _)| at).collect()
    }

    pub fn used(&self, name: &str) -> u64 {
        self.controller.link(self.id(name)).usage.used()
    }
}
