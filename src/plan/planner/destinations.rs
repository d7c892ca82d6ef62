//! The route that a kind of traffic takes, by the prefix or the rule that a profile or a workload names.

use std::iter::successors;
use std::net::IpAddr;

use ahash::HashMap;
use anyhow::{Context, Result};
use ipnet::IpNet;
use sapor_core::config::Config;

use crate::workload::SERVER;

/// A configuration's routes, arranged for many look-ups.
pub struct Destinations<'a> {
    config: &'a Config,
    by_prefix: HashMap<IpNet, usize>,
    by_rule: HashMap<u16, usize>,
    widest: Option<usize>,
}

impl<'a> Destinations<'a> {
    pub fn new(config: &'a Config) -> Self {
        let prefixes = || config.prefixes().map(|(to, (at, _))| (to.trunc(), usize::from(at)));
        let routes = config.routes().iter().enumerate().filter(|(_, route)| !route.refuses());
        Self {
            config,
            by_prefix: prefixes().collect(),
            by_rule: routes.filter_map(|(at, route)| Some((route.rule()?, at))).collect(),
            widest: prefixes().min_by_key(|(to, _)| to.prefix_len()).map(|(_, at)| at),
        }
    }

    /// The route of a rule with this number, unless it refuses; or else the one that holds all of a prefix most closely, or without one
    /// the widest route.
    pub fn route(&self, to: Option<IpNet>, rule: Option<u16>) -> Option<usize> {
        match (rule, to) {
            (Some(rule), _) => self.by_rule.get(&rule).copied(),
            (None, Some(to)) => successors(Some(to.trunc()), IpNet::supernet)
                .find_map(|prefix| self.by_prefix.get(&prefix).copied()),
            (None, None) => self.widest,
        }
    }

    /// That route, and an address that no longer prefix takes from it: the lab's server's if it will do.
    pub fn address(&self, to: Option<IpNet>, rule: Option<u16>) -> Result<(usize, IpAddr)> {
        let route = self.route(to, rule).with_context(|| {
            format!("no route of the configuration holds {}", to.unwrap_or_default())
        })?;
        let own = &self.config.routes()[route].to;
        if rule.is_some() {
            return Ok((route, to.unwrap_or(own[0]).addr()));
        }
        let is_own = |&address: &IpAddr| self.route(Some(address.into()), None) == Some(route);
        let ends = to.iter().chain(own).flat_map(|prefix| [prefix.network(), prefix.broadcast()]);
        let address = to.is_none().then_some(SERVER.ip()).into_iter().chain(ends).find(is_own);
        let hidden = "longer prefixes hide a route; give its traffic a `to` that is its own";
        Ok((route, address.context(hidden)?))
    }
}
