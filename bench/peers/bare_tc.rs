//! The ceiling of offload: a tc program that rewrites Ethernet addresses and the TTL, and keeps no flows.

use anyhow::{Context, Result};
use sapor::internals::io::bpf::assembler::Arithmetic::{Add, ShiftRight, Subtract};
use sapor::internals::io::bpf::assembler::Test::{IsAtMost, IsNot};
use sapor::internals::io::bpf::assembler::Width::{U8, U16, U32};
use sapor::internals::io::bpf::assembler::{FRAME, Helper, R1, R2, on_wire};
use sapor::internals::io::bpf::{self, Hook};
use sapor::internals::lab::Node;
use sapor::internals::wire::Mac;

use crate::contender::Running;
use crate::rig::PORTS;

const TTL: i16 = 22;
const CHECKSUM: i16 = 24;

pub fn start(node: &Node) -> Result<Running> {
    let attach = |[(from, _), (to, neighbour)]: [(&str, Mac); 2]| {
        let from = node.interface(from)?;
        let to = node.interface(to)?;
        let code = program(to.index, [neighbour, to.mac.context("a port is not an Ethernet")?]);
        node.namespace.run(|| Ok(bpf::attach(Hook::Ingress, &code, from.index, false)?))
    };
    Ok(Running::new(None, [attach(PORTS)?, attach([PORTS[1], PORTS[0]])?]))
}

fn program(interface: u32, stations: [Mac; 2]) -> Vec<[u8; 8]> {
    Hook::Ingress.program(|a, pass| {
        a.jump_if_shorter(34, pass);
        a.load(R1, U16, FRAME, 12);
        a.jump_if(R1, IsNot, on_wire(0x0800), pass);
        a.load(R1, U8, FRAME, TTL);
        a.jump_if(R1, IsAtMost, 1, pass);
        a.work(R1, Subtract, 1);
        a.store(U8, FRAME, TTL, R1);
        // RFC 1141.
        a.load(R1, U16, FRAME, CHECKSUM);
        a.work(R1, Add, on_wire(0x0100));
        a.set(R2, R1);
        a.work(R2, ShiftRight, 16);
        a.work(R1, Add, R2);
        a.store(U16, FRAME, CHECKSUM, R1);
        for (at, word) in (0..).step_by(4).zip(stations.as_flattened().as_chunks().0) {
            a.store(U32, FRAME, at, i32::from_ne_bytes(*word));
        }
        a.set(R1, interface as i32);
        a.set(R2, 0);
        a.call(Helper::Redirect);
        a.exit();
    })
}
