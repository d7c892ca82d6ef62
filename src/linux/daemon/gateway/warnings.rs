//! What on a host is allowed beside a gateway, and is probably not meant.

use std::net::IpAddr;

use sapor_core::config::{Config, Link};
use sapor_core::controller::Uplink;
use sapor_core::gateway::Layout;
use sapor_core::wire::Family;

use super::rules::MAIN_PRIORITY;
use super::site;
use crate::daemon::interfaces;
use crate::host::nftables::STAND_IN_TABLE;
use crate::host::routing::{IpRule, Route, Routing, Selector};
use crate::host::{Host, Netlink, system};
use crate::io::kernel::nft;
use crate::io::kernel::script::TABLE;

/// Where Debian and others keep the ruleset that they load at boot.
pub(in crate::daemon) const SAVED_RULESETS: [&str; 2] =
    ["/etc/nftables.conf", "/etc/sysconfig/nftables.conf"];

pub(in crate::daemon) fn warnings(config: &Config, host: &Host) -> Vec<String> {
    let routing = Netlink::open().and_then(|netlink| Routing::read(&netlink));
    let Ok(routing) = &routing else { return Vec::new() };
    let Ok(layout) = &site::first_layout(config, host, routing) else { return Vec::new() };
    let mut warnings = Vec::new();
    let listed = config.forwarder().interfaces.iter();
    for name in listed.filter(|name| !name.ends_with('*') && host.named(name).is_none()) {
        let hint = interfaces::instead_of(host, name);
        warnings.push(format!("there is no interface named {name}, and its connections are placed once there is; {hint}"));
    }
    for exit in &layout.exits {
        warnings.extend(of_link(config.link(exit.link), &exit.uplink, host, routing));
    }
    for family in Family::BOTH.into_iter().filter(|&family| config.is_routed(family)) {
        warnings.extend(of_family(layout, family, routing));
    }
    if let Some(family) =
        layout.ignored.filter(|&own| layout.has_limits && layout.has_multipath[own as usize])
    {
        let (version, everything) = (family.version(), family.everything());
        warnings.push(format!("a route of the host's shares IPv{version} among several links, even one that stands by; add \"{everything}\" to a route, or give each link a route with its own metric"));
    }
    let ours = config.kernel().rule_priority;
    let mut others = routing.rules.iter().filter(|rule| !rule.is_ours);
    let for_all_own = Selector { interface: Some("lo".to_owned()), ..Selector::default() };
    let hides = |rule: &&IpRule| {
        rule.selector == for_all_own && rule.priority <= ours && !rule.looks_up_main()
    };
    if let Some(rule) = others.clone().find(hides) {
        warnings.push(format!("the routing rule of priority {} is for all of this host's own packets, and nftables takes the LAN's to follow it too, so sapor will not place those; select the host's own by a mark instead", rule.priority));
    }
    if let Some(rule) = others.find(|rule| (ours + 1..MAIN_PRIORITY).contains(&rule.priority)) {
        warnings.push(format!("the routing rule of priority {} comes after sapor's, so it will not see the connections that sapor places; to let it, remove `rule_priority` from [kernel]", rule.priority));
    }
    warnings
}

/// No reload can change these. It runs `nft`.
pub(in crate::daemon) fn firewall_warnings(config: &Config) -> Vec<String> {
    let ruleset = nft::list().unwrap_or_default();
    let mut warnings = of_firewall(config.kernel().mark_mask, &ruleset);
    if config.domains().next().is_some() && offloads_dns(&ruleset) {
        warnings.push("the firewall's flowtable takes DNS too, so a `domain` may miss answers to devices that ask a resolver beyond the router; put `th sport != 53 th dport != 53` before its `flow add`, or redirect their DNS to the router".to_owned());
    }
    for path in SAVED_RULESETS {
        if std::fs::read_to_string(path).is_ok_and(|text| text.lines().any(starts_our_table)) {
            warnings.push(format!("{path} has sapor's table in it, and may fail to load while sapor holds that; remove the table from the file"));
        }
    }
    warnings
}

fn of_link(link: &Link, uplink: &Uplink, host: &Host, routing: &Routing) -> Vec<String> {
    let Link { name, interface, .. } = link;
    let mut warnings = Vec::new();
    let Some(own) = host.named(interface) else {
        let cause = format!("there is no interface named {interface}");
        return vec![format!("{cause}, so the link {name} is down until there is")];
    };
    let is_far = |&hop: &IpAddr| {
        site::has_address(own, Family::of(hop)) && !site::is_on_link(own, routing, hop)
    };
    if let Some(hop) = link.via.iter().copied().find(is_far) {
        warnings.push(format!("the next hop {hop} is not on a subnet of {interface}, so the link {name} carries none of that family until it is"));
    } else if uplink.reach.families == [false; 2] {
        warnings.push(format!("{interface} has no address or no default route, so the link {name} is down until it has; each default route needs a metric of its own"));
    } else if uplink.hops.is_empty() && link.probe.as_ref().is_some_and(|probe| probe.to.is_empty())
    {
        warnings.push(format!("the link {name} has no next hop to probe; give its `probe` a `to`"));
    }
    let is_own_default =
        |route: &Route| route.is_default_of(Family::V4) && route.interface == uplink.interface;
    if uplink.is_up()
        && uplink.reach.families[0]
        && system::reverse_path_filter(interface) != 0
        && !routing.main().any(is_own_default)
    {
        warnings.push(format!("{interface} has no IPv4 default route, so reverse-path filtering would drop its replies whenever no other interface has one; give it one, with a metric of its own"));
    }
    warnings
}

fn of_family(layout: &Layout, family: Family, routing: &Routing) -> Vec<String> {
    let version = family.version();
    let reaches = |uplink: &Uplink| uplink.reach.families[family as usize];
    let is_reached = layout.exits.iter().any(|exit| reaches(&exit.uplink));
    let mut warnings = Vec::new();
    if site::stands_aside(layout, routing, family) {
        warnings.push(format!("the best IPv{version} default route is by no link's interface, as with a VPN, and while it is, all that would take it does; if that is not meant, give the links' default routes lower metrics"));
    } else if is_reached && routing.default_route(family).is_none() {
        warnings.push(format!("the kernel has no IPv{version} default route, which new connections need while sapor is stopped, and the host's own always"));
    }
    for exit in &layout.exits {
        let link @ Link { name, interface, .. } = layout.config.link(exit.link);
        if reaches(&exit.uplink) || !link.carries(family.join(0)) {
            continue;
        }
        let is_its = |route: &Route| route.is_default_of(family) && route.interface == exit.index;
        let has_route = routing.main().any(is_its);
        if family == Family::V6 && !has_route && system::accept_ra(interface) == 1 {
            let setting = system::sysctl_name(&format!("net/ipv6/conf/{interface}/accept_ra"));
            warnings.push(format!("{interface} has no IPv6 default route, and while the kernel forwards it takes none from router advertisements; unless a daemon does that, run: sysctl -w {setting}=2"));
        }
        if is_reached && layout.config.is_default_link(exit.link) && exit.uplink.is_up() {
            let cure = match family {
                Family::V6 if has_route => {
                    "it has no address to translate to, so name the prefix that it delegates in `ipv6_sources`"
                }
                _ => "it needs an address and a default route",
            };
            warnings.push(format!(
                "the link {name} carries no IPv{version}, so all of that takes other links; {cure}"
            ));
        }
    }
    warnings
}

/// DNS that is redirected to the router is not forwarded, and so is in no flowtable.
fn offloads_dns(ruleset: &str) -> bool {
    let takes = |line: &str| line.contains("flow add @") && !line.contains("dport != 53");
    let redirects = |line: &str| line.contains("dport 53 ") && line.contains(" redirect");
    ruleset.lines().any(takes) && !ruleset.lines().any(redirects)
}

fn starts_our_table(line: &str) -> bool {
    [TABLE, STAND_IN_TABLE]
        .iter()
        .any(|own| line.split_whitespace().take(3).eq(["table", "inet", own]))
}

/// A value in hexadecimal, and any mask after it, which `nft` writes as a length if it can.
fn bits_in(word: &str) -> [Option<u32>; 2] {
    let hexadecimal = |text: &str| u32::from_str_radix(text.strip_prefix("0x")?, 16).ok();
    let (value, mask) = word.split_once('/').unwrap_or((word, ""));
    let length = hexadecimal(value).and_then(|_| u32::MAX.checked_shr(mask.parse().ok()?));
    [hexadecimal(value), hexadecimal(mask).or(length.map(|rest| !rest))]
}

/// Reads what `nft` lists, which has iptables' rules too unless those are of the legacy kind.
fn of_firewall(mask: u32, ruleset: &str) -> Vec<String> {
    let mut table = "";
    let mut flowtable = None;
    let mut uncounted = None;
    let mut in_hardware = None;
    let mut mark = None;
    let mut strict = None;
    for line in ruleset.lines() {
        table = if line.starts_with("table ") { line } else { table };
        let words =
            line.split([' ', '\t', ',']).skip_while(|word| !word.eq_ignore_ascii_case("mark"));
        let mut numbers = words.flat_map(bits_in).flatten();
        // A number with all of these bits, and more, is a mask that spares them, or takes in everything.
        let is_claim =
            |bits: u32| bits & mask != 0 && (bits & mask != mask || bits.count_ones() <= 16);
        let name = table.trim_end_matches(['{', ' ']);
        if !starts_our_table(table) {
            strict = strict.or(line.contains("fib saddr . iif oif").then_some(name));
            mark = mark.or(numbers.find(|&bits| is_claim(bits)).map(|bits| (name, bits)));
            match line.trim() {
                start if start.starts_with("flowtable ") => uncounted = Some(name),
                "counter" => uncounted = None,
                "flags offload" => in_hardware = Some(name),
                "}" => flowtable = flowtable.or(uncounted.take()),
                _ => {}
            }
        }
    }
    let flowtable = flowtable.map(|table| format!("the firewall's {table} has a flowtable without a counter, and what that carries counts towards no load and no quota; add the line `counter` to it"));
    let in_hardware = in_hardware.map(|table| format!("the firewall's {table} offloads connections to hardware, and what the driver does not count there is in no load and no quota; remove `flags offload` from its flowtable, or on OpenWrt the option `flow_offloading_hw`"));
    let mark = mark.map(|(table, bits)| format!("the firewall's {table} uses the mark {bits:#x}, which has bits of sapor's mask {mask:#x}; set `mark_mask` in [kernel] to bits that nothing else uses"));
    let strict = strict.map(|table| format!("the firewall's {table} checks the reverse path strictly, which drops replies by all links but one; leave the links out of that rule, or write it as `fib saddr oif`"));
    [flowtable, in_hardware, mark, strict].into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flowtable_takes_dns_unless_that_is_left_out_or_redirected() {
        let all = "meta l4proto { tcp, udp } flow add @ft";
        assert!(offloads_dns(all));
        assert!(!offloads_dns("th sport != 53 th dport != 53 flow add @ft"));
        assert!(!offloads_dns(&format!("udp dport 53 counter redirect to :53\n{all}")));
    }

    #[test]
    fn flowtables_and_others_use_of_the_marks_are_found() {
        let found = |table: &str, line: &str| {
            of_firewall(0x7f00_0000, &format!("table {table} {{\n\t{line}\n}}")).concat()
        };
        for (line, words) in [
            ("fib saddr . iif oif missing drop", "checks the reverse path strictly"),
            ("flowtable fast {", "table ip other has a flowtable"),
            ("meta mark set meta mark & 0x0000ffff | 0x01000000", "mark 0x1000000"),
            ("flags offload", "table ip other offloads connections to hardware"),
            ("meta mark 0x00000000/12 accept", "mark 0xfff00000"),
        ] {
            assert!(found("ip other", line).contains(words), "{line}");
            assert_eq!(found("inet sapor", line) + &found("inet sapor_stand_in", line), "");
        }
        for line in [
            "meta mark set meta mark & 0xff00ffff | 0x00040000",
            "ct mark set meta mark",
            "flowtable fast {\n\t\tdevices = { lan0, wan0 }\n\t\tcounter\n\t}",
            "ether type 0x7f000000",
        ] {
            assert_eq!(found("ip other", line), "");
        }
    }
}
