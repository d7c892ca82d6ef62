//! `--set`, and the CSV and the plots of a study.

use std::collections::HashMap;

use super::common::links_and_route;
use super::pcap::{RAW, START, packet};
use super::*;

const SIMULATE: &str = "simulate sapor.toml --traffic profile.toml";
const SECOND_ROUTE: &str = "[[route]]\nto = '0.0.0.0/0'\nlinks = ['cable', 'fibre']\n";

/// Two links, a route over them each way, and a capture of a hundred flows of ten packets.
fn workdir() -> Workdir {
    let turns = (0..10_u64).flat_map(|turn| {
        (0..100)
            .map(move |flow| (START + turn * 200_000 + u64::from(flow), packet(flow, 100, false)))
    });
    let workdir = Workdir::new();
    workdir
        .write("sapor.toml", links_and_route(&["", ""]) + SECOND_ROUTE)
        .write(
            "profile.toml",
            entry(5.0, "to = '198.19.0.0/16'") + &entry(2.0, "to = '10.0.0.0/8'"),
        )
        .write("in.pcap", RAW.pcap(&turns.collect(), false));
    workdir
}

/// CSV that has no quotes, by the names of its columns.
fn table(csv: &str) -> Vec<HashMap<&str, &str>> {
    let lines: Vec<Vec<&str>> = csv.lines().map(|line| line.split(',').collect()).collect();
    assert!(lines.iter().all(|line| line.len() == lines[0].len()), "{csv}");
    lines[1..]
        .iter()
        .map(|line| lines[0].iter().copied().zip(line.iter().copied()).collect())
        .collect()
}

#[test]
fn a_point_is_what_a_file_with_its_values_gives() {
    let workdir = workdir();
    let sets = "--set budget.rule=sustained,\"paper\" --set link[fibre].target=2%..4%:2% --set link.target=1Mbit \
                --set route.2.links=[fibre,cable] --set link.2.probe.window=5 --set flows.idle=500ms";
    let mut points = workdir.json(&format!("{SIMULATE} --flows 300 {sets}"));
    let mut last = points[3].take();
    let settings = last.as_object_mut().unwrap().remove("settings").unwrap();
    assert_eq!(
        settings,
        serde_json::json!({
            "budget.rule": "paper", "link[fibre].target": "4%", "link.target": "1Mbit",
            "route.2.links": ["fibre", "cable"], "link.2.probe.window": 5, "flows.idle": "500ms",
        })
    );
    let links = links_and_route(&["target = '4%'", "target = '1Mbit'\nprobe.window = 5"]);
    let route = SECOND_ROUTE.replace("'cable', 'fibre'", "'fibre', 'cable'");
    workdir
        .write("sapor.toml", format!("budget.rule = 'paper'\nflows.idle = '0.5s'\n{links}{route}"));
    assert_eq!(last, workdir.json(&format!("{SIMULATE} --flows 300")));
    assert_ne!(last["flow_blocking"], points[1]["flow_blocking"]);
}

#[test]
fn csv_has_the_inputs_each_route_each_link_and_the_models_name() {
    let workdir = workdir();
    workdir.write("profile.toml", entry(5.0, "to = '198.19.0.0/16'"));
    let csv = workdir.text(&format!("{SIMULATE} --flows 4000 --set link.fibre.tokens=3..4 --set link.cable.target=50% --set budget.rule=paper --csv"));
    let rows = table(&csv);
    assert_eq!(rows.len(), 2);
    for (row, tokens) in rows.iter().zip(3..) {
        let figure = |column: &str| row[column].parse::<f64>().unwrap();
        let inputs = ["link.fibre.tokens", "link.cable.target", "budget.rule", "model_name"];
        assert_eq!(
            inputs.map(|column| row[column]),
            [&tokens.to_string(), "0.5", "paper", "erlang_b"]
        );
        let miss = figure("route.1.flow_blocking") - erlang_b(5.0, tokens);
        assert!(
            miss.abs() < 2.0 * figure("route.1.flow_blocking_ci95") && miss.abs() < 0.05,
            "{csv}"
        );
        assert_eq!(figure("link.cable.upload.target_bps"), 50e6);
    }
}

#[test]
fn names_and_values_stay_text_in_csv() {
    let workdir = workdir();
    workdir.write("sapor.toml", links_and_route(&["", ""]).replace("cable", "a,b"));
    workdir.write("profile.toml", entry(5.0, ""));
    let csv = workdir.text(&format!(
        "{SIMULATE} --flows 100 --set link.fibre.interface==1+1 --set link.target=50%,9Mbit --csv"
    ));
    assert!(csv.contains(",\"link.a,b.upload.loss\",") && csv.contains("\n'=1+1,9Mbit,"), "{csv}");
}

#[test]
fn a_wrong_key_or_value_is_refused_by_its_flag_before_any_work() {
    let workdir = workdir();
    for (sets, words) in [
        ("budget.rul=paper", "--set budget.rul=paper: unknown key `rul` in [budget]"),
        ("budget.rule=paper,papr", "--set budget.rule=papr: `rule` cannot be"),
        ("link.fibr.target=5%", "did you mean `fibre`?"),
        ("route.3.policy=hash", "there is no route `3`"),
        ("link.target=50%..150%:50%", "--set link.target=150%: the target"),
        ("link.probe.windw=3", "unknown key `windw` in [link.probe]"),
        ("link.cable.name=x", "(with --set link.cable.name=x)"),
        ("budget={rule='paper'}", "must be a table, not a string"),
        ("link=[{name='x'}]", "must be a table, not a string"),
        (r#"flows.idle="1s\"\nmax=3""#, "is not a length of time"),
        ("flows.idle=1s..2Mbit", "not of the same kind"),
        ("flows.idle", "write a key and its values"),
        ("link.1.tokens=1 --set link.fibre.tokens=2", "set twice"),
        ("link.tokens=1..100 --set link.reserve=0..99", "the limit is 1000"),
        ("route.policy=hash --policy ordered", "--policy would replace"),
        ("budget.rule=paper,sustained --svg out.svg", "--svg draws a sweep"),
    ] {
        workdir.refuses(&format!("{SIMULATE} --flows 1e7 --set {sets}"), words);
    }
    workdir.refuses("simulate --erlangs 5 --slots 5 --set flows.idle=1s", "keys of a file");
    workdir.refuses("simulate --workload evening --scale 1000", "the limits are");
}

#[test]
fn a_sweep_of_replay_has_a_row_for_each_point_and_link_even_from_a_pipe() {
    let workdir = workdir();
    let capture = workdir.read("in.pcap");
    let ran = workdir.pipe(
        "replay sapor.toml - --set link.fibre.tokens=20,70 --set flows.idle=1s,2s --csv",
        &capture,
    );
    let columns = ["link.fibre.tokens", "flows.idle", "link", "bytes", "route.1.overflow"];
    let rows: Vec<String> =
        table(&ran.out).iter().map(|row| columns.map(|name| row[name]).join(" ")).collect();
    assert_eq!(rows.len(), 8, "{}", ran.err);
    assert_eq!(rows[..2], ["20 1 fibre 20000 0.8", "20 1 cable 80000 0.8"]);
    assert_eq!(rows[6..], ["70 2 fibre 70000 0.3", "70 2 cable 30000 0.3"]);

    // Seventeen tables of a million flows take two readings.
    let long = "--set link.fibre.tokens=1..17";
    assert!(workdir.pipe(&format!("replay sapor.toml - {long}"), &capture).err.contains("2 times"));
    let points = workdir.json(&format!("replay sapor.toml in.pcap {long}"));
    for (point, tokens) in points.as_array().unwrap().iter().zip(1..) {
        assert!(
            point["links"][0]["flows"] == tokens
                && point["settings"]["link.fibre.tokens"] == tokens
        );
    }
    assert_eq!(points[16]["packets"], 1000);
    workdir
        .refuses(&format!("replay sapor.toml in.pcap {long} --flows out.csv"), "not for a sweep");
}

#[test]
fn recorded_traffic_is_read_again_when_a_key_changes_what_a_flow_is() {
    let workdir = workdir();
    // Each flow's packets are 200 ms apart, and the paper's rule does not remember a flow that pauses.
    let sets = "--set budget.rule=paper --set budget.interval=10ms --set flows.idle=50ms,1s";
    let points = workdir.json(&format!("simulate sapor.toml --traffic in.pcap {sets}"));
    let flows = [0, 1].map(|at| points[at]["flows"].as_f64().unwrap());
    assert!(flows[0] > 5.0 * flows[1], "{flows:?}");
    let piped = |set: &str| {
        workdir
            .pipe(&format!("simulate sapor.toml --traffic - --set {set}"), &workdir.read("in.pcap"))
    };
    assert!(piped("flows.idle=1s,2s").err.contains("read only once"));
    assert_eq!(piped("route.policy=ordered,hash").code, Some(0));
}

#[test]
fn a_workloads_own_links_are_set_and_its_traffic_is_scaled() {
    let workdir = Workdir::new();
    workdir.write(
        "own.toml",
        "length = '4s'\nlink = {}\ntraffic = { kind = 'stream', rate = '2Mbit' }",
    );
    let csv = workdir.text("simulate --workload own.toml --runs 1 --scale 1,4 --set link.link1.download=4Mbit,16Mbit --set link.capacity=1Mbit --csv");
    let rows = table(&csv);
    let downloads: Vec<_> = rows.iter().filter(|row| row["download"] == "1").collect();
    assert_eq!(downloads.len(), 4);
    for (row, megabytes) in downloads.iter().zip([1.0, 2.0, 1.0, 4.0]) {
        assert_near(&row["link.link1.bytes"].parse().unwrap(), megabytes * 1e6, 0.03);
    }
}

#[test]
fn each_route_of_a_workload_has_its_own_blocking() {
    let workdir = workdir();
    let page =
        |to: &str| format!("[[traffic]]\nkind = 'page'\ncount = 10\nsize = '1kB'\nto = '{to}'\n");
    workdir.write(
        "own.toml",
        format!("length = '2s'\n{}{}", page("198.19.0.0/16"), page("10.0.0.0/8")),
    );
    let flags = "--runs 1 --set link.fibre.tokens=4 --set link.cable.tokens=100 --csv";
    let csv = workdir.text(&format!("simulate sapor.toml --workload own.toml {flags}"));
    let columns = ["route.1.flow_blocking", "route.2.flow_blocking", "flow_blocking"];
    assert_eq!(columns.map(|name| table(&csv)[0][name]), ["0.6", "0", "0.3"]);
}

#[test]
fn a_workloads_plot_has_a_line_for_each_policy_through_its_targets() {
    let workdir = Workdir::new();
    let study = "simulate --workload over --minutes 0-0.25 --runs 1 --policy ordered,single --set link.cheap.target=40%..100%:30% --svg out.svg";
    let svg = |flags: &str| {
        workdir.text(&format!("{study} {flags}"));
        String::from_utf8(workdir.read("out.svg")).unwrap()
    };
    let late = svg("");
    for words in
        ["Late video", "costly link", "from 40% to 100%", "\nordered\n", "\nsingle\n", "foresight"]
    {
        assert!(late.contains(words), "{words}: {late}");
    }
    // Six points and foresight, and the legend's three.
    assert_eq!(late.matches("<circle").count(), 10);
    let pages = svg("--show median_page_seconds");
    assert!(pages.contains("Median page") && !pages.contains("foresight"));
}

#[test]
fn a_networks_file_is_swept_too() {
    let workdir = Workdir::new();
    workdir.write(
        "net.toml",
        "routers = ['a', 'b']\nlink = { tokens = 1 }\ntraffic = { erlangs = 1 }",
    );
    let csv = workdir.text("simulate --network net.toml --flows 200 --set link.tokens=2,4 --set traffic.erlangs=3 --csv");
    for (row, tokens) in table(&csv).iter().zip([2, 4]) {
        assert_near(&row["model"].parse().unwrap(), erlang_b(3.0, tokens), 1e-6);
        assert!(row["pair.a.b.erlangs"] == "3" && row["model_name"] == "fixed_point");
    }
    assert_eq!(csv.lines().count(), 3);
}
