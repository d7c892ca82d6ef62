//! Makes the reports, from the controller and the data plane's counts.

use std::time::Duration;

use anyhow::{Result, ensure};
use itertools::Itertools;
use sapor_core::config::LinkId;
use sapor_core::config::profile::ProfileFile;
use sapor_core::controller::Controller;
use sapor_core::engine::{Direction, LinkStatus};
use sapor_core::units::Rate;
use sapor_plan::planner::live::Observer;

use super::status::{Full, LinkReport, RouteReport, Status};
use crate::daemon::clock::Clock;

/// With fewer, even the rate of arrivals is uncertain by over a tenth.
const FEW_FLOWS: f64 = 100.0;

/// All that the reports are made from.
pub(in crate::daemon) struct Reporter<'a> {
    pub controller: &'a Controller,
    pub observer: &'a Observer,
    pub clock: Clock,
    /// The figures that the controller does not have.
    pub of_plane: Status,
}

impl Reporter<'_> {
    /// The status without its grades and routes.
    pub fn figures(&self) -> Status {
        let (config, engine) = (self.controller.config(), self.controller.engine());
        let links = engine.links();
        let report = |(id, _): (LinkId, _)| self.link_report(id, &links[id.index()]);
        let savings = self.controller.savings();
        Status {
            saved_bytes: savings.bytes,
            saved_cost: savings.cost,
            uptime_seconds: self.clock.uptime().as_secs(),
            flows: links.iter().map(|link| link.flows).sum(),
            pinned_flows: engine.pinned(),
            max_flows: config.flows().max,
            links: config.links_in_use().into_iter().map(report).collect(),
            ..self.of_plane.clone()
        }
    }

    pub fn link(&self, id: LinkId) -> LinkReport {
        self.link_report(id, &self.controller.engine().links()[id.index()])
    }

    fn link_report(&self, id: LinkId, status: &LinkStatus) -> LinkReport {
        let bits = |rate: Rate| rate.bits_per_second().round() as u64;
        let link = self.controller.config().link(id);
        let control = self.controller.link(id);
        let engine = self.controller.engine();
        let budget = engine.budget(id);
        let [sent_bytes, received_bytes] = engine.carried(id);
        let (tariff, forecast) = (control.tariff(), self.controller.forecast(id));
        LinkReport {
            name: link.name.clone(),
            interface: link.interface.clone(),
            up: status.up,
            state: control.state.into_str().to_owned(),
            state_seconds: self.clock.now().saturating_sub(control.since).as_secs(),
            cause: control.cause.map(|cause| cause.into_str().to_owned()),
            capacity_bps: bits(link.capacity),
            learned_capacity_bps: control.speed().capacities[0].map(bits),
            learned_download_bps: control.speed().capacities[1].map(bits),
            standby: link.standby,
            ahead_of_pace: control.is_ahead,
            target_bps: budget.target(Direction::Sent).map_or(0, bits),
            load_bps: bits(status.load),
            mean_flow_rate_bps: bits(status.mean_flow_rate),
            download_target_bps: budget.target(Direction::Received).map(bits),
            download_load_bps: bits(status.download_load),
            sustained_load_bps: bits(budget.sustained_load(Direction::Sent)),
            download_sustained_load_bps: bits(budget.sustained_load(Direction::Received)),
            flows: status.flows,
            tokens: status.tokens,
            full: (status.up && status.tokens == 0).then(|| Full::new(budget.tokens().1)),
            admitted_flows: status.admitted,
            overflowed_flows: status.overflowed,
            recalled_flows: self.controller.recaller.recalled_from(id),
            forced_flows: status.forced,
            moved_flows: engine.lost(id),
            sent_bytes,
            received_bytes,
            failed_family: control.failed_family.map(|family| format!("IPv{}", family.version())),
            failures: control.failures(),
            probe_loss: control.loss(),
            probe_delay_seconds: control.delay().map(|delay| delay.as_secs_f64()),
            exceeds: self.controller.exceeded(id).iter().map(ToString::to_string).collect(),
            quota_bytes: link.quota.map(|quota| quota.0),
            used_bytes: control.usage.used(),
            next_reset: control.usage.next_reset(link.reset_day),
            cost: tariff.cost(control.usage.used() as f64),
            forecast_bytes: forecast.bytes,
            forecast_cost: tariff.cost(forecast.bytes as f64),
            quota_runs_out: forecast.runs_out,
            ..LinkReport::default()
        }
    }

    /// The slow part of a status, for another thread to call: it reads the whole flow table, and runs the models.
    pub fn status(&self) -> impl FnOnce() -> Status + use<> {
        let mut status = self.figures();
        let config = self.controller.config().clone();
        let survey = self.controller.engine().survey();
        let now = self.clock.now();
        let period = self.observer.latest(now);
        move || {
            let grades = survey.grades(now);
            status.gsf_f = grades.overall.flows;
            status.gsf_t = grades.overall.traffic;
            for (report, (link, _)) in status.links.iter_mut().zip(config.links_in_use()) {
                report.gsf_f = grades.links[link.index()].flows;
                report.gsf_t = grades.links[link.index()].traffic;
            }
            let name = |&link: &LinkId| config.link(link).name.clone();
            for (route, (offers, predicted)) in config.routes().iter().zip(period.overflow(&config))
            {
                let Some(to) = route.to.first().filter(|_| offers.flows > 0 && !route.refuses())
                else {
                    continue;
                };
                status.routes.push(RouteReport {
                    to: to.to_string(),
                    rule: route.rule(),
                    name: route.name.clone(),
                    default_link: config.link(route.links[0]).name.clone(),
                    default_links: route.default_links().iter().map(name).collect(),
                    offered_flows: offers.flows,
                    measured_overflow: offers.overflowed as f64 / offers.flows as f64,
                    predicted_overflow: predicted,
                });
            }
            status.observed_seconds = period.length.as_secs();
            status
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
        let heading = format!("# Measured by a running forwarder over {length}.");
        let config = self.controller.config();
        let key = config.routes().iter().map(|route| route.key).all_equal_value().ok();
        let (profile, idle) = (period.profile, Some(config.flows().idle));
        let file = ProfileFile { profile, key, idle, is_busiest: busiest, sample: None };
        Ok((format!("{heading}\n{file}"), warning))
    }
}
