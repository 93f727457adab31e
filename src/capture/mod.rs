//! Captured traffic, from files or from a live interface. Reading goes packets → TCP segments → byte
//! streams → PDUs, and then through the same [`ConnectionMonitor`] as relayed traffic.
//!
//! What a capture lacks, repeats or has out of order must never become a peer's fault. So whenever PDUs
//! may have passed unseen, the monitor forgets what it would have concluded from the earlier ones.

mod clock;
mod conversation;
mod dissector;
mod files;
mod merge;
mod packets;
mod reader;
mod reassembly;
mod recognition;
pub mod tap;
mod tcp_trouble;
mod tunnels;
mod writer;

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use crate::monitor::{ConnectionMonitor, Observed};
use crate::net::ISCSI_PORT;
use crate::trace::{Event, Intake, Labels, Party, Record, Severity};
use clock::Clock;

pub use dissector::Dissector;
pub use files::{CaptureFile, FileError};
pub use writer::CaptureWriter;

/// In the capture's own time.
const FORGET_EVERY: Duration = Duration::from_secs(10);

/// How many packets and iSCSI connections a capture held.
#[derive(Default)]
pub struct Summary {
    pub packets: u64,
    pub connections: u64,
}

/// What reading a capture gives, in order.
pub enum Found<'a> {
    /// A packet is about to be read, at this time of a clock that never goes back.
    Time(SystemTime),
    Connection(&'a Observed),
    Record(&'a Record),
}

/// Passes all that these captures hold to `show`, until that returns false. Files that overlap in time
/// are merged. What came before an error is shown too.
pub fn dissect(
    files: Vec<CaptureFile>,
    intake: Intake,
    mut show: impl FnMut(Found<'_>) -> bool,
) -> Result<Summary, FileError> {
    let connections = Rc::new(Cell::new(0));
    let counted = connections.clone();
    let monitors = move |from, portal| {
        counted.update(|count| count + 1);
        ConnectionMonitor::of_capture(Labels {
            intake,
            ..Labels::unnamed(counted.get(), from, portal)
        })
    };
    let mut dissector = Dissector::new(&[ISCSI_PORT], Box::new(monitors));
    let (mut is_wanted, mut last_forgotten) = (true, SystemTime::UNIX_EPOCH);
    let mut clock = Clock::default();
    let (totals, read) = merge::read(files, |segment| {
        let time = clock.read(segment.time);
        show(Found::Time(time));
        dissector.take(&segment);
        if time > last_forgotten + FORGET_EVERY {
            last_forgotten = time;
            dissector.forget_old(segment.time);
        }
        is_wanted = pass_on(&mut dissector, &mut show);
        is_wanted
    });
    dissector.finish(|dissector| {
        is_wanted = is_wanted && pass_on(dissector, &mut show);
        is_wanted
    });
    let message = "the file ends in the middle of a packet";
    let event = Event::new("capture-gap", Severity::Warning, message).by(Party::Capture);
    let cut = Record {
        time: dissector.now.unwrap_or(SystemTime::UNIX_EPOCH),
        ..Record::of_switch(event)
    };
    dissector.records.extend(std::iter::repeat_n(cut, totals.cut_files));
    let _ = is_wanted && pass_on(&mut dissector, &mut show);
    read.map(|()| Summary { packets: totals.packets, connections: connections.get() })
}

fn pass_on(dissector: &mut Dissector, show: &mut impl FnMut(Found<'_>) -> bool) -> bool {
    dissector.changed.drain(..).all(|changed| show(Found::Connection(&changed)))
        && dissector.records.drain(..).all(|record| show(Found::Record(&record)))
}
