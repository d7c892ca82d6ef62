//! nftables over netlink.

use std::io;

use ahash::HashMap;
use libc::{ENOENT, NFPROTO_INET, NFPROTO_UNSPEC};
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE};
use netlink_sys::protocols::NETLINK_NETFILTER;

use super::nfta;
use crate::netlink::{Attribute, Ignoring, Netlink, Request, Value, attribute, be32, nest, text};

/// The `kernel` back end's table, and the copy that stands in while that is replaced.
pub const GATEWAY_TABLE: &str = "sapor";
pub const STAND_IN_TABLE: &str = "sapor_stand_in";
/// What the name of a link's table starts with, and that of a guard's.
pub const LINK_PREFIX: &str = "sapor_link_";
pub(super) const GUARD_PREFIX: &str = "sapor-";

const NFT_MSG_GETFLOWTABLE: i32 = 23;
const NFT_OBJECT_COUNTER: i32 = 1;
const NFT_OBJECT_QUOTA: i32 = 2;
const NFT_QUOTA_F_INV: i32 = 1;
const NFT_TABLE_F_DORMANT: u32 = 1;
pub(super) const NFT_TABLE_F_OWNER: i32 = 2;
const NFT_TABLE_F_PERSIST: i32 = 4;
/// The length of `struct nfgenmsg`, which starts with the family.
const HEADER: usize = 4;

/// Two figures of each counter or quota, by its name.
type Objects = HashMap<String, [u64; 2]>;

/// A table of any family.
pub struct NftTable {
    pub family: i32,
    pub name: String,
    pub(super) is_dormant: bool,
    handle: u64,
}

/// A socket to ask it by. A table that is given by its name alone is of the family `inet`, and one that is not there
/// reads as empty.
pub struct Nftables(pub(super) Netlink);

pub(super) fn request(family: i32, message: i32) -> Request {
    Request::new((libc::NFNL_SUBSYS_NFTABLES << 8 | message) as u16, &[family as u8, 0, 0, 0])
}

/// A request that names a counter or a quota.
fn object(message: i32, table: &str, name: &str, of_type: i32) -> Request {
    let which = [text(nfta::OBJ_TABLE, table), text(nfta::OBJ_NAME, name)];
    request(NFPROTO_INET, message).with(which).with([be32(nfta::OBJ_TYPE, of_type)])
}

/// One that names a set.
fn elements(message: i32, table: &str, set: &str) -> Request {
    let which = [text(nfta::SET_ELEM_LIST_TABLE, table), text(nfta::SET_ELEM_LIST_SET, set)];
    request(NFPROTO_INET, message).with(which)
}

fn element_list(keys: &[impl AsRef<[u8]>]) -> Attribute {
    let key = |key: &[u8]| nest(nfta::SET_ELEM_KEY, &[attribute(nfta::DATA_VALUE, key)]);
    let all = Vec::from_iter(keys.iter().map(|own| nest(nfta::LIST_ELEM, &[key(own.as_ref())])));
    nest(nfta::SET_ELEM_LIST_ELEMENTS, &all)
}

/// One that names a chain's rules.
pub(super) fn rules(family: i32, message: i32, table: &str, chain: &str) -> Request {
    request(family, message).with([text(nfta::RULE_TABLE, table), text(nfta::RULE_CHAIN, chain)])
}

/// One expression of a rule.
pub(super) fn expression(name: &str, settings: &[Attribute]) -> Attribute {
    nest(nfta::LIST_ELEM, &[text(nfta::EXPR_NAME, name), nest(nfta::EXPR_DATA, settings)])
}

impl Nftables {
    pub fn open() -> io::Result<Self> {
        Netlink::of(NETLINK_NETFILTER).map(Self)
    }

    /// Makes one change, as a transaction of its own.
    pub(super) fn commit(&self, change: Request) -> io::Result<()> {
        let [begin, end] = [libc::NFNL_MSG_BATCH_BEGIN, libc::NFNL_MSG_BATCH_END]
            .map(|kind| Request::new(kind as u16, &[0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8]));
        self.0.exchange(&[begin, change.flags(NLM_F_ACK), end], |_| {}).map(drop)
    }

    /// What `read` makes of each answer's family and attributes.
    pub(super) fn dump<T>(
        &self,
        request: Request,
        read: impl Fn(i32, Value<'_>) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let read = |body: Value<'_>| read((*body.0.first()?).into(), body.skip(HEADER));
        self.0.dump(request, read).ignoring(&[ENOENT])
    }

    /// Makes a table if it is not there, and keeps others from it until this socket closes. Before
    /// Linux 6.9 such a table would end with the socket, so it is a plain one; as one stays that was made so.
    /// Says whether it is held.
    pub fn hold(&self, table: &str) -> io::Result<bool> {
        let add = |flags: Option<Attribute>| {
            let add = request(NFPROTO_INET, libc::NFT_MSG_NEWTABLE).flags(NLM_F_CREATE);
            self.commit(add.with([text(nfta::TABLE_NAME, table)]).with(flags))
        };
        let held = be32(nfta::TABLE_FLAGS, NFT_TABLE_F_OWNER | NFT_TABLE_F_PERSIST);
        match add(Some(held)).map(|()| true).ignoring(&[libc::EOPNOTSUPP, libc::EINVAL])? {
            true => Ok(true),
            false => add(None).map(|()| false),
        }
    }

    /// Removes a table, and says whether it was there.
    pub fn remove(&self, table: &str) -> io::Result<bool> {
        let remove = request(NFPROTO_INET, libc::NFT_MSG_DELTABLE);
        self.commit(remove.with([text(nfta::TABLE_NAME, table)])).map(|()| true).ignoring(&[ENOENT])
    }

    /// The number of a table, which no earlier one of the namespace has had.
    pub fn handle(&self, table: &str) -> io::Result<Option<u64>> {
        let is_it = |own: &NftTable| own.family == NFPROTO_INET && own.name == table;
        Ok(self.tables()?.into_iter().find(is_it).map(|table| table.handle))
    }

    /// A number that changes whenever anyone changes a table.
    pub fn generation(&self) -> io::Result<Option<[u8; 4]>> {
        let request = request(NFPROTO_UNSPEC, libc::NFT_MSG_GETGEN);
        self.0.get(request, |body| body.skip(HEADER).find(nfta::GEN_ID).bytes())
    }

    /// The tables of every family.
    pub fn tables(&self) -> io::Result<Vec<NftTable>> {
        self.dump(request(NFPROTO_UNSPEC, libc::NFT_MSG_GETTABLE), |family, table| {
            let [name, flags, handle] =
                table.get([nfta::TABLE_NAME, nfta::TABLE_FLAGS, nfta::TABLE_HANDLE]);
            let is_dormant = flags.be32()? & NFT_TABLE_F_DORMANT != 0;
            Some(NftTable { family, name: name.text()?, handle: handle.be64()?, is_dormant })
        })
    }

    /// Whether any table has a flowtable.
    pub fn has_flowtable(&self) -> io::Result<bool> {
        self.count(request(NFPROTO_UNSPEC, NFT_MSG_GETFLOWTABLE)).map(|count| count > 0)
    }

    /// How many rules a chain has.
    pub fn rules(&self, table: &str, chain: &str) -> io::Result<usize> {
        self.count(rules(NFPROTO_INET, libc::NFT_MSG_GETRULE, table, chain))
    }

    pub(super) fn count(&self, request: Request) -> io::Result<usize> {
        self.0.fold(request, |count, _| *count += 1)
    }

    /// The names of a table's chains.
    pub fn chains(&self, table: &str) -> io::Result<Vec<String>> {
        self.dump(request(NFPROTO_INET, libc::NFT_MSG_GETCHAIN), |_, chain| {
            let [owner, name] = chain.get([nfta::CHAIN_TABLE, nfta::CHAIN_NAME]);
            name.text().filter(|_| owner.text().as_deref() == Some(table))
        })
    }

    /// The bytes of a counter, if it is there. With `reset`, it starts again in the same step.
    pub fn counter(&self, table: &str, name: &str, reset: bool) -> io::Result<Option<u64>> {
        let message = if reset { libc::NFT_MSG_GETOBJ_RESET } else { libc::NFT_MSG_GETOBJ };
        let bytes = |body: Value<'_>| {
            body.skip(HEADER).find(nfta::OBJ_DATA).find(nfta::COUNTER_BYTES).be64()
        };
        self.0.get(object(message, table, name, NFT_OBJECT_COUNTER), bytes).ignoring(&[ENOENT])
    }

    /// The packets and bytes of each named counter.
    pub fn counters(&self, table: &str) -> io::Result<Objects> {
        self.objects(table, NFT_OBJECT_COUNTER, [nfta::COUNTER_PACKETS, nfta::COUNTER_BYTES])
    }

    /// The limit of each named quota, and the bytes that it has counted, up to that.
    pub fn quotas(&self, table: &str) -> io::Result<Objects> {
        self.objects(table, NFT_OBJECT_QUOTA, [nfta::QUOTA_BYTES, nfta::QUOTA_CONSUMED])
    }

    fn objects(&self, table: &str, of_type: i32, fields: [u16; 2]) -> io::Result<Objects> {
        let which = [text(nfta::OBJ_TABLE, table), be32(nfta::OBJ_TYPE, of_type)];
        let all = self.dump(request(NFPROTO_INET, libc::NFT_MSG_GETOBJ).with(which), |_, one| {
            let [name, data] = one.get([nfta::OBJ_NAME, nfta::OBJ_DATA]);
            Some((name.text()?, data.get(fields).map(|count| count.be64().unwrap_or(0))))
        });
        all.map(HashMap::from_iter)
    }

    /// Gives a quota of the kind `over` another limit. With `afresh`, it then counts from zero.
    pub fn set_quota(&self, table: &str, quota: &str, limit: u64, afresh: bool) -> io::Result<()> {
        let named = |message| object(message, table, quota, NFT_OBJECT_QUOTA);
        let settings = [
            attribute(nfta::QUOTA_BYTES, &limit.to_be_bytes()),
            be32(nfta::QUOTA_FLAGS, NFT_QUOTA_F_INV),
        ];
        self.commit(named(libc::NFT_MSG_NEWOBJ).with([nest(nfta::OBJ_DATA, &settings)]))?;
        if afresh { self.0.change(named(libc::NFT_MSG_GETOBJ_RESET)) } else { Ok(()) }
    }

    /// The keys in a set.
    pub fn keys(&self, table: &str, set: &str) -> io::Result<Vec<Vec<u8>>> {
        let key = |(_, element): (u16, Value<'_>)| {
            element.find(nfta::SET_ELEM_KEY).find(nfta::DATA_VALUE).0.to_vec()
        };
        let lists = self.dump(elements(libc::NFT_MSG_GETSETELEM, table, set), |_, list| {
            Some(Vec::from_iter(list.find(nfta::SET_ELEM_LIST_ELEMENTS).each().map(key)))
        });
        Ok(lists?.concat())
    }

    pub fn add_keys(&self, table: &str, set: &str, keys: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let add = elements(libc::NFT_MSG_NEWSETELEM, table, set).flags(NLM_F_CREATE);
        self.commit(add.with([element_list(keys)]))
    }

    /// Removes those of some keys that a set has.
    pub fn remove_keys<K: AsRef<[u8]>>(
        &self,
        table: &str,
        set: &str,
        keys: &[K],
    ) -> io::Result<()> {
        let remove = |keys: &[K]| {
            self.commit(elements(libc::NFT_MSG_DELSETELEM, table, set).with([element_list(keys)]))
        };
        // One that is missing fails them all.
        remove(keys).or_else(|_| keys.chunks(1).try_for_each(|one| remove(one).ignoring(&[ENOENT])))
    }
}
