//! Probes, carriers, hold-down and failback.

use sapor_core::controller::{Action, Mode};
use sapor_core::wire::Family;

use crate::network::{Network, config};

const ROOMY: &str = "tokens = 500";

pub fn two_links(first: &str) -> Network {
    let second = format!("{ROOMY}\nprobe.interval = '500ms'");
    Network::new(config("flows.pin = '1h'", &[&format!("{ROOMY}\n{first}"), &second], ""))
}

#[test]
fn by_default_a_dead_link_is_left_within_three_seconds_and_used_again_after_four_of_answers() {
    let mut network = two_links("");
    network.wait(10_000);
    assert_eq!(network.send(0..4), [4, 0, 0]);
    network.round_trips.insert("fibre", None);
    network.wait(10_000);
    // The fourth probe after the fault leaves at 12 s, and is given a second.
    assert_eq!(network.news(), ["13000 fibre down (loss)"]);
    assert_eq!(network.send(0..6), [0, 6, 0]);
    network.round_trips.insert("fibre", Some(20));
    network.wait(10_000);
    // The last loss is known at 21 s, and eight of the latest ten must be answers.
    assert_eq!(network.news(), ["24020 fibre up"]);
    assert_eq!(network.send(0..8), [2, 6, 0]);
}

#[test]
fn only_the_address_that_answers_is_asked_again_until_it_stops() {
    let mut network = Network::new(config("", &["probe.to = ['198.19.0.7', '198.19.0.1']"], ""));
    let [first, second] = ["198.19.0.7", "198.19.0.1"].map(|to| to.parse().unwrap());
    network.silent.insert(first);
    network.wait(1000);
    network.silent = [second].into();
    network.wait(2000);
    let asked = |address| {
        network.times_of(|action| {
            matches!(action, Action::SendProbe(probe) if probe.to == address && probe.next_hop.to_string() == "198.18.1.2")
        })
    };
    assert_eq!(asked(first), [0, 2000, 2500, 3000]);
    assert_eq!(asked(second), [0, 500, 1000, 1500, 2000]);
    assert_eq!(network.news(), [""; 0]);
}

#[test]
fn a_next_hop_that_never_answered_an_echo_is_judged_by_arp_and_an_address_further_out_is_not() {
    let mut network = Network::new(config("", &["", "probe.to = '198.19.0.1'", ""], ""));
    network.round_trips.extend([("fibre", None), ("cable", None)]);
    network.wait(60_000);
    assert_eq!(
        network.times_of(|action| matches!(action, Action::AnnounceSilentNextHop(_))),
        [1000]
    );
    assert_eq!(network.news(), ["2500 cable down (loss)"]);
    network.unresolved.insert("fibre");
    network.report_uplinks();
    network.wait(10_000);
    assert_eq!(network.news(), ["62000 fibre down (loss)"]);
}

#[test]
fn a_link_that_is_too_slow_fails_and_recovers_a_fifth_below_the_limit() {
    let mut network = two_links("probe.delay = '300ms'");
    for (round_trip, news) in [
        (300, vec![]),
        // Six of ten make the median, and the sixth leaves 3 s after the change.
        (400, vec!["23400 fibre down (delay)"]),
        (250, vec![]),
        (240, vec!["62740 fibre up"]),
    ] {
        network.round_trips.insert("fibre", Some(round_trip));
        network.wait(20_000);
        assert_eq!(network.news(), news, "{round_trip}");
    }
}

#[test]
fn the_last_link_stays_in_use_until_another_recovers() {
    let mut network = two_links("");
    network.wait(10_000);
    for link in ["fibre", "cable"] {
        network.round_trips.insert(link, None);
        network.wait(10_000);
    }
    assert_eq!(network.news(), ["13000 fibre down (loss)", "23000 cable failing (loss)"]);
    assert_eq!(network.send(0..4), [0, 4, 0]);
    network.round_trips.remove("fibre");
    network.wait(10_000);
    let cable = network.id("cable");
    assert_eq!(
        network.times_of(|action| *action == Action::StopOffloading(cable)),
        [34_000; 2],
        "once for each family"
    );
    assert_eq!(network.news(), ["34000 fibre up", "34000 cable down (loss)"]);
    assert_eq!(network.send(0..4), [4, 0, 0]);
}

#[test]
fn a_lost_carrier_moves_flows_at_once_and_ends_connections_three_seconds_later_and_only_once() {
    let mut network = two_links("");
    assert_eq!(network.send(0..4), [4, 0, 0]);
    network.wait(1234);
    network.set_carrier("fibre", false);
    assert_eq!(network.send(0..4), [0, 4, 0]);
    network.command("cable", Mode::Drain);
    network.wait(5000);
    let link = network.id("fibre");
    for family in Family::BOTH {
        let ended = Action::EndConnections { link, family };
        assert_eq!(network.times_of(|action| *action == ended), [4234]);
    }
    assert_eq!(network.times_of(|action| matches!(action, Action::EndConnections { .. })).len(), 2);
    assert_eq!(network.news(), ["1234 fibre down (carrier)", "1234 cable draining"]);
}

#[test]
fn a_flapping_link_is_held_down_ever_longer_unless_the_operator_brings_it_up() {
    // With ticks and probes out of the way, only the hold-down's own deadline can end it on time.
    let links = ["hold_down = '3s'\nprobe = false", "probe = false"];
    let mut network = Network::new(config("budget.interval = '10s'", &links, ""));
    let flap = |network: &mut Network| {
        network.set_carrier("fibre", false);
        network.wait(100);
        network.set_carrier("fibre", true);
        network.wait(14_900);
        network.news().pop().unwrap()
    };
    let back = [0; 5].map(|_| flap(&mut network));
    assert_eq!(
        back,
        [
            "100 fibre up",
            "18100 fibre up",
            "36100 fibre up",
            "57100 fibre up",
            "60100 fibre down (hold-down)"
        ]
    );
    assert_eq!(network.send(0..2), [0, 2, 0]);
    network.command("fibre", Mode::Up);
    assert_eq!(network.send(2..4), [2, 0, 0]);
    assert_eq!(flap(&mut network), "78100 fibre up");
    // Twelve times `hold_down` without a failure, and it is trusted again.
    network.wait(24_100);
    assert_eq!(flap(&mut network), "114200 fibre up");
}

#[test]
fn displaced_flows_fail_back_over_the_routes_time_from_the_end_of_the_hold_down() {
    let links = [&format!("{ROOMY}\nhold_down = '10s'"), ROOMY];
    let mut network = Network::new(config("", &links, "failback = '20s'"));
    for has_carrier in [false, true, false] {
        network.set_carrier("fibre", has_carrier);
    }
    assert_eq!(network.send(0..400), [0, 400, 0]);
    network.set_carrier("fibre", true);
    let back = [0; 7].map(|_| {
        let each_half_second = (0..10).map(|_| {
            network.wait(500);
            network.send(0..400)[0]
        });
        each_half_second.fold(0, usize::max)
    });
    assert_eq!([back[0], back[6]], [0, 400]);
    // A quarter every five seconds, less the half second by which a visit is late. Chance is 10 flows.
    for (back, expected) in back[1..6].iter().zip([0, 90, 190, 290, 390]) {
        assert!(back.abs_diff(expected) <= 30, "{back} for {expected}");
    }
}

#[test]
fn a_machine_that_was_suspended_blames_no_link() {
    let mut network = two_links("");
    network.round_trips.insert("fibre", Some(400));
    network.wait(10_100);
    network.jump(3_600_000);
    network.wait(10_000);
    assert_eq!(network.news(), [""; 0]);
}
