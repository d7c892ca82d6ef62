//! A baseline: failover alone. The first tier that is up takes everything.

use super::{Offer, Policy, Taken};

pub struct Single;

impl Policy for Single {
    fn place(&self, offer: &mut Offer<'_>) -> Option<Taken> {
        Some(offer.force(offer.roomiest_beside(offer.default_link())))
    }
}
