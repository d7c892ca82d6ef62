//! Which way packets leave, and with which address.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use rustix::process::Signal;
use sapor_core::wire::Family;
use sapor_lab::{client_address, server_address};
use sapor_linux::io::{packet, sys};
use socket2::SockRef;

use super::calls::{Call, assert_alive, by_link, listen};
use super::{Router, nft, run_all};
use crate::rig::{PATIENCE, eventually, run};

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

#[test]
fn replies_to_inbound_connections_leave_by_the_link_that_they_came_by() {
    let mut router = Router::new("", &["", "", ""]);
    nft(
        &router.lab.forwarder,
        "add table inet house
        add chain inet house ports { type nat hook prerouting priority dstnat ; }
        add rule inet house ports tcp dport 8080 dnat ip to 198.18.0.2:80
        add rule inet house ports tcp dport 8080 dnat ip6 to [fd00::2]:80",
    );
    let everywhere = address("::");
    let inside = listen(&router.lab.client, (everywhere, 80));
    let own = listen(&router.lab.forwarder, (everywhere, 22));
    let call_in = |router: &Router| {
        let mut calls = Vec::new();
        for to in (1..=3)
            .flat_map(|net| [format!("198.18.{net}.1"), format!("fd00:{net}::1")])
            .map(|text| address(&text))
        {
            for (port, listener) in [(8080, &inside), (22, &own)] {
                let from = server_address(Family::split(to).0);
                calls.push(
                    Call::place(
                        &router.lab.server,
                        Some(from),
                        SocketAddr::new(to, port),
                        listener,
                        PATIENCE,
                    )
                    .unwrap(),
                );
            }
        }
        assert_alive(&calls);
        calls
    };
    let calls = call_in(&router);
    eventually("those that are forwarded hold tokens", || {
        assert_alive(&calls);
        router.per_link("flows") == [2, 2, 2]
    });
    router.end(Signal::KILL);
    assert_alive(&calls);
    call_in(&router);
}

#[test]
fn the_routers_own_packets_leave_by_the_link_whose_address_they_have_or_by_one_that_works() {
    let router = Router::new("", &["tokens = 0", "", ""]);
    let own = |from: Option<&str>, family: Family| {
        router.try_call(&router.lab.forwarder, from.map(address), family, PATIENCE).unwrap()
    };
    let calls = [
        own(None, Family::V4),
        own(None, Family::V6),
        own(Some("198.18.3.1"), Family::V4),
        own(Some("fd00:2::1"), Family::V6),
    ];
    assert_eq!(calls.each_ref().map(Call::link), [0, 0, 2, 1]);
    assert_alive(&calls);
    assert_eq!(router.per_link("admitted_flows"), [0, 0, 0]);

    router.tell("link down fibre");
    let later = Family::BOTH.map(|family| own(None, family));
    assert_eq!(by_link(&later), [0, 2, 0]);
    assert_alive(later.iter().chain(&calls[2..]));
    // The operator can still see whether it works.
    run_all(
        &router.lab.forwarder,
        "ping -n -c1 -W10 -I wan0 198.19.0.1; ping -n -c1 -W10 -I wan0 fd00:19::1",
    );
}

#[test]
fn a_packet_that_nat_passes_over_does_not_leave() {
    let router = Router::new("", &["tokens = 0", ""]);
    // A lone FIN belongs to no connection, so Linux would send it on as it is.
    let tap = crate::craft::Tap::open(&router.lab.client, "eth0");
    packet::bind(&tap.socket, router.lab.client.interface("eth0").unwrap().index, 0).unwrap();
    let mut stray = Vec::new();
    etherparse::PacketBuilder::ipv4([198, 18, 0, 2], [198, 19, 0, 1], 64)
        .tcp(4000, 80, 1, 1000)
        .fin()
        .ack(1)
        .write(&mut stray, &[])
        .unwrap();
    tap.send(router.lab.forwarder.interface("lan0").unwrap().mac.unwrap(), &[], Family::V4, &stray);
    eventually("it is counted", || router.drops() == [("wrong_source".to_owned(), 1)]);
}

#[test]
fn path_mtu_discovery_works_through_nat_both_ways() {
    let router = Router::new("", &["tokens = 0", "tokens = 2", ""]);
    // The second link is narrow beyond its provider, the third at the router, and so is the way back to the LAN.
    run_all(
        &router.lab.links[1],
        "ip route add 198.19.0.1 via 198.18.12.2 mtu lock 1400; ip route add fd00:19::1 via fd00:12::2 mtu lock 1400",
    );
    run_all(
        &router.lab.forwarder,
        "ip link set wan2 mtu 1350; ip route add 198.18.0.0/25 dev lan0 mtu lock 1300; ip route add fd00::/80 dev lan0 mtu lock 1300",
    );
    // A card loses its carrier while it takes another MTU.
    eventually("the third link is up", || {
        let is_running = router.lab.forwarder.interface("wan2").unwrap().running;
        router.catch_up();
        is_running && router.per_link("state")[2] == "up"
    });
    let calls = router.calls(4);
    assert_eq!(by_link(&calls), [0, 2, 2]);
    for (call, mtu) in calls.iter().zip([1400, 1400, 1350, 1350]) {
        call.exchange(500_000).unwrap();
        let (level, option) = if call.from.is_ipv4() {
            (libc::SOL_IP, libc::IP_MTU)
        } else {
            (libc::SOL_IPV6, libc::IPV6_MTU)
        };
        let learnt = [&call.near, &call.far]
            .map(|end| sys::get_option::<u32>(&SockRef::from(end), level, option).unwrap());
        assert_eq!(learnt, [mtu, 1300], "from {}", call.from);
    }
}

#[test]
fn a_link_carries_its_own_ipv6_prefixes_as_they_are_and_others_only_translated() {
    let links = [
        "nat = false\nipv6_sources = 'fd00:a::/48'",
        "nat = false\nipv6_sources = ['fd00:b::/48']",
        "ipv6_sources = 'fd00:c::/48'",
    ];
    let mut router = Router::new("", &links);
    for ((link, net), prefix) in router.lab.links.iter().zip(1..).zip(["a", "b", "c"]) {
        run(&router.lab.client, &format!("ip address add fd00:{prefix}::2/64 dev eth0 nodad"));
        run(&router.lab.forwarder, &format!("ip route add fd00:{prefix}::/64 via fd00::2"));
        run(link, &format!("ip route add fd00:{prefix}::/48 via fd00:{net}::1"));
        run(&router.lab.server, &format!("ip route add fd00:{prefix}::/48 via fd00:1{net}::1"));
        nft(link, &format!("add element inet provider delegated {{ fd00:{prefix}::/48 }}"));
    }
    let seen_as = |router: &Router, from: &str| {
        let call = router.call_from(address(from));
        assert_alive([&call]);
        call.from.to_string()
    };
    assert_eq!(
        ["fd00:a::2", "fd00:b::2", "fd00:c::2", "fd00::2"].map(|from| seen_as(&router, from)),
        ["fd00:a::2", "fd00:b::2", "fd00:c::2", "fd00:3::1"]
    );
    assert_eq!(router.ask("flows --why default")["matched"], 4);
    // The router's own have a source that is not among a link's.
    let own = router.try_call(&router.lab.forwarder, None, Family::V6, PATIENCE).unwrap();
    eventually("it is listed", || {
        assert_alive([&own]);
        router.ask("flows --source fd00:1::1")["matched"] == 1
    });
    router.tell("link down cable");
    assert_eq!(seen_as(&router, "fd00:b::2"), "fd00:3::1");

    // With no address to translate to, the last link still carries its own.
    run_all(&router.lab.forwarder, "ip address del fd00:3::1/64 dev wan2");
    let is_refused = |router: &Router, from: IpAddr| {
        router
            .try_call(&router.lab.client, Some(from), Family::V6, Duration::from_millis(300))
            .is_err()
    };
    eventually("strangers have no link", || {
        is_refused(&router, client_address(Family::V6, 0))
            && router.status()["drops"]["links_down"] != 0
    });

    // The default route is no way out for another provider's prefix.
    router.end(Signal::KILL);
    assert_eq!(seen_as(&router, "fd00:a::2"), "fd00:a::2");
    assert!(is_refused(&router, address("fd00:b::2")));
}

#[test]
fn an_ipv4_default_route_by_an_ipv6_next_hop_is_followed() {
    let mut router = Router::configured("", &["tokens = 0", "tokens = 99"]);
    router.forget_via(2);
    // The provider answers no ARP for any other next hop.
    router.lab.links[1].set(&[("ipv4/conf/all/arp_ignore", "8")]).unwrap();
    run(&router.lab.forwarder, "ip -4 route replace default via inet6 fd00:2::2 dev wan1 metric 2");
    router.start();
    let calls = router.calls(2);
    assert_eq!(by_link(&calls), [0, 2, 0]);
    assert_alive(&calls);
}
