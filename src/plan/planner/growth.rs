//! The capacities with which default links would meet goals that they now miss.
//!
//! Each link is first grown until the models' target for it will do, which takes one run for each capacity.
//! The models ask for more headroom than a run needs, so smaller capacities are then planned in full, for as
//! long as that is quick.

use anyhow::Result;
use itertools::Itertools;
use sapor_core::config::LinkId;

use super::figures::Run;
use super::interval::Evidence;
use super::models::{Models, STEPS};
use super::outlook::Outlook;
use super::search::{self, Judge};

/// No capacity is tried beyond this many times the present one.
const MAX_GROWTH: f64 = 2048.0;
/// About the most seconds that the full plans take together.
const PATIENCE: f64 = 5.0;

type Trial = for<'m> fn(&Judge<'_>, &'m Models<'m>) -> Result<Run<'m>>;

/// One link's search. Rates are in bits a second.
struct Growth {
    link: LinkId,
    present: f64,
    too_small: f64,
    enough: Option<f64>,
}

/// A capacity to three digits, as a person will type it.
fn typed(bits: f64) -> f64 {
    let digit = 10_f64.powf(bits.log10().floor() - 2.0);
    (bits / digit).ceil() * digit
}

impl Growth {
    /// The next capacity to try, unless the answer is known to within a ratio of `precision`.
    fn next(&self, precision: f64) -> Option<f64> {
        let Self { present, too_small, .. } = *self;
        let next = match self.enough {
            Some(enough) => (enough > precision * too_small).then(|| (too_small * enough).sqrt()),
            None if too_small == present => Some(2.0 * present),
            None => (too_small < MAX_GROWTH * present).then_some(4.0 * too_small),
        };
        next.map(typed)
    }
}

/// Gives each route whose goals are not met the capacity that its default link needs.
pub(super) fn add_capacities(judge: &Judge, run: &Run, planned: &mut Outlook) -> Result<()> {
    let (models, config) = (run.models, run.models.config);
    let mut failing = models.busy_routes().zip(&mut planned.routes).collect_vec();
    failing.retain(|&(route, _)| !run.route_is_served(route));
    let links = failing.iter().map(|&(route, _)| run.route(route).links[0]).unique().collect_vec();
    let times = times_needed(judge, models, &links)?;
    if times.is_some() && planned.needed_sample_seconds.is_some() {
        return Ok(());
    }
    let evidence = Evidence { times: times.unwrap_or(1.0), ..judge.evidence };
    let longer = Judge { run: Box::new(&judge.run), evidence, ..*judge };
    for Growth { link, present, enough, .. } in grow(&longer, models, &links)? {
        let download = config.link(link).download.map(|rate| rate.bits_per_second());
        for (_, plan) in failing.iter_mut().filter(|(own, _)| run.route(*own).links[0] == link) {
            plan.needed_sample_seconds = judge.evidence.lengthened(times);
            plan.needed_capacity_bps = enough;
            plan.needed_download_bps = download.zip(enough).map(|(down, up)| down * up / present);
        }
    }
    Ok(())
}

/// How many times as long a sample must be to show that any capacities of these links meet the goals, if this one
/// is too short for that.
fn times_needed(judge: &Judge<'_>, models: &Models<'_>, links: &[LinkId]) -> Result<Option<f64>> {
    if links.is_empty() || judge.evidence.seconds.is_none() {
        return Ok(None);
    }
    let factor = |link: LinkId| if links.contains(&link) { MAX_GROWTH } else { 1.0 };
    let grown = models.config.with_links(|id, link| link.grow(factor(id)));
    Ok(at_a_guess(judge, &models.under(&grown)?)?.times_needed())
}

/// Finds a capacity for each of these links, if there is one that serves its routes while the others have theirs.
fn grow(judge: &Judge<'_>, models: &Models<'_>, links: &[LinkId]) -> Result<Vec<Growth>> {
    let growths = links.iter().map(|&link| {
        let present = models.config.link(link).capacity.bits_per_second();
        Growth { link, present, too_small: present, enough: None }
    });
    let mut growths: Vec<Growth> = growths.collect();
    while try_next(judge, models, &mut growths, 1.2, at_a_guess)? {}

    for growth in growths.iter_mut().filter(|growth| growth.enough.is_some()) {
        growth.too_small = growth.present;
    }
    let in_full: Trial = |judge, grown| search::targets(judge, grown, &grown.guess().0);
    for _ in 0..(PATIENCE / judge.seconds / f64::from(STEPS.ilog2() + 2)) as u32 {
        if !try_next(judge, models, &mut growths, 1.04, in_full)? {
            break;
        }
    }
    Ok(growths)
}

/// A run with the targets that a plan is sure to try.
fn at_a_guess<'m>(judge: &Judge<'_>, models: &'m Models<'m>) -> Result<Run<'m>> {
    let is_raised = models.goals.is_overflow_alone();
    let targets = models.links().map(|link| {
        let guess = models.guess_for_service(link).0?;
        Some(if is_raised { models.highest_target(link, guess) } else { guess })
    });
    judge.assess(models, targets.collect())
}

/// Tries every link's next capacity at once, and says whether there was any.
fn try_next(
    judge: &Judge<'_>,
    models: &Models<'_>,
    growths: &mut [Growth],
    precision: f64,
    trial: Trial,
) -> Result<bool> {
    if growths.iter().all(|growth| growth.next(precision).is_none()) {
        return Ok(false);
    }
    let grown = models.config.with_links(|id, link| {
        if let Some(growth) = growths.iter().find(|growth| growth.link == id) {
            let capacity = growth.next(precision).or(growth.enough).unwrap_or(growth.present);
            link.grow(capacity / growth.present);
        }
    });
    let models = models.under(&grown)?;
    let run = trial(judge, &models)?;
    for growth in growths {
        let Some(capacity) = growth.next(precision) else { continue };
        if models.routes_from(growth.link).all(|route| run.route_is_served(route)) {
            growth.enough = Some(capacity);
        } else {
            growth.too_small = capacity;
        }
    }
    Ok(true)
}
