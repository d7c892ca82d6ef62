//! A sign of life on standard error during long work. Short work shows nothing.

use std::io::Write;
use std::sync::LazyLock;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};
use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressStyle};

/// Work within other work gets a bar below that one's.
static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// Reports until it is dropped: as a bar on a terminal, and otherwise as a line every few seconds.
pub struct Progress {
    bar: ProgressBar,
    reporter: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Progress {
    /// Starts on work of so many steps, or of an unknown number.
    pub fn start(what: &str, steps: Option<u64>) -> Self {
        let steps = steps.filter(|&steps| steps > 1);
        let share = if steps.is_some() { "{wide_bar} {percent}%, " } else { "" };
        let style = ProgressStyle::with_template(&format!("{{msg}}: {share}{{elapsed}}"));
        let bar = ProgressBar::with_draw_target(steps, ProgressDrawTarget::hidden())
            .with_style(style.expect("the template is valid"))
            .with_message(what.replace(char::is_control, " "));
        let (stop, stopped) = channel::bounded(0);
        let shown = bar.clone();
        Self { bar, reporter: Some((stop, std::thread::spawn(move || report(shown, &stopped)))) }
    }

    /// Notes that so many more steps are done.
    pub fn advance(&self, steps: u64) {
        self.bar.inc(steps);
    }
}

fn report(bar: ProgressBar, stopped: &Receiver<()>) {
    let mut pause = Duration::from_secs(if BARS.is_hidden() { 2 } else { 1 });
    while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        if !BARS.is_hidden() {
            return BARS.add(bar).enable_steady_tick(Duration::from_millis(250));
        }
        let share = bar.length().map(|all| format!("{}%, ", bar.position().min(all) * 100 / all));
        let (share, seconds) = (share.unwrap_or_default(), bar.elapsed().as_secs());
        // Nobody may be listening, which is no reason to stop the work.
        let _ = writeln!(std::io::stderr(), "{}: {share}{seconds} s", bar.message());
        pause = Duration::from_secs(5);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.reporter.take() {
            drop(stop);
            let _ = thread.join();
        }
        self.bar.finish_and_clear();
    }
}
