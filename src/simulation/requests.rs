//! The requests that a model initiator sends, still without their tags and numbers.

use bytes::Bytes;

use super::context::Context;
use super::ledger::{BLOCK, Blocks, WriteId, pattern};
use crate::pdu::{Header, LunField, Opcode, Tag, TaskFunction, flag};

/// What a request is for, and so what its response must be checked against.
#[derive(Clone, Debug)]
pub enum Purpose {
    Read(Blocks),
    Write(Blocks, WriteId),
    /// A SCSI command that touches no blocks.
    Query,
    /// Task management, with the commands that it ends: their tags and CmdSNs.
    Abort(Vec<(Tag, u32)>),
    Ping,
    SendTargets,
    Logout,
}

/// A request, with all the data that goes with it.
#[derive(Clone)]
pub struct Request {
    pub header: Header,
    pub data: Bytes,
    pub purpose: Purpose,
}

fn lun_field(lun: u16) -> LunField {
    LunField(u64::from(lun) << 48)
}

fn command(lun: u16, cdb: &[u8], way: u8, length: u32) -> Header {
    Header::new(Opcode::SCSI_COMMAND)
        .with_flags(flag::FINAL | flag::SIMPLE | way)
        .with_lun(lun_field(lun))
        .with_cdb(cdb)
        .with_expected_length(length)
}

fn transfer(code: u8, blocks: &Blocks, way: u8) -> Header {
    let count = blocks.range.end - blocks.range.start;
    let cdb =
        [&[code, 0][..], &blocks.range.start.to_be_bytes(), &count.to_be_bytes()[1..]].concat();
    command(blocks.lun, &cdb, way, count * BLOCK)
}

impl Request {
    fn new(header: Header, purpose: Purpose) -> Self {
        Self { header, data: Bytes::new(), purpose }
    }

    pub fn read(blocks: Blocks) -> Self {
        Self::new(transfer(0x28, &blocks, flag::READ), Purpose::Read(blocks))
    }

    pub fn write(blocks: Blocks, cx: &Context) -> Self {
        let id = cx.ledger.lock().begin(blocks.clone(), false);
        let (header, data) = (transfer(0x2a, &blocks, flag::WRITE), pattern(id, &blocks));
        Self { header, data, purpose: Purpose::Write(blocks, id) }
    }

    pub fn unmap(blocks: Blocks, cx: &Context) -> Self {
        let id = cx.ledger.lock().begin(blocks.clone(), true);
        let (start, count) = (u64::from(blocks.range.start), blocks.range.end - blocks.range.start);
        let list =
            [&[0, 22, 0, 16, 0, 0, 0, 0][..], &start.to_be_bytes(), &count.to_be_bytes(), &[0; 4]];
        let header = command(blocks.lun, &[0x42, 0, 0, 0, 0, 0, 0, 0, 24], flag::WRITE, 24);
        Self { header, data: list.concat().into(), purpose: Purpose::Write(blocks, id) }
    }

    /// TEST UNIT READY, or one of the commands whose answer a rule may change or give.
    pub fn query(lun: u16, cx: &mut Context) -> Self {
        let header = match cx.choices.below(4) {
            0 => command(lun, &[0], 0, 0),
            1 => command(lun, &[0x12, 0, 0, 0, 96], flag::READ, 96),
            2 => command(lun, &[0x1a, 0, 0x3f, 0, 200], flag::READ, 200),
            _ => command(0, &[0xa0, 0, 0, 0, 0, 0, 0, 0, 1, 0], flag::READ, 256),
        };
        Self::new(header, Purpose::Query)
    }

    pub fn abort(
        function: TaskFunction,
        lun: u16,
        task: Option<&Header>,
        ends: Vec<(Tag, u32)>,
    ) -> Self {
        let header = Header::new(Opcode::TASK_REQUEST)
            .with_flags(flag::FINAL | function.0)
            .with_lun(task.map_or(lun_field(lun), Header::lun))
            .with_ttt(task.map_or(Tag::RESERVED, Header::itt))
            .with_ref_cmd_sn(task.map(Header::cmd_sn).unwrap_or_default());
        Self::new(header, Purpose::Abort(ends))
    }

    pub fn ping(len: usize) -> Self {
        let header = Header::new(Opcode::NOP_OUT).with_ttt(Tag::RESERVED);
        Self { header, data: vec![7; len].into(), purpose: Purpose::Ping }
    }

    /// The first request of a SendTargets, or the one that follows a response with this transfer tag.
    pub fn send_targets(ttt: Tag) -> Self {
        let data = Bytes::from_static(if ttt == Tag::RESERVED { b"SendTargets=\0" } else { b"" });
        Self {
            header: Header::new(Opcode::TEXT_REQUEST).with_ttt(ttt),
            data,
            purpose: Purpose::SendTargets,
        }
    }

    pub fn close_connection(cid: u16) -> Self {
        let header = Header::new(Opcode::LOGOUT_REQUEST).with_flags(flag::FINAL | 1).with_cid(cid);
        Self::new(header, Purpose::Logout)
    }
}
