//! The host's own routes, under the back ends that do their own routing.

use std::net::IpAddr;

use sapor_core::wire::Family;
use sapor_lab::{client_address, server_address};

use crate::craft::{Probe, Tap, to_server, udp};
use crate::rig::{Rig, eventually, run, text};

on_two_back_ends!(
    what_the_host_routes_elsewhere_never_leaves_by_an_uplink,
    a_route_by_a_gateway_on_a_port_is_followed
);

/// Runs `ip` commands on the forwarder for one family, and waits until sapor has heard of them.
fn ip(rig: &Rig, family: Family, commands: &str) {
    let words = [
        ("SERVER", ["198.19.0.0/24", "fd00:19::/64"]),
        ("CLIENT", ["198.18.0.2", "fd00::2"]),
        ("STRANGER", ["198.18.0.3", "fd00::3"]),
        ("LOW", ["0.0.0.0/1", "::/1"]),
        ("HIGH", ["128.0.0.0/1", "8000::/1"]),
        ("LINK", ["198.18.1.2", "fd00:1::2"]),
        ("SECOND", ["198.18.2.2", "fd00:2::2"]),
        ("OFFICE", ["198.18.3.2", "fd00:3::2"]),
    ];
    let fill = |line: String, (word, values): (&str, [&str; 2])| {
        line.replace(word, values[family as usize])
    };
    for command in words.into_iter().fold(commands.to_owned(), fill).split(';') {
        run(&rig.lab.forwarder, &format!("ip -{} {command}", family.version()));
    }
    // A reload takes in the kernel's announcements first. This one applies nothing.
    rig.tell("reload --dry-run");
}

/// Whether a packet for the server leaves by the first link. A later one, for that link's own subnet, shows when
/// to stop waiting.
fn leaves(probe: &Probe, family: Family) -> bool {
    let modem: IpAddr = ["198.18.1.2", "fd00:1::2"][family as usize].parse().unwrap();
    probe.send(family, &to_server(family, b"secret"));
    probe
        .forwarded(client_address(family, 1), modem)
        .iter()
        .any(|packet| packet.ends_with(b"secret"))
}

fn what_the_host_routes_elsewhere_never_leaves_by_an_uplink(io: &str) {
    let mut rig = Rig::empty();
    rig.configure(io, 1, "idle = '1m'", &["probe = false"]);
    let probe = Probe::new(&rig.lab);
    run(&rig.lab.forwarder, "ip tuntap add vpn0 mode tun");
    run(&rig.lab.forwarder, "ip link set vpn0 up");
    rig.start();
    for family in Family::BOTH {
        let crowd = |verb: &str, way: &str| -> String {
            let route = |net| match family {
                Family::V4 => format!("route {verb} 198.19.{net}.0/24 {way};"),
                Family::V6 => format!("route {verb} fd00:19:{net}::/64 {way};"),
            };
            (1..40).map(route).collect::<String>() + &format!("route {verb} SERVER {way}")
        };
        let vpn = "route add default dev vpn0 table 7";
        let by_vpn = |rule: &str| format!("{vpn}; rule add priority 9 {rule} table 7");
        let no_vpn = "route flush table 7; rule del priority 9";
        let wg_quick =
            by_vpn("not fwmark 7") + "; rule add priority 8 table main suppress_prefixlength 0";
        let ipsec = "xfrm policy add src CLIENT dst SERVER dir out tmpl src CLIENT dst OFFICE proto esp mode tunnel";
        let cases: [(&str, &str, bool); 20] = [
            ("route add blackhole SERVER", "route del SERVER", false),
            ("route add unreachable SERVER", "route del SERVER", false),
            ("route add prohibit SERVER", "route del SERVER", false),
            ("route add SERVER via OFFICE", "route del SERVER", false),
            ("address add SERVER dev wan2", "address del SERVER dev wan2", false),
            ("route add default dev vpn0", "route del default", false),
            (
                "route add LOW via OFFICE; route add HIGH via OFFICE",
                "route del LOW; route del HIGH",
                false,
            ),
            (
                "route add default via LINK metric 9; route add default via OFFICE metric 5",
                "route del default; route del default",
                false,
            ),
            (
                "route add default via LINK metric 5; route add default dev vpn0 metric 9",
                "route del default; route del default",
                true,
            ),
            ("route add default via OFFICE", "route del default", true),
            (&wg_quick, "route flush table 7; rule del priority 9; rule del priority 8", false),
            (&by_vpn("from CLIENT"), no_vpn, false),
            (&by_vpn("from STRANGER to SERVER"), no_vpn, true),
            (&by_vpn("fwmark 7"), no_vpn, true),
            (&(by_vpn("to SERVER") + "; route add throw SERVER table 7"), no_vpn, true),
            (
                "rule add priority 9 to SERVER iif lan0 ipproto udp dport 9 prohibit",
                "rule del priority 9",
                false,
            ),
            (ipsec, "xfrm policy flush", false),
            (
                &(by_vpn("") + "; rule add priority 8 goto 32766"),
                &format!("{no_vpn}; rule del priority 8"),
                true,
            ),
            (&crowd("add", "via OFFICE"), &crowd("del", "via OFFICE"), false),
            (&crowd("add", "via LINK"), &crowd("del", "via LINK"), true),
        ];
        if io.ends_with("offload") {
            let offloaded = || rig.status()["offloaded_flows"].as_u64();
            let before = offloaded();
            eventually("the flow is offloaded", || {
                (0..20).all(|_| leaves(&probe, family)) && offloaded() > before
            });
            assert!(leaves(&probe, family));
        }
        for (commands, undoing, may_leave) in cases {
            ip(&rig, family, commands);
            assert_eq!(leaves(&probe, family), may_leave, "{commands}");
            ip(&rig, family, undoing);
            assert!(leaves(&probe, family), "{undoing}");
        }
    }
    assert_eq!(rig.drops(), [("host_route".to_owned(), 26)]);
    ip(&rig, Family::V4, "route add default dev vpn0");
    assert!(text(&rig.sapor("", "check").stderr).contains("this host routes 198.19.0.0/16 into"));
}

fn a_route_by_a_gateway_on_a_port_is_followed(io: &str) {
    let mut rig = Rig::empty();
    rig.configure(io, 1, "", &["probe = false", "probe = false"]);
    let probe = Probe::new(&rig.lab);
    let second = Tap::open(&rig.lab.links[1], "near");
    rig.start();
    for family in Family::BOTH {
        let inward = udp(client_address(family, 9), server_address(family), 64, b"inward");
        ip(&rig, family, "route add SERVER via CLIENT");
        probe.link.send(probe.wan, &[], family, &inward);
        probe.client.until(b"inward");

        ip(&rig, family, "route replace SERVER via SECOND");
        assert!(!leaves(&probe, family));
        second.until(b"secret");
        rig.tell("link down cable");
        eventually("the route yields", || leaves(&probe, family));
        rig.tell("link up cable");
    }
}
