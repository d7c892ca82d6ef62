//! Joining records, and making them coarser. No byte is lost by either.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use super::records::{Device, HOUR_SECONDS, Recorded, STOPPED, Step, Terms, Use};

/// The events and the steps that may wait to be stored. Four times as many uses may.
const MAX_WAITING: usize = 4096;

pub(super) fn add(sum: &mut [u64; 2], more: [u64; 2]) {
    *sum = [0, 1].map(|way| sum[way].saturating_add(more[way]));
}

impl Step {
    /// Takes in a later part of the same step.
    pub fn absorb(&mut self, later: &Self) {
        let (before, after) = (self.running_seconds, later.running_seconds);
        let mean = |old: Option<f64>, new: Option<f64>| match old.zip(new) {
            Some((old, new)) if after > 0.0 => Some(old + (new - old) * after / (before + after)),
            _ => old.or(new),
        };
        self.loss = mean(self.loss, later.loss);
        self.latency_seconds = mean(self.latency_seconds, later.latency_seconds);
        // A tick that straddles two steps counts for the second.
        self.running_seconds = (before + after).min(self.seconds.into());
        self.full_seconds = (self.full_seconds + later.full_seconds).min(self.running_seconds);
        add(&mut self.bytes, later.bytes);
        for way in [0, 1] {
            self.peak_bps[way] = self.peak_bps[way].max(later.peak_bps[way]);
            self.target_bps[way] = later.target_bps[way].or(self.target_bps[way]);
            self.capacity_bps[way] = later.capacity_bps[way].or(self.capacity_bps[way]);
        }
    }

    /// Makes it a part of the step of this length that it begins in, unless it is as long already.
    pub fn widen(&mut self, seconds: u32) {
        if seconds > self.seconds {
            self.at -= self.at.rem_euclid(seconds.into());
            self.seconds = seconds;
        }
    }
}

impl Device {
    /// Takes in what has been learned of it since.
    pub fn absorb(&mut self, later: &Self) {
        if later.address.is_ipv4() || self.address.is_ipv6() {
            self.address = later.address;
        }
        self.name = later.name.clone().or(self.name.take());
    }
}

/// Sorts, and has the first of each run of equals absorb the others.
fn join<T>(all: &mut Vec<T>, order: fn(&T, &T) -> Ordering, absorb: fn(&mut T, &T)) {
    all.sort_by(order);
    all.dedup_by(|next, first| order(next, first).is_eq().then(|| absorb(first, next)).is_some());
}

impl Recorded {
    pub(super) fn set_terms(&mut self, terms: Terms) {
        match self.links.iter_mut().find(|old| old.link == terms.link) {
            Some(old) => *old = terms,
            None => self.links.push(terms),
        }
    }

    /// Takes in what was recorded later. [`Recorded::tidy`] then puts it in its place.
    pub fn append(&mut self, later: Self) {
        later.links.into_iter().for_each(|terms| self.set_terms(terms));
        self.events.extend(later.events);
        self.steps.extend(later.steps);
        self.devices.extend(later.devices);
        self.uses.extend(later.uses);
    }

    /// Puts the records in order, joins those of the same thing, and forgets the devices that have no use.
    pub fn tidy(&mut self) {
        self.events.sort_by_key(|event| event.at);
        let of_steps =
            |a: &Step, b: &Step| (a.at, &a.link, a.seconds).cmp(&(b.at, &b.link, b.seconds));
        join(&mut self.steps, of_steps, Step::absorb);
        let of_uses = |a: &Use, b: &Use| {
            (a.day, &a.link, &a.device, a.reason).cmp(&(b.day, &b.link, &b.device, b.reason))
        };
        join(&mut self.uses, of_uses, |first, later| add(&mut first.bytes, later.bytes));
        // Devices keep their order, which is that of their age.
        let mut places = ahash::HashMap::default();
        for device in std::mem::take(&mut self.devices) {
            let place = *places.entry(device.id.clone()).or_insert(self.devices.len());
            match self.devices.get_mut(place) {
                Some(known) => known.absorb(&device),
                None => self.devices.push(device),
            }
        }
        let used: ahash::HashSet<_> = self.uses.iter().flat_map(|used| &used.device).collect();
        self.devices.retain(|device| used.contains(&device.id));
    }

    /// Keeps records that wait for the store within bounds: steps become hours and then days, and older uses lose
    /// their devices. Only events are dropped.
    pub fn bound(&mut self) {
        self.events.drain(..self.events.len().saturating_sub(MAX_WAITING));
        for seconds in [HOUR_SECONDS, 24 * HOUR_SECONDS] {
            if self.steps.len() > MAX_WAITING {
                self.steps.iter_mut().for_each(|step| step.widen(seconds));
                self.tidy();
            }
        }
        if self.uses.len() > 4 * MAX_WAITING {
            self.uses.iter_mut().rev().skip(2 * MAX_WAITING).for_each(|used| used.device = None);
            self.tidy();
        }
    }

    /// Has every link stop that has not.
    pub fn stop(&mut self, at: i64) {
        let last: BTreeMap<_, _> = self.events.iter().map(|event| (&event.link, event)).collect();
        let running = last.into_values().filter(|event| event.state != STOPPED);
        self.events.extend(Vec::from_iter(running.map(|event| event.stop(at))));
    }
}
