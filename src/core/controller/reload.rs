//! What a change of routes means for running flows.

use anyhow::{Result, ensure};

use crate::config::{Config, FlowKey};
use crate::engine::{Classifier, Match};
use crate::wire::Family;

/// Refuses what would give running flows other keys, and so other links.
pub(super) fn ensure_same_keys(old: &Config, new: &Config) -> Result<()> {
    let classifiers = [old, new].map(Classifier::new);
    let is_same =
        |a: Match, b: Match| a.key == b.key && (a.key != FlowKey::Source || a.route == b.route);
    // A destination's route can change only at the start of a prefix, or just past its end.
    for (prefix, _) in old.prefixes().chain(new.prefixes()) {
        let (family, first) = Family::split(prefix.network());
        let (_, last) = Family::split(prefix.broadcast());
        for address in [first, last.saturating_add(1)] {
            let [before, after] = classifiers.each_ref().map(|one| one.route_to(family, address));
            ensure!(
                before.zip(after).is_none_or(|(before, after)| is_same(before, after)),
                "a change of `key`, or of a route keyed by source, needs a restart: the running flows of the route to {prefix} would lose their links"
            );
        }
    }
    Ok(())
}

/// Whether the same rules, in the same order, have the same links.
pub(crate) fn has_same_rules(old: &Config, new: &Config) -> bool {
    let [old, new] = [old, new].map(|config| {
        config.rules().into_iter().map(|(_, rule)| (&rule.conditions, &rule.to, &rule.links))
    });
    old.eq(new)
}
