use super::common::links_and_route;
use super::*;

#[test]
fn with_the_rate_known_simulation_agrees_with_gamma_flows_also_where_the_paper_fails() {
    for row in rows("flow_blocking").iter().filter(|row| row["gamma_flows"].as_f64() > Some(0.02)) {
        let flags = format!(
            "--erlangs {} --slots {} --cv {} --admission known-rate --flows 4e5",
            row["erlangs"], row["slots"], row["cv"]
        );
        let outcome = short(&flags);
        assert_agrees(&outcome["flow_blocking"], row["gamma_flows"].as_f64().unwrap(), 0.15);
        assert_agrees(&outcome["traffic_blocking"], row["gamma_traffic"].as_f64().unwrap(), 0.15);
        assert_eq!(mean(&outcome["links"][0]["time_above_target"]), 0.0);
    }
    let overloaded = short("--erlangs 50 --slots 25 --cv 2 --admission known-rate --flows 2e5");
    assert!(mean(&overloaded["flow_blocking"]) > 1.3 * overloaded["kist"].as_f64().unwrap());
}

#[test]
fn fixed_budgets_agree_with_erlang_b_whatever_the_durations() {
    for durations in ["exponential", "fixed", "pareto"] {
        for (offered, slots) in [(50.0, 50), (500.0, 450)] {
            let outcome = short(&format!(
                "--erlangs {offered} --slots {slots} --cv 1 --admission fixed --durations {durations} --flows 2e5"
            ));
            assert_agrees(&outcome["flow_blocking"], erlang_b(offered, slots), 0.15);
            assert_near(&outcome["model"]["flow_blocking"], erlang_b(offered, slots), 1e-9);
        }
    }
}

#[test]
fn a_chain_of_fixed_budgets_agrees_with_ordered_hunting_and_no_policy_wastes_a_token() {
    let config =
        links_and_route(&["tokens = 20", "tokens = 22", "tokens = 8"]) + "when_full = 'drop'";
    let outcomes = simulate(
        &config,
        &entry(50.0, ""),
        "--flows 1e5 --policy ordered,least-loaded,weighted,sticky-random",
    );
    let carried = |before: u32, tokens: u32| {
        50.0 / 11.05 * 10e6 * (erlang_b(50.0, before) - erlang_b(50.0, before + tokens))
    };
    for (link, expected) in
        [carried(0, 20), carried(20, 22), carried(42, 8)].into_iter().enumerate()
    {
        assert_agrees(&outcomes[0]["links"][link]["load_bps"], expected, 0.05);
    }
    for outcome in outcomes.as_array().unwrap() {
        assert_agrees(&outcome["all_full"], erlang_b(50.0, 50), 0.1);
        // The same flows, so the default link's very same decisions.
        assert_eq!(outcome["flow_blocking"], outcomes[0]["flow_blocking"]);
    }
    assert_agrees(&outcomes[0]["flow_blocking"], erlang_b(50.0, 20), 0.02);
}

#[test]
fn mutual_overflow_agrees_with_its_markov_chain() {
    for row in rows("mutual_overflow") {
        let link =
            |at: usize| format!("tokens = {}\nreserve = {}", row["tokens"][at], row["reserve"]);
        // The chain needs exponential holding times, so the token must not linger.
        let config = format!(
            "flows.idle = '1ms'\n{}when_full = 'drop'\n[[route]]\nto = '198.18.9.0/24'\nlinks = ['cable', 'fibre']\nwhen_full = 'drop'",
            links_and_route(&[&link(0), &link(1)])
        );
        let traffic = |at: usize, to: &str| {
            entry(row["erlangs"][at].as_f64().unwrap() * 11.05 / 10.051, &format!("to = '{to}'"))
        };
        let outcome = simulate(
            &config,
            &(traffic(0, "198.19.0.0/16") + &traffic(1, "198.18.9.0/24")),
            "--flows 6e4",
        );
        (0..2).for_each(|route| {
            assert_agrees(
                &outcome["routes"][route]["all_full"],
                row["blocking"][route].as_f64().unwrap(),
                0.08,
            )
        });
    }
}

#[test]
fn adaptive_tokens_are_within_15_percent_of_hayward() {
    for (offered, slots, cv) in [
        (50.0, 25.0, 2.0),
        (50.0, 50.0, 1.0),
        (500.0, 450.0, 0.5),
        (500.0, 500.0, 1.0),
        (500.0, 530.0, 2.0),
    ] {
        let row = rows("flow_blocking")
            .into_iter()
            .find(|row| row["erlangs"] == offered && row["slots"] == slots && row["cv"] == cv)
            .unwrap();
        // Small blocking needs more flows to be told to a few percent.
        let flows = if row["hayward"].as_f64() > Some(0.1) { 2e5 } else { 2e6 };
        let outcome =
            short(&format!("--erlangs {offered} --slots {slots} --cv {cv} --flows {flows}"));
        println!("{offered} {slots} {cv}: {} against {}", outcome["flow_blocking"], row["hayward"]);
        assert_near(&outcome["flow_blocking"]["mean"], row["hayward"].as_f64().unwrap(), 0.15);
    }
}

/// Gives the model's figure, which must be within a quarter or one point of the simulator's.
#[track_caller]
fn assert_sustained_fits(outcome: &Value) -> f64 {
    let simulated = mean(&outcome["flow_blocking"]);
    let model = outcome["model"]["flow_blocking"].as_f64().unwrap();
    assert_eq!(outcome["model"]["name"], "sustained");
    assert!((model - simulated).abs() <= (0.25 * simulated).max(0.01), "{model} for {simulated}");
    model
}

#[test]
fn the_sustained_rule_is_within_a_quarter_or_one_point_of_its_model() {
    for (offered, slots, cv) in
        [(50, 20, 2), (50, 56, 0), (50, 58, 1), (50, 70, 2), (500, 480, 1), (5000, 4900, 0)]
    {
        assert_sustained_fits(&short(&format!(
            "--erlangs {offered} --slots {slots} --cv {cv} --admission sustained --flows 2e5"
        )));
    }
}

/// Hayward is too high for the first, and too low for the others.
#[test]
fn its_model_follows_the_flows_duration_and_the_interval() {
    let model = |offered: u32, slots: u32, cv: u32, seconds: u32, settings: &str| {
        let links = links_and_route(&["", "tokens = 10_000"]);
        let capacity = format!("{}Mbit", f64::from(slots) / 0.8);
        let traffic = format!(
            "[traffic]\narrival_rate = {}\nduration = '{seconds}s'\nrate = '1Mbit'\ndeviation = '{cv}Mbit'",
            offered / seconds
        );
        let config = format!("{settings}\n{}", links.replacen("100Mbit", &capacity, 1));
        assert_sustained_fits(&simulate(&config, &traffic, "--flows 2e5"))
    };
    assert!(model(50, 58, 2, 1, "") < 0.08);
    assert!(model(500, 500, 0, 1, "") > 0.06);
    assert!(model(1000, 1010, 0, 5, "budget.interval = '400ms'") > 0.04);
}

#[test]
fn a_target_of_the_whole_capacity_lets_no_peak_pass() {
    let config = links_and_route(&["target = '100%'", "tokens = 10_000"]);
    let traffic =
        "[traffic]\narrival_rate = 4\nduration = '10s'\nrate = '2Mbit'\ndeviation = '4Mbit'";
    let model = assert_sustained_fits(&simulate(&config, traffic, "--flows 1e5"));
    assert_near(&model.into(), erlang_b(8.0, 10), 0.15);
}

#[test]
fn elastic_flows_of_one_class_agree_with_bonald_and_virtamo() {
    // With one class, their model is the M/M/c queue, whatever the sizes.
    for (servers, load, durations) in
        [(1, 0.6, "exponential"), (5, 0.8, "exponential"), (5, 0.8, "fixed")]
    {
        let config = links_and_route(&[""]).replace("100Mbit", &format!("{servers}Mbit"));
        let offered = f64::from(servers) * load;
        let outcome = simulate(
            &format!("budget.interval = '1s'\n{config}"),
            &entry(offered * 1.105, ""),
            &format!("--elastic --durations {durations} --flows 1e5"),
        );
        let b = erlang_b(offered, servers);
        let queued = b / (1.0 - load * (1.0 - b)) * load / (1.0 - load);
        assert_agrees(
            &outcome["links"][0]["flow_throughput_bps"],
            1e6 * offered / (offered + queued),
            0.05,
        );
    }
}

#[test]
fn inelastic_flows_lose_what_a_poisson_count_exceeds_the_capacity_by() {
    let config = links_and_route(&[""]).replace("100Mbit", "10Mbit");
    let outcome = simulate(&config, &entry(8.0 * 1.105, ""), "--policy single --flows 5e4");
    let poisson = |n: u32| (1..=n).fold((-8.0_f64).exp(), |term, k| term * 8.0 / f64::from(k));
    let excess =
        |level: u32| (level..80).map(|n| f64::from(n - level) * poisson(n)).sum::<f64>() / 8.0;
    assert_agrees(&outcome["links"][0]["loss"], excess(10), 0.1);
    assert_agrees(&outcome["links"][0]["traffic_above_target"], excess(8), 0.1);
    assert_agrees(&outcome["links"][0]["time_above_target"], (9..80).map(poisson).sum(), 0.1);
}

#[test]
fn at_twice_the_target_tokens_carry_at_most_0_6_as_much_above_it_as_threshold() {
    let outcomes =
        short("--erlangs 500 --slots 250 --cv 0,1,2 --policy ordered,threshold --flows 1e5");
    for pair in outcomes.as_array().unwrap().chunks(2) {
        let [tokens, threshold] = [0, 1].map(|at| &pair[at]["links"][0]);
        let above = |link: &Value| mean(&link["traffic_above_target"]) * mean(&link["load_bps"]);
        assert!(above(tokens) <= 0.6 * above(threshold), "{tokens} {threshold}");
        // And not by leaving the link empty.
        assert!(mean(&tokens["load_bps"]) > 0.95 * 25e6);
    }
}

#[test]
fn targets_that_the_planner_writes_meet_their_goals() {
    let typed = |seconds: f64, more: &str| {
        format!(
            "[traffic]\narrival_rate = {}\nduration = '{seconds}s'\nrate = '400kbit'\n{more}\n",
            200.0 / seconds
        )
    };
    // A goal that stands alone is met with nothing to spare but the planner's own margin.
    for (link, profile, loss, overflow) in [
        ("", typed(5.0, "deviation = '400kbit'"), None, Some(0.05)),
        ("", typed(0.5, "deviation = '200kbit'"), None, Some(0.02)),
        ("", typed(20.0, "deviation = '800kbit'"), None, Some(0.2)),
        ("", typed(5.0, "deviation = '1200kbit'"), Some(0.001), None),
        ("", typed(0.5, "deviation = '800kbit'"), Some(0.01), Some(0.21)),
        (
            "download = '95Mbit'",
            typed(5.0, "deviation = '200kbit'\ndirection = 'download'"),
            Some(0.0001),
            Some(0.15),
        ),
    ] {
        let workdir = Workdir::new();
        workdir.write("sapor.toml", links_and_route(&[link, link])).write("profile.toml", profile);
        let goals =
            [("loss", loss), ("overflow", overflow)].map(|(name, goal): (_, Option<f64>)| {
                goal.map(|goal| format!("--{name} {goal}")).unwrap_or_default()
            });
        workdir.text(&format!(
            "plan targets sapor.toml --traffic profile.toml {} --write",
            goals.join(" ")
        ));
        let outcome = workdir.json("simulate sapor.toml --traffic profile.toml --flows 4e5");
        let worst = outcome["links"]
            .as_array()
            .unwrap()
            .iter()
            .map(|link| mean(&link["loss"]))
            .fold(0.0, f64::max);
        println!("{goals:?}: overflow {}, loss {worst}", outcome["flow_blocking"]);
        assert!(
            mean(&outcome["flow_blocking"]) <= overflow.unwrap_or(1.0)
                && worst <= loss.unwrap_or(1.0)
        );
    }
}

#[test]
fn a_large_system_is_measured_in_fewer_replications_and_still_agrees_with_erlang_b() {
    let outcome = short("--erlangs 12000 --slots 10000 --admission fixed --flows 1e5");
    assert_agrees(&outcome["flow_blocking"], erlang_b(12_000.0, 10_000), 0.15);
    assert!((outcome["flows"].as_f64().unwrap() / 1e5 - 1.0).abs() < 0.02, "{outcome}");
}

#[test]
fn flows_with_long_silences_between_them_agree_with_erlang_b() {
    let outcome = short("--erlangs 0.05 --slots 1 --admission fixed --flows 1e4");
    assert_agrees(&outcome["flow_blocking"], erlang_b(0.05, 1), 0.15);
}

#[test]
fn a_tier_of_fixed_budgets_blocks_as_one_group_and_no_model_or_plan_claims_to_know_it() {
    let config = common::tier_and_route(&["tokens = 4", "tokens = 8", "tokens = 999"]);
    let outcome = simulate(&config, &entry(10.0, ""), "--flows 2e4");
    assert_agrees(&outcome["flow_blocking"], erlang_b(10.0, 12), 0.1);
    assert!(outcome["model"].is_null());
    let workdir = Workdir::new();
    workdir.write("sapor.toml", &config).write("profile.toml", entry(10.0, ""));
    let cause = "cannot be planned for the route by [fibre, cable], lte";
    workdir.refuses("plan targets sapor.toml --traffic profile.toml", cause);
}
