//! Routes, and the choice of a link for a new flow: ordered overflow.

use super::ledger::{Ledger, LinkSet};
use super::tracker::{Key, Phase, State};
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
            Family::BOTH.map(|family| {
                let carries = |link: &LinkId| {
                    config.links()[link.index()]
                        .via
                        .iter()
                        .any(|&hop| Family::split(hop).0 == family)
                };
                Chain {
                    links: route.links.iter().copied().filter(carries).collect(),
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

    /// Takes a token from the first link that has one, for a flow that will be in `phase`.
    #[inline]
    pub fn place(
        &self,
        ledger: &Ledger,
        up: LinkSet,
        phase: Phase,
        now: u64,
    ) -> Result<Placement, Refusal> {
        let mut refused = LinkSet::default();
        for link in self.usable(up) {
            let state = State::new(link, phase, false, now);
            if ledger.try_take(state) {
                return Ok(Placement { state, refused });
            }
            refused.insert(link);
        }
        let default = self.usable(up).next().ok_or(Refusal::Down)?;
        if self.when_full == WhenFull::Drop {
            return Err(Refusal::Full);
        }
        let state = State::new(default, phase, true, now);
        ledger.take(state);
        Ok(Placement { state, refused: LinkSet::default() })
    }
}
