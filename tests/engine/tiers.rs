//! How the links of a tier share flows.

use super::*;

fn bench(links: &[&str], route: &str) -> Bench {
    Bench::new(&format!("{SMALL}{}{route}", common::tier_and_route(links)))
}

/// Lets flows begin, so many in each tenth of a second, that then send and receive so many bytes in each. Gives their links.
fn play(
    bench: &mut Bench,
    mut begin: impl FnMut(u32) -> u32,
    bytes: [u32; 2],
    ticks: u32,
) -> Vec<u8> {
    let (mut flows, mut links) = (0, Vec::new());
    for tick in 0..ticks {
        flows += begin(tick);
        links.clear();
        for number in 0..flows {
            let link = bench.send(flow(number), bytes[0]).link().unwrap();
            let reply = Packet::new(flow(number).reversed(), bytes[1]);
            bench.workers[0].receive(bench.now, link, &[reply]);
            links.push(link.index() as u8);
        }
        bench.wait(100);
    }
    links
}

#[test]
fn every_token_policy_fills_a_tier_evenly_and_overflows_only_when_all_of_it_is_full() {
    for policy in ["ordered", "least-loaded", "weighted", "sticky-random"] {
        let links = ["tokens = 10", "tokens = 30\nreserve = 5", "tokens = 9\nreserve = 2"];
        let mut bench = bench(&links, &format!("policy = '{policy}'"));
        assert_eq!(bench.spread(0..20, 100), [5, 15, 0], "{policy}");
        assert_eq!(bench.spread(20..40, 100), [5, 15, 0], "{policy}");
        assert_eq!(bench.each(|link| link.overflowed), [0, 0, 0], "{policy}");
        assert_eq!(bench.spread(40..47, 100), [0, 0, 7], "{policy}");
        // What no link has room for is shared too.
        assert_eq!(bench.spread(47..87, 100), [10, 30, 0], "{policy}");
        assert_eq!(bench.each(|link| link.overflowed), [7, 7, 0], "{policy}");
    }
}

#[test]
fn the_baselines_that_go_in_order_share_a_tier_too() {
    for policy in ["single", "threshold"] {
        let mut bench =
            bench(&["target = '20%'", "target = '60%'", ""], &format!("policy = '{policy}'"));
        assert_eq!(bench.spread(0..40, 100), [10, 30, 0], "{policy}");
    }
}

#[test]
fn a_later_tier_shares_overflow_and_keeps_its_reserves() {
    let links = common::links_and_route(&["tokens = 2", "tokens = 9\nreserve = 4", "tokens = 9"]);
    let links = links.replace(r#""cable", "lte""#, r#"["cable", "lte"]"#);
    let mut bench = Bench::new(&format!("{SMALL}{links}when_full = 'drop'"));
    assert_eq!(bench.spread(0..10, 100), [2, 4, 4]);
    assert_eq!(bench.spread(10..30, 100), [0, 1, 5]);
}

#[test]
fn light_flows_load_unequal_links_alike_by_the_direction_that_they_use() {
    // The first sends a quarter of what the second does, and receives four times as much.
    let links = ["target = '20%'\ndownload = '400Mbit'", "download = '25Mbit'", ""];
    // Each flow has 100 kbit/s, and they come to 60% of the targets.
    for (bytes, shares) in [([1250, 0], [120, 480]), ([10, 1250], [480, 120])] {
        let placed = play(&mut bench(&links, ""), |_| 3, bytes, 200);
        let counts = [0, 1].map(|link| placed.iter().filter(|&&own| own == link).count());
        assert_eq!(counts[0] + counts[1], 600);
        assert!(counts[0].abs_diff(shares[0]) <= 12, "{counts:?}");
    }
}

#[test]
fn a_few_heavy_flows_take_turns_whether_they_come_together_or_apart() {
    for download in ["download = '100Mbit'", ""] {
        for apart in [0, 3, 50] {
            let begin = |tick| (0..4).filter(|flow| flow * apart == tick).count() as u32;
            let placed = play(&mut bench(&[download; 3], ""), begin, [100, 250_000], 160);
            let pairs = [placed[0] + placed[1], placed[2] + placed[3]];
            assert_eq!(pairs, [1, 1], "{apart} {download}: {placed:?}");
        }
    }
}

#[test]
fn a_link_that_another_route_loads_gets_fewer_flows() {
    let mut bench = bench(&["", "", ""], "");
    for _ in 0..10 {
        bench.workers[0].bypass(LinkId::new(0), 750_000);
        bench.wait(100);
    }
    // About 20 and 80 Mbit/s are free.
    assert_eq!(bench.spread(0..20, 100), [4, 16, 0]);
}

#[test]
fn a_tier_is_graded_against_its_targets_together() {
    let links = ["target = '1Mbit'\ntokens = 10", "target = '1Mbit'\ntokens = 10", ""];
    for (flows, above) in [(20, 0.0), (25, 0.2)] {
        let mut bench = bench(&links, "");
        play(&mut bench, |tick| u32::from(tick < flows), [1200, 0], 60);
        let grades = bench.engine.survey().grades(bench.now);
        assert_eq!(grades.overall.flows, above);
    }
}
