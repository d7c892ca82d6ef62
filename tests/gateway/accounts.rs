//! Whose bytes conntrack has counted, and why.

use sapor_core::accounts::Reason::{self, Default, Outage, Overflow, Rule};
use sapor_core::controller::Mode;
use sapor_core::wire::protocol::{TCP, UDP};

use crate::router::{CONTAINER, HOST, OWN, Router, SERVER, config};
use crate::sums::Sums;

fn each_way<const N: usize>(all: [(usize, &str, Reason, u64); N]) -> Sums {
    all.map(|(link, host, reason, bytes)| ((link, host.parse().ok(), reason), [bytes; 2])).into()
}

#[test]
fn a_connection_keeps_its_reason_through_a_silence() {
    let rule = "[[route]]\nto = '198.19.7.0/24'\nprotocol = 'tcp'\nlinks = 'lte'";
    let mut router = Router::new(&["tokens = 1", "tokens = 9", "tokens = 9"], rule);
    let links = [SERVER, SERVER, "198.19.7.1"].map(|to| router.call(HOST, to));
    assert_eq!(links, ["fibre", "cable", "lte"]);
    let of = |bytes| {
        each_way([(0, HOST, Default, bytes), (1, HOST, Overflow, bytes), (2, HOST, Rule, bytes)])
    };
    router.wait(300);
    assert_eq!((router.spent(), router.holders()), (of(60), vec![0; 3]));
    for _ in 0..2 {
        (0..3).for_each(|row| router.speak(row, 1000));
        router.wait(1);
        assert_eq!(router.spent(), of(1000));
    }
}

#[test]
fn what_only_fails_over_is_there_for_an_outage_and_what_the_host_routes_by_default() {
    let mut router = Router::new(&["", ""], "");
    let routed = router.flow(UDP, HOST, "198.19.0.53");
    router.add_row(routed, 1);
    router.command(0, Mode::Down);
    assert_eq!(router.call(CONTAINER, SERVER), "cable");
    router.command(0, Mode::Up);
    router.wait(1);
    (0..2).for_each(|row| router.speak(row, 40));
    router.wait(1);
    assert_eq!(router.spent(), each_way([(1, HOST, Default, 100), (1, CONTAINER, Outage, 100)]));
}

#[test]
fn a_forwarded_port_is_its_hosts_and_the_routers_own_have_no_address() {
    let mut router = Router::new(&["", ""], "");
    let [inbound, own, answered] = [(SERVER, OWN[1]), (OWN[0], SERVER), (SERVER, OWN[0])]
        .map(|(from, to)| router.flow(TCP, from, to));
    [(inbound, 1), (own, 0), (answered, 0)]
        .into_iter()
        .for_each(|(flow, link)| router.add_row(flow, link));
    router.rows[0].as_sent[1].source = router.flow(TCP, HOST, SERVER).source;
    router.rows.iter_mut().for_each(|row| row.counts = [[1, 100], [1, 1000]]);
    router.rows[2].counts[0][1] = 7;
    router.wait(2);
    let expected =
        [((1, HOST.parse().ok(), Default), [1000, 100]), ((0, None, Reason::Router), [1100, 1007])];
    assert_eq!(router.spent(), expected.into());
}

#[test]
fn every_byte_counts_once_whenever_its_connection_ends() {
    let mut router = Router::new(&["tokens = 0", "tokens = 9"], "");
    (0..3).for_each(|_| assert_eq!(router.call(HOST, SERVER), "cable"));
    // The first is never scanned, the second goes on after a scan, and the third is missed by one before its end is told.
    let unseen = router.rows.remove(0);
    router.note_end(&unseen);
    router.wait(1);
    (0..2).for_each(|row| router.speak(row, 1000));
    let rows = std::mem::take(&mut router.rows);
    router.note_end(&rows[0]);
    router.wait(1);
    router.note_end(&rows[1]);
    router.wait(1);
    assert_eq!(router.spent(), each_way([(1, HOST, Overflow, 3 * 60 + 2 * 1000)]));
}

#[test]
fn what_a_connection_carried_before_the_start_is_not_counted_again() {
    let mut earlier = Router::new(&["", ""], "");
    earlier.call(HOST, SERVER);
    let mut router = Router::adopting(config(&["", ""], ""), earlier.rows);
    router.speak(0, 1000);
    router.wait(1);
    assert_eq!(router.spent(), each_way([(0, HOST, Default, 1000)]));
}

#[test]
fn super_packets_count_as_their_segments_though_acknowledgements_are_among_them() {
    // Each end sends 1000 segments, in so many packets, and acknowledges every second one of the other's.
    for packets in [25, 1000] {
        let mut router = Router::new(&["", ""], "");
        router.call(HOST, SERVER);
        router.rows[0].counts = [[packets + 500, 1000 * 1448 + (packets + 500) * 52]; 2];
        router.wait(1);
        let [sent, received] = router.spent()[&(0, HOST.parse().ok(), Default)];
        let on_wire = 1000 * 1500 + 500 * 52;
        assert!(sent == received && sent.abs_diff(on_wire) < on_wire / 1000, "{sent}");
    }
}
