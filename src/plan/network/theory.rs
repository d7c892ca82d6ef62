//! What the fixed point says of a network. The field names are those of `sapor plan network --json`.

use anyhow::Result;
use sapor_core::config::{Policy, Rule};
use serde::Serialize;

use super::{Counts, Figures, LinkCounts, Network, PairCounts, Routing, Size};
use crate::model::network::{self as model, Demand, Hop, Solution};
use crate::model::share;
use crate::model::sustained::Conditions;

#[derive(Clone, Debug, Serialize)]
pub struct Plan {
    /// The state that an empty network comes to.
    #[serde(flatten)]
    pub figures: Figures<f64>,
    /// The one that an overload leaves it in, if that is another.
    pub congested: Option<Figures<f64>>,
}

impl Network {
    /// Whether its flows overflow as the fixed point has it.
    pub fn fits_the_model(&self) -> bool {
        self.policy == Policy::Random
    }

    pub fn plan(&self) -> Result<Plan> {
        let model = self.model();
        let (first, second) = model.solve()?;
        let figures = |solution: Solution| {
            let counts = counts(&model, &solution);
            Figures::new(self, |parts| {
                let (part, whole) = parts(&counts);
                share(part, whole)
            })
        };
        Ok(Plan { figures: figures(first), congested: second.map(figures) })
    }

    /// This network with the least reserves at which overflow does no more harm than good.
    pub fn with_fair_reserves(&self) -> Self {
        let mut network = self.clone();
        for (link, reserve) in network.links.iter_mut().zip(self.model().fair_reserves()) {
            link.reserve = reserve;
        }
        network
    }

    fn model(&self) -> model::Network {
        let sending = self.sending_time();
        let conditions = (self.rule == Rule::Sustained)
            .then(|| Conditions::with_idle(sending.as_secs_f64(), self.idle.as_secs_f64()));
        let links = self.links.iter().map(|link| {
            let (slots, peakedness, sustained) = match link.size {
                Size::Tokens(tokens) => (tokens.into(), 1.0, None),
                Size::Target(rate) => {
                    let slots = rate.bits_per_second() / self.flow_rate.bits_per_second();
                    // A flow sends nothing while its token lingers, and so faster than its mean rate before that.
                    let speed_up = self.duration.div_duration_f64(sending);
                    (slots, speed_up * (1.0 + self.cv * self.cv), conditions)
                }
            };
            model::Link { slots, reserve: link.reserve, peakedness, sustained }
        });
        let routing = Routing::of(self);
        let demands = self.pairs.iter().map(|pair| {
            let direct: Vec<usize> = routing.path(pair.from, pair.to).collect();
            let hops = |first: usize| {
                let hop = |link: usize| Hop { link, is_overflow: !direct.contains(&link) };
                routing.path_by(first, pair.to).map(hop).collect()
            };
            Demand {
                erlangs: pair.erlangs,
                direct: hops(direct[0]),
                alternates: routing.alternates(pair.from, pair.to).map(hops).collect(),
            }
        });
        model::Network { links: links.collect(), demands: demands.collect() }
    }
}

fn counts(model: &model::Network, solution: &Solution) -> Counts {
    let pairs = model.demands.iter().map(|demand| {
        let offered = demand.erlangs;
        let [overflowed, lost] = demand.overflowed_and_lost(solution).map(|share| share * offered);
        PairCounts { offered, overflowed, lost }
    });
    let links =
        solution.offered.iter().zip(&solution.blocking).map(|(offered, blocking)| LinkCounts {
            offered: offered[0],
            refused: offered[0] * blocking[0],
            carried: offered[0] * (1.0 - blocking[0]) + offered[1] * (1.0 - blocking[1]),
        });
    Counts { pairs: pairs.collect(), links: links.collect() }
}
