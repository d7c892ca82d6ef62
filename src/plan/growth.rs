//! The capacities with which default links would meet goals that they now miss.
//!
//! Each link is first grown until the models' target for it will do. That finds the load that it must take.
//! It is then shrunk towards that load, as the models ask for more headroom than a run needs.

use anyhow::Result;

use super::models::{Goals, Models, STEPS};
use super::search::Judge;
use crate::config::LinkId;

/// No capacity is tried beyond this many times the present one.
const MAX_GROWTH: f64 = 2048.0;

/// One link's search. Rates are in bits a second.
struct Growth {
    link: LinkId,
    present: f64,
    too_small: f64,
    /// A capacity that is enough, and the target that it had.
    enough: Option<(f64, f64)>,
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
            Some((enough, _)) => {
                (enough > precision * too_small).then(|| (too_small * enough).sqrt())
            }
            None if too_small == present => Some(2.0 * present),
            None => (too_small < MAX_GROWTH * present).then_some(4.0 * too_small),
        };
        next.map(typed)
    }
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
    while try_next(judge, models, goals, &mut growths, false)? {}
    for growth in &mut growths {
        if let Some((_, target)) = growth.enough {
            growth.too_small = growth.present.max(target);
        }
    }
    while try_next(judge, models, goals, &mut growths, true)? {}
    Ok(growths.iter().map(|growth| Some(growth.enough?.0)).collect())
}

/// Runs every link's next capacity at once, and says whether there was any.
fn try_next(
    judge: &Judge<'_>,
    models: &Models<'_>,
    goals: Goals,
    growths: &mut [Growth],
    keeps_load: bool,
) -> Result<bool> {
    let precision = if judge.is_slow { 1.2 } else { 1.04 };
    if growths.iter().all(|growth| growth.next(precision).is_none()) {
        return Ok(false);
    }
    let of = |link: LinkId| growths.iter().find(|growth| growth.link == link);
    let grown = models.config.with_links(|id, link| {
        let capacity = of(id)
            .and_then(|growth| growth.next(precision).or(growth.enough.map(|(enough, _)| enough)));
        link.grow(capacity.map_or(1.0, |capacity| capacity / link.capacity.bits_per_second()));
    });
    let models = Models::new(&grown, models.demands)?;
    let targets = grown.numbered_links().map(|(id, link)| {
        let guess = models.guess_for_service(id, goals).0?;
        let highest = models.highest_target(id, guess, goals);
        Some(match of(id).and_then(|growth| growth.enough).filter(|_| keeps_load) {
            Some((_, load)) => ((load / link.capacity.bits_per_second() * f64::from(STEPS)).round()
                as u32)
                .clamp(1, highest),
            None if goals.is_overflow_alone() => highest,
            None => guess,
        })
    });
    let targets: Vec<Option<u32>> = targets.collect();
    let run = judge.assess(&models, goals, &targets)?;
    for growth in growths {
        let Some(capacity) = growth.next(precision) else { continue };
        if models.routes_from(growth.link).all(|route| run.route_is_served(route)) {
            let share = f64::from(targets[growth.link.index()].unwrap_or(0)) / f64::from(STEPS);
            growth.enough = Some((capacity, share * capacity));
        } else {
            growth.too_small = capacity;
        }
    }
    Ok(true)
}
