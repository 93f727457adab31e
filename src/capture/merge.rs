//! Reads several captures as one, in order of time: the files of a ring, or those of two hosts or of
//! two directions.

use std::ops::Range;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::SystemTime;

use super::files::{CaptureFile, FileError};
use super::packets::Segment;

/// Further files that overlap wait for one of these to end.
const MOST_OPEN: usize = 16;
const BATCH_BYTES: usize = 256 * 1024;
const BATCH_SEGMENTS: usize = 1024;

/// Of the files that were read to their ends.
#[derive(Default)]
pub struct Totals {
    pub packets: u64,
    /// Those that end in the middle of a packet.
    pub cut_files: usize,
}

/// Segments without their payloads, each with its place in `bytes`.
#[derive(Default)]
struct Batch {
    segments: Vec<(Segment<'static>, Range<usize>)>,
    bytes: Vec<u8>,
    /// Set in a file's last.
    outcome: Option<Result<(u64, bool), FileError>>,
}

/// A file that a thread of its own is reading.
struct OpenFile {
    batches: Receiver<Batch>,
    batch: Batch,
    next: usize,
}

impl Totals {
    fn add(&mut self, (packets, is_cut_short): (u64, bool)) {
        self.packets += packets;
        self.cut_files += usize::from(is_cut_short);
    }
}

impl OpenFile {
    /// Of its next segment. None at its end.
    fn time(&mut self) -> Option<SystemTime> {
        while self.next == self.batch.segments.len() && self.batch.outcome.is_none() {
            (self.batch, self.next) = (self.batches.recv().ok()?, 0);
        }
        self.batch.segments.get(self.next).map(|(segment, _)| segment.time)
    }
}

fn send_all(mut file: CaptureFile, batches: &SyncSender<Batch>) {
    let mut batch = Batch::default();
    let outcome = file.read(|segment| {
        let start = batch.bytes.len();
        batch.bytes.extend_from_slice(segment.payload);
        batch.segments.push((Segment { payload: &[], ..segment }, start..batch.bytes.len()));
        (batch.bytes.len() < BATCH_BYTES && batch.segments.len() < BATCH_SEGMENTS)
            || batches.send(std::mem::take(&mut batch)).is_ok()
    });
    let _ = batches.send(Batch { outcome: Some(outcome), ..batch });
}

/// Calls `take` until it returns false. `files` are in order of their starts. One that is damaged does
/// not keep the others from being read, and the first error is returned.
pub fn read(
    mut files: Vec<CaptureFile>,
    mut take: impl FnMut(Segment<'_>) -> bool,
) -> (Totals, Result<(), FileError>) {
    let (mut totals, mut outcome) = (Totals::default(), Ok(()));
    if let [only] = &mut files[..] {
        let outcome = only.read(take).map(|read| totals.add(read));
        return (totals, outcome);
    }
    let (mut unopened, mut open) = (files.into_iter().peekable(), Vec::<OpenFile>::new());
    loop {
        // A file that has ended sorts first.
        let first = open.iter_mut().map(OpenFile::time).zip(0..).min();
        let is_due = |file: &CaptureFile| match first {
            Some((time, _)) => open.len() < MOST_OPEN && file.start.is_some() && file.start <= time,
            None => true,
        };
        if let Some(file) = unopened.next_if(is_due) {
            let (sender, batches) = sync_channel(2);
            std::thread::spawn(move || send_all(file, &sender));
            open.push(OpenFile { batches, batch: Batch::default(), next: 0 });
            continue;
        }
        match first {
            None => return (totals, outcome),
            Some((None, index)) => {
                let ended = open.remove(index).batch.outcome.unwrap_or(Ok((0, true)));
                outcome = outcome.and(ended.map(|read| totals.add(read)));
            }
            Some((_, index)) => {
                let OpenFile { batch, next, .. } = &mut open[index];
                let (segment, place) = batch.segments[*next].clone();
                *next += 1;
                if !take(Segment { payload: &batch.bytes[place], ..segment }) {
                    return (totals, outcome);
                }
            }
        }
    }
}
