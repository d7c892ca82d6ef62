//! What a scan makes of conntrack's rows.

use sapor_core::config::LinkId;
use sapor_core::controller::{Event, Mode};
use sapor_core::gateway::InForce;
use sapor_core::wire::protocol;

use crate::router::{HOST, OWN, Router, SERVER, config};

const OVERFLOWING: [&str; 2] = ["tokens = 0", "tokens = 9"];
const ONLY_FIBRE: &str = "[[route]]\nfrom = '198.18.0.2'\nlinks = 'fibre'";

#[test]
fn connections_outlast_three_seconds_without_a_carrier_and_a_straggler_is_ended_later() {
    let mut router = Router::new(&["", ""], "");
    router.call(HOST, SERVER);
    router.unplug(Some(0));
    router.call(HOST, SERVER);
    router.wait(29);
    assert_eq!(router.links(), [0, 1]);
    router.wait(1);
    assert_eq!(router.links(), [1]);

    // The router itself may be trying the link on purpose.
    for from in [HOST, OWN[0]] {
        let flow = router.flow(protocol::TCP, from, SERVER);
        router.add_row(flow, 0);
    }
    router.wait(1);
    assert_eq!(router.links(), [1, 0]);
    assert_eq!(router.rows[1].as_sent[0].source().ip().to_string(), OWN[0]);
}

#[test]
fn failback_ends_what_an_outage_displaced_and_not_what_overflowed() {
    let mut router = Router::new(&["tokens = 2", "tokens = 9"], "failback = '1s'");
    assert_eq!([0; 3].map(|_| router.call(HOST, SERVER)), ["fibre", "fibre", "cable"]);
    router.command(0, Mode::Down);
    assert_eq!(router.call("198.18.0.3", SERVER), "cable");
    router.command(0, Mode::Up);
    for _ in 0..50 {
        (0..router.rows.len()).for_each(|row| router.speak(row, 1000));
        router.wait(1);
    }
    let sources = router.rows.iter().map(|row| row.as_sent[0].source().ip().to_string());
    assert_eq!(sources.collect::<Vec<_>>(), [HOST]);
}

#[test]
fn a_reload_or_a_start_ends_the_connections_that_a_new_rule_forbids_their_link() {
    let mut router = Router::new(&OVERFLOWING, "");
    [HOST, "198.18.0.3"].iter().for_each(|host| _ = router.call(host, SERVER));
    router.wait(1);
    let restarted = Router::adopting(config(&OVERFLOWING, ONLY_FIBRE), router.rows.clone());
    router.reload(&config(&OVERFLOWING, ONLY_FIBRE));
    router.scan();
    for Router { rows, .. } in [router, restarted] {
        let sources = rows.iter().map(|row| row.as_sent[0].source().ip().to_string());
        assert_eq!(sources.collect::<Vec<_>>(), ["198.18.0.3"]);
    }
}

#[test]
fn a_scan_by_the_old_rules_does_not_spare_a_connection_from_the_new() {
    let mut router = Router::new(&OVERFLOWING, "");
    router.call(HOST, SERVER);
    router.wait(1);
    router.reload_as_a_scan_begins(&config(&OVERFLOWING, ONLY_FIBRE));
    router.scan();
    assert_eq!(router.links(), [0; 0]);
}

#[test]
fn a_scan_that_a_new_layout_overtakes_ends_nothing() {
    let mut router = Router::new(&OVERFLOWING, ONLY_FIBRE);
    let flow = router.flow(protocol::TCP, HOST, SERVER);
    router.add_row(flow, 1);
    let layout = Router::new(&OVERFLOWING, ONLY_FIBRE).layout();
    router.scan_around(|own| own.shared.put_in_force(InForce { layout, ..own.shared.in_force() }));
    assert_eq!(router.links(), [1]);
    router.scan();
    assert_eq!(router.links(), [0; 0]);
}

#[test]
fn a_start_takes_connections_for_silent_and_a_forwarded_port_holds_a_token_but_no_probe_does() {
    let mut router = Router::new(&["", ""], "");
    for (protocol, from, to) in [(protocol::TCP, SERVER, HOST), (protocol::ICMP, OWN[1], SERVER)] {
        let flow = router.flow(protocol, from, to);
        router.add_row(flow, 1);
    }
    let mut router = Router::adopting(config(&["", ""], ""), router.rows);
    router.wait(1);
    assert_eq!(router.holders(), [0, 0]);
    (0..2).for_each(|row| router.speak(row, 1000));
    router.wait(1);
    assert_eq!(router.holders(), [0, 1]);
}

#[test]
fn the_controller_is_told_which_flows_are_answered() {
    let mut router = Router::new(&["", ""], "");
    [SERVER, "198.19.0.2"].iter().for_each(|to| _ = router.call(HOST, to));
    router.wait(1);
    router.speak(0, 1000);
    // A lone packet from a far end that hears nothing shows neither.
    router.rows[1].counts = [[2, 120], [2, 120]];
    let answers = |router: &mut Router| {
        router.scan();
        let events = router.gateway.take_events().into_iter();
        events
            .map(|event| matches!(event, Event::Exchange { is_answered: true, .. }))
            .collect::<Vec<_>>()
    };
    assert_eq!(answers(&mut router), [true]);
    router.rows[1].counts[0] = [3, 180];
    assert_eq!(answers(&mut router), [false]);
}

#[test]
fn a_connection_that_conntrack_forgets_is_still_awaited_for_ten_seconds() {
    let mut router = Router::new(&["", ""], "");
    router.call(HOST, SERVER);
    router.wait(200);
    let flow = router.rows.remove(0).as_sent[0];
    router.wait(90);
    assert_eq!(router.gateway.shared.awaited_on(LinkId::new(0)), [flow]);
    router.wait(20);
    assert_eq!(router.gateway.shared.awaited_on(LinkId::new(0)), []);
}

#[test]
fn while_nothing_is_forwarded_conntrack_is_scanned_within_nine_seconds() {
    let mut router = Router::new(&["", ""], "");
    router.call(HOST, SERVER);
    let ticks = (1..).find(|_| {
        router.tick();
        router.is_scan_due()
    });
    assert!((Some(80)..=Some(90)).contains(&ticks), "{ticks:?}");
    router.scan();
    router.speak(0, 1000);
    router.tick();
    assert!(router.is_scan_due());
}

/// Lets so many ticks pass, in which every connection carries something.
fn talk(router: &mut Router, ticks: u32) {
    for _ in 0..ticks {
        (0..router.rows.len()).for_each(|row| router.speak(row, 1000));
        router.wait(1);
    }
}

#[test]
fn a_recall_of_all_ends_what_can_begin_again_elsewhere_and_nothing_else() {
    let mut router = Router::new(&["probe = false"; 2], "recall = 'all'");
    router.command(0, Mode::Drain);
    assert_eq!(router.call(HOST, SERVER), "cable");
    // An inbound one, one that the host's routes send there, and one from a socket that is bound there.
    for (from, to) in [(SERVER, HOST), (HOST, "198.19.0.53"), (OWN[1], SERVER)] {
        let flow = router.flow(protocol::TCP, from, to);
        router.add_row(flow, 1);
    }
    talk(&mut router, 200);
    router.command(0, Mode::Up);
    talk(&mut router, 95);
    assert_eq!(router.links(), [1; 4]);
    let staying: Vec<_> = router.rows[1..].iter().map(|row| row.id).collect();
    talk(&mut router, 300);
    assert_eq!(router.rows.iter().map(|row| row.id).collect::<Vec<_>>(), staying);
    assert_eq!(router.controller.recaller.recalled_from(LinkId::new(1)), 1);
}

#[test]
fn a_host_returns_from_a_metered_link_and_none_of_its_connections_is_ended() {
    let mut router = Router::new(&["probe = false", "probe = false\nprice = 5"], "key = 'source'");
    router.command(0, Mode::Drain);
    assert_eq!([0; 2].map(|_| router.call(HOST, SERVER)), ["cable"; 2]);
    talk(&mut router, 20);
    router.command(0, Mode::Up);
    talk(&mut router, 50);
    assert_eq!(router.call(HOST, SERVER), "cable");
    talk(&mut router, 100);
    assert_eq!(router.call(HOST, SERVER), "fibre");
    talk(&mut router, 300);
    router.reload(&config(&["probe = false"; 2], "key = 'source'"));
    talk(&mut router, 300);
    assert_eq!((router.call(HOST, SERVER), router.links()), ("fibre", vec![1, 1, 1, 0, 0]));
}
