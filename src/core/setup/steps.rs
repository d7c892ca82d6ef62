//! What a host still needs before a configuration forwards on it.

use itertools::Itertools;

use super::firewall;
use super::survey::{Step, Survey, System};
use crate::config::{Config, Link, Problem, Remedy};
use crate::text::for_shell;
use crate::wire::Family;

/// Where the service looks for its configuration.
pub const USUAL_PATH: &str = "/etc/sapor/sapor.toml";
const SETTINGS: &str = "/etc/sysctl.d/90-sapor.conf";
const NETWORKD: &str = "/etc/systemd/networkd.conf.d";
/// How far a new default route's metric is above the others'.
const METRIC_STEP: u32 = 100;

fn step(why: impl Into<String>, commands: impl IntoIterator<Item = String>) -> Step {
    Step { why: why.into(), commands: commands.into_iter().collect() }
}

/// In the order in which to take them. `problems` are those that `check` finds.
pub fn steps(survey: &Survey, config: &Config, problems: &[Problem]) -> Vec<Step> {
    let mut steps = Vec::new();
    let (mut causes, mut settings) = (Vec::new(), Vec::new());
    for Problem { cause, hint, remedy, .. } in problems {
        match remedy {
            // One setting may mend several interfaces.
            Some(Remedy::Settings(own)) if own.iter().all(|line| settings.contains(&line)) => {}
            Some(Remedy::Settings(own)) => {
                causes.push(cause);
                settings.extend(own);
            }
            Some(Remedy::Package(name)) => {
                let command = match survey.system {
                    System::OpenWrt => format!("apk add {name} || opkg install {name}"),
                    _ => format!("apt-get install {name}"),
                };
                steps.push(step(
                    format!("Install {name}, as {cause}; `sapor init` can then read the firewall"),
                    [command],
                ));
            }
            Some(Remedy::Command(command)) => {
                steps.push(step(format!("Mend this: {cause}"), [command.clone()]))
            }
            None => steps.push(step(format!("Mend this: {cause}; {hint}"), [])),
        }
    }
    if !settings.is_empty() {
        let lines = settings.into_iter().map(|line| for_shell(line)).join(" ");
        let commands = [
            format!("mkdir -p /etc/sysctl.d && printf '%s\\n' {lines} >>{SETTINGS}"),
            format!("sysctl -p {SETTINGS}"),
        ];
        steps.push(step(
            format!("Change these settings, as {}", causes.into_iter().join(", and ")),
            commands,
        ));
    }
    steps.extend(default_routes(survey, config));
    steps.extend(firewall::steps(survey, config));
    if survey.has_jealous_networkd {
        let lines = "'[Network]' ManageForeignRoutes=no ManageForeignRoutingPolicyRules=no";
        let command =
            format!("mkdir -p {NETWORKD} && printf '%s\\n' {lines} >>{NETWORKD}/sapor.conf");
        steps.push(step(
            "Keep systemd-networkd from removing sapor's routes and rules whenever it restarts",
            [command],
        ));
    }
    if survey.has_mwan3 {
        let command = "/etc/init.d/mwan3 stop; /etc/init.d/mwan3 disable".to_owned();
        steps.push(step("Stop mwan3, as both would route the same connections", [command]));
    }
    steps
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
    step("Check it and start it", [format!("sapor check {path} && {start}")])
}

/// Each link needs an IPv4 default route, and the router's own connections take the best.
fn default_routes(survey: &Survey, config: &Config) -> Vec<Step> {
    let default = |link: &Link| survey.default_by(&link.interface, Family::V4);
    let metrics = survey.interfaces.iter().filter_map(|own| own.defaults[0]).map(|own| own.metric);
    let mut metric = metrics.max().unwrap_or(0);
    // What is metered comes after the links that had a route, and those that are given one here.
    let free = config.links().iter().filter(|link| !link.is_metered());
    let free = free.filter(|link| !survey.addresses(&link.interface, Family::V4).is_empty());
    let best_free = free.map(|link| default(link).map_or(u32::MAX, |own| own.metric)).min();
    let mut steps = Vec::new();
    for link @ Link { interface, .. } in
        config.links().iter().sorted_by_key(|link| link.is_metered())
    {
        let old = default(link);
        let is_too_good =
            link.is_metered() && old.zip(best_free).is_some_and(|(old, free)| old.metric < free);
        if survey.addresses(interface, Family::V4).is_empty() || (old.is_some() && !is_too_good) {
            continue;
        }
        metric = metric.saturating_add(METRIC_STEP);
        let via = old.map_or(link.via.first().copied(), |old| old.via);
        let family = if via.is_some_and(|via| via.is_ipv6()) { "inet6 " } else { "" };
        let via = via.map_or(String::new(), |via| format!("via {family}{via} "));
        let route = |verb: &str, metric: u32| {
            format!("ip route {verb} default {via}dev {} metric {metric}", for_shell(interface))
        };
        let lasting = match (
            survey.system,
            survey.named(interface).and_then(|own| own.kind.as_deref()),
        ) {
            (System::OpenWrt, _) => format!("`option metric {metric}` in /etc/config/network"),
            (_, Some("ppp")) => {
                format!("`defaultroute` and `defaultroute-metric {metric}` among pppd's options")
            }
            _ => format!(
                "`metric {metric}` in /etc/network/interfaces, `RouteMetric={metric}` for systemd-networkd, or `ipv4.route-metric {metric}` for NetworkManager"
            ),
        };
        let is_down = survey.named(interface).is_some_and(|own| !own.is_running);
        let raise = is_down.then(|| format!("ip link set dev {} up", for_shell(interface)));
        steps.push(match old {
            None => step(format!("Give {interface} a default route. To make it last, set its gateway and {lasting}"), raise.into_iter().chain([route("add", metric)])),
            Some(old) => step(
                format!("Put the default route of {interface} last, as it is metered and the router's own connections take the best. To make it last, set {lasting}"),
                [format!("{} && {}", route("add", metric), route("del", old.metric))],
            ),
        });
    }
    steps
}
