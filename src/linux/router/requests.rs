//! What workers ask of the control thread, as they make no slow system call themselves.

use crossbeam::queue::ArrayQueue;

use super::Hop;

/// A queue of requests. By default they are next hops to resolve or check on.
pub struct Requests<T = Hop> {
    queue: ArrayQueue<T>,
    ring: Box<dyn Fn() + Send + Sync>,
}

impl<T> Requests<T> {
    const CAPACITY: usize = 1024;

    /// An empty queue that calls `ring` after each request.
    pub fn new(ring: impl Fn() + Send + Sync + 'static) -> Self {
        Self { queue: ArrayQueue::new(Self::CAPACITY), ring: Box::new(ring) }
    }

    /// A request that finds the queue full is lost, and made again a second later.
    pub(super) fn push(&self, request: T) {
        let _ = self.queue.push(request);
        (self.ring)();
    }

    /// The requests, the oldest first. It ends even if more keep coming.
    pub fn take(&self) -> impl Iterator<Item = T> {
        std::iter::from_fn(|| self.queue.pop()).take(Self::CAPACITY)
    }
}
