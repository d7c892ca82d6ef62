//! A workload over a configuration's links, with several seeds, and the means of what its receivers saw.

use std::ops::Range;

use anyhow::{Context, Result};
use sapor_core::config::{Config, Link};
use sapor_core::policy::Maker;
use serde::Serialize;

use super::estimate::{Estimate, mean_of};
use super::route_name::RouteName;
use super::threads::run_all;
use super::workload::{Played, play};
use crate::planner::Destinations;
use crate::workload::{Direction, Score, ShapedLink, Source, Workload};

/// Foresight may let a transfer take so many times as long as on the idle default link.
pub const SLOWDOWN: f64 = 1.5;

/// The means of several runs of a workload.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// The share of the connections that their route's first link did not take, or took without a token.
    pub flow_blocking: Estimate,
    /// What went from the client to the server.
    pub upload: Service,
    /// What went from the server to the client.
    pub download: Service,
    /// The routes that had traffic.
    pub routes: Vec<Routed>,
}

/// One route of an [`Outcome`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Routed {
    /// Which it is.
    #[serde(flatten)]
    pub route: RouteName,
    /// As for the whole outcome.
    pub flow_blocking: Estimate,
}

/// One direction of an [`Outcome`]. A figure is `None` if the workload has no such traffic that way.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Service {
    /// The share of the bytes on the route's last link.
    pub costly_share: Estimate,
    /// The share of the bytes that were on that link while the default link had lasting room for them.
    pub needless_share: Estimate,
    /// The same, for pages and players alone. Transfers, calls, tunnels and shells may not be moved.
    pub needless_movable_share: Estimate,
    /// The share of the bytes that the links' queues dropped.
    pub loss: Estimate,
    /// The time from a page's first SYN to its last byte.
    pub median_page_seconds: Option<Estimate>,
    /// The same for a transfer.
    pub mean_transfer_seconds: Option<Estimate>,
    /// The transfers' mean size over their mean time, in bits a second: the flow throughput.
    pub transfer_throughput_bps: Option<Estimate>,
    /// The share of the video fetches that had not finished when the next was due.
    pub late_video: Option<Estimate>,
    /// The number of fetches in a run that never finished.
    pub unfinished_fetches: Estimate,
    /// The number of connections in a run that a reset or a change of link did harm to.
    pub broken_connections: Estimate,
    /// The configuration's links, in its order.
    pub links: Vec<Carried>,
}

/// What one link did in a run.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Carried {
    /// Its name.
    pub name: String,
    /// The IP bytes that it delivered.
    pub bytes: Estimate,
    /// The share of what it was given that its queue dropped.
    pub loss: Estimate,
}

/// What came of one seed.
struct Run {
    /// The connections that were blocked and all that there were: in all, and for each route.
    blocking: (f64, f64),
    blocking_by_route: Vec<(f64, f64)>,
    /// For each direction.
    scores: [Score; 2],
    links: [Vec<LinkRun>; 2],
}

struct LinkRun {
    bytes: f64,
    loss: f64,
}

/// A workload's traffic on a configuration's links.
pub struct Study {
    config: Config,
    workload: Workload,
}

impl Study {
    /// The links have the configuration's rates. The last of the first source's route has the round trip and
    /// the queue of the workload's last link, and the others those of the workload's others in turn.
    pub fn new(config: &Config, workload: &Workload) -> Result<Self> {
        let to = workload.sources.first().and_then(|source| source.to);
        let route = Destinations::new(config).route(to, None).with_context(|| {
            format!("no route of the configuration holds {}", to.unwrap_or_default())
        })?;
        let chain = &config.routes()[route].links;
        let last = workload.links.len() - 1;
        let links = config.numbered_links().map(|(id, link)| {
            let like = match chain.iter().position(|&own| own == id) {
                Some(hop) if hop == 0 || hop + 1 < chain.len() => hop.min(last.saturating_sub(1)),
                _ => last,
            };
            let Link { capacity, download, price, .. } = *link;
            ShapedLink {
                name: link.name.clone(),
                capacity,
                download,
                price,
                ..workload.links[like]
            }
        });
        let default = config.link(chain[0]);
        let alternates = &chain[config.routes()[route].default_links().len()..];
        let workload = Workload {
            links: links.collect(),
            default_link: chain[0].index(),
            costly_link: alternates.last().unwrap_or(&chain[0]).index(),
            target: default.target.bits_per_second() / default.capacity.bits_per_second(),
            ..workload.clone()
        };
        Ok(Self { config: config.clone(), workload })
    }

    /// What the configuration leaves open, or has and cannot use.
    pub fn warnings(&self) -> Vec<String> {
        let Workload { sources, direction, .. } = &self.workload;
        let is_download =
            |source: &Source| source.direction.unwrap_or(*direction) == Direction::Download;
        let downloads = sources.iter().any(is_download);
        let unbudgeted = self.config.links().iter().filter(|link| link.download.is_none());
        let warnings = unbudgeted.filter(|_| downloads).map(|link| {
            format!("{} has no `download`, so downloads never fill its budget; it is taken to receive as fast as it sends", link.name)
        });
        warnings.chain(super::forwarder::ignored_settings(&self.config, &[])).collect()
    }

    /// Plays it with each seed. `policy` may make a policy for a run, in the place of the routes' own.
    pub fn run(
        &self,
        seeds: Range<u64>,
        threads: usize,
        policy: impl Fn() -> Option<Maker> + Sync,
    ) -> Result<Outcome> {
        let runs = run_all(seeds.clone().count(), threads, |job| {
            let own = policy().map(|maker| self.config.with_own_policy(maker));
            self.play(seeds.start + job as u64, own.as_ref().unwrap_or(&self.config))
        })?;
        let routes = (0..self.config.routes().len()).filter_map(|at| {
            let counts = Vec::from_iter(runs.iter().map(|run| run.blocking_by_route[at]));
            counts.iter().any(|&(_, all)| all > 0.0).then(|| Routed {
                route: RouteName::of(&self.config, at),
                flow_blocking: Estimate::of_ratio(&counts),
            })
        });
        let [upload, download] = Direction::BOTH.map(|way| self.service(&runs, way as usize));
        let flow_blocking =
            Estimate::of_ratio(&Vec::from_iter(runs.iter().map(|run| run.blocking)));
        Ok(Outcome { flow_blocking, upload, download, routes: routes.collect() })
    }

    fn play(&self, seed: u64, config: &Config) -> Result<Run> {
        let workload = &self.workload;
        let Played { connections, record, blocked, routes } = play(workload, seed, config)?;
        let of_link = |link: usize, way: Direction| LinkRun {
            bytes: record.bytes(link, way, workload.scored()) as f64,
            loss: record.loss(link..link + 1, way),
        };
        let links = |way| (0..workload.links.len()).map(|link| of_link(link, way)).collect();
        Ok(Run {
            blocking: (blocked as f64, connections.len() as f64),
            blocking_by_route: routes,
            scores: Direction::BOTH.map(|way| workload.score_for(way, &connections, &record)),
            links: Direction::BOTH.map(links),
        })
    }

    fn service(&self, runs: &[Run], way: usize) -> Service {
        let links = self.workload.links.iter().enumerate().map(|(at, link)| {
            let mean = |figure: fn(&LinkRun) -> f64| {
                let each = runs.iter().map(|run| figure(&run.links[way][at]));
                mean_of(&Vec::from_iter(each)).unwrap_or_default()
            };
            Carried {
                name: link.name.clone(),
                bytes: mean(|run| run.bytes),
                loss: mean(|run| run.loss),
            }
        });
        Service { links: links.collect(), ..Service::of(runs.iter().map(|run| &run.scores[way])) }
    }

    /// The least share of the bytes on the costly link at which no video is late, for one who knows the future.
    pub fn foresight(&self, seeds: Range<u64>) -> Estimate {
        let least =
            |seed| self.workload.least_costly_share(&self.workload.connections(seed), SLOWDOWN);
        mean_of(&Vec::from_iter(seeds.map(least))).unwrap_or_default()
    }
}

impl Service {
    /// The means of the scores of several runs, without links.
    #[doc(hidden)]
    pub fn of<'a>(scores: impl Iterator<Item = &'a Score> + Clone) -> Self {
        let mean = |figure: &dyn Fn(&Score) -> Option<f64>| {
            mean_of(&scores.clone().filter_map(figure).collect::<Vec<_>>())
        };
        let always = |figure: fn(&Score) -> f64| mean(&|run| Some(figure(run))).unwrap_or_default();
        Self {
            costly_share: always(|run| run.costly_share),
            needless_share: always(|run| run.needless_share),
            needless_movable_share: always(|run| run.needless_movable_share),
            loss: always(|run| run.loss),
            median_page_seconds: mean(&|run| run.median_page_seconds),
            mean_transfer_seconds: mean(&|run| run.mean_transfer_seconds),
            transfer_throughput_bps: mean(&|run| run.transfer_throughput_bps),
            late_video: mean(&|run| run.late_video),
            unfinished_fetches: always(|run| run.unfinished_fetches as f64),
            broken_connections: always(|run| run.broken_connections as f64),
            links: Vec::new(),
        }
    }
}
