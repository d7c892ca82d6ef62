//! The kernel's table of connections. The constants are those of `nfnetlink_conntrack.h`.

use std::io;

use netlink_packet_core::{NLA_F_NESTED, NLM_F_DUMP};
use netlink_sys::protocols::NETLINK_NETFILTER;
use sapor_core::wire::{Family, Flow, protocol};

use crate::netlink::{self, Attribute, Attributes, Channel, attribute, number};

const GET: u16 = (libc::NFNL_SUBSYS_CTNETLINK << 8) as u16 | 1;
const DELETE: u16 = (libc::NFNL_SUBSYS_CTNETLINK << 8) as u16 | 2;
const CTA_TUPLE_ORIG: u16 = 1;
const CTA_TUPLE_REPLY: u16 = 2;
const CTA_STATUS: u16 = 3;
const CTA_PROTOINFO: u16 = 4;
const CTA_MARK: u16 = 8;
const CTA_COUNTERS_ORIG: u16 = 9;
const CTA_COUNTERS_REPLY: u16 = 10;
const CTA_ID: u16 = 12;
const CTA_ZONE: u16 = 18;
const CTA_MARK_MASK: u16 = 21;
const CTA_TUPLE_IP: u16 = 1;
const CTA_TUPLE_PROTO: u16 = 2;
const CTA_IP_V4_SRC: u16 = 1;
const CTA_IP_V6_SRC: u16 = 3;
const CTA_PROTO_NUM: u16 = 1;
const CTA_PROTO_SRC_PORT: u16 = 2;
const CTA_PROTO_ICMP_ID: u16 = 4;
const CTA_PROTO_ICMPV6_ID: u16 = 7;
const CTA_PROTOINFO_TCP: u16 = 1;
const CTA_PROTOINFO_TCP_STATE: u16 = 1;
const CTA_COUNTERS_PACKETS: u16 = 1;
const CTA_COUNTERS_BYTES: u16 = 2;
const IPS_SEEN_REPLY: u32 = 1 << 1;
const IPS_SRC_NAT: u32 = 1 << 4;
const IPS_OFFLOAD: u32 = 1 << 14;
/// `TCP_CONNTRACK_ESTABLISHED`, `FIN_WAIT` and `CLOSE_WAIT`.
const OPEN: [u8; 3] = [3, 4, 5];

/// A socket to ask it by.
pub struct Conntrack(Channel);

/// A connection.
pub struct Connection<'a> {
    /// What tells it from an earlier one of the same flow.
    pub id: u32,
    /// Its whole mark.
    pub mark: u32,
    /// From the host that began it to the one that answers, as those two have their own addresses.
    pub flow: Flow,
    /// The IP bytes in that direction and the other.
    pub bytes: [u64; 2],
    /// And the packets.
    pub packets: [u64; 2],
    /// Whether it has been neither given another source nor answered.
    pub is_bare: bool,
    /// Whether it is TCP, past its handshake, and may still have data to carry.
    pub is_open_tcp: bool,
    tuples: [&'a [u8]; 2],
    zone: Option<&'a [u8]>,
}

/// What it takes to remove a connection.
pub struct Handle(Family, Vec<u8>);

fn header(family: Option<Family>) -> [u8; 4] {
    let code = family.map_or(libc::AF_UNSPEC, |family| {
        if family == Family::V4 { libc::AF_INET } else { libc::AF_INET6 }
    });
    // In version 0, a removal by mark ignores the family.
    [code as u8, 1, 0, 0]
}

fn marked((value, mask): (u32, u32)) -> [Attribute; 2] {
    assert!(value != 0 && value & !mask == 0, "connections without a mark are not sapor's");
    [number(CTA_MARK, value as i32), number(CTA_MARK_MASK, mask as i32)]
}

/// A tuple's family, an address, its protocol, and a port or its echo identifier: the source's for side 0, and
/// the destination's for side 1.
fn end(tuple: Option<&[u8]>, side: u16) -> Option<(Family, u128, u8, u16)> {
    let [addresses, transport] = Attributes::within(tuple).get([CTA_TUPLE_IP, CTA_TUPLE_PROTO]);
    let [v4, v6] = Attributes::within(addresses).get([CTA_IP_V4_SRC + side, CTA_IP_V6_SRC + side]);
    let [protocol, port, echo, echo6] = Attributes::within(transport).get([
        CTA_PROTO_NUM,
        CTA_PROTO_SRC_PORT + side,
        CTA_PROTO_ICMP_ID,
        CTA_PROTO_ICMPV6_ID,
    ]);
    let v4 = netlink::bytes(v4).map(|bytes| (Family::V4, u32::from_be_bytes(bytes).into()));
    let (family, address) =
        v4.or_else(|| Some((Family::V6, u128::from_be_bytes(netlink::bytes(v6)?))))?;
    let [protocol] = netlink::bytes(protocol)?;
    // GRE's keys stand where ports do.
    let port = netlink::bytes(port.or(echo).or(echo6))
        .filter(|_| i32::from(protocol) != libc::IPPROTO_GRE);
    Some((family, address, protocol, port.map_or(0, u16::from_be_bytes)))
}

impl<'a> Connection<'a> {
    fn read(attributes: Attributes<'a>) -> Option<Self> {
        let [original, reply, status, progress, mark, forth, back, id, zone] = attributes.get([
            CTA_TUPLE_ORIG,
            CTA_TUPLE_REPLY,
            CTA_STATUS,
            CTA_PROTOINFO,
            CTA_MARK,
            CTA_COUNTERS_ORIG,
            CTA_COUNTERS_REPLY,
            CTA_ID,
            CTA_ZONE,
        ]);
        let (family, source, protocol, from) = end(original, 0)?;
        let (_, destination, _, to) = end(reply, 0)?;
        // Masquerading may change an echo's identifier.
        let is_echo = matches!(protocol, protocol::ICMP | protocol::ICMPV6);
        let counts = [forth, back].map(|counters| {
            let counts =
                Attributes::within(counters).get([CTA_COUNTERS_BYTES, CTA_COUNTERS_PACKETS]);
            counts.map(|count| netlink::bytes(count).map_or(0, u64::from_be_bytes))
        });
        let status = netlink::bytes(status).map_or(0, u32::from_be_bytes);
        let [tcp] = Attributes::within(progress).get([CTA_PROTOINFO_TCP]);
        let [state] = Attributes::within(tcp).get([CTA_PROTOINFO_TCP_STATE]);
        Some(Self {
            id: u32::from_be_bytes(netlink::bytes(id)?),
            mark: netlink::bytes(mark).map_or(0, u32::from_be_bytes),
            flow: Flow {
                source,
                destination,
                ports: [from, if is_echo { from } else { to }],
                protocol,
                family,
            },
            bytes: counts.map(|[bytes, _]| bytes),
            packets: counts.map(|[_, packets]| packets),
            is_bare: status & (IPS_SEEN_REPLY | IPS_SRC_NAT) == 0,
            // One that a flowtable carries shows no state.
            is_open_tcp: netlink::bytes(state)
                .map_or(protocol == protocol::TCP && status & IPS_OFFLOAD != 0, |[state]| {
                    OPEN.contains(&state)
                }),
            tuples: [original?, reply?],
            zone,
        })
    }

    /// The packets of the host that began it, or of the one that answers, as that host sends them.
    pub fn as_sent(&self, by_answerer: bool) -> Option<Flow> {
        let tuple = Some(self.tuples[usize::from(by_answerer)]);
        let (family, source, protocol, from) = end(tuple, 0)?;
        let (_, destination, _, to) = end(tuple, 1)?;
        Some(Flow { source, destination, ports: [from, to], protocol, family })
    }

    /// What it takes to remove it, and no later one of the same flow.
    pub fn handle(&self) -> Handle {
        let named = [
            attribute(CTA_TUPLE_ORIG | NLA_F_NESTED, self.tuples[0]),
            number(CTA_ID, self.id as i32),
        ];
        Handle(
            self.flow.family,
            named
                .into_iter()
                .chain(self.zone.map(|zone| attribute(CTA_ZONE, zone)))
                .flatten()
                .collect(),
        )
    }
}

impl Conntrack {
    /// Opens the socket.
    pub fn open() -> io::Result<Self> {
        Channel::open(NETLINK_NETFILTER).map(Self)
    }

    /// Shows `each` every connection.
    pub fn each(&self, each: impl FnMut(Connection<'_>)) -> io::Result<()> {
        self.dump(None, &[], each)
    }

    /// Shows it those that have these bits of the mark, of one family or of both.
    pub fn each_marked(
        &self,
        bits: (u32, u32),
        family: Option<Family>,
        each: impl FnMut(Connection<'_>),
    ) -> io::Result<()> {
        self.dump(family, &marked(bits), each)
    }

    fn dump(
        &self,
        family: Option<Family>,
        which: &[Attribute],
        mut each: impl FnMut(Connection<'_>),
    ) -> io::Result<()> {
        self.0.ask(GET, NLM_F_DUMP, header(family), which, |attributes| {
            Connection::read(attributes).into_iter().for_each(&mut each)
        })
    }

    /// Removes a connection, if it is still there.
    pub fn remove(&self, Handle(family, attributes): Handle) -> io::Result<()> {
        let outcome = self.0.ask(DELETE, 0, header(Some(family)), &[attributes], |_| {});
        outcome.or_else(
            |error| {
                if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) }
            },
        )
    }

    /// Removes the connections that have these bits of the mark, of one family or of both.
    pub fn remove_marked(&self, bits: (u32, u32), family: Option<Family>) -> io::Result<()> {
        self.0.ask(DELETE, 0, header(family), &marked(bits), |_| {})
    }
}
