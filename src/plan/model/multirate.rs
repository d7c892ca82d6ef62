//! One link shared by classes of flows, in whole units of bandwidth.
//!
//! If a flow that does not fit is turned away, Kaufman and Roberts give each class's blocking. If
//! flows are elastic and slow down instead, under balanced fairness, the same recursion gives their
//! throughput (Bonald and Virtamo, "A Recursive Formula for Multirate Systems with Elastic Traffic")
//! and a cautious loss rate (Bonald, "A Recursive Formula for Estimating the Packet Loss Rate in IP
//! Networks").

use super::{Error, solve, within};

/// The most units in a link or in a class's rate.
pub const MAX_UNITS: u32 = 10_000_000;
/// The most classes times units.
const MAX_WORK: f64 = 2e8;
/// The recursion's terms are divided by this whenever one passes it.
const HUGE: f64 = 1e200;

/// Flows of one peak rate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Class {
    /// The rate of one flow, in units.
    pub rate: u32,
    /// The class's traffic in units: its erlangs times its rate.
    pub demand: f64,
}

/// A link and its classes.
#[derive(Clone, Debug)]
pub struct Link {
    capacity: usize,
    classes: Vec<Class>,
}

/// How elastic flows fare.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Elastic {
    /// For each class, in units: its mean flow size over its mean duration.
    pub throughput: Vec<f64>,
    /// The share of traffic that would be lost if every flow sent at its peak rate.
    pub loss: f64,
}

impl Link {
    /// Checks the sizes.
    pub fn new(capacity: u32, classes: &[Class]) -> Result<Self, Error> {
        within("the capacity in units", capacity.into(), 1.0, MAX_UNITS.into())?;
        let most = (MAX_WORK / f64::from(capacity)).floor().min(1000.0);
        within("at this capacity, the number of classes", classes.len() as f64, 1.0, most)?;
        for class in classes {
            within("a class's rate in units", class.rate.into(), 1.0, MAX_UNITS.into())?;
            within("a class's demand in units", class.demand, 0.0, 1e12)?;
        }
        Ok(Self { capacity: capacity as usize, classes: classes.to_vec() })
    }

    /// The demand over the capacity.
    pub fn load(&self) -> f64 {
        self.classes.iter().map(|class| class.demand).sum::<f64>() / self.capacity as f64
    }

    /// The same link at another load, with the demands in proportion.
    pub fn at_load(&self, load: f64) -> Result<Self, Error> {
        within("the load", load, 0.0, 1e4)?;
        if self.load() == 0.0 {
            return Err(Error("every demand is zero, so they give no proportions".into()));
        }
        Ok(self.scaled(load))
    }

    fn scaled(&self, load: f64) -> Self {
        let present = self.load();
        let scaled = |class: &Class| Class { demand: class.demand / present * load, ..*class };
        Self { classes: self.classes.iter().map(scaled).collect(), ..*self }
    }

    /// The probability that `n` units are wanted, for each `n` up to the capacity, times a constant.
    fn occupancy(&self) -> Vec<f64> {
        let mut p = vec![0.0; self.capacity + 1];
        p[0] = 1.0;
        // Where the last three divisions were made. Any term before them has become zero, so a
        // division touches each term three times at most.
        let mut divided = [0; 3];
        for n in 1..p.len() {
            let from = |class: &Class| {
                n.checked_sub(class.rate as usize).map_or(0.0, |before| class.demand * p[before])
            };
            let term = self.classes.iter().map(from).sum::<f64>() / n as f64;
            p[n] = if term > f64::MIN_POSITIVE { term } else { 0.0 };
            if term > HUGE {
                p[divided[0]..=n]
                    .iter_mut()
                    .for_each(|term| *term = if *term > 1e-100 { *term / HUGE } else { 0.0 });
                divided = [divided[1], divided[2], n];
            }
        }
        p
    }

    /// Kaufman-Roberts: for each class, the share of its flows that find too few units free.
    pub fn blocking(&self) -> Vec<f64> {
        let p = self.occupancy();
        let all: f64 = p.iter().rev().sum();
        let too_full = |class: &Class| p.iter().rev().take(class.rate as usize).sum::<f64>() / all;
        self.classes.iter().map(too_full).collect()
    }

    /// How elastic flows fare, or `None` at a load of one or more, where they pile up without end.
    pub fn elastic(&self) -> Option<Elastic> {
        let spare = Some(1.0 - self.load()).filter(|&spare| spare > 1e-12)?;
        let p = self.occupancy();
        let capacity = self.capacity as f64;
        // `wider[k]` is the load of the classes whose rate is more than `k`: those that overrun the
        // link when `k` units are free.
        let widest = self.classes.iter().map(|class| class.rate as usize).max().unwrap_or(0);
        let mut wider = vec![0.0; widest.min(p.len())];
        for class in &self.classes {
            for load in wider.iter_mut().take(class.rate as usize) {
                *load += class.demand / capacity;
            }
        }
        let overrun =
            |p: &[f64]| p.iter().rev().zip(&wider).map(|(p, load)| p * load).sum::<f64>() / spare;
        // Bonald and Virtamo's equation 9: the weight of the congested states.
        let congested = overrun(&p);
        let all = p.iter().sum::<f64>() + congested;

        let mut excess = 0.0;
        let throughput = self.classes.iter().map(|class| {
            let rate = f64::from(class.rate);
            let (roomy, tight) = p.split_at(p.len().saturating_sub(class.rate as usize));
            // Bonald's proposition 1, for `q - Cp` itself, which would otherwise cancel.
            let over: f64 =
                (0..).zip(tight.iter().rev()).map(|(free, p)| (rate - f64::from(free)) * p).sum();
            excess += class.demand / capacity * (rate * congested + over) / spare;
            // Equations 6, 8 and 10, divided by the demand. Up to the capacity, equation 8 comes to
            // `q(n) = p(n - rate) * demand / rate`, so it needs no recursion of its own.
            let uncongested = (roomy.iter().sum::<f64>() + overrun(roomy)) / rate;
            all / (uncongested + (tight.iter().sum::<f64>() + congested) / (capacity * spare))
        });
        let throughput = throughput.collect();
        let wanted = (0..).zip(&p).map(|(n, p)| f64::from(n) * p).sum::<f64>()
            + capacity * congested
            + excess;
        Some(Elastic { throughput, loss: if wanted > 0.0 { excess / wanted } else { 0.0 } })
    }

    /// The highest load, with the demands in proportion, at which elastic flows lose at most `loss`.
    /// It is zero if classes faster than the link lose more than that by themselves.
    pub fn max_load(&self, loss: f64) -> Result<f64, Error> {
        within("the loss", loss, 1e-30, 0.999)?;
        let least = self.at_load(1e-40)?;
        let meets = |link: &Self| link.elastic().is_some_and(|elastic| elastic.loss <= loss);
        if !meets(&least) {
            return Ok(0.0);
        }
        Ok(solve::boundary(1e-40, 1.0, 1e-9, |load| meets(&self.scaled(load))))
    }
}
