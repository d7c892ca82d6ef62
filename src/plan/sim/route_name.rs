//! How a simulation's results say which route a figure is of.

use sapor_core::config::Config;
use serde::Serialize;

/// What a route is known by.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct RouteName {
    /// Its place in the configuration, from 1.
    #[serde(skip)]
    pub number: usize,
    /// Its first prefix.
    pub to: String,
    /// Its number among the rules, if it is one.
    pub rule: Option<u16>,
    /// Its name, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
}

impl RouteName {
    pub(super) fn of(config: &Config, position: usize) -> Self {
        let route = &config.routes()[position];
        Self {
            number: position + 1,
            to: route.to[0].to_string(),
            rule: route.rule(),
            name: route.name.clone(),
        }
    }
}
