//! Follows the LAN's DNS queries, and has [`Domains`] learn from the answers to them.
//!
//! Each packet waits while it is looked at. One that would give a client an address of a domain, and has not been
//! learned from, is dropped, and the client asks again.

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
    queries: Queries,
    streams: HashMap<Flow, Stream>,
}

/// How often each query has been sent and not answered, by a hash under a secret: since `turned_at`, and before.
#[derive(Default)]
struct Queries {
    hasher: RandomState,
    waiting: [HashMap<u64, u8>; 2],
    turned_at: Duration,
}

/// One direction of a TCP connection.
struct Stream {
    next: u32,
    unfinished: Vec<u8>,
    /// When it last advanced.
    seen: Duration,
    /// When a segment first came ahead of its turn, since then.
    gap_since: Option<Duration>,
}

impl Lookups {
    /// Takes in a packet from the LAN to port 53, or with `is_answer` one from that port to the LAN. Says whether it
    /// may go on.
    pub fn pass(
        &mut self,
        domains: &mut Domains,
        (header, packet): (&Header, &[u8]),
        is_answer: bool,
        now: Duration,
    ) -> bool {
        let Some(body) = packet.get(header.transport..header.length) else { return true };
        let (Self { queries, streams }, flow) = (&mut *self, header.flow);
        let mut read = |message: &[u8]| match is_answer {
            true => queries.answer(domains, flow.reversed(), message, now),
            false => {
                dns::asked(message).inspect(|question| queries.ask(flow, question, now));
                true
            }
        };
        if flow.protocol != protocol::TCP {
            return read(body.get(UDP_HEADER..).unwrap_or_default());
        }
        let Some(start) = body.first_chunk::<20>() else { return true };
        let data = body.get(usize::from(start[12] >> 4) * 4..).unwrap_or_default();
        let (flags, is_syn) = (start[FLAGS_AT], start[FLAGS_AT] & SYN != 0);
        let sequence = u32::from_be_bytes([start[4], start[5], start[6], start[7]]);
        let sequence = sequence.wrapping_add(is_syn.into());
        let is_lost = |own: &Stream| own.gap_since.is_some_and(|since| now >= since + GAP);
        let known = streams.remove(&flow).filter(|own| !is_syn && !is_lost(own));
        // A connection that was not seen to begin, or has been lost track of, is taken up at its next message.
        let may_begin = || is_syn || data.get(2..).is_some_and(dns::has_question);
        let fresh = Stream { next: sequence, unfinished: Vec::new(), seen: now, gap_since: None };
        let Some(mut stream) = known.or_else(|| may_begin().then_some(fresh)) else { return true };
        let passes = data.is_empty() || stream.advance(sequence, data, now, read);
        // Data that its end has overtaken is yet to come.
        let is_whole = stream.next == sequence.wrapping_add(data.len() as u32);
        if flags & (FIN | RST) == 0 || !is_whole {
            streams.insert(flow, stream);
        }
        if is_syn || !data.is_empty() {
            self.make_room();
        }
        passes
    }

    /// Forgets the streams that have been silent for longest, until the rest are within the limits.
    fn make_room(&mut self) {
        let bytes = |streams: &HashMap<Flow, Stream>| -> usize {
            streams.values().map(|own| own.unfinished.len()).sum()
        };
        while (self.streams.len() > MOST_STREAMS || bytes(&self.streams) > MOST_BYTES)
            && let Some((&oldest, _)) = self.streams.iter().min_by_key(|(_, own)| own.seen)
        {
            self.streams.remove(&oldest);
        }
    }
}

impl Queries {
    fn ask(&mut self, flow: Flow, question: &Question, now: Duration) {
        if self.waiting[0].len() >= QUERIES || now >= self.turned_at + PATIENCE {
            self.waiting = [HashMap::default(), std::mem::take(&mut self.waiting[0])];
            self.turned_at = now;
        }
        let count = self.waiting[0].entry(self.hasher.hash_one((flow, question))).or_default();
        *count = count.saturating_add(1);
    }

    /// Learns from an answer to a query, and says whether it may go on. The query may have passed unseen, or have
    /// been pushed out by a flood, so an answer to none may only if it has nothing new.
    fn answer(&mut self, domains: &mut Domains, flow: Flow, message: &[u8], now: Duration) -> bool {
        let Some((question, records)) = dns::answer(message) else { return true };
        let key = self.hasher.hash_one((flow, &question));
        let lessons = domains.lessons(&question.name, &records);
        let Some(waiting) = self.waiting.iter_mut().find(|own| own.contains_key(&key)) else {
            return lessons.iter().all(|&(id, learned, _)| domains.of(learned).contains(&id));
        };
        waiting.remove(&key).filter(|&count| count > 1).map(|count| waiting.insert(key, count - 1));
        lessons.into_iter().for_each(|lesson| domains.learn(lesson, now));
        true
    }
}

impl Stream {
    /// Has the messages read that a segment completes, and says whether it may go on. If not, the stream stays where
    /// it was, so that the segment is read when it comes again.
    fn advance(
        &mut self,
        sequence: u32,
        data: &[u8],
        now: Duration,
        mut read: impl FnMut(&[u8]) -> bool,
    ) -> bool {
        let Ok(known) = usize::try_from(self.next.wrapping_sub(sequence) as i32) else {
            self.gap_since.get_or_insert(now);
            return false;
        };
        let Some(fresh @ [_, ..]) = data.get(known..) else { return true };
        let bytes = [&self.unfinished, fresh].concat();
        let mut rest = &bytes[..];
        while let Some((&length, after)) = rest.split_first_chunk()
            && let Some((message, after)) =
                after.split_at_checked(u16::from_be_bytes(length).into())
        {
            if !read(message) {
                return false;
            }
            rest = after;
        }
        let next = self.next.wrapping_add(fresh.len() as u32);
        *self = Self { next, unfinished: rest.to_vec(), seen: now, gap_since: None };
        true
    }
}
