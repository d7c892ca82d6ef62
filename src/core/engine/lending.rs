//! Tokens that are lent to the kernel, which spends them on flows that the engine hears of only later.

use super::link_state::LinkState;
use super::worker::Worker;
use crate::config::LinkId;
use crate::wire::Family;

/// A link's free tokens, those that are withheld included; or none unless it is in full use in this family.
pub fn spare_tokens(Worker { shared, .. }: &Worker, link: LinkId, family: Family) -> u32 {
    let ledger = &shared.ledger;
    let is_up = ledger.states(family).of(link) == LinkState::Up;
    if is_up && !ledger.lacking(family).contains(link) { ledger.free(link) } else { 0 }
}

/// Keeps so many of a link's free tokens from every worker, in place of those that were kept before.
pub fn withhold(worker: &Worker, link: LinkId, tokens: u32) {
    worker.shared.ledger.withhold(link, tokens);
}

/// Counts flows that the kernel has placed on a link.
pub fn count_admitted(worker: &mut Worker, link: LinkId, flows: u64) {
    worker.shared.ledger.totals_of(worker.id).admit(link, flows);
}
