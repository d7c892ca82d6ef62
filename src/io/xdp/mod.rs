//! The `xdp` back end: `AF_XDP`, in the driver's native mode.
//!
//! A small program on each interface steers transit frames to the socket of their receive queue.
//! Queue `q` belongs to worker `q % workers`, which keeps a flow in order as far as the card keeps
//! it on one queue; one that hashes UDP ports parts a flow's fragments from its whole packets. All of
//! a worker's sockets share one UMEM, so a frame leaves from where it arrived.

pub mod coalesce;
mod program;
mod ring;
mod socket;
mod steering;
mod worker;

use std::io;
use std::sync::Arc;

pub use steering::Steering;

use super::offload::Table;
use super::{BackEnd, Counters};
use crate::wire::ETHERNET;
use worker::Xdp;

/// What the kernel keeps free at the start of each frame (`XDP_PACKET_HEADROOM`).
const HEADROOM: usize = 256;
/// An Ethernet header with a priority tag.
const LINK_HEADER: usize = ETHERNET + 4;
/// The largest MTU that fits a frame of one page, beside what drivers keep at the page's end.
pub const MAX_MTU: usize = 4096 - HEADROOM - 320 - LINK_HEADER - 4;

/// The most queues for one worker. The kernel keeps a record of every frame of a UMEM for every
/// queue that shares it, so its memory grows with the square of this: some 70 MB here.
pub const MAX_QUEUES: usize = 32;

/// An interface to open.
#[derive(Clone, Debug)]
pub struct Device {
    /// Its number.
    pub index: u32,
    /// Its name, for errors.
    pub name: String,
    /// Its MTU, at most [`MAX_MTU`].
    pub mtu: usize,
    /// Its receive queues, of which there are at least as many as workers.
    pub queues: usize,
    /// Whether it is a veth, which passes VLAN tags beside the frame.
    pub veth: bool,
}

/// The open back end.
pub struct Opened {
    /// Each worker's part.
    pub workers: Vec<Box<dyn BackEnd>>,
    /// The programs. They steer nothing until told the interfaces' addresses, and go when dropped.
    pub steering: Steering,
    /// Whether the drivers use the UMEM directly.
    pub zero_copy: bool,
}

/// Opens the back end: without copies if every driver can, and with them if not. Its programs
/// carry the flows of the `offload` table themselves.
pub fn open(
    devices: &[Device],
    workers: usize,
    offload: Option<&Table>,
    counters: &Arc<Counters>,
) -> io::Result<Opened> {
    let is_unpolled = |device: &Device| {
        Ok::<_, io::Error>(coalesce::Pollers::of(device.index)?.numbers()?.is_empty())
    };
    let may_coalesce: Vec<bool> =
        devices.iter().map(|device| device.veth && is_unpolled(device).unwrap_or(false)).collect();
    // Some drivers accept a socket only once they have a program.
    let steering = Steering::attach(devices, offload)?;
    let open_all = |zero_copy: bool| -> io::Result<Vec<Xdp>> {
        (0..workers)
            .map(|worker| Xdp::open(devices, worker, workers, zero_copy, counters.clone()))
            .collect()
    };
    let possible = devices.iter().all(|device| !device.veth);
    let direct = possible
        .then(|| open_all(true).inspect_err(|error| tracing::debug!(%error, "no zero-copy")));
    let (mut parts, zero_copy) = match direct {
        Some(Ok(parts)) => (parts, true),
        _ => (open_all(false)?, false),
    };
    for queue in parts.iter_mut().flat_map(Xdp::queues) {
        if may_coalesce[queue.port] {
            queue.governor =
                Some(coalesce::Governor::new(devices[queue.port].index, queue.number)?);
        }
        steering.add_socket(queue.port, queue.number, &queue.socket)?;
    }
    Ok(Opened {
        workers: parts.into_iter().map(|part| Box::new(part) as _).collect(),
        steering,
        zero_copy,
    })
}

/// Says which interface an error concerns, and at what step.
fn failed(device: &Device, step: &str, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot {step} on {}: {error}", device.name))
}
