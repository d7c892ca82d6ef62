//! What must hold for any file at all: it is read, or refused with a reason. The property tests and the fuzzer
//! both drive this.
#![allow(dead_code, reason = "each fuzz target uses one of these")]

use std::io::Cursor;
use std::sync::Arc;
use std::time::Duration;

use sapor_core::config::Config;
use sapor_core::config::profile::ProfileFile;
use sapor_core::controller::Controller;
use sapor_core::setup::{Answers, Mwan3, Proposal, Survey};
use sapor_linux::daemon::restore_state;
use sapor_plan::capture::trace::{self, Decimal, Gaps, Layout, Values, Wanted};
use sapor_plan::capture::{self, Input};
use sapor_plan::network::Network;
use sapor_plan::workload::Workload;

/// A few bytes of records may stand for days of packets.
const ENOUGH_PACKETS: u32 = 20_000;
const LIMIT: f64 = 1e15;

fn input(bytes: &[u8]) -> Option<Input> {
    Input::new("file", Cursor::new(bytes.to_vec()), None).ok()
}

/// A capture or flow records: time runs forward, and the packets add up to no more than the totals.
pub fn traffic(bytes: &[u8]) {
    let Some(mut input) = input(bytes) else { return };
    input.is_for_loads = true;
    let (mut last, mut end, mut packets, mut sum) = (Duration::ZERO, Duration::ZERO, 0, 0);
    let totals = capture::read(input, Duration::from_secs(1), |packet| {
        assert!(std::mem::replace(&mut last, packet.time) <= packet.time);
        end = end.max(packet.end());
        packets += 1;
        sum += u64::from(packet.bytes);
        anyhow::ensure!(packets < ENOUGH_PACKETS, "enough");
        Ok(())
    });
    assert!(totals.ok().is_none_or(|totals| sum <= totals.ip_bytes && end == totals.duration));
}

/// A trace, after a byte that chooses the flags: it has slots, and each amount is within the limit.
pub fn trace(bytes: &[u8]) {
    let Some((&choices, text)) = bytes.split_first() else { return };
    let Some(input) = input(text) else { return };
    let has = |bit: u8| choices >> bit & 1 == 1;
    let layout = Layout {
        column: has(0).then(|| "2".to_owned()),
        unit: has(1).then(|| "Mbit/s".parse().unwrap()),
        // Gaps that were filled could take a gigabyte.
        gaps: Some(Gaps::Skip),
        slot: has(2).then_some(Duration::from_secs(300)),
        values: has(3).then_some(Values::Counter),
        decimal: has(4).then_some(Decimal::Comma),
        times: has(5) && has(4),
    };
    let wanted = [Wanted::Bytes, Wanted::Packets, Wanted::Own][usize::from(choices >> 6) % 3];
    if let Ok(trace) = trace::read(input, &layout, wanted, LIMIT) {
        assert!(!trace.values.is_empty() && trace.slot.is_none_or(|slot| !slot.is_zero()));
        assert!(trace.values.iter().all(|value| (0.0..=LIMIT).contains(value)));
    }
}

/// A configuration, a profile, a workload or a network: an error has a hint, and a profile can be written and read again.
pub fn settings(bytes: &[u8]) {
    let has_hint = |error: sapor_core::config::Error| assert!(error.to_string().contains("hint: "));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Config::load(&file).map_or_else(has_hint, |config| {
        assert!(!config.links().is_empty());
        assert!(config.routes().iter().all(|route| route.rule().is_some() || !route.refuses()));
    });
    mwan3(bytes);
    Workload::read("file", bytes).map_or_else(has_hint, drop);
    Network::read("file", bytes).map_or_else(has_hint, drop);
    let profile = |bytes: &[u8]| ProfileFile::parse("file", bytes, |_| true, 9);
    profile(bytes).map_or_else(has_hint, |read| {
        let again = profile(read.to_string().as_bytes()).unwrap_or_else(|error| panic!("{error}"));
        assert_eq!(again.profile.0.len(), read.profile.0.len());
    });
}

/// mwan3's configuration, and each file beside it.
fn mwan3(bytes: &[u8]) {
    let Ok(files) = Mwan3::read("mwan3".as_ref(), |_| Ok(bytes.to_vec())) else { return };
    let names = ["wan", "wanb"].map(str::to_owned);
    let answers = Answers {
        lans: vec!["lan0".to_owned()],
        speeds: names.clone().map(|name| (name, "2Mbit/1Mbit".parse().unwrap())).into(),
        devices: names.map(|name| (name.clone(), name)).into(),
        ..Answers::default()
    };
    let file = Proposal::new(&Survey::default(), &answers, Some(&files)).and_then(|own| own.file());
    // Nothing of theirs may command the terminal that shows the new file.
    assert!(
        file.ok().is_none_or(|(text, _)| !text.contains(|c: char| c.is_control() && c != '\n'))
    );
}

/// A state file, whose last checksum is put right, as few inputs would get past it: a forwarder starts from it,
/// and keeps its links.
pub fn state(bytes: &[u8]) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().display();
    std::fs::write(directory.path().join("state"), with_checksum(bytes)).unwrap();
    let link = |name: &str| {
        format!(
            "{{ name = '{name}', interface = '{name}', via = '198.18.1.2', capacity = '9Mbit', quota = '1GB' }}"
        )
    };
    let text = format!(
        "flows.max = 100\nforwarder = {{ state = '{path}/state', control = '{path}/control' }}
         link = [{}]\nroute = [{{ to = '0.0.0.0/0', links = ['fibre', 'cable', 'lte'] }}]",
        ["fibre", "cable", "lte"].map(link).join(", ")
    );
    let config = Arc::new(text.parse::<Config>().unwrap());
    let now = Duration::from_secs(8 * 86_400);
    let today = chrono::NaiveDate::from_ymd_opt(2027, 1, 10).unwrap();
    let (mut controller, mut workers) =
        Controller::new(config.clone(), 1, [1, 2, 3, 4], now, today).unwrap();
    controller.restore(restore_state(&config, &mut workers[0]).unwrap());
    controller.handle_timeout(now + Duration::from_secs(10));
    let saved = controller.saved_links();
    assert!(config.links().iter().all(|link| saved.iter().any(|one| one.name == link.name)));
}

fn with_checksum(bytes: &[u8]) -> Vec<u8> {
    const LAST: &[u8] = b"{\"crc32\"";
    let Some(at) = bytes.windows(LAST.len()).position(|part| part == LAST) else {
        return bytes.to_vec();
    };
    let mut crc = flate2::Crc::new();
    bytes[..at].split(|&byte| byte == b'\n').for_each(|line| crc.update(line.trim_ascii()));
    [&bytes[..at], format!("{{\"crc32\":{}}}\n", crc.sum()).as_bytes()].concat()
}
