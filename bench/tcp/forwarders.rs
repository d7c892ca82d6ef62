//! The forwarders that are compared, and one run of a workload through one of them.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use sapor::internals::lab::workload::Run;
use sapor::internals::lab::{self, Lab};
use sapor::internals::sim;
use sapor::internals::workload::{Connection, Score, Workload};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Forwarder {
    /// sapor's defaults
    Sustained,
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
    pub seed: u64,
}

/// A trial's lab, ready to play.
struct Stage {
    /// Linux's ECMP needs none.
    sapor: Option<lab::Forwarder>,
    lab: Lab,
    connections: Vec<Connection>,
}

impl Trial {
    fn config(&self) -> String {
        let policy = |name: &str| format!("policy = '{name}'");
        let (budget, route) = match self.forwarder {
            Forwarder::Sustained => ("", String::new()),
            Forwarder::Paper => ("budget.rule = 'paper'", String::new()),
            Forwarder::Spread => ("", "when_full = 'spread'".to_owned()),
            Forwarder::SlowThreshold => ("budget.threshold_window = '3s'", policy("threshold")),
            other => ("", policy(&other.name())),
        };
        format!("{}\n{budget}\n{}{route}\n", self.settings, self.workload.config())
    }

    pub fn simulate(&self) -> Result<Score> {
        let connections = self.workload.connections(self.seed);
        let record = sim::workload::play(&self.workload, &connections, &self.config().parse()?)?;
        Ok(self.workload.score(&connections, &record))
    }

    fn stage(&self, io: &str) -> Result<Stage> {
        let lab = Lab::private().context("this benchmark needs root: run scripts/bench")?;
        if io == "kernel" || self.forwarder == Forwarder::Ecmp {
            lab.forwarder.set(&[("ipv4/ip_forward", "1")])?;
        }
        let sapor = if self.forwarder == Forwarder::Ecmp {
            self.add_multipath_route(&lab)?;
            None
        } else {
            let config = format!("forwarder.io = '{io}'\n{}", self.config());
            let program = env!("CARGO_BIN_EXE_sapor").as_ref();
            Some(lab::Forwarder::start(&lab.forwarder, program, &config)?)
        };
        Ok(Stage { sapor, lab, connections: self.workload.connections(self.seed) })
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

/// Plays trials side by side. No lab is built or torn down while another plays, as that would stall it.
pub fn play_on_the_wire(trials: &[Trial], io: &str) -> Result<Vec<Score>> {
    let stages: Vec<Stage> = trials.iter().map(|trial| trial.stage(io)).collect::<Result<_>>()?;
    let mut runs: Vec<Run> = Vec::new();
    for (trial, stage) in trials.iter().zip(&stages) {
        runs.push(Run::start(&stage.lab, &trial.workload, &stage.connections)?);
        // Labs with one seed would otherwise all want the processor at the same moments.
        std::thread::sleep(std::time::Duration::from_millis(370));
    }
    let mut scores: Vec<Score> = Vec::new();
    for ((trial, stage), run) in trials.iter().zip(&stages).zip(runs) {
        scores.push(trial.workload.score(&stage.connections, &run.finish()?));
    }
    for sapor in stages.into_iter().filter_map(|stage| stage.sapor) {
        sapor.stop()?;
    }
    Ok(scores)
}
