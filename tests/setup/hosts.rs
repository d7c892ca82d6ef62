//! Uplinks, LANs, questions and routes.

use sapor_core::setup::{Answers, Proposal, Question, Speed, steps};
use sapor_core::wire::Family;

use super::{HOME, commands, configured, host, shape, speeds};

fn error(interfaces: &str, answers: &Answers) -> String {
    let file = Proposal::new(&host(interfaces), answers, None).and_then(|own| own.file());
    file.map(drop).unwrap_err().to_string()
}

fn names(text: &str) -> Vec<String> {
    text.split(' ').map(str::to_owned).collect()
}

#[test]
fn uplinks_and_lans_are_told_from_all_else() {
    let others = "docker0 kind=bridge 172.17.0.1/16; br-0123456789ab kind=bridge 172.18.0.1/16; virbr0 kind=bridge 192.168.122.1/24;
        wg0 kind=wireguard raw 10.9.0.1/24; tun0 kind=tun raw 10.8.0.2/24 default=1; tap0 kind=tun 10.7.0.1/24; eth9; can0 raw";
    for (interfaces, uplinks, expected) in [
        (HOME, "wan0 wan1", "lan0 -> wan0 wan1"),
        ("a 10.0.1.1/24 default=600; b 10.0.0.1/24; c 10.0.2.1/24 dhcp default=0", "a c", "b -> c a"),
        ("lan 10.0.0.1/24; a 10.0.1.1/24 default=5; b 10.0.2.1/24 default=5; c 10.0.3.1/24 default=6", "a b c", "lan -> a+b c"),
        (
            "eth0; eth1 port=br-lan; br-lan kind=bridge 10.0.0.1/24; eth0.20 kind=vlan down 10.0.20.1/24;
            eth0.7 kind=vlan 10.0.7.1/24 default=1; br-wan kind=bridge 10.0.8.1/24 default=2",
            "eth0.7 br-wan",
            "br-lan eth0.20 -> eth0.7 br-wan",
        ),
        // The wire under a PPPoE session has an address for the modem's page.
        ("lan 10.0.0.1/24; wan0 192.168.1.2/24; ppp0 kind=ppp raw 100.64.0.1/32 default=0; wwan0 raw 100.64.1.1/30 default=9", "ppp0 wwan0", "lan -> ppp0 wwan0"),
        ("lan 10.0.0.1/24; wwan0 down; eth0 10.0.1.1/24 default=1", "eth0 wwan0", "lan -> eth0 wwan0"),
        ("lan 10.0.0.1/24; eth0 10.0.1.1/24 default=1; eth1 10.0.2.1/24 dhcp", "eth0", "lan -> eth0"),
        ("lan 10.0.0.1/24; eth0 10.0.1.1/24 default=1; eth1 10.0.2.1/30", "eth0 eth1", "lan -> eth0 eth1"),
        ("lan 10.0.0.1/24; six fd00:1::1/64 default6=1; eth0 10.0.1.1/24 default=9", "eth0 six", "lan -> eth0 six"),
        (HOME, "wan0 wan1 wg0", "lan0 -> wan0 wan1 wg0"),
    ] {
        let answers = Answers { probes: vec![[198, 19, 0, 1].into()], ..speeds(uplinks) };
        assert_eq!(shape(&configured(&host(&format!("{interfaces}; {others}")), &answers)), expected);
    }
}

#[test]
fn what_is_missing_or_does_not_fit_is_named() {
    let with = |change: fn(&mut Answers)| {
        let mut answers = speeds("wan0 wan1");
        change(&mut answers);
        answers
    };
    let routeless = HOME.replace("default=200", "");
    for (interfaces, answers, words) in [
        (HOME, speeds("wan0"), "give --speed wan1=DOWN/UP"),
        (HOME, speeds("wan0 wan1 wna2"), "wna2 is not among the uplinks (wan0, wan1)"),
        ("lan0 10.0.0.1/24", speeds(""), "--uplink IFACE"),
        ("wan0 10.0.0.1/24 default=1", speeds("wan0"), "--lan IFACE"),
        (
            "lan0 10.0.0.1/24; ppp0 kind=ppp raw 10.1.0.1/32 default=0",
            speeds("ppp0"),
            "--probe ADDRESS",
        ),
        (&routeless, speeds("wan0 wan1"), "--via wan1=ADDRESS"),
        (
            &routeless,
            with(|own| own.next_hops.push(("wan1".into(), [198, 18, 1, 2].into()))),
            "on a subnet of wan1",
        ),
        (
            HOME,
            with(|own| (own.uplinks, own.lans) = (names("wan0 wan1"), names("wan1"))),
            "both an uplink and a LAN",
        ),
        (
            &format!("{HOME}; eth1 port=lan0"),
            with(|own| own.lans = names("eth1")),
            "name lan0 instead",
        ),
    ] {
        let error = error(interfaces, &answers);
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn a_speed_is_down_and_then_up_in_any_spelling() {
    for text in
        ["1234Mbit/10Mbit", "1234 Mbit/s / 10 Mbit/s", "1.234Gbps/1250kB/s", "1234/10 Mbit/s"]
    {
        let answers =
            Answers { speeds: vec![("wan0".into(), text.parse().unwrap())], ..speeds("") };
        let config = configured(&host("lan0 10.0.0.1/24; wan0 10.0.1.1/24 default=1"), &answers);
        let link = &config.links()[0];
        let rates = [link.download.unwrap(), link.capacity];
        assert_eq!(rates.map(|rate| rate.bits_per_second().round()), [1234e6, 10e6], "{text}");
    }
    for text in ["50Mbit", "50/10", "50M/10M", "0Mbit/1Mbit", "50Mbit/10Mbit\"\nnat = false"] {
        assert!(text.parse::<Speed>().is_err(), "{text}");
    }
}

#[test]
fn it_never_makes_the_flow_table_larger_than_the_default() {
    let max = |room| {
        let mut survey = host(HOME);
        survey.flow_room = Some(room);
        configured(&survey, &speeds("wan0 wan1")).with_room_for(room).flows().max
    };
    assert_eq!([60_000, 5_000_000].map(max), [60_000, 100_000]);
}

#[test]
fn it_asks_only_what_it_cannot_see() {
    let survey = host(&format!("{HOME}; usb0 198.18.3.1/24 dhcp"));
    let (mut answers, mut asked) = (Answers::default(), Vec::new());
    for (question, line) in [
        (Question::Speed("wan0".into()), "50Mbit/10Mbit"),
        (Question::Speed("wan1".into()), "30Mbit/5Mbit"),
        (
            Question::Candidate("usb0".into(), "has an address from DHCP, but no default route"),
            "9Mbit/1Mbit",
        ),
        (Question::NextHop("usb0".into()), "198.18.3.2"),
        (Question::Metered, "wan0, usb0"),
        (Question::Quota("wan0".into()), "100 GB"),
        (Question::Quota("usb0".into()), ""),
        (Question::ResetDay, "15"),
        (Question::Probes(None), "198.19.0.1 fd00:19::1"),
    ] {
        let open = Proposal::new(&survey, &answers, None).unwrap().questions;
        assert_eq!(open.iter().find(|own| !asked.contains(*own)), Some(&question));
        answers.take(&question, line, &survey).unwrap();
        asked.push(question);
    }
    let config = configured(&survey, &answers);
    assert_eq!(shape(&config), "lan0 -> wan1 wan0 usb0");
    let [free, capped, priced] = config.links() else { panic!() };
    assert_eq!([free, capped, priced].map(|link| link.is_metered()), [false, true, true]);
    assert_eq!(
        (capped.quota.unwrap().0, capped.reset_day, priced.quota),
        (100_000_000_000, 15, None)
    );
    assert_eq!([free, priced].map(|link| link.probe.as_ref().unwrap().to.len()), [2, 1]);
    assert_eq!(
        commands(&survey, &answers)[..2],
        [
            "ip route add default via 198.18.9.9 dev wan0 metric 300 && ip route del default via 198.18.9.9 dev wan0 metric 100",
            "ip route add default via 198.18.3.2 dev usb0 metric 400"
        ]
    );
}

#[test]
fn ipv6_is_routed_only_where_it_can_fail_over_and_stays_on_the_first_link() {
    for (lan, first, second, expected) in [
        ("", "fd00:1::1/64 default6=1", "fd00:2::1/64 default6=2", None),
        ("fd00::1/64", "", "fd00:2::1/64 default6=2", None),
        ("fd00::1/64", "fd00:1::1/64 default6=1", "", None),
        ("fd00::1/64", "default6=1", "fd00:2::1/64 default6=2", None),
        ("fd00::1/64", "fd00:1::1/64 default6=1", "fd00:2::1/64 default6=2", Some("[[], []]")),
        (
            "2001:db8:a::1/64",
            "default6=1",
            "3fff::1/64 default6=2",
            Some("[[2001:db8:a::/64], []]"),
        ),
        (
            "3fff:0:a::1/64",
            "2001:db8::1/64 default6=1",
            "3fff::1/64 default6=2",
            Some("[[], [3fff:0:a::/64]]"),
        ),
    ] {
        let survey = host(&format!(
            "lan0 10.0.0.1/24 {lan}; wan0 10.0.1.1/24 default=1 {first}; wan1 10.0.2.1/24 default=2 {second}"
        ));
        let config = configured(&survey, &speeds("wan0 wan1"));
        let sources: Vec<_> = config.links().iter().map(|link| &link.ipv6_sources).collect();
        let found = config.is_routed(Family::V6).then(|| format!("{sources:?}"));
        assert_eq!(found.as_deref(), expected, "{lan}; {first}; {second}");
    }
}

#[test]
fn only_a_public_lan_that_is_not_translated_now_goes_without_nat() {
    let masquerade =
        "table ip nat {\nchain out {\ntype nat hook postrouting priority 100;\nmasquerade\n}\n}";
    for (lan, ruleset, expected) in [
        ("192.168.0.1/24", Some(""), [true, true]),
        ("192.168.0.1/24", Some(masquerade), [true, true]),
        ("203.0.113.1/24", Some(""), [false, true]),
        ("203.0.113.1/24", Some(masquerade), [true, true]),
        ("203.0.113.1/24", None, [true, true]),
    ] {
        let mut survey = host(&HOME.replace("198.18.0.1/24", lan));
        survey.ruleset = ruleset.map(str::to_owned);
        let config = configured(&survey, &speeds("wan0 wan1"));
        assert_eq!(Vec::from_iter(config.links().iter().map(|link| link.nat)), expected, "{lan}");
    }
}

#[test]
fn the_guide_shows_what_is_written() {
    let guide = include_str!("../../docs/guides/gateway.md");
    let mut answers = speeds("wan0");
    answers.speeds.push(("wan1".into(), "30Mbit/10Mbit".parse().unwrap()));
    answers.metered.push(("wan1".into(), Some("100GB".into())));
    let (text, _) = Proposal::new(&host(HOME), &answers, None).unwrap().file().unwrap();
    assert!(guide.contains(&format!("```toml\n{text}```")), "{text}");
}

#[test]
fn an_uplink_that_is_down_is_raised_and_given_the_router_that_its_routes_show() {
    let survey = host(&HOME.replace("default=200", "down router=198.18.2.7"));
    assert_eq!(
        commands(&survey, &speeds("wan0 wan1"))[..2],
        ["ip link set dev wan1 up", "ip route add default via 198.18.2.7 dev wan1 metric 200"]
    );
}

#[test]
fn names_stay_text() {
    let survey = host("l\"\\#é 10.0.0.1/24; wan0 10.0.1.1/24 default=1; $(id)'`x` 10.0.2.1/30");
    let answers = speeds("wan0 $(id)'`x`");
    assert_eq!(shape(&configured(&survey, &answers)), "l\"\\#é -> wan0 $(id)'`x`");
    assert_eq!(
        commands(&survey, &answers)[0],
        r"ip route add default via 10.0.2.2 dev '$(id)'\''`x`' metric 101"
    );
    assert!(
        error("lan0 10.0.0.1/24; w\"0 10.0.1.1/24 default=1", &speeds("w\"0"))
            .contains("rename the interface")
    );
}

#[test]
fn a_metered_link_goes_behind_every_free_one_to_a_metric_that_is_not_taken() {
    let mut survey = host(&format!("{HOME}; wan2 198.18.3.1/24 default=300"));
    survey.taken_metrics = vec![400];
    let answers = Answers { metered: vec![("wan1".into(), None)], ..speeds("wan0 wan1 wan2") };
    assert!(commands(&survey, &answers)[0].contains("dev wan1 metric 399 && "));
}

#[test]
fn a_metered_link_without_a_quota_has_its_billing_day() {
    let mut answers = Answers { metered: vec![("wan1".into(), None)], ..speeds("wan0 wan1") };
    let open = Proposal::new(&host(HOME), &answers, None).unwrap().questions;
    assert!(open.contains(&Question::ResetDay));
    answers.reset_day = Some(5);
    assert_eq!(configured(&host(HOME), &answers).links()[1].reset_day, 5);
}

#[test]
fn a_metered_link_is_told_to_come_last_in_ipv6_too() {
    let answers = Answers { metered: vec![("wan1".into(), None)], ..speeds("wan0 wan1") };
    for (metric, is_told) in [(1024, true), (1025, false)] {
        let survey =
            host(&format!("{} default6={metric}", HOME.replace("=100", "=100 default6=1024")));
        let steps = steps(&survey, &configured(&survey, &answers), &[]);
        assert_eq!(
            steps.iter().any(|step| step.why.contains("IPv6 default route of wan1 last")),
            is_told
        );
    }
}

#[test]
fn an_uplink_without_ipv4_is_said_to_be_no_backup_for_it() {
    let survey = host(&HOME.replace("198.18.2.1/24 default=", "fd00:2::1/64 default6="));
    let notes = Proposal::new(&survey, &speeds("wan0 wan1"), None).unwrap().notes;
    assert_eq!(notes, ["wan1 has only IPv6, so IPv4 can neither overflow nor fail over to it"]);
}

#[test]
fn a_slip_in_the_uplinks_names_does_not_pass_unseen() {
    let (survey, mut answers) = (host(HOME), speeds("wan0"));
    let question = Question::Uplinks(Vec::new());
    let error = answers.take(&question, "wan0 wna1", &survey).unwrap_err().to_string();
    assert!(error.starts_with("wna1 is not among the interfaces (lan0, wan0, wan1)"), "{error}");
    answers.take(&question, "wan0", &survey).unwrap();
    let notes = Proposal::new(&survey, &answers, None).unwrap().notes;
    assert!(notes[0].starts_with("wan1 has a default route, and is left out"), "{notes:?}");
}
