//! Two routes that overflow onto each other's link, with trunk reservation.
//!
//! The state is the number of flows on each link, and durations are exponential. The Markov chain is
//! solved by eliminating one state after another (Grassmann, Taksar and Heyman), which never
//! subtracts, so small probabilities keep their digits.

use super::special::ln_add;
use super::{Erlangs, Error};

/// States that are this much less likely than the likeliest are left out.
const UNVISITED: f64 = 1e-12;
/// The work is the larger number of tokens that can come free times the cube of the smaller: this allows 500 and 500.
const MAX_WORK: f64 = 501.0 * 501.0 * 501.0 * 501.0;
const MAX_STATES: f64 = 1e7;
/// Rates below this change no printed digit, and products of them would be slow denormals.
const NEGLIGIBLE: f64 = 1e-150;

/// Each route's blocking. Route `i` offers `offered[i]` to its own link of `tokens[i]`; a flow that
/// finds it full goes to the other if that leaves `reserve` tokens free there.
pub fn blocking(offered: [Erlangs; 2], tokens: [u32; 2], reserve: u32) -> Result<[f64; 2], Error> {
    let least = [0, 1].map(|link| least_flows(offered[link].get(), tokens[link]));
    let spans = [0, 1].map(|link| tokens[link] - least[link]);
    if spans[0] > spans[1] {
        return blocking([offered[1], offered[0]], [tokens[1], tokens[0]], reserve)
            .map(|[b, a]| [a, b]);
    }
    let [narrow, wide] = spans.map(|span| f64::from(span) + 1.0);
    if narrow.powi(3) * wide > MAX_WORK || narrow * wide > MAX_STATES {
        return Err(Error(format!(
            "budgets of {} and {} are too large to solve: {} and {} of their tokens can come free, and the limit \
             is 500 and 500, or as much work, which is the larger times the cube of the smaller",
            tokens[0], tokens[1], spans[0], spans[1]
        )));
    }
    let (offered, tokens) = (offered.map(Erlangs::get), spans.map(|span| span as usize));
    Ok(Chain { offered, least, tokens, reserve: reserve as usize }.solve())
}

/// The number of flows that a link next to never falls below. Overflow only adds to those of its own route, which
/// have Poisson's distribution up to the budget.
fn least_flows(offered: f64, tokens: u32) -> u32 {
    let mut flows = tokens.min(offered as u32);
    let mut weight = 1.0;
    while flows > 0 && weight > UNVISITED {
        weight *= f64::from(flows) / offered;
        flows -= 1;
    }
    flows
}

struct Chain {
    offered: [f64; 2],
    /// The flows that each link is taken always to have. Its tokens and its states count those beyond them.
    least: [u32; 2],
    tokens: [usize; 2],
    reserve: usize,
}

impl Chain {
    /// States are numbered along link 0 first, so that no move is further than this.
    fn band(&self) -> usize {
        self.tokens[0] + 1
    }

    fn flows(&self, state: usize) -> [usize; 2] {
        [state % self.band(), state / self.band()]
    }

    /// The link that a route's next flow takes.
    fn link_for(&self, route: usize, flows: [usize; 2]) -> Option<usize> {
        let free = |link: usize| self.tokens[link] - flows[link];
        (free(route) > 0).then_some(route).or((free(1 - route) > self.reserve).then_some(1 - route))
    }

    fn solve(&self) -> [f64; 2] {
        let band = self.band();
        let last = self.band() * (self.tokens[1] + 1) - 1;
        // Only the states within a band of the highest that remains are in hand, each at its number
        // modulo `size`.
        let size = band + 1;
        let mut rates = vec![0.0; size * size];
        // For each state, with those folded into it: logarithms of the time in all, and of the time
        // in which each route is blocked, relative to its own.
        let mut times = vec![[0.0; 3]; size];
        let bring_in = |state: usize, rates: &mut [f64], times: &mut [[f64; 3]]| {
            let flows = self.flows(state);
            let at = state % size;
            let ways = [0, 1].map(|route| self.link_for(route, flows));
            times[at] = [None, ways[0], ways[1]]
                .map(|way| if way.is_none() { 0.0 } else { f64::NEG_INFINITY });
            for link in (0..2).filter(|&link| flows[link] < self.tokens[link]) {
                let above = (state + [1, band][link]) % size;
                let routes = (0..2).filter(|&route| ways[route] == Some(link));
                rates[at * size + above] = routes.map(|route| self.offered[route]).sum();
                rates[above * size + at] = (flows[link] + 1) as f64 + f64::from(self.least[link]);
            }
        };
        (last.saturating_sub(band)..=last)
            .rev()
            .for_each(|state| bring_in(state, &mut rates, &mut times));

        let mut onward = vec![0.0; size];
        for state in (1..=last).rev() {
            let at = state % size;
            onward.copy_from_slice(&rates[at * size..][..size]);
            rates[at * size..][..size].fill(0.0);
            onward[at] = 0.0;
            let leaving: f64 = onward.iter().sum();
            let folded: [f64; 3] = times[at];
            onward
                .iter_mut()
                .for_each(|rate| *rate = if *rate > NEGLIGIBLE { *rate / leaving } else { 0.0 });
            for (row, own) in rates.chunks_exact_mut(size).zip(&mut times) {
                let entering = std::mem::take(&mut row[at]);
                if entering > NEGLIGIBLE {
                    row.iter_mut().zip(&onward).for_each(|(rate, share)| *rate += entering * share);
                    let weight = (entering / leaving).ln();
                    *own = std::array::from_fn(|kind| ln_add(own[kind], weight + folded[kind]));
                }
            }
            if let Some(next) = state.checked_sub(size) {
                bring_in(next, &mut rates, &mut times);
            }
        }
        let [all, blocked @ ..] = times[0];
        blocked.map(|time| (time - all).exp())
    }
}
