//! A baseline: ECMP, in proportion to capacity. Unlike the usual kind, it keeps each flow on its link
//! when another link fails or returns.

use super::{Offer, Policy, Taken};

pub struct Hash;

impl Policy for Hash {
    fn place(&self, offer: &mut Offer<'_>) -> Option<Taken> {
        offer.draw(|link| offer.capacity(link)).map(|link| offer.force(link))
    }
}
