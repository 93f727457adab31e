//! The field table: everything that a record can say, under the name that JSON uses. Where
//! Wireshark has a field, the name is Wireshark's.

use std::borrow::Cow;
use std::time::Duration;

use super::record::{Command, PduRecord};
use super::{Labels, Record};
use crate::pdu::{Header, Opcode, flag, text};
use crate::scsi::{Lun, Status};

pub enum Value<'a> {
    Number(u64),
    Flag(bool),
    Duration(Duration),
    Text(Cow<'a, str>),
    List(Vec<Cow<'a, str>>),
}

pub struct Field {
    pub name: &'static str,
    source: Source,
}

enum Source {
    Record(fn(&Record) -> Option<Value<'_>>),
    Labels(fn(&Labels) -> Option<Value<'_>>),
    Pdu(fn(&PduRecord) -> Option<Value<'_>>),
    Command(fn(&Command) -> Option<Value<'static>>),
    /// A header field of these opcodes.
    Number(&'static [Opcode], fn(&Header) -> u32),
    /// A bit of byte 1 in these opcodes.
    Flag(&'static [Opcode], u8),
}

impl Field {
    pub fn read<'a>(&self, record: &'a Record) -> Option<Value<'a>> {
        let header_of = |opcodes: &[Opcode]| {
            record.pdu().map(|pdu| &pdu.header).filter(|header| opcodes.contains(&header.opcode()))
        };
        match self.source {
            Source::Record(read) => read(record),
            Source::Labels(read) => read(record.labels.as_ref()?),
            Source::Pdu(read) => read(record.pdu()?),
            Source::Command(read) => read(record.pdu()?.command.as_ref()?),
            Source::Number(opcodes, read) => number(read(header_of(opcodes)?)),
            Source::Flag(opcodes, bit) => Some(Value::Flag(header_of(opcodes)?.has(bit))),
        }
    }
}

fn number<'a>(value: impl Into<u64>) -> Option<Value<'a>> {
    Some(Value::Number(value.into()))
}

fn word<'a>(value: impl Into<Cow<'a, str>>) -> Option<Value<'a>> {
    Some(Value::Text(value.into()))
}

fn shown<'a>(value: impl ToString) -> Option<Value<'a>> {
    word(value.to_string())
}

fn be16(header: &Header, offset: usize) -> u32 {
    u16::from_be_bytes([header.0[offset], header.0[offset + 1]]).into()
}

fn lun(pdu: &PduRecord) -> Option<Lun> {
    let addressed = matches!(pdu.header.opcode(), Opcode::TASK_REQUEST | Opcode::ASYNC_MESSAGE);
    pdu.command.map(|c| c.lun).or_else(|| addressed.then(|| Lun::decode(pdu.header.lun().0)))
}

fn scsi_status(pdu: &PduRecord) -> Option<u8> {
    pdu.header.has_scsi_status().then(|| pdu.header.scsi_status())
}

fn key_values(pdu: &PduRecord) -> Option<Value<'_>> {
    let pairs: Vec<_> = text::items(pdu.keys()).map(String::from_utf8_lossy).collect();
    (!pairs.is_empty()).then_some(Value::List(pairs))
}

const COMMAND: Opcode = Opcode::SCSI_COMMAND;
const RESPONSE: Opcode = Opcode::SCSI_RESPONSE;
const DATA_IN: Opcode = Opcode::DATA_IN;
const DATA_OUT: Opcode = Opcode::DATA_OUT;
const LOGIN: &[Opcode] = &[Opcode::LOGIN_REQUEST, Opcode::LOGIN_RESPONSE];
const TEXT: &[Opcode] = &[Opcode::TEXT_REQUEST, Opcode::TEXT_RESPONSE];
#[rustfmt::skip]
const REQUESTS: &[Opcode] = &[
    Opcode::NOP_OUT, COMMAND, Opcode::TASK_REQUEST, Opcode::LOGIN_REQUEST, Opcode::TEXT_REQUEST,
    Opcode::LOGOUT_REQUEST,
];
#[rustfmt::skip]
const FROM_INITIATOR: &[Opcode] = &[
    Opcode::NOP_OUT, COMMAND, Opcode::TASK_REQUEST, Opcode::LOGIN_REQUEST, Opcode::TEXT_REQUEST,
    Opcode::LOGOUT_REQUEST, DATA_OUT, Opcode::SNACK,
];
#[rustfmt::skip]
const FROM_TARGET: &[Opcode] = &[
    Opcode::NOP_IN, RESPONSE, Opcode::TASK_RESPONSE, Opcode::LOGIN_RESPONSE, Opcode::TEXT_RESPONSE,
    DATA_IN, Opcode::LOGOUT_RESPONSE, Opcode::R2T, Opcode::ASYNC_MESSAGE, Opcode::REJECT,
];
#[rustfmt::skip]
const WITH_TTT: &[Opcode] = &[
    Opcode::NOP_OUT, Opcode::NOP_IN, Opcode::TEXT_REQUEST, Opcode::TEXT_RESPONSE, DATA_OUT, DATA_IN,
    Opcode::R2T, Opcode::SNACK,
];

macro_rules! table {
    ($($name:literal $source:ident($($argument:expr),*);)*) => {
        &[$(Field { name: $name, source: Source::$source($($argument),*) }),*]
    };
}

pub static FIELDS: &[Field] = table! {
    "time" Record(|r| shown(humantime::format_rfc3339_micros(r.time)));
    "kind" Record(|r| word(if r.pdu().is_some() { "pdu" } else { "event" }));
    "session" Labels(|l| number(l.session));
    "connection" Labels(|l| number(l.connection));
    "from" Labels(|l| shown(l.from));
    "portal" Labels(|l| shown(l.portal));
    "initiator" Labels(|l| word(l.initiator.as_ref()?.as_str()));
    "target" Labels(|l| word(l.target.as_ref()?.as_str()));
    "route" Labels(|l| word(l.route.as_deref()?));
    "event" Record(|r| word(r.event()?.name));
    "severity" Record(|r| word(r.event()?.severity.name()));
    "message" Record(|r| word(&r.event()?.message));

    "sender" Pdu(|p| word(if p.from_target { "target" } else { "initiator" }));
    "pdu" Pdu(|p| shown(p.header.opcode()));
    "lun" Pdu(|p| number(lun(p)?.0));
    "latency" Pdu(|p| p.latency.map(Value::Duration));
    "bad_header_digest" Pdu(|p| (!p.header_intact).then_some(Value::Flag(true)));
    "bad_data_digest" Pdu(|p| (!p.data_intact).then_some(Value::Flag(true)));

    "iscsi.opcode" Pdu(|p| number(p.header.opcode().0));
    "iscsi.I" Pdu(|p| REQUESTS.contains(&p.header.opcode()).then(|| Value::Flag(p.header.is_immediate())));
    "iscsi.flags" Pdu(|p| number(p.header.flags()));
    "iscsi.totalahslength" Pdu(|p| number(p.header.ahs_len() as u64 / 4));
    "iscsi.datasegmentlength" Pdu(|p| number(p.header.data_len() as u64));
    "iscsi.initiatortasktag" Pdu(|p| number(p.header.itt().0));
    "iscsi.targettransfertag" Number(WITH_TTT, |h| h.ttt().0);
    "iscsi.cmdsn" Number(REQUESTS, |h| h.cmd_sn().0);
    "iscsi.expstatsn" Number(FROM_INITIATOR, |h| h.exp_stat_sn().0);
    "iscsi.statsn" Number(FROM_TARGET, |h| h.stat_sn().0);
    "iscsi.expcmdsn" Number(FROM_TARGET, |h| h.exp_cmd_sn().0);
    "iscsi.maxcmdsn" Number(FROM_TARGET, |h| h.max_cmd_sn().0);

    "iscsi.scsicommand.F" Flag(&[COMMAND], flag::FINAL);
    "iscsi.scsicommand.R" Flag(&[COMMAND], flag::READ);
    "iscsi.scsicommand.W" Flag(&[COMMAND], flag::WRITE);
    "iscsi.scsicommand.attr" Number(&[COMMAND], |h| (h.flags() & 7).into());
    "iscsi.scsicommand.expecteddatatransferlength" Number(&[COMMAND], Header::expected_length);
    "iscsi.scsiresponse.o" Flag(&[RESPONSE], 0x10);
    "iscsi.scsiresponse.u" Flag(&[RESPONSE], 0x08);
    "iscsi.scsiresponse.O" Flag(&[RESPONSE], flag::OVERFLOW);
    "iscsi.scsiresponse.U" Flag(&[RESPONSE], flag::UNDERFLOW);
    "iscsi.scsiresponse.response" Number(&[RESPONSE], |h| h.response().into());
    "iscsi.scsiresponse.status" Pdu(|p| number(scsi_status(p)?));
    "iscsi.scsiresponse.bidireadresidualcount" Number(&[RESPONSE], Header::buffer_offset);
    "iscsi.scsiresponse.residualcount" Number(&[RESPONSE], Header::residual);
    "iscsi.scsiresponse.senselength" Pdu(|p| number(p.sense_segment()?.0));
    "iscsi.expdatasn" Number(&[RESPONSE, Opcode::TASK_REQUEST], Header::data_sn);
    "iscsi.scsidata.F" Flag(&[DATA_IN, DATA_OUT], flag::FINAL);
    "iscsi.scsidata.A" Flag(&[DATA_IN], flag::ACKNOWLEDGE);
    "iscsi.scsidata.O" Flag(&[DATA_IN], flag::OVERFLOW);
    "iscsi.scsidata.U" Flag(&[DATA_IN], flag::UNDERFLOW);
    "iscsi.scsidata.S" Flag(&[DATA_IN], flag::STATUS);
    "iscsi.scsidata.readresidualcount" Number(&[DATA_IN], Header::residual);
    "iscsi.datasn" Number(&[DATA_IN, DATA_OUT, Opcode::REJECT], Header::data_sn);
    "iscsi.r2tsn" Number(&[Opcode::R2T], Header::data_sn);
    "iscsi.bufferOffset" Number(&[DATA_IN, DATA_OUT, Opcode::R2T], Header::buffer_offset);
    "iscsi.desireddatalength" Number(&[Opcode::R2T], Header::desired_length);

    "iscsi.taskmanfun.function" Number(&[Opcode::TASK_REQUEST], |h| h.task_function().0.into());
    "iscsi.taskmanfun.referencedtasktag" Number(&[Opcode::TASK_REQUEST], |h| h.referenced_tag().0);
    "iscsi.refcmdsn" Number(&[Opcode::TASK_REQUEST], |h| h.ref_cmd_sn().0);
    "iscsi.taskmanfun.response" Number(&[Opcode::TASK_RESPONSE], |h| h.response().into());

    "iscsi.login.T" Flag(LOGIN, flag::TRANSIT);
    "iscsi.login.C" Flag(LOGIN, flag::CONTINUE);
    "iscsi.login.csg" Number(LOGIN, |h| h.current_stage().0.into());
    "iscsi.login.nsg" Number(LOGIN, |h| (h.flags() & 3).into());
    "iscsi.versionmax" Number(LOGIN, |h| h.version_max().into());
    "iscsi.versionmin" Number(&[Opcode::LOGIN_REQUEST], |h| h.version_min().into());
    "iscsi.versionactive" Number(&[Opcode::LOGIN_RESPONSE], |h| h.version_min().into());
    "iscsi.isid" Pdu(|p| shown(LOGIN.contains(&p.header.opcode()).then(|| p.header.isid())?));
    "iscsi.tsih" Number(LOGIN, |h| h.tsih().into());
    "iscsi.cid" Number(&[Opcode::LOGIN_REQUEST, Opcode::LOGOUT_REQUEST], |h| h.cid().into());
    "iscsi.login.status" Number(&[Opcode::LOGIN_RESPONSE], |h| h.login_status().0.into());
    "iscsi.text.F" Flag(TEXT, flag::FINAL);
    "iscsi.text.C" Flag(TEXT, flag::CONTINUE);
    "iscsi.keyvalue" Pdu(key_values);

    "iscsi.logout.reason" Number(&[Opcode::LOGOUT_REQUEST], |h| h.logout_reason().0.into());
    "iscsi.logout.response" Number(&[Opcode::LOGOUT_RESPONSE], |h| h.response().into());
    "iscsi.time2wait" Number(&[Opcode::LOGOUT_RESPONSE], |h| h.time2wait().into());
    "iscsi.time2retain" Number(&[Opcode::LOGOUT_RESPONSE], |h| h.time2retain().into());
    "iscsi.snack.type" Number(&[Opcode::SNACK], |h| h.snack_type().0.into());
    "iscsi.snack.begrun" Number(&[Opcode::SNACK], Header::beg_run);
    "iscsi.snack.runlength" Number(&[Opcode::SNACK], Header::run_length);
    "iscsi.reject.reason" Number(&[Opcode::REJECT], |h| h.reject_reason().0.into());
    "iscsi.asyncevent" Number(&[Opcode::ASYNC_MESSAGE], |h| h.async_event().0.into());
    "iscsi.eventvendorcode" Number(&[Opcode::ASYNC_MESSAGE], |h| h.0[37].into());
    "iscsi.parameter1" Number(&[Opcode::ASYNC_MESSAGE], |h| be16(h, 38));
    "iscsi.parameter2" Number(&[Opcode::ASYNC_MESSAGE], |h| be16(h, 40));
    "iscsi.parameter3" Number(&[Opcode::ASYNC_MESSAGE], |h| be16(h, 42));

    "scsi.op" Command(|c| word(c.cdb.name()));
    "scsi.opcode" Command(|c| number(c.cdb.code()));
    "scsi.lba" Command(|c| number(c.cdb.extent()?.lba));
    "scsi.blocks" Command(|c| number(c.cdb.extent()?.blocks));
    "scsi.modifies" Command(|c| Some(Value::Flag(c.cdb.modifies())));
    "scsi.status" Pdu(|p| number(scsi_status(p)?));
    "scsi.result" Pdu(|p| shown(Status(scsi_status(p)?)));
    "scsi.sense" Pdu(|p| shown(p.sense()?));
    "scsi.sns.key" Pdu(|p| number(p.sense()?.key));
    "scsi.sns.asc" Pdu(|p| number(p.sense()?.asc));
    "scsi.sns.ascq" Pdu(|p| number(p.sense()?.ascq));
};
