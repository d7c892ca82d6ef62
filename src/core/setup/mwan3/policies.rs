//! mwan3's policies as tiers of links, in each family.

use ahash::{HashMap, HashSet};
use anyhow::Result;
use itertools::Itertools;

use super::devices::Devices;
use super::differences::Differences;
use super::links::Uplink;
use crate::setup::draft::Tiers;
use crate::setup::uci::{Section, Uci};
use crate::wire::Family;

/// mwan3 passes over a member with a higher metric, and a policy or a rule with a longer name.
const MAX_METRIC: u32 = 256;
pub(super) const MAX_NAME: usize = 15;
pub(super) const TOO_LONG: &str = "mwan3 ignores a name of over 15 characters";

pub(super) struct Policies {
    named: HashMap<String, [Tiers; 2]>,
    main: [MainTable; 2],
}

/// What the main routing table does with a family, which mwan3 calls `default`.
pub(super) struct MainTable {
    pub tiers: Tiers,
    /// Whether its default routes are unknown, so that the first uplink stands for them.
    pub is_guessed: bool,
    /// Whether mwan3 has an interface of the family, or the host a default route.
    pub is_present: bool,
}

struct Member<'a> {
    uplink: &'a Uplink,
    metric: u32,
    weight: u32,
}

/// Each link stands at its lowest rank.
fn tiers<'a>(ranked: impl Iterator<Item = (u32, &'a String)>) -> Tiers {
    let ranked = ranked.sorted_by_key(|&(rank, _)| rank).unique_by(|&(_, link)| link);
    let tiers = ranked.chunk_by(|&(rank, _)| rank);
    tiers.into_iter().map(|(_, tier)| tier.map(|(_, link)| link.clone()).collect()).collect()
}

impl MainTable {
    fn new(family: Family, uplinks: &[Uplink], devices: &Devices<'_>) -> Self {
        let metric = |own: &Uplink| {
            let configured = || devices.metric(&own.name).filter(|_| own.family == family);
            devices.survey.metric(&own.device, family).or_else(configured)
        };
        let known = tiers(uplinks.iter().filter_map(|own| Some((metric(own)?, &own.link))));
        let first = uplinks.iter().find(|own| own.family == family);
        let guess = vec![vec![first.unwrap_or(&uplinks[0]).link.clone()]];
        Self {
            is_guessed: known.is_empty(),
            tiers: if known.is_empty() { guess } else { known },
            is_present: first.is_some() || devices.survey.metrics(family).next().is_some(),
        }
    }
}

impl Policies {
    pub fn new(
        config: &Uci,
        uplinks: &[Uplink],
        devices: &Devices<'_>,
        differences: &mut Differences,
    ) -> Result<Self> {
        let main = Family::BOTH.map(|family| MainTable::new(family, uplinks, devices));
        let mut policies = Self { named: HashMap::default(), main };
        let mut used = HashSet::default();
        for policy @ Section { name, .. } in config.all("policy") {
            if name.len() > MAX_NAME {
                differences.leave_out(policy, TOO_LONG);
            } else if !config.all("rule").any(|rule| rule.is("use_policy", name)) {
                differences.leave_out(policy, "no rule uses it");
            } else {
                used.extend(policy.list("use_member"));
                let members = members(config, policy, uplinks, differences)?;
                let both = Family::BOTH
                    .map(|family| policies.tiers_of(policy, &members, family, differences));
                policies.named.insert(name.clone(), both);
            }
        }
        for member in config.all("member").filter(|own| !used.contains(&own.name)) {
            differences.leave_out(member, "no policy in use has it");
        }
        Ok(policies)
    }

    pub fn main(&self, family: Family) -> &MainTable {
        &self.main[family as usize]
    }

    /// What a rule's `use_policy` stands for.
    pub fn get(&self, name: &str) -> Option<[Tiers; 2]> {
        match name {
            "default" => Some(self.main.each_ref().map(|own| own.tiers.clone())),
            "unreachable" | "blackhole" => Some(Default::default()),
            _ => self.named.get(name).cloned(),
        }
    }

    fn tiers_of(
        &self,
        policy: &Section,
        members: &[Member<'_>],
        family: Family,
        differences: &mut Differences,
    ) -> Tiers {
        let members = members.iter().filter(|own| own.uplink.family == family);
        if members
            .clone()
            .tuple_combinations()
            .any(|(one, other)| one.metric == other.metric && one.weight != other.weight)
        {
            differences
                .of(policy, "members of one metric share by their free room, and not by weight");
        }
        let mut ranked = members.map(|own| (own.metric, &own.uplink.link)).collect_vec();
        let main = self.main(family);
        // Any other last resort refuses, as a route does.
        if policy.is("last_resort", "default") && main.is_present {
            if main.is_guessed {
                let version = family.version();
                differences.of(policy, format!("its last resort is left out, as the host's IPv{version} default routes are unknown"));
            } else {
                for (rank, tier) in (MAX_METRIC + 1..).zip(&main.tiers) {
                    ranked.extend(tier.iter().map(|link| (rank, link)));
                }
            }
        }
        tiers(ranked.into_iter())
    }
}

fn members<'a>(
    config: &Uci,
    policy: &Section,
    uplinks: &'a [Uplink],
    differences: &mut Differences,
) -> Result<Vec<Member<'a>>> {
    let mut members = Vec::new();
    for name in policy.list("use_member").iter().unique() {
        let Some(member) = config.named("member", name) else {
            differences.of(policy, format!("there is no member named {name}"));
            continue;
        };
        let metric = member.number("metric")?.unwrap_or(1);
        let weight = member.number("weight")?.unwrap_or(1);
        match uplinks.iter().find(|uplink| member.is("interface", &uplink.name)) {
            None => differences.leave_out(member, "its interface is missing or not enabled"),
            Some(_) if metric > MAX_METRIC => {
                differences.leave_out(member, &format!("mwan3 ignores a metric above {MAX_METRIC}"))
            }
            Some(uplink) => members.push(Member { uplink, metric, weight }),
        }
    }
    Ok(members)
}
