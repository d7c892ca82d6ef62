//! Maps.
#![allow(unsafe_code)]

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use aya_obj::generated::{bpf_cmd, bpf_map_type};
use bytemuck::{NoUninit, Pod, Zeroable};
use sapor_core::memory::Pages;

use super::call::{address, call, create};
use crate::io::sys::Mapping;

const NO_PREALLOCATION: u32 = 1;
const READ_ONLY_TO_PROGRAMS: u32 = 1 << 7;
const MAPPABLE: u32 = 1 << 10;
const OF_ANY_LENGTH: u32 = 1 << 12;

/// A map from `K` to `V`, which are laid out as the programs' own structures.
pub struct Map<K, V>(OwnedFd, PhantomData<fn(K, V)>);

/// An array and its memory.
pub struct Shared<T> {
    pub map: Map<u32, T>,
    pub elements: Pages<T>,
}

impl<T: Zeroable> Shared<T> {
    /// Its elements must be all atomics, and a multiple of eight bytes long.
    pub(in crate::io) fn new(length: usize) -> io::Result<Self> {
        let map = Map::new(bpf_map_type::BPF_MAP_TYPE_ARRAY, length)?;
        Ok(Self { elements: map.share(length)?, map })
    }
}

fn open(kind: bpf_map_type, sizes: [usize; 2], entries: usize, flags: u32) -> io::Result<OwnedFd> {
    let mut attributes = [kind as u32, sizes[0] as u32, sizes[1] as u32, entries as u32, flags];
    // SAFETY: there is no address among these.
    unsafe { create(bpf_cmd::BPF_MAP_CREATE, &mut attributes) }
}

/// A command on one entry.
///
/// # Safety
/// The key and any value that the command takes must have the map's sizes, and a look-up must be free to write the value.
unsafe fn on_entry<K, V>(
    command: bpf_cmd,
    map: &OwnedFd,
    key: &K,
    value: *const V,
) -> io::Result<()> {
    let mut attributes = [[map.as_raw_fd() as u32, 0], address(key), address(value)];
    // SAFETY: the caller answers for both addresses.
    unsafe { call(command, attributes.as_flattened_mut()).map(drop) }
}

/// An array of one value that can never change, so that the verifier drops the code which it rules out.
pub(super) fn constant(value: &[u8]) -> io::Result<OwnedFd> {
    let map = open(bpf_map_type::BPF_MAP_TYPE_ARRAY, [4, value.len()], 1, READ_ONLY_TO_PROGRAMS)?;
    // SAFETY: the map has just been made with these sizes, and freezing takes no address.
    unsafe {
        on_entry(bpf_cmd::BPF_MAP_UPDATE_ELEM, &map, &0_u32, value.as_ptr())?;
        call(bpf_cmd::BPF_MAP_FREEZE, &mut [map.as_raw_fd() as u32]).map(|_| map)
    }
}

impl<K, V> Map<K, V> {
    /// An empty map. An array can be mapped into memory, and a trie takes memory as it fills.
    pub fn new(kind: bpf_map_type, entries: usize) -> io::Result<Self> {
        let flags = match kind {
            bpf_map_type::BPF_MAP_TYPE_ARRAY => MAPPABLE,
            bpf_map_type::BPF_MAP_TYPE_LPM_TRIE => NO_PREALLOCATION,
            bpf_map_type::BPF_MAP_TYPE_XSKMAP => 0,
            // A look-up in some kinds writes a value for each processor.
            _ => return Err(io::ErrorKind::Unsupported.into()),
        };
        Ok(Self(open(kind, [size_of::<K>(), size_of::<V>()], entries, flags)?, PhantomData))
    }

    /// An array that can take the place of one of another length in a [holder](Map::holder).
    pub fn held(entries: usize) -> io::Result<Self> {
        let (kind, sizes) = (bpf_map_type::BPF_MAP_TYPE_ARRAY, [size_of::<K>(), size_of::<V>()]);
        Ok(Self(open(kind, sizes, entries, MAPPABLE | OF_ANY_LENGTH)?, PhantomData))
    }

    /// An array whose one element, which is empty at first, is the descriptor of a map like this.
    pub fn holder(&self) -> io::Result<Map<u32, i32>> {
        let kind = bpf_map_type::BPF_MAP_TYPE_ARRAY_OF_MAPS as u32;
        let mut attributes = [kind, 4, 4, 1, 0, self.0.as_raw_fd() as u32];
        // SAFETY: there is no address among these.
        Ok(Map(unsafe { create(bpf_cmd::BPF_MAP_CREATE, &mut attributes) }?, PhantomData))
    }

    /// An array's memory, as so many elements. They must be all atomics, as programs may write them at any time.
    pub(in crate::io) fn share<T: Zeroable>(&self, elements: usize) -> io::Result<Pages<T>> {
        let Mapping(memory) = Mapping::of(self, 0, elements * size_of::<T>())?;
        // SAFETY: an array begins as zeros.
        Ok(unsafe { Pages::filling(memory) })
    }
}

impl<K: NoUninit, V: Pod> Map<K, V> {
    /// Adds or replaces an entry.
    pub fn set(&self, key: K, value: V) -> io::Result<()> {
        // SAFETY: the map has the sizes of `K` and `V`.
        unsafe { on_entry(bpf_cmd::BPF_MAP_UPDATE_ELEM, &self.0, &key, &raw const value) }
    }

    /// The value of an entry that is there.
    pub fn get(&self, key: K) -> io::Result<V> {
        let mut value = V::zeroed();
        // SAFETY: the map has the sizes of `K` and `V`, and any bytes are a `V`.
        unsafe { on_entry(bpf_cmd::BPF_MAP_LOOKUP_ELEM, &self.0, &key, &raw mut value) }
            .map(|()| value)
    }

    /// Removes an entry that is there.
    pub fn remove(&self, key: K) -> io::Result<()> {
        // SAFETY: the map has the size of `K`, and this command takes no value.
        unsafe { on_entry(bpf_cmd::BPF_MAP_DELETE_ELEM, &self.0, &key, std::ptr::null::<V>()) }
    }
}

impl<K, V> AsFd for Map<K, V> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
