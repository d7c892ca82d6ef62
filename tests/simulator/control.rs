//! `failback`, `hold_down`, `quota` and `pin` in `simulate` and `replay`, against closed forms.

use super::common::links_and_route;
use super::pcap::{Frames, RAW, START, packet};
use super::*;

const ROOMY: &str = "tokens = 999";
/// The mean load of `entry(22.1, "")`, whose flows last 10 s.
const LOAD: f64 = 20e6;

#[test]
fn with_failback_flows_return_over_its_time_instead_of_ending_where_they_are() {
    let config = links_and_route(&[ROOMY, ROOMY]) + "failback = '4s'";
    let outcome = simulate(&config, &entry(22.1, ""), "--fail fibre:25s/100s --flows 1e5");
    // A flow returns at a time that is even over 4 s and then up to a second late, unless it ends first.
    let lives_on = |span: f64| 10.0 / span * (1.0 - (-span / 10.0).exp());
    let returns = lives_on(4.0) * lives_on(1.0);
    assert_agrees(
        &outcome["links"][1]["load_bps"],
        LOAD * (25.0 + 10.0 * (1.0 - returns)) / 100.0,
        0.02,
    );
    assert_near(
        &outcome["returned_flows"],
        outcome["moved_flows"].as_f64().unwrap() * returns,
        0.05,
    );
}

#[test]
fn a_link_that_flaps_is_held_down_as_long_as_its_setting_says() {
    // It is up for 70 s at a time, which is under twelve times 6 s and over twelve times 5 s. Each
    // failure then doubles the hold-down, until that is longer than the link ever stays up.
    let [held, trusted] = ["6s", "5s"].map(|hold_down| {
        let config = links_and_route(&[&format!("{ROOMY}\nhold_down = '{hold_down}'"), ROOMY]);
        simulate(
            &format!("budget.interval = '1s'\n{config}"),
            &entry(2.21, ""),
            "--fail fibre:10s/80s --flows 3e4",
        )
    });
    assert_eq!(mean(&held["flow_blocking"]), 1.0);
    assert_agrees(&trusted["flow_blocking"], 10.0 / 80.0, 0.05);
}

#[test]
fn a_link_carries_its_quota_and_what_its_flows_then_have_left_in_each_month() {
    // Flows of 1000 s and 80 kbit/s, ten at a time, for two days. The quota is spent in the warm-up, and once more.
    let profile =
        "[[traffic]]\narrival_rate = 0.01\nduration = '1000s'\nrate = '80kbit'\ndeviation = 0";
    let links = links_and_route(&[&format!("{ROOMY}\nquota = '1GB'\nreset_day = 2"), ROOMY]);
    let config = format!("budget.interval = '10s'\nflows.idle = '20s'\n{links}");
    let outcome = simulate(&config, profile, "--time 40d");
    let left = 10.0 * 1000.0 * 80e3;
    assert_agrees(&outcome["links"][0]["load_bps"], (1e9 * 8.0 + left) / (2.0 * 86_400.0), 0.02);
    assert!(outcome["model"].is_null());
}

/// Replays flows that each send 1000 bytes at these tenths of a second, and gives the links' packets.
pub fn replayed(config: &str, flags: &str, flows: &[Vec<u64>]) -> Vec<Value> {
    let each = (0..).zip(flows).flat_map(|(flow, times)| {
        times
            .iter()
            .map(move |time| (START + time * 100_000 + u64::from(flow), packet(flow, 1000, false)))
    });
    let mut frames: Frames = each.collect();
    frames.sort();
    let workdir = Workdir::new();
    workdir.write("in.pcap", RAW.pcap(&frames, false)).write("sapor.toml", config);
    let replay = workdir.json(&format!("replay sapor.toml in.pcap {flags}"));
    replay["links"].as_array().unwrap().iter().map(|link| link["packets"].clone()).collect()
}

#[test]
fn a_replay_honours_failback_hold_down_quota_and_pin() {
    let steady = [(0..300).collect::<Vec<u64>>()];
    let roomy = links_and_route(&[ROOMY, ROOMY]);
    assert_eq!(replayed(&roomy, "--fail fibre:5s/20s", &steady), [150, 150]);
    let back = replayed(&format!("{roomy}failback = '1ms'"), "--fail fibre:5s/20s", &steady);
    assert!((240..=250).contains(&back[0].as_u64().unwrap()), "{back:?}");

    // A flow each second. The link is down from 9 s to 10 s, from 19 s to 20 s, and so on.
    let singles: Vec<Vec<u64>> = (0..29).map(|second| vec![10 * second]).collect();
    assert_eq!(replayed(&roomy, "--fail fibre:1s/10s", &singles), [22, 7]);
    assert_eq!(replayed(&links_and_route(&["quota = '12kB'", ROOMY]), "", &singles), [12, 17]);

    // The second flow overflows, and wakes when the first has ended.
    let pausing = [vec![0], vec![1, 100]];
    let one_token = links_and_route(&["tokens = 1", ROOMY]);
    assert_eq!(replayed(&one_token, "", &pausing), [1, 2]);
    assert_eq!(replayed(&format!("flows.pin = '1s'\n{one_token}"), "", &pausing), [2, 1]);
}

#[test]
fn a_setting_that_a_command_cannot_honour_is_named() {
    let workdir = Workdir::new();
    workdir
        .write("in.pcap", RAW.pcap(&super::pcap::steady(), false))
        .write("profile.toml", entry(5.0, ""));
    let commands = [
        "simulate sapor.toml --traffic profile.toml --flows 200",
        "replay sapor.toml in.pcap",
        "plan targets sapor.toml --traffic profile.toml --present",
    ];
    for (top, link, setting, warned) in [
        ("", "", "warning", [false; 3]),
        ("forwarder = { io = 'kernel', interfaces = 'lan0' }", "", "warning", [false; 3]),
        ("forwarder.state = '/var/lib/sapor/state'", "quota = '1TB'", "`state`", [true; 3]),
        ("", "probe.delay = '100ms'", "`probe`", [true; 3]),
        ("flows.pin = '1m'", "", "`pin`", [true, false, false]),
        ("", "quota = '1TB'", "would spend its `quota`", [false, false, true]),
    ] {
        workdir.write("sapor.toml", format!("{top}\n{}", links_and_route(&[link, ""])));
        let errors = commands.map(|command| workdir.pipe(command, b"").err);
        assert_eq!(errors.each_ref().map(|error| error.contains(setting)), warned, "{errors:?}");
    }
}

#[test]
fn the_traffic_of_a_rule_meets_its_own_links_budget() {
    let config = links_and_route(&[ROOMY, "tokens = 10", ROOMY])
        + "[[route]]\nprotocol = 'udp'\nlinks = ['cable', 'lte']";
    let outcome = simulate(&config, &(entry(30.0, "") + &entry(10.0, "rule = 1")), "--flows 2e5");
    assert_eq!(
        (&outcome["routes"][1]["rule"], mean(&outcome["routes"][0]["flow_blocking"])),
        (&1.into(), 0.0)
    );
    assert_agrees(&outcome["routes"][1]["flow_blocking"], erlang_b(10.0, 10), 0.05);
}

#[test]
fn a_standby_link_carries_just_what_the_outages_give_it() {
    let config = links_and_route(&["tokens = 5", "standby = true\ntokens = 999"]);
    let outcome = simulate(&config, &entry(22.1, ""), "--fail fibre:25s/100s --flows 1e5");
    // Its flows stay to their ends, which are 10 s off on average.
    assert_agrees(&outcome["links"][1]["load_bps"], LOAD * (25.0 + 10.0) / 100.0, 0.02);
}

#[test]
fn a_paced_link_carries_its_ration_and_no_more() {
    // A day's ration is 95% of the quota over 32, and the link is offered twice that.
    let quota = LOAD / 2.0 / 8.0 * 86_400.0 * 32.0 / 0.95;
    let link = format!("tokens = 999\npace = true\nquota = '{quota:.0}B'");
    let config = format!(
        "budget.interval = '10s'\nflows.idle = '10s'\n{}",
        links_and_route(&["tokens = 0", &link])
    );
    let traffic =
        "[[traffic]]\narrival_rate = 0.01\nduration = '100s'\nrate = '20Mbit'\ndeviation = 0";
    let outcome = simulate(&config, traffic, "--time 200d");
    assert_agrees(&outcome["links"][1]["load_bps"], LOAD / 2.0, 0.01);
}
