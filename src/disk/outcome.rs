//! How commands end.

use std::io;

use bytes::Bytes;

use crate::medium::DAMAGED;
use crate::scsi::{Detail, Sense, Status};

/// What goes back to the initiator.
#[derive(Clone, Debug)]
pub struct Completion {
    pub status: Status,
    /// The data that was asked for, or the sense data of a CHECK CONDITION.
    pub data: Bytes,
    /// What follows `data`, if that came in pieces.
    pub more_data: Vec<Bytes>,
    /// For a command that was refused for bringing too little data: how much it needed.
    pub needed: usize,
}

/// Any ending but GOOD.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Check(Sense, Detail),
    Status(Status),
    /// The CDB needs this many bytes, and the initiator's buffer ends inside a block.
    ShortOfData(usize),
}

/// The result of a command or a part of one. By default, success carries the data to return.
pub type Outcome<T = Bytes> = Result<T, Fault>;

impl From<Sense> for Fault {
    fn from(sense: Sense) -> Self {
        Self::Check(sense, Detail::None)
    }
}

impl Fault {
    pub const CONFLICT: Self = Self::Status(Status::RESERVATION_CONFLICT);
    pub const ABORTED: Self = Self::Status(Status::TASK_ABORTED);

    pub fn in_cdb(byte: u16) -> Self {
        Self::Check(Sense::INVALID_FIELD_IN_CDB, Detail::CdbByte(byte))
    }

    pub fn in_parameters(byte: usize) -> Self {
        let byte = byte.try_into().unwrap_or(u16::MAX);
        Self::Check(Sense::INVALID_FIELD_IN_PARAMETERS, Detail::ParameterByte(byte))
    }

    /// Maps an I/O error to a command's ending. Errors that may pass get their own status or sense,
    /// because a host makes its filesystem read-only after MEDIUM ERROR.
    pub fn of_io(error: &io::Error, otherwise: Sense) -> Self {
        use io::ErrorKind::*;
        match error.kind() {
            StorageFull | QuotaExceeded | FileTooLarge => Sense::SPACE_ALLOCATION_FAILED.into(),
            OutOfMemory | WouldBlock | Interrupted | ResourceBusy => Self::Status(Status::BUSY),
            ReadOnlyFilesystem | PermissionDenied => Sense::WRITE_PROTECTED.into(),
            DAMAGED => Sense::NOT_READY.into(),
            _ => otherwise.into(),
        }
    }
}

/// Fails with `fault` unless the condition holds.
pub fn require(condition: bool, fault: impl Into<Fault>) -> Outcome<()> {
    if condition { Ok(()) } else { Err(fault.into()) }
}

impl Completion {
    pub fn of(outcome: Outcome, descriptor_sense: bool) -> Self {
        let (status, data) = match outcome {
            Ok(data) => (Status::GOOD, data),
            Err(Fault::Status(status)) => (status, Bytes::new()),
            Err(Fault::ShortOfData(needed)) => {
                let refusal = Err(Sense::INVALID_FIELD_IN_COMMAND.into());
                return Self { needed, ..Self::of(refusal, descriptor_sense) };
            }
            Err(Fault::Check(sense, detail)) => {
                (Status::CHECK_CONDITION, sense.encode(detail, descriptor_sense).into())
            }
        };
        Self { status, data, more_data: Vec::new(), needed: 0 }
    }

    pub(super) fn of_pieces(mut pieces: Vec<Bytes>) -> Self {
        let data = if pieces.is_empty() { Bytes::new() } else { pieces.remove(0) };
        Self { status: Status::GOOD, data, more_data: pieces, needed: 0 }
    }
}
