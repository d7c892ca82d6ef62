//! An answer that all clients share, so that the work does not grow with their number.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use tokio::sync::watch;

/// Within its bounds, an answer lasts this many times as long as it took.
const REST: u32 = 10;

pub struct Cache<T> {
    work: Box<dyn Fn() -> T + Send + Sync>,
    /// The shortest and the longest.
    lives: [Duration; 2],
    /// The latest answer, and when it expires.
    latest: watch::Sender<Option<(T, Instant)>>,
    is_working: AtomicBool,
}

impl<T: Clone + Send + Sync + 'static> Cache<T> {
    pub fn new(lives: [Duration; 2], work: impl Fn() -> T + Send + Sync + 'static) -> Arc<Self> {
        let (work, latest) = (Box::new(work), watch::Sender::new(None));
        Arc::new(Self { work, lives, latest, is_working: false.into() })
    }

    /// A fresh answer, unless that takes longer than `patience`. The work goes on even if its client leaves.
    pub async fn get(self: &Arc<Self>, patience: Duration) -> Option<T> {
        let asked = Instant::now();
        let is_fresh =
            |latest: &Option<(T, Instant)>| latest.as_ref().is_some_and(|own| own.1 > asked);
        let mut latest = self.latest.subscribe();
        if !is_fresh(&latest.borrow()) && !self.is_working.swap(true, SeqCst) {
            let cache = self.clone();
            tokio::task::spawn_blocking(move || {
                let answer = (cache.work)();
                let life = (asked.elapsed() * REST).clamp(cache.lives[0], cache.lives[1]);
                cache.latest.send_replace(Some((answer, Instant::now() + life)));
                cache.is_working.store(false, SeqCst);
            });
        }
        let fresh = tokio::time::timeout(patience, latest.wait_for(is_fresh)).await.ok()?.ok()?;
        fresh.as_ref().map(|(answer, _)| answer.clone())
    }
}
