//! mwan3's policies as tiers of links, in each family.

use ahash::HashMap;
use anyhow::Result;
use itertools::Itertools;

use super::devices::Devices;
use super::links::Uplink;
use crate::setup::draft::{Draft, Tiers};
use crate::setup::uci::{Section, Uci};
use crate::wire::Family;

/// mwan3 passes over a member with a higher metric, and a policy or a rule with a longer name.
const MAX_METRIC: u32 = 256;
pub(super) const MAX_NAME: usize = 15;

pub(super) struct Policies {
    named: HashMap<String, [Tiers; 2]>,
    /// What the main routing table does, which mwan3 calls `default`.
    pub main: [Tiers; 2],
    /// Whether that is only a guess.
    pub is_main_guessed: [bool; 2],
    /// Whether mwan3 has an interface of the family, or the host a default route.
    pub has: [bool; 2],
}

/// Each link stands at its lowest rank.
fn tiers<K: Ord + Copy>(ranked: impl IntoIterator<Item = (K, String)>) -> Tiers {
    let ranked = ranked.into_iter().sorted_by_key(|own| own.0).unique_by(|own| own.1.clone());
    let tiers = ranked.chunk_by(|own| own.0);
    tiers.into_iter().map(|(_, tier)| tier.map(|own| own.1).collect()).collect()
}

impl Policies {
    pub fn new(
        config: &Uci,
        uplinks: &[Uplink],
        devices: &Devices<'_>,
        draft: &mut Draft,
    ) -> Result<Self> {
        let mut policies = Self {
            named: HashMap::default(),
            main: Default::default(),
            is_main_guessed: [false; 2],
            has: [false; 2],
        };
        for family in Family::BOTH {
            let at = family as usize;
            let metric = |own: &Uplink| match own.family == family {
                true => devices.metric(&own.name, &own.device, family),
                false => devices.survey.default_by(&own.device, family).map(|route| route.metric),
            };
            policies.main[at] =
                tiers(uplinks.iter().filter_map(|own| Some((metric(own)?, own.link.clone()))));
            let first = uplinks.iter().find(|own| own.family == family);
            policies.has[at] = first.is_some()
                || devices.survey.interfaces.iter().any(|own| own.defaults[at].is_some());
            if policies.main[at].is_empty() {
                policies.main[at] = vec![vec![first.unwrap_or(&uplinks[0]).link.clone()]];
                policies.is_main_guessed[at] = true;
            }
        }
        let mut used = Vec::new();
        for policy @ Section { name, .. } in config.all("policy") {
            let mut differ =
                |text: String| draft.differences.push(format!("policy {name}: {text}"));
            if name.len() > MAX_NAME
                || !config.all("rule").any(|rule| rule.get("use_policy").as_ref() == Some(name))
            {
                let why = if name.len() > MAX_NAME {
                    "mwan3 ignores a name of over 15 characters"
                } else {
                    "no rule uses it"
                };
                differ(format!("left out, as {why}"));
                policy.dismiss();
                continue;
            }
            let mut members = Vec::new();
            for own in policy.list("use_member").iter().unique() {
                let Some(member) = config.named("member", own) else {
                    differ(format!("there is no member named {own}"));
                    continue;
                };
                used.push(own);
                let interface = member.get("interface").unwrap_or_default();
                let [metric, weight] = [member.number("metric")?, member.number("weight")?]
                    .map(|own| own.unwrap_or(1));
                match uplinks.iter().find(|uplink| uplink.name == interface) {
                    _ if metric > MAX_METRIC => differ(format!(
                        "{own} is left out, as mwan3 ignores a metric above {MAX_METRIC}"
                    )),
                    Some(uplink) => members.push((uplink, metric, weight)),
                    None if config.named("interface", &interface).is_some() => {}
                    None => differ(format!(
                        "{own} is left out, as there is no interface named {interface:?}"
                    )),
                }
            }
            let is_beside = |one: &(&Uplink, u32, u32), other: &(&Uplink, u32, u32)| {
                one.0.family == other.0.family && one.1 == other.1
            };
            if members
                .iter()
                .any(|one| members.iter().any(|other| is_beside(one, other) && one.2 != other.2))
            {
                differ(
                    "members of one metric share by their free room, and not by weight".to_owned(),
                );
            }
            // Any other last resort refuses, as a route does.
            let falls_to_main = policy.get("last_resort").as_deref() == Some("default");
            let of_family = |family: Family| {
                let own = members.iter().filter(|own| own.0.family == family);
                let own = own.map(|&(uplink, metric, _)| (metric, uplink.link.clone()));
                let main = (MAX_METRIC + 1..).zip(&policies.main[family as usize]);
                let main =
                    main.flat_map(|(rank, tier)| tier.iter().map(move |link| (rank, link.clone())));
                tiers(own.chain(
                    main.filter(|_| falls_to_main && !policies.is_main_guessed[family as usize]),
                ))
            };
            if falls_to_main && policies.is_main_guessed[0] {
                differ(
                    "its last resort is left out, as the host's default routes are unknown"
                        .to_owned(),
                );
            }
            let both = Family::BOTH.map(of_family);
            policies.named.insert(name.clone(), both);
        }
        let unused: Vec<&Section> =
            config.all("member").filter(|own| !used.contains(&&own.name)).collect();
        unused.iter().for_each(|member| member.dismiss());
        if !unused.is_empty() {
            let names = unused.iter().map(|member| &member.name).join(", ");
            draft.differences.push(format!("members that no policy in use has: {names}"));
        }
        Ok(policies)
    }

    /// What a rule's `use_policy` stands for.
    pub fn get(&self, name: &str) -> Option<[Tiers; 2]> {
        match name {
            "default" => Some(self.main.clone()),
            "unreachable" | "blackhole" => Some(Default::default()),
            _ => self.named.get(name).cloned(),
        }
    }
}
