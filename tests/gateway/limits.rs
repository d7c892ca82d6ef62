//! What the kernel is to enforce by itself.

use sapor_core::config::LinkId;
use sapor_core::controller::Mode;
use sapor_core::wire::{Family, protocol};

use crate::common::tier_and_route;
use crate::router::{HOST, Router, SERVER};

/// The marks that a connection without a verdict may have, and whether each may be taken while one before it can.
fn fallback(router: &Router) -> Vec<(u32, bool)> {
    let layout = router.layout();
    layout.fallbacks(Family::V4)[0].members.iter().map(|own| (own.mark, own.is_free)).collect()
}

#[test]
fn the_kernel_keeps_the_operators_word_and_standby_and_nothing_of_an_outage() {
    assert!(!Router::new(&["", ""], "").layout().has_limits);
    let mut router = Router::new(&["", "", "standby = true"], "");
    router.unplug(Some(0));
    assert_eq!(fallback(&router), [(1, true), (2, true), (3, false)]);
    router.command(0, Mode::Drain);
    assert_eq!(fallback(&router), [(2, true), (3, false), (1, false)]);
    assert!(!router.layout().is_open(LinkId::new(2)));
    (0..2).for_each(|link| router.command(link, Mode::Down));
    assert_eq!(fallback(&router), [(3, true)]);
    assert!(router.layout().is_open(LinkId::new(2)));
}

#[test]
fn a_process_that_stops_leaves_the_routers_own_led_past_a_link_only_by_the_operators_word() {
    let mut router = Router::new(&["", ""], "");
    let led = |router: &Router| {
        [&router.layout().standing, &router.layout().standing_at_rest()]
            .map(|own| own.instead.len())
    };
    router.unplug(Some(0));
    assert_eq!(led(&router), [1, 0]);
    router.command(0, Mode::Down);
    assert_eq!(led(&router), [1, 1]);
}

#[test]
fn a_hard_quota_is_what_the_counters_leave_of_it_and_closes_its_link() {
    let mut router = Router::new(&["quota = '1MB'\nwhen_spent = 'never'", ""], "");
    router.call(HOST, SERVER);
    let left = |router: &Router| [0, 1].map(|id| router.gateway.shared.bytes_left(LinkId::new(id)));
    router.speak(0, 300_000);
    router.wait(1);
    assert_eq!((left(&router), router.are_quotas_due), ([Some(400_000), None], true));
    router.speak(0, 200_000);
    router.wait(1);
    assert_eq!((left(&router), fallback(&router)), ([Some(0), None], vec![(2, true)]));
    assert_eq!(router.rows.len(), 0);
}

#[test]
fn a_paced_links_share_for_outages_is_given_only_once_what_overflowed_has_been_ended() {
    let mut router = Router::new(&["tokens = 0", "tokens = 9\nquota = '40MB'\npace = true"], "");
    assert_eq!(router.call(HOST, SERVER), "cable");
    router.wait(1);
    let for_overflow = router.gateway.shared.bytes_left(LinkId::new(1)).unwrap();
    router.speak(0, for_overflow / 2);
    (0..3).for_each(|_| router.tick());
    assert_eq!((router.links(), router.are_quotas_due), (vec![1], false));
    router.wait(1);
    assert_eq!((router.links(), router.are_quotas_due), (vec![], true));
}

#[test]
fn a_tier_has_no_allowance_shares_connections_keeps_them_and_holds_back_a_standby_link() {
    let top = "forwarder = { io = 'kernel', interfaces = 'lan0' }\nflows.max = 5000";
    let links = tier_and_route(&["nat = true", "nat = true\nstandby = true", "standby = true"]);
    let config = format!("{top}\n{links}failback = '1ms'").parse().unwrap();
    let mut router = Router::adopting(config, Vec::new());
    router.tick();
    assert_eq!(router.allowances, [0; 3]);
    assert_eq!(fallback(&router), [(1, true), (2, true), (3, false)]);
    assert_eq!([(); 2].map(|()| router.call(HOST, SERVER)), ["fibre", "cable"]);
    let found = router.flow(protocol::TCP, HOST, SERVER);
    router.add_row(found, 1);
    for _ in 0..30 {
        (0..3).for_each(|row| router.speak(row, 100));
        router.wait(1);
    }
    assert_eq!(router.links(), [0, 1, 1]);
}
