//! A netfilter queue: packets that wait in the kernel for a verdict.

use std::io;

use netlink_sys::protocols::NETLINK_NETFILTER;
use sapor_core::wire::{self, Family, Header, Mac, mac};

use crate::io::BATCH;
use crate::netlink::{Message, Netlink, Request, attribute, be32, family_of};

/// Enough of a packet for its ports, behind any usual extension headers.
const COPIED: u32 = 256;
/// Past this many waiting packets, the kernel lets further ones go on unasked.
const MAX_WAITING: i32 = 8192;
const SOCKET_BUFFER: u32 = 8 << 20;
/// The longest that an IP header can say its packet is.
const LONGEST: usize = 40 + 65_535;

/// A packet that waits.
pub struct Waiting<'a> {
    /// Its headers, unless they are broken.
    pub header: Option<Header>,
    /// As much of it as the queue copies.
    pub bytes: &'a [u8],
    pub sender: Mac,
    /// Whether it has been routed and is about to leave.
    pub is_leaving: bool,
    /// Its whole mark.
    pub mark: u32,
    /// The interface that it came by, unless it is the host's own.
    pub entry: Option<u32>,
    /// The interface that it would leave by, if it is the host's own.
    pub own_exit: Option<u32>,
}

/// The queue, which is this process's while this lives.
pub struct PacketQueue {
    pub netlink: Netlink,
    header: [u8; 4],
    datagram: Vec<u8>,
    /// The start of a packet, with room for the length that it claims.
    packet: Box<[u8]>,
    verdicts: Vec<Request>,
}

fn kind(message: i32) -> u16 {
    (libc::NFNL_SUBSYS_QUEUE << 8 | message) as u16
}

impl PacketQueue {
    /// Takes the queue of this number, for first packets.
    pub fn bind(queue: u16) -> io::Result<Self> {
        Self::bind_with(queue, COPIED, libc::NFQA_CFG_F_FAIL_OPEN)
    }

    /// The same for packets that are read whole, and are dropped if they find no room.
    pub fn bind_for_reading(queue: u16) -> io::Result<Self> {
        Self::bind_with(queue, u16::MAX.into(), 0)
    }

    fn bind_with(queue: u16, copied: u32, flags: i32) -> io::Result<Self> {
        let netlink = Netlink::of(NETLINK_NETFILTER)?;
        let [high, low] = queue.to_be_bytes();
        let flags = flags | libc::NFQA_CFG_F_GSO;
        let copying = [&copied.to_be_bytes()[..], &[libc::NFQNL_COPY_PACKET as u8]].concat();
        let settings = [
            attribute(libc::NFQA_CFG_CMD as u16, &[libc::NFQNL_CFG_CMD_BIND as u8, 0, 0, 0]),
            attribute(libc::NFQA_CFG_PARAMS as u16, &copying),
            be32(libc::NFQA_CFG_QUEUE_MAXLEN as u16, MAX_WAITING),
            be32(libc::NFQA_CFG_MASK as u16, flags),
            be32(libc::NFQA_CFG_FLAGS as u16, flags),
        ];
        let header = [0, 0, high, low];
        crate::io::sys::enlarge_buffers(&socket2::SockRef::from(&netlink.socket), SOCKET_BUFFER)?;
        netlink.socket.set_no_enobufs(true)?;
        netlink.change(Request::new(kind(libc::NFQNL_MSG_CONFIG), &header).with(settings))?;
        netlink.socket.set_non_blocking(true)?;
        let packet = vec![0; LONGEST].into();
        Ok(Self { netlink, header, datagram: Vec::new(), packet, verdicts: Vec::new() })
    }

    /// Lets a batch of packets go on with the mark that `decide` gives each, or drops those that it gives
    /// none. They have left, and conntrack has their connections, when this returns whether there were any.
    pub fn answer(&mut self, decide: impl FnMut(&Waiting<'_>) -> Option<u32>) -> io::Result<bool> {
        let any = self.decide(decide)?;
        self.release().map(|()| any)
    }

    /// The first half of that. The packets wait until they are released.
    pub fn decide(
        &mut self,
        mut decide: impl FnMut(&Waiting<'_>) -> Option<u32>,
    ) -> io::Result<bool> {
        let mut any = false;
        for _ in 0..BATCH {
            let messages = match self.netlink.receive(&mut self.datagram) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                outcome => outcome?,
            };
            any = true;
            // Any other message says that a packet was gone before its verdict came.
            let packets = messages.filter(|own| own.kind == kind(libc::NFQNL_MSG_PACKET));
            for Message { body, .. } in packets {
                let kinds = [
                    libc::NFQA_PACKET_HDR,
                    libc::NFQA_MARK,
                    libc::NFQA_IFINDEX_INDEV,
                    libc::NFQA_IFINDEX_OUTDEV,
                    libc::NFQA_PAYLOAD,
                    libc::NFQA_HWADDR,
                ];
                let [about, mark, entry, exit, start, hardware] =
                    body.skip(self.header.len()).get(kinds.map(|kind| kind as u16));
                let Some([id @ .., _, _, hook]) = about.bytes::<7>() else { continue };
                self.packet[..start.0.len()].copy_from_slice(start.0);
                self.packet[start.0.len()..start.0.len().max(COPIED as usize)].fill(0);
                let sender = match hardware.bytes::<10>() {
                    Some([0, 6, _, _, sender @ ..]) => sender,
                    _ => mac::NONE,
                };
                let family = family_of(body.0[0]).unwrap_or(Family::V6);
                let verdict = decide(&Waiting {
                    header: wire::parse(family, &self.packet).ok(),
                    bytes: start.0,
                    sender,
                    is_leaving: i32::from(hook) == libc::NF_INET_POST_ROUTING,
                    mark: mark.be32().unwrap_or(0),
                    entry: entry.be32(),
                    own_exit: exit.be32().filter(|_| i32::from(hook) == libc::NF_INET_LOCAL_OUT),
                });
                let code = if verdict.is_some() { libc::NF_ACCEPT } else { libc::NF_DROP };
                let outcome = [code.to_be_bytes(), id];
                self.verdicts.push(Request::new(kind(libc::NFQNL_MSG_VERDICT), &self.header).with(
                    [
                        attribute(libc::NFQA_VERDICT_HDR as u16, outcome.as_flattened()),
                        be32(libc::NFQA_MARK as u16, verdict.unwrap_or(0) as i32),
                    ],
                ));
            }
        }
        Ok(any)
    }

    pub fn release(&mut self) -> io::Result<()> {
        if !self.verdicts.is_empty() {
            self.netlink.send(&self.verdicts)?;
            self.verdicts.clear();
        }
        Ok(())
    }
}
