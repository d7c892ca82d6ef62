//! The connection of a probe by TCP or HTTP. It is made of raw packets, like every probe, so that it takes the link's
//! next hop. Nothing is sent twice: a packet that is lost makes a probe that is lost.

use std::io;
use std::net::IpAddr;

use libc::{BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_IND, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_LD, BPF_RET};
use sapor_core::config::Page;
use sapor_core::controller::ProbeRequest;
use sapor_core::wire::transport::{ACK, FIN, FLAGS_AT, PSH, RST, SYN, segment, syn};
use sapor_core::wire::{Flow, protocol};
use socket2::{Domain, SockFilter, Socket, Type};

use super::http;

/// Probes take these ports in turn. Linux gives its sockets lower ones.
pub(in crate::daemon) const FIRST_PORT: u16 = 0xf000;

/// The first two of these take the segments for those ports, and the rest leave only the SYN-ACKs.
pub(super) const FILTER: [(u32, u32); 5] = [
    (BPF_LD | BPF_H | BPF_IND, 2),
    (BPF_JMP | BPF_JGE, FIRST_PORT as u32),
    (BPF_LD | BPF_B | BPF_IND, FLAGS_AT as u32),
    (BPF_ALU | BPF_AND, (SYN | ACK | RST) as u32),
    (BPF_JMP | BPF_JEQ, (SYN | ACK) as u32),
];

#[derive(Default)]
pub(super) struct Connection {
    flow: Flow,
    /// The next number to send; and the next to receive, once the far end has accepted.
    next: u32,
    expected: Option<u32>,
    /// The page to fetch, if to be accepted is not answer enough. Its socket listens on the port and takes nothing,
    /// so that the kernel does not reset what it knows nothing of.
    pub page: Option<(Page, Socket)>,
    response: Vec<u8>,
}

impl Connection {
    pub fn new(probe: &ProbeRequest, from: IpAddr, port: u16, cookie: u32) -> Self {
        let own_port = FIRST_PORT | probe.sequence.wrapping_add((cookie >> 16) as u16);
        let flow = Flow::new(protocol::TCP, (from, own_port).into(), (probe.to, port).into());
        // Two links' probes may have the same ports.
        let next =
            cookie.wrapping_add((probe.link.index() as u32) << 16 | u32::from(probe.sequence));
        Self { flow: flow.unwrap_or_default(), next, ..Self::default() }
    }

    pub fn fetch(&mut self, page: &Page) -> io::Result<()> {
        let own = self.flow.source();
        let mute = Socket::new(Domain::for_address(own), Type::STREAM, None)?;
        mute.attach_filter(&[SockFilter::new(BPF_RET as u16, 0, 0, 0)])?;
        mute.set_reuse_port(true)?;
        mute.bind(&own.into())?;
        mute.listen(0)?;
        self.page = Some((page.clone(), mute));
        Ok(())
    }

    pub fn syn(&self, mtu: usize) -> Vec<u8> {
        syn(&self.flow, self.next.wrapping_sub(1), mtu)
    }

    /// Takes in a segment, if it is the next of this connection, and gives the packet to send back. Once that is the
    /// reset, it also says whether the probe has been answered.
    pub fn take(&mut self, bytes: &[u8]) -> Option<(Vec<u8>, Option<bool>)> {
        let (&[ports, number, acknowledged, [words, flags, ..]], _) =
            bytes.as_chunks::<4>().0.split_first_chunk()?;
        let [number, acknowledged] = [number, acknowledged].map(u32::from_be_bytes);
        let [own, far] = self.flow.ports.map(u16::to_be_bytes);
        if ports != *[far, own].as_flattened() || acknowledged != self.next {
            return None;
        }
        let is_answered = match (&self.page, self.expected) {
            (_, None) if flags & (SYN | ACK | RST) != SYN | ACK => return None,
            (None, _) => true,
            (Some((page, _)), None) => {
                let request = http::request(page, self.flow.destination());
                let expected = *self.expected.insert(number.wrapping_add(1));
                let packet =
                    segment(&self.flow, [self.next, expected], ACK | PSH, request.as_bytes());
                self.next = self.next.wrapping_add(request.len() as u32);
                return Some((packet, None));
            }
            (Some((page, _)), Some(expected)) => {
                let data =
                    bytes.get(usize::from(words >> 4) * 4..).filter(|_| number == expected)?;
                self.expected = Some(expected.wrapping_add(data.len() as u32));
                self.response.extend(data);
                let is_whole =
                    flags & (FIN | RST) != 0 || self.response.len() >= http::MAX_RESPONSE;
                http::is_page(page, &self.response).or(is_whole.then_some(false))?
            }
        };
        Some((segment(&self.flow, [self.next, 0], RST, &[]), Some(is_answered)))
    }
}
