//! A configuration in the making, and its text.

use std::net::IpAddr;

use ipnet::IpNet;
use itertools::Itertools;

use super::answers::Speed;
use crate::text::printable;
use crate::wire::Family;

/// Where a comment starts after a key.
const MARGIN: usize = 26;
/// A table for more than a home's connections would only take memory.
pub(super) const MAX_FLOWS: u64 = 100_000;

#[derive(Clone, Default)]
pub(super) struct Draft {
    pub lans: Vec<String>,
    pub links: Vec<Link>,
    pub routes: Vec<Route>,
    /// Whether the flow table is held to [`MAX_FLOWS`].
    pub limits_flows: bool,
    /// In seconds.
    pub pin: Option<u32>,
    /// What of another configuration this one lacks, or has in another way.
    pub differences: Vec<String>,
}

#[derive(Clone, Default)]
pub(super) struct Link {
    pub name: String,
    pub interface: String,
    pub via: Option<IpAddr>,
    pub nat: bool,
    pub ipv6_sources: Vec<IpNet>,
    pub speed: Speed,
    pub is_metered: bool,
    pub quota: Option<String>,
    pub reset_day: u32,
    pub standby: bool,
    pub probed: Vec<IpAddr>,
    /// The other keys of its probe.
    pub probe: Keys,
}

impl Link {
    pub fn is_named(&self, name: &str) -> bool {
        self.name == name || self.interface == name
    }
}

/// With their values in TOML.
pub(super) type Keys = Vec<(&'static str, String)>;

/// The names of links, by tier.
pub(super) type Tiers = Vec<Vec<String>>;

#[derive(Clone, Default)]
pub(super) struct Route {
    pub name: Option<String>,
    pub interface: Option<String>,
    pub from: Vec<IpNet>,
    pub to: Vec<IpNet>,
    pub protocol: Option<String>,
    pub ports: Vec<String>,
    pub domains: Vec<String>,
    pub is_sticky: bool,
    /// With none, its flows are refused.
    pub tiers: Tiers,
    pub fails_back: bool,
}

impl Route {
    pub fn is_rule(&self) -> bool {
        let Self { interface, from, protocol, domains, .. } = self;
        interface.is_some() || !from.is_empty() || protocol.is_some() || !domains.is_empty()
    }

    /// Whether it has a link after its first tier.
    pub fn has_as_backup(&self, link: &String) -> bool {
        self.tiers.iter().skip(1).any(|tier| tier.contains(link))
    }
}

/// A JSON string is a TOML one too.
pub(super) fn quoted(text: impl ToString) -> String {
    serde_json::Value::from(text.to_string()).to_string()
}

/// One alone needs no brackets.
fn list(items: &[impl ToString]) -> String {
    let all = items.iter().map(|item| quoted(item.to_string())).join(", ");
    if items.len() == 1 { all } else { format!("[{all}]") }
}

/// Prefixes that follow one another without a gap are written as one range.
fn ranges(prefixes: &[IpNet]) -> Vec<String> {
    let are_adjacent = |one: &IpNet, next: &IpNet| {
        let (family, end) = Family::split(one.broadcast());
        end.checked_add(1).is_some_and(|start| (family, start) == Family::split(next.network()))
    };
    let text = |run: &[IpNet]| match run {
        [first, .., last] => format!("{}-{}", first.network(), last.broadcast()),
        _ => run[0].to_string(),
    };
    prefixes.chunk_by(are_adjacent).map(text).collect()
}

#[derive(Default)]
struct Text(String);

impl Text {
    fn line(&mut self, line: &str, comment: &str) {
        let comment = printable(comment);
        self.0 += &match (line, &*comment) {
            (_, "") => format!("{line}\n"),
            ("", _) => format!("# {comment}\n"),
            _ => format!("{:MARGIN$}# {comment}\n", format!("{line}  ")),
        };
    }

    fn table(&mut self, header: &str, comment: &str) {
        self.line("", "");
        self.line(header, comment);
    }

    fn key(&mut self, key: &str, value: impl ToString, comment: &str) {
        self.line(&format!("{key} = {}", value.to_string()), comment);
    }

    fn list(&mut self, key: &str, items: &[impl ToString], comment: &str) {
        if !items.is_empty() {
            self.key(key, list(items), comment);
        }
    }

    /// Only the first link's keys are explained.
    fn link(&mut self, link: &Link, is_first: bool) {
        let once = |comment| if is_first { comment } else { "" };
        self.table("[[link]]", "");
        self.key("name", quoted(&link.name), "");
        self.key("interface", quoted(&link.interface), "");
        self.list("via", link.via.as_slice(), "the router beyond it");
        self.key("nat", link.nat, once("whether what leaves by it gets its address"));
        self.list("ipv6_sources", &link.ipv6_sources, "these leave by it untranslated");
        self.key(
            "capacity",
            quoted(&link.speed.up),
            once("up; it takes new connections to 80% of this"),
        );
        self.key("download", quoted(&link.speed.down), once("and of this"));
        if let Some(quota) = &link.quota {
            self.key("quota", quoted(quota), "a month; after that it is only a last resort");
        } else if link.is_metered {
            self.key("price", 1, "of a gigabyte; put in yours, as any price marks it as metered");
        }
        if link.is_metered {
            self.key("reset_day", link.reset_day, "");
        }
        if link.standby {
            self.key(
                "standby",
                true,
                "without this, it also takes what earlier links have no room for",
            );
        }
        let to = (!link.probed.is_empty()).then(|| ("to", list(&link.probed)));
        let keys =
            to.iter().chain(&link.probe).map(|(key, value)| format!("{key} = {value}")).join(", ");
        if !keys.is_empty() {
            self.key("probe", format!("{{ {keys} }}"), "");
        }
    }

    fn route(&mut self, route: &Route) {
        self.table("[[route]]", "");
        self.list("name", route.name.as_slice(), "");
        self.list("interface", route.interface.as_slice(), "");
        self.list("from", &ranges(&route.from), "");
        self.list("to", &ranges(&route.to), "");
        self.list("protocol", route.protocol.as_slice(), "");
        self.list("port", &route.ports, "");
        self.list("domain", &route.domains, "");
        if route.is_sticky {
            self.key("key", quoted("source"), "a host keeps to one link");
        }
        let fails_back = route.fails_back && route.tiers.len() > 1;
        let comment = match route.tiers[..] {
            [] => "refused",
            _ if fails_back => "the first is filled first",
            _ => "",
        };
        let tiers = route.tiers.iter().map(|tier| list(tier)).join(", ");
        self.key("links", format!("[{tiers}]"), comment);
        if fails_back {
            self.key("failback", quoted("5m"), "after an outage, connections return within this");
        }
    }
}

impl Draft {
    pub fn has_link_on(&self, interface: &str) -> bool {
        self.links.iter().any(|link| link.interface == interface)
    }

    pub fn text(&self) -> String {
        let mut text = Text::default();
        text.line(
            "",
            "Written by `sapor init`. After a change, run `sapor check` on it and `sapor reload`.",
        );
        if !self.differences.is_empty() {
            text.line("", "It differs from mwan3's configuration in this:");
            self.differences.iter().for_each(|own| text.line("", &format!("- {own}")));
        }
        text.table("[forwarder]", "");
        text.key("io", quoted("kernel"), "Linux carries the packets, through your firewall");
        text.key("interfaces", format!("[{}]", self.lans.iter().map(quoted).join(", ")), "the LAN");
        if self.limits_flows || self.pin.is_some() {
            text.table("[flows]", "");
        }
        if self.limits_flows {
            text.key("max", format!("{}_000", MAX_FLOWS / 1000), "connections at once");
        }
        if let Some(seconds) = self.pin {
            text.key("pin", quoted(format!("{seconds}s")), "how long a silent host keeps its link");
        }
        for (place, link) in self.links.iter().enumerate() {
            text.link(link, place == 0);
        }
        self.routes.iter().for_each(|route| text.route(route));
        text.0
    }
}
