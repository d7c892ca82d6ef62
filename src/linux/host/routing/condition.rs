//! Which forwarded packets a routing rule, a route or an IPsec policy is for.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::rule::{FRA_GOTO, Selector};
use crate::host::Host;
use crate::netlink::Value;

// From `linux/fib_rules.h`.
const FRA_FLOW: u16 = 11;
const FRA_TUN_ID: u16 = 12;
const FRA_L3MDEV: u16 = 19;
const FRA_UID_RANGE: u16 = 20;
const FRA_IP_PROTO: u16 = 22;
const FRA_SPORT_RANGE: u16 = 23;
const FRA_DPORT_RANGE: u16 = 24;

/// The packets that a look-up is for.
#[derive(Clone, Copy)]
pub struct Query {
    /// Their destinations, without those of any longer prefix that the host names.
    pub to: IpNet,
    /// Without these, it is for all packets to there.
    pub facts: Option<Facts>,
}

/// What else is known of one packet.
#[derive(Clone, Copy)]
pub struct Facts {
    pub source: IpAddr,
    /// The number of the interface that it came by.
    pub interface: u32,
    pub dscp: u8,
    pub protocol: u8,
    pub ports: [u16; 2],
}

#[derive(Clone, Debug, Default)]
pub(in crate::host) struct Condition {
    pub is_inverted: bool,
    /// Whether it asks for what no forwarded packet has, such as a mark.
    pub is_never_met: bool,
    /// Whether it asks for something that is not understood here.
    pub is_obscure: bool,
    pub from: Option<IpNet>,
    pub to: Option<IpNet>,
    pub interface: Option<u32>,
    pub dscp: Option<u8>,
    pub protocol: Option<u8>,
    pub ports: [Option<RangeInclusive<u16>>; 2],
}

impl Condition {
    /// That of a rule, for packets that come by one of the `ports`.
    pub fn of(selector: &Selector, host: &Host, ports: &[u32]) -> Self {
        let port_named =
            |name: &str| Some(host.named(name)?.index).filter(|own| ports.contains(own));
        let entry = selector.interface.as_deref().map(port_named);
        let is_own = |from: IpNet| host.kept.iter().any(|kept| kept.contains(&from));
        let mut condition = Self {
            is_inverted: selector.is_inverted,
            is_never_met: entry == Some(None)
                || selector.leaves_by.is_some()
                || selector.mark.is_some_and(|(value, mask)| value & mask != 0)
                || selector.from.is_some_and(is_own),
            from: selector.from,
            to: selector.to,
            interface: entry.flatten(),
            dscp: (selector.tos != 0).then_some(selector.tos >> 2),
            ..Self::default()
        };
        for (kind, value) in Value(&selector.rest).each() {
            let ports =
                value.bytes::<4>().map(bytemuck::cast).map(|[first, last]: [u16; 2]| first..=last);
            match kind {
                FRA_GOTO | FRA_FLOW => {}
                FRA_L3MDEV | FRA_TUN_ID => condition.is_never_met = true,
                // Linux takes a forwarded packet to be root's.
                FRA_UID_RANGE => condition.is_never_met |= value.ne32() > Some(0),
                FRA_IP_PROTO => condition.protocol = value.0.first().copied(),
                FRA_SPORT_RANGE => condition.ports[0] = ports,
                FRA_DPORT_RANGE => condition.ports[1] = ports,
                _ => condition.is_obscure = true,
            }
        }
        condition
    }

    /// Whether the packets meet it, if they all do or none does.
    pub fn is_met(&self, Query { to, facts }: &Query) -> Option<bool> {
        let facts = facts.as_ref();
        let port = |end: usize| {
            self.ports[end].as_ref().map(|range| facts.map(|own| range.contains(&own.ports[end])))
        };
        let from = self.from.filter(|from| from.prefix_len() > 0);
        let tests = [
            self.is_never_met.then_some(Some(false)),
            self.is_obscure.then_some(None),
            self.to.map(|own| Some(own.contains(to))),
            from.map(|from| facts.map(|own| from.contains(&own.source))),
            self.interface.map(|index| facts.map(|own| own.interface == index)),
            self.dscp.map(|dscp| facts.map(|own| own.dscp == dscp)),
            self.protocol.map(|protocol| facts.map(|own| own.protocol == protocol)),
            port(0),
            port(1),
        ];
        if tests.contains(&Some(Some(false))) {
            return Some(self.is_inverted);
        }
        (!tests.contains(&Some(None))).then_some(!self.is_inverted)
    }
}
