//! mwan3's rules as routes. It takes the first that matches, in each family by itself.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Result, bail};
use ipnet::{IpNet, IpSubnets, Ipv4Subnets, Ipv6Subnets};
use itertools::Itertools;

use super::devices::Devices;
use super::policies::{MAX_NAME, Policies};
use crate::setup::answers::Question;
use crate::setup::draft::{Draft, Route, Tiers};
use crate::setup::uci::{Section, Uci};
use crate::wire::{Family, protocol};

const MAX_PIN: u32 = 7 * 24 * 3600;

/// A rule in one family.
struct Rule {
    family: Family,
    route: Route,
    /// The conditions that sapor lacks, and that `route` is therefore wider by.
    lacking: Vec<String>,
}

impl Rule {
    fn takes_all(&self) -> bool {
        let Route { interface, from, to, protocol, .. } = &self.route;
        let is_any = |prefixes: &[IpNet]| {
            prefixes.is_empty() || prefixes.contains(&self.family.everything())
        };
        self.lacking.is_empty()
            && interface.is_none()
            && protocol.is_none()
            && is_any(from)
            && is_any(to)
    }

    /// Whether some flow might match both.
    fn meets(&self, other: &Self) -> bool {
        let (one, two) = (&self.route, &other.route);
        let overlap = |some: &[IpNet], more: &[IpNet]| {
            some.is_empty()
                || more.is_empty()
                || some.iter().cartesian_product(more).any(|(a, b)| a.contains(b) || b.contains(a))
        };
        let agree = |one: &Option<String>, two: &Option<String>| {
            one.is_none() || two.is_none() || one == two
        };
        self.family == other.family
            && overlap(&one.from, &two.from)
            && overlap(&one.to, &two.to)
            && agree(&one.protocol, &two.protocol)
            && agree(&one.interface, &two.interface)
    }
}

pub(super) fn translate(
    config: &Uci,
    policies: &Policies,
    devices: &Devices<'_>,
    skipped: &[String],
    draft: &mut Draft,
    questions: &mut Vec<Question>,
) -> Result<()> {
    let mut rules: Vec<Rule> = Vec::new();
    let mut is_taken = [false; 2];
    let mut timeouts = Vec::new();
    for section @ Section { name, .. } in config.all("rule") {
        let mut differ = |text: String| draft.differences.push(format!("rule {name}: {text}"));
        let mut own = read(section, policies, devices, &mut differ, questions)?;
        let timeout = section.number("timeout")?.unwrap_or(600).clamp(1, MAX_PIN);
        let mut keep = |is_kept: &dyn Fn(usize) -> bool, why: &str| {
            if !own.is_empty() && own.iter().all(|rule| !is_kept(rule.family as usize)) {
                differ(format!("left out, as {why}"));
            }
            own.retain(|rule| is_kept(rule.family as usize));
        };
        keep(&|family| policies.has[family], "no uplink has its family");
        keep(&|family| !is_taken[family], "a rule before it takes everything");
        own.iter().for_each(|rule| is_taken[rule.family as usize] |= rule.takes_all());
        timeouts.extend(own.iter().any(|rule| rule.route.is_sticky).then_some(timeout));
        rules.extend(own);
    }
    let is_routed = Family::BOTH.map(|family| rules.iter().any(|rule| rule.family == family));
    for family in Family::BOTH {
        let (at, version) = (family as usize, family.version());
        // A family without a route could not use the host's default link if that stood by.
        let later = rules.iter().flat_map(|rule| rule.route.tiers.iter().skip(1)).flatten();
        let is_held = later.into_iter().any(|link| policies.main[at][0].contains(link));
        let is_needed = is_routed[at] || is_held || family == Family::V4 || rules.is_empty();
        if !is_taken[at] && policies.has[at] && is_needed {
            let route = Route { tiers: policies.main[at].clone(), ..Route::default() };
            rules.push(Rule { family, route, lacking: Vec::new() });
        }
        let is_used =
            rules.iter().any(|rule| rule.family == family && rule.route.tiers == policies.main[at]);
        let is_asked = !is_taken[at]
            || config.all("rule").any(|rule| rule.get("use_policy").as_deref() == Some("default"));
        if policies.is_main_guessed[at] && is_used && is_asked {
            let link = policies.main[at].concat().concat();
            draft.differences.push(format!("the host's IPv{version} default routes are unknown, so what mwan3 left to them takes {link}"));
        }
    }

    let mut kept: Vec<(&Rule, Route)> = Vec::new();
    for (place, rule) in rules.iter().enumerate() {
        let name = rule.route.name.clone().unwrap_or_default();
        if rule.lacking.is_empty() {
            if rule.route.tiers.is_empty() {
                let version = rule.family.version();
                draft.differences.push(format!("rule {name}: it has no link for IPv{version}, so those flows go to the link `nowhere` and are refused"));
            }
            kept.push((rule, rule.route.clone()));
            continue;
        }
        // Its flows fall to the rules after it.
        let later =
            rules[place + 1..].iter().filter(|later| later.lacking.is_empty() && later.meets(rule));
        let gained = later
            .flat_map(|later| gained(&rule.route.tiers, &later.route.tiers))
            .unique()
            .join(" or ");
        let cause = format!("sapor has nothing for {}", rule.lacking.join(" or "));
        let effect = format!("its flows may take {gained} where mwan3 kept them off");
        draft.differences.push(match &*gained {
            "" => format!(
                "rule {name}: left out, as {cause}; the rules after it give its flows no other link"
            ),
            _ => format!("rule {name}: left out, as {cause}; {effect}"),
        });
        let is_asked =
            questions.iter().any(|own| matches!(own, Question::Skip(own, _) if *own == name));
        if !gained.is_empty() && !skipped.contains(&name) && !is_asked {
            questions.push(Question::Skip(
                name.clone(),
                format!("{cause} in the rule {name}, and without that rule {effect}"),
            ));
        }
    }
    draft.routes = routes(kept, policies.has);
    if draft.routes.iter().any(|route| !route.from.is_empty() || route.protocol.is_some()) {
        draft.differences.push("rules do not hold for the router's own connections, which take its default route and fail over".to_owned());
    }
    draft.pin = timeouts.iter().copied().max();
    if let Some(pin) = draft.pin.filter(|_| !timeouts.iter().all_equal()) {
        draft
            .differences
            .push(format!("all sticky rules have one timeout, the longest, of {pin} s"));
    }
    Ok(())
}

/// The links that `new` would use while `old` would not: ones that it lacks, or has only after some that `new` does
/// not try first.
fn gained<'a>(old: &Tiers, new: &'a Tiers) -> Vec<&'a String> {
    let before = |tiers: &Tiers, link| {
        Some(tiers[..tiers.iter().position(|tier| tier.contains(link))?].concat())
    };
    let is_as_late = |link| {
        before(old, link)
            .zip(before(new, link))
            .is_some_and(|(old, new)| old.iter().all(|own| new.contains(own)))
    };
    new.iter().flatten().filter(|link| !is_as_late(link)).collect()
}

/// Joins the families of a rule where they have the same links. Only what takes everything is a plain route, as those
/// are tried by their prefixes and not in order.
fn routes(rules: Vec<(&Rule, Route)>, has: [bool; 2]) -> Vec<Route> {
    let (mut routes, mut plain): (Vec<Route>, Vec<Route>) = Default::default();
    for (rule, mut route) in rules {
        let everything = rule.family.everything();
        if rule.takes_all() {
            (route.from, route.to) = (Vec::new(), vec![everything]);
            match plain
                .last_mut()
                .filter(|last| last.name == route.name && last.tiers == route.tiers)
            {
                Some(last) => last.to.push(everything),
                None => plain.push(route),
            }
            continue;
        }
        if route.from.is_empty() && route.interface.is_none() && route.protocol.is_none() {
            route.from.push(everything);
        }
        // Without either, a rule would hold for both families.
        if route.to.is_empty() && (route.from.is_empty() || has == [true; 2]) {
            route.to.push(everything);
        }
        match routes.last_mut().filter(|last| last.name == route.name && last.tiers == route.tiers)
        {
            Some(last) => {
                last.from.extend(route.from);
                last.to.extend(route.to);
            }
            None => routes.push(route),
        }
    }
    routes.extend(plain);
    // The two halves of a rule need a name each, and digits alone would read as a rule's number.
    let counts = routes.iter().filter_map(|route| route.name.clone()).counts();
    for Route { name, from, to, .. } in &mut routes {
        let Some(name) = name else { continue };
        if let Some(prefix) = from.iter().chain(&*to).next().filter(|_| counts[name] > 1) {
            *name += &format!(" IPv{}", Family::of(prefix.addr()).version());
        } else if name.bytes().all(|byte| byte.is_ascii_digit()) {
            name.insert(0, '_');
        }
    }
    routes
}

/// A rule in each family that it holds for.
fn read(
    section: &Section,
    policies: &Policies,
    devices: &Devices<'_>,
    differ: &mut impl FnMut(String),
    questions: &mut Vec<Question>,
) -> Result<Vec<Rule>> {
    let name = &section.name;
    let policy = section.get("use_policy").unwrap_or_default();
    let tiers = if section.flag("enabled")? == Some(false) {
        Err("it has `enabled 0`, though older versions of mwan3 use it all the same".to_owned())
    } else if name.len() > MAX_NAME {
        Err("mwan3 ignores a name of over 15 characters".to_owned())
    } else {
        policies.get(&policy).ok_or(format!("mwan3 has no policy {policy:?} to use"))
    };
    let Ok(tiers) = tiers.map_err(|why| differ(format!("left out, as {why}"))) else {
        section.dismiss();
        return Ok(Vec::new());
    };
    let mut families = match section.get("family").as_deref() {
        None | Some("any") => Family::BOTH.to_vec(),
        Some("ipv4") => vec![Family::V4],
        Some("ipv6") => vec![Family::V6],
        Some(other) => bail!("rule {name}: `family` is {other:?}, and not ipv4, ipv6 or any"),
    };
    let mut lacking = Vec::new();
    let mut lack =
        |key: &str| lacking.extend(section.get(key).map(|value| format!("{key} {value}")));
    let mut route = Route {
        name: Some(name.clone()),
        is_sticky: section.flag("sticky")? == Some(true),
        ..Route::default()
    };
    for (key, prefixes) in [("src_ip", &mut route.from), ("dest_ip", &mut route.to)] {
        match section.words(key).into_iter().map(subnets).collect::<Option<Vec<_>>>() {
            Some(all) => *prefixes = all.concat(),
            None => lack(key),
        }
    }
    let given =
        section.get("proto").map(|own| own.to_lowercase()).filter(|own| own != "all" && own != "0");
    match given.as_deref().map(|own| {
        protocol::named(if ["icmpv6", "ipv6-icmp"].contains(&own) { "icmp6" } else { own })
    }) {
        Some(Some(number)) => {
            route.protocol = Some(protocol::name(number));
            // sapor's `icmp` is of both families.
            families.retain(|&family| number != protocol::ICMP || family == Family::V4);
        }
        Some(None) => lack("proto"),
        None => {}
    }
    if matches!(given.as_deref(), Some("tcp" | "udp")) {
        lack("src_port");
        match section.words("dest_port").into_iter().map(ports).collect() {
            Some(ports) => route.ports = ports,
            None => lack("dest_port"),
        }
    } else if section.get("src_port").into_iter().chain(section.get("dest_port")).count() > 0 {
        differ(
            "its ports are left out, as mwan3 ignores them unless `proto` is tcp or udp".to_owned(),
        );
    }
    if let Some(source) = section.get("src_iface") {
        route.interface = devices.of(&source);
        let question = Question::Device(source);
        if route.interface.is_none() && !questions.contains(&question) {
            questions.push(question);
        }
    }
    lack("ipset");
    // An option that is unknown here may be a condition of another version's.
    let unknown = section
        .unread()
        .map(|(key, _)| key)
        .filter(|key| !["timeout", "logging", "comment"].contains(key));
    unknown.collect::<Vec<_>>().into_iter().for_each(lack);

    let in_family = |family: Family| {
        let mut own = Route { tiers: tiers[family as usize].clone(), ..route.clone() };
        for prefixes in [&mut own.from, &mut own.to].into_iter().filter(|own| !own.is_empty()) {
            prefixes.retain(|prefix| Family::of(prefix.addr()) == family);
            prefixes.first()?;
        }
        Some(Rule { family, route: own, lacking: lacking.clone() })
    };
    let rules: Vec<Rule> = families.into_iter().filter_map(in_family).collect();
    if rules.is_empty() {
        differ("left out, as its addresses and its family agree on no flow".to_owned());
    }
    Ok(rules)
}

/// An address, a range, or a subnet by its length or its mask.
fn subnets(word: &str) -> Option<Vec<IpNet>> {
    if let Some((first, last)) = word.split_once('-') {
        let all: IpSubnets = match (first.parse().ok()?, last.parse().ok()?) {
            (IpAddr::V4(first), IpAddr::V4(last)) => Ipv4Subnets::new(first, last, 0).into(),
            (IpAddr::V6(first), IpAddr::V6(last)) => Ipv6Subnets::new(first, last, 0).into(),
            _ => return None,
        };
        return Some(all.collect_vec()).filter(|all| !all.is_empty());
    }
    let Some((address, mask)) = word.split_once('/') else {
        return Some(vec![word.parse::<IpAddr>().ok()?.into()]);
    };
    let length = mask
        .parse()
        .ok()
        .or_else(|| ipnet::ipv4_mask_to_prefix(mask.parse::<Ipv4Addr>().ok()?).ok());
    Some(vec![IpNet::new(address.parse().ok()?, length?).ok()?.trunc()])
}

/// A port or a range, which may be open at either end.
fn ports(word: &str) -> Option<String> {
    let (first, last) = word.split_once([':', '-']).unwrap_or((word, word));
    let port = |text: &str, open: u16| if text.is_empty() { Some(open) } else { text.parse().ok() };
    let (first, last) = (port(first, 1)?.max(1), port(last, u16::MAX)?);
    (first <= last)
        .then(|| if first == last { first.to_string() } else { format!("{first}-{last}") })
}
