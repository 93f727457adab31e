//! Delivers syslog messages, and reconnects.
//!
//! Syslog has no acknowledgements, and a write succeeds long before a refusal comes back. So a message
//! is kept until TCP has acknowledged it and the collector has had time to refuse it. Only then does it
//! count as sent. After a failure, those that are still kept are sent again, but not without end:
//! a collector may be closing the connection because of one of them.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use super::collector::{self, Collector};
use super::cpu_throttle::CpuThrottle;
use super::message::Formatter;
use super::{Plan, Shipment};
use crate::table::{Destination, Sink};

const CONNECT_TIME: Duration = Duration::from_secs(5);
/// How long a refusal may take: of a message, of a new connection, and of a client certificate, which
/// under TLS 1.3 is checked after our handshake is complete.
const REFUSAL_TIME: Duration = Duration::from_millis(100);
const PROVING_TIME: Duration = Duration::from_millis(500);
const TLS_PROVING_TIME: Duration = Duration::from_secs(2);
/// Past this, no more records are taken until some have been confirmed.
const MAX_KEPT_BYTES: usize = 8 << 20;

/// The messages that are not known to have arrived, oldest first.
#[derive(Default)]
struct Kept {
    messages: VecDeque<Vec<u8>>,
    bytes: usize,
    /// How many of them the present connection has been given, and in which writes.
    written: usize,
    writes: VecDeque<Write>,
    /// How many of them reached a collector which then broke the connection.
    suspects: usize,
}

struct Write {
    count: usize,
    /// See [`Collector::written`].
    bytes: Range<u64>,
    time: Instant,
}

impl Kept {
    fn push(&mut self, message: Vec<u8>) {
        self.bytes += message.len();
        self.messages.push_back(message);
    }

    async fn send(&mut self, collector: &mut Collector) -> io::Result<()> {
        while self.written < self.messages.len() {
            let (start, count) = (collector.written(), collector.at_once());
            let count = count.min(self.messages.len() - self.written);
            let sent = collector.send(self.messages.range(self.written..).take(count)).await;
            // A stream may have passed on a part of a write that fails.
            let end = if sent.is_ok() { collector.written() } else { u64::MAX };
            if sent.is_ok() || collector.is_tcp() {
                self.written += count;
                self.writes.push_back(Write { count, bytes: start..end, time: Instant::now() });
            }
            sent?;
        }
        Ok(())
    }

    /// Counts the messages that were written by `time` and have been acknowledged. Returns whether any were.
    fn confirm(&mut self, collector: &Collector, time: Instant, shipment: &Shipment) -> bool {
        let (acknowledged, before) = (collector.acknowledged(), self.written);
        while let Some(Write { count, .. }) =
            self.writes.pop_front_if(|write| write.time <= time && write.bytes.end <= acknowledged)
        {
            self.forget(count);
            shipment.count_sent(count);
        }
        self.written < before
    }

    fn forget(&mut self, count: usize) {
        self.bytes -= self.messages.drain(..count).map(|message| message.len()).sum::<usize>();
        self.written -= count;
        self.suspects = self.suspects.saturating_sub(count);
    }

    /// For a connection that broke. Drops the messages with which that has now happened twice.
    fn blame(&mut self, collector: &Collector, shipment: &Shipment) {
        let acknowledged = collector.acknowledged();
        let arrived = self.writes.iter().take_while(|write| write.bytes.start < acknowledged);
        let arrived: usize = arrived.map(|write| write.count).sum();
        let dropped = arrived.min(self.suspects);
        self.suspects = self.suspects.max(arrived);
        self.forget(dropped);
        shipment.records.lose(dropped as u64);
    }
}

/// One connection's turn at the messages.
struct Attempt<'a> {
    sink: &'a Sink,
    shipment: &'a Shipment,
    kept: &'a mut Kept,
    collector: Collector,
    /// From when it counts as accepted, if it is still open.
    proven_at: Instant,
}

impl Attempt<'_> {
    /// After a failure nothing is sent until the connection has lasted. A collector that refuses the
    /// switch itself then gets no message that could be blamed for it.
    async fn await_proof(&mut self) -> io::Result<()> {
        match timeout_at(self.proven_at, self.collector.ended()).await {
            Ok(end) => Err(self.after_end(end)),
            Err(_) => Ok(()),
        }
    }

    async fn run(&mut self, formatter: &Formatter) -> io::Result<()> {
        let (mut cpu_throttle, mut next_check) = (CpuThrottle::default(), Some(self.proven_at));
        loop {
            if let Err(error) = self.kept.send(&mut self.collector).await {
                // A write fails with "broken pipe", while the cause waits to be read.
                let cause = self.collector.ended().now_or_never().and_then(Result::err);
                return Err(self.after_end(Err(cause.unwrap_or(error))));
            }
            if !self.kept.writes.is_empty() {
                next_check.get_or_insert_with(|| Instant::now() + REFUSAL_TIME);
            }
            let batch = tokio::select! {
                biased;
                end = self.collector.ended() => return Err(self.after_end(end)),
                () = sleep_until(next_check.unwrap_or(self.proven_at)), if next_check.is_some() => {
                    next_check = None;
                    self.confirm();
                    continue;
                }
                batch = self.shipment.records.next(), if self.kept.bytes < MAX_KEPT_BYTES => batch,
            };
            let Some(batch) = batch else { return self.collector.close().await };
            let format =
                || batch.iter().for_each(|record| self.kept.push(formatter.format(record)));
            cpu_throttle.work(batch.len(), format).await;
        }
    }

    fn confirm(&mut self) {
        let has_arrived =
            self.kept.confirm(&self.collector, Instant::now() - REFUSAL_TIME, self.shipment);
        // Until a datagram is sent, nothing can be said of a UDP collector.
        if has_arrived
            || (self.kept.writes.is_empty() && !matches!(self.collector, Collector::Udp(_)))
        {
            self.shipment.succeed();
        }
    }

    /// Counts what the collector has surely taken, and returns the error to report.
    fn after_end(&mut self, end: io::Result<()>) -> io::Error {
        let is_tls = matches!(self.sink.url, Destination::Tls(_));
        if is_tls && Instant::now() < self.proven_at {
            // Some collectors drop a stranger without an alert.
            let is_alert = |error: &io::Error| error.kind() == io::ErrorKind::InvalidData;
            let why = collector::likely_refusal(self.sink);
            let dropped = format!("the collector closed the connection at once; perhaps {why}");
            return end.err().filter(is_alert).unwrap_or(io::Error::other(dropped));
        }
        // A collector that leaves data unread resets the connection. A local socket has no such gap.
        let now = Instant::now();
        if end.is_ok() || matches!(self.collector, Collector::Local(_)) {
            self.kept.confirm(&self.collector, now, self.shipment);
        }
        let has_stalled = end.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::TimedOut);
        if self.collector.is_tcp() && now >= self.proven_at && !has_stalled {
            self.kept.blame(&self.collector, self.shipment);
        }
        end.err().unwrap_or(io::Error::other("the collector closed the connection"))
    }
}

async fn deliver(plan: &Plan, shipment: &Shipment, kept: &mut Kept) -> io::Result<()> {
    let (sink, formatter) = (&plan.sink, Formatter::new(&plan.sink, &plan.switch_name));
    kept.written = 0;
    kept.writes.clear();
    let collector = timeout(CONNECT_TIME, Collector::open(sink)).await??;
    let is_tls = matches!(sink.url, Destination::Tls(_));
    let proven_at = Instant::now() + if is_tls { TLS_PROVING_TIME } else { PROVING_TIME };
    let mut attempt = Attempt { sink, shipment, kept, collector, proven_at };
    if attempt.collector.is_tcp() && shipment.error.lock().is_some() {
        attempt.await_proof().await?;
    }
    attempt.run(&formatter).await
}

pub async fn ship(plan: &Plan, shipment: &Shipment) {
    let mut kept = Kept::default();
    while let Err(error) = deliver(plan, shipment, &mut kept).await {
        let cause = collector::explain(&plan.sink, &error);
        shipment.fail(format!("cannot deliver to {}: {cause}", plan.sink.url)).await;
    }
}
