//! A *mark* is what conntrack keeps of a verdict, and picks a link's routing table. Marks are small numbers here,
//! shifted into the bits of a mask when the kernel sees them.

/// The bits of a packet's mark that are sapor's. They lie side by side.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mask(pub u32);

impl Mask {
    /// The mark with every bit set. It stands for no link: on sapor's own packets, on a first packet that has no
    /// link to take, and on a connection that is bound to none.
    pub fn no_link(self) -> u32 {
        self.read(u32::MAX)
    }

    /// The highest mark of a link.
    pub fn most(self) -> u32 {
        self.no_link() - 1
    }

    /// A mark as the kernel has it.
    pub fn place(self, mark: u32) -> u32 {
        mark << self.0.trailing_zeros()
    }

    /// The inverse of [`Mask::place`], whatever the other bits.
    pub fn read(self, bits: u32) -> u32 {
        (bits & self.0) >> self.0.trailing_zeros()
    }
}
