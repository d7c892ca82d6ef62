use super::common::links_and_route;
use super::*;

#[test]
fn a_seed_gives_the_same_output_on_any_number_of_threads() {
    let run = |flags: &str| {
        Workdir::new().text(&format!("simulate --erlangs 30 --slots 25,30 --cv 1 --policy ordered,hash --flows 3000 --json {flags}"))
    };
    assert!(run("--threads 1") == run("--threads 2") && run("--threads 1") == run("--threads 7"));
    assert_ne!(run("--threads 1"), run("--threads 1 --seed 2"));
}

#[test]
fn intervals_hold_the_truth_about_nineteen_times_in_twenty() {
    let holds = |outcome: &Value, exact: f64| {
        (mean(&outcome["flow_blocking"]) - exact).abs()
            <= outcome["flow_blocking"]["ci95"].as_f64().unwrap()
    };
    let mut held = [0; 2];
    for seed in 0..60 {
        let both = short(&format!(
            "--erlangs 50 --slots 50 --admission fixed --durations pareto --policy ordered,hash --flows 4000 --seed {seed}"
        ));
        held[0] += u32::from(holds(&both[0], erlang_b(50.0, 50)));
        held[1] += u32::from(holds(&both[1], 1.0 - 62.5 / (62.5 + 1500.0)));
    }
    // Fewer than 52 of 60 would come three times in a thousand.
    assert!(held.iter().all(|&held| held >= 52), "{held:?}");
}

#[test]
fn every_shape_of_traffic_offers_the_profiles_load() {
    let profile = "[traffic]\narrival_rate = 20\nduration = '2s'\nrate = '1Mbit'\ndeviation = '1Mbit'\n\
                   classes = [{ rate = '200kbit', share = 1 }, { rate = '3Mbit', share = 2 }]";
    for shape in [
        "",
        "--rates gamma",
        "--rates lognormal",
        "--rates fixed",
        "--burst 10",
        "--period 1m --swing 100%",
        "--durations fixed",
        "--scale 0.5",
    ] {
        let outcome = simulate(&links_and_route(&[""]), profile, &format!("--flows 5e4 {shape}"));
        assert_agrees(
            &outcome["links"][0]["load_bps"],
            if shape.contains("scale") { 20e6 } else { 40e6 },
            0.06,
        );
    }
}

#[test]
fn bursts_and_a_swinging_load_block_as_their_own_models_say() {
    // Slow swings: Erlang B at each moment's traffic, weighted by it.
    let moments = (0..360).map(|degree| 1.0 + 0.5 * f64::from(degree).to_radians().sin());
    let swinging = short("--erlangs 20 --slots 20 --admission fixed --period 1h --flows 1e5");
    assert_agrees(
        &swinging["flow_blocking"],
        moments.map(|level| level * erlang_b(20.0 * level, 20)).sum::<f64>() / 360.0,
        0.05,
    );
    // One token: a burst gets one flow in if it finds the token free.
    let bursts = short("--erlangs 4 --slots 1 --admission fixed --burst 4 --flows 2e4");
    assert_agrees(&bursts["flow_blocking"], 1.0 - (1.0 - erlang_b(1.0, 1)) / 4.0, 0.02);
    assert!(bursts["model"].is_null());
}

#[test]
fn a_failed_link_hands_its_flows_on_and_loses_none() {
    let outcome = simulate(
        &links_and_route(&["tokens = 999", "tokens = 999"]),
        &entry(22.1, ""),
        "--fail fibre:25s/100s --flows 4e4",
    );
    assert_agrees(&outcome["flow_blocking"], 0.25, 0.03);
    // The default link fills anew, over a mean duration, each time that it returns.
    let on_default = (75.0 - 10.0 * (1.0 - (-7.5_f64).exp())) / 100.0;
    assert_agrees(&outcome["links"][0]["load_bps"], 20e6 * on_default, 0.03);
    assert_agrees(&outcome["links"][1]["load_bps"], 20e6 * (1.0 - on_default), 0.03);
    assert_near(&outcome["moved_flows"], 200.0 * 20.0, 0.1);
}

#[test]
fn a_comparison_gives_a_table_csv_and_a_plot() {
    let workdir = Workdir::new();
    let table = workdir.text("simulate --erlangs 20 --slots 10..30:10 --policy ordered,threshold --flows 2000 --csv out.csv --svg out.svg");
    assert_eq!((table.matches("threshold").count(), table.contains('±')), (3, true));
    let [csv, svg] =
        ["out.csv", "out.svg"].map(|name| String::from_utf8(workdir.read(name)).unwrap());
    assert!(
        csv.starts_with("cv,erlangs,slots,policy,model,flow_blocking,flow_blocking_ci95,")
            && csv.contains("\n0,20,30,threshold,,"),
        "{csv}"
    );
    assert!(
        svg.contains("simulated, threshold")
            && svg.contains("model, ordered")
            && svg.matches("<circle").count() >= 6
    );
}

#[test]
fn what_cannot_be_simulated_is_refused_with_the_cause() {
    let workdir = Workdir::new();
    for (flags, words) in [
        ("--erlangs 5", "--slots"),
        ("--erlangs 1e8 --slots 5", "to 5e6"),
        ("--erlangs 5 --slots 5 --flows 1e15", "to 1e10"),
        ("--erlangs 0.001 --slots 5 --flows 1e9", "intervals to simulate"),
        ("--erlangs 5 --slots 5 --burst 0", "from 1 to"),
        ("--erlangs 5 --slots 5 --rates classes", "needs a profile"),
        ("--erlangs 5 --slots 5 --fail lte:1s/9s", "the links are: default, alternate"),
        ("--erlangs 5 --slots 5 --admission known-rate --policy hash", "no policy"),
        ("--erlangs 500 --slots 5 --policy single --elastic", "pile up"),
    ] {
        workdir.refuses(&format!("simulate {flags}"), words);
    }
}
