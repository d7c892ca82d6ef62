//! A configuration from a program, for a simulation.

use std::fmt::Write;

use super::{Config, Error, Policy, Rule, name_of};
use crate::units::Rate;

/// Makes a [`Config`] with one route, to every destination, over its links in the order that they are added.
/// The interfaces and next hops are made up. For any other setting, parse a text.
///
/// ```
/// use sapor::config::{Builder, Rule};
///
/// let config = Builder::default()
///     .link("fibre", "20Mbit".parse()?, "100Mbit".parse()?)
///     .target(0.7)
///     .link("lte", "10Mbit".parse()?, "30Mbit".parse()?)
///     .rule(Rule::Paper)
///     .build()?;
/// assert_eq!(config.links()[0].target.to_string(), "14 Mbit/s");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Builder {
    rule: Option<Rule>,
    policy: Option<Policy>,
    /// The links' names in quotes, and their tables.
    names: Vec<String>,
    links: String,
}

impl Builder {
    /// Adds a link that can send `capacity` and receive `download`.
    pub fn link(mut self, name: &str, capacity: Rate, download: Rate) -> Self {
        let number = self.names.len();
        // A JSON string is a TOML string too.
        let name = serde_json::Value::from(name).to_string();
        let [capacity, download] = [capacity, download].map(Rate::bits_per_second);
        let _ = write!(
            self.links,
            "[[link]]\nname = {name}\ninterface = 'wan{number}'\nvia = ['198.18.{number}.2', 'fd00:{number}::2']\n\
             capacity = '{capacity}bit'\ndownload = '{download}bit'\n"
        );
        self.names.push(name);
        self
    }

    /// Sets the target of the link that was added last, as a share of its capacity. The default is 0.8.
    pub fn target(mut self, share: f64) -> Self {
        let _ = writeln!(self.links, "target = '{}%'", share * 100.0);
        self
    }

    /// Gives the link that was added last a fixed budget of so many flows.
    pub fn tokens(mut self, tokens: u32) -> Self {
        let _ = writeln!(self.links, "tokens = {tokens}");
        self
    }

    /// Sets the rule by which budgets follow the load.
    pub fn rule(self, rule: Rule) -> Self {
        Self { rule: Some(rule), ..self }
    }

    /// Sets the route's policy.
    pub fn policy(self, policy: Policy) -> Self {
        Self { policy: Some(policy), ..self }
    }

    /// Checks it as a file would be checked.
    pub fn build(&self) -> Result<Config, Error> {
        let rule = name_of(&Rule::ALL, self.rule.unwrap_or(Rule::Sustained));
        let policy = self.policy.unwrap_or(Policy::Ordered).name();
        let links = &self.links;
        let names = self.names.join(", ");
        let route = format!(
            "[[route]]\nto = ['0.0.0.0/0', '::/0']\nlinks = [{names}]\npolicy = '{policy}'"
        );
        format!("budget.rule = '{rule}'\n{links}{route}").parse()
    }
}
