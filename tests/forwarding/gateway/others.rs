//! Living with the firewall and whatever else looks after the router.

use rustix::process::Signal;
use sapor_core::wire::Family;
use sapor_lab::client_address;

use super::calls::{assert_alive, by_link};
use super::{OVERFLOWING, Router, nft, run_all};
use crate::rig::{PATIENCE, attempt, eventually, run, text};

#[test]
fn a_firewall_that_flushes_the_ruleset_does_not_disturb_a_connection() {
    let mut router = Router::new("", &OVERFLOWING);
    let calls = router.calls(2);
    for round in 0..3 {
        // Frozen, it cannot make up for a gap before a packet finds it.
        router.frozen(|| {
            run(&router.lab.forwarder, "nft flush ruleset");
            assert!(
                !attempt(&router.lab.forwarder, "nft flush table inet sapor").status.success(),
                "this test needs Linux 6.9"
            );
            assert_alive(&calls);
        });
        // It holds the table again after it has written to it, and after a crash.
        if round == 0 {
            router.edit("tokens = 99", "tokens = 99\nipv6_sources = 'fd00:b::/48'");
            router.tell("reload");
        } else {
            router.end(Signal::KILL);
            std::fs::remove_file(router.path("control")).unwrap();
            router.start();
        }
    }
    assert_eq!(by_link(calls.iter().chain(&router.calls(2))), [0, 4, 0]);
}

/// Some builds of nft cannot print that rule, but all give its handle, after those of its table and chain.
fn has_queue_rule(router: &Router) -> bool {
    let chain = attempt(&router.lab.forwarder, "nft --handle list chain inet sapor to_sapor");
    String::from_utf8_lossy(&chain.stdout).lines().skip(2).any(|line| line.contains("# handle"))
}

#[test]
fn what_it_cannot_hold_comes_back_when_it_is_flushed() {
    let mut router = Router::configured("", &OVERFLOWING);
    // As on a kernel before 6.9.
    run(&router.lab.forwarder, "nft add table inet sapor");
    router.start();
    let calls = router.calls(2);
    let installed = router.routing();
    for (times, flush) in [
        (1, "nft flush table inet sapor"),
        (
            2,
            "nft flush ruleset; ip rule del priority 32765 table 27002; ip route flush table 27002",
        ),
    ] {
        router.frozen(|| run_all(&router.lab.forwarder, flush));
        eventually("all is back", || {
            let kernel = router.kernel();
            ["chain leave_2", "via 198.18.2.2 dev wan1 table 27002"]
                .iter()
                .all(|part| kernel.contains(part))
                && kernel.matches("0x7f000000 lookup 27002").count() == 2
                && has_queue_rule(&router)
                && router.routing().len() == installed.len()
        });
        assert_alive(&calls);
        eventually("it chooses links again", || by_link(&router.calls(2)) == [0, 2, 0]);
        assert_eq!(router.log().matches("is being put back").count(), times);
    }
}

#[test]
fn while_nft_fails_the_old_rules_serve_and_a_reload_is_refused() {
    let mut router = Router::configured("", &OVERFLOWING);
    router.start_behind(&["unshare", "--mount"], &[]);
    let node = &router.lab.forwarder;
    let in_its_mounts = format!("nsenter --mount --target {}", router.pid());
    run(node, &format!("{in_its_mounts} mount --bind /bin/false /usr/sbin/nft"));
    run(node, "ip address add 198.18.1.99/24 dev wan0");
    eventually("it says so", || router.log().contains("nft failed"));
    assert!(router.refuse("reload").contains("nft failed"));
    let calls = router.calls(2);
    assert_eq!(by_link(&calls), [0, 2, 0]);

    run(node, &format!("{in_its_mounts} umount /usr/sbin/nft"));
    eventually("it catches up", || {
        run(node, "nft list chain inet sapor check_2").contains("198.18.1.99")
    });
    assert_alive(&calls);
    assert_eq!(router.log().matches("forwarding goes on").count(), 1);
}

#[test]
fn rules_that_restore_whole_marks_misroute_nothing() {
    let mut router = Router::new("", &OVERFLOWING);
    nft(
        &router.lab.forwarder,
        "add table inet house
        add chain inet house early { type filter hook prerouting priority mangle ; }
        add rule inet house early meta mark set ct mark
        add chain inet house own { type route hook output priority mangle ; }
        add rule inet house own meta mark set ct mark",
    );
    let time_left = || {
        let set = run(&router.lab.forwarder, "nft list set inet sapor alive");
        let words = set.split_whitespace().skip_while(|&word| word != "expires");
        words.map(humantime::parse_duration).find_map(Result::ok).unwrap_or_default()
    };
    let mut before = time_left();
    eventually("a heartbeat has passed them", || {
        let left = time_left();
        std::mem::replace(&mut before, left) < left
    });
    let calls = router.calls(2);
    assert_eq!(by_link(&calls), [0, 2, 0]);
    assert_alive(&calls);
    router.end(rustix::process::Signal::TERM);
    let own = router.try_call(&router.lab.forwarder, None, Family::V4, PATIENCE).unwrap();
    assert_alive(calls.iter().chain([&own]));
}

#[test]
fn the_hosts_own_nat_comes_first_and_a_family_without_a_route_is_left_alone() {
    let mut router = Router::configured("", &OVERFLOWING);
    router.edit(", 'fd00:19::/32'", "");
    router.start();
    let lab = &router.lab;
    run(&lab.links[1], "ip route add 198.18.2.200 via 198.18.2.1");
    nft(
        &lab.forwarder,
        "add table ip house
        add chain ip house out { type nat hook postrouting priority srcnat ; }
        add rule ip house out oifname wan1 snat to 198.18.2.200",
    );
    run(&lab.links[0], "ip route add fd00::/64 via fd00:1::1");
    run(&lab.server, "ip route add fd00::/64 via fd00:11::1");
    nft(&lab.links[0], "add element inet provider delegated { fd00::/64 }");
    let calls = router.calls(2);
    assert_eq!(
        [calls[0].from, calls[1].from],
        [[198, 18, 2, 200].into(), client_address(Family::V6, 1)]
    );
    router.tell("link down fibre");
    assert!(run(&lab.forwarder, "conntrack -L -f ipv6 -p tcp").contains("src=fd00::3"));
    assert_alive(&calls);
}

#[test]
fn what_would_surprise_is_warned_of() {
    let router = Router::configured("", &["", ""]);
    router.edit("[flows]", "[kernel]\nrule_priority = 32000\n[flows]");
    router.forget_via(1);
    let warnings = || router.ask("check")["warnings"].to_string();
    assert_eq!(warnings(), "[]");
    let file = router.file();
    router.edit("nat = true", "nat = true\nprobe.to = '198.18.0.2'");
    assert!(warnings().contains("probed at 198.18.0.2, which is this host or on its LAN"));
    std::fs::write(router.path("sapor.toml"), file).unwrap();
    for (commands, words) in [
        (
            "ip rule add to 198.19.7.0/24 table 77 priority 32500",
            "rule of priority 32500 comes after sapor's",
        ),
        (
            "ip rule add iif lo table 78 priority 100",
            "rule of priority 100 is for all of this host's own",
        ),
        ("ip address del fd00:1::1/64 dev wan0", "the link fibre carries no IPv6"),
        ("ip -6 route del default dev wan0", "net.ipv6.conf.wan0.accept_ra=2"),
        ("ip route add default via 198.18.3.2 metric 0", "is by no link's interface"),
        ("ip route del default metric 2", "wan1 has no IPv4 default route"),
        (
            "nft add table ip calico; nft add chain ip calico c; nft add rule ip calico c meta mark & 0xfff00000 == 0",
            "table ip calico uses the mark 0xfff00000",
        ),
        (
            "ip address flush dev wan1 scope global; ip address add 169.254.7.7/16 dev wan1",
            "wan1 has no address",
        ),
    ] {
        run_all(&router.lab.forwarder, commands);
        assert!(warnings().contains(words), "{}", warnings());
    }
}

#[test]
fn whoever_gives_a_command_is_warned_of_what_it_does() {
    let router = Router::new("", &["", ""]);
    let warning = |command: &str| text(&router.sapor("", command).stderr);
    assert_alive(&router.calls(2));
    eventually("there is a profile", || warning("profile").contains("too few to plan from"));
    router.edit("wan1", "wan7");
    for command in ["reload --dry-run", "reload"] {
        assert!(warning(command).contains("there is no interface named wan7"));
    }
    assert_eq!(warning("reload"), "");
    assert!(warning("link drain fibre").contains("no link is in full use"));
    assert!(warning("link down fibre").contains("no flow can get out"));
}
