//! A plan is for the traffic to come, so these judge it by further samples, which `replay` plays.

use std::ops::Range;

use rand::{RngExt, SeedableRng};

use super::targets::erlang_b;
use super::*;

const INSIDE: &str = "--inside 198.18.0.0/24";
const PLAN: &str = "plan targets sapor.toml --traffic in.log --inside 198.18.0.0/24";

fn links(dsl: &str, lte: &str) -> String {
    format!(
        "flows.max = 9999
        budget.interval = '500ms'
        link = [
          {{ name = 'dsl', interface = 'a', via = '198.18.1.2', capacity = '4Mbit', download = '12Mbit', {dsl} }},
          {{ name = 'lte', interface = 'b', via = '198.18.2.2', capacity = '10Mbit', download = '60Mbit', {lte} }},
        ]
        route = {{ to = '0.0.0.0/0', links = ['dsl', 'lte'] }}"
    )
}

/// Zeek's log of two downloads a second, of 1 Mbit/s and 4 s on average. The durations are Pareto's, of shape 2.
fn log(seed: u64, seconds: f64) -> String {
    log_at(2.0, seed, seconds)
}

/// The same, with so many a second.
fn log_at(rate: f64, seed: u64, seconds: f64) -> String {
    let mut random = rand_pcg::Pcg64::seed_from_u64(seed);
    let mut exponential = || -(1.0 - random.random::<f64>()).ln();
    let mut log = "#separator \\x09\n#path\tconn\n#fields\tts\tuid\tid.orig_h\tid.orig_p\tid.resp_h\tid.resp_p\tproto\tduration\torig_pkts\torig_ip_bytes\tresp_pkts\tresp_ip_bytes\n".to_owned();
    let mut start = 0.0;
    for port in 1024.. {
        start += exponential() / rate;
        if start >= seconds {
            break;
        }
        let duration = (2.0 * (exponential() / 2.0).exp()).min(seconds - start);
        let packets = ((0.25 + 0.75 * exponential()) * 125.0 * duration) as u64 + 1;
        log += &format!(
            "{:.3}\tC\t198.18.0.2\t{port}\t198.19.0.1\t443\ttcp\t{duration:.3}\t{packets}\t{}\t{packets}\t{}\n",
            1_779_926_400.0 + start,
            40 * packets,
            1000 * packets
        );
    }
    log
}

fn workdir_with(config: &str, seed: u64, seconds: f64) -> Workdir {
    let workdir = Workdir::new();
    workdir.write("sapor.toml", config).write("in.log", log(seed, seconds));
    workdir
}

fn figure(answer: &Value, pointer: &str) -> f64 {
    answer.pointer(pointer).and_then(Value::as_f64).unwrap_or_else(|| panic!("{pointer} {answer}"))
}

/// A figure of the replays of further samples.
fn later(workdir: &Workdir, seeds: Range<u64>, seconds: f64, pointer: &str) -> Vec<f64> {
    let replay = |seed| {
        workdir.write("later.log", log(seed, seconds));
        figure(&workdir.json(&format!("replay sapor.toml later.log {INSIDE}")), pointer)
    };
    seeds.map(replay).collect()
}

#[test]
fn goals_that_are_met_hold_for_nine_in_ten_further_samples_with_little_to_spare() {
    for (goal, lte, pointer, most) in [
        ("--overflow 20%", "", "/routes/0/overflow", 0.2),
        ("--cost 1000", "price = 2", "/links/1/monthly_cost", 1000.0),
        ("", "quota = '500GB'", "/links/1/monthly_bytes", 500e9),
    ] {
        let mut figures = Vec::new();
        for seed in 0..4 {
            let workdir = workdir_with(&links("", lte), seed, 300.0);
            if workdir.pipe(&format!("{PLAN} {goal} --write"), b"").code == Some(0) {
                figures.extend(later(&workdir, 100 + 8 * seed..108 + 8 * seed, 300.0, pointer));
            }
        }
        let above = |level: f64| figures.iter().filter(|&&figure| figure > level).count();
        assert!(
            figures.len() >= 16
                && 10 * above(most) <= figures.len()
                && 2 * above(most / 3.0) > figures.len(),
            "{goal} {lte}: {figures:?}"
        );
    }
}

#[test]
fn an_interval_holds_nine_in_ten_further_samples_and_is_no_wider_than_twice_their_range() {
    let config = links("target = '60%'", "price = 2");
    let plans =
        (0..48).map(|seed| workdir_with(&config, seed, 300.0).json(&format!("{PLAN} --present")));
    let plans: Vec<Value> = plans.collect();
    for pointer in [
        "/routes/0/overflow",
        "/routes/0/download_throughput_bps",
        "/links/0/download_load_bps",
        "/monthly_cost",
    ] {
        let mut seen: Vec<f64> = plans.iter().map(|plan| figure(plan, pointer)).collect();
        let (mut held, mut widths) = (0, 0.0);
        for plan in &plans {
            let [low, high] = [0, 1].map(|end| figure(plan, &format!("{pointer}_interval/{end}")));
            held += seen.iter().filter(|other| (low..=high).contains(other)).count() - 1;
            widths += high - low;
        }
        seen.sort_by(f64::total_cmp);
        assert!(held as f64 / (48.0 * 47.0) >= 0.9, "{pointer}: {held} of 2256");
        assert!(widths / 48.0 < 2.0 * (seen[47] - seen[0]), "{pointer}: {widths} {seen:?}");
    }
}

#[test]
fn a_sample_that_is_too_short_says_how_long_one_should_be() {
    let config = links("", "").replace("12Mbit", "40Mbit");
    let line = format!("{PLAN} --overflow 1%");
    let workdir = workdir_with(&config, 1, 60.0);
    let short = workdir.json(&line);
    assert!(short["routes"][0]["overflow"] == 0.0 && short["goals_met"] == false, "{short}");
    assert!(workdir.text(&line).contains("is too short"));
    workdir.refuses(&format!("{line} --write"), "too short");
    // No sample of under a hundred flows can show 1%, and one of two thousand can.
    let needed = figure(&short, "/needed_sample_seconds");
    assert!((100.0..1000.0).contains(&needed), "{needed}");
    let long = workdir_with(&config, 2, needed).json(&line);
    assert!(long["goals_met"] == true && long["needed_sample_seconds"].is_null(), "{long}");

    // A link that is too small as well gets a capacity, and the length that would show it to do.
    let small = workdir_with(&config.replace("40Mbit", "4Mbit"), 1, 60.0).json(&line);
    assert!(small["needed_sample_seconds"].is_null(), "{small}");
    assert!(figure(&small, "/routes/0/needed_download_bps") > 8e6);
    assert_eq!(figure(&small, "/routes/0/needed_sample_seconds"), needed);

    // A sample that is hardly longer than its flows shows nothing, however roomy the link.
    let brief = workdir_with(&config.replace("40Mbit", "1Gbit"), 1, 15.0).json(PLAN);
    assert!(brief["goals_met"] == false && figure(&brief, "/needed_sample_seconds") > 25.0);
}

#[test]
fn a_quota_or_a_cost_that_no_target_keeps_is_not_met_and_gets_the_capacity_that_would() {
    for (goal, lte) in [("", "quota = '50GB'"), ("--cost 100", "price = 2")] {
        let config = links("", lte).replace("12Mbit", "6Mbit");
        let workdir = workdir_with(&config, 1, 300.0);
        let plan = workdir.json(&format!("{PLAN} {goal}"));
        assert!(plan["goals_met"] == false && plan["needed_sample_seconds"].is_null(), "{plan}");
        let needed = figure(&plan, "/routes/0/needed_download_bps");
        workdir.write("sapor.toml", config.replace("'6Mbit'", &format!("'{needed}bit'")));
        workdir.text(&format!("{PLAN} {goal} --write"));
        let volumes = later(&workdir, 100..104, 300.0, "/links/1/monthly_bytes");
        assert!(volumes.iter().sum::<f64>() / 4.0 <= 50e9, "{volumes:?}");
    }
    workdir_with(&links("", ""), 1, 10.0).refuses(&format!("{PLAN} --cost 5"), "with a `price`");
}

#[test]
fn the_busiest_period_gives_no_monthly_figure_and_judges_no_quota() {
    let workdir = workdir_with(&links("", "quota = '1GB', price = 2"), 1, 600.0);
    let whole = workdir.json(PLAN);
    assert!(whole["goals_met"] == false && figure(&whole, "/links/1/monthly_bytes") > 1e9);
    workdir.text(&format!("measure in.log {INSIDE} --busiest --profile busiest.toml"));
    for line in [&format!("{PLAN} --busiest"), "plan targets sapor.toml --traffic busiest.toml"] {
        let plan = workdir.json(line);
        assert!(plan["goals_met"] == true && plan["monthly_cost"].is_null(), "{plan}");
        for field in ["monthly_bytes", "monthly_bytes_interval", "monthly_cost", "quota_lasts"] {
            assert!(plan["links"][1][field].is_null(), "{field} {plan}");
        }
        assert!(plan["warnings"].to_string().contains("`quota`, which is not judged"), "{plan}");
        let text = workdir.text(line);
        assert!(!text.contains("30 days") && !text.contains("on lte."), "{text}");
        workdir.refuses(&format!("{line} --cost 100"), "without --busiest");
    }
}

#[test]
fn a_default_link_that_is_capped_gets_a_lower_target() {
    for (goal, dsl) in [("", "quota = '1TB'"), ("--cost 2000", "price = 2")] {
        let volumes = (1..=15).flat_map(|seed| {
            let workdir = workdir_with(&links(dsl, ""), seed, 300.0);
            let plan = workdir.json(&format!("{PLAN} {goal} --write"));
            assert!(figure(&plan, "/present/links/0/monthly_bytes") > 1.5e12);
            later(&workdir, 100 * seed..100 * seed + 4, 300.0, "/links/0/monthly_bytes")
        });
        let volumes: Vec<f64> = volumes.collect();
        assert!((0.7e12..1e12).contains(&(volumes.iter().sum::<f64>() / 60.0)), "{volumes:?}");
        assert!(volumes.iter().filter(|&&volume| volume > 1e12).count() <= 6, "{volumes:?}");
    }
}

#[test]
fn a_plan_shows_what_a_replay_gives_before_its_targets_are_written_and_after() {
    let workdir = workdir_with(&links("target = '30%'", "price = 2"), 1, 300.0);
    let replay = || workdir.json(&format!("replay sapor.toml in.log {INSIDE}"));
    let line = format!("{PLAN} --overflow 25%");
    let text = workdir.text(&line);
    let before = replay();
    let plan = workdir.json(&format!("{line} --write"));
    for (outlook, replay, is_met) in [(&plan["present"], before, false), (&plan, replay(), true)] {
        assert_eq!(outlook["goals_met"], is_met);
        for pointer in ["/routes/0/overflow", "/links/1/monthly_cost"] {
            assert_near(outlook.pointer(pointer).unwrap(), figure(&replay, pointer), 0.001);
        }
        assert!(text.contains(&format!("{:.2} (", figure(outlook, "/monthly_cost"))), "{text}");
    }
}

#[test]
fn simulate_agrees_with_a_plan_and_a_replay_on_a_capture_and_on_its_profile() {
    let workdir = workdir_with(&links("target = '60%'", ""), 1, 300.0);
    workdir.text(&format!("measure in.log {INSIDE} --profile profile.toml"));
    for traffic in [&format!("in.log {INSIDE}"), "profile.toml"] {
        let plan = workdir.json(&format!("plan targets sapor.toml --traffic {traffic} --present"));
        let outcome = workdir.json(&format!("simulate sapor.toml --traffic {traffic}"));
        assert_near(&outcome["flow_blocking"]["mean"], figure(&plan, "/routes/0/overflow"), 1e-9);
        let download = figure(&plan, "/links/0/download_load_bps");
        assert_near(&outcome["links"][1]["load_bps"]["mean"], download, 1e-9);
    }
    for flags in ["--policy threshold", "--policy single", "--fail dsl:20s/100s"] {
        let replay = workdir.json(&format!("replay sapor.toml in.log {INSIDE} {flags}"));
        let outcome =
            workdir.json(&format!("simulate sapor.toml --traffic in.log {INSIDE} {flags}"));
        let near = |simulated: &str, replayed: f64| {
            assert!((figure(&outcome, simulated) - replayed).abs() < 0.01, "{outcome} {replay}");
        };
        near("/flow_blocking/mean", figure(&replay, "/routes/0/overflow"));
        near("/links/1/loss/mean", figure(&replay, "/links/0/download/loss"));
        let above = figure(&replay, "/links/0/download/seconds_above_target");
        near("/links/1/time_above_target/mean", above / 300.0);
        assert_eq!(figure(&outcome, "/moved_flows") > 0.0, flags.contains("fail"));
    }
}

#[test]
fn a_plan_of_sparse_hours_skips_ticks_and_gives_what_a_replay_does() {
    let workdir = Workdir::new();
    workdir.write("in.log", log_at(0.4, 1, 4.0 * 3600.0));
    for (budget, dsl) in [
        ("", "target = '10%'"),
        ("", "target = '25%'"),
        ("", "tokens = 2"),
        ("budget.rule = 'paper'", "target = '25%'"),
    ] {
        workdir.write(
            "sapor.toml",
            links(dsl, "price = 2").replace("budget.interval = '500ms'", budget),
        );
        let plan = workdir.json(&format!("{PLAN} --present"));
        let replay = workdir.json(&format!("replay sapor.toml in.log {INSIDE}"));
        for pointer in ["/routes/0/overflow", "/links/1/monthly_cost"] {
            let [planned, replayed] = [&plan, &replay].map(|answer| figure(answer, pointer));
            assert!(
                (planned / replayed - 1.0).abs() < 0.05,
                "{budget} {dsl}: {planned}, {replayed}"
            );
        }
    }
}

#[test]
fn a_scaled_sample_of_poisson_flows_blocks_as_erlang_b_says() {
    let workdir = workdir_with(&links("tokens = 5", "tokens = 999"), 1, 1200.0);
    let outcomes =
        workdir.json(&format!("simulate sapor.toml --traffic in.log {INSIDE} --scale 0.5,2.5"));
    for (at, scale) in [0.5, 2.5].into_iter().enumerate() {
        // A token is held for 4 s, `idle` and half an interval.
        let expected = erlang_b(scale * 2.0 * 5.25, 5);
        let [mean, ci95] = ["mean", "ci95"]
            .map(|field| figure(&outcomes[at]["flow_blocking"], &format!("/{field}")));
        assert!((mean - expected).abs() < 2.0 * ci95 && ci95 < 0.05, "{mean} {ci95} {expected}");
    }
}

#[test]
fn there_is_no_95th_percentile_of_under_twenty_loads_or_of_flows_that_are_drawn() {
    let config = links("price = 1", "");
    let workdir = workdir_with(&config, 1, 700.0);
    workdir.write("profile.toml", targets::PROFILE.replace("= 9", "= 0.1"));
    for line in [
        format!("{PLAN} --present"),
        format!("replay sapor.toml in.log {INSIDE}"),
        "plan targets sapor.toml --traffic profile.toml --present".to_owned(),
    ] {
        let dsl = &workdir.json(&line)["links"][0];
        assert!(dsl["monthly_cost"].is_number() && dsl["p95_load_bps"].is_null(), "{dsl}");
    }
}
