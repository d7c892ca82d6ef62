//! A made-up household with three links and 200 devices: what its forwarder says, and a year of its history.

use chrono::{DateTime, Days, Local, Timelike};
use rand::{RngExt, SeedableRng};
use sapor_core::billing::Tariff;
use sapor_core::history::{Device, Event, Reason, Recorded, Step, Terms, Use};
use sapor_linux::daemon::report::{FlowReport, Full, LinkReport, Status};

/// Each link's name, and its targets in Mbit/s.
const LINKS: [(&str, [f64; 2]); 3] =
    [("fibre", [16.0, 80.0]), ("cable", [4.0, 24.0]), ("lte", [8.0, 24.0])];
const NAMES: [&str; 6] =
    ["living-room-tv", "annas-laptop", "nas", "games-console", "kitchen-tablet", "doorbell"];
const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;
/// The first link's: how long ago each began, its length and its cause.
const OUTAGES: [(i64, i64, &str); 5] = [
    (200 * DAY, 2 * DAY, "carrier"),
    (90 * DAY, 40, "loss"),
    (17 * DAY, 9 * HOUR, "provider"),
    (6 * DAY, 95, "loss"),
    (7 * HOUR, 2700, "provider"),
];

pub fn status() -> Status {
    let today = Local::now().date_naive();
    let link = |number: usize, loads: [u64; 2], flows, delay| LinkReport {
        name: LINKS[number].0.into(),
        interface: format!("wan{number}"),
        up: true,
        state: "up".into(),
        state_seconds: if number == 0 { 22_500 } else { 1_040_000 },
        target_bps: LINKS[number].1[0] as u64 * 1_000_000,
        download_target_bps: Some(LINKS[number].1[1] as u64 * 1_000_000),
        load_bps: loads[0],
        download_load_bps: loads[1],
        flows,
        tokens: 30 * number as u32,
        probe_delay_seconds: Some(delay),
        next_reset: today + Days::new(12),
        ..LinkReport::default()
    };
    let links = vec![
        LinkReport {
            full: Some(Full { cause: "sustained_load".into(), download: true }),
            ..link(0, [5_200_000, 79_100_000], 112, 0.0042)
        },
        link(1, [900_000, 14_600_000], 12, 0.0135),
        LinkReport {
            quota_bytes: Some(50_000_000_000),
            used_bytes: 27_400_000_000,
            forecast_bytes: 43_100_000_000,
            cost: Some(13.7),
            forecast_cost: Some(21.55),
            ..link(2, [12_000, 31_000], 1, 0.038)
        },
    ];
    Status { links, saved_bytes: Some(96_000_000_000), saved_cost: Some(48.0), ..Status::default() }
}

pub fn flows() -> Vec<FlowReport> {
    let flow = |source: &str, destination: &str, link: &str, rate: u64| FlowReport {
        protocol: Some(6),
        source: source.parse().unwrap(),
        source_port: Some(40_000 + (rate % 9973) as u16),
        destination: destination.parse().ok(),
        destination_port: Some(443),
        link: link.into(),
        why: if link == "fibre" { "default" } else { "overflow" }.into(),
        because_of: Some("fibre".into()),
        stays: None,
        rule: None,
        rule_name: None,
        active: true,
        rate_bps: rate / 40,
        download_rate_bps: Some(rate),
        age_seconds: (rate % 997) as f64,
        silent_seconds: 0.0,
    };
    vec![
        flow("198.18.0.13", "198.19.4.20", "fibre", 48_300_000),
        flow("fd00:0:0:1:8c1f:64ff:fe2a:91b7", "fd00:19:4860:4802::38", "fibre", 21_700_000),
        FlowReport {
            stays: Some("busy".into()),
            ..flow("198.18.0.11", "198.19.77.3", "cable", 12_900_000)
        },
        flow("198.18.0.12", "198.19.130.41", "fibre", 6_100_000),
        flow("198.18.0.14", "198.19.9.9", "cable", 1_400_000),
    ]
}

fn local(time: i64) -> DateTime<Local> {
    DateTime::from_timestamp(time, 0).unwrap().into()
}

/// So many days up to now. Demand peaks in the evening, and fills the links in turn.
pub fn history(days: i64) -> Recorded {
    let (now, mut random) = (Local::now().timestamp(), rand_pcg::Pcg64::seed_from_u64(1));
    let start = (now - days * DAY) / HOUR * HOUR;
    let mut recorded = Recorded::default();
    let event = |at, link: &str, cause: Option<&str>| {
        let state = if cause.is_some() { "down" } else { "up" }.into();
        Event { at, link: link.into(), state, cause: cause.map(Into::into) }
    };
    for (link, _) in LINKS {
        let (price, quota) = (link == "lte").then_some((0.5, 50_000_000_000)).unzip();
        let tariff = Tariff { price, quota, reset_day: 1, ..Tariff::default() };
        recorded.links.push(Terms { link: link.into(), is_default: link == "fibre", tariff });
        recorded.events.push(event(start, link, None));
    }
    for (ago, length, cause) in OUTAGES.into_iter().filter(|outage| outage.0 < days * DAY) {
        recorded.events.extend([
            event(now - ago, "fibre", Some(cause)),
            event(now - ago + length, "fibre", None),
        ]);
    }
    let device = |number: usize| Device {
        id: format!("02:00:00:00:00:{number:02x}"),
        address: [198, 18, 0, 10 + number as u8].into(),
        name: NAMES.get(number).map(|&name| name.into()),
    };
    recorded.devices = (0..200).map(device).collect();

    let (mut at, mut mood) = (start, 0.0);
    let mut daily = std::collections::BTreeMap::<_, u64>::new();
    while at < now {
        let seconds = if at < now - 2 * DAY { 3600 } else { 300 };
        let hour = f64::from(local(at).num_seconds_from_midnight()) / 3600.0;
        let bump =
            |peak: f64, width: f64| (-(((hour - peak + 36.0) % 24.0 - 12.0) / width).powi(2)).exp();
        mood = 0.8 * mood + random.random_range(-0.2..0.2);
        let mut demand =
            (3.0 + 30.0 * bump(11.0, 4.0) + 92.0 * bump(20.5, 2.2)) * (1.0_f64 + mood).max(0.1);
        let is_out =
            OUTAGES.iter().any(|(ago, length, _)| (now - ago..now - ago + length).contains(&at));
        for (number, (link, targets)) in LINKS.into_iter().enumerate() {
            let load = if is_out && number == 0 { 0.0 } else { demand.min(targets[1]) };
            demand -= load;
            let bytes = (load * 1e6 / 8.0 * f64::from(seconds)) as u64;
            let reason = match number {
                0 => Reason::Default,
                _ if is_out => Reason::Outage,
                _ => Reason::Overflow,
            };
            *daily.entry((local(at).date_naive(), link, reason)).or_default() += bytes;
            recorded.steps.push(Step {
                at,
                link: link.into(),
                seconds,
                running_seconds: seconds.into(),
                full_seconds: if load == targets[1] { seconds.into() } else { 0.0 },
                bytes: [bytes / 12, bytes],
                peak_bps: [load * 1e6 / 12.0, load * 1e6],
                target_bps: targets.map(|target| Some(target * 1e6)),
                capacity_bps: targets.map(|target| Some(target * 1.25e6)),
                loss: Some(0.0),
                latency_seconds: Some([0.0042, 0.0135, 0.038][number]),
            });
        }
        at += i64::from(seconds);
    }
    for ((day, link, reason), bytes) in daily.into_iter().filter(|(_, bytes)| *bytes > 0) {
        let use_of = |device, reason, bytes: u64| Use {
            day,
            link: link.into(),
            device,
            reason,
            bytes: [bytes / 12, bytes],
        };
        recorded.uses.push(use_of(None, Reason::Router, 1_500_000));
        for (rank, device) in (1..).zip(&recorded.devices) {
            // These shares add up to all but a 201st.
            recorded.uses.push(use_of(
                Some(device.id.clone()),
                reason,
                bytes / (rank * (rank + 1)),
            ));
        }
    }
    recorded
}
