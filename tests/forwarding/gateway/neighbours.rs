//! What else a real router has: containers, like modems, QoS rules, reverse-path checks and saved rulesets.

use std::net::UdpSocket;

use rustix::process::Signal;
use sapor_core::wire::Family;
use sapor_lab::{Namespace, Node, client_address, server_address};

use super::calls::{Chat, assert_alive, by_link};
use super::{OVERFLOWING, Router, nft, run_all};
use crate::rig::{PATIENCE, attempt, eventually, run, text, uninterrupted};

#[test]
fn overflow_works_beside_rules_that_save_marks_and_check_reverse_paths_by_them() {
    let mut router = Router::new("", &OVERFLOWING);
    nft(
        &router.lab.forwarder,
        "add table inet house
        add chain inet house early { type filter hook prerouting priority mangle ; }
        add rule inet house early meta mark set ct mark
        add chain inet house late { type filter hook postrouting priority mangle ; }
        add rule inet house late ct mark set meta mark
        add chain inet house paths { type filter hook prerouting priority 10 ; }
        add rule inet house paths icmpv6 type { nd-router-advert, nd-neighbor-solicit } accept
        add rule inet house paths meta nfproto ipv6 fib saddr . mark . iif oif missing drop
        add chain inet house through { type filter hook forward priority filter ; }
        add rule inet house through meta mark != 0 drop",
    );
    let strict_lan = [("all/rp_filter", "0"), ("lan0/rp_filter", "1"), ("all/src_valid_mark", "1")];
    for (name, value) in strict_lan {
        router.lab.forwarder.set(&[(&format!("ipv4/conf/{name}"), value)]).unwrap();
    }
    run(&router.lab.forwarder, "ip neighbour flush all");
    run(&router.lab.client, "ping -n -c2 -i0.01 -W10 fd00:2::2 -I fd00::2");
    let calls = router.calls(2);
    assert_eq!(by_link(&calls), [0, 2, 0]);
    assert_alive(&calls);
    router.end(Signal::KILL);
    router.wait_until_missed();
    (0..2).for_each(|_| assert_alive(&calls));
}

#[test]
fn a_listed_interface_may_come_later_or_be_named_by_its_start() {
    let mut router = Router::configured("", &OVERFLOWING);
    router.edit("'lan0'", "'lan0', 'docker0', 'br-*'");
    router.start();
    assert!(router.log().contains("there is no interface named docker0"));
    for (net, (name, link)) in (6..).zip([("docker0", 1), ("br-7f3a", 1), ("guest0", 0)]) {
        let node = router.attach(name, net);
        router.catch_up();
        assert_eq!(
            router.try_call(&node, None, Family::V4, PATIENCE).unwrap().link(),
            link,
            "{name}"
        );
    }
}

#[test]
fn two_modems_may_lease_the_same_address() {
    let mut router = Router::configured("", &["tokens = 1", "tokens = 99"]);
    let lab = &router.lab;
    // The second provider becomes a copy of the first, and translates as a modem does.
    run_all(
        &lab.links[1],
        "ip -4 address flush dev near; ip address add 198.18.1.2/24 dev near;
        nft insert rule inet provider check ip saddr 198.18.1.1 accept",
    );
    nft(
        &lab.links[1],
        "add chain inet provider out { type nat hook postrouting priority srcnat ; }
        add rule inet provider out oifname far masquerade",
    );
    run_all(
        &lab.forwarder,
        "ip -4 address flush dev wan1; ip address add 198.18.1.1/24 dev wan1; ip route add default via 198.18.1.2 dev wan1 metric 2",
    );
    router.forget_via(2);
    router.start();
    let mut calls =
        Vec::from([0, 1].map(|host| router.call_from(client_address(Family::V4, host))));
    assert_alive(&calls);
    router.tell("link drain fibre");
    calls.push(router.try_call(&router.lab.forwarder, None, Family::V4, PATIENCE).unwrap());
    assert_eq!(
        calls.iter().map(|call| call.from.to_string()).collect::<Vec<_>>(),
        ["198.18.1.1", "198.18.12.1", "198.18.12.1"]
    );
    assert_alive(&calls);
}

#[test]
fn a_flow_that_began_before_there_was_nat_gets_through() {
    let mut router = Router::configured("", &["", ""]);
    // A firewall has conntrack running. The provider is spared what leaves untranslated meanwhile.
    crate::health::block(&router.lab.forwarder, "forward", "ct state invalid");
    run(&router.lab.links[0], "nft insert rule inet provider check ip saddr 198.18.0.2 drop");
    let phone = Chat::new(&router, &router.lab.client, "198.19.0.1");
    eventually("conntrack has it", || {
        phone.seen_as().is_none()
            && run(&router.lab.forwarder, "conntrack -L -p udp").contains("198.18.0.2")
    });
    router.start();
    phone.comes_to(0);
}

const QUEUE_STATEMENT: &str =
    "nft --check add table ip t ; add chain ip t c ; add rule ip t c queue";

#[test]
fn a_ruleset_that_was_saved_with_its_table_loads_without_the_links() {
    let mut router = Router::new("", &OVERFLOWING);
    crate::health::block(&router.lab.forwarder, "input", "tcp dport 23");
    assert_alive(&router.calls(2));
    eventually("it has seen the firewall", || router.kernel().contains("chain routed"));
    router.catch_up();
    let saved = router.path("saved");
    let load = format!("nft --file {}", saved.display());
    // With iptables' plug-ins, `nft` lists the NFQUEUE target as a statement that not every kernel has.
    let has_statement = attempt(&router.lab.forwarder, QUEUE_STATEMENT).status.success();
    let list =
        if has_statement { "nft list ruleset" } else { "env XTABLES_LIBDIR=/ nft list ruleset" };
    for is_running in [true, false] {
        let listing = text(&attempt(&router.lab.forwarder, list).stdout);
        assert!(listing.contains("chain leaving"));
        std::fs::write(&saved, format!("flush ruleset\n{listing}")).unwrap();
        let rebooted = Node::new(Namespace::new().unwrap(), true).unwrap();
        run(&rebooted, &load);
        assert!(run(&rebooted, "nft list tables").contains("inet fault"));
        is_running.then(|| router.end(Signal::TERM));
    }
    run(&router.lab.forwarder, &load);
    router.start();
    let calls = router.calls(2);
    assert_eq!(by_link(&calls), [0, 2, 0]);
    // It holds the table once more.
    router.frozen(|| {
        run(&router.lab.forwarder, "nft flush ruleset");
        assert_alive(&calls);
    });
}

#[test]
fn a_vpn_that_replaces_a_links_default_route_leaves_the_link_up() {
    let mut router = Router::configured("", &["", ""]);
    router.forget_via(1);
    router.start();
    let _vpn = router.attach("vpn0", 9);
    for change in [
        "ip route replace default via 198.18.9.2 metric 1",
        "ip route add 198.19.7.7 via 198.18.1.2",
    ] {
        run(&router.lab.forwarder, change);
        router.catch_up();
    }
    assert!(router.kernel().contains("default via 198.18.1.2 dev wan0 table 27001"));
}

#[test]
fn a_route_that_appears_takes_running_connections_with_or_without_a_tunnels_interface() {
    for has_tunnel in [false, true] {
        let router = Router::new("", &["tokens = 0", "tokens = 99", ""]);
        let _vpn = has_tunnel.then(|| router.attach("vpn0", 9));
        let chat = Chat::new(&router, &router.lab.client, "198.19.0.1");
        chat.comes_to(1);
        router.catch_up();
        let block = || drop(run(&router.lab.forwarder, "ip route add blackhole 198.19.0.0/24"));
        if has_tunnel {
            router.frozen(|| assert_eq!((block(), chat.seen_as()), ((), None)));
        } else {
            block();
            router.catch_up();
            assert_eq!(chat.seen_as(), None);
        }
    }
}

#[test]
fn while_it_is_stopped_a_vpn_that_takes_the_default_route_takes_its_connections_too() {
    let mut router = Router::new("", &OVERFLOWING);
    let vpn = router.attach("vpn0", 9);
    let chat = Chat::new(&router, &router.lab.client, "198.19.0.1");
    chat.comes_to(1);
    router.end(Signal::TERM);
    chat.comes_to(1);
    run(&router.lab.forwarder, "ip route add default via 198.18.9.2");
    eventually("the tunnel has it", || {
        assert_eq!(chat.seen_as(), None);
        !run(&vpn, "nstat -asz IpInAddrErrors").contains(" 0 ")
    });
}

#[test]
fn a_client_with_a_stateful_firewall_has_every_connection_reset() {
    let router = Router::new("", &["", ""]);
    crate::health::block(&router.lab.client, "input", "ct state invalid,new meta l4proto tcp");
    let calls = router.calls(40);
    assert_alive(&calls);
    crate::health::block(&router.lab.links[0], "forward", "");
    router.tell("link down fibre");
    super::calls::assert_reset(&calls);
}

#[test]
fn datagrams_that_wait_together_get_one_port_from_a_nat_that_draws_them() {
    let router = Router::new("", &OVERFLOWING);
    nft(
        &router.lab.forwarder,
        "add table inet house\nadd chain inet house out { type nat hook postrouting priority srcnat ; }
        add rule inet house out oifname wan1 masquerade fully-random",
    );
    eventually("it has seen the firewall", || router.kernel().contains("chain waiting"));
    router.catch_up();
    for (family, node) in Family::BOTH
        .into_iter()
        .flat_map(|own| [(own, &router.lab.client), (own, &router.lab.forwarder)])
    {
        let bind = |node: &Node, address| {
            node.namespace.run(|| Ok(UdpSocket::bind((address, 0))?)).unwrap()
        };
        let (near, far) =
            (bind(node, family.join(0)), bind(&router.lab.server, server_address(family)));
        far.set_read_timeout(Some(PATIENCE)).unwrap();
        router.frozen(|| (0..3).for_each(|_| _ = near.send_to(b"", far.local_addr().unwrap())));
        let [first, second, third] =
            [0; 3].map(|_| uninterrupted(|| far.recv_from(&mut [])).unwrap().1);
        assert_eq!([second, third], [first; 2]);
    }
}

#[test]
fn a_backup_router_waits_for_the_address_that_makes_its_next_hop_a_neighbour_and_probes_from_it() {
    let mut router =
        Router::configured("", &["probe = { to = '198.19.0.1', interval = '50ms' }", ""]);
    router.edit(", 'fd00:1::2'", "");
    let commands = "ip -4 address flush dev wan0; ip address add 198.18.77.1/30 dev wan0";
    run_all(&router.lab.forwarder, commands);
    router.start();
    assert!(router.log().contains("is not on a subnet of wan0"));
    assert_eq!(router.per_link("cause")[0], "no route");
    run_all(
        &router.lab.forwarder,
        "ip address add 198.18.1.1/24 dev wan0; ip route add default via 198.18.1.2 metric 1",
    );
    eventually("its probes are answered", || router.per_link("probe_delay_seconds")[0].is_number());
    assert_eq!(router.calls(1)[0].link(), 0);

    // The route may name the shared address, until that is given up.
    let own_routes = || run(&router.lab.forwarder, "ip -4 route show table all proto 157");
    run_all(
        &router.lab.forwarder,
        "ip address add 198.18.1.9/24 dev wan0; ip route replace default via 198.18.1.2 metric 1 src 198.18.1.9",
    );
    eventually("its table names the source", || own_routes().contains("src 198.18.1.9"));
    run(&router.lab.forwarder, "ip address del 198.18.1.9/24 dev wan0");
    eventually("its table has forgotten it", || !own_routes().contains("src 198.18.1.9"));
    assert_eq!(router.calls(1)[0].link(), 0);
}
