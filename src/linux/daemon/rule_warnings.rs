//! What is allowed in a rule, and probably not meant.

use std::net::IpAddr;

use ipnet::IpNet;
use sapor_core::config::{Config, Io, Link, LinkId, Route, covers};
use sapor_core::engine::Classifier;
use sapor_core::wire::{Family, protocol};

use crate::host::{Host, Interface};

/// The rules that can never match, and those that match flows which none of their links can carry.
pub(super) fn of_rules(config: &Config, host: &Host) -> Vec<String> {
    let hidden = Classifier::new(config).hidden_rules();
    let ports = config.interfaces();
    let is_link = |name: &str| config.links_in_use().iter().any(|(_, own)| own.interface == name);
    let is_entry = |pattern: &String| match config.forwarder().io {
        // What comes by a link is never placed.
        Io::Kernel => {
            let mut others = host.interfaces.iter().filter(|own| !is_link(&own.name));
            others.any(|own| covers(pattern, &own.name)) || config.forwarder().lists(pattern)
        }
        _ => ports.iter().any(|(name, _)| covers(pattern, name)),
    };
    let present = ports.iter().filter_map(|(name, _)| host.named(name));
    let addresses = present.flat_map(|port| &port.addresses);
    let is_connected = |to: &IpNet| addresses.clone().any(|one| one.subnet.contains(to));
    let mut warnings = Vec::new();
    for (number, (_, rule)) in (1..).zip(config.rules()) {
        let Some(own) = &rule.conditions else { continue };
        let title = rule.title().unwrap_or_default();
        let has_family = |to: &&IpNet| {
            let is_alike = |from: &IpNet| from.addr().is_ipv4() == to.addr().is_ipv4();
            own.from.is_empty() || own.from.iter().any(is_alike)
        };
        let has_ports = |protocol: &u8| protocol::WITH_PORTS.contains(protocol);
        let may_have_ports = own.protocols.is_empty() || own.protocols.iter().any(has_ports);
        let cause = if !own.interfaces.is_empty() && !own.interfaces.iter().any(is_entry) {
            "no flow is forwarded from its `interface`"
        } else if !rule.to.iter().any(|to| has_family(&to)) {
            "its `from` and its `to` are of different families"
        } else if !own.ports.is_empty() && !may_have_ports {
            "its `protocol` has no ports"
        } else if rule.to.iter().all(is_connected) {
            "its `to` is on a connected subnet"
        } else if hidden.contains(&number) && !own.is_for_own() {
            "the rules before it take all that it would"
        } else {
            let is_carried = |to: &&IpNet| {
                rule.refuses()
                    || rule.links.iter().any(|&link| config.link(link).carries(to.addr()))
            };
            warnings.extend(rule.to.iter().filter(has_family).find(|to| !is_carried(to)).map(|to| {
                let version = Family::of(to.addr()).version();
                format!("no link of {title} carries IPv{version}, so such flows are refused; to leave them to other routes, give the rule a `to`")
            }));
            warnings.extend(free_in_ipv6(config, host, rule).map(|from| {
                format!("{title} holds {from} in IPv4 only, and IPv6 from there may take any link; in the place of `from`, name devices by `mac`, or a whole network by `interface`")
            }));
            continue;
        };
        warnings.push(format!("{title} can never match: {cause}"));
    }
    warnings
}

/// An address of a LAN with IPv6 that a rule keeps off a link with IPv6 in all of IPv4, if no rule with just its links names an IPv6 source.
fn free_in_ipv6(config: &Config, host: &Host, rule: &Route) -> Option<IpAddr> {
    let names_ipv6 = |other: &Route| {
        let mut sources = other.conditions.iter().flat_map(|own| &own.from);
        other.links.iter().all(|link| rule.links.contains(link))
            && sources.any(|from| from.addr().is_ipv6())
    };
    let has_ipv6 =
        |own: &&Interface| own.addresses.iter().any(|one| one.global && one.own.is_ipv6());
    // A link that is not there yet may come with IPv6.
    let may_take = |(id, link): &(LinkId, &Link)| {
        !rule.links.contains(id)
            && (!link.ipv6_sources.is_empty()
                || host.named(&link.interface).is_none_or(|own| has_ipv6(&own)))
    };
    let is_free = rule.to.contains(&Family::V4.everything())
        && config.links_in_use().iter().any(may_take)
        && (config.is_routed(Family::V6) || config.forwarder().io == Io::Kernel)
        && !config.routes().iter().any(names_ipv6);
    let subnets = host.interfaces.iter().filter(has_ipv6).flat_map(|lan| &lan.addresses);
    let is_on_lan = |from: &IpNet| subnets.clone().any(|one| one.subnet.contains(from));
    rule.conditions
        .as_ref()
        .filter(|_| is_free)?
        .from
        .iter()
        .copied()
        .find(is_on_lan)
        .map(|from| from.addr())
}
