//! The thread that writes the state file, so that a slow or full disk holds nothing else up.

use std::fs::{self, File};
use std::io::{self, BufWriter};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam::channel::{self, Receiver, Sender};
use parking_lot::Mutex;

use super::checkpoint::{Checkpoint, beside};
use crate::controller::{Odometer, SavedLink};
use crate::daemon::privileges;

/// At rest, so many bytes of probes and the like are worth a write.
const TRICKLE: u64 = 1_000_000;

pub(in crate::daemon) struct StateWriter {
    /// The channel holds one checkpoint, which a newer one replaces.
    sender: Sender<Checkpoint>,
    receiver: Receiver<Checkpoint>,
    thread: JoinHandle<()>,
    last_error: Arc<Mutex<Option<String>>>,
}

impl StateWriter {
    pub fn start(path: PathBuf) -> io::Result<Self> {
        let (sender, receiver) = channel::bounded(1);
        let last_error = Arc::new(Mutex::new(None));
        let checkpoints = receiver.clone();
        let told = last_error.clone();
        let thread = std::thread::Builder::new()
            .name("state".to_owned())
            .spawn(move || write_each(&path, &checkpoints, &told))?;
        Ok(Self { sender, receiver, thread, last_error })
    }

    /// Why the last write failed, if it did.
    pub fn last_error(&self) -> Option<String> {
        self.last_error.lock().clone()
    }

    /// Has a checkpoint written as soon as may be.
    pub fn offer(&self, checkpoint: Checkpoint) {
        // With the channel emptied, there is room.
        let _ = self.receiver.try_recv();
        let _ = self.sender.try_send(checkpoint);
    }

    /// Writes a last one, and waits for that.
    pub fn finish(self, checkpoint: Checkpoint) {
        self.offer(Checkpoint { is_busy: true, ..checkpoint });
        drop(self.sender);
        // A panic has been printed.
        let _ = self.thread.join();
    }
}

fn write_each(path: &Path, checkpoints: &Receiver<Checkpoint>, last_error: &Mutex<Option<String>>) {
    privileges::stand_back();
    // What the file holds, if it was written at rest. An idle router then spares its flash.
    let mut at_rest = None;
    for checkpoint in checkpoints {
        let roughly = |link: &SavedLink| SavedLink {
            used_bytes: link.used_bytes / TRICKLE,
            odometer: link.odometer.clone().map(|own| Odometer { bytes: 0, ..own }),
            ..link.clone()
        };
        let links: Vec<SavedLink> = checkpoint.links.iter().map(roughly).collect();
        let content = (!checkpoint.is_busy).then_some((links, checkpoint.admitted));
        if content.is_some() && content == at_rest {
            continue;
        }
        let error = write(path, checkpoint).err().map(|error| error.to_string());
        at_rest = content.filter(|_| error.is_none());
        let before = std::mem::replace(&mut *last_error.lock(), error.clone());
        match (before, error) {
            (None, Some(error)) => tracing::warn!(
                "cannot write {}: {error}; forwarding goes on, and so do the attempts",
                path.display()
            ),
            (Some(_), None) => tracing::info!("{} is being written again", path.display()),
            _ => {}
        }
    }
}

/// The new file always has one name, so that crashes leave no more than one behind.
fn write(path: &Path, checkpoint: Checkpoint) -> io::Result<()> {
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let new = beside(&path, ".new");
    let directory = path.parent().unwrap_or(&path);
    fs::create_dir_all(directory)?;
    let attempt = || {
        // It tells who has been speaking to whom.
        let file = File::options().write(true).create_new(true).mode(0o600).open(&new)?;
        let mut out = BufWriter::with_capacity(1 << 16, file);
        checkpoint.write(&mut out)?;
        out.into_inner()?.sync_all()?;
        fs::rename(&new, &path)?;
        File::open(directory)?.sync_all()
    };
    // There is seldom one to remove.
    let _ = fs::remove_file(&new);
    attempt().inspect_err(|_| _ = fs::remove_file(&new))
}
