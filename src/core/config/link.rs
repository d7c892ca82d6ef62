//! A `[[link]]`, and the reading of one.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::probe::{self, Probe};
use super::reader::Value;
use super::values::{MAX_FLOWS, interface, prefix, unicast};
use super::{Io, Source, Span};
use crate::units::{Rate, Volume};

/// The engine keeps sets of links in one 64-bit word.
pub const MAX_LINKS: usize = 64;
const MAX_SOURCES: usize = 64;
const MAX_HOLD_DOWN: Duration = Duration::from_secs(3600);

/// Each choice, with whether it makes the quota a hard one.
pub(super) const WHEN_SPENT: [(&str, bool); 2] = [("last-resort", false), ("never", true)];

/// Names a link of one configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(u8);

impl LinkId {
    /// The link at this position of [`Config::links`].
    #[inline]
    pub const fn new(index: u8) -> Self {
        Self(index)
    }

    /// The link's position in [`Config::links`].
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// An uplink: an interface and the router beyond it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Link {
    /// What routes and reports call it.
    pub name: String,
    /// The interface that it leaves by.
    pub interface: String,
    /// The next hops, at most one of each family. With none, it follows the interface's default routes.
    pub via: Vec<IpAddr>,
    /// Whether what it sends is given the interface's address.
    pub nat: bool,
    /// The only IPv6 sources that it carries untranslated, unless there are none.
    pub ipv6_sources: Vec<IpNet>,
    /// What the link can send.
    pub capacity: Rate,
    /// The load up to which it takes new flows.
    pub target: Rate,
    /// What the link can receive, if arriving traffic has a budget.
    pub download: Option<Rate>,
    /// A fixed budget in flows, in place of the adaptive one.
    pub tokens: Option<u32>,
    /// The tokens that overflow from other links must leave free.
    pub reserve: u32,
    /// The bytes that it may carry, both ways together, from one reset day to the next.
    pub quota: Option<Volume>,
    pub reset_day: u32,
    /// Whether it carries nothing once that is spent, rather than serve as a last resort.
    pub is_quota_hard: bool,
    /// Whether it stands by while its use of that is ahead of the month.
    pub pace: bool,
    /// Whether it takes flows only while the links before it are out of use.
    pub standby: bool,
    /// Whether its present capacity is learned from its latency under load.
    pub autorate: bool,
    /// What a gigabyte costs, in any currency.
    pub price: Option<f64>,
    pub probe: Option<Probe>,
    /// How long it must stay well after a second failure in a row.
    pub hold_down: Duration,
    /// Whether it only keeps the place of a link that a reload removed.
    pub is_retired: bool,
    pub interface_at: Span,
    pub via_at: Vec<Span>,
    pub target_at: TargetAt,
}

impl Link {
    /// Whether it is meant to carry the family that `address` is of.
    pub fn carries(&self, address: IpAddr) -> bool {
        let has_hop = self.via.iter().any(|hop| hop.is_ipv4() == address.is_ipv4());
        !self.is_retired && (has_hop || self.via.is_empty())
    }

    /// The arriving load up to which the link takes new flows: the same share of `download` as
    /// `target` is of `capacity`.
    pub fn download_target(&self) -> Option<Rate> {
        let scaled = |download: Rate| {
            download.bits_per_second() * self.target.bits_per_second()
                / self.capacity.bits_per_second()
        };
        self.download.map(scaled).map(Rate::from_bits_per_second)
    }

    /// Whether it is ever held back while a link before it is in use.
    pub fn may_stand_by(&self) -> bool {
        self.standby || self.pace
    }

    /// Whether its quota is ever a limit that packets are held to.
    pub fn is_metered(&self) -> bool {
        self.is_quota_hard || self.pace
    }

    pub fn set_target_percent(&mut self, share: f64) {
        self.target = percent(self.capacity, share);
    }

    /// Multiplies its rates.
    pub fn grow(&mut self, factor: f64) {
        for rate in [&mut self.capacity, &mut self.target].into_iter().chain(&mut self.download) {
            *rate = Rate::from_bits_per_second(rate.bits_per_second() * factor);
        }
    }
}

/// Where a link's target is, or would go.
#[derive(Clone, Debug)]
pub enum TargetAt {
    /// The value that it has.
    Value(Span),
    /// After the `capacity` of a table in braces.
    InBraces(usize),
    /// On a line of its own, after the one where `capacity` ends.
    AfterLine(usize),
}

/// Reads a link. Its name joins `names` even if the link is wrong, so that routes to it are not.
pub(super) fn read<'a>(
    value: Value<'a>,
    io: Io,
    names: &mut Vec<&'a str>,
    source: &Source,
) -> Option<Link> {
    let table = value.table("[[link]]");
    let reserve = table.get("reserve").and_then(|value| value.integer(0..=MAX_FLOWS));
    let may_be_kernel = matches!(io, Io::Auto | Io::Kernel);
    let nat = table.get("nat").filter(|value| value.boolean() == Some(true));
    let sources = table.get("ipv6_sources");
    for (value, what) in [(nat, "NAT"), (sources, "`ipv6_sources`")] {
        if let Some(value) = value.filter(|_| !may_be_kernel) {
            let hint = r#"set io = "kernel" in [forwarder], or remove this line"#;
            value.complain(format!("{what} needs the kernel back end"), hint);
        }
    }
    let name = table.require("name", r#"name = "fibre""#).and_then(|value| link_name(value, names));
    names.push(table.get("name").and_then(Value::as_text).unwrap_or_default());
    let named = table.require("interface", r#"interface = "wan0""#);
    let interface = named.and_then(interface);
    let hops = match may_be_kernel {
        true => table.get("via"),
        false => table.require("via", r#"via = "198.18.1.2", the router beyond the interface"#),
    };
    let via = hops.and_then(next_hops);
    let ipv6_sources = sources.and_then(|value| ipv6_sources(value, via.as_deref()));
    let capacity = table.require("capacity", r#"capacity = "100Mbit""#).and_then(Value::rate);
    let download = table.get("download").and_then(Value::rate);
    let tokens = table.get("tokens").and_then(|value| value.integer(0..=u32::MAX));
    let quota = table.get("quota").and_then(Value::volume);
    let probe = probe::read(&table, via.as_deref());
    let reset_day = table.get("reset_day").and_then(|value| value.integer(1..=31));
    let price = table.get("price").and_then(|value| value.number(0.0, 1e9));
    let hold_down = table.get("hold_down").and_then(|value| value.duration(MAX_HOLD_DOWN));
    let [standby, pace, autorate] =
        ["standby", "pace", "autorate"].map(|key| table.get(key).and_then(Value::boolean));
    let is_quota_hard = table.get("when_spent").and_then(|value| value.choice(&WHEN_SPENT));
    for (key, is_set) in [("pace", pace), ("when_spent", is_quota_hard)] {
        if let Some(value) =
            table.get(key).filter(|_| is_set == Some(true) && table.get("quota").is_none())
        {
            value.complain(format!("`{key}` needs a quota"), r#"add quota = "50GB" to this link"#);
        }
    }
    let capacity = capacity?;
    let target =
        table.get("target").map_or(Some(percent(capacity, 80.0)), |value| target(value, capacity));
    let after_capacity = table.get("capacity")?.at().end;
    let target_at = match table.get("target") {
        Some(target) => TargetAt::Value(target.at()),
        None if source.text()[value.at()].starts_with('{') => TargetAt::InBraces(after_capacity),
        None => TargetAt::AfterLine(after_capacity),
    };
    Some(Link {
        target_at,
        name: name?.to_owned(),
        interface: interface?,
        via: via.or_else(|| (hops.is_none() && may_be_kernel).then(Vec::new))?,
        nat: nat.is_some(),
        ipv6_sources: ipv6_sources.unwrap_or_default(),
        capacity,
        target: target?,
        download,
        tokens,
        reserve: reserve.unwrap_or(0),
        quota,
        reset_day: reset_day.unwrap_or(1),
        is_quota_hard: is_quota_hard.unwrap_or(false),
        pace: pace.unwrap_or(false),
        standby: standby.unwrap_or(false),
        autorate: autorate.unwrap_or(true),
        price,
        probe,
        hold_down: hold_down.unwrap_or(Duration::from_secs(5)),
        is_retired: false,
        interface_at: named?.at(),
        via_at: hops.into_iter().flat_map(Value::items).map(Value::at).collect(),
    })
}

fn link_name<'a>(value: Value<'a>, taken: &[&str]) -> Option<&'a str> {
    let name = value.text("fibre")?;
    if name.is_empty() || name.chars().count() > 32 || name.contains(char::is_control) {
        let hint = "use 1 to 32 printable characters";
        return value.refuse(format!("{name:?} cannot be the name of a link"), hint);
    }
    if taken.contains(&name) {
        return value.refuse(format!("two links are named {name:?}"), "give each its own name");
    }
    Some(name)
}

fn next_hops(value: Value<'_>) -> Option<Vec<IpAddr>> {
    let mut hops: Vec<IpAddr> = Vec::new();
    for item in value.some_items(usize::MAX)? {
        let hop = unicast(item, "a next hop")?;
        if hops.iter().any(|known| known.is_ipv4() == hop.is_ipv4()) {
            let hint = "give one IPv4 address, one IPv6 address, or one of each";
            return item.refuse("`via` has two addresses of one family", hint);
        }
        hops.push(hop);
    }
    Some(hops)
}

fn ipv6_sources(value: Value<'_>, via: Option<&[IpAddr]>) -> Option<Vec<IpNet>> {
    if via.is_some_and(|via| via.iter().all(IpAddr::is_ipv4)) {
        let hint = "add an IPv6 next hop to its `via`, or remove `via`";
        return value.refuse("this link carries no IPv6", hint);
    }
    let source = |item: Value<'_>| match prefix(item)? {
        IpNet::V4(prefix) => item.refuse(
            format!("{prefix} is not an IPv6 prefix"),
            r#"give the prefix that the provider delegates, like "fd00:a::/56""#,
        ),
        prefix => Some(prefix),
    };
    Some(value.some_items(MAX_SOURCES)?.into_iter().filter_map(source).collect())
}

fn percent(capacity: Rate, percent: f64) -> Rate {
    Rate::from_bits_per_second(capacity.bits_per_second() * percent / 100.0)
}

fn target(value: Value<'_>, capacity: Rate) -> Option<Rate> {
    let text = value.text("80%")?;
    let target = match text.strip_suffix('%').map(|number| number.trim().parse::<f64>()) {
        None if text.parse::<f64>().is_ok() => {
            let hint = r#"write a share like "80%", or a rate like "80Mbit""#;
            return value.refuse(format!("{text:?} has no unit"), hint);
        }
        None => value.rate()?,
        Some(Ok(share)) if share > 0.0 => percent(capacity, share),
        Some(_) => {
            let hint = r#"write it like "80%" or "62.5%", or give a rate"#;
            return value.refuse(format!("{text:?} is not a share above zero"), hint);
        }
    };
    if target > capacity {
        let cause = format!("the target ({target}) is above the link's capacity ({capacity})");
        return value.refuse(cause, r#"give at most the capacity; "80%" leaves room for bursts"#);
    }
    Some(target)
}
