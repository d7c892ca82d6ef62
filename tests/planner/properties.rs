//! Seeded properties of the readers: what is written is read back, and no damage does worse than a refusal.

use std::io::Cursor;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use chrono::DateTime;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use sapor_core::engine::Flow;
use sapor_plan::capture::trace::{self, Layout, Wanted};
use sapor_plan::capture::{self, Input};

use super::any_file;

/// From March 1970 to 2199.
const MILLIS: std::ops::Range<i64> = 5_184_000_000..7_250_000_000_000;

fn input(text: String) -> Input {
    Input::new("file", Cursor::new(text), None).unwrap()
}

fn date(millis: i64, form: &str) -> String {
    DateTime::from_timestamp_millis(millis).unwrap().format(form).to_string()
}

/// Any two of one family, and often with bytes that are all zeros or all ones.
fn addresses() -> impl Strategy<Value = [IpAddr; 2]> {
    let byte = || prop_oneof![Just(0_u8), Just(255), any::<u8>()].boxed();
    let v4 = prop::array::uniform4(byte()).prop_map(IpAddr::from);
    let v6 = prop::array::uniform16(byte()).prop_map(IpAddr::from);
    prop_oneof![prop::array::uniform2(v4), prop::array::uniform2(v6)]
}

/// One record in each form, of 3 packets.
fn forms([from, to]: [SocketAddr; 2], start: i64, length: i64, bytes: u32) -> [String; 5] {
    let (source, destination, sp, dp) = (from.ip(), to.ip(), from.port(), to.port());
    let [ts, duration] = [start, length].map(|ms| format!("{}.{:03}", ms / 1000, ms % 1000));
    let [first, last] = [start, start + length].map(|ms| date(ms, "%FT%T%.3fZ"));
    let family = if source.is_ipv4() { 4 } else { 6 };
    [
        format!(
            "#fields\tts\tid.orig_h\tid.orig_p\tid.resp_h\tid.resp_p\tproto\tduration\torig_pkts\torig_ip_bytes\n{ts}\t{source}\t{sp}\t{destination}\t{dp}\tudp\t{duration}\t3\t{bytes}\n"
        ),
        format!(
            r#"{{"ts":{ts},"id.orig_h":"{source}","id.orig_p":{sp},"id.resp_h":"{destination}","id.resp_p":{dp},"proto":"udp","duration":{duration},"orig_pkts":3,"orig_ip_bytes":{bytes}}}"#
        ),
        format!(
            "ts,te,td,sa,da,sp,dp,pr,ipkt,ibyt\n{first},{last},{duration},{source},{destination},{sp},{dp},UDP,3,{bytes}\n"
        ),
        format!(
            "firstSeen,duration,proto,srcAddr,srcPort,dstAddr,dstPort,packets,bytes\n{first},{duration},17,{source},{sp},{destination},{dp},3,{bytes}\n"
        ),
        format!(
            r#"[{{"first":"{first}","last":"{last}","proto":17,"src{family}_addr":"{source}","dst{family}_addr":"{destination}","src_port":{sp},"dst_port":{dp},"in_packets":3,"in_bytes":{bytes}}}]"#
        ),
    ]
}

/// The files in a folder of samples whose names begin so.
fn samples(folder: &str, name: &str) -> Vec<Vec<u8>> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples").join(folder);
    let mut paths: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.file_name().unwrap().to_str().unwrap().starts_with(name));
    paths.sort();
    paths.iter().map(|path| std::fs::read(path).unwrap()).collect()
}

/// One of these files, with a few of its words replaced by extreme ones, or by any bytes.
fn damaged(files: Vec<Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    let extremes = "0 -1 1e308 1e-308 nan 255 65536 4294967296 9223372036854775807 18446744073709551615 0.0.0.0 \
                    1970 2199 9999 +262142 \" { } , é \n";
    let extreme = select(extremes.split(' ').collect::<Vec<_>>()).prop_map(Vec::from);
    let word = prop_oneof![3 => extreme, 1 => prop::collection::vec(any::<u8>(), 0..4)];
    let edits = prop::collection::vec((any::<Index>(), word, any::<bool>()), 1..4);
    (any::<Index>(), edits).prop_map(move |(file, edits)| {
        let mut file = file.get(&files).clone();
        for (place, word, seeks_number) in edits {
            let at = place.index(file.len());
            let skipped = file[at..].iter().position(u8::is_ascii_digit).filter(|_| seeks_number);
            let at = at + skipped.unwrap_or(0);
            let length = file[at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
            file.splice(at..at + length, word);
        }
        file
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 500, rng_seed: proptest::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_record_of_any_addresses_and_time_is_read_in_every_form(
        hosts in addresses(), ports in any::<[u16; 2]>(), start in MILLIS, length in 200..2_592_000_000_i64, bytes in 60..=3 * 65_535_u32,
    ) {
        let ends = [0, 1].map(|end| SocketAddr::new(hosts[end], ports[end]));
        for text in forms(ends, start, length, bytes) {
            let mut packets = Vec::new();
            let read = capture::read(input(text.clone()), Duration::ZERO, |packet| {
                packets.push(*packet);
                Ok(())
            });
            let totals = read.unwrap_or_else(|error| panic!("{text}: {error:#}"));
            prop_assert_eq!([totals.ip_packets, totals.ip_bytes], [3, bytes.into()]);
            prop_assert_eq!(Some(packets[0].flow), Flow::new(17, ends[0], ends[1]));
            let last = packets[packets.len() - 1];
            let times = [packets[0].unix_nanos, last.unix_nanos + last.length.unwrap().as_nanos() as i128];
            let [first, last] = times.map(|nanos| ((nanos + 500_000) / 1_000_000) as i64);
            // A whole second is taken to be rounded.
            prop_assert!(first == start || (start % 1000 == 0 && first / 1000 == start / 1000), "{}", text);
            prop_assert!((last - first - length).abs() <= 1, "{}", text);
        }
    }

    #[test]
    fn rates_of_any_unit_and_time_become_each_slots_bytes(
        rates in prop::collection::vec(0..1_000_000_u32, 4..20),
        start in 1_000_000_000..MILLIS.end / 1000, step in 1..86_400_i64,
        (unit, bytes) in select(&[("bit/s", 0.125), ("kbps", 125.0), ("Mb/s", 125e3), ("B/s", 1.0), ("KiB/s", 1024.0)][..]),
        form in select(&["%s", "%s000", "%FT%TZ", "%F %T+00:00", "%d.%m.%Y %T UTC"][..]),
        separator in select(&[",", ";", "\t"][..]), is_in_cells: bool,
    ) {
        let (name, ending) = if is_in_cells { ("wan", unit) } else { (unit, "") };
        let row = |(at, rate): (i64, &u32)| format!("{}{separator}{rate} {ending}\n", date(1000 * (start + at * step), form));
        let text = format!("Time{separator}{name}\n{}", (0..).zip(&rates).map(row).collect::<String>());
        let read = trace::read(input(text.clone()), &Layout::default(), Wanted::Bytes, 1e17);
        let read = read.unwrap_or_else(|error| panic!("{text}: {error:#}"));
        prop_assert_eq!(read.slot, Some(Duration::from_secs(step as u64)));
        prop_assert_eq!(read.values, rates.iter().map(|&rate| f64::from(rate) * bytes * step as f64).collect::<Vec<_>>());
    }

    #[test]
    fn damaged_records_are_read_or_refused(file in damaged(samples("records", ""))) {
        any_file::traffic(&file);
    }

    #[test]
    fn a_damaged_trace_is_read_or_refused(flags: u8, file in damaged(samples("traces", ""))) {
        // The first are flags that suit every sample.
        [3, flags].into_iter().for_each(|flags| any_file::trace(&[&[flags], &file[..]].concat()));
    }

    #[test]
    fn damaged_settings_are_read_or_refused_with_a_hint(
        file in prop_oneof![damaged(samples("configurations", "")), damaged(samples("", "profile")), damaged(samples("", "workload")), damaged(samples("", "network")), damaged(samples("", "mwan3"))],
    ) {
        any_file::settings(&file);
    }

    #[test]
    fn a_forwarder_starts_from_any_state_file(file in damaged(samples("", "state"))) {
        any_file::state(&file);
    }
}
