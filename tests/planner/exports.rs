//! Traces with units and dates, as monitoring tools export them. The samples are vnstat 2.10's and rrdtool 1.7.2's,
//! of a link that receives 3 and 5 Mbit/s by turns for two hours, and sends a tenth of that. At the end are flow
//! records that a spreadsheet has saved again.

use super::*;

const VNSTAT: &str = include_str!("../samples/traces/vnstat.json");
const RRDTOOL: &str = include_str!("../samples/traces/rrdtool.txt");
const NFDUMP: &str = include_str!("../samples/records/nfdump.csv");
const BUFFER: &str = "plan buffer trace --service 4.5Mbit --buffer 0";
const START: i64 = 1_772_359_200;

/// The same two hours, with each time in this form.
fn rows(form: &str, cell: impl Fn(f64) -> String) -> String {
    let row = |slot: i64| {
        let time = chrono::DateTime::from_timestamp(START + 300 * slot, 0).unwrap();
        format!("{}{}\n", time.format(form), cell([3e6, 5e6][slot as usize % 2]))
    };
    (0..24).map(row).collect()
}

fn megabits(form: &str) -> String {
    rows(form, |rate| format!("{}", rate / 1e6))
}

#[track_caller]
fn assert_whole(text: &str, flags: &str) -> Value {
    let read = Workdir::new().write("trace", text).json(&format!("{BUFFER} {flags}"));
    assert!(read["slots"] == 24 && read["slot_seconds"] == 300.0, "{text}{read}");
    assert_near(&read["load"], 4.0 / 4.5, 1e-4);
    assert_near(&read["buffers"][0]["loss"], 0.5 / 8.0, 1e-3);
    read
}

#[track_caller]
fn assert_refused(text: &str, flags: &str, words: &str) {
    Workdir::new().write("trace", text).refuses(&format!("{BUFFER} {flags}"), words);
}

#[test]
fn units_are_read_from_a_heading_or_the_cells_and_the_slot_from_the_times() {
    for (heading, unit) in [
        ("bytes", 8.0 / 300.0),
        ("rx_bytes", 8.0 / 300.0),
        ("Received (MiB)", 8.0 * 1_048_576.0 / 300.0),
        ("Mbit/s", 1e6),
        ("in [kbps]", 1e3),
        ("Bits per second", 1.0),
        ("Megabits/sec", 1e6),
        ("rx_bytes_per_second", 8.0),
        ("ifHCInOctets (kB/s)", 8e3),
        ("eth0\nUTC,Mbit/s", 1e6),
    ] {
        let data = rows("%F %T,", |rate| format!("{}", (rate / unit * 1e4).round() / 1e4));
        assert_whole(&format!("time,{heading}\n{data}"), "");
    }
    let mixed = |rate: f64| if rate > 4e6 { "5.00 Mb/s" } else { "3000 kb/s" }.to_owned();
    for data in [
        rows("%F %T,", mixed),
        rows("%s000,", mixed),
        rows("%F %T,", |rate| format!("{:.2} MiB", rate * 300.0 / 8.0 / 1_048_576.0)),
        rows("%F %T;", |rate| mixed(rate).replace('.', ",")),
    ] {
        let separator = if data.contains(';') { ';' } else { ',' };
        assert_whole(&format!("\"Time\"{separator}\"eth0 in\"\n{data}"), "--slot 5m");
    }
    assert_whole(&rows("%F %R  ", mixed), "");
    assert_whole(&format!("Time,ifHCInOctets\n{}", rows("%F %T,", mixed)), "");
}

#[test]
fn times_may_be_in_any_usual_form_and_order() {
    for form in ["%s,", "%FT%T+0530,", "%d.%m.%Y %R,", "%-m/%-d/%Y %-I:%M %p,", "%d/%m/%Y %T,"] {
        assert_whole(&format!("time,Mbit/s\n{}", megabits(form)), "");
    }
    let data = megabits("%F %T,");
    assert_whole(
        &format!("time,Mbit/s\n{}", data.split_inclusive('\n').rev().collect::<String>()),
        "",
    );
    // Summer time ends, and an hour comes twice.
    assert_whole(&format!("time,Mbit/s\n{}", data.replace(" 11:", " 10:")), "");
    assert_whole(&format!("date;time;Mbit/s\n{}", megabits("%F;%T;")), "");
}

#[test]
fn a_unit_or_a_series_in_doubt_is_refused_with_the_flag_that_settles_it() {
    let data = megabits("%F %T,");
    for heading in
        ["eth0", "Mbit", "Bits received", "mbps", "bytes/min", "rate(ifHCInOctets[5m])*8"]
    {
        let text = format!("time,{heading}\n{data}");
        assert_refused(&text, "", "--unit");
        assert_whole(&text, "--unit Mbit/s");
    }
    for text in [&data, &megabits("%a %H:%M,"), "slot,Mbit\n0,3\n1,5\n2,3\n"] {
        assert_refused(text, "--slot 5m", "--unit");
    }
    assert_refused(&data, "--unit Mbit", "like bit/s");
    assert_refused(&data, "--unit Mbit/s --slot 1m", "5m apart");
    assert_refused(&data.repeat(2), "--unit Mbit/s --slot 5m", "several series");
    assert_refused(&format!("time,bytes\n{}", data.replace('\n', ".25\n")), "", "--unit");
    assert_refused(&format!("time,packets\n{data}"), "", "no sizes");
    assert_refused("Mbit/s\n3\n5\n", "", "--slot");
    assert_refused("{\"status\":\"success\"}", "", "as CSV");
    let workdir = Workdir::new();
    workdir.write("trace", format!("time,Mbit/s\n{data}"));
    workdir.refuses("plan buffer trace --service 9 --buffer 9", "give it as a rate");
    workdir.refuses("plan rare-loss trace --service 9 --room 9", "needs packets");
    workdir.write("trace", format!("time,packets/s\n{data}"));
    assert_near(&workdir.json("plan buffer trace --service 2400 --buffer 0")["load"], 0.5, 1e-12);
}

#[test]
fn vnstat_gives_its_finest_whole_slots() {
    assert_refused(VNSTAT, "", "\"wan0 rx\"");
    assert_whole(VNSTAT, "--column rx");
    assert_whole(&VNSTAT.replace("timestamp", "later"), "--column rx");
    let workdir = Workdir::new();
    let sent = workdir.write("trace", VNSTAT).json(&format!("{BUFFER} --column tx"));
    assert_near(&sent["load"], 0.4 / 4.5, 1e-9);

    let mut two: Value = serde_json::from_str(VNSTAT).unwrap();
    let mut other = two["interfaces"][0].clone();
    other["name"] = "lte".into();
    other["traffic"]["fiveminute"].as_array_mut().unwrap().drain(..20);
    two["interfaces"].as_array_mut().unwrap().insert(0, other);
    assert_refused(&two.to_string(), "--column rx", "more than one");
    assert_whole(&two.to_string(), "--column 4");

    let hour = |id: u32| {
        format!(r#"{{"id":{id},"date":{{"year":2026,"month":3,"day":1}},"rx":1000000,"tx":5}}"#)
    };
    let old = format!(
        r#"{{"jsonversion":"1","interfaces":[{{"id":"wan0","traffic":{{"hours":[{}]}}}}]}}"#,
        [9, 10].map(hour).join(",")
    );
    let read = workdir.write("trace", old).json(&format!("{BUFFER} --column rx"));
    assert_near(&read["load"], 1.024e9 * 8.0 / 3600.0 / 4.5e6, 1e-9);
}

#[test]
fn rrdtool_has_rates_whatever_its_series_are_called() {
    assert_refused(RRDTOOL, "", "--column");
    assert_refused(RRDTOOL, "--column ifInOctets", "--unit");
    for text in [RRDTOOL, &RRDTOOL.replace('.', ",")] {
        assert!(warns(
            &assert_whole(text, "--column ifInOctets --unit B/s"),
            "nothing was recorded"
        ));
    }
}

#[test]
fn cacti_has_its_unit_in_a_title_and_grafana_leaves_cells_empty() {
    let titles = "\u{feff}\"Title\",\"Router - Traffic - wan0\"\n\"Vertical Label\",\"bits per second\"\n\
                  \"Start Date\",\"2026-03-01 10:00:00\"\n\"End Date\",\"2026-03-01 12:00:00\"\n\"Step\",\"300\"\n\
                  \"Total Rows\",\"25\"\n\"Graph ID\",\"7\"\n\"Host ID\",\"2\"\n\"Nth Percentile\",\"5.00\",\"|95:bits:6:max:2|\"\n\"\"\n";
    let data =
        rows("\"%F %T\",", |rate| format!("\"{rate:.10e}\"")) + "\"2026-03-01 12:00:00\",\"NaN\"\n";
    assert_whole(&format!("{titles}\"Date\",\"Inbound\"\n{data}"), "");
    let both = data.replace('\n', ",\"1.5e+03\"\n");
    assert_whole(&format!("{titles}\"Date\",\"Inbound\",\"Outbound\"\n{both}"), "--column inbound");

    let data = rows("%F %T,", |rate| format!("{} Mb/s,12 kb/s", rate / 1e6));
    let text = format!(
        "sep=,\n\"Time\",\"in\",\"out\"\n2026-03-01 09:55:00,,0 b/s\n{data}2026-03-01 12:00:00,,\n"
    );
    assert!(warns(&assert_whole(&text, "--column in"), "left out: 2"));
    let filled =
        Workdir::new().write("trace", &text).json(&format!("{BUFFER} --column in --gaps empty"));
    assert_eq!(filled["slots"], 26);
    assert_refused(&text.replace("12:00:00,,", "12:00:00,5 Mb,"), "--column in", "lacks a number");
}

#[test]
fn dates_may_have_years_of_two_digits() {
    // The rows pass midnight, where a wrong order would leave a gap.
    for dates in [
        ["3/1/26", "3/2/26"],
        ["01/03/26", "02/03/26"],
        ["26-03-01", "26-03-02"],
        ["01.03.26", "02.03.26"],
    ] {
        let rows = megabits("%F %R,")
            .replace("2026-03-01 10", &format!("{} 23", dates[0]))
            .replace("2026-03-01 11", &format!("{} 00", dates[1]));
        assert_whole(&format!("time,Mbit/s\n{rows}"), "");
    }
}

#[test]
fn a_daily_slot_is_a_day_when_summer_time_begins() {
    let text = "time,Mbit/s\n2026-03-28T00:00+01,3\n2026-03-29T00:00+01,5\n2026-03-30T00:00+02,3\n";
    assert_eq!(Workdir::new().write("trace", text).json(BUFFER)["slot_seconds"], 86_400.0);
}

#[test]
fn records_from_a_spreadsheet_read_the_same_if_nothing_is_lost() {
    let measured = |text: &str| Workdir::new().write("in", text).json("measure in");
    let original = measured(NFDUMP);
    assert_eq!(original["ip_bytes"], 478_780);
    for text in [
        NFDUMP.replace("2026-12-24", "24/12/2026"),
        NFDUMP.replace("2026-12-24", "12/24/26"),
        NFDUMP.replace(",45760,", ",4.5760E+04,"),
        NFDUMP.replace(",4.0", ",40").replace(",3.0", ",30").replace(",2.9", ",29"),
    ] {
        assert_eq!(measured(&text), original, "{text}");
    }
    let spoilt = measured(&NFDUMP.replacen("\n2026-12-24 19:38:49", "\n#VALUE!", 1));
    assert!(spoilt["ip_bytes"] == 478_780 - 84 && warns(&spoilt, "line 2"), "{spoilt}");
}

#[test]
fn records_whose_times_a_spreadsheet_has_spoilt_are_refused_with_the_fix() {
    for (time, cause) in [
        ("24.12.2026 19:38", "has lost its seconds"),
        ("12/24/2026 19:38", "has lost its seconds"),
        ("01/03/2026 19:38:49", "could have its day or its month first"),
        ("38:49.1", "is not a date and time"),
        ("46380.8186", "is a spreadsheet's count of days"),
        ("46380,8186", "is a spreadsheet's count of days"),
    ] {
        let text = format!(
            "firstSeen;duration;proto;srcAddr;srcPort;dstAddr;dstPort;packets;bytes\n\
             {time};2.5;6;198.18.0.2;40000;198.19.0.1;443;10;9000\n"
        );
        let words = format!("line 2: {time:?} {cause}; give the file as it was exported");
        Workdir::new().write("in", text).refuses("measure in", &words);
    }
}
