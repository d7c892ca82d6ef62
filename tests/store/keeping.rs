//! What the store keeps, and what it gives back.

use std::collections::BTreeMap;
use std::time::Duration;

use chrono::{Local, NaiveTime};
use sapor_core::billing::Tariff;
use sapor_core::history::Terms;

use crate::*;

fn local_midnight(at: i64) -> i64 {
    date(at).and_time(NaiveTime::MIN).and_local_timezone(Local).earliest().unwrap().timestamp()
}

fn sample() -> Recorded {
    let mut sample = little(START + 600, 5000);
    let tariff = Tariff { price: Some(0.5), quota: Some(9000), reset_day: 7, ..Tariff::default() };
    sample.links = vec![Terms { link: "fibre".into(), is_default: true, tariff }];
    sample.events =
        vec![event(START, "up"), event(START + 700, "down"), event(START + 800, "stopped")];
    let reasons = [Reason::Overflow, Reason::Outage, Reason::Rule, Reason::Router];
    let nameless = (1..).zip(reasons).map(|(bytes, reason)| Use {
        device: None,
        reason,
        ..use_of(START, 0, bytes)
    });
    sample.uses.splice(..0, nameless);
    sample
}

#[test]
fn what_is_added_reads_back_and_so_does_a_file_of_the_first_format() {
    let (directory, history) = empty();
    assert_eq!(all(&history), Recorded::default());
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
    history.add(&sample()).unwrap();
    assert_eq!(all(&history), sample());
    assert_eq!(
        all(&History::at(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/history-1"))),
        sample()
    );
}

#[test]
fn a_stretch_has_all_events_and_the_steps_that_overlap_it() {
    let (_directory, history) = empty();
    history.add(&sample()).unwrap();
    history.add(&little(START + 600, 1000)).unwrap();
    history.add(&little(START + 900, 7)).unwrap();
    let found = history.read(START + 750, START + 800).unwrap();
    assert_eq!((totals(&found)[0], found.events), (6000, sample().events));
    let hours = history.read_totals(START, START + DAY, 3600).unwrap();
    assert_eq!((hours.steps.len(), hours.steps[0].at, totals(&hours)), (1, START, [6007, 6017]));
}

#[test]
fn thirteen_months_are_kept_and_every_total_is_exact_at_any_detail() {
    let (_directory, history) = empty();
    let bytes = |day: i64| 1000 + day as u64;
    for days in Vec::from_iter(0..450).chunks(30) {
        let mut month = Recorded::default();
        for &day in days {
            month.append(little(START + day * DAY, bytes(day)));
            month.append(little(START + day * DAY + 300, bytes(day)));
            month.devices.push(device(2 + day as u32 / 20));
            month.uses.push(use_of(START + day * DAY, 2 + day as u32 / 20, 1));
            month.events.extend(
                (day < 3).then(|| event(START + day * DAY, ["up", "up", "down"][day as usize])),
            );
        }
        history.add(&month).unwrap();
    }
    let (kept, sum) = (all(&history), (49..450).map(|day| 2 * bytes(day)).sum::<u64>());
    assert_eq!(totals(&kept), [sum, sum + 401]);
    assert_eq!(kept.steps.iter().filter(|step| step.seconds == 300).count(), 2 * 94);
    assert_eq!(kept.events, [event(START + 2 * DAY, "down")]);
    assert!(!kept.devices.iter().any(|own| own.id == device(2).id));
    for (first, end) in [(0, 500), (70, 300), (90, 120), (95, 96), (100, 130), (360, 370)] {
        let [from, until] = [first, end].map(|day| local_midnight(START + day * DAY));
        let (mut by_device, mut by_day) = (BTreeMap::<_, u64>::new(), BTreeMap::<_, u64>::new());
        for used in history.read(from, until).unwrap().uses {
            *by_day.entry(used.day).or_default() += used.bytes[1];
            *by_device.entry(used.device).or_default() += used.bytes[1];
        }
        let found = history.read_totals(from, until, 86_400).unwrap().uses;
        let found = found.into_iter().map(|used| (used.device, used.bytes[1]));
        assert_eq!(Vec::from_iter(found), Vec::from_iter(by_device));
        let days = (first.max(49)..end.min(450)).map(|day| 2 * bytes(day) + 1);
        assert_eq!(Vec::from_iter(by_day.into_values()), Vec::from_iter(days));
    }
}

#[test]
fn a_wrong_date_thins_nothing_and_loses_nothing() {
    let (_directory, history) = empty();
    let mut real = Recorded::default();
    (0..80).for_each(|day| real.append(little(START + day * DAY, 10)));
    history.add(&real).unwrap();
    for at in [START + 4000 * DAY, 0, START - 900 * DAY, START + 80 * DAY] {
        history.add(&little(at, 10)).unwrap();
    }
    let kept = all(&history);
    assert_eq!(totals(&kept), [840; 2]);
    assert!(kept.steps.iter().all(|step| step.seconds == 300));
}

#[test]
fn a_flood_pushes_out_neither_old_devices_nor_heavy_ones_and_grows_no_file() {
    let (_directory, history) = empty();
    let add = |numbers: std::ops::Range<u32>, bytes| {
        let uses = numbers.clone().map(|number| use_of(START, number, bytes)).collect();
        history
            .add(&Recorded { uses, devices: numbers.map(device).collect(), ..Recorded::default() })
            .unwrap();
        history.path().metadata().unwrap().len()
    };
    add(0..200, 10);
    let sizes = Vec::from_iter((1..7).map(|hour| add(hour * 500..hour * 500 + 500, 1000)));
    add(9000..9001, 2000);
    assert!(sizes[5] <= sizes[1] + 8192, "{sizes:?}");
    let kept = all(&history);
    assert_eq!((kept.devices.len(), totals(&kept)[1]), (512, 3_004_000));
    assert!((0..200).chain([9000]).all(|number| kept.devices.contains(&device(number))));
}

#[test]
fn a_damaged_or_newer_store_is_refused_by_readers_and_set_aside_by_the_writer() {
    let damages = [
        ((|bytes| bytes.truncate(9000)) as fn(&mut Vec<u8>), "malformed"),
        (|bytes| bytes.fill(0x5a), "not a database"),
        (|bytes| bytes[4096..].fill(0x5a), "malformed"),
        (|bytes| bytes.clear(), "not a history"),
        (|bytes| bytes[63] += 1, "only a newer sapor"),
    ];
    for (damage, words) in damages {
        let (directory, history) = empty();
        history.add(&sample()).unwrap();
        let mut bytes = std::fs::read(history.path()).unwrap();
        damage(&mut bytes);
        std::fs::write(history.path(), &bytes).unwrap();
        let error = format!("{:#}", history.read(0, START + DAY).unwrap_err());
        assert!(error.contains(words), "{error}");
        history.add(&little(START, 7)).unwrap();
        assert_eq!(totals(&all(&history)), [7; 2]);
        let mut paths = directory.path().read_dir().unwrap().map(|entry| entry.unwrap().path());
        assert_eq!(
            std::fs::read(paths.find(|path| path.to_string_lossy().contains(".damaged-")).unwrap())
                .unwrap(),
            bytes
        );
    }
}

#[test]
fn a_reader_sees_all_of_a_write_or_none() {
    let (_directory, history) = empty();
    let mut many = Recorded::default();
    (0..40).for_each(|day| many.append(little(START + day * DAY, 1)));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| (0..40).for_each(|_| history.add(&many).unwrap()));
        while !writer.is_finished() {
            let [steps, uses] = totals(&all(&history));
            assert_eq!((steps % 40, steps), (0, uses));
        }
    });
    assert_eq!(totals(&all(&history)), [1600; 2]);
}

#[test]
fn an_hour_that_has_only_some_of_its_steps_is_read_whole() {
    let (_directory, history) = empty();
    let steps =
        vec![Step { seconds: 3600, ..step(START, "fibre", 100) }, step(START + 3000, "fibre", 7)];
    history.add(&Recorded { steps, ..Recorded::default() }).unwrap();
    assert_eq!(totals(&all(&history)), [107, 0]);
}

fn processor_time() -> Duration {
    rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime).try_into().unwrap()
}

/// The figures of `docs/reference/history.md`.
#[test]
fn fourteen_months_of_two_hundred_devices_take_under_50_mb() {
    let (_directory, history) = empty();
    let ways = [
        ("fibre", Reason::Default),
        ("fibre", Reason::Rule),
        ("cable", Reason::Overflow),
        ("lte", Reason::Outage),
    ];
    let stretch = |from: i64, seconds: i64| {
        let steps = (from..from + seconds)
            .step_by(300)
            .flat_map(|at| ["fibre", "cable", "lte"].map(|link| step(at, link, 3_000_000_000)));
        let uses = (0..200).flat_map(|number| {
            ways.map(|(link, reason)| Use {
                link: link.into(),
                reason,
                ..use_of(from, number, 50_000 * seconds as u64)
            })
        });
        let events = (0..seconds / 3600).map(|hour| event(from + hour * 3600, "down")).collect();
        Recorded {
            steps: steps.collect(),
            uses: uses.collect(),
            devices: (0..200).map(device).collect(),
            events,
            links: Vec::new(),
        }
    };
    let end = START + 426 * DAY;
    (START..end).step_by(DAY as usize).for_each(|at| history.add(&stretch(at, DAY)).unwrap());
    let written = || {
        let counts = std::fs::read_to_string("/proc/thread-self/io").unwrap();
        ["wchar: ", "write_bytes: "].map(|name| {
            counts.lines().find_map(|line| line.strip_prefix(name)).unwrap().parse::<u64>().unwrap()
        })
    };
    let before = written();
    (0..24).for_each(|hour| history.add(&stretch(end + hour * 3600, 3600)).unwrap());
    let (size, day) =
        (history.path().metadata().unwrap().len(), [0, 1].map(|at| written()[at] - before[at]));
    println!("{size} bytes; a day writes {day:?} by wchar and write_bytes");
    let started = processor_time();
    history.read_totals(end - 365 * DAY, end + DAY, 86_400).unwrap();
    println!("a year's totals are read in {:?}", processor_time() - started);
    assert!(size < 50_000_000);
}
