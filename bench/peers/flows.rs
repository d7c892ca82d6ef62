//! New flows a second: every packet has a 5-tuple of its own, and is counted at the server.
//!
//! One unpinned thread sends, keeping a window of packets on their way. The kernel's rows forward
//! inside its `send`, on its core, while a process has another core to itself.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use sapor_lab::Node;

use crate::rig::{self, Line, Rig};

/// A count and not a time, so that no table fills however fast the machine is.
const FLOWS: u64 = 30_000;
/// Long enough for the last turn's flows to expire.
const REST: Duration = Duration::from_millis(1200);

/// One turn's flows a second.
pub fn measure(rig: &mut Rig<Line>) -> Result<f64> {
    if let Some(since) = rig.rested_since {
        std::thread::sleep(REST.saturating_sub(since.elapsed()));
    }
    let first = rig.wiring.generator.sent;
    let start = Instant::now();
    rig.wiring.deliver(first..first + FLOWS)?;
    let rate = FLOWS as f64 / start.elapsed().as_secs_f64();
    check_conntrack_has_room(&rig.forwarder).map(|()| rate)
}

/// A full table evicts, which is other work than the one being measured. Expired flows stay until a
/// look-up meets them, so the count settles near half the number of hash buckets.
fn check_conntrack_has_room(forwarder: &Node) -> Result<()> {
    // Without conntrack in the kernel, there are no such files.
    if let Some((count, limit)) =
        conntrack_number(forwarder, "count").zip(conntrack_number(forwarder, "max"))
    {
        ensure!(4 * count < 3 * limit, "conntrack holds {count} flows, near its limit of {limit}");
    }
    Ok(())
}

pub fn conntrack_number(forwarder: &Node, name: &str) -> Option<u64> {
    let path = format!("/proc/sys/net/netfilter/nf_conntrack_{name}");
    rig::read(forwarder, &path).ok()?.trim().parse().ok()
}
