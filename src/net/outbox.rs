//! Bytes waiting to be sent, gathered so that one system call writes many PDUs.

use std::collections::VecDeque;
use std::io::IoSlice;

use bytes::{Buf, Bytes, BytesMut};

use crate::pdu::Sink;

/// Below this, a copy costs less than another entry in the I/O vector.
const COPY_BELOW: usize = 512;

/// The encoded bytes that a link has yet to write. Small pieces are copied together, and large ones
/// are kept by reference.
#[derive(Default)]
pub struct Outbox {
    pieces: VecDeque<Bytes>,
    /// Copied bytes, which follow all of `pieces`.
    tail: BytesMut,
}

impl Outbox {
    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty() && self.tail.is_empty()
    }

    /// Points `slices` at the first waiting bytes and returns how many it used.
    pub fn fill<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        let tail = Some(&self.tail[..]).filter(|tail| !tail.is_empty());
        let waiting = self.pieces.iter().map(|piece| &piece[..]).chain(tail);
        slices.iter_mut().zip(waiting).map(|(slice, bytes)| *slice = IoSlice::new(bytes)).count()
    }

    pub fn advance(&mut self, mut sent: usize) {
        while let Some(piece) = self.pieces.front_mut() {
            if sent < piece.len() {
                return piece.advance(sent);
            }
            sent -= piece.len();
            self.pieces.pop_front();
        }
        self.tail.advance(sent);
    }
}

impl Sink for Outbox {
    fn copy(&mut self, bytes: &[u8]) {
        self.tail.extend_from_slice(bytes);
    }

    fn share(&mut self, bytes: Bytes) {
        if bytes.len() < COPY_BELOW {
            return self.copy(&bytes);
        }
        if !self.tail.is_empty() {
            self.pieces.push_back(self.tail.split().freeze());
        }
        self.pieces.push_back(bytes);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn short_writes_keep_the_order(
            pieces in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..1200), 0..12),
            step in 1..3000usize,
        ) {
            let (mut outbox, mut sent) = (Outbox::default(), Vec::<u8>::new());
            pieces.iter().for_each(|piece| outbox.share(piece.clone().into()));
            while !outbox.is_empty() {
                let mut slices = [IoSlice::new(&[]); 3];
                let used = outbox.fill(&mut slices);
                let before = sent.len();
                sent.extend(slices[..used].iter().flat_map(|slice| slice.iter()).take(step));
                outbox.advance(sent.len() - before);
            }
            prop_assert_eq!(sent, pieces.concat());
        }
    }
}
