//! Dynamic alternative routing (Gibbens, Kelly and Key): the default link, and then one alternate,
//! which is kept until it refuses. Another is then drawn at random. A telephone network would lose
//! that call; here trying costs nothing, so the same flow tries the new one.

use super::{Offer, Policy, Taken};
use crate::config::LinkId;
use crate::sync::{AtomicU32, Ordering::Relaxed};

#[derive(Default)]
pub struct StickyRandom {
    /// The alternate that took the last overflow. Workers that race here only lose a draw.
    alternate: AtomicU32,
}

impl Policy for StickyRandom {
    fn place(&self, offer: &mut Offer<'_>) -> Option<Taken> {
        offer.overflow_by(|offer| {
            let kept = self.alternate.load(Relaxed) as usize;
            let keep = |link: &LinkId| self.alternate.store(link.index() as u32, Relaxed);
            let redraw = || offer.draw(|_| 1.0).inspect(keep);
            offer.untried().find(|link| link.index() == kept).or_else(redraw)
        })
    }
}
