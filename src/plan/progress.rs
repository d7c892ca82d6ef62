//! A sign of life on standard error during long work. Short work shows nothing.

use std::io::{IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, RecvTimeoutError, Sender};

/// Reports until it is dropped: in place on a terminal, and otherwise as a line every few seconds.
pub struct Progress {
    done: Arc<AtomicU64>,
    reporter: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Progress {
    /// Starts on work of so many steps, or of an unknown number.
    pub fn start(what: &str, steps: Option<u64>) -> Self {
        let done = Arc::new(AtomicU64::new(0));
        let what = what.replace(char::is_control, " ");
        let counted = done.clone();
        let (stop, stopped) = channel::bounded(0);
        let thread = std::thread::spawn(move || {
            let start = Instant::now();
            let in_place = std::io::stderr().is_terminal();
            let mut pause = Duration::from_secs(if in_place { 1 } else { 2 });
            let mut shown = false;
            while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                let share = steps
                    .filter(|&steps| steps > 1)
                    .map(|steps| counted.load(Relaxed).min(steps) * 100 / steps);
                let line = format!(
                    "{what}: {}{} s",
                    share.map(|share| format!("{share}%, ")).unwrap_or_default(),
                    start.elapsed().as_secs()
                );
                // Nobody may be listening, which is no reason to stop the work.
                let _ = write!(
                    std::io::stderr(),
                    "{}",
                    if in_place { format!("\r{line}\x1b[K") } else { line + "\n" }
                );
                pause = Duration::from_millis(if in_place { 250 } else { 5000 });
                shown = true;
            }
            if shown && in_place {
                let _ = write!(std::io::stderr(), "\r\x1b[K");
            }
        });
        Self { done, reporter: Some((stop, thread)) }
    }

    /// Notes that so many more steps are done.
    pub fn advance(&self, steps: u64) {
        self.done.fetch_add(steps, Relaxed);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.reporter.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
