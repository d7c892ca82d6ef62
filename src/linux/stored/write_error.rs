//! A failure to write, for the log and for `status`.

use std::sync::Arc;

use anyhow::Result;
use itertools::Itertools;
use parking_lot::Mutex;

/// Why writes of one kind fail, while they do. Only the beginning and the end of that are logged.
#[derive(Clone, Default)]
pub struct WriteError(Arc<Mutex<Option<String>>>);

impl WriteError {
    pub fn get(&self) -> Option<String> {
        self.0.lock().clone()
    }

    pub fn note<T>(&self, outcome: Result<T>) -> Option<T> {
        // The file and the cause, which SQLite would go on to repeat.
        let describe = |error: &anyhow::Error| error.chain().take(2).join(": ");
        let error = outcome.as_ref().err().map(describe);
        let before = std::mem::replace(&mut *self.0.lock(), error.clone());
        if let (None, Some(error)) = (&before, &error) {
            tracing::warn!("cannot write {error}; forwarding goes on, and so do the attempts");
        } else if let (Some(error), None) = (before, error) {
            let file = error.split(": ").next().unwrap_or_default();
            tracing::info!("{file} is being written again");
        }
        outcome.ok()
    }
}
