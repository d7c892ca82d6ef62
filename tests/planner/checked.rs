//! Plans against `replay`, on traffic that is far from what the models assume; and an operator's questions.

use etherparse::PacketBuilder;
use sapor_plan::workload::{Connection, Role, Traffic, Workload};

use super::pcap::{Frames, RAW, START, Style};
use super::*;

const INSIDE: &str = "--inside 198.18.0.0/24";

fn links(top: &str, fibre: &str, route: &str) -> String {
    format!(
        "{top}
        link = [
          {{ name = 'fibre', interface = 'a', via = '198.18.1.2', capacity = '10Mbit', {fibre} }},
          {{ name = 'cable', interface = 'b', via = '198.18.2.2', capacity = '5Mbit', download = '10Mbit' }},
          {{ name = 'lte', interface = 'c', via = '198.18.3.2', capacity = '20Mbit', download = '90Mbit', price = 2 }},
        ]
        [[route]]\nto = '0.0.0.0/0'\nlinks = ['fibre', 'cable', 'lte']\n{route}"
    )
}

/// The headers of a packet of so many IP bytes.
fn headers(flow: usize, bytes: u16, is_reply: bool, is_tcp: bool) -> Vec<u8> {
    let mut hosts = [[198, 18, 0, (flow >> 16) as u8], [198, 19, 0, 1]];
    let mut ports = [flow as u16 | 0x400, 80];
    hosts.rotate_left(is_reply.into());
    ports.rotate_left(is_reply.into());
    hosts[usize::from(!is_reply)][2] = u8::from(flow & 0x400 > 0);
    let builder = PacketBuilder::ipv4(hosts[0], hosts[1], 64);
    let mut packet = Vec::new();
    match is_tcp {
        true => builder.tcp(ports[0], ports[1], 0, 0).write(&mut packet, &[]).unwrap(),
        false => builder.udp(ports[0], ports[1]).write(&mut packet, &[]).unwrap(),
    }
    packet[2..4].copy_from_slice(&bytes.to_be_bytes());
    packet
}

fn pcap(mut frames: Frames) -> Vec<u8> {
    frames.sort();
    Style { snap: 40, ..RAW }.pcap(&frames, false)
}

/// A workload as a capture on a line of 100 Mbit/s would show it, with super-packets.
fn capture(name: &str, seconds: u64, is_tcp: bool) -> Vec<u8> {
    capture_of(Workload::named(name).unwrap(), seconds, is_tcp)
}

fn capture_of(workload: Workload, seconds: u64, is_tcp: bool) -> Vec<u8> {
    let workload = Workload { length: std::time::Duration::from_secs(seconds), ..workload };
    let mut frames = Frames::new();
    for (flow, connection) in workload.connections(1).iter().enumerate() {
        let Connection { bytes, fetches, pace, role, .. } = *connection;
        let rate = pace.map_or(12.5e6, |pace| pace.bytes_per_second());
        let size =
            if role == Role::Background { (rate as u64 / 4).clamp(60, 30_000) } else { 30_000 };
        for start in (0..fetches).map(|fetch| START + connection.due(fetch).as_micros() as u64) {
            frames.push((start, headers(flow, 100, false, is_tcp)));
            frames.extend((0..bytes).step_by(size as usize).map(|sent| {
                let time = start + 20_000 + (sent as f64 / rate * 1e6) as u64;
                (time, headers(flow, (bytes - sent).clamp(40, size) as u16, true, is_tcp))
            }));
        }
    }
    pcap(frames)
}

/// The share of the flows that a replay's first link did not take with a token.
fn replayed_overflow(workdir: &Workdir) -> f64 {
    let replay = workdir.json(&format!("replay sapor.toml in.pcap {INSIDE}"));
    let links = replay["links"].as_array().unwrap();
    let count = |link: &Value, field: &str| link[field].as_f64().unwrap();
    let all: f64 = links.iter().map(|link| count(link, "flows")).sum();
    1.0 - (count(&links[0], "flows") - count(&links[0], "forced_flows")) / all
}

#[track_caller]
fn assert_predicts(plan: &Value, replayed: f64) {
    let predicted = plan["routes"][0]["overflow"].as_f64().unwrap();
    assert!(
        (predicted - replayed).abs() <= (0.15 * replayed).max(0.01),
        "{replayed} in a replay, and {plan}"
    );
}

#[test]
fn a_plan_from_a_capture_or_its_profile_holds_in_a_replay_for_every_policy_and_rule() {
    let workdir = Workdir::new();
    workdir
        .write("in.pcap", capture("busy", 200, true))
        .text(&format!("measure in.pcap {INSIDE} --profile profile.toml"));
    for rule in ["sustained", "paper"] {
        for policy in
            ["ordered", "least-loaded", "weighted", "sticky-random", "threshold", "hash", "single"]
        {
            for (traffic, judge) in
                [(format!("in.pcap {INSIDE}"), "capture"), ("profile.toml".to_owned(), "sample")]
            {
                let config = links(
                    &format!("budget.rule = '{rule}'\nflows = {{ max = 9999, pin = '1s' }}"),
                    "download = '100Mbit'",
                    &format!("policy = '{policy}'"),
                );
                let line = format!("plan targets sapor.toml --traffic {traffic} --overflow 10%");
                let plan = workdir
                    .write("sapor.toml", config)
                    .json(&format!("{line} {}", if policy == "hash" { "" } else { "--write" }));
                let replayed = replayed_overflow(&workdir);
                assert_eq!(
                    (&plan["judged_by"], plan["goals_met"] == true),
                    (&judge.into(), replayed <= 0.1),
                    "{replayed} {plan}"
                );
                let at_most = plan["routes"][0]["overflow_at_most"].as_f64().unwrap();
                assert!(policy == "single" || at_most > 0.05, "a lower target would do: {plan}");
                assert_predicts(&plan, replayed);
            }
        }
    }
}

#[test]
fn a_plan_holds_in_a_replay_when_paused_connections_keep_their_links() {
    let workdir = Workdir::new();
    workdir
        .write("in.pcap", capture("busy", 200, true))
        .text(&format!("measure in.pcap {INSIDE} --profile profile.toml"));
    for traffic in [&format!("in.pcap {INSIDE}"), "profile.toml"] {
        let plan = workdir
            .write("sapor.toml", links("flows.max = 9999", "download = '100Mbit'", ""))
            .json(&format!("plan targets sapor.toml --traffic {traffic} --overflow 10% --write"));
        let replayed = replayed_overflow(&workdir);
        assert!(plan["goals_met"] == true && replayed <= 0.1, "{replayed} {plan}");
        assert_predicts(&plan, replayed);
    }
}

#[test]
fn the_profile_of_more_flows_than_its_sample_holds_predicts_as_well() {
    let workdir = Workdir::new();
    let workload = Workload::named("campus").unwrap().with(Traffic::Mice { per_second: 600.0 });
    workdir
        .write("in.pcap", capture_of(workload, 300, true))
        .text(&format!("measure in.pcap {INSIDE} --profile profile.toml"));
    for rule in ["sustained", "paper"] {
        workdir.write(
            "sapor.toml",
            links(&format!("budget.rule = '{rule}'"), "download = '60Mbit'", ""),
        );
        let plan = workdir.json("plan targets sapor.toml --traffic profile.toml --present");
        let replayed = replayed_overflow(&workdir);
        assert!(
            plan["judged_by"] == "sample" && warns(&plan, "keeps only some") && replayed > 0.05,
            "{plan}"
        );
        assert_predicts(&plan, replayed);
    }
}

#[test]
fn a_loss_goal_counts_only_what_would_not_slow_down() {
    let workdir = Workdir::new();
    workdir.write("sapor.toml", links("", "download = '30Mbit'", "policy = 'single'"));
    let line = format!("plan targets sapor.toml --traffic in.pcap {INSIDE} --loss 1%");
    let [tcp, udp] = [true, false]
        .map(|is_tcp| workdir.write("in.pcap", capture("busy", 60, is_tcp)).json(&line));
    assert_eq!(
        (&tcp["links"][0]["loss"], &tcp["links"][0]["target_percent"]),
        (&0.0.into(), &80.0.into())
    );
    assert!(tcp["goals_met"] == true && udp["goals_met"] == false, "{udp}");
    let replay = workdir.json(&format!("replay sapor.toml in.pcap {INSIDE}"));
    assert_near(
        &udp["links"][0]["loss"],
        replay["links"][0]["download"]["inelastic_loss"].as_f64().unwrap(),
        1e-6,
    );
}

#[test]
fn goals_that_cannot_be_met_get_the_capacity_that_would_meet_them() {
    let workdir = Workdir::new();
    workdir.write("in.pcap", capture("over", 120, false));
    for goals in ["--loss 1% --overflow 2%", "--overflow 2%", "--throughput 30Mbit"] {
        let config = links("", "download = '20Mbit'", "").replace("'cable', 'lte'", "'cable'");
        let line = format!("plan targets sapor.toml --traffic in.pcap {INSIDE} {goals}");
        workdir
            .write("sapor.toml", &config)
            .refuses(&format!("{line} --write"), "goals are not met");
        assert_eq!(workdir.read("sapor.toml"), config.as_bytes());
        assert!(workdir.text(&line).contains("fibre needs a capacity of"));
        let needed = workdir.json(&line)["routes"][0]["needed_download_bps"].as_f64().unwrap();
        for (download, is_met) in [(needed, true), (0.7 * needed, false)] {
            let rates = format!("capacity = '{}bit', download = '{download}bit'", download / 2.0);
            workdir.write(
                "sapor.toml",
                config.replace("capacity = '10Mbit', download = '20Mbit'", &rates),
            );
            assert_eq!(workdir.json(&line)["goals_met"], is_met, "{goals} with {download}");
        }
    }
}

#[test]
fn a_throughput_goal_is_written_as_the_min_rate_of_links_that_can_pass_flows_on() {
    // Each of these would have the link to itself for 20 s, and together they offer 0.6 of it.
    let profile = "[traffic]\ndirection = 'download'\nelastic = true\narrival_rate = 0.03\nduration = '20s'\nrate = '20Mbit'\ndeviation = 0";
    let line = "plan targets sapor.toml --traffic profile.toml --throughput 8Mbit";
    for (top, present) in
        [("", ""), ("forwarder = { io = 'kernel', interfaces = 'lan0' }", ", min_rate = '1Mbit'")]
    {
        let config = links(top, &format!("download = '20Mbit'{present}"), "");
        let workdir = Workdir::new();
        workdir
            .write("profile.toml", profile)
            .write("sapor.toml", config.replace("'cable', 'lte'", "'lte'"));
        assert!(workdir.text(&format!("{line} --write")).contains("8 Mbit/s, for 2 at once"));
        let written = String::from_utf8(workdir.read("sapor.toml")).unwrap();
        assert!(
            written.matches("min_rate").count() == 1 && written.contains("min_rate = \"8Mbit\"")
        );

        let plan = workdir.json(&format!("{line} --present"));
        let fibre = &plan["links"][0];
        assert!(plan["goals_met"] == true && fibre["min_rate_bps"] == 8e6, "{plan}");
        // Drawn flows do not slow down, so two places are Erlang's.
        assert_near(&plan["routes"][0]["overflow"], 0.18 / 1.78, 0.15);
        // Two places that are busy for 1 - 1 / (1 + r + r²) of the time give (1 + r) / (1 + 2r) of the capacity.
        let idle = 1.0 - fibre["download_load_bps"].as_f64().unwrap() / 20e6;
        let load = (1.0 / idle - 0.75).sqrt() - 0.5;
        let exact = 20e6 * (1.0 + load) / (1.0 + 2.0 * load);
        // A plan errs low, as it takes each busy period's first seconds to be unlimited.
        let speed = fibre["download_throughput_bps"].as_f64().unwrap();
        assert!((0.95 * exact..exact).contains(&speed), "{speed} against {exact}");
    }
}

#[test]
fn a_throughput_goal_leaves_a_download_its_speed() {
    // Flows as fast as the link share it as a processor is shared, and get its capacity less its load.
    let profile = "[traffic]\ndirection = 'download'\nelastic = true\narrival_rate = 2\nduration = '0.3s'\nrate = '100Mbit'\ndeviation = 0";
    let workdir = Workdir::new();
    workdir.write("profile.toml", profile).write(
        "sapor.toml",
        links("", "download = '100Mbit'", "").replace("'cable', 'lte'", "'lte'"),
    );
    let plan = workdir.json("plan targets sapor.toml --traffic profile.toml --throughput 55Mbit");
    let fibre = &plan["links"][0];
    assert!(plan["goals_met"] == true && fibre["model"] == "elastic", "{plan}");
    assert_near(&fibre["model_target_percent"], 45.0, 0.005);
    assert_near(
        &fibre["download_throughput_bps"],
        100e6 - fibre["download_load_bps"].as_f64().unwrap(),
        1e-6,
    );
    assert_near(&fibre["download_load_bps"], 45e6, 0.03);
    let plan = workdir
        .json("plan targets sapor.toml --traffic profile.toml --throughput 95Mbit --present");
    assert!(
        plan["goals_met"] == false
            && plan["links"][0]["target_percent"] == 80.0
            && warns(&plan, "lte is no faster")
    );
}

#[test]
fn a_price_gives_the_months_cost_the_quotas_days_and_the_95th_percentile() {
    // Forty periods of five minutes, in which one flow sends 1000 to 1039 bytes a second. It overflows twice.
    let frames = (0..=12_000).map(|second: u64| {
        (START + second * 1_000_000, headers(1, 1000 + (second / 300) as u16, false, true))
    });
    let config = links("flows.idle = '2s'", "tokens = 0", "")
        .replace("'10Mbit' }", "'10Mbit', tokens = 0 }")
        .replace("price = 2", "price = 2, quota = '1GB'");
    let workdir = Workdir::new();
    workdir.write("in.pcap", pcap(frames.collect())).write("sapor.toml", config);
    let plan = workdir.json("plan targets sapor.toml --traffic in.pcap --present");
    for lte in [&plan["links"][2], &workdir.json("replay sapor.toml in.pcap")["links"][2]] {
        assert_near(&lte["monthly_bytes"], 1019.5 * 30.0 * 86_400.0, 0.001);
        assert_near(&lte["monthly_cost"], 2.0 * 2.6425, 0.001);
        assert_near(&lte["quota_days"], 1e9 / 1019.5 / 86_400.0, 0.001);
        assert_eq!(
            (&lte["quota_lasts"], &lte["p95_load_bps"]),
            (&false.into(), &(8.0 * 1037.0).into())
        );
    }
    assert!(
        workdir
            .text("plan targets sapor.toml --traffic in.pcap --present")
            .contains("spent in 11.4 days")
    );
}

#[test]
fn cost_falls_and_service_with_it_as_the_target_rises() {
    let workdir = Workdir::new();
    workdir.write("in.pcap", capture("over", 100, true)).write(
        "sapor.toml",
        links("", "download = '40Mbit'", "").replace("'cable', 'lte'", "'lte'"),
    );
    let plan = workdir.json(&format!(
        "plan targets sapor.toml --traffic in.pcap {INSIDE} --svg cost.svg --csv cost.csv"
    ));
    let at = |point: usize, field: &str| plan["curve"][point][field].as_f64().unwrap();
    assert!(at(0, "monthly_cost") > 5.0 * at(9, "monthly_cost"));
    assert!(at(0, "download_throughput_bps") > 2.0 * at(9, "download_throughput_bps"));
    assert_eq!(
        (at(7, "target_percent"), Some(at(7, "monthly_cost"))),
        (80.0, plan["monthly_cost"].as_f64())
    );
    assert!(String::from_utf8(workdir.read("cost.svg")).unwrap().contains("cost in 30 days"));
    assert!(workdir.read("cost.csv").starts_with(b"target_percent,monthly_cost,"));
}

#[test]
fn a_profile_that_does_not_fit_the_configuration_or_itself_says_so() {
    let workdir = Workdir::new();
    workdir
        .write("in.pcap", capture("light", 30, true))
        .text("measure in.pcap --idle 5s --key hosts --profile profile.toml");
    workdir.write("sapor.toml", links("", "", "").replace("198.18.2.2", "fd00:2::2"));
    let line = "plan targets sapor.toml --traffic profile.toml --present";
    let plan = workdir.json(line);
    assert!(
        ["`idle` of 5s", "`key` hosts", "cable carries no IPv4"]
            .iter()
            .all(|words| warns(&plan, words)),
        "{plan}"
    );
    assert_eq!(plan["routes"][0]["chain"][1]["share"], 0.0);

    let profile = String::from_utf8(workdir.read("profile.toml")).unwrap();
    let plan = workdir
        .write("profile.toml", profile.replace("arrival_rate = 0", "arrival_rate = 1"))
        .json(line);
    assert!(
        plan["judged_by"] == "random_flows" && warns(&plan, "times the load of the entries"),
        "{plan}"
    );
    workdir
        .write("profile.toml", profile.replace(" elastic ", " elastic /"))
        .refuses(line, "flow 1 of the sample is damaged");
}
