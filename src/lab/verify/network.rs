//! Verifies networks: a forwarder at each router, beside the simulator and the fixed point. Every tolerance is fixed
//! here, before any run.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rand::SeedableRng;
use rand_distr::{Distribution, Exp1, Gamma};
use rand_pcg::Pcg64;
use sapor_core::units::Rate;
use sapor_plan::model::share;
use sapor_plan::network::{Network, Routing, Size};
use sapor_plan::progress::Progress;
use sapor_plan::sim::network::Outcome;
use sapor_plan::sim::{self, Estimate};
use serde_json::json;

use super::case::{Case, DEVIATIONS, FLUID_TOLERANCE, cell, cell_with_interval};
use super::report::Report;
use super::setup::{self, GAP, IDLE};
use super::strain::{Strain, Watched};
use super::wire::Request;
use crate::load::{MAX_FLOWS, PlannedFlow, Sent};
use crate::message::UDP_HEADERS;
use crate::network::{Arrived, NetworkLab, host_address};
use crate::run::wait_for;
use crate::{Forwarder, gain_privileges};

/// On the wire, flows hold their tokens for this long on average, so that a minute has thousands of them.
const DURATION: Duration = Duration::from_secs(2);
/// Flows that begin before this meet an empty network, and are not counted.
const WARM_UP: Duration = Duration::from_secs(6);
/// The IP bytes that a flow sends in each `GAP` on average, and the limits of one packet.
const MEAN_BYTES: f64 = 500.0;
const SHORTEST_PACKET: f64 = 60.0;
const LONGEST_PACKET: f64 = 1500.0;
/// Of all the networks together, which run side by side.
const MAX_ROUTERS: usize = 32;
const MAX_ERLANGS: f64 = 1500.0;

const LEGEND: &str = "\
Lost is the share of the flows that never arrived, once the network had filled, and links is the mean length of the
others' paths. The wire is held to the simulator. The model assumes many routers, and tokens that come back at once.";

/// Flows keep arriving for `length`. Each network has a name. Call it before starting any thread.
pub fn networks(
    request: &Request<'_>,
    networks: &[(String, Network)],
    length: Duration,
) -> Result<Report> {
    setup::check_length(length)?;
    let scaled: Vec<Network> = networks.iter().map(|(_, network)| for_the_wire(network)).collect();
    let routers: usize = scaled.iter().map(|network| network.routers.len()).sum();
    let erlangs: f64 = scaled.iter().flat_map(|one| &one.pairs).map(|pair| pair.erlangs).sum();
    ensure!(
        routers <= MAX_ROUTERS && erlangs <= MAX_ERLANGS,
        "this has {routers} routers and {erlangs:.0} erlangs in all, and the limits on the wire are {MAX_ROUTERS} and {MAX_ERLANGS}"
    );
    let played = play(request, &scaled, length)?;
    let simulated =
        sim::network::run(&scaled, &setup::replicating(length - WARM_UP), sim::cores())?;
    let mut cases = Vec::new();
    for (at, (flows, strain)) in played.into_iter().enumerate() {
        let case = Case { name: networks[at].0.clone(), strain, ..Case::default() };
        cases.push(judge(case, &scaled[at], &flows, &simulated[at])?);
    }
    let (seconds, seed) = (length.as_secs_f64(), request.seed);
    let legend = format!("{LEGEND}\nFlows arrived for {seconds} s, with seed {seed}.");
    Ok(Report::new("network", cases, json!({ "seconds": seconds, "seed": seed }), legend))
}

/// The same erlangs on the same slots, in flows that are short and slow.
fn for_the_wire(network: &Network) -> Network {
    let flow_rate = Rate::from_bytes_per_second(MEAN_BYTES / GAP.as_secs_f64());
    let factor = flow_rate.bits_per_second() / network.flow_rate.bits_per_second();
    let mut scaled = Network { duration: DURATION, idle: IDLE, flow_rate, ..network.clone() };
    for link in &mut scaled.links {
        if let Size::Target(rate) = &mut link.size {
            *rate = Rate::from_bits_per_second(factor * rate.bits_per_second());
        }
    }
    scaled
}

/// For each router, Poisson flows of exponential length that begin within `length`.
fn schedules(network: &Network, length: Duration, seed: u64) -> Result<Vec<Vec<PlannedFlow>>> {
    let random = &mut Pcg64::seed_from_u64(seed);
    let variance = network.cv.powi(2).max(1e-12);
    let sizes = Gamma::new(1.0 / variance, MEAN_BYTES * variance)?;
    let sending = network.sending_time();
    let mut schedules = vec![Vec::new(); network.routers.len()];
    for pair in &network.pairs {
        let mut seconds = 0.0;
        loop {
            let wait: f64 = Exp1.sample(random);
            seconds += wait * DURATION.as_secs_f64() / pair.erlangs;
            if seconds >= length.as_secs_f64() {
                break;
            }
            let lasts = sending.mul_f64(Exp1.sample(random));
            // It sends its whole duration's bytes before its tokens linger, with a packet at each end.
            let bytes = sizes.sample(random) * DURATION.div_duration_f64(sending + GAP);
            let gap = GAP.mul_f64((LONGEST_PACKET / bytes).min(1.0));
            schedules[pair.from].push(PlannedFlow {
                to: Some(host_address(pair.to)),
                payload: bytes.clamp(SHORTEST_PACKET, LONGEST_PACKET) as u64 - UDP_HEADERS,
                ..setup::steady_flow(Duration::from_secs_f64(seconds), lasts, gap, length)
            });
        }
    }
    for schedule in &mut schedules {
        ensure!(schedule.len() <= MAX_FLOWS, "a host can send {MAX_FLOWS} flows; shorten --time");
        schedule.sort_by_key(|flow| flow.start);
    }
    Ok(schedules)
}

/// Each flow of a network, with what arrived of it.
type Flows = Vec<(PlannedFlow, Arrived)>;

fn play(
    request: &Request<'_>,
    networks: &[Network],
    length: Duration,
) -> Result<Vec<(Flows, Strain)>> {
    let schedules = networks.iter().map(|network| schedules(network, length, request.seed));
    let schedules: Vec<_> = schedules.collect::<Result<_>>()?;
    gain_privileges("verify", request.io)?;
    let built = networks.iter().map(|network| build(request, network));
    let (labs, forwarders): (Vec<NetworkLab>, Vec<Vec<Forwarder>>) =
        built.collect::<Result<_>>()?;
    let progress = Progress::start("sending", Some(length.as_secs()));
    let mut running = Vec::new();
    for ((lab, forwarders), schedules) in labs.iter().zip(forwarders).zip(schedules) {
        let watch = |(router, forwarder)| Watched::new(router, forwarder);
        let watched: Vec<_> = lab.routers.iter().zip(forwarders).map(watch).collect();
        running.push((lab.start(&schedules, length)?, watched, schedules));
    }
    wait_for(running.iter().flat_map(|(traffic, ..)| &traffic.senders), || progress.advance(1));
    let mut played = Vec::new();
    for (traffic, watched, schedules) in running {
        let (sent, arrived) = traffic.finish()?;
        let stop = |(forwarder, sent): (Watched, Sent)| forwarder.stop(length, sent.lateness, 0);
        let strains: Vec<Strain> =
            watched.into_iter().zip(sent).map(stop).collect::<Result<_>>()?;
        let flows = schedules.into_iter().flatten().zip(arrived.into_iter().flatten());
        played.push((flows.collect(), Strain::of_all(strains.iter())));
    }
    Ok(played)
}

fn build(request: &Request<'_>, network: &Network) -> Result<(NetworkLab, Vec<Forwarder>)> {
    let lab = NetworkLab::build(network).context("cannot build the lab")?;
    let routing = Routing::of(network);
    let start = |(at, router)| request.start(router, &network.config(&routing, at));
    let forwarders = lab.routers.iter().enumerate().map(start).collect::<Result<_>>()?;
    Ok((lab, forwarders))
}

fn judge(mut case: Case, network: &Network, flows: &Flows, simulated: &Outcome) -> Result<Case> {
    let carried = flows.iter().filter(|(_, arrived)| arrived.packets > 0);
    let missing = carried.clone().map(|(flow, arrived)| flow.turns.abs_diff(arrived.packets));
    case.expect_no("packets lost or doubled", missing.map(u64::from).sum());
    case.expect_no("flows moved", carried.filter(|(_, own)| own.has_moved).count() as u64);

    let steady: Vec<&Arrived> = flows
        .iter()
        .filter(|(flow, _)| flow.start >= WARM_UP)
        .map(|(_, arrived)| arrived)
        .collect();
    let arrived = steady.iter().filter(|own| own.packets > 0).count() as f64;
    let lost = share(steady.len() as f64 - arrived, steady.len() as f64);
    let links = share(steady.iter().map(|own| f64::from(own.links)).sum(), arrived);
    let is_adaptive = network.links.iter().any(|link| matches!(link.size, Size::Target(_)));
    // A share that is rarely above zero has no spread to speak of, and one flow is the least that it can be off by.
    let slack = DEVIATIONS / steady.len().max(1) as f64 + f64::from(is_adaptive) * FLUID_TOLERANCE;
    let mut compare = |what: &str, wire: f64, figure: Estimate| {
        case.compare_with_replications(what, wire, (figure, simulated.replications), slack)
    };
    let figures = &simulated.figures;
    compare("the share lost on the wire", lost, figures.lost);
    compare("the mean length of a path on the wire", links, figures.mean_links);

    let model = network.fits_the_model().then(|| network.plan()).transpose()?;
    let (model_lost, model_links) =
        model.map(|plan| (plan.figures.lost, plan.figures.mean_links)).unzip();
    case.figures = json!({
        "flows": steady.len(),
        "wire_lost": lost,
        "simulated_lost": figures.lost,
        "model_lost": model_lost,
        "wire_links": links,
        "simulated_links": figures.mean_links,
        "model_links": model_links,
    });
    case.cells = vec![
        ("lost on the wire", cell(lost)),
        ("simulated", cell_with_interval(figures.lost)),
        ("model", cell(model_lost)),
        ("links on the wire", cell(links)),
        ("simulated", cell_with_interval(figures.mean_links)),
        ("model", cell(model_links)),
    ];
    Ok(case)
}
