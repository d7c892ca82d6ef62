//! `io = "kernel"`: the gateway itself, against a model of conntrack.

use rand::SeedableRng;
use rand_pcg::Pcg64;

use super::common::{exponential, links_and_route};
use super::control::replayed;
use super::*;

fn gateway(settings: &str, links: &[&str]) -> String {
    let forwarder = "forwarder = { io = 'kernel', interfaces = 'lan0' }";
    format!("{forwarder}\n{settings}\n{}", links_and_route(links))
}

#[test]
fn a_connection_keeps_its_link_until_conntrack_forgets_it_whatever_its_pin() {
    // The second flow overflows, and wakes when the first has ended.
    let config = gateway("flows.pin = '1s'", &["tokens = 1", "tokens = 9"]);
    assert_eq!(replayed(&config, "", &[vec![0], vec![1, 1100]]), [1, 2]);
    assert_eq!(replayed(&config, "", &[vec![0], vec![1, 1300]]), [2, 1]);
}

#[test]
fn a_connection_leaves_a_link_three_seconds_after_its_carrier_and_fails_back() {
    // The link is down from 15 s to 20 s.
    let steady = [(0..300).collect::<Vec<u64>>()];
    let config = gateway("", &["", ""]);
    assert_eq!(replayed(&config, "--fail fibre:5s/20s", &steady), [180, 120]);
    let back = replayed(&format!("{config}failback = '1ms'"), "--fail fibre:5s/20s", &steady);
    assert!((265..=280).contains(&back[0].as_u64().unwrap()), "{back:?}");
}

/// That of ten flows a second, of a second each, on twenty tokens. A token comes back a second after the scan that follows
/// its flow's end. Scans are half a second apart, so tokens come back in batches, which Erlang's formula does not allow for.
fn blocking_with_scans() -> f64 {
    const FLOWS: u32 = 500_000;
    let mut random = Pcg64::seed_from_u64(1);
    let (mut now, mut free_at, mut blocked) = (0.0, [0.0; 20], 0);
    for _ in 0..FLOWS {
        now += exponential(&mut random, 0.1);
        match free_at.iter_mut().find(|at| **at <= now) {
            Some(at) => *at = (2.0 * (now + exponential(&mut random, 1.0))).ceil() / 2.0 + 1.0,
            None => blocked += 1,
        }
    }
    f64::from(blocked) / f64::from(FLOWS)
}

#[test]
fn a_token_outlasts_its_flow_by_the_wait_for_the_next_scan_too() {
    let profile =
        "[[traffic]]\narrival_rate = 10\nduration = '1s'\nrate = '100kbit'\ndeviation = 0";
    let outcome = simulate(&gateway("", &["tokens = 20", "tokens = 999"]), profile, "--flows 5e4");
    assert_agrees(&outcome["flow_blocking"], blocking_with_scans(), 0.05);
    assert_near(&outcome["model"]["flow_blocking"], blocking_with_scans(), 0.05);
}

#[test]
fn a_budget_that_is_partly_lent_to_the_kernel_holds_a_link_near_its_target() {
    // 90 Mbit/s are offered, in flows of 100 kbit/s.
    let profile =
        "[[traffic]]\narrival_rate = 90\nduration = '10s'\nrate = '100kbit'\ndeviation = 0";
    let outcome = simulate(&gateway("", &["target = '60Mbit'", ""]), profile, "--flows 2e4");
    let load = mean(&outcome["links"][0]["load_bps"]);
    assert!((54e6..=61e6).contains(&load), "{outcome}");
}
