//! The recorder, beside a controller.

use std::collections::BTreeMap;
use std::net::IpAddr;

use chrono::{DateTime, FixedOffset, TimeDelta};
use sapor_core::config::LinkId;
use sapor_core::history::{Directory, Leases, Moment, Reason, Recorded, Recorder, Spent};

use crate::network::{Network, config};

const FIBRE: LinkId = LinkId::new(0);
const NOON: &str = "2027-01-10T12:00:00+01:00";

struct Recording {
    network: Network,
    recorder: Recorder,
    local: DateTime<FixedOffset>,
    handed_over: Vec<Recorded>,
}

fn time(text: &str) -> DateTime<FixedOffset> {
    text.parse().unwrap()
}

fn claim(address: impl Into<IpAddr>, bytes: u64) -> Spent {
    Spent { link: FIBRE, address: Some(address.into()), reason: Reason::Default, bytes: [bytes, 0] }
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

impl Recording {
    fn new(local: &str) -> Self {
        let network = Network::new(config("", &["probe = false", "probe = false"], ""));
        let (local, now) = (time(local), network.time());
        let mut own = Self {
            network,
            recorder: Recorder::new(Moment { now, local }),
            local,
            handed_over: Vec::new(),
        };
        own.pass(0, &[]);
        own
    }

    fn pass(&mut self, seconds: u64, spent: &[Spent]) {
        self.network.jump(seconds * 1000);
        self.local += TimeDelta::seconds(seconds as i64);
        let moment = Moment { now: self.network.time(), local: self.local };
        self.handed_over.extend(self.recorder.observe(moment, &self.network.controller, spent));
    }

    fn minutes(&mut self, minutes: u64) {
        (0..minutes).for_each(|_| self.pass(60, &[]));
    }

    /// Has the first link count bytes that are claimed at once.
    fn carry(&mut self, spent: &[Spent]) {
        self.network.send_one(0, spent.iter().map(|own| own.bytes[0] as u32).sum());
        self.pass(1, spent);
    }

    fn know(&mut self, neighbours: &[(&str, u8)], file: &str) {
        let mut leases = Leases::default();
        leases.read(file.as_bytes());
        let neighbours =
            neighbours.iter().map(|&(address, last)| (ip(address), [2, 0, 0, 0, 0, last]));
        self.recorder.revise(Directory::new(neighbours, &leases, self.local.timestamp()));
    }

    fn all(&self) -> Recorded {
        let mut all = Recorded::default();
        self.handed_over
            .iter()
            .cloned()
            .chain([self.recorder.recent()])
            .for_each(|part| all.append(part));
        all.tidy();
        all
    }

    /// Each as `day address name bytes`.
    fn uses(&self) -> Vec<String> {
        let all = self.all();
        let devices: BTreeMap<_, _> =
            all.devices.iter().map(|own| (Some(own.id.clone()), own)).collect();
        let lines = all.uses.iter().map(|own| {
            let device = devices
                .get(&own.device)
                .map(|own| format!("{} {}", own.address, own.name.as_deref().unwrap_or("-")));
            format!(
                "{} {} {}",
                own.day,
                device.unwrap_or(format!("{:?}", own.reason)),
                own.bytes[0] + own.bytes[1]
            )
        });
        lines.collect()
    }

    /// Those of the first link, each as `seconds after a time, state, cause`.
    fn events(&self, since: &str) -> Vec<String> {
        let events = self.all().events.into_iter().filter(|event| event.link == "fibre");
        let line = |own: sapor_core::history::Event| {
            format!(
                "{} {} {}",
                own.at - time(since).timestamp(),
                own.state,
                own.cause.unwrap_or_default()
            )
        };
        events.map(line).collect()
    }
}

#[test]
fn states_and_steps_are_recorded_and_handed_over_hourly() {
    let mut own = Recording::new(NOON);
    own.carry(&[claim([198, 18, 0, 2], 50_000)]);
    own.pass(59, &[]);
    own.network.set_carrier("fibre", false);
    own.pass(0, &[]);
    own.minutes(179);
    assert_eq!(own.handed_over.len(), 3);
    own.handed_over.push(own.recorder.stop());
    assert_eq!(own.events(NOON), ["0 up ", "60 down carrier", "10800 stopped "]);
    let all = own.all();
    let steps = Vec::from_iter(all.steps.iter().filter(|step| step.link == "fibre"));
    assert_eq!(
        (steps.len(), steps[0].bytes, steps[0].capacity_bps),
        (37, [50_000, 0], [Some(1e8), None])
    );
    assert_eq!(steps.iter().map(|step| step.running_seconds).sum::<f64>(), 10_800.0);
    assert_eq!(Vec::from_iter(all.links.iter().map(|link| link.is_default)), [true, false]);
}

#[test]
fn a_link_that_a_reload_removes_has_stopped_and_keeps_its_terms() {
    let mut own = Recording::new(NOON);
    own.network.reload(&config("", &["probe = false"], ""));
    own.minutes(1);
    let last = own.all().events.pop().unwrap();
    assert_eq!((&*last.link, &*last.state), ("cable", "stopped"));
    assert!(own.all().links.iter().any(|terms| terms.link == "cable"));
}

#[test]
fn uses_add_up_to_the_links_count_whether_claims_fall_short_or_exceed_it() {
    let claims = [claim([198, 18, 0, 2], 60_000), claim([198, 18, 0, 3], 20_000)];
    for (counted, [rest, first, second]) in
        [(100_000, [20_007, 60_000, 20_000]), (40_001, [8, 30_000, 10_000])]
    {
        let mut own = Recording::new(NOON);
        own.recorder.add_uncounted(own.network.controller.config(), FIBRE, 7);
        own.network.send_one(0, counted);
        own.pass(1, &claims);
        let expected = [
            format!("Default {rest}"),
            format!("198.18.0.2 - {first}"),
            format!("198.18.0.3 - {second}"),
        ];
        assert_eq!(own.uses(), expected.map(|line| format!("2027-01-10 {line}")));
    }
}

#[test]
fn the_routers_own_claims_give_uncounted_bytes_their_direction() {
    let mut own = Recording::new(NOON);
    own.recorder.add_uncounted(own.network.controller.config(), FIBRE, 1000);
    own.pass(1, &[Spent { link: FIBRE, address: None, reason: Reason::Router, bytes: [900, 100] }]);
    assert_eq!(
        Vec::from_iter(own.all().uses.iter().map(|own| (own.reason, own.bytes))),
        [(Reason::Router, [900, 100])]
    );
}

#[test]
fn a_late_claim_goes_to_the_day_and_the_hour_that_counted_its_bytes() {
    let mut own = Recording::new("2027-01-10T23:59:58+01:00");
    for (before, after) in [(1, 3), (3535, 3)] {
        own.network.send_one(0, 50_000);
        own.pass(before, &[]);
        own.pass(after, &[]);
        own.pass(5, &[claim([198, 18, 0, 2], 50_000)]);
    }
    own.minutes(2);
    assert_eq!(own.handed_over.len(), 1);
    assert_eq!(own.uses(), ["2027-01-10 198.18.0.2 - 50000", "2027-01-11 198.18.0.2 - 50000"]);
}

#[test]
fn a_device_is_one_through_families_privacy_addresses_and_new_leases() {
    let mut own = Recording::new(NOON);
    own.carry(
        &["198.18.0.2", "fd00::a", "198.18.7.1", "198.18.7.2"]
            .map(|address| claim(ip(address), 20_000)),
    );
    // The last two are behind a router, and one of them has its lease by a relay.
    own.know(
        &[("198.18.0.2", 1), ("fd00::a", 1), ("198.18.0.254", 9)],
        "0 02:00:00:00:00:07 198.18.7.2 far *",
    );
    assert_eq!(Vec::from_iter(own.recorder.unresolved()), [ip("198.18.7.1")]);
    own.minutes(70);
    let leases = "0 02:00:00:00:00:01 198.18.0.3 laptop *\n1700000000 02:00:00:00:00:08 198.18.0.2 expired *";
    own.know(&[("fd00::b", 1), ("198.18.0.2", 2)], leases);
    own.carry(&["198.18.0.3", "fd00::b", "198.18.0.2"].map(|address| claim(ip(address), 20_000)));
    let expected = [
        "198.18.0.3 laptop 80000",
        "198.18.0.2 - 20000",
        "198.18.7.2 far 20000",
        "198.18.7.1 - 20000",
    ];
    assert_eq!(own.uses(), expected.map(|line| format!("2027-01-10 {line}")));
}

#[test]
fn hosts_behind_proxy_arp_are_not_the_proxy() {
    let mut own = Recording::new(NOON);
    let addresses = Vec::from_iter((1..=20).map(|host| format!("198.18.0.{host}")));
    own.know(&Vec::from_iter(addresses.iter().map(|address| (&**address, 9))), "");
    own.carry(&Vec::from_iter(addresses.iter().map(|address| claim(ip(address), 20_000))));
    assert_eq!(own.all().devices.len(), 20);
}

#[test]
fn a_flood_of_sources_lists_none_that_is_slight_and_pushes_no_device_out() {
    for (bytes, listed) in [(100, 2), (15_000, 512)] {
        let mut own = Recording::new(NOON);
        own.carry(&[claim([198, 18, 0, 2], 10_000)]);
        for round in 0..4_u128 {
            own.carry(&Vec::from_iter((0..10_000).map(|host| {
                claim(std::net::Ipv6Addr::from(0xfd << 120 | round << 32 | host), bytes)
            })));
            own.know(&[], "");
        }
        own.carry(&[claim([198, 18, 0, 3], 1_000_000)]);
        let (all, uses) = (own.all(), own.uses());
        assert_eq!(all.devices.len(), listed);
        assert_eq!(
            all.uses.iter().map(|own| own.bytes[0]).sum::<u64>(),
            1_010_000 + 40_000 * bytes
        );
        assert_eq!(
            uses[1..3],
            ["2027-01-10 198.18.0.2 - 10000", "2027-01-10 198.18.0.3 - 1000000"]
        );
    }
}

#[test]
fn what_was_recorded_before_the_clock_was_set_moves_to_its_real_time() {
    for (boot, minutes) in
        [("1970-01-01T00:00:07Z", 180), ("2026-06-01T00:00:00Z", 20), ("2036-02-07T06:28:16Z", 20)]
    {
        let mut own = Recording::new(boot);
        own.network.send_one(0, 50_000);
        own.minutes(minutes);
        own.local = time(NOON);
        own.minutes(1);
        assert_eq!(
            (own.events(NOON), own.uses()),
            (vec![format!("-{} up ", minutes * 60)], vec!["2027-01-10 Default 50000".to_owned()])
        );
        let start = time(NOON).timestamp() - minutes as i64 * 60;
        assert!(
            own.all()
                .steps
                .iter()
                .all(|step| (start - 600..=time(NOON).timestamp()).contains(&step.at))
        );
    }
}

#[test]
fn a_trusted_clock_that_jumps_ahead_and_back_moves_no_record_and_stretches_no_outage() {
    let mut own = Recording::new(NOON);
    own.network.set_carrier("cable", false);
    own.minutes(70);
    for jump in [3000, -3000] {
        own.carry(&[claim([198, 18, 0, 2], 50_000)]);
        own.local += TimeDelta::days(jump);
        own.pass(1, &[]);
    }
    assert_eq!(own.uses(), ["2027-01-10 198.18.0.2 - 100000"]);
    assert_eq!(own.events(NOON), ["0 up ", "4201 stopped ", "4202 up "]);
}

#[test]
fn a_change_of_zone_is_no_jump() {
    let mut own = Recording::new("2027-01-10T00:10:00+02:00");
    own.carry(&[claim([198, 18, 0, 2], 50_000)]);
    own.local = own.local.with_timezone(&time(NOON).timezone());
    own.carry(&[claim([198, 18, 0, 2], 20_000)]);
    assert_eq!(own.uses(), ["2027-01-09 198.18.0.2 - 20000", "2027-01-10 198.18.0.2 - 50000"]);
    assert_eq!(own.events("2027-01-10T00:10:00+02:00"), ["0 up "]);
}

#[test]
fn records_that_wait_for_the_store_stay_bounded_and_keep_their_bytes() {
    let mut own = Recording::new(NOON);
    own.carry(&Vec::from_iter((0..200).map(|host| claim([198, 18, 0, host], 10_000))));
    let (hour, mut waiting) = (own.all(), Recorded::default());
    for day in 0..100 {
        let mut later = hour.clone();
        later.uses.iter_mut().for_each(|own| own.day += TimeDelta::days(day));
        let moved = |step| sapor_core::history::Step {
            at: (day * 288 + step) * 300,
            ..hour.steps[1].clone()
        };
        later.steps = (0..288).map(moved).collect();
        waiting.append(later);
        waiting.bound();
        assert!(waiting.steps.len() <= 4096 && waiting.uses.len() <= 16_384);
    }
    assert_eq!(waiting.uses.iter().map(|own| own.bytes[0]).sum::<u64>(), 200_000_000);
    assert_eq!(waiting.steps.iter().map(|own| own.bytes[0]).sum::<u64>(), 28_800 * 2_000_000);
}
