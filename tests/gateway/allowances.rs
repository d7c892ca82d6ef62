//! The connections that the kernel may place without asking.

use sapor_core::controller::Mode;

use crate::router::{HOST, Router, SERVER};

/// The first link's budget is 600 tokens while no flow has been measured.
fn roomy(route: &str) -> Router {
    let budget = "[budget]\nrule = 'paper'\nflow_rate = '100kbit'";
    let mut router = Router::new(&["target = '60Mbit'", ""], &format!("{route}\n{budget}"));
    router.tick();
    router
}

#[test]
fn an_allowance_is_at_most_an_eighth_of_the_free_tokens_and_the_engine_holds_those_back() {
    let mut router = roomy("");
    assert_eq!(router.allowances, [32, 0, 0]);
    let on_fibre = (0..700).filter(|_| router.call(HOST, SERVER) == "fibre").count();
    assert_eq!(on_fibre, 600 - 2 * 32);
}

#[test]
fn what_was_spent_of_it_stays_held_back_until_conntrack_has_been_scanned() {
    let mut router = roomy("");
    router.counted[0].allowed = 400;
    router.tick();
    assert_eq!(router.allowances[0], 16);
    assert_eq!(router.controller.engine().links()[0].admitted, 400);
    router.wait(1);
    assert_eq!(router.allowances[0], 32);
}

#[test]
fn it_is_withdrawn_at_once_when_its_link_is_not_in_full_use_or_the_table_is_out_of_date() {
    let mut router = roomy("");
    router.command(0, Mode::Drain);
    assert_eq!(router.allowances[0], 0);
    router.command(0, Mode::Up);
    router.tick();
    assert_eq!(router.allowances[0], 32);
    router.has_table = false;
    router.command(1, Mode::Up);
    assert_eq!(router.allowances[0], 0);
}

#[test]
fn a_fixed_budget_a_shared_key_and_a_baseline_policy_have_none() {
    let mut fixed = Router::new(&["tokens = 40_000", ""], "");
    fixed.tick();
    for router in [fixed, roomy("key = 'source'"), roomy("policy = 'hash'")] {
        assert_eq!(router.allowances, [0; 3]);
    }
}

#[test]
fn it_does_not_hold_for_what_a_rule_may_match() {
    let router = roomy("[[route]]\nto = '198.19.9.0/24'\nport = 5060\nlinks = 'cable'");
    let exceptions = router.layout().exits[0].allows_all_but[0].clone();
    assert_eq!(exceptions, Some(vec!["198.19.9.0/24".parse().unwrap()]));
}
