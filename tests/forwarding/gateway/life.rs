//! Starting, stopping, crashing and cleaning up, among others' rules.

use std::time::Duration;

use rustix::process::Signal;
use sapor_core::wire::Family;
use sapor_lab::{client_address, server, server_address};
use serde_json::json;

use super::calls::{Call, assert_alive, by_link, listen};
use super::{Router, nft, run_all};
use crate::abuse::of_threads;
use crate::commands::public_copy;
use crate::overflow::deliver;
use crate::rig::{PATIENCE, Rig, eventually, run};
use crate::traffic::steady;

#[test]
fn fifteen_connections_take_three_addresses_and_survive_a_silence_a_kill_and_a_restart() {
    let mut router = Router::new("idle = '2s'", &["tokens = 5", "tokens = 5", "tokens = 999"]);
    let calls = router.calls(15);
    assert_eq!(calls.iter().map(Call::link).collect::<Vec<_>>(), [[0; 5], [1; 5], [2; 5]].concat());
    assert_alive(&calls);

    eventually("every token is back", || router.per_link("tokens") == [5, 5, 999]);
    assert_eq!(router.status()["pinned_flows"], 15);
    let added_links = router.calls(5);
    assert_eq!(by_link(&added_links), [5, 0, 0]);
    assert_alive(&calls);

    router.end(Signal::KILL);
    assert_alive(&calls);
    let mut orphans = router.calls(3);
    router.wait_until_missed();
    orphans.extend(router.calls(3));
    assert_eq!(by_link(&orphans), [6, 0, 0]);

    // The links' order in the file is not what a restart knows them by.
    let file = router.file();
    let installed = router.routing();
    let links = file.find("[[link]]").unwrap();
    let route = file.find("[[route]]").unwrap();
    let reversed: String = file[links..route]
        .rsplit("[[link]]")
        .take(3)
        .map(|link| format!("[[link]]{link}"))
        .collect();
    router.edit(&file[links..route], &reversed);
    std::fs::remove_file(router.path("control")).unwrap();
    router.start();
    let listed =
        ["cable", "lte"].map(|link| router.ask(&format!("flows --link {link}"))["matched"].clone());
    assert_eq!(listed, [5, 5]);
    eventually("they hold their links' tokens again", || {
        assert_alive(calls.iter().chain(&added_links).chain(&orphans));
        router.per_link("flows") == [5, 5, 16]
    });
    let latest = router.calls(2);
    assert_eq!(by_link(&latest), [0, 0, 2]);

    assert!(router.end(Signal::TERM).success());
    assert_alive(calls.iter().chain(&latest));
    assert_eq!(by_link(&router.calls(2)), [2, 0, 0]);
    let lines =
        |text: &str| text.lines().map(str::to_owned).collect::<std::collections::BTreeSet<_>>();
    assert_eq!(lines(&router.routing()), lines(&installed));
}

#[test]
fn its_first_connection_after_it_is_ready_is_placed() {
    // Nothing here uses netfilter before sapor does, so in a guest it is sapor that loads the modules.
    let mut rig = Rig::empty();
    let forwarder = &rig.lab.forwarder;
    forwarder.set(&[("ipv4/ip_forward", "1"), ("ipv6/conf/all/forwarding", "1")]).unwrap();
    run_all(forwarder, "ip route add default via 198.18.1.2; ip route add default via fd00:1::2");
    let _server = server::start(&rig.lab).unwrap();
    rig.configure("kernel", 1, "", &["tokens = 2\nnat = true", "tokens = 99\nnat = true"]);
    rig.start();
    assert_eq!(deliver(&rig, steady(6, 2)).flows_by_link(), [2, 4, 0]);
}

#[test]
fn while_it_is_dead_new_connections_follow_the_default_route_through_any_change() {
    let mut router = Router::new("", &["", "nat = false"]);
    router.end(Signal::KILL);
    let node = &router.lab.forwarder;
    let provider = &router.lab.links[0];
    let call = || router.call_from(client_address(Family::V4, 0));
    router.wait_until_missed();

    // sapor's own route still names the old next hop, which is gone.
    run_all(
        provider,
        "ip address flush dev near scope global; ip address add 198.18.1.77/24 dev near",
    );
    run_all(node, "ip neighbour flush dev wan0; ip route replace default via 198.18.1.77 metric 1");
    assert_alive([&call()]);

    // The interface is made anew, as PPP's is, and sapor's routes go with the old one.
    run(node, "ip link del wan0");
    router.lab.wire_link(0).unwrap();
    run(node, "ip route add default via 198.18.1.2 metric 1");
    let own = router.try_call(node, None, Family::V4, PATIENCE).unwrap();
    assert_alive([&call(), &own]);

    // With no address of its own to masquerade to, Linux would take the LAN's.
    run_all(
        node,
        "ip -6 route add default via fd00:1::2 metric 1; ip address del fd00:1::1/64 dev wan0",
    );
    assert!(
        router.try_call(&router.lab.client, None, Family::V6, Duration::from_millis(300)).is_err()
    );

    // Its address must not leave by the next link.
    run(node, "ip route del default metric 1");
    let from = Some("198.18.1.1".parse().unwrap());
    assert!(router.try_call(node, from, Family::V4, Duration::from_millis(300)).is_err());
}

#[test]
fn a_frozen_process_holds_up_no_connection_for_long() {
    let router = Router::new("", &["tokens = 0", "tokens = 99"]);
    let calls = router.calls(2);
    let meanwhile = router.frozen(|| {
        assert_alive(&calls);
        router.calls(2)
    });
    assert_eq!((by_link(&calls), by_link(&meanwhile)), ([0, 2, 0], [2, 0, 0]));
    eventually("it chooses links again", || by_link(&router.calls(1)) == [0, 1, 0]);
    assert_alive(&meanwhile);
}

#[test]
fn the_firewall_still_blocks_and_clean_leaves_all_as_it_was_even_after_a_crash() {
    let mut router = Router::configured("", &["tokens = 0", "tokens = 99"]);
    router.edit("[flows]", "[kernel]\nmark_mask = 0x0f00\nfirst_table = 900\n[flows]");
    run_all(
        &router.lab.forwarder,
        "ip rule add fwmark 0x1/0x1 table 77 priority 100; ip route add 198.19.7.0/24 via 198.18.3.2 table 77",
    );
    nft(
        &router.lab.forwarder,
        "add table inet house
        add counter inet house lost
        add chain inet house early { type filter hook prerouting priority mangle ; }
        add rule inet house early meta mark set meta mark | 0x80000020 ct mark set ct mark | 0x40
        add chain inet house through { type filter hook forward priority filter ; policy drop ; }
        add rule inet house through ct state established,related accept
        add rule inet house through iifname lan0 tcp dport != 25 accept
        add chain inet house late { type filter hook postrouting priority 300 ; }
        add rule inet house late meta l4proto tcp meta mark & 0xfffff0ff != 0x80000020 counter name lost
        add rule inet house late meta l4proto tcp ct mark & 0xfffff0ff != 0x40 counter name lost",
    );
    let before = router.kernel();
    router.tell("check");
    assert_eq!(router.kernel(), before);

    for signal in [Signal::KILL, Signal::TERM] {
        let _ = std::fs::remove_file(router.path("control"));
        router.start();
        let calls = router.calls(2);
        assert_eq!(by_link(&calls), [0, 2, 0]);
        for family in Family::BOTH {
            let mail = listen(&router.lab.server, (server_address(family), 25));
            let blocked = Call::place(
                &router.lab.client,
                None,
                mail.local_addr().unwrap(),
                &mail,
                Duration::from_millis(300),
            );
            assert!(blocked.is_err_and(|error| error.kind() == std::io::ErrorKind::TimedOut));
        }

        // A second start changes nothing, whichever control socket it names, and neither does a clean.
        let running = router.kernel();
        let file = router.file();
        assert!(running.contains("fwmark 0x200/0xf00 lookup 901"), "{running}");
        assert!(router.refuse("run").contains("another process is listening"));
        router.edit("control\"", "other\"");
        for command in ["run", "clean"] {
            assert!(router.refuse(command).contains("a sapor is running"));
        }
        router.edit(&router.file(), &file);
        assert_eq!(router.kernel(), running);
        assert_alive(&calls);

        router.end(signal);
        drop(calls);
        // With the table gone there is no NAT, so their last packets must not come later.
        let ends = [&router.lab.client, &router.lab.server];
        eventually("they have closed", || ends.iter().all(|end| run(end, "ss -Htn").is_empty()));
        assert!(router.tell("clean").starts_with("Removed 1 nftables table, "));
        assert_eq!((router.kernel(), router.connections()), (before.clone(), [0; 3]));
    }
    assert_eq!(router.ask("clean"), json!({ "tables": 0, "rules": 0, "routes": 0 }));
    assert!(run(&router.lab.forwarder, "nft list counter inet house lost").contains("packets 0 "));
}

#[test]
fn what_check_prints_only_with_v_is_what_run_installs() {
    let mut router = Router::configured("", &["", "nat = false\nipv6_sources = 'fd00:b::/48'"]);
    let script = router.path("script");
    std::fs::write(&script, router.ask("check")["installation"].as_str().unwrap()).unwrap();
    assert!(router.tell("check -v").starts_with(&std::fs::read_to_string(&script).unwrap()));
    let brief = router.tell("check");
    assert!(brief.lines().count() < 12 && brief.contains("which `check -v` prints"), "{brief}");
    run(&router.lab.forwarder, &format!("sh -e {}", script.display()));
    // But for the flag that lets sapor hold its table, which `nft` prints in some versions.
    let installed = |router: &Router| -> Vec<String> {
        router
            .kernel()
            .lines()
            .filter(|line| !line.is_empty() && !line.starts_with("\tflags"))
            .map(str::to_owned)
            .collect()
    };
    let by_hand = installed(&router);
    router.tell("clean");
    router.start();
    router.end(Signal::TERM);
    eventually("they are the same", || installed(&router) == by_hand);
}

#[test]
fn conflicts_are_named_and_nothing_is_installed() {
    let router = Router::configured("", &["", ""]);
    let node = &router.lab.forwarder;
    let before = router.kernel();
    for (make, unmake, words) in [
        (
            "sysctl net.ipv4.ip_forward=0",
            "sysctl net.ipv4.ip_forward=1",
            "sysctl -w net.ipv4.ip_forward=1",
        ),
        (
            "sysctl net.ipv4.conf.wan1.forwarding=0",
            "sysctl net.ipv4.conf.wan1.forwarding=1",
            "IPv4 forwarding is off for wan1",
        ),
        (
            "sysctl net.ipv6.conf.all.forwarding=0",
            "sysctl net.ipv6.conf.all.forwarding=1",
            "wan1.accept_ra=2 net.ipv6.conf.all.forwarding=1",
        ),
        (
            "sysctl net.ipv4.conf.all.rp_filter=1",
            "sysctl net.ipv4.conf.all.rp_filter=2",
            "strict reverse-path filtering on wan1",
        ),
        (
            "ip rule add fwmark 0x1000000/0xff000000 table 7",
            "ip rule del table 7",
            "uses bits of the mark mask 0x7f000000",
        ),
        (
            "ip route add default dev wan0 table 27002",
            "ip route flush table 27002",
            "table 27002 is someone else's",
        ),
    ] {
        run(node, make);
        for refusal in ["check", "run"].map(|command| router.refuse(command)) {
            assert!(refusal.contains(words), "{refusal}");
        }
        run(node, unmake);
    }
    assert!(
        !router.kernel().contains("proto 157")
            && !before.contains("sapor")
            && !router.kernel().contains("sapor")
    );
    router.tell("check");
}

#[test]
fn it_runs_as_any_user_with_two_capabilities() {
    let mut router = Router::configured("", &["tokens = 0", "tokens = 99"]);
    router.program = public_copy(router.directory.path());
    let program = router.program.clone();
    let directory = router.directory.path();
    run(
        &router.lab.forwarder,
        &format!("setcap cap_net_admin,cap_net_raw,cap_sys_time+ep {program}"),
    );
    std::os::unix::fs::chown(directory, Some(65534), None).unwrap();
    router.start_behind(&["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"], &[]);
    router.edit("tokens = 0", "tokens = 1");
    router.tell("reload");
    assert_eq!(by_link(&router.calls(2)), [1, 1, 0]);
    assert!(
        of_threads(&router, "CapPrm")
            .iter()
            .all(|(_, set)| u64::from_str_radix(set, 16).unwrap() & !(3 << 12) == 0)
    );
    assert!(router.try_call(&router.lab.forwarder, None, Family::V4, PATIENCE).is_ok());
}
