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
