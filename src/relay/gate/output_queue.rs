//! PDUs on their way out in one direction, in order, and the damage that faults do to them.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;
use rand::RngExt;

use crate::pdu::{Digests, Header, Opcode, Pdu};
use crate::rules::hold::Holds;
use crate::rules::verdict::Damage;
use crate::table::DigestKind;

/// Long enough for the receiver to read each piece of a split PDU by itself.
const SPLIT_PAUSE: Duration = Duration::from_millis(1);
const MAX_BYTES: usize = 16 << 20;
/// What a PDU costs to keep, besides its data.
pub const PDU_BYTES: usize = 512;

/// What a driver must write next.
pub enum Output {
    Pdu(Pdu),
    /// Part of one, to be written by itself.
    Piece(Bytes),
}

/// A PDU with what faults will do to it as it leaves.
pub struct Outgoing {
    pub pdu: Pdu,
    pub holds: Holds,
    pub bad_digest: Option<DigestKind>,
    /// Where to cut it, each as a share of its length in 65,536ths.
    cuts: Vec<u16>,
}

impl From<Pdu> for Outgoing {
    fn from(pdu: Pdu) -> Self {
        Self { pdu, holds: Holds::default(), bad_digest: None, cuts: Vec::new() }
    }
}

impl Outgoing {
    pub fn weight(&self) -> usize {
        PDU_BYTES + self.pdu.header().data_len()
    }
}

impl Outgoing {
    /// Does the part of `damage` that falls on this PDU.
    pub fn damage(&mut self, damage: &mut Damage) {
        let header = *self.pdu.header();
        let start = match header.opcode() {
            Opcode::SCSI_COMMAND => Some(0),
            Opcode::DATA_IN | Opcode::DATA_OUT => Some(header.buffer_offset() as usize),
            _ => None,
        };
        let inside =
            |offset: &usize| offset.checked_sub(start?).filter(|at| *at < header.data_len());
        if damage.corrupt.iter().any(|offset| inside(offset).is_some()) {
            self.pdu = self.pdu.clone().alter_data(|data| {
                damage.corrupt.iter().filter_map(inside).for_each(|at| data[at] = b'X')
            });
        }
        if let Some(digest) =
            damage.digest.take_if(|digest| *digest == DigestKind::Header || header.data_len() > 0)
        {
            self.bad_digest = Some(digest);
        }
        if let Some(rng) = &mut damage.split {
            self.cuts = (0..rng.random_range(1..=3)).map(|_| rng.random()).collect();
            self.cuts.sort_unstable();
        }
    }
}

/// PDUs leave in order, so one that is held holds up the rest.
#[derive(Default)]
pub struct OutputQueue {
    waiting: VecDeque<Outgoing>,
    bytes: usize,
    /// The rest of a PDU that is being split, and when the next piece may go.
    pieces: VecDeque<Bytes>,
    pause: Option<Instant>,
}

impl OutputQueue {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.pieces.is_empty()
    }

    pub fn headers(&self) -> impl Iterator<Item = &Header> {
        self.waiting.iter().map(|out| out.pdu.header())
    }

    /// Whether all that it has is one PDU whose data is still coming, and nothing holds or cuts that.
    pub fn is_only_a_free_partial(&self) -> bool {
        let is_free_partial =
            |out: &Outgoing| out.pdu.missing() > 0 && out.holds.is_free() && out.cuts.is_empty();
        self.pieces.is_empty()
            && self.waiting.len() == 1
            && self.waiting.iter().all(is_free_partial)
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= MAX_BYTES
    }

    /// `may_wait` has it copied, since a small PDU would keep its whole read buffer alive.
    pub fn push(&mut self, mut out: Outgoing, may_wait: bool) {
        if may_wait || !self.is_empty() || !out.holds.is_free() {
            out.pdu = out.pdu.detached();
        }
        self.bytes += out.weight();
        self.waiting.push_back(out);
    }

    /// Returns whether something may go that had to wait.
    pub fn handle_timeout(&mut self, now: Instant) -> bool {
        self.pause.take_if(|end| *end <= now);
        let mut is_freed = false;
        for out in &mut self.waiting {
            is_freed |= out.holds.handle_timeout(now);
            if !out.holds.is_free() {
                break;
            }
        }
        is_freed
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.pause.or_else(|| self.waiting.front()?.holds.poll_timeout())
    }

    /// The next thing to write.
    pub fn pop(&mut self, digests: Digests, can_split: bool, now: Instant) -> Option<Output> {
        if self.pause.is_some() {
            return None;
        }
        if self.pieces.is_empty() {
            let out = self.waiting.pop_front_if(|out| out.holds.is_free())?;
            self.bytes -= out.weight();
            let mut pdu = out.pdu;
            if let Some(digest) = out.bad_digest {
                pdu = pdu.with_wrong_digest(digests, digest == DigestKind::Header);
            }
            if out.cuts.is_empty() || !can_split {
                return Some(Output::Pdu(pdu));
            }
            let mut wire = Vec::with_capacity(Header::LEN);
            pdu.encode(digests, &mut wire);
            let (len, mut wire) = (wire.len(), Bytes::from(wire));
            for cut in out.cuts {
                let at = 1 + (len - 1) * usize::from(cut) / 65536;
                self.pieces.push_back(wire.split_to(at - (len - wire.len())));
            }
            self.pieces.push_back(wire);
            self.pieces.retain(|piece| !piece.is_empty());
        }
        let piece = self.pieces.pop_front()?;
        self.pause = (!self.pieces.is_empty()).then(|| now + SPLIT_PAUSE);
        Some(Output::Piece(piece))
    }
}
