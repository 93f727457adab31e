//! What the gate remembers of a task.

use bytes::Bytes;

use super::output_queue::Outgoing;
use crate::pdu::{Header, Opcode, Pdu, Tag};
use crate::rules::throttle::Charge;
use crate::rules::verdict::Damage;
use crate::trace::{Marks, PduRecord};

pub struct Task {
    /// As the initiator sent it.
    pub request: Header,
    pub role: Role,
    pub marks: Option<Marks>,
    pub damage: Damage,
    pub charges: Vec<Charge>,
    /// Its tag may be used again, though the upstream may still answer it.
    pub is_aborted: bool,
}

pub enum Role {
    Passing,
    /// A NOP-Out went in its place, and these replace the NOP-In.
    Answering(Vec<Pdu>),
    /// A NOP-Out of ours whose answer the initiator must not count.
    Plugging,
    /// The switch asks for its parameter list, to judge the blocks that it names.
    Gathering(Box<Gathered>),
    /// The switch has that list, and answers the upstream's R2Ts with it. It sent `r2ts` itself.
    Supplying {
        list: Bytes,
        r2ts: u32,
    },
    /// MODE SENSE of a read-only LUN, with the offset of the byte that has the write-protect bit.
    Protecting(usize),
    /// REPORT LUNS, with what has come of the whole list.
    Listing(Vec<u8>),
}

pub struct Gathered {
    pub command: PduRecord,
    pub list: Vec<u8>,
    pub r2ts: u32,
}

impl Task {
    pub fn new(request: Header, role: Role) -> Self {
        Self {
            request,
            role,
            marks: None,
            damage: Damage::default(),
            charges: Vec::new(),
            is_aborted: false,
        }
    }

    /// Whether it matters that no other task gets its tag.
    pub fn is_guarded(&self) -> bool {
        !matches!(self.role, Role::Passing) && !self.is_aborted
    }
}

/// The NOP-Out that takes a request's place in the numbering.
pub fn stand_in(request: &Header) -> Outgoing {
    let nop = Header::new(Opcode::NOP_OUT)
        .with_immediate(request.is_immediate())
        .with_itt(request.itt())
        .with_ttt(Tag::RESERVED);
    Pdu::from(nop.with_cmd_sn(request.cmd_sn()).with_exp_stat_sn(request.exp_stat_sn())).into()
}
