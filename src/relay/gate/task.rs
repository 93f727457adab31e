//! What the gate remembers of a task.

use std::time::Instant;

use bytes::Bytes;

use crate::pdu::Header;
use crate::relay::aborts::AbortCount;
use crate::rules::throttle::Charge;
use crate::rules::verdict::Damage;
use crate::trace::{Marks, PduRecord};

/// A task that a rule has touched.
pub struct Task {
    /// As the initiator sent it.
    pub request: Header,
    pub role: Role,
    pub marks: Option<Marks>,
    pub damage: Damage,
    pub charges: Vec<Charge>,
    pub since: AbortCount,
    /// From then on its tag may be used again, though PDUs of it may still come.
    pub aborted: Option<Instant>,
}

/// What the gate does for a task.
pub enum Role {
    Passing,
    /// The switch answers it, so the upstream never gets it or its data.
    Answering,
    /// It was aborted while it was held, so the upstream never gets it or its data.
    Dropped,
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

/// What has come of a parameter list.
pub struct Gathered {
    pub command: PduRecord,
    pub list: Vec<u8>,
    pub r2ts: u32,
}

impl Task {
    pub fn new(request: Header, role: Role, since: AbortCount) -> Self {
        Self {
            request,
            role,
            marks: None,
            damage: Damage::default(),
            charges: Vec::new(),
            since,
            aborted: None,
        }
    }

    /// Whether it matters that no other task gets its tag.
    pub fn is_guarded(&self) -> bool {
        !matches!(self.role, Role::Passing) && self.aborted.is_none()
    }
}
