//! The steps for firewalls, as `nft` lists them.

use sapor_core::setup::{Answers, Survey, System, steps};

use super::{HOME, commands, configured, host, speeds};

/// A table with a forward chain that drops, whose rules and further chains are parted by bars.
fn dropping(table: &str, chain: &str, rules: &str) -> String {
    let rules = rules.replace('|', "\n");
    format!(
        "table {table} {{\nchain {chain} {{\ntype filter hook forward priority filter; policy drop;\n{rules}\n}}\n}}\n"
    )
}

fn for_firewall(ruleset: String) -> Vec<String> {
    let mut survey = host(HOME);
    survey.ruleset = Some(ruleset);
    commands(&survey, &speeds("wan0 wan1"))
}

#[test]
fn only_the_ways_that_are_closed_are_opened() {
    let opening =
        |place: &str| vec![format!(r#"nft '{place} iifname "lan0" oifname "wan1" accept'"#)];
    let last = "add rule inet filter forward";
    for (rules, expected) in [
        (r#"iifname "lan0" accept comment "drop the rest""#, vec![]),
        (r#"iifname "lan*" oifname { "wan0", "wan1" } counter accept"#, vec![]),
        ("ip saddr 198.18.0.0/16 oifname @uplinks accept", vec![]),
        (r#"iifname vmap { "wan0" : drop, "lan0" : jump out }|}|chain out {|accept"#, vec![]),
        (r#"iifname "lan0" oifname "wan0" accept"#, opening(last)),
        (
            r#"oifname != "wan1" accept|tcp dport 53 accept|ip saddr 10.0.0.0/8 accept"#,
            opening(last),
        ),
        (
            r#"oif "wan0" accept|log prefix "no way: " reject with icmpx admin-prohibited"#,
            opening("insert rule inet filter forward index 2"),
        ),
        (r#"jump out|oif "wan0" accept|}|chain out {|oif "wan1" return|accept"#, opening(last)),
    ] {
        let rules = format!(
            "ct state vmap {{ invalid : drop, established : accept, related : accept }}|{rules}"
        );
        let mut commands = for_firewall(dropping("inet filter", "forward", &rules));
        commands.retain(|command| command.starts_with("nft "));
        assert_eq!(commands, expected, "{rules}");
    }
}

#[test]
fn one_opening_does_not_move_another_above_what_the_user_blocks() {
    let mut survey = host(&format!("guest0 198.18.7.1/24; {HOME}"));
    let rules = r#"ct state established,related accept|iifname "guest0" drop|tcp dport 25 drop|oifname "wan0" accept|reject"#;
    survey.ruleset = Some(dropping("inet filter", "forward", rules));
    let answers = Answers { lans: vec!["guest0".into(), "lan0".into()], ..speeds("wan0 wan1") };
    let commands = commands(&survey, &answers);
    let places = commands.iter().filter_map(|own| own.split("index ").nth(1)?.chars().next());
    assert_eq!(String::from_iter(places), "411");
}

#[test]
fn a_firewall_is_changed_through_what_manages_it() {
    let docker =
        for_firewall(dropping("ip filter", "FORWARD", r#"iifname "docker0" counter accept"#));
    assert_eq!(
        docker[..2],
        [
            "iptables -A FORWARD -i lan0 -o wan0 -j ACCEPT",
            "iptables -A FORWARD -i wan0 -o lan0 -m conntrack --ctstate ESTABLISHED,RELATED -j ACCEPT"
        ]
    );
    let ufw = for_firewall(dropping(
        "ip filter",
        "FORWARD",
        "jump ufw-user-forward|}|chain ufw-user-forward {",
    ));
    assert_eq!(
        ufw[..3],
        [
            "ufw route allow in on lan0 out on wan0",
            "ufw route allow in on lan0 out on wan1",
            r"printf '%s\n' '*nat' '-A POSTROUTING -o wan0 -j MASQUERADE' COMMIT >>/etc/ufw/after.rules"
        ]
    );
    let denying = for_firewall(dropping(
        "ip filter",
        "FORWARD",
        r#"jump ufw-before-forward|}|chain ufw-before-forward {|jump ufw-user-forward|}|chain ufw-user-forward {|oifname "wan0" drop"#,
    ));
    assert_eq!(denying[0], "ufw route prepend allow in on lan0 out on wan0");
    let firewalld = for_firewall(dropping("inet firewalld", "filter_FORWARD", ""));
    assert!(firewalld.iter().all(|command| command.starts_with("firewall-cmd ")), "{firewalld:?}");
    assert_eq!(firewalld.last().unwrap(), "firewall-cmd --reload");
    let fw4 = |uplinks: &str| {
        let rules = format!("ct state established,related accept|oifname \"{uplinks}\" accept");
        for_firewall(dropping("inet fw4", "forward", &rules))
    };
    assert!(fw4("wan0").is_empty());
    let fw4 = fw4("wan*");
    assert_eq!(fw4.last().unwrap(), "fw4 reload");
    assert!(![docker, ufw, fw4].concat().concat().contains("nftables.conf"));
}

#[test]
fn nat_and_the_clamp_are_added_only_where_they_are_lacking() {
    let with = |rules: &str| {
        let table = format!(
            "table inet own {{\nchain out {{\ntype nat hook postrouting priority srcnat; policy accept;\n{rules}\n}}\n}}"
        );
        for_firewall(table).concat()
    };
    let clamp = "tcp flags syn tcp option maxseg size set rt mtu";
    assert_eq!(with(&format!("oifname \"wan*\" masquerade\n{clamp}")), "");
    let half = with(&format!("oifname \"wan0\" snat ip to 198.18.1.1\n{clamp}"));
    assert!(
        half.contains(r#"oifname { "wan1" } masquerade"#) && !half.contains("maxseg"),
        "{half}"
    );
    let dockers = with(r#"ip saddr 172.17.0.0/16 oifname != "docker0" counter masquerade"#);
    assert!(
        dockers.contains(r#"{ "wan0", "wan1" } masquerade"#) && dockers.contains("maxseg"),
        "{dockers}"
    );
}

#[test]
fn the_service_that_flushes_all_rules_is_enabled_only_where_there_are_none() {
    for (ruleset, is_enabled) in
        [(String::new(), true), (dropping("inet own", "forward", "accept"), false)]
    {
        let survey = Survey { ruleset: Some(ruleset), system: System::Systemd, ..host(HOME) };
        let commands = commands(&survey, &speeds("wan0 wan1"));
        assert_eq!(commands.contains(&"systemctl enable nftables".to_owned()), is_enabled);
    }
}

#[test]
fn a_firewall_that_cannot_be_read_is_not_taken_to_be_open() {
    let mut survey = host(HOME);
    survey.ruleset = None;
    let steps = steps(&survey, &configured(&survey, &speeds("wan0 wan1")), &[]);
    assert!(steps[0].why.starts_with("The firewall could not be read"));
}

#[test]
fn ipv6_is_judged_by_itself_where_it_is_routed() {
    let both =
        "lan0 198.18.0.1/24 fd00::1/64; wan0 198.18.1.1/24 fd00:1::1/64 default=1 default6=1;
        wan1 198.18.2.1/24 fd00:2::1/64 default=2 default6=2";
    let replies = r#"ct state established accept|oifname "wan0" accept"#;
    let inet = |rules: &str| dropping("inet filter", "forward", &format!("{replies}|{rules}"));
    let by_nft = r#"nft 'add rule inet filter forward iifname "lan0" oifname "wan1" accept'"#;
    let by_iptables = "ip6tables -A FORWARD -i lan0 -o wan1 -j ACCEPT";
    for (interfaces, ruleset, expected) in [
        (both, inet("ip saddr 198.18.0.0/24 accept"), Some(by_nft)),
        (
            both,
            inet("meta nfproto ipv6 drop|accept"),
            Some(&by_nft.replace("add", "insert").replace("forward", "forward index 2")),
        ),
        (both, inet("ip saddr @lan accept|ip6 saddr fd00:9::/64 accept"), Some(by_nft)),
        (both, inet("ip saddr @lan accept|ip6 saddr fd00::/48 accept"), None),
        (both, dropping("ip6 filter", "FORWARD", replies), Some(by_iptables)),
        (HOME, dropping("ip6 filter", "FORWARD", replies), None),
    ] {
        let survey = Survey { ruleset: Some(ruleset), ..host(interfaces) };
        let steps = steps(&survey, &configured(&survey, &speeds("wan0 wan1")), &[]);
        let opening = steps.iter().find(|step| step.why.starts_with("The firewall does not let"));
        assert_eq!(opening.map(|step| step.commands.join("\n")).as_deref(), expected, "{survey:?}");
        assert!(opening.is_none_or(|step| step.why.contains("let the IPv6 of lan0 out by wan1.")));
    }
}
