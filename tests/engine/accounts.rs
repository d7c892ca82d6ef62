//! Whose bytes cross each link, and why.

use sapor_core::accounts::Reason::{Default, Outage, Overflow, Rule};
use sapor_core::accounts::{Account, Journal, Reason};
use sapor_core::engine::{flush_accounts, keep_accounts};
use sapor_core::wire::Family;

use super::*;
use crate::sums::{Sums, sums};

const HOSTS: [&str; 3] = ["198.18.0.1", "fd00::2", "198.18.0.3"];

fn journal() -> Journal {
    Journal::new(ahash::RandomState::with_seeds(1, 2, 3, 4))
}

fn from(host: &str, port: u16) -> Flow {
    let to = if host.contains(':') { "fd00:19::1" } else { "198.19.0.1" };
    let [from, to] = [host, to].map(|own| SocketAddr::new(own.parse().unwrap(), port));
    Flow::new(17, from, to).unwrap()
}

struct Books(Bench, Journal);

impl Books {
    /// `route` is added to the route over all the links, and may go on with others.
    fn new(top: &str, links: &[&str], route: &str) -> Self {
        let mut bench = Bench::new(&format!("{top}\n{}{route}", common::links_and_route(links)));
        let journal = journal();
        keep_accounts(&mut bench.workers[0], &journal);
        Self(bench, journal)
    }

    /// Sends 100 bytes, which 1000 answer.
    fn exchange(&mut self, flow: Flow) {
        let link = self.0.send(flow, 100).link().unwrap();
        self.0.workers[0].receive(self.0.now, link, &[Packet::new(flow.reversed(), 1000)]);
    }

    fn take(&self) -> Sums {
        flush_accounts(&self.0.workers[0]);
        sums(self.1.take())
    }

    /// The link and the reason of one more exchange, all of which is its host's.
    #[track_caller]
    fn why(&mut self, flow: Flow) -> (usize, Reason) {
        self.exchange(flow);
        let all = Vec::from_iter(self.take());
        let [((link, host, reason), bytes)] = all[..] else { panic!("{all:?}") };
        assert_eq!((host, bytes), (Some(flow.source().ip()), [100, 1000]));
        (link, reason)
    }
}

#[test]
fn both_directions_go_to_the_inside_end_whatever_the_key_and_with_or_without_a_download() {
    for key in ["flow", "hosts", "source"] {
        for more in ["", "download = '1Gbit'"] {
            let links = [1, 9].map(|tokens| format!("tokens = {tokens}\n{more}"));
            let mut books = Books::new(SMALL, &[&links[0], &links[1]], &format!("key = '{key}'"));
            for _ in 0..3 {
                let found = HOSTS.map(|host| books.why(from(host, 1)));
                assert_eq!(found, [(0, Default), (1, Overflow), (1, Overflow)], "{key} {more}");
            }
        }
    }
}

#[test]
fn a_pause_changes_no_reason() {
    let rule = "[[route]]\nport = 2\nlinks = ['cable', 'lte']";
    let mut books = Books::new(SMALL, &["tokens = 1", "tokens = 2", "tokens = 9"], rule);
    let flows = [(0, 1), (1, 1), (0, 2), (1, 2)].map(|(host, port)| from(HOSTS[host], port));
    for _ in 0..3 {
        let found = flows.map(|flow| books.why(flow));
        assert_eq!(found, [(0, Default), (1, Overflow), (1, Rule), (2, Overflow)]);
        books.0.wait(20_000);
        assert_eq!(books.0.engine.pinned(), 4);
    }
}

#[test]
fn a_flow_is_on_a_link_for_an_outage_only_while_it_is_away_from_its_default_link() {
    let mut books = Books::new(SMALL, &["tokens = 9", "tokens = 9"], "");
    let flow = from(HOSTS[0], 1);
    assert_eq!(books.why(flow), (0, Default));
    books.0.engine.set_link_up(LinkId::new(0), false);
    assert_eq!([flow, from(HOSTS[1], 1)].map(|flow| books.why(flow)), [(1, Outage); 2]);
    books.0.wait(20_000);
    assert_eq!(books.why(flow), (1, Outage));
    books.0.engine.set_link_up(LinkId::new(0), true);
    books.0.engine.set_link_up(LinkId::new(1), false);
    assert_eq!(books.why(flow), (0, Default));
}

#[test]
fn untracked_flows_and_packets_that_answer_nothing_have_their_accounts() {
    let mut books = Books::new("flows.max = 100", &["", ""], "");
    books.0.engine.set_link_up(LinkId::new(0), false);
    (1..=500).for_each(|port| books.exchange(from(HOSTS[0], port)));
    assert!(matches!(books.0.send(from(HOSTS[1], 1), 0), Verdict::Untracked(_)));
    let host = HOSTS[0].parse().ok();
    assert_eq!(books.take(), [((1, host, Outage), [50_000, 500_000])].into());
    books.0.engine.set_link_up(LinkId::new(0), true);
    let inbound = Packet::new(from(HOSTS[0], 999).reversed(), 70);
    books.0.workers[0].receive(books.0.now, LinkId::new(1), &[inbound]);
    assert_eq!(books.take(), [((1, host, Default), [0, 70])].into());
}

#[test]
fn a_connection_that_is_tracked_apart_from_its_host_counts_once() {
    let mut books = Books::new(SMALL, &["tokens = 0", "quota = '1TB'"], "key = 'source'");
    for port in [1, 1, 2, 1, 2] {
        assert_eq!(books.why(from(HOSTS[0], port)), (1, Overflow));
    }
    assert_eq!(books.0.each(|link| link.flows), [0, 3]);
}

#[test]
fn a_flood_of_sources_loses_no_byte_grows_nothing_and_takes_no_device_its_address() {
    let journal = journal();
    let mut accounts = journal.accounts();
    let of = |source: u128| Account::new(LinkId::new(0), false, Default).of(Family::V6, source);
    let (mut all, mut of_devices) = (0, 0);
    for turn in 0..4 {
        for step in 0..100_000 {
            // The devices send shorter packets than the flood, and half of them begin in the middle of it.
            if step % 10 == 0 {
                accounts.add(of(step / 10 % if turn < 2 { 100 } else { 200 }), 500);
            }
            accounts.add(of(1000 + 100_000 * turn + step), 600);
        }
        accounts.flush();
        let taken = journal.take();
        assert!(taken.len() <= 1 << 15);
        for spent in taken {
            let is_device = spent.address.is_some_and(|own| own < Family::V6.join(1000));
            all += spent.bytes[0];
            of_devices += if is_device { spent.bytes[0] } else { 0 };
        }
    }
    drop(accounts);
    all += journal.take().iter().map(|spent| spent.bytes[0]).sum::<u64>();
    assert_eq!(all, 400_000 * 600 + 40_000 * 500);
    assert!(of_devices >= 40_000 * 500 / 100 * 99, "{of_devices}");
}
