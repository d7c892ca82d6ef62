//! Translates mwan3's configuration. No flow gets a link that mwan3 would not have given it, unless the user agrees,
//! and all that is left out or changed is listed as a *difference*.

mod devices;
mod links;
mod policies;
mod rules;

use anyhow::{Result, ensure};
use itertools::Itertools;

use super::answers::{Answers, Question};
use super::draft::Draft;
use super::survey::Survey;
use super::uci::{Section, Uci};
use devices::Devices;
use policies::Policies;

pub struct Mwan3 {
    pub config: Uci,
    /// OpenWrt's `network`, which may be empty.
    pub network: Uci,
    /// Whether `mwan3.user` has commands.
    pub has_script: bool,
}

impl Mwan3 {
    pub(super) fn translate(
        &self,
        survey: &Survey,
        answers: &Answers,
        questions: &mut Vec<Question>,
    ) -> Result<Draft> {
        let config = &self.config;
        for (name, _) in &answers.devices {
            let is_source =
                config.all("rule").any(|rule| rule.get("src_iface").as_ref() == Some(name));
            ensure!(
                is_source || config.named("interface", name).is_some(),
                "mwan3 has no interface named {name}"
            );
        }
        for name in &answers.skipped {
            ensure!(config.named("rule", name).is_some(), "mwan3 has no rule named {name}");
        }
        let devices = Devices { network: &self.network, survey, given: &answers.devices };
        let mut draft = Draft::default();
        let uplinks = links::translate(config, &devices, &mut draft, questions)?;
        if !questions.is_empty() {
            return Ok(draft);
        }
        draft.lans = devices.lans(config);
        draft.lans.retain(|lan| draft.links.iter().all(|link| link.interface != *lan));
        let policies = Policies::new(config, &uplinks, &devices, &mut draft)?;
        rules::translate(config, &policies, &devices, &answers.skipped, &mut draft, questions)?;
        // mwan3 takes a higher metric only in an outage. A link that stands by is still used where it comes first.
        for link in &mut draft.links {
            let mut later = draft.routes.iter().flat_map(|route| route.tiers.iter().skip(1));
            link.standby = later.any(|tier| tier.contains(&link.name));
        }
        for section @ Section { kind, name, .. } in &config.sections {
            let unread = section.unread().map(|(key, value)| format!("{key} {value}")).join(", ");
            if !["globals", "interface", "member", "policy", "rule"].contains(&&**kind) {
                draft
                    .differences
                    .push(format!("{kind} {name}: left out, as sapor has nothing of the kind"));
            } else if !unread.is_empty() {
                draft.differences.push(format!("{kind} {name}: sapor has nothing for {unread}"));
            }
        }
        if self.has_script {
            draft
                .differences
                .push("mwan3.user: not run; `on_change` can name a program".to_owned());
        }
        draft.differences = draft.differences.into_iter().unique().collect();
        Ok(draft)
    }
}
