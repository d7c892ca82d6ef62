//! Feeds the history's recorder, and passes its records on to be written.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use sapor_core::config::{Config, LinkId};
use sapor_core::controller::{Controller, SavedLink};
use sapor_core::history::{Directory, Leases, Moment, Recorded, Recorder};

use super::clock::Clock;
use super::data_plane::DataPlane;
use super::privileges::stand_back;
use crate::history::{Odometers, Writer, follow_leases};
use crate::host::{Local, Watch};

const CHECKPOINT_EVERY: Duration = Duration::from_secs(5);
/// The most strangers that are looked for at each checkpoint.
const MAX_ASKED: usize = 16;

pub(super) struct Historian {
    clock: Clock,
    recorder: Recorder,
    writer: Writer,
    leases: Arc<ArcSwap<Leases>>,
    /// Those of the earlier run's last record.
    inherited: Odometers,
    next_checkpoint: Duration,
}

fn moment(clock: Clock) -> Moment {
    Moment { now: clock.now(), local: Local::now().fixed_offset() }
}

impl Historian {
    /// `run` is a random number.
    pub fn start(config: &Config, clock: Clock, run: u64) -> io::Result<Self> {
        let moment = moment(clock);
        let (writer, inherited) =
            Writer::start(config, run as i64, moment.local.timestamp(), stand_back)?;
        let leases = follow_leases(&config.forwarder().leases, stand_back)?;
        Ok(Self {
            clock,
            recorder: Recorder::new(moment),
            writer,
            leases,
            inherited,
            next_checkpoint: Duration::ZERO,
        })
    }

    pub fn error(&self) -> Option<String> {
        self.writer.error()
    }

    /// Counts what the links have carried since the last record. That is seldom as of when the state was `saved`, which only
    /// stands in for it.
    pub fn count_since(&mut self, config: &Config, plane: &dyn DataPlane, saved: &[SavedLink]) {
        for (id, link) in config.links_in_use() {
            let saved =
                saved.iter().filter(|own| own.name == link.name).flat_map(|own| &own.odometer);
            let mut known = self.inherited.get(&link.name).into_iter().chain(saved);
            if let Some(now) = plane.odometer(id)
                && let Some(then) = known.find(|then| then.name == now.name)
            {
                self.recorder.add_uncounted(config, id, now.bytes.saturating_sub(then.bytes));
            }
        }
    }

    pub fn add_uncounted(&mut self, config: &Config, link: LinkId, bytes: u64) {
        self.recorder.add_uncounted(config, link, bytes);
    }

    /// Call it at each tick, and when a link's state has changed.
    pub fn observe(
        &mut self,
        controller: &Controller,
        plane: &mut dyn DataPlane,
        watch: &mut Watch,
    ) {
        let moment = moment(self.clock);
        let complete = self.recorder.observe(moment, controller, &plane.take_spent());
        if complete.is_some() || moment.now >= self.next_checkpoint {
            self.next_checkpoint = moment.now + CHECKPOINT_EVERY;
            self.revise(watch, moment);
            self.ask_for_strangers(watch);
            let recent = self.recorder.recent();
            self.writer.offer(
                moment.local.timestamp(),
                complete,
                recent,
                odometers(controller, plane),
            );
        }
    }

    /// Call it once the plane has stopped.
    pub fn finish(mut self, controller: &Controller, plane: &mut dyn DataPlane, watch: &Watch) {
        let moment = moment(self.clock);
        let mut all =
            self.recorder.observe(moment, controller, &plane.take_spent()).unwrap_or_default();
        self.revise(watch, moment);
        all.append(self.recorder.stop());
        self.writer.offer(
            moment.local.timestamp(),
            Some(all),
            Recorded::default(),
            odometers(controller, plane),
        );
        self.writer.finish();
    }

    fn revise(&mut self, watch: &Watch, moment: Moment) {
        let neighbours =
            watch.neighbours.0.iter().map(|(&(_, address), known)| (address, known.mac));
        self.recorder.revise(Directory::new(
            neighbours,
            &self.leases.load(),
            moment.local.timestamp(),
        ));
    }

    /// The kernel knows only the neighbours that it has had a word with, which one that just sends need not be.
    fn ask_for_strangers(&mut self, watch: &mut Watch) {
        let Watch { host, neighbours, netlink, .. } = watch;
        let attached = self.recorder.strangers().filter_map(|address| {
            let mut ethernets = host.interfaces.iter().filter(|interface| interface.mac.is_some());
            let found = ethernets
                .find(|own| own.addresses.iter().any(|own| own.subnet.contains(&address)))?;
            Some((found.index, address))
        });
        for key in attached.take(MAX_ASKED) {
            // It then stays known by its IP address.
            let _ = neighbours.resolve(netlink, key);
        }
    }
}

fn odometers(controller: &Controller, plane: &dyn DataPlane) -> Odometers {
    let links = controller.config().links_in_use().into_iter();
    links.filter_map(|(id, link)| Some((link.name.clone(), plane.odometer(id)?))).collect()
}
