//! The links that a flow has to choose from at one moment, and the placing of a new flow among them.

use std::time::Duration;

use super::ledger::Ledger;
use super::link_state::{LinkSet, LinkState, Quality, Restraint, States};
use super::policies::{Hash, looks_no_further, read_gauges};
use super::routes::{Chain, Routes};
use super::tracker::{Key, State, Why};
use crate::config::{Link, LinkId, MAX_LINKS, WhenFull};
use crate::policy::{self, Load, Maker, Policy};

/// Where a packet goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// On its flow's link.
    Link(LinkId),
    /// On the link where the route's `when_full` has just put its flow, because no link had room.
    Forced(LinkId),
    /// On the default link, because the flow table is full.
    Untracked(LinkId),
    /// Nowhere: no route holds its destination.
    NoRoute,
    /// Nowhere: every link of its route is down.
    LinksDown,
    /// Nowhere: no link has a token, and the route says to drop.
    LinksFull,
}

impl Verdict {
    /// The link, unless the packet goes nowhere.
    #[inline]
    pub fn link(self) -> Option<LinkId> {
        if let Self::Link(link) | Self::Forced(link) | Self::Untracked(link) = self {
            Some(link)
        } else {
            None
        }
    }
}

/// A route's links as they stand for the flow with one key.
#[derive(Clone, Copy)]
pub(super) struct Choice<'a> {
    pub ledger: &'a Ledger,
    /// All of the configuration's.
    pub links: &'a [Link],
    pub chain: &'a Chain,
    pub key: &'a Key,
    pub states: States,
    /// The links that could carry the flow, whatever their states and its route.
    pub eligible: LinkSet,
    /// Whether the flow has overflowed at another router.
    pub has_overflowed: bool,
}

/// One worker's policies, by their routes' positions, and room for the links that they are shown.
pub(super) struct Policies {
    each: Vec<Box<dyn Policy>>,
    shown: Vec<policy::Link>,
}

impl Policies {
    pub fn new(routes: &Routes) -> Self {
        let each = routes.makers.iter().map(Maker::make).collect();
        Self { each, shown: Vec::with_capacity(MAX_LINKS) }
    }
}

/// A link for a flow, whose token has been taken.
pub(super) struct Placement {
    pub state: State,
    /// The links that were passed over for want of a token.
    pub refused: LinkSet,
}

impl Choice<'_> {
    /// The same for a flow that may have come by a link, and so have overflowed at the router beyond.
    #[inline]
    pub fn coming_by(self, link: Option<LinkId>) -> Self {
        match link.and_then(|link| self.chain.onward_from(link)) {
            Some(onward) => {
                Self { eligible: self.eligible.and(onward), has_overflowed: true, ..self }
            }
            None => self,
        }
    }

    #[inline]
    pub fn is_up(&self, link: LinkId) -> bool {
        self.states.of(link) == LinkState::Up
    }

    /// The links on which the flow is at home: those of the first tier that has any that are eligible.
    #[inline]
    pub fn home(&self) -> LinkSet {
        self.chain.tiers.first(self.chain.members.and(self.eligible))
    }

    /// The first link of its home, if it is not at home on this one.
    pub fn home_away_from(&self, link: LinkId) -> Option<LinkId> {
        let home = self.home();
        home.iter().next().filter(|_| !home.contains(link))
    }

    /// The links that stand by, and have one before them that is neither down nor draining. It makes no
    /// difference whether that one could carry the flow.
    #[inline]
    pub fn held_back(&self) -> LinkSet {
        let Chain { standby, paced, ref tiers, .. } = *self.chain;
        if standby.or(paced).is_empty() {
            return LinkSet::default();
        }
        let standing_by = standby.or(paced.and(self.ledger.restraint(Restraint::Ahead).load()));
        let is_out =
            |tier: &LinkSet| tier.iter().all(|link| self.states.of(link) > LinkState::Spent);
        let later = tiers.iter().skip_while(is_out).skip(1);
        standing_by.and(later.fold(LinkSet::default(), LinkSet::or))
    }

    /// The eligible links that are in the best state and do not stand by.
    #[inline]
    pub fn in_use(&self) -> LinkSet {
        self.states.best(self.chain.members.and(self.eligible).but(self.held_back()))
    }

    /// Those of them that a new flow is offered to. Their first tier stands in for the default links. A flow whose
    /// route has tolerances is offered just one tier: the first with a link that is not poor, or else the first of all.
    #[inline]
    pub fn offered(&self) -> LinkSet {
        let in_use = self.in_use();
        if self.chain.qualities.is_none() {
            return in_use;
        }
        let fit = in_use.but(self.chain.no_better_than(Quality::Poor));
        self.chain.tiers.first(if fit.is_empty() { in_use } else { fit })
    }

    /// The first of those in the route's order.
    #[inline]
    pub fn first(&self) -> Option<LinkId> {
        self.chain.in_order(self.offered()).next()
    }

    /// Why none is offered.
    #[cold]
    pub fn refusal(&self) -> Verdict {
        let has_no_way = self.has_overflowed && self.home().is_empty();
        if has_no_way { Verdict::NoRoute } else { Verdict::LinksDown }
    }

    /// The poor links that a new flow is not offered to.
    pub fn too_poor(&self) -> LinkSet {
        self.chain.no_better_than(Quality::Poor).but(self.offered())
    }

    /// The links that the flow may stay on.
    #[inline]
    pub fn may_stay_on(&self) -> LinkSet {
        let reserved = self.ledger.restraint(Restraint::Reserved).load();
        let open = self.eligible.but(self.held_back().and(reserved));
        self.states.may_stay_on(self.chain.members.and(open)).and(open)
    }

    /// Finds a link for the flow, which is to be in the state `like` but for its link; or says why it has none.
    #[inline]
    pub fn place(&self, like: State, policies: &mut Policies) -> Result<Placement, Verdict> {
        let chain = self.chain;
        let offered = self.offered();
        let default = chain.in_order(offered).next().ok_or_else(|| self.refusal())?;
        let Placement { state, refused } = self.take_token(like, offered, policies)?;
        // A flow that stays within a tier has not overflowed.
        let refused = refused.but(chain.tiers.of(state.link()));
        let home = self.home();
        let why = match home.contains(state.link()) {
            true => (Why::Default, state.link()),
            false if home.contains(default) && !refused.contains(default) => (Why::Policy, default),
            false if home.contains(default) => self.why_full(default),
            false if let Some(poor) = home.and(self.in_use()).iter().next() => (Why::Quality, poor),
            false => self.why_out(home).unwrap_or((Why::Failover, default)),
        };
        let why = match why.0 {
            Why::Default | Why::Overflow if !chain.paced.is_empty() => {
                let passed =
                    if state.forced() { chain.members } else { chain.before(state.link()) };
                let paced = self.held_back().but(chain.standby).and(passed);
                let first = chain.in_order(paced).find(|&link| self.is_up(link));
                first.map_or(why, |link| (Why::Pace, link))
            }
            _ => why,
        };
        Ok(Placement { state: state.because(why), refused })
    }

    /// Gives a flow that is running untracked a token of the link that it is on, whatever the budget.
    #[cold]
    pub fn keep_on_default(&self, like: State) -> Result<Placement, Verdict> {
        let link = self.first().ok_or_else(|| self.refusal())?;
        let away = self.home_away_from(link);
        let why = away.map_or((Why::Default, link), |first| (Why::Failover, first));
        let state = like.on(link).because(why);
        self.ledger.take(state);
        Ok(Placement { state, refused: LinkSet::default() })
    }

    /// Asks the route's policy, and then its `when_full`. A turn fails only because another thread has taken a token.
    #[inline]
    fn take_token(
        &self,
        like: State,
        offered: LinkSet,
        policies: &mut Policies,
    ) -> Result<Placement, Verdict> {
        let Self { ledger, chain, .. } = *self;
        let (policy, shown) = (&mut policies.each[chain.route], &mut policies.shown);
        let (now, flow) = (Duration::from_nanos(ledger.measured.load()), self.key.flow());
        loop {
            self.show(offered, shown);
            let Some(chosen) = policy.choose(now, &flow, shown) else { break };
            assert!(
                chosen < shown.len(),
                "the policy chose position {chosen}, of {} links",
                shown.len()
            );
            let (link, state) = (&shown[chosen], like.on(shown[chosen].id));
            if !link.has_room() {
                ledger.take(state);
            } else if !ledger.try_take(state, link.reserve) {
                continue;
            }
            let has_refused = |link: &&policy::Link| {
                chain.policy.tries_in_order() || (chain.policy.uses_targets() && !link.has_room())
            };
            let refused = shown[..chosen].iter().filter(has_refused).map(|link| link.id).collect();
            return Ok(Placement { state, refused });
        }
        let chosen = match chain.when_full {
            WhenFull::Default => 0,
            WhenFull::Spread => Hash.choose(now, &flow, shown).unwrap_or(0),
            _ => return Err(Verdict::LinksFull),
        };
        // A route with tolerances has not asked the later links, which may have room.
        let state =
            State::new(shown[chosen].id, like.phase(), chain.qualities.is_none(), like.seen());
        ledger.take(state);
        Ok(Placement { state, refused: chain.tiers.first(offered) })
    }

    /// Lists the links that are offered, as a policy sees them, with no more than the route's policy reads.
    #[inline]
    fn show(&self, offered: LinkSet, shown: &mut Vec<policy::Link>) {
        let Self { ledger, links, chain, .. } = *self;
        shown.clear();
        let tiers = chain.tiers.iter().map(|tier| tier.and(offered));
        for (tier, members) in (0..).zip(tiers.filter(|tier| !tier.is_empty())) {
            for id in ledger.by_room(members) {
                let (link, flows) = (&links[id.index()], ledger.holders(id).all);
                let view = shown.push_mut(policy::Link {
                    id,
                    tier,
                    flows,
                    free_tokens: ledger.own_budget(id).saturating_sub(flows),
                    reserve: if tier > 0 || self.has_overflowed { link.reserve } else { 0 },
                    capacity: link.capacity,
                    price: link.price.unwrap_or(0.0),
                    upload: Load::default(),
                    download: Load::default(),
                    is_above_target: false,
                    latency: None,
                    loss: None,
                });
                read_gauges(chain.policy, ledger.gauges(id), view);
                if looks_no_further(chain.policy, view) {
                    return;
                }
            }
        }
    }

    /// Why the flow has left a default link that is in use.
    fn why_full(&self, link: LinkId) -> (Why, LinkId) {
        let is_slow = self.ledger.restraint(Restraint::Slow).contains(link);
        (if is_slow { Why::Slow } else { Why::Overflow }, link)
    }

    /// Why the flow was offered to no link of its `home`, by the one that does best.
    fn why_out(&self, home: LinkSet) -> Option<(Why, LinkId)> {
        let link = home.iter().min_by_key(|&link| self.states.of(link))?;
        let why = match self.states.of(link) {
            LinkState::Spent => Why::Quota,
            LinkState::Draining => Why::Drain,
            _ if self.ledger.restraint(Restraint::Exhausted).contains(link) => Why::Quota,
            _ => Why::Failover,
        };
        Some((why, link))
    }
}
