//! The default link, and then the alternate with the least of its budget in use.

use super::{Offer, Policy, Taken};

pub struct LeastLoaded;

impl Policy for LeastLoaded {
    fn place(&self, offer: &mut Offer<'_>) -> Option<Taken> {
        offer.overflow_by(|offer| {
            offer.untried().min_by(|&a, &b| offer.fullness(a).total_cmp(&offer.fullness(b)))
        })
    }
}
