//! `check`, `run` and `status` as a user meets them.

use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use rustix::process::Signal;
use sapor_core::wire::Family;
use sapor_lab::{load, server};
use sapor_linux::io::bpf;
use sapor_linux::io::xdp::coalesce::Pollers;

use crate::craft::{Probe, to_server};
use crate::rig::{Rig, SAPOR, attempt, eventually, run, text};
use crate::traffic::steady;

on_every_back_end!(
    an_idle_forwarder_sleeps,
    it_leaves_nothing_in_the_kernel_however_it_ends_and_starts_again
);

pub const AS_NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

/// A copy of the binary that any user can run.
pub fn public_copy(directory: &std::path::Path) -> String {
    std::fs::set_permissions(directory, PermissionsExt::from_mode(0o755)).unwrap();
    let copy = directory.join("sapor").display().to_string();
    // Not by `fs::copy`: another test's child could inherit the open file, and keep it from running.
    assert!(std::process::Command::new("install").args([SAPOR, &copy]).status().unwrap().success());
    copy
}

/// Over a second without traffic, the workers must hardly run at all.
pub fn assert_sleeps(rig: &Rig) {
    let running_time = || -> Duration {
        let threads = std::fs::read_dir(format!("/proc/{}/task", rig.pid())).unwrap();
        let ticks = threads
            .filter_map(|thread| std::fs::read_to_string(thread.unwrap().path().join("stat")).ok())
            .map(|stat| {
                stat.rsplit(')')
                    .next()
                    .unwrap()
                    .split(' ')
                    .skip(12)
                    .take(2)
                    .map(|field| field.parse::<u64>().unwrap())
                    .sum::<u64>()
            });
        Duration::from_millis(ticks.sum::<u64>() * 1000 / rustix::param::clock_ticks_per_second())
    };
    let before = running_time();
    std::thread::sleep(Duration::from_secs(1));
    let used = running_time().saturating_sub(before);
    assert!(used <= Duration::from_millis(50), "it ran for {used:?} of a second");
}

fn an_idle_forwarder_sleeps(io: &str) {
    let mut rig = Rig::empty();
    rig.configure(io, 2, "pin = '10m'", &["", "", ""]);
    rig.edit("max = 50_000", "");
    rig.start();
    run(&rig.lab.client, "ping -n -c1 -W10 198.19.0.1");
    eventually("the flow is pinned", || rig.status()["pinned_flows"] == 1);
    assert_sleeps(&rig);
}

fn kernel_state(rig: &Rig) -> String {
    let lines =
        ["nft list ruleset", "ip -d link", "ip rule", "ip route", "ip -6 route", "tc qdisc"];
    let node = &rig.lab.forwarder;
    let ports = ["lan0", "wan0"].map(|name| node.interface(name).unwrap().index);
    let programs =
        ports.map(|index| node.namespace.run(|| Ok(bpf::count_at_ingress(index)?)).unwrap());
    format!("{}{programs:?}", lines.map(|line| run(node, line)).concat())
}

fn it_leaves_nothing_in_the_kernel_however_it_ends_and_starts_again(io: &str) {
    let mut rig = Rig::empty();
    let before = kernel_state(&rig);
    rig.configure(io, 2, "", &[""]);
    for signal in [Signal::KILL, Signal::TERM, Signal::INT] {
        rig.start();
        assert_ne!(kernel_state(&rig), before);
        run(&rig.lab.client, "ping -n -c1 -W10 fd00:19::1");
        let status = rig.end(signal);
        assert_eq!(
            (status.success(), rig.path("control").exists()),
            (signal != Signal::KILL, signal == Signal::KILL)
        );
        eventually("the kernel is as it was", || kernel_state(&rig) == before);
    }
}

#[test]
fn a_veth_is_polled_by_a_timer_only_while_its_worker_is_behind() {
    let mut rig = Rig::new("xdp", 1, &[""]);
    let probe = Probe::new(&rig.lab);
    let lan = rig.lab.forwarder.interface("lan0").unwrap().index;
    let pollers = rig.lab.forwarder.namespace.run(|| Ok(Pollers::of(lan)?)).unwrap();
    let fall_behind = |rig: &Rig| {
        eventually("the queue is coalesced", || {
            rig.frozen(|| {
                (0..1500).for_each(|_| probe.send(Family::V4, &to_server(Family::V4, b"")))
            });
            probe.outcome(Family::V4);
            pollers.any_coalesces().unwrap()
        })
    };
    probe.outcome(Family::V4);
    assert!(!pollers.any_coalesces().unwrap());
    fall_behind(&rig);
    eventually("it is not, again", || !pollers.any_coalesces().unwrap());
    fall_behind(&rig);
    rig.process = None;
    eventually("the setting has gone with the process", || pollers.numbers().unwrap().is_empty());
}

#[test]
fn auto_says_what_it_chose_and_why() {
    let rig = Rig::new("auto", 1, &[""]);
    eventually("it says so", || rig.log().contains("back end packet: it works on any Ethernet"));
    assert!(
        text(&rig.sapor("", "check").stdout).contains("back end packet: it works on any Ethernet")
    );

    rig.configure("xdp", 3, "", &[""]);
    let plan: serde_json::Value =
        serde_json::from_slice(&rig.sapor("", "check --json").stdout).unwrap();
    assert_eq!((plan["io"].as_str(), plan["workers"].as_u64()), (Some("xdp"), Some(2)));
    assert!(plan["why"].as_str().unwrap().contains("fewer queues (2) than workers (3)"));
}

#[test]
fn status_shows_loads_and_keeps_tokens_and_grades_for_v() {
    // Each flow is 20 packets a second of 228 or 248 bytes: 38.08 kbit/s on average.
    let rig = Rig::new("packet", 1, &["target = '400kbit'\ntokens = 10", "target = '4Mbit'"]);
    let _server = server::start(&rig.lab).unwrap();
    let _load = load::start(&rig.lab, steady(40, 400));
    let near = |value: &serde_json::Value, expected: f64| {
        (value.as_f64().unwrap() / expected - 1.0).abs() < 0.05
    };
    eventually("the figures are those of the load", || {
        let status = rig.status();
        let [fibre, cable] = [&status["links"][0], &status["links"][1]];
        [
            (&fibre["load_bps"], 380_800.0),
            (&cable["mean_flow_rate_bps"], 38_080.0),
            (&status["gsf_t"], 0.75),
        ]
        .iter()
        .all(|&(value, expected)| near(value, expected))
            && (status["gsf_f"] == 0.75 && fibre["gsf_f"] == 0.75 && cable["gsf_f"] == 0.0)
            && (fibre["target_bps"] == 400_000
                && fibre["overflowed_flows"] == 30
                && cable["flows"] == 30)
            && (fibre["full"]["cause"] == "fixed_tokens" && cable["full"].is_null())
            && cable["tokens"].as_u64() >= Some(75)
            && (300_000..1_200_000).contains(&cable["sustained_load_bps"].as_u64().unwrap())
    });
    let [brief, verbose] = ["status", "status -v"].map(|command| rig.tell(command));
    for part in ["% of 400 kbit/s", "fibre    full: it has its fixed number", "drops    none"] {
        assert!(brief.contains(part) && verbose.contains(part), "{part}: {brief}{verbose}");
    }
    for part in ["token", "GSF", "40 active"] {
        assert!(!brief.contains(part) && verbose.contains(part), "{part}: {brief}{verbose}");
    }
}

#[test]
fn status_leads_with_which_links_work_since_when_how_full_they_are_and_their_use() {
    let rig = Rig::new("packet", 1, &["target = '8Mbit'\nprobe = false", "probe = false"]);
    run(&rig.lab.client, "ping -n -c1 -W10 -s 972 198.19.0.1");
    let seconds = |link: usize| rig.per_link("state_seconds")[link].as_u64().unwrap();
    eventually("the links have been up for a while", || seconds(1) >= 3);
    let told = std::time::Instant::now();
    rig.tell("link down cable");
    assert!(seconds(1) <= told.elapsed().as_secs() && seconds(0) >= 3);

    let status = rig.tell("status");
    let words = |line: usize| Vec::from_iter(status.lines().nth(line).unwrap().split_whitespace());
    let heading = ["link", "state", "for", "upload/target", "download/target", "flows", "used"];
    assert_eq!(words(0), heading);
    assert!(
        matches!(words(1)[..], ["fibre", "up", time, "0%", "of", "8", "Mbit/s", .., "2", "kB"]
            if humantime::parse_duration(time).unwrap().as_secs() >= 3),
        "{status}"
    );
    assert_eq!(words(2)[..2], ["cable", "down"]);
    assert!(
        status.contains("cable    down (operator): `sapor link up` brings it back"),
        "{status}"
    );
    assert!(status.lines().all(|line| line.len() <= 80), "{status}");
}

#[test]
fn only_its_owner_can_use_the_control_socket() {
    let rig = Rig::new("packet", 1, &[""]);
    let sapor = public_copy(rig.directory.path());
    let control = rig.path("control");
    assert_eq!(control.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    for mode in [0o600, 0o666] {
        std::fs::set_permissions(&control, PermissionsExt::from_mode(mode)).unwrap();
        let output = attempt(
            &rig.lab.forwarder,
            &format!("{AS_NOBODY} {sapor} status --control {}", control.display()),
        );
        assert!(
            output.stdout.is_empty() && text(&output.stderr).contains("only for the user who runs"),
            "{output:?}"
        );
    }
    let _silent = std::os::unix::net::UnixStream::connect(&control).unwrap();
    assert_eq!(rig.status()["io"], "packet");
}

#[test]
fn a_second_forwarder_is_refused_and_the_first_goes_on() {
    let rig = Rig::new("packet", 1, &[""]);
    assert!(text(&rig.sapor("timeout 20", "run").stderr).contains("another process is listening"));
    rig.edit("/control", "/other");
    assert!(
        text(&rig.sapor("timeout 20", "run").stderr)
            .contains("another sapor is already forwarding on lan0")
    );
    rig.edit("/other", "/control");
    run(&rig.lab.client, "ping -n -c1 -W10 198.19.0.1");
    assert_eq!(rig.status()["sent_packets"], 2);
}

#[test]
fn what_the_host_rules_out_is_reported_with_its_line_before_anything_is_touched() {
    let rig = Rig::empty();
    let before = kernel_state(&rig);
    let refused = |wrapper: &str, parts: &[&str]| {
        for command in ["check", "run"] {
            let output = rig.sapor(&format!("timeout 20 {wrapper}"), command);
            let message = text(&output.stderr);
            assert!(
                output.status.code() == Some(1) && parts.iter().all(|part| message.contains(part)),
                "{message}"
            );
            assert!(!rig.path("control").exists());
        }
        rig.configure("packet", 1, "", &[""]);
    };
    rig.configure("packet", 1, "", &[""]);
    for (from, to, parts) in [
        (
            "'wan0'",
            "'wam0'",
            ["sapor.toml:12:13: there is no interface named \"wam0\"", "did you mean `wan0`?"],
        ),
        ("'lan0'", "'lo'", ["sapor.toml:2:15: lo is not an Ethernet", "hint: "]),
        (
            "198.18.1.2",
            "198.18.2.2",
            [
                "sapor.toml:14:8: the next hop 198.18.2.2 is not on a subnet",
                "wan0 is on 198.18.1.0/24",
            ],
        ),
        (
            "fd00:1::2",
            "fd00:1::1",
            ["sapor.toml:14:22: fd00:1::1 is this host's own", "other end of wan0"],
        ),
        ("/control", "/sapor.toml", ["sapor.toml:5:11: ", "exists and is not a socket"]),
    ] {
        rig.edit(from, to);
        refused("", &parts);
    }
    refused("setpriv --bounding-set -net_raw", &["lacks CAP_NET_RAW", "setcap"]);
    rig.edit("'packet'", "'xdp'");
    refused(
        "setpriv --bounding-set -bpf,-sys_admin",
        &["sapor.toml:3:6: xdp cannot be used", "CAP_BPF", "io = \"packet\""],
    );
    rig.configure("packet_offload", 1, "", &[""]);
    refused(
        "setpriv --bounding-set -bpf,-sys_admin",
        &["sapor.toml:6:11: offload cannot be used", "CAP_BPF", "offload = false"],
    );
    assert_eq!(kernel_state(&rig), before);
    for setting in ["ipv4/conf/wan0/forwarding", "ipv6/conf/all/forwarding"] {
        rig.lab.forwarder.set(&[(setting, "1")]).unwrap();
        refused(
            "",
            &[
                "would be forwarded twice",
                &format!("sysctl -w net.{}=0", setting.replace('/', ".")),
            ],
        );
        rig.lab.forwarder.set(&[(setting, "0")]).unwrap();
    }
    assert!(rig.tell("check").ends_with("The configuration is good.\n"));
    assert!(text(&rig.sapor("", "status").stderr).contains("no forwarder is listening"));
}

#[test]
fn what_would_carry_no_traffic_draws_a_warning() {
    let mut rig = Rig::empty();
    rig.configure("packet", 1, "", &["", ""]);
    rig.edit("interfaces = ['lan0']", "");
    rig.edit(", \"cable\"]", "]");
    rig.edit("198.19.0.0/16", "198.18.1.0/24");
    rig.edit("198.18.1.2", "198.18.1.99");
    let output = rig.sapor("", "check");
    let warnings = text(&output.stderr);
    let verdict =
        format!("The configuration can run, with {} warnings.\n", warnings.lines().count());
    assert!(text(&output.stdout).ends_with(&verdict), "{output:?}");
    for part in
        ["list the LAN's", "no route uses the link cable", "198.18.1.0/24 is connected to wan0"]
    {
        assert!(warnings.contains(part), "{warnings}");
    }
    rig.start();
    eventually("it says so", || {
        rig.log().contains("next hop 198.18.1.99 of link fibre does not answer")
    });
    assert_eq!(rig.log().matches("does not answer").count(), 1);
}
