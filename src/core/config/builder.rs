//! A configuration from a program, for a simulation.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr};

use super::link::USUAL_TARGET;
use super::reader::Table;
use super::values::name_problem;
use super::{Config, Error, Link, LinkId, MAX_LINKS, Policy, Problem, Route, Rule, Source};
use crate::units::{MAX_BITS_PER_SECOND, Rate};
use crate::wire::Family;

/// Makes a [`Config`] with one route, to every destination, over its links in the order that they are added.
/// The interfaces and next hops are made up. For any other setting, parse a text.
///
/// ```
/// # use sapor_core as sapor;
/// use sapor::config::{Builder, Rule};
///
/// let config = Builder::default()
///     .link("fibre", "20Mbit".parse()?, "100Mbit".parse()?)
///     .target(0.7)
///     .link("lte", "10Mbit".parse()?, "30Mbit".parse()?)
///     .rule(Rule::Paper)
///     .build()?;
/// assert_eq!(config.links()[0].target.to_string(), "14 Mbit/s");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder(Config);

/// Every setting has the default that it has in a file.
impl Default for Builder {
    fn default() -> Self {
        let source = Source::new("configuration", String::new());
        let mut route = Route::read(&Table::default(), &[], &mut BTreeSet::new(), 0, &[]);
        route.to = Family::BOTH.map(Family::everything).to_vec();
        Self(Config { routes: vec![route], ..Config::read(&Table::default(), &source) })
    }
}

impl Builder {
    /// Adds a link that can send `capacity` and receive `download`.
    pub fn link(mut self, name: &str, capacity: Rate, download: Rate) -> Self {
        let number = self.0.links.len() as u8;
        let hop = Ipv4Addr::new(198, 18, number, 2);
        let hop6 = Ipv6Addr::new(0xfd00, number.into(), 0, 0, 0, 0, 0, 2);
        let mut link = Link {
            name: name.trim().to_owned(),
            interface: format!("wan{number}"),
            via: vec![hop.into(), hop6.into()],
            capacity,
            download: Some(download),
            ..blank_link()
        };
        link.set_target_percent(USUAL_TARGET);
        self.0.links.push(link);
        self.0.routes[0].links.push(LinkId::new(number));
        self.0.routes[0].tier_sizes.push(1);
        self
    }

    /// Adds a link to the tier of the one that was added last, so that they share flows by their free room.
    pub fn link_beside(mut self, name: &str, capacity: Rate, download: Rate) -> Self {
        let others = self.0.routes[0].tier_sizes.pop().unwrap_or(0);
        self = self.link(name, capacity, download);
        self.0.routes[0].tier_sizes.last_mut().into_iter().for_each(|size| *size += others);
        self
    }

    /// Sets the target of the link that was added last, as a share of its capacity. The default is 0.8.
    pub fn target(mut self, share: f64) -> Self {
        self.last_link().set_target_percent(share * 100.0);
        self
    }

    /// Gives the link that was added last a fixed budget of so many flows.
    pub fn tokens(mut self, tokens: u32) -> Self {
        self.last_link().tokens = Some(tokens);
        self
    }

    /// Sets the rule by which budgets follow the load.
    pub fn rule(mut self, rule: Rule) -> Self {
        self.0.budget.rule = rule;
        self
    }

    /// Sets the route's policy.
    pub fn policy(mut self, policy: Policy) -> Self {
        self.0.set_policy(Some(policy));
        self
    }

    /// Checks it against the limits of a file.
    pub fn build(&self) -> Result<Config, Error> {
        let Config { links, source, .. } = &self.0;
        if !(1..=MAX_LINKS).contains(&links.len()) {
            let cause = format!("there are {} links", links.len());
            return Err(source.refuse(None, cause, &format!("add from 1 to {MAX_LINKS}")));
        }
        let problems = (0..links.len()).filter_map(|at| problem(&links[at], &links[..at]));
        source.accept(self.0.clone(), problems.collect())
    }

    /// Before the first link, this is a blank one, which `build` refuses.
    fn last_link(&mut self) -> &mut Link {
        let link = self.0.links.pop().unwrap_or_else(blank_link);
        self.0.links.push_mut(link)
    }
}

fn blank_link() -> Link {
    Link::read(&Table::default(), false, Rule::Sustained, &[])
}

fn problem(link: &Link, earlier: &[Link]) -> Option<Problem> {
    let Link { name, capacity, download, target, .. } = link;
    let is_in_range = |rate: &Rate| (1.0..=MAX_BITS_PER_SECOND).contains(&rate.bits_per_second());
    let (cause, hint) = if link.interface.is_empty() {
        ("a target or tokens come before any link".to_owned(), "call `link` first")
    } else if !download.iter().chain([capacity]).all(is_in_range) {
        (format!("a rate of {name:?} is out of range"), "give from 1 bit/s to 1000 Tbit/s")
    } else if *target == Rate::default() || target > capacity {
        (format!("the target of {name:?} is out of range"), "give a share above 0 and at most 1")
    } else {
        return name_problem(None, "link", name, earlier.iter().map(|link| &link.name));
    };
    Some(Problem::new(None, cause, hint))
}
