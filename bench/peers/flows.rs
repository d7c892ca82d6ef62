//! New flows a second: every packet has a 5-tuple of its own, and is counted at the server.
//!
//! One unpinned thread sends, keeping a window of packets on their way. The kernel's rows forward
//! inside its `send`, on its core, while a process has another core to itself.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use sapor_lab::Node;
use sapor_lab::bench::conntrack_room;
use sapor_lab::bench::rig::Rig;

use crate::line::Line;
use crate::process;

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

/// Expired flows stay until a look-up meets them, so the count settles near half the number of hash buckets.
fn check_conntrack_has_room(forwarder: &Node) -> Result<()> {
    // Without conntrack in the kernel, there is no such file.
    if let Ok(count) = process::read(forwarder, "/proc/sys/net/netfilter/nf_conntrack_count") {
        let count: u32 = count.trim().parse()?;
        ensure!(count < conntrack_room(), "conntrack holds {count} flows, near its limit");
    }
    Ok(())
}
