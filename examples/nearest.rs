//! The whole `sapor` command, with one more policy. This tries it on real packets, without root:
//! `cargo run --release --example nearest -- verify --policy nearest --time 20s`.

use std::process::ExitCode;
use std::time::Duration;

use sapor::policy::{self, Flow, Link, NameError, Policy};

/// The default link while it has room. Then the cheapest alternate that loses no probes, and among those that cost the
/// same, the one with the shortest round trip, to the nearest 10 ms.
struct Nearest;

impl Policy for Nearest {
    fn choose(&mut self, _now: Duration, _flow: &Flow, links: &[Link]) -> Option<usize> {
        let rank = |link: &Link| {
            let tens = (link.latency.unwrap_or_default().as_secs_f64() / 0.01).round();
            (link.tier > 0, link.loss.is_some_and(|loss| loss > 0.0), link.price, tens)
        };
        let with_room = (0..links.len()).filter(|&at| links[at].has_room());
        with_room.reduce(|best, at| if rank(&links[at]) < rank(&links[best]) { at } else { best })
    }
}

fn main() -> Result<ExitCode, NameError> {
    policy::register("nearest", || Nearest)?;
    Ok(sapor::main())
}
