//! *Facts* are what a first packet shows besides its flow. Whoever has the packet knows them all. Whoever has only a
//! reply or a row of conntrack knows some or none, and so finds a route that the flow *surely* has unless it took one
//! of the *possible* rules before that.

use std::ops::RangeInclusive;

use super::matcher::FACTS;
use crate::config::{Conditions, DomainId, Mark};
use crate::wire::Mac;

/// For each of the matcher's fields, a value that only the rules which ask nothing of it take in.
pub(super) const NOTHING: [u64; FACTS] = [0, 64, 0, 0];

/// Each is `None` if it is not known.
#[derive(Clone, Copy, Debug, Default)]
pub struct Facts<'a> {
    /// The class of the interface that it came by.
    pub interface: Option<u16>,
    pub dscp: Option<u8>,
    pub sender: Option<Mac>,
    /// Without sapor's own bits.
    pub mark: Option<u32>,
    /// Those that its destination has been learned for.
    pub domains: Option<&'a [DomainId]>,
    /// Whether it is the host's own.
    pub is_own: bool,
}

#[inline]
pub(super) fn number(mac: Mac) -> u64 {
    let [a, b, c, d, e, f] = mac;
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
}

impl Facts<'_> {
    /// The values of the matcher's fields. The last stands for the [`Tests`], which are left to be made.
    #[inline]
    pub(super) fn values(&self) -> [Option<u64>; FACTS] {
        [self.interface.map(u64::from), self.dscp.map(u64::from), self.sender.map(number), None]
    }

    /// The same, with values that fail every condition on what is not known.
    #[inline]
    pub(super) fn sure_values(&self) -> [Option<u64>; FACTS] {
        let values = self.values();
        let has_tests = |at| at == FACTS - 1 && (self.mark.is_some() || self.domains.is_some());
        std::array::from_fn(|at| values[at].or((!has_tests(at)).then_some(NOTHING[at])))
    }
}

/// The conditions of a rule that are no intervals, and so are tried one by one.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Tests {
    marks: Vec<Mark>,
    /// In order.
    domains: Vec<DomainId>,
}

impl Tests {
    pub fn of(conditions: &Conditions) -> Self {
        let mut domains = Vec::from_iter(conditions.domains.iter().map(|own| own.id));
        domains.sort_unstable();
        Self { marks: conditions.marks.clone(), domains }
    }

    pub fn is_empty(&self) -> bool {
        self.marks.is_empty() && self.domains.is_empty()
    }

    /// A test of what is not known gives `in_doubt`.
    #[inline]
    pub fn pass(&self, facts: &Facts<'_>, in_doubt: bool) -> bool {
        let has_mark = |mark| self.marks.iter().any(|own| own.matches(mark));
        let has_domain =
            |ids: &[DomainId]| ids.iter().any(|id| self.domains.binary_search(id).is_ok());
        (self.marks.is_empty() || facts.mark.map_or(in_doubt, has_mark))
            && (self.domains.is_empty() || facts.domains.map_or(in_doubt, has_domain))
    }
}

/// Single values, or with none, all.
pub(super) fn points(values: impl IntoIterator<Item = u64>) -> Vec<RangeInclusive<u128>> {
    let points = Vec::from_iter(values.into_iter().map(|own| own.into()..=own.into()));
    if points.is_empty() { vec![0..=u128::MAX] } else { points }
}
