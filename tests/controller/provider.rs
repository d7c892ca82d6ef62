//! A provider that dies beyond the modem, with no address to probe in the configuration.

use std::collections::BTreeSet;

use sapor_core::controller::Action;

use crate::network::{Network, config};

const GATEWAY: &str = "forwarder = { io = 'kernel', interfaces = ['lan0'] }";
const SITE: &str = "198.19.0.1:443";

fn home() -> Network {
    Network::new(config(GATEWAY, &["nat = true", "nat = true\nstandby = true"], ""))
}

impl Network {
    /// The LAN tries a host twice a second, for so many seconds.
    fn keep_trying(&mut self, link: &str, to: &str, is_answered: bool, seconds: u32) {
        for _ in 0..2 * seconds {
            self.exchange(link, to, is_answered);
            self.wait(500);
        }
    }

    /// Whom a link has been used to ask, once for each time.
    fn asked(&self, name: &str) -> Vec<String> {
        let asked = self.actions.iter().filter_map(|(_, action)| match action {
            Action::ProbePeer(probe, port) if probe.link == self.id(name) => {
                Some(format!("{} {port:?}", probe.to))
            }
            _ => None,
        });
        asked.collect()
    }
}

#[test]
fn it_is_found_in_seconds_by_the_hosts_that_the_lan_chose_and_used_again_when_they_answer() {
    let mut network = home();
    network.keep_trying("fibre", SITE, true, 3600);
    assert!(network.asked("fibre").is_empty());
    network.cut_off.insert("fibre");
    network.keep_trying("fibre", "198.19.0.2:80", false, 7);
    let asked: BTreeSet<String> =
        [network.asked("fibre"), network.asked("cable")].concat().into_iter().collect();
    assert!(asked.iter().eq(["198.19.0.1 Some(443)", "198.19.0.2 Some(80)"]));
    let is_ending = |action: &Action| matches!(action, Action::EndConnections { .. });
    network.wait(3_593_000);
    assert_eq!(network.times_of(is_ending)[0], 3_608_000);
    assert_eq!(network.asked("cable").len(), 2);
    assert_eq!(network.send(0..1), [0, 1, 0]);
    network.cut_off.clear();
    network.wait(8100);
    assert_eq!(network.send(2..3), [1, 0, 0]);
}

#[test]
fn a_site_that_is_down_fails_no_link_however_long_the_lan_tries_and_costs_little() {
    for has_other in [true, false] {
        let mut network = home();
        network.silent.insert("198.19.0.2".parse().unwrap());
        network.keep_trying("fibre", SITE, true, has_other.into());
        network.keep_trying("fibre", "198.19.0.2:80", false, 3600);
        assert_eq!(network.send(0..1), [1, 0, 0]);
        assert!(network.asked("cable").len() <= if has_other { 0 } else { 1200 });
        assert_eq!(network.news(), [""; 0]);
    }
}

#[test]
fn a_blip_of_the_provider_changes_nothing() {
    let mut network = home();
    for _ in 0..10 {
        network.keep_trying("fibre", SITE, true, 20);
        network.cut_off.insert("fibre");
        network.keep_trying("fibre", SITE, false, 5);
        network.cut_off.clear();
        assert_eq!(network.send(0..1), [1, 0, 0]);
    }
    assert_eq!(network.controller.link(network.id("fibre")).failures(), 0);
}

#[test]
fn answers_from_a_modem_or_a_resolver_hide_nothing_in_either_family() {
    for (site, near, flow) in [
        (SITE, "192.168.8.1:80", 0),
        (SITE, "100.64.0.1:443", 0),
        (SITE, "198.19.0.53:53", 0),
        ("[fd00:19::1]:443", "[fd00:1:0:7::1]:80", 1),
    ] {
        let mut network = home();
        network.keep_trying("fibre", site, true, 1);
        network.cut_off.insert("fibre");
        network.keep_trying("fibre", near, true, 7);
        assert_eq!(network.send(flow..flow + 1), [0, 1, 0], "{near}");
    }
}

#[test]
fn a_link_without_nat_is_not_blamed_unless_its_own_address_has_been_answered() {
    for (was_answered, expected) in [(true, [0, 1, 0]), (false, [1, 0, 0])] {
        let mut network = Network::new(config(GATEWAY, &["", ""], ""));
        network.cut_off.extend((!was_answered).then_some("fibre"));
        network.keep_trying("fibre", SITE, true, 600);
        assert_eq!(network.asked("fibre").len(), if was_answered { 1 } else { 10 });
        network.cut_off.insert("fibre");
        network.keep_trying("fibre", SITE, false, 20);
        assert_eq!(network.send(0..1), expected);
    }
}

#[test]
fn no_one_is_asked_by_a_link_that_has_its_own_addresses_to_probe_or_no_probes() {
    for keys in ["probe.to = '198.19.0.7'", "probe = false"] {
        let mut network = Network::new(config(GATEWAY, &[&format!("nat = true\n{keys}"), ""], ""));
        network.keep_trying("fibre", SITE, false, 60);
        assert!(network.asked("fibre").is_empty());
    }
}
