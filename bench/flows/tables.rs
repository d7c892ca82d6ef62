//! Look-ups that all hit, in batches of 64. Every contender makes each key and hashes it, and must
//! find it. The peers have 16-byte keys, which hold only IPv4; sapor's hold IPv6 too.

use std::time::Duration;

use ahash::RandomState;
use anyhow::Result;
use sapor_core::config::FlowKey;
use sapor_core::engine::{BATCH, Engine, Key, Packet};
use sapor_lab::bench::cores;

use crate::common::{Target, engine, flow, print_aligned, ratios, scattered};
use crate::dpdk::{Dpdk, Pages};
use crate::{Contender, interleave, millions, rate};

const SIZES: [u32; 3] = [80_000, 1_000_000, 6_000_000];
/// Each peer, and the least that sapor's rate should be over its own.
const PEERS: [(&str, f64); 4] =
    [("rte_hash", 1.2), ("rte_hash, huge pages", 1.2), ("papaya", 2.0), ("dashmap", 2.0)];

/// An engine that is full, after so many earlier sets of flows have come and gone.
fn filled(flows: u32, earlier: u32) -> Engine {
    let (mut engine, mut workers) = engine(flows, 1, "1s");
    let mut verdicts = Vec::new();
    // Half of a set is there while the other half is replaced, so that chains are cut in the middle.
    for (step, half) in (0..).zip((0..2 * earlier + 2).rev()) {
        let numbers = half * flows / 2..(half + 1) * flows / 2;
        let packets: Vec<Packet> = numbers.map(|number| Packet::new(flow(number), 64)).collect();
        let now = Duration::from_millis(500) * step;
        engine.tick(now);
        workers[0].route(now, &packets, &mut verdicts);
    }
    let admitted: u64 = engine.links().iter().map(|link| link.admitted).sum();
    assert_eq!(admitted, u64::from(flows) * u64::from(earlier + 1), "some flows did not fit");
    engine
}

fn sapor(engine: &Engine, flows: u32) -> Contender<'_> {
    let tracker = engine.tracker();
    let mut pick = scattered(flows);
    let mut keys = [Key::default(); BATCH];
    Box::new(move || {
        rate(|| {
            keys.fill_with(|| Key::new(&flow(pick()), 0, FlowKey::Flow));
            tracker.find_batch(&tracker.enter(0), &keys, |_, index| assert!(index != 0));
        })
    })
}

/// The same flow as `common::flow`, packed.
fn packed(number: u32) -> u128 {
    let addresses = u64::from(0xc612_0000 | number >> 16) << 32 | 0xc613_0001;
    u128::from(addresses) << 64 | u128::from(17 << 32 | 53 << 16 | u64::from(number as u16))
}

fn papaya(flows: u32) -> Contender<'static> {
    let map = papaya::HashMap::with_capacity_and_hasher(flows as usize, RandomState::new());
    (0..flows).for_each(|number| _ = map.pin().insert(packed(number), number));
    let mut pick = scattered(flows);
    Box::new(move || {
        rate(|| {
            let map = map.pin();
            assert!((0..BATCH).all(|_| map.contains_key(&packed(pick()))));
        })
    })
}

fn dashmap(flows: u32) -> Contender<'static> {
    let map = dashmap::DashMap::with_capacity_and_hasher(flows as usize, RandomState::new());
    (0..flows).for_each(|number| _ = map.insert(packed(number), number));
    let mut pick = scattered(flows);
    Box::new(move || rate(|| assert!((0..BATCH).all(|_| map.contains_key(&packed(pick()))))))
}

pub fn compare() -> Result<Vec<Target>> {
    let dpdk = Dpdk::build()?;
    let mut targets = Vec::new();
    let heading =
        ["million look-ups a second", "sapor"].into_iter().chain(PEERS.map(|peer| peer.0));
    let mut lines = vec![heading.map(str::to_owned).collect()];
    for flows in SIZES {
        let engine = filled(flows, 0);
        let rates = cores::on_last(1, || {
            Ok(interleave([
                sapor(&engine, flows),
                dpdk.start(flows, Pages::Small)?,
                dpdk.start(flows, Pages::Huge)?,
                papaya(flows),
                dashmap(flows),
            ]))
        })?;
        let cells = rates.iter().map(|rates| millions(rates));
        lines.push([format!("{flows} flows")].into_iter().chain(cells).collect());
        targets.extend(PEERS.into_iter().zip(&rates[1..]).map(|((peer, least), theirs)| Target {
            name: format!("look-ups/{peer}, {flows} flows"),
            ratios: ratios(&rates[0], theirs),
            least,
        }));
    }
    print_aligned(&lines);
    Ok(targets)
}

pub fn churn() -> Target {
    const FLOWS: u32 = 1_000_000;
    let fresh = filled(FLOWS, 0);
    let churned = filled(FLOWS, 10);
    let [fresh, churned] = interleave([sapor(&fresh, FLOWS), sapor(&churned, FLOWS)]);
    let before = millions(&fresh);
    let after = millions(&churned);
    println!(
        "A table of {FLOWS}: {before} million look-ups a second when fresh, {after} after ten table-fulls."
    );
    Target {
        name: "look-ups after churn/fresh".into(),
        ratios: ratios(&churned, &fresh),
        least: 0.9,
    }
}
