//! No link of a tier is earlier than another.

use sapor_core::config::Config;
use sapor_core::controller::{Action, Mode};
use sapor_core::engine::Why;

use crate::common::{links_and_route, tier_and_route};
use crate::network::Network;

fn config(links: &[&str], route: &str) -> Config {
    format!("flows.max = 500\n{}{route}", tier_and_route(links)).parse().unwrap()
}

/// Keeps flows going for three seconds, and counts them by link.
fn run(network: &mut Network, flows: std::ops::Range<u16>) -> [usize; 3] {
    for _ in 0..30 {
        network.send(flows.clone());
        network.wait(100);
    }
    network.send(flows)
}

#[test]
fn a_flow_is_at_home_on_either_link_and_fails_back_only_from_a_later_tier() {
    let mut network = Network::new(config(&["tokens = 10"; 3], "failback = '1s'"));
    assert_eq!(network.send(0..8), [4, 4, 0]);
    network.set_carrier("fibre", false);
    assert_eq!(run(&mut network, 0..8), [0, 8, 0]);
    network.set_carrier("fibre", true);
    assert_eq!(run(&mut network, 0..8), [0, 8, 0]);
    assert!((0..8).all(|flow| network.why(flow).0 == Why::Default));

    ["fibre", "cable"].into_iter().for_each(|link| network.command(link, Mode::Down));
    assert_eq!(run(&mut network, 0..8), [0, 0, 8]);
    ["fibre", "cable"].into_iter().for_each(|link| network.command(link, Mode::Up));
    assert_eq!(run(&mut network, 0..8), [4, 4, 0]);
    assert!((0..8).all(|flow| network.why(flow) == (Why::Failback, "lte")));
}

#[test]
fn a_tier_is_as_good_as_its_best_link() {
    let mut network = Network::new(config(&["tokens = 1", "tokens = 1", ""], ""));
    network.set_carrier("fibre", false);
    assert_eq!((network.send(0..2), network.why(1)), ([0, 1, 1], (Why::Overflow, "cable")));
    network.command("cable", Mode::Drain);
    assert_eq!((network.send(2..3), network.why(2)), ([0, 0, 1], (Why::Drain, "cable")));
}

#[test]
fn a_link_stands_by_for_all_of_an_earlier_tier_and_for_none_of_its_own() {
    let links = ["tokens = 1", "tokens = 1\nstandby = true", "standby = true"];
    let mut network = Network::new(config(&links, ""));
    assert_eq!(network.send(0..4), [2, 2, 0]);
    network.set_carrier("fibre", false);
    assert_eq!(network.send(0..6), [0, 6, 0]);
    network.set_carrier("cable", false);
    assert_eq!(network.send(0..6), [0, 0, 6]);
}

#[test]
fn every_default_link_is_probed_at_the_full_rate() {
    let mut network = Network::new(config(&["", "", ""], ""));
    network.wait(59_999);
    let probes = ["fibre", "cable", "lte"].map(|name| {
        let link = network.id(name);
        network.times_of(|own| matches!(own, Action::SendProbe(probe) if probe.link == link)).len()
    });
    assert_eq!(probes, [240, 240, 12]);
}

#[test]
fn a_reload_that_only_adds_brackets_is_listed_and_takes_effect() {
    let links = ["tokens = 10"; 3];
    let plain = format!("flows.max = 500\n{}", links_and_route(&links));
    let mut network = Network::new(plain.parse().unwrap());
    assert_eq!(network.send(0..4), [4, 0, 0]);
    let changes = network.controller.plan_reload(&config(&links, "")).unwrap().changes;
    assert_eq!(
        Vec::from_iter(changes.iter().map(ToString::to_string)),
        ["~ route[198.19.0.0/16].links: fibre, cable, lte -> [fibre, cable], lte"]
    );
    network.reload(&config(&links, ""));
    assert_eq!(network.send(0..10), [5, 5, 0]);
}

#[test]
fn a_wrong_tier_is_refused_for_its_cause() {
    for (links, cause) in [
        ("[[], 'fibre']", "`links` is empty"),
        ("[['fibre', 'cable'], 'fibre']", "\"fibre\" is listed twice"),
        ("[['fibre', ['cable']]]", "`links` must be text in quotes, not an array"),
    ] {
        let text = links_and_route(&["", ""]).replace(r#"["fibre", "cable"]"#, links);
        let error = text.parse::<Config>().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
