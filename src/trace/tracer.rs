//! The ring between the data path and the subscribers. Nobody on the data path ever waits: a full
//! ring or queue loses records, and each subscriber is told how many.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::thread::Thread;
use std::time::{Duration, SystemTime};

use crossbeam_queue::ArrayQueue;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::record::Body;
use super::{Event, Labels, Record, Severity};
use crate::printable::Printable;

const RING_RECORDS: usize = 16 * 1024;
/// The ring is polled, so that the data path makes no system call to wake anyone.
const DRAIN_EVERY: Duration = Duration::from_millis(5);
const BATCH_RECORDS: usize = 512;
const QUEUE_BATCHES: usize = 4096;
const QUEUE_BYTES: usize = 16 << 20;
const MAX_SUBSCRIBERS: usize = 64;

pub struct Tracer {
    ring: ArrayQueue<Record>,
    lost_in_ring: AtomicU64,
    subscriber_count: AtomicUsize,
    subscribers: Mutex<Vec<Subscriber>>,
    dispatcher: Thread,
}

pub struct Batch {
    pub records: Vec<Record>,
    weight: usize,
}

struct Subscriber {
    queue: mpsc::Sender<Arc<Batch>>,
    queued_bytes: Arc<AtomicUsize>,
    /// Lost since the last batch that it got.
    lost: u64,
}

pub struct Subscription {
    queue: mpsc::Receiver<Arc<Batch>>,
    queued_bytes: Arc<AtomicUsize>,
}

impl Tracer {
    pub fn start() -> Arc<Self> {
        Arc::new_cyclic(|tracer| {
            let tracer = tracer.clone();
            let thread = std::thread::Builder::new().name("trace".into());
            let thread = thread.spawn(move || dispatch(&tracer)).expect("a thread at start-up");
            Self {
                ring: ArrayQueue::new(RING_RECORDS),
                lost_in_ring: AtomicU64::new(0),
                subscriber_count: AtomicUsize::new(0),
                subscribers: Mutex::default(),
                dispatcher: thread.thread().clone(),
            }
        })
    }

    /// Whether anyone would read a record.
    pub fn is_wanted(&self) -> bool {
        self.subscriber_count.load(Relaxed) > 0
    }

    pub fn push(&self, record: Record) {
        if self.ring.push(record).is_err() {
            self.lost_in_ring.fetch_add(1, Relaxed);
        }
    }

    /// Writes an event to the daemon's log and to the trace.
    pub fn tell(&self, labels: Option<&Arc<Labels>>, event: Event) {
        let line = Printable(match labels {
            Some(labels) => format!("{}: {}", super::render::who(labels), event.message),
            None => event.message.clone(),
        });
        match event.severity {
            Severity::Debug => tracing::debug!("{line}"),
            Severity::Info => tracing::info!("{line}"),
            Severity::Warning => tracing::warn!("{line}"),
        }
        if self.is_wanted() && event.severity > Severity::Debug {
            self.push(Record {
                time: SystemTime::now(),
                labels: labels.cloned(),
                body: Body::Event(event),
            });
        }
    }

    pub fn subscribe(&self) -> Result<Subscription, String> {
        let mut subscribers = self.subscribers.lock();
        if subscribers.len() >= MAX_SUBSCRIBERS {
            return Err(format!("{MAX_SUBSCRIBERS} traces are running, which is the limit"));
        }
        let (sender, queue) = mpsc::channel(QUEUE_BATCHES);
        let queued_bytes = Arc::<AtomicUsize>::default();
        subscribers.push(Subscriber { queue: sender, queued_bytes: queued_bytes.clone(), lost: 0 });
        self.subscriber_count.store(subscribers.len(), Relaxed);
        self.dispatcher.unpark();
        Ok(Subscription { queue, queued_bytes })
    }

    /// Delivers what is left and ends every subscription.
    pub fn finish(&self) {
        while self.drain_one_batch() {}
        self.subscribers.lock().clear();
    }

    /// Returns whether the ring may hold more.
    fn drain_one_batch(&self) -> bool {
        let mut subscribers = self.subscribers.lock();
        let records: Vec<_> = std::iter::from_fn(|| self.ring.pop()).take(BATCH_RECORDS).collect();
        let batch = Batch::of(records);
        let lost = self.lost_in_ring.swap(0, Relaxed);
        subscribers.retain(|subscriber| !subscriber.queue.is_closed());
        self.subscriber_count.store(subscribers.len(), Relaxed);
        for subscriber in subscribers.iter_mut() {
            subscriber.deliver(&batch);
            subscriber.lost += lost;
        }
        batch.records.len() == BATCH_RECORDS
    }
}

impl Drop for Tracer {
    fn drop(&mut self) {
        self.dispatcher.unpark();
    }
}

fn dispatch(tracer: &Weak<Tracer>) {
    std::thread::park();
    while let Some(tracer) = tracer.upgrade() {
        while tracer.drain_one_batch() {}
        let wanted = tracer.is_wanted();
        drop(tracer);
        if wanted { std::thread::sleep(DRAIN_EVERY) } else { std::thread::park() }
    }
}

impl Batch {
    fn of(records: Vec<Record>) -> Arc<Self> {
        Arc::new(Self { weight: records.iter().map(Record::weight).sum(), records })
    }
}

impl Subscriber {
    fn deliver(&mut self, batch: &Arc<Batch>) {
        if self.lost > 0 && self.has_room(batch) && self.offer(&Batch::of(vec![gap(self.lost)])) {
            self.lost = 0;
        }
        if !batch.records.is_empty() && (self.lost > 0 || !self.offer(batch)) {
            self.lost += batch.records.len() as u64;
        }
    }

    fn has_room(&self, batch: &Batch) -> bool {
        self.queued_bytes.load(Relaxed) + batch.weight <= QUEUE_BYTES
    }

    fn offer(&self, batch: &Arc<Batch>) -> bool {
        let Some(slot) = self.queue.try_reserve().ok().filter(|_| self.has_room(batch)) else {
            return false;
        };
        self.queued_bytes.fetch_add(batch.weight, Relaxed);
        slot.send(batch.clone());
        true
    }
}

fn gap(lost: u64) -> Record {
    let message = format!("{lost} records were dropped because this trace was read too slowly");
    let event = Event { name: "gap", severity: Severity::Warning, message };
    Record { time: SystemTime::now(), labels: None, body: Body::Event(event) }
}

impl Subscription {
    /// None once the switch stops.
    pub async fn next(&mut self) -> Option<Arc<Batch>> {
        let batch = self.queue.recv().await?;
        self.queued_bytes.fetch_sub(batch.weight, Relaxed);
        Some(batch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_slow_reader_is_told_exactly_what_it_lost() {
        const SENT: u64 = 200_000;
        let tracer = Tracer::start();
        let mut subscription = tracer.subscribe().unwrap();
        for _ in 0..SENT {
            let event = Event { name: "test", severity: Severity::Info, message: String::new() };
            tracer.push(Record { time: SystemTime::now(), labels: None, body: Body::Event(event) });
        }
        let (mut received, mut lost) = (0, 0);
        while received + lost < SENT {
            for event in subscription.next().await.unwrap().records.iter().filter_map(Record::event)
            {
                match event.name {
                    "gap" => {
                        lost += event.message.split(' ').next().unwrap().parse::<u64>().unwrap()
                    }
                    _ => received += 1,
                }
            }
        }
        assert!(lost > 0);
        assert_eq!(received + lost, SENT);
    }
}
