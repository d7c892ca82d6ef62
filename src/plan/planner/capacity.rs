//! Brings a capacity and flow rates to the whole units that the multirate recursions need.

use crate::model::multirate::{Class, Link, MAX_UNITS};
use crate::model::{Error, common_divisor, within};

/// A link in units.
pub struct InUnits {
    /// The link.
    pub link: Link,
    /// One unit, in the measure that the link was given in.
    pub unit: f64,
    /// Each value that is not a whole number of units, and what stands in for it.
    pub rounded: Vec<(f64, f64)>,
}

/// The largest unit of which each value is a whole number, to a millionth.
fn common_unit(values: impl Iterator<Item = f64>) -> f64 {
    values.map(|value| (value * 1e6).round() as u128).fold(0, common_divisor) as f64 / 1e6
}

/// Chooses a unit for a capacity and its classes' rates and demands. It is exact if that takes no
/// more than `fine` units, or ten times as many where the slowest class needs them.
pub fn in_units(capacity: f64, classes: &[(f64, f64)], fine: u32) -> Result<InUnits, Error> {
    within("the capacity", capacity, 1e-3, 1e15)?;
    for &(rate, demand) in classes {
        within("a class's rate", rate, 1e-3, 1e15)?;
        within("a class's demand", demand, 0.0, 1e18)?;
    }
    let rates = || classes.iter().map(|&(rate, _)| rate);
    let slowest = rates().fold(capacity, f64::min);
    let widest = rates().fold(capacity, f64::max);
    let most = (10.0 * f64::from(fine)).min(MAX_UNITS.into());
    let exact = common_unit(rates().chain([capacity]));
    let of_rates = common_unit(rates());
    let fits = |unit: f64| capacity / unit <= most && widest / unit <= f64::from(MAX_UNITS);
    let unit = if fits(exact) {
        exact
    } else if fits(of_rates) && capacity / of_rates >= 1000.0 {
        of_rates
    } else {
        // The slowest class is then whole, and the others err by less than it would.
        let unit = slowest / (slowest * f64::from(fine) / capacity).floor().max(1.0);
        unit.max(capacity / most).max(widest / f64::from(MAX_UNITS))
    };
    let mut rounded = Vec::new();
    let mut count = |value: f64| {
        let units = (value / unit).round().max(1.0);
        if (units * unit / value - 1.0).abs() > 1e-12 {
            rounded.push((value, units * unit));
        }
        units as u32
    };
    let capacity = count(capacity);
    let class = |&(rate, demand): &(f64, f64)| Class { rate: count(rate), demand: demand / unit };
    let classes: Vec<Class> = classes.iter().map(class).collect();
    Ok(InUnits { link: Link::new(capacity, &classes)?, unit, rounded })
}
