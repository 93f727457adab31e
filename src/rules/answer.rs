//! The responses that the switch gives in a target's place. They still lack their numbers.

use bytes::Bytes;

use crate::login::{Key, Parameters};
use crate::pdu::{Header, Opcode, Pdu, Tag, TaskFunction, TaskResponse, flag};
use crate::scsi::{Cdb, Detail, Lun, Sense, Status, number};

pub const REPORT_LUNS: u8 = 0xa0;
/// The allocation length with which REPORT LUNS goes upstream: room for every single-level LUN.
pub const WHOLE_LUN_LIST: u32 = 8 + 8 * 16384;

/// How the switch turns a request down.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    Status(Status, Option<Sense>),
    /// As if the LUN were not there.
    Absent,
}

impl Refusal {
    pub const fn sense(sense: Sense) -> Self {
        Self::Status(Status::CHECK_CONDITION, Some(sense))
    }

    pub fn answer(self, request: &Header, agreed: &Parameters) -> Vec<Pdu> {
        if request.opcode() == Opcode::TASK_REQUEST {
            return managed(
                request,
                if self == Self::Absent && !is_target_reset(request) {
                    TaskResponse::NO_SUCH_LUN
                } else {
                    TaskResponse::UNAUTHORIZED
                },
            );
        }
        let cdb = Cdb::new(&request.cdb(), &[]);
        match (self, cdb.code()) {
            (Self::Status(status, sense), _) => vec![failed(request, status, sense)],
            (Self::Absent, 0x12) if cdb.0[1] & 1 == 1 => {
                returned(request, vec![0x7f, cdb.0[2], 0, 0], cdb.length(3, 2), agreed)
            }
            (Self::Absent, 0x12) => returned(
                request,
                [&[0x7f, 0, 6, 0x12, 31, 0, 0, 0][..], &[b' '; 28]].concat(),
                cdb.length(3, 2),
                agreed,
            ),
            (Self::Absent, 0x03) => returned(
                request,
                Sense::NO_SUCH_LUN.encode(Detail::None, cdb.0[1] & 1 == 1),
                cdb.length(4, 1),
                agreed,
            ),
            (Self::Absent, _) => Self::sense(Sense::NO_SUCH_LUN).answer(request, agreed),
        }
    }
}

pub fn is_target_reset(header: &Header) -> bool {
    header.opcode() == Opcode::TASK_REQUEST
        && matches!(
            header.task_function(),
            TaskFunction::TARGET_WARM_RESET | TaskFunction::TARGET_COLD_RESET
        )
}

pub fn managed(request: &Header, response: TaskResponse) -> Vec<Pdu> {
    vec![
        Header::new(Opcode::TASK_RESPONSE)
            .with_itt(request.itt())
            .with_task_response(response)
            .into(),
    ]
}

fn failed(command: &Header, status: Status, sense: Option<Sense>) -> Pdu {
    let data = sense
        .map(|sense| sense.encode(Detail::None, false))
        .map(|sense| [&[0, sense[7] + 8][..], &sense].concat());
    let header =
        Header::new(Opcode::SCSI_RESPONSE).with_itt(command.itt()).with_scsi_status(status.0);
    Pdu::new(nothing_moved(header, command), data.unwrap_or_default())
}

/// Gives a response the residual of a command that moved no data.
pub fn nothing_moved(response: Header, command: &Header) -> Header {
    let expected = command.expected_length();
    response
        .with_flag(flag::OVERFLOW, false)
        .with_flag(flag::UNDERFLOW, expected > 0)
        .with_residual(expected)
        .with_data_sn(0)
}

/// `data`, cut to the allocation length, with GOOD status.
pub fn returned(
    command: &Header,
    mut data: Vec<u8>,
    allocation: usize,
    agreed: &Parameters,
) -> Vec<Pdu> {
    data.truncate(allocation);
    let (available, expected) =
        (u32::try_from(data.len()).unwrap_or(u32::MAX), command.expected_length());
    data.truncate(if command.has(flag::READ) { expected as usize } else { 0 });
    let ended = |header: Header| {
        header
            .with_itt(command.itt())
            .with_flag(flag::OVERFLOW, available > expected)
            .with_flag(flag::UNDERFLOW, available < expected)
            .with_residual(available.abs_diff(expected))
    };
    if data.is_empty() {
        return vec![ended(Header::new(Opcode::SCSI_RESPONSE)).into()];
    }
    // Each PDU is a burst of its own.
    let (data, most) = (
        Bytes::from(data),
        agreed[Key::MaxRecvDataSegmentLength].min(agreed[Key::MaxBurstLength]) & !3,
    );
    let piece = |(data_sn, piece): (u32, &[u8])| {
        let header = Header::new(Opcode::DATA_IN)
            .with_itt(command.itt())
            .with_ttt(Tag::RESERVED)
            .with_data_sn(data_sn)
            .with_buffer_offset(data_sn * most);
        let is_last = header.buffer_offset() as usize + piece.len() == data.len();
        Pdu::new(
            if is_last { ended(header.with_flag(flag::STATUS, true)) } else { header },
            data.slice_ref(piece),
        )
    };
    (0..).zip(data.chunks(most as usize)).map(piece).collect()
}

/// A REPORT LUNS list with only the LUNs that `is_shown`, and its length put right.
pub fn lun_list(list: &[u8], mut is_shown: impl FnMut(Lun) -> bool) -> Vec<u8> {
    let entries = list
        .get(8..)
        .unwrap_or_default()
        .chunks_exact(8)
        .zip(0..number(list, 0, 4).unwrap_or(0) / 8);
    let shown = entries
        .map(|(entry, _)| entry)
        .filter(|entry| number(entry, 0, 8).is_some_and(|field| is_shown(Lun::decode(field))));
    let shown = shown.collect::<Vec<_>>().concat();
    [&u32::try_from(shown.len()).unwrap_or(0).to_be_bytes()[..], &[0; 4], &shown].concat()
}
