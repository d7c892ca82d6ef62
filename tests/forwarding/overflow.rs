//! Budgets on the wire.

use std::time::Duration;

use sapor_lab::load::{self, PlannedFlow};
use sapor_lab::server;
use sapor_lab::tap::{Received, ReceiverTap};
use serde_json::json;

use crate::rig::{Rig, eventually, run};
use crate::traffic::{Traffic, steady};

on_two_back_ends!(a_lasting_load_above_the_target_sends_new_flows_on_until_it_ends);
on_every_back_end!(
    a_hundred_flows_fill_budgets_of_20_and_30_and_the_tokens_come_back,
    a_link_that_loses_carrier_takes_no_flows_and_only_its_own_move,
);

/// Sends a schedule, all of which must reach the server.
pub fn deliver(rig: &Rig, schedule: Vec<PlannedFlow>) -> Received {
    let tap = ReceiverTap::at_server(&rig.lab).unwrap();
    let sent = load::start(&rig.lab, schedule).join().unwrap();
    eventually("every packet has arrived", || tap.record().datagrams() >= sent.datagrams);
    tap.finish().unwrap()
}

/// A forwarder for waves of flows that have the same ports, and must be placed afresh.
fn forgetful(io: &str, workers: usize, links: &[&str]) -> Rig {
    let mut rig = Rig::empty();
    rig.configure(io, workers, "pin = '1s'", links);
    rig.start();
    rig
}

fn a_hundred_flows_fill_budgets_of_20_and_30_and_the_tokens_come_back(io: &str) {
    for workers in [1, 2] {
        let rig = forgetful(io, workers, &["tokens = 20", "tokens = 30", "tokens = 1000"]);
        let _server = server::start(&rig.lab).unwrap();
        for wave in 1..=2 {
            let record = deliver(&rig, steady(100, 10));
            assert_eq!(record.flows_by_link(), [20, 30, 50]);
            assert_eq!((record.moved(), record.reordered(), record.datagrams()), (0, 0, 1000));
            assert_eq!(rig.per_link("overflowed_flows"), [80 * wave, 50 * wave, 0]);
            eventually("the tokens are back", || rig.per_link("tokens") == [20, 30, 1000]);
        }
        assert_eq!(rig.drops(), []);
    }
}

fn a_link_that_loses_carrier_takes_no_flows_and_only_its_own_move(io: &str) {
    let rig = forgetful(io, 2, &["tokens = 10", "tokens = 20", "tokens = 99"]);
    let _server = server::start(&rig.lab).unwrap();
    let tap = ReceiverTap::at_server(&rig.lab).unwrap();
    let load = load::start(&rig.lab, steady(40, 600));
    eventually("every flow runs", || tap.record().flows.len() == 40);

    run(&rig.lab.links[1], "ip link set near down");
    eventually("its flows have moved", || tap.record().moved() == 20);
    assert_eq!(
        (rig.per_link("up"), rig.per_link("flows")),
        (vec![true.into(), false.into(), true.into()], vec![10.into(), 0.into(), 30.into()])
    );
    run(&rig.lab.links[1], "ip link set near up");
    run(&rig.lab.links[1], "ip address replace fd00:2::2/64 dev near");
    eventually("the link is back", || rig.per_link("tokens")[1] == 20);
    let seen = tap.record().datagrams();
    eventually("the flows have gone on", || tap.record().datagrams() > seen + 200);
    load.stop().unwrap();

    let record = tap.finish().unwrap();
    let count = |path: &[usize]| record.flows.values().filter(|seen| seen.links == path).count();
    assert_eq!([count(&[0]), count(&[1, 2]), count(&[2])], [10, 20, 10]);
    eventually("the flows have ended", || rig.status()["flows"] == 0);
    assert_eq!(deliver(&rig, steady(40, 2)).flows_by_link(), [10, 20, 10]);
}

/// How near the target a link is held is measured on virtual time, in `tests/engine/budgets.rs`.
fn a_lasting_load_above_the_target_sends_new_flows_on_until_it_ends(io: &str) {
    let mut rig = Rig::empty();
    // A target of 1 Mbit/s in each direction.
    rig.configure(io, 1, "pin = '1m'", &["target = '1%'\ndownload = '100Mbit'", ""]);
    rig.start();
    let mut traffic = Traffic::start(&rig, 1);
    for (payload, reply) in [(1000, 0), (32, 1000)] {
        let gap = Duration::from_millis(2);
        let heavy = PlannedFlow { reply, gap, payload, ..steady(1, 30_000)[0] };
        let heavy = traffic.start_load(&rig, vec![heavy]);
        eventually("the link is full", || {
            rig.per_link("full")[0] == json!({ "cause": "sustained_load", "download": reply > 0 })
        });
        assert_eq!(traffic.add(&rig, 2), [0, 2, 0]);
        heavy.stop().unwrap();
        eventually("it has room again", || rig.per_link("tokens")[0].as_u64() > Some(10));
        assert_eq!(traffic.add(&rig, 1), [1, 0, 0]);
    }
}

#[test]
fn two_links_on_one_interface_each_count_their_own_downloads() {
    let mut rig = Rig::empty();
    let link = &rig.lab.links[0];
    // A second router on the first link's wire, which will send all the replies.
    run(link, "ip link add twin link near type macvlan");
    run(link, "ip address add 198.18.1.3/24 dev twin");
    run(link, "ip link set twin up");
    link.set(&[("ipv4/conf/all/arp_ignore", "1")]).unwrap();
    rig.configure("packet", 1, "", &["tokens = 1", ""]);
    rig.edit("'wan1'", "'wan0'");
    rig.edit("['198.18.2.2', 'fd00:2::2']", "'198.18.1.3'");
    rig.start();
    run(&rig.lab.links[0], "ip route replace 198.18.0.0/24 via 198.18.1.1 dev twin metric 1");
    run(&rig.lab.client, "ping -n -q -c30 -i0.02 -s1000 198.19.0.1");
    let loads =
        |field| rig.per_link(field).iter().map(|load| load.as_u64() > Some(0)).collect::<Vec<_>>();
    assert_eq!(
        (loads("load_bps"), loads("download_load_bps")),
        (vec![true, false], vec![false, true])
    );
}
