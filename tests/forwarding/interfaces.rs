//! Queues, offloads, qdiscs and bridges: what an interface may have, or be given under a running forwarder.

use std::net::UdpSocket;
use std::time::Duration;

use sapor_core::wire::Family;
use sapor_lab::load::{self, PlannedFlow};
use sapor_lab::tap::ReceiverTap;
use sapor_lab::{Lab, Namespace, Node, server, veth};
use sapor_linux::io::sys;
use socket2::SockRef;

use crate::overflow::deliver;
use crate::rig::{Rig, WITHOUT_BPF, attempt, eventually, run, text, uninterrupted};
use crate::routing::socket_pair;
use crate::traffic::{Traffic, steady};
use crate::wires::{beneath, stack};

on_two_back_ends!(an_interface_that_joins_a_bridge_is_left_to_it_until_it_leaves);
on_back_ends!([packet, xdp][what_a_driver_drops_is_counted_and_not_as_sent]);

fn wait_for_carrier(ends: [(&Node, &str); 2]) {
    eventually("the wire is up", || {
        ends.iter().all(|(node, name)| node.interface(name).unwrap().running)
    });
}

#[test]
fn xdp_counts_what_arrives_on_a_new_queue_until_it_has_opened_it() {
    let mut rig = Rig::empty();
    let set_queues = |rig: &Rig, count: usize| {
        let mut ends = [(&rig.lab.client, "eth0"), (&rig.lab.forwarder, "lan0")];
        // A veth with XDP must never have fewer queues than its peer.
        ends.rotate_left(count - 1);
        for (node, name) in ends {
            run(node, &format!("ethtool -L {name} rx {count} tx {count}"));
        }
        wait_for_carrier(ends);
    };
    set_queues(&rig, 1);
    rig.configure("xdp", 1, "", &["tokens = 999"]);
    rig.start();
    let _server = server::start(&rig.lab).unwrap();
    deliver(&rig, steady(2, 1));

    let tap = ReceiverTap::at_server(&rig.lab).unwrap();
    let sent = rig.frozen(|| {
        set_queues(&rig, 2);
        load::start(&rig.lab, steady(100, 1)).join().unwrap().datagrams
    });
    eventually("the port is open again", || rig.log().contains("lan0 is back"));
    eventually("each has arrived or been counted", || {
        rig.drops().iter().map(|(_, count)| count).sum::<u64>() + tap.record().datagrams() == sent
    });
    assert!(rig.status()["drops"]["no_socket"].as_u64() > Some(0));
    assert_eq!(deliver(&rig, steady(100, 2)).datagrams(), 200);
}

fn what_a_driver_drops_is_counted_and_not_as_sent(io: &str) {
    let rig = Rig::new(io, 1, &["probe = false"]);
    let _server = server::start(&rig.lab).unwrap();
    deliver(&rig, steady(2, 1));
    // A veth drops what its peer could not take.
    run(&rig.lab.links[0], "ip link set near mtu 1280");
    let tap = ReceiverTap::at_server(&rig.lab).unwrap();
    let mut flows = steady(4, 50);
    flows[..2].iter_mut().for_each(|flow| flow.payload = 1400);
    flows.iter_mut().for_each(|flow| flow.gap = Duration::from_micros(100));
    rig.frozen(|| load::start_from(&rig.lab, 2, flows).join().unwrap());
    eventually("the short ones have arrived", || tap.record().datagrams() == 100);
    eventually("all are counted", || {
        rig.drops() == [("send_queue_full".to_owned(), 100)] && rig.status()["sent_packets"] == 102
    });
}

#[test]
fn bursts_that_gro_has_merged_in_any_way_arrive() {
    let rig = Rig::new("packet", 1, &[""]);
    run(&rig.lab.client, "ethtool -K eth0 tx off tso off gso off tx-udp-segmentation off");
    // The server then has to verify the checksums.
    run(&rig.lab.links[0], "ethtool -K far tx off");
    for (number, way) in ["rx-udp-gro-forwarding on", "rx-gro-list on"].into_iter().enumerate() {
        run(&rig.lab.forwarder, &format!("ethtool -K lan0 gro on {way}"));
        for family in Family::BOTH {
            let (client, server) = socket_pair(&rig, family, number);
            sys::set_option(&SockRef::from(&client), libc::SOL_UDP, libc::UDP_SEGMENT, &1200)
                .unwrap();
            let burst: Vec<u8> = (0..11_500).map(|at| (at % 251) as u8).collect();
            for _ in 0..25 {
                client.send(&burst).unwrap();
                burst.chunks(1200).for_each(|datagram| assert_eq!(receive(&server), datagram));
            }
        }
    }
    assert_eq!(rig.drops(), []);
}

fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = [0; 2000];
    let length = uninterrupted(|| socket.recv(&mut buffer)).expect("a datagram");
    buffer[..length].to_vec()
}

#[test]
fn a_flow_that_is_handed_over_stays_in_its_send_queue() {
    let mut rig = Rig::empty();
    let forwarder = &rig.lab.forwarder;
    run(forwarder, "tc qdisc add dev wan0 root handle 1: mq");
    // Whatever changes from the slow queue to the other overtakes.
    run(forwarder, "tc qdisc add dev wan0 parent 1:1 tbf rate 4mbit burst 2k limit 2m");
    run(forwarder, "tc qdisc add dev wan0 parent 1:2 tbf rate 40mbit burst 2k limit 2m");
    // A sender with packets still on their way keeps to the queue that it picked on its own interface.
    run(&rig.lab.client, "tc qdisc add dev eth0 root tbf rate 20mbit burst 2k limit 2m");
    crate::wires::steer_to_one_core(forwarder, "lan0");
    crate::wires::steer_to_one_core(&rig.lab.links[0], "near");
    rig.configure("packet_offload", 1, "", &["tokens = 999\nprobe = false"]);
    rig.start();
    let _server = server::start(&rig.lab).unwrap();
    deliver(&rig, steady(2, 1));
    let busy = |flow| PlannedFlow { gap: Duration::from_millis(5), payload: 1000, ..flow };
    let record = deliver(&rig, steady(24, 40).into_iter().map(busy).collect());
    assert_eq!(record.reordered(), 0);
    eventually("the kernel has carried some", || rig.status()["offloaded_packets"] != 0);
}

fn an_interface_that_joins_a_bridge_is_left_to_it_until_it_leaves(io: &str) {
    let rig = Rig::new(io, 1, &["tokens = 99\nhold_down = '1ms'", "tokens = 99"]);
    let mut traffic = Traffic::start(&rig, 2);
    run(&rig.lab.forwarder, "ip link add br0 up type bridge");
    run(&rig.lab.forwarder, "ip link set wan0 master br0");
    traffic.comes_to(&[(&[0, 1], 2)]);
    assert_eq!(rig.log().matches("wan0 is a port of br0").count(), 1);
    run(&rig.lab.forwarder, "ip link set wan0 nomaster");
    eventually("the link is back", || rig.per_link("state") == ["up"; 2]);
    assert_eq!(traffic.add(&rig, 2), [2, 0, 0]);
}

#[test]
fn xdp_follows_a_larger_mtu_and_says_when_it_cannot_or_passes_a_qdisc_by() {
    let rig = Rig::new("xdp", 1, &[""]);
    let lab = &rig.lab;
    for (node, name) in [
        (&lab.client, "eth0"),
        (&lab.forwarder, "lan0"),
        (&lab.forwarder, "wan0"),
        (&lab.links[0], "near"),
    ] {
        run(node, &format!("ip link set {name} mtu 3000"));
    }
    eventually("a long packet crosses", || {
        run(&lab.client, "ip route flush cache");
        attempt(&lab.client, "ping -n -c1 -W0.5 -Mdo -s2972 198.18.1.2").status.success()
    });
    run(&lab.forwarder, "tc qdisc add dev wan0 root tbf rate 1mbit burst 4k limit 9k");
    assert!(text(&rig.sapor("", "check").stderr).contains("xdp sends past the qdisc tbf of wan0"));
    run(&lab.forwarder, "ip link set lan0 mtu 9000");
    eventually("it says so", || rig.log().contains("the MTU of lan0 (9000) does not fit"));
}

/// With offload, as before Linux 6.6, it is nftables that keeps the kernel off the packets.
#[test]
fn a_lan_that_is_a_bridge_is_routed_and_still_switched() {
    let mut rig = Rig::empty();
    let bridged = |network: u8, ends @ [(node, name), far]: [(&Node, &str); 2]| match network {
        0 => veth(0, [(node, &beneath(name)), far]).map(|()| stack(node, name, "bridge")),
        _ => veth(network, ends),
    };
    rig.lab = Lab::build(|_| Ok(Namespace::new()?), bridged).unwrap();
    let neighbour = Node::new(Namespace::new().unwrap(), false).unwrap();
    rig.lab.forwarder.connect("second", &neighbour, "eth0", 1).unwrap();
    run(&rig.lab.forwarder, "ip link set second master lan0");
    run(&neighbour, "ip address add 198.18.0.200/24 dev eth0");
    rig.configure("auto", 1, "", &[""]);
    for wrapper in [&[][..], &WITHOUT_BPF] {
        rig.start_behind(wrapper, &[]);
        for to in ["198.18.0.200", "198.19.0.1", "fd00:19::1"] {
            eventually(to, || {
                attempt(&rig.lab.client, &format!("ping -n -c1 -W1 {to}")).status.success()
            });
        }
        rig.end(rustix::process::Signal::TERM);
    }
    let refusals = run(&rig.lab.client, "nstat -asz Icmp6InDestUnreachs");
    assert_eq!(refusals.split_whitespace().nth(2), Some("0"), "{refusals}");
}

#[test]
fn check_accepts_just_the_back_ends_that_then_forward() {
    let mut rig = Rig::empty();
    let _server = server::start(&rig.lab).unwrap();
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let driver = run(&rig.lab.forwarder, "ethtool -i lan0");
    let has_xdp = ["veth", "virtio_net"].iter().any(|name| driver.contains(name));
    for (io, works) in
        [("auto", true), ("xdp", has_xdp), ("packet_offload", !release.starts_with("6.1."))]
    {
        rig.configure(io, 1, "", &[""]);
        if works {
            rig.tell("check");
            rig.start();
            eventually("the link is up", || rig.per_link("state") == ["up"]);
            assert_eq!(deliver(&rig, steady(2, 2)).datagrams(), 4);
            assert_eq!(rig.status()["io"] == "xdp", io == "xdp");
            rig.end(rustix::process::Signal::TERM);
        } else {
            assert!(rig.refuse("check").contains(" cannot be used: "));
        }
    }
}
