//! What is remembered of one connection, while it lives and afterwards.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::usage::Usage;
use crate::net::savings::Savings;
use crate::pdu::Opcode;
use crate::trace::{Body, Event, Labels, Negotiated, PduRecord, Record};

const MAX_PDUS: usize = 64;
const MAX_HELD_BYTES: usize = 32 * 1024;
const MAX_EVENTS: usize = 64;

/// Only the connection's task writes it, so the lock is free unless somebody is looking.
pub type Journal = Arc<Mutex<JournalData>>;

/// A connection's counters, its login keys, and its last PDUs and events.
#[derive(Default)]
pub struct JournalData {
    pub counters: Counters,
    pub negotiated: Vec<Negotiated>,
    /// Whether a request awaits its response.
    pub is_waiting: bool,
    pub usage: Usage,
    /// If its next hop asks for a feature of the trunk.
    pub savings: Option<Arc<Savings>>,
    pdus: VecDeque<(SystemTime, PduRecord)>,
    held_bytes: usize,
    events: Vec<(SystemTime, Event)>,
}

/// Totals since the connection began.
#[derive(Clone, Copy, Default)]
pub struct Counters {
    pub pdus_from_initiator: u64,
    pub pdus_to_initiator: u64,
    pub commands: u64,
    pub completed: u64,
    pub errors: u64,
    pub bytes_written: u64,
    pub bytes_read: u64,
    pub latency_sum: Duration,
    pub latency_max: Duration,
    pub findings: u64,
    pub violations: u64,
}

impl Counters {
    pub(super) fn count_event(&mut self, event: &Event) {
        self.findings += u64::from(event.is_finding());
        self.violations += u64::from(event.is_violation());
    }

    fn count(&mut self, pdu: &PduRecord) {
        *if pdu.direction.is_from_target() {
            &mut self.pdus_to_initiator
        } else {
            &mut self.pdus_from_initiator
        } += 1;
        let data_len = pdu.header.data_len() as u64;
        match pdu.header.opcode() {
            Opcode::SCSI_COMMAND => {
                self.commands += 1;
                self.bytes_written += data_len;
            }
            Opcode::DATA_OUT => self.bytes_written += data_len,
            Opcode::DATA_IN => self.bytes_read += data_len,
            _ => {}
        }
        if let Some(latency) = pdu.latency.filter(|_| pdu.command.is_some()) {
            self.completed += 1;
            self.errors += u64::from(pdu.tells_of_failure());
            self.latency_sum = self.latency_sum.saturating_add(latency);
            self.latency_max = self.latency_max.max(latency);
        }
    }
}

impl JournalData {
    /// Of a connection of an earlier run. Its counters are not used.
    pub fn restored(
        negotiated: Vec<Negotiated>,
        records: impl Iterator<Item = (SystemTime, Body)>,
    ) -> Self {
        let mut journal = Self { negotiated, ..Self::default() };
        for (time, body) in records {
            match body {
                Body::Pdu(pdu) => journal.add_pdu(time, &pdu),
                Body::Event(event) => journal.add_event(time, &event),
            }
        }
        journal
    }

    pub(super) fn add_pdu(&mut self, time: SystemTime, pdu: &PduRecord) {
        self.counters.count(pdu);
        self.held_bytes += pdu.held_bytes();
        while (self.pdus.len() == MAX_PDUS || self.held_bytes > MAX_HELD_BYTES)
            && let Some((_, oldest)) = self.pdus.pop_front()
        {
            self.held_bytes -= oldest.held_bytes();
        }
        self.pdus.push_back((time, pdu.clone()));
    }

    /// Keeps the first events and the last: how trouble began, and how it ended.
    pub(super) fn add_event(&mut self, time: SystemTime, event: &Event) {
        if self.events.len() == MAX_EVENTS {
            self.events.remove(MAX_EVENTS / 2);
        }
        self.counters.count_event(event);
        self.events.push((time, event.clone()));
    }

    /// The last PDUs and the events, in order of time.
    pub fn records(&self, labels: &Arc<Labels>) -> Vec<Record> {
        let pdus = self.pdus.iter().map(|(time, pdu)| (*time, Body::Pdu(pdu.clone())));
        let events = self.events.iter().map(|(time, event)| (*time, Body::Event(event.clone())));
        let mut records: Vec<_> = pdus
            .chain(events)
            .map(|(time, body)| Record { time, labels: Some(labels.clone()), body })
            .collect();
        records.sort_by_key(|record| record.time);
        records
    }
}
