//! Routes, each with its links for each family and its policy.

use super::classifier::{Classifier, Match, Origin};
use super::link_state::{LinkSet, Quality, SharedLinkSet};
use super::policies;
use super::tiers::Tiers;
use super::tracker::{Key, State, Why};
use crate::config::{Config, Link, LinkId, Policy, Recall, Route, Rule, WhenFull};
use crate::policy::Maker;
use crate::wire::Family;

const FLAWS: [Quality; 4] =
    [Quality::Recovered, Quality::Doubtful, Quality::Poor, Quality::StaysPoor];

pub(super) struct Routes {
    pub classifier: Classifier,
    /// For each route, a chain for each family.
    chains: Vec<[Chain; 2]>,
    pub makers: Vec<Maker>,
}

/// The links of one route that can carry one family, the default links first.
pub(super) struct Chain {
    pub links: Vec<LinkId>,
    pub members: LinkSet,
    pub tiers: Tiers,
    /// Those that always stand by, and those that do while they are ahead of their month.
    pub standby: LinkSet,
    pub paced: LinkSet,
    /// The milliseconds over which displaced flows return, if they do.
    pub failback: Option<u64>,
    /// Which of its flows are recalled, and from which links.
    pub recall: Recall,
    pub recalled_from: LinkSet,
    /// If the route has tolerances: for each quality but the best, the links that have it or a worse one.
    pub qualities: Option<[SharedLinkSet; FLAWS.len()]>,
    /// The route's position, and its settings of these names.
    pub route: usize,
    pub policy: Policy,
    pub overflowed: bool,
    pub when_full: WhenFull,
}

/// The links whose flows' reasons need no look at their routes.
pub(super) struct Roles {
    /// Those that are a default link of every route that has them, none of which is a rule.
    pub only_default: LinkSet,
    /// Those that are a default link of no route.
    pub never_default: LinkSet,
}

impl Roles {
    pub fn of(config: &Config) -> Self {
        let those = |holds: fn(&Route, &LinkId) -> bool| {
            let links = config.numbered_links().map(|(link, _)| link);
            links.filter(|link| config.routes().iter().all(|route| holds(route, link))).collect()
        };
        Self {
            only_default: those(|route, link| {
                !route.links.contains(link)
                    || (route.conditions.is_none() && route.default_links().contains(link))
            }),
            never_default: those(|route, link| !route.default_links().contains(link)),
        }
    }
}

/// The links that a route's flows are recalled from. The published scheme, with fixed tokens or without, moves no flow,
/// and neither does a baseline.
pub(super) fn recalled_from(config: &Config, route: &Route) -> LinkSet {
    let is_adaptive = route.policy.uses_tokens() && config.budget().rule != Rule::Paper;
    let is_left = |&link: &LinkId| match route.recall {
        Recall::Safe => config.link(link).is_metered(),
        recall => recall == Recall::All,
    };
    let later = route.links[route.default_links().len()..].iter().copied();
    later
        .filter(is_left)
        .filter(|&link| is_adaptive && config.link(link).tokens.is_none())
        .collect()
}

impl Routes {
    pub fn new(config: &Config) -> Self {
        let chains = config.routes().iter().enumerate().map(|(position, route)| {
            Family::BOTH.map(|family| {
                let carries = |link: &LinkId| config.link(*link).carries(family.join(0));
                let links = route.links.iter().copied().filter(carries);
                let those = |is_chosen: fn(&Link) -> bool| {
                    links.clone().filter(|&link| is_chosen(config.link(link))).collect()
                };
                Chain {
                    standby: those(|link| link.standby),
                    paced: those(|link| link.pace),
                    tiers: Tiers::new(route),
                    links: links.clone().collect(),
                    members: links.collect(),
                    failback: route.failback.map(|time| time.as_millis() as u64),
                    recall: route.recall,
                    recalled_from: recalled_from(config, route),
                    qualities: route.has_tolerances().then(Default::default),
                    route: position,
                    policy: route.policy,
                    overflowed: route.overflowed,
                    when_full: route.when_full,
                }
            })
        });
        Self {
            classifier: Classifier::new(config),
            chains: chains.collect(),
            makers: config.routes().iter().map(policies::maker).collect(),
        }
    }

    #[inline]
    pub fn chain(&self, route: Match, family: Family) -> &Chain {
        &self.chains[usize::from(route.route)][family as usize]
    }

    /// Each, with its route's position.
    pub fn chains(&self) -> impl Iterator<Item = (usize, Family, &Chain)> {
        let routes = self.chains.iter().enumerate();
        routes.flat_map(|(route, both)| Family::BOTH.map(|own| (route, own, &both[own as usize])))
    }

    /// Whether a route is a rule that lacks a link.
    pub fn forbids(&self, route: Match, family: Family, link: LinkId) -> bool {
        route.is_rule && !self.chain(route, family).members.contains(link)
    }

    /// The route that it returns along. A rule that has come since it was placed has the say in that.
    pub fn route_back(&self, key: &Key, rule: Option<u16>) -> Option<Match> {
        let own = self.classifier.route_of(key, rule);
        let newer =
            || self.classifier.route_for(key, Origin::Unknown).filter(|route| route.is_rule);
        own.filter(|route| route.is_rule).or_else(newer).or(own)
    }
}

impl Chain {
    /// Some of its links, in its order.
    #[inline]
    pub fn in_order(&self, links: LinkSet) -> impl Iterator<Item = LinkId> {
        self.links.iter().copied().filter(move |&link| links.contains(link))
    }

    /// The links in tiers before this link's. All come before one that the route lacks.
    #[inline]
    pub fn before(&self, link: LinkId) -> LinkSet {
        let earlier = self.tiers.iter().take_while(|tier| !tier.contains(link));
        earlier.fold(LinkSet::default(), LinkSet::or).and(self.members)
    }

    /// The links that a flow may leave by, if it came by one of the route's own: the other default links. Only a flow's
    /// first router turns it aside, so no packet goes round unless default links do, and no neighbour runs up a bill.
    #[inline]
    pub fn onward_from(&self, came_by: LinkId) -> Option<LinkSet> {
        self.members.contains(came_by).then(|| self.tiers.defaults().without(came_by))
    }

    /// The links that have this quality, which is not the best, or a worse one.
    #[inline]
    pub fn no_better_than(&self, quality: Quality) -> LinkSet {
        self.qualities.as_ref().map(|own| own[quality as usize - 1].load()).unwrap_or_default()
    }

    /// Only the engine's owner may call this.
    pub fn set_qualities(&self, of: impl Fn(LinkId) -> Quality) {
        for (set, flaw) in self.qualities.iter().flatten().zip(FLAWS) {
            set.store(self.members.iter().filter(|&link| of(link) >= flaw).collect());
        }
    }

    /// Whether failback or a recall has put a flow on a link that comes before the one which its connection is still on.
    pub fn has_failed_back(&self, state: State, still_on: LinkId) -> bool {
        let (why, _) = state.why();
        let fails_back = self.failback.is_some() && (why == Why::Failback || why.is_displaced());
        (fails_back || why.is_sent_back()) && self.before(still_on).contains(state.link())
    }
}
