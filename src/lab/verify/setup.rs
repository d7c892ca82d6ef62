//! The links and the Poisson flows on which each policy is verified, and what a network's flows share with them.

use std::time::Duration;

use anyhow::{Result, ensure};
use rand::SeedableRng;
use rand_distr::{Distribution, Exp1};
use rand_pcg::Pcg64;
use sapor_core::config::profile::{Profile, Traffic};
use sapor_core::config::{Policy, Rule};
use sapor_core::units::Rate;
use sapor_core::wire::Family;
use sapor_plan::sim::{Length, REPLICATIONS, Settings};

use crate::load::PlannedFlow;

pub(super) const IDLE: Duration = Duration::from_millis(300);
pub(super) const INTERVAL: Duration = Duration::from_millis(10);
/// Flows come 50 a second and last a second, so with `IDLE` about 65 want a token at once. The first
/// alternate is small, so that policies differ in how they use it; the last is never full.
pub(super) const BUDGETS: [usize; 3] = [40, 8, 70];
/// In Mbit/s. Each target is 80% of its capacity.
pub(super) const CAPACITIES: [f64; 3] = [1.5, 1.0, 3.0];
const ARRIVAL_RATE: f64 = 50.0;
pub(super) const MEAN_DURATION: Duration = Duration::from_secs(1);
pub(super) const GAP: Duration = Duration::from_millis(50);
const PACKET_BYTES: u64 = 250;

/// A policy, with fixed budgets or with a rule for them.
#[derive(Clone, Copy, Debug)]
pub(super) struct PolicyUnderTest {
    pub policy: Policy,
    /// The rule by which budgets follow the load, unless they are fixed.
    pub rule: Option<Rule>,
}

impl PolicyUnderTest {
    /// Every policy, and the ordered one with each rule too.
    pub fn all() -> impl Iterator<Item = Self> {
        // A threshold goes by the load, and so has no fixed budgets.
        let rule = |policy| (policy == Policy::Threshold).then_some(Rule::Sustained);
        let each =
            Policy::known().into_iter().map(move |(_, policy)| Self { policy, rule: rule(policy) });
        let ordered = |rule| Self { policy: Policy::Ordered, rule: Some(rule) };
        each.chain([Rule::Paper, Rule::Sustained].map(ordered))
    }

    /// What reports call it.
    pub fn name(self) -> String {
        let budgets = match self.rule.filter(|_| self.policy.uses_tokens()) {
            None => "",
            Some(Rule::Paper) => ", adaptive",
            Some(_) => ", sustained",
        };
        format!("{}{budgets}", self.policy.name())
    }

    pub fn config(self) -> String {
        // The default rule goes unnamed, so that `--forwarder` can be a build that knows of no rules.
        let rule = if self.rule == Some(Rule::Paper) { ", rule = 'paper'" } else { "" };
        let mut text = format!(
            "forwarder.interfaces = 'lan0'\nflows = {{ max = 10_000, idle = '{IDLE:?}', pin = '{IDLE:?}' }}\n\
             budget = {{ interval = '{INTERVAL:?}', flow_rate = '40kbit'{rule} }}\n"
        );
        for (net, (tokens, capacity)) in (1..).zip(BUDGETS.into_iter().zip(CAPACITIES)) {
            let tokens =
                if self.rule.is_some() { String::new() } else { format!("tokens = {tokens}\n") };
            text += &format!(
                "[[link]]\nname = 'link{net}'\ninterface = 'wan{}'\nvia = ['198.18.{net}.2', 'fd00:{net}::2']\ncapacity = '{capacity}Mbit'\n{tokens}",
                net - 1
            );
        }
        text + &format!(
            "[[route]]\nto = ['198.19.0.0/16', 'fd00:19::/32']\nlinks = ['link1', 'link2', 'link3']\npolicy = '{}'\n",
            self.policy.name()
        )
    }
}

/// Refuses a time for flows to keep arriving that is too short to judge by, or too long to wait for.
pub(super) fn check_length(length: Duration) -> Result<()> {
    ensure!((10..=300).contains(&length.as_secs()), "--time must be from 10s to 5m");
    Ok(())
}

/// Has each replication measure for as long as the run on the wire, so that their spread is that run's own.
pub(super) fn replicating(measured: Duration) -> Settings {
    let length = Length::Seconds(measured.as_secs_f64() * REPLICATIONS as f64);
    Settings { length, ..Settings::default() }
}

/// Datagrams for as long as a flow `lasts`, or until the `end` of the run.
pub(super) fn steady_flow(
    start: Duration,
    lasts: Duration,
    gap: Duration,
    end: Duration,
) -> PlannedFlow {
    let turns = 1 + lasts.min(end - start + GAP).div_duration_f64(gap).round() as u32;
    PlannedFlow { start, gap, turns, ..PlannedFlow::DATAGRAM }
}

/// Poisson flows of exponential length, in both families, that begin within `length`.
pub(super) fn schedule(length: Duration, seed: u64) -> Vec<PlannedFlow> {
    let mut random = Pcg64::seed_from_u64(seed);
    let mut draw = |mean: Duration| mean.mul_f64(Exp1.sample(&mut random));
    let mut flows = Vec::new();
    let mut start = Duration::ZERO;
    while start < length {
        let family = Family::BOTH[flows.len() % 2];
        let payload = PACKET_BYTES - if family == Family::V4 { 28 } else { 48 };
        let flow = steady_flow(start, draw(MEAN_DURATION), GAP, length);
        flows.push(PlannedFlow { family, payload, ..flow });
        start += draw(Duration::from_secs_f64(1.0 / ARRIVAL_RATE));
    }
    flows
}

/// The same traffic, for the simulator. A flow has a packet at each end, so one more than its gaps.
pub(super) fn profile() -> Profile {
    let duration = MEAN_DURATION.as_secs_f64();
    let packets_a_second = 1.0 / GAP.as_secs_f64() + 1.0 / duration;
    let rate = Rate::from_bytes_per_second(PACKET_BYTES as f64 * packets_a_second);
    Profile(vec![Traffic { arrival_rate: ARRIVAL_RATE, duration, rate, ..Traffic::default() }])
}
