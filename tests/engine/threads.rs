//! The engine under real threads, at a scale that loom cannot reach.

use std::sync::Barrier;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::*;

#[test]
fn workers_racing_on_the_same_new_flows_agree_and_spend_one_token_each() {
    // Two workers may each stall with a block of the table in hand, which at this size is four entries.
    let settings = "forwarder.workers = 3\nflows = { max = 5008, pin = '1s' }";
    let Bench { mut engine, mut workers, .. } =
        Bench::with(settings, &["tokens = 1000", "tokens = 1500", "tokens = 9999"]);
    for round in 0..200 {
        let packets: Vec<_> =
            (0..5000).map(|number| Packet::new(flow(round * 5000 + number), 100)).collect();
        let now = Duration::from_secs(round.into());
        let start = Barrier::new(3);
        let answers: Vec<Vec<Verdict>> = std::thread::scope(|scope| {
            let race = |worker: &mut Worker| {
                let mut verdicts = Vec::new();
                start.wait();
                worker.route(now, &packets, &mut verdicts);
                verdicts
            };
            let threads: Vec<_> =
                workers.iter_mut().map(|worker| scope.spawn(move || race(worker))).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        });
        for (at, &first) in answers[0].iter().enumerate() {
            let verdicts = [0, 1, 2].map(|worker| answers[worker][at]);
            assert_eq!(verdicts, [first; 3], "flow {at} of round {round}");
        }
        let counted = [0, 1, 2]
            .map(|link| answers[0].iter().filter(|&&verdict| verdict == on(link)).count() as u32);
        assert_eq!(engine.links().iter().map(|link| link.flows).collect::<Vec<_>>(), counted);
        assert_eq!(counted.iter().sum::<u32>(), 5000);
        // No budget is overdrawn. The two losers of a race may each hand a token back too late for
        // any other flow of the round.
        assert!(
            (998..=1000).contains(&counted[0]) && (1498..=1500).contains(&counted[1]),
            "{counted:?}"
        );
        engine.tick(now + Duration::from_secs(1));
    }
}

#[test]
fn churn_with_expiry_and_flapping_links_loses_no_token_and_no_entry() {
    let settings = "forwarder.workers = 2\nflows = { max = 300, idle = '2ms', pin = '5ms' }\nbudget.interval = '1ms'";
    let mut bench = Bench::with(settings, &["tokens = 40", "tokens = 40", "tokens = 999"]);
    let clock = &AtomicU64::new(0);
    let Bench { engine, workers, .. } = &mut bench;
    std::thread::scope(|scope| {
        let churn = |worker: &mut Worker| {
            let mut verdicts = Vec::new();
            for round in 0..50_000_u32 {
                let packets: Vec<_> = (0..32)
                    .map(|at| Packet::new(flow((round * 13 + at * at) % 400), 100))
                    .collect();
                worker.route(
                    Duration::from_millis(clock.fetch_add(1, SeqCst) / 4),
                    &packets,
                    &mut verdicts,
                );
            }
        };
        let threads: Vec<_> =
            workers.iter_mut().map(|worker| scope.spawn(move || churn(worker))).collect();
        while !threads.iter().all(|thread| thread.is_finished()) {
            let now = clock.load(SeqCst) / 4;
            engine.tick(Duration::from_millis(now));
            engine.set_link_up(LinkId::new(0), now % 16 < 12);
        }
    });
    bench.engine.set_link_up(LinkId::new(0), true);
    bench.now = Duration::from_millis(clock.load(SeqCst) / 4);
    bench.wait(20);
    assert_eq!((bench.each(|link| link.flows), bench.engine.pinned()), (vec![0; 3], 0));
    assert_eq!(
        bench.spread(1000..1301, 100),
        [40, 40, 220],
        "all 300 entries are free, and no more"
    );
}
