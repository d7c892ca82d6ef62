//! Longest-prefix match for the packet path.
//!
//! Nested prefixes are flattened, once, into disjoint address ranges. A look-up is then a binary
//! search without branches: one or two steps for a router's usual handful of prefixes.

use ipnet::IpNet;

use crate::wire::Family;

/// A fixed map from prefixes of both families to small values.
#[derive(Clone, Debug)]
pub struct PrefixMap<T> {
    families: [Ranges<u128, Option<T>>; 2],
}

/// `values[i]` holds from `starts[i]` up to the next start. The first start is zero.
#[derive(Clone, Debug)]
pub(crate) struct Ranges<K, V> {
    pub starts: Vec<K>,
    pub values: Vec<V>,
}

impl<K: Copy + Ord, V: Copy> Ranges<K, V> {
    #[inline]
    pub fn get(&self, key: K) -> V {
        self.values[self.starts[1..].partition_point(|&start| start <= key)]
    }

    /// Has a value hold from a start that is not before the last.
    pub fn begin(&mut self, start: K, value: V) {
        if self.starts.pop_if(|previous| *previous == start).is_some() {
            self.values.pop();
        }
        self.starts.push(start);
        self.values.push(value);
    }
}

impl<T: Copy> PrefixMap<T> {
    /// Builds the map. Of two equal prefixes, the later wins.
    pub fn new(prefixes: impl IntoIterator<Item = (IpNet, T)>) -> Self {
        let mut spans = [Vec::new(), Vec::new()];
        for (prefix, value) in prefixes {
            let (family, first) = Family::split(prefix.network());
            spans[family as usize].push((first, Family::split(prefix.broadcast()).1, value));
        }
        Self { families: spans.map(Ranges::new) }
    }

    /// The value of the longest prefix that holds `address`.
    #[inline]
    pub fn get(&self, family: Family, address: u128) -> Option<T> {
        self.families[family as usize].get(address)
    }
}

impl<T: Copy> Ranges<u128, Option<T>> {
    fn new(mut spans: Vec<(u128, u128, T)>) -> Self {
        spans.sort_by_key(|&(first, last, _)| (first, std::cmp::Reverse(last)));
        let mut ranges = Self { starts: vec![0], values: vec![None] };
        // The prefixes around the sweep's position, widest first.
        let mut open: Vec<(u128, T)> = Vec::new();
        for (first, last, value) in spans {
            ranges.close_before(first, &mut open);
            ranges.begin(first, Some(value));
            open.push((last, value));
        }
        ranges.close_before(u128::MAX, &mut open);
        ranges
    }

    fn close_before(&mut self, position: u128, open: &mut Vec<(u128, T)>) {
        while let Some((last, _)) = open.pop_if(|(last, _)| *last < position) {
            self.begin(last + 1, open.last().map(|&(_, value)| value));
        }
    }
}
