//! A policy of your own, beside the built-in ones and a model: `cargo run --release --example own_policy`.

use std::error::Error;
use std::time::Duration;

use sapor::config::{self, Builder};
use sapor::engine::Flow;
use sapor::model::{Erlangs, Slots, erlang};
use sapor::simulation::{Link, Policy, Simulation, Workload};

/// Overflows as SAPOR does, but takes a link only if it has more than so many free tokens.
struct Headroom(u32);

impl Policy for Headroom {
    fn choose(&mut self, _now: Duration, _flow: &Flow, links: &[Link]) -> Option<usize> {
        links.iter().position(|link| link.free_tokens > self.0)
    }
}

/// Five flows a second, which last 2 s on average.
const POISSON: &str = "
    length = '20m'
    traffic = { kind = 'steady', direction = 'upload', load = '1Mbit', rate = '100kbit', duration = '2s' }";

fn main() -> Result<(), Box<dyn Error>> {
    let rate = "20Mbit".parse()?;
    let cheap = Builder::default().link("cheap", rate, rate);

    // Web pages and video, with the same connections under each policy.
    let links = cheap.clone().link("costly", rate, rate);
    let office = Workload::named("office")?;
    let own = Simulation::new(&links.build()?, &office)?.run_with(1..11, || Headroom(8))?;
    let mut outcomes = vec![("headroom", own)];
    for policy in [config::Policy::Ordered, config::Policy::Threshold, config::Policy::Hash] {
        let config = links.clone().policy(policy).build()?;
        outcomes.push((policy.name(), Simulation::new(&config, &office)?.run(1..11)?));
    }
    println!("{:10} {:>18} {:>18}", "policy", "costly share", "late video");
    for (name, outcome) in outcomes {
        let late = outcome.download.late_video.unwrap_or_default();
        println!("{name:10} {:>18} {late:>18}", outcome.download.costly_share);
    }

    // Leaving 8 of 24 fixed tokens free makes Erlang's loss system with 16. A token outlasts its flow by
    // `idle` and half an `interval`, less half the 0.13 s between a flow's packets.
    let config = cheap.tokens(24).link("costly", rate, rate).tokens(1000).build()?;
    let outcome = Simulation::new(&config, &POISSON.parse()?)?.run_with(1..11, || Headroom(8))?;
    let model = erlang::blocking(Erlangs::new(5.0 * (2.0 + 1.05 - 0.065))?, Slots::new(16.0)?);
    println!("\nblocking {}; Erlang B {model:.4}", outcome.flow_blocking);
    assert!((outcome.flow_blocking.mean - model).abs() < 2.0 * outcome.flow_blocking.ci95);
    Ok(())
}
