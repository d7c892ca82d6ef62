//! nftables over netlink.

use std::io;

use ahash::HashMap;
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE};
use netlink_sys::protocols::NETLINK_NETFILTER;

use super::nfta;
use crate::netlink::{self, Attribute, Attributes, Channel, attribute, nest, number, text};

const NFT_MSG_GETFLOWTABLE: i32 = 23;
const NFT_OBJECT_COUNTER: i32 = 1;
const NFT_OBJECT_QUOTA: i32 = 2;
const NFT_QUOTA_F_INV: i32 = 1;
const NFT_TABLE_F_DORMANT: u32 = 1;
pub(super) const NFT_TABLE_F_OWNER: i32 = 2;
const NFT_TABLE_F_PERSIST: i32 = 4;
pub(super) const INET: [u8; 4] = [libc::NFPROTO_INET as u8, 0, 0, 0];

/// A table of any family.
pub struct Table {
    pub(super) family: u8,
    pub(super) name: String,
    pub(super) is_dormant: bool,
    handle: u64,
}

/// A socket to ask it by.
pub struct Nftables(pub(super) Channel);

pub(super) fn kind(message: i32) -> u16 {
    (libc::NFNL_SUBSYS_NFTABLES << 8 | message) as u16
}

pub(super) fn name(value: Option<&[u8]>) -> String {
    String::from_utf8_lossy(value.unwrap_or_default()).trim_end_matches('\0').to_owned()
}

fn count(value: Option<&[u8]>) -> u64 {
    netlink::bytes(value).map_or(0, u64::from_be_bytes)
}

impl Nftables {
    pub fn open() -> io::Result<Self> {
        Channel::open(NETLINK_NETFILTER).map(Self)
    }

    /// Makes one change, as a transaction of its own.
    pub(super) fn commit(
        &self,
        family: i32,
        message: i32,
        flags: u16,
        attributes: &[Attribute],
    ) -> io::Result<()> {
        let mut batch = Vec::new();
        let subsystem = [0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8];
        netlink::message(&mut batch, libc::NFNL_MSG_BATCH_BEGIN as u16, 0, subsystem, &[]);
        let header = [family as u8, 0, 0, 0];
        let flags = flags | NLM_F_ACK;
        netlink::message(&mut batch, kind(message), flags, header, &attributes.concat());
        netlink::message(&mut batch, libc::NFNL_MSG_BATCH_END as u16, 0, subsystem, &[]);
        self.0.exchange(&batch, |_| {})
    }

    /// Makes an `inet` table if it is not there, and keeps others from it until this socket closes. Before
    /// Linux 6.9 such a table would end with the socket, so it is a plain one; as one stays that was made so.
    /// Says whether it is held.
    pub fn hold(&self, table: &str) -> io::Result<bool> {
        let add = |attributes: &[Attribute]| {
            self.commit(libc::NFPROTO_INET, libc::NFT_MSG_NEWTABLE, NLM_F_CREATE, attributes)
        };
        let flags = number(nfta::TABLE_FLAGS, NFT_TABLE_F_OWNER | NFT_TABLE_F_PERSIST);
        add(&[text(nfta::TABLE_NAME, table), flags]).map(|()| true).or_else(|error| {
            match error.raw_os_error() {
                Some(libc::EOPNOTSUPP | libc::EINVAL) => {
                    add(&[text(nfta::TABLE_NAME, table)]).map(|()| false)
                }
                _ => Err(error),
            }
        })
    }

    /// Removes an `inet` table, and says whether it was there.
    pub fn remove(&self, table: &str) -> io::Result<bool> {
        let which = [text(nfta::TABLE_NAME, table)];
        match self.commit(libc::NFPROTO_INET, libc::NFT_MSG_DELTABLE, 0, &which) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// The number of an `inet` table, which no earlier one of the namespace has had.
    pub fn handle(&self, table: &str) -> io::Result<Option<u64>> {
        let is_it = |own: &Table| own.family == INET[0] && own.name == table;
        Ok(self.tables()?.into_iter().find(is_it).map(|table| table.handle))
    }

    /// A number that changes whenever anyone changes a table.
    pub fn generation(&self) -> io::Result<Option<[u8; 4]>> {
        let mut generation = None;
        self.0.ask(kind(libc::NFT_MSG_GETGEN), 0, [0; 4], &[], |own| {
            generation = netlink::bytes(own.get([nfta::GEN_ID])[0])
        })?;
        Ok(generation)
    }

    /// The tables of every family.
    pub fn tables(&self) -> io::Result<Vec<Table>> {
        let add = |all: &mut Vec<Table>, [family, ..]: [u8; 4], table: Attributes<'_>| {
            let [own, flags, handle] =
                table.get([nfta::TABLE_NAME, nfta::TABLE_FLAGS, nfta::TABLE_HANDLE]);
            let flags = netlink::bytes(flags).map_or(0, u32::from_be_bytes);
            let is_dormant = flags & NFT_TABLE_F_DORMANT != 0;
            all.push(Table { family, name: name(own), handle: count(handle), is_dormant });
        };
        self.0.dump(kind(libc::NFT_MSG_GETTABLE), [0; 4], &[], add)
    }

    /// Whether any table has a flowtable.
    pub fn has_flowtable(&self) -> io::Result<bool> {
        self.0.dump(kind(NFT_MSG_GETFLOWTABLE), [0; 4], &[], |is_found, _, _| *is_found = true)
    }

    /// The keys in a set of an `inet` table. There are none if it is not there.
    pub fn keys(&self, table: &str, set: &str) -> io::Result<Vec<Vec<u8>>> {
        let which = [text(nfta::SET_ELEM_LIST_TABLE, table), text(nfta::SET_ELEM_LIST_SET, set)];
        let add = |keys: &mut Vec<Vec<u8>>, _, list: Attributes<'_>| {
            let [elements] = list.get([nfta::SET_ELEM_LIST_ELEMENTS]);
            for (_, element) in Attributes::within(elements).each() {
                let [key] = Attributes::within(Some(element)).get([nfta::SET_ELEM_KEY]);
                keys.extend(Attributes::within(key).get([nfta::DATA_VALUE])[0].map(<[u8]>::to_vec));
            }
        };
        match self.0.dump(kind(libc::NFT_MSG_GETSETELEM), INET, &which, add) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            outcome => outcome,
        }
    }

    /// How many rules a chain of an `inet` table has. One that is not there has none.
    pub fn rules(&self, table: &str, chain: &str) -> io::Result<usize> {
        let which = [text(nfta::RULE_TABLE, table), text(nfta::RULE_CHAIN, chain)];
        self.0.dump(kind(libc::NFT_MSG_GETRULE), INET, &which, |rules, _, _| *rules += 1)
    }

    /// The names of the chains of an `inet` table. There are none if it is not there.
    pub fn chains(&self, table: &str) -> io::Result<Vec<String>> {
        self.0.dump(kind(libc::NFT_MSG_GETCHAIN), INET, &[], |chains: &mut Vec<_>, _, chain| {
            let [owner, own] = chain.get([nfta::CHAIN_TABLE, nfta::CHAIN_NAME]);
            chains.extend((name(owner) == table).then(|| name(own)));
        })
    }

    /// The packets and bytes of each named counter of an `inet` table. There are none if it is not there.
    pub fn counters(&self, table: &str) -> io::Result<HashMap<String, [u64; 2]>> {
        self.objects(table, NFT_OBJECT_COUNTER, [nfta::COUNTER_PACKETS, nfta::COUNTER_BYTES])
    }

    /// The limit of each named quota, and the bytes that it has counted, up to that.
    pub fn quotas(&self, table: &str) -> io::Result<HashMap<String, [u64; 2]>> {
        self.objects(table, NFT_OBJECT_QUOTA, [nfta::QUOTA_BYTES, nfta::QUOTA_CONSUMED])
    }

    fn objects(
        &self,
        table: &str,
        of_type: i32,
        fields: [u16; 2],
    ) -> io::Result<HashMap<String, [u64; 2]>> {
        let which = [text(nfta::OBJ_TABLE, table), number(nfta::OBJ_TYPE, of_type)];
        self.0.dump(
            kind(libc::NFT_MSG_GETOBJ),
            INET,
            &which,
            |all: &mut HashMap<_, _>, _, object| {
                let [own, data] = object.get([nfta::OBJ_NAME, nfta::OBJ_DATA]);
                all.insert(name(own), Attributes::within(data).get(fields).map(count));
            },
        )
    }

    /// Gives a quota of the kind `over` another limit. With `afresh`, it then counts from zero.
    pub fn set_quota(&self, table: &str, quota: &str, limit: u64, afresh: bool) -> io::Result<()> {
        let which = [
            text(nfta::OBJ_TABLE, table),
            text(nfta::OBJ_NAME, quota),
            number(nfta::OBJ_TYPE, NFT_OBJECT_QUOTA),
        ];
        let settings = [
            attribute(nfta::QUOTA_BYTES, &limit.to_be_bytes()),
            number(nfta::QUOTA_FLAGS, NFT_QUOTA_F_INV),
        ];
        let change = [which.concat(), nest(nfta::OBJ_DATA, &settings)];
        self.commit(libc::NFPROTO_INET, libc::NFT_MSG_NEWOBJ, 0, &change)?;
        match afresh {
            true => self.0.ask(kind(libc::NFT_MSG_GETOBJ_RESET), 0, INET, &which, |_| {}),
            false => Ok(()),
        }
    }

    /// Removes a key from a set of an `inet` table, if it is there.
    pub fn remove_key(&self, table: &str, set: &str, key: &[u8]) -> io::Result<()> {
        let key = nest(nfta::SET_ELEM_KEY, &[attribute(nfta::DATA_VALUE, key)]);
        let which = [
            text(nfta::SET_ELEM_LIST_TABLE, table),
            text(nfta::SET_ELEM_LIST_SET, set),
            nest(nfta::SET_ELEM_LIST_ELEMENTS, &[nest(nfta::LIST_ELEM, &[key])]),
        ];
        match self.commit(libc::NFPROTO_INET, libc::NFT_MSG_DELSETELEM, 0, &which) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }
}

/// One expression of a rule.
pub(super) fn expression(name: &str, settings: &[Attribute]) -> Attribute {
    nest(nfta::LIST_ELEM, &[text(nfta::EXPR_NAME, name), nest(nfta::EXPR_DATA, settings)])
}
