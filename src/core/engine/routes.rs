//! Routes, and the placing of a new flow by its route's policy.

use std::sync::Arc;

use super::classifier::{Classifier, Match, Origin};
use super::ledger::Ledger;
use super::link_state::{LinkSet, LinkState, Qualities, Quality, Restraint, States};
use super::policy::{self, LinkSettings, Offer, Policy, Taken};
use super::tiers::Tiers;
use super::tracker::{Key, State, Why};
use crate::config::{Config, Link, LinkId, Recall, Route, Rule, WhenFull};
use crate::wire::Family;

pub(super) struct Routes {
    pub classifier: Classifier,
    /// For each route, a chain for each family.
    chains: Vec<[Chain; 2]>,
}

/// The links of one route that can carry one family, the default links first.
pub(super) struct Chain {
    pub links: Vec<LinkId>,
    pub members: LinkSet,
    pub tiers: Tiers,
    /// Those that always stand by, and those that do while they are ahead of their month.
    standby: LinkSet,
    paced: LinkSet,
    /// The milliseconds over which displaced flows return, if they do.
    pub failback: Option<u64>,
    /// Which of its flows are recalled, and from which links.
    pub recall: Recall,
    pub recalled_from: LinkSet,
    /// If the route has tolerances.
    pub qualities: Option<Qualities>,
    /// Shared with the route's other family.
    policy: Arc<dyn Policy>,
    when_full: WhenFull,
}

/// A choice of link, whose token has been taken.
pub(super) struct Placement {
    pub state: State,
    /// The links that were passed over for want of a token.
    pub refused: LinkSet,
}

/// Why a flow has no link.
#[derive(Clone, Copy)]
pub(super) enum Refusal {
    Full,
    Down,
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
        let chains = config.routes().iter().map(|route| {
            let policy: Arc<dyn Policy> = policy::new(route.policy).into();
            Family::BOTH.map(|family| {
                let carries = |link: &LinkId| config.links()[link.index()].carries(family.join(0));
                let links = route.links.iter().copied().filter(carries);
                let those = |is_chosen: fn(&Link) -> bool| {
                    links.clone().filter(|link| is_chosen(&config.links()[link.index()])).collect()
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
                    qualities: route.has_tolerances().then(Qualities::default),
                    policy: policy.clone(),
                    when_full: route.when_full,
                }
            })
        });
        Self { classifier: Classifier::new(config), chains: chains.collect() }
    }

    /// Gives every route one policy, whose choices then stand.
    pub fn replace_policy(&mut self, policy: &Arc<dyn Policy>) {
        for chain in self.chains.iter_mut().flatten() {
            chain.policy = policy.clone();
            chain.recalled_from = LinkSet::default();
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

    /// That of a flow in the table, which was placed by this `rule` or by none.
    #[inline]
    pub fn chain_of(&self, key: &Key, rule: Option<u16>) -> Option<&Chain> {
        Some(self.chain(self.classifier.route_of(key, rule)?, key.family()))
    }

    /// The route that it returns along. A rule that has come since it was placed has the say in that.
    pub fn route_back(&self, key: &Key, rule: Option<u16>) -> Option<Match> {
        let own = self.classifier.route_of(key, rule);
        let newer =
            || self.classifier.route_for(key, Origin::Unknown).filter(|route| route.is_rule);
        own.filter(|route| route.is_rule).or_else(newer).or(own)
    }

    pub fn chain_for_failback(&self, key: &Key, rule: Option<u16>) -> Option<&Chain> {
        let chain = self.chain(self.route_back(key, rule)?, key.family());
        Some(chain).filter(|chain| chain.failback.is_some())
    }
}

impl Chain {
    /// The links in tiers before this link's. All come before one that the route lacks.
    #[inline]
    pub fn before(&self, link: LinkId) -> LinkSet {
        let earlier = self.tiers.iter().take_while(|tier| !tier.contains(link));
        earlier.fold(LinkSet::default(), LinkSet::or).and(self.members)
    }

    /// The links on which a flow is at home: those of the first tier that has any that are `eligible` to carry it.
    #[inline]
    pub fn home(&self, eligible: LinkSet) -> LinkSet {
        self.tiers.first(self.members.and(eligible))
    }

    /// The links that stand by, and have one before them that is neither down nor draining. It makes no
    /// difference whether that one could carry the flow.
    #[inline]
    pub fn held_back(&self, ledger: &Ledger, states: States) -> LinkSet {
        if self.standby.or(self.paced).is_empty() {
            return LinkSet::default();
        }
        let standing_by =
            self.standby.or(self.paced.and(ledger.restraints.links(Restraint::Ahead)));
        let is_out = |tier: &LinkSet| tier.iter().all(|link| states.of(link) > LinkState::Spent);
        let later = self.tiers.iter().skip_while(is_out).skip(1);
        standing_by.and(later.fold(LinkSet::default(), LinkSet::or))
    }

    /// The links that have this quality, which is not the best, or a worse one.
    #[inline]
    pub fn no_better_than(&self, quality: Quality) -> LinkSet {
        self.qualities.as_ref().map(|own| own.no_better_than(quality)).unwrap_or_default()
    }

    /// The links that are in the best state and do not stand by, of those that are `eligible` to carry a flow.
    #[inline]
    pub fn in_use(&self, ledger: &Ledger, states: States, eligible: LinkSet) -> LinkSet {
        states.best(self.members.and(eligible).but(self.held_back(ledger, states)))
    }

    /// Those of them that a new flow is offered to. Their first tier stands in for the default links. A route with
    /// tolerances offers just one tier: the first with a link that is not poor, or else the first of all.
    #[inline]
    pub fn offered(&self, ledger: &Ledger, states: States, eligible: LinkSet) -> LinkSet {
        let in_use = self.in_use(ledger, states, eligible);
        let Some(qualities) = &self.qualities else { return in_use };
        let fit = in_use.but(qualities.no_better_than(Quality::Poor));
        self.tiers.first(if fit.is_empty() { in_use } else { fit })
    }

    /// The same links in order.
    #[inline]
    pub fn usable(
        &self,
        ledger: &Ledger,
        states: States,
        eligible: LinkSet,
    ) -> impl Iterator<Item = LinkId> {
        let offered = self.offered(ledger, states, eligible);
        self.links.iter().copied().filter(move |&link| offered.contains(link))
    }

    /// The links that a flow may stay on.
    #[inline]
    pub fn may_stay_on(&self, ledger: &Ledger, states: States, eligible: LinkSet) -> LinkSet {
        let reserved = ledger.restraints.links(Restraint::Reserved);
        let open = eligible.but(self.held_back(ledger, states).and(reserved));
        states.may_stay_on(self.members.and(open)).and(open)
    }

    /// Whether failback or a recall has put a flow on a link that comes before the one which its connection is still on.
    pub fn has_failed_back(&self, state: State, still_on: LinkId) -> bool {
        let (why, _) = state.why();
        let fails_back = self.failback.is_some() && (why == Why::Failback || why.is_displaced());
        (fails_back || why.is_sent_back()) && self.before(still_on).contains(state.link())
    }

    pub fn tries_in_order(&self) -> bool {
        self.policy.tries_in_order()
    }

    /// Finds a link for the flow with this key, which is to be in the state `like` but for its link.
    #[inline]
    pub fn place(
        &self,
        ledger: &Ledger,
        link_settings: &[LinkSettings],
        states: States,
        eligible: LinkSet,
        key: &Key,
        like: State,
    ) -> Result<Placement, Refusal> {
        let up = self.offered(ledger, states, eligible);
        let default =
            self.links.iter().copied().find(|&link| up.contains(link)).ok_or(Refusal::Down)?;
        let mut offer = Offer {
            ledger,
            link_settings,
            chain: &self.links,
            tiers: &self.tiers,
            up,
            key,
            on_default: like.on(default),
            refused: LinkSet::default(),
        };
        let state = match self.policy.place(&mut offer) {
            Some(Taken(state)) => state,
            None => self.force(&mut offer)?,
        };
        // A flow that stays within a tier has not overflowed.
        let refused = offer.refused.but(self.tiers.of(state.link()));
        let home = self.home(eligible);
        let why = match home.contains(state.link()) {
            true => (Why::Default, state.link()),
            false if home.contains(default) && !refused.contains(default) => (Why::Policy, default),
            false if home.contains(default) => why_full(ledger, default),
            false
                if let Some(poor) =
                    home.and(self.in_use(ledger, states, eligible)).iter().next() =>
            {
                (Why::Quality, poor)
            }
            false => why_out(ledger, states, home).unwrap_or((Why::Failover, default)),
        };
        let why = match why.0 {
            Why::Default | Why::Overflow if !self.paced.is_empty() => {
                let passed = if state.forced() { self.members } else { self.before(state.link()) };
                let paced = self.held_back(ledger, states).but(self.standby).and(passed);
                let is_up =
                    |&link: &LinkId| paced.contains(link) && states.of(link) == LinkState::Up;
                self.links.iter().copied().find(is_up).map_or(why, |link| (Why::Pace, link))
            }
            _ => why,
        };
        Ok(Placement { state: state.because(why), refused })
    }

    /// Gives a flow that is running untracked a token of the link that it is on, whatever the budget.
    #[cold]
    pub fn keep_on_default(
        &self,
        ledger: &Ledger,
        states: States,
        eligible: LinkSet,
        like: State,
    ) -> Result<Placement, Refusal> {
        let link = self.usable(ledger, states, eligible).next().ok_or(Refusal::Down)?;
        let home = self.home(eligible);
        let away = home.iter().next().filter(|_| !home.contains(link));
        let why = away.map_or((Why::Default, link), |first| (Why::Failover, first));
        let state = like.on(link).because(why);
        ledger.take(state);
        Ok(Placement { state, refused: LinkSet::default() })
    }

    /// Does as `when_full` says.
    fn force(&self, offer: &mut Offer<'_>) -> Result<State, Refusal> {
        let default = offer.default_link();
        let like = offer.on_default;
        offer.refused = LinkSet::default();
        let link = match self.when_full {
            WhenFull::Default => offer.roomiest_beside(default),
            WhenFull::Spread => {
                offer.draw(|link| offer.link_settings(link).capacity).unwrap_or(default)
            }
            _ => return Err(Refusal::Full),
        };
        offer.refused = self.tiers.first(offer.up);
        // A route with tolerances has not asked the later links, which may have room.
        let state = State::new(link, like.phase(), self.qualities.is_none(), like.seen());
        offer.ledger.take(state);
        Ok(state)
    }
}

/// Why a flow has left a default link that is in use.
fn why_full(ledger: &Ledger, link: LinkId) -> (Why, LinkId) {
    let is_slow = ledger.restraints.links(Restraint::Slow).contains(link);
    (if is_slow { Why::Slow } else { Why::Overflow }, link)
}

/// Why a flow was offered to no link of its `home`, by the one that does best.
fn why_out(ledger: &Ledger, states: States, home: LinkSet) -> Option<(Why, LinkId)> {
    let link = home.iter().min_by_key(|&link| states.of(link))?;
    let why = match states.of(link) {
        LinkState::Spent => Why::Quota,
        LinkState::Draining => Why::Drain,
        _ if ledger.restraints.links(Restraint::Exhausted).contains(link) => Why::Quota,
        _ => Why::Failover,
    };
    Some((why, link))
}
