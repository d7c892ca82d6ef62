//! The programs on the interfaces, and the maps that tell them what to leave to the kernel.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use aya_obj::generated::bpf_map_type::{BPF_MAP_TYPE_ARRAY, BPF_MAP_TYPE_XSKMAP};
use ipnet::IpNet;
use socket2::Socket;

use super::program::{self, Maps};
use super::{Device, failed};
use crate::io::Port;
use crate::io::bpf::{self, Hook, Kept, Map};
use crate::io::offload::Table;
use crate::wire::Mac;

/// The attached programs.
pub struct Steering {
    ports: Vec<Attached>,
    kept: Kept,
}

struct Attached {
    station: Map<4, 6>,
    sockets: Map<4, 4>,
    _link: OwnedFd,
}

impl Steering {
    pub(super) fn attach(devices: &[Device], offload: Option<&Table>) -> io::Result<Self> {
        let kept = Kept::new()?;
        let any_veth = devices.iter().any(|device| device.veth);
        let vlan_tag =
            any_veth.then(|| bpf::kernel_function("bpf_xdp_metadata_rx_vlan_tag")).flatten();
        if any_veth && vlan_tag.is_none() {
            tracing::warn!(
                "this kernel (before 6.8, or without BTF) hides a veth's VLAN tags from XDP, so tagged \
                 frames count as untagged; run `ethtool -K PEER txvlan off` at the other end"
            );
        }
        let attach = |(port, device): (Port, &Device)| {
            let station = Map::new(BPF_MAP_TYPE_ARRAY, 1)?;
            let sockets = Map::new(BPF_MAP_TYPE_XSKMAP, device.queues)?;
            let maps = Maps { station: station.fd(), sockets: sockets.fd() };
            let vlan_tag = vlan_tag.filter(|_| device.veth);
            let code =
                program::assemble(&maps, &kept, vlan_tag, offload.map(|table| table.maps(port)));
            let link = bpf::attach(Hook::Xdp, &code, device.index, vlan_tag.is_some())
                .map_err(|error| failed(device, "attach an XDP program in the driver", &error))?;
            Ok(Attached { station, sockets, _link: link })
        };
        let ports = devices.iter().enumerate().map(attach).collect::<io::Result<_>>()?;
        Ok(Self { ports, kept })
    }

    pub(super) fn add_socket(&self, port: Port, queue: usize, socket: &Socket) -> io::Result<()> {
        self.ports[port].sockets.set((queue as u32).to_ne_bytes(), socket.as_raw_fd().to_ne_bytes())
    }

    /// Tells the programs which destinations the kernel keeps, and then each port's own address.
    pub fn update(
        &mut self,
        kept: &[IpNet],
        stations: impl Iterator<Item = Mac>,
    ) -> io::Result<()> {
        self.kept.update(kept)?;
        self.ports.iter().zip(stations).try_for_each(|(port, mac)| port.station.set([0; 4], mac))
    }
}
