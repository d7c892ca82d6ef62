//! A new file, arranged to take over from the configuration that is running.
//!
//! A flow knows its link by position, and so does one keyed by source, or placed by a rule, its route. So in the running
//! configuration these keep their positions whatever a file's order. What a file drops stays as a place
//! holder: a *retired* link, which carries no family, or a route without prefixes.

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use itertools::Itertools;

use super::{Change, Config, FlowKey, Io, Link, LinkId, MAX_LINKS, Route};

/// What a reload comes to.
pub struct ReloadPlan {
    /// The file, with its links and routes in their running positions.
    pub config: Config,
    /// The links that have not had their positions before.
    pub added_links: Vec<LinkId>,
    pub changes: Vec<Change>,
}

impl Config {
    /// Arranges `file`, or says what of it needs a restart. `is_empty` says whether a link has no flows.
    pub(crate) fn plan_reload(
        &self,
        file: &Self,
        is_empty: impl Fn(LinkId) -> bool,
    ) -> Result<ReloadPlan> {
        // The back end was settled at the start.
        let is_settled = (file.forwarder.io, self.forwarder.io) == (Io::Auto, Io::Kernel);
        let settled = is_settled.then(|| file.on_kernel()).transpose()?;
        let file = settled.as_ref().unwrap_or(file);
        let changes = self.changes_to(file);
        let fixed = changes.iter().filter(|change| change.needs_restart);
        let fixed: String = fixed.map(|change| format!("\n  {change}")).collect();
        ensure!(fixed.is_empty(), "these settings need a restart:{fixed}");

        let retire =
            |link: &Link| Link { via: Vec::new(), probe: None, is_retired: true, ..link.clone() };
        let mut links: Vec<Link> = self.links.iter().map(retire).collect();
        let mut added_links = Vec::new();
        let gone = self.numbered_links().filter(|(_, old)| file.link_named(&old.name).is_none());
        let mut vacant = gone.filter(|&(id, old)| old.is_retired && is_empty(id)).map(|(id, _)| id);
        let mut positions = Vec::new();
        for link in &file.links {
            let known = self.link_named(&link.name);
            let next = (links.len() < MAX_LINKS).then(|| LinkId::new(links.len() as u8));
            let position = known.or(next).or_else(|| vacant.next()).with_context(|| {
                format!("adding the link {} needs a restart, or a reload of its own once removed links have lost their flows", link.name)
            })?;
            put(&mut links, position.index(), link.clone());
            added_links.extend(known.is_none().then_some(position));
            positions.push(position);
        }
        let routes = file.routes.iter().map(|route| Route {
            links: route.links.iter().map(|link| positions[link.index()]).collect(),
            ..route.clone()
        });
        let config = Self { links, routes: self.arrange(routes.collect())?, ..file.clone() };
        Ok(ReloadPlan { config, added_links, changes })
    }

    /// A route keyed by source follows the one that had a prefix of its. A rule follows the one that matched the
    /// same, or else one that is gone and had the same links; but flows that share a key must not stay on a link that
    /// their rule has lost. A new one takes a number that no other ever had, as flows may still bear it. The other
    /// routes fill the gaps.
    fn arrange(&self, mut new: Vec<Route>) -> Result<Vec<Route>> {
        let exactly = |route: &Route| match route.matches() {
            Some(matches) => vec![format!("{matches} {:?}", route.key)],
            None if route.key == FlowKey::Source => route.to.iter().map(IpNet::to_string).collect(),
            None => Vec::new(),
        };
        let by_links = |route: &Route| {
            Vec::from_iter(route.rule().map(|_| format!("{:?} {:?}", route.links, route.key)))
        };
        let vacate = |route: &Route| Route { to: Vec::new(), conditions: None, ..route.clone() };
        let mut routes: Vec<Route> = self.routes.iter().map(vacate).collect();
        for names in [&exactly as &dyn Fn(&Route) -> Vec<String>, &by_links] {
            let numbered =
                |(number, route)| names(route).into_iter().map(move |name| (name, number));
            let numbers = self.routes.iter().enumerate().flat_map(numbered).into_group_map();
            new.retain(|route| {
                let shares_keys = route.rule().is_some() && route.key != FlowKey::Flow;
                let keeps_links = |old: &Route| old.links.iter().all(|id| route.links.contains(id));
                let may_follow =
                    |old: &Route| old.to.is_empty() && (!shares_keys || keeps_links(old));
                let names = names(route);
                let mut earlier = names.iter().filter_map(|name| numbers.get(name)).flatten();
                let number = earlier.find(|&&number| may_follow(&routes[number]));
                number.map(|&number| routes[number] = route.clone()).is_none()
            });
        }
        let (numbered, others): (Vec<_>, Vec<_>) =
            new.into_iter().partition(|route| !exactly(route).is_empty());
        routes.extend(numbered);
        let gaps = routes.iter().positions(|route| route.to.is_empty()).collect_vec();
        for (number, route) in gaps.into_iter().chain(routes.len()..).zip(others) {
            put(&mut routes, number, route);
        }
        let has_numbers = routes.len() < usize::from(u16::MAX);
        ensure!(has_numbers, "so many routes have come and gone that more need a restart");
        Ok(routes)
    }
}

/// Replaces an item, or adds one just past the end.
fn put<T>(items: &mut Vec<T>, at: usize, item: T) {
    match items.get_mut(at) {
        Some(place) => *place = item,
        None => items.push(item),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Links by name, and routes as `prefix key`, each over the first link.
    fn file(links: impl IntoIterator<Item = impl ToString>, routes: &[&str]) -> Config {
        let links: Vec<String> = links.into_iter().map(|name| name.to_string()).collect();
        let link = |name| {
            format!(
                "[[link]]\nname = '{name}'\ninterface = 'a'\nvia = '198.18.1.2'\ncapacity = '1Gbit'\n"
            )
        };
        let route = |route: &&str| {
            let (to, key) = route.split_once(' ').unwrap();
            format!("[[route]]\nto = '{to}'\nkey = '{key}'\nlinks = '{}'\n", links[0])
        };
        links.iter().map(link).chain(routes.iter().map(route)).collect::<String>().parse().unwrap()
    }

    #[test]
    fn a_link_keeps_its_position_and_gives_it_up_only_when_it_must_and_is_empty() {
        let all = file(0..64, &["0.0.0.0/0 flow"]);
        let routes = ["0.0.0.0/0 flow"];
        let fewer = all.plan_reload(&file((2..64).rev(), &routes), |_| true).unwrap().config;
        assert_eq!((fewer.routes[0].links[0].index(), fewer.links_in_use()[0].0.index()), (63, 63));
        let more = file(2..65, &routes);
        assert!(all.plan_reload(&more, |_| true).is_err());
        assert!(fewer.plan_reload(&more, |_| false).is_err());
        let plan = fewer.plan_reload(&more, |link| link.index() == 1).unwrap();
        assert_eq!(plan.added_links, [LinkId::new(1)]);
        assert_eq!(fewer.plan_reload(&all, |_| false).unwrap().added_links, []);
    }

    #[test]
    fn a_route_keyed_by_source_keeps_its_number() {
        let running = file(["a"], &["198.18.0.0/16 source", "198.19.0.0/16 flow"]);
        let numbers = |routes: &[&str]| -> Vec<_> {
            let next = running.plan_reload(&file(["a"], routes), |_| true).unwrap().config;
            next.prefixes().map(|(prefix, (number, _))| format!("{number} {prefix}")).collect()
        };
        assert_eq!(
            numbers(&["198.19.1.0/24 flow", "198.18.0.0/16 source"]),
            ["0 198.18.0.0/16", "1 198.19.1.0/24"]
        );
        assert_eq!(
            numbers(&["10.0.0.0/8 source", "198.19.0.0/16 flow"]),
            ["0 198.19.0.0/16", "2 10.0.0.0/8"]
        );
    }

    #[test]
    fn a_change_too_small_for_three_digits_shows_and_another_spelling_does_not() {
        let with = |capacity: &str| {
            let text = file(["a"], &["0.0.0.0/0 flow"]).source.text().replace("'1Gbit'", capacity);
            let changes = file(["a"], &["0.0.0.0/0 flow"]).changes_to(&text.parse().unwrap());
            changes.iter().map(Change::to_string).collect::<Vec<_>>()
        };
        assert_eq!(with("'1000 Mbps'\ntarget = '80%'\nprobe = true"), [""; 0]);
        assert_eq!(
            with("'1Gbit'\ntarget = '800.1Mbit'"),
            ["~ link[a].target: 800 Mbit/s -> 800100000 bit/s"]
        );
    }
}
