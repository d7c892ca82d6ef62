//! Each policy's own rule.

use sapor::policy::{self, Link, Policy};

use super::*;

fn bench(policy: &str, links: &[&str]) -> Bench {
    Bench::new(&format!("{SMALL}{}policy = '{policy}'", common::links_and_route(links)))
}

#[track_caller]
fn assert_shares(counts: [usize; 3], shares: [f64; 3]) {
    let all = counts.iter().sum::<usize>() as f64;
    let close = |(count, share): (usize, f64)| {
        (count as f64 - all * share).abs() <= 4.0 * (all * share * (1.0 - share)).sqrt()
    };
    assert!(counts.into_iter().zip(shares).all(close), "{counts:?}");
}

#[test]
fn least_loaded_fills_the_default_link_and_then_the_alternates_evenly() {
    let mut bench = bench("least-loaded", &["tokens = 5", "tokens = 10", "tokens = 30"]);
    assert_eq!(bench.spread(0..25, 100), [5, 5, 15]);
    assert_eq!(bench.spread(25..45, 100), [0, 5, 15]);
}

#[test]
fn weighted_shares_overflow_by_target_and_passes_over_a_full_alternate() {
    let mut bench = bench(
        "weighted",
        &["tokens = 0", "target = '10%'\ntokens = 3000", "target = '30%'\ntokens = 15_000"],
    );
    assert_shares(bench.spread(0..8000, 100), [0.0, 0.25, 0.75]);
    bench.spread(8000..18_000, 100);
    assert_eq!(bench.each(|link| link.flows), [0, 3000, 15_000]);
}

#[test]
fn sticky_random_keeps_an_alternate_until_it_refuses() {
    let mut bench = bench("sticky-random", &["tokens = 0", "tokens = 10", "tokens = 10"]);
    let first = bench.spread(0..10, 100);
    assert!(first == [0, 10, 0] || first == [0, 0, 10]);
    let second = bench.spread(10..11, 100);
    assert_eq!(second, [0, first[2] / 10, first[1] / 10]);
    // Both are empty again, and the one that took over is kept.
    bench.wait(1000);
    assert_eq!(bench.spread(20..30, 100), second.map(|flows| flows * 10));
}

#[test]
fn overflow_leaves_a_links_reserve_free_under_every_token_policy_and_its_own_flows_do_not() {
    for policy in ["ordered", "least-loaded", "weighted", "sticky-random"] {
        let text =
            common::links_and_route(&["tokens = 2\nreserve = 2", "tokens = 10\nreserve = 3"]);
        let mut bench = Bench::new(&format!(
            "{SMALL}{text}policy = '{policy}'\nwhen_full = 'drop'\n[[route]]\nto = '198.18.9.9'\nlinks = 'cable'\nwhen_full = 'drop'"
        ));
        assert_eq!(bench.spread(0..20, 100), [2, 7, 0]);
        let own = [1, 2, 3, 4]
            .map(|port| bench.send(udp(&format!("198.18.0.2:{port}"), "198.18.9.9:1"), 100));
        assert_eq!(own, [on(1), on(1), on(1), Verdict::LinksFull]);
    }
}

#[test]
fn hash_shares_by_capacity_and_a_failure_moves_only_that_links_flows() {
    let text = common::links_and_route(&["tokens = 1", "", ""]).replacen("100Mbit", "200Mbit", 1);
    let mut bench = Bench::new(&format!("{SMALL}{text}policy = 'hash'"));
    let before = bench.spread(0..8000, 100);
    assert_shares(before, [0.5, 0.25, 0.25]);
    bench.wait(1000);
    assert_eq!(bench.spread(0..8000, 100), before, "a flow that comes back draws the same link");
    bench.engine.set_link_up(LinkId::new(2), false);
    let after = bench.spread(0..8000, 100);
    assert_shares(
        [after[0] - before[0], after[1] - before[1], after[2]],
        [2.0 / 3.0, 1.0 / 3.0, 0.0],
    );
}

#[test]
fn flows_that_find_every_link_full_can_be_spread_by_capacity() {
    let links = common::links_and_route(&["tokens = 1", "tokens = 1", "tokens = 1"]);
    let links = links.replacen("100Mbit", "200Mbit", 1);
    let mut bench = Bench::new(&format!("{SMALL}{links}when_full = 'spread'"));
    assert_eq!(bench.spread(0..3, 100), [1, 1, 1]);
    let spread = bench.spread(3..8003, 100);
    assert_shares(spread, [0.5, 0.25, 0.25]);
    assert_eq!(bench.each(|link| link.forced), spread.map(|flows| flows as u64));
    assert_eq!(bench.each(|link| link.overflowed), [8002 - spread[0] as u64, 1, 0]);
    bench.wait(1000);
    assert_eq!(bench.each(|link| link.flows), [0, 0, 0]);
}

#[test]
fn threshold_takes_any_burst_while_under_its_target_and_nothing_while_over() {
    let mut bench = bench("threshold", &["target = '1Mbit'", ""]);
    assert_eq!(bench.spread(0..500, 100), [500, 0, 0]);
    bench.wait(100);
    assert_eq!(bench.spread(500..510, 100), [0, 10, 0]);
    bench.wait(100);
    assert_eq!(bench.spread(510..520, 100), [10, 0, 0]);
}

#[test]
fn single_uses_an_alternate_only_while_the_default_link_is_down() {
    let mut bench = bench("single", &["tokens = 1", ""]);
    assert_eq!(bench.spread(0..9, 100), [9, 0, 0]);
    bench.engine.set_link_up(LinkId::new(0), false);
    assert_eq!(bench.spread(0..9, 100), [0, 9, 0]);
    bench.wait(1000);
    assert_eq!(bench.each(|link| link.flows), [0, 0]);
}

#[test]
fn random_tries_just_one_alternate() {
    let mut bench = bench("random", &["tokens = 0", "tokens = 0", "tokens = 9000"]);
    assert_shares(bench.spread(0..8000, 100), [0.5, 0.0, 0.5]);
}

/// Takes the links in turn, and keeps what it was last shown.
struct InTurn(usize);

static SHOWN: parking_lot::Mutex<Vec<Link>> = parking_lot::Mutex::new(Vec::new());

impl Policy for InTurn {
    fn choose(&mut self, _: Duration, _: &Flow, links: &[Link]) -> Option<usize> {
        *SHOWN.lock() = links.to_vec();
        self.0 += 1;
        Some(self.0 % links.len())
    }
}

#[test]
fn a_registered_policy_is_named_in_a_file_and_is_shown_each_link() {
    let file = common::links_and_route(&[
        "tokens = 1\nreserve = 1",
        "tokens = 5\nreserve = 2\nprice = 1.5",
    ]);
    let file = format!("{SMALL}{file}policy = 'in-turn'");
    assert!(file.parse::<Config>().unwrap_err().to_string().contains("cannot be \"in-turn\""));
    assert_eq!(policy::register("in-turn", || InTurn(0)).unwrap().name(), "in-turn");
    for name in ["in-turn", "ordered", "", "Mine", "a,b", "a'b", "1st"] {
        let error = policy::register(name, || InTurn(0)).unwrap_err().to_string();
        assert!(error.contains(&format!("{name:?}")), "{error}");
    }
    let mut bench = Bench::new(&file);
    bench.engine.set_path(LinkId::new(1), Some(Duration::from_millis(30)), Some(0.25));
    assert_eq!(bench.spread(0..6, 100), [3, 3, 0]);
    let seen = |link: &Link| {
        (link.tier, link.flows, link.free_tokens, link.reserve, link.price, link.latency, link.loss)
    };
    assert_eq!(
        Vec::from_iter(SHOWN.lock().iter().map(seen)),
        [
            (0, 2, 0, 0, 0.0, None, None),
            (1, 3, 2, 2, 1.5, Some(Duration::from_millis(30)), Some(0.25))
        ]
    );
}
