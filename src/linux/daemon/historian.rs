//! Feeds the history's recorder, and passes its records on to be written.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use arc_swap::ArcSwap;
use sapor_core::config::Config;
use sapor_core::controller::{Controller, SavedLink};
use sapor_core::history::{Directory, Leases, Moment, Recorded, Recorder};

use super::clock::Clock;
use super::data_plane::DataPlane;
use super::privileges::stand_back;
use crate::history::{Odometers, Writer, follow_leases};
use crate::host::{Local, Watch};
use crate::stored::{Paths, files};

const CHECKPOINT_EVERY: Duration = Duration::from_secs(5);
/// The most addresses that are resolved at each checkpoint.
const MAX_ASKED: usize = 16;

pub(super) struct Historian {
    pub recorder: Recorder,
    pub writer: Writer,
    clock: Clock,
    leases: Arc<ArcSwap<Leases>>,
    next_checkpoint: Duration,
}

fn moment(clock: Clock) -> Moment {
    Moment { now: clock.now(), local: Local::now().fixed_offset() }
}

impl Historian {
    /// Gives none if the history is turned off. `run` is a random number.
    pub fn start(
        config: &Config,
        clock: Clock,
        run: u64,
        plane: &dyn DataPlane,
        saved: &[SavedLink],
    ) -> Result<Option<Self>> {
        if !config.forwarder().history {
            // By its odometers, a later start would book all that this run carries.
            let _ = files::remove(&Paths::of(config).history_checkpoint);
            return Ok(None);
        }
        let moment = moment(clock);
        let (writer, odometers) =
            Writer::start(config, run as i64, moment.local.timestamp(), stand_back)?;
        let leases = follow_leases(&config.forwarder().leases, stand_back)?;
        let mut recorder = Recorder::new(moment);
        // The links have carried more since the last record. Without its odometer, that of the saved state must do.
        for (id, link) in config.links_in_use() {
            let saved = saved.iter().filter(|old| old.name == link.name).map(|old| &old.odometer);
            let mut known = odometers.get(&link.name).into_iter().chain(saved.flatten());
            if let Some(now) = plane.odometer(id)
                && let Some(then) = known.find(|then| then.name == now.name)
            {
                recorder.add_uncounted(config, id, now.bytes.saturating_sub(then.bytes));
            }
        }
        Ok(Some(Self { recorder, writer, clock, leases, next_checkpoint: Duration::ZERO }))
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
            let at = moment.local.timestamp();
            self.revise(watch, at);
            self.resolve(watch);
            self.writer.offer(at, complete, self.recorder.recent(), odometers(controller, plane));
        }
    }

    /// Call it once the plane has stopped.
    pub fn finish(mut self, controller: &Controller, plane: &mut dyn DataPlane, watch: &Watch) {
        let (moment, spent) = (moment(self.clock), plane.take_spent());
        let mut all = self.recorder.observe(moment, controller, &spent).unwrap_or_default();
        let at = moment.local.timestamp();
        self.revise(watch, at);
        all.append(self.recorder.stop());
        self.writer.offer(at, Some(all), Recorded::default(), odometers(controller, plane));
        self.writer.finish();
    }

    fn revise(&mut self, watch: &Watch, at: i64) {
        let neighbours = watch.neighbours.0.iter().map(|(&(_, ip), known)| (ip, known.mac));
        self.recorder.revise(Directory::new(neighbours, &self.leases.load(), at));
    }

    /// The kernel knows only the neighbours that it has sent to, which one that just sends need not be.
    fn resolve(&mut self, Watch { host, neighbours, netlink, .. }: &mut Watch) {
        let attached = self.recorder.unresolved().filter_map(|address| {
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
