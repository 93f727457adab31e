//! A record as one line: JSON for programs, or a summary for people.

use std::fmt;

use serde::ser::{Serialize, SerializeMap, Serializer};

use super::record::{Body, PduRecord};
use super::{Field, Labels, Record};
use crate::pdu::{Direction, Header, Opcode, Pdu, SnackType, Tag, TaskFunction, flag, text};
use crate::printable::{self, Printable};
use crate::scsi::{Lun, Particulars, Reply, Status};

/// The form in which a record is written as a line.
#[derive(Clone, Copy, Debug)]
pub enum Format {
    Json,
    /// JSON with the keys of [`Detailed`].
    Detailed,
    Text,
}

impl Format {
    pub fn write_line(self, record: &Record, out: &mut Vec<u8>) {
        // Neither a Vec nor these values can fail to be written.
        let start = out.len();
        let _ = match self {
            Self::Json => write_json(record, out).is_ok(),
            Self::Detailed => serde_json::to_writer(&mut *out, &Detailed(record)).is_ok(),
            Self::Text => std::io::Write::write_fmt(out, format_args!("{record}")).is_ok(),
        };
        if !printable::is_plain(&out[start..]) {
            let line = String::from_utf8_lossy(&out.split_off(start)).into_owned();
            let escaped = if matches!(self, Self::Text) {
                Printable(line).to_string()
            } else {
                printable::json(line)
            };
            out.extend(escaped.as_bytes());
        }
        out.push(b'\n');
    }
}

/// As [`Serialize`] would, but without scanning the names for what to escape.
fn write_json(record: &Record, out: &mut Vec<u8>) -> serde_json::Result<()> {
    let (view, mut opener) = (record.view(), &b"{\""[..]);
    for field in Field::all_for(&view) {
        let Some(value) = field.read(&view) else { continue };
        out.extend_from_slice(std::mem::replace(&mut opener, b",\""));
        out.extend_from_slice(field.name.as_bytes());
        out.extend_from_slice(b"\":");
        serde_json::to_writer(&mut *out, &value)?;
    }
    out.push(b'}');
    Ok(())
}

fn serialize_fields<M: SerializeMap>(record: &Record, object: &mut M) -> Result<(), M::Error> {
    let view = record.view();
    Field::all_for(&view).iter().try_for_each(|field| {
        field.read(&view).map_or(Ok(()), |value| object.serialize_entry(field.name, &value))
    })
}

impl Serialize for Record {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut object = serializer.serialize_map(None)?;
        serialize_fields(self, &mut object)?;
        object.end()
    }
}

/// A record with two more keys: `summary`, in words, and `raw`, the bytes that were kept, in hex.
pub struct Detailed<'a>(pub &'a Record);

impl Serialize for Detailed<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut object = serializer.serialize_map(None)?;
        serialize_fields(self.0, &mut object)?;
        object.serialize_entry("summary", &Printable(Words(self.0)).to_string())?;
        if let Some(pdu) = self.0.pdu() {
            object.serialize_entry(
                "raw",
                &hex::encode([&pdu.header.0, pdu.ahs(), pdu.data()].concat()),
            )?;
        }
        object.end()
    }
}

/// What a record says, without when and of whom.
pub struct Words<'a>(pub &'a Record);

impl fmt::Display for Words<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0.body {
            Body::Pdu(pdu) => pdu.fmt(f),
            Body::Event(event) => f.write_str(&event.message),
        }
    }
}

/// One PDU in words, without what only its connection's history could add.
pub fn summary(direction: Direction, pdu: &Pdu) -> String {
    PduRecord::alone(direction, pdu).to_string()
}

/// The connection, as the log names it.
pub fn who(labels: &Labels) -> String {
    let Labels { session, from, .. } = labels;
    let observed = if labels.intake == super::Intake::Observed { "observed " } else { "" };
    match (&labels.initiator, &labels.target) {
        (Some(initiator), Some(target)) => {
            format!("{observed}session {session} ({initiator} at {from} to {target})")
        }
        (Some(initiator), None) => {
            format!("{observed}session {session} ({initiator} at {from}, discovery)")
        }
        (None, _) => format!("{observed}connection from {from}"),
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = humantime::format_rfc3339_micros(self.time).to_string();
        f.write_str(time.split_once('T').map_or("", |(_, clock)| clock.trim_end_matches('Z')))?;
        if let Some(labels) = &self.labels {
            write!(f, " #{}", labels.session)?;
            if labels.connection != labels.session {
                write!(f, "/{}", labels.connection)?;
            }
            if labels.intake == super::Intake::Observed {
                f.write_str(" (observed)")?;
            }
            let arrow = self
                .pdu()
                .map_or("--", |pdu| if pdu.direction.is_from_target() { "<-" } else { "->" });
            match (&labels.initiator, &labels.target) {
                (Some(initiator), Some(target)) => write!(f, " {initiator} {arrow} {target}"),
                (Some(initiator), None) => write!(f, " {initiator} {arrow} discovery"),
                (None, _) => write!(f, " {} {arrow} {}", labels.from, labels.portal),
            }?;
        }
        match &self.body {
            Body::Pdu(pdu) => write!(f, "  {pdu}"),
            Body::Event(event) => write!(f, "  [{}] {}", event.severity.name(), event.message),
        }
    }
}

impl fmt::Display for PduRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let header = &self.header;
        match header.opcode().name() {
            Some(name) => f.write_str(name),
            None => write!(f, "Opcode {}", header.opcode()),
        }?;
        if let Some(command) = &self.command {
            write!(f, " {} lun={}", command.name(), command.lun.0)?;
            if let Some(extent) = command.extent() {
                write!(f, " lba={} blocks={}", extent.lba, extent.blocks)?;
            }
            in_place_of_blocks(&command.particulars(), f)?;
        }
        particulars(self, f)?;
        if let Some(sense) = self.sense() {
            write!(f, " sense={sense} ({}: {})", sense.key_name(), sense.meaning())?;
        }
        if let Some(flags) = self.stream_flags() {
            let named = [
                (flags.filemark, "FILEMARK"),
                (flags.end_of_medium, "EOM"),
                (flags.incorrect_length, "ILI"),
            ];
            named
                .iter()
                .filter(|(is_set, _)| *is_set)
                .try_for_each(|(_, name)| write!(f, " {name}"))?;
        }
        self.reply().map_or(Ok(()), |reply| device_data(reply, f))?;
        numbering(header, f)?;
        if let Some(latency) = self.latency {
            write!(f, " latency={latency:.1?}")?;
        }
        for (intact, part) in [(self.header_intact, "HEADER"), (self.data_intact, "DATA")] {
            if !intact {
                write!(f, " BAD {part} DIGEST")?;
            }
        }
        self.rules.as_ref().map_or(Ok(()), |rules| write!(f, " rule={}", rules.join(",")))?;
        text::items(self.keys())
            .try_for_each(|pair| write!(f, " {}", String::from_utf8_lossy(pair)))
    }
}

/// What the command of a tape or a changer names.
fn in_place_of_blocks(named: &Particulars, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    named.unit.map_or(Ok(()), |unit| write!(f, " space={unit}"))?;
    for (name, value) in [
        ("transfer", named.transfer_length),
        ("position", named.position),
        ("element", named.element),
        ("count", named.count),
        ("source", named.source),
        ("destination", named.destination),
    ] {
        value.map_or(Ok(()), |value| write!(f, " {name}={value}"))?;
    }
    for (word, is_set) in [(" fixed", named.is_fixed), (" reverse", named.is_reverse)] {
        f.write_str(if is_set == Some(true) { word } else { "" })?;
    }
    Ok(())
}

/// What only this opcode has to say.
fn particulars(pdu: &PduRecord, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let h = &pdu.header;
    match h.opcode() {
        Opcode::SCSI_COMMAND => write!(f, " expected={}", h.expected_length()),
        Opcode::DATA_IN | Opcode::DATA_OUT => {
            write!(f, " datasn={} offset={}", h.data_sn(), h.buffer_offset())?;
            f.write_str(if h.is_final() { " final" } else { "" })
        }
        Opcode::R2T => {
            write!(
                f,
                " r2tsn={} offset={} desired={}",
                h.data_sn(),
                h.buffer_offset(),
                h.desired_length()
            )
        }
        Opcode::TASK_REQUEST => {
            write!(f, " {} lun={}", h.task_function(), Lun::decode(h.lun().0).0)?;
            match h.task_function() {
                TaskFunction::ABORT_TASK | TaskFunction::TASK_REASSIGN => {
                    write!(f, " task={:#x} refcmdsn={}", h.referenced_tag().0, h.ref_cmd_sn().0)
                }
                _ => Ok(()),
            }
        }
        Opcode::TASK_RESPONSE => write!(f, " ({})", h.task_response()),
        Opcode::LOGIN_RESPONSE if !h.login_status().is_success() => {
            write!(f, " ({}) status={:#06x}", h.login_status(), h.login_status().0)
        }
        Opcode::LOGIN_REQUEST | Opcode::LOGIN_RESPONSE => {
            write!(f, " ({}", h.current_stage())?;
            h.transit().map_or(Ok(()), |next| write!(f, " to {next}"))?;
            write!(f, ") isid={} tsih={}", h.isid(), h.tsih())
        }
        Opcode::LOGOUT_REQUEST => write!(f, " ({}) cid={}", h.logout_reason(), h.cid()),
        Opcode::LOGOUT_RESPONSE => write!(f, " ({})", h.logout_response()),
        Opcode::SNACK if h.snack_type() == SnackType::DATA_ACK => {
            write!(f, " (DataACK) next={}", h.beg_run())
        }
        Opcode::SNACK => {
            write!(f, " ({}) begrun={} runlength={}", h.snack_type(), h.beg_run(), h.run_length())
        }
        Opcode::ASYNC_MESSAGE => write!(f, " ({})", h.async_event()),
        Opcode::REJECT => {
            write!(f, " ({})", h.reject_reason())?;
            pdu.rejected().map_or(Ok(()), |r| write!(f, " of {} task={:#x}", r.opcode(), r.itt().0))
        }
        _ => Ok(()),
    }?;
    if h.opcode().carries_text() && h.has(flag::CONTINUE) {
        f.write_str(" continued")?;
    }
    if h.opcode() == Opcode::SCSI_RESPONSE && h.response() != 0 {
        write!(f, " TARGET FAILURE response={:#04x}", h.response())?;
    } else if h.has_scsi_status() {
        write!(f, " {}", Status(h.scsi_status()))?;
        for (bit, name) in [(flag::OVERFLOW, "overflow"), (flag::UNDERFLOW, "underflow")] {
            if h.has(bit) {
                write!(f, " {name}={}", h.residual())?;
            }
        }
    }
    Ok(())
}

fn device_data(reply: Reply<'_>, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    if reply.peripheral().is_some_and(|byte| byte >> 5 == 3) {
        return f.write_str(" (no such LUN)");
    }
    if let (Some(vendor), Some(product)) =
        (reply.identification(8..16), reply.identification(16..32))
    {
        write!(f, " ({vendor} {product})")?;
    }
    reply.serial().map_or(Ok(()), |serial| write!(f, " serial={serial}"))?;
    reply.designators().iter().flatten().try_for_each(|name| write!(f, " id={name}"))?;
    reply.capacity().map_or(Ok(()), |(last, size, _)| {
        write!(f, " ({} blocks of {size} bytes)", u128::from(last) + 1)
    })?;
    reply.luns().map_or(Ok(()), |(_, luns)| write!(f, " luns={luns:?}"))
}

fn numbering(h: &Header, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    use Opcode as O;
    if h.itt() != Tag::RESERVED {
        write!(f, " itt={:#x}", h.itt().0)?;
    }
    let has_ttt = matches!(
        h.opcode(),
        O::R2T | O::DATA_OUT | O::NOP_IN | O::NOP_OUT | O::TEXT_REQUEST | O::TEXT_RESPONSE
    );
    if has_ttt && h.ttt() != Tag::RESERVED {
        write!(f, " ttt={:#x}", h.ttt().0)?;
    }
    if h.has_stat_sn() {
        write!(f, " statsn={} window={}..{}", h.stat_sn().0, h.exp_cmd_sn().0, h.max_cmd_sn().0)?;
    } else if !matches!(h.opcode(), O::DATA_IN | O::DATA_OUT | O::SNACK) {
        write!(f, " cmdsn={}{}", h.cmd_sn().0, if h.is_immediate() { " immediate" } else { "" })?;
    }
    match h.data_len() {
        0 => Ok(()),
        len => write!(f, " length={len}"),
    }
}
