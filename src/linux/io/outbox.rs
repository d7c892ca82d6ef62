//! What is to be sent, in order.

use std::ops::Range;

use sapor_core::wire::offload::{self, Offload};

use super::Port;

/// A frame to send.
#[derive(Clone, Debug)]
pub enum Content {
    /// The start of a frame of the batch in hand, without a copy.
    Arrived {
        /// Its position in the batch.
        index: usize,
        /// How much of it.
        length: usize,
    },
    /// A range of [`Outbox::built`]: an offload header, and then the frame.
    Built(Range<usize>),
}

/// Frames to send. One list for both kinds keeps a flow's fragments in order with its other packets.
#[derive(Default)]
pub struct Outbox {
    /// The frames, and the port that each leaves by.
    pub frames: Vec<(Port, Content)>,
    /// The bytes of the built ones.
    pub built: Vec<u8>,
}

impl Outbox {
    /// Sends on a frame of the batch in hand. No frame may be sent on twice.
    #[inline]
    pub fn forward(&mut self, port: Port, index: usize, length: usize) {
        self.frames.push((port, Content::Arrived { index, length }));
    }

    /// Sends the frame that `write` appends.
    pub fn build(&mut self, port: Port, offload: Offload, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.built.len();
        self.built.extend_from_slice(&offload.0);
        write(&mut self.built);
        self.frames.push((port, Content::Built(start..self.built.len())));
    }

    /// A built frame, without its offload header.
    pub fn frame(&self, range: &Range<usize>) -> &[u8] {
        &self.built[range.start + offload::LENGTH..range.end]
    }

    /// Forgets everything.
    pub fn clear(&mut self) {
        self.frames.clear();
        self.built.clear();
    }
}
