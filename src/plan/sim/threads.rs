//! Independent jobs on several threads.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use anyhow::Result;
use parking_lot::Mutex;

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The results of so many numbered jobs, in order. No job begins after one has failed.
pub(super) fn run_all<T: Send>(
    jobs: usize,
    threads: usize,
    run: impl Fn(usize) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let next = AtomicUsize::new(0);
    let failed = AtomicBool::new(false);
    let done = Mutex::new(Vec::with_capacity(jobs));
    let work = || {
        let numbers = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        for job in numbers.take_while(|&job| job < jobs && !failed.load(Relaxed)) {
            let result = run(job);
            failed.fetch_or(result.is_err(), Relaxed);
            done.lock().push((job, result));
        }
    };
    std::thread::scope(|scope| {
        (0..threads.clamp(1, jobs.max(1))).for_each(|_| _ = scope.spawn(work))
    });
    let mut done = done.into_inner();
    done.sort_by_key(|&(job, _)| job);
    done.into_iter().map(|(_, result)| result).collect()
}
