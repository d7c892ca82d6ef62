//! Flows that the engine is told of without seeing their packets: connections that the kernel carries,
//! and flows from a state file. They are on a link already, so no policy is asked. From then on they
//! settle, fall silent and expire like any other.

use std::net::IpAddr;
use std::time::Duration;

use super::choice::Choice;
use super::classifier::{Match, Origin};
use super::facts::Facts;
use super::link_state::LinkState;
use super::quality::is_movable;
use super::shared::millis_up;
use super::tracker::{Key, Phase, Search, State, Why};
use super::worker::Worker;
use crate::config::{FlowKey, LinkId, Recall};
use crate::sync::Ordering::Relaxed;
use crate::wire::Flow;

/// A connection that exists, whether or not it is silent.
#[derive(Clone, Copy, Debug)]
pub struct Sample<'a> {
    /// Its flow towards the link.
    pub flow: Flow,
    pub link: LinkId,
    /// Whether it was begun from the inside, and so could be begun again on another link.
    pub is_outbound: bool,
    /// Where it came from, if that is known. The host's own has a source that its link carries.
    pub origin: Origin,
    /// What has been looked up of it, if its origin does not say.
    pub facts: Facts<'a>,
    /// Whether it would have this link with no outage, though that is not its route's first.
    pub is_at_home: bool,
    /// The bytes sent and received since its last sample.
    pub bytes: [u32; 2],
}

/// What should become of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Kept,
    /// It stays, and is too new to count towards its link's mean.
    Young,
    /// It should be on another link, which takes ending it.
    Evicted,
    /// Its link is out of use. Whether that is reason enough to end it is for the controller to say.
    Stranded,
}

/// A flow to put back in the table.
#[derive(Clone, Copy, Debug)]
pub struct SavedFlow {
    pub key: Key,
    /// The position of the rule that placed it.
    pub rule: Option<u16>,
    pub link: LinkId,
    pub why: (Why, LinkId),
    /// The time since its last packet.
    pub silence: Duration,
}

impl Sample<'_> {
    /// Has the flow hold a token of the connection's link if it has carried anything, whatever the budget, and
    /// otherwise at least keep a pin. Its bytes are not added to the link's load.
    pub fn report(self, worker: &mut Worker, now: Duration) -> Fate {
        let Worker { shared, setup, id, .. } = &*worker;
        let route = match self.origin {
            Origin::Unknown | Origin::Own => {
                setup.route_by_facts(shared, *id, &self.flow, &self.facts(), Some(self.link))
            }
            origin => setup.routes.classifier.classify(&self.flow, origin),
        };
        let Some(route) = route else { return Fate::Kept };
        // It has an entry besides its host's, so that the two can return at different times.
        let is_apart = route.key != FlowKey::Flow
            && self.is_outbound
            && setup.routes.chain(route, self.flow.family).recalled_from.contains(self.link);
        let fate = self.report_under(route.key_of(&self.flow), route, worker, now);
        let stays_apart = is_apart && matches!(fate, Fate::Kept | Fate::Young);
        if stays_apart { self.report_under(Key::of(&self.flow), route, worker, now) } else { fate }
    }

    fn facts(&self) -> Facts<'_> {
        Facts { is_own: self.origin == Origin::Own, ..self.facts }
    }

    fn report_under(self, key: Key, route: Match, worker: &Worker, now: Duration) -> Fate {
        let Worker { shared, setup, id, .. } = worker;
        let tracker = &shared.tracker;
        let guard = tracker.enter(*id);
        let is_own = self.origin == Origin::Own;
        let mut choice @ Choice { chain, states, .. } = setup.choice(&shared.ledger, route, &key);
        let evicted = if self.is_outbound { Fate::Evicted } else { Fate::Kept };
        let is_shared_key = key.kind() != FlowKey::Flow;
        let home = choice.home_away_from(self.link);
        // The host may route by a link a family that sapor does not.
        if is_own || shared.ledger.lacking(key.family()).contains(self.link) {
            choice.eligible.insert(self.link);
        }
        if !choice.may_stay_on().contains(self.link) {
            let is_sound = states.of(self.link) < LinkState::Failing;
            return if is_sound || !self.is_outbound { evicted } else { Fate::Stranded };
        }
        let now = millis_up(now);
        // One that no one has placed is taken to be where it is for want of its default link, so that it fails back.
        let may_return = chain.failback.is_some() && self.is_outbound && !self.is_at_home;
        let displaced = home.filter(|_| may_return);
        let why = displaced.map_or((Why::Pin, self.link), |first| (Why::Failover, first));
        let on_own_link =
            |phase: Phase, seen: u64| State::new(self.link, phase, false, seen).because(why);
        let is_forbidden = || {
            let forbids = |route: Match| setup.routes.forbids(route, key.family(), self.link);
            setup.routes.classifier.surely(&self.flow, &self.facts(), forbids)
        };
        let is_member = chain.members.contains(self.link);
        let idle_since = now.saturating_sub(setup.times.idle);
        // A turn fails only because another thread's change to the flow succeeded.
        let index = loop {
            let search = tracker.search(&guard, &key);
            let from = tracker.state_of(&search);
            let is_placed = from.phase() != Phase::Gone && from.link() == self.link;
            let is_checked = is_placed && !from.is_unchecked() && !is_shared_key;
            let is_unseen = matches!(self.origin, Origin::Unknown | Origin::Own);
            if self.is_outbound && is_unseen && !is_checked && is_forbidden() {
                return Fate::Evicted;
            }
            // A host that returns leaves its connections where they are, unless they have no entries to be moved by.
            let has_gone_ahead = is_shared_key
                && (from.why().0 == Why::Recall
                    || (from.why().0 == Why::Move && chain.recalled_from.contains(self.link)));
            let has_left = (chain.has_failed_back(from, self.link) && !has_gone_ahead)
                || (from.why() == (Why::Quality, self.link) && is_movable(route, &key));
            let mut to = match search {
                Search::Full => return Fate::Kept,
                // A connection from outside has no say in where the host's own go.
                Search::Vacant(_) if is_shared_key && !self.is_outbound => return Fate::Kept,
                // Nor has one that may have matched another rule.
                Search::Vacant(_) if is_shared_key && route.is_rule && !is_member => {
                    return Fate::Kept;
                }
                Search::Vacant(_) => on_own_link(Phase::Pinned, idle_since),
                Search::Found(_) if from.phase() == Phase::Gone => continue,
                Search::Found(_) if from.link() == self.link => from.unchecked(false),
                Search::Found(_) if has_left => return evicted,
                // Another connection of the same key has put it there, and new ones follow that.
                Search::Found(index) if is_shared_key => {
                    if from.phase() == Phase::Pinned {
                        tracker.meter(index).confirm(now as u32);
                    }
                    return Fate::Kept;
                }
                Search::Found(_) => on_own_link(from.phase(), from.seen()),
            };
            // Its device may yet be found.
            let lacks_sender = self.origin == Origin::Unknown && self.facts.sender.is_none();
            to = to.unchecked(!is_checked && lacks_sender && setup.routes.classifier.heeds_senders);
            let has_chosen = self.is_at_home && !to.why().0.is_displaced();
            to = to.bound(!is_shared_key && (has_chosen || !self.is_outbound));
            if self.bytes != [0; 2] {
                to = if to.holds_token() { to.seen_at(now) } else { to.woken(now) };
                // The kernel has placed it, within an allowance.
                let is_new = from.phase() == Phase::Gone && self.is_outbound && !is_own;
                if is_new && chain.before(self.link).is_empty() {
                    to = to.because((Why::Default, self.link));
                }
            }
            if let Some(index) = shared.force(search, from, to, now) {
                if from.phase() == Phase::Gone {
                    let rule = route.rule().filter(|_| is_member && self.is_outbound);
                    tracker.meter(index).set_rule(rule);
                }
                break index;
            }
        };
        let entry = tracker.entry(index);
        (0..2).for_each(|direction| entry.count(direction, self.bytes[direction]));
        match entry.state().phase() {
            Phase::Young => return Fate::Young,
            Phase::Pinned => tracker.meter(index).confirm(now as u32),
            _ => {}
        }
        Fate::Kept
    }
}

impl SavedFlow {
    /// Puts the flow in the table, unless it is there, or too old, or there is no room. It takes a token
    /// whatever the budget, if it is not yet idle. Gives whether it was put in.
    pub fn restore(self, Worker { shared, setup, id, .. }: &mut Worker, now: Duration) -> bool {
        let silence = self.silence.as_millis() as u64;
        let is_carried = setup.carriers[self.key.family() as usize].contains(self.link);
        if silence >= setup.pins.tcp || !is_carried {
            return false;
        }
        let phase = if silence < setup.times.idle { Phase::Young } else { Phase::Pinned };
        let seen = millis_up(now).saturating_sub(silence);
        let state = State::new(self.link, phase, false, seen).because(self.why).unchecked(true);
        let guard = shared.tracker.enter(*id);
        let search = shared.tracker.search(&guard, &self.key);
        let is_vacant = matches!(search, Search::Vacant(_));
        let index = is_vacant.then(|| shared.force(search, State::GONE, state, seen)).flatten();
        index.map(|index| shared.tracker.meter(index).set_rule(self.rule)).is_some()
    }
}

/// Says how often samples come. A flow keeps its token, and its rate, for at least two such periods.
pub fn expect_samples(worker: &Worker, period: Duration) {
    let delay = millis_up(2 * period).try_into().unwrap_or(u32::MAX);
    worker.shared.report_delay.store(delay, Relaxed);
}

/// Whether a new connection that does not overflow should be placed all the same, though it is bound for a link:
/// because that is out of use or stands by; because it has failed back from there; or, unless it chose that link, because its
/// default link is not in full use, which it should return to.
pub fn needs_placing(
    worker: &Worker,
    flow: &Flow,
    origin: Origin,
    bound_for: LinkId,
    is_chosen: bool,
) -> bool {
    let Worker { shared, setup, id, .. } = worker;
    let Some(route) = setup.routes.classifier.classify(flow, origin) else { return false };
    let key = route.key_of(flow);
    let choice @ Choice { chain, states, .. } = setup.choice(&shared.ledger, route, &key);
    let best = choice.first().map(|best| states.of(best));
    let (home, poor) = (choice.home(), choice.too_poor());
    let is_passed_over =
        |link: LinkId| poor.contains(link) || best.is_some_and(|best| best < states.of(link));
    let is_home_passed_over = !home.is_empty() && home.iter().all(is_passed_over);
    let state = shared.tracker.entry(shared.tracker.find(&shared.tracker.enter(*id), &key)).state();
    !states.may_stay_on(chain.members).contains(bound_for)
        || choice.held_back().contains(bound_for)
        || chain.has_failed_back(state, bound_for)
        || (!is_chosen && (is_passed_over(bound_for) || is_home_passed_over))
}

/// The link that new connections to a destination should take, if not the `usual` one, which the host's routes name.
pub fn link_in_place_of(worker: &Worker, to: IpAddr, usual: LinkId) -> Option<LinkId> {
    let Worker { shared, setup, .. } = worker;
    let flow = Flow::new(0, (to, 0).into(), (to, 0).into())?;
    let (route, key) = (setup.routes.classifier.classify(&flow, Origin::Own)?, Key::of(&flow));
    let mut choice = setup.choice(&shared.ledger, route, &key);
    // The host has yet to choose a source.
    choice.eligible = choice.chain.members.but(shared.ledger.lacking(flow.family));
    let best = choice.first();
    best.filter(|&best| best != usual && needs_placing(worker, &flow, Origin::Own, usual, false))
}

/// Has a connection that begins go by its own route, whatever the table has of an earlier one with the same addresses
/// and ports. That may have had other facts, or none that were known.
pub fn take_route(worker: &Worker, flow: &Flow, route: Match) {
    let Worker { shared, setup, id, .. } = worker;
    if !setup.routes.classifier.heeds_facts {
        return;
    }
    let guard = shared.tracker.enter(*id);
    let Search::Found(index) = shared.tracker.search(&guard, &Key::of(flow)) else { return };
    shared.tracker.meter(index).set_rule(route.rule());
    let entry = shared.tracker.entry(index);
    // A turn fails only because another thread's change to the flow succeeded.
    while let state = entry.state()
        && state.phase() != Phase::Gone
        && setup.routes.forbids(route, flow.family, state.link())
        && !entry.change(state, state.unchecked(true))
    {}
}

/// Places a key that connections share anew, before another of them begins, if one that is open would otherwise
/// hold it on the wrong link: one that takes no new flows, or one that it went to in an outage that is over.
/// In the second case it must be silent, so that no session changes its address.
pub fn release_shared_key(worker: &Worker, flow: &Flow, origin: Origin, now: Duration) {
    let Worker { shared, setup, id, .. } = worker;
    let route = setup.routes.classifier.classify(flow, origin);
    let Some(route) = route.filter(|route| route.key != FlowKey::Flow) else { return };
    let key = route.key_of(flow);
    let guard = shared.tracker.enter(*id);
    let search = shared.tracker.search(&guard, &key);
    let from = shared.tracker.state_of(&search);
    let choice @ Choice { chain, states, .. } = setup.choice(&shared.ledger, route, &key);
    let Some(best) = choice.first() else { return };
    let state = states.of(from.link());
    let is_held_back = choice.held_back().or(choice.too_poor()).contains(from.link());
    let is_passed_over = (states.of(best) < state && state < LinkState::Failing)
        || (is_held_back && !from.holds_token());
    let is_away = !chain.tiers.of(best).contains(from.link());
    let is_wanted_back = chain.recall != Recall::Never || chain.failback.is_some();
    let may_return =
        is_wanted_back && from.why().0.is_displaced() && !from.holds_token() && is_away;
    if from.phase() == Phase::Gone || !(is_passed_over || may_return) {
        return;
    }
    let now = millis_up(now).max(from.seen());
    let phase = if from.holds_token() { from.phase() } else { Phase::Young };
    let like = State::new(from.link(), phase, false, now);
    if let Ok(placed) = choice.place(like, &mut worker.policies.borrow_mut()) {
        let why = match placed.state.why() {
            _ if placed.state.link() == from.link() => from.why(),
            (Why::Default, _) if may_return => (Why::Failback, from.link()),
            why => why,
        };
        shared.commit(search, from, placed.state.because(why), now);
    }
}
