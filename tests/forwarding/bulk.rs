//! TCP in bulk, with veth's offloads as they come.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};

use sapor_core::wire::Family;
use sapor_lab::{client_address, server_address};
use sapor_linux::io::sys;
use socket2::{Domain, Socket, Type};

use crate::rig::{PATIENCE, Rig, eventually, run, yield_to_other_tests};

on_every_back_end!(
    a_hundred_megabytes_arrive_intact_each_way,
    a_hundred_megabytes_cross_a_link_with_a_smaller_mtu,
    tcp_without_df_is_fragmented_for_a_smaller_mtu,
    jumbo_frames_cross,
    tcp_inside_a_tunnel_crosses,
);

const MEGABYTE: usize = 1_000_000;

/// A megabyte that no other of the transfer equals, nor any shift of itself.
fn block(number: usize) -> Vec<u8> {
    let words = (number * MEGABYTE / 8..(number + 1) * MEGABYTE / 8)
        .map(|at| (at as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    words.map(u64::to_le_bytes).collect::<Vec<_>>().into_flattened()
}

fn copy(mut from: &TcpStream, mut to: &TcpStream, megabytes: usize) {
    from.set_write_timeout(Some(PATIENCE)).unwrap();
    to.set_read_timeout(Some(PATIENCE)).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            (0..megabytes).for_each(|number| from.write_all(&block(number)).unwrap())
        });
        let mut buffer = vec![0; MEGABYTE];
        for number in 0..megabytes {
            to.read_exact(&mut buffer).unwrap();
            assert!(buffer == block(number), "megabyte {number} differs");
        }
    });
}

pub fn transfer(rig: &Rig, family: Family, megabytes: usize, discovery: i32) {
    transfer_between(
        rig,
        [client_address(family, 0), server_address(family)],
        megabytes,
        discovery,
    );
}

fn transfer_between(rig: &Rig, [from, to]: [IpAddr; 2], megabytes: usize, discovery: i32) {
    let listener = rig.lab.server.namespace.run(|| Ok(TcpListener::bind((to, 0))?)).unwrap();
    let address = listener.local_addr().unwrap();
    let client = rig
        .lab
        .client
        .namespace
        .run(|| Ok(Socket::new(Domain::for_address(address), Type::STREAM, None)?))
        .unwrap();
    sys::set_option(&client, libc::SOL_IP, libc::IP_MTU_DISCOVER, &discovery).unwrap();
    client.bind(&SocketAddr::new(from, 0).into()).unwrap();
    client.connect_timeout(&address.into(), PATIENCE).unwrap();
    let client = TcpStream::from(client);
    let server = listener.accept().unwrap().0;
    copy(&client, &server, megabytes);
    copy(&server, &client, megabytes);
    for node in [&rig.lab.client, &rig.lab.server] {
        let errors = run(node, "nstat -asz TcpInCsumErrors");
        assert_eq!(errors.split_whitespace().nth(2), Some("0"), "{errors}");
    }
}

fn rig_with_mtu(io: &str, workers: usize, mtu: usize) -> Rig {
    let mut rig = Rig::empty();
    run(&rig.lab.forwarder, &format!("ip link set wan0 mtu {mtu}"));
    run(&rig.lab.links[0], &format!("ip link set near mtu {mtu}"));
    // The link's far side finishes checksums, so that the server has to verify what the forwarder passed on.
    run(&rig.lab.links[0], "ethtool -K far tx off");
    rig.configure(io, workers, "", &[""]);
    rig.start();
    assert_eq!(
        (rig.status()["io"].as_str(), rig.status()["workers"].as_u64()),
        (io.split('_').next(), Some(workers as u64))
    );
    rig
}

fn a_hundred_megabytes_arrive_intact_each_way(io: &str) {
    yield_to_other_tests();
    for workers in [1, 2] {
        let rig = Rig::new(io, workers, &[""]);
        Family::BOTH
            .into_iter()
            .for_each(|family| transfer(&rig, family, 100, libc::IP_PMTUDISC_WANT));
        if io.ends_with("offload") {
            eventually("the kernel has carried some", || rig.status()["offloaded_packets"] != 0);
        }
    }
}

fn a_hundred_megabytes_cross_a_link_with_a_smaller_mtu(io: &str) {
    yield_to_other_tests();
    for workers in [1, 2] {
        let rig = rig_with_mtu(io, workers, 1280);
        for family in Family::BOTH {
            transfer(&rig, family, 100, libc::IP_PMTUDISC_WANT);
            let route = run(&rig.lab.client, &format!("ip route get {}", server_address(family)));
            assert!(route.contains("mtu 1280"), "{route}");
        }
    }
}

fn tcp_without_df_is_fragmented_for_a_smaller_mtu(io: &str) {
    yield_to_other_tests();
    let rig = rig_with_mtu(io, 2, 1280);
    transfer(&rig, Family::V4, 20, libc::IP_PMTUDISC_DONT);
    let reassembled = run(&rig.lab.server, "nstat -asz IpReasmOKs");
    assert!(
        reassembled.split_whitespace().nth(2).unwrap().parse::<u32>().unwrap() > 10_000,
        "{reassembled}"
    );
    assert_eq!(rig.status()["drops"]["too_big"], 0);
}

fn jumbo_frames_cross(io: &str) {
    yield_to_other_tests();
    let mut rig = Rig::empty();
    let lab = &rig.lab;
    let mtu = if io.starts_with("xdp") { 3498 } else { 9000 };
    let path = [
        (&lab.client, "eth0"),
        (&lab.forwarder, "lan0"),
        (&lab.forwarder, "wan0"),
        (&lab.links[0], "near"),
        (&lab.links[0], "far"),
        (&lab.server, "link1"),
    ];
    for (node, interface) in path {
        run(node, &format!("ip link set {interface} mtu {mtu}"));
    }
    rig.configure(io, 1, "", &[""]);
    rig.start();
    transfer(&rig, Family::V6, 20, libc::IP_PMTUDISC_WANT);
    run(&rig.lab.client, &format!("ping -n -c1 -W10 -Mdo -s{} 198.19.0.1", mtu - 28));
}

fn tcp_inside_a_tunnel_crosses(io: &str) {
    yield_to_other_tests();
    let rig = rig_with_mtu(io, 1, 1500);
    for (id, (family, checksum)) in
        (20..).zip([(Family::V4, "udpcsum"), (Family::V4, "noudpcsum"), (Family::V6, "udpcsum")])
    {
        let ends = [client_address(family, 0), server_address(family)];
        for (host, node) in [&rig.lab.client, &rig.lab.server].into_iter().enumerate() {
            let local = ends[host];
            let remote = ends[1 - host];
            let port = if id == 21 { 8472 } else { 4789 };
            run(
                node,
                &format!(
                    "ip link add v{id} mtu 1400 up type vxlan id {id} local {local} remote {remote} dstport {port} {checksum}"
                ),
            );
            run(node, &format!("ip address add 198.18.{id}.{}/24 dev v{id}", host + 1));
            run(node, &format!("ip address add fd00:{id}::{}/64 dev v{id}", host + 1));
        }
        for inside in [format!("198.18.{id}."), format!("fd00:{id}::")] {
            transfer_between(
                &rig,
                [1, 2].map(|host| format!("{inside}{host}").parse().unwrap()),
                10,
                libc::IP_PMTUDISC_WANT,
            );
        }
    }
    assert_eq!(rig.status()["drops"]["unsupported_offload"], 0);
}
