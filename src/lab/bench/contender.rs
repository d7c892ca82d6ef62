//! The contenders that need no other package: Linux's routing, and sapor's back ends.

use std::any::Any;
use std::path::Path;
use std::rc::Rc;

use anyhow::Result;
use sapor_core::config::{Io, Policy};
use sapor_core::wire::Family;
use sapor_linux::daemon::control::Client;

use super::job::{self, Job, OUT, SPARE, far, next_hop};
use crate::topology::address;
use crate::{Forwarder, Node};

/// sapor's own default for `flows.max`.
const USUAL_TABLE: u32 = 1_000_000;

type Start = dyn Fn(&Node, Job) -> Result<Running>;

#[derive(Clone)]
pub struct Contender {
    pub name: String,
    pub start: Rc<Start>,
    pub quirks: Vec<Quirk>,
}

/// Something that a contender needs allowed for.
#[derive(Clone, Copy, PartialEq)]
pub enum Quirk {
    /// It polls without rest, so it is stopped between its turns.
    Spins,
    /// It leaves the TTL alone, so packets never leave the loop.
    KeepsTtl,
    /// It cannot carry an unfinished checksum, so the hosts must finish theirs.
    NeedsChecksums,
    /// It keeps flows, and can share them between two links.
    KeepsFlows,
    /// What it sends does not pass tc's egress.
    BypassesTc,
    /// It is compared with those that bypass tc, so it has their long loop.
    TakesLongLoop,
    /// It sends frames into a veth's short ring, which the far end has only with GRO on.
    RedirectsAtXdp,
    /// It can have no more flows than [`conntrack_room`].
    UsesConntrack,
}

/// A contender at work, until this is dropped.
pub struct Running {
    /// Its process, unless it is all in the kernel.
    pub(super) pid: Option<u32>,
    /// If it is sapor.
    pub(super) control: Option<Client>,
    _keep: Box<dyn Any>,
}

impl Running {
    /// `keep` is whatever must live for the contender to go on.
    pub fn new(pid: Option<u32>, keep: impl Any) -> Self {
        Self { pid, control: None, _keep: Box::new(keep) }
    }
}

/// The flows that conntrack holds with ease. A full table evicts, which is other work than the one being measured.
pub fn conntrack_room() -> u32 {
    let text = std::fs::read_to_string("/proc/sys/net/netfilter/nf_conntrack_max");
    let limit = text.ok().and_then(|text| text.trim().parse().ok());
    limit.unwrap_or(u32::MAX) / 4 * 3
}

impl Contender {
    pub fn new(
        name: &str,
        quirks: &[Quirk],
        start: impl Fn(&Node, Job) -> Result<Running> + 'static,
    ) -> Self {
        Self { name: name.to_owned(), start: Rc::new(start), quirks: quirks.to_vec() }
    }

    pub fn has(&self, quirk: Quirk) -> bool {
        self.quirks.contains(&quirk)
    }

    /// Plain routing by `out`, which the others are compared with.
    pub fn linux() -> Self {
        Self::new("linux", &[], |node, job| {
            let family = job.flows().family;
            forward_in_kernel(node, family)?;
            node.add_route(far(family), next_hop(family, OUT), 1)?;
            Ok(Running::new(None, ()))
        })
    }

    /// The same, for those in a long loop.
    pub fn linux_long() -> Self {
        Self { name: "linux-long".to_owned(), quirks: vec![Quirk::TakesLongLoop], ..Self::linux() }
    }

    /// Whether its packets can be scattered only in a long loop.
    pub fn needs_long_loop(&self) -> bool {
        self.has(Quirk::BypassesTc) || self.has(Quirk::TakesLongLoop)
    }

    /// A build of sapor.
    pub fn sapor(name: &str, program: &Path, io: Io, offload: bool, policy: Policy) -> Self {
        Self::with_rules(name, program, (io, offload), policy, &[])
    }

    /// The same with a rule for each of these conditions, which forbids every link.
    pub fn with_rules(
        name: &str,
        program: &Path,
        (io, offload): (Io, bool),
        policy: Policy,
        conditions: &'static [&'static str],
    ) -> Self {
        let quirks: &[_] = match io {
            Io::Xdp if offload => &[Quirk::KeepsFlows, Quirk::BypassesTc, Quirk::RedirectsAtXdp],
            Io::Xdp => &[Quirk::KeepsFlows, Quirk::BypassesTc],
            Io::Kernel => &[Quirk::KeepsFlows, Quirk::UsesConntrack],
            _ => &[Quirk::KeepsFlows],
        };
        let program = program.to_owned();
        let is_gateway = io == Io::Kernel;
        let offload =
            if is_gateway { String::new() } else { format!("forwarder.offload = {offload}") };
        Self::new(name, quirks, move |node, job| {
            if is_gateway {
                prepare_gateway(node, job.flows().family)?;
            }
            let config = format!(
                "forwarder.io = '{}'\n{offload}\n{}",
                io.name(),
                config(job, policy, conditions)
            );
            let forwarder = Forwarder::start(node, &program, &config)?;
            if is_gateway {
                node.set(&[("netfilter/nf_conntrack_udp_timeout", &job.idle().to_string())])?;
            }
            let control = Some(forwarder.client());
            Ok(Running { control, ..Running::new(Some(forwarder.pid()), forwarder) })
        })
    }
}

fn forward_in_kernel(node: &Node, family: Family) -> Result<()> {
    match family {
        Family::V4 => node.set(&[("ipv4/ip_forward", "1")]),
        Family::V6 => node.set(&[("ipv6/conf/all/forwarding", "1")]),
    }
}

/// It has no NAT. The host's default route leads nowhere, so nothing can pass without a mark.
fn prepare_gateway(node: &Node, family: Family) -> Result<()> {
    forward_in_kernel(node, family)?;
    node.add_route(family.everything(), address(family, OUT, 3).addr(), 1)?;
    // Or the loop would have ICMP errors in it.
    node.add_blackhole(job::sources(family))
}

fn config(job: Job, policy: Policy, conditions: &[&str]) -> String {
    let flows = job.flows();
    let link = |name: &str, network: u8, size: &str| {
        let via = next_hop(flows.family, network);
        format!("{{ name = '{name}', interface = '{name}', via = '{via}', probe = false, {size} }}")
    };
    let ample = "capacity = '1000Gbit'";
    let out = match job {
        Job::Overflow => "capacity = '250Mbit'".to_owned(),
        _ if flows.overflow > 0.0 => {
            let tokens = (f64::from(flows.count) * (1.0 - flows.overflow)).ceil();
            format!("{ample}, tokens = {tokens}")
        }
        _ => ample.to_owned(),
    };
    let (out, spare) = (link("out", OUT, &out), link("spare", SPARE, ample));
    let (links, names) = match job {
        Job::Forward => (out, "'out'"),
        _ => (format!("{out}, {spare}"), "'out', 'spare'"),
    };
    let rules: String = conditions.iter().map(|own| format!("{{ {own}, links = [] }}, ")).collect();
    format!(
        "forwarder.interfaces = 'in'
        forwarder.workers = {workers}
        flows = {{ idle = '{idle}s', max = {max} }}
        link = [{links}]
        route = [{rules}{{ to = '{far}', links = [{names}], policy = '{policy}' }}]",
        workers = flows.workers,
        idle = job.idle(),
        // A table wants some of its entries free.
        max = USUAL_TABLE.max(flows.count + flows.count / 8),
        policy = policy.name(),
        far = far(flows.family),
    )
}
