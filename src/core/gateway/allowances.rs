//! An *allowance* is so many new connections that the kernel may put on a link without asking. It is a part of the
//! link's tokens while that is far from full. A connection that began so is *unseen* until conntrack has been scanned.

use std::time::Duration;

use ahash::HashMap;

use super::layout::Layout;
use crate::config::LinkId;
use crate::engine::{Worker, spare_tokens, withhold};
use crate::wire::Family;

/// The kernel needs a rule for each size.
pub const ALLOWANCE_SIZES: [u32; 8] = [16, 32, 128, 512, 2048, 8192, 32_768, 131_072];
/// Unless it is renewed.
pub const ALLOWANCE_LASTS: Duration = Duration::from_secs(2);
/// A family's allowance is at most one in so many of the free tokens. The engine can give the rest to whom it must.
const SHARE: u32 = 8;

/// An allowance, in the place of the last one of its link and family. A size of zero withdraws that.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Grant {
    pub mark: u32,
    pub family: Family,
    pub size: u32,
}

#[derive(Default)]
pub(super) struct Allowances(HashMap<(LinkId, Family), Allowance>);

#[derive(Default)]
struct Allowance {
    grant: Grant,
    granted_at: Duration,
    /// The size that it had, if it was withdrawn. Any of that may have been spent.
    withdrawn: u32,
}

impl Allowances {
    /// Brings them into line with the links' states and budgets. None is renewed before the counters have shown what
    /// was spent of it.
    pub fn review(
        &mut self,
        engine: &Worker,
        layout: &Layout,
        unseen: &HashMap<LinkId, u32>,
        [now, counted_at]: [Duration; 2],
        may_grant: bool,
    ) -> Vec<Grant> {
        let mut grants = Vec::new();
        for exit in &layout.exits {
            let unseen = unseen.get(&exit.link).copied().unwrap_or(0);
            let mut withheld = unseen;
            let may_have = |&family: &Family| exit.allows_all_but[family as usize].is_some();
            for family in Family::BOTH.into_iter().filter(may_have) {
                let spare = spare_tokens(engine, exit.link, family).saturating_sub(unseen);
                let fits = |&size: &u32| may_grant && size <= spare / SHARE;
                let size = ALLOWANCE_SIZES.into_iter().rfind(fits).unwrap_or(0);
                let own = self.0.entry((exit.link, family)).or_default();
                let had = own.grant.size;
                let is_due =
                    size != had || unseen > 0 || now >= own.granted_at + ALLOWANCE_LASTS / 2;
                if (size == 0 && had > 0) || (size > 0 && is_due && counted_at > own.granted_at) {
                    let grant = Grant { mark: exit.mark, family, size };
                    let withdrawn = if size == 0 { had } else { 0 };
                    *own = Allowance { grant, granted_at: now, withdrawn };
                    grants.push(grant);
                }
                let uncounted = if counted_at > own.granted_at { 0 } else { own.withdrawn };
                withheld = withheld.saturating_add(own.grant.size + uncounted);
            }
            withhold(engine, exit.link, withheld);
        }
        grants
    }

    pub fn withdraw_all(&mut self, engine: &Worker) -> Vec<Grant> {
        self.0.keys().for_each(|&(link, _)| withhold(engine, link, 0));
        let standing = self.0.drain().map(|(_, own)| own.grant).filter(|grant| grant.size > 0);
        standing.map(|grant| Grant { size: 0, ..grant }).collect()
    }
}
