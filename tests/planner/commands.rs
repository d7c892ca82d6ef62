//! The models' commands: units, solving, sweeps and refusals. The values are rows of the reference.

use super::*;

#[test]
fn blocking_takes_natural_units_solves_either_way_and_says_which_figure_applies() {
    let workdir = Workdir::new();
    let natural =
        "--arrival-rate 5 --duration 10s --rate 3kB/s --deviation 48kbit --bandwidth 600kbit";
    for arguments in ["--erlangs 50 --slots 25 --cv 2", natural] {
        let answer = workdir.json(&format!("plan blocking {arguments}"));
        for (field, expected) in [
            ("kist", 0.105114013505),
            ("gamma_flows", 0.1507840641601),
            ("gamma_traffic", 0.5750190315522),
            ("hayward", 0.5639521768554),
        ] {
            assert_near(&answer[field], expected, 1e-8);
        }
    }
    assert_near(
        &workdir.json("plan blocking --erlangs 50 --slots 50.9 --cv 1")["erlang_b"],
        0.1047874555036,
        1e-8,
    );
    let solved =
        workdir.json("plan blocking --erlangs 50 --rate 24kbit --cv 2 --blocking 56.39521768554% --model hayward");
    assert_near(&solved["bandwidth_bps"], 600e3, 1e-8);
    let solved = workdir.json(
        "plan blocking --slots 25 --duration 10s --cv 2 --blocking 0.105114013505 --model kist",
    );
    assert_near(&solved["arrival_rate"], 5.0, 1e-8);
    assert!(
        workdir
            .text("plan blocking --erlangs 50 --slots 25")
            .contains("sustained applies to the forwarder")
    );
}

#[test]
fn a_target_is_found_for_the_default_rule_and_the_engine_meets_the_goal_there() {
    let workdir = Workdir::new();
    let slots = |more: &str| {
        let answer =
            workdir.json(&format!("plan blocking --erlangs 50 --cv 2 --blocking 8% {more}"));
        assert_near(&answer[answer["solved_by"].as_str().unwrap()], 0.08, 1e-8);
        answer["slots"].as_f64().unwrap()
    };
    let usual = slots("");
    assert!(slots("--duration 1s") < usual && usual < slots("--model hayward"));
    let outcome = workdir.json(&format!(
        "simulate --erlangs 50 --cv 2 --slots {usual} --admission sustained --flows 2e5"
    ));
    assert_near(&outcome["flow_blocking"]["mean"], 0.08, 0.25);
}

#[test]
fn multirate_brings_real_rates_to_a_common_unit_and_reports_any_rounding() {
    let workdir = Workdir::new();
    let real = workdir.json("plan multirate --capacity 10Gbit --class 500kbit:3Gbit --class 10Mbit:3.5Gbit --class 100Mbit:3Gbit");
    assert_eq!(
        (real["unit"].as_f64(), real["rounding"].as_array().unwrap().len()),
        (Some(500e3), 0)
    );
    assert_near(&real["blocking"][2], 0.06007866898061, 1e-8);
    assert_near(&real["throughput"][1], 19.88521430622 * 500e3, 1e-8);
    assert_near(&real["loss"], 0.02118374510134, 1e-8);

    let awkward = "plan multirate --capacity 10Gbit --class 500.001kbit:3Gbit --class 10Mbit:3.5Gbit --class 100Mbit:3Gbit";
    assert!(
        !workdir.json(awkward)["rounding"].as_array().unwrap().is_empty()
            && workdir.text(awkward).contains("is rounded by")
    );
    assert_near(&workdir.json(awkward)["loss"], 0.02118374510134, 1e-3);

    let overloaded =
        workdir.json("plan multirate --capacity 100 --class 1:60 --class 5:40 --class 20:20");
    assert_near(&overloaded["blocking"][0], 0.05854399619337, 1e-8);
    assert!(
        overloaded["throughput"].is_null()
            && overloaded["loss"].is_null()
            && overloaded["reason"].is_string()
    );
}

#[test]
fn max_load_overflow_and_mutual_give_the_models_values() {
    let workdir = Workdir::new();
    let classes: String = (1..=10).map(|rate| format!(" --class {rate}Mbit:7")).collect();
    assert_near(
        &workdir.json(&format!("plan max-load --capacity 1Gbit {classes} --loss 1%"))["load"],
        0.913045974788,
        1e-6,
    );
    assert_near(
        &workdir.json("plan overflow --erlangs 50 --tokens 20,30")["links"][1]["variance"],
        19.77471968105,
        1e-8,
    );
    assert_near(
        &workdir.json("plan mutual --erlangs 12,6 --tokens 10,8 --reserve 3")["blocking"][1],
        0.130592664638,
        1e-8,
    );
    let sweep = workdir.json("plan mutual --erlangs 12,6 --tokens 10,8 --reserve 0..3");
    assert_eq!((sweep.as_array().unwrap().len(), &sweep[3]["reserve"]), (4, &3.into()));
}

#[test]
fn a_plot_has_room_for_many_lines_and_one_of_too_many_loses_no_figure() {
    let workdir = Workdir::new();
    let sweep = "plan blocking --erlangs 50 --slots 1..60:1 --csv out.csv --svg out.svg --cv";
    workdir.refuses(&format!("{sweep} 0.1..4:0.1"), "the limit is 32");
    assert_eq!(String::from_utf8(workdir.read("out.csv")).unwrap().lines().count(), 1 + 40 * 60);
    workdir.text(&format!("{sweep} 0.25,0.5,1,2,3,4"));
    assert_eq!(String::from_utf8(workdir.read("out.svg")).unwrap().matches("kist, cv").count(), 6);
}

#[test]
fn a_sweep_gives_csv_json_and_a_plot() {
    let workdir = Workdir::new();
    let sweep = "plan blocking --erlangs 50 --slots 25..75:25 --cv 0.5,2";
    assert_eq!(
        workdir
            .json(&format!("{sweep} --csv out.csv --svg out.svg --log"))
            .as_array()
            .unwrap()
            .len(),
        6
    );
    let csv = workdir.text(&format!("{sweep} --csv -"));
    assert_eq!(workdir.read("out.csv"), csv.as_bytes());
    assert!(
        csv.starts_with(
            "cv,erlangs,slots,erlang_b,kist,gamma_flows,gamma_traffic,hayward,sustained\n0.5,50,25,"
        ),
        "{csv}"
    );
    assert!(csv.lines().nth(4).unwrap().contains(",0.1051140135"));
    let svg = String::from_utf8(workdir.read("out.svg")).unwrap();
    assert_eq!(
        [
            svg.matches("erlang_b").count(),
            svg.matches("kist, cv").count(),
            svg.matches("NaN").count()
        ],
        [1, 2, 0]
    );
    let slots = |range: &str| {
        workdir
            .json(&format!("plan blocking --erlangs 1 --slots {range}"))
            .as_array()
            .unwrap()
            .iter()
            .map(|row| row["slots"].as_f64().unwrap())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        (slots("0.1..0.3:0.1,7"), slots("1..1000:x10"), slots("0..1").len()),
        (vec![0.1, 0.2, 0.3, 7.0], vec![1.0, 10.0, 100.0, 1000.0], 41)
    );
}

#[test]
fn nonsense_is_refused_with_the_limit() {
    let workdir = Workdir::new();
    workdir.write("sapor.toml", targets::TWO_LINKS);
    for (line, words) in [
        ("blocking --erlangs 5 --slots 5 --csv sapor.toml", "left alone"),
        ("blocking --erlangs 5 --slots 5 --json --csv", "cannot both print"),
        ("blocking --erlangs NaN --slots 5", "finite"),
        ("blocking --erlangs -1 --slots 5", "at least 0"),
        ("blocking --erlangs 1e12 --slots 5", "from 0 to 1e9"),
        ("blocking --erlangs 1,000 --slots 5", "thousands"),
        ("blocking --erlangs 5 --slots 5 --cv 1000", "from 0 to 100"),
        ("blocking --erlangs 5", "give two of these three"),
        ("blocking --erlangs 5 --blocking 0", "from 1e-100"),
        ("blocking --erlangs 5 --blocking 5", "from 0 to 1"),
        ("blocking --slots 0.5 --blocking 1% --model erlang_b", "no traffic is light enough"),
        ("blocking --erlangs 5 --slots 1..1e9:1", "10000 points"),
        ("blocking --erlangs 5 --slots 5 --svg out.svg", "draws a sweep"),
        ("blocking --erlangs 5 --rate 1MB --bandwidth 1Gbit", "bits or bytes"),
        ("multirate --capacity 10Gbit --class 5:3", "all as bare"),
        ("multirate --capacity 10 --class 5", "RATE:DEMAND"),
        ("multirate --capacity 0 --class 5:1", "the capacity must be from"),
        ("multirate --capacity 1e12 --class 1:1", "limit"),
        ("max-load --capacity 10 --class 5:0 --loss 1%", "no proportions"),
        ("mutual --erlangs 1,1 --tokens 9000,9000", "500 and 500"),
    ] {
        workdir.refuses(&format!("plan {line}"), words);
    }
}

/// Each command of a `sh` block in the page is run, and each plot that it draws must be the one shown.
#[test]
fn the_figures_in_the_docs_are_what_their_commands_draw() {
    let top = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    let workdir = Workdir::new();
    let page =
        std::fs::read_to_string(top.join("docs/internals/figures.md")).unwrap().replace("\\\n", "");
    let commands: Vec<&str> = page.lines().filter_map(|line| line.strip_prefix("sapor ")).collect();
    assert_eq!(commands.len(), page.matches("![").count());
    for command in commands {
        workdir.text(command);
        let name = command.rsplit(' ').next().unwrap();
        assert!(
            workdir.read(name) == std::fs::read(top.join("docs/figures").join(name)).unwrap(),
            "{name} is out of date"
        );
    }
}
