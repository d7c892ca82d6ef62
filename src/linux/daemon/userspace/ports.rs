//! The interfaces that are forwarded between. A name keeps its port for as long as the process runs,
//! whichever interface has that name, and whether or not the configuration still lists it.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use sapor_core::config::{Config, Span};

use super::back_end::Hooks;
use crate::daemon::data_plane::{self, Held};
use crate::host::{Changes, Host, Interface, ethtool};
use crate::io::offload::OffloadTable;
use crate::io::{Port, Sockets};
use crate::router::Topology;

pub(super) struct Ports {
    entries: Vec<(String, Option<Claim>)>,
    pub hooks: Hooks,
    workers: usize,
}

/// Marks an interface as taken, since two forwarders would each send every packet.
pub(super) struct Claim {
    index: u32,
    _name: Held,
}

impl Claim {
    pub fn take(config: &Config, interface: &Interface, at: Span) -> Result<Self> {
        let cause = format!("another sapor is already forwarding on {}", interface.name);
        let name = data_plane::claim(&interface.index.to_string())?;
        let name = name.ok_or_else(|| config.refuse(Some(at), cause, "stop it first"))?;
        Ok(Self { index: interface.index, _name: Held(name) })
    }
}

impl Ports {
    /// The ports of a configuration's interfaces, which are open.
    pub fn new(config: &Config, claims: Vec<Claim>, hooks: Hooks, workers: usize) -> Self {
        let names = config.interfaces().into_iter().map(|(name, _)| name.to_owned());
        Self { entries: names.zip(claims.into_iter().map(Some)).collect(), hooks, workers }
    }

    /// The number of workers, if the back end is `xdp`.
    pub fn xdp_workers(&self) -> Option<usize> {
        matches!(self.hooks, Hooks::Xdp(_)).then_some(self.workers)
    }

    fn indexes(&self) -> impl Iterator<Item = (&str, Option<u32>)> {
        self.entries.iter().map(|(name, claim)| (&**name, claim.as_ref().map(|claim| claim.index)))
    }

    /// The open ports that are `chosen` by their number, their name and their interface's number, with their names.
    fn open_where(&self, chosen: impl Fn(Port, &str, u32) -> bool) -> BTreeMap<Port, String> {
        let ports = self.indexes().enumerate();
        let open =
            ports.filter(|&(port, (name, own))| own.is_some_and(|own| chosen(port, name, own)));
        open.map(|(port, (name, _))| (port, name.to_owned())).collect()
    }

    /// The number of the interface that is open under a name.
    pub fn index_of(&self, name: &str) -> Option<u32> {
        self.indexes().find(|&(own, _)| own == name)?.1
    }

    /// Each port's name, and its interface's number if it is open and not `closing`.
    pub fn staying(&self, closing: &[Port]) -> Vec<(&str, Option<u32>)> {
        let mut ports: Vec<_> = self.indexes().collect();
        closing.iter().for_each(|&port| ports[port].1 = None);
        ports
    }

    /// The open ports whose interface has gone, has another name, or has joined a bridge or a bond.
    pub fn lost(&self, host: &Host, changes: &Changes) -> BTreeMap<Port, String> {
        self.open_where(|_, name, index| {
            let is_usable = |found: &Interface| found.name == name && found.controller.is_none();
            changes.deleted.contains(&index) || !host.numbered(index).is_some_and(is_usable)
        })
    }

    /// The open ports whose interface has more queues than it was opened with.
    pub fn outgrown(&self) -> BTreeMap<Port, String> {
        let Hooks::Xdp(ports) = &self.hooks else { return BTreeMap::new() };
        self.open_where(|port, name, _| {
            ports.steering.queues(port).is_some_and(|opened| ethtool::queues(name).0 > opened)
        })
    }

    /// The open ports that a configuration does not have.
    pub fn unwanted(&self, config: &Config) -> Vec<Port> {
        let wanted = config.interfaces();
        let unwanted = self.open_where(|_, name, _| wanted.iter().all(|&(own, _)| own != name));
        unwanted.into_keys().collect()
    }

    /// Opens an interface, and gives its port and each worker's sockets.
    pub fn open(
        &mut self,
        config: &Config,
        (interface, at): (&Interface, Span),
        offload: Option<&OffloadTable>,
    ) -> Result<(Port, Vec<Sockets>)> {
        let claim = Claim::take(config, interface, at)?;
        let port = self.entries.iter().take_while(|(name, _)| *name != interface.name).count();
        if port == self.entries.len() {
            self.entries.push((interface.name.clone(), None));
        }
        self.entries[port].1 = Some(claim);
        let opened = self.hooks.open(port, interface, self.workers, offload);
        let sockets = opened.inspect_err(|_| self.close(port));
        Ok((port, sockets.with_context(|| format!("cannot forward on {}", interface.name))?))
    }

    /// Takes the programs off a port whose sockets no worker has.
    pub fn close(&mut self, port: Port) {
        self.hooks.close(port);
        self.entries[port].1 = None;
    }

    /// Tells the kernel's side of a topology.
    pub fn update(&mut self, host: &Host, topology: &Topology) -> Result<()> {
        let open: Vec<u32> = self.indexes().filter_map(|(_, index)| index).collect();
        self.hooks.update(&host.kept, topology, &open).context("cannot update the BPF maps")
    }
}
