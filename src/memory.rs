//! Large tables and the cache: huge pages and prefetch.
#![allow(unsafe_code)]

use std::collections::TryReserveError;

use rustix::mm::{Advice, madvise};

const HUGE_PAGE: usize = 2 << 20;

/// Allocates and fills a table now, so that no page fault waits on the packet path. It asks for
/// huge pages, as random look-ups in a large table otherwise miss the TLB every time.
pub fn table<T>(length: usize, fill: impl FnMut(usize) -> T) -> Result<Box<[T]>, TryReserveError> {
    let mut table: Vec<T> = Vec::new();
    table.try_reserve_exact(length)?;
    let start: *mut u8 = table.as_mut_ptr().cast();
    let skip = start.align_offset(HUGE_PAGE);
    let whole_pages = (length * size_of::<T>()).saturating_sub(skip) / HUGE_PAGE * HUGE_PAGE;
    if whole_pages > 0 {
        // SAFETY: the range lies inside the allocation, and this advice changes no content.
        // A kernel without huge pages refuses it, which costs only speed.
        let _ = unsafe { madvise(start.add(skip).cast(), whole_pages, Advice::LinuxHugepage) };
    }
    table.extend((0..length).map(fill));
    Ok(table.into_boxed_slice())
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
