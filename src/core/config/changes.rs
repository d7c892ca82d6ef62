//! What differs between two configurations, setting by setting, as they take effect: a default that is
//! written out, or a rate spelt another way, is no change.

use std::fmt::{self, Display};

use ahash::HashMap;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::setting::{Setting, Show};
use super::tables::Metrics;
use super::{Config, Route};

/// One difference. The field names are those of `sapor reload --json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Change {
    setting: String,
    from: Option<String>,
    to: Option<String>,
    #[serde(skip)]
    pub(super) needs_restart: bool,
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

/// The settings of one table.
struct Section {
    name: String,
    /// What is said of a link or a route that comes or goes as a whole.
    whole: Option<String>,
    settings: Vec<Setting>,
}

impl Section {
    fn new(name: impl Into<String>, settings: Vec<Setting>) -> Self {
        Self { name: name.into(), whole: None, settings }
    }

    /// Shows a key whose effect depends on another table.
    fn with(mut self, key: &str, value: Option<String>) -> Self {
        if let Some(setting) = self.settings.iter_mut().find(|setting| setting.key == key) {
            setting.value = value;
        }
        self
    }

    fn as_change(&self, from: Option<String>, to: Option<String>) -> Change {
        Change { setting: self.name.clone(), from, to, needs_restart: false }
    }

    /// A table that is absent has no settings.
    fn changes_to(&self, new: &Self) -> Vec<Change> {
        let settings = if new.settings.is_empty() { &self.settings } else { &new.settings };
        let changes =
            settings.iter().enumerate().map(|(at, &Setting { key, needs_restart, .. })| {
                let [from, to] = [self, new].map(|section| section.settings.get(at)?.value.clone());
                Change { setting: format!("{}.{key}", self.name), from, to, needs_restart }
            });
        changes.filter(|change| change.from != change.to).collect()
    }
}

impl Config {
    /// What `new` has otherwise.
    pub(super) fn changes_to(&self, new: &Self) -> Vec<Change> {
        let old = self.sections();
        let mut unmatched: HashMap<&String, _> = old.iter().map(|old| (&old.name, old)).collect();
        let mut changes = Vec::new();
        for new in new.sections() {
            match unmatched.remove(&new.name) {
                Some(old) => changes.extend(old.changes_to(&new)),
                None => changes.push(new.as_change(None, new.whole.clone())),
            }
        }
        let gone = old.iter().filter(|old| unmatched.contains_key(&old.name));
        changes.extend(gone.map(|old| old.as_change(old.whole.clone(), None)));
        changes
    }

    fn sections(&self) -> Vec<Section> {
        let pin = self.flows.pin.show().filter(|_| !self.pins_by_protocol());
        let mut sections = vec![
            Section::new("forwarder", self.forwarder.settings()),
            Section::new("flows", self.flows.settings()).with("pin", pin),
            Section::new("budget", self.budget.settings()),
            Section::new("metrics", self.metrics.iter().flat_map(Metrics::settings).collect()),
            Section::new("kernel", self.kernel.settings()),
        ];
        sections.extend(self.links_in_use().into_iter().map(|(_, link)| Section {
            name: format!("link[{}]", link.name),
            whole: Some(format!("{} on {}", link.capacity, link.interface)),
            settings: link.settings(),
        }));
        let mut before = "none".to_owned();
        let rules = self.rules().into_iter().map(|(_, rule)| (rule, rule.matches()));
        // A rule that is there twice is of no effect the second time.
        for (rule, matches) in rules.unique_by(|(_, matches)| matches.clone()) {
            let name = format!(
                "rule[{}]",
                rule.name.as_deref().or(matches.as_deref()).unwrap_or_default()
            );
            let mut section = self.route_section(name.clone(), rule);
            section.settings.push(Setting::new("matches", &matches));
            section.settings.push(Setting::new("after", &std::mem::replace(&mut before, name)));
            sections.push(section);
        }
        // Any other route is known by its name, or its first prefix.
        let routes = self.routes.iter().filter(|route| route.conditions.is_none());
        sections.extend(routes.filter_map(|route| {
            let name = route.name.clone().unwrap_or(route.to.first()?.to_string());
            Some(self.route_section(format!("route[{name}]"), route))
        }));
        sections
    }

    fn route_section(&self, name: String, route: &Route) -> Section {
        let links = self.names_of_links(route, ", ");
        let whole = Some(format!("by {links}"));
        Section { name, whole, settings: route.settings() }.with("links", Some(links))
    }
}
