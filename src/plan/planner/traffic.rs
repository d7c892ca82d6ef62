//! The traffic that a command is given: a profile, or a capture as a configuration would see it.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use sapor_core::config::profile::{Profile, ProfileFile, Traffic};
use sapor_core::config::sample::Sample;
use sapor_core::config::{Config, FlowKey};

use super::grouping::{Crossing, Grouping};
use super::measure::{Measurement, measure};
use super::trace::{Recorder, Trace};
use super::{Destinations, demand};
use crate::capture::Input;

/// A sample whose load is further than this share from that of the entries is of other traffic.
const SAMPLE_TOLERANCE: f64 = 0.2;

const ONLY_REPLIES: &str = "nothing goes out, and only that is given a link, so flows are drawn at random; is --inside right?";

pub struct Given {
    pub profile: Profile,
    /// The flows themselves, if they are known and were asked for.
    pub trace: Option<Trace>,
    pub is_capture: bool,
    pub is_busiest: bool,
    pub warnings: Vec<String>,
}

/// How to read it.
#[derive(Clone, Copy)]
pub struct Reading<'a> {
    pub inside: &'a [IpNet],
    pub busiest: bool,
    pub with_trace: bool,
}

/// Whether two configurations make the same flows of a capture, so that one reading serves both.
pub fn read_alike(one: &Config, other: &Config) -> bool {
    let [one, other] = [one, other].map(|config| {
        let routes = config.routes().iter().map(|route| (&route.to, route.key, route.matches()));
        (
            config.flows().idle,
            config.budget().interval,
            config.usual_entry(),
            Vec::from_iter(routes),
        )
    });
    one == other
}

pub fn read(config: &Config, input: Input, reading: Reading<'_>) -> Result<Given> {
    let read = if input.is_traffic() { of_capture } else { of_profile };
    read(config, input, reading)
}

fn of_capture(config: &Config, input: Input, reading: Reading<'_>) -> Result<Given> {
    let Reading { inside, busiest, with_trace } = reading;
    let name = input.name.clone();
    let mut recorder = with_trace.then(|| Recorder::new(config.budget().interval));
    let mut record = |crossing: &Crossing| {
        let added = recorder.as_mut().map_or(Ok(()), |recorder| recorder.add(crossing));
        added.context("give a shorter time, or a profile from `sapor measure`")
    };
    let Measurement { flows, profile, period, mut warnings, about_models, .. } =
        measure(input, Grouping::of(config, inside, None), busiest, &mut record)?;
    ensure!(
        flows > 0,
        "{name} has no IP packet that would take one of the configuration's routes to a link"
    );
    warnings.retain(|warning| !with_trace || !about_models.contains(warning));
    let mut trace = recorder.map(|recorder| recorder.finish(period));
    if trace.take_if(|trace| !trace.has_requests()).is_some() {
        warnings.push(ONLY_REPLIES.to_owned());
    }
    Ok(Given { profile, trace, is_capture: true, is_busiest: busiest, warnings })
}

fn of_profile(config: &Config, input: Input, reading: Reading<'_>) -> Result<Given> {
    let name = input.name.clone();
    ensure!(
        reading.inside.is_empty() && !reading.busiest,
        "--inside and --busiest are for a capture, and {name} is a profile"
    );
    let destinations = Destinations::new(config);
    let is_routed = |to: IpNet| destinations.route(Some(to), None).is_some();
    let bytes = input.read_all(ProfileFile::MAX_MEBIBYTES)?;
    let file = ProfileFile::parse(&name, &bytes, is_routed, config.rules().len())?;
    for rule in file.profile.0.iter().filter_map(|traffic| traffic.rule) {
        ensure!(
            destinations.route(None, Some(rule)).is_some(),
            "{name} has traffic for rule {rule}, which refuses its flows"
        );
    }
    let mut warnings = demand::doubts(config, &file.profile);
    warnings.extend(mismatches(config, &destinations, &file));
    let ProfileFile { profile, sample, is_busiest, .. } = file;
    let mut trace = None;
    if let Some(sample) = sample.filter(|_| reading.with_trace) {
        if sample.is_thinned() {
            warnings.push("the profile keeps only some of its capture's small flows, so a plan from the capture itself is closer".to_owned());
        }
        match trace_of(&destinations, &profile, &sample) {
            Ok(played) => trace = Some(played),
            Err(why) => warnings.push(format!(
                "the profile's [sample] is not used, and flows are drawn at random: {why}"
            )),
        }
    }
    Ok(Given { profile, trace, is_capture: false, is_busiest, warnings })
}

fn trace_of(destinations: &Destinations<'_>, profile: &Profile, sample: &Sample) -> Result<Trace> {
    let (route, address) = destinations.address(profile.0[0].to, profile.0[0].rule)?;
    let is_on_it = |traffic: &Traffic| destinations.route(traffic.to, traffic.rule) == Some(route);
    ensure!(profile.0.iter().all(is_on_it), "its entries take several routes");
    let trace = Trace::of_sample(sample, route as u16, address)?;
    ensure!(trace.has_requests(), "it has only replies");
    let ratio = trace.load() / profile.0.iter().map(Traffic::load).sum::<f64>();
    ensure!(
        (ratio - 1.0).abs() <= SAMPLE_TOLERANCE,
        "it has {ratio:.2} times the load of the entries"
    );
    Ok(trace)
}

/// Where a profile was measured otherwise than the configuration would see its traffic.
fn mismatches(config: &Config, routes: &Destinations<'_>, file: &ProfileFile) -> BTreeSet<String> {
    let mut warnings = BTreeSet::new();
    if let Some(idle) = file.idle.filter(|&idle| idle != config.flows().idle) {
        let [idle, own] = [idle, config.flows().idle].map(humantime::format_duration);
        warnings.insert(format!("the profile was measured with an `idle` of {idle}, and the configuration has {own}; measure again with --idle"));
    }
    for traffic in &file.profile.0 {
        let Ok((route, to)) = routes.address(traffic.to, traffic.rule) else { continue };
        let route = &config.routes()[route];
        if let Some(key) = file.key.filter(|&key| key != route.key) {
            let [key, own] = [key, route.key].map(FlowKey::name);
            warnings.insert(format!("the profile was measured with the `key` {key}, and its route has {own}; measure again with --key"));
        }
        let family = if to.is_ipv4() { "IPv4" } else { "IPv6" };
        let links = route.links.iter().map(|&link| config.link(link));
        for link in links.filter(|link| !link.carries(to)) {
            warnings.insert(format!("{} carries no {family}, which the profile's traffic is taken to be; an entry's `to` gives its family", link.name));
        }
    }
    warnings
}
