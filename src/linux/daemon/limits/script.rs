//! The nftables table that holds the host's own traffic to one link's limits.

use std::fmt::{self, Display};
use std::net::IpAddr;

use ipnet::IpNet;
use sapor_core::config::{Config, Link};
use sapor_core::wire::Mac;

use crate::host::nftables::LINK_PREFIX;
use crate::host::{Host, Neighbours};
use crate::io::kernel::script::listed;

/// The counters of what has crossed the link, and of what its quota kept from leaving.
pub(super) const CARRIED: &str = "carried";
pub(super) const REFUSED: &str = "refused";
/// The mark of the probes of a link that may stand by.
pub(super) const PROBE_MARK: u32 = 0x5a90_0000;

/// What keeps a link alive: DHCP, and neighbour discovery with the reports that it needs. ARP meets no such table.
/// None of it goes past the modem, so it is not counted.
const UPKEEP: &str = "udp sport { 67, 68, 546, 547 } udp dport { 67, 68, 546, 547 } return
        icmpv6 type { 130-136, 143 } return";
/// What needs no router.
const ON_LINK: [&str; 4] = ["224.0.0.0/4", "255.255.255.255/32", "fe80::/10", "ff00::/8"];

/// Whether a link needs a table.
pub(in crate::daemon) fn is_limited(link: &Link) -> bool {
    !link.is_retired && (link.quota.is_some() || link.standby)
}

/// A table's name, which the next process will give it too. The hash is FNV-1a.
pub(super) fn table_of(link: &Link) -> String {
    let bytes = link.name.bytes().chain([0]).chain(link.interface.bytes());
    let hash = bytes.fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    });
    format!("{LINK_PREFIX}{hash:016x}")
}

/// All of a table but its quota.
#[derive(Clone, PartialEq)]
pub(super) struct Shape {
    table: String,
    interface: String,
    /// If others use the interface too: the link's next hops, with their Ethernet addresses.
    hops: Option<Vec<(IpAddr, Option<Mac>)>>,
    /// For each family in which it takes no new connection, the destinations that are excepted.
    closed: [Option<Vec<IpNet>>; 2],
}

impl Shape {
    pub fn of(
        config: &Config,
        link: &Link,
        (host, neighbours): (&Host, &Neighbours),
        is_open: [bool; 2],
    ) -> Self {
        let interface = host.named(&link.interface);
        let users =
            config.links_in_use().into_iter().filter(|(_, own)| own.interface == link.interface);
        let is_shared = config.forwarder().lists(&link.interface) || users.count() > 1;
        let station = |via| Some(neighbours.0.get(&(interface?.index, via))?.mac);
        let near = |is_ipv4: bool| {
            let subnets =
                interface.into_iter().flat_map(|own| &own.addresses).map(|own| own.subnet);
            let all = subnets.chain(ON_LINK.iter().flat_map(|prefix| prefix.parse()));
            IpNet::aggregate(&all.filter(|prefix| prefix.addr().is_ipv4() == is_ipv4).collect())
        };
        Self {
            table: table_of(link),
            interface: link.interface.clone(),
            hops: is_shared.then(|| link.via.iter().map(|&via| (via, station(via))).collect()),
            closed: [0, 1].map(|family| (!is_open[family]).then(|| near(family == 0))),
        }
    }

    /// What picks out the link's packets, as they arrive and as they leave. Each may be several conditions, or none.
    fn selectors(&self) -> [Vec<String>; 2] {
        let [arrives, leaves] =
            ["iifname", "oifname"].map(|key| format!("{key} \"{}\"", self.interface));
        let Some(hops) = &self.hops else { return [vec![arrives], vec![leaves]] };
        let stations = hops
            .iter()
            .filter_map(|(_, mac)| mac.map(|mac| mac.map(|byte| format!("{byte:02x}")).join(":")));
        let stations: Vec<String> = stations.collect();
        let from =
            (!stations.is_empty()).then(|| format!("{arrives} ether saddr {}", listed(stations)));
        let to = hops.iter().map(|(via, _)| {
            let (family, header) = if via.is_ipv4() { ("ipv4", "ip") } else { ("ipv6", "ip6") };
            format!("{leaves} meta nfproto {family} rt {header} nexthop {via}")
        });
        [from.into_iter().collect(), to.collect()]
    }
}

/// What makes a table, or replaces its rules in one step. Its counters run on.
pub(super) struct Script<'a> {
    pub shape: &'a Shape,
    /// The bytes that may pass from now on, if there is a limit.
    pub grant: Option<u64>,
}

impl Display for Script<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Shape { table, closed, .. } = self.shape;
        let [arriving, leaving] = self.shape.selectors();
        let rules = |selectors: &[String], rest: &str| -> String {
            selectors.iter().map(|selector| format!("\n        {selector} {rest}")).collect()
        };
        let limit = match self.grant {
            None => String::new(),
            Some(0) => "drop".to_owned(),
            Some(bytes) => format!("quota over {bytes} bytes counter name {REFUSED} drop"),
        };
        let starts = ["ip", "ip6"].into_iter().zip(closed).filter_map(|(header, near)| {
            Some(format!("\n        {header} daddr != {} goto closed", listed(near.as_ref()?)))
        });
        let starts: String = starts.collect();
        // Without these, the table has no need of conntrack.
        let closed = match starts.is_empty() {
            true => String::new(),
            false => format!(
                "meta mark {PROBE_MARK:#x} return
        {UPKEEP}
        tcp flags & (syn | ack) == syn reject with icmpx type no-route
        meta l4proto != tcp ct state new reject with icmpx type no-route"
            ),
        };
        let input = rules(&arriving, "jump arriving");
        let output = rules(&leaving, "jump starts");
        let sent = rules(&leaving, "jump leaving");
        writeln!(
            f,
            "add table inet {table}
flush table inet {table}
add counter inet {table} {CARRIED}
add counter inet {table} {REFUSED}
table inet {table} {{
    chain limited {{
        {limit}
    }}
    chain arriving {{
        {UPKEEP}
        counter name {CARRIED} jump limited
    }}
    chain leaving {{
        {UPKEEP}
        jump limited
        counter name {CARRIED}
    }}
    chain closed {{
        {closed}
    }}
    chain starts {{{starts}
    }}
    chain input {{
        type filter hook input priority -300;{input}
    }}
    chain output {{
        type filter hook output priority 300;{output}
    }}
    chain postrouting {{
        type filter hook postrouting priority 300;{sent}
    }}
}}"
        )
    }
}
