//! What the data path hands to the sinks: raw facts, nothing formatted.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::View;
use super::keys::masked;
use crate::net::Fingerprint;
use crate::net::trunk::Origin;
use crate::pdu::{Digests, Direction, Header, IscsiName, Opcode, Pdu, TaskResponse, flag};
pub use crate::scsi::Command;
use crate::scsi::{Cdb, DataOut, Lun, Reply, Sense, Status, StreamFlags};

/// The most of a data segment that a record keeps, unless a capture asks for all.
pub const MAX_KEPT: usize = 16 * 1024;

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
    /// Set if it came from another switch, which then also supplied `from`.
    pub trunk: Option<Arc<Trunked>>,
    pub intake: Intake,
}

/// How the switch came by a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Intake {
    /// The initiator connected to the switch.
    #[default]
    Portal,
    /// It connected to an array, whose address is then the `portal`, and the switch took over.
    Intercepted,
    /// The switch only sees its packets.
    Observed,
}

/// What is known of a connection that came from another switch over a trunk.
#[derive(Clone, Debug)]
pub struct Trunked {
    pub name: String,
    pub key: Fingerprint,
    /// The switches before this one.
    pub path: Vec<String>,
    pub origin: Option<Origin>,
    pub patience: Option<Duration>,
    pub has_backup: bool,
    pub is_accelerated: bool,
}

impl Labels {
    pub fn unnamed(id: u64, from: SocketAddr, portal: SocketAddr) -> Self {
        Self {
            connection: id,
            session: id,
            from,
            portal,
            initiator: None,
            target: None,
            route: None,
            trunk: None,
            intake: Intake::Portal,
        }
    }

    pub fn is_intercepted(&self) -> bool {
        self.intake == Intake::Intercepted
    }
}

/// One item of a trace: a PDU or an event, with its time and its connection.
#[derive(Clone)]
pub struct Record {
    pub time: SystemTime,
    /// None for what concerns the whole switch.
    pub labels: Option<Arc<Labels>>,
    pub body: Body,
}

/// What a [`Record`] is about.
#[derive(Clone)]
pub enum Body {
    Pdu(PduRecord),
    Event(Event),
}

/// What a trace keeps of one PDU.
#[derive(Clone)]
pub struct PduRecord {
    pub direction: Direction,
    /// Counts the connection's PDUs, so that a reader can tell where some are missing.
    pub number: u32,
    pub header: Header,
    pub header_intact: bool,
    pub data_intact: bool,
    pub digests: Digests,
    /// The header's and the data's, as they came.
    pub sent_digests: [Option<u32>; 2],
    /// The SCSI command that this PDU belongs to.
    pub command: Option<Command>,
    /// For the PDU that answers a request.
    pub latency: Option<Duration>,
    /// None for nearly all PDUs, which therefore cost no allocation.
    pub kept: Option<Arc<Kept>>,
    /// The rest of what a data segment may hold: blocks and ping data.
    pub user_data: Option<Arc<[u8]>>,
    pub rules: Option<Marks>,
    /// Whether the switch deals with its task alone, in the target's place.
    pub is_at_switch: bool,
}

/// The names of the rules that touched a PDU.
pub type Marks = Arc<Vec<String>>;

impl Command {
    /// Without the type of its device, which only the connection's monitor knows.
    pub fn of(pdu: &Pdu) -> Self {
        let header = pdu.header();
        let has_data =
            header.data_len() > 0 || (header.has(flag::WRITE) && header.expected_length() > 0);
        Self {
            lun: Lun::decode(header.lun().0),
            cdb: Cdb::new(&header.cdb(), pdu.extended_cdb()),
            device: None,
            data_out: if has_data { DataOut::Unread } else { DataOut::Nothing },
        }
    }
}

/// What follows the header and belongs to the protocol, with secrets masked.
#[derive(Default)]
pub struct Kept {
    pub ahs: Vec<u8>,
    pub data: Vec<u8>,
    /// The text pairs that end in this PDU.
    pub keys: Vec<u8>,
}

/// Something that happened and is not a PDU, such as a login, a finding or a change of the table.
#[derive(Clone)]
pub struct Event {
    pub name: &'static str,
    pub severity: Severity,
    pub message: String,
    /// Whose doing it is.
    pub party: Option<Party>,
    /// Of RFC 7143.
    pub clause: Option<&'static str>,
    /// For a gap in a trace: how many records are missing.
    pub dropped: Option<u64>,
}

impl Event {
    pub fn new(name: &'static str, severity: Severity, message: impl Into<String>) -> Self {
        Self { name, severity, message: message.into(), party: None, clause: None, dropped: None }
    }

    pub fn by(self, party: Party) -> Self {
        debug_assert!(
            self.severity < Severity::Notice
                || super::finding_names::finding_names().contains(&self.name)
        );
        Self { party: Some(party), ..self }
    }

    /// Whether it says what is wrong with a connection.
    pub fn is_finding(&self) -> bool {
        self.party.is_some() && self.severity >= Severity::Notice
    }

    /// Whether a party broke the protocol.
    pub fn is_violation(&self) -> bool {
        self.clause.is_some() && self.severity == Severity::Error
    }
}

/// The side that an event is attributed to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    Initiator,
    Target,
    Switch,
    Capture,
}

impl Party {
    pub const ALL: [Self; 4] = [Self::Initiator, Self::Target, Self::Switch, Self::Capture];
    pub const NAMES: &[&str] = &["initiator", "target", "switch", "capture"];

    pub fn sender(direction: Direction) -> Self {
        if direction.is_from_target() { Self::Target } else { Self::Initiator }
    }

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

/// How serious an event is, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Debug,
    Info,
    Notice,
    Warning,
    Error,
}

impl Severity {
    pub const ALL: [Self; 5] = [Self::Debug, Self::Info, Self::Notice, Self::Warning, Self::Error];
    pub const NAMES: &[&str] = &["debug", "info", "notice", "warning", "error"];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

impl Record {
    pub fn of_switch(event: Event) -> Self {
        Self { time: SystemTime::now(), labels: None, body: Body::Event(event) }
    }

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

    pub fn is_gap(&self) -> bool {
        self.event().is_some_and(|event| event.dropped.is_some())
    }

    pub fn view(&self) -> View<'_> {
        View {
            time: self.time,
            labels: self.labels.as_deref(),
            pdu: self.pdu(),
            event: self.event(),
        }
    }

    /// Roughly the memory that it holds, for bounding queues.
    pub fn weight(&self) -> usize {
        size_of::<Self>()
            + match &self.body {
                Body::Pdu(pdu) => pdu.held_bytes(),
                Body::Event(event) => event.message.len(),
            }
    }
}

impl PduRecord {
    /// What the PDU alone can say, without its data.
    pub fn bare(direction: Direction, pdu: &Pdu) -> Self {
        let [header_digest, data_digest] = pdu.sent_digests();
        Self {
            direction,
            number: 0,
            header: *pdu.header(),
            header_intact: pdu.header_intact(),
            data_intact: pdu.data_intact(),
            digests: Digests::default(),
            // The data digest of login and text PDUs is left out, since it would help to guess a
            // masked secret.
            sent_digests: [header_digest, data_digest.filter(|_| !pdu.opcode().carries_text())],
            command: None,
            latency: None,
            kept: None,
            user_data: None,
            rules: None,
            is_at_switch: false,
        }
    }

    /// All that can be said without the history of its connection.
    pub fn alone(direction: Direction, pdu: &Pdu) -> Self {
        let mut record = Self::bare(direction, pdu);
        record.command = (pdu.opcode() == Opcode::SCSI_COMMAND).then(|| Command::of(pdu));
        record.keep_protocol_data(pdu);
        if pdu.opcode().carries_text() {
            record.kept = Some(Kept { keys: masked(pdu.data()), ..Kept::default() }.into());
        }
        record
    }

    /// Keeps the AHS, and the data if it is known to be neither blocks nor text.
    pub fn keep_protocol_data(&mut self, pdu: &Pdu) {
        let is_protocol = match pdu.opcode() {
            _ if pdu.data().is_empty() || !self.header_intact => false,
            Opcode::SCSI_RESPONSE | Opcode::ASYNC_MESSAGE | Opcode::REJECT => true,
            Opcode::SCSI_COMMAND | Opcode::DATA_IN | Opcode::DATA_OUT => {
                self.command.as_ref().is_some_and(Command::moves_only_parameters)
            }
            _ => false,
        };
        if is_protocol || !pdu.ahs().is_empty() {
            // Some targets quote more than the header of what they reject.
            let most = if pdu.opcode() == Opcode::REJECT { Header::LEN } else { MAX_KEPT };
            let data =
                pdu.data().iter().take(if is_protocol { most } else { 0 }).copied().collect();
            self.kept = Some(Arc::new(Kept { ahs: pdu.ahs().to_vec(), data, keys: Vec::new() }));
        }
    }

    pub fn held_bytes(&self) -> usize {
        let kept =
            self.kept.as_ref().map_or(0, |kept| kept.ahs.len() + kept.data.len() + kept.keys.len());
        kept + self.user_data.as_ref().map_or(0, |data| data.len())
    }

    pub fn ahs(&self) -> &[u8] {
        self.kept.as_ref().map_or(&[], |kept| &kept.ahs)
    }

    pub fn keys(&self) -> &[u8] {
        self.kept.as_ref().map_or(&[], |kept| &kept.keys)
    }

    /// The start of the data segment, if it was kept.
    pub fn data(&self) -> &[u8] {
        self.kept.as_ref().map_or(&[], |kept| &kept.data)
    }

    pub fn lun(&self) -> Option<Lun> {
        let addressed =
            matches!(self.header.opcode(), Opcode::TASK_REQUEST | Opcode::ASYNC_MESSAGE);
        self.command
            .map(|command| command.lun)
            .or_else(|| addressed.then(|| Lun::decode(self.header.lun().0)))
    }

    pub fn status(&self) -> Option<Status> {
        self.header.has_scsi_status().then(|| Status(self.header.scsi_status()))
    }

    /// The length field that comes before sense data, and the data.
    pub fn sense_segment(&self) -> Option<(u16, &[u8])> {
        let has_sense =
            matches!(self.header.opcode(), Opcode::SCSI_RESPONSE | Opcode::ASYNC_MESSAGE);
        let (length, data) = self.data().split_first_chunk().filter(|_| has_sense)?;
        let length = u16::from_be_bytes(*length);
        Some((length, data.get(..length.into()).unwrap_or(data)))
    }

    pub fn sense(&self) -> Option<Sense> {
        Sense::parse(self.sense_segment()?.1)
    }

    /// Only a tape has them.
    pub fn stream_flags(&self) -> Option<StreamFlags> {
        self.command.filter(Command::is_for_tape)?;
        StreamFlags::parse(self.sense_segment()?.1)
    }

    /// Whether its status says that the command failed. A tape also uses CHECK CONDITION to tell of a
    /// short record, a filemark or the end of its data.
    #[inline]
    pub fn tells_of_failure(&self) -> bool {
        self.header.tells_of_failure() && !self.tells_where_a_tape_stopped()
    }

    fn tells_where_a_tape_stopped(&self) -> bool {
        (self.status(), self.header.response()) == (Some(Status::CHECK_CONDITION), 0)
            && self
                .command
                .zip(self.sense())
                .is_some_and(|(command, sense)| command.ends_well_with(sense))
    }

    /// The start of what a command returns.
    pub fn reply(&self) -> Option<Reply<'_>> {
        let is_first = self.header.opcode() == Opcode::DATA_IN && self.header.buffer_offset() == 0;
        Reply::to(
            &self.command.as_ref().filter(|_| is_first && self.kept.is_some())?.cdb,
            self.data(),
        )
    }

    /// The header that a Reject quotes.
    pub fn rejected(&self) -> Option<Header> {
        self.data()
            .first_chunk()
            .filter(|_| self.header.opcode() == Opcode::REJECT)
            .copied()
            .map(Header)
    }

    pub fn severity(&self) -> Severity {
        let header = &self.header;
        let failed = |is_failure| if is_failure { Severity::Warning } else { Severity::Info };
        match header.opcode() {
            _ if !self.header_intact || !self.data_intact => Severity::Error,
            Opcode::SCSI_RESPONSE if header.response() != 0 => Severity::Error,
            Opcode::SCSI_RESPONSE if header.scsi_status() != 0 => match self.sense() {
                _ if self.tells_where_a_tape_stopped() => Severity::Debug,
                Some(sense) if sense.is_fault_of_device() => Severity::Error,
                Some(sense) if sense.is_routine() => Severity::Notice,
                _ => Severity::Warning,
            },
            Opcode::REJECT => Severity::Warning,
            Opcode::LOGIN_RESPONSE => {
                failed(!header.login_status().is_success() && !header.login_status().is_redirect())
            }
            Opcode::LOGOUT_RESPONSE => failed(header.response() != 0),
            Opcode::TASK_RESPONSE if header.task_response() != TaskResponse::COMPLETE => {
                Severity::Warning
            }
            Opcode::TASK_REQUEST
            | Opcode::TASK_RESPONSE
            | Opcode::ASYNC_MESSAGE
            | Opcode::SNACK => Severity::Notice,
            Opcode::LOGIN_REQUEST
            | Opcode::LOGOUT_REQUEST
            | Opcode::TEXT_REQUEST
            | Opcode::TEXT_RESPONSE => Severity::Info,
            _ => Severity::Debug,
        }
    }
}
