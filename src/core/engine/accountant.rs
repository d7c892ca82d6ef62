//! Enters a worker's packets in its accounts.

use std::cell::RefCell;

use super::classifier::Origin;
use super::ledger::Direction;
use super::packet::Packet;
use super::reason::{account_for, reason};
use super::shared::{Setup, Shared};
use super::tracker::{Index, Key};
use crate::accounts::{Accounts, Reason};
use crate::config::LinkId;

/// The accounts, and what gives a packet's reason.
pub(super) struct Accountant<'a> {
    pub accounts: &'a RefCell<Accounts>,
    pub shared: &'a Shared,
    pub setup: &'a Setup,
}

impl Accountant<'_> {
    /// A packet of the flow that has this entry.
    #[inline(never)]
    pub fn tracked(self, index: Index, link: LinkId, way: Direction, bytes: u32) {
        let key = self.shared.tracker.entry(index).key();
        let reason = reason((self.shared, self.setup), (&key, Origin::Unknown), index, link);
        self.accounts.borrow_mut().add(account_for(&key.flow(), link, way, reason), bytes.into());
    }

    /// A packet that no token stands for. Its flow's entry may be on another link, or be none.
    #[inline]
    pub fn untracked(
        self,
        (key, index): (&Key, Index),
        link: LinkId,
        way: Direction,
        packet: &Packet,
    ) {
        let flow = if way == Direction::Sent { packet.flow } else { packet.flow.reversed() };
        let reason = reason((self.shared, self.setup), (key, packet.origin), index, link);
        self.accounts.borrow_mut().add(account_for(&flow, link, way, reason), packet.bytes.into());
    }
}

/// Enters packets that arrived by a link which flows have only by default, so that none need be looked up.
#[inline]
pub(super) fn add_default_replies(accounts: &mut Accounts, link: LinkId, packets: &[Packet]) {
    for Packet { flow, bytes, .. } in packets {
        let account = account_for(&flow.reversed(), link, Direction::Received, Reason::Default);
        accounts.add(account, (*bytes).into());
    }
}
