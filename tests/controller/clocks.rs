//! A link's use by a clock that is wrong, steps about, or is set right.

use chrono::{NaiveDateTime, TimeDelta};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use sapor_core::config::Config;
use sapor_core::controller::Event;

use crate::network::{Network, config};

struct Router {
    network: Network,
    clock: NaiveDateTime,
    reset_day: u32,
}

fn file(reset_day: u32) -> Config {
    config("", &[&format!("quota = '1GB'\nreset_day = {reset_day}\nprobe = false")], "")
}

/// A date at noon, or with its own hour.
fn time(text: &str) -> NaiveDateTime {
    format!("{text}{}:00:00", if text.contains('T') { "" } else { "T12" }).parse().unwrap()
}

impl Router {
    fn new(reset_day: u32, clock: NaiveDateTime) -> Self {
        Self { network: Network::restored(file(reset_day), Vec::new(), clock), clock, reset_day }
    }

    fn boot(&mut self, clock: NaiveDateTime) {
        let saved = serde_json::to_string(&self.network.controller.saved_links()).unwrap();
        self.network =
            Network::restored(file(self.reset_day), serde_json::from_str(&saved).unwrap(), clock);
        self.clock = clock;
    }

    fn set(&mut self, clock: NaiveDateTime) {
        self.clock = clock;
        self.network.handle(Event::Date(clock));
    }

    fn run(&mut self, minutes: i64) {
        self.network.jump(minutes as u64 * 60_000);
        self.set(self.clock + TimeDelta::minutes(minutes));
    }

    /// Carries one byte, and gives the use.
    fn carry(&mut self) -> u64 {
        self.network.handle(Event::Uncounted { link: self.network.id("fibre"), bytes: 1 });
        self.network.used("fibre")
    }
}

/// The use after each step, in each of which one byte passes. The first is the time of the first boot.
fn story(reset_day: u32, steps: &str) -> Vec<u64> {
    let (first, steps) = steps.split_once(", ").unwrap();
    let mut router = Router::new(reset_day, time(first));
    let mut uses = vec![router.carry()];
    for step in steps.split(", ") {
        match step.split_once(' ').unwrap() {
            ("boot", clock) => router.boot(time(clock)),
            ("set", clock) => router.set(time(clock)),
            ("hours", hours) => router.run(60 * hours.parse::<i64>().unwrap()),
            ("reset_day", day) => {
                router.reset_day = day.parse().unwrap();
                router.network.reload(&file(router.reset_day));
                router.run(0);
            }
            _ => panic!("{step}"),
        }
        uses.push(router.carry());
    }
    uses
}

#[test]
fn use_starts_afresh_on_the_reset_day_or_the_last_of_a_shorter_month() {
    assert_eq!(story(15, "2026-12-14, hours 12, hours 1, hours 742, hours 1"), [1, 1, 2, 3, 1]);
    assert_eq!(story(31, "2028-02-01, hours 648, hours 24, hours 720, hours 24"), [1, 2, 1, 2, 1]);
    assert_eq!(story(1, "2026-12-20, boot 2026-12-31, boot 2027-06-20"), [1, 2, 1]);
}

#[test]
fn a_clock_that_is_behind_resets_nothing_and_its_bytes_count_in_the_true_month() {
    for wrong in ["2026-09-01", "2026-12-02", "1970-01-01"] {
        let stale = format!("2026-12-20, boot {wrong}, boot {wrong}");
        assert_eq!(story(1, &format!("{stale}, set 2026-12-21, hours 264")), [1, 2, 3, 4, 1]);
        assert_eq!(
            story(1, &format!("{stale}, boot 2027-01-02, boot {wrong}, set 2027-01-02")),
            [1, 2, 3, 3, 4, 5]
        );
    }
    assert_eq!(story(1, "1970-01-01, boot 1970-01-01, boot 2026-12-20"), [1, 2, 3]);
    assert_eq!(story(1, "2026-09-01, set 2026-12-20"), [1, 2]);
    // The date of its image may be one at which it really ran.
    assert_eq!(story(1, "2026-09-01, hours 720, boot 2026-09-01, set 2026-10-01"), [1, 1, 2, 3]);
    // It may run into a reset day of its own, even this month's.
    assert_eq!(story(1, "2026-12-20, boot 2026-11-30T23, hours 2, set 2026-12-20"), [1, 2, 1, 4]);
}

#[test]
fn a_clock_that_was_ahead_gives_the_count_back_and_puts_off_no_reset() {
    assert_eq!(story(1, "2026-12-20, boot 2027-01-20, boot 2026-12-20, hours 288"), [1, 1, 3, 1]);
    assert_eq!(
        story(1, "2026-12-20, boot 2099-01-05, set 2026-12-20, boot 2027-01-02"),
        [1, 1, 3, 1]
    );
    assert_eq!(story(1, "2099-01-05, set 2026-12-20, boot 2027-01-01"), [1, 2, 1]);
    // In another zone it is already next month.
    assert_eq!(
        story(1, "2026-12-31T20, set 2027-01-01T05, set 2026-12-31T20, hours 4"),
        [1, 1, 3, 1]
    );
}

#[test]
fn another_reset_day_counts_from_that_day() {
    assert_eq!(
        story(15, "2026-12-10, hours 120, hours 120, reset_day 1, reset_day 18, reset_day 25"),
        [1, 1, 2, 4, 3, 6]
    );
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn whatever_the_clock_has_shown_each_byte_counts_once_when_it_is_right_again(
        steps in prop::collection::vec(
            (prop_oneof![2 => -26..26_i64, 4 => -9000..9000_i64, 1 => Just(-499_000), 1 => Just(0)], any::<bool>(), 0..90_i64),
            1..100,
        ),
    ) {
        let mut truth = time("2027-03-10");
        let mut router = Router::new(1, truth);
        router.carry();
        for &(hours, is_boot, minutes) in &steps {
            let clock = truth + TimeDelta::hours(hours);
            if is_boot { router.boot(clock) } else { router.set(clock) }
            router.run(minutes);
            truth += TimeDelta::minutes(minutes);
            router.carry();
        }
        router.set(truth);
        prop_assert_eq!(router.carry(), steps.len() as u64 + 2);
        router.run((time("2027-04-01T00") - truth).num_minutes());
        prop_assert_eq!(router.carry(), 1);
    }
}
