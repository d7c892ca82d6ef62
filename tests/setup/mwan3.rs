//! `--from-mwan3`.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::path::Path;

use ipnet::IpNet;
use rand::{RngExt, SeedableRng};
use sapor_core::config::Config;
use sapor_core::setup::{Answers, Mwan3, Proposal, Survey};

use super::{HOME, host, shape, speeds};

const NETWORK: &str = "config interface wan; option device wan0
    config interface wan6; option device @wan
    config interface wanb; option ifname wan1";
const TWO: &str = "config interface wan; option enabled 1
    config interface wanb; option enabled 1
    config member a1; option interface wan
    config member b1; option interface wanb
    config member b2; option interface wanb; option metric 2
    config policy only_a; list use_member a1
    config policy both; list use_member a1; list use_member b1
    config policy backup; list use_member a1; list use_member b2\n";

fn translate(
    survey: &Survey,
    answers: &Answers,
    config: &str,
    network: &str,
) -> anyhow::Result<(String, Config)> {
    with_files(survey, answers, &[("mwan3", config), ("network", network)])
}

fn with_files(
    survey: &Survey,
    answers: &Answers,
    files: &[(&str, &str)],
) -> anyhow::Result<(String, Config)> {
    let mwan3 = Mwan3::read(Path::new("mwan3"), |path| {
        let (_, text) =
            files.iter().find(|(name, _)| path == Path::new(name)).ok_or(ErrorKind::NotFound)?;
        Ok(text.as_bytes().to_vec())
    })?;
    Proposal::new(survey, answers, Some(&mwan3))?.file()
}

fn at_home(config: &str) -> anyhow::Result<(String, Config)> {
    translate(&host(HOME), &speeds("wan wanb"), config, NETWORK)
}

#[test]
fn the_guide_shows_what_is_printed() {
    let guide = include_str!("../../docs/guides/mwan3.md");
    let block = |kind: &str| guide.split(kind).nth(1).unwrap().split("```").next().unwrap();
    let columns = block("```text\n").lines().map(|line| line.split_at(line.len().min(44)));
    let (left, right): (Vec<&str>, Vec<&str>) = columns.unzip();
    let mut answers = speeds("wan");
    answers.speeds.push(("wanb".into(), "30Mbit/10Mbit".parse().unwrap()));
    let (text, _) =
        translate(&host(HOME), &answers, &[left, right].concat().join("\n"), NETWORK).unwrap();
    assert_eq!(text, block("```toml\n"), "{text}");
}

#[test]
fn devices_come_from_flags_then_the_network_file_then_the_host() {
    let config = "config interface wan; option enabled 1; list track_ip 198.19.0.1
        config interface wan_6; option enabled 1; option family ipv6; list track_ip fd00:19::1
        config interface lte; option enabled 1";
    let network = "config interface loopback; option device lo; option proto static
        config interface lan; option type bridge; option ifname 'eth0 eth1'; option proto static
        config interface wan; option device eth2; option proto pppoe; option password 'it’s'
        config interface modem; option device eth2; option proto static
        config interface lte; option device /dev/cdc-wdm0; option proto qmi; option metric 20";
    let (survey, mut answers) = (host("eth9"), speeds("wan lte"));
    assert!(
        translate(&survey, &answers, config, network)
            .unwrap_err()
            .to_string()
            .contains("--device lte=IFACE")
    );
    answers.devices.push(("lte".into(), "wwan0".into()));
    let (_, found) = translate(&survey, &answers, config, network).unwrap();
    assert_eq!(shape(&found), "br-lan -> wan lte");
    let [wan, lte] = found.links() else { panic!() };
    assert_eq!([&wan.interface, &lte.interface], ["pppoe-wan", "wwan0"]);
    assert_eq!(wan.probe.as_ref().unwrap().to.len(), 2);

    let survey = host(
        "br-lan 10.0.0.1/24; wan; pppoe-wan raw kind=ppp 10.1.0.1/32 default=9; wwan0 10.2.0.1/24 default=1",
    );
    let (_, found) = translate(&survey, &answers, config, "").unwrap();
    assert_eq!((&*shape(&found), &*found.links()[0].interface), ("br-lan -> lte wan", "pppoe-wan"));
}

#[test]
fn timing_is_kept_and_all_that_is_not_is_listed() {
    let (text, config) = at_home(&format!(
        "{TWO}config globals globals; option mmx_mask 0x3F00
        config interface wan; list track_ip 198.19.0.1; list track_ip 0.0.0.0; list track_ip example.com; option reliability 2
            option interval 120; option timeout 2; option down 3; option up 6; option max_ttl 60; option count 2
        config interface wanb; option check_quality 1; option failure_latency 300; option track_method arping
            option count 2; option max_ttl 60
        config interface spare
        config member b1; option weight 3
        config policy both; list use_member nobody
        config notify
        config rule ports; option dest_port 53; option src_ip 198.18.0.9/255.255.255.248; option use_policy only_a
        config rule a_name_that_is_too_long; option use_policy only_a
        config rule off; option enabled 0; option use_policy only_a
        config rule; option use_policy missing
        config rule all; option use_policy both; option logging 1; option sticky 1; option timeout 30
        config rule late; option proto tcp; option use_policy only_a"
    ))
    .unwrap();
    for words in [
        "mmx_mask 0x3F00",
        "track_ip 0.0.0.0",
        "track_ip example.com",
        "reliability",
        "interval 120 becomes 60",
        "arping",
        "interface spare",
        "not by weight",
        "nobody",
        "notify",
        "rule ports: its ports",
        "a_name_that_is_too_long",
        "rule off",
        "rule @rule[3]",
        "logging 1",
        "rule late",
        "policy backup",
        "interface wan, wanb: sapor has nothing for count 2, max_ttl 60",
    ] {
        assert!(
            text.lines().any(|line| line.starts_with("# - ") && line.contains(words)),
            "{words}: {text}"
        );
    }
    let [wan, wanb] = [0, 1].map(|at| config.links()[at].probe.clone().unwrap());
    assert_eq!(
        (wan.interval.as_secs(), wan.timeout.as_secs(), wan.window, wan.loss),
        (60, 2, 6, 0.5)
    );
    assert_eq!(wanb.delay.unwrap().as_millis(), 300);
    assert_eq!(config.routes()[0].matches().unwrap(), "from 198.18.0.8/29");
    assert!(text.contains(r#"pin = "30s""#) && text.contains(r#"key = "source""#));
}

#[test]
fn a_rule_that_cannot_be_written_is_left_out_only_if_that_is_harmless_or_agreed() {
    for (condition, policy, rest, is_harmless) in [
        ("option ipset video", "only_a", "both", false),
        ("option ipset video", "backup", "both", false),
        ("option ipset video", "both", "only_a", true),
        ("option proto udp; option src_port 500", "only_a", "backup", false),
        ("option dest_ip example.com", "unreachable", "only_a", false),
        ("option src_ip '!198.18.0.2'", "backup", "backup", true),
        ("option src_mac 02:00:00:00:00:01", "only_a", "both", false),
    ] {
        let config = format!(
            "{TWO}config rule odd; {condition}; option use_policy {policy}\nconfig rule all; option use_policy {rest}"
        );
        let refusal = at_home(&config).err().map(|error| error.to_string());
        assert_eq!(refusal.is_none(), is_harmless, "{condition}: {refusal:?}");
        assert!(refusal.is_none_or(|text| text.ends_with("--skip-rule odd")));
        let answers = Answers { skipped: vec!["odd".into()], ..speeds("wan wanb") };
        let (text, config) = translate(&host(HOME), &answers, &config, NETWORK).unwrap();
        assert!(text.contains("# - rule odd: left out") && config.routes().len() == 1, "{text}");
    }
}

#[test]
fn a_set_is_translated_if_the_files_say_all_that_is_in_it() {
    let by_section = "config ipset; list name other; list name video; list domain A.example; list domain b.example";
    let by_list =
        "config dnsmasq; list ipset /a.example/b.example/other,video; list ipset /c.example/other";
    let declared = "config ipset; option name video; list match dest_net";
    let listed = &format!("{declared}; list entry 198.19.4.0/24; list entry 198.20.0.1");
    let domains = "domain a.example, b.example; to 198.19.0.0/16";
    let addresses = "from 0.0.0.0/0; to 198.19.4.0/24";
    for (files, expected) in [
        (vec![("dhcp", by_section)], vec![domains]),
        (vec![("dhcp", by_list), ("firewall", declared)], vec![domains]),
        (
            vec![(
                "../dnsmasq.conf",
                "ipset=/a.example/video\n#ipset=/c.example/video\nipset=/b.example/video",
            )],
            vec![domains],
        ),
        (vec![("dhcp", by_list), ("../rc.local", "ipset create video hash:ip")], vec![domains]),
        (
            vec![(
                "../dnsmasq.conf",
                "ipset=/a.example/video # films\nipset = \"/b.example/other, video\"",
            )],
            vec![domains],
        ),
        (vec![("dhcp", by_list), ("../dnsmasq.conf", "ipset=c.example/video")], vec![]),
        (
            vec![
                ("dhcp", by_list),
                ("../rc.local", "ipset create video hash:ip && ipset add video $more"),
            ],
            vec![],
        ),
        (vec![("firewall", listed)], vec![addresses]),
        (vec![("dhcp", by_section), ("firewall", listed)], vec![addresses, domains]),
        (vec![("firewall", declared)], vec![]),
        (vec![("firewall", &format!("{listed}; option enabled 0"))], vec![]),
        (vec![("firewall", &format!("{listed}; option loadfile /etc/more"))], vec![]),
        (vec![("firewall", &format!("{listed}; list match dest_port"))], vec![]),
        (vec![("firewall", listed), ("../firewall.user", "ipset add video $more")], vec![]),
        (vec![("dhcp", &format!("{by_list}; list ipset /www.a.example/other"))], vec![]),
        (vec![("dhcp", &format!("{by_list}; list ipset '/#/video'"))], vec![]),
    ] {
        let config = format!(
            "{TWO}config rule r; option ipset video; option dest_ip 198.19.0.0/16; option use_policy only_a"
        );
        let all = [&files[..], &[("mwan3", &config), ("network", NETWORK)]].concat();
        let answers = Answers { skipped: vec!["r".into()], ..speeds("wan wanb") };
        let (text, config) = with_files(&host(HOME), &answers, &all).unwrap();
        let rules = Vec::from_iter(config.routes().iter().filter_map(|route| route.matches()));
        assert_eq!(rules, expected, "{files:?}");
        assert_eq!(text.contains("sapor has nothing for ipset video"), expected.is_empty());
    }
}

#[test]
fn a_set_that_the_firewall_declares_holds_only_in_its_family() {
    let survey = host(&HOME.replace("default=100", "default=100 default6=100"));
    let config = format!("{TWO}config rule r; option ipset video; option use_policy unreachable");
    let dhcp = "config ipset; list name video; list domain a.example";
    let declared = "config ipset; option name video; list match dest_ip";
    for (firewall, expected) in [
        ("", "[0.0.0.0/0, ::/0]"),
        (declared, "[0.0.0.0/0]"),
        (&format!("{declared}; option family ipv6"), "[::/0]"),
    ] {
        let files =
            [("mwan3", &*config), ("network", NETWORK), ("dhcp", dhcp), ("firewall", firewall)];
        let (_, config) = with_files(&survey, &speeds("wan wanb"), &files).unwrap();
        assert_eq!(format!("{:?}", config.routes()[0].to), expected);
    }
}

#[test]
fn rules_keep_their_names_and_ranges() {
    let rule = "config rule 7; option src_ip 198.18.0.10-198.18.0.50,198.18.0.52; option src_iface lan0; option use_policy only_a";
    let (text, _) = at_home(&format!("{TWO}{rule}")).unwrap();
    let expected = "name = \"#7\"\ninterface = \"lan0\"\nfrom = [\"198.18.0.10-198.18.0.50\", \"198.18.0.52/32\"]\n";
    assert!(text.contains(expected), "{text}");
}

#[test]
fn a_file_is_read_as_uci_reads_it() {
    let plain = at_home(&format!(
        "{TWO}config rule r; option dest_ip 198.19.0.1,198.19.0.2; option use_policy both"
    ))
    .unwrap()
    .0;
    let rule = "config 'rule' \"r\" # it's\n\toption use_policy only_a\n\toption 'use_policy' b\\\no'th'\n\tlist dest_ip 198.19.0.1\nlist dest_ip '198.19.0.2'";
    assert_eq!(
        at_home(&format!("\u{feff}package mwan3\n{TWO}{rule}").replace('\n', "\r\n")).unwrap().0,
        plain
    );
    for (text, words) in [
        ("option enabled 1", "mwan3:1: this comes before any `config`"),
        ("\nconfig rule 'r\n", "mwan3:2: a quote is not closed"),
        ("mwan3.wan=interface", "uci export"),
        ("config rule r\nconfig policy r", "both a rule and a policy"),
        ("config interface wan", "no interface with `option enabled 1`"),
        ("config interface wan; option enabled 1; option down many", "`down` is \"many\""),
    ] {
        let error = format!("{:#}", at_home(text).unwrap_err());
        assert!(error.contains(words), "{error}");
    }
    let (text, config) =
        at_home(&format!("{TWO}config globals g; option x 'a\n[[route]]\u{1b}'")).unwrap();
    assert!(config.routes().len() == 1 && !text.contains('\u{1b}'));
}

/// A flow's source, destination, protocol and port.
type Flow = (IpAddr, IpAddr, u8, u16);

/// The links that a flow may take while those in `up` work, by the manual's account of rules and `standby`.
fn by_sapor(config: &Config, (from, to, protocol, port): Flow, up: [bool; 2]) -> Vec<usize> {
    let holds = |prefixes: &[IpNet], address| prefixes.iter().any(|own| own.contains(&address));
    let routes = config.routes().iter().filter(|route| holds(&route.to, to));
    let rule = routes.clone().find(|route| {
        route.conditions.as_ref().is_some_and(|own| {
            (own.from.is_empty() || holds(&own.from, from))
                && (own.protocols.is_empty() || own.protocols.contains(&protocol))
                && (own.ports.is_empty() || own.ports.iter().any(|range| range.contains(&port)))
        })
    });
    let Some(route) = rule.or(routes.clone().find(|route| route.conditions.is_none())) else {
        // The host's own default route.
        return Vec::from_iter((0..2).find(|&link| up[link]));
    };
    let is_up = |link: &&sapor_core::config::LinkId| up[link.index()];
    let is_held =
        |link| config.link(link).standby && route.links_before(link).iter().any(|own| is_up(&own));
    let mut links = Vec::from_iter(
        route.links.iter().filter(is_up).filter(|&&link| !is_held(link)).map(|link| link.index()),
    );
    links.sort();
    links
}

#[test]
fn every_flow_may_take_just_the_links_that_mwan3_gives_it() {
    let survey = host(
        "lan0 198.18.0.1/24; wan0 198.18.1.1/24 default=1 default6=1; wan1 198.18.2.1/24 default=2 default6=2",
    );
    let interfaces = [("wan", 0, true), ("wanb", 1, true), ("wan6", 0, false), ("wanb6", 1, false)];
    let [sources, destinations] = [
        ["", "", "198.18.0.0/29", "198.18.0.2", "fd00::/64"],
        ["", "", "0.0.0.0/0", "198.19.0.0/24", "fd00:19::1"],
    ];
    let mut flows: Vec<Flow> = Vec::new();
    for (from, to) in [
        ("198.18.0.2", "198.19.0.1"),
        ("198.18.0.3", "198.19.1.1"),
        ("198.18.0.9", "198.19.0.1"),
        ("fd00::2", "fd00:19::1"),
        ("fd00:5::2", "fd00:19::2"),
    ] {
        flows.extend(
            [(6, 443), (6, 80), (17, 443)].map(|(protocol, port)| {
                (from.parse().unwrap(), to.parse().unwrap(), protocol, port)
            }),
        );
    }
    for seed in 0..300 {
        let mut random = rand_pcg::Pcg64::seed_from_u64(seed);
        let mut pick = |count: usize| random.random_range(0..count);
        let enabled = [true, true, pick(2) == 0, pick(2) == 0];
        // For each interface a metric, or 0 if it is no member; and whether the last resort is `default`.
        let policies = [(); 3].map(|()| ([(); 4].map(|()| pick(3)), pick(3) == 0));
        let rules: Vec<_> = (0..pick(5))
            .map(|_| {
                (
                    sources[pick(5)],
                    destinations[pick(5)],
                    ["all", "tcp", "udp"][pick(3)],
                    ["", "443"][pick(2)],
                    ["any", "ipv4", "ipv6"][pick(3)],
                    pick(5),
                )
            })
            .collect();
        let mut text = String::new();
        for ((name, _, is_ipv4), is_enabled) in interfaces.into_iter().zip(enabled) {
            let family = if is_ipv4 { "ipv4" } else { "ipv6" };
            text += &format!(
                "config interface {name}; option enabled {}; option family {family}\n",
                u8::from(is_enabled)
            );
            text.extend([1, 2].map(|metric| format!("config member {name}_{metric}; option interface {name}; option metric {metric}\n")));
        }
        for (number, (metrics, falls)) in policies.iter().enumerate() {
            text += &format!(
                "config policy p{number}; option last_resort {}\n",
                if *falls { "default" } else { "blackhole" }
            );
            let members = interfaces.iter().zip(metrics).filter(|own| *own.1 > 0);
            text.extend(
                members.map(|((name, ..), metric)| format!("list use_member {name}_{metric}\n")),
            );
        }
        for (from, to, protocol, port, family, policy) in &rules {
            let policy = ["p0", "p1", "p2", "default", "unreachable"][*policy];
            text += &format!(
                "config rule; option src_ip '{from}'; option dest_ip '{to}'; option proto {protocol}; option dest_port '{port}'; option family {family}; option use_policy {policy}\n"
            );
        }
        let by_mwan3 = |(from, to, protocol, port): Flow, up: [bool; 2]| {
            let holds = |text: &str, own: IpAddr| {
                text.is_empty()
                    || text == own.to_string()
                    || text.parse().is_ok_and(|prefix: IpNet| prefix.contains(&own))
            };
            let rule = rules.iter().find(|rule| {
                let is_its = rule.2 == if protocol == 6 { "tcp" } else { "udp" }
                    && (rule.3.is_empty() || port == 443);
                holds(rule.0, from)
                    && holds(rule.1, to)
                    && (rule.2 == "all" || is_its)
                    && rule.4 != if to.is_ipv4() { "ipv6" } else { "ipv4" }
            });
            let main = Vec::from_iter((0..2).find(|&link| up[link]));
            let (metrics, falls) = match rule.map_or(3, |rule| rule.5) {
                3 => return main,
                4 => return Vec::new(),
                policy => policies[policy],
            };
            let online = (0..4).filter(|&at| {
                enabled[at]
                    && metrics[at] > 0
                    && interfaces[at].2 == to.is_ipv4()
                    && up[interfaces[at].1]
            });
            let lowest = online.clone().map(|at| metrics[at]).min();
            let links = Vec::from_iter(
                online.filter(|&at| Some(metrics[at]) == lowest).map(|at| interfaces[at].1),
            );
            if links.is_empty() && falls { main } else { links }
        };
        let (file, config) = translate(&survey, &speeds("wan wanb"), &text, NETWORK).unwrap();
        for up in [[true, true], [true, false], [false, true]] {
            for &flow in &flows {
                assert_eq!(
                    by_sapor(&config, flow, up),
                    by_mwan3(flow, up),
                    "{flow:?} {up:?}\n{text}\n{file}"
                );
            }
        }
    }
}
