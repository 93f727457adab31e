//! The Basic Header Segment (RFC 7143, 11.2.1). Any 48 bytes are a header; the opcode decides which
//! fields mean something.

use super::codes::*;
use super::numbers::{Isid, LunField, Sn, Tag};

/// The 48 bytes of a Basic Header Segment, with a getter and a `with_` builder for its fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header(pub [u8; Header::LEN]);

/// Bits of byte 1.
pub mod flag {
    pub const FINAL: u8 = 0x80;
    /// Login.
    pub const TRANSIT: u8 = 0x80;
    /// Login and Text.
    pub const CONTINUE: u8 = 0x40;
    /// SCSI Command.
    pub const READ: u8 = 0x40;
    pub const WRITE: u8 = 0x20;
    pub const SIMPLE: u8 = 0x01;
    /// Data-In.
    pub const ACKNOWLEDGE: u8 = 0x40;
    pub const STATUS: u8 = 0x01;
    /// Data-In and SCSI Response.
    pub const OVERFLOW: u8 = 0x04;
    pub const UNDERFLOW: u8 = 0x02;
}

const IMMEDIATE: u8 = 0x40;

/// Declares a getter, and optionally a builder, for each big-endian field.
macro_rules! fields {
    ($($get:ident $(/ $with:ident)? at $offset:literal: $int:ty $(as $wrapper:ident)?;)*) => {
        impl Header {
            $(fields!(@one $get [$($with)?] $offset $int [$($wrapper)?]);)*
        }
    };
    (@one $get:ident [$($with:ident)?] $offset:literal $int:ty []) => {
        pub fn $get(&self) -> $int {
            <$int>::from_be_bytes(self.read($offset))
        }
        $(pub fn $with(self, value: $int) -> Self {
            self.write($offset, &value.to_be_bytes())
        })?
    };
    (@one $get:ident [$($with:ident)?] $offset:literal $int:ty [$wrapper:ident]) => {
        pub fn $get(&self) -> $wrapper {
            $wrapper(<$int>::from_be_bytes(self.read($offset)))
        }
        $(pub fn $with(self, value: $wrapper) -> Self {
            self.write($offset, &value.0.to_be_bytes())
        })?
    };
}

fields! {
    flags / with_flags at 1: u8;
    lun / with_lun at 8: u64 as LunField;
    itt / with_itt at 16: u32 as Tag;
    ttt / with_ttt at 20: u32 as Tag;

    cmd_sn / with_cmd_sn at 24: u32 as Sn;
    exp_stat_sn / with_exp_stat_sn at 28: u32 as Sn;
    stat_sn / with_stat_sn at 24: u32 as Sn;
    exp_cmd_sn / with_exp_cmd_sn at 28: u32 as Sn;
    max_cmd_sn / with_max_cmd_sn at 32: u32 as Sn;

    expected_length / with_expected_length at 20: u32;
    response at 2: u8;
    scsi_status / with_scsi_status at 3: u8;
    data_sn / with_data_sn at 36: u32;
    buffer_offset / with_buffer_offset at 40: u32;
    residual / with_residual at 44: u32;
    desired_length / with_desired_length at 44: u32;

    referenced_tag at 20: u32 as Tag;
    ref_cmd_sn / with_ref_cmd_sn at 32: u32 as Sn;
    task_response / with_task_response at 2: u8 as TaskResponse;

    version_min at 3: u8;
    tsih / with_tsih at 14: u16;
    cid / with_cid at 20: u16;
    login_status / with_login_status at 36: u16 as LoginStatus;

    logout_response / with_logout_response at 2: u8 as LogoutResponse;

    beg_run / with_beg_run at 40: u32;
    run_length / with_run_length at 44: u32;
    reject_reason / with_reject_reason at 2: u8 as RejectReason;
    async_event / with_async_event at 36: u8 as AsyncEvent;
}

impl Header {
    pub const LEN: usize = 48;

    /// A header with the F bit set and every other field zero.
    pub fn new(opcode: Opcode) -> Self {
        Self([0; Self::LEN]).write(0, &[opcode.0, flag::FINAL])
    }

    fn read<const N: usize>(&self, offset: usize) -> [u8; N] {
        std::array::from_fn(|index| self.0[offset + index])
    }

    fn write(mut self, offset: usize, bytes: &[u8]) -> Self {
        self.0[offset..offset + bytes.len()].copy_from_slice(bytes);
        self
    }

    pub fn opcode(&self) -> Opcode {
        Opcode::of_first_byte(self.0[0])
    }

    pub fn is_immediate(&self) -> bool {
        self.0[0] & IMMEDIATE != 0
    }

    pub fn with_immediate(self, immediate: bool) -> Self {
        self.write(0, &[self.0[0] & !IMMEDIATE | if immediate { IMMEDIATE } else { 0 }])
    }

    pub fn has(&self, flag: u8) -> bool {
        self.flags() & flag != 0
    }

    pub fn with_flag(self, flag: u8, set: bool) -> Self {
        self.with_flags(self.flags() & !flag | if set { flag } else { 0 })
    }

    pub fn is_final(&self) -> bool {
        self.has(flag::FINAL)
    }

    pub fn ahs_len(&self) -> usize {
        usize::from(self.0[4]) * 4
    }

    pub fn data_len(&self) -> usize {
        usize::from(self.0[5]) << 16 | usize::from(self.0[6]) << 8 | usize::from(self.0[7])
    }

    pub(super) fn with_lengths(self, ahs_len: usize, data_len: usize) -> Self {
        debug_assert!(ahs_len < 1024 && data_len < 1 << 24);
        let [.., words] = (ahs_len / 4).to_be_bytes();
        let [.., high, middle, low] = data_len.to_be_bytes();
        self.write(4, &[words, high, middle, low])
    }

    pub fn cdb(&self) -> [u8; 16] {
        self.read(32)
    }

    pub fn with_cdb(self, cdb: &[u8]) -> Self {
        self.write(32, cdb)
    }

    pub fn isid(&self) -> Isid {
        Isid(self.read(8))
    }

    pub fn with_isid(self, isid: Isid) -> Self {
        self.write(8, &isid.0)
    }

    pub fn current_stage(&self) -> Stage {
        Stage(self.flags() >> 2 & 3)
    }

    /// The stage that a Login PDU moves to, if its T bit is set.
    pub fn transit(&self) -> Option<Stage> {
        self.has(flag::TRANSIT).then_some(Stage(self.flags() & 3))
    }

    pub fn with_stages(self, current: Stage, transit: Option<Stage>) -> Self {
        self.with_flags(current.0 << 2 | transit.map_or(0, |next| flag::TRANSIT | next.0))
    }

    pub fn task_function(&self) -> TaskFunction {
        TaskFunction(self.flags() & 0x7f)
    }

    pub fn logout_reason(&self) -> LogoutReason {
        LogoutReason(self.flags() & 0x7f)
    }

    pub fn snack_type(&self) -> SnackType {
        SnackType(self.flags() & 0x0f)
    }

    /// Parameter3 of an Async Message.
    pub fn with_async_seconds(self, seconds: u16) -> Self {
        self.write(42, &seconds.to_be_bytes())
    }

    /// For a task management request: whether it ends the task with this tag. `is_its_lun` says
    /// whether a LUN field names the task's logical unit.
    pub fn aborts_task(&self, tag: Tag, is_its_lun: impl FnOnce(LunField) -> bool) -> bool {
        match self.task_function() {
            TaskFunction::ABORT_TASK => self.referenced_tag() == tag,
            TaskFunction::ABORT_TASK_SET
            | TaskFunction::CLEAR_TASK_SET
            | TaskFunction::LOGICAL_UNIT_RESET => is_its_lun(self.lun()),
            TaskFunction::TARGET_WARM_RESET | TaskFunction::TARGET_COLD_RESET => true,
            _ => false,
        }
    }

    /// Whether the StatSN field holds a number. It is reserved in a Data-In without status.
    pub fn has_stat_sn(&self) -> bool {
        self.opcode().is_from_target()
            && (self.opcode() != Opcode::DATA_IN || self.has(flag::STATUS))
    }

    /// Whether the next response has the next StatSN. An R2T or a target's ping only shows it.
    pub fn takes_stat_sn(&self) -> bool {
        self.has_stat_sn()
            && self.opcode() != Opcode::R2T
            && (self.opcode(), self.itt()) != (Opcode::NOP_IN, Tag::RESERVED)
    }

    /// For a PDU with a SCSI status: whether the command failed. CONDITION MET is a success.
    pub fn tells_of_failure(&self) -> bool {
        !matches!(self.scsi_status(), 0x00 | 0x04)
            || (self.opcode() == Opcode::SCSI_RESPONSE && self.response() != 0)
    }

    /// Whether this PDU ends a SCSI task with a status.
    pub fn has_scsi_status(&self) -> bool {
        self.opcode() == Opcode::SCSI_RESPONSE
            || (self.opcode() == Opcode::DATA_IN && self.has(flag::STATUS))
    }
}
