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

/// The routers that a packet crosses from the first, and whether the last sends it by its own link.
fn path(routers: &mut [Bench], flow: Flow) -> (Vec<usize>, bool) {
    let (mut path, mut came_by) = (vec![0], None);
    loop {
        let at = path[path.len() - 1];
        let link = send_by(&mut routers[at], flow, came_by).link().map(LinkId::index);
        let Some(link @ 1..) = link else { return (path, link.is_some()) };
        assert!(path.len() < 16, "it goes round: {path:?}");
        path.push((at + link) % routers.len());
        came_by = Some((routers.len() - link) as u8);
    }
}

#[test]
fn a_flow_overflows_once_however_many_routers_are_full() {
    for count in [2, 3] {
        let mut routers = routers(count, "tokens = 99");
        for number in [0, 1, 0, 1] {
            assert_eq!(path(&mut routers, flow(number)), (vec![0, 1], true));
        }
    }
}

#[test]
fn no_packet_goes_round_whichever_links_of_their_own_the_routers_have_lost() {
    for count in [2, 3] {
        let mut routers = routers(count, "tokens = 99");
        for lost in 0..1 << count {
            let is_up = |router: usize| lost >> router & 1 == 0;
            for (at, router) in routers.iter_mut().enumerate() {
                router.engine.set_link_up(LinkId::new(0), is_up(at));
            }
            for running_or_new in [0, 1 + lost] {
                assert_eq!(path(&mut routers, flow(running_or_new)), (vec![0, 1], is_up(1)));
            }
        }
    }
}

#[test]
fn no_packet_goes_round_routers_whose_own_links_cannot_carry_it() {
    let file = common::links_and_route(&["", "", ""]).replace(", 'fd00:1::2'", "");
    let mut routers = [(); 3].map(|()| Bench::new(&format!("{SMALL}{file}")));
    assert_eq!(path(&mut routers, flow(1)), (vec![0, 1], false));
}

#[test]
fn a_route_of_overflowed_flows_has_no_later_links() {
    let file = common::links_and_route(&["", ""]) + "overflowed = true";
    assert!(file.parse::<Config>().unwrap_err().to_string().contains("only default links"));
}

#[test]
fn a_flow_that_comes_round_by_another_link_is_not_sent_round_again() {
    let mut bench = routers(3, "tokens = 99").remove(0);
    assert_eq!(bench.send(flow(0), 100), on(1));
    assert_eq!(send_by(&mut bench, flow(0), Some(2)), Verdict::Forced(LinkId::new(0)));
    assert_eq!(bench.send(flow(0), 100), on(0));
}

#[test]
fn a_rule_without_the_link_to_a_neighbour_lets_its_flows_overflow() {
    let file = common::links_and_route(&["tokens = 0", "tokens = 9", "tokens = 9"]);
    let rule = "[[route]]\nprotocol = 'udp'\nlinks = ['fibre', 'cable']";
    let mut bench = Bench::new(&format!("{SMALL}{file}{rule}"));
    assert_eq!([(); 2].map(|()| send_by(&mut bench, flow(0), Some(2))), [on(1); 2]);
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
    let file = common::links_and_route(&["tokens = 5\nreserve = 2"]);
    let mut bench = Bench::new(&format!("{SMALL}{file}when_full = 'drop'\noverflowed = true"));
    assert_eq!(bench.spread(0..9, 100), [3, 0, 0]);
}
