//! Flow records and rotated files. The samples are nfdump 1.7.1's, of ping and iperf3 in the lab: tcpdump
//! counted 595 packets there, whose IP headers add up to 478,780 bytes in 4.03 s.

use super::pcap::{RAW, steady};
use super::*;

const CSV: &str = include_str!("../samples/records/nfdump.csv");
const JSON: &str = include_str!("../samples/records/nfdump.json");
/// Also nfdump 1.7.1's, of NetFlow that was made for it: see the tests that read them.
const NAT: &str = include_str!("../samples/records/nat.json");
const FIREWALL: &str = include_str!("../samples/records/firewall.json");
const SAMPLED: &str = include_str!("../samples/records/sampled.csv");
const CONFIG: &str = "flows.max = 9999
    link = [{ name = 'a', interface = 'a', via = ['198.18.1.2', 'fd00:1::2'], capacity = '9Mbit', download = '9Mbit' }]
    route = [{ to = ['0.0.0.0/0', '::/0'], links = 'a' }]";
const INSIDE: &str = "--inside 198.18.0.0/24,fd00::/64";

const ZEEK: &str = "#separator \\x09\n#unset_field\t-\n#path\tconn
#fields\tts\tuid\tid.orig_h\tid.orig_p\tid.resp_h\tid.resp_p\tproto\tservice\tduration\torig_bytes\tresp_bytes\torig_pkts\torig_ip_bytes\tresp_pkts\tresp_ip_bytes
#types\ttime\tstring
1772359205.500000\tC2\tfd00::2\t5353\tfd00:19::1\t53\tudp\tdns\t-\t-\t-\t1\t80\t0\t0
1772359200.250000\tC1\t198.18.0.2\t40000\t198.19.0.1\t443\ttcp\tssl,http\t10.0\t800\t144800\t100\t6000\t100\t150000
#close\t2026-03-01-11-00-00\n";
const ZEEK_JSON: &str = r#"{"ts":1772359205.5,"uid":"}{\"","id.orig_h":"fd00::2","id.orig_p":5353,"id.resp_h":"fd00:19::1","id.resp_p":53,"proto":"udp","orig_pkts":1,"orig_ip_bytes":80,"resp_pkts":0,"resp_ip_bytes":0}
{"ts":"2026-03-01T10:00:00.250000Z","id.orig_h":"198.18.0.2","id.orig_p":40000,"id.resp_h":"198.19.0.1","id.resp_p":443,"proto":"tcp","duration":10.0,"orig_pkts":100,"orig_ip_bytes":6000,"resp_pkts":100,"resp_ip_bytes":150000,"tunnel_parents":[]}
"#;

fn replayed(file: impl AsRef<[u8]>) -> Value {
    Workdir::new()
        .write("sapor.toml", CONFIG)
        .write("in", file)
        .json(&format!("replay sapor.toml in {INSIDE}"))
}

fn bytes(replay: &Value) -> [u64; 2] {
    ["/links/0/bytes", "/links/0/download/bytes"]
        .map(|field| replay.pointer(field).unwrap().as_u64().unwrap())
}

#[test]
fn nfdumps_csv_and_json_have_the_captures_packets_and_bytes_for_every_command() {
    let workdir = Workdir::new();
    for file in [CSV, JSON] {
        let measured = workdir.write("in", file).write("sapor.toml", CONFIG).json("measure in");
        assert_eq!([&measured["ip_packets"], &measured["ip_bytes"]], [595, 478_780]);
        assert_eq!(bytes(&replayed(file)), [51_686, 427_094]);
        let plan = workdir.json(&format!("plan targets sapor.toml --traffic in {INSIDE}"));
        assert!(plan["judged_by"] == "capture" && warns(&plan, "spread evenly"));
    }
    assert_near(&workdir.json("measure in")["duration_seconds"], 4.029, 0.001);
    workdir.refuses("plan buffer in --service 1Mbit --buffer 1kB", "give a capture");
}

#[test]
fn zeeks_two_forms_agree_and_have_both_directions() {
    let replay = replayed(ZEEK);
    assert_eq!((bytes(&replay), &replay["links"][0]["flows"]), ([6080, 150_000], &2.into()));
    assert_near(&replay["links"][0]["download"]["peak_bps"], 120_000.0, 0.01);
    assert_eq!(replayed(ZEEK_JSON), replay);
    // Without the IP bytes, headers are added to the payload.
    let payload_only = ZEEK.replace("_pkts", "_p").replace("_ip_bytes", "_b");
    assert_eq!(bytes(&replayed(payload_only)), [852, 150_000]);
}

#[test]
fn records_read_the_same_however_they_were_saved() {
    let utf16 = |text: &str| {
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>()
    };
    let newer = "firstSeen,duration,proto,srcAddr,srcPort,dstAddr,dstPort,packets,bytes,flows\n\
                 2026-03-01 10:00:00.125,2.500,6,198.18.0.2,40000,198.19.0.1,443,10,9000,1\n";
    assert_eq!(bytes(&replayed(newer)), [9000, 0]);
    for text in [CSV, JSON, ZEEK, ZEEK_JSON, newer] {
        for file in [
            format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
            text.replace('\n', "\r").into(),
            text.trim_end().into(),
            utf16(text),
        ] {
            assert_eq!(replayed(file), replayed(text), "{text}");
        }
    }
    assert_eq!(replayed(format!("Our export\n\n{}", CSV.replace(',', ";"))), replayed(CSV));
    assert_eq!(replayed(JSON.replace(['\n', '\t'], "")), replayed(JSON));
    assert_eq!(
        replayed(JSON.replace(" : 6,", " : 6.0,").replace(" : 0,", " : 0.0,")),
        replayed(JSON)
    );
    assert_eq!(bytes(&replayed(CSV.repeat(2))), bytes(&replayed(CSV)).map(|bytes| 2 * bytes));
}

fn measured(file: impl AsRef<[u8]>) -> Value {
    Workdir::new().write("in", file).json(&format!("measure in {INSIDE}"))
}

/// An hour's conn.log with a download of 1 MB every second, and these rows of start, duration and bytes.
fn hour(more: &[(f64, f64, u64)]) -> String {
    let usual = (0..3600).map(|second| (f64::from(second) + 0.5, 10.0, 1_000_000));
    let rows =
        usual.chain(more.iter().copied()).zip(1..).map(|((start, duration, bytes), port)| {
            let ts = 1_772_359_200.0 + start;
            format!(
                "{ts}\t198.18.0.2\t{port}\t198.19.1.0\t443\ttcp\t{duration}\t1\t60\t{}\t{bytes}\n",
                bytes / 1000
            )
        });
    let heading = "#fields\tts\tid.orig_h\tid.orig_p\tid.resp_h\tid.resp_p\tproto\tduration\torig_pkts\torig_ip_bytes\tresp_pkts\tresp_ip_bytes\n";
    heading.to_owned() + &rows.collect::<String>()
}

#[test]
fn an_hours_log_has_the_hours_load_whatever_else_is_in_it() {
    const HOUR: f64 = 3600.0;
    let plain = measured(hour(&[]));
    assert!(plain["ip_bytes"] == 3600 * 1_000_060_u64 && !warns(&plain, "left out"));
    for (more, load, words) in [
        (vec![(9.0, -0.001, 9000)], 8e6, "run forward: 1"),
        (vec![(-744.0 * HOUR, 744.0 * HOUR + 60.0, 9_000_000)], 8e6, "left out: 1"),
        (vec![(-12.0 * HOUR, 12.5 * HOUR, 150_000)], 8e6, "only within it: 1"),
        (vec![(-300.0, 400.0, 150_000)], 8e6, "only within it: 1"),
        // 8 Mbit/s for half a day, of which the hour has its share.
        (vec![(-11.0 * HOUR, 12.0 * HOUR, 43_200_000_000)], 16e6, "only within it: 1"),
        (vec![(0.0, 12.0 * HOUR, 43_200_000_000)], 16e6, "only within it: 1"),
        (
            vec![(-12.0 * HOUR, 12.5 * HOUR, 150_000), (-99.0 * HOUR, 1.0, 9000)],
            8e6,
            "within it: 2",
        ),
        (
            (1..100).map(|at| (-200.0 * f64::from(at), 230.0 * f64::from(at), 150_000)).collect(),
            8e6,
            "within it: 99",
        ),
    ] {
        let read = measured(hour(&more));
        assert_near(&read["load_bps"], load, 0.005);
        assert!(warns(&read, words), "{read}");
    }
}

#[test]
fn the_busy_hours_of_two_days_have_each_their_own_period() {
    let monday = hour(&[(-12.0 * 3600.0, 12.5 * 3600.0, 150_000)]);
    // 100,000 s later.
    let tuesday = monday.replace("\n17723", "\n17724");
    let read = Workdir::new().write("a", monday).write("b", tuesday).json("measure a b");
    assert_near(&read["load_bps"], 8e6, 0.005);
    assert!(warns(&read, "only within it: 2"), "{read}");
}

#[test]
fn an_odd_record_costs_that_record_and_is_counted() {
    let one = |from: &str, to: &str| CSV.replacen(from, to, 1);
    for (file, lost, words) in [
        (one("157,212172", "3000000,212172"), 157, "a counter has wrapped"),
        (one("157,212172", "157,4294967295"), 157, "cannot have their bytes"),
        (one("157,212172", "157,-1"), 157, "left out: 1, the first in line 9"),
        (one("157,212172", "157,-1").replace('\n', "\r\n"), 157, "the first in line 9"),
        (one("0.000", "4294963.286"), 1, "clock has wrapped"),
        (one("198.18.0.2", "198.18..2"), 1, "is not an IP address"),
        (one("\n2026", "\n2026-12-24 19:3\n2026"), 0, "line 2: it has fewer fields"),
        (JSON.replacen("\"sampled\" :", "sampled", 1), 1, "is not JSON"),
        (JSON.replacen("\"<none>\"\n},", "\"<no", 1), 1, "has no end"),
    ] {
        let read = measured(file);
        assert!(read["ip_packets"] == 595 - lost && warns(&read, words), "{words}: {read}");
    }
}

/// A host fetches 3 MB and sends 40 kB through a router at 198.18.1.1, and a port is forwarded to another, which is
/// sent 5 kB. There is also a DHCP request.
#[test]
fn downloads_through_nat_reach_their_host_and_flow() {
    let replay = replayed(NAT);
    assert_eq!(bytes(&replay), [40_000, 3_005_000]);
    assert!(replay["links"][0]["flows"] == 2 && replay["unrouted_packets"] == 1, "{replay}");
}

/// A connection opens at 10:00:00.000. It has fetched 6 MB at 10:01:00.005, and 1 MB more when it ends at
/// 10:01:40.050, which is reported twice. It sends a hundredth of that. Another is denied.
#[test]
fn a_firewalls_events_are_spread_from_one_to_the_next() {
    let replay = replayed(FIREWALL);
    assert_eq!(bytes(&replay), [70_000, 7_000_000]);
    assert_near(&replay["duration_seconds"], 100.05, 1e-6);
    let workdir = Workdir::new();
    workdir.write("sapor.toml", CONFIG).write("in", FIREWALL);
    let steps = workdir.json(&format!("replay sapor.toml in {INSIDE} --step 20s"))["steps"].take();
    assert_near(&steps[1]["download_bps"], 8e5, 0.01);
    assert_near(&steps[4]["download_bps"], 2e5, 0.01);
    // Without the time of its opening, the first event tells that.
    let unopened = FIREWALL.replace("\"first\" : \"2026-03-01", "\"first\" : \"1970-01-01");
    assert_eq!(replayed(unopened)["links"], replay["links"]);
}

#[test]
fn nfdump_1_6_has_milliseconds_without_their_zeros() {
    let old = |first: &str, last: &str| {
        let text = format!(
            r#"{{ "type" : "FLOW", "t_first" : "2026-03-01T10:00:{first}", "t_last" : "2026-03-01T10:00:{last}", "proto" : 6,
            "src4_addr" : "198.18.0.2", "dst4_addr" : "198.19.0.1", "src_port" : 9, "dst_port" : 9, "in_packets" : 2, "in_bytes" : 99 }}"#
        );
        measured(text)["duration_seconds"].take()
    };
    assert_eq!([old("00.5", "00.40"), old("00.99", "01.100")], [0.035, 1.001]);
}

#[test]
fn an_exporter_without_the_date_is_timed_by_its_collector() {
    let undated = |key: &str| format!("\"{key}\" : \"1970-01-09");
    let file = ["first", "last"].into_iter().fold(JSON.to_owned(), |text, key| {
        text.replace(&format!("\"{key}\" : \"2026-12-24"), &undated(key))
    });
    assert_eq!(bytes(&replayed(file)), [51_686, 427_094]);
}

/// Twelve flows, sampled one packet in 1000, of which 24 packets of 1000 bytes were seen within 60 s.
#[test]
fn sampled_records_give_loads_and_nothing_else() {
    let workdir = Workdir::new();
    workdir.write("sapor.toml", CONFIG);
    let read = measured(SAMPLED);
    assert_near(&read["load_bps"], 24e6 * 8.0 / 60.0, 0.02);
    for file in [SAMPLED, &JSON.replace("\"sampled\" : 0", "\"sampled\" : 1")] {
        let read = measured(file);
        assert!(warns(&read, "sampled") && read["busiest"]["load_bps"].is_f64());
        let spoilt = ["flows", "arrival_rate", "erlangs", "mean_rate_bps", "cv"];
        assert!(spoilt.iter().all(|field| read[field].is_null()), "{read}");
        assert!(!workdir.write("in", file).text("measure in").contains("flows"));
        for line in
            ["measure in -o -", "replay sapor.toml in", "plan targets sapor.toml --traffic in"]
        {
            workdir.refuses(line, "only their loads are true");
        }
    }
}

#[test]
fn a_file_that_is_wrong_throughout_is_refused_with_a_line_and_a_cut_one_is_used() {
    let workdir = Workdir::new();
    for (file, words) in [
        (CSV.replacen("157,212172", "157,2.1 M", 1), "line 9: \"2.1 M\" is not a plain count"),
        (CSV.replace("198.18.0.2", "198.18..2"), "line 2: \"198.18..2\" is not an IP address"),
        (CSV.replace("2026-12-24 19:38:", "46380.8186"), "a spreadsheet's count of days"),
        (CSV.replace("\n2026-12-24 19:38:", "\n46380.8186"), "a spreadsheet's count of days"),
        (CSV.replace(",5201,", ",,"), "lacks a port"),
        (ZEEK.replace("bytes", "length"), "give conn.log"),
        (JSON.replace("\"sampled\" :", "\"sampled\""), "is not JSON"),
    ] {
        workdir.write("in", file).refuses("measure in", words);
    }
    for file in [&CSV[..CSV.rfind("3.003").unwrap()], &JSON[..JSON.len() - 30]] {
        let measured = workdir.write("in", file).json("measure in");
        assert!(measured["ip_packets"] == 595 - 14 && warns(&measured, "cut off"), "{measured}");
    }
}

#[test]
fn rotated_files_are_one_input_in_any_order() {
    let workdir = Workdir::new();
    let frames: Vec<_> = (0..6)
        .flat_map(|minute| {
            steady().into_iter().map(move |(time, packet)| (time + minute * 62_000_000, packet))
        })
        .collect();
    workdir
        .write("whole", RAW.pcap(&frames, false))
        .write("sapor.toml", CONFIG)
        .write("empty", "")
        .write("text", CSV);
    for (name, part) in ["a", "b", "c"].into_iter().zip(frames.chunks(24_000)) {
        workdir.write(name, RAW.pcap(&part.to_vec(), false));
    }
    for command in ["measure", "replay sapor.toml", "plan targets sapor.toml --traffic"] {
        assert_eq!(
            workdir.json(&format!("{command} c empty b a")),
            workdir.json(&format!("{command} whole"))
        );
    }
    assert!(warns(&workdir.json("measure a c"), "is a file missing?"));
    workdir.refuses("measure a b ./a", "named twice");
    workdir.refuses("measure a text", "not of one kind");
    let cut = workdir.read("a");
    assert_eq!(workdir.write("a", &cut[..cut.len() - 1]).json("measure a b c")["packets"], 71_999);
}

#[test]
fn downloads_overflow_even_if_their_requests_were_not_exported() {
    let rows = (0..10).map(|port| {
        format!("2026-03-01 10:00:00.{port},9,198.19.0.1,198.18.0.2,443,{port},TCP,100,90000\n")
    });
    let config = CONFIG.replace("'9Mbit' }]", "'9Mbit', tokens = 4 }, { name = 'b', interface = 'b', via = '198.18.2.2', capacity = '9Mbit' }]");
    let workdir = Workdir::new();
    workdir.write("in", format!("ts,td,sa,da,sp,dp,pr,ipkt,ibyt\n{}", rows.collect::<String>()));
    workdir.write("sapor.toml", config.replace("links = 'a'", "links = ['a', 'b']"));
    let replay = workdir.json(&format!("replay sapor.toml in {INSIDE}"));
    assert_eq!(bytes(&replay), [0, 360_000]);
    assert_eq!(
        workdir.json(&format!("plan targets sapor.toml --traffic in {INSIDE}"))["routes"][0]["overflow"],
        0.6
    );
}
