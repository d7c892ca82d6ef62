//! The programs on the interfaces, and the maps that tell them what to leave to the kernel.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::LazyLock;

use aya_obj::generated::bpf_map_type::{BPF_MAP_TYPE_ARRAY, BPF_MAP_TYPE_XSKMAP};
use ipnet::IpNet;
use sapor_core::wire::Mac;
use socket2::Socket;

use super::device::{Device, failed};
use crate::io::bpf::{self, Kept, Map, Program};
use crate::io::offload::OffloadTable;
use crate::io::{Port, swap};

/// The attached programs. They steer nothing until told the interfaces' addresses, and go when this is dropped.
pub struct Steering {
    ports: Vec<Option<Attached>>,
    kept: Kept,
    strays: Map<u32, u64>,
}

struct Attached {
    station: Map<u32, Mac>,
    sockets: Map<u32, i32>,
    queues: usize,
    /// The program at XDP, and with offload the one at tc.
    _links: (OwnedFd, Option<OwnedFd>),
}

/// The kernel's function that reveals a veth's VLAN tag.
static VLAN_TAG: LazyLock<Option<u32>> =
    LazyLock::new(|| bpf::kernel_function("bpf_xdp_metadata_rx_vlan_tag"));

/// Whether the programs can tell a VLAN's frames on a veth, which takes Linux 6.8 with BTF.
pub fn sees_tags_on_veth() -> bool {
    VLAN_TAG.is_some()
}

impl Steering {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self { ports: Vec::new(), kept: Kept::new()?, strays: Map::new(BPF_MAP_TYPE_ARRAY, 1)? })
    }

    /// The frames that have arrived on a queue without a socket.
    pub fn strays(&self) -> u64 {
        self.strays.get(0).unwrap_or(0)
    }

    /// The queues that a port was opened with.
    pub fn queues(&self, port: Port) -> Option<usize> {
        Some(self.ports.get(port)?.as_ref()?.queues)
    }

    pub(super) fn attach(
        &mut self,
        port: Port,
        device: &Device,
        offload: Option<&OffloadTable>,
    ) -> io::Result<()> {
        let station = Map::new(BPF_MAP_TYPE_ARRAY, 1)?;
        let sockets = Map::new(BPF_MAP_TYPE_XSKMAP, device.queues)?;
        let at_tc =
            offload.map(|table| table.add_maps_to(port, Program::new(bpf::TC, "send_sealed")));
        let at_tc = at_tc.map(|program| program.attach(device.index)).transpose();
        let at_tc = at_tc.map_err(|error| failed(device, "attach a program at tc", &error))?;
        let program = match offload {
            Some(table) => table.add_maps_to(port, Program::new(bpf::XDP, "carry_or_steer")),
            None => Program::new(bpf::XDP, "steer"),
        };
        let at_xdp = (self.kept.add_maps_to(program))
            .map("station", &station)
            .map("sockets", &sockets)
            .map("strays", &self.strays)
            .set("is_software", device.is_software)
            .calling(device.veth.then(|| *VLAN_TAG).flatten())
            .attach(device.index)
            .map_err(|error| failed(device, "attach an XDP program in the driver", &error))?;
        let attached =
            Attached { station, sockets, queues: device.queues, _links: (at_xdp, at_tc) };
        swap(&mut self.ports, port, Some(attached));
        Ok(())
    }

    pub fn detach(&mut self, port: Port) {
        swap(&mut self.ports, port, None);
    }

    pub(super) fn add_socket(&self, port: Port, queue: usize, socket: &Socket) -> io::Result<()> {
        let mut attached = self.ports[port].iter();
        attached.try_for_each(|attached| attached.sockets.set(queue as u32, socket.as_raw_fd()))
    }

    /// Tells them which destinations the kernel keeps, and then each port's own address.
    pub fn update(
        &mut self,
        kept: &[IpNet],
        stations: impl Iterator<Item = Mac>,
    ) -> io::Result<()> {
        self.kept.update(kept)?;
        let mut attached =
            self.ports.iter().zip(stations).filter_map(|(port, mac)| Some((port.as_ref()?, mac)));
        attached.try_for_each(|(port, mac)| port.station.set(0, mac))
    }
}
