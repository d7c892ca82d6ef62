//! What becomes of silent flows.

use sapor_core::engine::{Search, State, limit_pins};

use super::*;

const MINUTE: u64 = 60_000;
const ONE_TOKEN: [&str; 2] = ["tokens = 1", "tokens = 99999"];

fn tcp(number: u32) -> Flow {
    let like = flow(number);
    Flow::new(6, like.source(), like.destination()).unwrap()
}

impl Bench {
    fn open(&mut self, flow: Flow) -> Verdict {
        let mut verdicts = Vec::new();
        self.workers[0].route(
            self.now,
            &[Packet { is_syn: true, ..Packet::new(flow, 60) }],
            &mut verdicts,
        );
        verdicts[0]
    }

    /// Opens connections, each of which sends a second packet at once.
    fn connect(&mut self, numbers: std::ops::Range<u32>) {
        for number in numbers {
            let link = self.open(tcp(number));
            assert!(matches!(link, Verdict::Link(_)), "{number}: {link:?}");
            self.send(tcp(number), 100);
        }
    }

    /// Which of these connections are still known to be on the second link, while the first has room.
    fn remembered(&mut self, numbers: std::ops::Range<u32>) -> Vec<u32> {
        self.engine.set_link_up(LinkId::new(0), true);
        numbers.filter(|&number| self.send(tcp(number), 100) == on(1)).collect()
    }
}

/// A table whose flows all take the second link, until [`Bench::remembered`] asks.
fn crowded(max: u32) -> Bench {
    let mut bench =
        Bench::with(&format!("flows.max = {max}"), &["tokens = 999999", "tokens = 999999"]);
    bench.engine.set_link_up(LinkId::new(0), false);
    bench
}

#[test]
fn a_paused_flow_keeps_its_link_for_as_long_as_a_nat_would_know_it() {
    for (settings, paused, silence) in [
        ("", tcp(1), 124 * MINUTE),
        ("", flow(1), 5 * MINUTE),
        ("budget.rule = 'paper'", tcp(1), 1000),
        ("flows.pin = '3s'", tcp(1), 3000),
        ("forwarder = { io = 'kernel', interfaces = 'lan0' }", tcp(1), 1000),
    ] {
        let mut bench = Bench::with(&format!("{SMALL}{settings}"), &ONE_TOKEN);
        assert_eq!([flow(0), paused].map(|own| bench.send(own, 100)), [on(0), on(1)]);
        bench.wait(silence - 1);
        assert_eq!(bench.send(paused, 100), on(1), "{settings}");
        bench.wait(silence + 101);
        assert_eq!(bench.send(paused, 100), on(0), "{settings}");
    }
}

#[test]
fn a_new_connection_is_not_held_to_the_link_of_an_old_one_with_its_ports() {
    let mut bench = Bench::with(SMALL, &ONE_TOKEN);
    bench.connect(0..2);
    bench.wait(2000);
    assert_eq!(bench.open(tcp(1)), on(0));
}

#[test]
fn after_an_outage_only_a_tcp_connection_stays_on_the_costly_link_through_a_pause() {
    for key in ["flow", "source"] {
        let text = format!("{SMALL}{}key = '{key}'", common::links_and_route(&["", ""]));
        let mut bench = Bench::new(&text);
        bench.engine.set_link_up(LinkId::new(0), false);
        bench.connect(0..1);
        bench.send(flow(1), 100);
        bench.engine.set_link_up(LinkId::new(0), true);
        bench.wait(2000);
        assert_eq!([tcp(0), flow(1)].map(|own| bench.send(own, 100)), [on(1), on(0)]);
        bench.wait(2000);
        assert_eq!(bench.open(tcp(2)), on(0), "{key}");
    }
}

#[test]
fn the_oldest_silent_flows_give_way_and_new_ones_are_tracked() {
    let mut bench = crowded(160);
    for batch in 0..100 {
        bench.connect(batch * 5..batch * 5 + 5);
        bench.wait(1100);
    }
    assert_eq!(bench.remembered(350..500).len(), 150);

    let mut bench = crowded(16_000);
    for batch in 0..100 {
        bench.connect(batch * 500..batch * 500 + 500);
        bench.wait(1100);
    }
    assert_eq!(bench.remembered(38_000..50_000).len(), 12_000);
}

#[test]
fn a_flood_of_lone_packets_pushes_out_no_paused_connection() {
    for max in [1000, 20_000] {
        let mut bench = crowded(max);
        bench.connect(0..max * 3 / 4);
        bench.wait(2000);
        for tick in 1..50 {
            (tick * max..tick * max + max / 2).for_each(|number| _ = bench.open(tcp(number)));
            bench.wait(100);
        }
        bench.wait(1500);
        bench.connect(max * 99..max * 99 + max / 20);
        assert_eq!(bench.remembered(0..max * 3 / 4).len() as u32, max * 3 / 4);
    }
}

#[test]
fn silent_flows_take_no_more_memory_than_they_are_given() {
    let mut bench = crowded(100_000);
    limit_pins(&bench.workers[0], 100 * Engine::BYTES_PER_FLOW as u64);
    for batch in 0..20 {
        bench.connect(batch * 20..batch * 20 + 20);
        bench.wait(1100);
    }
    assert_eq!(bench.engine.pinned(), 100);
    assert_eq!(bench.remembered(0..400), Vec::from_iter(300..400));
}

#[test]
fn a_flow_that_began_while_the_table_was_full_keeps_its_link_once_it_is_tracked() {
    let mut bench = Bench::with("flows.max = 100", &ONE_TOKEN);
    bench.spread(0..100, 100);
    let late = [flow(100), tcp(101)];
    assert_eq!(late.map(|own| bench.send(own, 100)), [Verdict::Untracked(LinkId::new(0)); 2]);
    bench.run(0..1, 100, 2);
    assert_eq!(late.map(|own| bench.send(own, 100)), [on(0); 2]);
    assert_eq!(bench.send(flow(102), 100), on(1));
}

#[test]
fn an_entry_is_not_reused_until_a_worker_has_dropped_all_of_its_guards() {
    let tracker = sapor_core::engine::Tracker::new(1, 1, [1, 2, 3, 4]).unwrap();
    let key =
        |number| sapor_core::engine::Key::new(&flow(number), 0, sapor_core::config::FlowKey::Flow);
    let has_room = || matches!(tracker.search(&tracker.enter(0), &key(1)), Search::Vacant(_));
    let (first, outer) = (key(0), tracker.enter(0));
    let Search::Vacant(vacancy) = tracker.search(&outer, &first) else { panic!("no room") };
    let index = vacancy.fill(State::GONE).unwrap();
    let inner = tracker.enter(0);
    let mut limbo = tracker.limbo();
    tracker.retire(&mut limbo, index);
    for guard in [outer, inner] {
        tracker.reclaim(&mut limbo);
        assert!(!has_room());
        drop(guard);
    }
    tracker.reclaim(&mut limbo);
    assert!(has_room());
}
