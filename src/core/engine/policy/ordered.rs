//! SAPOR as published: the first link that has a token.

use super::{Offer, Policy, Taken};

pub struct Ordered;

impl Policy for Ordered {
    fn place(&self, offer: &mut Offer<'_>) -> Option<Taken> {
        offer.overflow_by(|offer| offer.untried().next())
    }

    fn tries_in_order(&self) -> bool {
        true
    }
}
