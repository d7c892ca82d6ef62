//! The flows that recall is watching, for the threads that see packets, and what those have seen of them.
//!
//! A flow is known here by its client's port alone. The recaller passes over any other that has the same.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use crossbeam::queue::ArrayQueue;
use parking_lot::Mutex;
use sapor_core::config::LinkId;
use sapor_core::recall::{Glimpse, Recaller, is_web};
use sapor_core::wire::{Flow, Header};

/// Of more within one tick, the latest are kept. A gap among them can only put a recall off.
const CAPACITY: usize = 4096;
const WORDS: usize = (1 << 16) / 64;

enum Seen {
    Sent { at: Duration, flow: Flow, glimpse: Glimpse },
    Reply { flow: Flow, link: LinkId, bytes: u32 },
}

#[derive(Default)]
pub struct Watchlist {
    has_any: AtomicBool,
    /// It is made when the first flow is watched.
    room: OnceLock<Room>,
    /// The ports of the watched flows, and of those on trial. No worker takes this lock.
    ports: Mutex<[Vec<u16>; 2]>,
}

struct Room {
    /// The same ports, as sets.
    sets: Box<[[AtomicU64; WORDS]; 2]>,
    seen: ArrayQueue<Seen>,
}

impl Watchlist {
    #[inline]
    pub fn is_empty(&self) -> bool {
        !self.has_any.load(Relaxed)
    }

    /// Those that the wanted packets come from, and those that the wanted replies go to.
    pub fn ports(&self) -> [Vec<u16>; 2] {
        self.ports.lock().clone()
    }

    /// Takes the recaller's flows, and says whether they are others than before.
    pub fn follow(&self, recaller: &Recaller) -> bool {
        let watched = recaller.watched().iter().map(|flow| flow.ports[0]).collect();
        let mut next: [Vec<u16>; 2] =
            [watched, recaller.on_trial().map(|own| own.ports[0]).collect()];
        next[0].sort_unstable();
        let mut ports = self.ports.lock();
        if *ports == next {
            return false;
        }
        let room = self.room.get_or_init(|| Room {
            sets: Box::new([const { [const { AtomicU64::new(0) }; WORDS] }; 2]),
            seen: ArrayQueue::new(CAPACITY),
        });
        for (set, ports) in room.sets.iter().zip(&next) {
            let mut words = [0; WORDS];
            ports.iter().for_each(|port| words[usize::from(port / 64)] |= 1 << (port % 64));
            set.iter().zip(words).for_each(|(word, bits)| word.store(bits, Relaxed));
        }
        self.has_any.store(!next[0].is_empty(), Relaxed);
        *ports = next;
        true
    }

    fn room_for(&self, flow: &Flow, is_on_trial: bool) -> Option<&Room> {
        let port = flow.ports[0];
        self.room.get().filter(|room| {
            let word = &room.sets[usize::from(is_on_trial)][usize::from(port / 64)];
            word.load(Relaxed) >> (port % 64) & 1 != 0 && is_web(flow)
        })
    }

    /// Whether it would note a packet of this flow, or of this flow of replies.
    pub fn wants(&self, flow: &Flow) -> bool {
        self.room_for(flow, false).or_else(|| self.room_for(&flow.reversed(), true)).is_some()
    }

    /// Notes a packet, if it is wanted. A reply has come `from` a link.
    pub fn note(&self, at: Duration, header: &Header, packet: &[u8], from: Option<LinkId>) {
        let flow = if from.is_some() { header.flow.reversed() } else { header.flow };
        let Some(room) = self.room_for(&flow, from.is_some()) else { return };
        let seen = match from {
            Some(link) => Some(Seen::Reply { flow, link, bytes: header.length as u32 }),
            None => Glimpse::of(header, packet).map(|glimpse| Seen::Sent { at, flow, glimpse }),
        };
        seen.map(|seen| room.seen.force_push(seen));
    }

    /// Passes on what has been noted.
    pub fn tell(&self, recaller: &mut Recaller) {
        for seen in std::iter::from_fn(|| self.room.get()?.seen.pop()).take(CAPACITY) {
            match seen {
                Seen::Sent { at, flow, glimpse } => recaller.see(at, &flow, glimpse),
                Seen::Reply { flow, link, bytes } => recaller.hear(&flow, link, bytes),
            }
        }
    }
}
