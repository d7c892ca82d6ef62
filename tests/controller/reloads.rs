//! What a reload does to links and their flows.

use sapor_core::config::Config;
use sapor_core::controller::Mode;

use crate::common::links_and_route;
use crate::network::{Network, config};

#[test]
fn a_removed_link_serves_until_the_workers_have_the_new_rules_and_comes_back_as_it_was() {
    let both = config("flows.idle = '1h'", &["tokens = 2", "tokens = 99\nquota = '1GB'"], "");
    let mut network = Network::new(both.clone());
    assert_eq!(network.send(0..6), [2, 4, 0]);
    network.command("cable", Mode::Drain);
    network.begin_reload(&config("flows.idle = '1h'", &["tokens = 2"], ""));
    assert_eq!(network.send(0..6), [2, 4, 0]);
    network.finish_reload();
    assert_eq!(network.send(0..6), [6, 0, 0]);
    network.wait(60_000);
    network.news();
    network.reload(&both);
    assert_eq!(network.news(), ["60000 cable draining"]);
    assert_eq!(network.used("cable"), 8000);
}

#[test]
fn a_family_that_passes_from_one_link_to_another_loses_no_packet() {
    let file = |ipv6_link: usize| -> Config {
        let other = 3 - ipv6_link;
        links_and_route(&["", ""]).replace(&format!(", 'fd00:{other}::2'"), "").parse().unwrap()
    };
    let mut network = Network::new(file(1));
    assert_eq!(network.send_one(1, 100), Some("fibre"));
    network.begin_reload(&file(2));
    assert_eq!(network.send_one(1, 100), Some("fibre"));
    network.finish_reload();
    assert_eq!(network.send_one(1, 100), Some("cable"));
}

#[test]
fn a_failed_link_stays_down_through_a_reload_unless_its_probe_changes() {
    let file = |more: &str| config("", &[&format!("probe.to = '198.19.0.7'\n{more}"), ""], "");
    let mut network = Network::new(file(""));
    network.round_trips.insert("fibre", None);
    network.wait(5000);
    network.reload(&file("target = '50%'"));
    assert_eq!(network.news(), ["2500 fibre down (loss)"]);
    network.reload(&file("probe.window = 20"));
    assert_eq!(network.news(), ["5000 fibre up"]);
}

#[test]
fn a_reload_that_would_give_running_flows_other_keys_is_refused() {
    let file = |routes: &[&str]| {
        let route = |route: &&str| {
            let (to, key) = route.split_once(' ').unwrap();
            format!("[[route]]\nto = '{to}'\nkey = '{key}'\nlinks = 'fibre'\n")
        };
        config("", &[""], &routes.iter().map(route).collect::<String>())
    };
    let network = Network::new(file(&["198.18.0.0/16 source"]));
    for (routes, is_refused) in [
        (&["198.18.0.0/16 source", "198.19.1.0/24 flow"][..], false),
        (&["10.0.0.0/8 hosts"], false),
        (&["198.18.0.0/16 source", "198.19.1.0/24 hosts"], true),
        (&["198.18.0.0/15 flow"], true),
        (&["198.18.0.0/16 source", "198.18.7.0/24 source"], true),
    ] {
        let error = network.controller.plan_reload(&file(routes)).err();
        let needs_restart =
            error.is_some_and(|error| error.to_string().contains("needs a restart"));
        assert_eq!(needs_restart, is_refused, "{routes:?}");
    }
}

#[test]
fn rules_come_go_and_change_places_and_a_running_flow_keeps_its_link_unless_one_forbids_that() {
    let file = |rules: &[&str]| {
        let rules: String = rules.iter().map(|rule| format!("[[route]]\n{rule}\n")).collect();
        config("", &["", "", ""], &rules)
    };
    let dns = "port = 53\nlinks = ['lte', 'cable']";
    let host = "from = '198.18.0.2'\nkey = 'source'\nlinks = 'cable'";
    let mut network = Network::new(file(&[]));
    assert_eq!(network.send(0..2), [2, 0, 0]);
    network.reload(&file(&["port = 53\nlinks = ['lte', 'fibre']"]));
    assert_eq!(network.send(0..4), [2, 0, 2]);
    network.reload(&file(&[dns]));
    assert_eq!(network.send(0..4), [0, 0, 4]);
    network.reload(&file(&["port = 1\nlinks = 'fibre'", dns, host]));
    network.set_carrier("lte", false);
    assert_eq!(network.send(0..6), [0, 6, 0]);
    network.set_carrier("lte", true);
    network.reload(&file(&[host, dns]));
    assert_eq!([6, 7].map(|flow| network.send_one(flow, 40).unwrap().to_owned()), ["cable", "lte"]);
    network.reload(&file(&[]));
    assert_eq!((network.send(7..8), network.send(9..10)), ([0, 0, 1], [1, 0, 0]));
}

#[test]
fn a_sticky_rule_keeps_its_flows_through_an_edit_but_not_on_a_link_that_it_has_lost() {
    let file = |port: &str, links: &str| {
        config(
            "",
            &["", "", ""],
            &format!("[[route]]\nport = {port}\nkey = 'source'\nlinks = {links}"),
        )
    };
    let mut network = Network::new(file("53", "['cable', 'lte']"));
    network.set_carrier("cable", false);
    assert_eq!(network.send(0..1), [0, 0, 1]);
    network.set_carrier("cable", true);
    network.reload(&file("[53, 54]", "['cable', 'lte']"));
    assert_eq!(network.send(2..3), [0, 0, 1]);
    network.reload(&file("[53, 54]", "['cable']"));
    assert_eq!(network.send(4..5), [0, 1, 0]);
}

#[test]
fn a_displaced_flow_fails_back_by_the_rule_that_holds_now() {
    for (rule, expected) in
        [("links = 'lte'", [0, 0, 1]), ("links = ['cable', 'lte']\nfailback = '1ms'", [0, 1, 0])]
    {
        let mut network = Network::new(config("", &["", "", ""], "failback = '1ms'"));
        ["fibre", "cable"].iter().for_each(|link| network.set_carrier(link, false));
        assert_eq!(network.send(0..1), [0, 0, 1]);
        network.reload(&config(
            "",
            &["", "", ""],
            &format!("failback = '1ms'\n[[route]]\nport = 53\n{rule}"),
        ));
        ["fibre", "cable"].iter().for_each(|link| network.set_carrier(link, true));
        let step = |_| {
            network.wait(100);
            network.send(0..1)
        };
        assert_eq!((0..30).map(step).reduce(|_, later| later), Some(expected));
    }
}

#[test]
fn a_flow_whose_rule_loses_its_link_leaves_it_even_for_nowhere_and_after_a_silence() {
    let file = |links: &str| {
        config("flows.pin = '1h'", &["", "", ""], &format!("[[route]]\nport = 53\nlinks = {links}"))
    };
    let mut network = Network::new(file("['cable', 'lte']"));
    network.set_carrier("cable", false);
    assert_eq!(network.send(0..4), [0, 0, 4]);
    network.wait(5000);
    assert_eq!(network.send(0..2), [0, 0, 2]);
    network.reload(&file("['cable']"));
    assert_eq!(network.send(0..4), [0; 3]);
    network.set_carrier("cable", true);
    assert_eq!(network.send(0..4), [0, 4, 0]);
}
