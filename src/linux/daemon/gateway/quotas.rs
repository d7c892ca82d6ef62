//! Keeps each quota object's limit at the bytes that the controller says are left to its link.

use std::io;

use ahash::HashMap;
use sapor_core::controller::Controller;

use super::layout::{self, Layout, has_quota};
use super::table::Table;
use crate::host::Host;
use crate::io::kernel::quota::{self, SPENT};
use crate::io::kernel::script::TABLE;

/// Each object's limit and count, from when the counters were last read. The controller has had those since.
#[derive(Default)]
pub(super) struct Quotas(HashMap<String, [u64; 2]>);

/// The limit that an object should be given, if it is far enough out to be worth a transaction, and whether it is to
/// count afresh: one that is at its limit hides how far past that it has counted.
fn correction([limit, counted]: [u64; 2], wanted: u64) -> Option<(u64, bool)> {
    let in_hand = limit - counted.min(limit);
    if (wanted - wanted / 16..=wanted + wanted / 256).contains(&in_hand) {
        return None;
    }
    Some(if in_hand == 0 { (wanted, true) } else { (counted + wanted, false) })
}

impl Quotas {
    pub fn read(layout: Layout<'_>, table: &Table) -> io::Result<Self> {
        match layout.links().any(|(_, link, _)| has_quota(link)) {
            true => table.nftables.quotas(TABLE).map(Self),
            false => Ok(Self::default()),
        }
    }

    pub fn correct(
        self,
        layout: Layout<'_>,
        host: &Host,
        controller: &Controller,
        table: &Table,
    ) -> io::Result<()> {
        for (id, link, mark) in layout.links() {
            let name = quota::name(mark);
            let wanted = quota::in_hand(controller.bytes_left(id), layout::mtu(link, host));
            if let Some((limit, afresh)) =
                self.0.get(&name).and_then(|&own| correction(own, wanted))
            {
                table.nftables.set_quota(TABLE, &name, limit, afresh)?;
                table.nftables.remove_key(TABLE, SPENT, &mark.to_ne_bytes())?;
            }
        }
        Ok(())
    }
}
