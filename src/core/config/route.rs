//! A `[[route]]`.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use ipnet::IpNet;

use super::conditions::{Conditions, is_rule};
use super::declare::settings;
use super::policy::registered;
use super::probe::{MAX_PROBE_TIME, percent, share};
use super::reader::{Table, Value, suggest};
use super::setting::{Setting, summary};
use super::values::{self, MAX_PREFIXES, addresses};
use super::{FlowKey, Link, LinkId, MAX_LINKS, Policy, Recall, Span, WhenFull};
use crate::policy::Maker;
use crate::wire::Family;

const MAX_ROUTES: usize = 4096;
/// Of all rules together: their prefixes, interfaces, ports, devices and marks.
const MAX_RULE_ITEMS: usize = 50_000;
/// The kernel tries them one by one for a first packet.
const MAX_DOMAINS: usize = 1024;
const MAX_FAILBACK: Duration = Duration::from_secs(24 * 3600);

settings! {
    /// Destinations, and the links that reach them.
    #[derive(Clone, Debug)]
    #[non_exhaustive]
    pub struct Route in "[[route]]",
    read(table, known: &[Link], routed: &mut BTreeSet<IpNet>, rules: u16, earlier: &[Route]) {
        /// What reports call it.
        pub name: Option<String> = optional(|value| name(value, earlier));
        /// The default links, then the alternates in the order that they are tried. A rule with none refuses its flows.
        pub links: Vec<LinkId> = required(
            r#"links = ["fibre", "lte"], the default link first"#,
            |value| if is_rule(table) && value.items().is_empty() { Some(Vec::new()) } else { chain(value, known) }
        );
        /// The destination prefixes.
        pub to: Vec<IpNet> = required_if(!is_rule(table), r#"to = "0.0.0.0/0""#, |value| {
            let chain: Vec<&Link> = links.iter().map(|link| &known[link.index()]).collect();
            destinations(value, &chain, (!is_rule(table)).then_some(&mut *routed))
        });
        /// How a new flow's link is chosen.
        pub policy: Policy = or(Policy::Ordered, |value| value.choice(&Policy::known()));
        /// What happens to a new flow when no link has a token.
        pub when_full: WhenFull = or(WhenFull::Default, |value| value.choice(&WhenFull::ALL));
        /// Whether its flows have overflowed at another router, and so do not again.
        pub overflowed: bool = or(false, |value| overflowed(value, table));
        /// Which packets make one flow.
        pub key: FlowKey = or(FlowKey::Flow, |value| value.choice(&FlowKey::ALL));
        /// The time over which displaced flows return to a link that is in use again, if they do.
        pub failback: Option<Duration> = optional(|value| value.duration(MAX_FAILBACK));
        /// Which flows return from a later link once an earlier one has lasting room.
        pub recall: Recall = or(Recall::Safe, |value| value.choice(&Recall::ALL));
        /// The share of probes that a link may lose, and the median round trip that it may have, for its flows.
        pub max_loss: Option<f64> = optional(|value| probed(value, &links, known).and_then(share)),
            shown by |own| own.max_loss.map(percent);
        pub max_delay: Option<Duration> =
            optional(|value| probed(value, &links, known)?.duration(MAX_PROBE_TIME));
    } and {
        /// Those of a rule.
        pub conditions: Option<Conditions> =
            is_rule(table).then(|| Conditions::read(table, rules + 1));
        /// What makes its policy, unless that is built in.
        pub(super) maker: Option<Maker> = registered(policy);
        /// Where the file gives `mark` and `domain`.
        pub(super) mark_at: Option<Span> = table.at("mark");
        pub(super) domain_at: Option<Span> = table.at("domain");
        /// How many of `links` each tier has.
        pub(super) tier_sizes: Vec<usize> =
            table.get("links").into_iter().flat_map(Value::items).map(|tier| tier.items().len()).collect();
    }
}

/// The worst that a route accepts of a link, while it has another.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tolerance {
    Loss(f64),
    Delay(Duration),
}

impl fmt::Display for Tolerance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Loss(share) => write!(f, "max_loss {}", percent(share)),
            Self::Delay(time) => write!(f, "max_delay {}", humantime::format_duration(time)),
        }
    }
}

impl Route {
    /// Its `max_loss` and its `max_delay`.
    pub fn tolerances(&self) -> impl Iterator<Item = Tolerance> {
        self.max_loss.map(Tolerance::Loss).into_iter().chain(self.max_delay.map(Tolerance::Delay))
    }

    /// Whether it has either, and so leaves its default links for their quality, and never for load alone.
    pub fn has_tolerances(&self) -> bool {
        self.tolerances().next().is_some()
    }

    /// Its links by tier. Those of one tier share flows by their free room, and most tiers have just one.
    pub fn tiers(&self) -> impl Iterator<Item = &[LinkId]> + Clone {
        let mut rest = &self.links[..];
        self.tier_sizes.iter().map_while(move |&size| rest.split_off(..size))
    }

    /// Whether it is a rule without links.
    pub fn refuses(&self) -> bool {
        self.links.is_empty()
    }

    /// Its first tier.
    pub fn default_links(&self) -> &[LinkId] {
        self.tiers().next().unwrap_or_default()
    }

    /// The links in tiers before a link's. There are none if the route lacks it.
    pub fn links_before(&self, link: LinkId) -> &[LinkId] {
        let earlier = self.tiers().take_while(|tier| !tier.contains(&link));
        let count = earlier.map(<[LinkId]>::len).sum();
        if count < self.links.len() { &self.links[..count] } else { &[] }
    }

    /// Whether some of its links share a tier.
    pub fn has_shared_tier(&self) -> bool {
        self.tier_sizes.len() < self.links.len()
    }

    /// Its place among the file's rules, from 1, if it is one.
    pub fn rule(&self) -> Option<u16> {
        self.conditions.as_ref().map(|conditions| conditions.number)
    }

    /// What reports call it, if it is a rule or has a name.
    pub fn title(&self) -> Option<String> {
        route_title(self.rule(), self.name.as_deref())
    }

    /// Its keys that only a gateway can judge, and where the file gives them.
    #[doc(hidden)]
    pub fn needing_kernel(&self) -> impl Iterator<Item = (&'static str, &Span)> {
        let keys = [("mark", &self.mark_at), ("domain", &self.domain_at)];
        keys.into_iter()
            .filter_map(|(key, at)| self.conditions.as_ref().and(Some(key).zip(at.as_ref())))
    }

    /// What a rule matches, by which it is known from one file to the next.
    pub fn matches(&self) -> Option<String> {
        let own = self.conditions.as_ref()?;
        let mut settings = own.settings();
        settings.push(Setting::new("to", &own.shown_to));
        Some(summary(settings))
    }
}

/// What makes a route's policy, unless that is built in.
pub fn own_maker(route: &Route) -> Option<Maker> {
    route.maker.clone()
}

/// `rule 2`, `rule guests` or `route office`. A route with neither a number nor a name goes by its prefixes.
pub fn route_title(rule: Option<u16>, name: Option<&str>) -> Option<String> {
    let kind = if rule.is_some() { "rule" } else { "route" };
    name.map(str::to_owned).or(rule.map(|rule| rule.to_string())).map(|own| format!("{kind} {own}"))
}

fn name(value: Value<'_>, earlier: &[Route]) -> Option<String> {
    let name = values::name(value, "route", earlier.iter().flat_map(|route| &route.name))?;
    if !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_digit()) {
        let hint = "add a letter, as a number stands for a rule's place";
        return value.refuse(format!("{name:?} cannot be the name of a route"), hint);
    }
    Some(name)
}

pub(super) fn read_all(value: Value<'_>, links: &[Link]) -> Option<Vec<Route>> {
    let mut routed = BTreeSet::new();
    let mut routes = Vec::new();
    let (mut rules, mut items, mut domains) = (0, 0, 0);
    for value in value.some_items(MAX_ROUTES)? {
        let route = Route::read(&value.table(Route::KEYS), links, &mut routed, rules, &routes);
        if let Some(own) = &route.conditions {
            rules += 1;
            let before = items;
            items += route.to.len() + own.from.len() + own.interfaces.len() + own.ports.len();
            // The kernel has a rule for each way to take one of each of these.
            let ways = [own.interfaces.len(), own.marks.len(), own.domains.len()]
                .map(|count| count.max(1));
            items +=
                own.macs.len() + route.needing_kernel().next().map_or(0, |_| ways.iter().product());
            if (domains..domains + own.domains.len()).contains(&MAX_DOMAINS) {
                value.complain(
                    "the rules have too many domains",
                    format!("the limit is {MAX_DOMAINS} in all"),
                );
            }
            domains += own.domains.len();
            if (before..items).contains(&MAX_RULE_ITEMS) {
                let cause = "the rules have too many prefixes, interfaces and ports";
                value.complain(cause, format!("the limit is {MAX_RULE_ITEMS} in all"));
            }
        }
        routes.push(route);
        if routed.len() + items > MAX_PREFIXES {
            return value.refuse(
                "the routes come to too many prefixes",
                format!("the limit is {MAX_PREFIXES}"),
            );
        }
    }
    fill_destinations(&mut routes);
    Some(routes)
}

/// A rule without `to` is for every destination: in the families of its `from`, or else in those that the file
/// names anywhere.
fn fill_destinations(routes: &mut [Route]) {
    let everything = |prefixes: &[IpNet]| -> Vec<IpNet> {
        let is_named =
            |&family: &Family| prefixes.iter().any(|own| Family::of(own.addr()) == family);
        Family::BOTH.into_iter().filter(is_named).map(Family::everything).collect()
    };
    for route in routes.iter_mut().filter(|route| route.to.is_empty()) {
        route.to = route.conditions.as_ref().map_or(Vec::new(), |own| everything(&own.from));
    }
    let named: Vec<IpNet> = routes.iter().flat_map(|route| everything(&route.to)).collect();
    let all = Family::BOTH.map(Family::everything);
    let named = everything(if named.is_empty() { &all } else { &named });
    routes
        .iter_mut()
        .filter(|route| route.to.is_empty())
        .for_each(|route| route.to = named.clone());
}

/// `routed` has the prefixes that are taken, unless the route is a rule. `chain` is empty if it is wrong.
fn destinations(
    value: Value<'_>,
    chain: &[&Link],
    mut routed: Option<&mut BTreeSet<IpNet>>,
) -> Option<Vec<IpNet>> {
    addresses(value, |item, prefix| {
        let family = if prefix.addr().is_ipv4() { "IPv4" } else { "IPv6" };
        if routed.as_mut().is_some_and(|routed| !routed.insert(prefix)) {
            item.complain(
                format!("{prefix} is routed twice"),
                "keep it in one route, and in only one of its ranges",
            );
        } else if !chain.is_empty() && !chain.iter().any(|link| link.carries(prefix.addr())) {
            let cause = format!("no link of this route has an {family} next hop");
            item.complain(cause, format!("add one to a link's `via`, or remove {prefix}"));
        }
    })
}

fn overflowed(value: Value<'_>, route: &Table<'_>) -> Option<bool> {
    let has_later_links = route.get("links").is_some_and(|tiers| tiers.items().len() > 1);
    match value.boolean()? {
        true if has_later_links => value.refuse(
            "a flow that has overflowed takes only default links, and this route has later ones",
            "remove them from `links`",
        ),
        overflowed => Some(overflowed),
    }
}

/// Refuses a tolerance that could never act. Any other link without probes is taken to be good.
fn probed<'a>(value: Value<'a>, links: &[LinkId], known: &[Link]) -> Option<Value<'a>> {
    match links.first().map(|link| &known[link.index()]) {
        Some(Link { name, probe: None, .. }) => value.refuse(
            format!("`{}` is judged by probes, and the default link {name} has none", value.key),
            format!("remove `probe = false` from {name}"),
        ),
        _ => Some(value),
    }
}

fn chain(value: Value<'_>, known: &[Link]) -> Option<Vec<LinkId>> {
    let names: Vec<&str> = known.iter().map(|link| &*link.name).collect();
    let mut chain = Vec::new();
    // With no links, or one without a name, the file's real mistake is already recorded.
    let all_named = !names.is_empty() && !names.contains(&"");
    let tiers = value.some_items(MAX_LINKS).filter(|_| all_named)?;
    let tiers = tiers.into_iter().map(|tier| tier.some_items(MAX_LINKS));
    let items = tiers.collect::<Option<Vec<_>>>()?.concat();
    for &item in &items {
        let Some(name) = item.text("fibre") else { continue };
        match names.iter().position(|&known| known == name).map(|index| LinkId::new(index as u8)) {
            None => {
                item.complain(format!("no link is named {name:?}"), suggest(name, &names, "links"))
            }
            Some(link) if chain.contains(&link) => {
                item.complain(format!("{name:?} is listed twice"), "list each link once")
            }
            Some(link) => chain.push(link),
        }
    }
    (chain.len() == items.len()).then_some(chain)
}
