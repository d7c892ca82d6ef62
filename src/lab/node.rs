//! Sets up one namespace over netlink, as `ip` would.

use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use sapor_core::wire::{Family, Mac};
use sapor_linux::host::{Interface, Neighbours};
use sapor_linux::netlink::{self, Netlink, Request, attribute, family_code, ne32, nest, text};

use super::Namespace;

const CREATE: u16 = NLM_F_CREATE | NLM_F_EXCL;
const VETH_INFO_PEER: u16 = 1;
/// The kernel reports a new carrier within a second, unless it is very busy.
const CARRIER_WITHIN: Duration = Duration::from_secs(10);

/// A machine in a lab.
pub struct Node {
    pub namespace: Namespace,
    netlink: Netlink,
}

/// A request that names an interface, and sets these of its `IFF_*` flags.
fn link(kind: u16, name: &str, flags: i32) -> Request {
    let header = [0, 0, flags, flags].map(i32::to_ne_bytes);
    Request::new(kind, header.as_flattened()).with([text(libc::IFLA_IFNAME, name)])
}

/// A request for a new route of one of the `RTN_*` kinds, in the main table.
fn route(to: IpNet, kind: u8) -> Request {
    let header = [
        [family_code(Family::of(to.addr())), to.prefix_len(), 0, 0],
        [libc::RT_TABLE_MAIN, libc::RTPROT_STATIC, 0, kind],
        [0; 4],
    ];
    Request::new(libc::RTM_NEWROUTE, header.as_flattened())
        .with([netlink::address(libc::RTA_DST, to.network())])
        .flags(CREATE)
}

impl Node {
    /// Readies an empty namespace as a host or as a router.
    pub fn new(namespace: Namespace, forwards: bool) -> Result<Self> {
        let node = Self { netlink: namespace.run(|| Ok(Netlink::open()?))?, namespace };
        let is_unused = |interface: &Interface| !interface.running && interface.mac.is_none();
        let empty = node.interfaces()?.iter().all(is_unused);
        ensure!(empty, "a lab can be built only in empty network namespaces");
        // A new namespace inherits the machine's IPv4 settings, so none is left to chance.
        let forwards = if forwards { "1" } else { "0" };
        node.set(&[
            ("ipv4/ip_forward", forwards),
            ("ipv4/conf/default/forwarding", forwards),
            ("ipv4/conf/all/rp_filter", "0"),
            ("ipv4/conf/default/rp_filter", "0"),
            ("ipv6/conf/all/forwarding", forwards),
            ("ipv6/conf/all/disable_ipv6", "0"),
            ("ipv6/conf/default/accept_dad", "0"),
            ("ipv6/conf/default/router_solicitations", "0"),
        ])?;
        node.raise("lo")?;
        Ok(node)
    }

    /// Writes the namespace's own settings, named from `/proc/sys/net`.
    pub fn set(&self, settings: &[(&str, &str)]) -> Result<()> {
        self.namespace.run(|| {
            settings.iter().try_for_each(|(name, value)| {
                std::fs::write(format!("/proc/sys/net/{name}"), value)
                    .with_context(|| format!("cannot set {name} in the lab"))
            })
        })
    }

    fn change(&self, request: Request, purpose: &str) -> Result<()> {
        self.netlink.change(request).with_context(|| format!("cannot {purpose}"))
    }

    fn interfaces(&self) -> Result<Vec<Interface>> {
        Ok(Interface::read_all(&self.netlink)?)
    }

    /// An interface, without its addresses.
    pub fn interface(&self, name: &str) -> Result<Interface> {
        let found = self.interfaces()?.into_iter().find(|interface| interface.name == name);
        found.with_context(|| format!("the lab has no interface {name}"))
    }

    /// Joins this node to `peer` by a veth pair with so many queues, and brings both ends up.
    pub fn connect(&self, name: &str, peer: &Self, peer_name: &str, queues: u32) -> Result<()> {
        let queues =
            [libc::IFLA_NUM_RX_QUEUES, libc::IFLA_NUM_TX_QUEUES].map(|kind| ne32(kind, queues));
        let namespace = ne32(libc::IFLA_NET_NS_FD, peer.namespace.as_fd().as_raw_fd() as u32);
        // An empty `ifinfomsg`, and its attributes.
        let far = [vec![0; 16], text(libc::IFLA_IFNAME, peer_name), queues.concat(), namespace];
        let data = nest(libc::IFLA_INFO_DATA, &[attribute(VETH_INFO_PEER, &far.concat())]);
        let veth = nest(libc::IFLA_LINKINFO, &[text(libc::IFLA_INFO_KIND, "veth"), data]);
        let request = link(libc::RTM_NEWLINK, name, 0).with(queues).with([veth]);
        self.change(request.flags(CREATE), "make a veth pair")?;
        self.raise(name)?;
        peer.raise(peer_name)
    }

    fn raise(&self, name: &str) -> Result<()> {
        self.change(link(libc::RTM_SETLINK, name, libc::IFF_UP), &format!("bring {name} up"))
    }

    /// Has TCP hand an interface one segment at a time, and no super-packets.
    pub fn send_single_segments(&self, name: &str) -> Result<()> {
        let request = link(libc::RTM_SETLINK, name, 0).with([ne32(libc::IFLA_GSO_MAX_SEGS, 1)]);
        self.change(request, &format!("turn off segmentation offload on {name}"))
    }

    pub fn set_mac(&self, name: &str, mac: Mac) -> Result<()> {
        let request = link(libc::RTM_SETLINK, name, 0).with([attribute(libc::IFLA_ADDRESS, &mac)]);
        self.change(request, &format!("set the Ethernet address of {name}"))
    }

    /// Gives an interface an address.
    pub fn add_address(&self, interface: &str, address: IpNet) -> Result<()> {
        let family = family_code(Family::of(address.addr()));
        // Or an IPv6 address could not be bound until the kernel had found time to pass it.
        let start = [family, address.prefix_len(), libc::IFA_F_NODAD as u8, 0];
        let header = [start, self.interface(interface)?.index.to_ne_bytes()];
        let own = netlink::address(libc::IFA_LOCAL, address.addr());
        let request = Request::new(libc::RTM_NEWADDR, header.as_flattened()).with([own]);
        self.change(request.flags(CREATE), &format!("add {address}"))
    }

    /// Makes a neighbour known, in one of the `NUD_*` states.
    pub fn add_neighbour(&self, interface: &str, peer: IpAddr, mac: Mac, state: u16) -> Result<()> {
        let entry = (self.interface(interface)?.index, peer);
        let request = Neighbours::request(libc::RTM_NEWNEIGH, entry, state, 0)
            .with([attribute(libc::NDA_LLADDR, &mac)]);
        self.change(request.flags(NLM_F_CREATE | NLM_F_REPLACE), &format!("add neighbour {peer}"))
    }

    /// Adds a route. Of two alike, the one with the lower metric is used.
    pub fn add_route(&self, to: IpNet, via: IpAddr, metric: u32) -> Result<()> {
        let way = [netlink::address(libc::RTA_GATEWAY, via), ne32(libc::RTA_PRIORITY, metric)];
        self.change(route(to, libc::RTN_UNICAST).with(way), &format!("route {to} via {via}"))
    }

    /// Drops what is for a prefix, in silence.
    pub fn add_blackhole(&self, to: IpNet) -> Result<()> {
        self.change(route(to, libc::RTN_BLACKHOLE), &format!("add a blackhole for {to}"))
    }

    /// Waits until every veth can carry traffic.
    pub fn wait_until_running(&self) -> Result<()> {
        let start = Instant::now();
        while self.interfaces()?.iter().any(|interface| interface.is_veth() && !interface.running) {
            ensure!(start.elapsed() < CARRIER_WITHIN, "the lab's interfaces did not come up");
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }
}
