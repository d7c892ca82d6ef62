//! Budgets, quotas, reports and reloads, on what conntrack and the counters say.

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use sapor_core::wire::Family;
use sapor_lab::{Task, client_address};
use serde_json::{Value, json};

use super::calls::{assert_alive, by_link};
use super::{Router, nft};
use crate::reports::scrape;
use crate::rig::{PATIENCE, eventually, run, uninterrupted};

/// Sends 4 Mbit/s of payload from one end of a call to the other, for a minute at most.
fn stream(router: &Router, ends: [&TcpStream; 2]) -> Task<()> {
    let [mut from, mut to] = ends.map(|end| end.try_clone().unwrap());
    router.lab.client.namespace.spawn(move |stopped| {
        let start = Instant::now();
        let mut chunk = [0; 10_000];
        for turn in (0..3000).take_while(|_| !stopped()) {
            std::thread::sleep((Duration::from_millis(20) * turn).saturating_sub(start.elapsed()));
            from.write_all(&chunk)?;
            to.read_exact(&mut chunk)?;
        }
        Ok(())
    })
}

fn is_about_4_mbit(rate: &Value) -> bool {
    rate.as_u64().is_some_and(|rate| (3_600_000..4_600_000).contains(&rate))
}

#[test]
fn budgets_follow_the_load_in_both_directions_and_the_routers_own() {
    let mut router = Router::configured("", &["target = '3Mbit'\ndownload = '100Mbit'", ""]);
    router.start();
    let held = router.calls(1).remove(0);
    let own = router.try_call(&router.lab.forwarder, None, Family::V6, PATIENCE).unwrap();
    let link_of_next = || {
        assert_alive([&held]);
        router.calls(1)[0].link()
    };
    for (ends, load, rate) in [
        ([&held.near, &held.far], "load_bps", Some("rate_bps")),
        ([&held.far, &held.near], "download_load_bps", Some("download_rate_bps")),
        ([&own.near, &own.far], "load_bps", None),
        ([&own.far, &own.near], "download_load_bps", None),
    ] {
        eventually("the first link has room", || link_of_next() == 0);
        let stream = stream(&router, ends);
        eventually(load, || {
            // An empty link always has a token.
            rate.is_none().then(|| held.exchange(1).unwrap());
            is_about_4_mbit(&router.per_link(load)[0]) && router.per_link("tokens")[0] == 0
        });
        assert_eq!(router.calls(1)[0].link(), 1, "{load}");
        rate.into_iter().for_each(|rate| {
            eventually(rate, || is_about_4_mbit(&router.ask("flows --limit 1")["flows"][0][rate]))
        });
        stream.stop().unwrap();
    }
}

#[test]
fn a_quota_counts_what_the_provider_does_and_metrics_and_top_show_it() {
    let mut router = Router::configured(
        "idle = '1m'",
        &["tokens = 1", "tokens = 99\nquota = '1MB'\nprobe = false"],
    );
    router.edit("[flows]", "[metrics]\n[flows]");
    // The provider's counter would take a super-packet for one.
    router.lab.client.send_single_segments("eth0").unwrap();
    router.lab.server.send_single_segments("link2").unwrap();
    // Neighbour discovery and multicast are not the provider's to charge for, so IPv6 is left out.
    for (node, interface) in [(&router.lab.forwarder, "wan1"), (&router.lab.links[1], "near")] {
        node.set(&[(&format!("ipv6/conf/{interface}/disable_ipv6"), "1")]).unwrap();
    }
    nft(
        &router.lab.links[1],
        "add counter inet provider bill
        insert rule inet provider check iifname near counter name bill
        add chain inet provider out { type filter hook postrouting priority 0 ; }
        add rule inet provider out oifname near counter name bill",
    );
    router.start();
    let call = || router.call_from(client_address(Family::V4, 0));
    let calls = [call(), call()];
    assert_eq!(by_link(&calls), [1, 1, 0]);
    run(&router.lab.forwarder, "ping -c1 -s1000 -I 198.18.2.1 198.19.0.1");
    calls[1].exchange(600_000).unwrap();
    eventually("the quota is spent", || router.per_link("state") == ["up", "spent"]);
    assert_eq!(call().link(), 0);
    assert_alive(&calls);
    eventually("the use is what the provider counted", || {
        let used = &router.per_link("used_bytes")[1];
        run(&router.lab.links[1], "nft list counter inet provider bill")
            .contains(&format!("bytes {used}\n"))
            && scrape(&router, "GET /metrics")
                .contains(&format!("sapor_link_used_bytes{{link=\"cable\"}} {used}\n"))
    });
    assert!(scrape(&router, "GET /metrics").contains("io=\"kernel\""));

    let flow = &router.ask("flows --link cable")["flows"][0];
    let port = calls[1].near.local_addr().unwrap().port();
    assert_eq!(
        [&flow["source"], &flow["source_port"], &flow["why"], &flow["because_of"]],
        [&json!("198.18.0.2"), &json!(port), &json!("overflow"), &json!("fibre")]
    );
    let top = router.tell("top");
    assert!(top.contains("spent") && top.contains(&format!("198.18.0.2:{port}")), "{top}");
}

#[test]
fn reloads_keep_connections_and_remove_only_those_of_a_link_that_is_gone() {
    let router = Router::new("idle = '1m'", &["tokens = 2", "tokens = 2"]);
    let calls = router.calls(4);
    let streams: Vec<_> =
        calls.iter().map(|call| stream(&router, [&call.near, &call.far])).collect();
    let lte = "[[link]]\nname = 'lte'\ninterface = 'wan2'\ncapacity = '1Gbit'\nnat = true\n";
    router.edit("[[link]]", &format!("{lte}[[link]]"));
    router.edit("\"cable\"]", "\"cable\", \"lte\"]");
    assert!(router.tell("reload").contains("+ link[lte]"));
    let later = router.calls(2);
    assert_eq!(by_link(&later), [0, 0, 2]);
    streams.into_iter().for_each(|stream| stream.stop().unwrap());

    let good = router.file();
    for (from, to, words) in [
        ("[flows]", "[kernel]\nqueue = 7\n[flows]", "need a restart"),
        ("'wan2'", "'wan1'", "wan1 is used twice"),
    ] {
        router.edit(from, to);
        assert!(router.refuse("reload").contains(words));
        router.edit(&router.file(), &good);
    }

    let cable =
        &good[good.find("[[link]]\nname = 'cable'").unwrap()..good.find("[[route]]").unwrap()];
    router.edit(cable, "");
    router.edit("\"cable\", ", "");
    router.tell("reload");
    assert_eq!(router.connections(), [2, 0, 2]);
    assert!(!router.kernel().contains("27002"));
    assert_alive(calls[..2].iter().chain(&later));
}

#[test]
fn with_failback_a_displaced_flow_returns_and_a_full_table_still_forwards() {
    let mut router = Router::configured("", &["", ""]);
    router.edit("[[route]]", "[[route]]\nfailback = '100ms'");
    router.edit("50_000", "2");
    router.start();
    let bind = |node: &sapor_lab::Node, address: &str| {
        node.namespace.run(|| Ok(UdpSocket::bind(address)?)).unwrap()
    };
    let near = bind(&router.lab.client, "198.18.0.2:0");
    let far = bind(&router.lab.server, "198.19.0.1:9");
    far.set_read_timeout(Some(PATIENCE)).unwrap();
    let seen_as = || {
        near.send_to(b"", "198.19.0.1:9")
            .and_then(|_| uninterrupted(|| far.recv_from(&mut [])))
            .unwrap()
            .1
            .ip()
            .to_string()
    };
    assert_eq!(seen_as(), "198.18.1.1");
    router.tell("link down fibre");
    assert_eq!(seen_as(), "198.18.2.1");
    router.tell("link up fibre");
    eventually("it is back", || seen_as() == "198.18.1.1");

    let calls = router.calls(6);
    assert_eq!(by_link(&calls), [6, 0, 0]);
    assert_alive(&calls);
    assert!(router.status()["untracked_packets"].as_u64() >= Some(4));
}
