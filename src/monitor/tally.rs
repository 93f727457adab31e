//! What one connection has done on one LUN.

use super::counts::{Counts, Spread, Sum, nanos};
use super::waits::Waited;
use crate::net::LegSample;
use crate::pdu::{Direction, PerDirection, flag};
use crate::scsi::{Command, Extent, Sense, Status};
use crate::trace::{Marks, PduRecord};

/// A host runs several streams at once, so a command is sequential if it continues any of this many.
const STREAMS: usize = 8;
/// The page of most hosts and the physical block of most disks.
const ALIGNMENT: u64 = 4096;

/// One LUN's counts since the last sample.
#[derive(Clone, Default)]
pub struct Tally {
    pub counts: Counts,
    pub of_device: Failures,
    /// Those that the switch answered itself, and the rules that last made it.
    pub injected: Failures,
    pub injected_by: Option<Marks>,
    /// The sums of these parts of [`Waited`], until [`Self::settle`] books them.
    behind_host: u64,
    round_trips: u64,
    pattern: Pattern,
}

/// A command that has its status.
#[derive(Clone, Copy, Default)]
pub(super) struct Finished {
    /// What it expected to move.
    pub bytes: u32,
    pub waited: Waited,
    /// Whether its latency can be trusted.
    pub is_timed: bool,
}

/// The commands that did not succeed.
#[derive(Clone, Copy, Default)]
pub struct Failures {
    pub failed: u64,
    pub turned_away: u64,
    /// What the last one failed with, if it had sense.
    pub last: Option<Sense>,
}

/// What outlasts a sample.
#[derive(Clone, Copy, Default)]
struct Pattern {
    /// The block after each of the last commands. 0 for none.
    stream_ends: [u64; STREAMS],
    oldest_stream: usize,
    under_way: u32,
}

/// A drive without a disc answers NOT READY to every check, and a controller that is on standby or
/// taking over does so to every command. A host may ask for what a device does not have. None of that
/// is a failure, and nor is what a policy refuses.
fn is_failure_of_device(command: &Command, sense: Sense, is_at_switch: bool) -> bool {
    const NOT_READY: u8 = 0x02;
    const ILLEGAL_REQUEST: u8 = 0x05;
    const DATA_PROTECT: u8 = 0x07;
    const ABORTED_COMMAND: u8 = 0x0b;
    let moves_blocks = command.is_read() || command.is_write();
    match (sense.key, sense.asc, sense.ascq) {
        (NOT_READY, 0x3a, _) | (NOT_READY, 0x04, 0x0a | 0x0b) => false,
        (NOT_READY, ..) => moves_blocks,
        // The LUN has gone, or has turned read-only, under a host that is using it.
        (ILLEGAL_REQUEST, 0x25, _) | (DATA_PROTECT, 0x27, 0) => moves_blocks && !is_at_switch,
        (ABORTED_COMMAND, ..) => true,
        _ => sense.is_fault_of_device() || sense == Sense::SPACE_ALLOCATION_FAILED,
    }
}

impl Pattern {
    #[inline]
    fn is_continued_by(&mut self, Extent { lba, blocks }: Extent) -> bool {
        let continued = self.stream_ends.iter().position(|end| *end == lba && lba > 0);
        self.stream_ends[continued.unwrap_or(self.oldest_stream)] = lba.wrapping_add(blocks);
        self.oldest_stream = (self.oldest_stream + usize::from(continued.is_none())) % STREAMS;
        continued.is_some()
    }
}

impl Tally {
    /// `awaited` is the number of the connection's tasks, with this one.
    #[inline]
    pub(super) fn count_command(&mut self, command: &Command, bytes: u32, awaited: usize) {
        // An aborted command has no response to take it off the count.
        let most = u32::try_from(awaited).unwrap_or(u32::MAX);
        self.pattern.under_way = most.min(self.pattern.under_way.saturating_add(1));
        let sizes = match command {
            _ if command.is_read() => Spread::ReadSizes,
            _ if command.is_write() => Spread::WriteSizes,
            _ => return,
        };
        self.counts.count_by_doubling(sizes, bytes.div_ceil(512));
        self.counts.count_by_doubling(Spread::Depths, self.pattern.under_way);
        let Some(extent) = command.extent() else {
            return self.counts.add(Sum::Sequential, command.is_for_tape().into());
        };
        self.counts.add(Sum::Sequential, self.pattern.is_continued_by(extent).into());
        let block = u32::try_from(extent.blocks).ok().and_then(|blocks| bytes.checked_div(blocks));
        let start = extent.lba.wrapping_mul(block.unwrap_or(0).into());
        self.counts.add(Sum::Misaligned, ((start | u64::from(bytes)) % ALIGNMENT != 0).into());
    }

    /// `awaited` counts the tasks that are left.
    #[inline]
    pub(super) fn count_response(
        &mut self,
        pdu: &PduRecord,
        command: &Command,
        Finished { bytes, waited, is_timed }: Finished,
        awaited: usize,
    ) {
        self.pattern.under_way = self.pattern.under_way.saturating_sub(1);
        let (commands, moved) = match command {
            _ if command.is_read() => (Sum::Reads, Some(Sum::BytesRead)),
            _ if command.is_write() => (Sum::Writes, Some(Sum::BytesWritten)),
            _ => (Sum::Others, None),
        };
        self.counts.add(commands, 1);
        if pdu.tells_of_failure() {
            return self.count_failure(pdu, command);
        }
        let Some(moved) = moved else { return };
        let unmoved = if pdu.header.has(flag::UNDERFLOW) { pdu.header.residual() } else { 0 };
        self.counts.add(moved, bytes.saturating_sub(unmoved).into());
        if is_timed && !command.is_for_tape() {
            self.counts.count_latency(pdu.latency.map_or(0, nanos));
            self.counts.add(Sum::Depth, awaited as u64 + 1);
            self.counts.add(Sum::AtSwitch, waited.at_switch);
            self.counts.add(Sum::AtHost, waited.for_data);
            self.behind_host = self.behind_host.saturating_add(waited.behind_host);
            self.round_trips += waited.round_trips;
        }
    }

    #[cold]
    fn count_failure(&mut self, pdu: &PduRecord, command: &Command) {
        let (sense, rules) = (pdu.sense(), pdu.rules.as_ref().filter(|_| pdu.is_at_switch));
        let failures = if rules.is_some() { &mut self.injected } else { &mut self.of_device };
        if matches!(pdu.status(), Some(Status::BUSY | Status::TASK_SET_FULL)) {
            self.counts.add(Sum::TurnedAway, 1);
            failures.turned_away += 1;
        } else if sense.map_or(pdu.header.response() != 0, |it| {
            is_failure_of_device(command, it, pdu.is_at_switch)
        }) {
            self.counts.add(Sum::Failed, 1);
            (failures.failed, failures.last) = (failures.failed + 1, sense);
        } else {
            return;
        }
        self.injected_by = rules.cloned().or(self.injected_by.take());
    }

    /// An empty one that goes on where this one stops.
    pub(super) fn successor(&self) -> Self {
        Self { pattern: self.pattern, ..Self::default() }
    }

    /// Adds a later one. Both must have been settled.
    pub(super) fn absorb(&mut self, later: &Self) {
        self.counts.merge(&later.counts);
        let (own, added) = (&mut self.of_device, later.of_device);
        own.failed += added.failed;
        own.turned_away += added.turned_away;
        own.last = added.last.or(own.last);
    }

    /// In nanoseconds.
    pub(super) fn mean_latency(&self) -> Option<u64> {
        self.counts.get(Sum::Latency).checked_div(self.counts.timed())
    }

    /// Books the time that only the whole connection can explain. A host that holds its connection up
    /// delays every LUN alike, so by no more than `quickest`, the lowest mean latency among them.
    pub(super) fn settle(&mut self, quickest: u64, legs: &PerDirection<LegSample>) {
        let (timed, counts) = (self.counts.timed(), &mut self.counts);
        let (host, hop) = (legs[Direction::ToInitiator], legs[Direction::ToTarget]);
        let [host_trip, hop_trip] = [host, hop].map(|leg| nanos(leg.round_trip));
        let for_data = counts.get(Sum::AtHost);
        let to_host = for_data.min(host_trip.saturating_mul(self.round_trips));
        let behind_host = self.behind_host.min(quickest.saturating_mul(timed));
        let upstream = [for_data, behind_host, counts.get(Sum::AtSwitch)]
            .into_iter()
            .fold(counts.get(Sum::Latency), u64::saturating_sub);
        counts.set(Sum::AtHost, (for_data - to_host).saturating_add(behind_host));
        counts.set(Sum::InHostNetwork, to_host);
        counts.set(
            Sum::InHopNetwork,
            upstream.min(hop_trip.saturating_mul(timed + self.round_trips)),
        );
        counts.set(Sum::HostRoundTrip, host_trip.saturating_mul(timed));
        counts.set(Sum::HopRoundTrip, hop_trip.saturating_mul(timed));
    }
}
