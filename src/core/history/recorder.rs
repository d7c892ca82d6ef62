//! Makes a history of what the controller knows and what the data plane says has been spent, and hands it over hourly.
//!
//! The calendar's clock may be wrong. It is *trusted* once it has gone without a jump until a handing over. When one that is
//! not yet trusted jumps, it is taken to have been set right, and the records made by it move with it.

use std::net::IpAddr;
use std::time::Duration;

use chrono::{DateTime, Datelike, FixedOffset, TimeDelta};

use super::directory::Directory;
use super::merging::add;
use super::records::{Event, Recorded, STEP_SECONDS, Step, Terms};
use super::roster::Roster;
use super::tally::{LinkTally, Tally};
use crate::accounts::{Reason, Spent};
use crate::billing::FIRST_PLAUSIBLE_YEAR;
use crate::config::{Config, LinkId};
use crate::controller::{Controller, STORE_EVERY};
use crate::engine::Direction;
use crate::units::Rate;

/// How long after a link's count a claim to it may come.
const GRACE: Duration = Duration::from_secs(60);
/// A smaller correction of the clock is no jump.
const JUMP: TimeDelta = TimeDelta::seconds(60);
/// A clock that has not been set is given so long to be.
const TIME_TO_SET: Duration = Duration::from_secs(86_400);

/// The controller's time, and the local one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moment {
    pub now: Duration,
    pub local: DateTime<FixedOffset>,
}

/// What has been seen of the link at one position.
#[derive(Default)]
struct Seen {
    carried: [u64; 2],
    /// Its last event, unless that was to stop.
    event: Option<Event>,
}

#[derive(Default)]
pub struct Recorder {
    last: Moment,
    /// When the records were last handed over, or the clock last jumped.
    since: Duration,
    is_trusted: bool,
    links: Vec<Seen>,
    roster: Roster,
    tally: Tally,
    /// The one before it, and until when that takes claims.
    closing: Option<(Tally, Duration)>,
    is_handing_over: bool,
    /// All but the tallies.
    recorded: Recorded,
}

impl Recorder {
    pub fn new(moment: Moment) -> Self {
        let tally = Tally::new(moment.local.date_naive());
        Self { last: moment, since: moment.now, tally, ..Self::default() }
    }

    /// Call it at each tick, and whenever a link's state changes. Gives the records that are due to be stored.
    pub fn observe(
        &mut self,
        moment: Moment,
        controller: &Controller,
        spent: &[Spent],
    ) -> Option<Recorded> {
        let elapsed = moment.now.saturating_sub(self.last.now);
        let before_jump = self.follow_clock(moment, elapsed);
        self.last = moment;
        let (now, day) = (moment.now, moment.local.date_naive());
        let wait =
            if moment.local.year() < FIRST_PLAUSIBLE_YEAR { TIME_TO_SET } else { STORE_EVERY };
        let is_due = !self.is_handing_over && now + GRACE >= self.since + wait;
        if is_due || day != self.tally.day {
            self.is_handing_over |= is_due;
            self.close();
            self.closing = Some((std::mem::replace(&mut self.tally, Tally::new(day)), now + GRACE));
        }
        let config = controller.config();
        self.links.resize_with(self.links.len().max(config.links().len()), Seen::default);
        for ((id, _), status) in config.numbered_links().zip(controller.engine().links()) {
            self.measure(controller, id, status.up && status.tokens == 0, elapsed);
        }
        for position in 0..self.links.len() {
            self.follow_state(controller, LinkId::new(position as u8));
        }
        spent.iter().for_each(|spent| self.claim(config, spent));
        for (id, link) in config.links_in_use() {
            let (is_default, tariff) = (config.is_default_link(id), controller.link(id).tariff());
            self.recorded.set_terms(Terms { link: link.name.clone(), is_default, tariff });
        }
        self.recorded.bound();
        if self.closing.as_ref().is_some_and(|(_, until)| now >= *until) {
            self.close();
            if self.is_handing_over {
                self.is_trusted = true;
                return Some(self.hand_over());
            }
        }
        before_jump
    }

    /// Counts bytes that a link carried and the engine did not see: while no forwarder ran, or the router's own.
    pub fn add_uncounted(&mut self, config: &Config, link: LinkId, bytes: u64) {
        tally_of(&mut self.tally, config, link).undirected += bytes;
    }

    /// Call it every few seconds. An address that has become known takes its bytes so far to its device.
    pub fn revise(&mut self, directory: Directory) {
        let successors = self.roster.revise(directory, self.last.now);
        self.tallies().for_each(|tally| tally.reassign(&successors));
    }

    /// The addresses of devices that are worth asking the network about. Each comes once.
    pub fn unresolved(&mut self) -> impl Iterator<Item = IpAddr> {
        self.roster.unresolved()
    }

    /// All that has not been handed over, as it stands.
    pub fn recent(&self) -> Recorded {
        let mut recent = self.recorded.clone();
        let tallies = self.closing.iter().map(|(tally, _)| tally).chain([&self.tally]);
        tallies.for_each(|tally| recent.append(tally.settle(&self.roster)));
        recent
    }

    /// Has every link stop, as of the last observation, and hands over everything.
    pub fn stop(&mut self) -> Recorded {
        let at = self.last.local.timestamp();
        let running = self.links.iter_mut().filter_map(|seen| seen.event.take());
        self.recorded.events.extend(running.map(|event| event.stop(at)));
        self.hand_over_all()
    }

    fn hand_over_all(&mut self) -> Recorded {
        self.close();
        let empty = Tally::new(self.tally.day);
        self.recorded.append(std::mem::replace(&mut self.tally, empty).settle(&self.roster));
        self.hand_over()
    }

    fn hand_over(&mut self) -> Recorded {
        (self.since, self.is_handing_over) = (self.last.now, false);
        self.recorded.tidy();
        std::mem::take(&mut self.recorded)
    }

    fn tallies(&mut self) -> impl Iterator<Item = &mut Tally> {
        self.closing.iter_mut().map(|(tally, _)| tally).chain([&mut self.tally])
    }

    fn close(&mut self) {
        if let Some((tally, _)) = self.closing.take() {
            self.recorded.append(tally.settle(&self.roster));
        }
    }

    /// Gives the records of a trusted clock that has jumped.
    fn follow_clock(&mut self, moment: Moment, elapsed: Duration) -> Option<Recorded> {
        let expected = self.last.local + elapsed;
        let jump = moment.local - expected;
        if jump.abs() <= JUMP {
            return None;
        }
        if std::mem::take(&mut self.is_trusted) {
            // No outage may seem to last through a jump. But after a short one back, a stop would seem to be the latest event.
            let is_short_and_back = (-TimeDelta::days(1)..TimeDelta::zero()).contains(&jump);
            return Some(if is_short_and_back { self.hand_over_all() } else { self.stop() });
        }
        let (seconds, length) = (jump.num_seconds(), i64::from(STEP_SECONDS));
        let days = moment.local.date_naive() - expected.date_naive();
        self.tallies().for_each(|tally| tally.day += days);
        let Recorded { events, steps, uses, .. } = &mut self.recorded;
        uses.iter_mut().for_each(|used| used.day += days);
        steps.iter_mut().for_each(|step| step.at += seconds.div_euclid(length) * length);
        let latest = self.links.iter_mut().flat_map(|seen| &mut seen.event);
        events.iter_mut().chain(latest).for_each(|event| event.at += seconds);
        None
    }

    fn measure(&mut self, controller: &Controller, id: LinkId, is_full: bool, elapsed: Duration) {
        let (config, control) = (controller.config(), controller.link(id));
        let (link, carried) = (config.link(id), controller.engine().carried(id));
        let before = std::mem::replace(&mut self.links[id.index()].carried, carried);
        let bytes = [0, 1].map(|way| carried[way].checked_sub(before[way]).unwrap_or(carried[way]));
        if link.is_retired && bytes == [0; 2] {
            return;
        }
        add(&mut tally_of(&mut self.tally, config, id).counted, bytes);
        let (budget, ways) =
            (controller.engine().budget(id), [Direction::Sent, Direction::Received]);
        let [up, down] = control.speed().capacities;
        let seconds = elapsed.as_secs_f64().min(STEP_SECONDS.into());
        let at = self.last.local.timestamp();
        let part = Step {
            at: at - at.rem_euclid(STEP_SECONDS.into()),
            link: link.name.clone(),
            seconds: STEP_SECONDS,
            running_seconds: seconds,
            full_seconds: if is_full { seconds } else { 0.0 },
            bytes,
            peak_bps: ways.map(|way| budget.sustained_load(way).bits_per_second()),
            target_bps: ways.map(|way| budget.target(way).map(Rate::bits_per_second)),
            capacity_bps: [up.or(Some(link.capacity)), down.or(link.download)]
                .map(|rate| rate.map(Rate::bits_per_second)),
            loss: control.loss(),
            latency_seconds: control.delay().map(|delay| delay.as_secs_f64()),
        };
        let steps = &mut self.recorded.steps;
        match steps.iter_mut().rfind(|step| step.at == part.at && step.link == part.link) {
            Some(step) => step.absorb(&part),
            None => steps.push(part),
        }
    }

    fn follow_state(&mut self, controller: &Controller, id: LinkId) {
        let link = controller.config().links().get(id.index()).filter(|link| !link.is_retired);
        let last = &mut self.links[id.index()].event;
        // Events stay in their order when the clock is put back a little.
        let at = self.last.local.timestamp().max(last.as_ref().map_or(i64::MIN, |last| last.at));
        let removed = last.take_if(|last| link.is_none_or(|link| link.name != last.link));
        self.recorded.events.extend(removed.map(|event| event.stop(at)));
        let Some(link) = link else { return };
        let state = controller.link(id).state.into_str().into();
        let cause = controller.link(id).cause.map(|cause| cause.into_str().into());
        if last.as_ref().is_none_or(|last| last.state != state || last.cause != cause) {
            let event = Event { at, link: link.name.clone(), state, cause };
            self.recorded.events.push(last.insert(event).clone());
        }
    }

    /// A claim goes first to what the closing tally has counted.
    fn claim(&mut self, config: &Config, &Spent { link, address, reason, mut bytes }: &Spent) {
        if link.index() >= config.links().len() {
            return;
        }
        let source = address.and_then(|ip| self.roster.add(ip, bytes[0] + bytes[1], self.last.now));
        if reason == Reason::Router {
            self.tallies().for_each(|tally| tally_of(tally, config, link).direct(bytes));
        }
        if let Some((closing, _)) = &mut self.closing {
            let earlier = tally_of(closing, config, link);
            let late = [0, 1].map(|way| bytes[way].min(earlier.unclaimed(way)));
            earlier.claim(source, reason, late);
            bytes = [0, 1].map(|way| bytes[way] - late[way]);
        }
        tally_of(&mut self.tally, config, link).claim(source, reason, bytes);
    }
}

fn tally_of<'a>(tally: &'a mut Tally, config: &Config, link: LinkId) -> &'a mut LinkTally {
    let usual = || if config.is_default_link(link) { Reason::Default } else { Reason::Overflow };
    tally.link(&config.link(link).name, usual)
}
