//! A baseline: spillover as firewalls do it. A link takes every new flow while its measured load is
//! under its target, and none while it is over. It sees the same load, as often, as the budgets do.

use super::{Offer, Policy, Taken};

pub struct Threshold;

impl Policy for Threshold {
    fn place(&self, offer: &mut Offer<'_>) -> Option<Taken> {
        offer.untried().find_map(|link| offer.try_under_target(link))
    }

    fn tries_in_order(&self) -> bool {
        true
    }
}
