//! `reload`, `link` and quotas, under traffic.

use rustix::process::Signal;
use serde_json::json;

use crate::common::links_and_route;
use crate::rig::{Rig, eventually, run};
use crate::traffic::Traffic;

on_every_back_end!(
    reloads_lose_no_packet_and_move_only_the_flows_of_a_link_that_is_gone,
    a_link_is_drained_taken_down_and_brought_up,
);
on_two_back_ends!(a_link_that_has_spent_its_quota_is_a_last_resort);

fn reloads_lose_no_packet_and_move_only_the_flows_of_a_link_that_is_gone(io: &str) {
    let rig = Rig::new(io, 2, &["tokens = 10", "tokens = 20"]);
    let mut traffic = Traffic::start(&rig, 30);
    rig.let_offload(30);
    assert!(rig.tell("reload").ends_with("has no changes.\n"));

    // A link on a new interface, with everything else in the file in other places.
    let whole = links_and_route(&["tokens = 5", "tokens = 24", "tokens = 99"]);
    let parts: Vec<&str> = whole.split_inclusive("\n[[").collect();
    let [fibre, cable, lte, route] =
        [0, 1, 2, 3].map(|at| format!("[[{}", parts[at].trim_matches('[')));
    let specific = "[[route]]\nto = '198.19.0.1'\nlinks = ['fibre', 'cable', 'lte']\n";
    rig.edit(
        &links_and_route(&["tokens = 10", "tokens = 20"]),
        &format!("{lte}{cable}{fibre}{specific}{route}"),
    );
    rig.edit("[flows]", "[budget]\ninterval = '30ms'\n[flows]\nidle = '2s'");
    let planned = rig.tell("reload --dry-run");
    assert_eq!(rig.per_link("name"), ["fibre", "cable"]);
    let applied = rig.tell("reload");
    for line in [
        "+ link[lte]: 100 Mbit/s on wan2",
        "~ link[fibre].tokens: 10 -> 5",
        "~ flows.idle: 1s -> 2s",
        "+ route[198.19.0.1/32]: by fibre",
    ] {
        assert!(planned.contains(line) && applied.contains(line), "{planned}{applied}");
    }
    assert_eq!(rig.per_link("name"), ["lte", "cable", "fibre"]);
    assert_eq!(traffic.add(&rig, 10), [0, 4, 6]);

    rig.edit("tokens = 5", "tokens = 12");
    rig.signal(Signal::HUP);
    eventually("it has reloaded", || rig.log().contains("link[fibre].tokens: 5 -> 12"));
    assert_eq!(traffic.add(&rig, 4), [2, 0, 2]);
    traffic.comes_to(&[(&[0], 12), (&[1], 24), (&[2], 8)]);

    let with_cable = rig.file();
    rig.edit(&cable, "");
    rig.edit("'cable', ", "");
    rig.edit("\"cable\", ", "");
    assert!(rig.tell("reload").contains("- link[cable]"));
    traffic.comes_to(&[(&[0], 12), (&[1, 2], 24), (&[2], 8)]);
    let moved = rig.ask("flows --why failover");
    assert_eq!(
        (&moved["matched"], &moved["flows"][0]["because_of"]),
        (&json!(24), &json!("cable"))
    );

    rig.edit(&rig.file(), &with_cable);
    rig.tell("reload");
    assert_eq!(traffic.add(&rig, 2), [0, 2, 0]);
    traffic.assert_whole();
    assert_eq!((rig.drops(), &rig.status()["reloads"]), (vec![], &json!(5)));
    eventually("every token is back", || rig.per_link("tokens") == [99, 24, 12]);
}

#[test]
fn a_file_that_is_wrong_or_needs_a_restart_changes_nothing() {
    let rig = Rig::new("xdp", 1, &["tokens = 4", "tokens = 99"]);
    let mut traffic = Traffic::start(&rig, 6);
    let good = rig.file().replace("tokens = 4", "tokens = 50");
    run(&rig.lab.forwarder, "ip link add bridge up type bridge");
    let _other = rig.lab.forwarder.namespace.run(|| {
        use std::os::linux::net::SocketAddrExt;
        let name = format!("sapor/{}", rig.lab.forwarder.interface("wan2")?.index);
        Ok(std::os::unix::net::UnixDatagram::bind_addr(
            &std::os::unix::net::SocketAddr::from_abstract_name(name)?,
        )?)
    });
    run(&rig.lab.forwarder, "ip link add spare up type veth peer name peer");
    for (from, to, words) in [
        ("capacity", "capacty", "did you mean `capacity`?"),
        ("'wan1'", "'wam1'", "there is no interface named \"wam1\""),
        ("198.18.2.2", "198.18.7.2", "not on a subnet of wan1"),
        ("['lan0']", "['lan0', 'bridge']", "bridge is a bridge, which has no XDP"),
        ("['lan0']", "['lan0', 'spare', 'wan2']", "another sapor is already forwarding on wan2"),
        ("workers = 1", "workers = 2", "need a restart:\n  ~ forwarder.workers: 1 -> 2"),
        (
            "max = 50_000",
            "[metrics]",
            "~ flows.max: 50000 -> 1000000\n  + metrics.listen: 127.0.0.1:9727",
        ),
        (
            "[[route]]",
            "[[route]]\nkey = 'source'",
            "`key`, or of a route keyed by source, needs a restart",
        ),
    ] {
        rig.edit(&rig.file(), &good.replacen(from, to, 1));
        let refusal = rig.refuse("reload");
        assert!(
            refusal.contains(words) && refusal.ends_with("Nothing has changed.\n"),
            "{refusal}"
        );
    }
    assert!(!run(&rig.lab.forwarder, "ip link show spare").contains("xdp"));
    std::fs::remove_file(rig.path("sapor.toml")).unwrap();
    rig.signal(Signal::HUP);
    eventually("it says so", || rig.log().contains("cannot read it"));
    std::fs::write(rig.path("sapor.toml"), &good).unwrap();
    std::fs::write(rig.path("other.toml"), &good).unwrap();
    let other = crate::rig::attempt(
        &rig.lab.forwarder,
        &format!("{} reload {}", crate::rig::SAPOR, rig.path("other.toml").display()),
    );
    assert!(crate::rig::text(&other.stderr).contains("can reload no other file"));

    assert_eq!(traffic.add(&rig, 2), [0, 2, 0]);
    assert_eq!(
        (&rig.status()["reloads"], &rig.status()["refused_reloads"]),
        (&json!(0), &json!(9))
    );
    traffic.comes_to(&[(&[0], 4), (&[1], 4)]);
    traffic.assert_whole();
}

fn a_link_is_drained_taken_down_and_brought_up(io: &str) {
    let rig = Rig::new(io, 2, &["tokens = 99", "tokens = 99"]);
    let mut traffic = Traffic::start(&rig, 6);
    rig.let_offload(6);
    assert_eq!(rig.tell("link drain fibre"), "fibre is draining, with 6 flows left.\n");
    assert_eq!(traffic.add(&rig, 4), [0, 4, 0]);
    assert!(rig.tell("flows --link cable").contains("drain: fibre was draining"));
    rig.tell("reload");
    traffic.comes_to(&[(&[0], 6), (&[1], 4)]);

    assert_eq!(rig.tell("link down fibre"), "fibre is down (operator).\n");
    traffic.comes_to(&[(&[0, 1], 6), (&[1], 4)]);
    assert_eq!(rig.per_link("moved_flows"), [6, 0]);
    assert_eq!(rig.ask("link up fibre")["state"], "up");
    assert_eq!(traffic.add(&rig, 2), [2, 0, 0]);
    traffic.comes_to(&[(&[0], 2), (&[0, 1], 6), (&[1], 4)]);
    assert!(rig.refuse("link down fiber").contains("did you mean `fibre`?"));
    traffic.assert_whole();
}

fn a_link_that_has_spent_its_quota_is_a_last_resort(io: &str) {
    let rig = Rig::new(io, 1, &["tokens = 2", "tokens = 99\nquota = '50kB'\nprobe = false"]);
    let mut traffic = Traffic::start(&rig, 10);
    eventually("the quota is spent", || rig.per_link("state") == ["up", "spent"]);
    assert!(traffic.tap.record().bytes()[1] >= 49_000);
    assert_eq!(traffic.add(&rig, 4), [4, 0, 0]);
    traffic.comes_to(&[(&[0], 6), (&[1], 8)]);
    assert_eq!(rig.ask("flows --why full")["matched"], 4);

    rig.tell("link down fibre");
    assert_eq!(traffic.add(&rig, 2), [0, 2, 0]);
    traffic.comes_to(&[(&[0, 1], 6), (&[1], 10)]);
    rig.tell("link up fibre");
    rig.edit("50kB", "50GB");
    rig.tell("reload");
    assert_eq!(traffic.add(&rig, 4), [2, 2, 0]);
    let outcome = traffic.finish();
    assert_eq!(outcome.lost, 0);
    let seen = outcome.record.bytes();
    eventually(&format!("the use is what the receiver saw, {seen:?}"), || {
        rig.per_link("used_bytes") == seen[..2]
    });
}
