//! From a host and the answers so far to a configuration.

use std::net::IpAddr;

use anyhow::{Result, bail, ensure};
use ipnet::IpNet;
use itertools::Itertools;

use super::answers::{Answers, Question};
use super::draft::{Draft, Link, Route};
use super::mwan3::Mwan3;
use super::roles::{self, Role, is_public, role};
use super::ruleset::Ruleset;
use super::survey::{Interface, Survey};
use crate::config::{Config, Source};
use crate::wire::Family;

/// Addresses that have so many bits in common are one provider's.
const PROVIDER_BITS: u8 = 32;

pub struct Proposal {
    /// In the order in which to ask them. There is no file while one has a [`Question::lack`].
    pub questions: Vec<Question>,
    /// What was decided and might surprise.
    pub notes: Vec<String>,
    draft: Draft,
}

/// The last answer about a link, by either of its names.
fn about<'a, T>(link: &Link, answers: &'a [(String, T)]) -> Option<&'a T> {
    answers.iter().rev().find(|(name, _)| is_named(link, name)).map(|(_, answer)| answer)
}

fn is_named(link: &Link, name: &str) -> bool {
    link.name == name || link.interface == name
}

impl Proposal {
    /// Fails if the answers do not fit the host or each other.
    pub fn new(survey: &Survey, answers: &Answers, mwan3: Option<&Mwan3>) -> Result<Self> {
        let mut own = Self { questions: Vec::new(), notes: Vec::new(), draft: Draft::default() };
        match mwan3 {
            Some(mwan3) => own.draft = mwan3.translate(survey, answers, &mut own.questions)?,
            None => own.find_links(survey, answers),
        }
        // What else is said of a link may be said of one whose device is still unknown.
        if own.questions.iter().any(|question| matches!(question, Question::Device(_))) {
            return Ok(own);
        }
        own.find_lans(survey, answers);
        own.check_names(survey, answers)?;
        own.describe_links(survey, answers)?;
        if mwan3.is_none() {
            own.route(survey, answers);
        }
        own.choose_nat(survey, answers);
        own.note_the_rest(survey);
        // Which links there are comes before all that is asked of them together.
        let has_candidate = own.questions.iter().any(|own| matches!(own, Question::Candidate(..)));
        own.questions.sort_by_key(|question| match question {
            Question::Skip(..) => 0,
            Question::Uplinks(_) if !has_candidate => 0,
            Question::Speed(_) | Question::NextHop(_) => 1,
            Question::Candidate(..) | Question::Uplinks(_) => 2,
            _ => 3,
        });
        Ok(own)
    }

    /// The file, and what it reads as.
    pub fn file(&self) -> Result<(String, Config)> {
        let lacks: Vec<String> = self.questions.iter().filter_map(Question::lack).collect();
        ensure!(lacks.is_empty(), "{}", lacks.join("\n"));
        let text = self.draft.text();
        let config =
            Config::from_source(&Source::decode("the new configuration", text.as_bytes())?)?;
        Ok((text, config))
    }

    /// What of mwan3's configuration it lacks, or has in another way.
    pub fn differences(&self) -> &[String] {
        &self.draft.differences
    }

    /// The interfaces of its links, and those of the LAN.
    pub fn interfaces(&self) -> [Vec<&str>; 2] {
        let links = self.draft.links.iter().map(|link| &*link.interface);
        [links.collect(), self.draft.lans.iter().map(String::as_str).collect()]
    }

    fn find_links(&mut self, survey: &Survey, answers: &Answers) {
        let mut names: Vec<String> = answers.uplinks.iter().unique().cloned().collect();
        if names.is_empty() {
            let has_speed = |name: &str| answers.speeds.iter().any(|(own, _)| own == name);
            let others = survey.interfaces.iter().filter(|own| !answers.lans.contains(&own.name));
            for interface in others.sorted_by_key(|own| rank(survey, &own.name)) {
                let name = interface.name.clone();
                match role(interface) {
                    role if role == Role::Uplink || has_speed(&name) => names.push(name),
                    Role::Candidate(why) => self.questions.push(Question::Candidate(name, why)),
                    _ => {}
                }
            }
            if names.len() < 2 {
                self.questions.push(Question::Uplinks(names.clone()));
            }
        }
        let link = |name: String| Link { interface: name.clone(), name, ..Link::default() };
        self.draft.links = names.into_iter().map(link).collect();
    }

    fn find_lans(&mut self, survey: &Survey, answers: &Answers) {
        let Draft { lans, links, .. } = &mut self.draft;
        if !answers.lans.is_empty() {
            *lans = answers.lans.iter().unique().cloned().collect();
        } else if lans.is_empty() {
            let is_free = |own: &&Interface| links.iter().all(|link| link.interface != own.name);
            let seen = survey.interfaces.iter().filter(|own| role(own) == Role::Lan);
            *lans = seen.filter(is_free).map(|own| own.name.clone()).collect();
        }
        if lans.is_empty() {
            self.questions.push(Question::Lans);
        }
    }

    fn check_names(&self, survey: &Survey, answers: &Answers) -> Result<()> {
        let [links, lans] = self.interfaces();
        for name in links.iter().chain(&lans) {
            if let Some(owner) = survey.named(name).and_then(|own| own.controller.as_ref()) {
                bail!("{name} is a port of {owner}: name {owner} instead");
            }
            ensure!(
                !(links.contains(name) && lans.contains(name)),
                "{name} cannot be both an uplink and a LAN"
            );
        }
        let named = (answers.speeds.iter().map(|(name, _)| name))
            .chain(answers.next_hops.iter().map(|(name, _)| name))
            .chain(answers.metered.iter().map(|(name, _)| name))
            .chain(&answers.without_nat);
        for name in named {
            let known = if links.is_empty() { "none".to_owned() } else { links.join(", ") };
            ensure!(
                self.draft.links.iter().any(|link| is_named(link, name)),
                "{name} is not among the uplinks ({known}); if it is one that is not there yet, name them all with --uplink"
            );
        }
        Ok(())
    }

    fn describe_links(&mut self, survey: &Survey, answers: &Answers) -> Result<()> {
        let mut later = Vec::from_iter(answers.metered.is_empty().then_some(Question::Metered));
        let mut hopless = None;
        for link in &mut self.draft.links {
            match about(link, &answers.speeds) {
                Some(speed) => link.speed = speed.clone(),
                None => self.questions.push(Question::Speed(link.name.clone())),
            }
            let interface = survey.named(&link.interface);
            let subnets = survey.addresses(&link.interface, Family::V4);
            link.via = about(link, &answers.next_hops).copied();
            if let Some(via) = link.via {
                let is_near = |own: &IpNet| own.contains(&via) && own.addr() != via;
                let fits = via.is_ipv4() && (subnets.is_empty() || subnets.iter().any(is_near));
                ensure!(
                    fits,
                    "{via} is not another IPv4 address on a subnet of {}",
                    link.interface
                );
            } else if let Some(own) =
                interface.filter(|own| own.is_ethernet && own.defaults[0].is_none())
                && !subnets.is_empty()
            {
                link.via = roles::next_hop(own);
                self.questions
                    .extend(link.via.is_none().then(|| Question::NextHop(link.name.clone())));
            }
            let quota = about(link, &answers.metered);
            (link.is_metered, link.quota) = (quota.is_some(), quota.cloned().flatten());
            link.reset_day = answers.reset_day.unwrap_or(1);
            later.extend((quota == Some(&None)).then(|| Question::Quota(link.name.clone())));
            if link.probed.is_empty() {
                link.probed = answers.probes.iter().copied().unique().collect();
            }
            link.probed.retain(|to| to.is_ipv4() || link.via.is_none());
            let is_hopless = match interface {
                Some(own) => {
                    !own.is_ethernet
                        && own.defaults.iter().flatten().all(|route| route.via.is_none())
                }
                None => link.interface.starts_with("ppp"),
            };
            if is_hopless && link.via.is_none() && link.probed.is_empty() {
                hopless.get_or_insert(link.name.clone());
            }
        }
        let links = &self.draft.links;
        if answers.reset_day.is_none() && links.iter().any(|link| link.quota.is_some()) {
            later.push(Question::ResetDay);
        }
        if hopless.is_some()
            || (answers.probes.is_empty() && links.iter().any(|link| link.probed.is_empty()))
        {
            later.push(Question::Probes(hopless));
        }
        self.questions.extend(later);
        Ok(())
    }

    /// One route, with the metered links last, and a tier for those that the host holds equal.
    fn route(&mut self, survey: &Survey, answers: &Answers) {
        let is_ordered = !answers.uplinks.is_empty();
        let links = &mut self.draft.links;
        links.sort_by_key(|link| link.is_metered && !is_ordered);
        let metric =
            |link: &Link| survey.default_by(&link.interface, Family::V4).map(|own| own.metric);
        let are_equal = |one: &Link, other: &Link| {
            !is_ordered
                && one.is_metered == other.is_metered
                && metric(one).is_some()
                && metric(one) == metric(other)
        };
        let tiers = links
            .chunk_by(are_equal)
            .map(|tier| tier.iter().map(|link| link.name.clone()).collect());

        let has = |link: &Link, family| {
            survey.default_by(&link.interface, family).is_some()
                && (family == Family::V4 || link.via.is_none())
        };
        let lan: Vec<IpNet> =
            self.draft.lans.iter().flat_map(|name| survey.addresses(name, Family::V6)).collect();
        let with_ipv6: Vec<&Link> = links.iter().filter(|link| has(link, Family::V6)).collect();
        // Unless the first link can carry it, all of IPv6 would move to a later one.
        let first_carries = links.first().is_some_and(|first| {
            let translates = !survey.addresses(&first.interface, Family::V6).is_empty();
            has(first, Family::V6)
                && (translates || !delegated(survey, first, links, &lan).is_empty())
        });
        let mut to = vec![Family::V4.everything()];
        if !lan.is_empty() && with_ipv6.len() > 1 && first_carries {
            to.push(Family::V6.everything());
        } else if !lan.is_empty() && !with_ipv6.is_empty() {
            let best = with_ipv6.iter().min_by_key(|link| rank(survey, &link.interface)[1]);
            self.notes.extend(best.map(|Link { name, is_metered, .. }| {
                let cost = if *is_metered { ", which is metered" } else { "" };
                format!("IPv6 keeps to the host's default route by {name}{cost}, and does not fail over; that needs IPv6 on the first uplink and on another")
            }));
        }
        self.draft.routes =
            vec![Route { to, tiers: tiers.collect(), fails_back: true, ..Route::default() }];
    }

    /// A link has NAT also where the firewall does it, as that tells sapor that a connection cannot move. Only a
    /// LAN with public addresses goes without, by the link that carries them as they are now.
    fn choose_nat(&mut self, survey: &Survey, answers: &Answers) {
        let Draft { lans, links, routes, .. } = &mut self.draft;
        let [ipv4, ipv6] = Family::BOTH.map(|family| {
            Vec::from_iter(lans.iter().flat_map(|name| survey.addresses(name, family)))
        });
        let ruleset = Ruleset::new(survey.ruleset.as_deref().unwrap_or_default());
        let is_public = !ipv4.is_empty() && ipv4.iter().all(|own| is_public(own.addr()));
        let best = links
            .iter()
            .map(|link| rank(survey, &link.interface)[0])
            .min()
            .filter(|&best| best < u64::MAX);
        let routes_ipv6 = routes.iter().flat_map(|route| &route.to).any(|to| to.addr().is_ipv6());
        let all = links.clone();
        for link in links {
            let is_translated =
                lans.iter().any(|lan| ruleset.translates(survey, lan, &link.interface));
            let is_routed = is_public
                && survey.ruleset.is_some()
                && !is_translated
                && Some(rank(survey, &link.interface)[0]) == best;
            if is_routed {
                self.notes.push(format!("the LAN has public addresses, which leave by {} without NAT now, and so go on doing", link.name));
            }
            link.nat = !is_routed && !answers.without_nat.iter().any(|name| is_named(link, name));
            if routes_ipv6 && link.via.is_none() {
                link.ipv6_sources = delegated(survey, link, &all, &ipv6);
            }
        }
        let is_named =
            |own: &IpNet| self.draft.links.iter().any(|link| link.ipv6_sources.contains(own));
        let unknown = ipv6
            .iter()
            .map(IpNet::trunc)
            .filter(|own| roles::is_public(own.addr()) && !is_named(own));
        for prefix in unknown.filter(|_| routes_ipv6) {
            self.notes.push(format!("{prefix} is translated on every link; to have it leave its provider's link as it is, name it in that link's `ipv6_sources`"));
        }
    }

    fn note_the_rest(&mut self, survey: &Survey) {
        let [links, lans] = self.interfaces();
        let mut notes = Vec::new();
        for interface @ Interface { name, .. } in &survey.interfaces {
            let role = role(interface);
            let is_idle = interface.addresses.is_empty() && matches!(role, Role::Neither(_));
            if links.contains(&&**name) {
                let is_near = |resolver: &&IpAddr| {
                    interface.addresses.iter().any(|own| own.contains(*resolver))
                };
                notes.extend(survey.resolvers.iter().find(is_near).map(|resolver| format!(
                    "the resolver {resolver} is on {name}, and dies with that line; use resolvers that every link can reach"
                )));
            } else if let Role::Candidate(why) | Role::Neither(why) = role
                && !is_idle
                && !lans.contains(&&**name)
            {
                notes.push(format!("{name} {why}, and is left out; --speed would make it an uplink, and --lan a LAN"));
            }
        }
        if let [only] = links[..] {
            notes.push(format!("{only} is the only uplink, so nothing can overflow or fail over"));
        }
        self.notes.extend(notes);
    }
}

/// An interface's place among the host's default routes, in each family.
fn rank(survey: &Survey, name: &str) -> [u64; 2] {
    Family::BOTH
        .map(|family| survey.default_by(name, family).map_or(u64::MAX, |own| own.metric.into()))
}

/// Those of the LAN's IPv6 subnets that are from a link's provider: the ones that are near its address and no other
/// link's, or any that the host sends by it though it has no address to translate them to.
fn delegated(survey: &Survey, link: &Link, links: &[Link], lan: &[IpNet]) -> Vec<IpNet> {
    let addresses = |link: &Link| survey.addresses(&link.interface, Family::V6);
    let best = links.iter().min_by_key(|link| rank(survey, &link.interface)[1]);
    let is_its = |subnet: &IpNet| {
        let provider = IpNet::new_assert(subnet.addr(), PROVIDER_BITS);
        let near = links
            .iter()
            .filter(|link| addresses(link).iter().any(|own| provider.contains(&own.addr())));
        let owner = match near.collect::<Vec<_>>()[..] {
            [] => best.filter(|best| addresses(best).is_empty()),
            [only] => Some(only),
            _ => None,
        };
        owner.is_some_and(|owner| owner.name == link.name)
    };
    lan.iter()
        .map(IpNet::trunc)
        .filter(|own| is_public(own.addr()) && is_its(own))
        .unique()
        .collect()
}
