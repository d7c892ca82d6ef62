//! A worker's accounts and its share of the links' totals, for whoever owns it.

use std::cell::RefCell;

use super::classifier::Origin;
use super::ledger::{Class, Direction};
use super::reason::reason;
use super::tracker::{Index, Key, Phase};
use super::worker::Worker;
use crate::accounts::{Account, Journal, Reason};
use crate::config::LinkId;
use crate::wire::Flow;

/// Why a flow is on a link, by what the table has of it.
pub fn reason_of(worker: &Worker, flow: &Flow, origin: Origin, link: LinkId) -> Reason {
    let Worker { shared, setup, id, .. } = worker;
    if setup.roles.only_default.contains(link) {
        return Reason::Default;
    }
    let Some(route) = setup.route_of_known(shared, *id, flow, origin, Some(link)) else {
        return Reason::Default;
    };
    let guard = shared.tracker.enter(*id);
    let find = |key: Key| (key, shared.tracker.find(&guard, &key));
    let is_there = |&(_, index): &(Key, Index)| {
        let state = shared.tracker.entry(index).state();
        state.phase() != Phase::Gone && state.link() == link
    };
    // A connection that its host has left behind has an entry of its own.
    let apart = setup.recalls_hosts.then(|| find(Key::of(flow))).filter(is_there);
    let (key, index) = apart.unwrap_or_else(|| find(route.key_of(flow)));
    reason((shared, setup), (&key, origin), index, link)
}

/// Has a worker account for the packets that it routes or receives from now on.
pub fn keep_accounts(worker: &mut Worker, journal: &Journal) {
    worker.accounts = Some(RefCell::new(journal.accounts()));
}

#[inline]
pub fn keeps_accounts(worker: &Worker) -> bool {
    worker.accounts.is_some()
}

/// Accounts for bytes whose packets the worker is not shown, if it keeps accounts.
#[inline]
pub fn spend(worker: &Worker, account: Account, bytes: u64) {
    if let Some(accounts) = &worker.accounts {
        accounts.borrow_mut().add(account, bytes);
    }
}

/// Whoever owns the worker calls this a few times a second.
pub fn flush_accounts(worker: &Worker) {
    if let Some(accounts) = &worker.accounts {
        accounts.borrow_mut().flush();
    }
}

/// Counts bytes towards a link's load and its quota, for whoever does not show the engine their packets.
#[inline]
pub fn count_bytes(worker: &mut Worker, link: LinkId, way: Direction, class: Class, bytes: u64) {
    worker.totals().carried(link, way, class, bytes);
}

/// Counts a flow that has had to leave a link, and will send no packet that would show it.
pub fn count_lost(worker: &mut Worker, link: LinkId) {
    worker.totals().lost(link);
}

/// The number of flows that a worker has placed on a link so far.
#[inline]
pub fn placed_by(worker: &Worker, link: LinkId) -> u64 {
    worker.totals().admitted(link)
}
