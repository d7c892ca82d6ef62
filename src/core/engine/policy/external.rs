//! A policy from outside the engine, which only a simulation can have.

use std::sync::Arc;

use arrayvec::ArrayVec;

use super::{Offer, Policy, Taken};
use crate::config::LinkId;
use crate::wire::Flow;

/// A link's tokens at the moment that a flow is offered to it.
#[derive(Clone, Copy)]
pub struct Tokens {
    pub link: LinkId,
    pub held: u32,
    pub free: u32,
}

pub trait Chooser: Send + Sync {
    /// The position in `links` of the one that takes a flow, whatever its budget, or `None` if all are full.
    fn choose(&self, flow: &Flow, links: &[Tokens]) -> Option<usize>;
}

pub(in crate::engine) struct External(pub Arc<dyn Chooser>);

impl Policy for External {
    fn place(&self, offer: &mut Offer<'_>) -> Option<Taken> {
        let ledger = offer.ledger;
        let tokens =
            |link: LinkId| Tokens { link, held: ledger.holders(link).all, free: ledger.free(link) };
        let links: ArrayVec<Tokens, { u64::BITS as usize }> = offer.untried().map(tokens).collect();
        let chosen = self.0.choose(&offer.key.flow(), &links)?;
        Some(offer.force(links.get(chosen)?.link))
    }
}
