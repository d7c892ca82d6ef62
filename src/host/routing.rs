//! The kernel's routes and routing rules. Those that sapor makes bear its protocol number, by which it
//! knows them again.

use std::fmt;
use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteProtocol, RouteScope, RouteType,
};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::Netlink;
use crate::wire::Family;

/// No routing daemon in `rt_protos` has this one.
pub const PROTOCOL: u8 = 157;
/// The table that routes are in unless another is named.
pub const MAIN: u32 = libc::RT_TABLE_MAIN as u32;

/// A route, or one next hop of a route that has several.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Route {
    pub table: u32,
    pub to: IpNet,
    pub metric: u32,
    /// None for one that leads nowhere. Such a one of sapor's passes the packet on to the next rule.
    pub interface: Option<u32>,
    pub via: Option<IpAddr>,
    pub is_ours: bool,
}

/// A routing rule, as far as sapor's own go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    pub family: Family,
    pub priority: u32,
    pub table: u32,
    /// A value and a mask.
    pub mark: Option<(u32, u32)>,
    pub from: Option<IpAddr>,
    /// Whether it is only for the host's own packets.
    pub is_local: bool,
    /// Whether it passes over a default route.
    pub skips_default: bool,
    pub is_ours: bool,
}

/// All of both, at one moment.
#[derive(Clone, Debug, Default)]
pub struct Routing {
    pub routes: Vec<Route>,
    pub rules: Vec<Rule>,
}

fn family_of(family: AddressFamily) -> Option<Family> {
    Family::BOTH.into_iter().find(|&own| address_family(own) == family)
}

fn address_family(family: Family) -> AddressFamily {
    if family == Family::V4 { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn address(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}

fn gateway(attributes: &[RouteAttribute]) -> Option<IpAddr> {
    attributes.iter().find_map(|attribute| {
        if let RouteAttribute::Gateway(via) = attribute { address(via) } else { None }
    })
}

impl Routing {
    pub fn read(netlink: &Netlink) -> io::Result<Self> {
        let mut routing = Self::default();
        for request in
            [Message::GetRoute(RouteMessage::default()), Message::GetRule(RuleMessage::default())]
        {
            for message in netlink.dump(&request)? {
                match message {
                    Message::NewRoute(route) => {
                        routing.routes.extend(Route::from_message(&route).into_iter().flatten())
                    }
                    Message::NewRule(rule) => routing.rules.extend(Rule::from_message(&rule)),
                    _ => {}
                }
            }
        }
        Ok(routing)
    }

    pub fn main(&self) -> impl Iterator<Item = &Route> + Clone {
        self.routes.iter().filter(|route| route.table == MAIN)
    }
}

impl Route {
    /// One of sapor's that leads nowhere.
    pub fn new(table: u32, to: IpNet) -> Self {
        Self { table, to, metric: 0, interface: None, via: None, is_ours: true }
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

    fn from_message(RouteMessage { header, attributes, .. }: &RouteMessage) -> Option<Vec<Self>> {
        let mut to = family_of(header.address_family)?.join(0);
        let mut hops = Vec::new();
        let mut table = header.table.into();
        let mut metric = 0;
        for attribute in attributes {
            match attribute {
                RouteAttribute::Destination(destination) => to = address(destination)?,
                RouteAttribute::Table(number) => table = *number,
                RouteAttribute::Priority(number) => metric = *number,
                RouteAttribute::Oif(index) => hops.push((Some(*index), gateway(attributes))),
                RouteAttribute::MultiPath(all) => hops.extend(
                    all.iter().map(|hop| (Some(hop.interface_index), gateway(&hop.attributes))),
                ),
                _ => {}
            }
        }
        if header.kind != RouteType::Unicast {
            hops = vec![(None, None)];
        }
        let to = IpNet::new(to, header.destination_prefix_length).ok()?;
        let is_ours = u8::from(header.protocol) == PROTOCOL;
        let route = Self { metric, is_ours, ..Self::new(table, to) };
        let each = hops.into_iter().map(|(interface, via)| Self { interface, via, ..route });
        (!header.flags.contains(RouteFlags::Cloned)).then(|| each.collect())
    }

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
        let via = self.via.map(|via| RouteAttribute::Gateway(via.into()));
        message.attributes = named.into_iter().chain(interface).chain(via).collect();
        message
    }

    /// Adds it as sapor's, in the place of any with its table, prefix and metric.
    pub fn set(&self, netlink: &Netlink) -> io::Result<()> {
        netlink.change(Message::NewRoute(self.message()), NLM_F_CREATE | NLM_F_REPLACE)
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
            (_, Some(via)) => format!("{to} via {via} dev {interface} onlink"),
        };
        format!("ip route add {way} metric {metric} table {table} protocol {PROTOCOL}")
    }
}

impl Rule {
    /// One of sapor's that sends every packet to a table.
    pub fn new(family: Family, priority: u32, table: u32) -> Self {
        Self {
            family,
            priority,
            table,
            mark: None,
            from: None,
            is_local: false,
            skips_default: false,
            is_ours: true,
        }
    }
    fn from_message(RuleMessage { header, attributes, .. }: &RuleMessage) -> Option<Self> {
        let family = family_of(header.family)?;
        let mut rule = Self { is_ours: false, ..Self::new(family, 0, header.table.into()) };
        let mut mark = 0;
        let mut mask = None;
        for attribute in attributes {
            match attribute {
                RuleAttribute::Priority(priority) => rule.priority = *priority,
                RuleAttribute::Table(table) => rule.table = *table,
                RuleAttribute::FwMark(value) => mark = *value,
                RuleAttribute::FwMask(value) => mask = Some(*value),
                RuleAttribute::Source(from) => rule.from = Some(*from),
                RuleAttribute::Iifname(name) => rule.is_local = name == "lo",
                RuleAttribute::SuppressPrefixLen(length) => rule.skips_default = *length == 0,
                RuleAttribute::Protocol(protocol) => rule.is_ours = u8::from(*protocol) == PROTOCOL,
                _ => {}
            }
        }
        Some(Self { mark: mask.map(|mask| (mark, mask)), ..rule })
    }

    fn message(&self) -> RuleMessage {
        let mut message = RuleMessage::default();
        message.header.family = address_family(self.family);
        message.header.action = RuleAction::ToTable;
        message.header.src_len = self.from.map_or(0, |from| IpNet::from(from).prefix_len());
        let attributes = [
            Some(RuleAttribute::Priority(self.priority)),
            Some(RuleAttribute::Table(self.table)),
            Some(RuleAttribute::Protocol(PROTOCOL.into())),
            self.mark.map(|(value, _)| RuleAttribute::FwMark(value)),
            self.mark.map(|(_, mask)| RuleAttribute::FwMask(mask)),
            self.from.map(RuleAttribute::Source),
            self.is_local.then(|| RuleAttribute::Iifname("lo".to_owned())),
            self.skips_default.then_some(RuleAttribute::SuppressPrefixLen(0)),
        ];
        message.attributes = attributes.into_iter().flatten().collect();
        message
    }

    /// Adds it as sapor's.
    pub fn add(&self, netlink: &Netlink) -> io::Result<()> {
        netlink.change(Message::NewRule(self.message()), NLM_F_CREATE | NLM_F_EXCL)
    }

    /// Removes one of sapor's.
    pub fn remove(&self, netlink: &Netlink) -> io::Result<()> {
        gone(netlink.change(Message::DelRule(self.message()), 0))
    }
}

impl fmt::Display for Rule {
    /// The command that would add it.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ip -{} rule add priority {}", self.family.version(), self.priority)?;
        self.mark.iter().try_for_each(|(value, mask)| write!(f, " fwmark {value:#x}/{mask:#x}"))?;
        self.from.iter().try_for_each(|from| write!(f, " from {from}"))?;
        let local = if self.is_local { " iif lo" } else { "" };
        let skip = if self.skips_default { " suppress_prefixlength 0" } else { "" };
        write!(f, "{local} table {}{skip} protocol {PROTOCOL}", self.table)
    }
}

/// What is not there any more has been removed as well as may be.
fn gone(outcome: io::Result<()>) -> io::Result<()> {
    match outcome.as_ref().map_err(io::Error::raw_os_error) {
        Err(Some(libc::ESRCH | libc::ENOENT | libc::ENODEV)) => Ok(()),
        _ => outcome,
    }
}
