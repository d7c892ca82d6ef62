//! What several benchmarks share.
#![allow(missing_docs)]

use std::net::Ipv4Addr;

use sapor_core::config::Config;
use sapor_core::engine::{Engine, Flow, Worker};

pub const SEED: [u64; 4] = [1, 2, 3, 4];

/// The value below which this share of them lie.
pub fn quantile(values: &[f64], share: f64) -> Option<f64> {
    let mut values = values.to_vec();
    values.sort_by(f64::total_cmp);
    values.get((values.len() as f64 * share) as usize).copied()
}

pub fn median(values: &[f64]) -> f64 {
    quantile(values, 0.5).unwrap_or(f64::NAN)
}

/// One series over another, round by round.
pub fn ratios(of: &[f64], to: &[f64]) -> Vec<f64> {
    of.iter().zip(to).map(|(of, to)| of / to).collect()
}

/// Prints lines of cells: the first of each to the left, and the others to the right.
pub fn print_aligned(lines: &[Vec<String>]) {
    let width = |at: usize| lines.iter().map(|line| line[at].chars().count()).max().unwrap_or(0);
    for line in lines {
        let mut text = format!("{:<1$}", line[0], width(0));
        for (at, cell) in line.iter().enumerate().skip(1) {
            text += &format!("   {cell:>0$}", width(at));
        }
        println!("{}", text.trim_end());
    }
}

/// Ratios, round by round, whose median should be at least so much.
pub struct Target {
    pub name: String,
    pub ratios: Vec<f64>,
    pub least: f64,
}

pub fn print_targets(targets: impl IntoIterator<Item = Target>) {
    let line = |Target { name, ratios, least }| {
        let [low, ratio, high] = [0.25, 0.5, 0.75].map(|share| quantile(&ratios, share));
        Some(vec![
            name,
            format!("{:.3}", ratio?),
            format!("{:.3} to {:.3}", low?, high?),
            format!("{least:.2}"),
            if ratio? >= least { "met" } else { "missed" }.to_owned(),
        ])
    };
    let heading = ["", "ratio", "middle half", "target", ""].map(str::to_owned).to_vec();
    let lines: Vec<_> = [heading].into_iter().chain(targets.into_iter().filter_map(line)).collect();
    if lines.len() > 1 {
        println!();
        print_aligned(&lines);
    }
}

/// A different IPv4 flow for every number.
#[inline]
pub fn flow(number: u32) -> Flow {
    let source = (Ipv4Addr::from_bits(0xc612_0000 | number >> 16), number as u16);
    Flow::new(17, source.into(), ([198, 19, 0, 1], 53).into()).expect("one family")
}

/// Numbers below `bound` in an order that no prefetcher follows, at next to no cost.
pub fn scattered(bound: u32) -> impl FnMut() -> u32 {
    let mut state: u32 = 1;
    move || {
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        ((u64::from(state) * u64::from(bound)) >> 32) as u32
    }
}

/// An engine with room for so many flows, half of which overflow.
pub fn engine(flows: u32, workers: usize, idle: &str) -> (Engine, Vec<Worker>) {
    engine_with(flows, workers, idle, "")
}

/// The same, with more routes: tables in braces, each followed by a comma.
pub fn engine_with(flows: u32, workers: usize, idle: &str, routes: &str) -> (Engine, Vec<Worker>) {
    let config = format!(
        "forwarder.workers = {workers}
        flows = {{ max = {flows}, idle = '{idle}', pin = '{idle}' }}
        link = [
          {{ name = 'a', interface = 'a', via = '198.18.1.2', capacity = '1Gbit', tokens = {} }},
          {{ name = 'b', interface = 'b', via = '198.18.2.2', capacity = '1Gbit', tokens = {flows} }},
        ]
        route = [{routes}{{ to = '0.0.0.0/0', links = ['a', 'b'] }}]",
        flows / 2
    );
    Engine::new(&config.parse::<Config>().expect("a configuration"), SEED).expect("memory")
}
