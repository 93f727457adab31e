//! Capture files. Reading goes packets → TCP segments → byte streams → PDUs, and then through the
//! same [`ConnectionMonitor`](crate::monitor::ConnectionMonitor) as live traffic.

mod conversation;
mod files;
mod packets;
mod reassembly;
mod recognition;
mod tunnels;
mod writer;

use std::net::SocketAddr;
use std::time::SystemTime;

use crate::monitor::{DeviceCache, duplicate_initiator};
use crate::trace::{Event, Party, Record, Severity};
use conversation::Conversation;
use packets::Segment;

pub use files::{CaptureFile, FileError};
pub use writer::CaptureWriter;

/// Past either of these, the connections that were quiet longest are given up.
const MAX_CONNECTIONS: usize = 16 * 1024;
const MAX_HELD_BYTES: usize = 64 << 20;

/// How many packets and iSCSI connections a capture held.
#[derive(Default)]
pub struct Summary {
    pub packets: u64,
    pub connections: u64,
}

#[derive(Default)]
struct Dissector {
    /// By their two addresses, the lower first.
    open: foldhash::HashMap<[SocketAddr; 2], Conversation>,
    devices: DeviceCache,
    held_bytes: usize,
    last_id: u64,
    now: Option<SystemTime>,
    records: Vec<Record>,
}

/// Passes every record of these captures to `show`, until that returns false. They are read one after
/// the other, as the files of one ring. What came before an error is shown too.
pub fn dissect(
    files: Vec<CaptureFile>,
    mut show: impl FnMut(&Record) -> bool,
) -> Result<Summary, FileError> {
    let (mut dissector, mut is_wanted, mut packets) = (Dissector::default(), true, 0);
    let mut cuts = Vec::new();
    let read = files.into_iter().try_for_each(|mut file| {
        if !is_wanted {
            return Ok(());
        }
        let (count, is_cut_short) = file.read(|segment| {
            dissector.take(&segment);
            is_wanted = dissector.records.drain(..).all(|record| show(&record));
            is_wanted
        })?;
        packets += count;
        if is_cut_short {
            let message = "the file ends in the middle of a packet";
            let event = Event::new("capture-gap", Severity::Warning, message).by(Party::Capture);
            let time = dissector.now.unwrap_or(SystemTime::UNIX_EPOCH);
            cuts.push(Record { time, ..Record::of_switch(event) });
        }
        Ok(())
    });
    dissector.give_up(usize::MAX);
    let _ = is_wanted && dissector.records.iter().chain(&cuts).all(show);
    read.map(|()| Summary { packets, connections: dissector.last_id })
}

impl Dissector {
    fn take(&mut self, segment: &Segment<'_>) {
        self.now = Some(segment.time);
        let key = [segment.from.min(segment.to), segment.from.max(segment.to)];
        if self.open.get(&key).is_some_and(|old| old.is_replaced_by(segment)) {
            self.close(&key);
        }
        if self.open.len() >= MAX_CONNECTIONS || self.held_bytes > MAX_HELD_BYTES {
            self.give_up(self.open.len().div_ceil(4));
        }
        let conversation = self.open.entry(key).or_insert_with(|| Conversation::new(key));
        self.held_bytes -= conversation.held_bytes();
        let was_named = conversation.identity().is_some();
        conversation.take(segment, &mut self.last_id);
        self.held_bytes += conversation.held_bytes();
        if !was_named && conversation.identity().is_some() {
            self.introduce(&key, segment);
        } else {
            conversation.take_records(&mut self.records);
        }
    }

    /// Relates a new login to the connections that are open.
    fn introduce(&mut self, key: &[SocketAddr; 2], segment: &Segment<'_>) {
        let Some(mut new) = self.open.remove(key) else { return };
        new.recall_devices(&self.devices);
        if let Some(identity) = new.identity().cloned() {
            let same_port =
                self.open.values().filter_map(Conversation::session).filter(|(other, _)| {
                    (&other.initiator, other.isid, &other.target)
                        == (&identity.initiator, identity.isid, &identity.target)
                        && identity.target.is_some()
                });
            for (other, monitor) in same_port {
                if identity.tsih != 0 && other.tsih == identity.tsih {
                    new.join(monitor);
                } else if identity.tsih == 0
                    && monitor.labels.portal == segment.to
                    && monitor.labels.from.ip() != segment.from.ip()
                {
                    new.tell(duplicate_initiator(segment.from, monitor.labels.from, identity.isid));
                }
            }
        }
        new.take_records(&mut self.records);
        self.open.insert(*key, new);
    }

    fn close(&mut self, key: &[SocketAddr; 2]) {
        if let Some(mut conversation) = self.open.remove(key) {
            self.held_bytes -= conversation.held_bytes();
            conversation.finish(self.now.unwrap_or(conversation.last_heard), &mut self.last_id);
            conversation.take_records(&mut self.records);
        }
    }

    fn give_up(&mut self, count: usize) {
        let mut by_age: Vec<_> = self
            .open
            .iter()
            .map(|(key, open)| (open.session().is_some(), open.last_heard, *key))
            .collect();
        by_age.sort_unstable();
        by_age.iter().take(count).for_each(|(.., key)| self.close(key));
    }
}
