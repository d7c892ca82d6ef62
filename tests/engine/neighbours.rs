//! Routers that overflow to each other.

use super::*;

/// Each has a link of its own, and then one to each other router in turn. None has a token.
fn routers(count: usize, tokens: &str) -> Vec<Bench> {
    let links = [vec!["tokens = 0"], vec![tokens; count - 1]].concat();
    (0..count).map(|_| Bench::with(SMALL, &links)).collect()
}

fn send_by(bench: &mut Bench, flow: Flow, link: Option<u8>) -> Verdict {
    let mut packet = Packet::new(flow, 100);
    packet.came_by = link.map(LinkId::new);
    let mut verdicts = Vec::new();
    bench.workers[0].route(bench.now, &[packet], &mut verdicts);
    verdicts[0]
}

/// The routers that a packet crosses from the first, until one sends it by its own link.
fn path(routers: &mut [Bench], flow: Flow) -> Vec<usize> {
    let (mut path, mut came_by) = (vec![0], None);
    while let at = path[path.len() - 1]
        && let link @ 1.. = send_by(&mut routers[at], flow, came_by).link().unwrap().index()
    {
        assert!(path.len() < 64, "{path:?}");
        path.push((at + link) % routers.len());
        came_by = Some((routers.len() - link) as u8);
    }
    path
}

#[test]
fn a_flow_overflows_once_however_many_routers_are_full() {
    for count in [2, 3] {
        let mut routers = routers(count, "tokens = 99");
        for number in [0, 1, 0, 1] {
            assert_eq!(path(&mut routers, flow(number)), [0, 1]);
        }
    }
}

#[test]
fn a_neighbours_flow_fails_over_but_never_back() {
    let mut routers = routers(3, "tokens = 99");
    assert_eq!(path(&mut routers, flow(0)), [0, 1]);
    routers[1].engine.set_link_up(LinkId::new(0), false);
    assert_eq!(path(&mut routers, flow(0)), [0, 1, 2]);
    routers[1].engine.set_link_up(LinkId::new(1), false);
    assert_eq!(send_by(&mut routers[1], flow(0), Some(2)), Verdict::LinksDown);
}

#[test]
fn a_flow_that_another_kind_of_router_sends_back_stays_on_the_default_link() {
    let mut bench = routers(2, "tokens = 99").remove(0);
    assert_eq!(bench.send(flow(0), 100), on(1));
    assert_eq!(send_by(&mut bench, flow(0), Some(1)), Verdict::Forced(LinkId::new(0)));
    assert_eq!(bench.send(flow(0), 100), on(0));
    assert_eq!(bench.each(|link| link.flows), [1, 0]);
}

#[test]
fn what_the_default_link_sends_back_costs_nothing_on_the_others() {
    let mut bench = Bench::with(SMALL, &["tokens = 9", "tokens = 9"]);
    assert_eq!(send_by(&mut bench, flow(0), Some(0)), Verdict::NoRoute);
    assert_eq!(bench.each(|link| link.flows), [0, 0]);
}

#[test]
fn a_flow_that_has_overflowed_leaves_the_reserve_of_the_default_link_free() {
    let file = common::links_and_route(&["tokens = 5\nreserve = 2", "tokens = 9"])
        + "when_full = 'drop'\n";
    let mut bench = Bench::new(&format!("{SMALL}{file}"));
    let verdicts = [0, 1, 2, 3].map(|number| send_by(&mut bench, flow(number), Some(1)));
    assert_eq!(verdicts, [on(0), on(0), on(0), Verdict::LinksFull]);
    assert_eq!(bench.spread(4..7, 100), [2, 1, 0]);
    let mut bench = Bench::new(&format!("{SMALL}{file}overflowed = true"));
    assert_eq!(bench.spread(0..9, 100), [3, 0, 0]);
}
