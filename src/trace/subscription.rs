//! One reader's queue of records. When it fills, PDUs are dropped before events are, and the reader
//! is told how many it lost.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Body, Event, Record, Severity};

const PDU_BYTES: usize = 16 << 20;
const USER_DATA_BYTES: usize = 128 << 20;
/// The room that only events may use.
const EVENT_BYTES: usize = 2 << 20;
const BATCH_RECORDS: usize = 256;

/// Which records a subscriber wants, and whether it wants user data in them.
pub struct Interest {
    pub wants: Box<dyn Fn(&Record) -> bool + Send + Sync>,
    /// Whether blocks and ping data are wanted too.
    pub user_data: bool,
}

/// The queue that the tracer fills and a [`Subscription`] reads.
pub(super) struct Channel {
    pub interest: Interest,
    queue: Mutex<Queue>,
    filled: Notify,
}

#[derive(Default)]
struct Queue {
    records: VecDeque<Record>,
    bytes: usize,
    /// Since the last gap record, and since the start.
    lost: u64,
    lost_in_all: u64,
    is_finished: bool,
}

impl Queue {
    fn push(&mut self, record: Record) {
        self.bytes += record.weight();
        self.records.push_back(record);
    }

    fn lose(&mut self, count: u64) {
        self.lost += count;
        self.lost_in_all += count;
    }

    fn report_gap(&mut self) {
        if self.lost > 0 {
            let lost = std::mem::take(&mut self.lost);
            let message =
                format!("{lost} records were dropped because they could not be delivered in time");
            self.push(Record::of_switch(Event {
                dropped: Some(lost),
                ..Event::new("gap", Severity::Warning, message)
            }));
        }
    }
}

impl Channel {
    pub fn new(interest: Interest) -> Arc<Self> {
        Arc::new(Self { interest, queue: Mutex::default(), filled: Notify::new() })
    }

    /// Queues what the reader wants of `batch`, after which `lost` records are missing. Returns how
    /// many records the reader loses.
    pub fn deliver(&self, batch: &[Record], lost: u64) -> u64 {
        let room = if self.interest.user_data { USER_DATA_BYTES } else { PDU_BYTES };
        let wanted: Vec<_> = batch.iter().filter(|record| (self.interest.wants)(record)).collect();
        let mut queue = self.queue.lock();
        if queue.is_finished {
            return 0;
        }
        let before = queue.lost_in_all;
        for record in wanted {
            // After a loss, queue again only once the queue is half empty. That makes a few long
            // gaps instead of many short ones.
            let is_full = match record.pdu() {
                Some(_) => queue.bytes >= if queue.lost > 0 { room / 2 } else { room },
                None => queue.bytes >= room + EVENT_BYTES,
            };
            if is_full {
                queue.lose(1);
                continue;
            }
            let mut record = record.clone();
            if let Body::Pdu(pdu) = &mut record.body {
                pdu.user_data.take_if(|_| !self.interest.user_data);
                queue.report_gap();
            }
            queue.push(record);
        }
        queue.lose(lost);
        if !queue.records.is_empty() || queue.lost > 0 {
            self.filled.notify_one();
        }
        queue.lost_in_all - before
    }

    pub fn finish(&self) {
        self.queue.lock().is_finished = true;
        self.filled.notify_one();
    }
}

/// A reader's end of a trace. It ends when the last clone is dropped.
#[derive(Clone)]
pub struct Subscription(pub(super) Arc<Channel>);

impl Subscription {
    /// The next records. None once it is finished and nothing is left.
    pub async fn next(&self) -> Option<Vec<Record>> {
        loop {
            {
                let mut queue = self.0.queue.lock();
                if queue.records.is_empty() {
                    queue.records.shrink_to(BATCH_RECORDS);
                    queue.report_gap();
                }
                let count = queue.records.len().min(BATCH_RECORDS);
                if count > 0 {
                    let batch: Vec<_> = queue.records.drain(..count).collect();
                    queue.bytes -= batch.iter().map(Record::weight).sum::<usize>();
                    return Some(batch);
                }
                if queue.is_finished {
                    return None;
                }
            }
            self.0.filled.notified().await;
        }
    }

    /// Counts records that the reader took and could not pass on.
    pub fn lose(&self, count: u64) {
        self.0.queue.lock().lose(count);
    }

    pub fn give_up(&self, records: &[Record]) {
        let mut queue = self.0.queue.lock();
        for record in records {
            match record.event().and_then(|event| event.dropped) {
                Some(unreported) => queue.lost += unreported,
                None => queue.lose(1),
            }
        }
    }

    pub fn lost_in_all(&self) -> u64 {
        self.0.queue.lock().lost_in_all
    }

    /// Lets the reader have what is queued, and no more.
    pub fn finish(&self) {
        self.0.finish();
    }
}
