//! The steps that put a host's default routes in order. Each link needs one in IPv4. The router's own connections
//! take the best, so a metered link's must be worse than every free one's.

use itertools::Itertools;

use super::shell::sysctl;
use super::survey::{DefaultRoute, Interface, RouteKind, Step, Survey, System};
use crate::config::{Config, Link};
use crate::text::for_shell;
use crate::wire::Family;

/// How far a new default route's metric is above the others'.
const METRIC_STEP: u32 = 100;

pub(super) fn steps(survey: &Survey, config: &Config, family: Family) -> Vec<Step> {
    let metric = |link: &Link| survey.metric(&link.interface, family);
    let links = config.links().iter().filter(|link| match family {
        Family::V4 => !survey.addresses(&link.interface, family).is_empty(),
        Family::V6 => metric(link).is_some(),
    });
    // A route that is added here comes after all that are there.
    let free = links.clone().filter(|link| !link.is_metered());
    let worst_free = free.map(|link| metric(link).unwrap_or(u32::MAX)).max();
    let needs_one =
        |link: &&Link| metric(link).is_none_or(|own| link.is_metered() && Some(own) <= worst_free);
    let mut routes = Routes { survey: survey.clone(), family };
    let links = links.filter(needs_one).sorted_by_key(|link| link.is_metered());
    links.filter_map(|link| routes.put_last(link)).collect()
}

/// Those of one family, as they are after the steps so far.
struct Routes {
    survey: Survey,
    family: Family,
}

impl Routes {
    fn put_last(&mut self, link: &Link) -> Option<Step> {
        let last = self.survey.metrics(self.family).max().unwrap_or(0);
        let mut above = (1..=METRIC_STEP).rev().map(|step| last.saturating_add(step));
        let metric = above.find(|own| !self.survey.taken_metrics.contains(own)).unwrap_or(u32::MAX);
        let interface = self.survey.interfaces.iter_mut().find(|own| own.name == link.interface)?;
        let old = interface.defaults[self.family as usize];
        let first = DefaultRoute { via: link.via.first().copied(), ..DefaultRoute::default() };
        let new = DefaultRoute { metric, kind: RouteKind::Plain, ..old.unwrap_or(first) };
        interface.defaults[self.family as usize] = Some(new);
        let interface = &interface.clone();
        Some(old.map_or_else(|| self.add(interface, new), |old| self.demote(interface, old, new)))
    }

    fn add(&self, interface: &Interface, route: DefaultRoute) -> Step {
        let Interface { name, is_running, .. } = interface;
        let setting = self.metric_setting(interface, route.metric);
        let raise = (!is_running).then(|| format!("ip link set dev {} up", for_shell(name)));
        let why =
            format!("Give {name} a default route. To make it last, set its gateway and {setting}");
        Step::new(why, raise.into_iter().chain([self.command("add", name, route)]))
    }

    fn demote(&self, interface: &Interface, old: DefaultRoute, new: DefaultRoute) -> Step {
        let (name, setting) = (&interface.name, self.metric_setting(interface, new.metric));
        let why = format!(
            "Put the IPv{} default route of {name} last, as it is metered and the router's own connections take the best",
            self.family.version()
        );
        let staying = self.next_hops(old.metric);
        let removal = match old.kind {
            RouteKind::Advertised => {
                let line = format!("net/ipv6/conf/{name}/ra_defrtr_metric = {}", new.metric);
                return Step::new(
                    format!("{why}. This holds from its next advertisement"),
                    sysctl([&*line]),
                );
            }
            RouteKind::Other => {
                return Step::new(format!("{why}: set {setting}"), []);
            }
            // In IPv4, `del` would remove all its next hops.
            RouteKind::Multipath if self.family == Family::V4 && !staying.is_empty() => {
                format!("ip route replace default metric {} {staying}", old.metric)
            }
            RouteKind::Multipath | RouteKind::Plain => self.command("del", name, old),
        };
        let command = format!("{} && {removal}", self.command("add", name, new));
        Step::new(format!("{why}. To make it last, set {setting}"), [command])
    }

    /// Those of the multipath route with a metric, as `ip` takes them.
    fn next_hops(&self, metric: u32) -> String {
        let hop = |own: &Interface| {
            let route = own.defaults[self.family as usize]?;
            let is_its = route.metric == metric && route.kind == RouteKind::Multipath;
            is_its.then(|| format!("nexthop {}", self.way(&own.name, route)))
        };
        self.survey.interfaces.iter().filter_map(hop).join(" ")
    }

    fn way(&self, interface: &str, route: DefaultRoute) -> String {
        let via = route.via.map_or(String::new(), |via| format!("via {via} "));
        let source = route.source.map_or(String::new(), |source| format!(" src {source}"));
        let onlink = if route.is_onlink { " onlink" } else { "" };
        format!("{via}dev {}{source}{onlink}", for_shell(interface))
    }

    fn command(&self, verb: &str, interface: &str, route: DefaultRoute) -> String {
        let ip = ["ip", "ip -6"][self.family as usize];
        format!("{ip} route {verb} default {} metric {}", self.way(interface, route), route.metric)
    }

    /// Where the network's configuration has a route's metric.
    fn metric_setting(&self, interface: &Interface, metric: u32) -> String {
        let version = self.family.version();
        match (self.survey.system, interface.kind.as_deref()) {
            (System::OpenWrt, _) => format!("`option metric {metric}` in /etc/config/network"),
            (_, Some("ppp")) if self.family == Family::V4 => {
                format!("`defaultroute` and `defaultroute-metric {metric}` among pppd's options")
            }
            _ => format!(
                "`metric {metric}` in /etc/network/interfaces, `RouteMetric={metric}` for systemd-networkd, or `ipv{version}.route-metric {metric}` for NetworkManager"
            ),
        }
    }
}
