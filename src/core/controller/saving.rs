//! When what is known of the links is worth a write. The *checkpoint* is in memory, and outlasts a crash of the
//! process. The *store* outlasts a power cut, and is often on flash, which wears.

use std::time::Duration;

use super::event::{Mode, SavedLink};
use crate::config::Config;

/// Any use is stored after this long.
pub const STORE_EVERY: Duration = Duration::from_secs(3600);
/// So many failures and recoveries are stored at once, and then one for each [`STORE_EVERY`].
const BURST: u32 = 10;
/// A power cut may lose one part in so many of a quota, and a crash one in so many.
const STORE_PARTS: u64 = 100;
const CHECKPOINT_PARTS: u64 = 1000;
/// Fewer bytes, such as those of probes, wait for the next write.
const LEAST_BYTES: u64 = 1_000_000;

/// Where the links should be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Storage {
    Checkpoint,
    /// And the checkpoint too.
    Store,
}

/// What has been written, and when.
#[derive(Default)]
pub struct Saving {
    /// Whether a link with an odometer needs no checkpoint of its use.
    relies_on_odometers: bool,
    checkpoint: Vec<SavedLink>,
    /// Whether the last checkpoint caught a transfer, whose end is then worth another.
    was_busy: bool,
    stored: Vec<SavedLink>,
    stored_at: Option<Duration>,
    /// When the whole of [`BURST`] is to be had again.
    refilled_at: Duration,
}

/// How links differ from those that were written.
#[derive(Default)]
struct Difference {
    /// In their names, their modes, their warnings or a use that was entered.
    has_commands: bool,
    /// In their failures, their odometers' names, or what `on_change` knows.
    has_changes: bool,
    has_use: bool,
    has_much_use: bool,
}

impl Difference {
    /// `much` gives the bytes of a link that are worth a write, if any are.
    fn new(old: &[SavedLink], new: &[SavedLink], much: impl Fn(&SavedLink) -> Option<u64>) -> Self {
        let mut found = Self { has_commands: old.len() != new.len(), ..Self::default() };
        for (old, new) in old.iter().zip(new) {
            let odometers = [old, new].map(|link| link.odometer.as_ref().map(|own| &own.name));
            let bytes = old.used_bytes.abs_diff(new.used_bytes);
            found.has_commands |= (&old.name, old.mode, old.diary.edition)
                != (&new.name, new.mode, new.diary.edition);
            found.has_changes |=
                (old.failed, &old.told, odometers[0]) != (new.failed, &new.told, odometers[1]);
            if let Some(much) = much(new) {
                found.has_use |= bytes > 0;
                found.has_much_use |= bytes >= much.max(1);
            }
        }
        found
    }
}

/// Whether there is anything that a restart of the machine must not lose.
pub fn needs_store(config: &Config, links: &[SavedLink]) -> bool {
    config.forwarder().state.is_some()
        || !config.forwarder().on_change.is_empty()
        || config.domains().next().is_some()
        || config.links().iter().any(|link| link.quota.is_some() || link.price.is_some())
        || links.iter().any(|link| link.mode != Mode::Up || link.diary.edition > 0)
}

impl Saving {
    pub fn new(relies_on_odometers: bool) -> Self {
        Self { relies_on_odometers, ..Self::default() }
    }

    /// Says where these links should be written now, and takes it that they are.
    pub fn decide(
        &mut self,
        config: &Config,
        links: &[SavedLink],
        now: Duration,
    ) -> Option<Storage> {
        // Use far beyond a small quota must not make for ever more writes.
        let part = |link: &SavedLink, parts: u64| {
            let quota = config.link(config.link_named(&link.name)?).quota?;
            Some(quota.0.max(link.used_bytes) / parts)
        };
        let to_store = |link: &SavedLink| Some(part(link, STORE_PARTS).unwrap_or(u64::MAX));
        let unstored = Difference::new(&self.stored, links, to_store);
        let unsaved = Difference::new(&self.checkpoint, links, |link| {
            let much = part(link, CHECKPOINT_PARTS).unwrap_or(u64::MAX).min(LEAST_BYTES);
            (!self.relies_on_odometers || link.odometer.is_none()).then_some(much)
        });
        let has_changes = unstored.has_changes && self.refilled_at < now + STORE_EVERY * BURST;
        let is_old = self.stored_at.is_none_or(|at| unstored.has_use && now >= at + STORE_EVERY);
        let is_busy = unsaved.has_commands || unsaved.has_much_use;
        let was_busy = std::mem::replace(&mut self.was_busy, is_busy);
        let storage = if unstored.has_commands || unstored.has_much_use || is_old || has_changes {
            if has_changes {
                self.refilled_at = self.refilled_at.max(now) + STORE_EVERY;
            }
            (self.stored, self.stored_at) = (links.to_vec(), Some(now));
            Storage::Store
        } else if is_busy || unsaved.has_changes || (was_busy && unsaved.has_use) {
            Storage::Checkpoint
        } else {
            return None;
        };
        self.checkpoint = links.to_vec();
        Some(storage)
    }
}

/// What checkpoints of one kind may write. In memory there is no limit.
pub struct WriteBudget {
    is_in_memory: bool,
    /// When all that has been written is paid for.
    paid_at: Duration,
}

impl WriteBudget {
    /// On a disk: the bytes a day, the days that may be spent in advance, and the least that a write takes.
    const DAILY: f64 = 1e6;
    const ADVANCE: Duration = Duration::from_secs(4 * 86_400);
    const BLOCK: u64 = 4096;

    pub fn new(is_in_memory: bool) -> Self {
        Self { is_in_memory, paid_at: Duration::ZERO }
    }

    pub fn allows(&self, now: Duration) -> bool {
        self.is_in_memory || self.paid_at <= now + Self::ADVANCE
    }

    pub fn spend(&mut self, bytes: u64, now: Duration) {
        let days = bytes.next_multiple_of(Self::BLOCK) as f64 / Self::DAILY;
        self.paid_at = self.paid_at.max(now) + Duration::from_secs_f64(days * 86_400.0);
    }
}
