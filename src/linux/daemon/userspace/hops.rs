//! Has the kernel resolve the next hops that workers need, and tells of a link's that never answers.

use std::time::{Duration, Instant};

use ahash::HashMap;
use sapor_core::config::Config;

use crate::host::Watch;
use crate::router::{Hop, Topology};

/// A next hop that has been silent for this long has had the kernel's three tries.
const TIMEOUT: Duration = Duration::from_secs(3);

/// The links' next hops that were asked for and are not known: since when, until that is logged.
#[derive(Default)]
pub(super) struct UnresolvedHops(HashMap<Hop, Option<Instant>>);

impl UnresolvedHops {
    /// Gives whether any became known at once.
    pub fn resolve(&mut self, topology: &Topology, watch: &mut Watch, hops: Vec<Hop>) -> bool {
        let mut learned = false;
        for hop in hops {
            let (interface, address) = topology.name(hop);
            if topology.is_of_link(hop) {
                self.0.entry(hop).or_insert_with(|| Some(Instant::now()));
            }
            match watch.neighbours.resolve(&watch.netlink, (interface, address)) {
                Ok(at_once) => learned |= at_once,
                // Traffic can cause this at any rate, and the packets that wait in vain are counted.
                Err(error) => tracing::debug!(%address, %error, "cannot resolve a neighbour"),
            }
        }
        learned
    }

    /// Logs a link's silent next hop once, and again only after it has answered.
    pub fn report(&mut self, config: &Config, topology: &Topology, watch: &Watch) {
        let is_known = |hop: Hop| watch.neighbours.0.contains_key(&topology.name(hop));
        self.0.retain(|&hop, _| {
            topology.is_of_link(hop) && topology.is_running(hop.port) && !is_known(hop)
        });
        for (link, hop) in topology.link_hops() {
            let Some(since) = self.0.get_mut(&hop) else { continue };
            if since.take_if(|since| since.elapsed() > TIMEOUT).is_some() {
                let name = &config.links()[link.index()].name;
                let (_, address) = topology.name(hop);
                tracing::warn!(
                    "the next hop {address} of link {name} does not answer, so what is sent to it is lost"
                );
            }
        }
    }
}
