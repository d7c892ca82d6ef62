//! A network of routers that overflow to each other: one description for the model, the simulator and the wire.
//! `docs/reference/networks.md` has its file and its routing.

mod figures;
mod file;
mod routers;
mod routing;
mod theory;

use std::time::Duration;

use anyhow::Result;
use sapor_core::config::{Policy, Rule};
use sapor_core::units::Rate;

pub use figures::{Counts, Figures, LinkCounts, PairCounts};
pub use routers::{address_towards, interface_towards, lan};
pub use routing::Routing;
pub use theory::Plan;

use crate::model::within;

/// A router has at most 64 links.
pub const MAX_ROUTERS: usize = 64;
const MAX_TOKENS: u32 = 100_000;
/// Of one pair of routers.
const MIN_ERLANGS: f64 = 1e-6;
const MAX_ERLANGS: f64 = 1e6;
/// A router has so many intervals in its `idle`, as by default.
const INTERVALS: u32 = 10;

/// Routers are known by their positions.
#[derive(Clone, Debug)]
pub struct Network {
    pub routers: Vec<String>,
    pub links: Vec<Link>,
    pub pairs: Vec<Pair>,
    /// The mean time for which a flow holds its tokens, and the mean and the spread of the flows' rates.
    pub duration: Duration,
    pub flow_rate: Rate,
    pub cv: f64,
    /// The silence after which a flow gives its tokens back.
    pub idle: Duration,
    /// How a flow's first router chooses, and how the budgets of links with a rate follow from it.
    pub policy: Policy,
    pub rule: Rule,
}

/// One direction of a link.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub from: usize,
    pub to: usize,
    pub size: Size,
    pub reserve: u32,
    pub delay: Duration,
}

#[derive(Clone, Copy, Debug)]
pub enum Size {
    Tokens(u32),
    Target(Rate),
}

/// The Poisson traffic from one router to another.
#[derive(Clone, Copy, Debug)]
pub struct Pair {
    pub from: usize,
    pub to: usize,
    pub erlangs: f64,
}

/// Each of some routers with each other one of a second list.
fn each_pair<'a>(from: &'a [usize], to: &'a [usize]) -> impl Iterator<Item = (usize, usize)> + 'a {
    let all = from.iter().flat_map(move |&from| to.iter().map(move |&to| (from, to)));
    all.filter(|(from, to)| from != to)
}

impl Network {
    /// Routers with no links and no traffic.
    fn new(routers: Vec<String>) -> Self {
        Self {
            routers,
            links: Vec::new(),
            pairs: Vec::new(),
            // A token outlasts its flow by a second, which is little beside this.
            duration: Duration::from_secs(30),
            flow_rate: Rate::from_bits_per_second(100e3),
            cv: 0.0,
            idle: Duration::from_secs(1),
            policy: Policy::Random,
            rule: Rule::Sustained,
        }
    }

    /// A full mesh, in which each router offers so many erlangs to each other one, over a link of so many tokens.
    pub fn mesh(routers: usize, erlangs: f64, tokens: f64) -> Result<Self> {
        within("the routers of a mesh", routers as f64, 2.0, MAX_ROUTERS as f64)?;
        let erlangs = within("the traffic in erlangs", erlangs, MIN_ERLANGS, MAX_ERLANGS)?;
        let size = Size::Tokens(within("a link's slots", tokens, 1.0, MAX_TOKENS.into())? as u32);
        let all: Vec<usize> = (0..routers).collect();
        let link = |(from, to)| Link { from, to, size, reserve: 0, delay: Duration::ZERO };
        Ok(Self {
            links: each_pair(&all, &all).map(link).collect(),
            pairs: each_pair(&all, &all).map(|(from, to)| Pair { from, to, erlangs }).collect(),
            ..Self::new((1..=routers).map(|number| number.to_string()).collect())
        })
    }

    /// Multiplies all of its traffic.
    pub fn scale(&mut self, factor: f64) -> Result<()> {
        for pair in &mut self.pairs {
            pair.erlangs =
                within("a pair's erlangs", pair.erlangs * factor, MIN_ERLANGS, MAX_ERLANGS)?;
        }
        Ok(())
    }

    /// Gives every link a reserve.
    pub fn set_reserve(&mut self, tokens: f64) -> Result<()> {
        let reserve = within("the reserve", tokens, 0.0, MAX_TOKENS.into())? as u32;
        self.links.iter_mut().for_each(|link| link.reserve = reserve);
        Ok(())
    }

    /// For how long a flow sends on average. Its tokens outlast it by `idle` and half an interval.
    pub fn sending_time(&self) -> Duration {
        self.duration.saturating_sub(self.idle + self.idle / INTERVALS / 2)
    }

    /// The positions of the links that leave a router, in the order of that router's configuration.
    pub fn links_from(&self, router: usize) -> impl Iterator<Item = usize> {
        (0..self.links.len()).filter(move |&link| self.links[link].from == router)
    }
}
