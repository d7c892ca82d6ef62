//! The nftables table that a layout calls for.

use sapor_core::config::{Link, LinkId};
use sapor_core::wire::Family;

use super::layout::{Layout, addresses, has_quota, mask, mtu};
use crate::host::routing::Routing;
use crate::host::{Host, Interface};
use crate::io::kernel::ruleset::{Company, Exit, Ruleset};

impl Layout<'_> {
    pub fn ruleset(self, host: &Host, routing: &Routing, company: Company) -> Ruleset {
        let is_plain = |own: &Interface| own.is_veth() || (own.kind.is_none() && own.mac.is_some());
        let ways = self.ways(host, routing);
        let exit = |(id, link, mark): (LinkId, &Link, u32)| {
            let interface = host.named(&link.interface);
            Exit {
                mark,
                interface: interface.map_or(&link.interface, |own| &own.name).clone(),
                index: interface.map(|own| own.index),
                mtu: mtu(link, host),
                addresses: interface.into_iter().flat_map(addresses).collect(),
                nat: link.nat,
                ipv6_sources: link.ipv6_sources.clone(),
                prefixes: ways
                    .iter()
                    .filter(|(_, way)| way.link == Some(id))
                    .map(|(&to, _)| to)
                    .collect(),
                has_quota: has_quota(link),
                allows_all_but: Family::BOTH.map(|family| self.allows_all_but(id, family)),
            }
        };
        Ruleset {
            mask: mask(self.config),
            exits: self.links().map(exit).collect(),
            ignored: self.ignored(),
            breaks_on_moving: self.breaks_on_moving(),
            has_tunnel: self
                .links()
                .any(|(_, link, _)| !host.named(&link.interface).is_some_and(is_plain)),
            limits: self.limits(host, routing),
            company,
        }
    }
}
