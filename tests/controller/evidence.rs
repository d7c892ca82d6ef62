//! What it takes to call a link dead, what more to end its connections, and what finding out costs.

use sapor_core::controller::{Action, Event, Mode};
use sapor_core::wire::Family;

use crate::health::two_links;
use crate::network::{Network, config, day};

fn endings(network: &Network) -> Vec<(u64, u8)> {
    let ending = |(at, action): &(u64, Action)| match action {
        Action::EndConnections { family, .. } => Some((*at, family.version())),
        _ => None,
    };
    network.actions.iter().filter_map(ending).collect()
}

fn probes(network: &Network, name: &str) -> usize {
    let link = network.id(name);
    network
        .times_of(|action| matches!(action, Action::SendProbe(probe) if probe.link == link))
        .len()
}

#[test]
fn a_blip_steers_new_flows_away_and_ends_nothing_however_often_it_comes() {
    let mut network = two_links("");
    for _ in 0..5 {
        network.set_carrier("fibre", false);
        assert_eq!(network.send(0..2), [0, 2, 0]);
        network.wait(2900);
        network.set_carrier("fibre", true);
        network.wait(1000);
    }
    assert_eq!(endings(&network), []);
    network.command("fibre", Mode::Down);
    assert_eq!(endings(&network), [(19_500, 4), (19_500, 6)]);
}

#[test]
fn connections_end_only_after_five_seconds_without_a_sign_of_life() {
    for (outage, expected) in [(4400, vec![]), (9000, vec![(15_000, 4), (15_000, 6)])] {
        let mut network = two_links("");
        network.wait(10_000);
        network.round_trips.insert("fibre", None);
        network.wait(outage);
        network.round_trips.remove("fibre");
        network.wait(20_000);
        assert_eq!(endings(&network), expected);
        assert_eq!(network.news()[0], "13000 fibre down (loss)");
    }
}

#[test]
fn a_queue_of_any_depth_ends_nothing_and_one_that_grows_fails_nothing() {
    let mut network = two_links("");
    for round_trip in [20, 2000, 20, 900, 1800, 3500, 7000, 20] {
        network.round_trips.insert("fibre", Some(round_trip));
        network.wait(30_000);
    }
    assert_eq!(network.news(), [""; 0]);
    let mut network = two_links("probe.delay = '300ms'");
    network.wait(10_000);
    network.round_trips.insert("fibre", Some(4000));
    network.wait(60_000);
    assert_eq!(endings(&network), []);
    assert_eq!(network.news().pop().unwrap().split_once(' ').unwrap().1, "fibre down (delay)");
}

#[test]
fn connections_that_work_make_up_for_no_lost_probe_and_are_not_ended_until_they_stop() {
    let mut network = two_links("probe.to = '198.19.0.1'");
    network.round_trips.insert("fibre", None);
    for _ in 0..30 {
        network.wait(1000);
        network.exchange("fibre", "198.19.0.9:443", true);
    }
    network.wait(10_000);
    assert_eq!(endings(&network), [(35_000, 4), (35_000, 6)]);
    assert_eq!(network.news(), ["2500 fibre down (loss)"]);
}

#[test]
fn loss_is_shown_and_judged_as_it_is_while_connections_trickle_through() {
    let mut network = two_links("probe = { to = '198.19.0.1', loss = '5%', window = 100 }");
    for turn in 0..400 {
        network.round_trips.insert("fibre", (turn % 10 != 0).then_some(20));
        network.wait(500);
        network.exchange("fibre", "198.19.0.9:443", true);
    }
    assert_eq!(network.controller.link(network.id("fibre")).loss(), Some(0.1));
    assert_eq!(
        (endings(&network), network.news()),
        (vec![], vec!["16500 fibre down (loss)".to_owned()])
    );
}

#[test]
fn each_family_fails_by_itself_and_fails_back() {
    let mut network = Network::new(config("", &["tokens = 99", "tokens = 99"], "failback = '1s'"));
    network.wait(10_000);
    network.silent.insert("198.18.1.2".parse().unwrap());
    network.wait(10_000);
    assert_eq!([0, 1].map(|flow| network.send(flow..flow + 1)), [[0, 1, 0], [1, 0, 0]]);
    assert_eq!(endings(&network), [(15_000, 4)]);
    assert_eq!(network.controller.link(network.id("fibre")).failed_family, Some(Family::V4));
    network.silent.clear();
    for _ in 0..20 {
        network.wait(500);
        network.send(0..2);
    }
    assert_eq!(network.send(0..2), [2, 0, 0]);
    assert_eq!(network.news(), [""; 0]);
}

#[test]
fn a_failure_outlasts_a_restart_until_the_first_answer() {
    let mut before = two_links("");
    before.wait(1000);
    before.round_trips.insert("fibre", None);
    before.wait(10_000);
    let saved = before.controller.saved_links();
    let restart = |keys: &str| {
        Network::restored(config("", &[keys, ""], ""), saved.clone(), day("2027-01-10"))
    };
    let mut network = restart("");
    network.round_trips.insert("fibre", None);
    assert_eq!(network.send(0..2), [0, 2, 0]);
    network.wait(10_100);
    network.round_trips.remove("fibre");
    network.wait(1000);
    assert_eq!(network.news(), ["0 fibre down (loss)", "10500 fibre up"]);
    assert_eq!(restart("probe = false").send(0..2), [2, 0, 0]);
    let mut network = restart("");
    network.command("fibre", Mode::Up);
    assert_eq!(network.send(0..2), [2, 0, 0]);
}

#[test]
fn a_next_hop_that_fell_silent_is_not_trusted_for_coming_back_with_a_new_lease() {
    let mut network = two_links("");
    network.wait(1000);
    network.round_trips.insert("fibre", None);
    network.wait(10_000);
    let second = network.controller.link(network.id("cable")).uplink.clone();
    network.handle(Event::Uplinks(vec![Default::default(), second]));
    network.report_uplinks();
    network.wait(60_000);
    assert_eq!(network.send(0..2), [0, 2, 0]);
}

#[test]
fn only_an_address_that_stays_away_takes_its_connections_with_it() {
    let mut network = two_links("");
    let [old, new] = ["198.18.1.1", "198.18.1.7"].map(|address| address.parse().unwrap());
    for addresses in [vec![old], vec![], vec![old], vec![old], vec![new], vec![new], vec![new]] {
        network.addresses = addresses;
        network.report_uplinks();
        network.wait(1200);
    }
    let link = network.id("fibre");
    for (addresses, at) in [(vec![], 4200), (vec![old], 7800)] {
        let reset = Action::ResetBroken { link, addresses };
        assert_eq!(network.times_of(|action| *action == reset), [at]);
    }
}

#[test]
fn a_costly_link_is_probed_seldom_until_what_it_sends_goes_unanswered() {
    let mut network = Network::new(config("", &["quota = '1TB'", "", "probe.interval = '1s'"], ""));
    network.wait(3_600_000 - 1);
    // Of 84 bytes each way, or 104 in IPv6: under 100 MB a month for both families together.
    assert_eq!(["fibre", "cable", "lte"].map(|name| probes(&network, name)), [720, 720, 7200]);
    network.wait(1001);
    network.round_trips.insert("fibre", None);
    network.send(0..1);
    network.wait(5000);
    assert_eq!(network.news(), ["3604500 fibre down (loss)"]);
    network.wait(100_000);
    assert!(probes(&network, "fibre") <= 22, "a dead link rests too");
}

#[test]
fn a_lost_probe_is_followed_by_one_that_looks_new_and_a_blocked_one_is_not_held_against_the_link() {
    let mut network = two_links("probe.to = '198.19.0.1'");
    network.wait(1000);
    network.round_trips.insert("fibre", None);
    let mut runs = Vec::new();
    for _ in 0..20 {
        for (_, action) in std::mem::take(&mut network.actions) {
            assert!(!matches!(action, Action::Announce { .. }), "{action:?}");
            if let Action::SendProbe(request) = action
                && request.link == network.id("fibre")
            {
                runs.push(request.run);
                network.handle(Event::ProbeBlocked(request));
            }
        }
        network.wait(500);
    }
    assert_eq!(runs[..7], [1, 1, 1, 1, 2, 3, 4]);
}
