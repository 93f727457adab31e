//! What the two ends tell each other between the PDUs. `docs/architecture.md` has the format.

use std::collections::VecDeque;

use crate::pdu::{Header, Opcode, Pdu, Tag};

/// One of those that RFC 7143 leaves to vendors.
const NOTE: Opcode = Opcode(0x1e);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Note {
    /// Near to far: the next PDU is a write to hold, for this much credit.
    Begin { cost: u32 },
    /// Near to far: the rest of the write's data is being asked for, from `start` on.
    Asking { tag: Tag, first_ttt: Tag, start: u32, burst_len: u32 },
    /// Near to far, in place of `Asking`: the initiator has gone wrong, which is for the target to judge.
    HandBack { tag: Tag },
    /// Near to far: no more of its data follows, and its credit is free.
    End { tag: Tag },
    /// Near to far: a write went the ordinary way for lack of this much credit in all.
    Want { bytes: u32 },
    /// Near to far: every later write keeps to the credit with this serial number.
    Heeded { serial: u32 },
    /// Far to near: the most that the writes under way may cost together.
    Credit { bytes: u32, serial: u32 },
    /// Far to near: the R2Ts that it has answered for a write have spared this many round trips.
    Saved { round_trips: u32 },
}

impl From<Note> for Pdu {
    fn from(note: Note) -> Self {
        let (kind, words) = match note {
            Note::Begin { cost } => (1, [cost, 0, 0, 0]),
            Note::Asking { tag, first_ttt, start, burst_len } => {
                (2, [tag.0, first_ttt.0, start, burst_len])
            }
            Note::End { tag } => (3, [tag.0, 0, 0, 0]),
            Note::Want { bytes } => (4, [bytes, 0, 0, 0]),
            Note::Heeded { serial } => (5, [serial, 0, 0, 0]),
            Note::Credit { bytes, serial } => (6, [bytes, serial, 0, 0]),
            Note::Saved { round_trips } => (7, [round_trips, 0, 0, 0]),
            Note::HandBack { tag } => (8, [tag.0, 0, 0, 0]),
        };
        Header::new(NOTE)
            .with_flags(kind)
            .with_cdb(words.map(u32::to_be_bytes).as_flattened())
            .into()
    }
}

/// Queues a peer's PDU for the trunk. One that looks like a note goes behind a note of kind 0, so that
/// no initiator or target can speak for a switch.
#[inline]
pub fn send_literally(pdu: Pdu, trunk: &mut VecDeque<Pdu>) {
    if is_note(&pdu) {
        trunk.push_back(Header::new(NOTE).with_flags(0).into());
    }
    trunk.push_back(pdu);
}

fn is_note(pdu: &Pdu) -> bool {
    pdu.opcode() == NOTE && pdu.header_intact()
}

/// What came over the trunk.
pub enum Received {
    Pdu(Pdu),
    Note(Note),
    Nothing,
}

/// Tells notes from the peers' PDUs.
#[derive(Default)]
pub struct NoteReader {
    is_next_literal: bool,
}

impl NoteReader {
    #[inline]
    pub fn read(&mut self, pdu: Pdu) -> Received {
        if std::mem::take(&mut self.is_next_literal) || !is_note(&pdu) {
            return Received::Pdu(pdu);
        }
        let bytes = pdu.header().cdb();
        let [a, b, c, d] =
            std::array::from_fn(|word| u32::from_be_bytes(bytes.as_chunks().0[word]));
        Received::Note(match pdu.header().flags() {
            1 => Note::Begin { cost: a },
            2 => Note::Asking { tag: Tag(a), first_ttt: Tag(b), start: c, burst_len: d },
            3 => Note::End { tag: Tag(a) },
            4 => Note::Want { bytes: a },
            5 => Note::Heeded { serial: a },
            6 => Note::Credit { bytes: a, serial: b },
            7 => Note::Saved { round_trips: a },
            8 => Note::HandBack { tag: Tag(a) },
            // A later release may add kinds.
            other => {
                self.is_next_literal = other == 0;
                return Received::Nothing;
            }
        })
    }
}
