//! The default link, and then an alternate at random, in proportion to their targets.

use super::{Offer, Policy, Taken};

pub struct Weighted;

impl Policy for Weighted {
    fn place(&self, offer: &mut Offer<'_>) -> Option<Taken> {
        offer.overflow_by(|offer| offer.draw(|link| offer.ledger.target(link)))
    }
}
