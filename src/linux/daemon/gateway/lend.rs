//! Lends the kernel a part of a link's tokens while it is far from full, so that new connections need not wait
//! for an answer. A connection that began so is *unseen* until conntrack has been read.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ahash::HashMap;
use sapor_core::config::LinkId;
use sapor_core::engine::{spare_tokens, withhold};
use sapor_core::wire::Family;

use super::meter::Meter;
use super::shared::Shared;
use crate::io::kernel::allowance::{self, LASTS};

/// A family's allowance is at most one in so many of the free tokens. The engine can give the rest to whom it must.
const SHARE: u32 = 8;

#[derive(Default)]
pub(super) struct Lender {
    /// Whether the table is there to take grants.
    pub is_open: bool,
    loans: HashMap<(LinkId, Family), Loan>,
}

#[derive(Default)]
struct Loan {
    mark: u32,
    size: u32,
    granted_at: Duration,
    /// The size that it had, if it was withdrawn. Any of that may have been spent.
    withdrawn: u32,
}

impl Lender {
    /// Brings the allowances into line with the links' states and budgets. None is renewed before the meter has
    /// counted what was spent of it.
    pub fn review(&mut self, Meter { engine, read_at, .. }: &Meter, shared: &Shared) {
        let now = shared.clock.now();
        for exit in shared.map.read().exits.iter().filter(|_| self.is_open) {
            let unseen = shared.unseen[exit.link.index()].load(Relaxed);
            let mut withheld = unseen;
            for family in Family::BOTH.into_iter().filter(|&own| exit.may_be_lent[own as usize]) {
                let spare = spare_tokens(engine, exit.link, family).saturating_sub(unseen);
                let size = allowance::round_down(spare / SHARE);
                let loan = self.loans.entry((exit.link, family)).or_default();
                let is_due = size != loan.size || unseen > 0 || now >= loan.granted_at + LASTS / 2;
                if (size == 0 && loan.size > 0)
                    || (size > 0 && is_due && *read_at > loan.granted_at)
                {
                    shared.heartbeat.grant(exit.mark, family, size);
                    let withdrawn = if size == 0 { loan.size } else { 0 };
                    *loan = Loan { mark: exit.mark, size, granted_at: now, withdrawn };
                }
                let uncounted = if *read_at > loan.granted_at { 0 } else { loan.withdrawn };
                withheld = withheld.saturating_add(loan.size + uncounted);
            }
            withhold(engine, exit.link, withheld);
        }
    }

    /// Takes every allowance back, until the next review.
    pub fn recall(&mut self, Meter { engine, .. }: &Meter, shared: &Shared) {
        for ((link, family), loan) in self.loans.drain() {
            shared.heartbeat.grant(loan.mark, family, 0);
            withhold(engine, link, 0);
        }
    }
}
