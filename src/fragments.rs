//! Gives later fragments the ports of their datagram's first, so that they follow it.

use std::collections::VecDeque;

use ahash::{HashMap, RandomState};

use crate::wire::{Family, Flow, Fragment};

/// The datagrams remembered. A datagram's fragments come together, so few are open at a time.
const REMEMBERED: usize = 1024;

/// The flow without its ports, and the identification.
type Datagram = (Flow, u32);

/// A memory of first fragments. Each worker has its own, as a datagram goes to one worker.
pub struct Fragments {
    flows: HashMap<Datagram, Flow>,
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
        let hosts = Flow { ports: [0, 0], protocol, ..*flow };
        match fragment {
            Fragment::Whole => {}
            Fragment::Later(id) => return *self.flows.get(&(hosts, id)).unwrap_or(flow),
            Fragment::First(id) => {
                if self.flows.insert((hosts, id), *flow).is_none() {
                    let full = self.oldest_first.len() == REMEMBERED;
                    if let Some(oldest) = self.oldest_first.pop_front_if(|_| full) {
                        self.flows.remove(&oldest);
                    }
                    self.oldest_first.push_back((hosts, id));
                }
            }
        }
        *flow
    }
}
