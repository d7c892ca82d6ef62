//! The capacities with which default links would meet goals that they now miss.
//!
//! Each link is first grown until the models' target for it will do, which takes one run for each capacity.
//! The models ask for more headroom than a run needs, so smaller capacities are then planned in full, for as
//! long as that is quick.

use anyhow::Result;
use sapor_core::config::LinkId;

use super::assessment::Assessment;
use super::models::{Goals, Models, STEPS};
use super::search::{self, Judge};

/// No capacity is tried beyond this many times the present one.
const MAX_GROWTH: f64 = 2048.0;
/// About the most seconds that the full plans take together.
const PATIENCE: f64 = 5.0;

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

/// How many times as long a sample must be to show that any capacities of these links meet the goals, if this one
/// is too short for that.
pub(super) fn times_needed(
    judge: &Judge<'_>,
    models: &Models<'_>,
    goals: Goals,
    links: &[LinkId],
) -> Result<Option<f64>> {
    if links.is_empty() || judge.evidence.seconds.is_none() {
        return Ok(None);
    }
    let grown = models
        .config
        .with_links(|id, link| link.grow(if links.contains(&id) { MAX_GROWTH } else { 1.0 }));
    Ok(at_a_guess(judge, &Models::new(&grown, models.demands)?, goals)?.times_needed())
}

/// A capacity for each of these links, if there is one that serves its routes while the others have theirs.
pub(super) fn capacities(
    judge: &Judge<'_>,
    models: &Models<'_>,
    goals: Goals,
    links: &[LinkId],
) -> Result<Vec<Option<f64>>> {
    let growths = links.iter().map(|&link| {
        let present = models.config.link(link).capacity.bits_per_second();
        Growth { link, present, too_small: present, enough: None }
    });
    let mut growths: Vec<Growth> = growths.collect();
    while try_next(models, &mut growths, 1.2, |grown| at_a_guess(judge, grown, goals))? {}

    for growth in growths.iter_mut().filter(|growth| growth.enough.is_some()) {
        growth.too_small = growth.present;
    }
    for _ in 0..(PATIENCE / judge.seconds / f64::from(STEPS.ilog2() + 2)) as u32 {
        if !try_next(models, &mut growths, 1.04, |grown| {
            Ok(search::targets(judge, grown, goals, &grown.guess(goals).0)?.1)
        })? {
            break;
        }
    }
    Ok(growths.iter().map(|growth| growth.enough).collect())
}

/// A run with the targets that a plan is sure to try.
fn at_a_guess<'m>(
    judge: &Judge<'_>,
    models: &'m Models<'m>,
    goals: Goals,
) -> Result<Assessment<'m>> {
    let targets = models.config.numbered_links().map(|(link, _)| {
        let guess = models.guess_for_service(link, goals).0?;
        Some(if goals.is_overflow_alone() {
            models.highest_target(link, guess, goals)
        } else {
            guess
        })
    });
    judge.assess(models, goals, &targets.collect::<Vec<_>>())
}

/// Tries every link's next capacity at once, and says whether there was any.
fn try_next(
    models: &Models<'_>,
    growths: &mut [Growth],
    precision: f64,
    run: impl for<'m> Fn(&'m Models<'m>) -> Result<Assessment<'m>>,
) -> Result<bool> {
    if growths.iter().all(|growth| growth.next(precision).is_none()) {
        return Ok(false);
    }
    let grown = models.config.with_links(|id, link| {
        if let Some(growth) = growths.iter().find(|growth| growth.link == id) {
            link.grow(
                growth
                    .next(precision)
                    .or(growth.enough)
                    .map_or(1.0, |capacity| capacity / growth.present),
            );
        }
    });
    let models = Models::new(&grown, models.demands)?;
    let run = run(&models)?;
    for growth in growths {
        match growth.next(precision) {
            Some(capacity)
                if models.routes_from(growth.link).all(|route| run.route_is_served(route)) =>
            {
                growth.enough = Some(capacity)
            }
            Some(capacity) => growth.too_small = capacity,
            None => {}
        }
    }
    Ok(true)
}
