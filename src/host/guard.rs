//! Keeps the kernel's hands off packets in transit.
//!
//! A packet socket gets a copy, and the kernel goes on with the original. For an IPv6 packet that it
//! has no route for, it would tell the sender that the destination is unreachable; and if someone
//! turned forwarding on, it would send the packet again. So an nftables rule drops the original:
//!
//! ```text
//! type filter hook prerouting priority -450
//! iif "lan0" fib daddr type unicast drop                                       # table ip
//! iif "lan0" ip6 daddr < fe00:: fib daddr type != { local, anycast } drop      # table ip6
//! ```
//!
//! The tables belong to a netlink socket, so the kernel removes them when the process ends, however it
//! ends.

use std::io;

use netlink_packet_core::{NLM_F_APPEND, NLM_F_CREATE, NLM_F_EXCL};

use super::nfta;
use super::nftables::{NFT_TABLE_F_OWNER, Nftables, expression};
use crate::netlink::{Attribute, attribute, nest, number, text};

const CHAIN: &str = "transit";
/// Before defragmentation and connection tracking, which would only waste work on these packets.
const PRIORITY: i32 = -450;
const REGISTER: i32 = libc::NFT_REG_1;
const NFT_FIB_RESULT_ADDRTYPE: i32 = 3;
const NFTA_FIB_F_DADDR: i32 = 2;
const IPV6_DESTINATION_OFFSET: i32 = 24;

/// The rules, for as long as this lives.
pub struct Guard {
    _owner: Nftables,
}

impl Guard {
    /// Guards the interfaces with these numbers.
    pub fn install(interfaces: &[u32]) -> io::Result<Self> {
        let owner = Nftables::open()?;
        let address_type = [
            number(nfta::FIB_DREG, REGISTER),
            number(nfta::FIB_RESULT, NFT_FIB_RESULT_ADDRTYPE),
            number(nfta::FIB_FLAGS, NFTA_FIB_F_DADDR),
        ];
        let look_up = expression("fib", &address_type);
        let is = |operator: i32, kind: u8| compare(operator, &u32::from(kind).to_ne_bytes());
        let ipv4 = [look_up.clone(), is(libc::NFT_CMP_EQ, libc::RTN_UNICAST)];
        // `fib` calls an IPv6 address without a route "unreachable", and cannot place a link-local
        // or multicast one, so those are told by their first byte.
        let first_byte = [
            number(nfta::PAYLOAD_DREG, REGISTER),
            number(nfta::PAYLOAD_BASE, libc::NFT_PAYLOAD_NETWORK_HEADER),
            number(nfta::PAYLOAD_OFFSET, IPV6_DESTINATION_OFFSET),
            number(nfta::PAYLOAD_LEN, 1),
        ];
        let ipv6 = [
            expression("payload", &first_byte),
            compare(libc::NFT_CMP_LT, &[0xfe]),
            look_up,
            is(libc::NFT_CMP_NEQ, libc::RTN_LOCAL),
            is(libc::NFT_CMP_NEQ, libc::RTN_ANYCAST),
        ];
        // A chain and a rule name their table by an attribute of the same number.
        let table = text(nfta::TABLE_NAME, &format!("sapor-{}", owner.0.port));
        let hook = [
            number(nfta::HOOK_HOOKNUM, libc::NF_INET_PRE_ROUTING),
            number(nfta::HOOK_PRIORITY, PRIORITY),
        ];
        let chain = [
            text(nfta::CHAIN_NAME, CHAIN),
            nest(nfta::CHAIN_HOOK, &hook),
            text(nfta::CHAIN_TYPE, "filter"),
        ];
        let owned = [number(nfta::TABLE_FLAGS, NFT_TABLE_F_OWNER)];
        for (family, in_transit) in
            [(libc::NFPROTO_IPV6, ipv6.concat()), (libc::NFPROTO_IPV4, ipv4.concat())]
        {
            let create = |kind: i32, flags: u16, attributes: &[Attribute]| {
                let attributes = [table.clone(), attributes.concat()];
                owner.commit(family, kind, flags | NLM_F_CREATE, &attributes)
            };
            create(libc::NFT_MSG_NEWTABLE, NLM_F_EXCL, &owned)?;
            create(libc::NFT_MSG_NEWCHAIN, 0, &chain)?;
            for interface in interfaces {
                let arrived =
                    [meta(libc::NFT_META_IIF), compare(libc::NFT_CMP_EQ, &interface.to_ne_bytes())];
                let expressions = [arrived.concat(), in_transit.clone(), verdict(libc::NF_DROP)];
                let rule =
                    [text(nfta::RULE_CHAIN, CHAIN), nest(nfta::RULE_EXPRESSIONS, &expressions)];
                create(libc::NFT_MSG_NEWRULE, NLM_F_APPEND, &rule)?;
            }
        }
        Ok(Self { _owner: owner })
    }
}

fn meta(key: i32) -> Attribute {
    expression("meta", &[number(nfta::META_DREG, REGISTER), number(nfta::META_KEY, key)])
}

fn compare(operator: i32, value: &[u8]) -> Attribute {
    let data = nest(nfta::CMP_DATA, &[attribute(nfta::DATA_VALUE, value)]);
    expression("cmp", &[number(nfta::CMP_SREG, REGISTER), number(nfta::CMP_OP, operator), data])
}

fn verdict(code: i32) -> Attribute {
    let register = number(nfta::IMMEDIATE_DREG, libc::NFT_REG_VERDICT);
    let verdict = nest(nfta::DATA_VERDICT, &[number(nfta::VERDICT_CODE, code)]);
    expression("immediate", &[register, nest(nfta::IMMEDIATE_DATA, &[verdict])])
}
