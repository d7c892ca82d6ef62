//! Follows the LAN's DNS queries, and has [`Domains`] learn from the answers to them.
//!
//! Each packet waits while it is looked at. Where a client could otherwise come by an address that has not been
//! learned, the packet is dropped, and so is sent again.

use std::time::Duration;

use ahash::{HashMap, RandomState};

use super::domains::Domains;
use crate::wire::dns::{self, Question};
use crate::wire::transport::{FIN, FLAGS_AT, RST, SYN};
use crate::wire::{Flow, Header, protocol};

const UDP_HEADER: usize = 8;
/// Clients give a query up sooner.
const PATIENCE: Duration = Duration::from_secs(30);
/// A gap in a stream that lasts so long is of a segment that has passed unread, and will not come again.
const GAP: Duration = Duration::from_secs(2);
/// From so many waiting queries to twice as many are remembered.
const QUERIES: usize = 1 << 13;
/// The directions of TCP connections that are followed, and the bytes of their unfinished messages.
const MOST_STREAMS: usize = 1024;
const MOST_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Lookups {
    hasher: RandomState,
    /// How often each query has been sent and not answered, by a hash under a secret: since `turned_at`, and before.
    waiting: [HashMap<u64, u8>; 2],
    turned_at: Duration,
    /// Until then, an answer may come to a query that a flood has pushed out.
    in_doubt_until: Duration,
    streams: HashMap<Flow, Stream>,
}

/// One direction of a TCP connection.
struct Stream {
    next: u32,
    unfinished: Vec<u8>,
    seen: Duration,
    /// When a segment first came ahead of its turn, since the stream last advanced.
    gap_since: Option<Duration>,
}

impl Lookups {
    /// Takes in a packet from the LAN to port 53, or with `is_answer` one from that port which the router or a link
    /// sends to the LAN. Says whether it may go on.
    pub fn pass(
        &mut self,
        domains: &mut Domains,
        (header, packet): (&Header, &[u8]),
        is_answer: bool,
        now: Duration,
    ) -> bool {
        let Some(body) = packet.get(header.transport..header.length) else { return true };
        let flow = header.flow;
        let mut read = |own: &mut Self, message: &[u8]| match is_answer {
            true => own.answer(domains, flow.reversed(), message, now),
            false => {
                dns::asked(message).inspect(|question| own.ask(flow, question, now));
                true
            }
        };
        if flow.protocol != protocol::TCP {
            return read(self, body.get(UDP_HEADER..).unwrap_or_default());
        }
        match self.follow(flow, body, now) {
            Some(messages) => {
                let passes = messages.iter().all(|message| read(self, message));
                // Or the segment would be taken for one that has been read, when it comes again.
                if !passes {
                    self.streams.remove(&flow);
                }
                passes
            }
            // A connection that is not followed cannot be read, and is refused only while that may be a flood's doing.
            None => !self.streams.contains_key(&flow) && now >= self.in_doubt_until,
        }
    }

    fn ask(&mut self, flow: Flow, question: &Question, now: Duration) {
        let is_flooded = self.waiting[0].len() >= QUERIES;
        if is_flooded || now >= self.turned_at + PATIENCE {
            self.waiting = [HashMap::default(), std::mem::take(&mut self.waiting[0])];
            self.turned_at = now;
        }
        if is_flooded {
            self.in_doubt_until = now + PATIENCE;
        }
        let count = self.waiting[0].entry(self.hasher.hash_one((flow, question))).or_default();
        *count = count.saturating_add(1);
    }

    fn answer(&mut self, domains: &mut Domains, flow: Flow, message: &[u8], now: Duration) -> bool {
        let Some((question, records)) = dns::answer(message) else { return true };
        let key = self.hasher.hash_one((flow, &question));
        let waiting = self.waiting.iter_mut().find(|own| own.contains_key(&key));
        let lessons = domains.lessons(&question.name, &records);
        let Some(waiting) = waiting else {
            return lessons.is_empty() || now >= self.in_doubt_until;
        };
        waiting.remove(&key).filter(|&count| count > 1).map(|count| waiting.insert(key, count - 1));
        lessons.into_iter().for_each(|lesson| domains.learn(lesson, now));
        true
    }

    /// The messages that a segment completes, unless it has data that follows nothing which was seen.
    fn follow(&mut self, flow: Flow, segment: &[u8], now: Duration) -> Option<Vec<Vec<u8>>> {
        let Some(start) = segment.first_chunk::<20>() else { return Some(Vec::new()) };
        let (flags, data) = (start[FLAGS_AT], segment.get(usize::from(start[12] >> 4) * 4..)?);
        let mut sequence = u32::from_be_bytes([start[4], start[5], start[6], start[7]]);
        if flags & SYN != 0 {
            sequence = sequence.wrapping_add(1);
            self.streams.insert(
                flow,
                Stream { next: sequence, unfinished: Vec::new(), seen: now, gap_since: None },
            );
        }
        let mut messages = Vec::new();
        let Some(stream) = self.streams.get_mut(&flow) else {
            return data.is_empty().then_some(messages);
        };
        let Ok(known) = usize::try_from(stream.next.wrapping_sub(sequence) as i32) else {
            if !data.is_empty() && now >= *stream.gap_since.get_or_insert(now) + GAP {
                self.streams.remove(&flow);
            }
            return data.is_empty().then_some(messages);
        };
        let fresh = data.get(known..).unwrap_or_default();
        (stream.next, stream.seen) = (stream.next.wrapping_add(fresh.len() as u32), now);
        stream.gap_since.take_if(|_| !fresh.is_empty());
        stream.unfinished.extend(fresh);
        let mut rest = &stream.unfinished[..];
        while let Some((&length, after)) = rest.split_first_chunk()
            && let Some((message, after)) =
                after.split_at_checked(u16::from_be_bytes(length).into())
        {
            messages.push(message.to_vec());
            rest = after;
        }
        stream.unfinished = rest.to_vec();
        let has_grown = flags & SYN != 0 || !stream.unfinished.is_empty();
        if flags & (FIN | RST) != 0 {
            self.streams.remove(&flow);
        }
        while has_grown && self.is_overfull() {
            let (&oldest, stream) = self.streams.iter().min_by_key(|(_, own)| own.seen)?;
            self.in_doubt_until = self.in_doubt_until.max(stream.seen + PATIENCE);
            self.streams.remove(&oldest);
        }
        Some(messages)
    }

    fn is_overfull(&self) -> bool {
        let bytes: usize = self.streams.values().map(|own| own.unfinished.len()).sum();
        self.streams.len() > MOST_STREAMS || bytes > MOST_BYTES
    }
}
