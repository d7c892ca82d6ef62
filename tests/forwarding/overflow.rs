//! Budgets on the wire.

use std::time::Duration;

use rand::{RngExt, SeedableRng};
use sapor::internals::lab::load::{self, Kind, Planned};
use sapor::internals::lab::server;
use sapor::internals::lab::tap::{ReceiverTap, Record};
use sapor::internals::wire::Family;

use crate::common::exponential;
use crate::rig::{Rig, eventually, run, share_machine};

on_every_back_end!(
    a_hundred_flows_fill_budgets_of_20_and_30_and_the_tokens_come_back,
    a_link_that_loses_carrier_takes_no_flows_and_only_its_own_move,
);

/// UDP flows of both families that start a millisecond apart and send twenty times a second.
pub fn steady(count: u32, turns: u32) -> Vec<Planned> {
    let flow = |number: u32| Planned {
        kind: Kind::Udp { reply: 0 },
        family: Family::BOTH[number as usize % 2],
        start: Duration::from_millis(number.into()),
        gap: Duration::from_millis(50),
        turns,
        payload: 200,
    };
    (0..count).map(flow).collect()
}

/// Sends a schedule, all of which must reach the server.
pub fn deliver(rig: &Rig, schedule: Vec<Planned>) -> Record {
    let tap = ReceiverTap::at_server(&rig.lab).unwrap();
    let sent = load::start(&rig.lab, schedule).join().unwrap();
    eventually("every packet has arrived", || tap.record().datagrams() >= sent.datagrams);
    tap.finish().unwrap()
}

fn a_hundred_flows_fill_budgets_of_20_and_30_and_the_tokens_come_back(io: &str) {
    let _machine = share_machine();
    for workers in [1, 2] {
        let rig = Rig::new(io, workers, &["tokens = 20", "tokens = 30", "tokens = 1000"]);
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
    let _machine = share_machine();
    let rig = Rig::new(io, 2, &["tokens = 10", "tokens = 20", "tokens = 99"]);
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

/// Offers twice a target of 10 Mbit/s, in flows of mixed rates whose mean triples after 9 s, and
/// gives the share of its target that the default link carried before and after.
fn carried_shares(io: &str, download: bool) -> [f64; 2] {
    let _machine = share_machine();
    let rig = Rig::new(
        io,
        1,
        &[
            if download { "target = '10%'\ndownload = '100Mbit'" } else { "target = '10%'" },
            "tokens = 9999",
        ],
    );
    let mut random = rand_pcg::Pcg64::seed_from_u64(1);
    // 2 s each of 10 packets a second, from 100 to 480 bytes: 23.2 kbit/s on average.
    let mut schedule = Vec::new();
    let mut start = 0.0;
    while start < 19.0 {
        let family = Family::BOTH[schedule.len() % 2];
        let bytes = random.random_range(100..=480) * if start < 9.0 { 1 } else { 3 };
        let payload = bytes - if family == Family::V4 { 28 } else { 48 };
        schedule.push(Planned {
            kind: Kind::Udp { reply: if download { payload as u16 } else { 0 } },
            family,
            start: Duration::from_secs_f64(start),
            gap: Duration::from_millis(100),
            turns: exponential(&mut random, 20.0)
                .round()
                .clamp(1.0, ((20.0 - start) * 10.0).floor()) as u32,
            payload: if download { 8 } else { payload },
        });
        start += exponential(&mut random, 2.0 * 23.2e3 / 20e6);
    }
    let _server = server::start(&rig.lab).unwrap();
    let tap =
        if download { ReceiverTap::at_client(&rig.lab) } else { ReceiverTap::at_server(&rig.lab) }
            .unwrap();
    load::start(&rig.lab, schedule).join().unwrap();
    let record = tap.finish().unwrap();
    assert_eq!((record.moved(), record.reordered()), (0, 0));
    let rates = [(4, 9), (14, 19)]
        .map(|(from, to)| record.rates(Duration::from_secs(from), Duration::from_secs(to)));
    println!("{io}, download {download}: {rates:.0?}");
    assert!(
        rates[0].iter().sum::<f64>() > 18e6 && rates[1].iter().sum::<f64>() > 54e6,
        "too little was offered: {rates:?}"
    );
    rates.map(|rates| rates[0] / 10e6)
}

#[test]
fn at_twice_the_target_the_default_link_carries_its_target_also_after_rates_triple() {
    let shares = carried_shares("packet", false);
    assert!(shares.iter().all(|share| (0.90..=1.06).contains(share)), "{shares:?}");
}

#[test]
fn at_twice_the_download_target_the_default_link_receives_its_target_also_after_rates_triple() {
    let shares = carried_shares("xdp", true);
    assert!(shares.iter().all(|share| (0.90..=1.06).contains(share)), "{shares:?}");
}

#[test]
fn two_links_on_one_interface_each_count_their_own_downloads() {
    let _machine = share_machine();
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
