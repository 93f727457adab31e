//! What each operation code means for a block device (SPC-4, SBC-3), and for a unit of unknown type.

use std::time::Duration;

/// Where a CDB names blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Addressing {
    None,
    /// LBA and length in the usual places for the CDB's size.
    Blocks,
    /// A 16-byte CDB whose length is byte 13.
    CompareAndWrite,
    /// A 16-byte CDB whose length is bytes 12 and 13.
    ShortLength,
    /// A 12-byte CDB whose length is bytes 6 to 8.
    ThreeByteLength,
    /// It names none, yet reads what is stored.
    Anywhere,
}

/// What is known of one SCSI operation: its name, how it names blocks and whether it writes.
pub struct Operation {
    pub name: &'static str,
    pub addressing: Addressing,
    /// False only where the operation is known to leave the medium and the unit's settings alone.
    pub modifies: bool,
    /// Whether a trace may keep its data. For this table, `Cdb::moves_only_parameters` says so.
    pub has_parameters: bool,
    /// Set where a healthy device may take far longer than a disk would.
    pub longest_time: Option<Duration>,
}

impl Operation {
    pub fn asks(name: &'static str) -> Self {
        let addressing = Addressing::None;
        Self { name, addressing, modifies: false, has_parameters: false, longest_time: None }
    }

    pub fn changes(name: &'static str) -> Self {
        Self { modifies: true, ..Self::asks(name) }
    }

    pub fn with_parameters(self) -> Self {
        Self { has_parameters: true, ..self }
    }

    pub fn at_any_block(self) -> Self {
        Self { addressing: Addressing::Anywhere, ..self }
    }

    pub fn taking(self, longest_time: Duration) -> Self {
        Self { longest_time: Some(longest_time), ..self }
    }
}

/// Whether byte 1 (bytes 8 and 9 of a variable-length CDB) selects among several operations.
pub fn has_service_action(code: u8) -> bool {
    matches!(code, 0x48 | 0x7f | 0x83 | 0x84 | 0x9e | 0x9f | 0xa3 | 0xa4 | 0x5e | 0x5f)
}

pub fn lookup(code: u8, service_action: Option<u16>) -> Option<Operation> {
    use Addressing::{Blocks, CompareAndWrite, ShortLength};
    let (asks, changes) = (Operation::asks, Operation::changes);
    let reads = |name| Operation { addressing: Blocks, ..asks(name) };
    let writes = |name, addressing| Operation { addressing, ..changes(name) };
    Some(match (code, service_action.unwrap_or(0)) {
        (0x00, _) => asks("TEST UNIT READY"),
        (0x01, _) => changes("REWIND"),
        (0x03, _) => asks("REQUEST SENSE"),
        (0x04, _) => changes("FORMAT UNIT"),
        (0x05, _) => asks("READ BLOCK LIMITS"),
        (0x07, _) => changes("REASSIGN BLOCKS"),
        (0x08, _) => reads("READ(6)"),
        (0x0a, _) => writes("WRITE(6)", Blocks),
        (0x10, _) => changes("WRITE FILEMARKS(6)"),
        (0x11, _) => changes("SPACE(6)"),
        (0x12, _) => asks("INQUIRY"),
        (0x15, _) => changes("MODE SELECT(6)"),
        (0x16, _) => changes("RESERVE(6)"),
        (0x17, _) => changes("RELEASE(6)"),
        (0x19, _) => changes("ERASE(6)"),
        (0x1a, _) => asks("MODE SENSE(6)"),
        (0x1b, _) => changes("START STOP UNIT"),
        (0x1c, _) => asks("RECEIVE DIAGNOSTIC RESULTS"),
        (0x1d, _) => changes("SEND DIAGNOSTIC"),
        (0x1e, _) => asks("PREVENT ALLOW MEDIUM REMOVAL"),
        (0x23, _) => asks("READ FORMAT CAPACITIES"),
        (0x25, _) => asks("READ CAPACITY(10)"),
        (0x28, _) => reads("READ(10)"),
        (0x2a, _) => writes("WRITE(10)", Blocks),
        (0x2b, _) => asks("SEEK(10)"),
        (0x2e, _) => writes("WRITE AND VERIFY(10)", Blocks),
        (0x2f, _) => reads("VERIFY(10)"),
        (0x34, _) => reads("PRE-FETCH(10)"),
        (0x35, _) => reads("SYNCHRONIZE CACHE(10)"),
        (0x37, _) => asks("READ DEFECT DATA(10)"),
        (0x3b, _) => changes("WRITE BUFFER"),
        (0x3c, _) => asks("READ BUFFER(10)"),
        (0x3e, _) => asks("READ LONG(10)"),
        (0x3f, _) => changes("WRITE LONG(10)"),
        (0x41, _) => writes("WRITE SAME(10)", Blocks),
        (0x42, _) => changes("UNMAP"),
        (0x43, _) => asks("READ TOC/PMA/ATIP"),
        (0x46, _) => asks("GET CONFIGURATION"),
        (0x48, _) => changes("SANITIZE"),
        (0x4a, _) => asks("GET EVENT STATUS NOTIFICATION"),
        (0x4c, _) => changes("LOG SELECT"),
        (0x4d, _) => asks("LOG SENSE"),
        (0x51, _) => writes("XPWRITE(10)", Blocks),
        (0x53, _) => writes("XDWRITEREAD(10)", Blocks),
        (0x55, _) => changes("MODE SELECT(10)"),
        (0x56, _) => changes("RESERVE(10)"),
        (0x57, _) => changes("RELEASE(10)"),
        (0x5a, _) => asks("MODE SENSE(10)"),
        (0x5e, _) => asks("PERSISTENT RESERVE IN"),
        (0x5f, _) => changes("PERSISTENT RESERVE OUT"),
        (0x7f, 0x06) => writes("XPWRITE(32)", Blocks),
        (0x7f, 0x07) => writes("XDWRITEREAD(32)", Blocks),
        (0x7f, 0x09) => reads("READ(32)"),
        (0x7f, 0x0a) => reads("VERIFY(32)"),
        (0x7f, 0x0b) => writes("WRITE(32)", Blocks),
        (0x7f, 0x0c) => writes("WRITE AND VERIFY(32)", Blocks),
        (0x7f, 0x0d) => writes("WRITE SAME(32)", Blocks),
        (0x7f, 0x0e) => writes("ORWRITE(32)", Blocks),
        (0x7f, 0x0f) => writes("WRITE ATOMIC(32)", Blocks),
        (0x83, 0x10) => changes("POPULATE TOKEN"),
        (0x83, 0x11) => changes("WRITE USING TOKEN"),
        (0x83, _) => changes("EXTENDED COPY"),
        (0x84, _) => asks("RECEIVE COPY RESULTS"),
        (0x85, _) => changes("ATA PASS-THROUGH(16)"),
        (0x88, _) => reads("READ(16)"),
        (0x89, _) => writes("COMPARE AND WRITE", CompareAndWrite),
        (0x8a, _) => writes("WRITE(16)", Blocks),
        (0x8b, _) => writes("ORWRITE(16)", Blocks),
        (0x8c, _) => asks("READ ATTRIBUTE"),
        (0x8d, _) => changes("WRITE ATTRIBUTE"),
        (0x8e, _) => writes("WRITE AND VERIFY(16)", Blocks),
        (0x8f, _) => reads("VERIFY(16)"),
        (0x90, _) => reads("PRE-FETCH(16)"),
        (0x91, _) => reads("SYNCHRONIZE CACHE(16)"),
        (0x93, _) => writes("WRITE SAME(16)", Blocks),
        (0x9a, _) => writes("WRITE STREAM(16)", ShortLength),
        (0x9c, _) => writes("WRITE ATOMIC(16)", ShortLength),
        (0x9e, 0x10) => asks("READ CAPACITY(16)"),
        (0x9e, 0x11) => asks("READ LONG(16)"),
        (0x9e, 0x12) => asks("GET LBA STATUS"),
        (0x9e, 0x13) => asks("REPORT REFERRALS"),
        (0x9f, 0x11) => changes("WRITE LONG(16)"),
        (0xa0, _) => asks("REPORT LUNS"),
        (0xa1, _) => changes("ATA PASS-THROUGH(12)"),
        (0xa2, _) => asks("SECURITY PROTOCOL IN"),
        (0xa3, 0x05) => asks("REPORT IDENTIFYING INFORMATION"),
        (0xa3, 0x0a) => asks("REPORT TARGET PORT GROUPS"),
        (0xa3, 0x0c) => asks("REPORT SUPPORTED OPERATION CODES"),
        (0xa3, 0x0d) => asks("REPORT SUPPORTED TASK MANAGEMENT FUNCTIONS"),
        (0xa3, 0x0f) => asks("REPORT TIMESTAMP"),
        (0xa4, 0x06) => changes("SET IDENTIFYING INFORMATION"),
        (0xa4, 0x0a) => changes("SET TARGET PORT GROUPS"),
        (0xa5, _) => changes("MOVE MEDIUM"),
        (0xa8, _) => reads("READ(12)"),
        (0xaa, _) => writes("WRITE(12)", Blocks),
        (0xae, _) => writes("WRITE AND VERIFY(12)", Blocks),
        (0xaf, _) => reads("VERIFY(12)"),
        (0xb5, _) => changes("SECURITY PROTOCOL OUT"),
        (0xb7, _) => asks("READ DEFECT DATA(12)"),
        (0xb8, _) => asks("READ ELEMENT STATUS"),
        _ => return None,
    })
}
