//! A route. It is read without the netlink crate, which is slow for a large table and cannot decode every metric.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use libc::{RTA_DST, RTA_GATEWAY, RTA_METRICS, RTA_MULTIPATH, RTA_OIF, RTA_PRIORITY, RTA_TABLE};
use netlink_packet_core::{DefaultNla, NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::route::{
    RouteAttribute, RouteFlags, RouteMessage, RouteProtocol, RouteScope, RouteType, RouteVia,
};
use sapor_core::wire::Family;

use super::{PROTOCOL, address_family, family_of, gone};
use crate::host::Netlink;
use crate::netlink::{Attributes, bytes};

const RTA_VIA: u16 = 18;
const RTA_ENCAP_TYPE: u16 = 21;
const RTA_ENCAP: u16 = 22;
const RTNH_F_DEAD: u8 = 1;
/// What a route says besides its way: its MTU and the like, its realm, and any encapsulation.
const DETAILS: [u16; 4] = [RTA_METRICS, libc::RTA_FLOW, RTA_ENCAP_TYPE, RTA_ENCAP];

/// A route, or one next hop of a route that has several.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Route {
    pub table: u32,
    pub to: IpNet,
    pub metric: u32,
    /// None for one that leads nowhere. Such a one of sapor's passes the packet on to the next rule.
    pub interface: Option<u32>,
    /// It may be of the other family.
    pub via: Option<IpAddr>,
    /// The source that it gives the host's own packets.
    pub source: Option<IpAddr>,
    /// The value of each of [`DETAILS`], as the kernel has it.
    pub details: [Option<Vec<u8>>; 4],
    pub is_ours: bool,
}

pub(super) fn address(value: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(value).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(value).map(IpAddr::from)).ok()
}

fn number(value: Option<&[u8]>) -> Option<u32> {
    bytes(value).map(u32::from_ne_bytes)
}

impl Route {
    /// One of sapor's that leads nowhere.
    pub fn new(table: u32, to: IpNet) -> Self {
        Self {
            table,
            to,
            metric: 0,
            interface: None,
            via: None,
            source: None,
            details: Default::default(),
            is_ours: true,
        }
    }

    pub fn family(&self) -> Family {
        Family::of(self.to.addr())
    }

    pub fn is_default(&self) -> bool {
        self.to.prefix_len() == 0
    }

    pub fn is_default_of(&self, family: Family) -> bool {
        self.is_default() && self.family() == family
    }

    pub(super) fn is_encapsulated(&self) -> bool {
        DETAILS.iter().zip(&self.details).any(|(&kind, value)| kind == RTA_ENCAP && value.is_some())
    }

    /// The next hops that are in use, of an `rtmsg` and its attributes.
    pub(in crate::host) fn parse(message: &[u8]) -> Option<Vec<Self>> {
        let (&[family, length, _, _, table, protocol, _, kind, flags @ ..], attributes) =
            message.split_first_chunk::<12>()?;
        let flags = u32::from_ne_bytes(flags);
        let family = family_of(family.into()).filter(|_| flags & libc::RTM_F_CLONED == 0)?;
        let attributes = Attributes::within(Some(attributes));
        let [to, own_table, metric, interface, hops] =
            attributes.get([RTA_DST, RTA_TABLE, RTA_PRIORITY, RTA_OIF, RTA_MULTIPATH]);
        let to = IpNet::new(to.map_or(Some(family.join(0)), address)?, length).ok()?;
        let route = Self {
            metric: number(metric).unwrap_or(0),
            source: attributes.get([libc::RTA_PREFSRC])[0].and_then(address),
            is_ours: protocol == PROTOCOL,
            ..Self::new(number(own_table).unwrap_or(table.into()), to)
        };
        if kind != libc::RTN_UNICAST {
            return Some(vec![route]);
        }
        let hop = |interface: Option<u32>, flags: u8, own: Attributes<'_>| {
            let [gateway, via] = own.get([RTA_GATEWAY, RTA_VIA]);
            let via = gateway.or_else(|| via?.get(2..)).and_then(address);
            let mut details = own.get(DETAILS);
            [details[0]] = attributes.get([RTA_METRICS]);
            let details = details.map(|value| value.map(<[u8]>::to_vec));
            (flags & RTNH_F_DEAD == 0).then(|| Self { interface, via, details, ..route.clone() })
        };
        let Some(mut hops) = hops else {
            return Some(hop(number(interface), flags as u8, attributes).into_iter().collect());
        };
        let mut all = Vec::new();
        // Each is an `rtnexthop` and its attributes.
        while let Some(&[low, high, flags, _, interface @ ..]) = hops.first_chunk::<8>() {
            let (own, rest) = hops.split_at_checked(u16::from_ne_bytes([low, high]).into())?;
            let own = Attributes::within(Some(own.get(8..)?));
            all.extend(hop(Some(u32::from_ne_bytes(interface)), flags, own));
            hops = rest;
        }
        Some(all)
    }

    /// Without its details, it is enough to remove it by.
    fn message(&self) -> RouteMessage {
        let mut message = RouteMessage::default();
        let header = &mut message.header;
        header.address_family = address_family(self.family());
        header.destination_prefix_length = self.to.prefix_len();
        header.protocol = RouteProtocol::from(PROTOCOL);
        header.kind = if self.interface.is_some() { RouteType::Unicast } else { RouteType::Throw };
        if self.via.is_some() {
            // DHCP may give a next hop outside the interface's subnet.
            header.flags = RouteFlags::Onlink;
        } else if self.interface.is_some() {
            header.scope = RouteScope::Link;
        }
        let named = [
            RouteAttribute::Destination(self.to.addr().into()),
            RouteAttribute::Table(self.table),
            RouteAttribute::Priority(self.metric),
        ];
        let interface = self.interface.map(RouteAttribute::Oif);
        let via = self.via.map(|via| match via {
            IpAddr::V6(via) if self.family() == Family::V4 => {
                RouteAttribute::Via(RouteVia::Inet6(via))
            }
            via => RouteAttribute::Gateway(via.into()),
        });
        message.attributes = named.into_iter().chain(interface).chain(via).collect();
        message
    }

    /// Adds it as sapor's, in the place of any with its table, prefix and metric.
    pub fn set(&self, netlink: &Netlink) -> io::Result<()> {
        let mut message = self.message();
        message.attributes.extend(self.source.map(|own| RouteAttribute::PrefSource(own.into())));
        for (kind, value) in DETAILS.into_iter().zip(self.details.clone()) {
            message
                .attributes
                .extend(value.map(|value| RouteAttribute::Other(DefaultNla::new(kind, value))));
        }
        netlink.change(Message::NewRoute(message), NLM_F_CREATE | NLM_F_REPLACE)
    }

    /// Removes one of sapor's.
    pub fn remove(&self, netlink: &Netlink) -> io::Result<()> {
        gone(netlink.change(Message::DelRoute(self.message()), 0))
    }

    /// The command that would add it, given its interface's name.
    pub fn command(&self, interface: &str) -> String {
        let Self { table, to, metric, via, .. } = self;
        let way = match (self.interface, via) {
            (None, _) => format!("throw {to}"),
            (_, None) => format!("{to} dev {interface}"),
            (_, Some(via)) => {
                let family = if via.is_ipv6() { "inet6 " } else { "" };
                format!("{to} via {family}{via} dev {interface} onlink")
            }
        };
        let has_details = self.details.iter().any(Option::is_some);
        let more = if has_details {
            " # and all else that the interface's default route says"
        } else {
            ""
        };
        let version = self.family().version();
        format!(
            "ip -{version} route add {way} metric {metric} table {table} protocol {PROTOCOL}{more}"
        )
    }
}
