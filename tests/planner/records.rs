//! Flow records and rotated files. The samples are nfdump 1.7.1's, of ping and iperf3 in the lab: tcpdump
//! counted 595 packets there, whose IP headers add up to 478,780 bytes in 4.03 s.

use super::pcap::{RAW, steady};
use super::*;

const CSV: &str = include_str!("../samples/records/nfdump.csv");
const JSON: &str = include_str!("../samples/records/nfdump.json");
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

#[test]
fn a_wrapped_counter_or_clock_is_refused_with_its_line_and_a_cut_file_is_used() {
    let workdir = Workdir::new();
    for (file, words) in [
        (
            CSV.replacen("157,212172", "3000000,212172", 1),
            "line 9: 3000000 packets cannot have only 212172 bytes",
        ),
        (CSV.replacen("4.010", "4294963.286", 1), "clock has wrapped"),
        (CSV.replacen("157,212172", "157,2.1 M", 1), "\"2.1 M\" is not a plain count"),
        (CSV.replacen("fd00::9", "fd00:..:9", 1), "is not an IP address"),
        (ZEEK.replace("\t1\t80\t0\t0", ""), "line 6 has fewer fields"),
        (CSV.replace("2026-12-24 19:38:49", "46380.818623"), "a spreadsheet's count of days"),
        (CSV.replace("5201,45760", ",45760"), "lacks a port"),
        (ZEEK.replace("bytes", "length"), "give conn.log"),
        (JSON.replacen("\"sampled\" :", "sampled", 1), "is not JSON"),
    ] {
        workdir.write("in", file).refuses("measure in", words);
    }
    for file in [&CSV[..CSV.rfind("3.003").unwrap()], &JSON[..JSON.len() - 30]] {
        let measured = workdir.write("in", file).json("measure in");
        assert!(measured["ip_packets"] == 595 - 14 && warns(&measured, "cut off"), "{measured}");
    }
    assert!(warns(
        &workdir.write("in", JSON.replace("\"sampled\" : 0", "\"sampled\" : 1")).json("measure in"),
        "sampled"
    ));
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
