//! Holds each link to what the controller allows it, between ticks and while the controller does not run.
//!
//! What a link has left is shared out, so that the sum holds too: about half is granted to the host's own traffic, and
//! the rest is the limit of the meter that forwarded packets pay.

mod own;
mod script;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use sapor_core::config::{Config, Link, LinkId, Problem};
use sapor_core::controller::{Controller, Event};
use sapor_core::wire::Family;

use crate::daemon::data_plane::{Held, claim};
use crate::host::nftables::{LINK_PREFIX, Nftables};
use crate::host::system::{self, CapabilitySet};
use crate::host::{Host, Neighbours, Watch};
use crate::io::kernel::nft;
use crate::io::meters::{METERS, Meters};
use own::OwnTraffic;
use script::{PROBE_MARK, Script, Shape, is_limited, table_of};

/// A table that could not be installed is tried again after this.
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub(in crate::daemon) struct Limits {
    meters: Arc<Meters>,
    /// What each meter had spent of the bytes that the controller has counted.
    counted: [u64; METERS],
    /// What each link had left at the last look.
    left: [Option<u64>; METERS],
    /// The tick that was next at the last look, and whether counters have been read for it.
    next_tick: Duration,
    is_tick_awaited: bool,
    own: Vec<(LinkId, OwnTraffic)>,
    /// It is opened for the first link that needs it.
    nftables: Option<Nftables>,
    retry_at: Option<Duration>,
}

/// The mark of a link's probes, by which they pass while it stands by.
pub(in crate::daemon) fn probe_mark(link: &Link) -> u32 {
    if link.standby || link.pace { PROBE_MARK } else { 0 }
}

/// What would keep the links from having their tables.
pub(in crate::daemon) fn obstacle(config: &Config, host: &Host) -> Option<Problem> {
    let mut limited = config.links().iter().filter(|link| is_limited(link));
    limited.find_map(|link| {
        let shape = Shape::of(
            config,
            link,
            (host, &Neighbours::default()),
            [!link.standby && !link.pace; 2],
        );
        let script = Script { shape: &shape, grant: link.is_metered().then_some(1) }.to_string();
        let (cause, hint) = if link.interface.contains(['"', '\\', '*']) {
            (
                "its interface cannot be named in a rule".to_owned(),
                "rename the interface, without a quote, a backslash or a star",
            )
        } else {
            system::make_ambient(CapabilitySet::NET_ADMIN).ok()?;
            (
                nft::run(&script, true).err()?.to_string(),
                "install the package nftables, or remove `quota` and `standby`",
            )
        };
        let cause = format!(
            "this host's own traffic cannot be held to the limits of {}: {cause}",
            link.name
        );
        Some(Problem::new(Some(link.interface_at.clone()), cause, hint))
    })
}

/// Removes the links' tables that no running forwarder has, and gives their number.
pub(in crate::daemon) fn remove_tables() -> io::Result<usize> {
    let nftables = Nftables::open()?;
    let mut removed = 0;
    for table in nftables.tables()? {
        if table.name.starts_with(LINK_PREFIX)
            && let Some(_claim) = claim(&table.name)?.map(Held)
        {
            removed += usize::from(nftables.remove(&table.name)?);
        }
    }
    Ok(removed)
}

/// Removes the limits that an earlier configuration had.
pub(in crate::daemon) fn remove_stale_tables() {
    if let Err(error) = remove_tables() {
        // A kernel without nftables has none.
        tracing::debug!(%error, "cannot look for the tables of other links");
    }
}

impl Limits {
    pub fn new(meters: Arc<Meters>) -> Self {
        Self {
            meters,
            counted: [0; METERS],
            left: [None; METERS],
            next_tick: Duration::ZERO,
            is_tick_awaited: false,
            own: Vec::new(),
            nftables: None,
            retry_at: None,
        }
    }

    /// Call it before anything else is read for a tick, so that no byte is taken for counted that is not.
    pub fn read_counters(&mut self) -> Result<()> {
        self.counted = std::array::from_fn(|link| self.meters[link].spent());
        self.is_tick_awaited = true;
        let Some(nftables) = &self.nftables else { return Ok(()) };
        self.own
            .iter_mut()
            .try_for_each(|(_, own)| own.read(nftables))
            .context("cannot read the links' counters")
    }

    pub fn take_events(&mut self) -> Vec<Event> {
        let untold = self.own.iter_mut().filter(|(_, own)| own.untold > 0);
        untold
            .map(|(link, own)| Event::Uncounted {
                link: *link,
                bytes: std::mem::take(&mut own.untold),
            })
            .collect()
    }

    /// Whether a link has been given more than it had, or its limit has gone.
    pub fn has_loosened(&self, controller: &Controller) -> bool {
        controller.config().numbered_links().any(|(link, _)| {
            self.left[link.index()]
                .is_some_and(|before| controller.bytes_left(link).is_none_or(|now| now > before))
        })
    }

    /// Takes in what the controller allows. Between a reading of the counters and its tick, that is out of date.
    pub fn follow(&mut self, controller: &Controller, watch: &Watch, now: Duration) -> Result<()> {
        let next_tick = controller.next_tick();
        self.is_tick_awaited &= std::mem::replace(&mut self.next_tick, next_tick) == next_tick;
        if self.is_tick_awaited {
            return Ok(());
        }
        let config = controller.config();
        self.enrol(config)?;
        // Before the tables too, as installing one takes a while.
        self.set_meters(controller);
        let Some(nftables) = self.nftables.as_ref().filter(|_| self.retry_at <= Some(now)) else {
            return Ok(());
        };
        let outcome = self.own.iter_mut().try_for_each(|(link, own)| {
            let is_open = Family::BOTH.map(|family| controller.is_open(*link, family));
            let left = controller.bytes_left(*link);
            let shape =
                Shape::of(config, config.link(*link), (&watch.host, &watch.neighbours), is_open);
            own.follow(nftables, shape, left)
        });
        if let (Err(error), None) = (&outcome, self.retry_at) {
            tracing::error!("this host's own traffic is not held to the links' limits: {error}");
        }
        self.retry_at = outcome.is_err().then_some(now + RETRY_AFTER);
        self.set_meters(controller);
        Ok(())
    }

    fn set_meters(&mut self, controller: &Controller) {
        for (link, _) in controller.config().numbered_links() {
            let own = self.own.iter().find(|(own, _)| *own == link);
            let taken = own.map_or(0, |(_, own)| own.unused + own.untold);
            let left = controller.bytes_left(link);
            let limit = left
                .map(|left| self.counted[link.index()].saturating_add(left.saturating_sub(taken)));
            self.meters[link.index()].set_limit(limit.unwrap_or(u64::MAX));
            self.left[link.index()] = left;
        }
    }

    /// Takes on the table of each link that needs one, with what it has counted since the last process.
    fn enrol(&mut self, config: &Config) -> Result<()> {
        self.own.retain(|(link, own)| {
            is_limited(config.link(*link)) && own.table == table_of(config.link(*link))
        });
        for (id, link) in config.numbered_links().filter(|(_, link)| is_limited(link)) {
            if self.own.iter().any(|(own, _)| *own == id) {
                continue;
            }
            system::make_ambient(CapabilitySet::NET_ADMIN)
                .context("cannot pass CAP_NET_ADMIN on to `nft`")?;
            let nftables = self.nftables.take().map_or_else(Nftables::open, Ok)?;
            let table = table_of(link);
            let name = claim(&table)?
                .with_context(|| format!("another sapor has the link {}", link.name))?;
            let mut own = OwnTraffic::new(table, Held(name));
            own.read(self.nftables.insert(nftables))?;
            self.own.push((id, own));
        }
        Ok(())
    }

    /// Readies the tables for the time without a process.
    pub fn leave(&mut self) {
        let Some(nftables) = &self.nftables else { return };
        for error in self.own.iter_mut().filter_map(|(_, own)| own.leave(nftables).err()) {
            tracing::warn!("cannot leave a link's limits in order: {error}");
        }
    }
}
