//! Flows in the kernel. Whether the kernel carries a flow is judged by freezing the forwarder:
//! what still arrives did not pass through it.

use std::net::UdpSocket;
use std::time::Duration;

use rustix::process::Signal;
use sapor_core::wire::Family;
use sapor_lab::load::{self, PlannedFlow};
use sapor_lab::tap::ReceiverTap;
use sapor_lab::{Lab, Namespace, server};
use sapor_linux::io::sys;
use sapor_plan::workload::Transport;

use crate::craft::{Probe, to_server, with_extension, with_v4};
use crate::rig::{PATIENCE, Rig, WITHOUT_BPF, eventually, run, uninterrupted};
use crate::routing::socket_pair;
use crate::traffic::{flood, steady};
use crate::wires::steer_to_one_core;

on_back_ends!([packet_offload, xdp_offload] [
    flows_cross_both_ways_from_their_third_packet_without_userspace_and_not_after_a_kill,
    it_works_without_cap_perfmon_and_behind_a_rule_that_marks_what_arrives,
    a_packet_that_needs_userspace_is_not_overtaken,
    nor_is_one_with_options_or_extension_headers,
    handing_over_busy_flows_reorders_nothing,
    offloaded_flows_hold_their_tokens_and_load_their_links,
    the_kernel_follows_a_next_hop_an_mtu_and_a_dead_link,
    light_flows_hold_their_tokens_and_show_their_rates_until_they_fall_silent,
    a_flow_that_outgrows_its_cell_is_given_a_slot,
    a_full_table_leaves_flows_to_userspace_and_makes_room_for_the_heavy,
]);

/// Has the kernel carry the new flows of these packets from the client, as heavy ones: a worker sees a burst of each.
pub fn make_heavy(rig: &Rig, probe: &Probe, flows: &[(Family, Vec<u8>)]) {
    for (family, packet) in flows {
        rig.frozen(|| (0..20).for_each(|_| probe.send(*family, packet)));
        (0..20).for_each(|_| _ = probe.link.next());
    }
    eventually("the flows are offloaded", || rig.status()["offloaded_flows"] == flows.len());
    // These bring back the first tickets.
    send_each(probe, flows);
}

/// The same, as light ones.
pub fn make_light(rig: &Rig, probe: &Probe, flows: &[(Family, Vec<u8>)]) {
    eventually("the flows are offloaded", || {
        send_each(probe, flows);
        rig.status()["offloaded_flows"] == flows.len()
    });
}

fn send_each(probe: &Probe, flows: &[(Family, Vec<u8>)]) {
    for (family, packet) in flows {
        probe.send(*family, packet);
        probe.link.next();
    }
}

fn rig(io: &str, workers: usize, links: &[&str]) -> Rig {
    rig_with_key(io, workers, links, "flow")
}

/// Flows that share a key are never carried as light ones, so the two keys try both tables.
const KEYS: [&str; 2] = ["flow", "hosts"];

fn rig_with_key(io: &str, workers: usize, links: &[&str], key: &str) -> Rig {
    let mut rig = Rig::empty();
    rig.configure(io, workers, "idle = '1m'", links);
    rig.edit("[[route]]", &format!("[[route]]\nkey = '{key}'"));
    rig.start();
    rig
}

/// One direction of a pair of sockets.
struct Way(UdpSocket, UdpSocket);

impl Way {
    /// From the client to the server, and back.
    fn both(rig: &Rig, family: Family, number: usize) -> [Self; 2] {
        let (client, server) = socket_pair(rig, family, number);
        server.connect(client.local_addr().unwrap()).unwrap();
        let copies = (server.try_clone().unwrap(), client.try_clone().unwrap());
        [Self(client, server), Self(copies.0, copies.1)]
    }

    fn receive(&self, within: Duration) -> Option<Vec<u8>> {
        let mut buffer = vec![0; 5000];
        self.1.set_read_timeout(Some(within)).unwrap();
        uninterrupted(|| self.1.recv(&mut buffer)).ok().map(|length| buffer[..length].to_vec())
    }

    fn cross(&self) {
        self.0.send(b"cross").unwrap();
        assert_eq!(self.receive(PATIENCE).unwrap(), b"cross");
    }

    fn is_in_the_kernel(&self, rig: &Rig) -> bool {
        let arrived = rig.frozen(|| {
            self.0.send(b"alone").unwrap();
            self.receive(Duration::from_millis(100))
        });
        if arrived.is_none() {
            self.receive(PATIENCE).expect("the packet, from userspace");
        }
        arrived.is_some()
    }

    fn hand_over(&self, rig: &Rig) {
        eventually("the kernel carries the flow", || {
            (0..40).for_each(|_| self.cross());
            self.is_in_the_kernel(rig)
        });
    }
}

fn flows_cross_both_ways_from_their_third_packet_without_userspace_and_not_after_a_kill(io: &str) {
    let mut rig = rig(io, 2, &[""]);
    let ways: Vec<Way> =
        Family::BOTH.into_iter().flat_map(|family| Way::both(&rig, family, 0)).collect();
    // The first flows find the next hops, and open the ways.
    ways.iter().for_each(|way| way.hand_over(&rig));
    let later = Family::BOTH.into_iter().flat_map(|family| Way::both(&rig, family, 0));
    for way in later {
        // A worker sleeps only when it has done all that follows a packet.
        for _ in 0..2 {
            way.cross();
            eventually("the workers sleep", || rig.workers_sleep());
        }
        assert!(way.is_in_the_kernel(&rig));
    }
    eventually("it counts them", || rig.status()["offloaded_packets"].as_u64() >= Some(8));
    eventually("each is counted once", || rig.status()["offloaded_flows"] == 8);
    assert_eq!(rig.drops(), []);

    rig.signal(Signal::KILL);
    rig.process = None;
    for way in &ways {
        eventually("the program has gone", || {
            // The kernel may refuse the packet, now that nothing keeps it from it.
            let _ = way.0.send(b"orphan");
            way.receive(Duration::from_millis(100)).is_none()
        });
    }
}

fn it_works_without_cap_perfmon_and_behind_a_rule_that_marks_what_arrives(io: &str) {
    let mut rig = Rig::empty();
    let chain = "chain in { type filter hook ingress device lan0 priority 0 ; meta mark set 7 ; }";
    run(&rig.lab.forwarder, &format!("nft add table netdev marks {{ {chain} ; }}"));
    rig.configure(io, 1, "idle = '1m'", &[""]);
    rig.start_behind(&["setpriv", "--bounding-set=-perfmon,-sys_admin"], &[]);
    Family::BOTH.iter().for_each(|&family| Way::both(&rig, family, 0)[0].hand_over(&rig));
}

fn a_packet_that_needs_userspace_is_not_overtaken(io: &str) {
    KEYS.into_iter().for_each(|key| is_not_overtaken(rig_with_key(io, 2, &[""], key)));
}

fn is_not_overtaken(rig: Rig) {
    run(&rig.lab.forwarder, "ip link set wan0 mtu 1300");
    // Too long for the link, and then fragmented by the sender in each family.
    for (family, length) in [(Family::V4, 1400), (Family::V4, 3000), (Family::V6, 3000)] {
        let [way, _] = Way::both(&rig, family, 0);
        let socket = socket2::SockRef::from(&way.0);
        sys::set_option(&socket, libc::SOL_IP, libc::IP_MTU_DISCOVER, &libc::IP_PMTUDISC_DONT)
            .unwrap();
        if family == Family::V6 {
            sys::set_option(&socket, libc::SOL_IPV6, libc::IPV6_MTU, &1280).unwrap();
        }
        way.hand_over(&rig);
        let datagrams = [vec![1; length], vec![2; 10], vec![3; 10]];
        rig.frozen(|| {
            datagrams.iter().for_each(|datagram| _ = way.0.send(datagram).unwrap());
            assert_eq!(way.receive(Duration::from_millis(100)), None);
        });
        assert_eq!([(); 3].map(|()| way.receive(PATIENCE).unwrap()), datagrams);
        eventually("the kernel goes on", || way.is_in_the_kernel(&rig));
    }
}

fn nor_is_one_with_options_or_extension_headers(io: &str) {
    [make_light, make_heavy]
        .into_iter()
        .for_each(|make| nor_is_an_unusual_one(rig(io, 1, &[""]), make));
}

pub type Make = fn(&Rig, &Probe, &[(Family, Vec<u8>)]);

fn nor_is_an_unusual_one(rig: Rig, make: Make) {
    let probe = Probe::new(&rig.lab);
    let [v4, v6] = Family::BOTH.map(|family| to_server(family, b"plain"));
    make(&rig, &probe, &[(Family::V4, v4.clone()), (Family::V6, v6.clone())]);
    let padding = [0, 1, 1, 4, 0, 0, 0, 0, 0x1e, 6, 0, 0, 0, 0, 0, 0];
    let authentication = with_extension(&v6, 51, &[0, 2, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 9, 9, 9, 9]);
    let routing = with_extension(&authentication, 43, &[0, 0, 253, 0, 0, 0, 0, 0]);
    for (family, plain, unusual) in [
        (Family::V4, &v4, with_v4(&v4, |header| header.options = [1, 1, 1, 0].into())),
        (Family::V6, &v6, with_extension(&with_extension(&routing, 60, &padding), 0, &padding)),
    ] {
        rig.frozen(|| [plain, &unusual, plain].map(|packet| probe.send(family, packet)));
        let lengths = [(); 3].map(|()| probe.link.next().len());
        assert_eq!(lengths, [plain.len(), unusual.len(), plain.len()]);
    }
}

fn handing_over_busy_flows_reorders_nothing(io: &str) {
    let rig = rig(io, 2, &["tokens = 999"]);
    let _server = server::start(&rig.lab).unwrap();
    let tap = ReceiverTap::at_server(&rig.lab).unwrap();
    steer_to_one_core(&rig.lab.links[0], "near");
    // With an XDP program, a veth has rings of its own.
    if io.starts_with("packet") {
        steer_to_one_core(&rig.lab.forwarder, "lan0");
    }
    // Each flow sends faster than a worker wakes, so it has packets waiting when it is handed over.
    let mut flows = steady(4, 200);
    for (number, flow) in flows.iter_mut().enumerate() {
        flow.gap = Duration::from_micros(20);
        if number >= 2 {
            *flow = PlannedFlow {
                transport: Transport::Tcp,
                payload: 1000,
                gap: Duration::from_micros(500),
                ..*flow
            };
        }
    }
    // No more are sent at a time than the rings on the way can hold, however late their readers are.
    for round in 0..50 {
        let sent = load::start_from(&rig.lab, 4 * round, flows.clone()).join().unwrap();
        assert_eq!(sent.datagrams, 400, "the client's own sockets refused some");
        eventually("every packet has arrived", || {
            let record = tap.record();
            record.datagrams() == 400 * (round as u64 + 1) && record.flows.len() == 4 * (round + 1)
        });
    }
    let record = tap.finish().unwrap();
    let reordered: Vec<_> = record.flows.iter().filter(|(_, seen)| seen.reordered).collect();
    assert_eq!((record.flows.len(), reordered.len()), (200, 0), "{reordered:?}");
    let queued = run(&rig.lab.server, "nstat -asz TcpExtTCPOFOQueue");
    assert_eq!(queued.split_whitespace().nth(2), Some("0"), "{queued}");
    eventually("the kernel has carried some", || {
        rig.status()["offloaded_packets"].as_u64() > Some(1000)
    });
}

fn offloaded_flows_hold_their_tokens_and_load_their_links(io: &str) {
    let rig = Rig::new(io, 2, &["tokens = 4\ndownload = '100Mbit'", "tokens = 99"]);
    let _server = server::start(&rig.lab).unwrap();
    let tap = ReceiverTap::at_server(&rig.lab).unwrap();
    let replies = ReceiverTap::at_client(&rig.lab).unwrap();
    let busy = |flow| PlannedFlow { reply: 900, gap: Duration::from_millis(10), ..flow };
    let load = load::start(&rig.lab, steady(6, 2000).into_iter().map(busy).collect());
    eventually("all are offloaded, both ways", || rig.status()["offloaded_flows"] == 12);

    // Twice `idle` later, the engine has heard of them only through the kernel's counts.
    let since = tap.elapsed();
    let before = tap.record().datagrams();
    eventually("each flow has sent 200 more", || tap.record().datagrams() >= before + 6 * 200);
    assert_eq!(rig.per_link("flows"), [4, 2]);
    eventually("the loads are what the receivers see", || {
        [("load_bps", &tap), ("download_load_bps", &replies)].into_iter().all(|(field, end)| {
            let rates = end.record().rates(since, end.elapsed());
            let mut loads = rig.per_link(field).into_iter().zip(rates);
            loads.all(|(load, rate)| (load.as_f64().unwrap() / rate - 1.0).abs() < 0.05)
        })
    });
    assert_eq!(rig.per_link("admitted_flows"), [4, 2]);
    load.stop().unwrap();
    eventually("the tokens are back", || rig.per_link("tokens") == [4, 99]);
    eventually("the kernel has let go", || rig.status()["offloaded_flows"] == 0);
    assert_eq!(tap.finish().unwrap().moved(), 0);
}

fn light_flows_hold_their_tokens_and_show_their_rates_until_they_fall_silent(io: &str) {
    let mut rig = Rig::empty();
    rig.configure(io, 2, "idle = '3s'", &["tokens = 200\ndownload = '100Mbit'", "tokens = 999"]);
    rig.start();
    let _server = server::start(&rig.lab).unwrap();
    let tap = ReceiverTap::at_server(&rig.lab).unwrap();
    // Each sends four packets a second.
    let light = |flow| PlannedFlow { reply: 500, gap: Duration::from_millis(250), ..flow };
    let load = load::start(&rig.lab, steady(300, 400).into_iter().map(light).collect());
    eventually("all are offloaded, both ways", || rig.status()["offloaded_flows"] == 600);

    let counts = || {
        let status = rig.status();
        ["sent_packets", "offloaded_packets"].map(|field| status[field].as_u64().unwrap())
    };
    let ([sent, offloaded], before) = (counts(), tap.record().datagrams());
    eventually("twice `idle` has passed", || tap.record().datagrams() >= before + 300 * 24);
    assert_eq!(counts().into_iter().reduce(|all, fast| all - fast), Some(sent - offloaded));
    assert_eq!([rig.per_link("flows"), rig.per_link("admitted_flows")], [[200, 100]; 2]);
    eventually("the flows' rates are what they send and receive", || {
        let flows = rig.ask("flows --link fibre")["flows"].as_array().unwrap().clone();
        // Half of them have IPv6's longer header.
        [("rate_bps", 238.0), ("download_rate_bps", 538.0)].into_iter().all(|(field, bytes)| {
            let sum: f64 = flows.iter().map(|flow| flow[field].as_f64().unwrap()).sum();
            (sum / (200.0 * 4.0 * 8.0 * bytes) - 1.0).abs() < 0.05
        })
    });
    let datagrams = load.stop().unwrap().datagrams;
    eventually("the tokens are back", || rig.per_link("tokens") == [200, 999]);
    eventually("the kernel has let go", || rig.status()["offloaded_flows"] == 0);
    let record = tap.finish().unwrap();
    assert_eq!((record.datagrams(), record.moved()), (datagrams, 0));
    assert!(record.flows.values().all(|seen| !seen.reordered));
}

fn a_flow_that_outgrows_its_cell_is_given_a_slot(io: &str) {
    let rig = rig(io, 1, &[""]);
    let probe = Probe::new(&rig.lab);
    let packet = to_server(Family::V4, &[0; 1372]);
    make_light(&rig, &probe, &[(Family::V4, packet.clone())]);
    let burst = |count: usize| (0..count).for_each(|_| probe.send(Family::V4, &packet));
    // No cell can count so many bytes, so only a slot carries them all while nothing else can.
    eventually("the kernel carries a long burst", || {
        let received = || rig.lab.links[0].interface("near").unwrap().received;
        let (before, carried) = rig.frozen(|| {
            let before = received();
            burst(60);
            (before, received() - before)
        });
        eventually("the rest has come", || received() >= before + 60);
        burst(1);
        carried >= 60
    });
    eventually("every byte has been counted", || {
        rig.per_link("sent_bytes")[0].as_u64() > Some(120 * 1400)
    });
    assert_eq!(rig.drops(), []);
}

#[test]
fn the_table_of_light_flows_grows_and_no_flow_loses_its_token_by_that() {
    let mut rig = Rig::empty();
    rig.configure("packet_offload", 1, "idle = '30s'", &["tokens = 999_999"]);
    rig.edit("50_000", "300_000");
    rig.start();
    let [way, _] = Way::both(&rig, Family::V4, 0);
    way.hand_over(&rig);
    let maps = || {
        std::fs::read_to_string(format!("/proc/{}/maps", rig.pid()))
            .unwrap()
            .matches("bpf-map")
            .count()
    };
    let before = maps();
    for first in (0..250_000).step_by(10_000).take_while(|_| maps() == before) {
        flood(&rig, first..first + 10_000);
        way.cross();
    }
    assert_eq!(maps(), before + 1);
    way.hand_over(&rig);
    let flows = rig.ask(&format!("flows --port {}", way.1.local_addr().unwrap().port()));
    let own =
        flows["flows"].as_array().unwrap().iter().find(|own| own["destination"] == "198.19.0.1");
    assert_eq!(own.unwrap()["why"], "default", "it has woken: {flows}");
}

fn the_kernel_follows_a_next_hop_an_mtu_and_a_dead_link(io: &str) {
    KEYS.into_iter().for_each(|key| follows_the_host(rig_with_key(io, 1, &["", ""], key)));
}

fn follows_the_host(rig: Rig) {
    let forwarder = &rig.lab.forwarder;
    let link = &rig.lab.links[0];
    let [way, _] = Way::both(&rig, Family::V4, 0);
    let arrives = |payload: &[u8]| {
        way.0.send(payload).is_ok() && way.receive(Duration::from_millis(50)).is_some()
    };
    way.hand_over(&rig);

    run(link, "ip link set near address 02:00:00:00:00:77");
    assert!(!arrives(b"to the old address"));
    run(forwarder, "ip neigh replace 198.18.1.2 lladdr 02:00:00:00:00:77 dev wan0");
    eventually("the new address is in use", || arrives(b"moved"));
    way.hand_over(&rig);

    run(forwarder, "ip link set wan0 mtu 1300");
    eventually("the sender is told", || {
        arrives(&[0; 1400]);
        run(&rig.lab.client, "ip route get 198.19.0.1").contains("mtu 1300")
    });
    way.0.take_error().unwrap();
    way.hand_over(&rig);

    let received = || rig.lab.server.interface("link2").unwrap().received;
    let before = received();
    run(link, "ip link set near down");
    eventually("the flow has moved", || arrives(b"failover"));
    way.hand_over(&rig);
    assert!(received() > before + 40);
}

fn a_full_table_leaves_flows_to_userspace_and_makes_room_for_the_heavy(io: &str) {
    let mut rig = Rig::empty();
    rig.configure(io, 1, "idle = '1m'", &["download = '1Gbit'"]);
    rig.edit("[[route]]", "[[route]]\nkey = 'hosts'");
    // That is two slots. Replies need no entry in the engine, so there can be more of them.
    rig.edit("50_000", "1");
    rig.start();
    let ways = [0, 1, 2].map(|number| Way::both(&rig, Family::V6, number)).map(|[_, back]| back);
    ways[..2].iter().for_each(|way| way.hand_over(&rig));
    // At this pace, all three are heavy through at least one review of the table.
    for _ in 0..1500 {
        ways.iter().for_each(Way::cross);
        std::thread::sleep(Duration::from_millis(1));
    }
    assert!(!ways[2].is_in_the_kernel(&rig));
    assert_eq!((rig.status()["offloaded_flows"].as_u64(), rig.drops()), (Some(2), vec![]));
    // The first two fall quiet, long before their `idle` is up.
    ways[2].hand_over(&rig);
}

#[test]
fn offload_is_on_unless_the_file_or_the_host_is_against_it() {
    let mut rig = Rig::empty();
    for (io, wrapper, is_on) in
        [("auto", &[][..], true), ("auto", &WITHOUT_BPF, false), ("packet", &[], false)]
    {
        rig.configure(io, 1, "idle = '1m'", &[""]);
        rig.start_behind(wrapper, &[]);
        assert_eq!(rig.status()["offload"], is_on);
        let [way, _] = Way::both(&rig, Family::V4, 0);
        if is_on {
            way.hand_over(&rig)
        } else {
            way.cross()
        }
        rig.end(Signal::TERM);
    }
    rig.configure("packet_offload", 1, "", &[""]);
    let refusal = rig.sapor(&WITHOUT_BPF.join(" "), "check").stderr;
    assert!(String::from_utf8(refusal).unwrap().contains("offload cannot be used"));
}

#[test]
fn xdp_sends_a_flow_itself_only_while_the_egress_can_take_it_and_has_no_qdisc() {
    let mut rig = Rig::empty();
    let one_queue = |_, [(node, name), (peer, far)]: [(&sapor_lab::Node, &str); 2]| {
        node.connect(name, peer, far, 1)
    };
    rig.lab = Lab::build(|_| Ok(Namespace::new()?), one_queue).unwrap();
    run(&rig.lab.client, "ethtool -K eth0 tx off");
    run(&rig.lab.links[0], "ethtool -K near gro on");
    rig.configure("xdp_offload", 1, "idle = '1m'", &[""]);
    rig.start();
    let Lab { client, forwarder, links, .. } = &rig.lab;
    let open =
        |number| Family::BOTH.map(|family| Way::both(&rig, family, number)).map(|[way, _]| way);
    let ways = open(0);
    let comes_to = |ways: &[Way], is_direct: bool| {
        let redirected = || {
            run(forwarder, "ethtool -S wan0")
                .lines()
                .find(|line| line.contains("xdp_xmit:"))
                .unwrap()
                .to_owned()
        };
        for way in ways {
            way.hand_over(&rig);
            eventually(if is_direct { "XDP sends it" } else { "tc sends it" }, || {
                let before = redirected();
                way.is_in_the_kernel(&rig) && (redirected() != before) == is_direct
            });
        }
    };
    comes_to(&ways, true);
    run(forwarder, "tc qdisc add dev wan0 root tbf rate 1gbit burst 100k limit 100k");
    comes_to(&ways, false);
    run(forwarder, "tc qdisc del dev wan0 root");
    comes_to(&ways, true);
    // A redirect would leave these checksums unfinished, and the receiver would drop the datagrams.
    run(client, "ethtool -K eth0 tx on");
    ways.iter().for_each(Way::cross);
    comes_to(&open(2), false);
    assert_eq!(rig.drops(), []);

    // What is redirected before the forwarder has noticed is lost.
    run(client, "ethtool -K eth0 tx off");
    let [way, _] = Way::both(&rig, Family::V4, 1);
    way.hand_over(&rig);
    run(&links[0], "ethtool -K near gro off");
    eventually("it arrives again", || {
        way.0.send(b"again").unwrap();
        way.receive(Duration::from_millis(50)).is_some()
    });
}
