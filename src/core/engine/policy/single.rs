//! A baseline: failover alone. The first link that is up takes everything.

use super::{Offer, Policy, Taken};

pub struct Single;

impl Policy for Single {
    fn place(&self, offer: &mut Offer<'_>) -> Option<Taken> {
        Some(offer.force(offer.default_link()))
    }
}
