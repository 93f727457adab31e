//! The ring between the data path and the subscribers. Nobody on the data path ever waits: a full
//! ring loses records, PDUs first, and each subscriber is told how many.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::thread::Thread;
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use parking_lot::Mutex;

use super::metrics::Metrics;
use super::recent_findings::RecentFindings;
use super::subscription::Channel;
use super::{Event, Interest, Labels, PduRecord, Record, Severity, Subscription};
use crate::printable::Printable;

const RING_RECORDS: usize = 32 * 1024;
/// The slots that only events may use.
const RING_EVENTS: usize = 2048;
const RING_DATA_BYTES: usize = 128 << 20;
/// The ring is polled, so that the data path makes no system call to wake anyone.
const DRAIN_EVERY: Duration = Duration::from_millis(5);
const BATCH_RECORDS: usize = 512;
const MAX_SUBSCRIBERS: usize = 128;

/// [`Tracer::subscribe`] has reached its limit.
#[derive(Debug, thiserror::Error)]
#[error("{MAX_SUBSCRIBERS} traces and sinks are running, which is the limit")]
pub struct TooManySubscribers;

/// Carries records from the connections to the subscribers, through a bounded ring.
///
/// 1. [`Tracer::start`] starts the thread that empties the ring.
/// 2. Readers call [`Tracer::subscribe`] at any time, and get the records from then on.
/// 3. The data path asks [`Tracer::is_wanted`] before it builds a record, then calls
///    [`Tracer::push`], which never waits. Events go through [`Tracer::tell`] or
///    [`Tracer::announce`], which also log them.
/// 4. [`Tracer::finish`] delivers what is left and ends every subscription.
pub struct Tracer {
    pub metrics: Metrics,
    pub findings: Mutex<RecentFindings>,
    ring: ArrayQueue<Record>,
    data_in_ring: AtomicUsize,
    lost_in_ring: AtomicU64,
    lost_in_all: AtomicU64,
    is_wanted: AtomicBool,
    is_user_data_wanted: AtomicBool,
    subscribers: Mutex<Vec<Weak<Channel>>>,
    dispatcher: Thread,
}

impl Tracer {
    pub fn start() -> Arc<Self> {
        Arc::new_cyclic(|tracer| {
            let tracer = tracer.clone();
            let thread = std::thread::Builder::new().name("trace".into());
            let thread = thread.spawn(move || dispatch(&tracer)).expect("a thread at start-up");
            Self {
                metrics: Metrics::default(),
                ring: ArrayQueue::new(RING_RECORDS),
                data_in_ring: 0.into(),
                lost_in_ring: 0.into(),
                lost_in_all: 0.into(),
                is_wanted: false.into(),
                is_user_data_wanted: false.into(),
                subscribers: Mutex::default(),
                findings: Mutex::default(),
                dispatcher: thread.thread().clone(),
            }
        })
    }

    /// Whether anyone would read a record.
    pub fn is_wanted(&self) -> bool {
        self.is_wanted.load(Relaxed)
    }

    pub fn is_user_data_wanted(&self) -> bool {
        self.is_user_data_wanted.load(Relaxed)
    }

    pub fn push(&self, record: Record) {
        let held = record.pdu().map_or(0, PduRecord::held_bytes);
        let is_full = (held > 0 && self.data_in_ring.fetch_add(held, Relaxed) > RING_DATA_BYTES)
            || (record.pdu().is_some() && self.ring.len() >= RING_RECORDS - RING_EVENTS);
        if is_full || self.ring.push(record).is_err() {
            self.data_in_ring.fetch_sub(held, Relaxed);
            self.lost_in_ring.fetch_add(1, Relaxed);
        }
    }

    pub fn tell(&self, labels: Option<&Arc<Labels>>, event: Event) {
        self.announce(Record { labels: labels.cloned(), ..Record::of_switch(event) });
    }

    /// Writes an event to the daemon's log and to the trace.
    pub fn announce(&self, record: Record) {
        let Some(event) = record.event() else { return };
        let line = Printable(match &record.labels {
            Some(labels) => format!("{}: {}", super::render::who(labels), event.message),
            None => event.message.clone(),
        });
        match event.severity {
            Severity::Debug => return tracing::debug!("{line}"),
            Severity::Info if event.name == "negotiated" => tracing::debug!("{line}"),
            Severity::Info | Severity::Notice => tracing::info!("{line}"),
            Severity::Warning | Severity::Error => tracing::warn!("{line}"),
        }
        if event.is_finding() {
            self.metrics.count_finding(event);
            self.findings.lock().add(record.clone());
        }
        if self.is_wanted() {
            self.push(record);
        }
    }

    /// The newest first.
    pub fn recent_findings(&self) -> Vec<Record> {
        self.findings.lock().all().into_iter().map(|(_, finding)| finding).collect()
    }

    /// Records that any subscriber has lost.
    pub fn lost(&self) -> u64 {
        self.lost_in_all.load(Relaxed)
    }

    pub fn subscribe(&self, interest: Interest) -> Result<Subscription, TooManySubscribers> {
        // Empty the ring first, so that the new subscriber gets no earlier records.
        self.flush();
        let mut subscribers = self.subscribers.lock();
        if subscribers.len() >= MAX_SUBSCRIBERS {
            return Err(TooManySubscribers);
        }
        self.is_user_data_wanted.fetch_or(interest.user_data, Relaxed);
        self.is_wanted.store(true, Relaxed);
        let channel = Channel::new(interest);
        subscribers.push(Arc::downgrade(&channel));
        self.dispatcher.unpark();
        Ok(Subscription(channel))
    }

    /// Delivers what is in the ring now.
    pub fn flush(&self) {
        (0..RING_RECORDS / BATCH_RECORDS).find(|_| !self.drain_one_batch());
    }

    /// Delivers what is left and ends every subscription.
    pub fn finish(&self) {
        self.flush();
        self.subscribers
            .lock()
            .drain(..)
            .filter_map(|channel| channel.upgrade())
            .for_each(|channel| channel.finish());
    }

    /// Returns whether the ring may hold more.
    fn drain_one_batch(&self) -> bool {
        let mut subscribers = self.subscribers.lock();
        let batch: Vec<_> = std::iter::from_fn(|| self.ring.pop()).take(BATCH_RECORDS).collect();
        self.data_in_ring.fetch_sub(
            batch.iter().filter_map(Record::pdu).map(PduRecord::held_bytes).sum(),
            Relaxed,
        );
        let (lost, mut is_user_data_wanted) = (self.lost_in_ring.swap(0, Relaxed), false);
        subscribers.retain(|channel| {
            let Some(channel) = channel.upgrade() else { return false };
            self.lost_in_all.fetch_add(channel.deliver(&batch, lost), Relaxed);
            is_user_data_wanted |= channel.interest.user_data;
            true
        });
        self.is_wanted.store(!subscribers.is_empty(), Relaxed);
        self.is_user_data_wanted.store(is_user_data_wanted, Relaxed);
        batch.len() == BATCH_RECORDS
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pdu::{Direction, Header, Opcode};
    use crate::trace::Body;

    #[tokio::test]
    async fn a_slow_reader_loses_pdus_first_and_is_told_exactly_how_many() {
        const SENT: u64 = 200_000;
        let tracer = Tracer::start();
        let subscription =
            tracer.subscribe(Interest { wants: Box::new(|_| true), user_data: false }).unwrap();
        let event = Record::of_switch(Event::new("test", Severity::Info, ""));
        let pdu = PduRecord::bare(Direction::ToTarget, &Header::new(Opcode::NOP_OUT).into());
        for index in 0..SENT {
            let body = if index % 1000 == 0 { event.body.clone() } else { Body::Pdu(pdu.clone()) };
            tracer.push(Record { body, ..event.clone() });
        }
        tracer.finish();
        let (mut pdus, mut events, mut lost) = (0, 0, 0);
        while let Some(batch) = subscription.next().await {
            for record in batch {
                match record.event() {
                    None => pdus += 1,
                    Some(gap) if gap.name == "gap" => {
                        lost += gap.message.split(' ').next().unwrap().parse::<u64>().unwrap()
                    }
                    Some(_) => events += 1,
                }
            }
        }
        assert!(lost > 0);
        assert_eq!((events, pdus + events + lost, tracer.lost()), (SENT / 1000, SENT, lost));
    }
}
