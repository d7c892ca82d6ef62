//! `sapor measure`.

use rand::{RngExt, SeedableRng};

use super::pcap::{Frames, RAW, START, Style, packet, steady};
use super::*;

fn measure(file: &[u8], flags: &str) -> Value {
    let ran = Workdir::new().pipe(&format!("measure - --json {flags}"), file);
    serde_json::from_str(&ran.out).unwrap_or_else(|_| panic!("{}", ran.err))
}

fn counts(measured: &Value) -> [u64; 4] {
    ["packets", "ip_packets", "ip_bytes", "flows"].map(|field| measured[field].as_u64().unwrap())
}

const STEADY: [u64; 4] = [12_000, 12_000, 2_400_000, 600];

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(bytes).unwrap();
    packer.finish().unwrap()
}

#[test]
fn known_traffic_is_measured_as_it_was_made() {
    let measured = measure(&RAW.pcap(&steady(), false), "");
    assert_eq!((counts(&measured), measured["warnings"].clone()), (STEADY, serde_json::json!([])));
    for (field, expected) in [
        ("duration_seconds", 61.8),
        ("arrival_rate", 600.0 / 61.8),
        ("mean_duration_seconds", 2.0),
        ("mean_rate_bps", 16_000.0),
        ("rate_deviation_bps", 8000.0),
        ("load_bps", 2.4e6 * 8.0 / 61.8),
    ] {
        assert_near(&measured[field], expected, 1e-9);
    }
    assert_near(&measured["median_duration_seconds"], 2.0, 0.01);
    assert_eq!(
        measured["classes"],
        serde_json::json!([{ "rate_bps": 8000.0, "share": 0.25 }, { "rate_bps": 24000.0, "share": 0.75 }])
    );
}

#[test]
fn the_busiest_period_is_found_and_can_be_planned_for() {
    let mut frames = steady();
    frames
        .extend((0..10_000).map(|at| {
            (START + 30_000_000 + at * 1000, packet(9000 + at as u32 / 100, 120, false))
        }));
    frames.sort();
    let measured = measure(&RAW.pcap(&frames, false), "");
    let busiest = &measured["busiest"];
    assert_eq!(
        ["start_seconds", "start_unix_seconds", "length_seconds"]
            .map(|field| busiest[field].as_u64()),
        [30, 1_700_000_030, 10].map(Some)
    );
    assert_near(&busiest["load_bps"], 320_000.0 + 960_000.0, 1e-9);
    assert!(warns(&measured, "not steady"));

    let workdir = Workdir::new();
    workdir.write("in.pcap", RAW.pcap(&frames, false)).write("sapor.toml", targets::TWO_LINKS);
    assert_near(
        &workdir.json("plan targets sapor.toml --traffic in.pcap --busiest")["routes"][0]["offered_bps"],
        1.28e6,
        1e-9,
    );
}

#[test]
fn every_container_gives_the_same_measurement() {
    let frames = steady();
    let plain = measure(&RAW.pcap(&steady(), false), "");
    let early: Frames = frames[..5000].to_vec();
    let late: Frames = frames[5000..].to_vec();
    let big = Style { big: true, snap: 28, ..RAW };
    for file in [
        big.pcap(&frames, true),
        RAW.pcapng(&frames),
        big.pcapng(&frames),
        gzip(&big.pcapng(&frames)),
        [gzip(&RAW.pcap(&early, false)), gzip(&big.pcap(&late, true))].concat(),
        [big.pcapng(&early), RAW.pcapng(&late)].concat(),
    ] {
        assert_eq!(measure(&file, ""), plain);
    }
}

#[test]
fn every_link_type_and_encapsulation_gives_the_same_counts() {
    let ethernet = |rest: &[u8]| (1, [&[2; 12], rest].concat());
    for (link_type, before) in [
        ethernet(&[8, 0]),
        ethernet(&[0x88, 0xa8, 0, 5, 0x81, 0, 0, 6, 8, 0]),
        ethernet(&[0x88, 0x47, 0, 1, 0, 64, 0, 2, 1, 64]),
        ethernet(&[&[0x88, 0x47, 0, 2, 1, 64, 0, 0, 0, 0][..], &[2; 12], &[8, 0]].concat()),
        ethernet(&[0x81, 0, 0, 7, 0x88, 0x64, 0x11, 0, 0, 1, 0, 0, 0, 0x21]),
        ethernet(&[0, 200, 0xaa, 0xaa, 3, 0, 0, 0, 8, 0]),
        (0, vec![2, 0, 0, 0]),
        (108, vec![0, 0, 0, 2]),
        (9, vec![0xff, 3, 0, 0x21]),
        (12, vec![]),
        (104, vec![0x0f, 0, 8, 0]),
        (113, [&[0; 14][..], &[8, 0]].concat()),
        (239, vec![2, 0, 0, 5, 8, 0, 1, 0, 8, 0, 2, 0, 5, 0, 10, 0, 0, 0, 0, 0, 255, 1, 9, 0]),
        (239, vec![2, 0, 0, 5, 0, 8, 0, 1, 8, 0, 2, 0, 1, 255, 0, 9]),
        (276, [&[8, 0][..], &[0; 18]].concat()),
    ] {
        let frames: Frames = steady()
            .into_iter()
            .map(|(time, packet)| (time, [&before[..], &packet, &[0; 4]].concat()))
            .collect();
        assert_eq!(
            counts(&measure(&Style { link_type, ..RAW }.pcap(&frames, false), "")),
            STEADY,
            "{link_type} {before:x?}"
        );
    }
    let ran =
        Workdir::new().pipe("measure -", &Style { link_type: 127, ..RAW }.pcap(&steady(), false));
    assert!(ran.code == Some(1) && ran.err.contains("link type 127"));
}

#[test]
fn a_packet_captured_before_the_card_finished_it_counts_in_full() {
    let mut unfinished = packet(1, 9000, false);
    unfinished[2..4].fill(0);
    unfinished[10..12].fill(0);
    assert_eq!(
        counts(&measure(&Style { snap: 64, ..RAW }.pcap(&vec![(START, unfinished)], false), "")),
        [1, 1, 9000, 1]
    );
    assert_eq!(
        counts(&measure(&Style { snap: 10, ..RAW }.pcap(&steady(), false), "")),
        [12_000, 12_000, 2_400_000, 0]
    );
}

#[test]
fn flows_are_split_at_gaps_over_idle_and_told_apart_by_the_key() {
    let frames = [
        (0, 1, false),
        (1_000_000, 1, false),
        (2_000_001, 1, false),
        (2_000_002, 2, false),
        (2_000_003, 2, true),
    ];
    let file = RAW.pcap(
        &frames.map(|(time, flow, reply)| (START + time, packet(flow, 100, reply))).to_vec(),
        false,
    );
    let flows = ["", "--idle 2s", "--idle 500ms", "--key hosts", "--idle 2s --key source"]
        .map(|flags| counts(&measure(&file, flags))[3]);
    assert_eq!(flows, [4, 3, 5, 3, 2]);
}

#[test]
fn a_file_cut_off_anywhere_gives_what_it_holds_and_a_warning() {
    let frames = steady()[..50].to_vec();
    for whole in [RAW.pcap(&frames, false), RAW.pcapng(&frames)] {
        for cut in [1, 50, 105] {
            let measured = measure(&whole[..whole.len() - cut], "");
            assert!(counts(&measured)[0] == 49 && warns(&measured, "cut off"), "{measured}");
        }
        let damaged = measure(&[&whole[..], &[0xff; 100]].concat(), "");
        assert!(counts(&damaged)[0] == 50 && warns(&damaged, "damaged"));
    }
    let packed = gzip(&RAW.pcap(&steady(), false));
    let measured = measure(&packed[..packed.len() / 2], "");
    assert!((5000..7000).contains(&counts(&measured)[0]) && warns(&measured, "cut off"));
}

#[test]
fn time_may_run_backwards_or_span_years() {
    let same_rates = |frames: &Frames, copies: u64, warning: &str| {
        let measured = measure(&RAW.pcap(frames, false), "");
        assert!(
            counts(&measured) == STEADY.map(|count| count * copies) && warns(&measured, warning),
            "{measured}"
        );
        assert_near(&measured["load_bps"], 2.4e6 * 8.0 / 61.8, 0.02);
        assert_near(&measured["mean_duration_seconds"], 2.0, 1e-9);
    };
    let shifted = |seconds: i64| {
        steady()
            .into_iter()
            .map(move |(time, packet)| (time.wrapping_add_signed(seconds * 1_000_000), packet))
    };
    same_rates(&steady().into_iter().rev().collect(), 1, "backwards");
    same_rates(
        &[0, 300_000_000, -1_600_000_000].into_iter().flat_map(shifted).collect(),
        3,
        "silences",
    );
    // Too long to sort: the clock is set back by a day after five minutes.
    same_rates(
        &[0, 63, 126, 189, 252, -86_400, -86_337].into_iter().flat_map(shifted).collect(),
        7,
        "set back",
    );
}

#[test]
fn memory_follows_the_active_flows_and_not_the_file() {
    // Two million flows, a thousand a second, would take over 100 MB if they were kept.
    let mut child = Command::new("prlimit");
    child.args(["--data=40000000", env!("CARGO_BIN_EXE_sapor"), "measure", "-", "--json"]);
    let mut child =
        child.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    for part in 0..200 {
        let frames = (part * 10_000..(part + 1) * 10_000)
            .map(|flow| (START + u64::from(flow) * 1000, packet(flow, 28, false)));
        input.write_all(&RAW.pcap(&frames.collect(), false)).unwrap();
    }
    drop(input);
    assert_eq!(
        counts(&serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap())[3],
        2_000_000
    );
}

#[test]
fn data_that_the_models_cannot_trust_draw_warnings() {
    let few = measure(&RAW.pcap(&steady()[..100].to_vec(), false), "");
    assert!(warns(&few, "too few flows") && warns(&few, "too short"));
    let mut frames: Frames = (0..3000)
        .map(|flow| (START + u64::from(flow / 100) * 2_000_000, packet(flow, 60, false)))
        .collect();
    frames.extend((0..2000).map(|at| (START + at * 1000, packet(5000, 1500, false))));
    let odd = measure(&RAW.pcap(&frames, false), "");
    assert!(
        ["in bursts", "one flow has", "vary widely", "have one packet"]
            .iter()
            .all(|words| warns(&odd, words)),
        "{odd}"
    );
}

#[test]
fn what_is_no_capture_is_refused_and_no_other_file_is_overwritten() {
    let workdir = Workdir::new();
    workdir
        .write("empty", "")
        .write("text", "hello, world")
        .write("packed", b"\x28\xb5\x2f\xfd..")
        .write("in.pcap", RAW.pcap(&steady(), false));
    for (file, words) in [
        ("empty", "is empty"),
        ("text", "not a pcap"),
        ("packed", "zstdcat"),
        ("missing", "cannot read"),
        (".", "cannot read"),
    ] {
        workdir.refuses(&format!("measure {file}"), words);
    }
    workdir.refuses("measure in.pcap --profile in.pcap", "left alone");
    workdir.refuses("measure in.pcap --profile text", "left alone");
    assert_eq!(workdir.read("text"), b"hello, world");
    (0..2).for_each(|_| _ = workdir.text("measure in.pcap --profile profile.toml"));
}

#[test]
fn no_damage_makes_the_reader_panic() {
    use sapor_plan::capture::{Input, read};
    let frames = steady()[..6].to_vec();
    let mut random = rand_pcg::Pcg64::seed_from_u64(1);
    let files = [
        Style { snap: 44, ..RAW }.pcap(&frames, false),
        Style { snap: 44, link_type: 1, big: true }.pcapng(&frames),
    ];
    for round in 0..10_000 {
        let mut file = files[round % 2].clone();
        for _ in 0..random.random_range(1..12) {
            let at = random.random_range(4..file.len());
            file[at] = [0, 0xff, 0x60, 0x4f, random.random()][random.random_range(0..5)];
        }
        let input = Input::new("damaged", std::io::Cursor::new(file), None).unwrap();
        let mut last = std::time::Duration::ZERO;
        let _ = read(input, std::time::Duration::from_secs(1), |packet| {
            assert!(std::mem::replace(&mut last, packet.time) <= packet.time);
            Ok(())
        });
    }
}

/// Of Debian's package golang-github-google-gopacket-dev, which `scripts/test` installs.
const PUBLIC: &str = "/usr/share/gocode/src/github.com/google/gopacket";

#[test]
fn public_captures_have_the_packets_that_tcpdump_counts() {
    let count = |path: &std::path::Path, filter: &str| {
        let mut tcpdump = std::process::Command::new("tcpdump");
        let ran = tcpdump.args(["--count", "-r"]).arg(path).arg(filter).output().unwrap();
        let text = String::from_utf8(ran.stdout).unwrap();
        text.split(' ').next()?.parse::<u64>().ok().filter(|_| ran.status.success())
    };
    let folders =
        ["pcap", "pcapgo/tests/be", "pcapgo/tests/le"].map(|folder| format!("{PUBLIC}/{folder}"));
    let files = folders.iter().flat_map(|folder| std::fs::read_dir(folder).expect(PUBLIC));
    let mut compared = 0;
    for path in files.map(|file| file.unwrap().path()) {
        // tcpdump reads no file that has several link types.
        let [Some(all @ 1..), Some(ip)] = ["", "ip or ip6"].map(|filter| count(&path, filter))
        else {
            continue;
        };
        let measured = measure(&std::fs::read(&path).unwrap(), "");
        assert_eq!(counts(&measured)[..2], [all, ip], "{}", path.display());
        compared += 1;
    }
    assert!(compared >= 20, "only {compared} files were compared");
}
