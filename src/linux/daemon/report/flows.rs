//! The listing of flows. The field names here are those of `sapor flows --json`.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::sync::Arc;

use ahash::HashMap;
use anyhow::Result;
use ipnet::IpNet;
use sapor_core::config::{Config, FlowKey, LinkId};
use sapor_core::engine::{FlowDump, FlowInfo, Key, State, Why};
use sapor_core::recall::Obstacle;
use sapor_core::wire::protocol;
use serde::{Deserialize, Serialize};
use strum::VariantArray;

use super::reporter::Reporter;
use crate::daemon::clock::Clock;

/// Every `why`. The first are the engine's, in its order.
pub const REASONS: [&str; 16] = [
    "default", "overflow", "failover", "drain", "quota", "pin", "failback", "policy", "slow",
    "pace", "quality", "recall", "move", "put_back", "full", "standby",
];
const FULL: usize = Why::VARIANTS.len();
const STANDBY: usize = FULL + 1;
/// The flows in one part of a listing.
const PART: usize = 2048;

/// Which flows to list: those that meet every condition.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Filter {
    pub link: Option<String>,
    pub source: Option<IpNet>,
    pub destination: Option<IpNet>,
    pub port: Option<u16>,
    pub protocol: Option<u8>,
    pub why: Option<String>,
    pub min_rate_bps: u64,
    /// Only so many, the heaviest.
    pub limit: Option<usize>,
}

/// One flow. `docs/reference/commands.md` describes each field.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FlowReport {
    pub protocol: Option<u8>,
    pub source: IpAddr,
    pub source_port: Option<u16>,
    pub destination: Option<IpAddr>,
    pub destination_port: Option<u16>,
    pub link: String,
    pub why: String,
    pub because_of: Option<String>,
    pub stays: Option<String>,
    pub rule: Option<u16>,
    pub rule_name: Option<String>,
    pub active: bool,
    pub rate_bps: u64,
    pub download_rate_bps: Option<u64>,
    pub age_seconds: f64,
    pub silent_seconds: f64,
}

impl FlowReport {
    /// Its bits a second in both directions.
    pub fn weight(&self) -> u64 {
        self.rate_bps + self.download_rate_bps.unwrap_or(0)
    }
}

/// Flows, and how many matched.
#[derive(Default, Serialize, Deserialize)]
pub struct Listing {
    pub matched: u64,
    pub flows: Vec<FlowReport>,
}

impl Listing {
    /// Joins parts, up to one without flows, and puts the heaviest first.
    pub(in crate::daemon) fn gather(mut next: impl FnMut() -> Result<Self>) -> Result<Self> {
        let mut all = Self::default();
        loop {
            let part = next()?;
            all.matched += part.matched;
            if part.flows.is_empty() {
                break;
            }
            all.flows.extend(part.flows);
        }
        all.flows.sort_unstable_by_key(|flow| {
            (Reverse(flow.weight()), flow.source, flow.source_port, flow.destination)
        });
        Ok(all)
    }
}

/// A listing under way.
pub(in crate::daemon) struct Lister {
    dump: FlowDump,
    config: Arc<Config>,
    clock: Clock,
    filter: Filter,
    link: Option<LinkId>,
    obstacles: HashMap<Key, Obstacle>,
}

fn bits(flow: &FlowInfo) -> [u64; 2] {
    flow.rates.map(|bytes| (bytes * 8.0).round() as u64)
}

fn weight(flow: &FlowInfo) -> u64 {
    bits(flow).iter().sum()
}

/// A position in [`REASONS`], and the link that the reason names.
pub(super) fn reason(config: &Config, state: State) -> (usize, Option<LinkId>) {
    match state.why() {
        (Why::Failover, other) if config.link(state.link()).standby => (STANDBY, Some(other)),
        (why, other) if why.is_lasting() => (why as usize, Some(other)),
        _ if !state.holds_token() => (Why::Pin as usize, None),
        (Why::Default | Why::Overflow | Why::Slow, _) if state.forced() => (FULL, None),
        (why @ (Why::Overflow | Why::Failback | Why::Slow | Why::Pace), other) => {
            (why as usize, Some(other))
        }
        (why, _) => (why as usize, None),
    }
}

impl Lister {
    pub fn new(reporter: &Reporter<'_>, filter: Filter) -> Result<Self> {
        let Reporter { controller, clock, .. } = *reporter;
        let config = controller.config();
        let link = filter.link.as_deref().map(|name| config.link_in_use(name)).transpose()?;
        let dump = controller.engine().survey().dump_flows(clock.now());
        let obstacles = controller.recaller.obstacles(clock.now());
        Ok(Self { dump, config: config.clone(), clock, filter, link, obstacles })
    }

    /// Some more flows, or with a limit all there will be, and how many matched. The last part has none.
    pub fn next_part(&mut self) -> (Vec<FlowInfo>, u64) {
        self.dump.now = self.clock.now();
        let mut matched = 0;
        let mut kept = Vec::new();
        let keep_heaviest = |kept: &mut Vec<FlowInfo>, limit: usize| {
            if kept.len() > limit {
                kept.select_nth_unstable_by_key(limit, |flow| Reverse(weight(flow)));
                kept.truncate(limit);
            }
        };
        while let Some(flow) = self.dump.next() {
            if self.matches(&flow) {
                matched += 1;
                kept.push(flow);
            }
            match self.filter.limit {
                None if kept.len() == PART => break,
                Some(limit) if kept.len() >= limit.saturating_mul(2).max(PART) => {
                    keep_heaviest(&mut kept, limit)
                }
                _ => {}
            }
        }
        keep_heaviest(&mut kept, self.filter.limit.unwrap_or(PART));
        (kept, matched)
    }

    pub fn listing(&self, flows: &[FlowInfo], matched: u64) -> Listing {
        Listing { matched, flows: flows.iter().map(|flow| self.report(flow)).collect() }
    }

    fn matches(&self, info: &FlowInfo) -> bool {
        let Filter { source, destination, port, protocol, why, min_rate_bps, .. } = &self.filter;
        let flow = info.key.flow();
        let kind = info.key.kind();
        self.link.is_none_or(|link| link == info.state.link())
            && source.is_none_or(|prefix| prefix.contains(&flow.source().ip()))
            && destination.is_none_or(|prefix| kind != FlowKey::Source && prefix.contains(&flow.destination().ip()))
            && port.is_none_or(|port| kind == FlowKey::Flow && flow.ports.contains(&port))
            // Whoever asks for ICMP means that of either family.
            && protocol.is_none_or(|wanted| {
                kind == FlowKey::Flow && (wanted == flow.protocol || [wanted, flow.protocol] == [protocol::ICMP, protocol::ICMPV6])
            })
            && why.as_ref().is_none_or(|why| why == REASONS[reason(&self.config, info.state).0])
            && weight(info) >= *min_rate_bps
    }

    fn report(&self, info: &FlowInfo) -> FlowReport {
        let flow = info.key.flow();
        let kind = info.key.kind();
        let (why, other) = reason(&self.config, info.state);
        let link = &self.config.links()[info.state.link().index()];
        let [sent, received] = bits(info);
        let ports = Some(flow.ports).filter(|&ports| ports != [0; 2]);
        let rule = info.rule.map(|route| &self.config.routes()[usize::from(route)]);
        FlowReport {
            protocol: (kind == FlowKey::Flow).then_some(flow.protocol),
            source: flow.source().ip(),
            source_port: ports.map(|[port, _]| port),
            destination: (kind != FlowKey::Source).then(|| flow.destination().ip()),
            destination_port: ports.map(|[_, port]| port),
            link: link.name.clone(),
            why: REASONS[why].to_owned(),
            because_of: other.map(|other| self.config.link(other).name.clone()),
            stays: self.obstacles.get(&info.key).map(|obstacle| obstacle.into_str().to_owned()),
            rule: rule.and_then(|rule| rule.rule()),
            rule_name: rule.and_then(|rule| rule.name.clone()),
            active: info.state.holds_token(),
            rate_bps: sent,
            download_rate_bps: link.download.map(|_| received),
            age_seconds: info.age.as_millis() as f64 / 1e3,
            silent_seconds: info.silence.as_millis() as f64 / 1e3,
        }
    }
}
