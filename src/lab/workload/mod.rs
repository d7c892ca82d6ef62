//! Plays a workload on the wire: real TCP and UDP, over links with a rate and a round-trip time.

mod hosts;
mod relay;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use parking_lot::{Mutex, MutexGuard};
use sapor_plan::workload::{Connection, MAX_CONNECTIONS, Record, Score, Workload};

use super::{Lab, Task, load};
use hosts::{Hosts, Listeners};
use relay::Relay;

/// Plays workloads, each with a seed and in a lab of its own, at the same time. No lab should be built or
/// torn down meanwhile, as that would stall the others. `on_start` is given each one's number once its links are shaped.
pub fn play_side_by_side(
    trials: &[(&Lab, &Workload, u64)],
    on_start: impl Fn(usize) -> Result<()>,
) -> Result<Vec<Score>> {
    let mut runs = Vec::new();
    for (number, &(lab, workload, seed)) in trials.iter().enumerate() {
        let connections = workload.connections(seed);
        runs.push((workload, Run::start(lab, workload, &connections)?, connections));
        on_start(number)?;
        // Labs with one seed would otherwise all want the processor at the same moments.
        std::thread::sleep(Duration::from_millis(370));
    }
    let scores = runs
        .into_iter()
        .map(|(workload, run, connections)| Ok(workload.score(&connections, &run.finish()?)));
    scores.collect()
}

/// A workload under way. It ends by itself.
pub struct Run {
    hosts: Task<()>,
    relay: Task<()>,
    record: Arc<Mutex<Record>>,
    began: Instant,
}

impl Run {
    /// Starts playing connections in a lab that has played no others, and in which something forwards.
    pub fn start(lab: &Lab, workload: &Workload, connections: &[Connection]) -> Result<Self> {
        ensure!(
            connections.len() <= MAX_CONNECTIONS,
            "a workload has at most {MAX_CONNECTIONS} connections"
        );
        load::allow_many_sockets()?;
        // No connection may learn from another's losses, as all are between the same two hosts. And
        // across a veth the kernel's ECMP goes by the sender's own hash, which must then not change.
        for host in [&lab.client, &lab.server] {
            host.set(&[("ipv4/tcp_no_metrics_save", "1"), ("core/txrehash", "0")])?;
        }
        let relay = Relay::new(lab, workload).context("cannot shape the lab's links")?;
        let listeners: Vec<Listeners> = (0..workload.links.len())
            .map(|link| Listeners::open(lab, link))
            .collect::<Result<_>>()
            .context("cannot start the lab's server")?;
        let record = Arc::new(Mutex::new(Record::new(connections.len(), workload.links.len())));
        let began = Instant::now();
        let hosts = Hosts {
            workload: workload.clone(),
            connections: connections.to_vec(),
            record: record.clone(),
            began: began.into(),
        };
        let shared = record.clone();
        Ok(Self {
            relay: lab.client.namespace.spawn(move |stopped| relay.run(began, &shared, stopped)),
            hosts: lab.client.namespace.spawn(move |stopped| hosts.run(listeners, stopped)),
            record,
            began,
        })
    }

    /// The time since it began.
    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    /// What has arrived so far. The links stand still until this is dropped.
    pub fn record(&self) -> MutexGuard<'_, Record> {
        self.record.lock()
    }

    /// Whether its last connection has ended.
    pub fn is_finished(&self) -> bool {
        self.hosts.is_finished()
    }

    /// Waits for its end.
    pub fn finish(self) -> Result<Record> {
        self.hosts.join()?;
        self.relay.stop()?;
        Ok(std::mem::take(&mut self.record.lock()))
    }
}
