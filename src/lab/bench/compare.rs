//! `sapor bench`: sapor's back ends beside Linux's routing, at each point of a sweep.

use anyhow::{Result, ensure};
use sapor_core::config::{Io, Policy};
use sapor_linux::host::system;
use sapor_plan::progress::Progress;
use sapor_plan::sim::{Estimate, mean_of};
use serde::Serialize;

use super::circuit::Loop;
use super::contender::{Contender, conntrack_room};
use super::job::{Flows, Job};
use super::rig::{Census, Rig, interleave};
use super::{cores, latency, rate, scatter};
use crate::gain_privileges;

/// The longest run, in minutes, which no flow's `idle` ends within.
const LONGEST: f64 = 30.0;
/// Generous guesses, for the limits: the seconds of a turn, and of making a flow known.
const TURN: f64 = 0.6;
const INTRODUCTION: f64 = 15e-6;
/// The same for the bytes of a process, and of a flow.
const PROCESS: u64 = 64 << 20;
const FLOW: u64 = 200;

#[derive(Clone, Copy, PartialEq)]
pub struct BackEnd {
    pub io: Io,
    pub offload: bool,
    pub policy: Policy,
}

pub struct Point {
    /// Frames take turns among these sizes.
    pub sizes: Vec<usize>,
    pub flows: Flows,
}

/// What was found of one forwarder at one point.
pub struct Row {
    pub name: String,
    /// Unless it is Linux.
    pub back_end: Option<BackEnd>,
    pub figures: Figures,
}

/// `docs/reference/commands.md` describes each field.
#[derive(Serialize)]
pub struct Figures {
    pub packets_per_second: Estimate,
    pub ns_per_packet: Estimate,
    pub ratio_to_linux: Estimate,
    pub latency_p50_us: Estimate,
    pub latency_p90_us: Estimate,
    pub latency_p99_us: Estimate,
    pub offloaded_share: Option<f64>,
    pub overflowed_share: Option<f64>,
    pub bytes_per_flow: Option<f64>,
}

/// One forwarder's turns.
#[derive(Default)]
struct Turns {
    rates: Vec<f64>,
    latencies: Vec<Vec<f64>>,
    census: Option<Census>,
    resident: Option<u64>,
}

impl BackEnd {
    /// Such as `xdp`, or `packet+offload/hash`.
    fn name(&self) -> String {
        let offload = if self.offload { "+offload" } else { "" };
        match self.policy {
            Policy::Ordered => format!("{}{offload}", self.io.name()),
            policy => format!("{}{offload}/{}", self.io.name(), policy.name()),
        }
    }
}

fn check(back_ends: &[BackEnd], points: &[Point], rounds: u16) -> Result<()> {
    let has = |io| back_ends.iter().any(|back_end| back_end.io == io);
    let needs_bpf = has(Io::Xdp) || back_ends.iter().any(|back_end| back_end.offload);
    ensure!(
        !needs_bpf || scatter::is_possible(),
        "--io xdp and --offload need Linux 6.6 and root, to load BPF; use sudo, or leave them out"
    );
    let (cores, room) = (cores::allowed()?.len(), conntrack_room());
    let sapors = back_ends.len();
    let linuxes = if has(Io::Xdp) { 2.0 } else { 1.0 };
    let mut seconds = 0.0;
    for Point { flows: Flows { count, workers, .. }, .. } in points {
        ensure!(*workers <= cores, "each worker needs a core, and the limit here is {cores}");
        ensure!(
            !has(Io::Kernel) || *count <= room,
            "with --io kernel the limit is {room} flows, three quarters of nf_conntrack_max"
        );
        ensure!(
            sapors as u64 * (PROCESS + FLOW * u64::from(*count)) < system::memory() / 2,
            "{count} flows would pass the limit of half this machine's memory"
        );
        let turns = TURN * f64::from(rounds + 1);
        seconds += linuxes * turns + sapors as f64 * (turns + INTRODUCTION * f64::from(*count));
    }
    let minutes = (seconds / 60.0).ceil();
    ensure!(
        minutes <= LONGEST,
        "that would take about {minutes} minutes, and the limit is {LONGEST}; sweep less, or give fewer --rounds"
    );
    gain_privileges("bench", "packet")
}

/// Measures every back end at every point, and gives the rows of each point. Each kind of loop has its Linux, and
/// then its sapors. Call it before starting any thread.
pub fn compare(back_ends: &[BackEnd], points: &[Point], rounds: u16) -> Result<Vec<Vec<Row>>> {
    check(back_ends, points, rounds)?;
    let program = std::env::current_exe()?;
    let sapor = |&back_end: &BackEnd| {
        let BackEnd { io, offload, policy } = back_end;
        (Contender::sapor(&back_end.name(), &program, io, offload, policy), Some(back_end))
    };
    let mut rows = Vec::new();
    for linux in [Contender::linux(), Contender::linux_long()] {
        let mut sapors: Vec<_> = back_ends.iter().map(sapor).collect();
        sapors.retain(|(sapor, _)| sapor.needs_long_loop() == linux.needs_long_loop());
        if !sapors.is_empty() {
            rows.push((linux, None));
            rows.extend(sapors);
        }
    }
    let (contenders, back_ends): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
    let steps = points.len() * contenders.len() * usize::from(rounds);
    let progress = Progress::start("measuring", Some(steps as u64));
    let at_point = |Point { sizes, flows }: &Point| {
        let mut all: Vec<Turns> = contenders.iter().map(|_| Turns::default()).collect();
        cores::on_last(flows.workers, || {
            interleave(&contenders, Job::Among(*flows), rounds, |at, rig| {
                all[at].take(rig, sizes).map(|()| progress.advance(1))
            })
        })?;
        let row = |at: usize| {
            let linux = back_ends[..=at].iter().rposition(Option::is_none).unwrap_or(0);
            let figures = all[at].figures(&all[linux], flows);
            Row { name: contenders[at].name.clone(), back_end: back_ends[at], figures }
        };
        Ok((0..all.len()).map(row).collect())
    };
    points.iter().map(at_point).collect()
}

fn mean(figures: impl Iterator<Item = f64>) -> Estimate {
    mean_of(&figures.collect::<Vec<_>>()).unwrap_or_default()
}

impl Turns {
    fn take(&mut self, rig: &mut Rig<Loop>, sizes: &[usize]) -> Result<()> {
        self.rates.push(rate::measure(rig, sizes)?);
        self.latencies.push(latency::measure(rig, sizes)?);
        self.census = rig.census()?;
        self.resident = self.resident.max(rig.resident()?);
        Ok(())
    }

    fn figures(&self, linux: &Self, flows: &Flows) -> Figures {
        let rate = mean(self.rates.iter().copied());
        let mut ns_per_packet = rate;
        ns_per_packet.mean = 1e9 * flows.workers as f64 / rate.mean;
        ns_per_packet.ci95 = ns_per_packet.mean * rate.ci95 / rate.mean;
        let percentile = |percent: usize| {
            mean(self.latencies.iter().map(|times| 1e6 * times[times.len() * percent / 100]))
        };
        let for_each_flow = |amount: f64| amount / f64::from(flows.count);
        let census = self.census.as_ref();
        Figures {
            packets_per_second: rate,
            ns_per_packet,
            ratio_to_linux: mean(self.rates.iter().zip(&linux.rates).map(|(own, its)| own / its)),
            latency_p50_us: percentile(50),
            latency_p90_us: percentile(90),
            latency_p99_us: percentile(99),
            offloaded_share: census.map(|census| for_each_flow(census.offloaded_flows.into())),
            overflowed_share: census.map(|census| for_each_flow(census.links[1].flows.into())),
            bytes_per_flow: self.resident.map(|bytes| for_each_flow(bytes as f64)),
        }
    }
}
