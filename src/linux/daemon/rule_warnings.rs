//! What is allowed in a rule, and probably not meant.

use ipnet::IpNet;
use sapor_core::config::{Config, Io, Route, covers};
use sapor_core::engine::Classifier;
use sapor_core::wire::{Family, protocol};

use crate::host::Host;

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
            let is_carried =
                |to: &&IpNet| rule.links.iter().any(|&link| config.link(link).carries(to.addr()));
            warnings.extend(rule.to.iter().filter(has_family).find(|to| !is_carried(to)).map(|to| {
                let version = Family::of(to.addr()).version();
                format!("no link of {title} carries IPv{version}, so such flows are refused; to leave them to other routes, give the rule a `to`")
            }));
            warnings.extend(free_in_ipv6(config, host, rule).map(|device| {
                format!("{title} holds {device} in IPv4 only, and the device's IPv6 may take any link; name the device by `mac` in the place of `from`")
            }));
            continue;
        };
        warnings.push(format!("{title} can never match: {cause}"));
    }
    warnings
}

/// A device that a rule keeps off some link by its IPv4 address, if it has IPv6 and no rule does the same for that.
fn free_in_ipv6(config: &Config, host: &Host, rule: &Route) -> Option<std::net::IpAddr> {
    let own = rule.conditions.as_ref().filter(|own| !own.has_to)?;
    let device =
        own.from.iter().find(|from| from.addr().is_ipv4() && from.prefix_len() == 32)?.addr();
    let lan = host
        .interfaces
        .iter()
        .find(|lan| lan.addresses.iter().any(|one| one.subnet.contains(&device)))?;
    let has_ipv6 = lan.addresses.iter().any(|one| one.global && one.own.is_ipv6())
        && (config.is_routed(Family::V6) || config.forwarder().io == Io::Kernel);
    let holds_ipv6 = |other: &Route| {
        let Some(own) = other.conditions.as_ref().filter(|_| other.links == rule.links) else {
            return false;
        };
        own.from.iter().any(|from| from.addr().is_ipv6())
            || (own.from.is_empty() && !own.macs.is_empty())
    };
    let is_limited = rule.links.len() < config.links_in_use().len();
    (has_ipv6 && is_limited && !config.routes().iter().any(holds_ipv6)).then_some(device)
}
