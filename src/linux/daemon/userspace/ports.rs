//! The interfaces that are forwarded between. A name keeps its port for as long as the process runs,
//! whichever interface has that name, and whether or not the configuration still lists it.

use anyhow::{Context, Result};
use sapor_core::config::{Config, Span};

use super::back_end::Hooks;
use crate::daemon::data_plane::{self, Held};
use crate::host::{Changes, Host, Interface};
use crate::io::offload::OffloadTable;
use crate::io::{Port, Sockets};
use crate::router::{HostRoutes, Topology};

pub(super) struct Ports {
    entries: Vec<(String, Option<Claim>)>,
    pub hooks: Hooks,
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
    pub fn new(config: &Config, claims: Vec<Claim>, hooks: Hooks) -> Self {
        let names = config.interfaces().into_iter().map(|(name, _)| name.to_owned());
        Self { entries: names.zip(claims.into_iter().map(Some)).collect(), hooks }
    }

    fn indexes(&self) -> impl Iterator<Item = (&str, Option<u32>)> {
        self.entries.iter().map(|(name, claim)| (&**name, claim.as_ref().map(|claim| claim.index)))
    }

    fn open_ports(&self) -> impl Iterator<Item = (Port, &str, u32)> {
        self.indexes().enumerate().filter_map(|(port, (name, index))| Some((port, name, index?)))
    }

    /// The number of the interface that is open under a name.
    pub fn index_of(&self, name: &str) -> Option<u32> {
        self.indexes().find(|&(own, _)| own == name)?.1
    }

    /// The topology, in which the ports that are `closing` are closed already.
    pub fn topology(
        &self,
        config: &Config,
        host: &Host,
        routes: &HostRoutes,
        closing: &[Port],
    ) -> Topology {
        let ports = self.indexes().enumerate();
        let ports =
            ports.map(|(port, (name, index))| (name, index.filter(|_| !closing.contains(&port))));
        Topology::new(config, host, routes, &ports.collect::<Vec<_>>())
    }

    /// The open ports whose interface has gone, has another name, or has joined a bridge or a bond.
    pub fn lost(&self, host: &Host, changes: &Changes) -> Vec<(Port, String)> {
        let is_lost = |name: &str, index: u32| {
            changes.deleted.contains(&index)
                || host
                    .numbered(index)
                    .is_none_or(|found| found.name != name || found.controller.is_some())
        };
        let lost = self.open_ports().filter(|&(_, name, index)| is_lost(name, index));
        lost.map(|(port, name, _)| (port, name.to_owned())).collect()
    }

    /// The open ports whose interface has more queues than it was opened with.
    pub fn outgrown(&self) -> Vec<(Port, String)> {
        let outgrown =
            self.open_ports().filter(|&(port, name, _)| self.hooks.is_outgrown(port, name));
        outgrown.map(|(port, name, _)| (port, name.to_owned())).collect()
    }

    /// The open ports that a configuration does not have.
    pub fn unwanted(&self, config: &Config) -> Vec<Port> {
        let wanted = config.interfaces();
        let is_wanted = |name: &str| wanted.iter().any(|&(own, _)| own == name);
        self.open_ports().filter(|(_, name, _)| !is_wanted(name)).map(|(port, ..)| port).collect()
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
        let opened = self.hooks.open(port, interface, offload);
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
