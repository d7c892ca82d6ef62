//! Reads and removes the nftables tables that hold the host's own traffic to the links' limits.

use std::io;

use super::nfta;
use super::nftables::{INET, Nftables, kind};
use crate::netlink::{Attributes, bytes, number, text};

/// What the name of each starts with.
pub const PREFIX: &str = "sapor_link_";
const NFT_OBJECT_COUNTER: i32 = 1;

impl Nftables {
    /// The names of those that there are.
    pub fn link_tables(&self) -> io::Result<Vec<String>> {
        let tables = self.tables()?.into_iter().filter(|table| table.family == INET[0]);
        Ok(tables.map(|table| table.name).filter(|name| name.starts_with(PREFIX)).collect())
    }

    /// The bytes of a counter of an `inet` table, if it is there. With `reset`, it starts again in the same step.
    pub fn counter(&self, table: &str, name: &str, reset: bool) -> io::Result<Option<u64>> {
        let message = if reset { libc::NFT_MSG_GETOBJ_RESET } else { libc::NFT_MSG_GETOBJ };
        let which = [
            text(nfta::OBJ_TABLE, table),
            text(nfta::OBJ_NAME, name),
            number(nfta::OBJ_TYPE, NFT_OBJECT_COUNTER),
        ];
        let mut count = None;
        let outcome = self.0.ask(kind(message), 0, INET, &which, |object| {
            let [counts] = object.get([nfta::OBJ_DATA]);
            count = bytes(Attributes::within(counts).get([nfta::COUNTER_BYTES])[0]);
        });
        match outcome {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(count.map(u64::from_be_bytes)),
        }
    }
}
