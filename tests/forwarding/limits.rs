//! Quotas, standby and rules under the back ends that forward for themselves, judged at the link's far end.

use std::net::{IpAddr, UdpSocket};

use rustix::process::{Pid, Signal, kill_process};
use sapor_core::wire::Family;
use sapor_lab::{client_address, server_address};

use crate::craft::{Probe, Tap, to_server, udp, with_v4};
use crate::offload::{Make, make_heavy, make_light};
use crate::rig::{Rig, attempt, eventually, run};

on_back_ends!([packet_offload, xdp_offload] [
    a_frozen_forwarder_passes_no_more_than_a_hard_quota,
    an_offloaded_flow_leaves_a_link_that_a_reload_forbids_it,
]);
on_two_back_ends!(a_hard_quota_holds_between_ticks_and_for_all_that_crosses_the_link);

const QUOTA: usize = 300_000;
const HARD: &str = "quota = '300kB'\nwhen_spent = 'never'\nprobe = false";

/// The bytes that have come to a tap, up to a mark that is sent past the forwarder's limits.
fn arrived(rig: &Rig, tap: &Tap, interface: &str) -> usize {
    Tap::open(&rig.lab.forwarder, interface).send(
        tap.mac,
        &[],
        Family::V4,
        &to_server(Family::V4, b"the end"),
    );
    tap.until(b"the end").iter().map(Vec::len).sum()
}

/// Sends datagrams of 1000 bytes from the forwarder itself, whatever becomes of them.
fn send_own(rig: &Rig, to: IpAddr, count: usize) {
    let any = Family::of(to).join(0);
    let socket = rig.lab.forwarder.namespace.run(|| Ok(UdpSocket::bind((any, 0))?)).unwrap();
    let headers = if to.is_ipv4() { 28 } else { 48 };
    (0..count).for_each(|_| _ = socket.send_to(&[0; 1000][headers..], (to, 9)));
}

fn modem(family: Family, link: u8) -> IpAddr {
    [format!("198.18.{link}.2"), format!("fd00:{link}::2")][family as usize].parse().unwrap()
}

/// A forwarder whose first link answers nothing, and has no neighbour left to find.
fn start(io: &str, flows: &str, links: &[&str]) -> (Rig, Probe) {
    let mut rig = Rig::empty();
    rig.configure(io, 1, flows, links);
    let probe = Probe::new(&rig.lab);
    let mute = "add table inet mute ; add chain inet mute first { type filter hook prerouting priority 0 ; }";
    for link in &rig.lab.links[..2] {
        run(
            link,
            &format!("nft {mute} ; add rule inet mute first meta l4proto {{ tcp, udp }} drop"),
        );
    }
    rig.start();
    Family::BOTH.into_iter().for_each(|family| _ = probe.outcome(family));
    (rig, probe)
}

fn a_frozen_forwarder_passes_no_more_than_a_hard_quota(io: &str) {
    for (make, count) in [(make_heavy as Make, 1), (make_light, 10)] {
        let (rig, probe) = start(io, "idle = '1m'", &[HARD]);
        let flows = |payload: &[u8]| -> Vec<_> {
            let to =
                |host| with_v4(&to_server(Family::V4, payload), |own| own.destination[3] = host);
            (1..=count).map(|host| (Family::V4, to(host))).collect()
        };
        make(&rig, &probe, &flows(b""));
        let passed = rig.frozen(|| {
            flows(&[0; 972])
                .iter()
                .cycle()
                .take(600)
                .for_each(|(family, own)| probe.send(*family, own));
            send_own(&rig, modem(Family::V4, 1), 600);
            arrived(&rig, &probe.link, "wan0")
        });
        assert!((QUOTA * 9 / 10..=QUOTA).contains(&passed), "{count} flows: {passed}");
    }
}

fn a_hard_quota_holds_between_ticks_and_for_all_that_crosses_the_link(io: &str) {
    let (rig, probe) = start(io, "", &[HARD]);
    eventually("the quota is spent", || {
        (0..400).for_each(|_| probe.send(Family::V4, &to_server(Family::V4, &[0; 972])));
        rig.per_link("state")[0] == "down"
    });
    let passed = arrived(&rig, &probe.link, "wan0");
    assert!((QUOTA / 3..=QUOTA).contains(&passed), "{passed}");

    let refused = || rig.status()["drops"]["quota"].as_u64().unwrap();
    let before = refused();
    for family in Family::BOTH {
        let client = client_address(family, 0);
        probe.send(family, &udp(client, modem(family, 1), 64, b""));
        probe.link.send(
            probe.wan,
            &[],
            family,
            &udp(server_address(family), client, 64, b"inward"),
        );
        send_own(&rig, modem(family, 1), 1);
    }
    eventually("all four are refused", || refused() == before + 4);
    assert_eq!(arrived(&rig, &probe.link, "wan0"), 0);
}

fn an_offloaded_flow_leaves_a_link_that_a_reload_forbids_it(io: &str) {
    [make_light, make_heavy].into_iter().for_each(|make| leaves_at_a_reload(io, make));
}

fn leaves_at_a_reload(io: &str, make: Make) {
    let (rig, probe) = start(io, "idle = '1m'\n[budget]\ninterval = '10s'", &["probe = false"; 2]);
    let packet = to_server(Family::V4, b"");
    make(&rig, &probe, &[(Family::V4, packet.clone())]);
    rig.edit("[[route]]", "[[route]]\nport = 9\nlinks = 'cable'\n[[route]]");
    rig.tell("reload");
    let second = Tap::open(&rig.lab.links[1], "near");
    rig.frozen(|| probe.send(Family::V4, &packet));
    second.next();
    assert_eq!(arrived(&rig, &probe.link, "wan0"), 0);
}

#[test]
fn the_hosts_own_traffic_counts_once_and_its_limit_outlasts_the_process() {
    let (mut rig, probe) = start("packet", "", &[HARD]);
    rig.end(Signal::TERM);
    rig.edit("[flows]", &format!("state = {:?}\n[flows]", rig.path("kept")));
    let send = |rig: &Rig, count| {
        Family::BOTH.into_iter().for_each(|family| send_own(rig, modem(family, 1), count));
        arrived(rig, &probe.link, "wan0")
    };
    let used = |rig: &Rig| rig.per_link("used_bytes")[0].as_u64().unwrap() as usize;
    rig.start();
    let before = used(&rig);
    assert_eq!(send(&rig, 25), 50_000);
    rig.end(Signal::TERM);
    assert_eq!(send(&rig, 25), 50_000);
    rig.start();
    assert_eq!(used(&rig) - before, 100_000);

    run(&rig.lab.forwarder, "nft flush ruleset");
    eventually("the table is back", || !run(&rig.lab.forwarder, "nft list tables").is_empty());
    let mut passed = 100_000;
    eventually("the quota is spent", || {
        passed += send(&rig, 100);
        rig.per_link("state")[0] == "down"
    });
    assert!(passed <= QUOTA, "{passed}");
    rig.end(Signal::KILL);
    assert_eq!(send(&rig, 1), 0);
    let link = &rig.lab.links[0];
    run(link, "ip neighbour flush all");
    assert!(!attempt(link, "ping -n -c1 -W0.2 fd00:1::1").status.success());
    eventually("neighbour discovery is answered", || {
        run(link, "ip neighbour").contains("fd00:1::1 dev near lladdr")
    });

    rig.configure("packet", 1, "", &["probe = false"]);
    rig.start();
    assert_eq!(send(&rig, 1), 2000);
}

#[test]
fn clean_removes_a_links_limits_once_no_forwarder_has_them() {
    let (mut rig, _probe) = start("packet", "", &[HARD]);
    let has_limits = |rig: &Rig| run(&rig.lab.forwarder, "nft list tables").contains("sapor_link_");
    rig.ask("clean");
    assert!(has_limits(&rig));
    rig.end(Signal::TERM);
    assert!(has_limits(&rig));
    assert_eq!(rig.ask("clean")["tables"], 1);
    assert!(!has_limits(&rig));
}

#[test]
fn the_host_starts_nothing_by_a_standby_link_that_is_held_back() {
    let probed = "standby = true\nprobe = { to = '198.19.0.1', interval = '50ms' }";
    let (rig, _probe) = start("packet", "", &["probe = false", probed]);
    let second = Tap::open(&rig.lab.links[1], "near");
    let forwarder = &rig.lab.forwarder;
    for family in Family::BOTH {
        run(forwarder, &format!("ip route add default via {}", modem(family, 2)));
        send_own(&rig, server_address(family), 1);
        assert_eq!(arrived(&rig, &second, "wan1"), 0);
        send_own(&rig, modem(family, 2), 1);
        run(forwarder, &format!("ping -n -c1 -W10 {}", modem(family, 2)));
        assert_eq!(arrived(&rig, &second, "wan1"), 1000);
    }
    eventually("a probe is answered", || !rig.per_link("probe_delay_seconds")[1].is_null());
    run(&rig.lab.server, "ping -n -c1 -W10 198.18.2.1");
    arrived(&rig, &second, "wan1");
    rig.tell("link down fibre");
    send_own(&rig, server_address(Family::V4), 1);
    assert_eq!(arrived(&rig, &second, "wan1"), 1000);
}

#[test]
fn a_command_is_answered_only_once_the_hosts_own_traffic_is_held_to_it() {
    let (mut rig, _probe) = start("packet", "", &["probe = false", "probe = false\nquota = '1GB'"]);
    rig.end(Signal::TERM);
    rig.start_behind(&["unshare", "--mount"], &[]);
    let (node, second) = (&rig.lab.forwarder, Tap::open(&rig.lab.links[1], "near"));
    let [text, program, real] =
        ["text", "slow", "nft"].map(|name| rig.path(name).display().to_string());
    std::fs::write(&text, format!("#!/bin/sh\n/bin/sleep 0.5\nexec {real} \"$@\"\n")).unwrap();
    run(node, &format!("install {text} {program}"));
    run(node, &format!("install /usr/sbin/nft {real}"));
    run(
        node,
        &format!("nsenter --mount --target {} mount --bind {program} /usr/sbin/nft", rig.pid()),
    );
    run(node, "ip route add default via 198.18.2.2");
    run(node, "ping -n -c1 -W10 198.18.2.2");
    arrived(&rig, &second, "wan1");
    let passes_after = |command: &str| {
        rig.tell(command);
        send_own(&rig, server_address(Family::V4), 1);
        arrived(&rig, &second, "wan1")
    };
    assert_eq!(["link down cable", "link up cable"].map(passes_after), [0, 1000]);
    rig.edit("quota = '1GB'", "");
    assert_eq!(passes_after("reload"), 1000);
    rig.edit("name = 'cable'", "name = 'cable'\nstandby = true");
    assert_eq!(passes_after("reload"), 0);
}

#[test]
fn an_nft_that_hangs_holds_up_no_probe_no_failover_and_no_quota() {
    let probed = "standby = true\nquota = '300kB'\nwhen_spent = 'never'\nprobe = { interval = '50ms', to = '198.18.2.2' }";
    let (mut rig, _probe) = start("packet", "", &["probe = false", probed]);
    rig.end(Signal::TERM);
    rig.start_behind(&["unshare", "--mount"], &[]);
    rig.status();
    let (node, second) = (&rig.lab.forwarder, Tap::open(&rig.lab.links[1], "near"));
    let [text, program, hung] =
        ["text", "nft", "hung"].map(|name| rig.path(name).display().to_string());
    std::fs::write(&text, format!("#!/bin/sh\necho $$ >>{hung}\nexec /bin/sleep 20\n")).unwrap();
    run(node, &format!("install {text} {program}"));
    let in_its_mounts = format!("nsenter --mount --target {}", rig.pid());
    run(node, &format!("{in_its_mounts} mount --bind {program} /usr/sbin/nft"));
    run(node, "ip route add default via 198.18.2.2");
    run(node, "ip address add 198.18.77.1/24 dev wan1");
    let hung = || std::fs::read_to_string(&hung).unwrap_or_default();
    std::thread::scope(|scope| {
        let reload = scope.spawn(|| rig.refuse("reload"));
        eventually("a change and a reload wait for it", || hung().lines().count() == 2);
        let used = rig.per_link("used_bytes")[1].clone();
        eventually("probes go on", || rig.per_link("used_bytes")[1] != used);
        rig.tell("link down fibre");
        send_own(&rig, server_address(Family::V4), 1);
        assert_eq!(arrived(&rig, &second, "wan1"), 1000);
        let mut passed = 0;
        eventually("the quota is spent", || {
            send_own(&rig, server_address(Family::V4), 100);
            passed += arrived(&rig, &second, "wan1");
            rig.per_link("state")[1] == "down"
        });
        assert!((QUOTA / 2..=QUOTA).contains(&passed), "{passed}");
        assert!(!rig.log().contains("nft failed"));

        run(node, &format!("{in_its_mounts} umount --lazy /usr/sbin/nft"));
        for pid in hung().lines() {
            kill_process(Pid::from_raw(pid.parse().unwrap()).unwrap(), Signal::KILL).unwrap();
        }
        assert!(reload.join().unwrap().contains("nft failed"));
    });
    eventually("it catches up", || run(node, "nft list ruleset").contains("198.18.77.0/24"));
}

#[test]
fn of_dhcp_only_the_hosts_own_requests_pass_a_spent_quota() {
    let (rig, probe) = start("packet", "", &[HARD]);
    eventually("the quota is spent", || {
        send_own(&rig, modem(Family::V4, 1), 100);
        rig.per_link("state")[0] == "down"
    });
    arrived(&rig, &probe.link, "wan0");
    for (family, client, server) in [(Family::V4, 68, 67), (Family::V6, 546, 547)] {
        for (from, to, passes) in [(client, server, true), (server, client, false)] {
            let bind = || Ok(UdpSocket::bind((family.join(0), from))?);
            let socket = rig.lab.forwarder.namespace.run(bind).unwrap();
            assert_eq!(socket.send_to(b"", (modem(family, 1), to)).is_ok(), passes, "{from}");
        }
    }
}

#[test]
fn links_that_share_an_interface_have_their_own_limits() {
    let mut rig = Rig::empty();
    rig.configure("packet", 1, "", &["probe = false", HARD]);
    run(&rig.lab.links[0], "ip address add 198.18.1.3/24 dev near");
    rig.edit("'wan1'", "'wan0'");
    rig.edit("['198.18.2.2', 'fd00:2::2']", "'198.18.1.3'");
    rig.start();
    let tap = Tap::open(&rig.lab.links[0], "near");
    eventually("the second link's quota is spent", || {
        send_own(&rig, "198.18.1.3".parse().unwrap(), 100);
        rig.per_link("state")[1] == "down"
    });
    assert!(arrived(&rig, &tap, "wan0") <= QUOTA);
    send_own(&rig, modem(Family::V4, 1), 1);
    assert_eq!(arrived(&rig, &tap, "wan0"), 1000);
}
