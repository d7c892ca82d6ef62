//! What a host still needs before a configuration forwards on it.

use std::net::IpAddr;

use itertools::Itertools;

use super::firewall;
use super::survey::{DefaultRoute, Interface, Step, Survey, System};
use crate::config::{Config, Link, Problem, Remedy};
use crate::text::for_shell;
use crate::wire::Family;

/// Where the service looks for its configuration.
pub const USUAL_PATH: &str = "/etc/sapor/sapor.toml";
const SETTINGS: &str = "/etc/sysctl.d";
const NETWORKD: &str = "/etc/systemd/networkd.conf.d";
/// How far a new default route's metric is above the others'.
const METRIC_STEP: u32 = 100;

/// In the order in which to take them. `problems` are those that `check` finds.
pub fn steps(survey: &Survey, config: &Config, problems: &[Problem]) -> Vec<Step> {
    let mut steps = problems.iter().filter_map(|problem| mend(survey, problem)).collect_vec();
    steps.extend(settings(problems));
    steps.extend(default_routes(survey, config));
    steps.extend(ipv6_default_routes(survey, config));
    steps.extend(firewall::steps(survey, config));
    if survey.networkd_removes_routes {
        let why =
            "Keep systemd-networkd from removing sapor's routes and rules whenever it restarts";
        let lines = ["[Network]", "ManageForeignRoutes=no", "ManageForeignRoutingPolicyRules=no"];
        steps.push(Step::new(why, [append(NETWORKD, "sapor.conf", lines)]));
    }
    if survey.has_mwan3 {
        let command = "/etc/init.d/mwan3 stop; /etc/init.d/mwan3 disable".to_owned();
        steps.push(Step::new("Stop mwan3, as both would route the same connections", [command]));
    }
    steps
}

fn append<'a>(directory: &str, file: &str, lines: impl IntoIterator<Item = &'a str>) -> String {
    let lines = lines.into_iter().map(for_shell).join(" ");
    format!("mkdir -p {directory} && printf '%s\\n' {lines} >>{directory}/{file}")
}

/// For a problem that no setting mends.
fn mend(survey: &Survey, Problem { cause, hint, remedy, .. }: &Problem) -> Option<Step> {
    Some(match remedy {
        Some(Remedy::Settings(_)) => return None,
        Some(Remedy::Package(name)) => {
            let command = match survey.system {
                System::OpenWrt => format!("apk add {name} || opkg install {name}"),
                _ => format!("apt-get install {name}"),
            };
            Step::new(
                format!("Install {name}, as {cause}; `sapor init` can then read the firewall"),
                [command],
            )
        }
        Some(Remedy::Command(command)) => {
            Step::new(format!("Mend this: {cause}"), [command.clone()])
        }
        None => Step::new(format!("Mend this: {cause}; {hint}"), []),
    })
}

/// One step for all the others.
fn settings(problems: &[Problem]) -> Option<Step> {
    let each = problems.iter().filter_map(|problem| match &problem.remedy {
        Some(Remedy::Settings(lines)) => Some((&*problem.cause, lines)),
        _ => None,
    });
    // One setting may mend several interfaces.
    let (causes, lines): (Vec<_>, Vec<_>) = each.unique_by(|&(_, lines)| lines).unzip();
    causes.first()?;
    let save = append(SETTINGS, "90-sapor.conf", lines.into_iter().flatten().map(String::as_str));
    let load = format!("sysctl -p {SETTINGS}/90-sapor.conf");
    Some(Step::new(format!("Change these settings, as {}", causes.join(", and ")), [save, load]))
}

/// The last step, for a configuration at this path.
pub fn start(survey: &Survey, path: &str) -> Step {
    let is_served = survey.has_service && path == USUAL_PATH;
    let path = for_shell(path);
    let start = match survey.system {
        System::Systemd if is_served => "systemctl enable --now sapor".to_owned(),
        System::OpenWrt if is_served => {
            "/etc/init.d/sapor enable && /etc/init.d/sapor start".to_owned()
        }
        _ => format!("sapor run {path}"),
    };
    Step::new("Check it and start it", [format!("sapor check {path} && {start}")])
}

/// Each link needs an IPv4 default route. The router's own connections take the best, so a metered link's must be
/// worse than a free one's.
fn default_routes(survey: &Survey, config: &Config) -> Vec<Step> {
    let links = config
        .links()
        .iter()
        .filter(|link| !survey.addresses(&link.interface, Family::V4).is_empty());
    let metric = |link: &Link| survey.metric(&link.interface, Family::V4);
    // A route that is added here comes after all that are there.
    let best_free = links
        .clone()
        .filter(|link| !link.is_metered())
        .map(|link| metric(link).unwrap_or(u32::MAX))
        .min();
    let needs_one =
        |link: &&Link| metric(link).is_none_or(|own| link.is_metered() && Some(own) <= best_free);
    let mut last = survey.metrics(Family::V4).max().unwrap_or(0);
    let step = |link: &Link| {
        let interface = survey.named(&link.interface)?;
        last = last.saturating_add(METRIC_STEP);
        let new = DefaultRoute { metric: last, via: link.via.first().copied() };
        Some(match interface.defaults[0] {
            None => add_route(survey, interface, new),
            Some(old) => demote_route(survey, interface, old, new.metric),
        })
    };
    links.filter(needs_one).sorted_by_key(|link| link.is_metered()).filter_map(step).collect()
}

/// The same for IPv6, whose routes mostly come from advertisements, and so would not stay where a command put them.
fn ipv6_default_routes(survey: &Survey, config: &Config) -> Vec<Step> {
    let metric = |link: &Link| survey.metric(&link.interface, Family::V6);
    let best_free =
        config.links().iter().filter(|link| !link.is_metered()).filter_map(metric).min();
    let comes_first =
        |link: &&Link| link.is_metered() && metric(link).is_some_and(|own| Some(own) <= best_free);
    let last = survey.metrics(Family::V6).max().unwrap_or(0).saturating_add(METRIC_STEP);
    let step = |Link { interface, .. }: &Link| {
        Step::new(
            format!(
                "Put the IPv6 default route of {interface} last, as it is metered and the router's own connections take the best: give it the metric {last} in your network's configuration"
            ),
            [],
        )
    };
    config.links().iter().filter(comes_first).map(step).collect()
}

fn add_route(survey: &Survey, interface: &Interface, route: DefaultRoute) -> Step {
    let Interface { name, is_running, .. } = interface;
    let setting = metric_setting(survey, interface, route.metric);
    let raise = (!is_running).then(|| format!("ip link set dev {} up", for_shell(name)));
    let why =
        format!("Give {name} a default route. To make it last, set its gateway and {setting}");
    Step::new(why, raise.into_iter().chain([ip_route("add", name, route)]))
}

fn demote_route(survey: &Survey, interface: &Interface, old: DefaultRoute, metric: u32) -> Step {
    let (name, setting) = (&interface.name, metric_setting(survey, interface, metric));
    let why = format!(
        "Put the default route of {name} last, as it is metered and the router's own connections take the best"
    );
    // They may be the next hops of one route, which `ip route del` would remove whole.
    if survey.metrics(Family::V4).filter(|&own| own == old.metric).count() > 1 {
        return Step::new(
            format!(
                "{why}. It shares its metric now, so give it a route of its own: set {setting}"
            ),
            [],
        );
    }
    let commands =
        [ip_route("add", name, DefaultRoute { metric, ..old }), ip_route("del", name, old)];
    Step::new(format!("{why}. To make it last, set {setting}"), [commands.join(" && ")])
}

fn ip_route(verb: &str, interface: &str, DefaultRoute { metric, via }: DefaultRoute) -> String {
    let via = match via {
        Some(IpAddr::V4(via)) => format!("via {via} "),
        Some(IpAddr::V6(via)) => format!("via inet6 {via} "),
        None => String::new(),
    };
    format!("ip route {verb} default {via}dev {} metric {metric}", for_shell(interface))
}

/// Where the network's configuration has a route's metric.
fn metric_setting(survey: &Survey, interface: &Interface, metric: u32) -> String {
    match (survey.system, interface.kind.as_deref()) {
        (System::OpenWrt, _) => format!("`option metric {metric}` in /etc/config/network"),
        (_, Some("ppp")) => {
            format!("`defaultroute` and `defaultroute-metric {metric}` among pppd's options")
        }
        _ => format!(
            "`metric {metric}` in /etc/network/interfaces, `RouteMetric={metric}` for systemd-networkd, or `ipv4.route-metric {metric}` for NetworkManager"
        ),
    }
}
