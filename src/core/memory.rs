//! Large tables and the cache: pages that come as they are needed, huge pages, and prefetch.
#![allow(unsafe_code)]

use std::io;
use std::ops::Deref;

pub use bytemuck::Zeroable;
use memmap2::{MmapMut, MmapRaw};

const HUGE_PAGE: usize = 2 << 20;

/// A table of zeros, which takes memory only where it has been written. Its elements are never dropped.
pub struct Pages<T> {
    elements: *const [T],
    /// It starts earlier, so that the elements can start at a huge page.
    _mapping: MmapRaw,
}

// SAFETY: it owns its elements, as a box would.
unsafe impl<T: Send> Send for Pages<T> {}
// SAFETY: it lends them only by shared reference.
unsafe impl<T: Sync> Sync for Pages<T> {}

impl<T: Zeroable> Pages<T> {
    /// One that is filled from its start, which has small pages so that a few elements take little memory.
    pub fn new(length: usize) -> io::Result<Self> {
        Self::with_small_pages(length, HUGE_PAGE)
    }

    /// One that is used all over.
    pub fn scattered(length: usize) -> io::Result<Self> {
        Self::with_small_pages(length, 0)
    }

    /// One that fills a mapping.
    ///
    /// # Safety
    /// The mapping must have begun as zeros, and be written only as `T`'s atomics are.
    pub unsafe fn filling(mapping: MmapRaw) -> Self {
        let length = mapping.len() / size_of::<T>();
        let elements = std::ptr::slice_from_raw_parts(mapping.as_ptr().cast(), length);
        Self { elements, _mapping: mapping }
    }

    /// Past its first bytes it asks for huge pages, as random look-ups would otherwise miss the TLB every time.
    fn with_small_pages(length: usize, small: usize) -> io::Result<Self> {
        let bytes = length.saturating_mul(size_of::<T>());
        let huge = (bytes / HUGE_PAGE * HUGE_PAGE).saturating_sub(small);
        let alignment = if huge > 0 { HUGE_PAGE } else { align_of::<T>() };
        let mapping = MmapRaw::from(MmapMut::map_anon(bytes.saturating_add(alignment))?);
        let start = mapping.as_ptr().align_offset(alignment);
        use_huge_pages(&mapping, start + small.min(bytes), huge);
        let first = mapping.as_ptr().wrapping_add(start);
        let elements = std::ptr::slice_from_raw_parts(first.cast(), length);
        Ok(Self { elements, _mapping: mapping })
    }
}

/// For one part alone. A kernel without huge pages refuses, which costs only speed.
#[cfg(target_os = "linux")]
fn use_huge_pages(mapping: &MmapRaw, start: usize, length: usize) {
    let _ = mapping.advise(memmap2::Advice::NoHugePage);
    if length > 0 {
        let _ = mapping.advise_range(memmap2::Advice::HugePage, start, length);
    }
}

#[cfg(not(target_os = "linux"))]
fn use_huge_pages(_: &MmapRaw, _: usize, _: usize) {}

impl<T> Deref for Pages<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: they lie in the mapping, aligned, and began as zeros, which are a `T`.
        unsafe { &*self.elements }
    }
}

/// Starts loading the cache line at `address`, which need not be valid.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults, and changes no register or memory.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

/// A bit for each of 64 words that is not zero and differs from its counterpart in these `bits`.
#[cfg(target_arch = "x86_64")]
#[inline]
pub fn differing(words: &[u32; 64], others: &[u32; 64], bits: u32) -> u64 {
    use std::arch::x86_64::*;
    let sixteens = words.as_chunks::<16>().0.iter().zip(others.as_chunks::<16>().0);
    // SAFETY: SSE2 is part of x86-64, and each load is of four of a chunk's sixteen words.
    let alike = sixteens.rev().fold(0, |set: u64, (words, others)| unsafe {
        let [a, b, c, d] = [0, 4, 8, 12].map(|at| {
            let [words, others] =
                [words, others].map(|all| _mm_loadu_si128(all[at..].as_ptr().cast()));
            let differences =
                _mm_and_si128(_mm_xor_si128(words, others), _mm_set1_epi32(bits as i32));
            let is_zero = |words| _mm_cmpeq_epi32(words, _mm_setzero_si128());
            _mm_or_si128(is_zero(differences), is_zero(words))
        });
        let bytes = _mm_packs_epi16(_mm_packs_epi32(a, b), _mm_packs_epi32(c, d));
        set << 16 | _mm_movemask_epi8(bytes) as u64
    });
    !alike
}
