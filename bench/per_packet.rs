//! The cost of a packet, in memory: parsing, a new flow, and the whole router.
//! One iteration is one packet, so criterion's times read as they are.
#![allow(missing_docs)]

pub mod common;
#[path = "../tests/common/test_router.rs"]
pub mod test_router;

use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{Criterion, criterion_group, criterion_main};
use etherparse::PacketBuilder;
use sapor::engine::{BATCH, Packet};
use sapor::internals::io::{Frame, Outbox};
use sapor::internals::wire::{self, offload::Offload};

use common::{engine, flow};

fn frame(ipv6: bool, port: u16) -> Vec<u8> {
    let ethernet = PacketBuilder::ethernet2([2; 6], [4; 6]);
    let mut frame = Vec::new();
    let ip = if ipv6 {
        ethernet.ipv6([0xfd; 16], [0xfd; 16], 64)
    } else {
        ethernet.ipv4([198, 18, 0, 2], [198, 19, 0, 1], 64)
    };
    ip.udp(port, 53).write(&mut frame, &[0; 22]).unwrap();
    frame
}

/// Times enough whole batches for `packets`, and scales the time to exactly that many.
fn in_batches(packets: u64, mut batch: impl FnMut()) -> Duration {
    let batches = packets.div_ceil(BATCH as u64);
    let start = Instant::now();
    (0..batches).for_each(|_| batch());
    start.elapsed().mul_f64(packets as f64 / (batches * BATCH as u64) as f64)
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

/// A flow's whole life: its token, its entry and its expiry, in a table that stays about half full.
fn new_flow(criterion: &mut Criterion) {
    let (mut engine, mut workers) = engine(1_000_000, 1, "1s");
    let mut verdicts = Vec::new();
    let mut count = 0_u64;
    criterion.bench_function("new_flow", |bencher| {
        bencher.iter_custom(|packets| {
            in_batches(packets, || {
                let now = Duration::from_micros(2 * count);
                let packets: [Packet; BATCH] =
                    std::array::from_fn(|at| Packet::new(flow(count as u32 + at as u32), 64));
                workers[0].route(now, &packets, &mut verdicts);
                if count % 50_000 < BATCH as u64 {
                    engine.tick(now);
                }
                count += BATCH as u64;
            })
        });
    });
}

/// From frames to the outbox: checks, parsing, the engine, the next hop and the rewrite.
fn router(criterion: &mut Criterion) {
    for (name, ipv6) in [("ipv4", false), ("ipv6", true)] {
        let mut test_router = test_router::TestRouter::new(1000, 32, false);
        let mut outbox = Outbox::default();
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
                    test_router.router.route(Duration::ZERO, 0, &mut frames, &mut outbox);
                    assert!(outbox.frames.len() == BATCH && outbox.built.is_empty());
                    outbox.clear();
                })
            });
        });
    }
}

criterion_group!(benches, parse, new_flow, router);
criterion_main!(benches);
