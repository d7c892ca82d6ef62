//! `standby`, `when_spent` and `pace`.

use sapor_core::controller::{Action, Event, Mode};
use sapor_core::engine::Why;
use sapor_core::wire::Family;

use crate::common::links_and_route;
use crate::network::{Network, config, day};

impl Network {
    /// Why the flow with this number is on its link, and the link which that names.
    pub fn why(&self, number: u16) -> (Why, &str) {
        let mut flows = self.controller.engine().survey().dump_flows(self.time());
        let (why, other) =
            flows.find(|own| own.key.flow().source().port() == number).unwrap().state.why();
        (why, self.name(other))
    }
}

#[test]
fn a_standby_link_takes_flows_only_while_every_link_before_it_is_out_of_use() {
    for route in [
        "",
        "when_full = 'spread'",
        "policy = 'hash'",
        "policy = 'least-loaded'",
        "policy = 'threshold'",
    ] {
        let mut network = Network::new(config(
            "",
            &["tokens = 2", "tokens = 2\nquota = '1kB'", "standby = true"],
            route,
        ));
        assert_eq!(network.send(0..40)[2], 0, "{route}");
        network.set_carrier("fibre", false);
        assert_eq!(network.send(0..60), [0, 60, 0], "{route}");
        // A spent link is not down.
        network.wait(100);
        assert_eq!(network.send(60..70), [0, 10, 0], "{route}");
        network.command("cable", Mode::Drain);
        assert_eq!(network.send(70..80), [0, 0, 10], "{route}");
        network.command("cable", Mode::Down);
        assert_eq!(network.send(0..10), [0, 0, 10], "{route}");
        network.set_carrier("fibre", true);
        assert_eq!(
            (network.send(0..10), network.send(80..90)),
            ([0, 0, 10], [10, 0, 0]),
            "{route}"
        );
    }
}

#[test]
fn a_reload_puts_a_link_on_standby_and_its_flows_stay() {
    let links = |more: &str| config("", &["tokens = 0", more], "");
    let mut network = Network::new(links(""));
    assert_eq!(network.send(0..4), [0, 4, 0]);
    network.reload(&links("standby = true"));
    assert_eq!(network.send(0..6), [2, 4, 0]);
}

#[test]
fn a_hard_quota_carries_nothing_once_it_is_spent_not_even_as_a_last_resort() {
    let mut network = Network::new(config("", &["quota = '10kB'\nwhen_spent = 'never'", ""], ""));
    assert_eq!(network.send(0..10), [10, 0, 0]);
    network.wait(100);
    assert!(
        network.times_of(|action| matches!(action, Action::EndConnections { .. })).contains(&100)
    );
    assert_eq!(network.news(), ["100 fibre down (quota)"]);
    assert_eq!((network.send(0..20), network.why(15)), ([0, 20, 0], (Why::Quota, "fibre")));
    network.set_carrier("cable", false);
    network.command("fibre", Mode::Down);
    network.wait(60_000);
    network.command("fibre", Mode::Up);
    assert_eq!((network.send(0..20), network.used("fibre")), ([0; 3], 10_000));
    assert_eq!(network.times_of(|action| matches!(action, Action::SendProbe(_))), [0; 0]);

    network.handle(Event::Date(day("2027-02-01").into()));
    assert_eq!(network.send(0..2), [2, 0, 0]);
}

/// Offers the second link so many times its quota in a month that begins on the 15th, in flows of a megabyte that
/// come in the evenings. Gives what it carries each day.
fn month(demand: u16, outage: std::ops::Range<usize>) -> Vec<u64> {
    let lte = "quota = '3100MB'\nreset_day = 15\npace = true\ntokens = 999\nprobe = false";
    let config = config(
        "budget.interval = '10s'\nflows.pin = '1s'",
        &["tokens = 0\nprobe = false", lte],
        "",
    );
    let mut network = Network::restored(config, Vec::new(), day("2027-01-15"));
    let one_day = |number: usize| {
        let before = network.used("cable");
        network.set_carrier("fibre", !outage.contains(&number));
        for minute in 18 * 60..18 * 60 + 100 {
            let time = day("2027-01-15").and_hms_opt(minute / 60, minute % 60, 0).unwrap();
            network.handle(Event::Date(time + chrono::Days::new(number as u64)));
            (0..demand).for_each(|flow| _ = network.send_one(flow, 1_000_000));
            network.jump(60_000);
        }
        network.used("cable") - before
    };
    (0..31).map(one_day).collect()
}

#[test]
fn with_twice_the_demand_a_paced_quota_lasts_the_month_and_most_of_it_is_used() {
    let days = month(2, 0..0);
    let used = days.iter().sum::<u64>() as f64 / 3100e6;
    assert!((0.9..=0.96).contains(&used), "{used}");
    assert!(days.iter().all(|&bytes| bytes >= 85_000_000), "{days:?}");
}

#[test]
fn a_paced_link_takes_all_of_an_outage_and_then_no_overflow_until_the_month_has_caught_up() {
    let days = month(2, 10..13);
    assert_eq!(days[10..16], [200, 200, 200, 0, 0, 0].map(|megabytes| megabytes * 1_000_000));
    assert!(
        days[17..].iter().all(|&bytes| bytes > 0) && days.iter().sum::<u64>() < 3_100_000_000,
        "{days:?}"
    );
}

#[test]
fn a_flow_that_a_paced_link_was_too_far_ahead_for_says_so() {
    let mut network =
        Network::new(config("", &["tokens = 0", "quota = '10kB'\npace = true", "tokens = 1"], ""));
    assert_eq!(network.send(0..5), [0, 5, 0]);
    network.wait(100);
    assert_eq!(network.send(0..7), [1, 5, 1]);
    assert_eq!([5, 6].map(|flow| network.why(flow)), [(Why::Pace, "cable"); 2]);
    assert!(network.news().is_empty());
}

#[test]
fn overflow_leaves_a_paced_link_at_the_share_for_outages_which_an_outage_may_use() {
    let lte = "quota = '100kB'\npace = true\nwhen_spent = 'never'";
    let mut network = Network::new(config("", &["tokens = 0", lte], ""));
    let cable = network.id("cable");
    assert_eq!(network.controller.link(cable).bytes_left(), Some(95_000));
    let carry = |network: &mut Network| {
        (0..200).for_each(|_| _ = (network.send(0..1), network.wait(100)));
        (network.used("cable"), network.controller.link(cable).bytes_left())
    };
    assert_eq!(carry(&mut network), (95_000, Some(5000)));
    assert_eq!((network.send(0..1), network.why(0)), ([1, 0, 0], (Why::Quota, "cable")));
    network.set_carrier("fibre", false);
    assert_eq!(carry(&mut network), (100_000, Some(0)));
}

#[test]
fn a_standby_link_takes_no_family_while_a_link_before_it_is_well_whatever_that_one_carries() {
    let text = links_and_route(&["", "standby = true"]).replace(", 'fd00:1::2'", "");
    let mut network = Network::new(text.parse().unwrap());
    let is_open = |network: &Network| network.controller.is_open(network.id("cable"), Family::V6);
    assert_eq!((network.send(0..2), is_open(&network)), ([1, 0, 0], false));
    network.round_trips.insert("fibre", None);
    network.unresolved.insert("fibre");
    network.report_uplinks();
    network.wait(5000);
    assert_eq!((network.send(0..2), is_open(&network)), ([0, 2, 0], true));
    network.command("cable", Mode::Down);
    assert!(!is_open(&network));
}
