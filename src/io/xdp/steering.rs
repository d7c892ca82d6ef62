//! The programs on the interfaces, and the maps that tell them what to leave to the kernel.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::LazyLock;

use aya_obj::generated::bpf_map_type::{BPF_MAP_TYPE_ARRAY, BPF_MAP_TYPE_XSKMAP};
use ipnet::IpNet;
use socket2::Socket;

use super::device::{Device, failed};
use super::program::{self, Maps};
use crate::io::bpf::{self, Hook, Kept, Map};
use crate::io::offload::Table;
use crate::io::{Port, swap};
use crate::wire::Mac;

/// The attached programs.
pub(super) struct Steering {
    ports: Vec<Option<Attached>>,
    kept: Kept,
    strays: Map<4, 8>,
}

struct Attached {
    station: Map<4, 6>,
    sockets: Map<4, 4>,
    queues: usize,
    _link: OwnedFd,
}

/// The kernel's function that reveals a veth's VLAN tag.
static VLAN_TAG: LazyLock<Option<u32>> =
    LazyLock::new(|| bpf::kernel_function("bpf_xdp_metadata_rx_vlan_tag"));

/// Whether the programs can tell a VLAN's frames on a veth, which takes Linux 6.8 with BTF.
pub fn sees_tags_on_veth() -> bool {
    VLAN_TAG.is_some()
}

impl Steering {
    pub fn new() -> io::Result<Self> {
        Ok(Self { ports: Vec::new(), kept: Kept::new()?, strays: Map::new(BPF_MAP_TYPE_ARRAY, 1)? })
    }

    pub fn strays(&self) -> u64 {
        self.strays.get([0; 4]).map_or(0, u64::from_ne_bytes)
    }

    pub fn queues(&self, port: Port) -> Option<usize> {
        Some(self.ports.get(port)?.as_ref()?.queues)
    }

    pub fn attach(
        &mut self,
        port: Port,
        device: &Device,
        offload: Option<&Table>,
    ) -> io::Result<()> {
        let station = Map::new(BPF_MAP_TYPE_ARRAY, 1)?;
        let sockets = Map::new(BPF_MAP_TYPE_XSKMAP, device.queues)?;
        let maps = Maps { station: station.fd(), sockets: sockets.fd(), strays: self.strays.fd() };
        let vlan_tag = device.veth.then(|| *VLAN_TAG).flatten();
        let code =
            program::assemble(&maps, &self.kept, vlan_tag, offload.map(|table| table.maps(port)));
        let link = bpf::attach(Hook::Xdp, &code, device.index, vlan_tag.is_some())
            .map_err(|error| failed(device, "attach an XDP program in the driver", &error))?;
        swap(
            &mut self.ports,
            port,
            Some(Attached { station, sockets, queues: device.queues, _link: link }),
        );
        Ok(())
    }

    pub fn detach(&mut self, port: Port) {
        swap(&mut self.ports, port, None);
    }

    pub fn add_socket(&self, port: Port, queue: usize, socket: &Socket) -> io::Result<()> {
        let queue = (queue as u32).to_ne_bytes();
        let socket = socket.as_raw_fd().to_ne_bytes();
        self.ports[port].iter().try_for_each(|attached| attached.sockets.set(queue, socket))
    }

    pub fn update(
        &mut self,
        kept: &[IpNet],
        stations: impl Iterator<Item = Mac>,
    ) -> io::Result<()> {
        self.kept.update(kept)?;
        let mut attached =
            self.ports.iter().zip(stations).filter_map(|(port, mac)| Some((port.as_ref()?, mac)));
        attached.try_for_each(|(port, mac)| port.station.set([0; 4], mac))
    }
}
