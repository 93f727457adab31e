//! The field table. Where Wireshark has a field, the name is Wireshark's.

use std::borrow::Cow;

use Opcode as O;

use super::Type::{Address, Duration, Flag, Number, Severity, Text, Time, Word};
use super::{Field, Source, Value, View};
use crate::pdu::{
    AsyncEvent, LoginStatus, LogoutReason, LogoutResponse, Opcode, RejectReason, SnackType,
    TaskFunction, TaskResponse, ahs_segments, flag, text,
};
use crate::scsi::{self, Command, Device, Sense, Status};
use crate::trace::finding_names::finding_names;
use crate::trace::{Intake, Party, PduRecord};

fn number<'a>(value: impl Into<u64>) -> Option<Value<'a>> {
    Some(Value::Number(value.into()))
}

fn flag<'a>(value: bool) -> Option<Value<'a>> {
    Some(Value::Flag(value))
}

fn word<'a>(value: impl Into<Cow<'a, str>>) -> Option<Value<'a>> {
    Some(Value::Text(value.into()))
}

fn shown<'a>(value: impl ToString) -> Option<Value<'a>> {
    word(value.to_string())
}

/// A code's name, or its number if it has none.
fn named<'a>(name: Option<&'static str>, code: impl ToString) -> Option<Value<'a>> {
    name.map_or_else(|| shown(code), word)
}

fn numbers<'a>(values: impl Iterator<Item = u64>) -> Option<Value<'a>> {
    Some(values.collect::<Vec<_>>()).filter(|values| !values.is_empty()).map(Value::Numbers)
}

fn texts<'a>(values: impl Iterator<Item = Cow<'a, str>>) -> Option<Value<'a>> {
    Some(values.collect::<Vec<_>>()).filter(|values| !values.is_empty()).map(Value::Texts)
}

fn kind<'a>(view: &View<'a>) -> Option<Value<'a>> {
    word(view.event.map_or("pdu", |event| if event.is_finding() { "finding" } else { "event" }))
}

fn ahs(pdu: &PduRecord, wanted: u8) -> Option<&[u8]> {
    ahs_segments(pdu.ahs()).find(|(kind, _)| *kind == wanted)?.1.get(1..)
}

fn meaning(pdu: &PduRecord) -> Option<Value<'_>> {
    let h = &pdu.header;
    match h.opcode() {
        Opcode::TASK_REQUEST => shown(h.task_function()),
        Opcode::TASK_RESPONSE => shown(h.task_response()),
        Opcode::LOGIN_RESPONSE => shown(h.login_status()),
        Opcode::LOGOUT_REQUEST => shown(h.logout_reason()),
        Opcode::LOGOUT_RESPONSE => shown(h.logout_response()),
        Opcode::SNACK => shown(h.snack_type()),
        Opcode::ASYNC_MESSAGE => shown(h.async_event()),
        Opcode::REJECT => shown(h.reject_reason()),
        _ => None,
    }
}

fn meanings() -> Vec<&'static str> {
    let of = |c| {
        [
            TaskFunction(c).name(),
            TaskResponse(c).name(),
            LogoutReason(c).name(),
            LogoutResponse(c).name(),
            SnackType(c).name(),
            AsyncEvent(c).name(),
            RejectReason(c).name(),
        ]
    };
    let logins = (0..0x400).map(|code| LoginStatus(code).name());
    let mut names: Vec<_> = (0..=u8::MAX).flat_map(of).chain(logins).flatten().collect();
    names.sort_unstable();
    names.dedup();
    names
}

fn opcode_names() -> Vec<&'static str> {
    (0..64).filter_map(|code| Opcode(code).name()).collect()
}

fn status_names() -> Vec<&'static str> {
    (0..=u8::MAX).filter_map(|code| Status(code).name()).collect()
}

const ALL: &[O] = &[];
const COMMAND: &[O] = &[O::SCSI_COMMAND];
const RESPONSE: &[O] = &[O::SCSI_RESPONSE];
const DATA_IN: &[O] = &[O::DATA_IN];
const TASK: &[O] = &[O::TASK_REQUEST];
const ASYNC: &[O] = &[O::ASYNC_MESSAGE];
const LOGIN: &[O] = &[O::LOGIN_REQUEST, O::LOGIN_RESPONSE];
const TEXT: &[O] = &[O::TEXT_REQUEST, O::TEXT_RESPONSE];
#[rustfmt::skip]
const REQUESTS: &[O] = &[
    O::SCSI_COMMAND, O::NOP_OUT, O::TASK_REQUEST, O::LOGIN_REQUEST, O::TEXT_REQUEST, O::LOGOUT_REQUEST,
];
#[rustfmt::skip]
const FROM_INITIATOR: &[O] = &[
    O::SCSI_COMMAND, O::DATA_OUT, O::NOP_OUT, O::TASK_REQUEST, O::LOGIN_REQUEST, O::TEXT_REQUEST,
    O::LOGOUT_REQUEST, O::SNACK,
];
#[rustfmt::skip]
const FROM_TARGET: &[O] = &[
    O::DATA_IN, O::SCSI_RESPONSE, O::R2T, O::NOP_IN, O::TASK_RESPONSE, O::LOGIN_RESPONSE,
    O::TEXT_RESPONSE, O::LOGOUT_RESPONSE, O::ASYNC_MESSAGE, O::REJECT,
];
#[rustfmt::skip]
const WITH_TTT: &[O] = &[
    O::DATA_IN, O::DATA_OUT, O::R2T, O::NOP_OUT, O::NOP_IN, O::TEXT_REQUEST, O::TEXT_RESPONSE, O::SNACK,
];
#[rustfmt::skip]
const WITH_LUN: &[O] = &[
    O::SCSI_COMMAND, O::DATA_OUT, O::R2T, O::NOP_OUT, O::NOP_IN, O::TASK_REQUEST, O::TEXT_REQUEST,
    O::TEXT_RESPONSE, O::SNACK, O::ASYNC_MESSAGE,
];

macro_rules! table {
    ($($name:literal $kind:expr, $help:literal $source:ident($($argument:expr),*);)*) => {
        &[$(Field { name: $name, kind: $kind, help: $help, source: Source::$source($($argument),*) }),*]
    };
}

pub static FIELDS: &[Field] = table! {
    "time" Time, "When it passed, in UTC" View(|v| Some(Value::Time(v.time)));
    "kind" Word(|| vec!["pdu", "event", "finding"]), "What the record is" View(kind);
    "severity" Severity, "How much it matters" View(|v| v.severity().map(Value::Severity));
    "session" Number, "The session's number" Labels(|l| number(l.session));
    "connection" Number, "The connection's number" Labels(|l| number(l.connection));
    "from" Address, "The initiator's address" Labels(|l| Some(Value::Address(l.from)));
    "portal" Address, "The address that it connected to" Labels(|l| Some(Value::Address(l.portal)));
    "initiator" Text, "The initiator's name" Labels(|l| word(l.initiator.as_ref()?.as_str()));
    "target" Text, "The target's name" Labels(|l| word(l.target.as_ref()?.as_str()));
    "route" Text, "The route of a relayed session" Labels(|l| word(l.route.as_deref()?));
    "trunk" Text, "The trunk that it came over" Labels(|l| word(&l.trunk.as_ref()?.name));
    "observed" Flag, "Whether the switch only watches the connection" Labels(|l| flag(true).filter(|_| l.intake == Intake::Observed));
    "intercepted" Flag, "Whether the host had connected to an array" Labels(|l| flag(true).filter(|_| l.is_intercepted()));
    "path" Text, "Each switch that it passed before, over trunks" Labels(|l| texts(l.trunk.as_ref()?.path.iter().map(Cow::from)));

    "event" Text, "The name of an event or a finding" Event(|e| word(e.name));
    "finding" Word(finding_names), "The name of a finding" Event(|e| word(e.name).filter(|_| e.is_finding()));
    "side" Word(|| Party::NAMES.to_vec()), "Whose doing it is" Event(|e| word(e.party?.name()));
    "violation" Flag, "Whether that side broke the protocol" Event(|e| flag(e.is_violation()).filter(|_| e.is_finding()));
    "clause" Text, "The clause of RFC 7143" Event(|e| word(e.clause?));
    "dropped" Number, "How many records a gap stands for" Event(|e| number(e.dropped?));
    "message" Text, "What happened, in words" Event(|e| word(&e.message));

    "sender" Word(|| Party::NAMES[..2].to_vec()), "Who sent the PDU" Pdu(|p| word(Party::sender(p.direction).name()));
    "pdu" Word(opcode_names), "The opcode's name" Pdu(|p| named(p.header.opcode().name(), p.header.opcode()));
    "meaning" Word(meanings), "Its function, reason or result code, in words" Pdu(meaning);
    "lun" Number, "The logical unit, on every PDU of a task" Pdu(|p| number(p.lun()?.0));
    "latency" Duration, "From a request to this response" Pdu(|p| p.latency.map(Value::Duration));
    "rule" Text, "Each rule that touched it" Pdu(|p| texts(p.rules.as_ref()?.iter().map(Cow::from)));
    "at_switch" Flag, "The switch answered in the target's place" Pdu(|p| flag(true).filter(|_| p.is_at_switch));
    "bad_header_digest" Flag, "The header digest is wrong" Pdu(|p| flag(!p.header_intact).filter(|_| p.digests.header || !p.header_intact));
    "bad_data_digest" Flag, "The data digest is wrong" Pdu(|p| flag(!p.data_intact).filter(|_| p.digests.data || !p.data_intact));

    "iscsi.opcode" Number, "Opcode" Bits(ALL, 0, 0x3f);
    "iscsi.I" Flag, "Immediate delivery" Bits(REQUESTS, 0, 0x40);
    "iscsi.flags" Number, "The flags byte" Bytes(ALL, 1, 1);
    "iscsi.totalahslength" Number, "Length of the additional headers, in words" Bytes(ALL, 4, 1);
    "iscsi.datasegmentlength" Number, "Length of the data" Bytes(ALL, 5, 3);
    "iscsi.lun" Number, "The first two bytes of the LUN field" Bytes(WITH_LUN, 8, 2);
    "iscsi.initiatortasktag" Number, "Initiator Task Tag" Bytes(ALL, 16, 4);
    "iscsi.targettransfertag" Number, "Target Transfer Tag" Bytes(WITH_TTT, 20, 4);
    "iscsi.cmdsn" Number, "Command sequence number" Bytes(REQUESTS, 24, 4);
    "iscsi.expstatsn" Number, "The next StatSN that the initiator expects" Bytes(FROM_INITIATOR, 28, 4);
    "iscsi.statsn" Number, "Status sequence number" Bytes(FROM_TARGET, 24, 4);
    "iscsi.expcmdsn" Number, "The next CmdSN that the target expects" Bytes(FROM_TARGET, 28, 4);
    "iscsi.maxcmdsn" Number, "The last CmdSN that the target has room for" Bytes(FROM_TARGET, 32, 4);
    "iscsi.ahs.type" Number, "Type of each additional header" Pdu(|p| numbers(ahs_segments(p.ahs()).map(|(kind, _)| kind.into())));
    "iscsi.ahs.length" Number, "Length of each additional header" Pdu(|p| numbers(ahs_segments(p.ahs()).map(|(_, body)| body.len() as u64)));
    "iscsi.ahs.extended_cdb" Text, "The CDB past its 16th byte, in hex" Pdu(|p| word(hex::encode(ahs(p, 1)?)));
    "iscsi.ahs.bidir.length" Number, "Read length of a bidirectional command" Pdu(|p| number(scsi::number(ahs(p, 2)?, 0, 4)?));
    "iscsi.headerdigest32" Number, "Header digest" Pdu(|p| number(p.sent_digests[0]?));
    "iscsi.datadigest32" Number, "Data digest" Pdu(|p| number(p.sent_digests[1]?));

    "iscsi.scsicommand.F" Flag, "No unsolicited Data-Out follows" Bits(COMMAND, 1, flag::FINAL);
    "iscsi.scsicommand.R" Flag, "The command reads" Bits(COMMAND, 1, flag::READ);
    "iscsi.scsicommand.W" Flag, "The command writes" Bits(COMMAND, 1, flag::WRITE);
    "iscsi.scsicommand.attr" Number, "Task attribute" Bits(COMMAND, 1, 0x07);
    "iscsi.scsicommand.expecteddatatransferlength" Number, "Bytes that the command moves" Bytes(COMMAND, 20, 4);
    "iscsi.scsiresponse.o" Flag, "Bidirectional read overflow" Bits(RESPONSE, 1, 0x10);
    "iscsi.scsiresponse.u" Flag, "Bidirectional read underflow" Bits(RESPONSE, 1, 0x08);
    "iscsi.scsiresponse.O" Flag, "Residual overflow" Bits(RESPONSE, 1, flag::OVERFLOW);
    "iscsi.scsiresponse.U" Flag, "Residual underflow" Bits(RESPONSE, 1, flag::UNDERFLOW);
    "iscsi.scsiresponse.response" Number, "0 unless the target failed" Bytes(RESPONSE, 2, 1);
    "iscsi.scsiresponse.status" Number, "SCSI status" Pdu(|p| number(p.status()?.0));
    "iscsi.scsiresponse.snacktag" Number, "SNACK tag" Bytes(RESPONSE, 20, 4);
    "iscsi.scsiresponse.bidireadresidualcount" Number, "Bidirectional read residual" Bytes(RESPONSE, 40, 4);
    "iscsi.scsiresponse.residualcount" Number, "Residual count" Bytes(RESPONSE, 44, 4);
    "iscsi.scsiresponse.senselength" Number, "Length of the sense data" Pdu(|p| number(p.sense_segment()?.0));
    "iscsi.expdatasn" Number, "Number of Data-In and R2T PDUs sent" Bytes(&[O::SCSI_RESPONSE, O::TASK_REQUEST], 36, 4);
    "iscsi.scsidata.F" Flag, "Last PDU of a burst" Bits(&[O::DATA_IN, O::DATA_OUT], 1, flag::FINAL);
    "iscsi.scsidata.A" Flag, "The target asks for a DataACK" Bits(DATA_IN, 1, flag::ACKNOWLEDGE);
    "iscsi.scsidata.O" Flag, "Residual overflow" Bits(DATA_IN, 1, flag::OVERFLOW);
    "iscsi.scsidata.U" Flag, "Residual underflow" Bits(DATA_IN, 1, flag::UNDERFLOW);
    "iscsi.scsidata.S" Flag, "The PDU carries the status" Bits(DATA_IN, 1, flag::STATUS);
    "iscsi.scsidata.readresidualcount" Number, "Residual count" Bytes(DATA_IN, 44, 4);
    "iscsi.datasn" Number, "Data sequence number" Bytes(&[O::DATA_IN, O::DATA_OUT, O::REJECT], 36, 4);
    "iscsi.r2tsn" Number, "R2T sequence number" Bytes(&[O::R2T], 36, 4);
    "iscsi.bufferOffset" Number, "Offset in the command's data" Bytes(&[O::DATA_IN, O::DATA_OUT, O::R2T], 40, 4);
    "iscsi.desireddatalength" Number, "Bytes that the R2T asks for" Bytes(&[O::R2T], 44, 4);

    "iscsi.taskmanfun.function" Number, "Task management function" Bits(TASK, 1, 0x7f);
    "iscsi.taskmanfun.referencedtasktag" Number, "The task to abort or reassign" Bytes(TASK, 20, 4);
    "iscsi.refcmdsn" Number, "CmdSN of that task" Bytes(TASK, 32, 4);
    "iscsi.taskmanfun.response" Number, "Task management response" Bytes(&[O::TASK_RESPONSE], 2, 1);

    "iscsi.login.T" Flag, "Transit to the next stage" Bits(LOGIN, 1, flag::TRANSIT);
    "iscsi.login.C" Flag, "The text continues" Bits(LOGIN, 1, flag::CONTINUE);
    "iscsi.login.csg" Number, "Current stage" Bits(LOGIN, 1, 0x0c);
    "iscsi.login.nsg" Number, "Next stage" Bits(LOGIN, 1, 0x03);
    "iscsi.versionmax" Number, "Highest version" Bytes(LOGIN, 2, 1);
    "iscsi.versionmin" Number, "Lowest version" Bytes(&[O::LOGIN_REQUEST], 3, 1);
    "iscsi.versionactive" Number, "Version in use" Bytes(&[O::LOGIN_RESPONSE], 3, 1);
    "iscsi.isid" Text, "The initiator's part of the session ID, in hex" Pdu(|p| shown(LOGIN.contains(&p.header.opcode()).then(|| p.header.isid())?));
    "iscsi.tsih" Number, "The target's part of the session ID" Bytes(LOGIN, 14, 2);
    "iscsi.cid" Number, "Connection ID" Bytes(&[O::LOGIN_REQUEST, O::LOGOUT_REQUEST], 20, 2);
    "iscsi.login.status" Number, "Status class and detail" Bytes(&[O::LOGIN_RESPONSE], 36, 2);
    "iscsi.text.F" Flag, "Last of the exchange" Bits(TEXT, 1, flag::FINAL);
    "iscsi.text.C" Flag, "The text continues" Bits(TEXT, 1, flag::CONTINUE);
    "iscsi.keyvalue" Text, "Each key=value pair, with secrets masked" Pdu(|p| texts(text::items(p.keys()).map(String::from_utf8_lossy)));

    "iscsi.logout.reason" Number, "Logout reason" Bits(&[O::LOGOUT_REQUEST], 1, 0x7f);
    "iscsi.logout.response" Number, "Logout response" Bytes(&[O::LOGOUT_RESPONSE], 2, 1);
    "iscsi.time2wait" Number, "Seconds to wait before a new login" Bytes(&[O::LOGOUT_RESPONSE], 40, 2);
    "iscsi.time2retain" Number, "Seconds for which tasks are kept" Bytes(&[O::LOGOUT_RESPONSE], 42, 2);
    "iscsi.snack.type" Number, "SNACK type" Bits(&[O::SNACK], 1, 0x0f);
    "iscsi.snack.begrun" Number, "First number asked for" Bytes(&[O::SNACK], 40, 4);
    "iscsi.snack.runlength" Number, "How many are asked for" Bytes(&[O::SNACK], 44, 4);
    "iscsi.reject.reason" Number, "Reject reason" Bytes(&[O::REJECT], 2, 1);
    "iscsi.reject.opcode" Number, "Opcode of the rejected PDU" Pdu(|p| number(p.rejected()?.opcode().0));
    "iscsi.reject.tasktag" Number, "Task tag of the rejected PDU" Pdu(|p| number(p.rejected()?.itt().0));
    "iscsi.asyncevent" Number, "Asynchronous event" Bytes(ASYNC, 36, 1);
    "iscsi.eventvendorcode" Number, "The vendor's event code" Bytes(ASYNC, 37, 1);
    "iscsi.parameter1" Number, "First parameter of the event" Bytes(ASYNC, 38, 2);
    "iscsi.parameter2" Number, "Second parameter of the event" Bytes(ASYNC, 40, 2);
    "iscsi.parameter3" Number, "Third parameter of the event" Bytes(ASYNC, 42, 2);

    "scsi.device" Word(Device::names), "The LUN's type, once it has answered an INQUIRY" Command(|c| word(c.device?.name()));
    "scsi.op" Word(Command::names), "The command's name, on every PDU of its task" Command(|c| word(c.name()));
    "scsi.opcode" Number, "Its operation code" Command(|c| number(c.cdb.code()));
    "scsi.cdb" Text, "Its CDB, in hex" Command(|c| word(hex::encode(&c.cdb.0[..c.cdb.size()])));
    "scsi.lba" Number, "Its first block" Command(|c| number(c.extent()?.lba));
    "scsi.blocks" Number, "How many blocks it names" Command(|c| number(c.extent()?.blocks));
    "scsi.fua" Flag, "Force unit access" Command(|c| flag(c.forces_unit_access()?));
    "scsi.modifies" Flag, "True unless it is known to change nothing" Command(|c| flag(c.modifies()));
    "scsi.transfer_length" Number, "What a tape is to move: bytes, or blocks if scsi.fixed" Particulars(|p| number(p.transfer_length?));
    "scsi.fixed" Flag, "The tape is to move blocks of a fixed size" Particulars(|p| flag(p.is_fixed?));
    "scsi.space" Word(|| scsi::SPACE_UNITS.to_vec()), "What a SPACE counts" Particulars(|p| word(p.unit?));
    "scsi.count" Number, "How many filemarks, blocks or elements it names" Particulars(|p| number(p.count?));
    "scsi.reverse" Flag, "A SPACE goes towards the beginning" Particulars(|p| flag(p.is_reverse?));
    "scsi.position" Number, "Where a LOCATE goes" Particulars(|p| number(p.position?));
    "scsi.element" Number, "The first element that a changer is asked about" Particulars(|p| number(p.element?));
    "scsi.source" Number, "The element that a changer moves from" Particulars(|p| number(p.source?));
    "scsi.destination" Number, "The element that it moves to" Particulars(|p| number(p.destination?));
    "scsi.inquiry.evpd.pagecode" Number, "The VPD page that it asks for" Command(|c| number(c.cdb.0[2]).filter(|_| c.cdb.code() == 0x12 && c.cdb.0[1] & 1 != 0));
    "scsi.status" Number, "SCSI status" Pdu(|p| number(p.status()?.0));
    "scsi.result" Word(status_names), "The status in words" Pdu(|p| named(p.status()?.name(), p.status()?));
    "scsi.sense" Text, "Sense key, ASC and ASCQ, as 05/21/00" Pdu(|p| shown(p.sense()?));
    "scsi.sense_key" Word(|| Sense::KEY_NAMES.to_vec()), "The sense key in words" Pdu(|p| word(p.sense()?.key_name()));
    "scsi.sense_text" Text, "ASC and ASCQ in words" Pdu(|p| word(p.sense()?.meaning()));
    "scsi.sns.key" Number, "Sense key" Pdu(|p| number(p.sense()?.key));
    "scsi.sns.asc" Number, "Additional sense code" Pdu(|p| number(p.sense()?.asc));
    "scsi.sns.ascq" Number, "Its qualifier" Pdu(|p| number(p.sense()?.ascq));
    "scsi.sns.filemark" Flag, "A tape met a filemark" Pdu(|p| flag(p.stream_flags()?.filemark));
    "scsi.sns.eom" Flag, "A tape is at its beginning or near its end" Pdu(|p| flag(p.stream_flags()?.end_of_medium));
    "scsi.sns.ili" Flag, "A tape's record had another length than was asked for" Pdu(|p| flag(p.stream_flags()?.incorrect_length));

    "scsi.inquiry.qualifier" Number, "Peripheral qualifier; 3 if the LUN is absent" Reply(|r| number(r.peripheral()? >> 5));
    "scsi.inquiry.devtype" Number, "Device type; 0 for a disk" Reply(|r| number(r.peripheral()? & 0x1f));
    "scsi.inquiry.version" Number, "The standard that it claims" Reply(|r| number(*r.standard_inquiry()?.get(2)?));
    "scsi.inquiry.vendor_id" Text, "Vendor" Reply(|r| word(r.identification(8..16)?));
    "scsi.inquiry.product_id" Text, "Product" Reply(|r| word(r.identification(16..32)?));
    "scsi.inquiry.product_rev" Text, "Product revision" Reply(|r| word(r.identification(32..36)?));
    "scsi.inquiry.pages" Number, "Each VPD page that it has" Reply(|r| numbers(r.supported_pages()?.iter().map(|page| u64::from(*page))));
    "scsi.inquiry.serial" Text, "Serial number" Reply(|r| word(r.serial()?));
    "scsi.inquiry.designator" Text, "Each identifier of the logical unit" Reply(|r| texts(r.designators()?.into_iter().map(Cow::from)));
    "scsi_sbc.returned_lba" Number, "The last block" Reply(|r| number(r.capacity()?.0));
    "scsi_sbc.blocksize" Number, "Bytes in a block" Reply(|r| number(r.capacity()?.1));
    "scsi.thin" Flag, "The disk is thinly provisioned" Reply(|r| flag(r.capacity()?.2?));
    "scsi.reportluns.lun_list_length" Number, "Length of the LUN list" Reply(|r| number(r.luns()?.0));
    "scsi.reportluns.lun" Number, "Each LUN in the list" Reply(|r| numbers(r.luns()?.1.into_iter()));
};
