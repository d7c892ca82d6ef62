//! A whole configuration, and the questions that it answers.

use std::collections::BTreeSet;
use std::time::Duration;

use ipnet::IpNet;
use itertools::Itertools;

use super::conditions::{Conditions, Domain};
use super::declare::keys;
use super::kernel::Kernel;
use super::reader::{FILE, Keys};
use super::tables::Metrics;
use super::{
    Budget, Error, FlowKey, Flows, Forwarder, Io, Link, LinkId, Policy, Probe, Problem, Route,
    Rule, Source, Span, link, policy, reader, route,
};
use crate::policy::Maker;
use crate::wire::Family;

keys! {
    /// A whole, valid configuration.
    #[derive(Clone, Debug)]
    pub struct Config in FILE, read(root, source: &Source) {
        pub(super) forwarder: Forwarder = table(Forwarder::KEYS, Forwarder::read);
        pub(super) flows: Flows = table(Flows::KEYS, Flows::read);
        pub(super) budget: Budget = table(Budget::KEYS, Budget::read);
        pub(super) metrics: Option<Metrics> =
            optional(|value| Some(Metrics::read(&value.table(Metrics::KEYS))));
        pub(super) kernel: Kernel = table(Kernel::KEYS, Kernel::read);
        pub(super) links as "link": Vec<Link> = required(
            "a [[link]] table with name, interface, via and capacity",
            |value| link::read_all(value, forwarder.io, budget.rule)
        );
        pub(super) routes as "route": Vec<Route> =
            required("a [[route]] table with to and links", |value| route::read_all(value, &links));
    } and {
        pub(super) source: Source = source.clone();
    }
}

/// The keys of all its tables.
pub(super) const ALL_KEYS: &[Keys] = &[
    Config::KEYS,
    Forwarder::KEYS,
    Flows::KEYS,
    Budget::KEYS,
    Metrics::KEYS,
    Kernel::KEYS,
    Link::KEYS,
    Route::KEYS,
    Conditions::KEYS,
    Probe::KEYS,
];

impl Config {
    /// The `[forwarder]` table.
    pub fn forwarder(&self) -> &Forwarder {
        &self.forwarder
    }

    /// The `[flows]` table.
    pub fn flows(&self) -> &Flows {
        &self.flows
    }

    /// The `[budget]` table.
    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    /// The `[metrics]` table, if the file has one.
    pub fn metrics(&self) -> Option<&Metrics> {
        self.metrics.as_ref()
    }

    /// The `[kernel]` table.
    pub fn kernel(&self) -> &Kernel {
        &self.kernel
    }

    /// The link of a name, even if it is retired.
    pub fn link_named(&self, name: &str) -> Option<LinkId> {
        self.links.iter().position(|link| link.name == name).map(|at| LinkId::new(at as u8))
    }

    /// The link that a person means by a name.
    pub fn link_in_use(&self, name: &str) -> anyhow::Result<LinkId> {
        if let Some(link) = self.link_named(name).filter(|&link| !self.link(link).is_retired) {
            return Ok(link);
        }
        let names = self.links_in_use().iter().map(|(_, link)| &*link.name).collect_vec();
        let hint = reader::suggest(name, &names, "links");
        anyhow::bail!("no link is named {name:?}\n hint: {hint}")
    }

    /// The link at a position.
    pub fn link(&self, link: LinkId) -> &Link {
        &self.links[link.index()]
    }

    /// Every link, retired ones too, by position.
    pub fn numbered_links(&self) -> impl Iterator<Item = (LinkId, &Link)> + Clone {
        (0..).map(LinkId::new).zip(&self.links)
    }

    /// The links that are not retired, in the order of their file.
    pub fn links_in_use(&self) -> Vec<(LinkId, &Link)> {
        let links = self.numbered_links().filter(|(_, link)| !link.is_retired);
        links.sorted_by_key(|(_, link)| link.interface_at.start).collect()
    }

    /// The links, in the file's order. [`LinkId::index`] is a position in this list.
    pub fn links(&self) -> &[Link] {
        &self.links
    }

    /// The routes, in the file's order.
    pub fn routes(&self) -> &[Route] {
        &self.routes
    }

    /// Every prefix of a route that is no rule, with the route's position in [`Config::routes`] and its key.
    pub fn prefixes(&self) -> impl Iterator<Item = (IpNet, (u16, FlowKey))> {
        let plain = (0..).zip(&self.routes).filter(|(_, route)| route.conditions.is_none());
        plain.flat_map(|(number, route)| route.to.iter().map(move |&to| (to, (number, route.key))))
    }

    /// The routes that are rules, in the order that they are tried, with their positions in [`Config::routes`].
    pub fn rules(&self) -> Vec<(u16, &Route)> {
        let rules = (0..).zip(&self.routes).filter(|(_, route)| route.rule().is_some());
        rules.sorted_by_key(|(_, route)| route.rule()).collect()
    }

    /// Those of every rule, in no order.
    #[doc(hidden)]
    pub fn conditions(&self) -> impl Iterator<Item = &Conditions> {
        self.routes.iter().filter_map(|route| route.conditions.as_ref())
    }

    /// The domains of every rule.
    #[doc(hidden)]
    pub fn domains(&self) -> impl Iterator<Item = &Domain> {
        self.conditions().flat_map(|own| &own.domains)
    }

    /// The interface that traffic off the wire is taken to come by: the first that is listed.
    pub fn usual_entry(&self) -> &str {
        self.forwarder.interfaces.first().map_or("", String::as_str)
    }

    /// Whether a link is in the first tier of any route.
    pub fn is_default_link(&self, link: LinkId) -> bool {
        let mut routes = self.routes.iter().filter(|route| !route.to.is_empty());
        routes.any(|route| route.default_links().contains(&link))
    }

    /// The links in tiers before this one's in any route.
    pub fn links_before(&self, link: LinkId) -> BTreeSet<LinkId> {
        let routes = self.routes.iter().filter(|route| !route.to.is_empty());
        routes.flat_map(|route| route.links_before(link)).copied().collect()
    }

    /// The routes that have a link, and tolerances for it.
    pub fn routes_that_judge(&self, link: LinkId) -> impl Iterator<Item = &Route> {
        let routes = self.routes.iter().filter(|route| !route.to.is_empty());
        routes.filter(move |route| route.has_tolerances() && route.links.contains(&link))
    }

    /// A route's links by name, with brackets around those that share a tier.
    pub fn names_of_links(&self, route: &Route, between_tiers: &str) -> String {
        let of_tier = |tier: &[LinkId]| {
            let names = tier.iter().map(|&link| &self.link(link).name).join(", ");
            if tier.len() > 1 { format!("[{names}]") } else { names }
        };
        if route.refuses() {
            "refused".to_owned()
        } else {
            route.tiers().map(of_tier).join(between_tiers)
        }
    }

    /// Whether any route has a prefix of the family.
    pub fn is_routed(&self, family: Family) -> bool {
        self.routes.iter().flat_map(|route| &route.to).any(|to| Family::of(to.addr()) == family)
    }

    /// How long a flow is young: a few round trips, in which to reach its rate. It is at most half of `idle`, so that
    /// a flow of one packet settles too, and a link full of them learns that they are light.
    pub fn youth(&self) -> Duration {
        Duration::from_millis(500.min(self.flows.idle.as_millis() as u64 / 2))
    }

    /// How long a token outlasts its flow on average: the silence, half an interval, and on a gateway half the time
    /// to the scan that sees its last packet.
    pub fn lingering(&self) -> Duration {
        let unseen =
            if self.forwarder.io == Io::Kernel { self.scan_period() } else { Duration::ZERO };
        self.flows.idle + (self.budget.interval + unseen) / 2
    }

    /// A gateway scans conntrack twice within `idle`, and at least every second, unless its scans are slow.
    pub fn scan_period(&self) -> Duration {
        (self.flows.idle / 2).clamp(Duration::from_millis(25), Duration::from_secs(1))
    }

    /// This configuration off the wire, perhaps with another policy on every route.
    pub fn for_one_worker(&self, policy: Option<Policy>, max_flows: u32) -> Self {
        let mut config = self.clone();
        config.forwarder.workers = 1;
        config.flows.max = max_flows;
        config.set_policy(policy);
        config
    }

    /// Gives every route a policy, if there is one.
    pub fn set_policy(&mut self, policy: Option<Policy>) {
        if let Some(policy) = policy {
            self.set_policy_made_by(policy, policy::registered(policy));
        }
    }

    /// This configuration with a policy on every route that need not be registered.
    pub fn with_own_policy(&self, maker: Maker) -> Self {
        let mut config = self.clone();
        config.set_policy_made_by(Policy::Own("own"), Some(maker));
        config
    }

    fn set_policy_made_by(&mut self, policy: Policy, maker: Option<Maker>) {
        for route in &mut self.routes {
            (route.policy, route.maker) = (policy, maker.clone());
        }
    }

    /// The policy of the routes, if they all have the same.
    pub fn policy(&self) -> Option<Policy> {
        self.routes.iter().map(|route| route.policy).all_equal_value().ok()
    }

    /// This configuration with each link as `change` leaves it.
    pub fn with_links(&self, mut change: impl FnMut(LinkId, &mut Link)) -> Self {
        let mut config = self.clone();
        (0..).map(LinkId::new).zip(&mut config.links).for_each(|(id, link)| change(id, link));
        config
    }

    /// Whether a silent flow keeps its link for as long as a NAT would know it, and not just for `pin`. With
    /// `kernel`, conntrack sees to that.
    pub fn pins_by_protocol(&self) -> bool {
        !self.flows.is_pin_given
            && self.budget.rule != Rule::Paper
            && self.forwarder.io != Io::Kernel
    }

    /// This configuration for flows that never pause, and so would only fill the table with their pins.
    pub fn without_default_pins(mut self) -> Self {
        self.flows.is_pin_given = true;
        self
    }

    /// Every interface forwarded between, once each, with the place that first names it.
    pub fn interfaces(&self) -> Vec<(&str, Span)> {
        let listed = self.forwarder.interfaces.iter().zip(&self.forwarder.interfaces_at);
        let of_links =
            self.links_in_use().into_iter().map(|(_, link)| (&link.interface, &link.interface_at));
        let all = listed.chain(of_links).unique_by(|&(name, _)| name);
        all.map(|(name, at)| (name.as_str(), at.clone())).collect()
    }

    /// The interfaces that a running configuration does not have.
    pub fn interfaces_added_to(&self, running: Option<&Self>) -> Vec<(&str, Span)> {
        let known = running.map(Self::interfaces).unwrap_or_default();
        let is_new = |(name, _): &(&str, Span)| known.iter().all(|(own, _)| own != name);
        self.interfaces().into_iter().filter(is_new).collect()
    }

    /// Reports what the host makes of this file, in the form of the file's own errors.
    pub fn error(&self, problems: Vec<Problem>) -> Error {
        self.source.error(problems)
    }

    /// The same for one problem.
    pub fn refuse(&self, at: Option<Span>, cause: impl Into<String>, hint: &str) -> Error {
        self.source.refuse(at, cause, hint)
    }
}
