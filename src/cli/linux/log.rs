//! Logs: as text, JSON or syslog, limited in rate, and for a forwarder written by a thread of their own, so that
//! a reader who stalls holds nothing up.

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use ahash::HashMap;
use crossbeam::channel::{self, Receiver, Sender};
use parking_lot::Mutex;
use sapor_linux::host::system::{self, CapabilitySet};
use tracing::callsite::Identifier;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use super::syslog::{self, Syslog};

/// Each kind of message may come so many times in a window: once for every link that there can be.
const MOST: u32 = sapor_core::config::MAX_LINKS as u32;
const WINDOW: Duration = Duration::from_secs(60);
/// The lines that may wait for a slow reader, and how long they may at the end.
const BACKLOG: usize = 1024;
const PATIENCE: Duration = Duration::from_secs(1);
const REPORT_LOSS_EVERY: Duration = Duration::from_secs(10);

static LEFT_OUT: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub enum Format {
    /// For people
    #[default]
    Text,
    /// An object on each line
    Json,
    /// For the system's log, by /dev/log
    Syslog,
}

/// The way to the writing thread. An empty line asks it to say when it has got that far.
#[derive(Clone)]
struct Backlog(Sender<Vec<u8>>);

/// Dropping this waits for what is still to be written.
pub struct Flush(Option<(Backlog, Receiver<()>)>);

/// For each kind of message, when its window began and how many have come in it.
#[derive(Default)]
struct Limit(Mutex<HashMap<Identifier, (Instant, u32)>>);

pub fn start(level: Level, format: Format, in_background: bool) -> Flush {
    let flush = Flush(in_background.then(|| background(format)).flatten());
    let writer = match flush.0.as_ref().map(|(queue, _)| queue.clone()) {
        Some(queue) => BoxMakeWriter::new(move || queue.clone()),
        None => BoxMakeWriter::new(io::stderr),
    };
    let logs = tracing_subscriber::fmt()
        .with_max_level(level)
        .with_writer(writer)
        .with_target(false)
        .log_internal_errors(false);
    let has_colour = super::is_screen(&io::stderr())
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    match format {
        Format::Text => logs.with_ansi(has_colour).finish().with(Limit::default()).init(),
        Format::Json => logs.json().flatten_event(true).finish().with(Limit::default()).init(),
        Format::Syslog => {
            logs.with_ansi(false).event_format(Syslog).finish().with(Limit::default()).init()
        }
    }
    flush
}

fn background(format: Format) -> Option<(Backlog, Receiver<()>)> {
    let (queue, lines) = channel::bounded::<Vec<u8>>(BACKLOG);
    let (tell, written) = channel::bounded(1);
    let write = move || {
        // Failing leaves it no more than the process has.
        let _ = system::keep_only(CapabilitySet::empty());
        let mut reported = Instant::now();
        loop {
            match lines.recv_timeout(REPORT_LOSS_EVERY) {
                Ok(line) if line.is_empty() => _ = tell.send(()),
                Ok(line) if format == Format::Syslog && syslog::send(&line).is_ok() => {}
                // With standard error closed, there is no one to tell.
                Ok(line) => _ = io::stderr().write_all(&line),
                Err(_) => {}
            }
            if reported.elapsed() >= REPORT_LOSS_EVERY && LEFT_OUT.load(Relaxed) > 0 {
                reported = Instant::now();
                let lines = LEFT_OUT.swap(0, Relaxed);
                tracing::warn!(lines, "some of the log was left out, as it came too fast");
            }
        }
    };
    system::thread("log").spawn(write).ok()?;
    Some((Backlog(queue), written))
}

impl Write for Backlog {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if !line.is_empty() && self.0.try_send(line.to_vec()).is_err() {
            LEFT_OUT.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Flush {
    fn drop(&mut self) {
        if let Some((Backlog(queue), written)) = &self.0
            && queue.send_timeout(Vec::new(), PATIENCE).is_ok()
        {
            let _ = written.recv_timeout(PATIENCE);
        }
    }
}

impl<S: Subscriber> Layer<S> for Limit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let mut kinds = self.0.lock();
        let now = Instant::now();
        let (began, count) = kinds.entry(event.metadata().callsite()).or_insert((now, 0));
        if now >= *began + WINDOW {
            *began = now;
            *count = 0;
        }
        *count = count.saturating_add(1);
        LEFT_OUT.fetch_add((*count > MOST).into(), Relaxed);
        *count <= MOST
    }
}
