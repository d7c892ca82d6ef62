//! What `auto` makes of a host.

use sapor_lab::Node;

use crate::rig::{Rig, attempt, eventually, run, text};

fn nft(family: &str, chain: &str, rule: &str) -> String {
    let rule = if rule.is_empty() {
        String::new()
    } else {
        format!("; add rule {family} own first {rule}")
    };
    format!("nft add table {family} own ; add chain {family} own first {{ type {chain} ; }} {rule}")
}

fn forward_drop() -> String {
    nft("inet", "filter hook forward priority 0 ; policy drop", "")
}

fn reaches(node: &Node, address: &str, seconds: &str) -> bool {
    attempt(node, &format!("ping -n -c1 -W{seconds} {address}")).status.success()
}

fn auto() -> Rig {
    let rig = Rig::empty();
    rig.configure("auto", 1, "", &[""]);
    rig.edit("io = 'auto'", "");
    rig
}

#[test]
fn it_refuses_to_bypass_any_rule_that_forwarded_packets_would_meet_and_minds_no_other() {
    let rig = auto();
    let flush = "nft flush ruleset";
    let cases: [(&str, &str, bool); 15] = [
        (&forward_drop(), flush, true),
        (&nft("ip6", "filter hook prerouting priority 0", "udp dport 53 drop"), flush, true),
        (&nft("ip", "nat hook postrouting priority 100", "masquerade"), flush, true),
        (
            &nft("netdev", "filter hook ingress device wan0 priority 0", "tcp dport 22 drop"),
            flush,
            true,
        ),
        (&nft("netdev", "filter hook ingress device wan2 priority 0", "drop"), flush, false),
        (&nft("inet", "filter hook forward priority 0", ""), flush, false),
        (&nft("inet", "filter hook input priority 0 ; policy drop", "accept"), flush, false),
        (&(forward_drop() + "; add table inet own { flags dormant ; }"), flush, false),
        ("iptables-nft -A FORWARD -j DROP", flush, true),
        ("iptables-legacy -A INPUT -j DROP", "iptables-legacy -F", false),
        ("ip6tables-legacy -P OUTPUT DROP", "ip6tables-legacy -P OUTPUT ACCEPT", false),
        ("iptables-legacy -P FORWARD DROP", "iptables-legacy -P FORWARD ACCEPT", true),
        ("ip6tables-legacy -P FORWARD DROP", "ip6tables-legacy -P FORWARD ACCEPT", true),
        ("iptables-legacy -t nat -A POSTROUTING -j MASQUERADE", "iptables-legacy -t nat -F", true),
        ("true", "true", false),
    ];
    for (command, undoing, is_firewall) in cases {
        run(&rig.lab.forwarder, command);
        match is_firewall {
            true => assert!(rig.refuse("run").contains("has a firewall"), "{command}"),
            false => assert_eq!(rig.ask("check")["io"], "packet", "{command}"),
        }
        run(&rig.lab.forwarder, undoing);
    }
}

#[test]
fn it_stops_when_a_firewall_is_loaded() {
    for command in [&forward_drop(), "iptables-legacy -P FORWARD DROP"] {
        let mut rig = auto();
        rig.start();
        assert!(reaches(&rig.lab.client, "198.19.0.1", "10"));
        run(&rig.lab.forwarder, command);
        let process = &mut rig.process.as_mut().unwrap().0;
        eventually("it has ended", || process.try_wait().unwrap().is_some());
        assert_eq!(process.wait().unwrap().code(), Some(1));
        assert!(rig.log().contains("so as not to bypass a firewall"));
    }
}

#[test]
fn it_is_the_kernel_back_end_where_the_kernel_forwards() {
    let mut rig = auto();
    let forwarder = &rig.lab.forwarder;
    forwarder.set(&[("ipv4/ip_forward", "1"), ("ipv6/conf/all/forwarding", "1")]).unwrap();
    run(forwarder, "ip route add default via 198.18.1.2");
    run(
        forwarder,
        &nft("inet", "filter hook forward priority 0", "iifname wan0 ct state new drop"),
    );
    rig.start();
    assert_eq!(rig.status()["io"], "kernel");
    assert!(reaches(&rig.lab.client, "198.19.0.1", "10"));
    assert!(!reaches(&rig.lab.server, "198.18.0.2", "0.3"));
    assert_eq!(rig.ask("reload")["changes"], serde_json::json!([]));

    rig.edit("workers", "offload = true\nworkers");
    let complaint = text(&rig.sapor("", "check").stderr);
    assert!(
        complaint.contains("has a firewall") && complaint.contains("offload is for"),
        "{complaint}"
    );
}

#[test]
fn an_interface_may_be_given_by_any_of_its_names() {
    let mut rig = auto();
    run(&rig.lab.forwarder, "ip link property add dev wan0 altname enp1s0");
    rig.edit("'wan0'", "'enp1s0'");
    rig.start();
    assert!(reaches(&rig.lab.client, "198.19.0.1", "10"));
    assert_eq!(rig.ask("reload")["changes"], serde_json::json!([]));
}
