//! What differs between two configurations, setting by setting, as they take effect: a default that is
//! written out, or a rate spelt another way, is no change.

use std::fmt::{self, Display};
use std::time::Duration;

use ahash::{HashMap, HashSet};
use humantime::format_duration;
use serde::{Deserialize, Serialize};

use super::conditions::{Conditions, list};
use super::link::WHEN_SPENT;
use super::{Config, FlowKey, Io, Link, Route, Rule, WhenFull, name_of};
use crate::units::{Rate, Volume};

/// The settings that a running forwarder cannot change, besides those of `[kernel]`.
const FIXED: [&str; 7] = [
    "forwarder.io",
    "forwarder.workers",
    "forwarder.offload",
    "forwarder.control",
    "forwarder.state",
    "flows.max",
    "metrics.listen",
];
/// The name under which a link or a route as a whole comes and goes.
const WHOLE: &str = "";

/// One difference. The field names are those of `sapor reload --json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Change {
    pub setting: String,
    pub from: Option<String>,
    pub to: Option<String>,
}

impl Change {
    fn new(setting: &str, from: &Option<String>, to: &Option<String>) -> Self {
        Self { setting: setting.to_owned(), from: from.clone(), to: to.clone() }
    }

    pub fn needs_restart(&self) -> bool {
        FIXED.contains(&&*self.setting) || self.setting.starts_with("kernel.")
    }
}

impl Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.setting, self.from.as_deref(), self.to.as_deref()) {
            (setting, Some(from), Some(to)) => write!(f, "~ {setting}: {from} -> {to}"),
            (setting, None, to) => write!(f, "+ {setting}: {}", to.unwrap_or_default()),
            (setting, Some(from), None) => write!(f, "- {setting}: {from}"),
        }
    }
}

/// A table's name, and its settings. Those of links and routes start with a summary.
type Section = (String, Settings);
type Settings = Vec<(&'static str, Option<String>)>;

impl Config {
    /// What `new` has otherwise.
    pub fn changes_to(&self, new: &Self) -> Vec<Change> {
        let old = self.sections();
        let new = new.sections();
        let mut unmatched: HashMap<&String, _> =
            old.iter().map(|(name, settings)| (name, settings)).collect();
        let mut changes = Vec::new();
        for (name, settings) in &new {
            let Some(before) = unmatched.remove(name) else {
                changes.push(Change::new(name, &None, &settings[0].1));
                continue;
            };
            for ((_, from), (key, to)) in before.iter().zip(settings) {
                if from != to && *key != WHOLE {
                    changes.push(Change::new(&format!("{name}.{key}"), from, to));
                }
            }
        }
        let gone = old.iter().filter(|(name, _)| unmatched.contains_key(name));
        changes.extend(gone.map(|(name, settings)| Change::new(name, &settings[0].1, &None)));
        changes
    }

    fn sections(&self) -> Vec<Section> {
        let Self { forwarder, flows, budget, metrics, kernel, .. } = self;
        let forwarder = vec![
            ("interfaces", list(&forwarder.interfaces)),
            ("io", shown(name_of(&Io::ALL, forwarder.io))),
            ("workers", shown(forwarder.workers)),
            ("offload", shown(forwarder.may_offload())),
            ("control", shown(forwarder.control.display())),
            ("state", forwarder.state.as_ref().and_then(|path| shown(path.display()))),
            ("on_change", list(forwarder.on_change.iter().map(|word| format!("{word:?}")))),
        ];
        let pin = time(flows.pin).filter(|_| !self.pins_by_protocol());
        let flows = vec![("max", shown(flows.max)), ("idle", time(flows.idle)), ("pin", pin)];
        let budget = vec![
            ("rule", shown(name_of(&Rule::ALL, budget.rule))),
            ("interval", time(budget.interval)),
            ("flow_rate", rate(budget.flow_rate)),
            ("threshold_window", time(budget.threshold_window)),
        ];
        let metrics = vec![("listen", metrics.as_ref().and_then(|metrics| shown(metrics.listen)))];
        let kernel = vec![
            ("mark_mask", shown(format!("{:#x}", kernel.mark_mask))),
            ("first_table", shown(kernel.first_table)),
            ("rule_priority", shown(kernel.rule_priority)),
            ("queue", shown(kernel.queue)),
        ];
        let names = ["forwarder", "flows", "budget", "metrics", "kernel"].map(str::to_owned);
        let tables = names.into_iter().zip([forwarder, flows, budget, metrics, kernel]);
        let links = self.links_in_use().into_iter().map(|(_, link)| link_section(link));
        let mut sections: Vec<Section> = tables.chain(links).collect();
        let mut before = "none".to_owned();
        let mut known = HashSet::default();
        for (_, rule) in self.rules() {
            let name = format!("rule[{}]", rule.matches().unwrap_or_default());
            // One that is there twice is of no effect the second time.
            if known.insert(name.clone()) {
                let mut settings = self.route_settings(rule);
                settings.push(("after", Some(std::mem::replace(&mut before, name.clone()))));
                sections.push((name, settings));
            }
        }
        // Any other route is known by its first prefix.
        let routes = self.routes.iter().filter(|route| route.conditions.is_none());
        sections.extend(routes.filter_map(|route| {
            Some((format!("route[{}]", route.to.first()?), self.route_settings(route)))
        }));
        sections
    }

    fn route_settings(&self, route: &Route) -> Settings {
        let Route { to, links, policy, when_full, key, failback, conditions } = route;
        let links = list(links.iter().map(|link| &self.links[link.index()].name));
        let mut settings = vec![
            (WHOLE, links.as_ref().map(|links| format!("by {links}"))),
            ("to", list(to)),
            ("links", links),
            ("policy", shown(policy.name())),
            ("when_full", shown(name_of(&WhenFull::ALL, *when_full))),
            ("key", shown(name_of(&FlowKey::ALL, *key))),
            ("failback", failback.and_then(time)),
        ];
        settings.extend(conditions.as_ref().unwrap_or(&Conditions::default()).settings());
        settings
    }
}

fn link_section(link: &Link) -> Section {
    let settings = vec![
        (WHOLE, shown(format!("{} on {}", link.capacity, link.interface))),
        ("interface", shown(&link.interface)),
        ("via", list(&link.via)),
        ("nat", shown(link.nat)),
        ("ipv6_sources", list(&link.ipv6_sources)),
        ("capacity", rate(link.capacity)),
        ("target", rate(link.target)),
        ("download", link.download.and_then(rate)),
        ("tokens", link.tokens.and_then(shown)),
        ("reserve", shown(link.reserve)),
        ("quota", link.quota.and_then(volume)),
        ("reset_day", shown(link.reset_day)),
        ("price", link.price.and_then(shown)),
        ("when_spent", shown(name_of(&WHEN_SPENT, link.is_quota_hard))),
        ("pace", shown(link.pace)),
        ("standby", shown(link.standby)),
        ("autorate", shown(link.autorate)),
        ("probe", link.probe.as_ref().and_then(shown)),
        ("hold_down", time(link.hold_down)),
    ];
    (format!("link[{}]", link.name), settings)
}

fn shown(value: impl Display) -> Option<String> {
    Some(value.to_string())
}

fn time(time: Duration) -> Option<String> {
    shown(format_duration(time))
}

/// The short form, unless that reads back as another volume and so could hide a change.
fn volume(volume: Volume) -> Option<String> {
    let is_exact = Volume::parse(&volume.to_string()) == Some(volume);
    if is_exact { shown(volume) } else { shown(format!("{} B", volume.0)) }
}

/// As [`volume`], to a thousandth of a bit a second.
fn rate(rate: Rate) -> Option<String> {
    let bits = |rate: Rate| (rate.bits_per_second() * 1e3).round() / 1e3;
    let is_exact = rate.to_string().parse().ok().map(bits) == Some(bits(rate));
    if is_exact { shown(rate) } else { shown(format!("{} bit/s", bits(rate))) }
}

#[test]
fn every_key_of_a_file_is_compared() {
    let file = "link = [{ name = 'a', interface = 'a', via = '198.18.1.2', capacity = '1Gbit' }]
        route = [{ to = '0.0.0.0/0', links = 'a' }]";
    let sections = file.parse::<Config>().unwrap().sections();
    for (number, (title, keys)) in super::schema::KEYS[1..8].iter().enumerate() {
        // A link is known by its name, so another name is another link.
        for key in keys.iter().filter(|&&key| key != "name") {
            assert!(sections[number].1.iter().any(|(own, _)| own == key), "{key} in {title}");
        }
    }
}
