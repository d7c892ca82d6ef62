//! The destinations that stay with the kernel, in the trie and the filter of `bpf/kept.h`.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;

use aya_obj::generated::bpf_map_type::{BPF_MAP_TYPE_ARRAY, BPF_MAP_TYPE_LPM_TRIE};
use ipnet::IpNet;
use sapor_core::wire::Family;

use super::map::Map;
use super::program::Program;

/// The most local addresses. The trie takes memory only for those that it holds.
const MAX_KEPT: usize = 1 << 20;
/// A trie key: the prefix length with the next word's 32 bits, a word that is the family, the address.
const KEY: usize = 24;

const FILTER_BITS: u8 = 12;
const FILTER: usize = 1 << FILTER_BITS;

pub struct Kept {
    trie: Map<[u8; KEY], u8>,
    filter: Map<u32, [u8; FILTER]>,
    prefixes: BTreeSet<IpNet>,
}

impl Kept {
    /// Nothing is kept yet.
    pub fn new() -> io::Result<Self> {
        let trie = Map::new(BPF_MAP_TYPE_LPM_TRIE, MAX_KEPT)?;
        let filter = Map::new(BPF_MAP_TYPE_ARRAY, 1)?;
        Ok(Self { trie, filter, prefixes: BTreeSet::new() })
    }

    /// Changes what is kept. A prefix that stays is found all the while.
    pub fn update(&mut self, prefixes: &[IpNet]) -> io::Result<()> {
        let new: BTreeSet<IpNet> = prefixes.iter().copied().collect();
        new.difference(&self.prefixes).try_for_each(|prefix| self.trie.set(key(prefix), 1))?;
        self.prefixes.difference(&new).try_for_each(|prefix| self.trie.remove(key(prefix)))?;
        self.prefixes = new;
        self.filter.set(0, filter(prefixes))
    }

    /// Gives a program the maps.
    pub fn add_maps_to<'a>(&'a self, program: Program<'a>) -> Program<'a> {
        program.map("kept_trie", &self.trie).map("kept_filter", &self.filter)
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

fn filter(prefixes: &[IpNet]) -> [u8; FILTER] {
    let mut filter = [0; FILTER];
    for prefix in prefixes {
        let below = prefix.max_prefix_len() - FILTER_BITS;
        // The last bits of a long prefix pick its bytes of the filter, and the first bits of any other.
        let is_long = prefix.prefix_len() >= below;
        let shift = if is_long { 0 } else { below };
        let flag = 1 << (2 * Family::of(prefix.network()) as u8 + u8::from(is_long));
        let place = |address: IpAddr| (Family::split(address).1 >> shift) as usize % FILTER;
        for byte in &mut filter[place(prefix.network())..=place(prefix.broadcast())] {
            *byte |= flag;
        }
    }
    filter
}
