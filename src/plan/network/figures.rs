//! What became of a network's flows, by the model or in a simulation. The field names are those of `--json`.

use serde::Serialize;

use super::Network;

/// Numbers of flows, or for the model their erlangs.
pub struct Counts {
    pub pairs: Vec<PairCounts>,
    pub links: Vec<LinkCounts>,
}

pub struct PairCounts {
    pub offered: f64,
    /// Those that an alternate path carried, and those that none did.
    pub overflowed: f64,
    pub lost: f64,
}

#[derive(Clone, Default)]
pub struct LinkCounts {
    /// Those that came to it on their direct path, and the ones among them that it refused.
    pub offered: f64,
    pub refused: f64,
    /// All that crossed it and arrived.
    pub carried: f64,
}

/// A figure is a number or an estimate.
#[derive(Clone, Debug, Serialize)]
pub struct Figures<T> {
    pub lost: T,
    pub overflowed: T,
    /// Of the paths of the flows that arrive.
    pub mean_links: T,
    pub mean_delay_seconds: T,
    pub pairs: Vec<PairFigures<T>>,
    pub links: Vec<LinkFigures<T>>,
}

#[derive(Clone, Debug, Serialize)]
pub struct PairFigures<T> {
    pub from: String,
    pub to: String,
    pub erlangs: f64,
    pub lost: T,
    pub overflowed: T,
}

#[derive(Clone, Debug, Serialize)]
pub struct LinkFigures<T> {
    pub from: String,
    pub to: String,
    pub reserve: u32,
    pub blocking: T,
}

/// Gives the two parts of a ratio.
pub type Parts<'a> = &'a dyn Fn(&Counts) -> (f64, f64);

impl Counts {
    fn of_all(&self, count: fn(&PairCounts) -> f64) -> (f64, f64) {
        (self.pairs.iter().map(count).sum(), self.pairs.iter().map(|pair| pair.offered).sum())
    }

    /// What the links on a flow's path add up to, over the flows that arrive.
    fn along_paths(&self, of_link: impl Fn(usize) -> f64) -> (f64, f64) {
        let (lost, offered) = self.of_all(|pair| pair.lost);
        let each = self.links.iter().enumerate().map(|(link, own)| own.carried * of_link(link));
        (each.sum(), offered - lost)
    }
}

impl<T> Figures<T> {
    /// `ratio` makes a figure from its parts.
    pub fn new(network: &Network, ratio: impl Fn(Parts<'_>) -> T) -> Self {
        let name = |router: usize| network.routers[router].clone();
        let pairs = network.pairs.iter().enumerate().map(|(at, pair)| PairFigures {
            from: name(pair.from),
            to: name(pair.to),
            erlangs: pair.erlangs,
            lost: ratio(&|all| (all.pairs[at].lost, all.pairs[at].offered)),
            overflowed: ratio(&|all| (all.pairs[at].overflowed, all.pairs[at].offered)),
        });
        let links = network.links.iter().enumerate().map(|(at, link)| LinkFigures {
            from: name(link.from),
            to: name(link.to),
            reserve: link.reserve,
            blocking: ratio(&|all| (all.links[at].refused, all.links[at].offered)),
        });
        let delay = |link: usize| network.links[link].delay.as_secs_f64();
        Self {
            lost: ratio(&|all| all.of_all(|pair| pair.lost)),
            overflowed: ratio(&|all| all.of_all(|pair| pair.overflowed)),
            mean_links: ratio(&|all| all.along_paths(|_| 1.0)),
            mean_delay_seconds: ratio(&|all| all.along_paths(delay)),
            pairs: pairs.collect(),
            links: links.collect(),
        }
    }
}
