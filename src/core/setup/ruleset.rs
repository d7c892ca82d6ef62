//! What a firewall does to the LAN's ordinary IPv4 traffic, read from what `nft` lists.
//!
//! A rule is followed if it asks only about interfaces, source addresses and the connection's state. One that asks
//! more, such as a port, is about some traffic only, and is passed over. A named set is taken to hold what is sought.

use std::net::IpAddr;

use ipnet::IpNet;

use super::survey::Survey;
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

pub(super) struct Packet<'a> {
    from: &'a str,
    to: &'a str,
    source: Option<IpAddr>,
    state: &'static str,
}

#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Accept,
    Drop,
    Translate,
}

/// A chain that stops a packet.
pub(super) struct Barrier<'a> {
    pub chain: &'a Chain<'a>,
    /// Whether it is by its policy, so that a rule at its end would let the packet pass.
    pub is_policy: bool,
}

impl<'a> Packet<'a> {
    pub fn first(survey: &Survey, lan: &'a str, uplink: &'a str) -> Self {
        let source = survey.addresses(lan, Family::V4).first().map(IpNet::addr);
        Self { from: lan, to: uplink, source, state: "new" }
    }

    pub fn reply(lan: &'a str, uplink: &'a str) -> Self {
        Self { from: uplink, to: lan, source: None, state: "established" }
    }

    /// Whether it has a value, if the key is one that is understood.
    fn has(&self, key: &str, value: &str) -> Option<bool> {
        let holds =
            |source| match value.parse().or_else(|_| value.parse::<IpAddr>().map(IpNet::from)) {
                Ok(prefix) => prefix.contains(&source),
                Err(_) => true,
            };
        let has = match key {
            "iif" | "iifname" => covers(value, self.from),
            "oif" | "oifname" => covers(value, self.to),
            "saddr" => self.source.map_or(self.state == "new", holds),
            "state" => value == self.state,
            "nfproto" => value == "ipv4",
            _ => return None,
        };
        Some(has || value.starts_with('@'))
    }

    /// The words of a rule's action, if it matches.
    fn action<'w>(&self, mut words: &'w [&'w str]) -> Option<&'w [&'w str]> {
        loop {
            words = match words {
                ["counter" | "meta" | "ct" | "ip", rest @ ..] => rest,
                ["log", "prefix", _, rest @ ..] | ["log", rest @ ..] => rest,
                // iptables' matches, if nft cannot show them. This one is nearly always for replies.
                ["xt", "match", "conntrack" | "state", rest @ ..] if self.state != "new" => rest,
                ["xt", "match", "comment", rest @ ..] => rest,
                [key, rest @ ..] if self.has(key, "").is_some() => {
                    let (operator, rest) = match rest {
                        [operator @ ("!=" | "vmap"), rest @ ..] => (*operator, rest),
                        _ => ("", rest),
                    };
                    let (values, rest) = match rest {
                        ["{", rest @ ..] => {
                            rest.split_at(rest.iter().position(|&word| word == "}")? + 1)
                        }
                        _ => rest.split_at_checked(1)?,
                    };
                    let is_it =
                        |word: &&str| word.split(',').any(|own| self.has(key, own) == Some(true));
                    if operator == "vmap" {
                        let at =
                            values.windows(2).position(|pair| pair[1] == ":" && is_it(&pair[0]))?;
                        return Some(&values[at + 2..]);
                    }
                    let is_met = values.iter().filter(|&&word| word != "}").any(is_it);
                    (is_met != (operator == "!=")).then_some(rest)?
                }
                _ => return Some(words),
            }
        }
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
                (&["chain", name, ..], None)
                    if ["ip", "inet"].contains(&family) && !table.starts_with("sapor") =>
                {
                    chains.push(Chain { family, table, name, ..Chain::default() });
                    is_inside = true;
                }
                (["}"], _) => is_inside = false,
                (&["type", _, "hook", hook, ..], Some(chain)) => {
                    (chain.hook, chain.drops) = (hook, words.ends_with(&["policy", "drop"]))
                }
                (_, Some(chain)) => chain.rules.push(words),
                _ => {}
            }
        }
        Self { chains }
    }

    pub fn is_empty(&self) -> bool {
        self.chains.is_empty()
    }

    pub fn has_table(&self, table: &str) -> bool {
        self.chains.iter().any(|chain| chain.table == table)
    }

    pub fn has_chain(&self, name: &str) -> bool {
        self.chains.iter().any(|chain| chain.name == name)
    }

    pub fn barriers(&self, packet: &Packet<'_>) -> Vec<Barrier<'_>> {
        let barrier = |chain: &'_ Chain<'_>| match self.follow(chain, packet, 0, &mut { MAX_RULES })
        {
            None => chain.drops.then_some(true),
            Some(verdict) => (verdict == Verdict::Drop).then_some(false),
        };
        let chains = self.chains.iter().filter(|chain| chain.hook == "forward");
        chains.filter_map(|chain| Some(Barrier { chain, is_policy: barrier(chain)? })).collect()
    }

    pub fn translates(&self, survey: &Survey, lan: &str, uplink: &str) -> bool {
        let packet = Packet::first(survey, lan, uplink);
        let mut chains = self.chains.iter().filter(|chain| chain.hook == "postrouting");
        chains.any(|chain| {
            self.follow(chain, &packet, 0, &mut { MAX_RULES }) == Some(Verdict::Translate)
        })
    }

    /// Whether a rule clamps the MSS of what leaves by an uplink.
    pub fn clamps(&self, uplink: &str) -> bool {
        let packet = Packet { from: "", to: uplink, source: None, state: "new" };
        let rules = self.chains.iter().flat_map(|chain| &chain.rules);
        let mut actions = rules.filter_map(|rule| packet.action(rule));
        actions.any(|words| {
            words.contains(&"TCPMSS")
                || words.windows(3).any(|own| own == ["maxseg", "size", "set"])
        })
    }

    fn follow(
        &self,
        chain: &Chain<'_>,
        packet: &Packet<'_>,
        depth: usize,
        left: &mut usize,
    ) -> Option<Verdict> {
        for rule in &chain.rules {
            *left = left.checked_sub(1)?;
            match packet.action(rule).unwrap_or_default() {
                ["accept", ..] => return Some(Verdict::Accept),
                ["drop" | "reject", ..] | ["xt", "target", "REJECT", ..] => {
                    return Some(Verdict::Drop);
                }
                ["masquerade" | "snat", ..] | ["xt", "target", "MASQUERADE" | "SNAT", ..] => {
                    return Some(Verdict::Translate);
                }
                ["return", ..] => return None,
                &[way @ ("jump" | "goto"), name, ..] if depth < MAX_DEPTH => {
                    let is_it = |own: &&Chain<'_>| {
                        [own.family, own.table, own.name] == [chain.family, chain.table, name]
                    };
                    let verdict =
                        self.follow(self.chains.iter().find(is_it)?, packet, depth + 1, left);
                    if verdict.is_some() || way == "goto" {
                        return verdict;
                    }
                }
                _ => {}
            }
        }
        None
    }
}
