//! Finds targets by running the traffic under them. Every link is searched in the
//! same runs, so that forty take no more of them than one.

use anyhow::Result;
use sapor_core::config::{Config, LinkId, Policy};

use super::figures::Run;
use super::interval::Evidence;
use super::models::{Models, STEPS, Targets, usual_highest, with_targets};
use super::observed::Observed;

/// If a run takes more seconds than this, whole percentages must do.
const SLOW_RUN: f64 = 0.3;
/// The rounds in which targets that were found one by one may be made to hold together.
const REPAIRS: u32 = 4;
/// The most tries that go by interpolation. The others halve what is left.
const SECANTS: usize = 4;

type Observe<'a> = dyn Fn(&Config) -> Result<Observed> + Sync + 'a;

/// A way to learn what becomes of the traffic under a configuration.
pub struct Judge<'a> {
    /// What reports call it.
    pub name: &'static str,
    pub run: Box<Observe<'a>>,
    /// About how long a run takes. It is reckoned from the traffic, so that a plan is the same on any machine.
    pub seconds: f64,
    pub evidence: Evidence,
}

impl Judge<'_> {
    pub(super) fn assess<'m>(&self, models: &'m Models<'m>, targets: Targets) -> Result<Run<'m>> {
        let observed = (self.run)(&with_targets(models.config, &targets))?;
        Ok(Run::new(models, targets, observed, self.evidence))
    }
}

/// One link's search. Its target is raised until it takes enough flows, and is no higher than serves them
/// well. Where that leaves a choice, it is the nearest to `preferred`.
struct Search {
    link: LinkId,
    guess: u32,
    preferred: u32,
    /// The highest step that is known to be too low, or zero; and the lowest that is not, or one past the last.
    low: u32,
    high: u32,
    high_serves_well: bool,
    /// Whether any step has both served well and taken enough.
    has_succeeded: bool,
    /// The steps that were tried, each with how far its overflow was above the goal.
    excesses: Vec<(f64, f64)>,
}

impl Search {
    fn new(link: LinkId, guess: u32, models: &Models<'_>) -> Self {
        let has_goal = models.goals.overflow.is_some() && models.is_default(link);
        let preferred = if has_goal && models.goals.is_overflow_alone() { 1 } else { guess };
        Self {
            link,
            guess,
            preferred,
            low: 0,
            high: models.highest_target(link, guess) + 1,
            high_serves_well: false,
            has_succeeded: false,
            excesses: Vec::new(),
        }
    }

    fn is_high_enough(&self, step: u32, run: &Run<'_>) -> bool {
        run.takes_enough(self.link)
            && (step >= usual_highest(self.guess) || run.passes_few(self.link))
    }

    fn learn(&mut self, step: u32, run: &Run<'_>) {
        let serves_well = run.serves_well(self.link);
        let succeeds = serves_well && self.is_high_enough(step, run);
        self.has_succeeded |= succeeds;
        self.excesses.extend(run.excess_overflow(self.link).map(|excess| (step.into(), excess)));
        if serves_well && !(succeeds && step >= self.preferred) {
            self.low = step;
            return;
        }
        self.high = step;
        self.high_serves_well = serves_well;
        if succeeds && step == self.preferred {
            self.low = step - 1;
        }
    }

    /// The next step to try, which is a multiple of `stride`, unless none is left.
    fn next(&self, stride: u32) -> Option<u32> {
        let first = self.low / stride + 1;
        let last = (self.high - 1) / stride;
        let nearest = |step: f64| ((step / f64::from(stride)).round() as u32).clamp(first, last);
        (first <= last).then(|| self.secant().map_or(first.midpoint(last), nearest) * stride)
    }

    /// Where the line through the last two tries meets the goal for overflow, if that is between the bounds.
    fn secant(&self) -> Option<f64> {
        let tries = self.excesses.last_chunk().filter(|_| self.excesses.len() <= SECANTS + 1);
        let &[(x0, y0), (x1, y1)] = tries?;
        let step = x1 - y1 * (x1 - x0) / (y1 - y0);
        (f64::from(self.low)..=f64::from(self.high)).contains(&step).then_some(step)
    }

    fn best(&self) -> u32 {
        match self.low {
            _ if self.high_serves_well => self.high,
            0 => self.guess,
            low => low,
        }
    }
}

/// The run with the targets that are found from a first guess.
pub(super) fn targets<'m>(judge: &Judge, models: &'m Models, guess: &Targets) -> Result<Run<'m>> {
    let stride = if judge.seconds > SLOW_RUN { STEPS / 100 } else { 1 };
    let links = models.links().filter(|&link| models.is_used(link, Policy::uses_targets));
    let mut searches: Vec<Search> =
        links.filter_map(|link| Some(Search::new(link, guess[link.index()]?, models))).collect();
    let mut next = guess.clone();
    let mut last_success: Option<Run<'m>> = None;
    let mut repairs = 0;
    let mut is_first = true;
    loop {
        let run = match last_success.take_if(|run| run.targets == next) {
            Some(run) => run,
            None => judge.assess(models, next.clone())?,
        };
        let open = searches.iter().filter(|search| search.next(stride).is_some()).count();
        let is_searching = is_first || open > 0;
        for search in &mut searches {
            // Another link's target moves the line.
            if open > 1 && !is_first {
                search.excesses.clear();
            }
            let Some(step) = &mut next[search.link.index()] else { continue };
            if is_searching {
                if is_first || search.next(stride).is_some() {
                    search.learn(*step, &run);
                }
                *step = search.next(stride).unwrap_or(search.best());
            } else if search.has_succeeded && !run.goals_are_met() && repairs < REPAIRS {
                // A link's best was found while the others were elsewhere.
                let nudge = (STEPS / 100) << repairs;
                if !run.serves_well(search.link) {
                    *step = step.saturating_sub(nudge).max(1);
                } else if !search.is_high_enough(*step, &run) {
                    *step = (*step + nudge).min(STEPS);
                }
            }
        }
        repairs += u32::from(!is_searching);
        is_first = false;
        if next == run.targets && run.goals_are_met() {
            return Ok(run);
        } else if next == run.targets && !is_searching {
            return Ok(last_success.unwrap_or(run));
        } else if run.goals_are_met() {
            last_success = Some(run);
        }
    }
}
