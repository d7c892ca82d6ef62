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

use super::offload::OffloadTable;
use super::{BackEnd, Counters, Port};
use device::failed;
pub use device::{Device, MAX_MTU};
use frames::Area;
pub use netdev::Netdev;
use socket::Umem;
pub use socket::XdpQueue;
use steering::Steering;
pub use steering::sees_tags_on_veth;
use worker::Xdp;

/// The most queues for one worker. The kernel keeps a record of every frame of a UMEM for every
/// queue that shares it, so its memory grows with the square of this: some 70 MB here.
pub const MAX_QUEUES: usize = 32;

/// The programs on the interfaces, and the means to open more.
pub struct Ports {
    pub steering: Steering,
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
    offload: Option<&OffloadTable>,
    counters: &Arc<Counters>,
) -> io::Result<(Vec<Box<dyn BackEnd>>, Ports)> {
    let zero_copy = devices.iter().all(|device| !device.veth);
    let mut ports = Ports { steering: Steering::new()?, areas: Vec::new(), zero_copy };
    // Some drivers accept a socket only once they have a program.
    for (port, device) in devices.iter().enumerate() {
        ports.steering.attach(port, device, offload)?;
    }
    let mut parts = ports.open_workers(devices, workers, counters);
    if zero_copy && let Err(error) = &parts {
        tracing::debug!(%error, "no zero-copy");
        ports.zero_copy = false;
        parts = ports.open_workers(devices, workers, counters);
    }
    Ok((parts?, ports))
}

impl Ports {
    fn open_workers(
        &mut self,
        devices: &[Device],
        workers: usize,
        counters: &Arc<Counters>,
    ) -> io::Result<Vec<Box<dyn BackEnd>>> {
        self.areas.clear();
        let mut parts: Vec<Box<dyn BackEnd>> = Vec::new();
        for worker in 0..workers {
            let numbers = |device: &Device| (worker..device.queues).step_by(workers);
            let counts: Vec<usize> = devices.iter().map(|device| numbers(device).len()).collect();
            let (area, frames) = Area::new(&counts, self.zero_copy)?;
            let mut part = Xdp::new(&area, frames, counters.clone());
            self.areas.push(area);
            for (port, device) in devices.iter().enumerate() {
                let sharer = part.queues.first();
                let sockets = self.open_queues(worker, port, device, numbers(device), sharer)?;
                part.add_port(port, sockets);
            }
            parts.push(Box::new(part));
        }
        Ok(parts)
    }

    /// Opens each worker's sockets on a port that has none.
    pub fn open(
        &mut self,
        port: Port,
        device: &Device,
        offload: Option<&OffloadTable>,
    ) -> io::Result<Vec<super::Sockets>> {
        self.steering.attach(port, device, offload)?;
        let workers = self.areas.len();
        let numbers = |worker| (worker..device.queues).step_by(workers);
        let open = |worker| self.open_queues(worker, port, device, numbers(worker), None);
        (0..workers).map(open).collect()
    }

    /// Opens one worker's queues of a port. They share the UMEM of `sharer`, or else register the same
    /// memory again, which makes a frame's address mean the same.
    fn open_queues(
        &mut self,
        worker: usize,
        port: Port,
        device: &Device,
        numbers: impl ExactSizeIterator<Item = usize>,
        sharer: Option<&XdpQueue>,
    ) -> io::Result<super::Sockets> {
        let area = &mut self.areas[worker];
        let refused = |error: io::Error| failed(device, "open an AF_XDP socket", &error);
        let depth = area.depth(port, numbers.len()).map_err(refused)?;
        let mut queues = Vec::new();
        for number in numbers {
            let own = Umem::Own(area.registration);
            let umem =
                sharer.or(queues.first()).map_or(own, |first| Umem::SharedWith(&first.socket));
            let mut queue = XdpQueue::open(port, device.index, number, depth, umem, self.zero_copy)
                .map_err(refused)?;
            if device.may_coalesce {
                // An older kernel cannot, which costs only speed.
                queue.governor = coalesce::Governor::new(device.index, number).ok();
            }
            self.steering.add_socket(port, number, &queue.socket)?;
            queues.push(queue);
        }
        Ok(super::Sockets::Xdp(queues))
    }
}
