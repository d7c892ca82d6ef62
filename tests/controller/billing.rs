//! Savings, warnings, and a use that the operator enters.

use std::time::Duration;

use sapor_core::controller::Warning::{Forecast, Quota75, Quota95};
use sapor_core::controller::{Action, Event, Saving, Storage, Warning};

use crate::network::{Network, config, day};

const LTE: &str = "quota = '1MB'\nprice = 1e6\ntokens = 999\nprobe = false";
const FULL: &str = "tokens = 0\nprobe = false";

impl Network {
    fn enter(&mut self, bytes: u64) {
        self.handle(Event::Used { link: self.id("cable"), bytes });
    }

    /// Sets the clock to a day's noon, and gives the warnings since the last call.
    fn warnings_by(&mut self, date: &str) -> Vec<Warning> {
        self.wait(1000);
        self.handle(Event::Date(day(date).and_hms_opt(12, 0, 0).unwrap()));
        let warning = |action| match action {
            (_, Action::Warn { warning, .. }) => Some(warning),
            _ => None,
        };
        self.actions.drain(..).filter_map(warning).collect()
    }

    fn restarted(mut self, date: &str) -> Self {
        let saved = serde_json::to_string(&self.controller.saved_links()).unwrap();
        let config = (**self.controller.config()).clone();
        Self::restored(config, serde_json::from_str(&saved).unwrap(), day(date))
    }
}

#[test]
fn an_entered_use_goes_up_and_down_outlasts_a_restart_and_lapses_at_the_reset_day() {
    let hard = format!("{LTE}\nwhen_spent = 'never'");
    let mut network = Network::new(config("", &[FULL, &hard], ""));
    let cable = network.id("cable");
    network.send(0..5);
    network.warnings_by("2027-01-11");
    network.send(0..5);
    network.enter(1_000_000);
    assert_eq!((network.send(10..12), network.news().len()), ([2, 0, 0], 1));
    network.enter(2000);
    assert_eq!(network.controller.link(cable).bytes_left(), Some(998_000));
    assert_eq!(network.send(20..21), [0, 1, 0]);
    let mut network = network.restarted("2027-01-12");
    for (date, used) in [("2027-01-12", 3000), ("1970-01-01", 3000), ("2027-01-31", 3000)] {
        network.warnings_by(date);
        assert_eq!(network.used("cable"), used, "{date}");
    }
    network.enter(500_000);
    // What is entered is no habit.
    assert!(network.controller.forecast(cable).bytes < 510_000);
    network.warnings_by("2027-02-01");
    assert_eq!(network.used("cable"), 0);
}

#[test]
fn an_entered_use_holds_a_paced_link_back_at_once_and_is_stored_however_little_it_changes() {
    let file = config("", &[FULL, &format!("{LTE}\npace = true")], "");
    let mut network = Network::new(file.clone());
    let mut saving = Saving::new(false);
    for (bytes, flow, links) in
        [(500_000, 0, [1, 0, 0]), (500_001, 1, [1, 0, 0]), (0, 2, [0, 1, 0])]
    {
        network.enter(bytes);
        let storage = saving.decide(&file, &network.controller.saved_links(), Duration::ZERO);
        assert_eq!((storage, network.send(flow..flow + 1)), (Some(Storage::Store), links));
    }
}

#[test]
fn each_warning_comes_once_in_a_billing_month_whatever_happens_to_the_process_the_quota_or_the_clock()
 {
    let mut network = Network::new(config("", &[FULL, LTE], ""));
    network.send_one(0, 749_999);
    assert_eq!(network.warnings_by("2027-01-10"), []);
    network.send_one(0, 1);
    assert_eq!(network.warnings_by("2027-01-10"), [Quota75]);
    let mut network = network.restarted("1970-01-01");
    assert_eq!(network.warnings_by("2027-01-10"), []);
    for (quota, warnings) in [("9MB", vec![]), ("760kB", vec![Quota95]), ("1MB", vec![])] {
        network.reload(&config("", &[FULL, &LTE.replace("1MB", quota)], ""));
        assert_eq!(network.warnings_by("2027-01-10"), warnings, "{quota}");
    }
    for date in ["2031-06-06", "2027-01-10", "2027-02-01"] {
        assert_eq!(network.warnings_by(date), [], "{date}");
    }
    network.enter(2_000_000);
    assert_eq!(network.warnings_by("2027-02-01"), [Quota75, Quota95]);
    network.enter(3_000_000);
    network.enter(2_000_000);
    assert_eq!(network.warnings_by("2027-02-01"), []);
    // A mistyped use that is corrected does not silence the true warning.
    network.enter(800_000);
    network.send_one(0, 150_000);
    assert_eq!(network.warnings_by("2027-02-01"), [Quota95]);
}

#[test]
fn a_clock_that_is_set_for_the_first_time_repeats_no_warning() {
    let mut network =
        Network::restored(config("", &[FULL, LTE], ""), Vec::new(), day("1970-01-01"));
    network.send_one(0, 800_000);
    assert_eq!(network.warnings_by("1970-01-01"), [Quota75]);
    assert_eq!((network.warnings_by("2027-01-10"), network.used("cable")), (vec![], 800_000));
}

#[test]
fn the_forecast_warns_once_of_a_habit_and_not_of_one_outage() {
    for (is_outage, expected) in [(false, vec![("2027-01-13", Forecast)]), (true, vec![])] {
        let mut network = Network::new(config("", &[FULL, LTE], ""));
        let mut warned = Vec::new();
        for date in ["2027-01-11", "2027-01-12", "2027-01-13", "2027-01-14", "2027-01-15"] {
            warned.extend(network.warnings_by(date).into_iter().map(|own| (date, own)));
            network.set_carrier("fibre", !is_outage || date > "2027-01-12");
            network.send_one(0, if is_outage && date > "2027-01-12" { 1000 } else { 100_000 });
            network.wait(200);
            network.set_carrier("fibre", true);
            network.wait(600_000);
        }
        assert_eq!(warned, expected);
    }
}

#[test]
fn savings_are_against_an_even_split_of_what_the_working_links_carried_in_the_links_own_month() {
    let lte = format!("{LTE}\nreset_day = 15");
    let mut network =
        Network::new(config("flows.idle = '1h'", &["tokens = 8\nprobe = false", &lte], ""));
    let saved = |network: &mut Network| {
        network.wait(200);
        let savings = network.controller.savings();
        (savings.bytes.unwrap(), savings.cost.unwrap().round())
    };
    assert_eq!(network.send(0..10), [8, 2, 0]);
    assert_eq!(saved(&mut network), (3000, 3.0));
    assert_eq!(network.send(10..20), [0, 10, 0]);
    assert_eq!(saved(&mut network), (-2000, -2.0));
    network.set_carrier("fibre", false);
    network.send(0..100);
    assert_eq!(saved(&mut network), (-2000, -2.0));
    let mut network = network.restarted("2027-01-14");
    assert_eq!(saved(&mut network), (-2000, -2.0));
    network.warnings_by("2027-01-15");
    assert_eq!(saved(&mut network), (0, 0.0));
}
