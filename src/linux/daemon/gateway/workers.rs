//! The threads that answer first packets, and the one that scans conntrack.

use std::io::Result;
use std::time::Duration;

use sapor_core::engine::{Origin, Worker};
use sapor_core::gateway::{FirstPacket, Placer, Scanner, SharedState};
use sapor_core::wire::Header;
use socket2::SockRef;

use super::evict::Evictor;
use crate::daemon::clock::Clock;
use crate::daemon::threads::ThreadHandle;
use crate::host::{Neighbours, Netlink};
use crate::io::kernel::conntrack::Endings;
use crate::io::kernel::heartbeat::Heartbeat;
use crate::io::kernel::queue::{PacketQueue, Waiting};
use crate::io::sys;
use crate::router::Drops;

/// A thread that stops answers so many more batches, as the kernel would drop the packets that are still waiting.
pub(super) const LAST_BATCHES: usize = 1000;
/// Connections that end are read of in batches, so far apart.
const GATHER_FOR: Duration = Duration::from_millis(10);

pub(super) fn answer(
    (mut queue, mut engine): (PacketQueue, Worker),
    shared: &SharedState,
    drops: &Drops,
    thread: &ThreadHandle,
) -> Result<()> {
    let heartbeat = Heartbeat::open(shared.layout().mask)?;
    let mut verdicts = Vec::new();
    let mut answer_batch = |queue: &mut PacketQueue| {
        let mut placer = Placer::new(shared, &mut engine, &mut verdicts, thread.clock.now());
        queue.answer(|packet| mark(&mut placer, drops, packet))
    };
    let mut beat_at = Duration::ZERO;
    while thread.should_run() {
        let now = thread.clock.now();
        if now >= beat_at {
            beat_at = now + Heartbeat::EVERY;
            heartbeat.beat();
        }
        if !answer_batch(&mut queue)? {
            let socket = SockRef::from(&queue.netlink.socket);
            thread.sleep(|wakeup| sys::wait([&*socket].into_iter(), wakeup, beat_at - now))?;
        }
    }
    for _ in 0..LAST_BATCHES {
        if !answer_batch(&mut queue)? {
            break;
        }
    }
    Ok(())
}

/// A packet's whole mark, or none to drop it.
fn mark(placer: &mut Placer<'_>, drops: &Drops, packet: &Waiting<'_>) -> Option<u32> {
    let mask = placer.layout().mask;
    let others = packet.mark & !mask.0;
    let Some(Header { flow, dscp, .. }) = packet.header else { return Some(others) };
    let (interface, is_listed) = placer.layout().entry(packet.entry);
    let own_exit = packet.own_exit;
    let origin = if own_exit.is_some() {
        Origin::Own
    } else {
        Origin::Wire { interface, dscp, sender: packet.sender }
    };
    let first = FirstPacket { flow, origin, is_listed, own_exit, mark: others };
    let mark = placer.mark(&first);
    if let Some(Err(reason)) = placer.verdict().map(|verdict| drops.judge(Some(&verdict))) {
        drops.count(reason);
    }
    Some(others | mask.place(mark?))
}

pub(super) fn scan(scanner: &mut Scanner, evictor: &Evictor, clock: Clock) -> Result<()> {
    let mut scan = scanner.begin(clock.now());
    let netlink = scan.layout.has_macs.then(Netlink::open).transpose()?;
    let mut neighbours = netlink.as_ref().map(Neighbours::read).transpose()?.unwrap_or_default();
    scan.neighbours.extend(neighbours.0.iter().map(|(&(_, address), own)| (address, own.mac)));
    let mut ending = Vec::new();
    evictor.conntrack.each(None, None, |row| {
        if scan.must_end(&row.connection, clock.now()) {
            ending.push((row.handle(), row.connection));
        }
    })?;
    // A device that is sent nothing is no neighbour yet. Its interface may have just gone.
    for (netlink, &stranger) in netlink.iter().cycle().zip(&scan.strangers) {
        let _ = neighbours.resolve(netlink, stranger);
    }
    scan.finish(|layout| evictor.end_each(layout, ending))
}

/// Tells the scanner of the connections that end, for a time.
fn note_endings(
    (scanner, shared): (&mut Scanner, &SharedState),
    endings: &mut Endings,
    time: Duration,
    thread: &ThreadHandle,
) -> Result<()> {
    let until = thread.clock.now() + time;
    loop {
        let layout = shared.layout();
        let has_read = endings.each(|connection| scanner.note_end(&layout, connection))?;
        let left = until.saturating_sub(thread.clock.now());
        if left.is_zero() || !thread.should_run() {
            return Ok(());
        }
        let socket = SockRef::from(&endings.netlink.socket);
        let (socket, time) =
            if has_read { (None, left.min(GATHER_FOR)) } else { (Some(&*socket), left) };
        thread.sleep(|wakeup| sys::wait(socket.into_iter(), wakeup, time))?;
    }
}

pub(super) fn keep_scanning(
    (mut scanner, shared): (Scanner, &SharedState),
    evictor: &Evictor,
    mut endings: Option<Endings>,
    thread: &ThreadHandle,
) -> Result<()> {
    let mut took = Duration::ZERO;
    while thread.should_run() {
        let period = scanner.period(took);
        match &mut endings {
            Some(endings) => note_endings((&mut scanner, shared), endings, period - took, thread)?,
            None => thread.sleep(|wakeup| sys::wait([].into_iter(), wakeup, period - took))?,
        }
        let now = thread.clock.now();
        if scanner.is_due(now, period) {
            scan(&mut scanner, evictor, thread.clock)?;
            took = thread.clock.now() - now;
        }
    }
    // Only a scan finds what a flowtable has carried since the last.
    scan(&mut scanner, evictor, thread.clock)
}
