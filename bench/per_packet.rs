//! The cost of a packet, in memory: parsing, look-up, a new flow, the engine and the whole router.
//! One iteration is one packet, so criterion's times read as they are.
#![allow(missing_docs)]

#[path = "../tests/common/desk.rs"]
pub mod desk;

use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use etherparse::PacketBuilder;
use sapor::config::{Config, FlowKey, LinkId};
use sapor::engine::{BATCH, Engine, Flow, Key, Packet, Phase, Search, State, Tracker, Worker};
use sapor::internals::io::{Frame, Outbox};
use sapor::internals::wire::{self, offload::Offload};

const SEED: [u64; 4] = [1, 2, 3, 4];
const SIZES: [u32; 3] = [1000, 80_000, 1_000_000];

fn flow(number: u32) -> Flow {
    let source = ([198, 18, 128 | (number >> 24) as u8, (number >> 16) as u8], number as u16);
    Flow::new(17, source.into(), ([198, 19, 0, 1], 53).into()).unwrap()
}

fn frame(ipv6: bool, port: u16) -> Vec<u8> {
    let (ethernet, mut frame) = (PacketBuilder::ethernet2([2; 6], [4; 6]), Vec::new());
    let ip = if ipv6 {
        ethernet.ipv6([0xfd; 16], [0xfd; 16], 64)
    } else {
        ethernet.ipv4([198, 18, 0, 2], [198, 19, 0, 1], 64)
    };
    ip.udp(port, 53).write(&mut frame, &[0; 22]).unwrap();
    frame
}

/// Numbers below `bound` in an order that no prefetcher follows, at next to no cost.
fn scattered(bound: u32) -> impl FnMut() -> u32 {
    let mut state: u32 = 1;
    move || {
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        ((u64::from(state) * u64::from(bound)) >> 32) as u32
    }
}

/// Times enough whole batches for `packets`, and scales the time to exactly that many.
fn in_batches(packets: u64, mut batch: impl FnMut()) -> Duration {
    let (batches, start) = (packets.div_ceil(BATCH as u64), Instant::now());
    (0..batches).for_each(|_| batch());
    start.elapsed().mul_f64(packets as f64 / (batches * BATCH as u64) as f64)
}

fn engine(flows: u32) -> (Engine, Worker) {
    let config: Config = format!(
        "flows.max = {flows}
        link = [
          {{ name = 'a', interface = 'a', via = '198.18.1.2', capacity = '1Gbit', tokens = {} }},
          {{ name = 'b', interface = 'b', via = '198.18.2.2', capacity = '1Gbit', tokens = {flows} }},
        ]
        route = [{{ to = '0.0.0.0/0', links = ['a', 'b'] }}]",
        flows / 2
    )
    .parse()
    .unwrap();
    let (engine, mut workers) = Engine::new(&config, SEED).unwrap();
    (engine, workers.remove(0))
}

fn parse(criterion: &mut Criterion) {
    for (name, ipv6) in [("ipv4", false), ("ipv6", true)] {
        let frame = frame(ipv6, 1);
        criterion.bench_function(&format!("parse/{name}"), |bencher| {
            bencher.iter(|| {
                wire::packet_in(black_box(&frame))
                    .map(|(family, packet)| wire::parse(family, packet))
            });
        });
    }
}

/// Hits at random in a table that is full.
fn look_up(criterion: &mut Criterion) {
    let key = |number: u32| Key::new(&flow(number), 0, FlowKey::Flow);
    for flows in SIZES {
        let tracker = Tracker::new(flows, 1, SEED).unwrap();
        for key in (0..flows).map(key) {
            let guard = tracker.enter(0);
            let Search::Vacant(vacancy) = tracker.search(&guard, &key) else { panic!("no room") };
            vacancy.fill(State::new(LinkId::new(0), Phase::Young, false, 0));
        }
        let (mut pick, mut keys, mut found) =
            (scattered(flows), [Key::default(); BATCH], [0; BATCH]);
        criterion.bench_function(&format!("look_up/{flows}"), |bencher| {
            bencher.iter_custom(|packets| {
                in_batches(packets, || {
                    keys.fill_with(|| key(pick()));
                    tracker.find_batch(&tracker.enter(0), &keys, &mut found);
                    assert!(!found.contains(&0));
                })
            });
        });
    }
}

/// A flow's whole life: its token, its entry and its expiry, in a table that stays about half full.
fn new_flow(criterion: &mut Criterion) {
    let ((mut engine, mut worker), mut verdicts, mut count) =
        (engine(1_000_000), Vec::new(), 0_u64);
    criterion.bench_function("new_flow", |bencher| {
        bencher.iter_custom(|packets| {
            in_batches(packets, || {
                let now = Duration::from_micros(2 * count);
                let packets: [Packet; BATCH] =
                    std::array::from_fn(|at| Packet::new(flow(count as u32 + at as u32), 64));
                worker.route(now, &packets, &mut verdicts);
                if count % 50_000 < BATCH as u64 {
                    engine.tick(now);
                }
                count += BATCH as u64;
            })
        });
    });
}

/// Known flows at random, with the clock running as for 20 million packets a second, ticks included.
fn whole_engine(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("engine");
    for flows in SIZES {
        let ((mut engine, mut worker), mut verdicts) = (engine(flows), Vec::new());
        let (mut pick, mut now, mut next_tick) = (scattered(flows), Duration::ZERO, Duration::ZERO);
        let mut packets = [Packet::new(flow(0), 64); BATCH];
        group.bench_function(BenchmarkId::from_parameter(flows), |bencher| {
            bencher.iter_custom(|count| {
                in_batches(count, || {
                    packets.fill_with(|| Packet::new(flow(pick()), 64));
                    worker.route(now, &packets, &mut verdicts);
                    now += Duration::from_nanos(50 * BATCH as u64);
                    if now >= next_tick {
                        engine.tick(now);
                        next_tick += Duration::from_millis(100);
                    }
                })
            });
        });
    }
}

/// From frames to the outbox: checks, parsing, the engine, the next hop and the rewrite.
fn router(criterion: &mut Criterion) {
    for (name, ipv6) in [("ipv4", false), ("ipv6", true)] {
        let (mut desk, mut outbox) = (desk::Desk::new(1000, 32, false), Outbox::default());
        let originals: Vec<Vec<u8>> = (0..BATCH as u16).map(|port| frame(ipv6, port)).collect();
        let mut buffers = originals.clone();
        let mut frames: Vec<Frame<'_>> =
            buffers.iter_mut().map(|bytes| Frame { bytes, offload: Offload::default() }).collect();
        criterion.bench_function(&format!("router/{name}"), |bencher| {
            bencher.iter_custom(|packets| {
                in_batches(packets, || {
                    // Puts the hop limit back.
                    frames.iter_mut().zip(&originals).for_each(|(frame, original)| {
                        frame.bytes[..32].copy_from_slice(&original[..32])
                    });
                    desk.router.route(Duration::ZERO, 0, &mut frames, &mut outbox);
                    assert!(outbox.frames.len() == BATCH && outbox.built.is_empty());
                    outbox.clear();
                })
            });
        });
    }
}

criterion_group!(benches, parse, look_up, new_flow, whole_engine, router);
criterion_main!(benches);
