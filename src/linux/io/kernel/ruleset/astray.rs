//! The last check of rules, on the link that a packet has really been routed to.
//!
//! The kernel may route one there in spite of its mark: by a route or a routing rule of the host's, by one next hop of
//! several, or because its socket is bound to the interface. A packet that is on its connection's link is spared this.

use std::collections::BTreeMap;

use sapor_core::config::LinkId;
use sapor_core::gateway::Exit;
use sapor_core::wire::Family;

use super::limits::{IS_FOR_NO_ROUTER, Side, near};
use super::{IS_FIRST, IS_RENEWAL, Ruleset, conditions, is_named};
use crate::io::kernel::script::{DISGUISE, when};

/// Just after conntrack.
const TRACKED: i32 = -199;

fn chain(side: Side) -> String {
    format!("{}_astray", side.chain())
}

impl Ruleset {
    fn is_forbidden(&self, side: Side, exit: &Exit) -> bool {
        let mut rules = self.layout.config.rules().into_iter().map(|(_, rule)| rule);
        rules.any(|rule| side.heeds(rule) && !rule.links.contains(&exit.link))
    }

    /// Whether a side's packets are checked as they leave. Nothing shows the new route of the host's own sooner. Others
    /// are checked before a firewall changes them, unless there is none and that would take a hook of its own.
    fn is_checked_late(&self, side: Side) -> bool {
        side == Side::Own || !self.has_forward_chain()
    }

    /// The rules that lead a link's packets to the check as they leave, or else as soon as they are routed.
    pub(super) fn check_astray(&self, exit: &Exit, is_leaving: bool) -> String {
        let rule = |side: Side| {
            let is_its = self.is_by("oif", exit);
            let test = match side {
                Side::Forwarded => format!(
                    "{is_its} {} meta iif | {DISGUISE} != {DISGUISE}",
                    self.is("meta", "!=", exit.mark)
                ),
                Side::Own => format!("meta iif | {DISGUISE} == {DISGUISE}"),
            };
            let is_due = self.is_forbidden(side, exit) && self.is_checked_late(side) == is_leaving;
            when(is_due, format!("{test} jump {}\n", chain(side)))
        };
        [Side::Forwarded, Side::Own].map(rule).concat()
    }

    /// A firewall that marks the host's own packets may mark a probe too, and wipe sapor's bits as it does. So this chain
    /// binds a probe to its link before that, and these rules give it its mark again after.
    pub(super) fn spare_probes(&self) -> [String; 2] {
        let copy = |from: &str, to: &str| {
            self.for_each(|exit| {
                format!("{IS_FIRST} {} {}", self.is(from, "==", exit.mark), self.set(to, exit.mark))
            })
        };
        let heading = format!("chain probes {{ type filter hook output priority {TRACKED}; }}\n");
        [heading + &copy("meta", "ct"), copy("ct", "meta")]
            .map(|text| when(self.layout.has_own_rules, text))
    }

    /// The chains that refuse a packet if its rule lacks its link.
    pub(super) fn astray(&self) -> String {
        let is_needed = |&side: &Side| self.exits.iter().any(|exit| self.is_forbidden(side, exit));
        [Side::Forwarded, Side::Own]
            .into_iter()
            .filter(is_needed)
            .map(|side| self.astray_of(side))
            .collect()
    }

    fn astray_of(&self, side: Side) -> String {
        let (name, is_late) = (chain(side), self.is_checked_late(side));
        let exempt = match side {
            Side::Forwarded => format!("iifname {}", self.outside()),
            Side::Own => IS_RENEWAL.to_owned(),
        };
        let mut rules = format!(
            "{exempt} return
             {IS_FOR_NO_ROUTER} return
             ct direction reply return
             ct state related return
             rt ipsec exists return\n"
        );
        // Rules with the same links share a chain.
        let mut ends: BTreeMap<&[LinkId], String> = BTreeMap::new();
        for family in Family::BOTH {
            rules += &near(&self.layout, family, "return");
            let all = self.layout.fallbacks(family).into_iter().filter_map(|route| route.rule);
            for rule in all.filter(|rule| side.heeds(rule)) {
                let next = format!("{name}_{}", ends.len());
                let end = ends.entry(&rule.links).or_insert(next);
                let tests = conditions::tests(rule, family, &self.layout, is_late);
                rules.extend(tests.iter().map(|test| format!("{test} goto {end}\n")));
            }
        }
        let refusal = if is_late { "drop" } else { "reject with icmpx no-route" };
        let end = |(links, end): (&[LinkId], String)| {
            let exits = links.iter().filter_map(|&link| self.layout.exit_of(link));
            let passes: String = exits.map(|exit| is_named("oif", exit) + " return\n").collect();
            format!("chain {end}\n{passes}{refusal}\n")
        };
        format!("{}chain {name}\n{rules}", ends.into_iter().map(end).collect::<String>())
    }
}
