//! A gateway's connections on a poor link.

use sapor_core::wire::protocol::{TCP, UDP};

use crate::router::{HOST, OWN, Router, SERVER};

/// One whose first link will turn poor.
fn router(route: &str) -> Router {
    let mut router = Router::new(
        &["autorate = false", "probe = false"],
        &format!("max_delay = '50ms'\n{route}"),
    );
    router.answers_probes = true;
    router
}

fn talk(router: &mut Router, ticks: u32) {
    for _ in 0..ticks {
        (0..router.rows.len()).for_each(|row| router.speak(row, 100));
        router.wait(1);
    }
}

#[test]
fn a_call_is_ended_so_that_it_moves_and_tcp_stays_and_every_new_connection_keeps_off() {
    let mut router = router("");
    let [shell, call] = [TCP, UDP].map(|protocol| router.flow(protocol, HOST, SERVER));
    assert_eq!([shell, call].map(|flow| router.begin(flow)), ["fibre"; 2]);
    talk(&mut router, 20);
    assert_eq!((router.allowances, router.call(OWN[0], SERVER)), ([0; 3], "left"));
    talk(&mut router, 130);
    assert_eq!(Vec::from_iter(router.rows.iter().map(|row| row.as_sent[0])), [shell]);
    assert_eq!(router.begin(call), "cable");
    // The router's own sockets are given the second link's address.
    assert_eq!(router.layout().standing.instead[0].1.index(), 1);
    assert_eq!([HOST, OWN[1]].map(|from| router.call(from, SERVER)), ["cable"; 2]);
    talk(&mut router, 30);
    assert_eq!(router.links(), [0, 1, 1, 1]);
}

#[test]
fn a_host_changes_its_link_only_after_a_silence() {
    let mut router = router("key = 'source'");
    let call = router.flow(UDP, HOST, SERVER);
    router.begin(call);
    talk(&mut router, 150);
    assert_eq!(router.call(HOST, SERVER), "fibre");
    router.wait(30);
    assert_eq!(router.call(HOST, SERVER), "cable");
    talk(&mut router, 30);
    assert_eq!(router.links(), [0, 0, 1]);
}
