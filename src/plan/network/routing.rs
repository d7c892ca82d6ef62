//! The paths through a network. Every router sends a flow on by the way with the fewest links, and among those the least
//! delay. Only the router at which a flow begins has alternates, so a flow overflows once.

use std::time::Duration;

use super::{Link, Network};

pub struct Routing<'a> {
    links: &'a [Link],
    /// For each router, the links that leave it.
    leaving: Vec<Vec<usize>>,
    /// For each destination and then each router, the link that leads there, if any does.
    next: Vec<Vec<Option<usize>>>,
}

impl<'a> Routing<'a> {
    pub fn of(network: &'a Network) -> Self {
        let routers = 0..network.routers.len();
        Self {
            links: &network.links,
            leaving: routers.clone().map(|router| network.links_from(router).collect()).collect(),
            next: routers.map(|to| links_towards(network, to)).collect(),
        }
    }

    /// The links of the direct path. It has none if there is no way.
    pub fn path(&self, from: usize, to: usize) -> impl Iterator<Item = usize> {
        let next = &self.next[to];
        std::iter::successors(next[from], |&link| next[self.links[link].to])
    }

    /// The path that begins with a link.
    pub fn path_by(&self, first: usize, to: usize) -> impl Iterator<Item = usize> {
        std::iter::once(first).chain(self.path(self.links[first].to, to))
    }

    /// The other links from a router whose far ends do not send a flow back to it.
    pub fn alternates(&self, from: usize, to: usize) -> impl Iterator<Item = usize> {
        let leads_away = move |&first: &usize| {
            let ends = || self.path_by(first, to).map(|link| self.links[link].to);
            Some(first) != self.next[to][from] && ends().all(|end| end != from)
        };
        self.leaving[from].iter().copied().filter(leads_away)
    }
}

/// By Bellman and Ford's method.
fn links_towards(network: &Network, to: usize) -> Vec<Option<usize>> {
    let mut next = vec![None; network.routers.len()];
    let mut distances: Vec<Option<(u32, Duration)>> = vec![None; network.routers.len()];
    distances[to] = Some((0, Duration::ZERO));
    let mut has_changed = true;
    while std::mem::take(&mut has_changed) {
        for (number, link) in network.links.iter().enumerate() {
            let Some((links, delay)) = distances[link.to] else { continue };
            let distance = (links + 1, delay + link.delay);
            if distances[link.from].is_none_or(|known| distance < known) {
                distances[link.from] = Some(distance);
                next[link.from] = Some(number);
                has_changed = true;
            }
        }
    }
    next
}
