//! The offload program by itself, with the test in the place of the worker and the clock.

use std::io::Read;
use std::time::Duration;

use etherparse::PacketBuilder;
use sapor_core::engine::Flow;
use sapor_core::wire::Family;
use sapor_lab::{Lab, client_address, server_address};
use sapor_linux::io::offload::{Egress, Entry, Exit, OffloadTable, Order, Ticket};
use sapor_linux::io::packet::{self, Ingress};
use sapor_linux::io::sys;

use crate::craft::{Probe, Tap, sums_to_zero, to_server, with_v4};
use crate::rig::uninterrupted;

struct Bench {
    probe: Probe,
    table: OffloadTable,
    entry: Entry,
    /// Gets what the program leaves.
    worker: Tap,
    _program: Ingress,
    _lab: Lab,
}

impl Bench {
    /// The client's IPv4 flow of this protocol from port 4000 to port 9, newly handed over.
    fn new(protocol: u8) -> Self {
        let lab = Lab::private().expect("this test needs root: run scripts/test");
        let probe = Probe::new(&lab);
        let mut table = OffloadTable::new(4).unwrap();
        let [lan, wan] = ["lan0", "wan0"].map(|name| lab.forwarder.interface(name).unwrap().index);
        let install = || Ok(Ingress::install(&[lan], &[], Some(&table))?);
        let program = lab.forwarder.namespace.run(install).unwrap();
        let ends = [(client_address(Family::V4, 0), 4000), (server_address(Family::V4), 9)];
        let flow = Flow::new(protocol, ends[0].into(), ends[1].into()).unwrap();
        let egress =
            Egress { interface: wan, mtu: 1500, mac: probe.wan, has_queues: 1, takes_xdp: 0 };
        table.set_egress(1, egress).unwrap();
        let exit = Exit { port: 1, next_hop: probe.link.mac, needs_skb: false, meter: None };
        let entry = table.add(0, &flow, &exit).unwrap();
        let worker = Tap::open(&lab.forwarder, "lan0");
        packet::bind(&worker.socket, lan, libc::ETH_P_IP).unwrap();
        Self { probe, table, entry, worker, _program: program, _lab: lab }
    }

    /// The ticket of the next packet that the program leaves.
    fn ticket(&self) -> Ticket {
        let mut frame = [0; 100];
        std::iter::repeat_with(|| {
            assert!(
                uninterrupted(|| (&self.worker.socket).read(&mut frame))
                    .expect("a packet for userspace")
                    > 0
            );
            Ticket::on(&frame, &self.probe.lan)
        })
        .find_map(|ticket| ticket)
        .unwrap()
    }

    fn waits(&self, packet: &[u8]) -> Ticket {
        self.probe.send(Family::V4, packet);
        self.ticket()
    }

    fn is_carried(&self, packet: &[u8]) -> Vec<u8> {
        self.probe.send(Family::V4, packet);
        self.probe.link.next()
    }

    fn give_back(&self, ticket: Ticket, order: Order, millis: u64) {
        self.table.tickets.give_back(ticket, order, Duration::from_millis(millis));
    }
}

#[test]
fn the_kernel_waits_for_the_last_ticket_and_a_lost_one_is_made_good() {
    let bench = Bench::new(17);
    let packet = to_server(Family::V4, b"");
    let first = bench.waits(&packet);
    let _lost = bench.waits(&packet);
    bench.give_back(first, Order::Loose, 0);
    bench.give_back(bench.waits(&packet), Order::Fragment, 0);
    bench.give_back(bench.waits(&packet), Order::Loose, 0);
    bench.is_carried(&packet);
}

#[test]
fn a_flow_that_always_has_a_packet_waiting_is_taken_once_after_100_ms_but_never_tcp() {
    let bench = Bench::new(17);
    let packet = to_server(Family::V4, b"");
    let mut waiting = bench.waits(&packet);
    let mut lag = |order, millis| {
        bench.give_back(std::mem::replace(&mut waiting, bench.waits(&packet)), order, millis)
    };
    (69_000..70_000).for_each(|millis| lag(Order::Strict, millis));
    lag(Order::Fragment, 70_000);
    (70_000..=70_100).for_each(|millis| lag(Order::Loose, millis));
    bench.is_carried(&packet);
    // The ticket that was overtaken does not undo that.
    bench.give_back(waiting, Order::Loose, 70_101);
    bench.is_carried(&packet);

    // It is not overtaken again; and a ticket that came back is not mistaken for a later one.
    let mut waiting = bench.waits(&with_v4(&packet, |header| header.more_fragments = true));
    (0..70_000).for_each(|_| waiting = bench.waits(&packet));
    for millis in 80_000..81_000 {
        bench.give_back(
            std::mem::replace(&mut waiting, bench.waits(&packet)),
            Order::Loose,
            millis,
        );
    }
}

#[test]
fn the_header_checksum_stays_right_for_every_checksum() {
    let bench = Bench::new(17);
    let packet = to_server(Family::V4, b"");
    bench.give_back(bench.waits(&packet), Order::Loose, 0);
    for id in 0..=u16::MAX {
        let sent = with_v4(&packet, |header| header.identification = id);
        let carried = bench.is_carried(&sent);
        assert!(sums_to_zero(&carried[..20]));
        assert_eq!(carried, with_v4(&sent, |header| header.time_to_live = 63));
    }
}

#[test]
fn a_super_packet_counts_as_its_segments_and_is_held_to_the_mtu() {
    let mut bench = Bench::new(6);
    let tcp = |payload: usize| {
        let mut packet = Vec::new();
        let builder = PacketBuilder::ipv4([198, 18, 0, 2], [198, 19, 0, 1], 64).tcp(4000, 9, 0, 0);
        builder.write(&mut packet, &vec![0; payload]).unwrap();
        packet
    };
    bench.give_back(bench.waits(&tcp(0)), Order::Strict, 0);
    // A bare acknowledgement, with Ethernet's padding.
    bench.is_carried(&[tcp(0), vec![0; 6]].concat());
    assert_eq!(bench.table.take_usage(&mut bench.entry).bytes, 40);

    let Probe { client, lan, link, .. } = &bench.probe;
    sys::set_option(&client.socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, &1).unwrap();
    let send = |payload: usize, segment: u16| {
        let offload =
            [&[1, 1], [54, segment, 34, 16].map(u16::to_ne_bytes).as_flattened()].concat();
        client
            .socket
            .send(&[&offload[..], lan, &client.mac, &[8, 0], &tcp(payload)].concat())
            .unwrap();
    };
    for (payload, segments) in [(14_600, 10), (14_601, 11), (1461, 2)] {
        send(payload, 1460);
        link.next();
        assert_eq!(bench.table.take_usage(&mut bench.entry).bytes, payload as u64 + 40 * segments);
    }
    send(14_600, 1461);
    bench.ticket();
    assert_eq!(bench.table.take_usage(&mut bench.entry).packets, 0);
}
