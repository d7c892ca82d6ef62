//! Where flows go, with fixed budgets.

use super::*;

#[test]
fn a_hundred_flows_fill_budgets_of_20_and_30_and_the_tokens_come_back() {
    let mut bench = Bench::with(SMALL, &["tokens = 20", "tokens = 30", "tokens = 1000"]);
    assert_eq!(bench.spread(0..100, 100), [20, 30, 50]);
    assert_eq!(bench.spread(20..50, 100), [0, 30, 0]);
    assert_eq!(bench.each(|link| link.tokens), [0, 0, 950]);
    assert_eq!(bench.each(|link| link.overflowed), [80, 50, 0]);
    bench.wait(1000);
    assert_eq!(bench.each(|link| link.tokens), [20, 30, 1000]);
    assert_eq!(bench.spread(100..200, 100), [20, 30, 50]);
}

#[test]
fn a_token_comes_back_never_early_and_at_most_one_interval_late() {
    for (idle, interval) in [(1000, 100), (300, 10), (250, 70), (5, 100), (7000, 3000), (1, 1)] {
        for start in [0, 1, 49, 99, 100] {
            let settings =
                format!("{SMALL}flows.idle = '{idle}ms'\nbudget.interval = '{interval}ms'");
            let mut bench = Bench::with(&settings, &["tokens = 1"]);
            bench.wait(start);
            bench.send(flow(0), 100);
            bench.wait(idle - 1);
            assert_eq!(bench.each(|link| link.flows), [1], "{idle} {interval} {start}");
            bench.wait(interval);
            assert_eq!(bench.each(|link| link.flows), [0], "{idle} {interval} {start}");
        }
    }
}

#[test]
fn a_flow_stays_on_its_alternate_link_when_the_default_has_room_again() {
    let mut bench = Bench::with(SMALL, &["tokens = 1", "tokens = 1"]);
    assert_eq!(bench.spread(0..2, 100), [1, 1, 0]);
    bench.run(1..2, 100, 5);
    assert_eq!(bench.each(|link| link.flows), [0, 1]);
}

#[test]
fn a_pinned_flow_that_wakes_keeps_its_link_and_overdraws_the_budget() {
    let mut bench = Bench::with("flows = { max = 9, pin = '10m' }", &["tokens = 1", "tokens = 9"]);
    bench.send(flow(0), 100);
    bench.wait(599_000);
    assert_eq!((bench.engine.pinned(), bench.send(flow(1), 100)), (1, on(0)));
    assert_eq!(bench.send(flow(0), 100), on(0));
    assert_eq!(bench.each(|link| (link.flows, link.tokens)), [(2, 0), (0, 9)]);
    bench.wait(1000);
    assert_eq!((bench.each(|link| link.flows), bench.engine.pinned()), (vec![0, 0], 2));

    bench.wait(599_001);
    assert_eq!(
        [1, 0].map(|number| bench.send(flow(number), 100)),
        [on(0), on(1)],
        "the pins have lapsed"
    );
    bench.wait(800_000);
    assert_eq!(bench.engine.pinned(), 0);
}

#[test]
fn with_every_link_full_the_default_link_carries_a_flow_or_it_is_dropped() {
    let text = format!("{SMALL}{}", common::links_and_route(&["tokens = 1", "tokens = 1"]));
    let mut bench = Bench::new(&text);
    assert_eq!(bench.spread(0..5, 100), [4, 1, 0]);
    assert_eq!(bench.each(|link| (link.forced, link.overflowed)), [(3, 1), (0, 0)]);

    let mut bench = Bench::new(&format!("{text}when_full = 'drop'"));
    assert_eq!(
        [0, 1, 2].map(|number| bench.send(flow(number), 100)),
        [on(0), on(1), Verdict::LinksFull]
    );
    bench.wait(1000);
    assert_eq!(bench.send(flow(2), 100), on(0));
}

#[test]
fn a_full_table_evicts_no_active_flow_and_sends_new_ones_untracked_on_the_default_link() {
    let mut bench = Bench::with("flows = { max = 10, pin = '1s' }", &["tokens = 4", "tokens = 99"]);
    assert_eq!(bench.spread(0..10, 100), [4, 6, 0]);
    assert!(
        (10..999).all(|number| bench.send(flow(number), 100) == Verdict::Untracked(LinkId::new(0)))
    );
    assert_eq!(bench.spread(4..10, 100), [0, 6, 0]);
    bench.wait(1000);
    assert_eq!(bench.spread(10..20, 100), [4, 6, 0]);
}

#[test]
fn a_link_that_goes_down_loses_its_own_flows_and_they_do_not_return() {
    let mut bench = Bench::with(SMALL, &["tokens = 2", "tokens = 2", "tokens = 9"]);
    bench.run(0..5, 100, 1);
    bench.engine.set_link_up(LinkId::new(1), false);
    let links = |bench: &mut Bench| [0, 1, 2, 3, 4, 5].map(|number| bench.send(flow(number), 100));
    assert_eq!(links(&mut bench), [0, 0, 2, 2, 2, 2].map(on));
    assert_eq!(bench.each(|link| (link.flows, link.tokens)), [(2, 0), (0, 0), (4, 5)]);
    bench.engine.set_link_up(LinkId::new(1), true);
    assert_eq!(links(&mut bench), [0, 0, 2, 2, 2, 2].map(on));

    (0..3).for_each(|link| _ = bench.engine.set_link_up(LinkId::new(link), false));
    assert_eq!(links(&mut bench), [Verdict::LinksDown; 6]);
}

#[test]
fn the_longest_prefix_wins_and_a_link_carries_only_the_families_that_it_has() {
    let mut bench = Bench::new(
        "flows.max = 99
        link = [
          { name = 'a', interface = 'a', via = '198.18.1.2', capacity = '1Gbit' },
          { name = 'b', interface = 'b', via = ['198.18.2.2', 'fd00:2::2'], capacity = '1Gbit' },
        ]
        route = [
          { to = ['198.19.0.0/16', '198.19.7.7', 'fd00::/8'], links = ['a', 'b'] },
          { to = '198.19.7.0/24', links = 'b' },
        ]",
    );
    let to = ["198.19.6.255:1", "198.19.7.0:1", "198.19.7.7:1", "198.19.7.8:1", "198.18.9.9:1"];
    let verdicts = to.map(|to| bench.send(udp("198.18.0.2:1", to), 100));
    assert_eq!(verdicts, [on(0), on(1), on(0), on(1), Verdict::NoRoute]);
    assert_eq!(bench.send(udp("[fd00::2]:1", "[fd00:19::1]:1"), 100), on(1));
    assert_eq!(bench.send(udp("[::198.18.0.2]:1", "[::198.19.0.1]:1"), 100), Verdict::NoRoute);
    assert_eq!(bench.each(|link| link.overflowed), [0, 0]);
}

#[test]
fn a_route_can_make_one_flow_of_a_pair_of_hosts_or_of_a_source() {
    let packets = [
        udp("198.18.0.2:1", "198.19.0.1:1"),
        udp("198.18.0.2:2", "198.19.0.1:9"),
        udp("198.18.0.2:1", "198.19.0.2:1"),
        udp("198.18.0.3:1", "198.19.0.1:1"),
    ];
    for (key, flows) in [("flow", 4), ("hosts", 3), ("source", 2)] {
        let mut bench =
            Bench::new(&format!("{SMALL}{}key = '{key}'", common::links_and_route(&[""])));
        packets.iter().for_each(|&packet| _ = bench.send(packet, 100));
        assert_eq!(bench.each(|link| link.flows), [flows], "{key}");
    }
}

#[test]
fn time_may_jump_by_years() {
    let mut bench =
        Bench::with("flows = { max = 50, pin = '1h' }", &["tokens = 20", "tokens = 30"]);
    for year in 1..4 {
        assert_eq!(bench.spread(year * 50..year * 50 + 50, 100), [20, 30, 0]);
        bench.now += Duration::from_secs(365 * 86_400);
        bench.engine.tick(bench.now);
        assert_eq!((bench.each(|link| link.flows), bench.engine.pinned()), (vec![0, 0], 0));
    }
}

#[test]
fn the_grade_of_service_follows_equations_1_and_2() {
    // In order of arrival: 300, 400, 200, 500 and 100 kbit/s against a target of 1000. The first
    // three fit; the last would too, but the equations stop at the first that does not.
    let mut bench = Bench::with(SMALL, &["target = '1Mbit'\ntokens = 4", "target = '90kbit'", ""]);
    for _ in 0..30 {
        for (number, kbits) in (0..).zip([300, 400, 200, 500, 100]) {
            bench.send(flow(number), kbits * 100 / 8);
            bench.wait(20);
        }
    }
    let grades = bench.engine.survey().grades(bench.now);
    let pairs: Vec<_> = grades.links.iter().map(|grade| (grade.flows, grade.traffic)).collect();
    assert_eq!(pairs, [(2.0 / 5.0, 600.0 / 1500.0), (1.0, 1.0), (0.0, 0.0)]);
    assert_eq!(grades.overall, grades.links[0]);
}
