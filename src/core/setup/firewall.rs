//! What the host's firewall lacks for a gateway, as commands of whatever manages it.

use std::cmp::Reverse;

use itertools::{Itertools, iproduct};

use super::ruleset::{Barrier, Manager, Packet, Ruleset};
use super::survey::{Step, Survey, System};
use crate::config::Config;
use crate::text::for_shell;
use crate::wire::Family;

const UNREAD: &str = "The firewall could not be read: that takes root, `nft`, and a host without iptables-legacy. See that it lets the LAN out by every uplink and clamps the MSS";
const WHY_NAT: &str = "a masquerade, which keeps the LAN online even if sapor cannot start";
const WHY_CLAMP: &str =
    "a clamp on the MSS, without which large pages hang on a link such as PPPoE or LTE";
const FIREWALLD: &str = "firewall-cmd --permanent";

pub(super) fn steps(survey: &Survey, config: &Config) -> Vec<Step> {
    let Some(listing) = &survey.ruleset else { return vec![Step::new(UNREAD, [])] };
    let ruleset = Ruleset::new(listing);
    let packets = first_packets(survey, config);
    let has_nat =
        |uplink: &str| config.links().iter().any(|link| link.interface == uplink && link.nat);
    let untranslated = packets
        .iter()
        .filter(|own| own.family == Family::V4 && has_nat(own.to) && !ruleset.translates(own));
    let unclamped = packets.iter().filter(|own| !ruleset.clamps(own));
    let lacks = Lacks {
        masquerade: untranslated.map(|own| own.to).unique().collect(),
        clamp: unclamped.map(|own| own.family).unique().collect(),
    };
    match opening(&ruleset, &packets) {
        // Its zone wan brings the masquerade and the clamp.
        Some(step) if ruleset.manager() == Manager::Fw4 => vec![step],
        step => step.into_iter().chain(lacks.step(survey, &ruleset)).collect(),
    }
}

/// One from each subnet of the LAN by each uplink. IPv6 counts where it is routed and both ends have it.
fn first_packets<'a>(survey: &Survey, config: &'a Config) -> Vec<Packet<'a>> {
    let mut packets = Vec::new();
    for (family, lan, link) in
        iproduct!(Family::BOTH, &config.forwarder().interfaces, config.links())
    {
        let first = |source| Packet::first(family, source, lan, &link.interface);
        let subnets = survey.addresses(lan, family);
        if family == Family::V4 && subnets.is_empty() {
            packets.push(first(None));
        } else if family == Family::V4
            || (config.is_routed(family) && survey.metric(&link.interface, family).is_some())
        {
            packets.extend(subnets.iter().map(|own| first(Some(own.addr()))));
        }
    }
    packets
}

fn opening(ruleset: &Ruleset<'_>, packets: &[Packet<'_>]) -> Option<Step> {
    let mut closed = Vec::new();
    for first in packets {
        for packet in [*first, first.reply()] {
            closed.extend(
                ruleset.barriers(&packet).into_iter().map(|barrier| (first, packet, barrier)),
            );
        }
    }
    let manager = closed.iter().map(|(.., barrier)| barrier.manager).min()?;
    let how = match manager {
        Manager::Fw4 => {
            "put each uplink's network in the zone wan, and have each LAN's zone forward to that, in /etc/config/firewall or LuCI. Then run `fw4 reload`, and `sapor init -` to see what is left"
        }
        Manager::Firewalld => {
            "open it, which moves the LAN to the zone internal and the uplinks to external, so see which services those allow"
        }
        Manager::Ufw => "open it",
        _ => "open it, and put the same where your rules are saved",
    };
    // IPv4 comes first, and stands for both.
    let ways = closed.iter().map(|&(first, ..)| first).unique_by(|first| (first.from, first.to));
    let ways = ways.map(|Packet { family, from, to, .. }| match family {
        Family::V4 => format!("{from} out by {to}"),
        Family::V6 => format!("the IPv6 of {from} out by {to}"),
    });
    let ways = ways.collect_vec().join(", nor ");
    let why = format!(
        "The firewall does not let {ways}. If that is meant, give that LAN a rule without that link. Otherwise {how}"
    );
    // A new rule moves those after it.
    closed.sort_by_key(|(.., barrier)| Reverse(barrier.rule.map(|(at, _)| at)));
    let commands =
        closed.iter().flat_map(|(first, packet, barrier)| let_through(first, packet, barrier));
    let mut commands = commands.unique().collect_vec();
    if manager == Manager::Firewalld {
        commands.extend(firewalld_policy(
            "uplinks",
            ["internal", "external"],
            "--set-target=ACCEPT",
        ));
        commands.push("firewall-cmd --reload".to_owned());
    }
    Some(Step::new(why, commands))
}

/// The commands that let a packet through a chain. It is a connection's `first`, or the reply to that. The new rule
/// comes as late as it can, so that those which stop some of the LAN's traffic go on doing so.
fn let_through(first: &Packet<'_>, packet: &Packet<'_>, barrier: &Barrier<'_>) -> Vec<String> {
    let Barrier { chain, manager, rule } = *barrier;
    let Packet { family, from, to, is_reply, .. } = *packet;
    let [lan, uplink] = [first.from, first.to].map(for_shell);
    match manager {
        // Its zones have networks, whose names only its own configuration knows.
        Manager::Fw4 => Vec::new(),
        Manager::Firewalld => vec![
            format!("{FIREWALLD} --zone=internal --change-interface={lan}"),
            format!("{FIREWALLD} --zone=external --change-interface={uplink}"),
        ],
        Manager::Ufw => {
            // The user's own rules are reached by this chain, and ufw's default comes after them.
            let is_users =
                rule.is_some_and(|(_, words)| words.concat().ends_with("-before-forward"));
            let verb = if is_users { "prepend allow" } else { "allow" };
            vec![format!("ufw route {verb} in on {lan} out on {uplink}")]
        }
        Manager::Iptables => {
            let place =
                rule.map_or("-A FORWARD".to_owned(), |(at, _)| format!("-I FORWARD {}", at + 1));
            let [from, to] = [from, to].map(|name| for_shell(&name.replace('*', "+")));
            let state = if is_reply { " -m conntrack --ctstate ESTABLISHED,RELATED" } else { "" };
            vec![format!("{} {place} -i {from} -o {to}{state} -j ACCEPT", iptables(family))]
        }
        // nft has no way to write such a name.
        Manager::Nftables if first.from.contains(['"', '\\']) => Vec::new(),
        Manager::Nftables => {
            let state = if is_reply { " ct state established,related" } else { "" };
            let chain = [chain.family, chain.table, chain.name].join(" ");
            let place = rule.map_or(format!("add rule {chain}"), |(at, _)| {
                format!("insert rule {chain} index {at}")
            });
            let rule = format!("{place} iifname \"{from}\" oifname \"{to}\"{state} accept");
            vec![format!("nft {}", for_shell(&rule))]
        }
    }
}

fn iptables(family: Family) -> &'static str {
    ["iptables", "ip6tables"][family as usize]
}

fn firewalld_policy(name: &str, [from, to]: [&str; 2], setting: &str) -> [String; 4] {
    [
        format!(
            "{FIREWALLD} --info-policy={name} >/dev/null 2>&1 || {FIREWALLD} --new-policy={name}"
        ),
        format!("{FIREWALLD} --policy={name} --add-ingress-zone={from}"),
        format!("{FIREWALLD} --policy={name} --add-egress-zone={to}"),
        format!("{FIREWALLD} --policy={name} {setting}"),
    ]
}

/// The uplinks that have no masquerade, and the families that have no clamp.
struct Lacks<'a> {
    masquerade: Vec<&'a str>,
    clamp: Vec<Family>,
}

impl Lacks<'_> {
    fn step(&self, survey: &Survey, ruleset: &Ruleset<'_>) -> Option<Step> {
        let reasons =
            [self.masquerade.first().map(|_| WHY_NAT), self.clamp.first().map(|_| WHY_CLAMP)];
        let reasons = reasons.into_iter().flatten().collect_vec();
        reasons.first()?;
        let (lasting, commands) = match ruleset.manager() {
            Manager::Fw4 => {
                // It includes that directory in its own table.
                let save =
                    format!("cat >>/etc/nftables.d/90-uplinks.nft <<'END'\n{}END", self.chains());
                ("", vec![save, "fw4 reload".to_owned()])
            }
            Manager::Firewalld => ("", self.for_firewalld()),
            Manager::Ufw => ("", self.for_ufw()),
            Manager::Iptables => (". Put the same where your rules are saved", self.for_iptables()),
            Manager::Nftables => {
                // The file may lack its last line end.
                let table = format!("\ntable inet uplinks {{\n{}}}", self.chains());
                let file = for_shell(&survey.saved_ruleset);
                let load = format!("{{ tee -a {file} | nft -f -; }} <<'END'\n{table}\nEND");
                // The service flushes every table as it starts, and so would undo a firewall that something else loads.
                match survey.system == System::Systemd && ruleset.is_empty() {
                    true => ("", vec![load, "systemctl enable nftables".to_owned()]),
                    false => (". See that this file is the one that is loaded at boot", vec![load]),
                }
            }
        };
        Some(Step::new(
            format!("Add to the firewall {}{lasting}", reasons.join("; and ")),
            commands,
        ))
    }

    /// As nft has them.
    fn chains(&self) -> String {
        let chain = |name: &str, kind: &str, rule: &str| {
            format!("    chain {name} {{\n        type {kind}\n        {rule}\n    }}\n")
        };
        let mut chains = String::new();
        if !self.masquerade.is_empty() {
            let names = self.masquerade.iter().map(|name| format!("\"{name}\"")).join(", ");
            let rule = format!("meta nfproto ipv4 oifname {{ {names} }} masquerade");
            chains += &chain("translate", "nat hook postrouting priority srcnat", &rule);
        }
        if !self.clamp.is_empty() {
            let rule = "tcp flags syn / syn,rst tcp option maxseg size set rt mtu";
            chains += &chain("clamp", "filter hook forward priority mangle", rule);
        }
        chains
    }

    /// As iptables has them, each with its family and its table.
    fn rules(&self, spell: fn(&str) -> String) -> Vec<(Family, &str, String)> {
        let masquerade = |name: &&str| {
            (Family::V4, "nat", format!("-A POSTROUTING -o {} -j MASQUERADE", spell(name)))
        };
        let rule = "-A FORWARD -p tcp --tcp-flags SYN,RST SYN -j TCPMSS --clamp-mss-to-pmtu";
        let clamps = self.clamp.iter().map(|&family| (family, "mangle", rule.to_owned()));
        self.masquerade.iter().map(masquerade).chain(clamps).collect()
    }

    fn for_iptables(&self) -> Vec<String> {
        let command = |(family, table, rule)| format!("{} -t {table} {rule}", iptables(family));
        self.rules(for_shell).into_iter().map(command).collect()
    }

    fn for_ufw(&self) -> Vec<String> {
        let save = |(family, table, rule): (Family, &str, String)| {
            let file = ["after.rules", "after6.rules"][family as usize];
            format!("printf '%s\\n' '*{table}' {} COMMIT >>/etc/ufw/{file}", for_shell(&rule))
        };
        self.rules(str::to_owned).into_iter().map(save).chain(["ufw reload".to_owned()]).collect()
    }

    fn for_firewalld(&self) -> Vec<String> {
        // An interface that has no zone is in the default one, which an empty name stands for.
        let masquerade = |name: &&str| {
            let zone = format!("$(firewall-cmd --get-zone-of-interface={})", for_shell(name));
            format!("{FIREWALLD} --zone=\"{zone}\" --add-masquerade")
        };
        let mut commands = self.masquerade.iter().map(masquerade).collect_vec();
        if !self.clamp.is_empty() {
            let rule = "--add-rich-rule='rule tcp-mss-clamp value=pmtu'";
            commands.extend(firewalld_policy("clamp", ["ANY", "ANY"], rule));
            // Before the policies that accept, whose usual priority is -1.
            commands.push(format!("{FIREWALLD} --policy=clamp --set-priority=-1000"));
        }
        commands.push("firewall-cmd --reload".to_owned());
        commands
    }
}
