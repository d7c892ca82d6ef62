//! What `sapor init` decides, on hosts that are only described.

mod firewalls;
mod hosts;
mod mwan3;

use sapor_core::config::Config;
use sapor_core::setup::{Answers, DefaultRoute, Interface, Proposal, Survey, steps};

/// A host of interfaces that are parted by semicolons. Each is a name, and then addresses and words such as
/// `kind=ppp`, or `default=100` and `default6=100` for routes with that metric.
fn host(interfaces: &str) -> Survey {
    let interface = |text: &str| {
        let mut words = text.split_whitespace();
        let name = words.next().unwrap().to_owned();
        let mut own =
            Interface { name, is_ethernet: true, is_running: true, ..Interface::default() };
        for word in words {
            let route = |metric: &str, via: &str| {
                let via = own.is_ethernet.then(|| via.parse().unwrap());
                Some(DefaultRoute {
                    metric: metric.parse().unwrap(),
                    via,
                    ..DefaultRoute::default()
                })
            };
            match word.split_once('=').unwrap_or((word, "")) {
                ("default", metric) => own.defaults[0] = route(metric, "198.18.9.9"),
                ("default6", metric) => own.defaults[1] = route(metric, "fe80::1"),
                ("kind", kind) => own.kind = Some(kind.to_owned()),
                ("port", owner) => own.controller = Some(owner.to_owned()),
                ("router", address) => own.router = Some(address.parse().unwrap()),
                ("raw", _) => own.is_ethernet = false,
                ("down", _) => own.is_running = false,
                ("dhcp", _) => own.is_leased = true,
                (address, _) => own.addresses.push(address.parse().unwrap()),
            }
        }
        own
    };
    Survey {
        interfaces: interfaces.split(';').map(interface).collect(),
        ruleset: Some(String::new()),
        saved_ruleset: "/etc/nftables.conf".to_owned(),
        ..Survey::default()
    }
}

const HOME: &str =
    "lan0 198.18.0.1/24; wan0 198.18.1.1/24 default=100; wan1 198.18.2.1/24 default=200";

fn speeds(names: &str) -> Answers {
    let speed = |name: &str| (name.to_owned(), "50Mbit/10Mbit".parse().unwrap());
    Answers { speeds: names.split_whitespace().map(speed).collect(), ..Answers::default() }
}

#[track_caller]
fn configured(survey: &Survey, answers: &Answers) -> Config {
    Proposal::new(survey, answers, None).unwrap().file().unwrap().1
}

/// The LAN, and the first route's links by tier.
fn shape(config: &Config) -> String {
    let tier =
        |tier: &[_]| Vec::from_iter(tier.iter().map(|&link| &*config.link(link).name)).join("+");
    let tiers: Vec<String> = config.routes()[0].tiers().map(tier).collect();
    format!("{} -> {}", config.forwarder().interfaces.join(" "), tiers.join(" "))
}

fn commands(survey: &Survey, answers: &Answers) -> Vec<String> {
    let steps = steps(survey, &configured(survey, answers), &[]);
    steps.into_iter().flat_map(|step| step.commands).collect()
}
