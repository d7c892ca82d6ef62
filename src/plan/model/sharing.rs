//! Transfers that share a link equally, of which it takes only so many at once: M/G/1/n with processor sharing.
//! At an offered load `r` it has `i` of them for a time in proportion to `r^i`, whatever their sizes.

use super::solve::boundary;

/// A transfer's mean speed as a share of the capacity, on a link with so many `places` that they keep busy for a
/// share of the time. That is under one.
pub fn throughput(busy: f64, places: f64) -> f64 {
    if busy <= 0.0 {
        return 1.0;
    }
    let states = places + 1.0;
    let idle = |load: f64| match load.ln() {
        0.0 => 1.0 / states,
        log => log.exp_m1() / (states * log).exp_m1(),
    };
    let log = boundary(busy, 1.0 / (1.0 - busy), 1e-14, |load| 1.0 - idle(load) <= busy).ln();
    // Near a load of one, the two terms are huge and all but equal.
    let transfers = match (states * log).abs() {
        ..1e-6 => places / 2.0,
        _ => 1.0 / (-log).exp_m1() - states / (-states * log).exp_m1(),
    };
    busy / transfers
}
