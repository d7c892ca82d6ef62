//! The controller and one worker on virtual time, with a calendar and links that lose their carrier or their speed.
//! For `io = "kernel"`, packets go through a model of conntrack, and the gateway stands between that and the engine.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use chrono::{NaiveDate, NaiveDateTime};
use sapor_core::config::{Config, Io, LinkId, Route};
use sapor_core::controller::{Action, Controller, Event, Uplink};
use sapor_core::engine::{Packet, Tracked, Verdict, Worker, placed_by};
use sapor_core::recall::Order;
use sapor_core::units::Rate;

use super::conntrack::Conntrack;
use super::failure::{Failure, has_carrier, slowed_to};
use super::far_end::FarEnd;
use super::transfers::Transfers;

/// A run begins at midnight of this day, with no quota used.
const FIRST_DAY: NaiveDate = NaiveDate::from_ymd_opt(2027, 1, 1).unwrap();

/// Only such a link is probed.
fn is_slowed(failures: &[Failure], link: LinkId) -> bool {
    failures.iter().any(|failure| failure.link == link && failure.rate.is_some())
}

/// A warning for each setting that would change the result on the wire, and cannot here.
pub fn ignored_settings(config: &Config, failures: &[Failure]) -> Vec<String> {
    let mut warnings = Vec::new();
    let has_quota = config.links().iter().any(|link| link.quota.is_some());
    if has_quota && config.forwarder().state.is_some() {
        warnings.push(
            "the file that `state` names is not read, so every `quota` begins unused".to_owned(),
        );
    }
    for (id, link) in config.numbered_links().filter(|&(id, _)| !is_slowed(failures, id)) {
        let Some(probe) = &link.probe else { continue };
        if probe.delay.is_some() || failures.iter().any(|failure| failure.link == id) {
            warnings.push(format!("`probe` has no effect on {}: a link fails only as --fail says, by losing its carrier, which is noticed at once", link.name));
        }
        if config.routes_that_judge(id).next().is_some() {
            warnings.push(format!("`max_loss` and `max_delay` never find {} poor, as only a link that --fail slows is probed", link.name));
        }
    }
    for (_, rule) in config.rules() {
        let Some((own, title)) = rule.conditions.as_ref().zip(rule.title()) else { continue };
        let of_gateway = rule.needing_kernel().next().map(|(key, _)| key);
        if let Some(key) = (!own.macs.is_empty()).then_some("mac").or(of_gateway) {
            warnings.push(format!("`{key}` is not seen here, so {title} has only the traffic that a profile gives it by `rule = {}`", own.number));
        }
    }
    for title in config.routes().iter().filter(|route| route.refuses()).filter_map(Route::title) {
        warnings.push(format!("{title} refuses its flows, which therefore cross no link"));
    }
    warnings
}

pub(super) struct Forwarder {
    pub controller: Controller,
    pub worker: Worker,
    pub conntrack: Option<Conntrack>,
    /// Whether each flow's bytes count, for conntrack or for recall, so that none can be reported in bulk.
    heeds_each_flow: bool,
    /// The connections whose clients have been sent a reset with a sequence number, until the caller takes them.
    pub closed: Vec<(Tracked, u32)>,
    verdicts: Vec<Verdict>,
    pub failures: Vec<Failure>,
    far_ends: Vec<FarEnd>,
    /// That of the run, when the controller was last told the time.
    minute: u64,
    /// Whether a link's state can change, which takes a failure or a quota.
    is_eventful: bool,
    /// The bytes a second from which a flow may be a transfer, if any link has a `min_rate`.
    least_transfer_rate: Option<f64>,
    pub transfers: Transfers,
}

impl Forwarder {
    pub fn new(config: &Config, failures: &[Failure]) -> Result<Self> {
        let config = config.with_links(|id, link| {
            link.probe.take_if(|_| !is_slowed(failures, id));
            // A gateway's link may take its next hop from the host.
            let Some(probe) = &mut link.probe else { return };
            if probe.to.is_empty() && link.via.is_empty() {
                probe.to.push(crate::workload::SERVER.ip());
            }
        });
        let probed = config.numbered_links().filter(|(_, link)| link.probe.is_some());
        let far_ends = probed.map(|(id, link)| FarEnd::new(id, link)).collect();
        let is_eventful =
            !failures.is_empty() || config.links().iter().any(|link| link.quota.is_some());
        let is_gateway = config.forwarder().io == Io::Kernel;
        let workers = if is_gateway { 3 } else { 1 };
        let (controller, mut workers) =
            Controller::new(Arc::new(config), workers, [1, 2, 3, 4], Duration::ZERO, FIRST_DAY)?;
        let engine = controller.engine();
        let mut forwarder = Self {
            least_transfer_rate: engine.least_transfer_rate().map(Rate::bytes_per_second),
            transfers: Transfers::new(controller.config().links().len()),
            conntrack: is_gateway.then(|| Conntrack::new(&controller, &mut workers)),
            heeds_each_flow: is_gateway || engine.recalls_unwatched(),
            closed: Vec::new(),
            controller,
            worker: workers.remove(0),
            verdicts: Vec::new(),
            failures: failures.to_vec(),
            far_ends,
            minute: 0,
            is_eventful,
        };
        forwarder.report_uplinks(Duration::ZERO);
        Ok(forwarder)
    }

    /// Whether a settled flow of so many bytes a second may be counted in bulk. A transfer is known by its own.
    pub fn counts_in_bulk(&self, rate: f64) -> bool {
        !self.heeds_each_flow && self.least_transfer_rate.is_none_or(|least| rate < least)
    }

    /// Where packets go.
    pub fn route(&mut self, now: Duration, packets: &[Packet]) -> &[Verdict] {
        match &mut self.conntrack {
            Some(conntrack) => {
                self.verdicts.clear();
                let send = |packet| conntrack.send(&mut self.worker, now, packet);
                self.verdicts.extend(packets.iter().map(send));
            }
            None => self.worker.route(now, packets, &mut self.verdicts),
        }
        &self.verdicts
    }

    /// Counts a reply that has arrived by a link.
    pub fn receive(&mut self, now: Duration, link: LinkId, reply: Packet) {
        self.controller.recaller.hear(&reply.flow.reversed(), link, reply.bytes);
        match &mut self.conntrack {
            Some(conntrack) => conntrack.carry(now, link, &reply.flow.reversed(), 1, reply.bytes),
            None => self.worker.receive(now, link, &[reply]),
        }
    }

    /// Whether a packet answers a flow that the engine knows.
    pub fn is_reply(&mut self, packet: &Packet) -> bool {
        matches!(self.worker.link_of_request(packet), Some((_, true)))
    }

    /// The link of the flow that a reply answers, or else the default link.
    pub fn link_of_reply(&mut self, now: Duration, reply: &Packet) -> Option<LinkId> {
        let known =
            self.conntrack.as_ref().and_then(|own| own.link_of(&reply.flow.reversed(), now));
        known.or_else(|| Some(self.worker.link_of_request(reply)?.0))
    }

    /// The number of flows that a link has been given so far.
    pub fn placed_on(&self, link: LinkId) -> u64 {
        let allowed = self.conntrack.as_ref().map_or(0, |own| own.allowed[link.index()]);
        placed_by(&self.worker, link) + allowed
    }

    /// Runs a tick that is due, and says whether flows may have to change their links. Carriers change only then.
    pub fn tick(&mut self, now: Duration) -> bool {
        let mut actions = Vec::new();
        let mut answers = Vec::new();
        for end in &mut self.far_ends {
            let carried = self.controller.engine().carried(end.link);
            answers.extend(end.tick(now, carried, slowed_to(&self.failures, end.link, now)));
        }
        answers.sort_by_key(|&(at, _)| at);
        for (at, answer) in answers {
            actions.extend(self.controller.handle(at, Event::ProbeAnswer(answer)));
        }
        let mut has_ended = self.conntrack.as_mut().is_some_and(|conntrack| conntrack.report(now));
        self.controller.tick(now, None);
        for order in self.controller.recaller.take_orders() {
            match order {
                Order::Close { flow, sequence } => self.closed.push((flow, sequence)),
                Order::Move { key, to } => {
                    self.conntrack.iter_mut().for_each(|own| own.shift(&key.flow(), to));
                    has_ended = true;
                }
            }
        }
        if self.least_transfer_rate.is_some() {
            self.transfers.count(self.controller.engine(), now);
        }
        if self.is_eventful {
            self.handle_events(now, &mut actions);
        }
        if let Some(conntrack) = &mut self.conntrack {
            has_ended |= conntrack.obey(now, &self.controller, &actions);
        }
        has_ended || actions.iter().any(|action| matches!(action, Action::Announce { .. }))
    }

    fn handle_events(&mut self, now: Duration, actions: &mut Vec<Action>) {
        actions.extend(self.controller.handle_timeout(now));
        for action in &*actions {
            if let Action::SendProbe(request) = action {
                let ends = self.far_ends.iter_mut().filter(|end| end.link == request.link);
                ends.for_each(|end| end.probe(now, request));
            }
        }
        let minute = now.as_secs() / 60;
        if std::mem::replace(&mut self.minute, minute) != minute {
            let date = NaiveDateTime::from(FIRST_DAY) + now;
            actions.extend(self.controller.handle(now, Event::Date(date)));
        }
        let has_changed = |&Failure { link, .. }: &Failure| {
            has_carrier(&self.failures, link, now) != self.controller.link(link).uplink.is_up()
        };
        if self.failures.iter().any(has_changed) {
            actions.extend(self.report_uplinks(now));
        }
    }

    fn report_uplinks(&mut self, now: Duration) -> Vec<Action> {
        let links = self.controller.config().numbered_links();
        let uplinks = links.map(|(id, link)| {
            Uplink::fixed(link, has_carrier(&self.failures, id, now).then_some(0))
        });
        self.controller.handle(now, Event::Uplinks(uplinks.collect()))
    }
}
