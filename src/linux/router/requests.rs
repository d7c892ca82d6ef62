//! What workers ask of the control thread, as they make no slow system call themselves.

use std::sync::Arc;

use crossbeam::queue::ArrayQueue;
use tokio::sync::Notify;

use super::Hop;

/// A queue of requests. By default they are next hops to resolve or check on.
pub struct Requests<T = Hop> {
    queue: ArrayQueue<T>,
    wakeup: Arc<Notify>,
}

impl<T> Requests<T> {
    const CAPACITY: usize = 1024;

    /// An empty queue that notifies `wakeup` of each request.
    pub fn new(wakeup: Arc<Notify>) -> Arc<Self> {
        Arc::new(Self { queue: ArrayQueue::new(Self::CAPACITY), wakeup })
    }

    /// A request that finds the queue full is lost, and made again a second later.
    pub(super) fn push(&self, request: T) {
        let _ = self.queue.push(request);
        self.wakeup.notify_one();
    }

    /// The requests, the oldest first. It ends even if more keep coming.
    pub fn take(&self) -> impl Iterator<Item = T> {
        std::iter::from_fn(|| self.queue.pop()).take(Self::CAPACITY)
    }
}
