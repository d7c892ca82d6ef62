//! A gateway's part in recall: it watches flows through a tap, and moves UDP connections within conntrack.
//! Any other connection that the engine has moved is ended by the next scan.

use std::io::{self, ErrorKind};
use std::time::Duration;

use sapor_core::config::LinkId;
use sapor_core::gateway::{Connection, Layout, Place, SharedState};
use sapor_core::recall::Order;
use sapor_core::wire::{self, Family, Flow, protocol};
use socket2::Socket;

use super::evict::Evictor;
use crate::daemon::threads::ThreadHandle;
use crate::io::kernel::conntrack::Zone;
use crate::io::kernel::tap;
use crate::io::sys;
use crate::router::Watchlist;

/// A packet may begin a connection anew in the moment between the removal of one and the adding of another.
const TRIES: usize = 16;

/// The life of the thread that reads the tap, which is open only while a flow is watched. Wake it when that changes.
pub(super) fn keep_watching(
    watchlist: &Watchlist,
    shared: &SharedState,
    thread: &ThreadHandle,
) -> io::Result<()> {
    let mut socket: Option<Socket> = None;
    let mut ports = Default::default();
    let mut packet = Vec::with_capacity(1 << 16);
    while thread.should_run() {
        thread.sleep(|wakeup| sys::wait(socket.iter(), wakeup, Duration::MAX))?;
        if std::mem::replace(&mut ports, watchlist.ports()) != ports {
            let selected = match socket.take() {
                _ if ports[0].is_empty() => continue,
                Some(open) => tap::select(&open, &ports).map(|()| open),
                None => tap::open(&ports),
            };
            let trouble = "cannot watch flows, and so cannot recall them";
            socket = selected.inspect_err(|error| tracing::warn!("{trouble}: {error}")).ok();
        }
        let Some(socket) = &socket else { continue };
        let layout = shared.layout();
        for _ in 0..crate::io::BATCH {
            let Ok(interface) = sys::receive(socket, &mut packet) else { break };
            let is_ipv6 = packet.first().is_some_and(|own| own >> 4 == 6);
            let family = if is_ipv6 { Family::V6 } else { Family::V4 };
            if let Ok(header) = wire::parse(family, &packet) {
                let from = layout.exit(|exit| exit.index == Some(interface));
                watchlist.note(thread.clock.now(), &header, &packet, from.map(|exit| exit.link));
            }
        }
    }
    Ok(())
}

pub(super) fn carry_out(order: Order, evictor: &Evictor, layout: &Layout) {
    match order {
        Order::Close { flow, sequence } => evictor.resets.reset(&flow.key.flow(), sequence),
        Order::Move { key, to } => {
            let flow = key.flow();
            if flow.protocol == protocol::UDP && layout.place(flow.source().ip()) == Place::Inside {
                shift(&flow, to, evictor, layout).unwrap_or_else(|error| {
                    tracing::warn!("cannot move a flow without loss: {error}")
                });
            }
        }
    }
}

/// Without NAT, a connection only needs another mark. With it, the connection becomes a shadow, by which its far end
/// is still heard, and its next packet begins another. If it has a shadow on the new link, the two change places.
fn shift(flow: &Flow, to: LinkId, evictor: &Evictor, layout: &Layout) -> io::Result<()> {
    let Evictor { conntrack, resets, .. } = evictor;
    let Some(exit) = layout.exit_of(to) else { return Ok(()) };
    let is_there = |connection: &Connection| layout.mask.read(connection.mark) == exit.mark;
    let shadow = conntrack.find(flow, Zone::Shadow)?.filter(is_there);
    let running = conntrack.find(flow, Zone::Usual)?.filter(|own| !is_there(own));
    let is_untranslated = |own: &Connection| own.as_sent[1] == flow.reversed() && !exit.nat;
    if let (Some(Connection { mark, .. }), None) = (running.filter(is_untranslated), shadow) {
        return conntrack.remark(flow, mark & !layout.mask.0 | layout.mask.place(exit.mark));
    }
    // No reply may begin a connection to the router while neither is there.
    for Connection { as_sent: [_, far], mark, .. } in running.iter().chain(&shadow) {
        resets.note_left(far, layout.mask.read(*mark));
    }
    conntrack.forget(flow, Zone::Shadow)?;
    for _ in 0..TRIES {
        if running.or(shadow).is_some() {
            conntrack.forget(flow, Zone::Usual)?;
        }
        match shadow.map_or(Ok(()), |shadow| conntrack.add(&shadow, Zone::Usual)) {
            Ok(()) => break,
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error),
        }
    }
    running.map_or(Ok(()), |running| conntrack.add(&running, Zone::Shadow))
}
