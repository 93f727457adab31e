//! Fields: everything that a record can say. One table serves JSON, syslog, filters and help.

mod table;

use std::borrow::Cow;
use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use serde::{Serialize, Serializer};

use super::record::Command;
use super::{Event, Labels, PduRecord, Severity};
use crate::pdu::Opcode;
use crate::scsi::{Particulars, Reply, number};
pub use table::FIELDS;

/// What fields are read from. It borrows, so that the data path can make one for nothing.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub time: SystemTime,
    pub labels: Option<&'a Labels>,
    pub pdu: Option<&'a PduRecord>,
    pub event: Option<&'a Event>,
}

impl View<'_> {
    pub fn severity(&self) -> Option<Severity> {
        self.event.map(|event| event.severity).or_else(|| self.pdu.map(PduRecord::severity))
    }
}

/// The value of one field of a record.
#[derive(Serialize)]
#[serde(untagged)]
pub enum Value<'a> {
    Number(u64),
    Numbers(Vec<u64>),
    Flag(bool),
    #[serde(serialize_with = "in_seconds")]
    Duration(Duration),
    #[serde(serialize_with = "in_utc")]
    Time(SystemTime),
    #[serde(serialize_with = "by_name")]
    Severity(Severity),
    Address(SocketAddr),
    Text(Cow<'a, str>),
    Texts(Vec<Cow<'a, str>>),
}

fn in_seconds<S: Serializer>(time: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(time.as_secs_f64())
}

fn in_utc<S: Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_rfc3339_micros(*time))
}

fn by_name<S: Serializer>(severity: &Severity, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(severity.name())
}

/// The type of a field, which decides how a filter may compare it.
#[derive(Clone, Copy)]
pub enum Type {
    Number,
    Flag,
    Duration,
    Time,
    Severity,
    Address,
    Text,
    /// Text that is one of these words, or a code in hexadecimal.
    Word(fn() -> Vec<&'static str>),
}

impl Type {
    pub fn name(self) -> &'static str {
        match self {
            Self::Number => "number",
            Self::Flag => "flag",
            Self::Duration => "duration",
            Self::Time => "time",
            Self::Severity => "severity",
            Self::Address => "address",
            Self::Text | Self::Word(_) => "text",
        }
    }

    /// The values that can be listed.
    pub fn words(self) -> Vec<&'static str> {
        match self {
            Self::Word(words) => words(),
            Self::Severity => Severity::NAMES.to_vec(),
            _ => Vec::new(),
        }
    }
}

/// What a field is a property of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// Of the connection's initiator, and of where it leads.
    Who,
    Where,
    /// Of the task.
    Lun,
    Lba,
    /// Decided by its LUN's type, its operation and whether that modifies.
    Operation,
    Command,
    /// What kind of PDU it is.
    Kind,
    Pdu,
    /// Only of what a target sends.
    Response,
    /// Of records, but not of traffic.
    Trace,
}

/// One row of the field table: a name, a type, help, and how to read the value.
pub struct Field {
    pub name: &'static str,
    pub kind: Type,
    pub help: &'static str,
    source: Source,
}

enum Source {
    View(for<'a> fn(&View<'a>) -> Option<Value<'a>>),
    Labels(fn(&Labels) -> Option<Value<'_>>),
    Event(fn(&Event) -> Option<Value<'_>>),
    Pdu(fn(&PduRecord) -> Option<Value<'_>>),
    Command(fn(&Command) -> Option<Value<'static>>),
    /// Of the commands of tapes and changers.
    Particulars(fn(Particulars) -> Option<Value<'static>>),
    Reply(fn(Reply<'_>) -> Option<Value<'static>>),
    /// In the headers of these opcodes, or of all if none is listed: an offset and a length.
    Bytes(&'static [Opcode], usize, usize),
    /// The same, for some bits of one byte.
    Bits(&'static [Opcode], usize, u8),
}

impl Field {
    pub fn named(name: &str) -> Option<&'static Self> {
        FIELDS.iter().find(|field| field.name == name)
    }

    /// The fields that such a record can have, in order.
    pub fn all_for(view: &View<'_>) -> &'static [&'static Self] {
        const OPCODES: u8 = 64;
        static BY_OPCODE: LazyLock<Vec<Vec<&Field>>> = LazyLock::new(|| {
            let fits = |field: &Field, opcode: Opcode| match field.source {
                _ if opcode.0 == OPCODES => true,
                Source::Event(_) => false,
                Source::Reply(_) => opcode == Opcode::DATA_IN,
                Source::Bytes(opcodes, ..) | Source::Bits(opcodes, ..) => {
                    opcodes.is_empty() || opcodes.contains(&opcode)
                }
                _ => true,
            };
            (0..=OPCODES)
                .map(|code| FIELDS.iter().filter(|field| fits(field, Opcode(code))).collect())
                .collect()
        });
        &BY_OPCODE[usize::from(view.pdu.map_or(OPCODES, |pdu| pdu.header.opcode().0.min(OPCODES)))]
    }

    #[inline]
    pub fn read<'a>(&self, view: &View<'a>) -> Option<Value<'a>> {
        let header_of = |opcodes: &[Opcode]| {
            view.pdu
                .map(|pdu| &pdu.header)
                .filter(|header| opcodes.is_empty() || opcodes.contains(&header.opcode()))
        };
        match self.source {
            Source::View(read) => read(view),
            Source::Labels(read) => read(view.labels?),
            Source::Event(read) => read(view.event?),
            Source::Pdu(read) => read(view.pdu?),
            Source::Command(read) => read(view.pdu?.command.as_ref()?),
            Source::Particulars(read) => read(view.pdu?.command.as_ref()?.particulars()),
            Source::Reply(read) => read(view.pdu?.reply()?),
            Source::Bytes(opcodes, offset, len) => {
                number(&header_of(opcodes)?.0, offset, len).map(Value::Number)
            }
            Source::Bits(opcodes, offset, mask) => {
                let bits = (header_of(opcodes)?.0[offset] & mask) >> mask.trailing_zeros();
                Some(if matches!(self.kind, Type::Flag) {
                    Value::Flag(bits != 0)
                } else {
                    Value::Number(bits.into())
                })
            }
        }
    }

    pub fn scope(&self) -> Scope {
        match (self.name, &self.source) {
            ("target" | "route", _) => Scope::Where,
            (_, Source::Labels(_)) => Scope::Who,
            ("lun", _) => Scope::Lun,
            ("scsi.lba", _) => Scope::Lba,
            ("scsi.device" | "scsi.op" | "scsi.opcode" | "scsi.modifies", _) => Scope::Operation,
            (_, Source::Command(_) | Source::Particulars(_)) => Scope::Command,
            ("pdu" | "meaning" | "iscsi.opcode" | "iscsi.taskmanfun.function", _) => Scope::Kind,
            ("rule" | "at_switch", _) | (_, Source::Event(_)) => Scope::Trace,
            (name, _) if name == "latency" || name.starts_with("scsi") => Scope::Response,
            (_, Source::Bytes([first, rest @ ..], ..) | Source::Bits([first, rest @ ..], ..))
                if rest.iter().chain([first]).all(|opcode| opcode.is_from_target()) =>
            {
                Scope::Response
            }
            _ => Scope::Pdu,
        }
    }

    /// Whether only a command to a LUN of known type has it.
    pub fn needs_device_type(&self) -> bool {
        self.name == "scsi.device" || matches!(self.source, Source::Particulars(_))
    }

    /// Where it lies in the header: an offset and a length.
    fn bytes(&self) -> Option<[usize; 2]> {
        match self.source {
            Source::Bytes(_, offset, len) => Some([offset, len]),
            Source::Bits(_, offset, _) => Some([offset, 1]),
            _ => None,
        }
    }
}

impl Serialize for Field {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let described = serde_json::json!({
            "name": self.name, "type": self.kind.name(), "help": self.help, "values": self.kind.words(), "bytes": self.bytes(),
        });
        described.serialize(serializer)
    }
}
