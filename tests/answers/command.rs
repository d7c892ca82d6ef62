//! The command, with no forwarder running.

use std::process::{Command, Output};

use chrono::{DateTime, Days, NaiveDate, Utc};
use sapor_core::billing::Tariff;
use sapor_core::history::{Device, Event, Reason, Recorded, Step, Terms, Use};
use sapor_linux::history::History;
use serde_json::{Value, json};

const GB: u64 = 1_000_000_000;
const NAME: &str =
    "=HYPERLINK(\"x\"),\u{1b}[2J\u{9b}\u{202e}\n漢字漢字漢字漢字漢字漢字漢字漢字漢字漢字";

struct Site(tempfile::TempDir);

fn at(time: &str) -> i64 {
    DateTime::parse_from_rfc3339(time).unwrap().timestamp()
}

fn event(time: &str, link: &str, cause: Option<&str>) -> Event {
    let state = if cause.is_some() { "down" } else { "up" }.into();
    Event { at: at(time), link: link.into(), state, cause: cause.map(Into::into) }
}

/// A gigabyte on `dsl`, which the configuration does not have.
fn on_another_link(day: NaiveDate, price: f64) -> Recorded {
    let link = || "dsl".to_owned();
    let tariff = Tariff { price: Some(price), reset_day: 1, ..Tariff::default() };
    let terms = Terms { link: link(), is_default: false, tariff };
    let uses = vec![Use { day, link: link(), device: None, reason: Reason::Rule, bytes: [0, GB] }];
    Recorded { links: vec![terms], uses, ..Recorded::default() }
}

impl Site {
    /// On each day fibre carries 9 GB, and lte 1 GB of a television's overflow, both at noon in UTC. Both are as fast.
    fn new(first: NaiveDate, days: usize, more: Recorded) -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        let path = |name| site.0.path().join(name);
        let link = |name: &str, net: u8| {
            format!(
                "[[link]]\nname = '{name}'\ninterface = 'wan{net}'\nvia = '198.18.{net}.2'\ncapacity = '100Mbit'\n"
            )
        };
        let text = format!(
            "[forwarder]\ninterfaces = 'lan0'\ncontrol = {:?}\nstate = {:?}\n{}{}price = 2\nquota = '100GB'\nreset_day = 15\n\
             [[route]]\nto = '0.0.0.0/0'\nlinks = ['fibre', 'lte']",
            path("control"),
            path("state"),
            link("fibre", 1),
            link("lte", 2)
        );
        std::fs::write(path("sapor.toml"), &text).unwrap();
        let mut recorded = more;
        recorded.devices.push(Device {
            id: "tv".into(),
            address: "198.18.0.7".parse().unwrap(),
            name: Some(NAME.into()),
        });
        for (link, bytes, reason) in
            [("fibre", [0, 9 * GB], Reason::Default), ("lte", [0, GB], Reason::Overflow)]
        {
            let tariff = Tariff { reset_day: 1, ..Tariff::default() };
            recorded.links.push(Terms { link: link.into(), is_default: link == "fibre", tariff });
            for day in first.iter_days().take(days) {
                let (at, capacity_bps) = (at(&format!("{day}T12:00:00Z")), [Some(1e8); 2]);
                let step = Step {
                    at,
                    link: link.into(),
                    seconds: 3600,
                    running_seconds: 3600.0,
                    bytes,
                    capacity_bps,
                    ..Step::default()
                };
                recorded.steps.push(step);
                recorded.uses.push(Use {
                    day,
                    link: link.into(),
                    device: Some("tv".into()),
                    reason,
                    bytes,
                });
            }
        }
        if days > 0 {
            recorded.tidy();
            History::of(&text.parse().unwrap()).add(&recorded).unwrap();
        }
        site
    }

    /// From 1 March to 29 April 2026. On 20 March fibre is down from 23:00 for two hours, and lte for ten minutes of those.
    fn spring() -> Self {
        let events = vec![
            event("2026-03-01T00:00:00Z", "fibre", None),
            event("2026-03-01T00:00:00Z", "lte", None),
            event("2026-03-20T23:00:00Z", "fibre", Some("carrier")),
            event("2026-03-20T23:30:00Z", "lte", Some("loss")),
            event("2026-03-20T23:40:00Z", "lte", None),
            event("2026-03-21T01:00:00Z", "fibre", None),
        ];
        Self::new("2026-03-01".parse().unwrap(), 60, Recorded { events, ..Recorded::default() })
    }

    /// Arguments are parted by spaces, and an underscore is a space within one.
    fn run(&self, zone: &str, line: &str) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_sapor"));
        command
            .args(["history", "sapor.toml"])
            .args(line.split_whitespace().map(|word| word.replace('_', " ")));
        command.current_dir(self.0.path()).env("TZ", zone).output().unwrap()
    }

    fn text(&self, line: &str) -> String {
        let output = self.run("UTC0", line);
        assert!(output.status.success(), "{line}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{line} --json"))).unwrap()
    }
}

fn fields(rows: &Value, names: &str) -> Value {
    let row = |row: &Value| names.split(' ').map(|name| row[name].clone()).collect::<Value>();
    rows.as_array().unwrap().iter().map(row).collect()
}

#[test]
fn bytes_that_are_in_no_step_are_in_the_bill_and_save_nothing() {
    let day = "2026-03-02".parse().unwrap();
    let unseen =
        Use { day, link: "lte".into(), device: None, reason: Reason::Router, bytes: [0, 5 * GB] };
    let [without, with] = [vec![], vec![unseen]].map(|uses| {
        Site::new(day, 1, Recorded { uses, ..Recorded::default() })
            .json("--day 2026-03-02 --link lte")
    });
    assert_eq!(fields(&with["bills"], "recorded_bytes cost"), json!([[6 * GB, 12.0]]));
    assert_eq!(with["saved_bytes"], without["saved_bytes"]);
}

#[test]
fn a_day_has_its_part_of_an_outage_in_local_time_and_its_devices() {
    let site = Site::spring();
    let day = site.json("--day 2026-03-20");
    assert_eq!(
        fields(&day["outages"], "link from until cause seconds"),
        json!([
            ["fibre", "2026-03-20T23:00:00Z", "2026-03-21T01:00:00Z", "carrier", 3600],
            ["lte", "2026-03-20T23:30:00Z", "2026-03-20T23:40:00Z", "loss", 600]
        ])
    );
    assert_eq!(day["offline_seconds"], 600);
    assert_eq!(
        fields(&day["devices"], "address link bytes overflow_bytes cost"),
        json!([["198.18.0.7", "fibre", 9 * GB, 0, null], ["198.18.0.7", "lte", GB, GB, 2.0]])
    );
    let east: Value =
        serde_json::from_slice(&site.run("EET-2", "--day 2026-03-21 --link fibre --json").stdout)
            .unwrap();
    assert_eq!(
        fields(&east["outages"], "from seconds"),
        json!([["2026-03-21T01:00:00+02:00", 7200]])
    );
    assert_eq!(site.json("--day 2026-03-22")["outages"], json!([]));
}

#[test]
fn past_billing_months_keep_their_use_and_cost() {
    let april = Site::spring().json("--month 2026-04 --link lte");
    assert_eq!(
        fields(&april["bills"], "first_day used_bytes cost forecast_bytes"),
        json!([["2026-03-15", 31 * GB, 62.0, null], ["2026-04-15", 15 * GB, 30.0, null]])
    );
    // An even split would have put 5 GB on it on each of 29 days.
    assert_eq!([&april["saved_bytes"], &april["saved_cost"]], [&json!(116 * GB), &json!(232.0)]);
    assert_eq!(april["advice"]["avoidable_bytes"], 29 * GB);
}

#[test]
fn the_present_billing_month_is_the_default_and_has_a_forecast() {
    let today = Utc::now().date_naive();
    let site = Site::new(today - Days::new(40), 41, Recorded::default());
    let summary = site.json("");
    let bill = &site.json("--link lte")["bills"][0];
    let [first, next] = ["first_day", "next_reset"]
        .map(|name| bill[name].as_str().unwrap().parse::<NaiveDate>().unwrap());
    assert!(first.to_string().ends_with("-15") && (first..next).contains(&today));
    assert_eq!(summary["from"], format!("{first}T00:00:00Z"));
    // What is left of today is expected on top of its gigabyte.
    let more =
        bill["forecast_bytes"].as_u64().unwrap() as f64 / 1e9 - (next - first).num_days() as f64;
    assert!((-0.001..=1.001).contains(&more), "{bill}");
    assert!(site.text("").contains("Expect"));
    assert_eq!(site.json("--month last")["until"], summary["from"]);
    assert_eq!(site.json("--day Yesterday")["until"], site.json("--day today")["from"]);
    assert_eq!(site.json("--from 3_days_ago")["days"].as_array().unwrap().len(), 8);
    assert_eq!(
        site.json(&format!("--day {}", today.format("%A")))["from"],
        format!("{today}T00:00:00Z")
    );
}

#[test]
fn days_and_months_are_taken_as_people_write_them_or_refused() {
    let site = Site::new(NaiveDate::MIN, 0, Recorded::default());
    for (line, from, until) in [
        ("--day 2026/3/7", "2026-03-07", "2026-03-08"),
        ("--day 7_March_2026", "2026-03-07", "2026-03-08"),
        ("--month feb_2028", "2028-02-01", "2028-03-01"),
        ("--month 12/2026", "2026-12-01", "2027-01-01"),
        ("--from 2026-01 --until 2026-02", "2026-01-01", "2026-03-01"),
        ("--until 2026-03-03", "2026-02-15", "2026-03-04"),
    ] {
        let found = site.json(line);
        assert_eq!(
            [&found["from"], &found["until"]].map(|time| &time.as_str().unwrap()[..10]),
            [from, until]
        );
    }
    for (line, words) in [
        ("--day 2026-02-30", "write a day"),
        ("--day 03/04/26", "write a day"),
        ("--month 2026-13", "write a month"),
        ("--from 2026-03-02 --until 2026-03-01", "is after the last"),
        ("--link dsl", "no link is named"),
    ] {
        let output = site.run("UTC0", line);
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(words),
            "{output:?}"
        );
    }
    assert!(site.text("").starts_with("Nothing was recorded"));
}

#[test]
fn a_name_stays_text_and_the_answers_fit_80_columns() {
    let site = Site::spring();
    let text = site.text("--month 2026-03 -v");
    let width = |line: &str| line.chars().map(|c| if c.is_ascii() { 1 } else { 2 }).sum::<usize>();
    assert!(text.lines().all(|line| width(line) <= 80) && text.contains("No link worked for 10m"));
    let tables = ["uses", "devices", "outages", "days", "bills", "links"];
    let all = site.json("--day 2026-03-20");
    let csvs = tables.map(|table| site.text(&format!("--day 2026-03-20 --csv --table {table}")));
    for (table, csv) in tables.iter().zip(&csvs).skip(1) {
        let names: Vec<&str> =
            all[table][0].as_object().unwrap().keys().map(String::as_str).collect();
        assert_eq!((csv.lines().next(), csv.lines().count()), (Some(&*names.join(",")), 3));
    }
    let row = csvs[0].lines().nth(2).unwrap();
    assert!(
        row.starts_with("2026-03-20,lte,198.18.0.7,\"'=HYPERLINK(\"\"x\"\"),")
            && row.ends_with("\",overflow,0,1000000000")
    );
    for output in csvs.iter().chain([&text, &all.to_string()]) {
        assert!(!output.contains(['\u{1b}', '\u{9b}', '\u{202e}']));
    }
}

#[test]
fn a_link_that_was_removed_keeps_its_bill_and_has_no_forecast() {
    let today = Utc::now().date_naive();
    let bills = &Site::new(today, 1, on_another_link(today, 3.0)).json("--link dsl")["bills"];
    assert_eq!(fields(bills, "used_bytes cost forecast_bytes"), json!([[GB, 3.0, null]]));
}

#[test]
fn a_price_of_zero_makes_no_bill() {
    let day = "2026-03-02".parse().unwrap();
    let text = Site::new(day, 1, on_another_link(day, 0.0)).text("--day 2026-03-02");
    assert!(text.contains("lte, 2026-02-15") && !text.contains("dsl"), "{text}");
}

#[test]
fn a_change_of_zone_counts_no_byte_twice_and_changes_no_saving() {
    // Noon in UTC is in the next day there.
    let output = Site::spring().run("<+14>-14", "--from 2026-02 --until 2026-05 --json");
    let all: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(fields(&all["links"], "bytes"), json!([[540 * GB], [60 * GB]]));
    assert_eq!(all["saved_bytes"], 240 * GB);
}

#[test]
fn an_outage_of_months_has_its_beginning_and_its_end() {
    let events = vec![
        event("2026-01-01T00:00:00Z", "fibre", Some("carrier")),
        event("2026-01-02T00:00:00Z", "fibre", Some("no route")),
        event("2026-09-01T00:00:00Z", "fibre", None),
    ];
    let site =
        Site::new("2026-05-01".parse().unwrap(), 1, Recorded { events, ..Recorded::default() });
    assert_eq!(
        fields(&site.json("--month 2026-05")["outages"], "from until cause"),
        json!([["2026-01-01T00:00:00Z", "2026-09-01T00:00:00Z", "carrier"]])
    );
    assert!(site.text("--month 2026-05").contains("fibre was down for 31 days, in 1 outage"));
}

#[test]
fn a_lower_target_is_no_help_while_the_later_link_is_down() {
    let congested = Step {
        at: at("2026-03-02T12:00:00Z"),
        link: "fibre".into(),
        seconds: 3600,
        running_seconds: 3600.0,
        peak_bps: [9e7; 2],
        target_bps: [Some(8e7); 2],
        loss: Some(0.1),
        latency_seconds: Some(0.02),
        ..Step::default()
    };
    for (cause, seconds) in [(None, 3600), (Some("carrier"), 0)] {
        let events = vec![event("2026-03-02T00:00:00Z", "lte", cause)];
        let more = Recorded { events, steps: vec![congested.clone()], ..Recorded::default() };
        let day = Site::new("2026-03-02".parse().unwrap(), 1, more).json("--day 2026-03-02");
        assert_eq!(day["advice"]["congested_seconds"], seconds);
    }
}
