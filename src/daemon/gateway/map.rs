//! What the gateway's threads need to know of the host. It never changes: they are given a new one.

use std::net::IpAddr;

use super::layout::{self, Layout};
use crate::config::{Link, LinkId};
use crate::engine::live::RuleSet;
use crate::host::Host;
use crate::host::routing::Routing;
use crate::io::kernel::Mask;
use crate::prefix::PrefixMap;
use crate::wire::Family;

/// Where an address is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    /// It is the host's own, or a group's.
    Here,
    /// On a route of the kernel's by an interface that is no link's.
    Inside,
    /// On another route of the kernel's that is no default, and no shorter than sapor's.
    Elsewhere,
    /// On one of sapor's routes.
    Routed,
}

pub(super) struct Map {
    pub rules: RuleSet,
    pub mask: Mask,
    places: PrefixMap<Place>,
    pub exits: Vec<Exit>,
}

/// A link that is in use.
pub(super) struct Exit {
    pub link: LinkId,
    pub mark: u32,
    pub interface: Option<u32>,
    pub nat: bool,
}

impl Map {
    pub fn new(layout: Layout<'_>, rules: RuleSet, host: &Host, routing: &Routing) -> Self {
        let index = |name: &str| host.named(name).map(|interface| interface.index);
        let exit = |(link, settings, mark): (LinkId, &Link, u32)| Exit {
            link,
            mark,
            interface: index(&settings.interface),
            nat: settings.nat,
        };
        let exits: Vec<Exit> = layout.links().map(exit).collect();
        let place = |interface: Option<u32>| match interface {
            Some(_) if exits.iter().all(|exit| exit.interface != interface) => Place::Inside,
            _ => Place::Elsewhere,
        };
        let specific = routing.main().filter(|route| !route.is_default());
        let places = (layout.config.prefixes().map(|(prefix, _)| (prefix, Place::Routed)))
            .chain(specific.map(|route| (route.to, place(route.interface))))
            .chain(host.kept.iter().map(|&prefix| (prefix, Place::Here)));
        Self { rules, mask: layout::mask(layout.config), places: PrefixMap::new(places), exits }
    }

    pub fn place(&self, address: IpAddr) -> Option<Place> {
        let (family, address) = Family::split(address);
        self.places.get(family, address)
    }

    pub fn exit(&self, is_it: impl Fn(&Exit) -> bool) -> Option<&Exit> {
        self.exits.iter().find(|exit| is_it(exit))
    }
}
