//! A chain is made of *steps*. Each names an entry in its low bits, and has some bits of that entry's
//! hash, its *tag*, in the rest. So a search passes other flows without touching their entries, which
//! may be in no cache, or in another core's.

use super::Index;

/// The most keys looked up at once.
pub const BATCH: usize = 64;

/// How a table divides a step's bits: it has as many for the index as its size needs.
#[derive(Clone, Copy)]
pub(super) struct Steps {
    index_bits: u32,
}

impl Steps {
    pub fn for_indexes_up_to(last: Index) -> Self {
        Self { index_bits: u32::MAX >> last.max(1).leading_zeros() }
    }

    /// The step to the entry at `index`, whose key has this hash.
    #[inline]
    pub fn to(self, index: Index, hash: u32) -> u32 {
        hash & !self.index_bits | index
    }

    #[inline]
    pub fn index(self, step: u32) -> Index {
        step & self.index_bits
    }

    /// Whether a step leads to an entry, and that cannot hold a key with this hash.
    #[inline]
    pub fn passes(self, step: u32, hash: u32) -> bool {
        (step != 0) & (step ^ hash > self.index_bits)
    }

    /// A bit for each step of a batch that [`Steps::passes`].
    #[inline]
    pub fn passing(self, steps: &[u32; BATCH], hashes: &[u32; BATCH]) -> u64 {
        #[cfg(target_arch = "x86_64")]
        return crate::memory::differing(steps, hashes, !self.index_bits);
        #[cfg(not(target_arch = "x86_64"))]
        self.passing_one_by_one(steps, hashes)
    }

    #[cfg(any(test, not(target_arch = "x86_64")))]
    fn passing_one_by_one(self, steps: &[u32; BATCH], hashes: &[u32; BATCH]) -> u64 {
        let each = steps.iter().zip(hashes).enumerate();
        each.fold(0, |set, (at, (&step, &hash))| set | u64::from(self.passes(step, hash)) << at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_vector_match_is_the_portable_one() {
        let mut state: u32 = 1;
        let mut word = || {
            state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            [0, 1, 1 << 31, 1 << 20, (1 << 20) - 1, u32::MAX, 1 << 26, state][state as usize >> 29]
        };
        for last in [1, 1000, 1_000_000, 50_000_000].repeat(200) {
            let table = Steps::for_indexes_up_to(last);
            let [steps, hashes] = [(); 2].map(|()| std::array::from_fn(|_| word()));
            assert_eq!(table.passing(&steps, &hashes), table.passing_one_by_one(&steps, &hashes));
        }
    }
}
