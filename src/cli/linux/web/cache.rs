//! An answer that all clients share, so that the work does not grow with their number.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;

/// Within its bounds, an answer lasts this many times as long as it took.
const REST: u32 = 10;

pub struct Cache<T> {
    work: Arc<dyn Fn() -> T + Send + Sync>,
    /// The shortest and the longest.
    lives: [Duration; 2],
    /// The latest answer, and when it expires. Whoever works on the next one holds the lock.
    latest: Arc<Mutex<Option<(T, Instant)>>>,
}

impl<T: Clone + Send + 'static> Cache<T> {
    pub fn new(lives: [Duration; 2], work: impl Fn() -> T + Send + Sync + 'static) -> Self {
        Self { work: Arc::new(work), lives, latest: Arc::default() }
    }

    /// A fresh answer, unless that takes longer than `patience`. The work goes on even if its client leaves.
    pub async fn get(&self, patience: Duration) -> Option<T> {
        let (asked, work, [shortest, longest]) = (Instant::now(), self.work.clone(), self.lives);
        let fresh = async {
            let mut latest = self.latest.clone().lock_owned().await;
            if let Some((answer, _)) = latest.as_ref().filter(|(_, expiry)| *expiry > asked) {
                return Some(answer.clone());
            }
            let renew = move || {
                let (answer, life) = (work(), (asked.elapsed() * REST).clamp(shortest, longest));
                latest.insert((answer, Instant::now() + life)).0.clone()
            };
            tokio::task::spawn_blocking(renew).await.ok()
        };
        tokio::time::timeout(patience, fresh).await.ok()?
    }
}
