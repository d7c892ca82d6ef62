//! From the flow table to lines of a file, and back.

use std::net::SocketAddr;
use std::time::Duration;

use ahash::{HashMap, RandomState};
use anyhow::Result;
use ipnet::IpNet;
use sapor_core::config::{Config, FlowKey, Io, LinkId, Route};
use sapor_core::controller::STORE_EVERY;
use sapor_core::engine::{Flow, FlowDump, FlowInfo, Key, Match, SavedFlow, Why, Worker};
use strum::VariantArray;

use super::format::{self, Heading, Line, Placement};
use super::lines::Lines;
use crate::daemon::clock::Clock;
use crate::daemon::report::REASONS;
use crate::stored::files;

/// So much of the time between two runs is not a flow's silence: no one was listening.
const RESTART_GRACE: Duration = Duration::from_secs(60);
/// The most flows in a checkpoint, at about 90 bytes each.
const MAX_FLOWS: usize = 100_000;

/// What a rule is known by in the file.
fn checksum(rule: &Route) -> u32 {
    let key = rule.key.name();
    files::crc32(&format!("{} {key}", rule.matches().unwrap_or_default()))
}

/// For each link, whether no route has another before it.
fn first_links(config: &Config) -> Vec<bool> {
    config.numbered_links().map(|(link, _)| config.links_before(link).is_empty()).collect()
}

/// Whether a flow is just a connection on its default link, so that conntrack knows all there is to know of it.
fn is_plain(first_links: &[bool], key: &Key, rule: Option<u16>, link: LinkId, why: Why) -> bool {
    let is_connection = key.kind() == FlowKey::Flow && rule.is_none();
    is_connection && first_links[link.index()] && !why.is_displaced()
}

/// The flows for a checkpoint. A plain flow of the other back ends is needed too, as its link may be full when it
/// next sends. It is only the first to be left out, for it has a good chance of the same link anyway.
pub(super) fn choose(config: &Config, dump: FlowDump) -> Vec<FlowInfo> {
    let first_links = first_links(config);
    let mut ranks: [Vec<FlowInfo>; 4] = Default::default();
    for info in dump {
        let state = info.state;
        let is_plain = is_plain(&first_links, &info.key, info.rule, state.link(), state.why().0);
        let rank = &mut ranks[2 * usize::from(is_plain) + usize::from(!state.holds_token())];
        if rank.len() < MAX_FLOWS && !(is_plain && config.forwarder().io == Io::Kernel) {
            rank.push(info);
        }
    }
    ranks.into_iter().flatten().take(MAX_FLOWS).collect()
}

/// A number that changes when a flow comes, goes or moves, and not when it sends or falls silent.
pub(super) fn fingerprint(flows: &[FlowInfo]) -> u64 {
    let hasher = RandomState::with_seeds(1, 2, 3, 4);
    let of = |FlowInfo { key, rule, state, .. }: &FlowInfo| {
        hasher.hash_one((key, rule, state.link().index(), state.why().0.is_displaced()))
    };
    flows.iter().map(of).fold(0, u64::wrapping_add)
}

pub(super) fn lines<'a>(config: &'a Config, flows: &[FlowInfo]) -> impl Iterator<Item = Line<'a>> {
    let name = |link: LinkId| config.link(link).name.as_str().into();
    let rules: HashMap<u16, u32> =
        config.rules().into_iter().map(|(at, rule)| (at, checksum(rule))).collect();
    flows.iter().filter_map(move |info @ FlowInfo { key, state, .. }| {
        let flow = key.flow();
        let silence = if state.holds_token() { 0 } else { info.silence.as_millis() as u64 };
        let (why, other) = state.why();
        let place =
            Placement(name(state.link()), REASONS[why as usize].into(), name(other), silence);
        let [source, destination] = [flow.source(), flow.destination()];
        if let Some(rule) = info.rule {
            let rule = *rules.get(&rule)?;
            return Some(Line::Ruled(place, source, destination, flow.protocol(), rule));
        }
        if let Some(route) = key.route() {
            let route = config.routes().get(usize::from(route))?;
            let is_by_source = route.conditions.is_none() && key.kind() == FlowKey::Source;
            return is_by_source.then_some(Line::Source(place, source.ip(), *route.to.first()?));
        }
        Some(match key.kind() {
            FlowKey::Hosts => Line::Hosts(place, source.ip(), destination.ip()),
            _ => Line::Flow(place, source, destination, flow.protocol()),
        })
    })
}

/// What saved flows are restored into.
pub(in crate::daemon) struct Restorer<'a> {
    pub config: &'a Config,
    pub engine: &'a mut Worker,
    pub clock: Clock,
}

/// Puts the flows of a whole file in the engine, and counts them. It is `now`.
pub(super) fn restore(lines: &mut Lines, now: &Heading, into: Restorer) -> Result<u64> {
    let Restorer { config, engine, clock } = into;
    let Lines { file, heading: then, .. } = lines;
    let routes: HashMap<IpNet, u16> =
        config.prefixes().map(|(prefix, (route, _))| (prefix, route)).collect();
    let matched = |route, own: &Route| Match { route, key: own.key, is_rule: true };
    let rules = config.rules().into_iter().rev();
    let rules = rules.map(|(route, own)| (checksum(own), matched(route, own))).collect();
    let first_links = first_links(config);
    let absence = then.until(now).saturating_sub(RESTART_GRACE);
    // A checkpoint is not written again for a flow's packets, so any flow may have sent for a long while after it.
    let age = |silence: Duration| match then.is_interim {
        true => silence.min(config.flows().idle) + absence.saturating_sub(STORE_EVERY),
        false => silence.saturating_add(absence),
    };
    let mut flows = 0;
    format::read(file, |line| {
        let Some(mut flow) = saved_flow(line, config, &routes, &rules) else { return };
        let SavedFlow { ref key, rule, link, why: (why, _), silence } = flow;
        flow.silence = age(silence);
        // Conntrack knows whether it is still there, and not how it came to its link.
        if config.forwarder().io == Io::Kernel && !is_plain(&first_links, key, rule, link, why) {
            flow.silence = flow.silence.min(config.flows().pin - Duration::from_millis(1));
        }
        flows += u64::from(flow.restore(engine, clock.now()));
    })?;
    Ok(flows)
}

/// The flow of a line, if the configuration still has its link.
fn saved_flow(
    line: Line<'_>,
    config: &Config,
    routes: &HashMap<IpNet, u16>,
    rules: &HashMap<u32, Match>,
) -> Option<SavedFlow> {
    let between = |from, to| Flow::new(0, SocketAddr::new(from, 0), SocketAddr::new(to, 0));
    let mut rule = None;
    let (Placement(link, why, other, silence), key) = match line {
        Line::Ruled(place, from, to, protocol, checksum) => {
            let found = rules.get(&checksum)?;
            rule = found.rule();
            let flow = Flow::new(protocol, from, to)?;
            // A shared key has no protocol, and a connection may have an entry besides it.
            (place, if protocol == 0 { found.key_of(&flow) } else { Key::of(&flow) })
        }
        Line::Flow(place, from, to, protocol) => (place, Key::of(&Flow::new(protocol, from, to)?)),
        Line::Hosts(place, from, to) => (place, Key::new(&between(from, to)?, 0, FlowKey::Hosts)),
        Line::Source(place, from, route) => {
            (place, Key::new(&between(from, from)?, *routes.get(&route)?, FlowKey::Source))
        }
        Line::Link(_) | Line::Domain(..) | Line::Crc32(_) => return None,
    };
    let link = config.link_named(&link)?;
    // New flows follow a shared key, and must keep to their rule's links.
    let is_outside = |rule: u16| !config.routes()[usize::from(rule)].links.contains(&link);
    if key.kind() != FlowKey::Flow && rule.is_some_and(is_outside) {
        return None;
    }
    let why = Why::VARIANTS.iter().copied().find(|&known| REASONS[known as usize] == why);
    let why = why.zip(config.link_named(&other)).unwrap_or((Why::Pin, link));
    Some(SavedFlow { key, rule, link, why, silence: Duration::from_millis(silence) })
}
