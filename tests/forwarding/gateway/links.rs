//! Links that are not Ethernet, that change under sapor, and that die.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{Read, Write};
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use sapor_core::wire::Family;
use sapor_lab::{Node, Task, client_address};

use super::calls::{Call, assert_alive, assert_reset, by_link};
use super::{Router, nft, run_all};
use crate::rig::{eventually, run};

/// Makes `tun0` in a node, for as long as the file is open.
fn tun(node: &Node) -> File {
    let file = node
        .namespace
        .run(|| Ok(File::options().read(true).write(true).open("/dev/net/tun")?))
        .unwrap();
    let mut request = [0_u8; size_of::<libc::ifreq>()];
    request[..4].copy_from_slice(b"tun0");
    request[libc::IFNAMSIZ..][..2]
        .copy_from_slice(&((libc::IFF_TUN | libc::IFF_NO_PI) as u16).to_ne_bytes());
    // SAFETY: the request is as long as the `ifreq` that the kernel reads and writes.
    assert_eq!(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) }, 0);
    file
}

/// Joins the router to the second provider as PPP would, with no next hop and no route.
fn dial(router: &Router, host: u8) -> Task<()> {
    let nodes = [&router.lab.forwarder, &router.lab.links[1]];
    let ends = nodes.map(tun);
    for (node, host) in nodes.into_iter().zip([host, 2]).rev() {
        run_all(
            node,
            &format!(
                "ip address add 198.18.2.{host}/24 dev tun0; ip address add fd00:2::{host}/64 dev tun0 nodad; ip link set tun0 mtu 1400 up"
            ),
        );
    }
    router.lab.client.namespace.spawn(move |stopped| {
        let mut packet = [0; 2000];
        while !stopped() {
            let mut ready = ends.each_ref().map(|end| PollFd::new(end, PollFlags::IN));
            rustix::io::retry_on_intr(|| {
                poll(&mut ready, Some(&Timespec { tv_sec: 0, tv_nsec: 20_000_000 }))
            })?;
            for from in (0..2).filter(|&end| ready[end].revents().contains(PollFlags::IN)) {
                let length = (&ends[from]).read(&mut packet)?;
                (&ends[1 - from]).write_all(&packet[..length])?;
            }
        }
        Ok(())
    })
}

#[test]
fn a_tunnel_with_no_next_hop_is_used_whenever_it_is_there() {
    let mut router = Router::configured(
        "",
        &["tokens = 0", "hold_down = '1ms'\nprobe = { to = '198.19.0.1', interval = '50ms' }"],
    );
    run(&router.lab.forwarder, "ip link del wan1");
    router.forget_via(2);
    router.edit("wan1", "tun0");
    router.start();
    assert!(router.log().contains("there is no interface named tun0"));
    for host in [1, 9] {
        eventually("it is down", || router.per_link("state") == ["up", "down"]);
        assert_eq!(by_link(&router.calls(2)), [2, 0, 0]);
        let line = dial(&router, host);
        eventually("its probes are answered", || {
            router.per_link("state")[1] == "up"
                && router.per_link("probe_delay_seconds")[1].is_number()
        });
        let calls = router.calls(2);
        assert_eq!(
            calls.iter().map(|call| call.from.to_string()).collect::<Vec<_>>(),
            [format!("198.18.2.{host}"), format!("fd00:2::{host}")]
        );
        calls.iter().for_each(|call| call.exchange(200_000).unwrap());
        drop(calls);
        line.stop().unwrap();
    }
}

#[test]
fn a_link_follows_the_next_hop_and_the_address_that_dhcp_gives_it() {
    let mut router = Router::configured("", &["tokens = 0", "hold_down = '1ms'"]);
    router.forget_via(2);
    run(&router.lab.forwarder, "ip address flush dev wan1 scope global");
    run(&router.lab.forwarder, "ip -6 route del default dev wan1");
    router.start();
    assert_eq!(router.per_link("cause")[1], "no route");
    let node = &router.lab.forwarder;
    let provider = &router.lab.links[1];
    let uses = |hop: &str| {
        eventually(hop, || {
            router.kernel().contains(&format!("default via {hop} dev wan1 table 27002"))
                && router.per_link("state")[1] == "up"
        })
    };
    run_all(
        node,
        "ip address add 198.18.2.1/24 dev wan1; ip route add default via 198.18.2.2 metric 2",
    );
    uses("198.18.2.2");
    // It has no IPv6 yet.
    let calls = router.calls(2);
    assert_eq!(calls.iter().map(Call::link).collect::<Vec<_>>(), [1, 0]);

    // Another next hop, after a moment with none. The old one answers no more.
    run_all(
        provider,
        "ip address add 198.18.2.77/32 dev near; sysctl net.ipv4.conf.near.promote_secondaries=1",
    );
    run(node, "ip route del default metric 2");
    router.tell("reload");
    assert_alive(&calls);
    run(node, "ip route add default via 198.18.2.77 metric 2");
    uses("198.18.2.77");
    run_all(provider, "ip address del 198.18.2.2/24 dev near; ip route add 198.18.2.0/24 dev near");
    run(node, "ip neighbour flush dev wan1");
    assert_alive(&calls);
    assert_eq!(router.per_link("failures"), [0, 0]);

    // Another lease, and a router advertisement.
    run_all(
        node,
        "ip address flush dev wan1 scope global; ip address add 198.18.2.50/32 dev wan1; ip address add fd00:2::50/64 dev wan1 nodad",
    );
    run_all(
        node,
        "ip route add default via 198.18.2.77 dev wan1 onlink metric 2; ip route add default via fd00:2::2 metric 2",
    );
    ["198.18.2.77", "fd00:2::2"].into_iter().for_each(uses);
    let later = router.calls(2);
    assert_eq!(
        later.iter().map(|call| call.from.to_string()).collect::<Vec<_>>(),
        ["198.18.2.50", "fd00:2::50"]
    );
    assert_alive(&later);
}

#[test]
fn a_link_that_dies_loses_its_connections_and_no_others_do() {
    let probe = "tokens = 4\nprobe = { interval = '50ms', timeout = '500ms' }";
    let router = Router::new("idle = '1m'", &[probe, probe, "tokens = 99"]);
    let calls = router.calls(12);
    assert_eq!(router.connections(), [4, 4, 4]);
    eventually("the next hops have answered", || {
        router.per_link("probe_delay_seconds").iter().all(|delay| delay.is_number())
    });

    run(&router.lab.links[0], "ip link set near down");
    eventually("the first link's have gone", || router.connections() == [0, 4, 4]);
    assert_alive(&calls[4..]);
    nft(&router.lab.links[1], "insert rule inet provider check drop");
    eventually("the second link's have gone", || router.connections() == [0, 0, 4]);
    assert_eq!(router.per_link("cause")[..2], ["carrier", "loss"]);
    assert_alive(&calls[8..]);

    // Their callers learn of it at once, even those that only listen.
    assert_reset(&calls[..8]);
    assert_eq!(router.per_link("moved_flows"), [4, 4, 0]);
    assert_eq!(by_link(&router.calls(2)), [0, 0, 2]);
}

#[test]
fn a_link_that_fails_its_probes_is_left_and_used_again_when_it_answers() {
    let router = Router::new("", &["probe = { to = '198.19.0.1', interval = '100ms' }", ""]);
    eventually("it has answered", || router.per_link("probe_delay_seconds")[0].is_number());
    let calls = router.calls(2);
    crate::health::block(&router.lab.links[0], "forward", "");
    assert_reset(&calls);
    assert_eq!(by_link(&router.calls(2)), [0, 2, 0]);
    run(&router.lab.links[0], "nft delete table inet fault");
    eventually("it is up", || router.per_link("state")[0] == "up");
    assert_eq!(by_link(&router.calls(2)), [2, 0, 0]);
}

#[test]
fn no_connection_that_begins_as_a_link_dies_is_left_on_it() {
    let router = Router::new("", &["tokens = 999_999\nprobe = false", "tokens = 999_999"]);
    let stream = router.lab.client.namespace.spawn(|stopped| {
        let socket = UdpSocket::bind((client_address(Family::V4, 0), 0))?;
        // Each flow sends again and again, so one that was removed too soon would come straight back.
        for number in (0..600_000).take_while(|_| !stopped()) {
            socket.send_to(b"", ("198.19.9.9", 1000 + (number % 500) as u16))?;
            if number % 10 == 0 {
                std::thread::sleep(Duration::from_micros(500));
            }
        }
        Ok(())
    });
    let on = |net: u8| {
        run(&router.lab.forwarder, &format!("conntrack -L -p udp --reply-dst 198.18.{net}.1"))
            .lines()
            .count()
    };
    for (dying, other) in [(1, 2), (2, 1)].repeat(3) {
        eventually("every flow is on one link", || on(dying) == 500);
        let name = ["fibre", "cable"][usize::from(dying) - 1];
        router.tell(&format!("link down {name}"));
        assert_eq!(on(dying), 0);
        eventually("every flow has moved", || on(other) == 500);
        router.tell(&format!("link up {name}"));
    }
    stream.stop().unwrap();
}
