//! The `xdp` back end: `AF_XDP`, in the driver's native mode.
//!
//! A small program on each interface steers transit frames to the socket of their receive queue.
//! Queue `q` belongs to worker `q % workers`, which keeps a flow in order as far as the card keeps
//! it on one queue; one that hashes UDP ports parts a flow's fragments from its whole packets. All of
//! a worker's sockets share one UMEM, so a frame leaves from where it arrived.

pub mod coalesce;
mod device;
mod frames;
mod netdev;
mod ring;
mod socket;
mod steering;
mod worker;

use std::io;
use std::sync::Arc;

use ipnet::IpNet;
use sapor_core::wire::Mac;

use super::offload::Table;
use super::{BackEnd, Counters, Port};
use device::failed;
pub use device::{Device, MAX_MTU};
use frames::Area;
pub use netdev::Netdev;
pub use socket::Sockets;
use socket::{Umem, XdpQueue};
use steering::Steering;
pub use steering::sees_tags_on_veth;
use worker::Xdp;

/// The most queues for one worker. The kernel keeps a record of every frame of a UMEM for every
/// queue that shares it, so its memory grows with the square of this: some 70 MB here.
pub const MAX_QUEUES: usize = 32;

/// The programs on the interfaces, and the means to open more. The programs steer nothing until told
/// the interfaces' addresses, and go when this is dropped.
pub struct Ports {
    steering: Steering,
    /// For each worker.
    areas: Vec<Area>,
    /// Whether the drivers use the UMEM directly.
    pub zero_copy: bool,
}

/// Opens the back end, and gives each worker's part: without copies if every driver can, and with them
/// if not. Its programs carry the flows of the `offload` table themselves.
pub fn open(
    devices: &[Device],
    workers: usize,
    offload: Option<&Table>,
    counters: &Arc<Counters>,
) -> io::Result<(Vec<Box<dyn BackEnd>>, Ports)> {
    // Some drivers accept a socket only once they have a program.
    let mut steering = Steering::new()?;
    devices
        .iter()
        .enumerate()
        .try_for_each(|(port, device)| steering.attach(port, device, offload))?;
    let open_worker = |worker: usize, zero_copy: bool| {
        let numbers = |device: &Device| (worker..device.queues).step_by(workers);
        let counts: Vec<usize> = devices.iter().map(|device| numbers(device).len()).collect();
        let (mut area, frames) = Area::new(&counts, zero_copy)?;
        let mut opened: Vec<Vec<XdpQueue>> = Vec::new();
        for (port, device) in devices.iter().enumerate() {
            let first = opened.first().and_then(|queues| queues.first());
            opened.push(open_queues(
                &steering,
                &mut area,
                zero_copy,
                (port, device),
                numbers(device),
                first,
            )?);
        }
        let mut part = Box::new(Xdp::new(&area, frames, counters.clone()));
        for (port, queues) in opened.into_iter().enumerate() {
            part.add_port(port, super::Sockets::Xdp(Sockets(queues)));
        }
        Ok((part as Box<dyn BackEnd>, area))
    };
    let open_all = |zero_copy: bool| -> io::Result<(Vec<_>, Vec<_>)> {
        (0..workers).map(|worker| open_worker(worker, zero_copy)).collect()
    };
    let possible = devices.iter().all(|device| !device.veth);
    let direct = possible
        .then(|| open_all(true).inspect_err(|error| tracing::debug!(%error, "no zero-copy")));
    let ((parts, areas), zero_copy) = match direct {
        Some(Ok(opened)) => (opened, true),
        _ => (open_all(false)?, false),
    };
    Ok((parts, Ports { steering, areas, zero_copy }))
}

/// Opens one worker's queues of a port. They share the UMEM of `sharer`, or else register the same
/// memory again, which makes a frame's address mean the same.
fn open_queues(
    steering: &Steering,
    area: &mut Area,
    zero_copy: bool,
    (port, device): (Port, &Device),
    numbers: impl ExactSizeIterator<Item = usize>,
    sharer: Option<&XdpQueue>,
) -> io::Result<Vec<XdpQueue>> {
    let refused = |error: io::Error| failed(device, "open an AF_XDP socket", &error);
    let depth = area.depth(port, numbers.len()).map_err(refused)?;
    let mut queues = Vec::new();
    for number in numbers {
        let own = Umem::Own(&area.registration);
        let umem = sharer.or(queues.first()).map_or(own, |first| Umem::SharedWith(&first.socket));
        let mut queue =
            XdpQueue::open(port, device.index, number, depth, umem, zero_copy).map_err(refused)?;
        if device.may_coalesce {
            // An older kernel cannot, which costs only speed.
            queue.governor = coalesce::Governor::new(device.index, number).ok();
        }
        steering.add_socket(port, number, &queue.socket)?;
        queues.push(queue);
    }
    Ok(queues)
}

impl Ports {
    /// Opens each worker's sockets on a port that has none.
    pub fn open(
        &mut self,
        port: Port,
        device: &Device,
        offload: Option<&Table>,
    ) -> io::Result<Vec<super::Sockets>> {
        self.steering.attach(port, device, offload)?;
        let workers = self.areas.len();
        let open = |(worker, area): (usize, &mut Area)| {
            let numbers = (worker..device.queues).step_by(workers);
            let queues =
                open_queues(&self.steering, area, self.zero_copy, (port, device), numbers, None)?;
            Ok(super::Sockets::Xdp(Sockets(queues)))
        };
        self.areas.iter_mut().enumerate().map(open).collect()
    }

    /// The queues that a port was opened with.
    pub fn queues(&self, port: Port) -> Option<usize> {
        self.steering.queues(port)
    }

    /// The frames that have arrived on a queue without a socket.
    pub fn strays(&self) -> u64 {
        self.steering.strays()
    }

    /// Takes a port's program off its interface.
    pub fn close(&mut self, port: Port) {
        self.steering.detach(port);
    }

    /// Tells the programs which destinations the kernel keeps, and then each port's own address.
    pub fn update(
        &mut self,
        kept: &[IpNet],
        stations: impl Iterator<Item = Mac>,
    ) -> io::Result<()> {
        self.steering.update(kept, stations)
    }
}
