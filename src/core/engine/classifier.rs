//! Which route a packet takes, and so which packets make one flow. The engine, the planner, the simulator
//! and a reload's checks all ask here.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use ahash::HashMap;

use super::facts::{self, Facts, NOTHING, Tests, points};
use super::matcher::{self, FACTS, Matcher, Spans};
use super::tracker::Key;
use crate::config::{Conditions, Config, DomainId, FlowKey, LinkId, Route, covers};
use crate::prefix::PrefixMap;
use crate::wire::{Family, Flow, Mac, protocol};

/// A configuration's routes: its rules in order, and then the others by longest prefix.
pub struct Classifier {
    by_prefix: PrefixMap<Match>,
    matcher: Option<Matcher>,
    /// In the order that they are tried.
    rules: Vec<Rule>,
    /// By the routes' positions, with each rule's number.
    by_route: Vec<Option<Match>>,
    numbers: Vec<Option<u16>>,
    interfaces: Interfaces,
    /// Of just the rules whose `key` flows share.
    sticky: Option<Matcher>,
    /// Whether any rule goes by the facts, and by the sender.
    pub(super) heeds_facts: bool,
    pub(super) heeds_senders: bool,
}

struct Rule {
    found: Match,
    tests: Tests,
    is_for_own: bool,
}

/// A route that a flow takes.
#[derive(Clone, Copy, PartialEq)]
pub struct Match {
    /// Its position in [`Config::routes`].
    pub route: u16,
    /// What it tells flows apart by.
    pub key: FlowKey,
    pub is_rule: bool,
}

/// Where a packet is from: as many of its [`Facts`] as every back end has at no cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Origin {
    #[default]
    Unknown,
    /// It came by an interface of this [class](Interfaces).
    Wire { interface: u16, dscp: u8, sender: Mac },
    /// It is the host's own, which only a rule with a `mark` is for.
    Own,
    /// It stands for the traffic of the route at this position, whatever it looks like.
    Route(u16),
}

impl Origin {
    #[inline]
    pub fn facts(self) -> Facts<'static> {
        match self {
            Self::Wire { interface, dscp, sender } => Facts {
                interface: Some(interface),
                dscp: Some(dscp),
                sender: Some(sender),
                ..Facts::default()
            },
            _ => Facts { is_own: self == Self::Own, ..Facts::default() },
        }
    }
}

/// The names of interfaces in the rules, in order. One's *class* is its position from 1, and zero is any other's.
#[derive(Default)]
pub struct Interfaces(Vec<String>);

impl Interfaces {
    pub fn of(config: &Config) -> Self {
        let names: BTreeSet<String> =
            config.conditions().flat_map(|own| own.interfaces.clone()).collect();
        Self(names.into_iter().collect())
    }

    /// The class of an interface: that of the name which fits it most closely.
    pub fn class_of(&self, interface: &str) -> u16 {
        let fitting = (1..).zip(&self.0).filter(|(_, own)| covers(own, interface));
        let closest = fitting.max_by_key(|(_, own)| (!own.ends_with('*'), own.len()));
        closest.map_or(0, |(class, _)| class)
    }

    /// The classes that one of the names takes in, which lie side by side.
    fn covered_by(&self, name: &str) -> RangeInclusive<u128> {
        let start = name.strip_suffix('*').unwrap_or(name);
        let before = self.0.partition_point(|own| own.as_str() < start);
        let count = self.0[before..].partition_point(|own| covers(name, own));
        before as u128 + 1..=(before + count) as u128
    }
}

/// A list, or if that is empty, `all`.
fn or_all<T>(list: impl Iterator<Item = T>, all: impl IntoIterator<Item = T>) -> Vec<T> {
    let list: Vec<T> = list.collect();
    if list.is_empty() { all.into_iter().collect() } else { list }
}

/// `tests` has a number from 1 for each different set of them, so that a rule hides only one with the same.
fn spans(route: &Route, interfaces: &Interfaces, tests: &HashMap<Tests, u64>) -> Spans {
    let Some(own) = &route.conditions else { return Spans::default() };
    let mut services = Vec::new();
    if own.protocols.is_empty() && own.ports.is_empty() {
        services.push(0..=u32::MAX.into());
    } else {
        let mut protocols = or_all(own.protocols.iter().copied(), protocol::WITH_PORTS);
        protocols.retain(|number| own.ports.is_empty() || protocol::WITH_PORTS.contains(number));
        let ports = or_all(own.ports.iter().cloned(), [0..=u16::MAX]);
        for protocol in protocols {
            let service = |port: &u16| matcher::service(protocol, *port).into();
            services.extend(ports.iter().map(|own| service(own.start())..=service(own.end())));
        }
    }
    let sources = or_all(own.from.iter().copied(), Family::BOTH.map(Family::everything));
    let classes = own.interfaces.iter().map(|name| interfaces.covered_by(name));
    Spans {
        addresses: [matcher::addresses(&sources), matcher::addresses(&route.to)],
        services,
        facts: [
            or_all(classes, [0..=u128::MAX]),
            points(own.dscp.iter().map(|&dscp| dscp.into())),
            points(own.macs.iter().copied().map(facts::number)),
            points(tests.get(&Tests::of(own)).copied()),
        ],
    }
}

impl Match {
    /// A flow's key on this route.
    #[inline]
    pub fn key_of(self, flow: &Flow) -> Key {
        let key = Key::new(flow, self.route, self.key);
        // Two hosts may have flows on several rules.
        if self.is_rule && self.key == FlowKey::Hosts { key.on_route(self.route) } else { key }
    }

    /// Its position, if it is a rule.
    #[inline]
    pub fn rule(self) -> Option<u16> {
        self.is_rule.then_some(self.route)
    }
}

impl Classifier {
    pub fn new(config: &Config) -> Self {
        let rules = config.rules();
        let tests =
            config.conditions().map(Tests::of).filter(|own| !own.is_empty()).zip(1..).collect();
        let heeds_facts = |own: &Conditions| {
            own.interfaces.len() + own.dscp.len() + own.macs.len() > 0 || !Tests::of(own).is_empty()
        };
        let interfaces = Interfaces::of(config);
        let matcher = |is_chosen: fn(&Route) -> bool| {
            let chosen = rules.iter().filter(|(_, route)| is_chosen(route));
            let spans: Vec<Spans> =
                chosen.map(|(_, route)| spans(route, &interfaces, &tests)).collect();
            (!spans.is_empty()).then(|| Matcher::new(&spans))
        };
        let of = |route: u16| {
            let own = &config.routes()[usize::from(route)];
            Match { route, key: own.key, is_rule: own.conditions.is_some() }
        };
        let rule = |&(at, route): &(u16, &Route)| {
            let own = route.conditions.as_ref()?;
            Some(Rule { found: of(at), tests: Tests::of(own), is_for_own: own.is_for_own() })
        };
        let routes = (0..).zip(config.routes());
        Self {
            by_prefix: PrefixMap::new(config.prefixes().map(|(to, (route, _))| (to, of(route)))),
            matcher: matcher(|_| true),
            rules: rules.iter().filter_map(rule).collect(),
            numbers: config.routes().iter().map(Route::rule).collect(),
            by_route: routes.map(|(route, own)| (!own.to.is_empty()).then(|| of(route))).collect(),
            sticky: matcher(|route| route.key != FlowKey::Flow),
            heeds_facts: config.conditions().any(heeds_facts),
            heeds_senders: config.conditions().any(|own| !own.macs.is_empty()),
            interfaces,
        }
    }

    /// For one route that holds every destination.
    pub fn one_route(key: FlowKey) -> Self {
        let only = Match { route: 0, key, is_rule: false };
        Self {
            by_prefix: PrefixMap::new(Family::BOTH.map(|family| (family.everything(), only))),
            matcher: None,
            rules: Vec::new(),
            by_route: vec![Some(only)],
            interfaces: Interfaces::default(),
            sticky: None,
            heeds_facts: false,
            heeds_senders: false,
            numbers: vec![None],
        }
    }

    pub fn class_of(&self, interface: &str) -> u16 {
        self.interfaces.class_of(interface)
    }

    /// The route of a destination, if no rule has its flow.
    #[inline]
    pub fn route_to(&self, family: Family, destination: u128) -> Option<Match> {
        self.by_prefix.get(family, destination)
    }

    /// A flow's route. It matches no rule that goes by a fact which its origin does not give.
    #[inline]
    pub fn classify(&self, flow: &Flow, from: Origin) -> Option<Match> {
        let rule = self.matcher.as_ref().and_then(|matcher| {
            let values = match from {
                Origin::Own => return None,
                Origin::Route(route) => return *self.by_route.get(usize::from(route))?,
                Origin::Unknown => NOTHING.map(Some),
                Origin::Wire { .. } => from.facts().sure_values(),
            };
            matcher.matching(flow, values).next().map(|rule| self.rules[rule].found)
        });
        rule.or_else(|| self.route_to(flow.family, flow.destination))
    }

    /// The route of a first packet that a gateway knows more of, with the origin that leads [`Self::classify`] to it.
    pub fn classify_first(
        &self,
        flow: &Flow,
        origin: Origin,
        mark: u32,
        domains: &[DomainId],
    ) -> Option<(Match, Origin)> {
        let found = match origin {
            Origin::Route(_) => self.classify(flow, origin),
            _ => self
                .sure(flow, &Facts { mark: Some(mark), domains: Some(domains), ..origin.facts() }),
        }?;
        Some((found, found.rule().map_or(origin, Origin::Route)))
    }

    /// The rules that a flow matches, in order; `in_doubt` with those that it may.
    #[inline]
    fn matching<'a>(
        &'a self,
        flow: &'a Flow,
        facts: &'a Facts<'a>,
        in_doubt: bool,
    ) -> impl Iterator<Item = Match> + Clone {
        let values = if in_doubt { facts.values() } else { facts.sure_values() };
        let matcher = self.matcher.iter().filter(move |_| !in_doubt || self.heeds_facts);
        let rules =
            matcher.flat_map(move |own| own.matching(flow, values)).map(|at| &self.rules[at]);
        let holds = move |rule: &&Rule| {
            (rule.is_for_own || !facts.is_own) && rule.tests.pass(facts, in_doubt)
        };
        rules.filter(holds).map(|rule| rule.found)
    }

    /// The route that a flow has by what is known of it.
    #[inline]
    pub(super) fn sure(&self, flow: &Flow, facts: &Facts<'_>) -> Option<Match> {
        let rule = self.matching(flow, facts, false).next();
        rule.or_else(|| self.route_to(flow.family, flow.destination))
    }

    /// The rules that it may have matched before that.
    pub(super) fn possible<'a>(
        &'a self,
        flow: &'a Flow,
        facts: &'a Facts<'a>,
        sure: Option<Match>,
    ) -> impl Iterator<Item = Match> + Clone {
        self.matching(flow, facts, true).take_while(move |&rule| Some(rule) != sure)
    }

    /// Whether every route that a flow may have taken `is_so`.
    pub(super) fn surely(
        &self,
        flow: &Flow,
        facts: &Facts<'_>,
        is_so: impl Fn(Match) -> bool,
    ) -> bool {
        let sure = self.sure(flow, facts);
        sure.is_some_and(&is_so) && self.possible(flow, facts, sure).all(is_so)
    }

    /// The rule by which a gateway refuses a link to a flow of a family that no route names, if it surely does.
    pub fn forbidding_unrouted<'a>(
        &self,
        config: &'a Config,
        flow: &Flow,
        facts: &Facts<'_>,
        link: LinkId,
    ) -> Option<&'a Route> {
        let route = |found: Match| &config.routes()[usize::from(found.route)];
        let holds =
            |found: &Match| route(*found).conditions.iter().any(Conditions::is_for_any_family);
        let lacks = |found: Match| !route(found).links.contains(&link);
        // The matcher has such a rule only in the other family, where any addresses meet it.
        let flow = &Flow {
            family: Family::BOTH[1 - flow.family as usize],
            source: 0,
            destination: 0,
            ..*flow
        };
        let sure = self.matching(flow, facts, false).find(holds).filter(|&found| lacks(found))?;
        self.possible(flow, facts, Some(sure)).filter(holds).all(lacks).then(|| route(sure))
    }

    /// Whether a route is a rule that is tried before the one which placed a flow, if any did.
    pub(super) fn overrules(&self, route: Match, placed_by: Option<u16>) -> bool {
        let number = |route: u16| *self.numbers.get(usize::from(route))?;
        number(route.route)
            .is_some_and(|own| placed_by.and_then(number).is_none_or(|other| own < other))
    }

    /// A flow's key, if it has a route. While every route that it could take tells all flows apart, no rule needs
    /// to be tried, and `classify` is not called.
    #[inline]
    pub(super) fn key(
        &self,
        flow: &Flow,
        origin: Origin,
        classify: impl FnOnce() -> Option<Match>,
    ) -> Option<Key> {
        let found = self.route_to(flow.family, flow.destination);
        if self.matcher.is_none() {
            found.map(|found| Key::new(flow, found.route, found.key))
        } else if found.is_none_or(|found| found.key == FlowKey::Flow)
            && !self.may_be_sticky(flow, origin)
        {
            Some(Key::of(flow))
        } else {
            classify().map(|found| found.key_of(flow))
        }
    }

    #[inline]
    fn may_be_sticky(&self, flow: &Flow, origin: Origin) -> bool {
        self.sticky.as_ref().is_some_and(|sticky| {
            matches!(origin, Origin::Route(_))
                || sticky.matching(flow, [None; FACTS]).next().is_some()
        })
    }

    /// The route of a new flow that has this key.
    #[inline]
    pub(super) fn route_for(&self, key: &Key, origin: Origin) -> Option<Match> {
        match key.kind() {
            FlowKey::Flow => self.classify(&key.flow(), origin),
            _ => self.route_of(key, None),
        }
    }

    /// The route of a flow in the table, which was placed by this `rule` or by none. One that was placed under
    /// another configuration may have none.
    #[inline]
    pub fn route_of(&self, key: &Key, rule: Option<u16>) -> Option<Match> {
        let at = |route: u16| *self.by_route.get(usize::from(route))?;
        match (rule, key.route()) {
            (Some(rule), _) => at(rule).filter(|found| found.is_rule),
            (None, Some(route)) => at(route),
            (None, None) => self.route_to(key.family(), key.flow().destination),
        }
    }

    /// The numbers of the rules that no flow can match, from 1.
    pub fn hidden_rules(&self) -> Vec<usize> {
        let hidden = self.matcher.iter().flat_map(|matcher| matcher.hidden(self.rules.len()));
        hidden.map(|rule| rule + 1).collect()
    }
}
