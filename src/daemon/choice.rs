//! Chooses a back end.

use crate::config::{Config, Io, Problem, name_of};
use crate::host::{Interface, ethtool, system};
use crate::io::xdp;

pub(super) const NO_BPF: &str = "loading BPF needs CAP_BPF, outside any user namespace";

/// A back end, and the reason for it.
#[derive(Clone, Debug)]
pub struct Choice {
    /// Any but `auto`.
    pub io: Io,
    /// The workers that it can keep busy.
    pub workers: usize,
    pub why: String,
}

impl Choice {
    /// The back end's name in the configuration.
    pub fn name(&self) -> &'static str {
        name_of(&Io::ALL, self.io)
    }
}

/// What bears on the choice.
pub(super) struct Facts<'a> {
    may_load_bpf: bool,
    ports: Vec<PortFacts<'a>>,
}

struct PortFacts<'a> {
    interface: &'a Interface,
    /// The queues that can both receive and send.
    queues: usize,
    strips_vlan_tags: bool,
}

impl<'a> Facts<'a> {
    pub fn gather(ports: &'a [Interface]) -> Self {
        let facts = |interface: &'a Interface| {
            let (receive, send) = ethtool::queues(&interface.name);
            let strips_vlan_tags = ethtool::strips_vlan_tags(&interface.name);
            PortFacts { interface, queues: receive.min(send), strips_vlan_tags }
        };
        Self { may_load_bpf: system::may_load_bpf(), ports: ports.iter().map(facts).collect() }
    }

    /// What rules `xdp` out, and what would change that.
    pub fn obstacle(&self, workers: usize) -> Option<(String, String)> {
        if !self.may_load_bpf {
            return Some((NO_BPF.to_owned(), "run it as root".to_owned()));
        }
        let each = self.ports.iter().map(|port| port.queues.div_ceil(workers)).sum::<usize>();
        if each > xdp::MAX_QUEUES {
            let cause =
                format!("a worker would have {each} queues, and the limit is {}", xdp::MAX_QUEUES);
            let remedy = "add workers, or run `ethtool -L INTERFACE combined N`";
            return Some((cause, remedy.to_owned()));
        }
        self.ports.iter().find_map(|port| {
            let Interface { name, mtu, kind, .. } = port.interface;
            let kind = kind.as_deref().unwrap_or_default();
            if ["bridge", "macvlan", "ipvlan", "vlan", "vxlan"].contains(&kind) {
                let cause = format!("{name} is a {kind}, which has no XDP");
                Some((cause, "use the interface beneath it".to_owned()))
            } else if *mtu > xdp::MAX_MTU {
                let cause = format!("the MTU of {name} ({mtu}) does not fit an AF_XDP frame");
                Some((cause, format!("lower it to {}", xdp::MAX_MTU)))
            } else if port.strips_vlan_tags && !port.interface.is_veth() {
                let cause = format!("{name} strips VLAN tags before XDP sees them");
                Some((cause, format!("run `ethtool -K {name} rxvlan off`")))
            } else {
                None
            }
        })
    }
}

pub(super) fn choose(config: &Config, facts: &Facts<'_>) -> Result<Choice, Problem> {
    let workers = config.forwarder().workers;
    let packet = |why: String| Ok(Choice { io: Io::Packet, workers, why });
    let mut interfaces = facts.ports.iter().map(|port| port.interface);
    let software = interfaces.find_map(|own| Some((&own.name, own.kind.as_ref()?)));
    let narrowest =
        facts.ports.iter().filter(|port| port.queues < workers).min_by_key(|port| port.queues);
    let too_few = narrowest.map(|PortFacts { interface, queues, .. }| {
        format!("{} has fewer queues ({queues}) than workers ({workers})", interface.name)
    });
    match (config.forwarder().io, facts.obstacle(workers), software, too_few) {
        (io @ (Io::Packet | Io::Kernel), ..) => Ok(Choice { io, workers, why: "as configured".to_owned() }),
        (Io::Xdp, Some((cause, remedy)), ..) => {
            let hint = format!("{remedy}, or set io = \"packet\"");
            Err(Problem::new(config.forwarder().io_at.clone(), format!("xdp cannot be used: {cause}"), hint))
        }
        (Io::Xdp, None, _, too_few) => Ok(Choice {
            io: Io::Xdp,
            workers: narrowest.map_or(workers, |port| port.queues),
            why: too_few.map_or("as configured".to_owned(), |too_few| {
                format!("as configured, but {too_few}, and each worker needs its own; `ethtool -L` adds queues")
            }),
        }),
        (Io::Auto, _, Some((name, kind)), _) => {
            packet(format!("{name} is a {kind}, whose 64 KiB TCP packets only this back end carries whole"))
        }
        (Io::Auto, Some((cause, _)), ..) | (Io::Auto, _, _, Some(cause)) => packet(format!("xdp is ruled out: {cause}")),
        (Io::Auto, None, None, None) => {
            Ok(Choice { io: Io::Xdp, workers, why: "every interface is hardware that may support it".to_owned() })
        }
    }
}

/// The problem, if the kernel would forward what the `packet` back end does.
pub(super) fn doubling(config: &Config, ports: &[Interface]) -> Option<Problem> {
    let mut of_ports = config.interfaces();
    of_ports.retain(|(name, _)| ports.iter().any(|port| port.name == *name));
    let mut first = None;
    let mut settings = Vec::new();
    for (name, at) in of_ports {
        for setting in system::forwarding_settings(name) {
            first.get_or_insert((name, at.clone()));
            let setting = system::sysctl_name(&setting) + "=0";
            if !settings.contains(&setting) {
                settings.push(setting);
            }
        }
    }
    let (name, at) = first?;
    let cause =
        format!("kernel forwarding is on for {name}, so its packets would be forwarded twice");
    let settings = settings.join(" ");
    let hint = format!(
        "turn it off: sysctl -w {settings}; or, on a router with NAT or a firewall, set io = \"kernel\""
    );
    Some(Problem::new(Some(at), cause, hint))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn auto(workers: usize, interface: &Interface, change: fn(&mut Facts<'_>)) -> Choice {
        let config = format!(
            "forwarder.workers = {workers}
            link = [{{ name = 'a', interface = 'eth0', via = '198.18.1.2', capacity = '1Gbit' }}]
            route = [{{ to = '0.0.0.0/0', links = 'a' }}]"
        );
        let port = PortFacts { interface, queues: 2, strips_vlan_tags: false };
        let mut facts = Facts { may_load_bpf: true, ports: vec![port] };
        change(&mut facts);
        choose(&config.parse().unwrap(), &facts).unwrap()
    }

    #[test]
    fn auto_takes_xdp_on_hardware_unless_something_speaks_against_it() {
        let card = Interface { name: "eth0".into(), mtu: 1500, ..Interface::default() };
        assert_eq!(auto(2, &card, |_| {}).io, Io::Xdp);
        for (choice, reason) in [
            (auto(3, &card, |_| {}), "fewer queues"),
            (auto(1, &card, |facts| facts.may_load_bpf = false), "CAP_BPF"),
            (auto(1, &card, |facts| facts.ports[0].queues = 64), "64 queues"),
            (auto(1, &card, |facts| facts.ports[0].strips_vlan_tags = true), "VLAN"),
            (auto(1, &Interface { mtu: 9000, ..card.clone() }, |_| {}), "MTU"),
            (auto(1, &Interface { kind: Some("veth".into()), ..card.clone() }, |_| {}), "veth"),
        ] {
            assert!(choice.io == Io::Packet && choice.why.contains(reason), "{choice:?}");
        }
    }
}
