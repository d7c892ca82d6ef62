//! `sapor plan targets`.

use std::os::unix::fs::PermissionsExt;

use super::pcap::{RAW, packet, steady};
use super::*;

pub const TWO_LINKS: &str = r#"# Our uplinks
[[link]]
name = "fibre"
interface = "wan0"
via = "198.18.1.2"
capacity = "100Mbit"   # as billed
target   = "80%"       # a guess

[[link]]
  name = "lte"
  interface = "wan1"
  capacity = "50Mbit"  # on a good day
  via = "198.18.2.2"

[[route]]
to = "0.0.0.0/0"
links = ["fibre", "lte"]
"#;

/// A profile in the first format, as a person types it: 90 flows of 1 Mbit/s at a time.
pub const PROFILE: &str =
    "[traffic]\narrival_rate = 9\nduration = \"10s\"\nrate = \"1Mbit\"\ndeviation = 0\n";
const PLAN: &str = "plan targets sapor.toml --traffic profile.toml";

fn workdir_with(config: &str, profile: &str) -> Workdir {
    let workdir = Workdir::new();
    workdir.write("sapor.toml", config).write("profile.toml", profile);
    workdir
}

pub fn erlang_b(offered: f64, slots: u32) -> f64 {
    (1..=slots)
        .fold(1.0, |blocking, slot| offered * blocking / (f64::from(slot) + offered * blocking))
}

/// Flows of one rate on a link that fits `servers` of them are an M/M/c queue. What would be lost is
/// the share of flows that are queued.
fn loss_of_equal_flows(offered: f64, servers: u32) -> f64 {
    let b = erlang_b(offered, servers);
    let load = offered / f64::from(servers);
    let queued = b / (1.0 - load * (1.0 - b)) * load / (1.0 - load);
    queued / (offered + queued)
}

#[test]
fn the_first_guess_for_loss_is_bonalds_and_the_run_is_beside_erlang() {
    let plan = workdir_with(&format!("budget.rule = 'paper'\n{TWO_LINKS}"), PROFILE)
        .json(&format!("{PLAN} --loss 1%"));
    let [fibre, lte] = [&plan["links"][0], &plan["links"][1]];
    for (link, servers) in [(fibre, 100), (lte, 50)] {
        assert_eq!(link["model"], "bonald");
        let target = link["model_target_percent"].as_f64().unwrap() / 100.0 * f64::from(servers);
        assert!(
            loss_of_equal_flows(target, servers) <= 0.01
                && loss_of_equal_flows(target + 0.001 * f64::from(servers), servers) > 0.01
        );
    }
    let route = &plan["routes"][0];
    let slots = fibre["target_percent"].as_f64().unwrap();
    let model = route["model_overflow"].as_f64().unwrap();
    assert!((erlang_b(90.0, slots.ceil() as u32)..=erlang_b(90.0, slots as u32)).contains(&model));
    assert_near(&route["overflow"], model, 0.15);
    let carried = [fibre, lte].map(|link| link["load_bps"].as_f64().unwrap() / 1e6);
    assert_near(&(carried[0] + carried[1]).into(), 90.0, 0.02);
    let loss = loss_of_equal_flows(carried[0], 100);
    assert_near(&fibre["model_loss"], loss, 1e-8);
    assert_near(&fibre["flow_throughput_bps"], 1e6 * (1.0 - loss), 1e-8);
    assert!(plan["goals_met"] == true && fibre["loss"].as_f64().unwrap() <= loss);
}

#[test]
fn an_overflow_goal_alone_gives_the_lowest_target_that_meets_it() {
    let workdir = workdir_with(
        &format!("budget.rule = 'paper'\n{TWO_LINKS}"),
        &PROFILE.replace("= 0", "= '1Mbit'"),
    );
    let plan = workdir.json(&format!("{PLAN} --overflow 10%"));
    assert_eq!(plan["links"][0]["model"], "hayward");
    // With a cv of 1, 90 flows act as 45 of twice the rate.
    let target = plan["links"][0]["target_percent"].as_f64().unwrap();
    let between = |slots: f64, overflow: f64| {
        (erlang_b(45.0, slots.ceil() as u32)..=erlang_b(45.0, slots as u32)).contains(&overflow)
    };
    assert!(between(target / 2.0, plan["routes"][0]["model_overflow"].as_f64().unwrap()));
    // The engine itself meets the goal there, and with a tenth less it does not.
    let [planned, lower] = [target, 0.9 * target].map(|target| {
        let links = TWO_LINKS.replace("80%", &format!("{target}%"));
        workdir.write("sapor.toml", format!("budget.rule = 'paper'\n{links}"));
        let outcome = workdir.json("simulate sapor.toml --traffic profile.toml --flows 1e5");
        outcome["flow_blocking"]["mean"].as_f64().unwrap()
    });
    assert!(planned <= 0.1 && lower > 0.1, "{planned} and {lower}");
    assert_near(&plan["routes"][0]["overflow"], planned, 0.15);
    assert!((0.098..=0.1).contains(&plan["routes"][0]["overflow_at_most"].as_f64().unwrap()));
}

#[test]
fn under_the_default_rule_the_guess_and_the_overflow_are_by_its_model() {
    let workdir = workdir_with(TWO_LINKS, &PROFILE.replace("= 0", "= '1Mbit'"));
    let plan = workdir.json(&format!("{PLAN} --overflow 20%"));
    let (link, route) = (&plan["links"][0], &plan["routes"][0]);
    assert_eq!(link["model"], "sustained");
    let by_hand =
        |flags: String| workdir.json(&format!("plan blocking --erlangs 90 --cv 1 {flags}"));
    let lowest = by_hand("--blocking 20%".into())["slots"].as_f64().unwrap();
    assert!((lowest..lowest + 0.1).contains(&link["model_target_percent"].as_f64().unwrap()));
    let model =
        by_hand(format!("--slots {}", link["target_percent"]))["sustained"].as_f64().unwrap();
    assert_near(&route["model_overflow"], model, 1e-8);
    assert_near(&route["overflow"], model, 0.25);
}

#[test]
fn fixed_budgets_are_kept_and_count_the_time_that_a_token_lingers() {
    let config =
        TWO_LINKS.replace("# a guess", "\ntokens = 80").replace("# on a good day", "\ntokens = 25")
            + "when_full = 'drop'";
    let plan = workdir_with(&config, PROFILE).json(PLAN);
    assert_eq!(plan["links"][0]["model"], "fixed_tokens");
    assert_near(&plan["routes"][0]["overflow"], erlang_b(9.0 * 11.05, 80), 1e-8);
    assert_near(&plan["routes"][0]["dropped"], erlang_b(9.0 * 11.05, 105), 1e-8);
}

#[test]
fn a_reserve_has_the_right_model_or_none() {
    let fixed = |fibre: &str, lte: &str| {
        TWO_LINKS.replace("# a guess", fibre).replace("# on a good day", lte)
            + "when_full = 'drop'\n"
    };
    let line = format!("{PLAN} --present");
    // Each link keeps all its tokens for its own route, and so is a loss system by itself.
    let mutual = fixed("\ntokens = 10\nreserve = 10", "\ntokens = 10\nreserve = 10")
        + "[[route]]\nto = '198.19.0.0/16'\nlinks = ['lte', 'fibre']\nwhen_full = 'drop'";
    let first = PROFILE.replace("[traffic]", "[[traffic]]").replace("= 9", "= 1");
    let both = first.clone() + &first + "to = '198.19.7.0/24'";
    let route = &workdir_with(&mutual, &both).json(&line)["routes"][0];
    assert!(route["model_overflow"].is_null());
    assert_near(&route["overflow"], erlang_b(11.05, 10), 0.1);
    // A link that gets only overflow is as one with so many tokens fewer.
    let chain = fixed("\ntokens = 80", "\ntokens = 25\nreserve = 10");
    let route = &workdir_with(&chain, PROFILE).json(&line)["routes"][0];
    assert_eq!(route["overflow_at_most"], route["overflow"]);
    assert_near(&route["model_overflow"], erlang_b(9.0 * 11.05, 80), 1e-8);
    assert_near(&route["dropped"], erlang_b(9.0 * 11.05, 95), 1e-8);
}

#[test]
fn flows_that_are_forced_onto_a_full_link_take_its_tokens_and_leave_no_model() {
    let config =
        TWO_LINKS.replace("# a guess", "\ntokens = 10").replace("# on a good day", "\ntokens = 0");
    let workdir = workdir_with(&config, &PROFILE.replace("= 9", "= 1"));
    let route = &workdir.json(&format!("{PLAN} --present"))["routes"][0];
    let outcome = workdir.json("simulate sapor.toml --traffic profile.toml --flows 2e4");
    // Every flow is on the first link, so their number is Poisson's.
    let poisson = |n: u32| (1..=n).fold((-11.05_f64).exp(), |term, k| term * 11.05 / f64::from(k));
    let full = 1.0 - (0..10).map(poisson).sum::<f64>();
    assert_near(&route["overflow"], full, 0.1);
    assert_near(&outcome["flow_blocking"]["mean"], full, 0.1);
    assert!(route["model_overflow"].is_null() && outcome["model"].is_null());
}

#[test]
fn routes_that_share_links_add_up_on_them() {
    let config = format!("{TWO_LINKS}[[route]]\nto = '198.19.0.0/16'\nlinks = ['lte', 'fibre']\n");
    let first = PROFILE.replace("[traffic]", "[[traffic]]");
    let second = first.replace("= 9", "= 3\nto = '198.19.7.0/24'");
    let plan = workdir_with(&config, &(first.clone() + &second)).json(&format!("{PLAN} --loss 1%"));
    let load = |route: usize, hop: usize| {
        plan["routes"][route]["chain"][hop]["load_bps"].as_f64().unwrap()
    };
    // These are of a run, in which flows are drawn at random and some are under way at its ends.
    assert_near(&plan["links"][1]["load_bps"], load(0, 1) + load(1, 0), 0.02);
    assert_near(&(load(1, 0) + load(1, 1)).into(), 30e6, 0.04);
    let alone = workdir_with(&config, &second).json(&format!("{PLAN} --loss 1%"));
    assert!(plan["routes"][1]["overflow"].as_f64() > alone["routes"][0]["overflow"].as_f64());
    workdir_with(TWO_LINKS, &first.replace("= 9", "= 9\nto = 'fd00::/8'"))
        .refuses(PLAN, "profile.toml:3:6: no route");
}

#[test]
fn a_capture_and_its_profile_give_one_plan_and_downloads_set_the_target() {
    let mut frames = steady();
    frames.extend(steady().iter().map(|(time, sent)| {
        (time + 10, packet(u16::from_be_bytes([sent[20], sent[21]]).into(), 1500, true))
    }));
    // Away from QUIC's port, they do not slow down.
    for (_, packet) in &mut frames {
        let server = if packet[13] == 19 { 20 } else { 22 };
        packet[server..][..2].copy_from_slice(&5004_u16.to_be_bytes());
        packet[42 - server] |= 0x80;
    }
    let workdir = workdir_with(&TWO_LINKS.replace("# a guess", "\ndownload = '3Mbit'"), "");
    workdir
        .write("in.pcap", RAW.pcap(&frames, false))
        .text("measure in.pcap --inside 198.18.0.0/24 --profile profile.toml");
    assert!(warns(&workdir.json("plan targets sapor.toml --traffic in.pcap"), "--inside"));
    for plan in [
        workdir.json("plan targets sapor.toml --traffic in.pcap --inside 198.18.0.0/24"),
        workdir.json(PLAN),
    ] {
        assert_near(&plan["routes"][0]["offered_bps"], 2.4e6 * 8.0 / 61.8, 1e-5);
        assert_near(&plan["routes"][0]["download_offered_bps"], 18e6 * 8.0 / 61.8, 1e-5);
        // 25 flows of 120 kbit/s fill the download.
        let flows = plan["links"][0]["model_target_percent"].as_f64().unwrap() / 4.0;
        assert!(
            loss_of_equal_flows(flows, 25) <= 0.001
                && loss_of_equal_flows(flows + 0.025, 25) > 0.001
        );
        assert!(warns(&plan, "lte receives more than it sends"));
    }
}

#[test]
fn writing_changes_the_targets_and_not_one_other_byte() {
    let light = PROFILE.replace("= 9", "= 1").replace("10s", "1s");
    let plan = workdir_with(TWO_LINKS, &light).json(&format!("{PLAN} --loss 1%"));
    let [fibre, lte] = [0, 1].map(|link| plan["links"][link]["target_percent"].as_f64().unwrap());
    let planned = TWO_LINKS
        .replace("80%", &format!("{fibre}%"))
        .replace("good day", &format!("good day\n  target = \"{lte}%\""));
    let braces = "link = [\n{ name = 'fibre', interface = 'a', capacity = '100Mbit', via = '198.18.1.2' }]\nroute = { to = '0.0.0.0/0', links = 'fibre' }";
    let saved: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.into(),
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n").replace("Our", "Ünsere")).into(),
        |text| {
            format!("\u{feff}{}", text.replace('\n', "\r\n"))
                .encode_utf16()
                .flat_map(u16::to_be_bytes)
                .collect()
        },
    ];
    for (before, after) in [
        (TWO_LINKS, planned),
        (braces, braces.replace("Mbit'", &format!("Mbit', target = \"{fibre}%\""))),
    ] {
        for save in saved {
            let workdir = Workdir::new();
            let real = workdir.0.path().join("real.toml");
            let link = workdir.0.path().join("sapor.toml");
            workdir.write("real.toml", save(before)).write("profile.toml", save(&light));
            std::os::unix::fs::symlink("real.toml", &link).unwrap();
            std::fs::set_permissions(&real, PermissionsExt::from_mode(0o640)).unwrap();
            for _ in 0..2 {
                workdir.text(&format!("{PLAN} --loss 1% --write"));
                assert_eq!(
                    String::from_utf8_lossy(&workdir.read("real.toml")),
                    String::from_utf8_lossy(&save(&after))
                );
            }
            assert!(
                link.is_symlink() && real.metadata().unwrap().permissions().mode() & 0o777 == 0o640
            );
            assert_eq!(workdir.0.path().read_dir().unwrap().count(), 3);
        }
    }
}

#[test]
fn gamma_rates_stand_in_for_missing_classes() {
    // Exponential rates of mean 1 Mbit/s, in thin slices weighted by their traffic.
    let slices = (0..100)
        .map(|at| (f64::from(at) + 0.5) / 5.0)
        .map(|rate| format!("{{ rate = '{rate}Mbit', share = {} }},", rate * (-rate).exp()));
    let profile = PROFILE.replace("= 0", "= '1Mbit'");
    let target = |profile: &str| {
        workdir_with(TWO_LINKS, profile).json(&format!("{PLAN} --present"))["links"][0]["model_target_percent"].clone()
    };
    assert_near(
        &target(&profile),
        target(&format!("{profile}classes = [{}]", slices.collect::<String>())).as_f64().unwrap(),
        0.005,
    );
}

#[test]
fn a_wrong_profile_gets_its_line_and_a_hint() {
    for (from, to, words) in [
        ("arrival_rate", "arival_rate", "did you mean `arrival_rate`?"),
        ("= 9", "= nan", "profile.toml:2:16: `arrival_rate` is out of range"),
        ("= 9", "= -9", "from 1e-9 to 1e9"),
        ("\"10s\"", "10", "profile.toml:3:12"),
        ("1Mbit", "1MB", "bits or bytes"),
        ("deviation = 0", "", "has no `deviation`"),
        ("[traffic]", "version = 3\n[traffic]", "newer format"),
    ] {
        workdir_with(TWO_LINKS, &PROFILE.replace(from, to)).refuses(PLAN, words);
    }
}

#[test]
fn the_documented_profile_opens() {
    let page = include_str!("../../docs/reference/inputs.md");
    let profile = page.split("```toml").nth(1).unwrap().split("```").next().unwrap();
    assert_near(
        &workdir_with(TWO_LINKS, profile).json(PLAN)["routes"][0]["offered_bps"],
        50e6,
        1e-12,
    );
}

#[test]
fn flows_on_a_roomy_link_get_their_own_mean_rate_however_it_varies() {
    for deviation in ["0", "'100kbit'", "'300kbit'"] {
        let profile = PROFILE.replace("1Mbit", "100kbit").replace("= 0", &format!("= {deviation}"));
        assert_near(
            &workdir_with(TWO_LINKS, &profile).json(PLAN)["links"][0]["flow_throughput_bps"],
            100e3,
            1e-4,
        );
    }
}

#[test]
fn overload_drops_and_a_link_too_slow_for_its_flows_all_fail_the_goals() {
    let heavy = PROFILE.replace("= 9", "= 20");
    let slow = TWO_LINKS.replace("50Mbit", "100kbit");
    assert_eq!(
        workdir_with(TWO_LINKS, &heavy).json(&format!("{PLAN} --overflow 70% --present"))["goals_met"],
        false
    );
    let present = &format!("{PLAN} --present");
    let dropping = workdir_with(&format!("{TWO_LINKS}when_full = 'drop'"), &heavy).json(present);
    assert!(
        dropping["goals_met"] == false && dropping["routes"][0]["dropped"].as_f64() > Some(0.3)
    );
    let plan = workdir_with(&slow, &PROFILE.replace("= 9", "= 7")).json(present);
    assert!(plan["goals_met"] == false && warns(&plan, "lte is too slow"));
}

#[test]
fn flows_that_find_every_link_full_are_spread_by_capacity_if_the_route_says_so() {
    let [default, spread] = ["default", "spread"].map(|rule| {
        let config = TWO_LINKS
            .replace("# a guess", "\ntokens = 80_000")
            .replace("# on a good day", "\ntokens = 25_000");
        let config = format!("{config}when_full = '{rule}'");
        // Too many to run, so the models judge.
        let profile = PROFILE.replace("= 9", "= 20_000").replace("1Mbit", "1kbit");
        workdir_with(&config, &profile).json(&format!("{PLAN} --present"))
    });
    let number = |value: &serde_json::Value| value.as_f64().unwrap();
    let [first, second] = [0, 1].map(|link| number(&spread["links"][link]["capacity_bps"]));
    let on_second = |plan: &serde_json::Value| number(&plan["routes"][0]["chain"][1]["share"]);
    let moved = number(&spread["routes"][0]["forced"]) * second / (first + second);
    assert!(moved > 0.01 && (on_second(&spread) - on_second(&default) - moved).abs() < 1e-9);
}

#[test]
fn a_profile_that_is_probably_not_meant_draws_a_warning() {
    let config = format!("{TWO_LINKS}[[route]]\nto = '198.19.0.0/16'\nlinks = 'lte'\n");
    let plan =
        workdir_with(&config, &format!("{PROFILE}classes = {{ rate = '5Mbit', share = 1 }}"))
            .json(&format!("{PLAN} --present"));
    assert!(warns(&plan, "has no `to`") && warns(&plan, "disagree"));
    let plan = workdir_with(&format!("flows.max = 50\n{TWO_LINKS}"), PROFILE)
        .json(&format!("{PLAN} --present"));
    assert!(warns(&plan, "more than `max`"));
}
