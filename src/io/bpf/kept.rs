//! The destinations that stay with the kernel, in a form that a program can ask.
//!
//! They are in a prefix trie, and a walk of that costs as much as the rest of a program. So a *sieve*
//! comes first: a small table that knows the first bits of each wide prefix, and the last bits of each
//! single address. Most packets in transit match neither.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;

use aya_obj::generated::bpf_map_type::{BPF_MAP_TYPE_ARRAY, BPF_MAP_TYPE_LPM_TRIE};
use ipnet::IpNet;

use super::Map;
use super::assembler::Arithmetic::{Add, And, ShiftRight};
use super::assembler::Test::{HasAnyOf, Is, IsNot};
use super::assembler::Width::{U8, U16, U32};
use super::assembler::{Assembler, FRAME, Label, R0, R1, R2, R3, STACK, on_wire};
use crate::wire::Family;

/// The most local addresses. The trie takes memory only for those that it holds.
const MAX_KEPT: usize = 1 << 20;
/// A trie key: the prefix length with the next word's 32 bits, a word that is the family, the address.
const KEY: usize = 24;
const KEY_AT: i16 = -(KEY as i16);

const SIEVE_BITS: u8 = 12;
const SIEVE: usize = 1 << SIEVE_BITS;

/// Which end of an address picks its byte of the sieve.
#[derive(Clone, Copy)]
enum End {
    First,
    Last,
}

fn flag(family: Family, end: End) -> u8 {
    1 << (2 * family as u8 + end as u8)
}

/// The maps.
pub struct Kept {
    trie: Map<KEY, 1>,
    sieve: Map<4, SIEVE>,
    prefixes: BTreeSet<IpNet>,
}

impl Kept {
    /// Nothing is kept yet.
    pub fn new() -> io::Result<Self> {
        let trie = Map::new(BPF_MAP_TYPE_LPM_TRIE, MAX_KEPT)?;
        let sieve = Map::new(BPF_MAP_TYPE_ARRAY, 1)?;
        Ok(Self { trie, sieve, prefixes: BTreeSet::new() })
    }

    /// Changes what is kept. A prefix that stays is found all the while.
    pub fn update(&mut self, prefixes: &[IpNet]) -> io::Result<()> {
        let new: BTreeSet<IpNet> = prefixes.iter().copied().collect();
        new.difference(&self.prefixes).try_for_each(|prefix| self.trie.set(key(prefix), [1]))?;
        self.prefixes.difference(&new).try_for_each(|prefix| self.trie.remove(key(prefix)))?;
        self.prefixes = new;
        self.sieve.set([0; 4], sieve(prefixes))
    }

    /// Jumps to `kept` for a frame that is not IP or whose destination is kept, and goes on for any
    /// other. The EtherType is in `R2`. A packet too short to have a destination is not kept.
    pub fn ask(&self, a: &mut Assembler, kept: Label) {
        let [ipv6, not_kept] = a.labels();
        a.jump_if(R2, Is, on_wire(0x86dd), ipv6);
        a.jump_if(R2, IsNot, on_wire(0x0800), kept);
        self.ask_of(a, Family::V4, kept, not_kept);
        a.jump(not_kept);
        a.place(ipv6);
        self.ask_of(a, Family::V6, kept, not_kept);
        a.place(not_kept);
    }

    fn ask_of(&self, a: &mut Assembler, family: Family, kept: Label, not_kept: Label) {
        let (at, words) = if family == Family::V4 { (30, 1) } else { (38, 4) };
        let [walk] = a.labels();
        a.jump_if_shorter(at + 4 * words, not_kept);
        for (end, offset, how, operand) in [
            (End::First, at, ShiftRight, i32::from(16 - SIEVE_BITS)),
            (End::Last, at + 4 * words - 2, And, SIEVE as i32 - 1),
        ] {
            a.load(R1, U16, FRAME, offset);
            a.swap_16(R1);
            // The verifier forgets the range of what is swapped.
            a.work(R1, And, 0xffff);
            a.work(R1, how, operand);
            a.map_value(R3, self.sieve.fd());
            a.work(R3, Add, R1);
            a.load(R1, U8, R3, 0);
            a.jump_if(R1, HasAnyOf, i32::from(flag(family, end)), walk);
        }
        a.jump(not_kept);

        a.place(walk);
        a.store(U32, STACK, KEY_AT, i32::from(32 + 32 * words));
        a.store(U32, STACK, KEY_AT + 4, family as i32);
        a.copy(words, (STACK, KEY_AT + 8), (FRAME, at));
        (words..4).for_each(|word| a.store(U32, STACK, KEY_AT + 8 + 4 * word, 0));
        a.look_up(self.trie.fd(), KEY_AT);
        a.jump_if(R0, IsNot, 0, kept);
    }
}

fn key(prefix: &IpNet) -> [u8; KEY] {
    let (family, address) = Family::split(prefix.network());
    let mut key = [0; KEY];
    key[..4].copy_from_slice(&(32 + u32::from(prefix.prefix_len())).to_ne_bytes());
    key[4..8].copy_from_slice(&(family as u32).to_ne_bytes());
    key[8..].copy_from_slice(&(address << (128 - prefix.max_prefix_len())).to_be_bytes());
    key
}

fn sieve(prefixes: &[IpNet]) -> [u8; SIEVE] {
    let mut sieve = [0; SIEVE];
    for prefix in prefixes {
        let below = prefix.max_prefix_len() - SIEVE_BITS;
        let (end, shift) =
            if prefix.prefix_len() >= below { (End::Last, 0) } else { (End::First, below) };
        let place = |address: IpAddr| (Family::split(address).1 >> shift) as usize % SIEVE;
        for byte in &mut sieve[place(prefix.network())..=place(prefix.broadcast())] {
            *byte |= flag(Family::of(prefix.network()), end);
        }
    }
    sieve
}
