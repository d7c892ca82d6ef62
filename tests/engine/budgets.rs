//! Adaptive budgets: the paper's rule, and what holds under either. `sustained.rs` has the other.

use rand::{RngExt, SeedableRng};

use super::*;

#[test]
fn the_free_tokens_are_the_room_under_the_target_over_the_mean_rate() {
    let mut bench = Bench::with(PAPER, &["target = '10Mbit'"]);
    assert_eq!(bench.each(|link| link.tokens), [100], "an empty link assumes `flow_rate`");
    bench.run(0..10, 3000, 5);
    let link = &bench.engine.links()[0];
    assert_eq!(
        (link.load.to_string(), link.mean_flow_rate.to_string()),
        ("2.4 Mbit/s".into(), "240 kbit/s".into())
    );
    assert_eq!(link.tokens, (10_000 - 2400) / 240);
}

#[test]
fn an_empty_link_always_has_a_token() {
    let mut bench = Bench::with(PAPER, &["target = '1kbit'", ""]);
    assert_eq!(bench.spread(0..2, 1500), [1, 1, 0]);
    bench.run(0..1, 60_000, 2);
    bench.wait(900);
    assert_eq!(bench.each(|link| (link.flows, link.tokens))[0], (0, 1));
}

#[test]
fn a_burst_of_syns_mints_no_tokens() {
    // Half full, with flows of 1 Mbit/s: room for 40 more, however light they look at first.
    let mut bench = Bench::with(PAPER, &["", "tokens = 9999"]);
    bench.run(0..40, 12_500, 5);
    let mut admitted = 0;
    for round in 1..=5 {
        admitted += bench.spread(round * 1000..round * 1000 + 500, 60)[0];
        bench.spread(0..40, 12_500);
        bench.wait(100);
    }
    assert_eq!(admitted, 40);
}

#[test]
fn a_burst_of_syns_on_an_empty_link_is_held_to_the_assumed_rate() {
    let mut bench = Bench::with(PAPER, &["target = '10Mbit'", "tokens = 9999"]);
    let rounds = (0..5).map(|round| {
        let admitted = bench.spread(round * 500..round * 500 + 500, 60)[0];
        bench.wait(100);
        admitted
    });
    assert_eq!(rounds.collect::<Vec<_>>(), [100, 0, 0, 0, 0]);
}

#[test]
fn flows_that_have_just_ended_mint_no_tokens_for_the_next_burst() {
    // Flows of 1 Mbit/s, and then 0.9 s of silence. 80 more would fit; the smoothed mean says 2000.
    let mut bench = Bench::with(PAPER, &["", "tokens = 9999"]);
    bench.run(0..40, 12_500, 50);
    bench.wait(800);
    assert_eq!(bench.each(|link| link.flows), [40, 0]);
    let admitted = bench.spread(1000..5000, 60)[0];
    assert!((80..=110).contains(&admitted), "{admitted}");
}

#[test]
fn flows_of_one_packet_soon_stop_overflowing_from_a_link_that_has_room() {
    // One video of 30 Mbit/s on a target of 80, and a hundred DNS queries a second.
    let mut bench = Bench::with(PAPER, &["", ""]);
    let mut overflowed = 0;
    for step in 1..200 {
        bench.send(flow(0), 375_000);
        let spread = bench.spread(step * 10..step * 10 + 10, 80);
        overflowed += if step > 100 { spread[1] } else { 0 };
        bench.wait(100);
    }
    assert_eq!(overflowed, 0);
}

#[test]
fn the_smaller_of_the_two_directions_budgets_holds() {
    for (up, down, budget) in [(1250, 50_000, 40), (12_500, 1250, 80)] {
        let mut bench = Bench::with(PAPER, &["download = '200Mbit'"]);
        for _ in 0..50 {
            bench.spread(0..10, up);
            let replies: Vec<_> =
                (0..10).map(|number| Packet::new(flow(number).reversed(), down)).collect();
            bench.workers[0].receive(bench.now, LinkId::new(0), &replies);
            bench.wait(100);
        }
        assert_eq!(bench.each(|link| link.flows + link.tokens), [budget]);
    }
}

#[test]
fn a_download_keeps_the_token_of_a_silent_request_only_where_downloads_have_a_budget() {
    for (link, flows) in [("download = '100Mbit'", 1), ("", 0)] {
        let mut bench = Bench::with(SMALL, &[link]);
        bench.send(flow(0), 100);
        for _ in 0..50 {
            bench.workers[0].receive(
                bench.now,
                LinkId::new(0),
                &[Packet::new(flow(0).reversed(), 12_500)],
            );
            bench.wait(100);
        }
        assert_eq!(
            bench.each(|link| (link.flows, link.download_load.to_string())),
            [(flows, "1 Mbit/s".into())]
        );
    }
}

/// Offers twice a target of 20 Mbit/s in flows of exponential rates and lengths. From 60 s on the
/// rates are three times as high, those of running flows too if `at_once`. Gives the share of its
/// target that the default link carried in the 40 s before and, after 20 s, in the 40 s after.
fn carried_shares(rule: &str, seed: u64, download: bool, at_once: bool) -> [f64; 2] {
    let link = if download { "target = '20%'\ndownload = '100Mbit'" } else { "target = '20%'" };
    let mut bench = Bench::with(rule, &[link, "tokens = 99_999"]);
    let mut random = rand_pcg::Pcg64::seed_from_u64(seed);
    // 400 flows of 100 kbit/s for 5 s each; every one sends each 50 ms.
    let mut flows = Vec::new();
    let mut next_arrival = 0.0;
    let mut count = 0;
    let mut carried = [0.0; 2];
    for step in 0..12_000 {
        let now = f64::from(step) / 100.0;
        while next_arrival <= now {
            let bytes = common::exponential(&mut random, 625.0);
            flows.push((flow(count), now, now + common::exponential(&mut random, 5.0), bytes));
            next_arrival += common::exponential(&mut random, 1.0 / 80.0);
            count += 1;
        }
        flows.retain(|&(_, _, end, _)| now < end);
        for &(flow, start, _, bytes) in
            flows.iter().filter(|flow| (step - (flow.1 * 100.0).round() as u32).is_multiple_of(5))
        {
            let tripled = if at_once { now >= 60.0 } else { start >= 60.0 };
            let bytes = (bytes * if tripled { 3.0 } else { 1.0 } + random.random::<f64>()) as u32;
            let Verdict::Link(link) = bench.send(flow, if download { 40 } else { bytes }) else {
                panic!()
            };
            if download {
                bench.workers[0].receive(bench.now, link, &[Packet::new(flow.reversed(), bytes)]);
            }
            if link.index() == 0 && now % 60.0 >= 20.0 {
                carried[now as usize / 60] += f64::from(bytes) * 8.0 / 40.0 / 20e6;
            }
        }
        bench.wait(10);
    }
    carried
}

#[test]
fn at_twice_the_target_the_default_link_carries_its_target_also_after_rates_triple() {
    for (rule, seed) in
        [PAPER, SMALL].into_iter().flat_map(|rule| (0..5).map(move |seed| (rule, seed)))
    {
        for (download, at_once) in [(false, false), (false, true), (true, false), (true, true)] {
            let shares = carried_shares(rule, seed, download, at_once);
            println!("seed {seed}, download {download}, at once {at_once}: {shares:.3?}");
            assert!(shares.iter().all(|share| (0.90..=1.06).contains(share)), "{shares:?}");
        }
    }
}

#[test]
fn a_flow_that_fills_the_link_shuts_it_within_one_interval() {
    let mut bench = Bench::with(PAPER, &["target = '10Mbit'", ""]);
    bench.run(0..50, 125, 3);
    bench.spread(0..50, 125);
    bench.send(flow(0), 140_000);
    bench.wait(100);
    assert_eq!(bench.spread(50..60, 60), [0, 10, 0]);
}

#[test]
fn settled_bytes_reported_in_bulk_give_the_budget_that_packets_would() {
    let [mut each, mut bulk] = [(); 2].map(|()| Bench::with(SMALL, &["target = '10Mbit'"]));
    each.run(0..10, 3000, 5);
    bulk.run(0..10, 3000, 1);
    for step in 0..40 {
        if step % 8 == 0 {
            bulk.spread(0..10, 0);
        }
        bulk.workers[0].carry(LinkId::new(0), 30_000, 0);
        bulk.wait(100);
    }
    assert_eq!(bulk.engine.links(), each.engine.links());
}
