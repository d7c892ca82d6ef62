//! Sorts recorded packets into flows, and flows into routes, for every command that reads them.

use std::time::Duration;

use ahash::{HashMap, RandomState};
use anyhow::Result;
use ipnet::IpNet;
use sapor_core::config::{Config, FlowKey};
use sapor_core::engine::{Classifier, Key, Match, Origin};
use sapor_core::fragments::Fragments;
use sapor_core::prefix::PrefixMap;
use sapor_core::wire::{Flow, Fragment};

use crate::capture::Packet;

/// The warning for a capture that needs its sides named.
pub const BOTH_DIRECTIONS: &str = "the capture has both directions, and all of it counts as upload; name your own addresses with --inside";
/// A request's DSCP is remembered for at least so long.
const MEMORY: Duration = Duration::from_secs(600);

/// What would cross a link.
#[derive(Clone, Copy)]
pub struct Crossing<'a> {
    pub packet: &'a Packet,
    pub route: u16,
    /// Its flow as it goes out, and that flow's key.
    pub outward: Flow,
    pub key: Key,
    pub is_download: bool,
}

impl Crossing<'_> {
    /// Shows it to `each`. Only what goes out is given a link, so a download whose requests were not recorded comes
    /// after one of a byte, which counts as no packet.
    #[inline]
    pub fn show(&self, mut each: impl FnMut(&Crossing<'_>) -> Result<()>) -> Result<()> {
        if self.is_download && self.packet.is_one_way {
            let packet = &Packet { bytes: 1, count: 0, ..*self.packet };
            each(&Crossing { packet, is_download: false, ..*self })?;
        }
        each(self)
    }
}

pub struct Grouping {
    /// The silence that ends a flow.
    pub idle: Duration,
    /// For each route, a prefix that names it, and its number if it is a rule.
    pub names: Vec<(Option<IpNet>, Option<u16>)>,
    /// For each route, whether it refuses its flows, which then cross no link.
    refuses: Vec<bool>,
    classifier: Classifier,
    /// The class of the interface that every flow is taken to come by.
    interface: u16,
    /// The addresses on this side of the forwarder. Without any, everything is an upload.
    inside: Option<PrefixMap<()>>,
    fragments: Fragments,
    /// The routes that requests took by their DSCP, which replies do not show; and when.
    by_dscp: HashMap<Flow, (Match, Duration)>,
}

impl Grouping {
    /// For a capture by itself: everything is on one route.
    pub fn plain(idle: Duration, key: FlowKey, inside: &[IpNet]) -> Self {
        let prefixes = inside.iter().map(|&prefix| (prefix, ()));
        Self {
            idle,
            names: vec![(None, None)],
            refuses: vec![false],
            classifier: Classifier::one_route(key),
            interface: 0,
            inside: (!inside.is_empty()).then(|| PrefixMap::new(prefixes)),
            fragments: Fragments::new(RandomState::with_seeds(1, 2, 3, 4)),
            by_dscp: HashMap::default(),
        }
    }

    /// As a configuration would, if every flow came by this interface, or else by the first that it lists.
    pub fn of(config: &Config, inside: &[IpNet], interface: Option<&str>) -> Self {
        let classifier = Classifier::new(config);
        Self {
            names: config.routes().iter().map(|route| (Some(route.to[0]), route.rule())).collect(),
            refuses: config.routes().iter().map(|route| route.refuses()).collect(),
            interface: classifier.class_of(interface.unwrap_or(config.usual_entry())),
            classifier,
            ..Self::plain(config.flows().idle, FlowKey::Flow, inside)
        }
    }

    pub fn has_sides(&self) -> bool {
        self.inside.is_some()
    }

    /// Whether a flow comes in, or goes out; or `None` if it stays on one side.
    fn is_download(&self, flow: &Flow) -> Option<bool> {
        let Some(inside) = &self.inside else { return Some(false) };
        let [from, to] =
            [flow.source, flow.destination].map(|end| inside.get(flow.family, end).is_some());
        (from != to).then_some(to)
    }

    /// The route of a flow that goes out with this DSCP.
    #[inline]
    pub fn route_of(&self, flow: &Flow, dscp: u8) -> Option<Match> {
        self.classifier.classify(
            flow,
            Origin::Wire { interface: self.interface, dscp, sender: sapor_core::wire::mac::NONE },
        )
    }

    /// The next packet, if it would cross a link.
    #[inline]
    pub fn sort<'a>(&mut self, packet: &'a Packet) -> Option<Crossing<'a>> {
        let flow = match packet.fragment {
            Fragment::Whole => packet.flow,
            part => self.fragments.flow_of(&packet.flow, part),
        };
        let is_download = self.is_download(&flow)?;
        let outward = if is_download { flow.reversed() } else { flow };
        let found = if is_download {
            let remembered = self.by_dscp.get(&outward).map(|&(found, _)| found);
            remembered.or_else(|| self.route_of(&outward, 0))?
        } else {
            let found = self.route_of(&outward, packet.dscp)?;
            if packet.dscp != 0 && self.route_of(&outward, 0) != Some(found) {
                if self.by_dscp.len() == self.by_dscp.capacity() {
                    self.by_dscp.retain(|_, (_, last)| packet.time < *last + MEMORY);
                    self.by_dscp.reserve(self.by_dscp.len());
                }
                self.by_dscp.insert(outward, (found, packet.time));
            }
            found
        };
        let key = found.key_of(&outward);
        let crossing = Crossing { packet, route: found.route, outward, key, is_download };
        (!self.refuses[usize::from(found.route)]).then_some(crossing)
    }
}
