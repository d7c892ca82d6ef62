//! Quotas, and the reset day.

use sapor_core::controller::{Event, Mode};

use crate::network::{Network, config, day};

const METERED: [&str; 2] = ["tokens = 1", "tokens = 99\nquota = '10kB'\nreset_day = 15"];

#[test]
fn a_link_is_a_last_resort_from_the_tick_that_finds_its_quota_spent_until_its_reset_day() {
    let mut network = Network::new(config("flows.idle = '1h'", &METERED, ""));
    assert_eq!(network.send(0..10), [1, 9, 0]);
    network.wait(150);
    assert_eq!(network.send(10..11), [0, 1, 0]);
    network.wait(1000);
    assert_eq!(network.news(), ["200 cable spent"]);
    // Its flows stay, and new ones crowd on to the default link.
    assert_eq!(network.send(0..14), [4, 10, 0]);
    network.command("fibre", Mode::Drain);
    assert_eq!(network.send(14..15), [0, 1, 0]);
    network.wait(100);
    network.news();
    for (today, used) in [("2027-01-14", 21_000), ("1970-01-01", 21_000), ("2027-01-15", 0)] {
        network.handle(Event::Date(day(today).into()));
        assert_eq!(network.used("cable"), used, "{today}");
    }
    assert_eq!(network.news(), ["1250 cable up"]);
}

#[test]
fn use_and_modes_outlast_a_restart_to_the_last_byte_unless_the_reset_day_has_passed() {
    let file = config("", &METERED, "");
    let mut network = Network::new(file.clone());
    network.send(0..13);
    network.command("fibre", Mode::Down);
    let saved = network.controller.saved_links();
    for (today, used, news) in [
        ("2027-01-14", 12_000, vec!["0 fibre down (operator)", "0 cable spent"]),
        ("2027-03-01", 0, vec!["0 fibre down (operator)"]),
    ] {
        let mut network = Network::restored(file.clone(), saved.clone(), day(today));
        assert_eq!(network.used("cable"), used);
        assert_eq!(network.news(), news);
    }
}

#[test]
fn a_hard_quota_that_is_counted_late_closes_while_the_uncounted_bytes_still_fit() {
    let file = "link = [
        { name = 'fibre', interface = 'a', via = '198.18.1.2', capacity = '1Mbit', tokens = 0, probe = false },
        { name = 'cable', interface = 'b', via = '198.18.2.2', capacity = '8kbit', download = '24kbit', tokens = 99, quota = '20kB', when_spent = 'never', probe = false },
    ]
    route = [{ to = '0.0.0.0/0', links = ['fibre', 'cable'] }]";
    let mut network = Network::new(file.parse().unwrap());
    // In that time it can carry 8,000 bytes.
    network.controller.set_count_lag(std::time::Duration::from_secs(2));
    assert_eq!(network.send_one(0, 11_999), Some("cable"));
    network.wait(1000);
    assert!(network.news().is_empty());
    assert_eq!(network.send_one(0, 1), Some("cable"));
    network.wait(1000);
    assert_eq!(network.news(), ["1100 cable down (quota)"]);
}
