//! Validated settings. A [`Config`] can only be made by reading a file that passed every check
//! that needs no host; `docs/configuration.md` describes the keys.

mod changes;
mod edit;
mod error;
mod kernel;
mod link;
mod policy;
pub(crate) mod profile;
mod reader;
mod reload;
mod schema;

use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;

pub(crate) use changes::Change;
pub use error::Error;
pub(crate) use error::{Problem, Source, Span};
pub(crate) use kernel::Kernel;
pub(crate) use link::Probe;
pub use link::{Link, LinkId};
pub use policy::Policy;
pub(crate) use reader::closest;
#[cfg(not(feature = "internals"))]
pub(crate) use reload::ReloadPlan;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub use reload::ReloadPlan;

use crate::text;
use crate::units::Rate;

/// The engine keeps sets of links in one 64-bit word.
pub(crate) const MAX_LINKS: usize = 64;
pub(crate) const DEFAULT_CONTROL: &str = "/run/sapor/control.sock";
/// Room for some 200,000 prefixes.
const MAX_FILE_BYTES: u64 = 4 << 20;

/// A whole, valid configuration.
#[derive(Clone, Debug)]
pub struct Config {
    forwarder: Forwarder,
    flows: Flows,
    budget: Budget,
    metrics: Option<Metrics>,
    kernel: Kernel,
    links: Vec<Link>,
    routes: Vec<Route>,
    source: Source,
}

impl Config {
    /// Reads a configuration file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        schema::read(Self::source(path)?)
    }

    /// The control socket that a file names, even if the rest of it is being edited and is wrong.
    pub(crate) fn control_in(path: &Path) -> Result<PathBuf, Error> {
        let source = Self::source(path)?;
        schema::control(&source)
            .map_or_else(|| schema::read(source).map(|config| config.forwarder.control), Ok)
    }

    fn source(path: impl AsRef<Path>) -> Result<Source, Error> {
        let name = path.as_ref().display().to_string();
        let refuse = |text: String, problem: Problem| Source::new(&name, text).error(vec![problem]);
        let mut bytes = Vec::new();
        std::fs::File::open(&path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| {
                let hint = "give the path of a TOML file that this user can read";
                refuse(String::new(), Problem::new(None, format!("cannot read it: {error}"), hint))
            })?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            let cause = "the file is larger than the limit of 4 MiB";
            return Err(refuse(String::new(), Problem::new(None, cause, "is it a configuration?")));
        }
        Source::decode(&name, &bytes)
    }

    /// The `[forwarder]` table.
    pub fn forwarder(&self) -> &Forwarder {
        &self.forwarder
    }

    /// The `[flows]` table.
    pub fn flows(&self) -> &Flows {
        &self.flows
    }

    /// The `[budget]` table.
    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    pub(crate) fn metrics(&self) -> Option<&Metrics> {
        self.metrics.as_ref()
    }

    pub(crate) fn kernel(&self) -> &Kernel {
        &self.kernel
    }

    /// The link of this name.
    pub(crate) fn link_named(&self, name: &str) -> Option<LinkId> {
        self.links.iter().position(|link| link.name == name).map(|at| LinkId::new(at as u8))
    }

    /// The link that a person means by a name.
    pub(crate) fn link_in_use(&self, name: &str) -> anyhow::Result<LinkId> {
        let found = self.link_named(name).filter(|link| !self.links[link.index()].is_retired);
        found.ok_or_else(|| {
            let names: Vec<&str> =
                self.links_in_use().iter().map(|(_, link)| &*link.name).collect();
            anyhow::anyhow!(
                "no link is named {name:?}\n hint: {}",
                reader::suggest(name, &names, "links")
            )
        })
    }

    pub(crate) fn link(&self, link: LinkId) -> &Link {
        &self.links[link.index()]
    }

    /// Every link, retired ones too, by position.
    pub(crate) fn numbered_links(&self) -> impl Iterator<Item = (LinkId, &Link)> + Clone {
        (0..).map(LinkId::new).zip(&self.links)
    }

    /// The links that are not retired, in the order of their file.
    pub(crate) fn links_in_use(&self) -> Vec<(LinkId, &Link)> {
        let mut links: Vec<_> =
            self.numbered_links().filter(|(_, link)| !link.is_retired).collect();
        links.sort_by_key(|(_, link)| link.interface_at.start);
        links
    }

    /// The links, in the file's order. [`LinkId::index`] is a position in this list.
    pub fn links(&self) -> &[Link] {
        &self.links
    }

    /// The routes, in the file's order.
    pub fn routes(&self) -> &[Route] {
        &self.routes
    }

    /// Every routed prefix, with its route's position in [`Config::routes`] and that route's key.
    pub fn prefixes(&self) -> impl Iterator<Item = (IpNet, (u16, FlowKey))> {
        (0..)
            .zip(&self.routes)
            .flat_map(|(number, route)| route.to.iter().map(move |&to| (to, (number, route.key))))
    }

    /// How long a token outlasts its flow on average: the silence, and half an interval.
    pub(crate) fn lingering(&self) -> Duration {
        self.flows.idle + self.budget.interval / 2
    }

    /// This configuration off the wire, where nothing answers probes, perhaps with another policy on every route.
    pub(crate) fn for_one_worker(&self, policy: Option<Policy>, max_flows: u32) -> Self {
        let mut config = self.clone();
        config.forwarder.workers = 1;
        config.flows.max = max_flows;
        config.links.iter_mut().for_each(|link| link.probe = None);
        config.routes.iter_mut().for_each(|route| route.policy = policy.unwrap_or(route.policy));
        config
    }

    /// Every interface forwarded between, once each, with the place that first names it.
    pub(crate) fn interfaces(&self) -> Vec<(&str, Span)> {
        let listed = self.forwarder.interfaces.iter().zip(&self.forwarder.interfaces_at);
        let of_links =
            self.links_in_use().into_iter().map(|(_, link)| (&link.interface, &link.interface_at));
        let mut all: Vec<(&str, Span)> = Vec::new();
        for (name, at) in listed.chain(of_links) {
            if all.iter().all(|(known, _)| known != name) {
                all.push((name, at.clone()));
            }
        }
        all
    }

    /// Reports what the host makes of this file, in the form of the file's own errors.
    pub(crate) fn error(&self, problems: Vec<Problem>) -> Error {
        self.source.error(problems)
    }
}

impl std::str::FromStr for Config {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        schema::read(Source::new("configuration", text::tidy(text)))
    }
}

/// How packets are moved, and by how many threads.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Forwarder {
    /// Interfaces forwarded between, besides the links' own.
    pub interfaces: Vec<String>,
    /// The back end.
    pub io: Io,
    /// The number of forwarding threads.
    pub workers: usize,
    /// Whether the kernel carries the flows that prove heavy.
    pub offload: bool,
    /// The path of the control socket.
    pub control: PathBuf,
    pub(crate) state: Option<PathBuf>,
    pub(crate) state_at: Option<Span>,
    pub(crate) interfaces_at: Vec<Span>,
    pub(crate) io_at: Option<Span>,
    pub(crate) offload_at: Option<Span>,
    pub(crate) control_at: Option<Span>,
}

/// A way to move packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Io {
    /// Whichever suits the interfaces.
    Auto,
    /// `AF_PACKET`.
    Packet,
    /// `AF_XDP`.
    Xdp,
    /// Linux's own forwarding, with its NAT and firewall.
    Kernel,
}

/// How many flows are tracked, and for how long.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Flows {
    /// The flow table's capacity.
    pub max: u32,
    /// The silence after which a flow gives back its token.
    pub idle: Duration,
    /// The silence after which a flow's link is forgotten. At least `idle`.
    pub pin: Duration,
    pub(crate) max_at: Option<Span>,
}

/// How token budgets are recomputed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Budget {
    /// The rule that turns a link's measurements into tokens.
    pub rule: Rule,
    /// The time between recomputations.
    pub interval: Duration,
    /// The mean flow rate that a link assumes until it has measured its own.
    pub flow_rate: Rate,
    /// The time over which the `threshold` policy averages a link's load.
    pub threshold_window: Duration,
}

/// How a link's measurements become its budget. `docs/budgets.md` gives both rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rule {
    /// A link is full when its load stays at the target, and not in a burst.
    Sustained,
    /// SAPOR as published: a link is full when one more flow of the mean rate would pass the target.
    Paper,
}

/// Where metrics are served.
#[derive(Clone, Debug)]
pub(crate) struct Metrics {
    pub listen: SocketAddr,
    pub at: Span,
}

/// Destinations, and the links that reach them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Route {
    /// The destination prefixes.
    pub to: Vec<IpNet>,
    /// The default link, then the alternates in the order that they are tried.
    pub links: Vec<LinkId>,
    /// How a new flow's link is chosen.
    pub policy: Policy,
    /// What happens to a new flow when no link has a token.
    pub when_full: WhenFull,
    /// Which packets make one flow.
    pub key: FlowKey,
    /// The time over which displaced flows return to a link that is in use again, if they do.
    pub failback: Option<Duration>,
}

/// What happens to a new flow when no link has a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WhenFull {
    /// The default link carries it.
    Default,
    /// Its packets are dropped until a token is free.
    Drop,
    /// Any link carries it, in proportion to their capacities.
    Spread,
}

/// Which packets make one flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FlowKey {
    /// Those with the same addresses, protocol and ports.
    Flow,
    /// Those with the same source and destination.
    Hosts,
    /// Those with the same source.
    Source,
}

impl Io {
    pub(crate) const ALL: [(&str, Self); 4] = [
        ("auto", Self::Auto),
        ("packet", Self::Packet),
        ("xdp", Self::Xdp),
        ("kernel", Self::Kernel),
    ];
}

impl Rule {
    pub(crate) const ALL: [(&str, Self); 2] =
        [("sustained", Self::Sustained), ("paper", Self::Paper)];
}

impl WhenFull {
    pub(crate) const ALL: [(&str, Self); 3] =
        [("default", Self::Default), ("drop", Self::Drop), ("spread", Self::Spread)];
}

impl FlowKey {
    pub(crate) const ALL: [(&str, Self); 3] =
        [("flow", Self::Flow), ("hosts", Self::Hosts), ("source", Self::Source)];
}

/// What a choice is called in a file.
pub(crate) fn name_of<T: PartialEq>(all: &[(&'static str, T)], choice: T) -> &'static str {
    all.iter().find(|(_, one)| *one == choice).map_or("", |&(name, _)| name)
}
