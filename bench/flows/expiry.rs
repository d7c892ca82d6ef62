//! How long a worker is held up while one tick expires a million flows on another thread.
//!
//! A shared machine stops any thread now and then. So each round is matched by one in which the other
//! thread only spins, for as long.

use std::time::{Duration, Instant};

use sapor_core::engine::{BATCH, Packet, Verdict, Worker};

use crate::common::{engine, flow, median, print_aligned, quantile, scattered};
use crate::{ROUNDS, TURN};

const EXPIRING: u32 = 1_000_000;
const LIVE: u32 = 1000;
/// Every batch has a new flow too, as those share more with expiry than known ones do.
const NEW: u32 = 200_000;

/// The seconds that `work` takes on another thread, and the longest batch meanwhile.
fn beside(
    worker: &mut Worker,
    now: Duration,
    first_new: u32,
    work: impl FnOnce() + Send,
) -> [f64; 2] {
    let mut pick = scattered(LIVE);
    let mut verdicts = Vec::new();
    let mut longest = Duration::ZERO;
    std::thread::scope(|scope| {
        let other = scope.spawn(|| {
            // Time for the scheduler to give the two a core each.
            let start = Instant::now();
            while start.elapsed() < TURN / 5 {}
            let start = Instant::now();
            work();
            (start, start.elapsed())
        });
        let mut batches = Vec::with_capacity(1 << 20);
        let mut new = first_new..first_new + NEW;
        while !other.is_finished() {
            let mut packets: [Packet; BATCH] =
                std::array::from_fn(|_| Packet::new(flow(pick()), 64));
            packets[0] = new.next().map_or(packets[0], |number| Packet::new(flow(number), 64));
            let start = Instant::now();
            worker.route(now, &packets, &mut verdicts);
            batches.push((start, start.elapsed()));
            assert!(verdicts.iter().all(|verdict| matches!(verdict, Verdict::Link(_))));
        }
        let (began, lasted) = other.join().expect("a tick");
        for (start, took) in batches {
            longest = longest.max(if start + took >= began { took } else { Duration::ZERO });
        }
        [lasted, longest].map(|time| time.as_secs_f64())
    })
}

pub fn delay() {
    let capacity = LIVE + EXPIRING + 2 * NEW;
    let (mut engine, mut workers) = engine(capacity, 1, "1s");
    let mut verdicts = Vec::new();
    let doomed: Vec<Packet> =
        (LIVE..LIVE + EXPIRING).map(|number| Packet::new(flow(number), 64)).collect();
    let worker = &mut workers[0];
    let mut rounds = Vec::new();
    for round in 0..ROUNDS as u32 {
        let start = Duration::from_secs(10) * round;
        engine.tick(start);
        worker.route(start, &doomed, &mut verdicts);
        engine.tick(start + Duration::from_millis(600));
        let now = start + Duration::from_secs(1);
        let first = LIVE + EXPIRING;
        let [lasted, longest] = beside(worker, now, first, || engine.tick(now));
        let flows: u32 = engine.links().iter().map(|link| link.flows).sum();
        assert!(flows <= LIVE + NEW, "the flows did not expire");
        let [_, control] = beside(worker, now, first + NEW, || {
            let start = Instant::now();
            while start.elapsed().as_secs_f64() < lasted {}
        });
        rounds.push([lasted, longest, control]);
    }
    let column = |at: usize| rounds.iter().map(|round| round[at]).collect::<Vec<f64>>();
    println!("One tick expires {EXPIRING} flows in {:.0} ms.", 1e3 * median(&column(0)));
    let line = |name: &str, longest: Vec<f64>| {
        let micros = [0.5, 0.9]
            .map(|share| format!("{:.0}", 1e6 * quantile(&longest, share).unwrap_or(0.0)));
        let over = longest.iter().filter(|&&seconds| seconds > 1e-3).count();
        [name.to_owned()].into_iter().chain(micros).chain([over.to_string()]).collect()
    };
    print_aligned(&[
        ["longest batch of a round, µs", "median", "90%", "rounds over 1 ms"]
            .map(str::to_owned)
            .to_vec(),
        line("beside that tick", column(1)),
        line("beside a thread that spins", column(2)),
    ]);
}
