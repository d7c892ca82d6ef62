//! The ceilings of offload: the programs of `bare.bpf.c`, on both ports.

use anyhow::{Context, Result};
use sapor_core::wire::Mac;
use sapor_lab::Node;
use sapor_lab::bench::Running;
use sapor_linux::io::bpf::Program;

use crate::line::PORTS;

pub fn start(node: &Node, name: &'static str) -> Result<Running> {
    let attach = |[(from, _), (to, neighbour)]: [(&str, Mac); 2]| {
        let from = node.interface(from)?;
        let to = node.interface(to)?;
        let program = Program::new(include_bytes!("bare.bpf.o"), name)
            .set("ifindex", to.index)
            .set("addresses", [neighbour, to.mac.context("a port is not an Ethernet")?]);
        node.namespace.run(|| Ok(program.attach(from.index)?))
    };
    Ok(Running::new(None, [attach(PORTS)?, attach([PORTS[1], PORTS[0]])?]))
}
