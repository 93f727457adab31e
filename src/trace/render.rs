//! A record as one line: JSON for programs, or a summary for people.

use std::fmt::{self, Write};

use serde::ser::{Serialize, SerializeMap, Serializer};

use super::fields::{FIELDS, Value};
use super::record::{Body, PduRecord};
use super::{Labels, Record};
use crate::pdu::{Header, Opcode, SnackType, Tag, TaskFunction, flag, text};
use crate::printable::{self, Printable};
use crate::scsi::{Lun, Status};

#[derive(Clone, Copy, Debug, Default, serde::Deserialize, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    #[default]
    Json,
    Text,
}

impl Format {
    pub fn write_line(self, record: &Record, out: &mut String) {
        // Neither a String nor these values can fail to be written.
        let _ = match self {
            Self::Json => writeln!(
                out,
                "{}",
                printable::json(serde_json::to_string(record).unwrap_or_default())
            ),
            Self::Text => writeln!(out, "{}", Printable(record)),
        };
    }
}

impl Serialize for Record {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut object = serializer.serialize_map(None)?;
        for field in FIELDS {
            match field.read(self) {
                None => {}
                Some(Value::Number(number)) => object.serialize_entry(field.name, &number)?,
                Some(Value::Flag(flag)) => object.serialize_entry(field.name, &flag)?,
                Some(Value::Duration(time)) => {
                    object.serialize_entry(field.name, &time.as_secs_f64())?
                }
                Some(Value::Text(text)) => object.serialize_entry(field.name, &text)?,
                Some(Value::List(list)) => object.serialize_entry(field.name, &list)?,
            }
        }
        object.end()
    }
}

/// The connection, as the log names it.
pub(super) fn who(labels: &Labels) -> String {
    let Labels { session, from, .. } = labels;
    match (&labels.initiator, &labels.target) {
        (Some(initiator), Some(target)) => {
            format!("session {session} ({initiator} at {from} to {target})")
        }
        (Some(initiator), None) => format!("session {session} ({initiator} at {from}, discovery)"),
        (None, _) => format!("connection from {from}"),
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
            let arrow = self.pdu().map_or("--", |pdu| if pdu.from_target { "<-" } else { "->" });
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
            write!(f, " {} lun={}", command.cdb.name(), command.lun.0)?;
            if let Some(extent) = command.cdb.extent() {
                write!(f, " lba={} blocks={}", extent.lba, extent.blocks)?;
            }
        }
        particulars(self, f)?;
        if let Some(sense) = self.sense() {
            write!(f, " sense={sense}")?;
        }
        numbering(header, f)?;
        if let Some(latency) = self.latency {
            write!(f, " latency={latency:.1?}")?;
        }
        for (intact, part) in [(self.header_intact, "HEADER"), (self.data_intact, "DATA")] {
            if !intact {
                write!(f, " BAD {part} DIGEST")?;
            }
        }
        text::items(self.keys())
            .try_for_each(|pair| write!(f, " {}", String::from_utf8_lossy(pair)))
    }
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
            let rejected = pdu.prefix().first_chunk().copied().map(Header);
            rejected.map_or(Ok(()), |r| write!(f, " of {} task={:#x}", r.opcode(), r.itt().0))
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
