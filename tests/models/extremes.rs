//! Sizes at which plain arithmetic overflows, and edges at which it divides by zero.

use super::*;

fn textbook(offered: f64, slots: u32) -> f64 {
    (1..=slots)
        .fold(1.0, |blocking, slot| offered * blocking / (f64::from(slot) + offered * blocking))
}

#[test]
fn erlang_b_is_the_textbook_recursion_at_every_size() {
    for slots in [0, 1, 2, 19, 20, 150, 1999, 2000, 2001, 30_000, 10_000_000] {
        let near = |sigmas: f64| f64::from(slots) + sigmas * f64::from(slots).sqrt();
        let loads =
            [1e-3, 0.69, 0.71, 1.29, 1.31, 2.0, 50.0].map(|load| load * f64::from(slots.max(1)));
        for offered in [-20.0, -3.0, -0.1, 0.0, 0.5, 3.0, 40.0]
            .map(near)
            .into_iter()
            .chain(loads)
            .filter(|&offered| offered > 0.0)
        {
            let expected = textbook(offered, slots);
            let (erlangs, slots, _) = traffic(offered, slots.into(), 0.0);
            let got = erlang::blocking(erlangs, slots);
            if expected > 1e-290 {
                assert_close(&[got], &[expected], 1e-9)
            } else {
                assert!(got < 1e-289)
            }
        }
    }
}

/// Exponential rates sum to at most the target as often as a Poisson count reaches their number. So
/// flows and free room behave as two Poisson counts, which can be summed directly.
#[test]
fn gamma_blocking_is_a_plain_sum_for_exponential_rates() {
    let poisson = |mean: f64, around: usize| {
        let mut terms = vec![1.0; 2 * around];
        (around + 1..2 * around).for_each(|n| terms[n] = terms[n - 1] * mean / n as f64);
        (0..around).rev().for_each(|n| terms[n] = terms[n + 1] * (n + 1) as f64 / mean);
        terms
    };
    for (offered, slots) in
        [(3000.0, 2500.0), (3000.0, 3300.0), (1e7, 1e7), (1e7, 1e7 + 3e4), (1e7, 1e7 - 3e4)]
    {
        let flows = poisson(offered, offered as usize);
        let exactly = poisson(slots, offered as usize);
        let mut at_least = 0.0;
        let mut blocked = 0.0;
        let mut all = 0.0;
        for (flows, exactly) in flows.iter().zip(&exactly).rev() {
            at_least += exactly;
            blocked += flows * exactly;
            all += flows * at_least;
        }
        let (offered, slots, cv) = traffic(offered, slots, 1.0);
        assert_close(&[Model::GammaFlows.blocking(offered, slots, cv)], &[blocked / all], 1e-8);
    }
}

#[test]
fn every_blocking_is_a_probability_that_falls_with_more_slots() {
    for cv in [0.0, 1e-9, 1e-5, 0.01, 0.5, 2.0, 100.0] {
        for offered in [0.0, 1e-9, 0.5, 50.0, 1e4, 1e7] {
            let mut before = [1.0; 4];
            for slots in [0.0, 1e-9, 0.5, 1.0, 49.5, 9000.0, 1e4, 5e6, 1e7, 1.001e7, 1e9] {
                let (erlangs, slots, cv) = traffic(offered, slots, cv);
                let Blocking { erlang_b, kist, gamma_flows, gamma_traffic, hayward, .. } =
                    Blocking::new(erlangs, slots, cv);
                // Kist's normal sums can be negative, so with few slots it need not fall.
                assert!((0.0..=1.0).contains(&kist), "{erlangs:?} {slots:?} {cv:?}: {kist}");
                let now = [erlang_b, gamma_flows, gamma_traffic, hayward];
                let context = format!("{erlangs:?} {slots:?} {cv:?}: {now:?} after {before:?}");
                assert!(
                    now.iter()
                        .zip(before)
                        .all(|(&now, before)| (0.0..=before + 1e-7).contains(&now)),
                    "{context}"
                );
                // No link carries more than its target, and large flows fare no better than small.
                let unavoidable = 1.0 - slots.get() / offered;
                assert!(
                    offered == 0.0
                        || [erlang_b, gamma_traffic, hayward]
                            .iter()
                            .all(|&share| share >= unavoidable - 1e-6),
                    "{context}"
                );
                assert!(gamma_traffic >= gamma_flows * (1.0 - 1e-6), "{context}");
                before = now;
            }
        }
    }
}

#[test]
fn at_twice_ten_million_slots_half_the_traffic_is_turned_away() {
    let (offered, slots, cv) = traffic(2e7, 1e7, 1.0);
    let blocking = Blocking::new(offered, slots, cv);
    // Exponential rates are thinned to 1/sqrt(2) of their number and of their mean.
    assert_close(
        &[blocking.erlang_b, blocking.gamma_traffic, blocking.gamma_flows],
        &[0.5, 0.5, 1.0 - 0.5_f64.sqrt()],
        1e-6,
    );
    // Nearly all the variance of the offered traffic passes to the overflow.
    let overflow = erlang::overflow(offered, slots);
    assert_close(&[overflow.mean, overflow.variance], &[1e7, 2e7], 1e-6);
}

#[test]
fn a_million_units_of_one_class_give_erlang_b_and_erlang_c() {
    for (rate, demand) in [(1, 999_000.0), (1, 3e6), (50, 990_000.0), (1, 990_000.0)] {
        let link = link(1_000_000, &[(rate, demand)]);
        let servers = 1_000_000 / rate;
        let offered = demand / f64::from(rate);
        let load = demand / 1e6;
        let b = textbook(offered, servers);
        assert_close(&link.blocking(), &[b], 1e-8);
        assert_eq!(link.elastic().is_some(), load < 1.0);
        if let Some(elastic) = link.elastic() {
            let queued = b / (1.0 - load * (1.0 - b)) * load / (1.0 - load);
            let expected = [demand / (offered + queued), queued / (offered + queued)];
            assert_close(&[elastic.throughput[0], elastic.loss], &expected, 1e-8);
        }
    }
}

#[test]
fn classes_of_very_different_rates_keep_their_digits() {
    // A large flow fits only beside at most 700,000 small ones, and two never fit. The small ones are
    // Poisson about 700,000 whenever there is room, so its blocking follows from one Poisson sum.
    let mut term = 1.0;
    let mut below = 1.0;
    let mut above = 0.0;
    (1..=700_000).rev().for_each(|n| {
        (term, below) = (term * f64::from(n) / 7e5, below + term * f64::from(n) / 7e5)
    });
    term = 1.0;
    (700_001..=1_300_000).for_each(|n| {
        (term, above) = (term * 7e5 / f64::from(n), above + term * 7e5 / f64::from(n))
    });
    let fits = below / (below + above);
    let blocking = link(1_000_000, &[(1, 7e5), (300_000, 3e5)]).blocking();
    assert_close(&blocking[1..], &[1.0 / (1.0 + fits)], 1e-8);
}

#[test]
fn mutual_overflow_is_erlang_b_with_no_reserve_and_with_all() {
    for (offered, tokens) in [
        ([900.0, 70.0], [1000, 40]),
        ([5.0, 2.0], [60, 50]),
        ([310.0, 280.0], [300, 300]),
        ([1200.0, 1100.0], [1000, 1000]),
        ([3000.0, 1.0], [0, 2000]),
        ([0.0, 3.0], [2, 0]),
    ] {
        let solve = |reserve| {
            mutual::blocking(offered.map(|erlangs| Erlangs::new(erlangs).unwrap()), tokens, reserve)
                .unwrap()
        };
        assert_close(
            &solve(0),
            &[textbook(offered[0] + offered[1], tokens[0] + tokens[1]); 2],
            1e-8,
        );
        assert_close(
            &solve(9999),
            &[0, 1].map(|route| textbook(offered[route], tokens[route])),
            1e-8,
        );
    }
}

#[test]
fn what_is_past_a_limit_is_refused_with_the_limit() {
    for value in [f64::NAN, -1.0, f64::INFINITY, 2e9] {
        assert!(Erlangs::new(value).unwrap_err().to_string().contains("from 0 to 1e9"));
    }
    assert!(
        Link::new(10_000_001, &[Class { rate: 1, demand: 1.0 }])
            .unwrap_err()
            .to_string()
            .contains("to 1e7")
    );
    let one = Erlangs::new(1.0).unwrap();
    assert!(
        mutual::blocking([one; 2], [501, 501], 0).unwrap_err().to_string().contains("500 and 500")
    );
    assert_eq!(link(5, &[(10, 1.0)]).max_load(0.4), Ok(0.0));
}

#[test]
fn kists_model_is_its_plain_sum_at_odd_corners() {
    for (offered, slots, cv) in [
        (50.0, 0.5, 2.0),
        (3.0, 1.0, 30.0),
        (0.01, 4.0, 1.0),
        (90.0, 2.0, 100.0),
        (8.0, 30.0, 5.0),
        (40.0, 20.5, 0.01),
    ] {
        let fit = |flows: f64| {
            if flows == 0.0 {
                1.0
            } else {
                0.5 * libm::erfc((flows - slots) / (cv * (2.0 * flows).sqrt()))
            }
        };
        let mut poisson = 1.0;
        let mut blocked = 0.0;
        let mut all = 0.0;
        for flows in (0..600).map(f64::from) {
            blocked += poisson * (fit(flows) - fit(flows + 1.0));
            all += poisson * fit(flows);
            poisson *= offered / (flows + 1.0);
        }
        let (offered, slots, cv) = traffic(offered, slots, cv);
        assert_close(&[Model::Kist.blocking(offered, slots, cv)], &[blocked / all], 1e-8);
    }
}
