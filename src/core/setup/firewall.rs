//! What the host's firewall lacks for a gateway, as commands of whatever manages it.

use itertools::Itertools;

use super::draft::NOWHERE;
use super::ruleset::{Barrier, Packet, Ruleset};
use super::survey::{Step, Survey, System};
use crate::config::{Config, Link};
use crate::text::for_shell;
use crate::wire::Family;

const WHY_NAT: &str = "a masquerade, which keeps the LAN online even if sapor cannot start";
const WHY_CLAMP: &str =
    "a clamp on the MSS, without which large pages hang on a link such as PPPoE or LTE";

pub(super) fn steps(survey: &Survey, config: &Config) -> Vec<Step> {
    let Some(listing) = &survey.ruleset else {
        let why = "The firewall could not be read: that takes root, `nft`, and a host without iptables-legacy. See that it lets the LAN out by every uplink and clamps the MSS";
        return vec![Step { why: why.to_owned(), commands: Vec::new() }];
    };
    let ruleset = Ruleset::new(listing);
    let lans = &config.forwarder().interfaces;

    let links = config.links().iter().filter(|link| link.interface != NOWHERE);
    let ways = lans.iter().cartesian_product(links.clone().map(|link| &link.interface));
    let (mut closed, mut commands) = (Vec::new(), Vec::new());
    for (lan, uplink) in ways {
        let barriers = [Packet::first(survey, lan, uplink), Packet::reply(lan, uplink)]
            .map(|own| ruleset.barriers(&own));
        closed.extend(
            barriers.iter().any(|own| !own.is_empty()).then(|| format!("{lan} out by {uplink}")),
        );
        for (barriers, is_reply) in barriers.iter().zip([false, true]) {
            let opening = |barrier| {
                opening(&ruleset, barrier, [lan, uplink], is_reply, config.is_routed(Family::V6))
            };
            commands.extend(barriers.iter().flat_map(opening));
        }
    }
    let mut steps = Vec::new();
    if !closed.is_empty() {
        let how = if ruleset.has_table("fw4") {
            "Put each uplink's network in the zone wan, and have each LAN's zone forward to that"
        } else if ruleset.has_table("firewalld") || ruleset.has_chain("ufw-user-forward") {
            "Open it"
        } else {
            "Open it, and put the same where your rules are saved"
        };
        let why = format!(
            "The firewall does not let {}. {how}; or if that is meant, give that LAN a rule without that link",
            closed.join(", nor ")
        );
        steps.push(Step { why, commands: commands.into_iter().unique().collect() });
    }

    steps.extend(additions(survey, &ruleset, lans, &links.collect::<Vec<_>>()));
    steps
}

/// The masquerade and the clamp, where they are lacking.
fn additions(
    survey: &Survey,
    ruleset: &Ruleset<'_>,
    lans: &[String],
    links: &[&Link],
) -> Option<Step> {
    let is_translated =
        |uplink: &str| lans.iter().all(|lan| ruleset.translates(survey, lan, uplink));
    let untranslated = links.iter().filter(|link| link.nat && !is_translated(&link.interface));
    let untranslated: Vec<&str> = untranslated.map(|link| &*link.interface).collect();
    let (mut reasons, mut chains, mut for_iptables) = (Vec::new(), String::new(), Vec::new());
    let mut add = |reason, name: &str, kind: &str, rule: &str| {
        reasons.push(reason);
        chains += &format!("    chain {name} {{\n        type {kind}\n        {rule}\n    }}\n");
    };
    if !untranslated.is_empty() {
        let names = untranslated.iter().map(|name| format!("\"{name}\"")).join(", ");
        let rule = format!("meta nfproto ipv4 oifname {{ {names} }} masquerade");
        add(WHY_NAT, "translate", "nat hook postrouting priority srcnat", &rule);
        let rule =
            |name| format!("iptables -t nat -A POSTROUTING -o {} -j MASQUERADE", for_shell(name));
        for_iptables.extend(untranslated.into_iter().map(rule));
    }
    if !links.iter().all(|link| ruleset.clamps(&link.interface)) {
        let rule = "tcp flags syn / syn,rst tcp option maxseg size set rt mtu";
        add(WHY_CLAMP, "clamp", "filter hook forward priority mangle", rule);
        let rule =
            "-t mangle -A FORWARD -p tcp --tcp-flags SYN,RST SYN -j TCPMSS --clamp-mss-to-pmtu";
        for_iptables.extend(["iptables", "ip6tables"].map(|program| format!("{program} {rule}")));
    }
    reasons.first()?;
    // The file that it is added to may lack its last line end.
    let table = format!("<<'END'\n\ntable inet uplinks {{\n{chains}}}\nEND");
    let (lasting, commands) = if ruleset.has_table("fw4") {
        // It includes that directory in its own table.
        let save = format!("cat >>/etc/nftables.d/90-uplinks.nft <<'END'\n{chains}END");
        ("", vec![save, "fw4 reload".to_owned()])
    } else if ruleset.has_table("firewalld") {
        (". Have this run at boot too", vec![format!("nft -f - {table}")])
    } else if ["INPUT", "FORWARD", "POSTROUTING"].iter().any(|name| ruleset.has_chain(name)) {
        (". Put the same where your rules are saved", for_iptables)
    } else {
        let load = format!("{{ tee -a {} | nft -f -; }} {table}", for_shell(&survey.saved_ruleset));
        // The service flushes every table as it starts, and so would undo a firewall that something else loads.
        match survey.system == System::Systemd && ruleset.is_empty() {
            true => ("", vec![load, "systemctl enable nftables".to_owned()]),
            false => (". See that this file is the one that is loaded at boot", vec![load]),
        }
    };
    Some(Step { why: format!("Add to the firewall {}{lasting}", reasons.join("; and ")), commands })
}

/// The commands that let a LAN's first packets through a chain, or the replies to them.
fn opening(
    ruleset: &Ruleset<'_>,
    barrier: &Barrier<'_>,
    way: [&str; 2],
    is_reply: bool,
    with_ipv6: bool,
) -> Vec<String> {
    let Barrier { chain, is_policy } = *barrier;
    let [lan, uplink] = way.map(for_shell);
    let [from, to] = if is_reply { [way[1], way[0]] } else { way };
    match (chain.table, chain.name) {
        // Its zones have networks, whose names only its own configuration knows.
        ("fw4", _) => Vec::new(),
        ("firewalld", _) => [
            format!("--zone=external --change-interface={uplink}"),
            format!("--zone=internal --change-interface={lan}"),
            "--new-policy=uplinks".to_owned(),
            "--policy=uplinks --add-ingress-zone=internal".to_owned(),
            "--policy=uplinks --add-egress-zone=external".to_owned(),
            "--policy=uplinks --set-target=ACCEPT".to_owned(),
        ]
        .map(|change| format!("firewall-cmd --permanent {change} && firewall-cmd --reload"))
        .into(),
        (_, "FORWARD") if ruleset.has_chain("ufw-user-forward") => {
            vec![format!("ufw route allow in on {lan} out on {uplink}")]
        }
        ("filter", "FORWARD") if chain.family == "ip" => {
            let [from, to] = [from, to].map(|name| for_shell(&name.replace('*', "+")));
            let state = if is_reply { " -m conntrack --ctstate ESTABLISHED,RELATED" } else { "" };
            let rule = format!(
                "-{} FORWARD -i {from} -o {to}{state} -j ACCEPT",
                if is_policy { 'A' } else { 'I' }
            );
            let programs = ["iptables"].into_iter().chain(with_ipv6.then_some("ip6tables"));
            programs.map(|program| format!("{program} {rule}")).collect()
        }
        // nft has no way to write such a name.
        _ if way[0].contains(['"', '\\']) => Vec::new(),
        (table, name) => {
            let verb = if is_policy { "add" } else { "insert" };
            let state = if is_reply { " ct state established,related" } else { "" };
            let rule = format!(
                "{verb} rule {} {table} {name} iifname \"{from}\" oifname \"{to}\"{state} accept",
                chain.family
            );
            vec![format!("nft {}", for_shell(&rule))]
        }
    }
}
