//! A network with a real engine at each router. The field names are those of `sapor simulate --network --json`.

use anyhow::Result;
use sapor_core::config::Config;
use sapor_core::config::profile::{Profile, Traffic};
use sapor_core::engine::{Classifier, Flow, Origin};
use sapor_core::units::Rate;
use sapor_core::wire::protocol;
use serde::Serialize;

use super::estimate::Estimate;
use super::outcome::{Fate, Tallies};
use super::replications;
use super::scenario::{Scenario, Site};
use super::settings::Settings;
use super::traffic::Source;
use crate::network::{Counts, Figures, LinkCounts, Network, Pair, PairCounts, Routing, lan};

#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub policy: &'static str,
    pub seed: u64,
    pub flows: u64,
    pub simulated_seconds: f64,
    #[serde(flatten)]
    pub figures: Figures<Estimate>,
    #[serde(skip)]
    pub replications: usize,
}

/// Simulates each network on so many threads.
pub fn run(networks: &[Network], settings: &Settings, threads: usize) -> Result<Vec<Outcome>> {
    let scenarios = networks.iter().map(|network| scenario(network, settings));
    let scenarios: Vec<Scenario> = scenarios.collect::<Result<_>>()?;
    let tallies = replications::run(&scenarios, threads)?;
    let outcome = |((network, scenario), tallies): ((&Network, &Scenario), Vec<Tallies>)| {
        let runs = tallies.chunks(network.routers.len());
        let runs: Vec<Counts> = runs.map(|run| counts(network, scenario, run)).collect();
        let pairs = runs.iter().flat_map(|run| &run.pairs);
        Outcome {
            policy: network.policy.name(),
            seed: settings.seed,
            flows: pairs.map(|pair| pair.offered as u64).sum(),
            simulated_seconds: scenario.duration().as_secs_f64(),
            figures: Figures::new(network, |parts| {
                Estimate::of_ratio(&runs.iter().map(parts).collect::<Vec<_>>())
            }),
            replications: runs.len(),
        }
    };
    Ok(networks.iter().zip(&scenarios).zip(tallies).map(outcome).collect())
}

fn scenario(network: &Network, settings: &Settings) -> Result<Scenario> {
    let routing = Routing::of(network);
    let site = |router: usize| {
        let config: Config = network.config(&routing, router).parse()?;
        let links = network.links_from(router).map(|link| network.links[link]);
        let (beyond, round_trips) = links.map(|link| (link.to, 2 * link.delay)).collect();
        Ok(Site { config, beyond, round_trips })
    };
    let sites: Vec<Site> = (0..network.routers.len()).map(site).collect::<Result<_>>()?;
    let classifiers: Vec<Classifier> =
        sites.iter().map(|site| Classifier::new(&site.config)).collect();
    let [held, duration] =
        [network.duration, network.sending_time()].map(|time| time.as_secs_f64());
    let rate = network.flow_rate.bits_per_second() * held / duration;
    let mut sources = Vec::new();
    for &Pair { from, to, erlangs } in &network.pairs {
        let [source, destination] = [from, to].map(|router| (lan(router).addr(), 1).into());
        let flow = Flow::new(protocol::UDP, source, destination).unwrap_or_default();
        let route_by = |own: &Classifier| Some(own.classify(&flow, Origin::Unknown)?.route.into());
        let onward: Vec<Option<usize>> = classifiers.iter().map(route_by).collect();
        let config = &sites[from].config;
        let traffic = Traffic {
            to: Some(lan(to).into()),
            rule: onward[from].and_then(|route| config.routes()[route].rule()),
            arrival_rate: erlangs / held,
            duration,
            rate: Rate::from_bits_per_second(rate),
            deviation: Rate::from_bits_per_second(rate * network.cv),
            ..Traffic::default()
        };
        for mut source in Source::all(config, &Profile(vec![traffic]), settings)? {
            (source.entry, source.onward) = (from, onward.clone());
            sources.push(source);
        }
    }
    Ok(Scenario::drawn(sites, sources, settings.clone())?.with_fewer_warm_ups())
}

/// From each router's counts of one replication.
fn counts(network: &Network, scenario: &Scenario, routers: &[Tallies]) -> Counts {
    let pairs = scenario.sources.iter().map(|source| {
        let route = source.route..source.route + 1;
        let [offered, refused, lost] = [Fate::Default, Fate::Overflowed, Fate::Dropped]
            .map(|from| routers[source.entry].count(&route, from, 0));
        PairCounts { offered, overflowed: refused - lost, lost }
    });
    let mut links = vec![LinkCounts::default(); network.links.len()];
    for (router, (site, tallies)) in scenario.sites.iter().zip(routers).enumerate() {
        let own: Vec<usize> = network.links_from(router).collect();
        for (&link, &carried) in own.iter().zip(&tallies.carried) {
            links[link].carried = carried;
        }
        let routes = site.config.routes().iter().zip(&tallies.placements);
        for (route, offered) in routes.filter(|(route, _)| !route.overflowed) {
            let direct = route.links[0].index();
            links[own[direct]].offered += offered.flows();
            links[own[direct]].refused += offered.flows() - offered.links[direct].taken;
        }
    }
    Counts { pairs: pairs.collect(), links }
}
