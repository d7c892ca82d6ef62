//! The lab: a client, the forwarder, three links that are routers of their own, and a server.
//!
//! ```text
//!                                   wan0 ── near link1 far ── link1
//! client eth0 ── lan0  forwarder    wan1 ── near link2 far ── link2   server
//!                                   wan2 ── near link3 far ── link3
//! ```
//!
//! Network `n` is `198.18.n.0/24` and `fd00:n::/64`. The LAN is 0; link `k` has `k` on its near side
//! and `1k` on its far side. On each, host 1 is the end nearer the forwarder. `netns/README.md` has
//! the addresses in full.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::Result;
use ipnet::IpNet;
use sapor_core::wire::Family;
use sapor_plan::workload::CLIENTS;

use super::{Namespace, Node};

/// The server's interface towards each link, which is also the name of the link's node.
pub const LINKS: [&str; 3] = ["link1", "link2", "link3"];
/// Enough for two `xdp` workers.
const QUEUES: u32 = 2;

/// The nodes. Nothing forwards on `forwarder` until a forwarder is started there.
pub struct Lab {
    pub client: Node,
    pub forwarder: Node,
    pub links: [Node; 3],
    pub server: Node,
    cable: Cable,
}

/// Makes the wire of a network, between interfaces of these names, and brings them up.
pub type Cable = fn(u8, [(&Node, &str); 2]) -> Result<()>;

/// The usual [`Cable`].
pub fn veth(_: u8, [(node, name), (peer, peer_name)]: [(&Node, &str); 2]) -> Result<()> {
    node.connect(name, peer, peer_name, QUEUES)
}

/// Host `host` on network `network`, which reads the same in both families.
pub(super) fn address(family: Family, network: u8, host: u8) -> IpNet {
    let as_hex = |number: u8| u16::from(number / 10 * 16 + number % 10);
    match family {
        Family::V4 => IpNet::new_assert(Ipv4Addr::new(198, 18, network, host).into(), 24),
        Family::V6 => IpNet::new_assert(
            Ipv6Addr::new(0xfd00, as_hex(network), 0, 0, 0, 0, 0, as_hex(host)).into(),
            64,
        ),
    }
}

/// One of the client's addresses, for any number.
pub fn client_address(family: Family, number: usize) -> IpAddr {
    address(family, 0, 2 + (number % CLIENTS) as u8).addr()
}

/// The server's address, which every link leads to.
pub fn server_address(family: Family) -> IpAddr {
    match family {
        Family::V4 => Ipv4Addr::new(198, 19, 0, 1).into(),
        Family::V6 => Ipv6Addr::new(0xfd00, 0x19, 0, 0, 0, 0, 0, 1).into(),
    }
}

/// Whether an address is the forwarder's own on a link, from which its probes come.
pub(super) fn is_forwarders(own: IpAddr) -> bool {
    (1..=LINKS.len() as u8).any(|network| address(Family::of(own), network, 1).addr() == own)
}

impl Lab {
    /// Builds the lab in new namespaces that end with this process.
    pub fn private() -> Result<Self> {
        Self::build(|_| Ok(Namespace::new()?), veth)
    }

    /// Builds the lab in the empty namespaces that `namespace` gives for each node's name.
    pub fn build(namespace: impl Fn(&str) -> Result<Namespace>, cable: Cable) -> Result<Self> {
        let node = |name: &str, forwards: bool| Node::new(namespace(name)?, forwards);
        let lab = Self {
            client: node("client", false)?,
            forwarder: node("forwarder", false)?,
            links: [node(LINKS[0], true)?, node(LINKS[1], true)?, node(LINKS[2], true)?],
            server: node("server", false)?,
            cable,
        };
        let Self { client, forwarder, links, server, .. } = &lab;
        lab.wire(0, [(forwarder, "lan0"), (client, "eth0")])?;
        for ((number, link), name) in (1..).zip(links).zip(LINKS) {
            lab.wire_link(usize::from(number) - 1)?;
            lab.wire(10 + number, [(link, "far"), (server, name)])?;
        }
        for family in Family::BOTH {
            let everywhere = family.everything();
            for host in 3..2 + CLIENTS as u8 {
                client.add_address("eth0", address(family, 0, host))?;
            }
            client.add_route(everywhere, address(family, 0, 1).addr(), 1)?;
            server.add_address("lo", server_address(family).into())?;
            for (number, link) in (1..).zip(links) {
                let near_end = address(family, 10 + number, 1).addr();
                link.add_route(everywhere, address(family, 10 + number, 2).addr(), 1)?;
                server.add_route(everywhere, near_end, number.into())?;
                server.add_route(address(family, number, 0), near_end, 1)?;
            }
        }
        [client, forwarder, server]
            .into_iter()
            .chain(links)
            .try_for_each(Node::wait_until_running)?;
        Ok(lab)
    }

    /// Joins the forwarder to one of [`Lab::links`], again if that wire has been deleted.
    pub fn wire_link(&self, index: usize) -> Result<()> {
        let link = &self.links[index];
        let number = index as u8 + 1;
        self.wire(number, [(&self.forwarder, &format!("wan{index}")), (link, "near")])?;
        Family::BOTH.into_iter().try_for_each(|family| {
            link.add_route(address(family, 0, 0), address(family, number, 1).addr(), 1)
        })
    }

    fn wire(&self, network: u8, ends: [(&Node, &str); 2]) -> Result<()> {
        (self.cable)(network, ends)?;
        for (host, [(node, name), (peer, peer_name)]) in [(1, ends), (2, [ends[1], ends[0]])] {
            let mac = peer.interface(peer_name)?.mac.unwrap_or_default();
            for family in Family::BOTH {
                node.add_address(name, address(family, network, host))?;
                // Linux lets new packets overtake those that waited for a neighbour, and the
                // forwarder would be blamed. So it alone has neighbours to find.
                if !std::ptr::eq(node, &self.forwarder) {
                    let peer = address(family, network, 3 - host).addr();
                    node.add_neighbour(name, peer, mac, libc::NUD_STALE)?;
                }
            }
        }
        Ok(())
    }
}
