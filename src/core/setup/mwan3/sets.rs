//! What is in a rule's `ipset`: the addresses that the firewall lists, and those that dnsmasq finds for domains.

use ipnet::IpNet;
use itertools::Itertools;

use super::files::Mwan3;
use super::values;
use crate::config::Domain;
use crate::setup::uci::Section;
use crate::wire::Family;

/// As many as a rule takes.
const MAX_DOMAINS: usize = 256;

#[derive(Default)]
pub(super) struct Set {
    /// It has one if the firewall declares it.
    pub family: Option<Family>,
    pub prefixes: Vec<IpNet>,
    pub domains: Vec<String>,
}

/// An order to dnsmasq, to put the addresses of some domains in some sets.
struct Order<'a> {
    domains: Vec<&'a str>,
    sets: Vec<&'a str>,
}

impl<'a> Order<'a> {
    /// From `/a.example/b.example/one,other`.
    fn parse(text: &'a str) -> Option<Self> {
        let (domains, sets) = text.strip_prefix('/')?.rsplit_once('/')?;
        Some(Self {
            domains: domains.split('/').collect(),
            sets: sets.split(',').map(str::trim).collect(),
        })
    }

    /// From a line of dnsmasq's own file, which may have quotes and a comment.
    fn of_line(line: &'a str) -> Option<Self> {
        let (key, value) = line.split_once('=')?;
        let value = value.split(" #").next()?.split("\t#").next()?;
        Self::parse(value.trim().trim_matches('"')).filter(|_| key.trim() == "ipset")
    }

    fn of_section(section: &'a Section) -> Self {
        Self { domains: section.words("domain").collect(), sets: section.words("name").collect() }
    }
}

impl Set {
    /// If the files say all that is in it, and a rule can say the same.
    pub fn named(files: &Mwan3, name: &str) -> Option<Self> {
        let mut set = Self { domains: domains(files, name)?, ..Self::default() };
        for section in files.firewall.all("ipset").filter(|own| own.is("name", name)) {
            if section.flag("enabled").ok()? == Some(false) {
                continue;
            }
            let is_address = |kind: &str| kind.ends_with("ip") || kind.ends_with("net");
            let is_plain = section.words("match").exactly_one().is_ok_and(is_address)
                && ["loadfile", "external", "netmask"].iter().all(|key| section.get(key).is_none());
            set.prefixes.extend(values::prefixes(section, "entry").filter(|_| is_plain)?);
            set.family = values::family(section, Some(Family::V4)).ok()?;
        }
        let is_empty = set.prefixes.is_empty() && set.domains.is_empty();
        (!is_empty && !files.script_lines.iter().any(|line| may_fill(line, name))).then_some(set)
    }
}

fn domains(files: &Mwan3, set: &str) -> Option<Vec<String>> {
    let listed = files.dhcp.all("dnsmasq").flat_map(|own| own.list("ipset")).map(String::as_str);
    let configured = files.script_lines.iter().filter_map(|line| Order::of_line(line));
    let orders = listed.filter_map(Order::parse).chain(configured);
    let orders = orders.chain(files.dhcp.all("ipset").map(Order::of_section));
    let (own, others): (Vec<_>, Vec<_>) = orders.partition(|order| order.sets.contains(&set));
    let names = |orders: Vec<Order<'_>>| -> Vec<Option<String>> {
        let all = orders.iter().flat_map(|order| &order.domains);
        all.map(|text| Some(Domain::named(text).ok()?.name)).unique().collect()
    };
    let own: Vec<String> = names(own).into_iter().collect::<Option<_>>()?;
    // dnsmasq follows only the order whose domain fits a name best, so a narrower one makes a hole.
    let is_hole = |other: String| own.iter().any(|own| other.ends_with(&format!(".{own}")));
    (own.len() <= MAX_DOMAINS && !names(others).into_iter().flatten().any(is_hole)).then_some(own)
}

/// Whether a line of a script has a command that names a set, other than to create it or as an [`Order`] for it.
fn may_fill(line: &str, set: &str) -> bool {
    let names = |command: &str| {
        let words =
            command.split(|c: char| !c.is_alphanumeric() && !"_-".contains(c)).collect_vec();
        words.contains(&set) && !words.contains(&"create") && !words.contains(&"-N")
    };
    line.split([';', '&', '|']).any(names)
        && Order::of_line(line).is_none_or(|order| !order.sets.contains(&set))
}
