//! A TCP connection in memory.

use bytes::BytesMut;

use super::choices::Choices;
use crate::pdu::{Digests, Direction, Framer, Pdu, PerDirection};

/// The bytes of one direction.
#[derive(Default)]
pub struct Stream {
    /// Written, and not yet read.
    pub in_flight: BytesMut,
    /// Read, and not yet a whole PDU.
    pub received: BytesMut,
    /// While it is set, nothing arrives. So one connection can fall far behind the others.
    pub is_paused: bool,
}

/// Both directions between two neighbours.
pub struct Wire {
    pub streams: PerDirection<Stream>,
    pub framer: Framer,
    pub is_closed: bool,
}

impl Stream {
    /// How many bytes the next read returns.
    pub fn next_read(&self, choices: &mut Choices) -> usize {
        if self.is_paused || self.in_flight.is_empty() {
            return 0;
        }
        let most = match choices.below(8) {
            0 => choices.below(60) + 1,
            1..=3 => choices.below(200) * 8 + 48,
            _ => usize::MAX,
        };
        most.min(self.in_flight.len())
    }

    /// Returns how many bytes came.
    pub fn read(&mut self, choices: &mut Choices) -> usize {
        let count = self.next_read(choices);
        self.received.extend_from_slice(&self.in_flight.split_to(count));
        count
    }
}

impl Wire {
    pub fn new(digests: Digests) -> Self {
        let framer = Framer { digests, ..Framer::default() };
        Self { streams: PerDirection::default(), framer, is_closed: false }
    }

    pub fn write(&mut self, direction: Direction, bytes: &[u8]) {
        if !self.is_closed {
            self.streams[direction].in_flight.extend_from_slice(bytes);
        }
    }

    pub fn encode(&self, pdu: Pdu) -> Vec<u8> {
        let mut bytes = Vec::new();
        pdu.encode(self.framer.digests, &mut bytes);
        bytes
    }

    pub fn send(&mut self, direction: Direction, pdu: Pdu) {
        self.write(direction, &self.encode(pdu));
    }

    /// The next whole PDU among the bytes that have been read.
    pub fn next_pdu(&mut self, direction: Direction) -> Option<Pdu> {
        self.framer.next(&mut self.streams[direction].received, |_, _| false).ok().flatten()
    }

    /// Whether the reader of that direction has come to the end.
    pub fn has_ended(&self, direction: Direction) -> bool {
        self.is_closed && self.streams[direction].in_flight.is_empty()
    }

    /// Closes it and drops what is in flight, as a reset does.
    pub fn reset(&mut self) {
        self.is_closed = true;
        Direction::BOTH.into_iter().for_each(|direction| self.streams[direction].in_flight.clear());
    }
}
