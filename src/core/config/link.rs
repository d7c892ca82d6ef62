//! A `[[link]]`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use ipnet::IpNet;

use super::declare::settings;
use super::probe::{self, Probe};
use super::reader::{Table, Value};
use super::setting::Show;
use super::values::{MAX_FLOWS, interface, name, prefix, unicast};
use super::{Io, LinkId, Rule, Span};
use crate::billing::Tariff;
use crate::units::{Rate, Volume};

/// The engine keeps sets of links in one 64-bit word.
pub const MAX_LINKS: usize = 64;
/// The default target, as a percentage of the capacity.
pub(super) const USUAL_TARGET: f64 = 80.0;
const MAX_SOURCES: usize = 64;
const MAX_HOLD_DOWN: Duration = Duration::from_secs(3600);

/// Each choice, with whether it makes the quota a hard one.
const WHEN_SPENT: [(&str, bool); 2] = [("last-resort", false), ("never", true)];
/// These stand in for a wrong `via`, so that no other key is blamed for it.
const ANY_HOPS: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::UNSPECIFIED), IpAddr::V6(Ipv6Addr::UNSPECIFIED)];

impl Show for LinkId {
    fn show(&self) -> Option<String> {
        Some(self.index().to_string())
    }
}

settings! {
    /// An uplink: an interface and the router beyond it.
    #[derive(Clone, Debug)]
    #[non_exhaustive]
    pub struct Link in "[[link]]", read(table, may_be_kernel: bool, rule: Rule, earlier: &[Link]) {
        /// What routes and reports call it.
        pub name: String = required(r#"name = "fibre""#, |value| name(value, "link", earlier.iter().map(|link| &link.name)));
        /// The interface that it leaves by.
        pub interface: String = required(r#"interface = "wan0""#, interface);
        /// The next hops, at most one of each family. With none, it follows the interface's default routes.
        pub via: Vec<IpAddr> = required_if(
            !may_be_kernel,
            r#"via = "198.18.1.2", the router beyond the interface"#,
            |value| next_hops(value).or(Some(ANY_HOPS.to_vec()))
        );
        /// What the link can send.
        pub capacity: Rate = required(r#"capacity = "100Mbit""#, Value::rate);
        /// The load up to which it takes new flows.
        pub target: Rate = or(percent(capacity, USUAL_TARGET), |value| target(value, capacity));
        /// What the link can receive, if arriving traffic has a budget.
        pub download: Option<Rate> = optional(Value::rate);
        /// A fixed budget in flows, in place of the adaptive one.
        pub tokens: Option<u32> = optional(|value| value.integer(0..=u32::MAX));
        /// The rate that each of its transfers should get. It takes more of them, past its target, while they would.
        pub min_rate: Option<Rate> =
            optional(|value| min_rate(value, [Some(capacity), download], rule, table));
        /// The tokens that overflow from other links must leave free.
        pub reserve: u32 = or(0, |value| value.integer(0..=MAX_FLOWS));
        /// Whether what it sends is given the interface's address.
        pub nat: bool = or(false, |value| nat(value, may_be_kernel));
        /// The only IPv6 sources that it carries untranslated, unless there are none.
        pub ipv6_sources: Vec<IpNet> =
            or(Vec::new(), |value| ipv6_sources(value, may_be_kernel, &via));
        /// The bytes that it may carry, both ways together, from one reset day to the next.
        pub quota: Option<Volume> = optional(Value::volume);
        /// The day of the month on which its use starts afresh.
        pub reset_day: u32 = or(1, |value| value.integer(1..=31));
        /// What a gigabyte costs, in any currency.
        pub price: Option<f64> = optional(|value| value.number(0.0, 1e9));
        /// How its health is probed, if it is.
        pub probe: Option<Probe> = or(
            Some(Probe::read(&Table::default(), &via)),
            |value| Some(probe::read(value, &via))
        );
        /// How long it must stay well after a second failure in a row.
        pub hold_down: Duration = or(Duration::from_secs(5), |value| value.duration(MAX_HOLD_DOWN));
        /// Whether it takes flows only while the links before it are out of use.
        pub standby: bool = or(false, Value::boolean);
        /// Whether it carries nothing once its quota is spent, rather than serve as a last resort.
        pub is_quota_hard as "when_spent": bool =
            or(false, |value| needs_quota(value, value.choice(&WHEN_SPENT)?, table)),
            shown by |own| WHEN_SPENT[usize::from(own.is_quota_hard)].0;
        /// Whether it stands by while its use of its quota is ahead of the month.
        pub pace: bool = or(false, |value| needs_quota(value, value.boolean()?, table));
        /// Whether its present capacity is learned from its latency under load.
        pub autorate: bool = or(true, Value::boolean);
    } and {
        /// Whether it only keeps the place of a link that a reload removed.
        pub is_retired: bool = false;
        /// Where the file gives `interface`.
        pub interface_at: Span = table.at("interface").unwrap_or_default();
        /// Where the file gives each next hop.
        pub via_at: Vec<Span> = table.items_at("via");
        pub(super) at: Span = table.start().unwrap_or_default();
        pub(super) capacity_at: Span = table.at("capacity").unwrap_or_default();
        pub(super) target_at: Option<Span> = table.at("target");
        pub(super) min_rate_at: Option<Span> = table.at("min_rate");
    }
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
        let [download, target, capacity] =
            [self.download?, self.target, self.capacity].map(Rate::bits_per_second);
        Some(Rate::from_bits_per_second(download * target / capacity))
    }

    /// Whether it is ever held back while a link before it is in use.
    pub fn may_stand_by(&self) -> bool {
        self.standby || self.pace
    }

    /// Whether its bytes cost something.
    pub fn is_metered(&self) -> bool {
        self.tariff(false).is_metered()
    }

    /// Its data plan. Pacing holds back only an alternate link, which comes after another.
    #[doc(hidden)]
    pub fn tariff(&self, is_alternate: bool) -> Tariff {
        let Self { price, reset_day, is_quota_hard: is_hard, .. } = *self;
        let quota = self.quota.map(|quota| quota.0);
        Tariff { price, quota, reset_day, is_hard, is_paced: self.pace && is_alternate }
    }

    /// Whether its quota is ever a limit that packets are held to.
    pub fn is_capped(&self) -> bool {
        self.is_quota_hard || self.pace
    }

    /// Sets its target to a percentage of its capacity.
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

pub(super) fn read_all(value: Value<'_>, io: Io, rule: Rule) -> Option<Vec<Link>> {
    let may_be_kernel = matches!(io, Io::Auto | Io::Kernel);
    let mut links = Vec::new();
    for item in value.some_items(MAX_LINKS)? {
        links.push(Link::read(&item.table(Link::KEYS), may_be_kernel, rule, &links));
    }
    Some(links)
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

fn needs_kernel(value: Value<'_>, what: &str) {
    let hint = r#"set io = "kernel" in [forwarder], or remove this line"#;
    value.complain(format!("{what} needs the kernel back end"), hint);
}

fn nat(value: Value<'_>, may_be_kernel: bool) -> Option<bool> {
    let nat = value.boolean()?;
    if nat && !may_be_kernel {
        needs_kernel(value, "NAT");
    }
    Some(nat)
}

fn ipv6_sources(value: Value<'_>, may_be_kernel: bool, via: &[IpAddr]) -> Option<Vec<IpNet>> {
    if !may_be_kernel {
        needs_kernel(value, "`ipv6_sources`");
    }
    if matches!(via, [IpAddr::V4(_)]) {
        let hint = "add an IPv6 next hop to its `via`, or remove `via`";
        return value.refuse("this link carries no IPv6", hint);
    }
    let hint = r#"give the prefix that the provider delegates, like "fd00:a::/56""#;
    value.list(MAX_SOURCES, |item| match prefix(item)? {
        IpNet::V4(prefix) => item.refuse(format!("{prefix} is not an IPv6 prefix"), hint),
        prefix => Some(prefix),
    })
}

fn needs_quota(value: Value<'_>, is_set: bool, link: &Table<'_>) -> Option<bool> {
    if is_set && !link.has("quota") {
        let hint = r#"add quota = "50GB" to this link"#;
        return value.refuse(format!("`{}` needs a quota", value.key), hint);
    }
    Some(is_set)
}

fn min_rate(
    value: Value<'_>,
    capacities: [Option<Rate>; 2],
    rule: Rule,
    link: &Table<'_>,
) -> Option<Rate> {
    let rate = value.rate()?;
    if link.has("tokens") {
        return value.refuse("`min_rate` cannot change a fixed budget", "remove it, or `tokens`");
    }
    if rule == Rule::Paper {
        let hint = r#"remove it, or rule = "paper" from [budget]"#;
        return value.refuse("the paper's rule has no `min_rate`", hint);
    }
    // A wrong capacity stands as zero.
    let is_too_slow = |capacity: Rate| capacity < rate && capacity > Rate::default();
    if capacities.into_iter().flatten().all(is_too_slow) {
        let cause = format!("`min_rate` ({rate}) is more than the link can carry");
        return value.refuse(cause, "give at most its `capacity`, or its `download`");
    }
    Some(rate)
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
    // A wrong capacity stands as zero.
    if target > capacity && capacity > Rate::default() {
        let cause = format!("the target ({target}) is above the link's capacity ({capacity})");
        return value.refuse(cause, r#"give at most the capacity; "80%" leaves room for bursts"#);
    }
    Some(target)
}
