//! What the gateway's threads need to know of the host. It never changes: they are given a new one.

use std::net::{IpAddr, SocketAddr};

use ahash::HashMap;
use ipnet::IpNet;
use sapor_core::config::{Link, LinkId};
use sapor_core::engine::{Flow, SharedSetup};
use sapor_core::prefix::PrefixMap;
use sapor_core::wire::Family;

use super::layout::{self, Layout, Way};
use crate::host::Host;
use crate::host::routing::Routing;
use crate::io::kernel::Mask;

const MAX_OUTERMOST: usize = 32;

/// Where an address is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    /// It is the host's own, or a group's.
    Here,
    /// On a route of the kernel's by an interface that is no link's.
    Inside,
    /// On one of sapor's routes. The host would take the `usual` link, and with `is_chosen` has a route that
    /// says so and is as long as sapor's.
    Routed { usual: Option<LinkId>, is_chosen: bool },
    /// On a link's own network, such as a modem's page.
    Near,
    /// On no route of sapor's. The host would take the `usual` link.
    Unrouted { usual: Option<LinkId> },
}

pub(super) struct Map {
    pub rules: SharedSetup,
    pub mask: Mask,
    pub exits: Vec<Exit>,
    /// The numbers of the interfaces whose connections are offered to the links.
    pub listed: Vec<u32>,
    pub breaks_on_moving: bool,
    pub has_limits: bool,
    /// For each interface that rules name, what they know it as.
    classes: HashMap<u32, u16>,
    /// The services that the links are probed at, but for pings.
    pub probed: Vec<(u8, SocketAddr)>,
    /// For each family, the link of the host's default route.
    pub usual: [Option<LinkId>; 2],
    /// The prefixes of the routes that are in no other's, unless there are too many to have a routing rule each.
    pub outermost: Vec<IpNet>,
    /// The links that the host's own connections to those are led to.
    instead: Vec<(IpNet, LinkId)>,
    own: PrefixMap<()>,
    /// The host's routes and sapor's, each with the length of its prefix.
    ways: PrefixMap<(u8, Way)>,
    routed: PrefixMap<u8>,
    ruled: PrefixMap<u8>,
}

/// A link that is in use.
pub(super) struct Exit {
    pub link: LinkId,
    pub mark: u32,
    pub interface: Option<u32>,
    pub addresses: Vec<IpAddr>,
    pub mtu: u64,
    pub nat: bool,
    /// For each family, whether it may have an allowance.
    pub may_be_lent: [bool; 2],
}

impl Map {
    pub fn new(layout: Layout<'_>, rules: SharedSetup, host: &Host, routing: &Routing) -> Self {
        let Layout { config, .. } = layout;
        let exit = |(link, settings, mark): (LinkId, &Link, u32)| Exit {
            link,
            mark,
            interface: host.named(&settings.interface).map(|interface| interface.index),
            addresses: host
                .named(&settings.interface)
                .into_iter()
                .flat_map(layout::addresses)
                .collect(),
            mtu: layout::mtu(settings, host),
            nat: settings.nat,
            may_be_lent: Family::BOTH.map(|family| layout.allows_all_but(link, family).is_some()),
        };
        let listed = host.interfaces.iter().filter(|own| config.forwarder().lists(&own.name));
        let ways = layout.ways(host, routing).into_iter();
        let classes =
            host.interfaces.iter().map(|own| (own.index, rules.classifier().class_of(&own.name)));
        let probes = layout.links().filter_map(|(_, link, _)| link.probe.as_ref());
        let probed = probes.filter_map(|probe| {
            let (protocol, port) = probe.method.service()?;
            Some(probe.to.iter().map(move |&to| (protocol, SocketAddr::new(to, port))))
        });
        let ruled = config.rules().into_iter().flat_map(|(_, route)| &route.to);
        let mut outermost: Vec<IpNet> = config.prefixes().map(|(to, _)| to).collect();
        outermost.sort_by_key(|to| (to.addr(), to.prefix_len()));
        outermost.dedup_by(|next, kept| kept.contains(&*next));
        Self {
            classes: classes.filter(|&(_, class)| class != 0).collect(),
            probed: probed.flatten().collect(),
            ruled: PrefixMap::new(ruled.map(|&to| (to, to.prefix_len()))),
            rules,
            mask: layout::mask(config),
            exits: layout.links().map(exit).collect(),
            listed: listed.map(|interface| interface.index).collect(),
            breaks_on_moving: layout.breaks_on_moving(),
            usual: Family::BOTH.map(|family| layout.usual(host, routing, family)),
            outermost: if outermost.len() > MAX_OUTERMOST { Vec::new() } else { outermost },
            instead: layout.standing.instead.clone(),
            has_limits: layout.has_limits(),
            own: PrefixMap::new(host.kept.iter().map(|&prefix| (prefix, ()))),
            ways: PrefixMap::new(ways.map(|(to, way)| (to, (to.prefix_len(), way)))),
            routed: PrefixMap::new(config.prefixes().map(|(to, _)| (to, to.prefix_len()))),
        }
    }

    pub fn place(&self, address: IpAddr) -> Place {
        // No other provider leads to a modem's own page.
        let is_private = matches!(address, IpAddr::V4(address) if address.is_private());
        let (family, address) = Family::split(address);
        let plain = self.routed.get(family, address);
        match (self.ways.get(family, address), plain.max(self.ruled.get(family, address))) {
            _ if self.own.get(family, address).is_some() => Place::Here,
            (Some((_, Way { link: None, .. })), _) => Place::Inside,
            (None, Some(_)) => {
                Place::Routed { usual: self.usual[family as usize], is_chosen: false }
            }
            (Some((length, way)), Some(ours))
                if way.has_detour && !way.is_subnet && (ours > length || !is_private) =>
            {
                Place::Routed { usual: way.link, is_chosen: plain <= Some(length) }
            }
            (None, None) => Place::Unrouted { usual: self.usual[family as usize] },
            (Some((_, way)), None) if !way.is_subnet && !is_private => {
                Place::Unrouted { usual: way.link }
            }
            _ => Place::Near,
        }
    }

    /// The host's route to an address, unless that is the default one.
    pub fn way_to(&self, address: IpAddr) -> Option<Way> {
        let (family, address) = Family::split(address);
        self.ways.get(family, address).map(|(_, way)| way)
    }

    /// The link whose address a socket of the host's is given for a destination, if it has chosen none.
    pub fn link_for_unbound(&self, to: IpAddr) -> Option<LinkId> {
        let instead = self.instead.iter().find(|(own, _)| own.contains(&to)).map(|&(_, link)| link);
        self.way_to(to).map_or(instead.or(self.usual[Family::of(to) as usize]), |way| way.link)
    }

    /// What rules know an interface as.
    pub fn class(&self, interface: u32) -> u16 {
        self.classes.get(&interface).copied().unwrap_or(0)
    }

    /// Where a flow's source and its destination are.
    pub fn ends(&self, flow: &Flow) -> [Place; 2] {
        [flow.source(), flow.destination()].map(|end| self.place(end.ip()))
    }

    /// The link that a connection crosses, and whether it was begun from the inside. One without a link's mark is
    /// taken to follow the default route.
    pub fn crossing(&self, ends: [Place; 2], family: Family, mark: u32) -> Option<(&Exit, bool)> {
        let [is_outbound, is_inbound] = ends.map(|end| matches!(end, Place::Here | Place::Inside));
        let marked = self.exit(|exit| exit.mark == self.mask.read(mark));
        let exit =
            marked.or_else(|| self.exit(|exit| Some(exit.link) == self.usual[family as usize]));
        exit.filter(|_| is_outbound != is_inbound).map(|exit| (exit, is_outbound))
    }

    pub fn exit(&self, is_it: impl Fn(&Exit) -> bool) -> Option<&Exit> {
        self.exits.iter().find(|exit| is_it(exit))
    }
}
