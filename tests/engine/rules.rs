//! Rules: the classifier against a plain reading of them, and what the engine does with them.

use proptest::prelude::*;
use sapor_core::config::{Config, LinkId};
use sapor_core::engine::LinkState::{Down, Up};
use sapor_core::engine::{Classifier, Flow, Origin, Packet, Sample, Verdict};

use crate::common::links_and_route;
use crate::reload::Running;
use crate::{on, udp};

type Entry = (&'static str, &'static [&'static str]);

/// The entries that each key may have, and the values that each takes in. Those of `VALUES` tell them all apart.
const ENTRIES: [(&str, &[Entry]); 6] = [
    (
        "from",
        &[
            ("'198.18.0.0/24'", &["198.18.0.1", "198.18.0.255"]),
            ("'198.18.0.128/25'", &["198.18.0.255"]),
            ("'198.18.0.0/25'", &["198.18.0.1"]),
            ("'fd00::/64'", &["fd00::1"]),
        ],
    ),
    (
        "to",
        &[
            ("'198.19.0.0/24'", &["198.19.0.1"]),
            ("'0.0.0.0/0'", &["198.19.0.1", "255.255.255.255"]),
            ("'fd00:19::1'", &["fd00:19::1"]),
        ],
    ),
    ("protocol", &[("'tcp'", &["6"]), ("17", &["17"]), ("'ICMP'", &["1", "58"])]),
    ("port", &[("443", &["443"]), ("'443-65535'", &["443", "65535"]), ("'1-442'", &["442"])]),
    (
        "interface",
        &[("'lan0'", &["lan0"]), ("'lan*'", &["lan0", "lan1", "lan20"]), ("'lan2*'", &["lan20"])],
    ),
    ("dscp", &[("'ef'", &["46"]), ("0", &["0"])]),
];
const VALUES: [&[&str]; 6] = [
    &["198.18.0.1", "198.18.0.255", "198.18.1.0", "fd00::1", "fd01::"],
    &["198.19.0.1", "255.255.255.255", "fd00:19::1", "fd00:19::2"],
    &["6", "17", "1", "58", "132", "47"],
    &["0", "442", "443", "65535"],
    &["lan0", "lan1", "lan20", "guest"],
    &["46", "0", "8"],
];

/// For each key, a bit for each of its entries.
type Rule = [u8; 6];

fn entries(rule: &Rule, key: usize) -> impl Iterator<Item = Entry> {
    let bits = rule[key];
    ENTRIES[key]
        .1
        .iter()
        .enumerate()
        .filter(move |(at, _)| bits >> at & 1 != 0)
        .map(|(_, own)| *own)
}

fn matches(rule: &Rule, packet: [&str; 6]) -> bool {
    let has_ports = ["6", "17", "132"].contains(&packet[2]);
    (0..6).all(|key| {
        entries(rule, key).next().is_none()
            || (entries(rule, key).any(|(_, own)| own.contains(&packet[key]))
                && (key != 3 || has_ports))
    })
}

fn rules() -> impl Strategy<Value = Vec<Rule>> {
    let bits = || prop_oneof![Just(0), 0..16_u8];
    let is_rule =
        |rule: &Rule| [0, 2, 3, 4, 5].iter().any(|&key| entries(rule, key).next().is_some());
    let rule = proptest::array::uniform6(bits()).prop_filter("it has a condition", is_rule);
    prop_oneof![4 => proptest::collection::vec(rule.clone(), 1..12), 1 => proptest::collection::vec(rule, 60..140)]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(100))]
    #[test]
    fn the_first_rule_that_matches_is_taken_and_one_that_is_never_first_is_named(rules in rules()) {
        let mut text = links_and_route(&[""]);
        for rule in &rules {
            text += "[[route]]\nlinks = 'fibre'\n";
            for key in (0..6).filter(|&key| entries(rule, key).next().is_some()) {
                let list: Vec<_> = entries(rule, key).map(|(entry, _)| entry).collect();
                text += &format!("{} = [{}]\n", ENTRIES[key].0, list.join(", "));
            }
        }
        let classifier = Classifier::new(&text.parse().unwrap());
        let mut hidden: Vec<usize> = (1..=rules.len()).collect();
        for mut number in 0..VALUES.iter().map(|own| own.len()).product() {
            let packet = VALUES.map(|own| {
                let value = own[number % own.len()];
                number /= own.len();
                value
            });
            let [from, to] = [0, 1].map(|key| packet[key].parse::<std::net::IpAddr>().unwrap());
            let flow = Flow::new(packet[2].parse().unwrap(), (from, 443).into(), (to, packet[3].parse().unwrap()).into());
            let Some(flow) = flow else { continue };
            let origin = Origin::Wire { interface: classifier.class_of(packet[4]), dscp: packet[5].parse().unwrap(), sender: [0; 6] };
            let rule = rules.iter().position(|rule| matches(rule, packet)).map(|at| at + 1);
            let expected = rule.or((packet[1] != "255.255.255.255").then_some(0));
            prop_assert_eq!(classifier.classify(&flow, origin).map(|found| found.route.into()), expected, "{:?}", packet);
            hidden.retain(|&own| Some(own) != rule);
        }
        prop_assert_eq!(classifier.hidden_rules(), hidden);
    }
}

fn config(plain: &str, rule: &str) -> Config {
    format!("flows.max = 99\n{}{plain}\n[[route]]\n{rule}", links_and_route(&["", "", ""]))
        .parse()
        .unwrap()
}

fn to_port(port: u16) -> Flow {
    udp("198.18.0.2:9", &format!("198.19.0.1:{port}"))
}

impl Running {
    fn marked(&mut self, flow: Flow, dscp: u8) -> Verdict {
        let mut verdicts = Vec::new();
        let packet =
            Packet::new(flow, 100).from(Origin::Wire { interface: 0, dscp, sender: [0; 6] });
        self.worker.route(self.now(), &[packet], &mut verdicts);
        verdicts[0]
    }
}

#[test]
fn a_flow_keeps_to_its_rules_links_in_failover_and_failback_whatever_its_later_packets_say() {
    let mut running = Running::new(&config(
        "failback = '1ms'",
        "dscp = 'ef'\nlinks = ['lte', 'cable']\nfailback = '1ms'",
    ));
    assert_eq!([46, 0].map(|dscp| running.marked(to_port(1), dscp)), [on(2); 2]);
    running.set_link_states(&[Up, Up, Down]);
    for _ in 0..30 {
        assert_eq!(running.marked(to_port(1), 0), on(1));
        running.run(0..0, 1);
    }
    running.set_link_states(&[Up, Down, Down]);
    assert_eq!(
        [(1, 0), (2, 46)].map(|(port, dscp)| running.marked(to_port(port), dscp)),
        [Verdict::LinksDown; 2]
    );
    running.set_link_states(&[Up; 3]);
    for _ in 0..30 {
        assert_ne!(running.marked(to_port(1), 0), on(0));
        running.run(0..0, 1);
    }
    assert_eq!(running.marked(to_port(1), 0), on(2));
}

#[test]
fn flows_that_share_a_key_share_it_on_one_route_only() {
    for key in ["hosts", "source"] {
        for rule_key in ["flow", key] {
            let rule = format!("port = [443, 444]\nlinks = ['lte']\nkey = '{rule_key}'");
            let mut running = Running::new(&config(&format!("key = '{key}'"), &rule));
            assert_eq!(
                [80, 443, 81, 444].map(|port| running.marked(to_port(port), 0)),
                [0, 2, 0, 2].map(on)
            );
            let flows: Vec<u32> = running.engine.links().iter().map(|link| link.flows).collect();
            assert_eq!(flows, [1, 0, if rule_key == "flow" { 2 } else { 1 }]);
        }
    }
}

#[test]
fn a_connection_that_shows_no_origin_is_found_under_its_rule_and_moves_no_other() {
    for rule_key in ["flow", "source"] {
        for is_known in [true, false] {
            let rule = format!("dscp = 'ef'\nlinks = ['lte']\nkey = '{rule_key}'");
            let text = format!(
                "flows.max = 99\n{}key = 'source'\n[[route]]\n{rule}",
                links_and_route(&["", "", ""])
            );
            let mut running = Running::new(&text.replace(", \"lte\"]", "]").parse().unwrap());
            is_known.then(|| running.marked(to_port(1), 46));
            let sample =
                Sample { bytes: [9; 2], ..crate::samples::silent(to_port(1), LinkId::new(2)) };
            let now = running.now();
            sample.report(&mut running.worker, now);
            assert_eq!(running.marked(to_port(2), 0), on(0));
            let mut flows: Vec<_> = running
                .engine
                .survey()
                .dump_flows(now)
                .map(|own| (own.state.link().index(), own.rule))
                .collect();
            flows.sort();
            assert_eq!(flows, [(0, None), (2, Some(1))], "{rule_key} {is_known}");
        }
    }
}

#[test]
fn a_flow_that_no_route_takes_has_none_though_a_rule_holds_its_destination() {
    let mut running = Running::new(&config("", "port = 53\nlinks = ['cable']"));
    let elsewhere = |port: u16| udp("198.18.0.2:9", &format!("198.18.77.1:{port}"));
    assert_eq!([53, 54].map(|port| running.marked(elsewhere(port), 0)), [on(1), Verdict::NoRoute]);
    assert_eq!(running.engine.survey().dump_flows(running.now()).count(), 1);
}

#[test]
fn a_range_holds_its_ends_and_what_lies_between_and_no_more() {
    let rule =
        "from = '198.18.0.10 - 198.18.0.50'\nto = ['198.19.0.255-198.19.1.0']\nlinks = 'lte'";
    let classifier = Classifier::new(&config("", rule));
    let is_ruled = |from: u8, to: &str| {
        let flow = udp(&format!("198.18.0.{from}:9"), &format!("198.19.{to}:9"));
        classifier.classify(&flow, Origin::Unknown).is_some_and(|found| found.is_rule)
    };
    assert!((0..=255).filter(|&from| is_ruled(from, "1.0")).eq(10..=50));
    let ends = ["0.254", "0.255", "1.0", "1.1"];
    assert_eq!(ends.map(|to| is_ruled(10, to)), [false, true, true, false]);
    for (range, prefixes) in [
        ("0.0.0.0-255.255.255.255", "0.0.0.0/0"),
        ("255.255.255.255-255.255.255.255", "255.255.255.255/32"),
        ("fd00::f-fd00::20", "fd00::f/128, fd00::10/124, fd00::20/128"),
    ] {
        let config = config("", &format!("from = '{range}'\nlinks = 'lte'"));
        let rule = config.rules()[0].1;
        let from = rule.conditions.iter().flat_map(|own| &own.from).map(ToString::to_string);
        assert_eq!(Vec::from_iter(from).join(", "), prefixes);
        assert_eq!(rule.matches().unwrap(), format!("from {range}"));
    }
}

#[test]
fn a_rule_that_is_wrong_is_refused_with_its_cause() {
    for (keys, cause) in [
        ("from = '198.18.0.50-198.18.0.10'", "ends before it begins"),
        ("from = '198.18.0.10-50'", "is not a range"),
        ("to = '198.18.0.10-fd00::1'", "is not a range"),
        ("port = 1\nname = '12'", "cannot be the name"),
        ("port = 1\nname = ''", "cannot be the name"),
        ("port = 1\nname = \"a\\u001b\"", "cannot be the name"),
        ("port = 1\nname = 'all'", "two routes are named"),
        ("mac = '02:00:5e:10:00'", "is not a device's address"),
        ("mac = '+2:00:5e:10:00:01'", "is not a device's address"),
        ("mac = 'ff:ff:ff:ff:ff:ff'", "is not a device's address"),
        ("mark = '0x10/0x0f'", "is not a mark"),
        ("mark = 0", "is not a mark"),
        ("mark = 0x1000000", "which are sapor's"),
        ("mark = '1/0xff0000ff'", "which are sapor's"),
        ("domain = 'bücher.example'", "xn--"),
        ("domain = 'https://example.com/'", "give the name alone"),
        ("domain = '198.19.0.1'", "belongs in `to`"),
        ("domain = 'example.com'\n[forwarder]\nio = 'packet'", "needs the kernel back end"),
    ] {
        let text =
            format!("{}name = 'all'\n[[route]]\nlinks = 'fibre'\n{keys}", links_and_route(&[""]));
        let error = text.parse::<Config>().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

const TV: [u8; 6] = [2, 0, 0x5e, 0x10, 0, 0xab];

fn from_tv(sender: [u8; 6]) -> Origin {
    Origin::Wire { interface: 0, dscp: 0, sender }
}

#[test]
fn a_device_is_known_in_any_usual_spelling() {
    for mac in [
        "02:00:5e:10:00:ab",
        "02-00-5E-10-00-AB",
        "0200.5e10.00ab",
        "02005E1000ab",
        "2:0:5e:10:0:ab",
    ] {
        let classifier = Classifier::new(&config("", &format!("mac = '{mac}'\nlinks = 'lte'")));
        let is_ruled = |sender| classifier.classify(&to_port(1), from_tv(sender)).unwrap().is_rule;
        assert_eq!(
            [TV, [2, 0, 0x5e, 0x10, 0, 0xac], [0; 6]].map(is_ruled),
            [true, false, false],
            "{mac}"
        );
    }
}

#[test]
fn marks_and_domains_are_tried_in_order_and_hide_only_their_like() {
    let rules = [
        "mark = '0x10/0xf0'\ndomain = 'a.test'",
        "mark = ['0x10/0xf0', 3]",
        "domain = ['a.test', 'b.test']",
        "port = 2",
        "domain = ['B.test', 'a.test']",
    ];
    let rules = rules.map(|keys| format!("{keys}\nlinks = 'lte'\n")).join("[[route]]\n");
    let config = config("", &(rules + "[forwarder]\ninterfaces = 'lan0'"));
    let classifier = Classifier::new(&config);
    let [a, b] =
        ["a.test", "b.test"].map(|name| config.domains().find(|own| own.name == name).unwrap().id);
    for (origin, port, mark, domains, rule) in [
        (from_tv(TV), 2, 0x1f, &[b, a][..], 1),
        (from_tv(TV), 2, 0x1f, &[b], 2),
        (from_tv(TV), 2, 3, &[], 2),
        (from_tv(TV), 2, 0x23, &[b], 3),
        (from_tv(TV), 2, 0x23, &[], 4),
        (from_tv(TV), 1, 0, &[], 0),
        (Origin::Own, 2, 3, &[], 2),
        (Origin::Own, 2, 0, &[a], 0),
    ] {
        let (found, origin) =
            classifier.classify_first(&to_port(port), origin, mark, domains).unwrap();
        assert_eq!(found.route, rule, "{mark} {domains:?}");
        assert!(classifier.classify(&to_port(port), origin) == Some(found));
    }
    assert_eq!(classifier.hidden_rules(), [5]);
}

#[test]
fn a_flow_does_not_fail_back_past_a_rule_that_a_reload_has_brought() {
    for sends_before_failback in [true, false] {
        let plain = "failback = '1ms'";
        let mut running = Running::new(&config(plain, "port = 9\nlinks = 'lte'"));
        let send = |running: &mut Running| {
            let (packet, mut verdicts) =
                (Packet::new(to_port(1), 100).from(from_tv(TV)), Vec::new());
            running.worker.route(running.now(), &[packet], &mut verdicts);
            verdicts[0]
        };
        running.set_link_states(&[Down, Up, Up]);
        assert_eq!(send(&mut running), on(1));
        let rule = "port = 9\nlinks = 'lte'\n[[route]]\nmac = '02005e1000ab'\nlinks = 'cable'";
        running.reconfigure(&config(plain, rule), &[]);
        running.engine.check_flows();
        sends_before_failback.then(|| send(&mut running));
        running.set_link_states(&[Up; 3]);
        for _ in 0..10 {
            running.run(0..0, 4);
            assert_eq!(send(&mut running), on(1), "{sends_before_failback}");
        }
    }
}
