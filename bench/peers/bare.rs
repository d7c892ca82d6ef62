//! The ceiling of a back end: sapor's own I/O, with nothing but Ethernet addresses and the TTL
//! rewritten and no flows kept.
//!
//! It is this program started again, so that its CPU and memory are read as any other's are.

use std::any::Any;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::ValueEnum;
use sapor_core::wire::{self, ETHERNET, Family};
use sapor_lab::Node;
use sapor_lab::bench::Running;
use sapor_linux::host::{Interface, Netlink};
use sapor_linux::io::{Outbox, packet, xdp};

use crate::line::PORTS;
use crate::process;

const READY: &str = "forwarding";
const TEND_EVERY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, ValueEnum)]
pub enum Io {
    Packet,
    Xdp,
}

pub fn start(node: &Node, io: &str) -> Result<Running> {
    let program = std::env::current_exe()?;
    process::start(node, &[program.as_os_str(), "--bare".as_ref(), io.as_ref()], READY)
}

/// Sends what arrives on each port out of the other, until standard input ends.
pub fn forward(io: Io) -> Result<()> {
    let interfaces = Interface::read_all(&Netlink::open()?)?;
    let mut devices = Vec::new();
    let mut macs = Vec::new();
    let mut headers = Vec::new();
    for (name, neighbour) in PORTS {
        let found = interfaces.iter().find(|interface| interface.name == name);
        let &Interface { index, mac, .. } = found.context("a port is missing")?;
        let mac = mac.context("a port is not an Ethernet")?;
        devices.push(xdp::Device {
            index,
            name: name.to_owned(),
            queues: 1,
            is_software: true,
            veth: true,
            may_coalesce: true,
        });
        macs.push(mac);
        headers.push(wire::ethernet(neighbour, mac, Family::V4));
    }
    let (mut workers, _programs): (_, Box<dyn Any>) = match io {
        Io::Packet => {
            let indexes: Vec<u32> = devices.iter().map(|device| device.index).collect();
            let ingress = packet::Ingress::install(&indexes, &[], None)?;
            (packet::open(&indexes, 1, packet::Tap::First, &Arc::default())?, Box::new(ingress))
        }
        Io::Xdp => {
            let (workers, mut ports) = xdp::open(&devices, 1, None, &Arc::default())?;
            ports.steering.update(&[], macs.into_iter())?;
            (workers, Box::new(ports))
        }
    };
    println!("{READY}");

    let back_end = &mut workers[0];
    let wakeup = std::io::stdin();
    let mut outbox = Outbox::default();
    let mut tended = Instant::now();
    loop {
        let busy = back_end.exchange(&mut outbox, &mut |port, frames, outbox| {
            for (index, frame) in frames.iter_mut().enumerate() {
                if rewrite(frame.bytes, &headers[1 - port]) {
                    outbox.forward(1 - port, index, frame.bytes.len());
                }
            }
        });
        if tended.elapsed() >= TEND_EVERY {
            tended = Instant::now();
            back_end.tend()?;
        }
        if !busy && back_end.wait(wakeup.as_fd(), TEND_EVERY)? {
            return Ok(());
        }
    }
}

/// Readies an IPv4 frame for its next hop, if it has one left.
fn rewrite(frame: &mut [u8], header: &[u8; ETHERNET]) -> bool {
    let Some((ethernet, packet)) = frame.split_first_chunk_mut() else { return false };
    let [_, _, _, _, _, _, _, _, ttl @ 2..=255, _, high, low, ..] = packet else { return false };
    *ethernet = *header;
    *ttl -= 1;
    // RFC 1141.
    let (sum, carry) = u16::from_be_bytes([*high, *low]).overflowing_add(0x0100);
    [*high, *low] = (sum + u16::from(carry)).to_be_bytes();
    true
}
