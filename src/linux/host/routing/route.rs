//! A route.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use libc::{RTA_DST, RTA_GATEWAY, RTA_METRICS, RTA_MULTIPATH, RTA_OIF, RTA_PRIORITY, RTA_TABLE};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use sapor_core::wire::Family;

use super::{GONE, HEADER, PROTOCOL};
use crate::netlink::{
    Ignoring, Netlink, Request, Value, address, attribute, family_code, family_of, ne32,
};

const RTA_VIA: u16 = 18;
const RTA_ENCAP_TYPE: u16 = 21;
const RTA_ENCAP: u16 = 22;
const RTA_NH_ID: u16 = 30;
const RTPROT_RA: u8 = 9;
const RTNH_F_DEAD: u8 = 1;
const RTNH_F_ONLINK: u32 = 4;
/// What a route says besides its way: its MTU and the like, its realm, and any encapsulation.
const DETAILS: [u16; 4] = [RTA_METRICS, libc::RTA_FLOW, RTA_ENCAP_TYPE, RTA_ENCAP];

/// A route, or one next hop of a route that has several.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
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
    /// The value of each of [`DETAILS`], as the kernel has it, or nothing.
    pub details: [Vec<u8>; 4],
    pub is_ours: bool,
    /// Of another's route only.
    pub form: Form,
}

/// What it takes to change a route by a command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Form {
    pub is_multipath: bool,
    /// Whether a router advertisement gave it.
    pub is_advertised: bool,
    pub is_onlink: bool,
    /// Whether it has a weight, a nexthop object, or a prefix of sources.
    pub is_special: bool,
}

impl Route {
    /// One of sapor's that leads nowhere.
    pub fn new(table: u32, to: IpNet) -> Self {
        Self { table, to, is_ours: true, ..Self::default() }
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
        let [.., encapsulation] = &self.details;
        !encapsulation.is_empty()
    }

    /// The request for all of them.
    pub(super) fn every() -> Request {
        Request::new(libc::RTM_GETROUTE, &[0; HEADER])
    }

    /// The next hops that are in use, of an `rtmsg` and its attributes.
    pub(in crate::host) fn parse(message: Value<'_>) -> Option<Vec<Self>> {
        let [family, length, source_length, _, table, protocol, _, kind, flags @ ..] =
            message.bytes::<HEADER>()?;
        let flags = u32::from_ne_bytes(flags);
        let family = family_of(family).filter(|_| flags & libc::RTM_F_CLONED == 0)?;
        let attributes = message.skip(HEADER);
        let [to, own_table, metric, interface, mut hops] =
            attributes.get([RTA_DST, RTA_TABLE, RTA_PRIORITY, RTA_OIF, RTA_MULTIPATH]);
        let to = IpNet::new(to.address(family).unwrap_or(family.join(0)), length).ok()?;
        let route = Self {
            metric: metric.ne32().unwrap_or(0),
            source: attributes.find(libc::RTA_PREFSRC).address(family),
            is_ours: protocol == PROTOCOL,
            ..Self::new(own_table.ne32().unwrap_or(table.into()), to)
        };
        if kind != libc::RTN_UNICAST {
            return Some(vec![route]);
        }
        let is_multipath = !hops.0.is_empty();
        let hop = |interface: Option<u32>, flags: u8, extra_weight: u8, own: Value<'_>| {
            let [gateway, via] = own.get([RTA_GATEWAY, RTA_VIA]);
            let via = gateway.address(family).or(via.skip(2).address(Family::V6));
            let mut details = own.get(DETAILS);
            details[0] = attributes.find(RTA_METRICS);
            let details = details.map(|value| value.0.to_vec());
            let form = Form {
                is_multipath,
                is_advertised: protocol == RTPROT_RA,
                is_onlink: u32::from(flags) & RTNH_F_ONLINK != 0,
                is_special: extra_weight > 0
                    || source_length > 0
                    || !attributes.find(RTA_NH_ID).0.is_empty(),
            };
            let form = if route.is_ours { Form::default() } else { form };
            (flags & RTNH_F_DEAD == 0).then(|| Self {
                interface,
                via,
                details,
                form,
                ..route.clone()
            })
        };
        if !is_multipath {
            return Some(hop(interface.ne32(), flags as u8, 0, attributes).into_iter().collect());
        }
        let mut all = Vec::new();
        // Each is an `rtnexthop` and its attributes.
        while let Some([low, high, flags, extra_weight, interface @ ..]) = hops.bytes::<8>() {
            let length = u16::from_ne_bytes([low, high]).into();
            let own = Value(hops.0.get(8..length)?);
            all.extend(hop(Some(u32::from_ne_bytes(interface)), flags, extra_weight, own));
            hops = hops.skip(length);
        }
        Some(all)
    }

    /// Without its details, it is enough to remove it by.
    fn request(&self, message: u16) -> Request {
        let kind = if self.interface.is_some() { libc::RTN_UNICAST } else { libc::RTN_THROW };
        let (scope, flags) = match (self.interface, self.via) {
            // DHCP may give a next hop outside the interface's subnet.
            (_, Some(_)) => (libc::RT_SCOPE_UNIVERSE, RTNH_F_ONLINK),
            (Some(_), None) => (libc::RT_SCOPE_LINK, 0),
            (None, None) => (libc::RT_SCOPE_UNIVERSE, 0),
        };
        let header =
            [family_code(self.family()), self.to.prefix_len(), 0, 0, 0, PROTOCOL, scope, kind];
        let via = self.via.map(|via| match via {
            IpAddr::V6(via) if self.family() == Family::V4 => {
                let family = (libc::AF_INET6 as u16).to_ne_bytes();
                attribute(RTA_VIA, &[&family[..], &via.octets()].concat())
            }
            via => address(RTA_GATEWAY, via),
        });
        Request::new(message, &[&header[..], &flags.to_ne_bytes()].concat())
            .with([address(RTA_DST, self.to.addr())])
            .with([ne32(RTA_TABLE, self.table), ne32(RTA_PRIORITY, self.metric)])
            .with(self.interface.map(|index| ne32(RTA_OIF, index)))
            .with(via)
    }

    /// Adds it as sapor's, in the place of any with its table, prefix and metric.
    pub fn set(&self, netlink: &Netlink) -> io::Result<()> {
        let details = DETAILS.into_iter().zip(&self.details).filter(|(_, value)| !value.is_empty());
        let details = details.map(|(kind, value)| attribute(kind, value));
        let source = self.source.map(|own| address(libc::RTA_PREFSRC, own));
        let request = self.request(libc::RTM_NEWROUTE).with(source).with(details);
        netlink.change(request.flags(NLM_F_CREATE | NLM_F_REPLACE))
    }

    /// Removes one of sapor's.
    pub fn remove(&self, netlink: &Netlink) -> io::Result<()> {
        netlink.change(self.request(libc::RTM_DELROUTE)).ignoring(&GONE)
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
        let version = self.family().version();
        let mut text = format!(
            "ip -{version} route add {way} metric {metric} table {table} protocol {PROTOCOL}"
        );
        if self.details.iter().any(|value| !value.is_empty()) {
            text += " # and all else that the interface's default route says";
        }
        text
    }
}
