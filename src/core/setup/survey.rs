//! A host, as far as setting up a gateway depends on it.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::wire::Family;

#[derive(Clone, Debug, Default)]
pub struct Survey {
    /// All but the loopback.
    pub interfaces: Vec<Interface>,
    /// Those of all default routes, an interface's best or not.
    pub taken_metrics: Vec<u32>,
    /// What `nft` lists, if that is the whole firewall and could be read.
    pub ruleset: Option<String>,
    /// The file from which nftables is loaded at boot, or would be.
    pub saved_ruleset: String,
    pub resolvers: Vec<IpAddr>,
    pub system: System,
    /// Whether sapor is installed as a service.
    pub has_service: bool,
    /// Whether systemd-networkd runs, and removes others' routes and rules.
    pub networkd_removes_routes: bool,
    /// Whether mwan3 starts at boot.
    pub has_mwan3: bool,
    /// The most flows that its memory gives a table by default.
    pub flow_room: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum System {
    Systemd,
    OpenWrt,
    #[default]
    Other,
}

#[derive(Clone, Debug, Default)]
pub struct Interface {
    pub name: String,
    /// What kind of software device it is. Hardware has none.
    pub kind: Option<String>,
    pub is_ethernet: bool,
    pub is_running: bool,
    /// The bridge or bond that it is a port of.
    pub controller: Option<String>,
    /// Its own that are good beyond the link, each with the length of its subnet.
    pub addresses: Vec<IpNet>,
    /// Whether an IPv4 address of its expires, as DHCP's do.
    pub is_leased: bool,
    /// Its best in each family.
    pub defaults: [Option<DefaultRoute>; 2],
    /// The IPv4 next hop of any route by it.
    pub router: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct DefaultRoute {
    pub metric: u32,
    pub via: Option<IpAddr>,
    pub source: Option<IpAddr>,
    pub is_onlink: bool,
    pub kind: RouteKind,
}

/// What says how a route can be changed.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum RouteKind {
    #[default]
    Plain,
    /// One next hop of several.
    Multipath,
    /// The kernel has it from IPv6's router advertisements, which would bring it back.
    Advertised,
    /// Only the configuration that made it can change it without loss.
    Other,
}

/// Something that the host needs.
#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    pub why: String,
    /// For a shell, as root. There are none if only the user can know them.
    pub commands: Vec<String>,
}

impl Step {
    pub fn new(why: impl Into<String>, commands: impl IntoIterator<Item = String>) -> Self {
        Self { why: why.into(), commands: commands.into_iter().collect() }
    }
}

impl Survey {
    pub fn named(&self, name: &str) -> Option<&Interface> {
        self.interfaces.iter().find(|interface| interface.name == name)
    }

    /// That of an interface's default route.
    pub(super) fn metric(&self, name: &str, family: Family) -> Option<u32> {
        Some(self.named(name)?.defaults[family as usize]?.metric)
    }

    /// Those of every interface's.
    pub(super) fn metrics(&self, family: Family) -> impl Iterator<Item = u32> {
        self.interfaces.iter().filter_map(move |own| Some(own.defaults[family as usize]?.metric))
    }

    /// An interface's addresses of one family.
    pub(super) fn addresses(&self, name: &str, family: Family) -> Vec<IpNet> {
        let all = self.named(name).into_iter().flat_map(|interface| &interface.addresses);
        all.copied().filter(|own| Family::of(own.addr()) == family).collect()
    }
}
