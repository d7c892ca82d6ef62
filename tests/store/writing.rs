//! The store and the checkpoint together, through failures and crashes.

use std::time::{Duration, Instant};

use sapor_core::config::Config;
use sapor_linux::history::Writer;

use crate::*;

struct Files {
    directory: TempDir,
    config: Config,
    history: History,
    now: i64,
}

#[track_caller]
pub fn eventually(holds: impl Fn() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(20));
        std::thread::sleep(Duration::from_millis(5));
    }
}

impl Files {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let [state, control] = ["disk/state", "control"].map(|name| directory.path().join(name));
        let links = crate::common::links_and_route(&[""]);
        let config = format!("forwarder = {{ state = {state:?}, control = {control:?} }}\n{links}")
            .parse()
            .unwrap();
        Self {
            history: History::of(&config),
            directory,
            config,
            now: chrono::Utc::now().timestamp() / 300 * 300 - 900,
        }
    }

    fn start(&self, run: i64) -> Writer {
        Writer::start(&self.config, run, self.now, || {}).unwrap().0
    }

    fn offer(&self, writer: &mut Writer, complete: Option<u64>, recent: u64) {
        let recent = if recent == 0 { Recorded::default() } else { little(self.now, recent) };
        writer.offer(
            self.now,
            complete.map(|bytes| little(self.now, bytes)),
            recent,
            Default::default(),
        );
    }

    fn checkpoint(&self) -> std::path::PathBuf {
        self.directory.path().join("control.recent")
    }
}

#[test]
fn nothing_is_counted_twice_whichever_checkpoint_a_crash_leaves() {
    let files = Files::new();
    let mut writer = files.start(1);
    files.offer(&mut writer, None, 5);
    eventually(|| totals(&all(&files.history)) == [5; 2]);
    let early = std::fs::read(files.checkpoint()).unwrap();
    files.offer(&mut writer, Some(10), 300);
    writer.finish();
    assert_eq!(totals(&all(&files.history)), [310; 2]);
    let late = std::fs::read(files.checkpoint()).unwrap();
    for (run, checkpoint, expected) in
        [(2, &early[..], 10), (3, &late[..99], 10), (4, &late, 310), (5, &late, 310)]
    {
        std::fs::write(files.checkpoint(), checkpoint).unwrap();
        assert_eq!(totals(&all(&files.history)), [expected; 2]);
        files.start(run).finish();
        let _ = std::fs::remove_file(files.checkpoint());
        assert_eq!(totals(&all(&files.history)), [expected; 2]);
    }
}

#[test]
fn a_store_that_fails_for_many_hours_and_restarts_gets_everything_in_the_end() {
    let files = Files::new();
    std::fs::create_dir_all(files.history.path()).unwrap();
    for run in 0..12 {
        let mut writer = files.start(run);
        (0..50).for_each(|_| files.offer(&mut writer, Some(10), 1));
        eventually(|| {
            writer.error().is_some_and(|error| error.contains("state.history: unable to open"))
        });
        writer.finish();
    }
    assert!(files.checkpoint().metadata().unwrap().len() < 8000);
    std::fs::remove_dir(files.history.path()).unwrap();
    files.start(99).finish();
    std::fs::remove_file(files.checkpoint()).unwrap();
    assert_eq!(totals(&all(&files.history)), [12 * 501; 2]);
}

#[test]
fn a_run_that_did_not_stop_did_so_at_its_last_record() {
    let files = Files::new();
    let down = |at| Recorded { events: vec![event(at, "down")], ..Recorded::default() };
    let mut writer = files.start(1);
    writer.offer(files.now + 10, Some(down(files.now)), Recorded::default(), Default::default());
    writer.finish();
    assert_eq!(all(&files.history).events, [event(files.now, "down")]);
    std::fs::remove_file(files.checkpoint()).unwrap();
    let mut writer = files.start(2);
    writer.offer(files.now + 90, None, down(files.now + 60), Default::default());
    writer.finish();
    assert_eq!(
        all(&files.history).events,
        [event(files.now, "down"), event(files.now + 10, "stopped"), event(files.now + 60, "down")]
    );

    // And so did one that nothing has followed for hours.
    let files = Files::new();
    let mut writer = files.start(1);
    writer.offer(START + 10, None, down(START), Default::default());
    writer.finish();
    assert_eq!(all(&files.history).events, [event(START, "down"), event(START + 10, "stopped")]);
}
