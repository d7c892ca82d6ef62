//! Which interfaces are uplinks, and which are the LAN's.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use super::survey::Interface;

/// The software devices that are a wire of their own. Any other is a tunnel, or carries nothing.
const WIRES: [&str; 12] = [
    "bond",
    "bridge",
    "dsa",
    "ipvlan",
    "macvlan",
    "openvswitch",
    "ppp",
    "rmnet",
    "team",
    "veth",
    "vlan",
    "wwan",
];
/// How the names start that containers' and virtual machines' managers give.
const GUESTS: [&str; 10] =
    ["cali", "cilium", "cni", "docker", "incusbr", "lxcbr", "lxdbr", "podman", "veth", "virbr"];

/// Each has its reason, which follows the interface's name in a sentence.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Uplink,
    /// Perhaps an uplink, and no LAN.
    Candidate(&'static str),
    Lan,
    Neither(&'static str),
}

pub(super) fn role(interface: &Interface) -> Role {
    let Interface { name, kind, addresses, .. } = interface;
    let has_default = interface.defaults.iter().any(Option::is_some);
    let is_dockers = |id: &str| id.len() == 12 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
    let is_guests = GUESTS.iter().any(|start| name.starts_with(start))
        || name.strip_prefix("br-").is_some_and(is_dockers);
    let is_named_so = |word: &str| ["wan", "ww", "lte"].iter().any(|start| word.starts_with(start));
    if interface.controller.is_some() {
        Role::Neither("is a port of a bridge or a bond")
    } else if kind.as_deref().is_some_and(|kind| !WIRES.contains(&kind)) {
        Role::Neither("is a tunnel or a virtual device")
    } else if has_default {
        Role::Uplink
    } else if is_guests {
        Role::Neither("is for containers or virtual machines")
    } else if interface.is_leased {
        Role::Candidate("has an address from DHCP, but no default route")
    } else if !interface.is_ethernet && (kind.is_some() || !addresses.is_empty()) {
        Role::Candidate("is a point-to-point link without a default route")
    } else if name.split(['-', '_', '.']).any(is_named_so) {
        Role::Candidate(match interface.is_running {
            true => "is named like an uplink, but has no default route",
            false => "is named like an uplink, but is down",
        })
    } else if addresses.is_empty() {
        Role::Neither("has no address")
    } else {
        Role::Lan
    }
}

/// Whether it has IPv4 on Ethernet, and no default route to say where that goes.
pub(super) fn needs_next_hop(interface: &Interface) -> bool {
    let has_ipv4 = interface.addresses.iter().any(|own| own.addr().is_ipv4());
    interface.is_ethernet && has_ipv4 && interface.defaults[0].is_none()
}

/// The router beyond such an interface, if a route or a subnet for two shows it.
pub(super) fn next_hop(interface: &Interface) -> Option<IpAddr> {
    let mut pairs =
        interface.addresses.iter().filter(|own| own.addr().is_ipv4() && own.prefix_len() >= 30);
    let other = |own: &IpNet| own.hosts().find(|&host| host != own.addr());
    interface.router.or_else(|| pairs.find_map(other)).filter(|_| needs_next_hop(interface))
}

/// Whether the Internet could answer an address without NAT.
pub(super) fn is_public(address: IpAddr) -> bool {
    let is_in = |start: [u8; 4], length| {
        IpNet::new_assert(Ipv4Addr::from(start).into(), length).contains(&address)
    };
    match address {
        // The others are carriers' and benchmarks'.
        IpAddr::V4(own) => {
            !(own.is_private() || is_in([100, 64, 0, 0], 10) || is_in([198, 18, 0, 0], 15))
        }
        IpAddr::V6(own) => !own.is_unique_local(),
    }
}
