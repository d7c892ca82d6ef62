//! When a link dies, every connection moves or is reset; and when it only seems to, none is.

use std::io::ErrorKind;

use rustix::process::Signal;
use sapor_core::wire::Family;
use sapor_lab::client_address;
use socket2::SockRef;

use super::calls::{Call, Chat, assert_alive, assert_reset, by_link, listen};
use super::{Router, nft, run_all};
use crate::health::block;
use crate::rig::{PATIENCE, eventually, run};

const FAR: &str = "probe = { to = '198.19.0.1', interval = '100ms' }";

fn own_call(router: &Router, family: Family) -> Call {
    router.try_call(&router.lab.forwarder, None, family, PATIENCE).unwrap()
}

/// No one but the router can reset a connection here: both it and the server drop stray packets.
fn is_reset_after(at_router: &str, at_provider: &str) {
    let router = Router::new("", &["tokens = 99", "tokens = 99"]);
    let stray = "tcp flags & (syn | rst) == 0 ct state new,invalid";
    block(&router.lab.server, "input", stray);
    block(&router.lab.forwarder, "forward", stray);
    let mut calls = router.calls(4);
    calls.push(own_call(&router, Family::V4));
    assert_eq!(by_link(&calls), [5, 0, 0]);
    run_all(&router.lab.forwarder, at_router);
    run_all(&router.lab.links[0], at_provider);
    assert_reset(&calls);
    assert_alive(&router.calls(2));
}

#[test]
fn downloads_are_reset_when_the_carrier_goes() {
    is_reset_after("true", "ip link set near down");
}

#[test]
fn downloads_are_reset_when_the_interface_goes() {
    is_reset_after("ip link del wan0", "true");
}

#[test]
fn downloads_are_reset_when_the_interface_is_set_down() {
    is_reset_after("ip link set wan0 down", "true");
}

#[test]
fn downloads_are_reset_when_the_address_changes() {
    is_reset_after(
        "ip address flush dev wan0 scope global; ip address add 198.18.1.77/24 dev wan0; ip address add fd00:1::77/64 dev wan0 nodad;
        ip route add default via 198.18.1.2 metric 1",
        "true",
    );
}

#[test]
fn connections_outlast_a_moment_without_carrier_and_probes_that_alone_are_dropped() {
    let router = Router::new("", &[&format!("{FAR}\nhold_down = '1ms'"), ""]);
    let calls = [router.call_from(client_address(Family::V4, 0)), own_call(&router, Family::V4)];
    let provider = &router.lab.links[0];
    run_all(provider, "ip link set near down; ip link set near up");
    eventually("it is back", || router.per_link("state")[0] == "up");
    block(provider, "forward", "icmp type echo-request");
    let lost = || run(provider, "nft list counter inet fault lost");
    nft(
        provider,
        "add counter inet fault lost\ninsert rule inet fault drops icmp type echo-request counter name lost",
    );
    eventually(
        "ten times as many probes are lost as would fail it, and for longer than it may be silent",
        || {
            assert_alive(&calls);
            lost()
                .split_whitespace()
                .skip_while(|&word| word != "packets")
                .nth(1)
                .unwrap()
                .parse::<u32>()
                .unwrap()
                > 70
        },
    );
    assert_alive(&calls);
}

#[test]
fn probes_are_as_long_as_pings_and_one_family_can_fail_alone() {
    let probe = "probe = { to = ['198.19.0.1', 'fd00:19::1'], interval = '100ms' }";
    let mut router = Router::configured("", &[probe, ""]);
    router.keep_state();
    let provider = &router.lab.links[0];
    block(provider, "forward", "icmp type echo-request ip length != 84");
    block(provider, "forward", "icmpv6 type echo-request ip6 length != 64");
    router.start();
    eventually("all are answered", || router.per_link("probe_loss")[0] == 0.0);
    block(&router.lab.links[0], "forward", "meta nfproto ipv4");
    eventually("IPv4 has failed", || router.per_link("failed_family")[0] == "IPv4");
    for _ in 0..2 {
        assert_eq!(router.calls(2).iter().map(Call::link).collect::<Vec<_>>(), [1, 0]);
        router.end(Signal::TERM);
        router.start();
    }
}

#[test]
fn what_the_host_routes_by_a_dead_link_fails_over_and_what_it_routes_into_a_tunnel_does_not() {
    let router = Router::new("", &["", "tokens = 99"]);
    let lab = &router.lab;
    let peer = router.attach("mesh0", 9);
    let container = router.attach("docker0", 7);
    run(&peer, "ip address add 198.19.7.7/32 dev lo");
    run(&lab.server, "ip address add 198.19.0.53/32 dev lo");
    run_all(
        &lab.forwarder,
        "ip route add 198.19.0.53 via 198.18.1.2; ip route add 198.19.7.7 via 198.18.9.2 table 52;
        ip rule add priority 5210 fwmark 0x80000/0xff0000 lookup main; ip rule add priority 5270 lookup 52",
    );
    router.catch_up();
    let chats = [
        (&lab.client, "198.19.0.53"),
        (&lab.forwarder, "198.19.0.53"),
        (&lab.forwarder, "198.19.0.1"),
        (&container, "198.19.0.1"),
    ]
    .map(|(node, to)| Chat::new(&router, node, to));
    SockRef::from(&chats[2].near).set_mark(0x80000).unwrap();
    chats.iter().for_each(|chat| chat.comes_to(0));
    run(&lab.links[0], "ip link set near down");
    chats.iter().for_each(|chat| chat.comes_to(1));
    let listener = listen(&peer, ([198, 19, 7, 7], 0));
    for node in [&lab.client, &lab.forwarder] {
        Call::place(node, None, listener.local_addr().unwrap(), &listener, PATIENCE).unwrap();
    }
}

#[test]
fn with_no_link_a_new_connection_is_told_so_and_a_modem_is_still_reached() {
    let router = Router::new("", &["", ""]);
    ["fibre", "cable"].iter().for_each(|link| drop(router.tell(&format!("link down {link}"))));
    for family in Family::BOTH {
        let refusal = router.try_call(&router.lab.client, None, family, PATIENCE).err().unwrap();
        assert_eq!(refusal.kind(), ErrorKind::NetworkUnreachable);
    }
    run(&router.lab.client, "ping -n -c1 -W10 198.18.2.2");
}
