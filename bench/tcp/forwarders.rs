//! The forwarders that are compared, and one run of a workload through one of them.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use sapor_lab::run::side_by_side;
use sapor_lab::{self as lab, Lab};
use sapor_plan::sim;
use sapor_plan::workload::{Score, Workload};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Forwarder {
    /// sapor's defaults
    Sustained,
    /// The defaults, with `recall = "never"`
    NoRecall,
    /// The defaults, with `min_rate = "8Mbit"` on the first link
    MinRate,
    /// The rule as published
    Paper,
    /// The defaults, with `when_full = "spread"`
    Spread,
    LeastLoaded,
    Weighted,
    StickyRandom,
    Threshold,
    /// `threshold`, on the load of the last 3 s
    #[value(name = "threshold-3s")]
    SlowThreshold,
    Hash,
    /// The first link alone
    Single,
    /// Linux's multipath route, weighted by capacity
    Ecmp,
}

impl Forwarder {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    pub fn has_target(self) -> bool {
        !matches!(self, Self::Hash | Self::Single | Self::Ecmp)
    }
}

/// One run.
pub struct Trial {
    pub workload: Workload,
    pub forwarder: Forwarder,
    /// Further dotted keys for the configuration.
    pub settings: String,
    pub far_probes: bool,
    pub seed: u64,
}

/// A trial's lab, ready to play.
struct ReadyLab {
    /// Linux's ECMP needs none.
    sapor: Option<lab::Forwarder>,
    lab: Lab,
}

impl Trial {
    fn config(&self) -> String {
        let policy = |name: &str| format!("policy = '{name}'");
        let (budget, route) = match self.forwarder {
            Forwarder::Sustained | Forwarder::MinRate => ("", String::new()),
            Forwarder::NoRecall => ("", "recall = 'never'".to_owned()),
            Forwarder::Paper => ("budget.rule = 'paper'", String::new()),
            Forwarder::Spread => ("", "when_full = 'spread'".to_owned()),
            Forwarder::SlowThreshold => ("budget.threshold_window = '3s'", policy("threshold")),
            other => ("", policy(&other.name())),
        };
        let mut links = self.workload.config();
        if self.forwarder == Forwarder::MinRate {
            links = links.replacen("[[link]]", "[[link]]\nmin_rate = '8Mbit'", 1);
        }
        format!("{}\n{budget}\n{links}{route}\n", self.settings)
    }

    fn config_for(&self, io: &str) -> String {
        format!("forwarder.io = '{io}'\n{}", self.config())
    }

    pub fn simulate(&self) -> Result<Score> {
        let run = sim::workload::play(&self.workload, self.seed, &self.config().parse()?)?;
        Ok(self.workload.score(&run.connections, &run.record))
    }

    fn build_lab(&self, io: &str) -> Result<ReadyLab> {
        let lab = Lab::private().context("this benchmark needs root: run scripts/bench")?;
        if io == "kernel" || self.forwarder == Forwarder::Ecmp {
            lab.forwarder.set(&[("ipv4/ip_forward", "1")])?;
        }
        let sapor = if self.forwarder == Forwarder::Ecmp {
            self.add_multipath_route(&lab)?;
            None
        } else {
            let program = env!("CARGO_BIN_EXE_sapor").as_ref();
            Some(lab::Forwarder::start(&lab.forwarder, program, &self.config_for(io))?)
        };
        Ok(ReadyLab { sapor, lab })
    }

    fn add_multipath_route(&self, lab: &Lab) -> Result<()> {
        lab.forwarder.set(&[("ipv4/fib_multipath_hash_policy", "1")])?;
        let mut ip = Command::new("ip");
        ip.args(["route", "add", "198.19.0.0/16"]);
        for (net, link) in (1..).zip(&self.workload.links) {
            let weight = (link.capacity.bits_per_second() / 1e6).to_string();
            ip.args(["nexthop", "via", &format!("198.18.{net}.2"), "weight", &weight]);
        }
        let output = lab.forwarder.namespace.run(|| Ok(ip.output()?))?;
        ensure!(output.status.success(), "ip route: {}", String::from_utf8_lossy(&output.stderr));
        Ok(())
    }
}

/// Plays trials side by side.
pub fn play_on_the_wire(trials: &[Trial], io: &str) -> Result<Vec<Score>> {
    let labs: Vec<ReadyLab> =
        trials.iter().map(|trial| trial.build_lab(io)).collect::<Result<_>>()?;
    let starts = trials.iter().zip(&labs).map(|(trial, ReadyLab { lab, sapor })| {
        let run = lab::workload::start(lab, &trial.workload, trial.seed)?;
        // Until its run starts, a link has no delay, which far probes would take for its round trip at rest.
        if let Some(sapor) = sapor.as_ref().filter(|_| trial.far_probes) {
            let far = "[[link]]\nprobe.to = '198.19.0.1'";
            sapor.reload(&trial.config_for(io).replace("[[link]]", far))?;
        }
        Ok(run)
    });
    let mut scores = Vec::new();
    for (trial, observed) in trials.iter().zip(side_by_side(starts, || ())?) {
        observed.received.ensure_whole()?;
        scores.push(lab::workload::score(&trial.workload, trial.seed, &observed));
    }
    for sapor in labs.into_iter().filter_map(|lab| lab.sapor) {
        sapor.stop()?;
    }
    Ok(scores)
}
