//! Probes by HTTP. One is answered when the response has the status and the text that are expected, which a portal's
//! page lacks.
//!
//! The connection is made of raw packets, like every probe, so that it takes the link's next hop. Nothing is sent
//! twice: a packet that is lost makes a probe that is lost.

use std::io;

use libc::{BPF_H, BPF_IND, BPF_JGE, BPF_JMP, BPF_LD, BPF_RET};
use sapor_core::config::Page;
use sapor_core::wire::Flow;
use sapor_core::wire::transport::{ACK, FIN, PSH, RST, SYN, segment};
use socket2::{Domain, SockFilter, Socket, Type};

use super::tcp::FIRST_PORT;

/// So much of a response is read. A server sends that without waiting for an acknowledgement.
pub(super) const MAX_RESPONSE: usize = 12_000;

/// Takes every segment for the probes' ports.
pub(super) const FILTER: [(u32, u32); 2] =
    [(BPF_LD | BPF_H | BPF_IND, 2), (BPF_JMP | BPF_JGE, FIRST_PORT as u32)];

/// A connection from its SYN on.
pub(super) struct Fetch {
    flow: Flow,
    page: Page,
    /// The next number to send; and the next to receive, once the far end has accepted.
    next: u32,
    expected: Option<u32>,
    response: Vec<u8>,
    /// It listens on the port and takes nothing, so that the kernel does not reset what it knows nothing of.
    _mute: Socket,
}

/// What a segment calls for.
pub(super) enum Step {
    Send(Vec<u8>),
    /// The probe has been answered or not, and this resets its connection.
    End(bool, Vec<u8>),
}

impl Fetch {
    /// `first` is the number of its SYN.
    pub fn new(flow: Flow, first: u32, page: &Page) -> io::Result<Self> {
        let mute = Socket::new(Domain::for_address(flow.source()), Type::STREAM, None)?;
        mute.attach_filter(&[SockFilter::new(BPF_RET as u16, 0, 0, 0)])?;
        mute.set_reuse_port(true)?;
        mute.bind(&flow.source().into())?;
        mute.listen(0)?;
        let next = first.wrapping_add(1);
        Ok(Self {
            flow,
            page: page.clone(),
            next,
            expected: None,
            response: Vec::new(),
            _mute: mute,
        })
    }

    /// Takes in a TCP segment, if it is the next of this connection.
    pub fn take(&mut self, bytes: &[u8]) -> Option<Step> {
        let (&[ports, number, acknowledged, [words, flags, ..]], _) =
            bytes.as_chunks::<4>().0.split_first_chunk()?;
        let [number, acknowledged] = [number, acknowledged].map(u32::from_be_bytes);
        let [own, far] = self.flow.ports.map(u16::to_be_bytes);
        if ports != *[far, own].as_flattened() || acknowledged != self.next {
            return None;
        }
        let Some(expected) = self.expected else {
            return (flags & (SYN | ACK | RST) == SYN | ACK)
                .then(|| self.request(number.wrapping_add(1)));
        };
        let data = bytes.get(usize::from(words >> 4) * 4..).filter(|_| number == expected)?;
        self.expected = Some(expected.wrapping_add(data.len() as u32));
        self.response.extend(data);
        let is_whole = flags & (FIN | RST) != 0 || self.response.len() >= MAX_RESPONSE;
        let is_answered = judge(&self.page, &self.response).or(is_whole.then_some(false))?;
        Some(Step::End(is_answered, segment(&self.flow, [self.next, 0], RST, &[])))
    }

    fn request(&mut self, expected: u32) -> Step {
        let Page { host, path, .. } = &self.page;
        let host = host.clone().unwrap_or_else(|| self.flow.destination().to_string());
        // Version 1.0 gets no chunks, which could part the text.
        let request = format!(
            "GET {path} HTTP/1.0\r\nHost: {host}\r\nUser-Agent: sapor\r\nCache-Control: no-cache\r\n\r\n"
        );
        let packet = segment(&self.flow, [self.next, expected], ACK | PSH, request.as_bytes());
        self.next = self.next.wrapping_add(request.len() as u32);
        self.expected = Some(expected);
        Step::Send(packet)
    }
}

/// Whether a response is the page, once enough of it has come to tell.
fn judge(page: &Page, response: &[u8]) -> Option<bool> {
    let mut headers = [httparse::EMPTY_HEADER; 128];
    let mut head = httparse::Response::new(&mut headers);
    let body = match head.parse(response) {
        Ok(httparse::Status::Partial) => return None,
        Ok(httparse::Status::Complete(length)) => &response[length..],
        Err(_) => return Some(false),
    };
    let status = head.code?;
    if !page.status.map_or((200..300).contains(&status), |wanted| wanted == status) {
        return Some(false);
    }
    let has_text = |text: &String| String::from_utf8_lossy(body).contains(text);
    page.text.as_ref().is_none_or(has_text).then_some(true)
}
