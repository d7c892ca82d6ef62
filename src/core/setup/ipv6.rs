//! Whether the LAN's IPv6 is routed too, and whose provider its prefixes are from.

use ipnet::IpNet;
use itertools::Itertools;

use super::draft::{Draft, Link};
use super::roles::is_public;
use super::survey::Survey;
use crate::wire::Family::V6;

/// Addresses that have so many bits in common are one provider's.
const PROVIDER_BITS: u8 = 32;

pub(super) struct Ipv6<'a> {
    survey: &'a Survey,
    links: &'a [Link],
    /// The LAN's.
    subnets: Vec<IpNet>,
}

impl<'a> Ipv6<'a> {
    pub fn new(survey: &'a Survey, draft: &'a Draft) -> Self {
        let addresses = draft.lans.iter().flat_map(|name| survey.addresses(name, V6));
        Self {
            survey,
            links: &draft.links,
            subnets: addresses.map(|own| own.trunc()).unique().collect(),
        }
    }

    /// Unless the first link can carry it, a route would move all of it to a later one.
    pub fn can_fail_over(&self) -> bool {
        let [first, others @ ..] = self.links else { return false };
        let has_source = !self.addresses(first).is_empty() || !self.sources(first).is_empty();
        !self.subnets.is_empty()
            && has_source
            && self.carries(first)
            && others.iter().any(|link| self.carries(link))
    }

    /// The LAN's subnets that leave by a link as they are.
    pub fn sources(&self, link: &Link) -> Vec<IpNet> {
        let is_its =
            |subnet: &IpNet| self.provider(subnet).is_some_and(|own| own.name == link.name);
        self.public_subnets().filter(is_its).collect()
    }

    pub fn notes(&self, is_routed: bool) -> Vec<String> {
        if is_routed {
            let unknown = self.public_subnets().filter(|subnet| self.provider(subnet).is_none());
            return unknown.map(|subnet| format!("{subnet} is translated on every link; to have it leave its provider's link as it is, name it in that link's `ipv6_sources`")).collect();
        }
        let best = self.best().filter(|_| !self.subnets.is_empty());
        Vec::from_iter(best.map(|Link { name, is_metered, .. }| {
            let cost = if *is_metered { ", which is metered" } else { "" };
            format!("IPv6 keeps to the host's default route by {name}{cost}, and does not fail over; that needs IPv6 on the first uplink and on another")
        }))
    }

    /// A link with a `via` carries only IPv4.
    fn carries(&self, link: &Link) -> bool {
        self.survey.metric(&link.interface, V6).is_some() && link.via.is_none()
    }

    fn addresses(&self, link: &Link) -> Vec<IpNet> {
        self.survey.addresses(&link.interface, V6)
    }

    fn public_subnets(&self) -> impl Iterator<Item = IpNet> {
        self.subnets.iter().copied().filter(|subnet| is_public(subnet.addr()))
    }

    /// The link that the host sends it by.
    fn best(&self) -> Option<&Link> {
        let links = self.links.iter().filter(|link| self.carries(link));
        links.min_by_key(|link| self.survey.metric(&link.interface, V6))
    }

    /// The one link that has an address near a subnet; or else the best, if it has no address to translate to.
    fn provider(&self, subnet: &IpNet) -> Option<&Link> {
        let block = IpNet::new_assert(subnet.addr(), PROVIDER_BITS);
        let is_near =
            |link: &&Link| self.addresses(link).iter().any(|own| block.contains(&own.addr()));
        let near = self.links.iter().filter(is_near).at_most_one().ok()?;
        let unnumbered = self.best().filter(|best| self.addresses(best).is_empty());
        near.or(unnumbered).filter(|link| link.via.is_none())
    }
}
