//! A `[[route]]`, and the reading of them all.

use std::collections::BTreeSet;
use std::time::Duration;

use ipnet::IpNet;

use super::conditions::{self, Conditions, list};
use super::reader::{Table, Value, suggest};
use super::values::prefix;
use super::{FlowKey, Link, LinkId, MAX_LINKS, Policy, WhenFull};
use crate::wire::Family;

const MAX_ROUTES: usize = 4096;
/// Of all rules together: their prefixes, interfaces and ports.
const MAX_RULE_ITEMS: usize = 50_000;
const MAX_FAILBACK: Duration = Duration::from_secs(24 * 3600);

/// Destinations, and the links that reach them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Route {
    /// The destination prefixes.
    pub to: Vec<IpNet>,
    /// The default link, then the alternates in the order that they are tried.
    pub links: Vec<LinkId>,
    /// How a new flow's link is chosen.
    pub policy: Policy,
    /// What happens to a new flow when no link has a token.
    pub when_full: WhenFull,
    /// Which packets make one flow.
    pub key: FlowKey,
    /// The time over which displaced flows return to a link that is in use again, if they do.
    pub failback: Option<Duration>,
    /// Those of a rule.
    pub conditions: Option<Conditions>,
}

impl Route {
    /// Its place among the file's rules, from 1, if it is one.
    pub fn rule(&self) -> Option<u16> {
        self.conditions.as_ref().map(|conditions| conditions.number)
    }

    /// What a rule matches, by which it is known from one file to the next.
    pub fn matches(&self) -> Option<String> {
        let own = self.conditions.as_ref()?;
        let settings =
            own.settings().into_iter().chain([("to", list(&self.to).filter(|_| own.has_to))]);
        let parts = settings.filter_map(|(key, entries)| Some(format!("{key} {}", entries?)));
        Some(parts.collect::<Vec<_>>().join("; "))
    }
}

/// `links` has none in the place of one that is wrong.
pub(super) fn read_all(root: &Table<'_>, names: &[&str], links: &[Option<Link>]) -> Vec<Route> {
    let example = "a [[route]] table with to and links";
    let values = root.require("route", example).and_then(|value| value.some_items(MAX_ROUTES));
    let mut routed = BTreeSet::new();
    let mut routes = Vec::new();
    let (mut rules, mut items) = (0, 0);
    for value in values.into_iter().flatten() {
        let Some(mut route) = read(value, names, links, &mut routed) else { continue };
        if let Some(own) = &mut route.conditions {
            rules += 1;
            own.number = rules;
            let before = items;
            items += route.to.len() + own.from.len() + own.interfaces.len() + own.ports.len();
            if (before..items).contains(&MAX_RULE_ITEMS) {
                let cause = "the rules have too many prefixes, interfaces and ports";
                value.complain(cause, format!("the limit is {MAX_RULE_ITEMS} in all"));
            }
        }
        routes.push(route);
    }
    fill_destinations(&mut routes);
    routes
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

fn read(
    value: Value<'_>,
    names: &[&str],
    links: &[Option<Link>],
    routed: &mut BTreeSet<IpNet>,
) -> Option<Route> {
    let table = value.table("[[route]]");
    let conditions = conditions::read(&table);
    let policy = table.get("policy").and_then(|value| value.choice(&Policy::ALL));
    let when_full = table.get("when_full").and_then(|value| value.choice(&WhenFull::ALL));
    let key = table.get("key").and_then(|value| value.choice(&FlowKey::ALL));
    let failback = table.get("failback").and_then(|value| value.duration(MAX_FAILBACK));
    let chain = table.require("links", r#"links = ["fibre", "lte"], the default link first"#);
    let chain = chain.and_then(|value| chain_of(value, names));

    let items = match table.get("to") {
        None if conditions.is_some() => Vec::new(),
        _ => table.require("to", r#"to = "0.0.0.0/0""#)?.some_items(usize::MAX)?,
    };
    let mut to = Vec::new();
    for item in items {
        let Some(prefix) = prefix(item) else { continue };
        let family = if prefix.addr().is_ipv4() { "IPv4" } else { "IPv6" };
        let carries = |id: &LinkId| {
            let link = links[id.index()].as_ref();
            link.is_none_or(|link| link.carries(prefix.addr()))
        };
        if conditions.is_none() && !routed.insert(prefix) {
            item.complain(format!("{prefix} is routed twice"), "keep it in one route");
        } else if chain.as_ref().is_some_and(|chain| !chain.iter().any(carries)) {
            let cause = format!("no link of this route has an {family} next hop");
            item.complain(cause, format!("add one to a link's `via`, or remove {prefix}"));
        }
        to.push(prefix);
    }
    Some(Route {
        to,
        links: chain?,
        policy: policy.unwrap_or(Policy::Ordered),
        when_full: when_full.unwrap_or(WhenFull::Default),
        key: key.unwrap_or(FlowKey::Flow),
        failback,
        conditions,
    })
}

fn chain_of(value: Value<'_>, names: &[&str]) -> Option<Vec<LinkId>> {
    let mut chain = Vec::new();
    // With no links, or one without a name, the file's real mistake is already recorded.
    let all_named = !names.is_empty() && !names.contains(&"");
    for item in value.some_items(MAX_LINKS).filter(|_| all_named)? {
        let Some(name) = item.text("fibre") else { continue };
        match names.iter().position(|&known| known == name).map(|index| LinkId::new(index as u8)) {
            None => {
                item.complain(format!("no link is named {name:?}"), suggest(name, names, "links"))
            }
            Some(link) if chain.contains(&link) => {
                item.complain(format!("{name:?} is listed twice"), "list each link once")
            }
            Some(link) => chain.push(link),
        }
    }
    (chain.len() == value.items().len()).then_some(chain)
}
