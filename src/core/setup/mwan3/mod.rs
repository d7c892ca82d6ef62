//! Translates mwan3's configuration. No flow gets a link that mwan3 would not have given it, unless the user agrees,
//! and all that is left out or changed is listed as a *difference*.

mod devices;
mod differences;
mod files;
mod links;
mod policies;
mod routes;
mod rules;
mod sets;
mod values;

use anyhow::{Result, ensure};
use itertools::Itertools;

use super::answers::{Answers, Question};
use super::draft::Draft;
use super::survey::Survey;
use devices::Devices;
use differences::Differences;
pub use files::Mwan3;
use policies::Policies;

const KINDS: [&str; 5] = ["globals", "interface", "member", "policy", "rule"];

impl Mwan3 {
    /// The draft is empty while a device is unknown.
    pub(super) fn translate(
        &self,
        survey: &Survey,
        answers: &Answers,
    ) -> Result<(Draft, Vec<Question>)> {
        let mut differences = Differences::default();
        let enabled = links::enabled(&self.config, &mut differences)?;
        self.check_names(answers)?;
        let devices = Devices { network: &self.network, survey, given: &answers.devices };
        let sources = self.config.all("rule").filter(|rule| rules::is_enabled(rule));
        let names = enabled.iter().map(|(_, section)| section.name.clone());
        let names = names.chain(sources.filter_map(|rule| rule.get("src_iface"))).unique();
        let unknown =
            names.filter(|name| devices.of(name).is_none()).map(Question::Device).collect_vec();
        if !unknown.is_empty() {
            return Ok((Draft::default(), unknown));
        }

        let (mut links, uplinks) = links::translate(&enabled, &devices, &mut differences)?;
        let policies = Policies::new(&self.config, &uplinks, &devices, &mut differences)?;
        let mut rules = rules::read_all(self, &policies, &devices, &mut differences)?;
        let questions = rules::drop_lacking(&mut rules, &answers.skipped, &mut differences);
        let (routes, pin) = (routes::of(&rules, &policies), routes::pin(&rules, &mut differences));
        if routes.iter().any(|route| route.is_rule()) {
            differences.of_all("rules do not hold for the router's own connections, which take its default route and fail over");
        }
        // mwan3 takes a higher metric only in an outage. A link that stands by is still used where it comes first.
        for link in &mut links {
            link.standby = routes.iter().any(|route| route.has_as_backup(&link.name));
        }
        self.list_the_rest(&mut differences);
        let mut lans = devices.lans(&self.config);
        lans.retain(|lan| links.iter().all(|link| link.interface != *lan));
        let differences = differences.lines();
        Ok((Draft { lans, links, routes, pin, differences, ..Draft::default() }, questions))
    }

    fn check_names(&self, answers: &Answers) -> Result<()> {
        let config = &self.config;
        for (name, _) in &answers.devices {
            let is_known = config.named("interface", name).is_some()
                || config.all("rule").any(|rule| rule.is("src_iface", name));
            ensure!(is_known, "mwan3 has no interface named {name}");
        }
        for name in &answers.skipped {
            ensure!(config.named("rule", name).is_some(), "mwan3 has no rule named {name}");
        }
        Ok(())
    }

    /// What no part of the translation has looked at.
    fn list_the_rest(&self, differences: &mut Differences) {
        for section in &self.config.sections {
            let unread = section.unread().map(|key| section.show(key)).sorted().join(", ");
            if !KINDS.contains(&&*section.kind) {
                differences.leave_out(section, "sapor has nothing of the kind");
            } else if !unread.is_empty() {
                differences.of(section, format!("sapor has nothing for {unread}"));
            }
        }
        if self.has_hook {
            differences.of_all("mwan3.user: not run; `on_change` can name a program");
        }
    }
}
