//! Gives later fragments the ports of their datagram's first, so that they follow it.

use std::collections::VecDeque;

use ahash::{HashMap, RandomState};

use crate::wire::{Family, Flow, Fragment};

/// The datagrams remembered. A datagram's fragments come together, so few are open at a time.
const REMEMBERED: usize = 1024;

/// The addresses, family, protocol and identification. As bytes, the addresses need no padding.
type Datagram = ([[u8; 16]; 2], Family, u8, u32);

/// A memory of first fragments. Each worker has its own, as a datagram goes to one worker.
pub struct Fragments {
    /// The ports and the protocol of each.
    flows: HashMap<Datagram, ([u16; 2], u8)>,
    oldest_first: VecDeque<Datagram>,
}

impl Fragments {
    /// An empty one.
    pub fn new(hasher: RandomState) -> Self {
        Self {
            // At most half full, the map tidies itself in place and never grows.
            flows: HashMap::with_capacity_and_hasher(2 * REMEMBERED + 2, hasher),
            oldest_first: VecDeque::with_capacity(REMEMBERED),
        }
    }

    /// The flow of a fragment. One that comes before its first keeps its own, without ports.
    #[cold]
    pub fn flow_of(&mut self, flow: &Flow, fragment: Fragment) -> Flow {
        // IPv6 names a datagram without its protocol, which only the first fragment may show.
        let protocol = if flow.family == Family::V4 { flow.protocol } else { 0 };
        let hosts = [flow.source, flow.destination].map(u128::to_ne_bytes);
        let datagram = |id: u32| (hosts, flow.family, protocol, id);
        match fragment {
            Fragment::Whole => {}
            Fragment::Later(id) => {
                if let Some(&(ports, protocol)) = self.flows.get(&datagram(id)) {
                    return Flow { ports, protocol, ..*flow };
                }
            }
            Fragment::First(id) => {
                if self.flows.insert(datagram(id), (flow.ports, flow.protocol)).is_none() {
                    let full = self.oldest_first.len() == REMEMBERED;
                    if let Some(oldest) = self.oldest_first.pop_front_if(|_| full) {
                        self.flows.remove(&oldest);
                    }
                    self.oldest_first.push_back(datagram(id));
                }
            }
        }
        *flow
    }
}
