//! The kernel's table of connections. The constants are those of `nfnetlink_conntrack.h`.

use std::io;

use libc::{BPF_ABS, BPF_IMM, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX, BPF_RET};
use netlink_packet_core::{NLA_F_NESTED, NLM_F_CREATE, NLM_F_EXCL};
use netlink_sys::protocols::NETLINK_NETFILTER;
use sapor_core::gateway::Connection;
use sapor_core::wire::{Family, Flow, protocol};
use socket2::{SockFilter, SockRef};

use crate::io::sys;
use crate::netlink::{
    Attribute, Ignoring, Netlink, Request, Value, address, attribute, be32, family_code, nest,
};

const NEW: u16 = (libc::NFNL_SUBSYS_CTNETLINK << 8) as u16;
const GET: u16 = (libc::NFNL_SUBSYS_CTNETLINK << 8) as u16 | 1;
const DELETE: u16 = (libc::NFNL_SUBSYS_CTNETLINK << 8) as u16 | 2;
const CTA_TUPLE_ORIG: u16 = 1;
const CTA_TUPLE_REPLY: u16 = 2;
const CTA_STATUS: u16 = 3;
const CTA_PROTOINFO: u16 = 4;
const CTA_NAT_SRC: u16 = 6;
const CTA_TIMEOUT: u16 = 7;
const CTA_MARK: u16 = 8;
const CTA_COUNTERS_ORIG: u16 = 9;
const CTA_COUNTERS_REPLY: u16 = 10;
const CTA_ID: u16 = 12;
const CTA_ZONE: u16 = 18;
const CTA_MARK_MASK: u16 = 21;
const CTA_TUPLE_IP: u16 = 1;
const CTA_TUPLE_PROTO: u16 = 2;
const CTA_TUPLE_ZONE: u16 = 3;
const CTA_IP_V4_SRC: u16 = 1;
const CTA_IP_V4_DST: u16 = 2;
const CTA_IP_V6_SRC: u16 = 3;
const CTA_IP_V6_DST: u16 = 4;
const CTA_PROTO_NUM: u16 = 1;
const CTA_PROTO_SRC_PORT: u16 = 2;
const CTA_PROTO_DST_PORT: u16 = 3;
const CTA_PROTO_ICMP_ID: u16 = 4;
const CTA_PROTO_ICMPV6_ID: u16 = 7;
const CTA_PROTOINFO_TCP: u16 = 1;
const CTA_PROTOINFO_TCP_STATE: u16 = 1;
const CTA_COUNTERS_PACKETS: u16 = 1;
const CTA_COUNTERS_BYTES: u16 = 2;
const CTA_NAT_V4_MINIP: u16 = 1;
const CTA_NAT_PROTO: u16 = 3;
const CTA_NAT_V6_MINIP: u16 = 4;
const CTA_PROTONAT_PORT_MIN: u16 = 1;
const IPS_SEEN_REPLY: u32 = 1 << 1;
const IPS_SRC_NAT: u32 = 1 << 4;
const IPS_OFFLOAD: u32 = 1 << 14;
/// `TCP_CONNTRACK_ESTABLISHED`, `FIN_WAIT` and `CLOSE_WAIT`.
const OPEN: [u8; 3] = [3, 4, 5];

/// The seconds for which a connection that is added here waits for a packet.
const ADDED_FOR: i32 = 30;

/// The room for endings that have yet to be read, each of which takes about a kilobyte. Further ones are lost.
const ENDINGS_BYTES: u32 = 8 << 20;
/// So many are read at a time, which is more than that room holds.
const MOST_ENDINGS: usize = 1 << 15;

/// Where a connection is. The zone is that of its first direction only.
#[derive(Clone, Copy, PartialEq)]
pub enum Zone {
    Usual = 0,
    /// No packet is in this one. So a connection there takes its replies, and leaves its own packets to another.
    Shadow = 27_001,
}

/// A socket to ask it by.
pub struct Conntrack(Netlink);

/// A socket on which it tells of each connection that it removes before its time, with its last counts. One that times out
/// has been silent since some scan.
pub struct Endings {
    pub netlink: Netlink,
    datagram: Vec<u8>,
}

pub struct Row<'a> {
    pub connection: Connection,
    original: Value<'a>,
    zone: Value<'a>,
}

/// What it takes to remove a connection.
pub struct Handle(Request);

fn request(kind: u16, family: Option<Family>) -> Request {
    // In version 0, a removal by mark ignores the family.
    Request::new(kind, &[family.map_or(libc::AF_UNSPEC as u8, family_code), 1, 0, 0])
}

fn marked((value, mask): (u32, u32)) -> [Attribute; 2] {
    assert!(value != 0 && value & !mask == 0, "connections without a mark are not sapor's");
    [be32(CTA_MARK, value as i32), be32(CTA_MARK_MASK, mask as i32)]
}

/// That of a flow with ports.
fn tuple(kind: u16, flow: &Flow, zone: Zone) -> Attribute {
    let kinds =
        [[CTA_IP_V4_SRC, CTA_IP_V4_DST], [CTA_IP_V6_SRC, CTA_IP_V6_DST]][flow.family as usize];
    let addresses =
        [address(kinds[0], flow.source().ip()), address(kinds[1], flow.destination().ip())];
    let transport = [
        attribute(CTA_PROTO_NUM, &[flow.protocol]),
        attribute(CTA_PROTO_SRC_PORT, &flow.ports[0].to_be_bytes()),
        attribute(CTA_PROTO_DST_PORT, &flow.ports[1].to_be_bytes()),
    ];
    let mut parts = vec![nest(CTA_TUPLE_IP, &addresses), nest(CTA_TUPLE_PROTO, &transport)];
    if zone != Zone::Usual {
        parts.push(attribute(CTA_TUPLE_ZONE, &(zone as u16).to_be_bytes()));
    }
    nest(kind, &parts)
}

fn about(kind: u16, flow: &Flow, zone: Zone) -> Request {
    request(kind, Some(flow.family)).with([tuple(CTA_TUPLE_ORIG, flow, zone)])
}

/// An echo's identifier stands for both of its ports.
fn flow(tuple: Value<'_>) -> Option<Flow> {
    let [addresses, transport] = tuple.get([CTA_TUPLE_IP, CTA_TUPLE_PROTO]);
    let [source, destination, source6, destination6] =
        addresses.get([CTA_IP_V4_SRC, CTA_IP_V4_DST, CTA_IP_V6_SRC, CTA_IP_V6_DST]);
    let [protocol, from, to, echo, echo6] = transport.get([
        CTA_PROTO_NUM,
        CTA_PROTO_SRC_PORT,
        CTA_PROTO_DST_PORT,
        CTA_PROTO_ICMP_ID,
        CTA_PROTO_ICMPV6_ID,
    ]);
    let family = if source.be32().is_some() { Family::V4 } else { Family::V6 };
    let address = |v4: Value<'_>, v6: Value<'_>| {
        v4.be32().map(u128::from).or(v6.bytes().map(u128::from_be_bytes))
    };
    let (source, destination) = (address(source, source6)?, address(destination, destination6)?);
    let [protocol] = protocol.bytes()?;
    let ports = [from, to].map(|port| {
        let port = port.bytes().or(echo.bytes()).or(echo6.bytes());
        // GRE's keys stand where ports do.
        port.filter(|_| i32::from(protocol) != libc::IPPROTO_GRE).map_or(0, u16::from_be_bytes)
    });
    Some(Flow { source, destination, ports, protocol, family })
}

impl<'a> Row<'a> {
    fn read(attributes: Value<'a>) -> Option<Self> {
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
        let as_sent = [flow(original)?, flow(reply)?];
        let counts = [forth, back].map(|counters| {
            let counts = counters.get([CTA_COUNTERS_PACKETS, CTA_COUNTERS_BYTES]);
            counts.map(|count| count.be64().unwrap_or(0))
        });
        let status = status.be32().unwrap_or(0);
        let state = progress.find(CTA_PROTOINFO_TCP).find(CTA_PROTOINFO_TCP_STATE).bytes();
        // One that a flowtable carries shows no state.
        let is_offloaded_tcp = as_sent[0].protocol == protocol::TCP && status & IPS_OFFLOAD != 0;
        let connection = Connection {
            id: id.be32()?,
            mark: mark.be32().unwrap_or(0),
            as_sent,
            counts,
            is_bare: status & (IPS_SEEN_REPLY | IPS_SRC_NAT) == 0,
            is_open_tcp: state.map_or(is_offloaded_tcp, |[state]| OPEN.contains(&state)),
            ..Connection::default()
        };
        Some(Self { connection, original, zone })
    }

    fn is_shown(&self) -> bool {
        self.connection.as_sent[0].protocol != protocol::UDP
            || self.original.find(CTA_TUPLE_ZONE).bytes()
                != Some((Zone::Shadow as u16).to_be_bytes())
    }

    /// What it takes to remove it, and no later one of the same flow.
    pub fn handle(&self) -> Handle {
        let tuple = attribute(CTA_TUPLE_ORIG | NLA_F_NESTED, self.original.0);
        let zone = self.zone.bytes::<2>().map(|zone| attribute(CTA_ZONE, &zone));
        let delete = request(DELETE, Some(self.connection.as_sent[0].family));
        Handle(delete.with([tuple, be32(CTA_ID, self.connection.id as i32)]).with(zone))
    }
}

impl Endings {
    pub fn open() -> io::Result<Self> {
        let netlink = Netlink::of(NETLINK_NETFILTER)?;
        netlink.socket.set_non_blocking(true)?;
        netlink.socket.set_no_enobufs(true)?;
        sys::enlarge_buffers(&SockRef::from(&netlink.socket), ENDINGS_BYTES)?;
        let step = |code: u32, skip: u8, value: u32| SockFilter::new(code as u16, skip, 0, value);
        // Only those with time left have that attribute. The first comes after 20 bytes of headers.
        SockRef::from(&netlink.socket).attach_filter(&[
            step(BPF_LD | BPF_IMM, 0, 20),
            step(BPF_LDX | BPF_IMM, 0, CTA_TIMEOUT.into()),
            step(BPF_LD | BPF_ABS, 0, (libc::SKF_AD_OFF + libc::SKF_AD_NLATTR) as u32),
            step(BPF_JMP | BPF_JEQ, 1, 0),
            step(BPF_RET, 0, u32::MAX),
            step(BPF_RET, 0, 0),
        ])?;
        netlink.socket.add_membership(libc::NFNLGRP_CONNTRACK_DESTROY as u32)?;
        Ok(Self { netlink, datagram: Vec::new() })
    }

    /// Shows `each` those that are waiting, but no shadow, and says whether there were any.
    pub fn each(&mut self, mut each: impl FnMut(&Connection)) -> io::Result<bool> {
        for count in 0..MOST_ENDINGS {
            let messages = match self.netlink.receive(&mut self.datagram) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(count > 0),
                outcome => outcome?,
            };
            let rows = messages.filter_map(|message| Row::read(message.body.skip(4)));
            rows.filter(Row::is_shown).for_each(|row| each(&row.connection));
        }
        Ok(true)
    }
}

impl Conntrack {
    pub fn open() -> io::Result<Self> {
        Netlink::of(NETLINK_NETFILTER).map(Self)
    }

    /// Shows `each` the connections that have these bits of the mark, or all, of one family or of both; but no shadow.
    pub fn each(
        &self,
        bits: Option<(u32, u32)>,
        family: Option<Family>,
        mut each: impl FnMut(Row<'_>),
    ) -> io::Result<()> {
        let request = request(GET, family).with(bits.into_iter().flat_map(marked));
        self.0.scan(request, |body| {
            Row::read(body.skip(4)).filter(Row::is_shown).into_iter().for_each(&mut each)
        })
    }

    /// The connection that a flow with ports has begun.
    pub fn find(&self, flow: &Flow, zone: Zone) -> io::Result<Option<Connection>> {
        let read = |body: Value<'_>| Some(Row::read(body.skip(4))?.connection);
        let found = self.0.get(about(GET, flow, zone), read).ignoring(&[libc::ENOENT])?;
        Ok(found.filter(|connection| connection.as_sent[0] == *flow))
    }

    /// Gives it another mark.
    pub fn remark(&self, flow: &Flow, mark: u32) -> io::Result<()> {
        self.0.change(about(NEW, flow, Zone::Usual).with([be32(CTA_MARK, mark as i32)]))
    }

    /// Removes it, if it is there.
    pub fn forget(&self, flow: &Flow, zone: Zone) -> io::Result<()> {
        self.remove(Handle(about(DELETE, flow, zone)))
    }

    /// Adds a UDP connection, with the mark and the source that it once had.
    pub fn add(&self, connection: &Connection, zone: Zone) -> io::Result<()> {
        let Connection { mark, as_sent: [flow, reply], .. } = *connection;
        let kind = [CTA_NAT_V4_MINIP, CTA_NAT_V6_MINIP][flow.family as usize];
        let port = attribute(CTA_PROTONAT_PORT_MIN, &reply.ports[1].to_be_bytes());
        let source = [address(kind, reply.destination().ip()), nest(CTA_NAT_PROTO, &[port])];
        let attributes = [
            tuple(CTA_TUPLE_REPLY, &flow.reversed(), Zone::Usual),
            be32(CTA_TIMEOUT, ADDED_FOR),
            be32(CTA_MARK, mark as i32),
            nest(CTA_NAT_SRC, &source),
        ];
        self.0.change(about(NEW, &flow, zone).with(attributes).flags(NLM_F_CREATE | NLM_F_EXCL))
    }

    /// Removes a connection, if it is still there.
    pub fn remove(&self, Handle(request): Handle) -> io::Result<()> {
        self.0.change(request).ignoring(&[libc::ENOENT])
    }

    /// Removes the connections that have these bits of the mark, of one family or of both.
    pub fn remove_marked(&self, bits: (u32, u32), family: Option<Family>) -> io::Result<()> {
        self.0.change(request(DELETE, family).with(marked(bits)))
    }
}
