//! Which route a packet takes, and so which packets make one flow. The engine, the planner, the simulator
//! and a reload's checks all ask here.

use super::tracker::Key;
use crate::config::{Config, FlowKey};
use crate::prefix::PrefixMap;
use crate::wire::{Family, Flow};

/// A configuration's routes, by longest prefix.
pub struct Classifier(PrefixMap<Match>);

/// A route that holds a destination.
#[derive(Clone, Copy)]
pub struct Match {
    /// Its position in [`Config::routes`].
    pub route: u16,
    /// What it tells flows apart by.
    pub key: FlowKey,
}

impl Classifier {
    pub fn new(config: &Config) -> Self {
        Self(PrefixMap::new(config.prefixes().map(|(to, (route, key))| (to, Match { route, key }))))
    }

    /// For one route that holds every destination.
    pub fn one_route(key: FlowKey) -> Self {
        let everything = Family::BOTH.map(Family::everything);
        Self(PrefixMap::new(everything.map(|to| (to, Match { route: 0, key }))))
    }

    #[inline]
    pub fn route_to(&self, family: Family, destination: u128) -> Option<Match> {
        self.0.get(family, destination)
    }

    /// A flow's route, and its key there.
    #[inline]
    pub fn classify(&self, flow: &Flow) -> Option<(u16, Key)> {
        let found = self.route_to(flow.family, flow.destination)?;
        Some((found.route, Key::new(flow, found.route, found.key)))
    }

    /// A key's route. One that was made under other rules may have none.
    #[inline]
    pub fn route_of(&self, key: &Key) -> Option<u16> {
        key.route().or_else(|| Some(self.route_to(key.family(), key.flow().destination)?.route))
    }
}
