//! What a connection has done since the health model last asked. It is counted inline, under the
//! journal's lock, which the connection takes for each PDU anyway.

use std::time::{Duration, Instant};

use crate::net::Segments;
use crate::pdu::{Direction, Opcode, PerDirection};
use crate::scsi::{Command, Lun, Sense, Status};
use crate::trace::record::Marks;
use crate::trace::{Party, PduRecord};

/// A host that scans can name any number of LUNs. Further ones are counted from the next sample.
const MAX_LUNS: usize = 1024;
/// The first holds latencies under 1 µs, and each next one twice as long ones.
const BUCKETS: usize = 28;

/// Latencies, to within a factor of two.
#[derive(Clone, Copy, Default)]
pub struct Histogram([u32; BUCKETS]);

/// What happened on one LUN.
#[derive(Clone, Default)]
pub struct Tally {
    pub completed: u64,
    /// Those that failed through the device, rather than through what was asked of it.
    pub failed: u64,
    /// The last of them, if it had sense.
    pub failure: Option<Sense>,
    /// The rules that made it fail.
    pub failed_by: Option<Marks>,
    /// Answered with BUSY or TASK SET FULL.
    pub turned_away: u64,
    /// Requests to abort or reset.
    pub aborts: u64,
    /// The rest is of reads and writes on disks only. Other commands may rightly take long.
    pub latencies: Histogram,
    pub latency_sum: Duration,
    pub bytes: u64,
    /// Of the commands under way when each one ended.
    pub depth_sum: u64,
}

/// What a connection has done since its last sample.
#[derive(Default)]
pub struct Usage {
    pub luns: foldhash::HashMap<Lun, Tally>,
    /// How long it waited for its initiator to send or take data, and how long a rule held it.
    pub at_initiator: Duration,
    pub at_switch: Duration,
    /// The rules that last touched a command.
    pub rules: Option<Marks>,
    /// What TCP sent toward each side.
    pub segments: PerDirection<Segments>,
    /// The LUNs with a command that was overdue at the last review, and its age then.
    pub overdue: Vec<(Lun, Duration)>,
    /// Whether the target's last PDU allowed no further command.
    pub is_window_closed: bool,
    /// Whom it waits for other than the target, and since when.
    waiting: Option<(Party, Instant)>,
}

impl Histogram {
    pub fn add(&mut self, latency: Duration) {
        let bucket = (u128::BITS - latency.as_micros().leading_zeros()) as usize;
        let count = &mut self.0[bucket.min(BUCKETS - 1)];
        *count = count.saturating_add(1);
    }

    pub fn count(&self) -> u64 {
        self.0.iter().copied().map(u64::from).sum()
    }

    /// The least that this share of the latencies stays under, rounded down to a power of two.
    pub fn percentile(&self, percent: u64) -> Duration {
        let (rank, mut below) = ((self.count() * percent).div_ceil(100), 0);
        let bucket = self.0.iter().position(|count| {
            below += u64::from(*count);
            below >= rank
        });
        Duration::from_micros((1 << bucket.unwrap_or(0)) / 2)
    }
}

/// A drive without a disc and a standby controller answer NOT READY to every check, and a host may
/// ask for what a device does not have. None of that is a failure.
fn is_failure_of_device(command: &Command, sense: Sense) -> bool {
    const NOT_READY: u8 = 0x02;
    const ABORTED_COMMAND: u8 = 0x0b;
    const NO_MEDIUM: u8 = 0x3a;
    match sense.key {
        NOT_READY => (command.is_read() || command.is_write()) && sense.asc != NO_MEDIUM,
        ABORTED_COMMAND => true,
        _ => sense.is_fault_of_device() || sense == Sense::SPACE_ALLOCATION_FAILED,
    }
}

impl Tally {
    fn count_response(
        &mut self,
        pdu: &PduRecord,
        command: &Command,
        latency: Duration,
        depth: usize,
    ) {
        self.completed += 1;
        if pdu.tells_of_failure() {
            let sense = pdu.sense();
            if matches!(pdu.status(), Some(Status::BUSY | Status::TASK_SET_FULL)) {
                self.turned_away += 1;
            } else if sense
                .map_or(pdu.header.response() != 0, |it| is_failure_of_device(command, it))
            {
                self.failed += 1;
                (self.failure, self.failed_by) =
                    (sense, pdu.rules.clone().filter(|_| pdu.is_at_switch));
            }
        } else if (command.is_read() || command.is_write()) && !command.is_for_tape() {
            self.latencies.add(latency);
            self.latency_sum = self.latency_sum.saturating_add(latency);
            self.depth_sum += depth as u64 + 1;
        }
    }

    pub fn add_latencies(&mut self, other: &Self) {
        for (own, other) in self.latencies.0.iter_mut().zip(other.latencies.0) {
            *own = own.saturating_add(other);
        }
        self.latency_sum = self.latency_sum.saturating_add(other.latency_sum);
        self.bytes += other.bytes;
        self.depth_sum += other.depth_sum;
    }
}

impl Usage {
    /// `depth` is the number of tasks that are still under way.
    #[inline]
    pub(super) fn count(&mut self, pdu: &PduRecord, depth: usize) {
        let header = &pdu.header;
        match (header.opcode(), &pdu.command, pdu.latency) {
            (Opcode::SCSI_COMMAND, Some(command), _) => {
                if pdu.rules.is_some() {
                    self.rules.clone_from(&pdu.rules);
                }
                if let Some(tally) = self.tally(command.lun) {
                    tally.bytes += u64::from(header.expected_length());
                }
            }
            (Opcode::TASK_REQUEST, ..) => {
                pdu.lun().and_then(|lun| self.tally(lun)).into_iter().for_each(|it| it.aborts += 1);
            }
            (_, Some(command), Some(latency)) => {
                if let Some(tally) = self.tally(command.lun) {
                    tally.count_response(pdu, command, latency, depth);
                }
            }
            _ => {}
        }
        if pdu.direction == Direction::ToInitiator {
            self.is_window_closed = header.max_cmd_sn().precedes(header.exp_cmd_sn());
        }
    }

    fn tally(&mut self, lun: Lun) -> Option<&mut Tally> {
        (self.luns.len() < MAX_LUNS || self.luns.contains_key(&lun))
            .then(|| self.luns.entry(lun).or_default())
    }

    /// From now on it waits for this party, or with None for the target or for nobody.
    pub fn wait_for(&mut self, party: Option<Party>, now: Instant) {
        match std::mem::replace(&mut self.waiting, party.map(|party| (party, now))) {
            Some((Party::Switch, since)) => self.at_switch += now.saturating_duration_since(since),
            Some((_, since)) => self.at_initiator += now.saturating_duration_since(since),
            None => {}
        }
    }

    /// Starts the counts anew, and keeps what still holds.
    pub fn take(&mut self, now: Instant) -> Self {
        self.wait_for(self.waiting.map(|(party, _)| party), now);
        let Self { waiting, is_window_closed, .. } = *self;
        let (overdue, rules) = (self.overdue.clone(), self.rules.clone());
        std::mem::replace(
            self,
            Self { waiting, is_window_closed, overdue, rules, ..Self::default() },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_never_overstated_and_at_least_half_the_truth() {
        let mut histogram = Histogram::default();
        (1..=100).for_each(|millis| histogram.add(Duration::from_millis(millis)));
        for percent in [1, 50, 99, 100] {
            let (told, real) = (histogram.percentile(percent), Duration::from_millis(percent));
            assert!(told <= real && real <= told * 2, "{told:?} for {real:?}");
        }
    }
}
