//! A running forwarder's figures. The field names here are those of `sapor status --json`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use chrono::NaiveDate;
use serde::{Deserialize, Serialize};

use crate::config::{Config, Link, LinkId};
use crate::daemon::supervisor::Supervisor;
use crate::engine::live::{Direction, Limit};
use crate::engine::{LinkStatus, Survey};
use crate::plan::live::Period;
use crate::units::Rate;

/// With fewer, even the rate of arrivals is uncertain by over a tenth.
const FEW_FLOWS: f64 = 100.0;

/// The whole forwarder. `docs/commands.md` describes each field.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Status {
    pub io: String,
    pub workers: usize,
    pub uptime_seconds: u64,
    pub flows: u32,
    pub pinned_flows: u32,
    pub max_flows: u32,
    pub sent_packets: u64,
    pub untracked_packets: u64,
    pub offload: bool,
    pub offloaded_flows: u32,
    pub offloaded_packets: u64,
    pub gsf_f: f64,
    pub gsf_t: f64,
    pub reloads: u64,
    pub refused_reloads: u64,
    pub state_error: Option<String>,
    pub observed_seconds: u64,
    pub links: Vec<LinkReport>,
    pub routes: Vec<RouteReport>,
    pub drops: BTreeMap<String, u64>,
}

/// One link. `docs/commands.md` describes each field.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct LinkReport {
    pub name: String,
    pub interface: String,
    pub up: bool,
    pub state: String,
    pub cause: Option<String>,
    pub capacity_bps: u64,
    pub target_bps: u64,
    pub load_bps: u64,
    pub mean_flow_rate_bps: u64,
    pub download_target_bps: Option<u64>,
    pub download_load_bps: u64,
    #[serde(default)]
    pub sustained_load_bps: u64,
    #[serde(default)]
    pub download_sustained_load_bps: u64,
    pub flows: u32,
    pub tokens: u32,
    pub full: Option<Full>,
    pub admitted_flows: u64,
    pub overflowed_flows: u64,
    pub forced_flows: u64,
    pub moved_flows: u64,
    pub gsf_f: f64,
    pub gsf_t: f64,
    pub sent_bytes: u64,
    pub received_bytes: u64,
    pub failures: u64,
    pub probe_loss: Option<f64>,
    pub probe_delay_seconds: Option<f64>,
    pub quota_bytes: Option<u64>,
    pub used_bytes: u64,
    pub next_reset: NaiveDate,
}

/// Why a link that is up has no free token. `docs/commands.md` lists the causes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Full {
    pub cause: String,
    pub download: bool,
}

/// One route that has been offered flows. `docs/commands.md` describes each field.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct RouteReport {
    pub to: String,
    pub default_link: String,
    pub offered_flows: u64,
    pub measured_overflow: f64,
    pub predicted_overflow: Option<f64>,
}

/// A status, less what takes long to work out, and the means to do that on another thread.
pub(in crate::daemon) struct Snapshot {
    status: Status,
    config: Arc<Config>,
    survey: Survey,
    period: Period,
    now: Duration,
}

impl LinkReport {
    /// Its state, with the cause if it has one.
    pub fn condition(&self) -> String {
        self.cause
            .as_ref()
            .map_or_else(|| self.state.clone(), |cause| format!("{} ({cause})", self.state))
    }
}

impl Full {
    fn new(limit: Limit) -> Self {
        let (cause, direction) = match limit {
            Limit::Fixed => ("fixed_tokens", Direction::Sent),
            Limit::MeanRate(direction) => ("mean_rate", direction),
            Limit::SustainedLoad(direction) => ("sustained_load", direction),
            Limit::LongBurst(direction) => ("long_burst", direction),
            Limit::NewFlows(direction) => ("new_flows", direction),
        };
        Self { cause: cause.to_owned(), download: direction == Direction::Received }
    }

    /// The cause, in few enough words to stand beside a bar of `top`.
    pub fn describe(&self) -> String {
        let load = if self.download { "download" } else { "load" };
        match &*self.cause {
            "fixed_tokens" => "fixed tokens all held".to_owned(),
            "mean_rate" => format!("{load} within one flow of target"),
            "sustained_load" => format!("sustained {load} at target"),
            "long_burst" => format!("long burst of {load}"),
            "new_flows" => format!("{load} promised to new flows"),
            other => other.to_owned(),
        }
    }
}

impl Supervisor {
    /// The status without its grades and routes.
    pub fn figures(&self) -> Status {
        let (links, work) = (self.engine.links(), self.plane.work());
        let report = |(id, link): (LinkId, &Link)| self.link_report(id, link, &links[id.index()]);
        Status {
            io: work.io.to_owned(),
            workers: work.workers,
            uptime_seconds: self.clock.uptime().as_secs(),
            flows: links.iter().map(|link| link.flows).sum(),
            pinned_flows: self.engine.pinned(),
            max_flows: self.config.flows().max,
            sent_packets: work.sent,
            untracked_packets: work.untracked,
            offload: self.config.forwarder().offload,
            offloaded_flows: work.offloaded_flows,
            offloaded_packets: work.offloaded_packets,
            reloads: self.reloads[0],
            refused_reloads: self.reloads[1],
            state_error: self.keeper.as_ref().and_then(|keeper| keeper.trouble()),
            links: self.config.links_in_use().into_iter().map(report).collect(),
            drops: work.drops,
            ..Status::default()
        }
    }

    pub fn link_report(&self, id: LinkId, link: &Link, status: &LinkStatus) -> LinkReport {
        let bits = |rate: Rate| rate.bits_per_second().round() as u64;
        let (counts, tended) = (self.engine.counts(id), self.links.of(id));
        let (state, cause) = tended.shown;
        LinkReport {
            name: link.name.clone(),
            interface: link.interface.clone(),
            up: status.up,
            state: state.to_owned(),
            cause: cause.map(str::to_owned),
            capacity_bps: bits(link.capacity),
            target_bps: bits(link.target),
            load_bps: bits(status.load),
            mean_flow_rate_bps: bits(status.mean_flow_rate),
            download_target_bps: link.download_target().map(bits),
            download_load_bps: bits(status.download_load),
            sustained_load_bps: bits(self.engine.sustained_load(id, Direction::Sent)),
            download_sustained_load_bps: bits(self.engine.sustained_load(id, Direction::Received)),
            flows: status.flows,
            tokens: status.tokens,
            full: (status.up && status.tokens == 0).then(|| Full::new(self.engine.limit(id))),
            admitted_flows: status.admitted,
            overflowed_flows: status.overflowed,
            forced_flows: status.forced,
            moved_flows: counts.lost,
            gsf_f: 0.0,
            gsf_t: 0.0,
            sent_bytes: counts.bytes[0],
            received_bytes: counts.bytes[1],
            failures: tended.health.failures,
            probe_loss: tended.health.loss(),
            probe_delay_seconds: tended.health.delay().map(|delay| delay.as_secs_f64()),
            quota_bytes: link.quota.map(|quota| quota.0),
            used_bytes: tended.usage.used,
            next_reset: tended.usage.next_reset(link.reset_day),
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        let (config, now) = (self.config.clone(), self.clock.now());
        Snapshot {
            status: self.figures(),
            config,
            survey: self.engine.survey(),
            period: self.observer.latest(now),
            now,
        }
    }

    /// The text of a traffic profile, and a warning if that is too thin to plan from.
    pub fn profile(&self, busiest: bool) -> Result<(String, Option<String>)> {
        let now = self.clock.now();
        let period = if busiest { self.observer.busiest(now) } else { self.observer.latest(now) };
        let length = humantime::format_duration(Duration::from_secs(period.length.as_secs()));
        ensure!(!period.profile.0.is_empty(), "the forwarder has measured no flow in {length}");
        let outward = period.profile.0.iter().filter(|traffic| !traffic.download);
        let flows =
            outward.map(|traffic| traffic.arrival_rate).sum::<f64>() * period.length.as_secs_f64();
        let warning = (flows < FEW_FLOWS).then(|| format!("this profile is of only {flows:.0} flows in {length}, which is too few to plan from"));
        Ok((
            format!("# Measured by a running forwarder over {length}.\n{}", period.profile),
            warning,
        ))
    }
}

impl Snapshot {
    /// Reads the whole flow table, and runs the models.
    pub fn complete(self) -> Status {
        let Self { mut status, config, survey, period, now } = self;
        let grades = survey.grades(now);
        (status.gsf_f, status.gsf_t) = (grades.overall.flows, grades.overall.traffic);
        for (report, (link, _)) in status.links.iter_mut().zip(config.links_in_use()) {
            let grade = grades.links[link.index()];
            (report.gsf_f, report.gsf_t) = (grade.flows, grade.traffic);
        }
        let routes = config.routes().iter().zip(period.overflow(&config));
        let routes = routes.filter(|(_, (offers, _))| offers.flows > 0).filter_map(
            |(route, (offers, predicted))| {
                Some(RouteReport {
                    to: route.to.first()?.to_string(),
                    default_link: config.links()[route.links[0].index()].name.clone(),
                    offered_flows: offers.flows,
                    measured_overflow: offers.overflowed as f64 / offers.flows as f64,
                    predicted_overflow: predicted,
                })
            },
        );
        Status { observed_seconds: period.length.as_secs(), routes: routes.collect(), ..status }
    }
}
