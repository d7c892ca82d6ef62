//! The cost of a packet, in memory: parsing, a new flow and a known one, with rules and without, and the whole router.
//! One iteration is one packet, so criterion's times read as they are.
#![allow(missing_docs)]

pub mod common;
#[path = "../tests/common/test_router.rs"]
pub mod test_router;

use std::hint::black_box;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use criterion::{Criterion, criterion_group, criterion_main};
use etherparse::PacketBuilder;
use sapor_core::engine::{BATCH, Flow, Packet};
use sapor_core::wire::{self, offload::Offload};
use sapor_linux::io::{Frame, Outbox};

use common::{engine_with, scattered};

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

/// No rules; a thousand, each with a subnet, a destination and a port of its own; and those with one that is sticky.
fn rule_sets() -> [(&'static str, String); 3] {
    let rule = |at: u32| {
        let (high, low) = (at / 4, at % 4 * 64);
        format!(
            "{{ from = '198.18.{high}.{low}/27', to = '198.19.{high}.{low}/27', port = {}, links = ['a', 'b'] }},",
            2 * at + 1
        )
    };
    let thousand: String = (0..1000).map(rule).collect();
    let sticky =
        format!("{thousand}{{ protocol = 'tcp', port = 443, key = 'source', links = 'a' }},");
    [("no_rules", String::new()), ("1000_rules", thousand), ("1000_rules_one_sticky", sticky)]
}

/// A different flow for every number, anywhere among the rules' subnets, destinations and ports.
fn flow(number: u32) -> Flow {
    let mixed = number.wrapping_mul(0x9e37_79b9);
    let source = (Ipv4Addr::from_bits(0xc612_0000 | mixed >> 16), mixed as u16);
    let destination =
        (Ipv4Addr::from_bits(0xc613_0000 | mixed >> 8 & 0xffff), (mixed >> 4) as u16 % 2048);
    Flow::new(17, source.into(), destination.into()).expect("one family")
}

/// A flow's whole life: its token, its entry and its expiry, in a table that stays about half full.
fn new_flow(criterion: &mut Criterion) {
    for (name, rules) in rule_sets() {
        let (mut engine, mut workers) = engine_with(1_000_000, 1, "1s", &rules);
        let mut verdicts = Vec::new();
        let mut count = 0_u64;
        criterion.bench_function(&format!("new_flow/{name}"), |bencher| {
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
}

/// A packet of one of a thousand flows.
fn known_flow(criterion: &mut Criterion) {
    for (name, rules) in rule_sets() {
        let (_engine, mut workers) = engine_with(1_000_000, 1, "1s", &rules);
        let mut verdicts = Vec::new();
        let mut draw = scattered(1000);
        criterion.bench_function(&format!("known_flow/{name}"), |bencher| {
            bencher.iter_custom(|packets| {
                in_batches(packets, || {
                    let packets: [Packet; BATCH] =
                        std::array::from_fn(|_| Packet::new(flow(draw()), 64));
                    workers[0].route(Duration::ZERO, &packets, &mut verdicts);
                })
            });
        });
    }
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

criterion_group!(benches, parse, new_flow, known_flow, router);
criterion_main!(benches);
