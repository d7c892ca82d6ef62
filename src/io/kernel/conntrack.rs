//! The kernel's table of connections. The numbers given to attributes are the `CTA_*` of
//! `nfnetlink_conntrack.h`.

use std::io;

use netlink_packet_core::{NLA_F_NESTED, NLM_F_DUMP};
use netlink_sys::protocols::NETLINK_NETFILTER;

use crate::netlink::{self, Attribute, Attributes, Channel, attribute, number};
use crate::wire::{Family, Flow, protocol};

const GET: u16 = (libc::NFNL_SUBSYS_CTNETLINK << 8) as u16 | 1;
const DELETE: u16 = (libc::NFNL_SUBSYS_CTNETLINK << 8) as u16 | 2;
const ORIGINAL: u16 = 1;
const MARK: u16 = 8;
const ID: u16 = 12;
const ZONE: u16 = 18;
const MARK_MASK: u16 = 21;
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
    /// Whether it is TCP, past its handshake, and may still have data to carry.
    pub is_open_tcp: bool,
    tuple: &'a [u8],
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
    [number(MARK, value as i32), number(MARK_MASK, mask as i32)]
}

/// A tuple's family, source address, protocol, and source port or echo identifier.
fn sender(tuple: Option<&[u8]>) -> Option<(Family, u128, u8, u16)> {
    let [_, addresses, transport] = Attributes::within(tuple).by_kind();
    let [_, v4, _, v6] = Attributes::within(addresses).by_kind();
    let [_, protocol, port, _, echo, _, _, echo6] = Attributes::within(transport).by_kind();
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
        let values: [_; ZONE as usize + 1] = attributes.by_kind();
        let [_, original, reply, _, progress, _, _, _, mark, forth, back, _, id, .., zone] = values;
        let (family, source, protocol, from) = sender(original)?;
        let (_, destination, _, to) = sender(reply)?;
        // Masquerading may change an echo's identifier.
        let is_echo = matches!(protocol, protocol::ICMP | protocol::ICMPV6);
        let bytes = |counters| {
            netlink::bytes(Attributes::within(counters).by_kind::<3>()[2])
                .map_or(0, u64::from_be_bytes)
        };
        let [_, tcp] = Attributes::within(progress).by_kind();
        let [_, state] = Attributes::within(tcp).by_kind();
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
            bytes: [forth, back].map(bytes),
            is_open_tcp: netlink::bytes(state).is_some_and(|[state]| OPEN.contains(&state)),
            tuple: original?,
            zone,
        })
    }

    /// What it takes to remove it, and no later one of the same flow.
    pub fn handle(&self) -> Handle {
        let named = [attribute(ORIGINAL | NLA_F_NESTED, self.tuple), number(ID, self.id as i32)];
        Handle(
            self.flow.family,
            named
                .into_iter()
                .chain(self.zone.map(|zone| attribute(ZONE, zone)))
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
            |error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) },
        )
    }

    /// Removes the connections that have these bits of the mark, of one family or of both.
    pub fn remove_marked(&self, bits: (u32, u32), family: Option<Family>) -> io::Result<()> {
        self.0.ask(DELETE, 0, header(family), &marked(bits), |_| {})
    }
}
