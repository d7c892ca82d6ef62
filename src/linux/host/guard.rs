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
//! With `br_netfilter`, that hook sees a bridge's frames before any socket does, and those that are only
//! switched. So for a bridge it is the outcomes that are dropped:
//!
//! ```text
//! hook forward:  iif "br0" oif != "br0" drop
//! hook output:   oif "br0" icmpv6 type destination-unreachable icmpv6 code no-route drop
//! hook output:   oif "br0" icmp type parameter-problem icmp code 0 drop
//! ```
//!
//! The tables belong to a netlink socket, so the kernel removes them when the process ends, however it
//! ends.

use std::io;

use netlink_packet_core::{NLM_F_APPEND, NLM_F_CREATE, NLM_F_EXCL};

use super::nftables::{GUARD_PREFIX, NFT_TABLE_F_OWNER, Nftables, expression, request};
use super::{Interface, Netlink, nfta};
use crate::netlink::{Attribute, attribute, be32, nest, text};

/// Before defragmentation and connection tracking, which would only waste work on these packets.
const PRIORITY: i32 = -450;
const REGISTER: i32 = libc::NFT_REG_1;
const NFT_FIB_RESULT_ADDRTYPE: i32 = 3;
const NFTA_FIB_F_DADDR: i32 = 2;
const IPV6_DESTINATION_OFFSET: i32 = 24;
const ICMPV6_NO_ROUTE: [u8; 2] = [1, 0];
const ICMP_BAD_OPTION: [u8; 2] = [12, 0];

/// The rules, for as long as this lives.
pub struct Guard {
    _owner: Nftables,
}

impl Guard {
    /// Guards the interfaces with these numbers.
    pub fn install(interfaces: &[u32]) -> io::Result<Self> {
        let owner = Nftables::open()?;
        let address_type = [
            be32(nfta::FIB_DREG, REGISTER),
            be32(nfta::FIB_RESULT, NFT_FIB_RESULT_ADDRTYPE),
            be32(nfta::FIB_FLAGS, NFTA_FIB_F_DADDR),
        ];
        let look_up = expression("fib", &address_type);
        let is = |operator: i32, kind: u8| compare(operator, &u32::from(kind).to_ne_bytes());
        let ipv4 = [look_up.clone(), is(libc::NFT_CMP_EQ, libc::RTN_UNICAST)];
        // `fib` calls an IPv6 address without a route "unreachable", and cannot place a link-local
        // or multicast one, so those are told by their first byte.
        let ipv6 = [
            payload(libc::NFT_PAYLOAD_NETWORK_HEADER, IPV6_DESTINATION_OFFSET, 1),
            compare(libc::NFT_CMP_LT, &[0xfe]),
            look_up,
            is(libc::NFT_CMP_NEQ, libc::RTN_LOCAL),
            is(libc::NFT_CMP_NEQ, libc::RTN_ANYCAST),
        ];
        let error = |protocol: i32, kind: [u8; 2]| {
            let is_protocol = meta(libc::NFT_META_L4PROTO, libc::NFT_CMP_EQ, &[protocol as u8]);
            let load = payload(libc::NFT_PAYLOAD_TRANSPORT_HEADER, 0, 2);
            [is_protocol, load, compare(libc::NFT_CMP_EQ, &kind)].concat()
        };
        let mut bridges = Interface::read_all(&Netlink::open()?)?;
        bridges.retain(|interface| interface.kind.as_deref() == Some("bridge"));
        // A chain and a rule name their table by an attribute of the same number.
        let table = text(nfta::TABLE_NAME, &format!("{GUARD_PREFIX}{}", owner.0.port));
        for (family, in_transit, answer) in [
            (libc::NFPROTO_IPV6, ipv6.concat(), error(libc::IPPROTO_ICMPV6, ICMPV6_NO_ROUTE)),
            (libc::NFPROTO_IPV4, ipv4.concat(), error(libc::IPPROTO_ICMP, ICMP_BAD_OPTION)),
        ] {
            let create = |kind: i32, flags: u16, attributes: &[Attribute]| {
                let attributes = [table.clone(), attributes.concat()];
                owner.commit(request(family, kind).flags(flags | NLM_F_CREATE).with(attributes))
            };
            let drop_at = |chain: &str, hook: i32, conditions: [Attribute; 2]| {
                let hook = [be32(nfta::HOOK_HOOKNUM, hook), be32(nfta::HOOK_PRIORITY, PRIORITY)];
                let base = [nest(nfta::CHAIN_HOOK, &hook), text(nfta::CHAIN_TYPE, "filter")];
                create(libc::NFT_MSG_NEWCHAIN, 0, &[text(nfta::CHAIN_NAME, chain), base.concat()])?;
                let expressions = [conditions.concat(), verdict(libc::NF_DROP)];
                let rule =
                    [text(nfta::RULE_CHAIN, chain), nest(nfta::RULE_EXPRESSIONS, &expressions)];
                create(libc::NFT_MSG_NEWRULE, NLM_F_APPEND, &rule)
            };
            let owned = be32(nfta::TABLE_FLAGS, NFT_TABLE_F_OWNER);
            create(libc::NFT_MSG_NEWTABLE, NLM_F_EXCL, &[owned])?;
            for &index in interfaces {
                let by = |key: i32, operator: i32| meta(key, operator, &index.to_ne_bytes());
                let arrived = by(libc::NFT_META_IIF, libc::NFT_CMP_EQ);
                if bridges.iter().all(|bridge| bridge.index != index) {
                    drop_at("transit", libc::NF_INET_PRE_ROUTING, [arrived, in_transit.clone()])?;
                    continue;
                }
                let routed = [arrived, by(libc::NFT_META_OIF, libc::NFT_CMP_NEQ)];
                drop_at("routed", libc::NF_INET_FORWARD, routed)?;
                let refusal = [by(libc::NFT_META_OIF, libc::NFT_CMP_EQ), answer.clone()];
                drop_at("refused", libc::NF_INET_LOCAL_OUT, refusal)?;
            }
        }
        Ok(Self { _owner: owner })
    }
}

fn payload(base: i32, offset: i32, length: i32) -> Attribute {
    let settings = [
        be32(nfta::PAYLOAD_DREG, REGISTER),
        be32(nfta::PAYLOAD_BASE, base),
        be32(nfta::PAYLOAD_OFFSET, offset),
        be32(nfta::PAYLOAD_LEN, length),
    ];
    expression("payload", &settings)
}

/// Compares one of a packet's `NFT_META_*`.
fn meta(key: i32, operator: i32, value: &[u8]) -> Attribute {
    let load = expression("meta", &[be32(nfta::META_DREG, REGISTER), be32(nfta::META_KEY, key)]);
    [load, compare(operator, value)].concat()
}

fn compare(operator: i32, value: &[u8]) -> Attribute {
    let data = nest(nfta::CMP_DATA, &[attribute(nfta::DATA_VALUE, value)]);
    expression("cmp", &[be32(nfta::CMP_SREG, REGISTER), be32(nfta::CMP_OP, operator), data])
}

fn verdict(code: i32) -> Attribute {
    let register = be32(nfta::IMMEDIATE_DREG, libc::NFT_REG_VERDICT);
    let verdict = nest(nfta::DATA_VERDICT, &[be32(nfta::VERDICT_CODE, code)]);
    expression("immediate", &[register, nest(nfta::IMMEDIATE_DATA, &[verdict])])
}
