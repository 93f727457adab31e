//! What the data path hands to the sinks: raw facts, nothing formatted.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::pdu::{Header, IscsiName, Opcode};
use crate::scsi::{Cdb, Lun, Sense};

/// Holds the sense data of a response or the header in a Reject.
pub const PREFIX_LEN: usize = 64;

/// What is known of a connection. The names come with its first login request.
#[derive(Clone, Debug)]
pub struct Labels {
    pub connection: u64,
    /// The number of the session's first connection.
    pub session: u64,
    pub from: SocketAddr,
    pub portal: SocketAddr,
    pub initiator: Option<IscsiName>,
    pub target: Option<IscsiName>,
    pub route: Option<String>,
}

#[derive(Clone)]
pub struct Record {
    pub time: SystemTime,
    /// None for what concerns the whole switch.
    pub labels: Option<Arc<Labels>>,
    pub body: Body,
}

#[derive(Clone)]
pub enum Body {
    Pdu(PduRecord),
    Event(Event),
}

#[derive(Clone)]
pub struct PduRecord {
    pub from_target: bool,
    pub header: Header,
    pub header_intact: bool,
    pub data_intact: bool,
    /// The SCSI command that this PDU belongs to.
    pub command: Option<Command>,
    /// For the PDU that answers a request.
    pub latency: Option<Duration>,
    pub payload: Payload,
}

#[derive(Clone, Copy)]
pub struct Command {
    pub lun: Lun,
    pub cdb: Cdb,
}

#[derive(Clone)]
pub enum Payload {
    None,
    Prefix {
        bytes: [u8; PREFIX_LEN],
        len: usize,
    },
    /// The pairs that end in this PDU, with secrets masked.
    Keys(Arc<[u8]>),
}

#[derive(Clone)]
pub struct Event {
    pub name: &'static str,
    pub severity: Severity,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Debug,
    Info,
    Warning,
}

impl Severity {
    pub fn name(self) -> &'static str {
        match self {
            Self::Debug => "debug",
            Self::Info => "info",
            Self::Warning => "warning",
        }
    }
}

impl Record {
    pub fn pdu(&self) -> Option<&PduRecord> {
        match &self.body {
            Body::Pdu(pdu) => Some(pdu),
            Body::Event(_) => None,
        }
    }

    pub fn event(&self) -> Option<&Event> {
        match &self.body {
            Body::Event(event) => Some(event),
            Body::Pdu(_) => None,
        }
    }

    /// Roughly the memory that it holds, for bounding queues.
    pub fn weight(&self) -> usize {
        size_of::<Self>()
            + match &self.body {
                Body::Pdu(PduRecord { payload: Payload::Keys(text), .. }) => text.len(),
                Body::Pdu(_) => 0,
                Body::Event(event) => event.message.len(),
            }
    }
}

impl PduRecord {
    pub fn keys(&self) -> &[u8] {
        match &self.payload {
            Payload::Keys(text) => text,
            _ => &[],
        }
    }

    pub fn prefix(&self) -> &[u8] {
        match &self.payload {
            Payload::Prefix { bytes, len } => &bytes[..*len],
            _ => &[],
        }
    }

    /// The length field that comes before sense data, and the data.
    pub fn sense_segment(&self) -> Option<(u16, &[u8])> {
        let has_sense =
            matches!(self.header.opcode(), Opcode::SCSI_RESPONSE | Opcode::ASYNC_MESSAGE);
        let (length, data) = self.prefix().split_first_chunk().filter(|_| has_sense)?;
        let length = u16::from_be_bytes(*length);
        Some((length, data.get(..length.into()).unwrap_or(data)))
    }

    pub fn sense(&self) -> Option<Sense> {
        Sense::parse(self.sense_segment()?.1)
    }
}
