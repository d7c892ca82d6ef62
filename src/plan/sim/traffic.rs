//! Random flows.

use std::f64::consts::TAU;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use rand::RngExt;
use rand_distr::{Distribution, Exp1, Gamma, LogNormal};
use rand_pcg::Pcg64;
use sapor_core::config::Config;
use sapor_core::config::profile::{Profile, Traffic};
use sapor_core::units::Rate;
use sapor_core::wire::{Family, Flow, protocol};

use super::settings::{Arrivals, Durations, Rates, Settings};
use crate::model::within;
use crate::planner::Destinations;

/// The tail of heavy-tailed durations: a finite mean and no finite variance, as measured on the web.
const PARETO_SHAPE: f64 = 1.5;

#[derive(Clone, Debug)]
enum Spread {
    None,
    Gamma(Gamma<f64>),
    Lognormal(LogNormal<f64>),
    /// Rates, each with the share of flows up to and including it.
    Classes(Vec<(f64, f64)>),
}

/// One entry of a profile, ready to draw from. Rates are in bits a second.
#[derive(Clone, Debug)]
pub(super) struct Source {
    /// The router at which its flows begin, and their route there.
    pub entry: usize,
    pub route: usize,
    /// In a network, their route at each router but the one that they end at.
    pub onward: Vec<Option<usize>>,
    pub download: bool,
    pub is_elastic: bool,
    pub arrival_rate: f64,
    pub duration: f64,
    to: IpNet,
    rule: Option<u16>,
    rate: f64,
    deviation: f64,
    spread: Spread,
    durations: Durations,
    arrivals: Arrivals,
}

fn exponential(random: &mut Pcg64) -> f64 {
    Exp1.sample(random)
}

impl Source {
    /// One for each entry of a profile.
    pub fn all(config: &Config, profile: &Profile, settings: &Settings) -> Result<Vec<Self>> {
        let destinations = Destinations::new(config);
        profile.0.iter().map(|traffic| Self::new(&destinations, traffic, settings)).collect()
    }

    fn new(
        destinations: &Destinations<'_>,
        traffic: &Traffic,
        settings: &Settings,
    ) -> Result<Self> {
        let (route, to) = destinations.address(traffic.to, traffic.rule)?;
        within("the mean size of a burst", settings.arrivals.burst(), 1.0, 1e4)?;

        let mut rate = traffic.rate.bits_per_second();
        let mut deviation = traffic.deviation.bits_per_second();
        let cv = deviation / rate;
        let usual = if traffic.classes.is_empty() { Rates::Gamma } else { Rates::Classes };
        let spread = match settings.rates.unwrap_or(usual) {
            Rates::Classes => {
                ensure!(
                    !traffic.classes.is_empty(),
                    "--rates classes needs a profile with `classes`"
                );
                let classes =
                    || traffic.classes.iter().map(|(rate, share)| (rate.bits_per_second(), share));
                rate = 1.0 / classes().map(|(rate, share)| share / rate).sum::<f64>();
                deviation = (rate * classes().map(|(rate, share)| share * rate).sum::<f64>()
                    - rate * rate)
                    .max(0.0)
                    .sqrt();
                let cumulated = classes().scan(0.0, |below, (own, share)| {
                    *below += share / own * rate;
                    Some((own, *below))
                });
                Spread::Classes(cumulated.collect())
            }
            Rates::Gamma if cv > 1e-6 => Spread::Gamma(Gamma::new(cv.powi(-2), rate * cv * cv)?),
            Rates::Lognormal if cv > 1e-6 => Spread::Lognormal(LogNormal::from_mean_cv(rate, cv)?),
            _ => {
                deviation = 0.0;
                Spread::None
            }
        };
        // Classes may have another mean than the profile states. The load is what is kept.
        let arrival_rate = traffic.arrival_rate * traffic.rate.bits_per_second() / rate;
        let Settings { durations, arrivals, .. } = *settings;
        Ok(Self {
            entry: 0,
            route,
            onward: Vec::new(),
            download: traffic.download,
            is_elastic: traffic.is_elastic,
            arrival_rate,
            duration: traffic.duration,
            to: to.into(),
            rule: traffic.rule,
            rate,
            deviation,
            spread,
            durations,
            arrivals,
        })
    }

    /// The traffic that this really makes.
    pub fn as_traffic(&self) -> Traffic {
        let [rate, deviation] = [self.rate, self.deviation].map(Rate::from_bits_per_second);
        let Self { download, is_elastic, arrival_rate, duration, .. } = *self;
        Traffic {
            to: Some(self.to),
            rule: self.rule,
            download,
            is_elastic,
            arrival_rate,
            duration,
            rate,
            deviation,
            classes: Vec::new(),
        }
    }

    /// A flow on this source's route that differs from any other number's, under every key.
    pub fn flow(&self, number: u64) -> Flow {
        let (family, destination) = Family::split(self.to.addr());
        let source = Family::split(family.join(number.into())).1;
        // SCTP slows down as TCP does, and is forgotten as soon as UDP is.
        let protocol = if self.is_elastic { protocol::SCTP } else { protocol::UDP };
        Flow { source, destination, ports: [1, 1], protocol, family }
    }

    /// When the flows after `now` arrive, and how many.
    pub fn next_arrival(&self, mut now: f64, random: &mut Pcg64) -> (f64, u32) {
        match self.arrivals {
            Arrivals::Poisson => (now + exponential(random) / self.arrival_rate, 1),
            Arrivals::Bursty(size) => {
                let more = exponential(random) / -(-1.0 / size).ln_1p();
                (now + exponential(random) * size / self.arrival_rate, 1 + more as u32)
            }
            // By thinning arrivals at the peak rate.
            Arrivals::Varying { period, swing } => loop {
                now += exponential(random) / (self.arrival_rate * (1.0 + swing));
                if random.random::<f64>() * (1.0 + swing) < 1.0 + swing * (TAU * now / period).sin()
                {
                    break (now, 1);
                }
            },
        }
    }

    pub fn draw_rate(&self, random: &mut Pcg64) -> f64 {
        match &self.spread {
            Spread::None => self.rate,
            Spread::Gamma(gamma) => gamma.sample(random),
            Spread::Lognormal(lognormal) => lognormal.sample(random),
            Spread::Classes(classes) => {
                let chance: f64 = random.random();
                classes
                    [classes.partition_point(|&(_, below)| below < chance).min(classes.len() - 1)]
                .0
            }
        }
    }

    /// A new flow's duration; or, for one that is `under_way` at a random moment, what is left of it.
    pub fn draw_duration(&self, under_way: bool, random: &mut Pcg64) -> f64 {
        // Being under way weights a flow by its length, which takes one off a Pareto's shape.
        let shape = PARETO_SHAPE - f64::from(under_way);
        let whole = match self.durations {
            Durations::Exponential => return self.duration * exponential(random),
            Durations::Fixed => self.duration,
            Durations::Pareto => {
                self.duration * (1.0 - 1.0 / PARETO_SHAPE) * (exponential(random) / shape).exp()
            }
        };
        if under_way { whole * random.random::<f64>() } else { whole }
    }
}
