//! What the supervisor needs of whatever moves the packets.

use std::io;
use std::net::{IpAddr, Shutdown};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;
use sapor_core::accounts::{Journal, Spent};
use sapor_core::config::{Config, Io, LinkId};
use sapor_core::controller::{Controller, Event, Odometer, Uplink};
use sapor_core::engine::{SharedSetup, Worker};
use sapor_core::gateway::Domains;
use sapor_core::recall::Recaller;
use sapor_core::wire::{Family, Flow};
use strum::VariantArray;

use super::report::Status;
use crate::host::{Changes, Host, Watch};
use crate::io::Totals;
use crate::router::{Bypass, Drops, Reason};

/// A name that has been given up is tried so many times, a millisecond apart.
const CLAIM_TRIES: usize = 5000;

/// The part of a status that every plane has: each worker's counts, and the back end's.
pub(super) fn figures(io: Io, drops: &[Arc<Drops>], totals: Totals) -> Status {
    let total = |reason| drops.iter().map(|drops| drops.of(reason)).sum();
    let by_workers = Reason::VARIANTS.iter().map(|&reason| (reason.into(), total(reason)));
    let by_io = [
        ("receive_queue_full", totals.overrun),
        ("send_queue_full", totals.queue_full),
        ("send_failed", totals.send_failed),
    ];
    Status {
        io: io.name().to_owned(),
        workers: drops.len(),
        sent_packets: totals.sent,
        untracked_packets: drops.iter().map(|drops| drops.untracked()).sum(),
        drops: by_workers.chain(by_io).map(|(name, count)| (name.to_owned(), count)).collect(),
        ..Status::default()
    }
}

/// Where a plane's threads say whose bytes have crossed the links, if a history is kept.
pub(super) fn journal(config: &Config) -> Option<Journal> {
    config.forwarder().history.then(|| Journal::new(ahash::RandomState::new()))
}

/// The outcome of work that a plane does on another thread. It is awaited without the supervisor's lock.
pub(super) type Pending = tokio::sync::oneshot::Receiver<Result<()>>;

/// Takes a name that only one process of the network namespace can have, and that goes with the process.
/// Gives nothing if another has it.
///
/// A child has a copy of each socket from its fork until it runs its program. So a holder that goes on living shuts its
/// socket down to give the name up, and such a name is waited for.
pub(super) fn claim(name: &str) -> io::Result<Option<UnixDatagram>> {
    let address = SocketAddr::from_abstract_name(format!("sapor/{name}"))?;
    for _ in 0..CLAIM_TRIES {
        match UnixDatagram::bind_addr(&address) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
            outcome => return outcome.map(Some),
        }
        let asker = UnixDatagram::unbound()?;
        asker.set_nonblocking(true)?;
        match asker.send_to_addr(&[], &address).map_err(|error| error.kind()) {
            Err(io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionRefused) => {
                std::thread::sleep(Duration::from_millis(1));
            }
            _ => break,
        }
    }
    Ok(None)
}

/// A name from [`claim`] that is given up while the process goes on.
pub(super) struct Held(pub UnixDatagram);

impl Drop for Held {
    fn drop(&mut self) {
        // Failing only keeps the next holder from waiting.
        let _ = self.0.shutdown(Shutdown::Both);
    }
}

/// An error from any of these but `check`, `rehearse` and `prepare` ends the forwarder.
pub(super) trait DataPlane: Send {
    /// Starts moving packets. The engine knows by then which links are down.
    fn start(&mut self, watch: &mut Watch, engine: Vec<Worker>) -> Result<()>;

    fn stop(&mut self, watch: &Watch);

    /// For each link of the running configuration, or of one that has been prepared for.
    fn uplinks(&self, config: &Config, host: &Host) -> Vec<Uplink>;

    fn follow(&mut self, watch: &mut Watch, changes: &Changes) -> Result<()>;

    /// Does what its workers have asked for.
    fn handle_requests(&mut self, watch: &mut Watch) -> Result<()>;

    /// Tells the engine and the recaller what they have not seen for themselves, just before a tick.
    fn before_tick(&mut self, watch: &mut Watch, recaller: &mut Recaller) -> Result<()>;

    /// Whether it has had nothing to forward for a while, and ticks cost enough to be worth sparing.
    fn is_idle(&self, _now: Duration) -> bool {
        false
    }

    /// How long after a link has carried bytes they may still be uncounted, and not be held to its quota.
    fn count_lag(&self) -> Duration {
        Duration::ZERO
    }

    /// What it has learned of the links since the last call.
    fn take_events(&mut self) -> Vec<Event>;

    /// Whose bytes have crossed the links since the last call, and why. Some come a few seconds after the links' own counts.
    fn take_spent(&mut self) -> Vec<Spent>;

    /// A link's bytes by a count that outlasts the process, as of the last reading of the counters.
    fn odometer(&self, _link: LinkId) -> Option<Odometer> {
        None
    }

    /// Takes in the links' states and budgets, whenever they may have changed.
    fn follow_links(&mut self, controller: &Controller, watch: &mut Watch) -> Result<()>;

    /// Resets the connections that a link has lost with its carrier, or with these addresses.
    fn reset_broken(&mut self, _link: LinkId, _addresses: &[IpAddr]) -> Result<()> {
        Ok(())
    }

    /// Carries out the recaller's orders, and watches the flows that it names.
    fn recall(&mut self, recaller: &mut Recaller);

    /// Takes a link's flows back from the kernel, if it has offloaded any.
    fn stop_offloading(&mut self, _link: LinkId) {}

    /// Ends a link's connections of one family, if it cannot move them.
    fn end_connections(&mut self, _link: LinkId, _family: Family) -> Result<()> {
        Ok(())
    }

    /// What would keep from the engine a new flow that comes by an interface, and matches a rule or not.
    fn bypass(&self, flow: &Flow, entry: Option<u32>, is_ruled: bool) -> Option<Bypass>;

    /// What it has learned of the rules' domains, if it can learn.
    fn domains(&self) -> Option<&Mutex<Domains>> {
        None
    }

    /// Checks another configuration against the host.
    fn check(&self, next: &Config, host: &Host) -> Result<()>;

    /// Begins the part of getting ready for it that may take long.
    fn rehearse(&self, _next: &Config, _host: &Host) -> Result<Option<Pending>> {
        Ok(None)
    }

    /// Has the kernel take in every change so far.
    fn catch_up(&mut self) -> Pending;

    /// Gets ready for it. If that fails, nothing has changed.
    fn prepare(&mut self, next: &Config, host: &Host) -> Result<()>;

    /// Changes over to it, and to the engine's rules for it.
    fn adopt(&mut self, next: Arc<Config>, rules: SharedSetup, watch: &mut Watch) -> Result<()>;

    /// What it has done so far. The rest of the status is empty.
    fn figures(&self) -> Status;
}

#[test]
fn a_name_that_is_given_up_can_be_claimed_though_a_child_still_has_its_socket() {
    let name = format!("test-{}", std::process::id());
    let held = Held(claim(&name).unwrap().unwrap());
    assert!((0..1000).all(|_| claim(&name).unwrap().is_none()));
    let inherited = held.0.try_clone().unwrap();
    drop(held);
    std::thread::spawn(move || {
        std::thread::sleep(Duration::from_millis(50));
        drop(inherited);
    });
    assert!(claim(&name).unwrap().is_some());
}
