//! From a host and the answers so far to a configuration.

use std::net::IpAddr;

use anyhow::{Result, bail, ensure};
use ipnet::IpNet;
use itertools::Itertools;

use super::answers::{Answers, Question};
use super::draft::{Draft, Link, MAX_FLOWS, Route};
use super::ipv6::Ipv6;
use super::mwan3::Mwan3;
use super::roles::{self, Role, is_public, role};
use super::ruleset::{Packet, Ruleset};
use super::survey::{Interface, Survey};
use crate::config::{Config, Source};
use crate::wire::Family;

#[derive(Default)]
pub struct Proposal {
    /// In the order in which to ask them. There is no file while one has a [`Question::lack`].
    pub questions: Vec<Question>,
    /// What was decided and might surprise.
    pub notes: Vec<String>,
    draft: Draft,
}

/// The last answer about a link.
fn about<'a, T>(link: &Link, answers: &'a [(String, T)]) -> Option<&'a T> {
    answers.iter().rev().find(|(name, _)| link.is_named(name)).map(|(_, answer)| answer)
}

impl Proposal {
    /// Fails if the answers do not fit the host or each other.
    pub fn new(survey: &Survey, answers: &Answers, mwan3: Option<&Mwan3>) -> Result<Self> {
        let mut own = Self::default();
        match mwan3 {
            Some(mwan3) => (own.draft, own.questions) = mwan3.translate(survey, answers)?,
            None => own.find_links(survey, answers),
        }
        // The other answers may be about a link whose device is still unknown.
        if matches!(own.questions[..], [Question::Device(_), ..]) {
            return Ok(own);
        }
        own.draft.limits_flows = survey.flow_room.is_none_or(|room| room > MAX_FLOWS);
        own.find_lans(survey, answers);
        own.check_names(survey, answers)?;
        for link in &mut own.draft.links {
            describe(link, survey, answers)?;
        }
        own.ask_about_links(survey, answers);
        if mwan3.is_none() {
            own.add_route(survey, answers);
        }
        own.choose_nat(survey, answers);
        own.place_ipv6(survey);
        own.notes.extend(
            survey.interfaces.iter().flat_map(|interface| notes_on(interface, survey, &own.draft)),
        );
        if let [Link { interface, .. }] = &own.draft.links[..] {
            own.notes.push(format!(
                "{interface} is the only uplink, so nothing can overflow or fail over"
            ));
        }
        own.sort_questions();
        Ok(own)
    }

    /// The file, and what it reads as.
    pub fn file(&self) -> Result<(String, Config)> {
        let lacks: Vec<String> = self.questions.iter().filter_map(Question::lack).collect();
        ensure!(lacks.is_empty(), "{}", lacks.join("\n"));
        let text = self.draft.text();
        let source = Source::decode("the new configuration", text.as_bytes())?;
        Ok((text, Config::from_source(&source)?))
    }

    /// What of mwan3's configuration it lacks, or has in another way.
    pub fn differences(&self) -> &[String] {
        &self.draft.differences
    }

    /// The interfaces of its links, and those of the LAN, as words of a sentence.
    pub fn interfaces(&self) -> [String; 2] {
        let links = self.draft.links.iter().map(|link| &link.interface).join(", ");
        [links, self.draft.lans.join(", ")]
            .map(|names| if names.is_empty() { "none".to_owned() } else { names })
    }

    fn find_links(&mut self, survey: &Survey, answers: &Answers) {
        let mut names: Vec<String> = answers.uplinks.iter().unique().cloned().collect();
        if names.is_empty() {
            let has_speed = |name: &str| answers.speeds.iter().any(|(own, _)| own == name);
            let metrics = |own: &&Interface| {
                own.defaults.map(|route| route.map_or(u64::MAX, |own| own.metric.into()))
            };
            let others = survey.interfaces.iter().filter(|own| !answers.lans.contains(&own.name));
            for interface in others.sorted_by_key(metrics) {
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
        let draft = &mut self.draft;
        if !answers.lans.is_empty() {
            draft.lans = answers.lans.iter().unique().cloned().collect();
        } else if draft.lans.is_empty() {
            let is_lan = |own: &&Interface| role(own) == Role::Lan && !draft.has_link_on(&own.name);
            draft.lans =
                survey.interfaces.iter().filter(is_lan).map(|own| own.name.clone()).collect();
        }
        if draft.lans.is_empty() {
            self.questions.push(Question::Lans);
        }
    }

    fn check_names(&self, survey: &Survey, answers: &Answers) -> Result<()> {
        let Draft { links, lans, .. } = &self.draft;
        for name in links.iter().map(|link| &link.interface).chain(lans) {
            if let Some(owner) = survey.named(name).and_then(|own| own.controller.as_ref()) {
                bail!("{name} is a port of {owner}: name {owner} instead");
            }
        }
        if let Some(name) = lans.iter().find(|name| self.draft.has_link_on(name)) {
            bail!("{name} cannot be both an uplink and a LAN");
        }
        if let Some(name) =
            answers.links().find(|name| !links.iter().any(|link| link.is_named(name)))
        {
            let [known, _] = self.interfaces();
            let hint = match survey.named(name) {
                Some(_) => "if it is one, give its --speed",
                None => "if it is one that is not there yet, name them all with --uplink",
            };
            bail!("{name} is not among the uplinks ({known}); {hint}");
        }
        Ok(())
    }

    fn ask_about_links(&mut self, survey: &Survey, answers: &Answers) {
        let links = &self.draft.links;
        let mut ask = |is_open: bool, question| self.questions.extend(is_open.then_some(question));
        ask(answers.metered.is_empty(), Question::Metered);
        for link in links {
            let name = || link.name.clone();
            let needs_via = survey.named(&link.interface).is_some_and(roles::needs_next_hop);
            ask(about(link, &answers.speeds).is_none(), Question::Speed(name()));
            ask(needs_via && link.via.is_none(), Question::NextHop(name()));
            ask(link.is_metered && link.quota.is_none(), Question::Quota(name()));
        }
        ask(
            links.iter().any(|link| link.is_metered) && answers.reset_day.is_none(),
            Question::ResetDay,
        );

        let unprobed = links.iter().filter(|link| link.probed.is_empty()).collect_vec();
        let without_hop = unprobed.iter().find(|link| !has_next_hop(link, survey));
        let is_open = without_hop.is_some() || (answers.probes.is_empty() && !unprobed.is_empty());
        ask(is_open, Question::Probes(without_hop.map(|link| link.name.clone())));
    }

    /// Which links there are comes before all that is asked of them together.
    fn sort_questions(&mut self) {
        let has_candidate = self.questions.iter().any(|own| matches!(own, Question::Candidate(..)));
        self.questions.sort_by_key(|question| match question {
            Question::Skip(..) => 0,
            Question::Uplinks(_) if !has_candidate => 0,
            Question::Speed(_) | Question::NextHop(_) => 1,
            Question::Candidate(..) | Question::Uplinks(_) => 2,
            _ => 3,
        });
    }

    /// Unless the user has ordered the links, the metered ones come last, and those of one metric are a tier.
    fn add_route(&mut self, survey: &Survey, answers: &Answers) {
        let may_order = answers.uplinks.is_empty();
        self.draft.links.sort_by_key(|link| may_order && link.is_metered);
        let rank =
            |link: &Link| Some((link.is_metered, survey.metric(&link.interface, Family::V4)?));
        let tiers = self
            .draft
            .links
            .chunk_by(|one, next| may_order && rank(one).is_some() && rank(one) == rank(next));
        let tiers = tiers.map(|tier| tier.iter().map(|link| link.name.clone()).collect()).collect();
        let mut to = vec![Family::V4.everything()];
        to.extend(Ipv6::new(survey, &self.draft).can_fail_over().then(|| Family::V6.everything()));
        self.draft.routes = vec![Route { to, tiers, fails_back: true, ..Route::default() }];
    }

    /// A link has NAT also where the firewall does it, as that tells sapor that a connection cannot move. Only a
    /// LAN with public addresses goes without, by the link that carries them as they are now.
    fn choose_nat(&mut self, survey: &Survey, answers: &Answers) {
        let Draft { lans, links, .. } = &mut self.draft;
        let of_lan =
            |lan| survey.addresses(lan, Family::V4).into_iter().map(move |own| (lan, own.addr()));
        let sources: Vec<(&str, IpAddr)> =
            lans.iter().map(String::as_str).flat_map(of_lan).collect();
        let ruleset = survey.ruleset.as_deref().map(Ruleset::new);
        let best = links.iter().filter_map(|link| survey.metric(&link.interface, Family::V4)).min();
        for link in links {
            let leaves_as_it_is = |&(lan, source): &(&str, IpAddr)| {
                let packet = Packet::first(Family::V4, Some(source), lan, &link.interface);
                is_public(source) && ruleset.as_ref().is_some_and(|own| !own.translates(&packet))
            };
            let is_best = best.is_some() && survey.metric(&link.interface, Family::V4) == best;
            let is_routed = is_best && !sources.is_empty() && sources.iter().all(leaves_as_it_is);
            if is_routed {
                self.notes.push(format!("the LAN has public addresses, which leave by {} without NAT now, and so go on doing", link.name));
            }
            link.nat = !is_routed && !answers.without_nat.iter().any(|name| link.is_named(name));
        }
    }

    fn place_ipv6(&mut self, survey: &Survey) {
        let is_routed =
            self.draft.routes.iter().flat_map(|route| &route.to).any(|to| to.addr().is_ipv6());
        let draft = self.draft.clone();
        let ipv6 = Ipv6::new(survey, &draft);
        self.notes.extend(ipv6.notes(is_routed));
        for link in self.draft.links.iter_mut().filter(|_| is_routed) {
            link.ipv6_sources = ipv6.sources(link);
        }
    }
}

/// Fills in what the answers and the host say of a link.
fn describe(link: &mut Link, survey: &Survey, answers: &Answers) -> Result<()> {
    let given = about(link, &answers.next_hops).copied();
    if let Some(via) = given {
        let subnets = survey.addresses(&link.interface, Family::V4);
        let is_near = |own: &IpNet| own.contains(&via) && own.addr() != via;
        let fits = via.is_ipv4() && (subnets.is_empty() || subnets.iter().any(is_near));
        ensure!(fits, "{via} is not another IPv4 address on a subnet of {}", link.interface);
    }
    link.via = given.or_else(|| roles::next_hop(survey.named(&link.interface)?));
    link.speed = about(link, &answers.speeds).cloned().unwrap_or_default();
    let metered = about(link, &answers.metered);
    link.is_metered = metered.is_some();
    link.quota = metered.cloned().flatten();
    link.reset_day = answers.reset_day.unwrap_or(1);
    if link.probed.is_empty() {
        link.probed = answers.probes.iter().copied().unique().collect();
    }
    link.probed.retain(|to| to.is_ipv4() || link.via.is_none());
    Ok(())
}

/// Whether it has one to probe, or will once it is up.
fn has_next_hop(link: &Link, survey: &Survey) -> bool {
    let has_one = |own: &Interface| {
        own.is_ethernet || own.defaults.iter().flatten().any(|route| route.via.is_some())
    };
    link.via.is_some()
        || survey.named(&link.interface).map_or(!link.interface.starts_with("ppp"), has_one)
}

fn notes_on(interface: &Interface, survey: &Survey, draft: &Draft) -> Vec<String> {
    let Interface { name, addresses, .. } = interface;
    let mut notes = Vec::new();
    if draft.has_link_on(name) {
        let is_near = |resolver: &&IpAddr| addresses.iter().any(|own| own.contains(*resolver));
        if let Some(resolver) = survey.resolvers.iter().find(is_near) {
            notes.push(format!("the resolver {resolver} is on {name}, and dies with that line; use resolvers that every link can reach"));
        }
        if !addresses.is_empty() && survey.addresses(name, Family::V4).is_empty() {
            notes.push(format!(
                "{name} has only IPv6, so IPv4 can neither overflow nor fail over to it"
            ));
        }
    } else if !draft.lans.contains(name) {
        let why = match role(interface) {
            Role::Uplink => "has a default route",
            Role::Candidate(why) => why,
            Role::Neither(why) if !addresses.is_empty() => why,
            _ => return notes,
        };
        notes.push(format!(
            "{name} {why}, and is left out; to use it, name all the uplinks with --uplink, or all the LANs with --lan"
        ));
    }
    notes
}
