//! mwan3's rules. It takes the first that matches, in each family by itself.

use anyhow::Result;
use ipnet::IpNet;
use itertools::Itertools;

use super::devices::Devices;
use super::differences::Differences;
use super::files::Mwan3;
use super::policies::{MAX_NAME, Policies, TOO_LONG};
use super::sets::Set;
use super::values;
use crate::setup::answers::Question;
use crate::setup::draft::{Route, Tiers};
use crate::setup::uci::Section;
use crate::wire::{Family, protocol};

/// The options that are no conditions. Any other that is unknown here may be one, of another version's.
const HARMLESS: [&str; 2] = ["logging", "comment"];

/// A rule in one family.
pub(super) struct Rule<'a> {
    /// There is none for what mwan3 leaves to the main table.
    section: Option<&'a Section>,
    pub family: Family,
    pub route: Route,
    /// For how many seconds it keeps a host on its link, if it is sticky.
    pub timeout: u32,
    /// The conditions that sapor lacks, and that `route` is therefore wider by.
    lacking: Vec<&'a str>,
}

impl Rule<'_> {
    pub fn takes_all(&self) -> bool {
        let Route { interface, from, to, protocol, domains, .. } = &self.route;
        let is_any = |prefixes: &[IpNet]| {
            prefixes.is_empty() || prefixes.contains(&self.family.everything())
        };
        let has_more = interface.is_some() || protocol.is_some() || !domains.is_empty();
        self.lacking.is_empty() && !has_more && is_any(from) && is_any(to)
    }

    /// Whether some flow might match both.
    fn meets(&self, other: &Self) -> bool {
        let (one, two) = (&self.route, &other.route);
        let overlap = |some: &[IpNet], more: &[IpNet]| {
            some.is_empty() || more.is_empty() || common(some, more).next().is_some()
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

/// The addresses that are in both.
fn common(some: &[IpNet], more: &[IpNet]) -> impl Iterator<Item = IpNet> {
    let inner = |(one, other): (&IpNet, &IpNet)| {
        one.contains(other).then_some(*other).or(other.contains(one).then_some(*one))
    };
    some.iter().cartesian_product(more).filter_map(inner)
}

pub(super) fn is_enabled(rule: &Section) -> bool {
    !matches!(rule.flag("enabled"), Ok(Some(false)))
}

/// Those that can match, and last what mwan3 leaves to the main table.
pub(super) fn read_all<'a>(
    files: &'a Mwan3,
    policies: &Policies,
    devices: &Devices<'_>,
    differences: &mut Differences,
) -> Result<Vec<Rule<'a>>> {
    let mut rules: Vec<Rule<'_>> = Vec::new();
    // The families that a rule has taken all of.
    let mut taken = Vec::new();
    for section in files.config.all("rule") {
        let mut own = read(section, files, policies, devices, differences)?;
        let mut keep = |is_kept: &dyn Fn(Family) -> bool, why: &str| {
            if !own.is_empty() && !own.iter().any(|rule| is_kept(rule.family)) {
                differences.leave_out(section, why);
            }
            own.retain(|rule| is_kept(rule.family));
        };
        keep(&|family| policies.main(family).is_present, "no uplink has its family");
        keep(&|family| !taken.contains(&family), "a rule before it takes everything");
        taken.extend(own.iter().filter(|rule| rule.takes_all()).map(|rule| rule.family));
        for rule in own.iter().filter(|rule| rule.route.tiers.is_empty() && rule.lacking.is_empty())
        {
            differences.of(
                section,
                format!(
                    "it has no link for IPv{}, so those flows are refused",
                    rule.family.version()
                ),
            );
        }
        rules.extend(own);
    }
    for family in Family::BOTH {
        let main = policies.main(family);
        // IPv6 can do without a route, unless a rule has it or would make the host's default link stand by.
        let holds_back =
            |rule: &Rule<'_>| main.tiers[0].iter().any(|link| rule.route.has_as_backup(link));
        let is_needed = family == Family::V4
            || rules.is_empty()
            || rules.iter().any(|rule| rule.family == family || holds_back(rule));
        if main.is_present && is_needed && !taken.contains(&family) {
            let route = Route { tiers: main.tiers.clone(), ..Route::default() };
            rules.push(Rule { section: None, family, route, timeout: 0, lacking: Vec::new() });
        }
        let is_by_main =
            |rule: &Rule<'_>| rule.section.is_none_or(|own| own.is("use_policy", "default"));
        if main.is_guessed && rules.iter().any(|rule| rule.family == family && is_by_main(rule)) {
            let (version, link) = (family.version(), &main.tiers[0][0]);
            differences.of_all(format!("the host's IPv{version} default routes are unknown, so what mwan3 left to them takes {link}"));
        }
    }
    Ok(rules)
}

/// Leaves out the rules that sapor cannot express. Their flows fall to later ones, and if those give them other
/// links, the user must agree.
pub(super) fn drop_lacking(
    rules: &mut Vec<Rule<'_>>,
    agreed: &[String],
    differences: &mut Differences,
) -> Vec<Question> {
    let mut questions = Vec::new();
    let mut later = &rules[..];
    for group in rules.chunk_by(|one, other| {
        one.section.map(|own| &own.name) == other.section.map(|own| &own.name)
    }) {
        later = &later[group.len()..];
        let Rule { section: Some(section), lacking, .. } = &group[0] else { continue };
        if lacking.is_empty() {
            continue;
        }
        let heirs = group.iter().cartesian_product(later);
        let heirs = heirs.filter(|(rule, heir)| heir.lacking.is_empty() && heir.meets(rule));
        let gained = heirs
            .flat_map(|(rule, heir)| gained(&rule.route.tiers, &heir.route.tiers))
            .unique()
            .join(" or ");
        let cause = format!(
            "sapor has nothing for {}",
            lacking.iter().map(|key| section.show(key)).join(" or ")
        );
        let effect = match &*gained {
            "" => "the rules after it give its flows no other link".to_owned(),
            links => format!("its flows may take {links} where mwan3 kept them off"),
        };
        differences.leave_out(section, &format!("{cause}; {effect}"));
        let name = &section.name;
        if !gained.is_empty() && !agreed.contains(name) {
            let warning = format!("{cause} in the rule {name}, and without that rule {effect}");
            questions.push(Question::Skip(name.clone(), warning));
        }
    }
    rules.retain(|rule| rule.lacking.is_empty());
    questions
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

/// A rule in each family that it holds for, and twice over if its set has both addresses and domains.
fn read<'a>(
    section: &'a Section,
    files: &Mwan3,
    policies: &Policies,
    devices: &Devices<'_>,
    differences: &mut Differences,
) -> Result<Vec<Rule<'a>>> {
    let tiers = match tiers(section, policies) {
        Ok(tiers) => tiers,
        Err(why) => {
            differences.leave_out(section, &why);
            return Ok(Vec::new());
        }
    };
    let timeout = section.number("timeout")?.unwrap_or(600);
    let mut only = Vec::from_iter(values::family(section, None)?);
    let mut lacking = Vec::new();
    let route = conditions(section, devices, &mut lacking, differences)?;
    // sapor's `icmp` is of both families.
    only.extend((route.protocol.as_deref() == Some("icmp")).then_some(Family::V4));
    let mut routes = vec![route];
    if let Some(name) = section.get("ipset") {
        match Set::named(files, &name) {
            Some(set) => {
                differences.of(section, format!("ipset {name} becomes the domains and addresses that the files give it, without what any other program adds"));
                only.extend(set.family);
                routes = within(&routes[0], set);
            }
            None => lacking.push("ipset"),
        }
    }
    lacking.extend(section.unread().filter(|key| !HARMLESS.contains(key)));

    let families = Family::BOTH.into_iter().filter(|family| only.iter().all(|own| own == family));
    let rule = |(route, family): (&Route, Family)| {
        let route = Route { tiers: tiers[family as usize].clone(), ..in_family(route, family)? };
        Some(Rule { section: Some(section), family, route, timeout, lacking: lacking.clone() })
    };
    let rules = routes.iter().cartesian_product(families).filter_map(rule).collect_vec();
    if rules.is_empty() {
        differences.leave_out(section, "its addresses and its family agree on no flow");
    }
    Ok(rules)
}

/// Those of its policy, or why mwan3 ignores it.
fn tiers(rule: &Section, policies: &Policies) -> Result<[Tiers; 2], String> {
    let policy = rule.get("use_policy").unwrap_or_default();
    if !is_enabled(rule) {
        Err("it has `enabled 0`, though older versions of mwan3 use it all the same".to_owned())
    } else if rule.name.len() > MAX_NAME {
        Err(TOO_LONG.to_owned())
    } else {
        policies.get(&policy).ok_or(format!("mwan3 has no policy {policy:?} to use"))
    }
}

/// All but its set. The options that cannot be translated are added to `lacking`.
fn conditions(
    section: &Section,
    devices: &Devices<'_>,
    lacking: &mut Vec<&str>,
    differences: &mut Differences,
) -> Result<Route> {
    let mut route = Route {
        name: Some(section.name.clone()),
        interface: section.get("src_iface").and_then(|name| devices.of(&name)),
        is_sticky: section.flag("sticky")? == Some(true),
        ..Route::default()
    };
    for (key, prefixes) in [("src_ip", &mut route.from), ("dest_ip", &mut route.to)] {
        match values::prefixes(section, key) {
            Some(all) => *prefixes = all,
            None => lacking.push(key),
        }
    }
    let given = section.get("proto").unwrap_or_default().to_lowercase();
    match &*given {
        "" | "all" | "0" => {}
        "icmpv6" | "ipv6-icmp" => route.protocol = Some(protocol::name(protocol::ICMPV6)),
        name => {
            route.protocol = protocol::named(name).map(protocol::name);
            lacking.extend(route.protocol.is_none().then_some("proto"));
        }
    }
    let has_source_port = section.get("src_port").is_some();
    if given == "tcp" || given == "udp" {
        lacking.extend(has_source_port.then_some("src_port"));
        match section.words("dest_port").map(values::ports).collect() {
            Some(ports) => route.ports = ports,
            None => lacking.push("dest_port"),
        }
    } else if section.get("dest_port").is_some() || has_source_port {
        differences.of(
            section,
            "its ports are left out, as mwan3 ignores them unless `proto` is tcp or udp",
        );
    }
    Ok(route)
}

/// A flow must meet all the conditions of a route, so a set's addresses and its domains need one each.
fn within(route: &Route, Set { prefixes, domains, .. }: Set) -> Vec<Route> {
    let to = if route.to.is_empty() { prefixes } else { common(&route.to, &prefixes).collect() };
    let mut routes = Vec::from_iter((!to.is_empty()).then(|| Route { to, ..route.clone() }));
    if !domains.is_empty() {
        let ending = if routes.is_empty() { "" } else { " by domain" };
        let name = route.name.clone().map(|name| name + ending);
        routes.push(Route { name, domains, ..route.clone() });
    }
    routes
}

/// With only that family's addresses, if it has any.
fn in_family(route: &Route, family: Family) -> Option<Route> {
    let mut own = route.clone();
    for prefixes in [&mut own.from, &mut own.to].into_iter().filter(|own| !own.is_empty()) {
        prefixes.retain(|prefix| Family::of(prefix.addr()) == family);
        prefixes.first()?;
    }
    Some(own)
}
