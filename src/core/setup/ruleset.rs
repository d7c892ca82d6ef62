//! What a firewall does to the LAN's ordinary traffic, read from what `nft` lists.
//!
//! A rule is followed if it asks only about interfaces, source addresses and the connection's state. One that asks
//! more, such as a port, is about some traffic only, and is passed over. A named set is taken to hold what is sought.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::config::covers;
use crate::wire::Family;

/// As deep as the kernel lets chains jump.
const MAX_DEPTH: usize = 16;
/// The most rules that one question follows. Past that, nothing decides.
const MAX_RULES: usize = 1_000_000;

pub(super) struct Ruleset<'a> {
    chains: Vec<Chain<'a>>,
}

#[derive(Default)]
pub(super) struct Chain<'a> {
    pub family: &'a str,
    pub table: &'a str,
    pub name: &'a str,
    hook: &'a str,
    drops: bool,
    rules: Vec<Vec<&'a str>>,
}

/// What a chain is changed through. Where a host has several, the first of these has the say.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Manager {
    Fw4,
    Firewalld,
    Ufw,
    Iptables,
    Nftables,
}

#[derive(Clone, Copy)]
pub(super) struct Packet<'a> {
    pub family: Family,
    /// Its interfaces.
    pub from: &'a str,
    pub to: &'a str,
    pub is_reply: bool,
    source: Option<IpAddr>,
}

#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Accept,
    Drop,
    Translate,
}

/// With the place of the rule that gives it, or that leads to it.
type Decision = (Verdict, usize);

/// A chain that stops a packet.
pub(super) struct Barrier<'a> {
    pub chain: &'a Chain<'a>,
    pub manager: Manager,
    /// The place in it, from 0, and the words of the rule that does; or none if its policy does.
    pub rule: Option<(usize, &'a [&'a str])>,
}

impl<'a> Packet<'a> {
    pub fn first(family: Family, source: Option<IpAddr>, lan: &'a str, uplink: &'a str) -> Self {
        Self { family, from: lan, to: uplink, is_reply: false, source }
    }

    pub fn reply(self) -> Self {
        Self { from: self.to, to: self.from, is_reply: true, source: None, ..self }
    }

    /// What nft calls its header, and the tables that are only for its family.
    fn header(&self) -> &'static str {
        ["ip", "ip6"][self.family as usize]
    }

    /// Whether it has a value, if the key is one that is understood.
    fn has(&self, key: &str, value: &str) -> Option<bool> {
        let holds = |source| {
            let prefix = value.parse().or_else(|_| value.parse::<IpAddr>().map(IpNet::from));
            prefix.ok().is_none_or(|prefix| prefix.contains(&source))
        };
        let has = match key {
            "iif" | "iifname" => covers(value, self.from),
            "oif" | "oifname" => covers(value, self.to),
            "saddr" => self.source.map_or(!self.is_reply, holds),
            "state" => value == if self.is_reply { "established" } else { "new" },
            "nfproto" => value == ["ipv4", "ipv6"][self.family as usize],
            _ => return None,
        };
        Some(has || value.starts_with('@'))
    }

    /// The words of a rule from the first that is no condition, or none that is understood; if it meets those before.
    fn action<'w>(&self, mut words: &'w [&'w str]) -> Option<&'w [&'w str]> {
        loop {
            words = match words {
                ["counter" | "meta" | "ct", rest @ ..] => rest,
                [header @ ("ip" | "ip6"), rest @ ..] => {
                    (*header == self.header()).then_some(rest)?
                }
                ["log", "prefix", _, rest @ ..] | ["log", rest @ ..] => rest,
                // iptables' matches, if nft cannot show them. This one is nearly always for replies.
                ["xt", "match", "conntrack" | "state", rest @ ..] if self.is_reply => rest,
                ["xt", "match", "comment", rest @ ..] => rest,
                [key, rest @ ..] if self.has(key, "").is_some() => {
                    self.past_condition(key, rest)?
                }
                _ => return Some(words),
            }
        }
    }

    /// The words that follow a condition, if it meets that. In a map of verdicts, they start at its own.
    fn past_condition<'w>(&self, key: &str, words: &'w [&'w str]) -> Option<&'w [&'w str]> {
        let (operator, words) = match words {
            [operator @ ("!=" | "vmap"), rest @ ..] => (*operator, rest),
            _ => ("", words),
        };
        let (values, rest) = match words {
            ["{", rest @ ..] => {
                let end = rest.iter().position(|&word| word == "}")?;
                (&rest[..end], &rest[end + 1..])
            }
            _ => words.split_at_checked(1)?,
        };
        let has = |word: &&str| word.split(',').any(|value| self.has(key, value) == Some(true));
        if operator == "vmap" {
            let at = values.windows(2).position(|pair| pair[1] == ":" && has(&pair[0]))?;
            return Some(&values[at + 2..]);
        }
        (values.iter().any(has) != (operator == "!=")).then_some(rest)
    }
}

/// A quoted text is one word.
fn words(line: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for (place, part) in line.split('"').enumerate() {
        match place % 2 {
            0 => words.extend(part.split_whitespace().map(|word| word.trim_matches([',', ';']))),
            _ => words.push(part),
        }
    }
    words.retain(|word| !word.is_empty());
    words
}

impl<'a> Ruleset<'a> {
    pub fn new(listing: &'a str) -> Self {
        let mut chains: Vec<Chain<'a>> = Vec::new();
        let (mut family, mut table, mut is_inside) = ("", "", false);
        for words in listing.lines().map(words) {
            match (&words[..], chains.last_mut().filter(|_| is_inside)) {
                (&["table", own_family, name, ..], None) => (family, table) = (own_family, name),
                (&["chain", name, ..], None) => {
                    chains.push(Chain { family, table, name, ..Chain::default() });
                    is_inside = true;
                }
                (["}"], _) => is_inside = false,
                (&["type", _, "hook", hook, ..], Some(chain)) => {
                    (chain.hook, chain.drops) = (hook, words.ends_with(&["policy", "drop"]))
                }
                ([] | ["comment", ..], _) => {}
                (_, Some(chain)) => chain.rules.push(words),
                _ => {}
            }
        }
        chains.retain(|own| {
            ["ip", "ip6", "inet"].contains(&own.family) && !own.table.starts_with("sapor")
        });
        Self { chains }
    }

    pub fn is_empty(&self) -> bool {
        self.chains.is_empty()
    }

    pub fn manager(&self) -> Manager {
        self.chains.iter().map(|chain| self.manager_of(chain)).min().unwrap_or(Manager::Nftables)
    }

    fn manager_of(&self, chain: &Chain<'_>) -> Manager {
        match (chain.family, chain.table, chain.name) {
            (_, "fw4", _) => Manager::Fw4,
            (_, "firewalld", _) => Manager::Firewalld,
            ("ip" | "ip6", "filter", "INPUT" | "FORWARD")
            | ("ip" | "ip6", "nat", "POSTROUTING") => {
                let has_ufw = self.chains.iter().any(|own| own.name == "ufw-user-forward");
                if has_ufw { Manager::Ufw } else { Manager::Iptables }
            }
            _ => Manager::Nftables,
        }
    }

    pub fn barriers(&self, packet: &Packet<'_>) -> Vec<Barrier<'_>> {
        let mut barriers = Vec::new();
        for (chain, decision) in self.decisions("forward", packet) {
            if decision.map_or(chain.drops, |(verdict, _)| verdict == Verdict::Drop) {
                let rule = decision.map(|(_, place)| (place, &chain.rules[place][..]));
                barriers.push(Barrier { chain, manager: self.manager_of(chain), rule });
            }
        }
        barriers
    }

    pub fn translates(&self, packet: &Packet<'_>) -> bool {
        let decisions = self.decisions("postrouting", packet);
        decisions.iter().any(|(_, decision)| matches!(decision, Some((Verdict::Translate, _))))
    }

    /// Whether a rule anywhere would clamp its MSS.
    pub fn clamps(&self, packet: &Packet<'_>) -> bool {
        let rules = self.chains_for(packet).flat_map(|chain| &chain.rules);
        let sets_size =
            |words: &[&str]| words.windows(3).any(|own| own == ["maxseg", "size", "set"]);
        rules
            .filter_map(|rule| packet.action(rule))
            .any(|words| sets_size(words) || words.contains(&"TCPMSS"))
    }

    fn chains_for(&self, packet: &Packet<'_>) -> impl Iterator<Item = &Chain<'a>> {
        let families = ["inet", packet.header()];
        self.chains.iter().filter(move |chain| families.contains(&chain.family))
    }

    /// What the rules of each chain at a hook decide.
    fn decisions(&self, hook: &str, packet: &Packet<'_>) -> Vec<(&Chain<'a>, Option<Decision>)> {
        let chains = self.chains_for(packet).filter(|chain| chain.hook == hook);
        let mut rules_left = MAX_RULES;
        chains.map(|chain| (chain, self.follow(chain, packet, 0, &mut rules_left))).collect()
    }

    fn follow(
        &self,
        chain: &Chain<'_>,
        packet: &Packet<'_>,
        depth: usize,
        rules_left: &mut usize,
    ) -> Option<Decision> {
        for (place, rule) in chain.rules.iter().enumerate() {
            *rules_left = rules_left.checked_sub(1)?;
            let verdict = match packet.action(rule).unwrap_or_default() {
                ["accept", ..] => Verdict::Accept,
                ["drop" | "reject", ..] | ["xt", "target", "REJECT", ..] => Verdict::Drop,
                ["masquerade" | "snat", ..] | ["xt", "target", "MASQUERADE" | "SNAT", ..] => {
                    Verdict::Translate
                }
                ["return", ..] => return None,
                &[way @ ("jump" | "goto"), name, ..] if depth < MAX_DEPTH => {
                    let wanted = [chain.family, chain.table, name];
                    let next = self
                        .chains
                        .iter()
                        .find(|own| [own.family, own.table, own.name] == wanted)?;
                    match self.follow(next, packet, depth + 1, rules_left) {
                        Some((verdict, _)) => verdict,
                        None if way == "goto" => return None,
                        None => continue,
                    }
                }
                _ => continue,
            };
            return Some((verdict, place));
        }
        None
    }
}
