//! Plays a workload on the wire: real TCP and UDP, over links with a rate and a round-trip time.

use anyhow::{Context, Result, ensure};
use sapor_plan::workload::{
    Connection, Direction, MAX_CONNECTIONS, Role, Score, Transport, Workload, client,
};

use super::load::{self, PlannedFlow};
use super::message::{Header, UDP_HEADERS};
use super::run::{Observed, Run};
use super::{LINKS, Lab, relay, server};

/// Refuses a workload that the lab has no room for.
pub fn ensure_playable(workload: &Workload) -> Result<()> {
    let (count, most) = (workload.links.len(), LINKS.len());
    ensure!(
        count <= most,
        "the lab has only {most} links, and the workload has {count}; `sapor simulate` can play it"
    );
    ensure!(
        workload.sources.iter().all(|source| source.to.is_none()),
        "the lab has one route, so no traffic can have `to`"
    );
    Ok(())
}

/// Starts a workload in a lab that has played no other.
pub fn start(lab: &Lab, workload: &Workload, seed: u64) -> Result<Run> {
    let connections = workload.connections(seed);
    let schedule: Vec<PlannedFlow> = connections.iter().map(flow).collect();
    ensure!(
        schedule.len() <= MAX_CONNECTIONS,
        "a workload has at most {MAX_CONNECTIONS} connections"
    );
    // No connection may learn from another's losses, as all are between the same two hosts. And
    // across a veth the kernel's ECMP goes by the sender's own hash, which must then not change.
    for host in [&lab.client, &lab.server] {
        host.set(&[("ipv4/tcp_no_metrics_save", "1"), ("core/txrehash", "0")])?;
    }
    let server = server::start_on(lab, &connections.iter().map(|one| one.port).collect())?;
    let tap = relay::start(lab, workload, &connections).context("cannot shape the lab's links")?;
    let source = move |number: usize, socket, _| client(socket, connections[number].host);
    let client =
        load::start_at(&lab.client, schedule, tap.began, workload.length, load::Ends::new(source));
    Ok(Run { server, tap, client })
}

/// A fetch is a turn: a short request with a long reply, or the reverse. Each datagram of a session is echoed.
fn flow(connection: &Connection) -> PlannedFlow {
    let Connection { transport, start, bytes, fetches, pace, linger, port, role, .. } = *connection;
    let gap = connection.due(1) - start;
    let flow = PlannedFlow { transport, port, start, gap, linger, ..PlannedFlow::DATAGRAM };
    let flow = PlannedFlow { turns: fetches, reconnects: role == Role::Video, ..flow };
    let datagram_bytes = bytes.saturating_sub(UDP_HEADERS).max(1);
    match (transport, connection.direction) {
        (Transport::Udp, _) if role == Role::Session => {
            let (gap, size) = connection.datagram(1).unwrap_or_default();
            let payload = u64::from(size).saturating_sub(UDP_HEADERS).max(Header::LENGTH);
            let turns = connection.datagrams().count() as u32;
            PlannedFlow { gap, turns, payload, reply: payload, ..flow }
        }
        (Transport::Tcp, Direction::Download) => {
            PlannedFlow { reply: bytes, reply_pace: pace, ..flow }
        }
        (Transport::Udp, Direction::Download) => {
            PlannedFlow { reply: datagram_bytes, reply_pace: pace, ..flow }
        }
        (Transport::Tcp, Direction::Upload) => {
            PlannedFlow { payload: bytes.max(Header::LENGTH), pace, reply: 1, ..flow }
        }
        (Transport::Udp, Direction::Upload) => {
            PlannedFlow { payload: datagram_bytes, pace, ..flow }
        }
    }
}

/// The cost and the service of a run that [`start`] began with this workload and seed.
pub fn score(workload: &Workload, seed: u64, observed: &Observed) -> Score {
    let connections = workload.connections(seed);
    let mut record = observed.received.loads.clone();
    record.broken.extend(&observed.sent.broken);
    // Only the fetches in the workload's own direction are scored.
    if workload.direction == Direction::Download {
        record.finished = observed.sent.replies.clone();
    } else {
        record.finished = vec![Vec::new(); connections.len()];
        for (header, arrived) in &observed.requests.0 {
            // A turn that was repeated counts when it last arrived.
            let finished = &mut record.finished[header.flow as usize];
            finished.truncate(header.turn as usize);
            finished.push(*arrived - observed.began);
        }
    }
    workload.score(&connections, &record)
}
