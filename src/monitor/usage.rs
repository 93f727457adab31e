//! What a connection has done since it was last sampled. It is counted inline, under the journal's
//! lock, which the connection takes for each PDU anyway.

use std::time::{Duration, Instant};

use super::counts::Sum;
use super::tally::{Finished, Tally};
use crate::net::LegSample;
use crate::pdu::{Direction, Opcode, PerDirection};
use crate::scsi::Lun;
use crate::trace::{Marks, Party, PduRecord};

/// A host that scans can name any number of LUNs. Further ones are counted in a later sample.
const MAX_LUNS: usize = 1024;

/// A LUN's oldest command, once it has waited too long.
#[derive(Clone, Copy)]
pub struct Overdue {
    pub lun: Lun,
    pub age: Duration,
    /// Whom it waits for.
    pub party: Party,
}

/// What a connection has done since its last sample.
#[derive(Default)]
pub struct Usage {
    pub luns: foldhash::HashMap<Lun, Tally>,
    /// For how long a rule held anything.
    pub held: Duration,
    held_since: Option<Instant>,
    /// The rules that last touched a PDU.
    pub rules: Option<Marks>,
    /// By the direction that each leg sends in.
    pub legs: PerDirection<LegSample>,
    /// As of the last review.
    pub overdue: Vec<Overdue>,
    /// Whether the target's last PDU allowed no further command.
    pub is_window_closed: bool,
}

impl Usage {
    /// `finished` is of the last task that got its status, and `awaited` counts those under way.
    #[inline]
    pub(super) fn count(&mut self, pdu: &PduRecord, finished: Finished, awaited: usize) {
        let header = &pdu.header;
        if pdu.rules.is_some() {
            self.rules.clone_from(&pdu.rules);
        }
        match (header.opcode(), &pdu.command) {
            (Opcode::SCSI_COMMAND, Some(command)) => {
                if let Some(tally) = self.tally(command.lun) {
                    tally.count_command(command, header.expected_length(), awaited);
                }
            }
            (Opcode::TASK_REQUEST, _) => {
                if let Some(tally) = pdu.lun().and_then(|lun| self.tally(lun)) {
                    tally.counts.add(Sum::Aborts, 1);
                }
            }
            (_, Some(command)) if pdu.latency.is_some() => {
                if let Some(tally) = self.tally(command.lun) {
                    tally.count_response(pdu, command, finished, awaited);
                }
            }
            _ => {}
        }
        if pdu.direction == Direction::ToInitiator {
            self.is_window_closed = header.max_cmd_sn().precedes(header.exp_cmd_sn());
        }
    }

    #[inline]
    fn tally(&mut self, lun: Lun) -> Option<&mut Tally> {
        (self.luns.len() < MAX_LUNS || self.luns.contains_key(&lun))
            .then(|| self.luns.entry(lun).or_default())
    }

    /// Whether a rule holds anything from now on.
    pub fn note_holding(&mut self, is_holding: bool, now: Instant) {
        let since = std::mem::replace(&mut self.held_since, is_holding.then_some(now));
        self.held += since.map_or(Duration::ZERO, |since| now.saturating_duration_since(since));
    }

    /// Starts the counts anew, and keeps what still holds. Call [`Self::settle`] on the result.
    pub fn take(&mut self, now: Instant) -> Self {
        self.note_holding(self.held_since.is_some(), now);
        self.luns.retain(|_, tally| !tally.counts.is_empty());
        let mut legs = self.legs;
        for direction in [Direction::ToInitiator, Direction::ToTarget] {
            (legs[direction].sent, legs[direction].resent) = (0, 0);
        }
        let next = Self {
            luns: self.luns.iter().map(|(lun, tally)| (*lun, tally.successor())).collect(),
            held: Duration::ZERO,
            held_since: self.held_since,
            rules: self.rules.clone(),
            legs,
            overdue: self.overdue.clone(),
            is_window_closed: self.is_window_closed,
        };
        std::mem::replace(self, next)
    }

    /// Adds a later sample of a connection that no rule touches.
    pub fn absorb(&mut self, later: Self) {
        later.luns.iter().for_each(|(lun, tally)| self.luns.entry(*lun).or_default().absorb(tally));
        for direction in [Direction::ToInitiator, Direction::ToTarget] {
            let (own, added) = (&mut self.legs[direction], later.legs[direction]);
            (own.sent, own.resent) =
                (own.sent.saturating_add(added.sent), own.resent.saturating_add(added.resent));
        }
        (self.overdue, self.is_window_closed) = (later.overdue, later.is_window_closed);
    }

    /// Completes each LUN's account of where its time went.
    pub fn settle(&mut self) {
        let quickest = self.luns.values().filter_map(Tally::mean_latency).min().unwrap_or(0);
        self.luns.values_mut().for_each(|tally| tally.settle(quickest, &self.legs));
    }
}
