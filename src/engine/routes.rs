//! Routes, and the placing of a new flow by its route's policy.

use std::sync::Arc;

use super::ledger::{Ledger, LinkSet};
use super::policy::{self, Offer, Policy, Taken, Terms};
use super::tracker::{Key, State};
use crate::config::{Config, FlowKey, LinkId, WhenFull};
use crate::prefix::PrefixMap;
use crate::wire::{Family, Flow};

pub(super) struct Routes {
    by_prefix: PrefixMap<(u16, FlowKey)>,
    /// For each route, a chain for each family.
    chains: Vec<[Chain; 2]>,
}

/// The links of one route that have a next hop of one family, the default link first.
pub(super) struct Chain {
    links: Vec<LinkId>,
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

impl Routes {
    pub fn new(config: &Config) -> Self {
        let chains = config.routes().iter().map(|route| {
            let policy: Arc<dyn Policy> = policy::new(route.policy).into();
            Family::BOTH.map(|family| {
                let carries = |link: &LinkId| {
                    config.links()[link.index()]
                        .via
                        .iter()
                        .any(|&hop| Family::split(hop).0 == family)
                };
                Chain {
                    links: route.links.iter().copied().filter(carries).collect(),
                    policy: policy.clone(),
                    when_full: route.when_full,
                }
            })
        });
        Self { by_prefix: PrefixMap::new(config.prefixes()), chains: chains.collect() }
    }

    /// The key of a flow on its route, if it has a route.
    #[inline]
    pub fn key(&self, flow: &Flow) -> Option<Key> {
        let (route, kind) = self.by_prefix.get(flow.family, flow.destination)?;
        Some(Key::new(flow, route, kind))
    }

    #[inline]
    pub fn chain(&self, key: &Key) -> &Chain {
        &self.chains[usize::from(key.route())][key.family() as usize]
    }
}

impl Chain {
    /// The links that are up, in order. The first stands in as the default link.
    #[inline]
    pub fn usable(&self, up: LinkSet) -> impl Iterator<Item = LinkId> {
        self.links.iter().copied().filter(move |&link| up.contains(link))
    }

    pub fn tries_in_order(&self) -> bool {
        self.policy.tries_in_order()
    }

    /// Finds a link for the flow with this key, which is to be in the state `like` but for its link.
    #[inline]
    pub fn place(
        &self,
        ledger: &Ledger,
        terms: &[Terms],
        up: LinkSet,
        key: &Key,
        like: State,
    ) -> Result<Placement, Refusal> {
        let default = self.usable(up).next().ok_or(Refusal::Down)?;
        let mut offer = Offer {
            ledger,
            terms,
            chain: &self.links,
            up,
            key,
            on_default: like.on(default),
            refused: LinkSet::default(),
        };
        if let Some(Taken(state)) = self.policy.place(&mut offer) {
            return Ok(Placement { state, refused: offer.refused });
        }
        offer.refused = LinkSet::default();
        let link = match self.when_full {
            WhenFull::Default => default,
            WhenFull::Spread => offer.draw(|link| link.capacity).unwrap_or(default),
            WhenFull::Drop => return Err(Refusal::Full),
            // `tests/races.rs` compiles this file outside the crate, where the enum may have more.
            #[cfg(test)]
            #[allow(unreachable_patterns)]
            _ => unreachable!(),
        };
        if link != default {
            offer.refused.insert(default);
        }
        let state = State::new(link, like.phase(), true, like.seen());
        ledger.take(state);
        Ok(Placement { state, refused: offer.refused })
    }
}
