//! The nftables table that holds the host's own traffic to one link's limits.

use std::net::IpAddr;

use ipnet::IpNet;
use sapor_core::config::{Config, Link};
use sapor_core::wire::{Family, Mac};

use crate::host::nftables::LINK_PREFIX;
use crate::host::{Host, Neighbours};
use crate::io::kernel::script::{among, header, listed, upkeep};

/// The counters of what has crossed the link, of the part that it has received, and of what its quota kept from leaving.
pub(super) const CARRIED: &str = "carried";
pub(super) const RECEIVED: &str = "received";
pub(super) const REFUSED: &str = "refused";
/// The quota that the host's own traffic is held to.
pub(super) const GRANT: &str = "granted";
/// The set of the families in which the link takes no new connection.
pub(super) const CLOSED: &str = "closed";
/// The mark of the probes of a link that may stand by.
pub(super) const PROBE_MARK: u32 = 0x5a90_0000;

/// What needs no router.
const ON_LINK: [&str; 4] = ["224.0.0.0/4", "255.255.255.255/32", "fe80::/10", "ff00::/8"];

/// Whether a link needs a table.
pub(super) fn is_limited(link: &Link) -> bool {
    !link.is_retired && (link.quota.is_some() || link.standby)
}

/// A table's name, which the next process will give it too. The hash is FNV-1a.
fn table_of(link: &Link) -> String {
    let bytes = link.name.bytes().chain([0]).chain(link.interface.bytes());
    let hash = bytes.fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    });
    format!("{LINK_PREFIX}{hash:016x}")
}

/// What a table's rules depend on.
#[derive(Clone, PartialEq)]
pub(super) struct Shape {
    pub table: String,
    interface: String,
    /// If others use the interface too: the link's next hops, with their Ethernet addresses.
    hops: Option<Vec<(IpAddr, Option<Mac>)>>,
    /// If the link is closed or may stand by: the destinations that are excepted. Without, it needs no conntrack.
    near: Option<Vec<IpNet>>,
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
        let subnets = interface.into_iter().flat_map(|own| &own.addresses).map(|own| own.subnet);
        let near = subnets.chain(ON_LINK.iter().flat_map(|prefix| prefix.parse()));
        Self {
            table: table_of(link),
            interface: link.interface.clone(),
            hops: is_shared.then(|| link.via.iter().map(|&via| (via, station(via))).collect()),
            near: (link.may_stand_by() || is_open.contains(&false)).then(|| near.collect()),
        }
    }

    /// What picks out the link's packets, as they arrive and as they leave. Each may be several conditions, or none.
    fn selectors(&self) -> [Vec<String>; 2] {
        let [arrives, leaves] =
            ["iifname", "oifname"].map(|key| format!("{key} \"{}\"", self.interface));
        let Some(hops) = &self.hops else { return [vec![arrives], vec![leaves]] };
        let written = |mac: Mac| mac.map(|byte| format!("{byte:02x}")).join(":");
        let stations: Vec<String> = hops.iter().filter_map(|(_, mac)| mac.map(written)).collect();
        let from =
            (!stations.is_empty()).then(|| format!("{arrives} ether saddr {}", listed(stations)));
        let to = hops.iter().map(|&(via, _)| {
            let (version, header) = (Family::of(via).version(), header(Family::of(via)));
            format!("{leaves} meta nfproto ipv{version} rt {header} nexthop {via}")
        });
        [from.into_iter().collect(), to.collect()]
    }

    /// What makes the table, or replaces its rules in one step. Its counters run on, and so does its quota unless
    /// there is a `grant`.
    pub fn script(&self, grant: Option<u64>) -> String {
        let Self { table, near, .. } = self;
        let [arriving, leaving] = self.selectors();
        let rules = |selectors: &[String], rest: &str| -> String {
            selectors.iter().map(|selector| format!("\n        {selector} {rest}")).collect()
        };
        let declare = |bytes| format!("add quota inet {table} {GRANT} {{ over {bytes} bytes }}");
        let quota = grant.map(declare).unwrap_or_default();
        let far = Family::BOTH.into_iter().filter_map(|own| among(own, "daddr !=", near.as_ref()?));
        let starts =
            rules(&far.collect::<Vec<_>>(), &format!("meta nfproto @{CLOSED} goto closed"));
        // None of it goes past the modem, so it is not counted.
        let upkeep = upkeep();
        let closed = match near {
            None => String::new(),
            Some(_) => format!(
                "meta mark {PROBE_MARK:#x} return
        {upkeep}
        tcp flags & (syn | ack) == syn reject with icmpx type no-route
        meta l4proto != tcp ct state new reject with icmpx type no-route"
            ),
        };
        let input = rules(&arriving, "jump arriving");
        let output = rules(&leaving, "jump starts");
        let sent = rules(&leaving, "jump leaving");
        format!(
            "add table inet {table}
flush table inet {table}
add counter inet {table} {CARRIED}
add counter inet {table} {RECEIVED}
add counter inet {table} {REFUSED}
add set inet {table} {CLOSED} {{ type nf_proto; }}
{quota}
table inet {table} {{
    chain limited {{
        quota name {GRANT} counter name {REFUSED} drop
    }}
    chain arriving {{
        {upkeep}
        counter name {CARRIED} counter name {RECEIVED} jump limited
    }}
    chain leaving {{
        {upkeep}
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
}}\n"
        )
    }
}
