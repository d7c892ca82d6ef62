//! The thread that reads the LAN's DNS. An answer goes on only once the classifier and the kernel have its addresses.

use std::io::Result;
use std::time::Duration;

use parking_lot::Mutex;
use sapor_core::gateway::{Lookups, SharedState};
use socket2::SockRef;

use super::table::TableState;
use super::workers::LAST_BATCHES;
use crate::daemon::threads::ThreadHandle;
use crate::io::kernel::heartbeat::{Heartbeat, READER_LASTS};
use crate::io::kernel::learned;
use crate::io::kernel::queue::{PacketQueue, Waiting};
use crate::io::sys;

const EXPIRE_EVERY: Duration = Duration::from_secs(60);

/// Has the kernel's copy follow. While someone has removed the table, the additions wait for it to be put back.
fn tell_kernel(shared: &SharedState, table: &Mutex<TableState>) {
    let mut domains = shared.domains.lock();
    let changes = std::mem::take(&mut domains.changes).into_iter();
    let (come, gone): (Vec<_>, Vec<_>) =
        changes.partition(|(id, own)| domains.of(*own).contains(id));
    drop(domains);
    for (elements, is_added) in [(come, true), (gone, false)] {
        if !elements.is_empty()
            && let Err(error) = learned::change(&table.lock().nftables, elements.clone(), is_added)
        {
            tracing::debug!(%error, "cannot change a domain's addresses");
            shared.domains.lock().changes.extend(elements);
        }
    }
}

pub(super) fn keep_reading(
    mut queue: PacketQueue,
    shared: &SharedState,
    table: &Mutex<TableState>,
    thread: &ThreadHandle,
) -> Result<()> {
    let heartbeat = Heartbeat::open(shared.layout().mask)?;
    let mut lookups = Lookups::default();
    let mut read = |packet: &Waiting<'_>| {
        let passes = packet.header.is_none_or(|header| {
            let now = thread.clock.now();
            lookups.pass(
                &mut shared.domains.lock(),
                (&header, packet.bytes),
                packet.is_leaving,
                now,
            )
        });
        passes.then_some(packet.mark)
    };
    let mut read_batch = |queue: &mut PacketQueue| {
        let any = queue.decide(&mut read)?;
        tell_kernel(shared, table);
        queue.release().map(|()| any)
    };
    let (mut beat_at, mut expire_at) = (Duration::ZERO, Duration::ZERO);
    while thread.should_run() {
        let now = thread.clock.now();
        if now >= beat_at {
            beat_at = now + READER_LASTS / 4;
            // A table without domains would take it for a worker's.
            if shared.layout().has_domains {
                heartbeat.beat_for_reader();
            }
        }
        if now >= expire_at {
            expire_at = now + EXPIRE_EVERY;
            shared.domains.lock().expire(now);
        }
        if !read_batch(&mut queue)? {
            let socket = SockRef::from(&queue.netlink.socket);
            thread.sleep(|wakeup| sys::wait([&*socket].into_iter(), wakeup, beat_at - now))?;
        }
    }
    for _ in 0..LAST_BATCHES {
        if !read_batch(&mut queue)? {
            break;
        }
    }
    Ok(())
}
