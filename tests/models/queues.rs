//! Buffers: György and Borsos's theorems, and Terauchi's example.

use proptest::prelude::*;
use rand::{RngExt, SeedableRng};
use sapor::model::buffer::Queues;
use sapor::model::rare::{Patterns, Queue};

use super::*;

#[test]
fn theorem_1s_periodic_source_attains_theorem_2s_bound() {
    // In units of the service: a peak of p, then m until the period t ends, into a buffer of b.
    for (p, m, t, b) in [(9.0, 0.0, 100, 3.0), (7.0, 0.5, 40, 2.0), (4.0, 0.75, 14, 1.0)] {
        let mut queues = Queues::new(8.0, &[8.0 * b]).unwrap();
        (0..50 * t).for_each(|slot| queues.slot(8.0 * if slot % t == 0 { p } else { m }).unwrap());
        let figures = queues.losses()[0];
        let t = f64::from(t);
        let estimates = figures.estimates.unwrap();
        let loss = (p - 1.0 - b) / (p + (t - 1.0) * m);
        assert_close(
            &[figures.loss, estimates.bound, estimates.tail],
            &[loss, loss, (p - 1.0 - b) / (1.0 - m) / t],
            1e-12,
        );
        // Section IV, with every burst of p.
        assert_close(
            &[estimates.approximation],
            &[(p - 1.0) * t / (p + (t - 1.0) * m) * estimates.tail],
            1e-12,
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: proptest::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn the_bound_holds_and_the_loss_is_that_of_a_queue_run_packet_by_packet(
        runs in prop::collection::vec((prop_oneof![3 => 0..4_u32, 1 => 0..60_u32], 1..6_u64), 1..60),
        floor in 0..3_u32, spare in 1..9_u32, buffer in 0..40_u32,
    ) {
        let trace: Vec<u32> = runs.iter().flat_map(|&(arrivals, slots)| (0..slots).map(move |_| arrivals + floor)).collect();
        let arrived: u32 = trace.iter().sum();
        let service = arrived / trace.len() as u32 + spare;
        let mut waiting = 0_u32;
        let mut lost = 0;
        for &arrivals in &trace {
            for _ in 0..arrivals {
                if waiting < buffer + service { waiting += 1 } else { lost += 1 }
            }
            waiting = waiting.saturating_sub(service);
        }
        let [mut each, mut skipping] = [(); 2].map(|()| Queues::new(service.into(), &[buffer.into()]).unwrap());
        trace.iter().for_each(|&arrivals| each.slot(arrivals.into()).unwrap());
        for (arrivals, slots) in runs {
            if arrivals + floor == 0 { skipping.silence(slots) } else { (0..slots).for_each(|_| skipping.slot((arrivals + floor).into()).unwrap()) }
        }
        let figures = each.losses()[0];
        prop_assert_eq!(figures, skipping.losses()[0]);
        prop_assert_eq!(figures.loss, f64::from(lost) / f64::from(arrived.max(1)));
        prop_assert!(figures.loss <= figures.estimates.unwrap().bound);
    }
}

/// 2000 s of the paper's source, in slots of 25 ms. Gives the patterns, and the loss of the trace
/// itself, run through a queue of the test's own.
fn terauchis_trace(seed: u64, row: &Value) -> (Patterns, f64) {
    let rates = numbers(&row["arrivals"]);
    let [switch, service, room] = ["switch", "service", "room"].map(|name| numbers(&row[name])[0]);
    let mut random = rand_pcg::Pcg64::seed_from_u64(seed);
    let mut counts = vec![0; 80_000];
    let mut state = usize::from(random.random::<bool>());
    let mut time = 0.0;
    let mut held = 0.0;
    let mut lost = 0.0;
    loop {
        let total = rates[state] + switch + if held > 0.0 { service } else { 0.0 };
        time -= (1.0 - random.random::<f64>()).ln() / total;
        let Some(count) = counts.get_mut((time / 0.025) as usize) else { break };
        match random.random::<f64>() * total - rates[state] {
            ..0.0 if held == room => (*count, lost) = (*count + 1, lost + 1.0),
            ..0.0 => (*count, held) = (*count + 1, held + 1.0),
            event if event < switch => state = 1 - state,
            _ => held -= 1.0,
        }
    }
    let mut patterns = Patterns::default();
    counts.into_iter().for_each(|count| patterns.slot(count).unwrap());
    let direct = lost / patterns.packets() as f64;
    (patterns, direct)
}

fn mean_and_variance(values: &[f64]) -> (f64, f64) {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    (
        mean,
        values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (values.len() - 1) as f64,
    )
}

#[test]
fn terauchis_example_is_estimated_within_a_fifth_with_a_third_of_the_variance() {
    let row = &rows("mmpp_m_1_k")[0];
    let exact = numbers(&row["loss"])[0];
    let traces: Vec<_> = (0..30).map(|seed| terauchis_trace(seed, row)).collect();
    let (_, direct) = mean_and_variance(&traces.iter().map(|trace| trace.1).collect::<Vec<_>>());
    // As long a simulation as the trace, as in the paper; and the command's default.
    for packets in [900_000, 10_000_000] {
        let estimate = |(seed, (patterns, _)): (u64, &(Patterns, f64))| {
            patterns.estimate(Queue::new(25.0, 10, seed).unwrap(), packets, None).unwrap()
        };
        let estimates: Vec<_> = (100..).zip(&traces).map(estimate).collect();
        let (mean, variance) =
            mean_and_variance(&estimates.iter().map(|estimate| estimate.loss).collect::<Vec<_>>());
        let inside = estimates
            .iter()
            .filter(|estimate| (estimate.loss - exact).abs() <= estimate.ci95)
            .count();
        let (rate, _) = mean_and_variance(
            &estimates.iter().map(|estimate| estimate.poisson_rate * 40.0).collect::<Vec<_>>(),
        );
        println!(
            "{packets} packets: {:.3} of exact, {:.3} of the variance, {inside} intervals hold it, {rate:.0}/s",
            mean / exact,
            variance / direct
        );
        assert!((mean / exact - 1.0).abs() < 0.2 && variance <= direct / 3.0);
        // Of thirty 95% intervals, fewer than 25 would hold it three times in a thousand.
        assert!(inside >= 25);
        assert!(packets < 10_000_000 || estimates.iter().all(|estimate| estimate.is_covered()));
    }
}

#[test]
fn a_simulation_that_misses_the_traces_patterns_says_so() {
    let (patterns, _) = terauchis_trace(0, &rows("mmpp_m_1_k")[0]);
    let queue = Queue::new(25.0, 10, 1).unwrap();
    assert!(!patterns.estimate(queue.clone(), 500_000, Some(250.0 * 0.025)).unwrap().is_covered());

    // Bursts out of silence, which Poisson traffic of no rate produces.
    let mut bursts = Patterns::default();
    (0..2000).for_each(|slot| bursts.slot(if slot % 100 == 0 { 60 } else { 0 }).unwrap());
    let estimate = bursts.estimate(queue, 500_000, None).unwrap();
    assert!(!estimate.is_covered() && estimate.uncovered > 0.99, "{estimate:?}");
}

#[test]
fn a_limited_processor_gives_the_throughput_of_its_states() {
    for places in [1, 2, 4, 50] {
        for load in [1e-6_f64, 0.6, 1.0, 1.0 + 1e-9, 1.2] {
            let weights = (0..=places).map(|transfers| load.powi(transfers));
            let all: f64 = weights.clone().sum();
            let transfers: f64 = weights.zip(0..).map(|(own, count)| own * f64::from(count)).sum();
            let busy = 1.0 - 1.0 / all;
            let throughput = sapor_plan::model::sharing::throughput(busy, places.into());
            assert_close(&[throughput], &[busy * all / transfers], 1e-6);
        }
    }
}
