//! The name of a link in the engine.

/// Names a link of one configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(u8);

impl LinkId {
    /// The link at this position of the configuration's `links`.
    #[inline]
    pub const fn new(index: u8) -> Self {
        Self(index)
    }

    /// The link's position in the configuration's `links`.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}
