//! Where a new flow would go now. The field names here are those of `sapor explain --json`.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use itertools::Itertools;
use sapor_core::config::{Config, DomainId, LinkId, closest};
use sapor_core::engine::{Facts, Flow, Origin, Verdict, Worker, explain};
use sapor_core::wire::{Mac, mac};
use serde::{Deserialize, Serialize};

use super::flows::{REASONS, reason};
use super::reporter::Reporter;
use super::status::LinkReport;
use crate::host::{Host, Interface, Neighbours, Watch};
use crate::router::Bypass;

/// A flow that might come.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Question {
    pub protocol: u8,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub interface: Option<String>,
    pub dscp: u8,
    pub mac: Option<Mac>,
    #[serde(default)]
    pub mark: u32,
    /// A name that the destination is taken to have.
    pub domain: Option<String>,
}

/// `docs/reference/commands.md` describes each field.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Explanation {
    pub interface: Option<String>,
    pub mac: Option<String>,
    #[serde(default)]
    pub domains: Vec<String>,
    pub rule: Option<u16>,
    pub name: Option<String>,
    pub route: Option<String>,
    pub link: Option<String>,
    pub why: String,
    pub because_of: Option<String>,
    pub links: Vec<LinkReport>,
}

/// The interface that it would come by: the one that is named, or has the source's subnet, or is listed first.
fn entry<'a>(asked: &Question, config: &Config, host: &'a Host) -> Result<Option<&'a Interface>> {
    let all = || host.interfaces.iter();
    if let Some(name) = &asked.interface {
        let hint = closest(name, all().map(|own| &*own.name));
        let hint = hint.map(|own| format!("\n hint: did you mean `{own}`?")).unwrap_or_default();
        ensure!(host.named(name).is_some(), "there is no interface named {name:?}{hint}");
        return Ok(host.named(name));
    }
    let source = asked.source.ip();
    let has_source =
        |own: &&Interface| own.addresses.iter().any(|one| one.subnet.contains(&source));
    Ok(all().find(has_source).or_else(|| all().find(|own| config.forwarder().lists(&own.name))))
}

impl Reporter<'_> {
    pub fn explain(
        &self,
        question: &Question,
        domains: &[DomainId],
        engine: &mut Worker,
        bypass: impl Fn(&Flow, Option<u32>, bool) -> Option<Bypass>,
        Watch { host, netlink, .. }: &Watch,
    ) -> Result<Explanation> {
        let config = self.controller.config();
        let flow = Flow::new(question.protocol, question.source, question.destination);
        let flow = flow.context("the source and the destination are of different families")?;
        let entry = entry(question, config, host)?;
        let rules = self.controller.engine().setup();
        rules.install(engine);
        let interface = entry.map_or(0, |own| rules.classifier().class_of(&own.name));
        let mut sender = question.mac;
        if let Some(entry) = entry
            .filter(|_| sender.is_none() && config.conditions().any(|own| !own.macs.is_empty()))
        {
            let Neighbours(known) = Neighbours::read(netlink)?;
            sender = known.get(&(entry.index, question.source.ip())).map(|own| own.mac);
        }
        let origin =
            Origin::Wire { interface, dscp: question.dscp, sender: sender.unwrap_or(mac::NONE) };
        let mark = question.mark & !config.kernel().mark_mask;
        let first = rules.classifier().classify_first(&flow, origin, mark, domains);
        let facts = Facts { mark: Some(mark), domains: Some(domains), ..origin.facts() };
        let forbidding = |link| rules.classifier().forbidding_unrouted(config, &flow, &facts, link);
        let origin = first.map_or(origin, |(_, origin)| origin);
        let domains = config.domains().filter(|own| domains.contains(&own.id));
        let domains = domains.map(|own| own.name.clone()).sorted().dedup().collect_vec();
        let found = explain(engine, &flow, origin, self.clock.now());
        let name = |link: LinkId| config.link(link).name.clone();
        let without_route = |why: &str, link: Option<LinkId>| Explanation {
            interface: entry.map(|own| own.name.clone()),
            mac: sender.map(mac::name),
            domains: domains.clone(),
            link: link.map(name),
            why: why.to_owned(),
            ..Explanation::default()
        };
        let is_ruled = found.as_ref().is_some_and(|(route, _)| route.is_rule);
        let (route, outcome) = match (bypass(&flow, entry.map(|own| own.index), is_ruled), found) {
            (Some(Bypass::Local), _) => return Ok(without_route("local", None)),
            (Some(Bypass::HostRoute(Some(link))), None)
                if !config.is_routed(flow.family)
                    && let Some(rule) = forbidding(link) =>
            {
                (rule, Err(Verdict::NoRoute))
            }
            (Some(Bypass::HostRoute(link)), _) => return Ok(without_route("host_route", link)),
            (None, None) => return Ok(without_route("no_route", None)),
            (None, Some((route, outcome))) => (&config.routes()[usize::from(route.route)], outcome),
        };
        let (why, other) = match outcome.map(|state| reason(config, state)) {
            Ok((why, other)) => (REASONS[why], other),
            Err(verdict) if route.refuses() || verdict == Verdict::NoRoute => ("refused", None),
            Err(Verdict::LinksFull) => ("links_full", None),
            Err(_) => ("links_down", None),
        };
        let holding = route.to.iter().filter(|to| to.contains(&question.destination.ip()));
        let prefix = holding.max_by_key(|to| to.prefix_len());
        Ok(Explanation {
            rule: route.rule(),
            name: route.name.clone(),
            route: route.matches().or(prefix.map(|to| format!("to {to}"))),
            because_of: other.map(name),
            links: route.links.iter().map(|&link| self.link(link)).collect(),
            ..without_route(why, outcome.ok().map(|state| state.link()))
        })
    }
}
