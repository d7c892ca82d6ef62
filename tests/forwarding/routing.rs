//! What is forwarded and what is left alone.

use std::net::{SocketAddr, UdpSocket};
use std::time::Instant;

use rand::{RngExt, SeedableRng};
use sapor_core::wire::Family;
use sapor_lab::{client_address, server_address};
use sapor_linux::io::packet::bind;
use sapor_linux::io::sys;

use crate::craft::{Probe, Tap, to_server, udp, with_v4};
use crate::offload::make_heavy;
use crate::rig::{PATIENCE, Rig, attempt, eventually, run, text, uninterrupted};

on_every_back_end!(
    frames_for_other_stations_and_vlans_are_never_forwarded,
    the_host_keeps_its_own_traffic,
    a_packet_is_forwarded_once_even_if_kernel_forwarding_is_turned_on,
    icmp_errors_are_rate_limited,
    fragments_follow_their_flow_in_order,
    udp_super_packets_arrive_as_datagrams_even_if_they_must_be_fragmented,
    a_full_send_queue_on_one_link_holds_up_no_other,
    mangled_packets_do_not_stop_it,
);

fn frames_for_other_stations_and_vlans_are_never_forwarded(io: &str) {
    let mut rig = Rig::empty();
    rig.configure(io, 1, "idle = '1m'", &[""]);
    rig.start();
    let mut probe = Probe::new(&rig.lab);
    let try_all = |probe: &Probe, sender: &Tap| {
        for family in Family::BOTH {
            let send = |to, tags: &[u8], payload: &[u8]| {
                sender.send(to, tags, family, &to_server(family, payload))
            };
            send([2, 0, 0, 0, 0, 9], &[], b"another station");
            send([2, 0, 0, 0, 0, 8], &[], b"a macvlan");
            send([0xff; 6], &[], b"broadcast");
            send([1, 0, 0x5e, 0, 0, 9], &[], b"multicast");
            send(probe.lan, &[0x81, 0, 0, 5], b"VLAN 5");
            send(probe.lan, &[0x81, 0, 1, 0], b"VLAN 256");
            send(probe.lan, &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 6], b"two tags");
            send(probe.lan, &[0x81, 0, 0xa0, 0], b"a priority and no VLAN");
            assert_eq!(probe.link.until(b"a priority and no VLAN"), [[0_u8; 0]; 0]);
        }
    };
    if io.ends_with("offload") {
        make_heavy(&rig, &probe, &Family::BOTH.map(|family| (family, to_server(family, b""))));
    }
    // A station of the host's own on the same interface is another station too.
    run(
        &rig.lab.forwarder,
        "ip link add guest link lan0 address 02:00:00:00:00:08 up type macvlan",
    );
    try_all(&probe, &probe.client);

    // A bridge passes a tag on beside the frame, where the frame's own bytes do not show it.
    let client = &rig.lab.client;
    client.connect("outer", client, "inner", 1).unwrap();
    for line in ["add br0 type bridge", "set eth0 master br0", "set inner master br0", "set br0 up"]
    {
        run(client, &format!("ip link {line}"));
    }
    eventually("the bridge forwards", || {
        run(client, "bridge link").matches("state forwarding").count() == 2
    });
    probe.client = Tap::open(client, "outer");
    try_all(&probe, &probe.client);
}

fn the_host_keeps_its_own_traffic(io: &str) {
    let rig = Rig::new(io, 2, &[""]);
    rig.lab.forwarder.set(&[("ipv6/ip_nonlocal_bind", "1")]).unwrap();
    run(&rig.lab.forwarder, "ip address add 198.19.9.9/32 dev lo");
    run(&rig.lab.forwarder, "ip address add fd00:19:9::9/128 dev lo nodad");
    // Whole prefixes, on each side of the width at which BPF programs look at the other end of an address.
    for prefix in ["198.19.32.0/19", "198.19.64.0/20", "fd00:19:8::/64", "fd00:19:7::/116"] {
        run(&rig.lab.forwarder, &format!("ip route add local {prefix} dev lo"));
    }
    for address in [
        "198.18.0.1",
        "198.18.1.1",
        "fd00::1",
        "fd00:1::1",
        "198.19.9.9",
        "fd00:19:9::9",
        "198.19.63.255",
        "198.19.79.255",
        "fd00:19:8::ffff",
        "fd00:19:7::fff",
    ] {
        eventually("the host answers", || {
            attempt(&rig.lab.client, &format!("ping -n -c1 -W1 {address}")).status.success()
        });
    }
    eventually("nothing is in flight", || rig.status()["flows"] == 0);
    let before = rig.status()["sent_packets"].clone();
    for address in [
        "198.18.1.1",
        "fd00:1::1",
        "198.19.9.9",
        "fd00:19:9::9",
        "ff02::1%eth0",
        "-b 198.18.0.255 -W0.1",
    ] {
        let output = attempt(&rig.lab.client, &format!("ping -n -c2 -i0.05 {address}"));
        assert!(address.contains("ff02") || !text(&output.stdout).contains("DUP"));
    }
    assert_eq!((rig.status()["sent_packets"].clone(), rig.drops()), (before, vec![]));
}

fn a_packet_is_forwarded_once_even_if_kernel_forwarding_is_turned_on(io: &str) {
    let rig = Rig::new(io, 2, &[""]);
    let probe = Probe::new(&rig.lab);
    run(&rig.lab.forwarder, "ip route add default via 198.18.1.2");
    run(&rig.lab.forwarder, "ip route add default via fd00:1::2");
    rig.lab.forwarder.set(&[("ipv4/ip_forward", "1"), ("ipv6/conf/all/forwarding", "1")]).unwrap();
    for family in Family::BOTH {
        (0..100).for_each(|number| probe.send(family, &to_server(family, &[number])));
        let outcome = probe.outcome(family);
        let numbers: Vec<u8> =
            outcome.forwarded.iter().map(|packet| *packet.last().unwrap()).collect();
        assert_eq!((numbers, outcome.returned.len()), ((0..100).collect(), 0));
    }
}

fn icmp_errors_are_rate_limited(io: &str) {
    let rig = Rig::new(io, 1, &[""]);
    let probe = Probe::new(&rig.lab);
    for family in Family::BOTH {
        let start = Instant::now();
        (0..200).for_each(|_| {
            probe.send(family, &udp(client_address(family, 0), server_address(family), 1, b""))
        });
        let errors = probe.outcome(family).returned.len();
        // A burst of ten, and then ten a second.
        assert!(
            (10..=11 + start.elapsed().as_millis() as usize / 100).contains(&errors),
            "{errors}"
        );
    }
    assert_eq!(rig.drops(), [("ttl_expired".to_owned(), 400)]);
}

/// A socket on the client that is connected to one on the server.
pub fn socket_pair(rig: &Rig, family: Family, number: usize) -> (UdpSocket, UdpSocket) {
    let bind = |address| move || Ok(UdpSocket::bind(SocketAddr::new(address, 0))?);
    let sender = rig.lab.client.namespace.run(bind(client_address(family, number))).unwrap();
    let receiver = rig.lab.server.namespace.run(bind(server_address(family))).unwrap();
    sender.connect(receiver.local_addr().unwrap()).unwrap();
    sender.set_write_timeout(Some(PATIENCE)).unwrap();
    receiver.set_read_timeout(Some(PATIENCE)).unwrap();
    sys::enlarge_buffers(&socket2::SockRef::from(&receiver), 8 << 20).unwrap();
    (sender, receiver)
}

fn fragments_follow_their_flow_in_order(io: &str) {
    let mut rig = Rig::empty();
    rig.configure(io, 2, "idle = '1m'", &["tokens = 8", "tokens = 8", ""]);
    rig.start();
    let mut buffer = [0; 5000];
    for number in 0..16 {
        let (sender, receiver) = socket_pair(&rig, Family::BOTH[number % 2], number / 2);
        let datagram =
            |sequence: u8| vec![sequence; if sequence.is_multiple_of(2) { 4000 } else { 100 }];
        (0..60).for_each(|sequence| _ = sender.send(&datagram(sequence)).unwrap());
        for sequence in 0..60 {
            let length = uninterrupted(|| receiver.recv(&mut buffer)).unwrap();
            assert_eq!(buffer[..length], datagram(sequence));
        }
    }
    // Thirty datagrams of three fragments and thirty whole ones a flow, and a few neighbour messages.
    let arrived = ["link1", "link2", "link3"]
        .map(|name| rig.lab.server.interface(name).unwrap().received / 120);
    assert_eq!(arrived, [8, 8, 0]);
    assert_eq!(rig.per_link("admitted_flows"), [8, 8, 0]);
}

fn udp_super_packets_arrive_as_datagrams_even_if_they_must_be_fragmented(io: &str) {
    let mut rig = Rig::empty();
    rig.configure(io, 1, "", &[""]);
    rig.start();
    let mut buffer = [0; 5000];
    for (family, mtu) in [(Family::V4, 1500), (Family::V6, 1500), (Family::V4, 1280)] {
        run(&rig.lab.forwarder, &format!("ip link set wan0 mtu {mtu}"));
        let (sender, receiver) = socket_pair(&rig, family, 0);
        let socket = socket2::SockRef::from(&sender);
        sys::set_option(&socket, libc::SOL_UDP, libc::UDP_SEGMENT, &1400).unwrap();
        sys::set_option(&socket, libc::SOL_IP, libc::IP_MTU_DISCOVER, &libc::IP_PMTUDISC_DONT)
            .unwrap();
        let payload: Vec<u8> = (0..14_100).map(|at: u32| (at % 251) as u8).collect();
        sender.send(&payload).unwrap();
        for segment in payload.chunks(1400) {
            let length = uninterrupted(|| receiver.recv(&mut buffer)).unwrap();
            assert_eq!(buffer[..length], *segment);
        }
    }
    assert_eq!(rig.drops(), []);
}

fn a_full_send_queue_on_one_link_holds_up_no_other(io: &str) {
    let mut rig = Rig::empty();
    rig.configure(io, 1, "idle = '1m'", &["tokens = 1", "tokens = 1"]);
    // The queue outlasts the socket's buffer, so that sending would block.
    run(&rig.lab.forwarder, "tc qdisc add dev wan0 root tbf rate 8kbit burst 2k limit 100m");
    rig.start();
    let (jammed, _never_read) = socket_pair(&rig, Family::V4, 0);
    let (sender, receiver) = socket_pair(&rig, Family::V4, 1);
    // Like Linux's own routing, an offloaded flow fills its sender's buffer.
    jammed.set_nonblocking(true).unwrap();
    let mut buffer = [0; 4];
    for number in 0..100_u32 {
        (0..100).for_each(|_| _ = jammed.send(&[0; 1400]));
        sender.send(&number.to_be_bytes()).unwrap();
        uninterrupted(|| receiver.recv(&mut buffer)).unwrap();
        assert_eq!(buffer, number.to_be_bytes());
    }
    // AF_XDP sends past the qdisc, so only AF_PACKET's queue fills: unless the kernel is quick to take over.
    if io != "packet_offload" {
        assert_eq!(
            rig.drops().iter().any(|(reason, _)| reason == "send_queue_full"),
            io == "packet"
        );
    }
}

fn mangled_packets_do_not_stop_it(io: &str) {
    let rig = Rig::new(io, 1, &["tokens = 99999"]);
    let probe = Probe::new(&rig.lab);
    let mut random = rand_pcg::Pcg64::seed_from_u64(1);
    for round in 0..400 {
        let family = Family::BOTH[round % 2];
        for _ in 0..50 {
            let mut packet = to_server(family, &[0; 60]);
            if family == Family::V4 {
                packet = with_v4(&packet, |header| {
                    header.options = random.random::<[u8; 8]>().map(|byte| byte % 9).into()
                });
            }
            // Anywhere but in the addresses, which stay the lab's.
            let addresses = if family == Family::V4 { 12..20 } else { 8..40 };
            for at in [0; 3]
                .map(|_| random.random_range(0..70))
                .into_iter()
                .filter(|at| !addresses.contains(at))
            {
                packet[at] = random.random();
            }
            packet.truncate(random.random_range(4..400));
            probe.send(family, &packet);
        }
        probe.outcome(family);
    }
    assert!(rig.status()["drops"]["malformed"].as_u64() > Some(5000));
}

#[test]
fn the_host_gets_a_packet_whose_ip_header_is_not_in_the_buffers_first_piece() {
    let rig = Rig::new("packet", 1, &[""]);
    run(&rig.lab.forwarder, "ip link set lan0 mtu 9000");
    run(&rig.lab.client, "ip link set eth0 mtu 9000");
    let Probe { client, lan, .. } = Probe::new(&rig.lab);
    let host = rig.lab.forwarder.namespace.run(|| Ok(UdpSocket::bind("198.18.0.1:9")?)).unwrap();
    host.set_read_timeout(Some(PATIENCE)).unwrap();
    // Of a frame longer than a page, a packet socket puts only the stated header length in that piece.
    sys::set_option(&client.socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, &1).unwrap();
    let offload = [0_u16, 14, 0, 0, 0].map(u16::to_ne_bytes);
    let packet = udp(client_address(Family::V4, 0), [198, 18, 0, 1].into(), 64, &[7; 5000]);
    client
        .socket
        .send(&[offload.as_flattened(), &lan, &client.mac, &[8, 0], &packet].concat())
        .unwrap();
    assert_eq!(uninterrupted(|| host.recv(&mut [0; 9000])).unwrap(), 5000);
}

#[test]
fn a_dhcp_client_on_the_host_hears_an_offer_and_nothing_else_in_transit() {
    let rig = Rig::new("packet", 1, &[""]);
    let probe = Probe::new(&rig.lab);
    let listener = Tap::open(&rig.lab.forwarder, "wan0");
    let wan = rig.lab.forwarder.interface("wan0").unwrap().index;
    bind(&listener.socket, wan, libc::ETH_P_IP).unwrap();
    let other = udp([198, 18, 1, 2].into(), [198, 18, 1, 77].into(), 64, b"offer");
    let mut offer = other.clone();
    offer[23] = 68;
    for packet in [&other, &offer] {
        probe.link.send(probe.wan, &[], Family::V4, packet);
    }
    assert_eq!(listener.next(), offer);
}

#[test]
fn a_super_packet_that_af_packet_cannot_describe_does_not_jam_the_port() {
    let rig = Rig::new("packet", 2, &[""]);
    let probe = Probe::new(&rig.lab);
    // UDP fragmentation offload, as a virtual machine sends it. A veth would cut it up, so the
    // forwarder's own node mirrors it into the port whole.
    let forwarder = &rig.lab.forwarder;
    run(forwarder, "ip link add source up type veth peer name sink");
    run(forwarder, "ip link set sink up");
    run(forwarder, "tc qdisc add dev source clsact");
    run(
        forwarder,
        "tc filter add dev source egress protocol ip u32 match u32 0 0 action mirred ingress redirect dev lan0",
    );
    forwarder.wait_until_running().unwrap();
    let source = Tap::open(forwarder, "source");
    sys::set_option(&source.socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, &1).unwrap();
    let offload = [&[1, 3], [42_u16, 1000, 34, 6].map(u16::to_ne_bytes).as_flattened()].concat();
    let frame =
        [&offload[..], &probe.lan, &source.mac, &[8, 0], &to_server(Family::V4, &[0; 3000])]
            .concat();
    source.socket.send(&frame).unwrap();
    eventually("the kernel has dropped it", || rig.status()["drops"]["receive_queue_full"] == 1);
    // A jam shows as drops into an idle ring, so it takes further packets to find one.
    let sent_packets = || rig.status()["sent_packets"].as_u64();
    let before = sent_packets();
    let after = to_server(Family::V4, b"after");
    eventually("the port forwards again", || {
        probe.send(Family::V4, &after);
        sent_packets() > before
    });
    assert!(probe.outcome(Family::V4).forwarded[0].ends_with(b"after"));
}
