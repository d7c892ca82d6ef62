//! Traces in text, and the two commands that read them.

use super::pcap::{RAW, START, packet};
use super::*;

const VALUES: [&str; 6] = ["0", "2500.5", "0", "700", "0.25", "0"];
const BUFFER: &str = "plan buffer trace --service 1000 --buffer 500";

/// The rows, each made by `row` from its number and its value.
fn rows(row: impl Fn(usize, &str) -> String) -> String {
    VALUES.iter().enumerate().map(|(at, value)| row(at, value) + "\n").collect()
}

#[test]
fn a_trace_reads_the_same_however_it_was_saved() {
    let workdir = Workdir::new();
    let plain = workdir.write("trace", rows(|_, value| value.into())).json(BUFFER);
    assert_near(&plain["buffers"][0]["loss"], 1000.5 / 3200.75, 1e-12);
    let comma = |value: &str| value.replace('.', ",");
    let csv = format!("slot,bytes\n{}", rows(|at, value| format!("{at},{value}")));
    let texts = [
        csv.clone(),
        csv.replace('\n', "\r\n"),
        csv.replace('\n', "\r"),
        csv.replace('\n', ",,\n\n"),
        format!("\u{feff}Traffic, week 51\nSlot length,10 ms\n\n{csv}Total,3200.75\n"),
        rows(|_, value| comma(value)),
        format!(
            "sep=;\nZeit;Größe\n{}",
            rows(|at, value| format!("0,{at}1;{}", comma(value).replace("2500", "2.500")))
        ),
        format!(
            "\"when\",\"bytes\"\n{}",
            rows(|at, value| format!(
                "\"2026-01-01 10:00:0{at}\",\"{}\"",
                value.replace("2500", "2,500")
            ))
        ),
        format!(
            "# made by hand\n#  time   size\n{}",
            rows(|at, value| format!("  {at}.0 \t {value}  "))
        ),
        rows(|at, value| format!("{at}\t{}", comma(value).replace("2500", "2\u{a0}500"))),
        rows(|_, value| format!("{:e}", value.parse::<f64>().unwrap())),
    ];
    let utf16: Vec<u8> =
        format!("\u{feff}{csv}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in texts.map(String::into_bytes).into_iter().chain([utf16.clone()]) {
        let read = workdir.write("trace", &file).json(BUFFER);
        assert_eq!(
            (&read["slots"], &read["buffers"]),
            (&plain["slots"], &plain["buffers"]),
            "{}",
            String::from_utf8_lossy(&file)
        );
    }
    for file in [&[b"Gr\xf6\xdfe\n", csv.as_bytes()].concat(), &utf16[2..]] {
        workdir.write("trace", file).refuses(BUFFER, "line 1 has bytes that are not UTF-8");
    }
}

#[test]
fn an_ambiguous_trace_is_refused_with_the_cause_and_the_flag_that_settles_it() {
    let workdir = Workdir::new();
    for (text, words, flag, load) in [
        ("bytes\n1,500\n900\n600\n", "decimal mark or grouped thousands", "--decimal point", 1.0),
        ("1.500\n900\n600\n", "decimal mark or grouped thousands", "--decimal comma", 1.0),
        (
            "7,5\n3,25\n4,25\n",
            "two columns, or one number with a decimal comma",
            "--decimal comma",
            0.005,
        ),
        ("in;out\n9;200\n3;100\n5;300\n", "1 (\"in\"), 2 (\"out\")", "--column Out", 0.2),
    ] {
        workdir.write("trace", text).refuses(BUFFER, words);
        assert_near(&workdir.json(&format!("{BUFFER} {flag}"))["load"], load, 1e-12);
    }
}

#[test]
fn a_bad_value_is_refused_with_its_line_and_the_limit() {
    let workdir = Workdir::new();
    for bad in ["NaN", "-3", "inf", "1e300"] {
        for (text, line) in [(format!("{bad}\n1\n2\n"), 1), (format!("n\n1\n2\n{bad}\n"), 4)] {
            workdir.write("trace", text).refuses(
                BUFFER,
                &format!("line {line} has \"{bad}\", and a value must be from 0 to 1e15"),
            );
        }
    }
    workdir.write("trace", "1\n2\nn/a\n4\n").refuses(BUFFER, "line 3 (\"n/a\") lacks a number");
    for text in [
        "n\nn/a\n1\n2\n",
        "n\n1\n#DIV/0!\n2\n",
        "t,n\n,5\n1,3\n2,9\n3,1\n",
        "0,1200\n1,3400\n2,\n3,5100\n4,800\n",
    ] {
        workdir.write("trace", text).refuses(BUFFER, "lacks a number");
    }
    workdir
        .write("trace", (0..50).map(|slot| format!("{slot},\n")).collect::<String>())
        .refuses(BUFFER, "count up");
    for (text, words) in
        [("n\nabout 5\n1\n2\n", "taken as titles"), ("1\n\n2\n", "count as no slot")]
    {
        assert!(warns(&workdir.write("trace", text).json(BUFFER), words));
    }
    workdir.write("trace", "0;1\n1;\n2;7\n3;4\n").refuses(BUFFER, "line 2");
    workdir.write("trace", "no numbers\nat all\n").refuses(BUFFER, "neither a capture nor");
    workdir
        .write("trace", "1\n2\n")
        .refuses(&format!("{BUFFER} --csv trace"), "would be overwritten");
}

#[test]
fn a_counter_is_read_through_wraps_resets_and_missed_polls_or_refused() {
    // 100 MB and 300 MB by turns, which wraps 32 bits every 21 or 22 polls.
    let total = |poll: u64| poll / 2 * 400_000_000 + poll % 2 * 100_000_000;
    let polls = |heading: &str, counter: &dyn Fn(u64) -> Option<u64>| {
        let rows = (0..=200).filter_map(|poll| {
            Some(format!("{},{}\n", 1_772_359_200 + 300 * poll + poll % 3, counter(poll)?))
        });
        format!("time,{heading}\n{}", rows.collect::<String>())
    };
    let wrapping = |poll| Some(total(poll) % (1 << 32));
    let workdir = Workdir::new();
    let line = "plan buffer trace --service 1e9 --buffer 0";
    for (text, flags, slots) in [
        (polls("ifHCInOctets", &|poll| Some(total(poll) + (1 << 60))), "", 200),
        (polls("ifInOctets", &wrapping), "", 200),
        (polls("rx", &wrapping), "--values counter", 200),
        (polls("rx", &|poll| Some(total(poll))), "--values counter", 200),
        (
            polls("ifInOctets", &|poll| wrapping(poll).filter(|_| !(51..54).contains(&poll))),
            "",
            200,
        ),
        (
            polls("ifHCInOctets", &|poll| {
                Some(total(poll) - if poll < 120 { 0 } else { total(120) })
            }),
            "",
            199,
        ),
        (polls("ifInOctets", &|poll| wrapping(poll - if poll < 10 { 0 } else { 10 })), "", 199),
    ] {
        let read = workdir.write("trace", &text).json(&format!("{line} {flags}"));
        assert_eq!(read["slots"], slots, "{text}");
        assert_near(&read["load"], 0.2, if slots == 200 { 1e-6 } else { 0.003 });
    }
    workdir.write("trace", polls("rx", &wrapping)).refuses(line, "--values counter");
    workdir.refuses(&format!("{line} --column rx"), "--values counter");
    workdir
        .write("trace", polls("ifInOctets", &|poll| Some(13 * total(poll) % (1 << 32))))
        .refuses(line, "ifHCInOctets");
}

#[test]
fn missing_slots_are_empty_and_missing_times_need_a_word() {
    let workdir = Workdir::new();
    let rows =
        |row: fn(u32) -> String| [0, 1, 2, 5, 6, 9].map(|slot| row(slot) + ",500\n").concat();
    let read = workdir
        .write("trace", format!("slot,bytes\n{}", rows(|slot| slot.to_string())))
        .json(BUFFER);
    assert!(read["slots"] == 10 && warns(&read, "count as empty: 4"));
    for times in
        [rows(|slot| format!("2026-03-01 10:0{slot}:00")), rows(|slot| format!("0.0{slot}"))]
    {
        workdir.write("trace", format!("time,bytes\n{times}")).refuses(BUFFER, "after row 3");
        assert_eq!(
            ["empty", "skip"]
                .map(|gaps| workdir.json(&format!("{BUFFER} --gaps {gaps}"))["slots"].take()),
            [10, 6]
        );
    }
}

#[test]
fn a_capture_a_list_of_times_and_a_per_slot_trace_lose_the_same() {
    // Ten packets of 1000 bytes at once, every tenth slot, served two a slot into room for three.
    let times: Vec<u64> = (0..1000).map(|at| at / 10 * 100_000 + at % 10).collect();
    let workdir = Workdir::new();
    workdir.write(
        "in.pcap",
        RAW.pcap(&times.iter().map(|time| (START + time, packet(1, 1000, false))).collect(), false),
    );
    workdir.write(
        "times",
        times.iter().map(|&time| format!("{}\n", time as f64 / 1e6)).collect::<String>(),
    );
    workdir.write(
        "slots",
        (0..991).map(|slot| if slot % 10 == 0 { "10000\n" } else { "0\n" }).collect::<String>(),
    );
    for arguments in [
        "in.pcap --service 1.6Mbit --buffer 3kB",
        "in.pcap --service 2 --buffer 3",
        "times --times --service 2 --buffer 3",
        "slots --service 200kB/s --buffer 3000",
    ] {
        let figures = &workdir.json(&format!("plan buffer {arguments} --slot 10ms"))["buffers"][0];
        [("loss", 0.5), ("tail", 300.0 / 991.0), ("bound", 0.6)]
            .into_iter()
            .for_each(|(field, expected)| assert_near(&figures[field], expected, 1e-12));
    }
    let overloaded = workdir.json("plan buffer slots --service 500 --buffer 0");
    assert!(overloaded["buffers"][0]["bound"].is_null() && overloaded["reason"].is_string());
    assert_near(&overloaded["buffers"][0]["loss"], 0.95, 1e-12);
}

#[test]
fn rare_loss_finds_the_loss_of_poisson_traffic_and_warns_of_bursts() {
    use rand::{RngExt, SeedableRng};
    let workdir = Workdir::new();
    let mut random = rand_pcg::Pcg64::seed_from_u64(1);
    let mut time = 0.0;
    let mut next = || {
        time -= (1.0 - random.random::<f64>()).ln() / 300.0;
        format!("{time:.6}\n")
    };
    workdir.write("times", (0..300_000).map(|_| next()).collect::<String>());
    let line = "plan rare-loss times --times --service 1000 --room 10 --packets 3e6";
    let found = workdir.json(line);
    // M/M/1/10 at a load of 0.3.
    assert_near(&found["loss"]["mean"], 0.7 * 0.3_f64.powi(10), 0.2);
    assert!(found["covered"] == true && found["warnings"] == serde_json::json!([]), "{found}");
    assert_eq!(workdir.json(line), found);
    assert_ne!(workdir.json(&format!("{line} --seed 2")), found);

    workdir.write(
        "bursts",
        (0..5000).map(|slot| if slot % 50 == 0 { "80\n" } else { "1\n" }).collect::<String>(),
    );
    let found =
        workdir.json("plan rare-loss bursts --slot 25ms --service 1000 --room 10 --packets 1e6");
    assert!(found["covered"] == false && warns(&found, "not covered"));
    workdir.write(
        "stamps",
        (0..50).map(|at| format!("1700000000.{}\n", at / 2 + 10)).collect::<String>(),
    );
    workdir.refuses("plan buffer stamps --service 9 --buffer 9", "add --times");
    workdir.refuses("plan rare-loss times --slot 25ms --service 1000 --room 10", "add --times");
    workdir.refuses("plan rare-loss bursts --service 1000 --room 10", "--slot");
}
