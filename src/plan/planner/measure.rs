//! From a capture to its flows' statistics. Memory follows the flows that are active at once.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use ahash::HashMap;
use anyhow::{Result, ensure};
use sapor_core::config::profile::{Profile, Traffic};
use sapor_core::engine::Key;
use sapor_core::units::Rate;
use sapor_core::wire::Flow;
use serde::Serialize;

use super::busiest::{Period, Timeline};
use super::grouping::{BOTH_DIRECTIONS, Crossing, Grouping};
use super::statistics::{Extremes, SHORTEST, Statistics};
use crate::capture::{self, Input};

/// Times are kept in 32 bits of milliseconds.
const LONGEST: Duration = Duration::from_secs(49 * 86_400);
/// Flows are short or long by these many seconds. Rate and duration go together in real traffic, and a
/// profile keeps that by an entry for each length.
const LENGTHS: [f64; 3] = [SHORTEST, 1.0, 10.0];

/// A route's number, and whether the flows are downloads.
type Group = (u16, bool);

/// What a capture holds. `docs/reference/planner.md` describes each field of `sapor measure --json`.
#[derive(Debug, Default, Serialize)]
pub struct Measurement {
    pub packets: u64,
    pub ip_packets: u64,
    pub ip_bytes: u64,
    pub flows: u64,
    pub duration_seconds: f64,
    pub load_bps: Option<f64>,
    pub arrival_rate: Option<f64>,
    pub erlangs: Option<f64>,
    pub mean_duration_seconds: Option<f64>,
    pub median_duration_seconds: Option<f64>,
    pub p95_duration_seconds: Option<f64>,
    pub max_duration_seconds: Option<f64>,
    pub mean_rate_bps: Option<f64>,
    pub rate_deviation_bps: Option<f64>,
    pub cv: Option<f64>,
    pub classes: Vec<RateClass>,
    pub busiest: Option<Period>,
    pub warnings: Vec<String>,
    /// Whether it is of sampled packets. It then has loads, and says nothing of flows.
    #[serde(skip)]
    pub is_sampled: bool,
    #[serde(skip)]
    pub profile: Profile,
    /// The milliseconds that the profile is of.
    #[serde(skip)]
    pub period: Range<u32>,
    /// Those of the warnings that say only where the models may err.
    #[serde(skip)]
    pub about_models: Vec<String>,
}

/// Flows of about one rate.
#[derive(Debug, Serialize)]
pub struct RateClass {
    pub rate_bps: f64,
    pub share: f64,
}

#[derive(Default)]
struct Active {
    /// Its place in the order of arrival.
    number: u64,
    first: Duration,
    last: Duration,
    packets: u64,
    bytes: u64,
    elastic_bytes: u64,
}

impl Active {
    fn add(&mut self, Crossing { packet, outward, .. }: &Crossing<'_>, packets: u32) {
        self.last = self.last.max(packet.end());
        self.packets += u64::from(packets);
        self.bytes += u64::from(packet.bytes);
        self.elastic_bytes += if outward.is_elastic() { packet.bytes.into() } else { 0 };
    }
}

#[derive(Default)]
struct Meter {
    active: HashMap<(Group, Key), Active>,
    /// Silent flows are cleared out when there are this many in all.
    sweep_at: usize,
    begun: u64,
    /// The flows that began while their reverse was running.
    replies: u64,
    all: Statistics,
    extremes: Extremes,
    /// Also by whether they are elastic, and by their place among the [`LENGTHS`].
    groups: BTreeMap<(Group, bool, usize), Statistics>,
    timeline: Timeline,
}

impl Meter {
    fn add(&mut self, crossing: &Crossing<'_>, grouping: &Grouping) {
        let packet = crossing.packet;
        let key = ((crossing.route, crossing.is_download), crossing.key);
        let is_running = |flow: &Active| packet.time <= flow.last + grouping.idle;
        if let Some(known) = self.active.get_mut(&key).filter(|known| is_running(known)) {
            known.add(crossing, packet.count);
            return self.timeline.add(packet, false);
        }
        self.timeline.add(packet, true);
        let back = crossing.outward.reversed();
        let route = grouping.route_of(&back, packet.dscp);
        let reverse =
            route.and_then(|found| self.active.get(&((found.route, false), found.key_of(&back))));
        self.replies += u64::from(reverse.is_some_and(is_running));
        self.begun += 1;
        let mut new = Active { number: self.begun, first: packet.time, ..Active::default() };
        new.add(crossing, packet.count.max(1));
        if let Some(old) = self.active.insert(key, new) {
            self.finish(key, &old);
        }
        if self.active.len() >= self.sweep_at {
            self.finish_where(|flow| !is_running(flow));
            self.sweep_at = 2 * self.active.len() + 1000;
        }
    }

    fn finish_where(&mut self, is_over: impl Fn(&Active) -> bool) {
        let mut over: Vec<_> = self.active.extract_if(|_, flow| is_over(flow)).collect();
        // Sums of floats depend on their order, which the hash must not decide.
        over.sort_unstable_by_key(|(_, flow)| flow.number);
        over.iter().for_each(|(key, flow)| self.finish(*key, flow));
    }

    fn finish(&mut self, (group, _): (Group, Key), flow: &Active) {
        // n packets span n - 1 gaps, and the last packet has its gap too.
        let gaps = (flow.packets - 1).max(1) as f64;
        let seconds = ((flow.last - flow.first).as_secs_f64() * (gaps + 1.0) / gaps).max(SHORTEST);
        let bits = flow.bytes as f64 * 8.0;
        self.extremes.add(flow.packets, bits, seconds);
        let length = LENGTHS.partition_point(|&length| length < seconds);
        let kind = (group, 2 * flow.elastic_bytes > flow.bytes, length);
        for statistics in [&mut self.all, self.groups.entry(kind).or_default()] {
            statistics.flows += 1;
            statistics.add(bits, seconds);
        }
    }

    /// Where the data are too few, or far from what the models assume.
    fn doubts(&self, traffic: &Traffic, seconds: f64, is_for_busiest: bool) -> Vec<String> {
        let Self { all, extremes, timeline, .. } = self;
        let (flows, duration) = (all.flows as f64, traffic.duration);
        let mut doubts = Vec::new();
        if flows < 200.0 {
            doubts.push(format!(
                "too few flows ({flows}) for a reliable plan; capture a few thousand"
            ));
        }
        if seconds < 10.0_f64.max(10.0 * duration) {
            doubts.push(format!(
                "the capture is too short ({seconds:.1} s) for flows of {duration:.1} s; many are cut off by its ends"
            ));
        }
        if flows >= 10.0 && extremes.largest > 0.2 * all.bits {
            let percent = extremes.largest / all.bits * 100.0;
            doubts.push(format!(
                "one flow has {percent:.0}% of the traffic, and the models assume many small ones"
            ));
        }
        if let Some(dispersion) = timeline.dispersion().filter(|&dispersion| dispersion > 3.0) {
            doubts.push(format!(
                "flows arrive in bursts ({dispersion:.0} times the variance of Poisson arrivals), which the models do not allow for"
            ));
        }
        let cv = traffic.deviation.bits_per_second() / traffic.rate.bits_per_second();
        if cv > 3.0 {
            doubts.push(format!(
                "flow rates vary widely (cv {cv:.1}); the overflow model has been checked only up to 2"
            ));
        }
        let Period { load_bps, length_seconds, .. } = timeline.busiest().unwrap_or_default();
        let peak = load_bps / traffic.load();
        if peak > 1.5 && !is_for_busiest {
            doubts.push(format!(
                "the load is not steady: the busiest {length_seconds} s have {peak:.1} times the mean; --busiest plans for that"
            ));
        }
        if extremes.single_packets * 2 > all.flows {
            let percent = extremes.single_packets as f64 / flows * 100.0;
            doubts.push(format!(
                "{percent:.0}% of the flows have one packet, and the models take them to last {SHORTEST} s"
            ));
        }
        doubts
    }
}

/// Measures a capture, and shows `each` the packets that count. With `busiest`, the profile has as many more
/// flows as its busiest period has load.
pub fn measure(
    input: Input,
    mut grouping: Grouping,
    busiest: bool,
    each: &mut dyn FnMut(&Crossing) -> Result<()>,
) -> Result<Measurement> {
    let pause = grouping.idle + Duration::from_millis(1);
    let mut meter = Meter::default();
    // The packets that cross no link, and one of their flows.
    let (mut elsewhere, mut example) = (0_u64, Flow::default());
    let totals = capture::read(input, pause, |packet| {
        ensure!(packet.end() <= LONGEST, "the traffic lasts longer than the limit of 49 days");
        let Some(crossing) = grouping.sort(packet) else {
            (elsewhere, example) = (elsewhere + 1, packet.flow);
            return Ok(());
        };
        meter.add(&crossing, &grouping);
        crossing.show(&mut *each)
    })?;
    meter.finish_where(|_| true);
    meter.timeline.finish();
    let capture::Totals { packets, ip_packets, ip_bytes, duration, is_sampled, mut warnings } =
        totals;
    if elsewhere > 0 {
        let (from, to) = (example.source().ip(), example.destination().ip());
        warnings.push(format!("IP packets that would cross no link by --inside and the routes, such as from {from} to {to}: {elsewhere}"));
    }
    let flows = meter.all.flows;
    let seconds = duration.as_secs_f64().max(SHORTEST);
    let counts = Measurement {
        packets,
        ip_packets,
        ip_bytes,
        flows,
        is_sampled,
        duration_seconds: duration.as_secs_f64(),
        ..Measurement::default()
    };
    let Some(all) = meter.all.traffic(seconds) else {
        warnings.push("there are no flows to measure".to_owned());
        return Ok(Measurement { warnings, ..counts });
    };
    let period = meter.timeline.busiest();
    if is_sampled {
        let busiest = period.map(|period| Period { arrival_rate: None, ..period });
        return Ok(Measurement { load_bps: Some(all.load()), busiest, warnings, ..counts });
    }
    let doubts = meter.doubts(&all, seconds, busiest);
    let about_models = doubts.iter().filter(|doubt| doubt.contains(" model")).cloned().collect();
    warnings.extend(doubts);
    if !grouping.has_sides() && meter.replies * 4 > flows {
        warnings.push(BOTH_DIRECTIONS.to_owned());
    }

    let peak = period.filter(|period| busiest && period.load_bps > all.load());
    let scale = peak.map_or(1.0, |peak| peak.load_bps / all.load());
    let groups = meter.groups.iter().filter_map(|(&((route, download), is_elastic, _), flows)| {
        let (to, rule) = grouping.names[usize::from(route)];
        Some(Traffic { to, rule, download, is_elastic, ..flows.traffic(seconds / scale)? })
    });
    let (start, length) = match peak {
        Some(peak) => (peak.start_seconds as u32 * 1000, Duration::from_secs(peak.length_seconds)),
        None => (0, Duration::from_secs_f64(seconds + 1e-3)),
    };
    let class =
        |&(rate, share): &(Rate, f64)| RateClass { rate_bps: rate.bits_per_second(), share };
    let rate = all.rate.bits_per_second();
    let deviation = all.deviation.bits_per_second();
    Ok(Measurement {
        load_bps: Some(all.load()),
        arrival_rate: Some(all.arrival_rate),
        erlangs: Some(all.arrival_rate * all.duration),
        mean_duration_seconds: Some(all.duration),
        median_duration_seconds: Some(meter.extremes.duration_at(0.5)),
        p95_duration_seconds: Some(meter.extremes.duration_at(0.95)),
        max_duration_seconds: Some(meter.extremes.longest),
        mean_rate_bps: Some(rate),
        rate_deviation_bps: Some(deviation),
        cv: Some(deviation / rate),
        classes: all.classes.iter().map(class).collect(),
        busiest: period,
        warnings,
        profile: Profile(groups.collect()),
        period: start..start + length.as_millis() as u32,
        about_models,
        ..counts
    })
}
