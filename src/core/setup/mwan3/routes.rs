//! The translated rules as sapor's routes.

use itertools::Itertools;

use super::differences::Differences;
use super::policies::Policies;
use super::rules::Rule;
use crate::setup::draft::Route;
use crate::wire::Family;

const MAX_PIN: u32 = 7 * 24 * 3600;

/// The families of a rule are joined where they have the same links.
pub(super) fn of(rules: &[Rule<'_>], policies: &Policies) -> Vec<Route> {
    let has_both = Family::BOTH.iter().all(|&family| policies.main(family).is_present);
    let each = rules.iter().map(|rule| route(rule, has_both));
    let mut routes: Vec<Route> = Vec::new();
    for route in each.sorted_by_key(|route| !route.is_rule()) {
        let is_twin = |last: &&mut Route| {
            last.name == route.name
                && last.tiers == route.tiers
                && last.is_rule() == route.is_rule()
        };
        match routes.last_mut().filter(is_twin) {
            Some(twin) => {
                twin.from.extend(route.from);
                twin.to.extend(route.to);
            }
            None => routes.push(route),
        }
    }
    make_names_valid(&mut routes);
    routes
}

/// A plain route is found by its prefix and not in order, and cannot refuse. So one stands only for a rule that gives
/// all of its family a link.
fn route(rule: &Rule<'_>, has_both_families: bool) -> Route {
    let (mut route, everything) = (rule.route.clone(), rule.family.everything());
    if rule.takes_all() && !route.tiers.is_empty() {
        return Route { from: Vec::new(), to: vec![everything], ..route };
    }
    if !route.is_rule() {
        route.from.push(everything);
    }
    // Without either, a rule would hold for both families.
    if route.to.is_empty() && (route.from.is_empty() || has_both_families) {
        route.to.push(everything);
    }
    route
}

/// The two families of a rule need a name each, and digits alone would read as a rule's number.
fn make_names_valid(routes: &mut [Route]) {
    let counts = routes.iter().filter_map(|route| route.name.clone()).counts();
    for Route { name, from, to, .. } in routes {
        let Some(name) = name else { continue };
        if let Some(prefix) = from.iter().chain(&*to).next().filter(|_| counts[name] > 1) {
            *name += &format!(" IPv{}", Family::of(prefix.addr()).version());
        } else if name.bytes().all(|byte| byte.is_ascii_digit()) {
            name.insert(0, '#');
        }
    }
}

/// The one timeout of all sticky rules, in seconds.
pub(super) fn pin(rules: &[Rule<'_>], differences: &mut Differences) -> Option<u32> {
    let sticky = rules.iter().filter(|rule| rule.route.is_sticky);
    let mut timeouts = sticky.map(|rule| rule.timeout);
    let pin = timeouts.clone().max()?.clamp(1, MAX_PIN);
    if timeouts.any(|own| own != pin) {
        differences.of_all(format!("all sticky rules have one timeout, of {pin} s"));
    }
    Some(pin)
}
