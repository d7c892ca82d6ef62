//! What differs between two configurations, setting by setting, as they take effect: a default that is
//! written out, or a rate spelt another way, is no change.

use std::fmt::{self, Display};
use std::time::Duration;

use ahash::HashMap;
use humantime::format_duration;
use serde::{Deserialize, Serialize};

use super::{
    Budget, Config, FlowKey, Flows, Forwarder, Io, Kernel, Link, Probe, Route, Rule, WhenFull,
    name_of,
};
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
pub(crate) struct Change {
    pub setting: String,
    pub from: Option<String>,
    pub to: Option<String>,
}

impl Change {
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
type Section = (String, Vec<(&'static str, Option<String>)>);

impl Config {
    /// What `new` has otherwise.
    pub(crate) fn changes_to(&self, new: &Self) -> Vec<Change> {
        let old = self.sections();
        let new = new.sections();
        let mut unmatched: HashMap<&String, _> =
            old.iter().map(|(name, settings)| (name, settings)).collect();
        let mut changes = Vec::new();
        for (name, settings) in &new {
            let Some(before) = unmatched.remove(name) else {
                changes.push(Change {
                    setting: name.clone(),
                    from: None,
                    to: settings[0].1.clone(),
                });
                continue;
            };
            let differing =
                before.iter().zip(settings).filter(|(from, to)| from != to && to.0 != WHOLE);
            changes.extend(differing.map(|((_, from), (key, to))| Change {
                setting: format!("{name}.{key}"),
                from: from.clone(),
                to: to.clone(),
            }));
        }
        let gone = old.iter().filter(|(name, _)| unmatched.contains_key(name));
        changes.extend(gone.map(|(name, settings)| Change {
            setting: name.clone(),
            from: settings[0].1.clone(),
            to: None,
        }));
        changes
    }

    // Each structure is taken apart whole, so that a new setting cannot be forgotten here.
    fn sections(&self) -> Vec<Section> {
        let Self { forwarder, flows, budget, metrics, kernel, links: _, routes, source: _ } = self;
        let Forwarder {
            interfaces,
            io,
            workers,
            offload,
            control,
            state,
            state_at: _,
            interfaces_at: _,
            io_at: _,
            offload_at: _,
            control_at: _,
        } = forwarder;
        let Flows { max, idle, pin, max_at: _ } = flows;
        let Budget { rule, interval, flow_rate, threshold_window } = budget;
        let Kernel { mark_mask, first_table, rule_priority, queue, at: _ } = kernel;
        let tables = [
            (
                "forwarder",
                vec![
                    ("interfaces", list(interfaces)),
                    ("io", shown(name_of(&Io::ALL, *io))),
                    ("workers", shown(workers)),
                    ("offload", shown(offload)),
                    ("control", shown(control.display())),
                    ("state", state.as_ref().and_then(|path| shown(path.display()))),
                ],
            ),
            ("flows", vec![("max", shown(max)), ("idle", time(*idle)), ("pin", time(*pin))]),
            (
                "budget",
                vec![
                    ("rule", shown(name_of(&Rule::ALL, *rule))),
                    ("interval", time(*interval)),
                    ("flow_rate", rate(*flow_rate)),
                    ("threshold_window", time(*threshold_window)),
                ],
            ),
            (
                "metrics",
                vec![("listen", metrics.as_ref().and_then(|metrics| shown(metrics.listen)))],
            ),
            (
                "kernel",
                vec![
                    ("mark_mask", shown(format!("{mark_mask:#x}"))),
                    ("first_table", shown(first_table)),
                    ("rule_priority", shown(rule_priority)),
                    ("queue", shown(queue)),
                ],
            ),
        ];
        let links = self.links_in_use().into_iter().map(|(_, link)| link_section(link));
        let routes = routes.iter().filter_map(|route| self.route_section(route));
        tables
            .into_iter()
            .map(|(name, settings)| (name.to_owned(), settings))
            .chain(links)
            .chain(routes)
            .collect()
    }

    /// A route is known by its first prefix.
    fn route_section(&self, route: &Route) -> Option<Section> {
        let Route { to, links, policy, when_full, key, failback } = route;
        let links = list(links.iter().map(|link| &self.links[link.index()].name));
        let settings = vec![
            (WHOLE, links.as_ref().map(|links| format!("by {links}"))),
            ("to", list(to)),
            ("links", links),
            ("policy", shown(policy.name())),
            ("when_full", shown(name_of(&WhenFull::ALL, *when_full))),
            ("key", shown(name_of(&FlowKey::ALL, *key))),
            ("failback", failback.and_then(time)),
        ];
        Some((format!("route[{}]", to.first()?), settings))
    }
}

fn link_section(link: &Link) -> Section {
    let Link {
        name,
        interface,
        via,
        nat,
        ipv6_sources,
        capacity,
        target,
        download,
        tokens,
        reserve,
        quota,
        reset_day,
        probe,
        hold_down,
        is_retired: _,
        interface_at: _,
        via_at: _,
        target_at: _,
    } = link;
    let probe = probe.as_ref().map(|Probe { to, interval, timeout, window, loss, delay }| {
        let [interval, timeout] = [interval, timeout].map(|time| format_duration(*time));
        let delay = delay.and_then(time).map_or(String::new(), |delay| format!(", delay {delay}"));
        let to = list(to).unwrap_or("the next hop".to_owned());
        format!(
            "to {to} every {interval}, timeout {timeout}, loss {}% of {window}{delay}",
            (loss * 1e8).round() / 1e6
        )
    });
    let volume =
        |quota: Volume| exactly(quota, Volume::parse(&quota.to_string()), format!("{} B", quota.0));
    let settings = vec![
        (WHOLE, shown(format!("{capacity} on {interface}"))),
        ("interface", shown(interface)),
        ("via", list(via)),
        ("nat", shown(nat)),
        ("ipv6_sources", list(ipv6_sources)),
        ("capacity", rate(*capacity)),
        ("target", rate(*target)),
        ("download", download.and_then(rate)),
        ("tokens", tokens.and_then(shown)),
        ("reserve", shown(reserve)),
        ("quota", quota.and_then(volume)),
        ("reset_day", shown(reset_day)),
        ("probe", probe),
        ("hold_down", time(*hold_down)),
    ];
    (format!("link[{name}]"), settings)
}

fn shown(value: impl Display) -> Option<String> {
    Some(value.to_string())
}

fn list(items: impl IntoIterator<Item = impl Display>) -> Option<String> {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    (!items.is_empty()).then(|| items.join(", "))
}

fn time(time: Duration) -> Option<String> {
    shown(format_duration(time))
}

fn rate(rate: Rate) -> Option<String> {
    let whole =
        |rate: Rate| Rate::from_bits_per_second((rate.bits_per_second() * 1e3).round() / 1e3);
    exactly(
        whole(rate),
        rate.to_string().parse().ok().map(whole),
        format!("{} bit/s", whole(rate).bits_per_second()),
    )
}

/// A quantity's short form, unless that reads back as another and so could hide a change.
fn exactly<T: Display + PartialEq>(
    quantity: T,
    read_back: Option<T>,
    long: String,
) -> Option<String> {
    if read_back.is_some_and(|read| read == quantity) { shown(quantity) } else { Some(long) }
}
