//! Follows every PDU of one connection, inline: plain state, no locks, nothing formatted.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use super::keys::{PairJoiner, masked};
use super::record::{Body, Command, PREFIX_LEN, Payload, PduRecord};
use super::{Event, Labels, Record, Tracer};
use crate::login::Observer;
use crate::pdu::{LogoutReason, LogoutResponse, Opcode, Pdu, Tag, flag};
use crate::scsi::{Cdb, Lun};

/// Far above any command window. Tasks that end without a response, as aborted ones do, stay until
/// their tag is reused or the table fills.
const MAX_TASKS: usize = 8192;

/// Written by the connection's task alone, read by the API.
#[derive(Default)]
pub struct Counters {
    pub pdus_from_initiator: AtomicU64,
    pub pdus_to_initiator: AtomicU64,
    pub commands: AtomicU64,
    pub bytes_written: AtomicU64,
    pub bytes_read: AtomicU64,
}

/// With one writer, this needs no locked instruction.
fn add(counter: &AtomicU64, amount: usize) {
    counter.store(counter.load(Relaxed).wrapping_add(amount as u64), Relaxed);
}

#[derive(Clone, Copy)]
struct Task {
    started: SystemTime,
    command: Option<Command>,
}

pub struct Watch {
    tracer: Arc<Tracer>,
    pub labels: Arc<Labels>,
    pub counters: Arc<Counters>,
    pub negotiated: Observer,
    /// Whether the target has agreed to a logout of this connection.
    pub logged_out: bool,
    logging_out: bool,
    cid: Option<u16>,
    tasks: foldhash::HashMap<Tag, Task>,
    /// The initiator's text, then the target's.
    joiners: [PairJoiner; 2],
}

impl Watch {
    pub fn new(tracer: Arc<Tracer>, labels: Labels) -> Self {
        Self {
            tracer,
            labels: Arc::new(labels),
            counters: Arc::default(),
            negotiated: Observer::default(),
            logged_out: false,
            logging_out: false,
            cid: None,
            tasks: foldhash::HashMap::default(),
            joiners: Default::default(),
        }
    }

    pub fn see(&mut self, from_target: bool, pdu: &Pdu, now: SystemTime) {
        self.count(from_target, pdu);
        let (task, answered) = self.follow_task(pdu, now);
        let keys = pdu.opcode().carries_text().then(|| self.follow_text(from_target, pdu));
        if self.tracer.is_wanted() {
            let record = PduRecord {
                from_target,
                header: *pdu.header(),
                header_intact: pdu.header_intact(),
                data_intact: pdu.data_intact(),
                command: task.and_then(|task| task.command),
                latency: task.filter(|_| answered).and_then(|t| now.duration_since(t.started).ok()),
                payload: keys
                    .map_or_else(|| prefix(pdu), |keys| Payload::Keys(masked(&keys).into())),
            };
            let labels = Some(self.labels.clone());
            self.tracer.push(Record { time: now, labels, body: Body::Pdu(record) });
        }
    }

    pub fn tell(&self, event: Event) {
        self.tracer.tell(Some(&self.labels), event);
    }

    fn count(&mut self, from_target: bool, pdu: &Pdu) {
        let counters = &*self.counters;
        add(
            if from_target { &counters.pdus_to_initiator } else { &counters.pdus_from_initiator },
            1,
        );
        let data_len = pdu.header().data_len();
        match pdu.opcode() {
            Opcode::SCSI_COMMAND => {
                add(&counters.commands, 1);
                add(&counters.bytes_written, data_len);
            }
            Opcode::DATA_OUT => add(&counters.bytes_written, data_len),
            Opcode::DATA_IN => add(&counters.bytes_read, data_len),
            Opcode::LOGOUT_REQUEST => {
                let header = pdu.header();
                self.logging_out = header.logout_reason() == LogoutReason::CLOSE_SESSION
                    || Some(header.cid()) == self.cid;
            }
            Opcode::LOGOUT_RESPONSE => {
                self.logged_out |=
                    self.logging_out && pdu.header().logout_response() == LogoutResponse::CLOSED;
            }
            Opcode::LOGIN_REQUEST => self.cid = Some(pdu.header().cid()),
            _ => {}
        }
    }

    /// The PDU's task, and whether the PDU answers it.
    fn follow_task(&mut self, pdu: &Pdu, now: SystemTime) -> (Option<Task>, bool) {
        let header = pdu.header();
        if header.itt() == Tag::RESERVED || !pdu.header_intact() {
            return (None, false);
        }
        let command = match header.opcode() {
            Opcode::SCSI_COMMAND => Some(command_of(pdu)),
            Opcode::NOP_OUT
            | Opcode::TASK_REQUEST
            | Opcode::LOGIN_REQUEST
            | Opcode::TEXT_REQUEST
            | Opcode::LOGOUT_REQUEST => None,
            opcode if opcode != Opcode::R2T && header.has_stat_sn() => {
                return (self.tasks.remove(&header.itt()), true);
            }
            _ => return (self.tasks.get(&header.itt()).copied(), false),
        };
        if self.tasks.len() >= MAX_TASKS {
            self.forget_older_half();
        }
        let task = Task { started: now, command };
        self.tasks.insert(header.itt(), task);
        (Some(task), false)
    }

    #[cold]
    fn forget_older_half(&mut self) {
        let mut starts: Vec<_> = self.tasks.values().map(|task| task.started).collect();
        let median = *starts.select_nth_unstable(MAX_TASKS / 2).1;
        self.tasks.retain(|_, task| task.started > median);
    }

    fn follow_text(&mut self, from_target: bool, pdu: &Pdu) -> Vec<u8> {
        let continues = pdu.header().has(flag::CONTINUE);
        let pairs = self.joiners[usize::from(from_target)].add(pdu.data(), continues);
        self.negotiated.hear(from_target, &pairs);
        pairs
    }
}

/// One PDU in words, without what only its connection's history could add.
pub fn summary(from_target: bool, pdu: &Pdu) -> String {
    let record = PduRecord {
        from_target,
        header: *pdu.header(),
        header_intact: pdu.header_intact(),
        data_intact: pdu.data_intact(),
        command: (pdu.opcode() == Opcode::SCSI_COMMAND).then(|| command_of(pdu)),
        latency: None,
        payload: if pdu.opcode().carries_text() {
            Payload::Keys(masked(pdu.data()).into())
        } else {
            prefix(pdu)
        },
    };
    record.to_string()
}

fn command_of(pdu: &Pdu) -> Command {
    let header = pdu.header();
    Command { lun: Lun::decode(header.lun().0), cdb: Cdb::new(&header.cdb(), pdu.extended_cdb()) }
}

/// Block data and ping data stay out of traces.
fn prefix(pdu: &Pdu) -> Payload {
    if !matches!(pdu.opcode(), Opcode::SCSI_RESPONSE | Opcode::ASYNC_MESSAGE | Opcode::REJECT) {
        return Payload::None;
    }
    let (mut bytes, len) = ([0; PREFIX_LEN], pdu.data().len().min(PREFIX_LEN));
    bytes[..len].copy_from_slice(&pdu.data()[..len]);
    Payload::Prefix { bytes, len }
}
