//! Flows that go on while a test does things to the forwarder, and what the receiver saw of them.

use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::time::Duration;

use sapor_core::wire::Family;
use sapor_lab::load::{self, PlannedFlow, Sent};
use sapor_lab::tap::{Received, ReceiverTap};
use sapor_lab::{Task, server};

use crate::rig::{Rig, eventually};

/// UDP flows of both families that start a millisecond apart and send twenty times a second.
pub fn steady(count: u32, turns: u32) -> Vec<PlannedFlow> {
    let flow = |number: u32| PlannedFlow {
        family: Family::BOTH[number as usize % 2],
        start: Duration::from_millis(number.into()),
        gap: Duration::from_millis(50),
        turns,
        payload: 200,
        ..PlannedFlow::DATAGRAM
    };
    (0..count).map(flow).collect()
}

/// Each flow sends twenty times a second, for two minutes at most.
pub struct Traffic {
    pub tap: ReceiverTap,
    loads: Vec<Task<Sent>>,
    flows: usize,
    _server: Task<server::Requests>,
}

pub struct Outcome {
    pub record: Received,
    pub lost: u64,
}

impl Traffic {
    pub fn start(rig: &Rig, flows: u32) -> Self {
        let server = server::start(&rig.lab).unwrap();
        let tap = ReceiverTap::at_server(&rig.lab).unwrap();
        let mut traffic = Self { tap, loads: Vec::new(), flows: 0, _server: server };
        traffic.add(rig, flows);
        traffic
    }

    /// Starts more flows, and gives how many of them began on each link.
    pub fn add(&mut self, rig: &Rig, flows: u32) -> [usize; 3] {
        let before = self.tap.record().flows_by_link();
        let load = self.start_load(rig, steady(flows, 2400));
        self.loads.push(load);
        let after = self.tap.record().flows_by_link();
        [0, 1, 2].map(|link| after[link] - before[link])
    }

    /// Starts flows that the caller will stop.
    pub fn start_load(&mut self, rig: &Rig, flows: Vec<PlannedFlow>) -> Task<Sent> {
        let first = self.flows;
        self.flows += flows.len();
        let load = load::start_from(&rig.lab, first, flows);
        eventually("every flow runs", || self.tap.record().flows.len() == self.flows);
        load
    }

    /// Waits until so many more packets of every flow have arrived.
    pub fn go_on(&self, packets: u64) {
        let before = self.tap.record().flows.clone();
        eventually("every flow has gone on", || {
            self.tap
                .record()
                .flows
                .iter()
                .all(|(flow, seen)| seen.packets >= before[flow].packets + packets)
        });
    }

    /// How many flows have come by each sequence of links.
    pub fn paths(&self) -> Vec<(Vec<usize>, usize)> {
        let mut paths = BTreeMap::new();
        self.tap
            .record()
            .flows
            .values()
            .for_each(|seen| *paths.entry(seen.links.clone()).or_default() += 1);
        paths.into_iter().collect()
    }

    #[track_caller]
    pub fn comes_to(&self, paths: &[(&[usize], usize)]) {
        let expected: Vec<_> = paths.iter().map(|(path, count)| (path.to_vec(), *count)).collect();
        let start = std::time::Instant::now();
        while self.paths() != expected && start.elapsed() < crate::rig::PATIENCE {
            std::thread::sleep(Duration::from_millis(20));
        }
        self.go_on(2);
        assert_eq!(self.paths(), expected);
    }

    pub fn finish(self) -> Outcome {
        let sent: u64 = self.loads.into_iter().map(|load| load.stop().unwrap().datagrams).sum();
        eventually("the last packet of every flow has arrived", || {
            let record = self.tap.record();
            record.flows.values().map(|seen| seen.packets + seen.missing()).sum::<u64>() >= sent
        });
        let record = self.tap.finish().unwrap();
        Outcome { lost: sent - record.datagrams(), record }
    }

    /// Every packet arrived, and those of a flow that kept its link arrived in order.
    #[track_caller]
    pub fn assert_whole(self) {
        let outcome = self.finish();
        assert_eq!(outcome.lost, 0);
        outcome.assert_unmoved_whole();
    }
}

impl Outcome {
    #[track_caller]
    pub fn assert_unmoved_whole(&self) {
        let hurt = self
            .record
            .flows
            .values()
            .filter(|seen| seen.links.len() == 1 && (seen.reordered || seen.missing() > 0));
        assert_eq!(hurt.count(), 0, "{:?}", self.record.flows);
    }
}

/// Sends one packet of each of so many flows, to an address that no one has, slowly enough for any ring.
pub fn flood(rig: &Rig, flows: std::ops::Range<u32>) {
    let socket = rig.lab.client.namespace.run(|| Ok(UdpSocket::bind("198.18.0.2:0")?)).unwrap();
    for number in flows {
        let to = std::net::Ipv4Addr::new(198, 19, 9, (number / 50_000) as u8);
        socket.send_to(b"", (to, 8000 + (number % 50_000) as u16)).unwrap();
        if number % 32 == 0 {
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}
