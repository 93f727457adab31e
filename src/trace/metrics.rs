//! Counters for Prometheus. They are fed inline, so they stay exact when records are dropped.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::{Event, Labels, Party, PduRecord};
use crate::pdu::Opcode;
use crate::scsi::Lun;

/// Past these, traffic is counted under the label `other`.
const MAX_SERIES: usize = 2048;
const MAX_LUNS_OF_TARGET: usize = 256;
const OTHER: &str = "other";
const OPERATIONS: [&str; 3] = ["read", "write", OTHER];
const BUCKET_MICROS: [u64; 14] = [
    50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 500_000, 2_500_000,
    10_000_000,
];

#[derive(Default)]
struct Tally {
    operations: AtomicU64,
    bytes: AtomicU64,
    errors: AtomicU64,
    latency_nanos: AtomicU64,
    /// Not cumulative. The last has no upper bound.
    buckets: [AtomicU64; BUCKET_MICROS.len() + 1],
}

/// Since the switch started.
#[derive(Clone, Copy, Default, serde::Serialize, utoipa::ToSchema)]
pub struct Totals {
    completed: u64,
    bytes: u64,
    /// In seconds.
    latency_sum: f64,
}

type Series = Arc<[Tally; OPERATIONS.len()]>;

#[derive(Default)]
struct Registry {
    /// By route and target, then by LUN.
    series: BTreeMap<(String, String), BTreeMap<Option<Lun>, Series>>,
    count: usize,
}

/// The switch's counters. A connection adds to them through its [`Meter`].
#[derive(Default)]
pub struct Metrics {
    registry: Mutex<Registry>,
    findings: Mutex<BTreeMap<(&'static str, Party), u64>>,
}

/// One connection's way to its series, so that it seldom takes the registry's lock.
#[derive(Default)]
pub struct Meter {
    by_lun: foldhash::HashMap<Lun, Series>,
}

impl Meter {
    pub fn count(&mut self, metrics: &Metrics, labels: &Labels, pdu: &PduRecord) {
        let Some(command) = &pdu.command else { return };
        if self.by_lun.len() > 2 * MAX_LUNS_OF_TARGET {
            self.by_lun.clear();
        }
        let series =
            self.by_lun.entry(command.lun).or_insert_with(|| metrics.series(labels, command.lun));
        let tally = &series[if command.is_read() {
            0
        } else if command.is_write() {
            1
        } else {
            2
        }];
        let (opcode, len) = (pdu.header.opcode(), pdu.header.data_len() as u64);
        if opcode == Opcode::SCSI_COMMAND {
            tally.operations.fetch_add(1, Relaxed);
        }
        if len > 0
            && !pdu.is_at_switch
            && matches!(opcode, Opcode::SCSI_COMMAND | Opcode::DATA_IN | Opcode::DATA_OUT)
        {
            tally.bytes.fetch_add(len, Relaxed);
        }
        if let Some(latency) = pdu.latency {
            let nanos = u64::try_from(latency.as_nanos()).unwrap_or(u64::MAX);
            tally.latency_nanos.fetch_add(nanos, Relaxed);
            tally.buckets[BUCKET_MICROS.partition_point(|bound| bound * 1000 < nanos)]
                .fetch_add(1, Relaxed);
            if pdu.tells_of_failure() {
                tally.errors.fetch_add(1, Relaxed);
            }
        }
    }
}

impl Metrics {
    fn series(&self, labels: &Labels, lun: Lun) -> Series {
        let Registry { series, count } = &mut *self.registry.lock();
        let target = labels.target.as_ref().map_or("", |name| name.folded());
        let mut place = (labels.route.clone().unwrap_or_default(), target.to_owned());
        let is_full = *count >= MAX_SERIES;
        if is_full && !series.contains_key(&place) {
            place = (OTHER.to_owned(), OTHER.to_owned());
        }
        let luns = series.entry(place).or_default();
        let lun = Some(lun).filter(|lun| {
            luns.contains_key(&Some(*lun)) || (!is_full && luns.len() < MAX_LUNS_OF_TARGET)
        });
        *count += usize::from(!luns.contains_key(&lun));
        luns.entry(lun).or_default().clone()
    }

    pub fn count_finding(&self, event: &Event) {
        if let Some(party) = event.party.filter(|_| event.is_finding()) {
            *self.findings.lock().entry((event.name, party)).or_default() += 1;
        }
    }

    /// Of reads, writes and other commands.
    pub fn totals(&self) -> [Totals; OPERATIONS.len()] {
        let mut totals = [Totals::default(); OPERATIONS.len()];
        for series in self.registry.lock().series.values().flat_map(BTreeMap::values) {
            for (total, tally) in totals.iter_mut().zip(series.iter()) {
                total.completed +=
                    tally.buckets.iter().map(|bucket| bucket.load(Relaxed)).sum::<u64>();
                total.bytes += tally.bytes.load(Relaxed);
                total.latency_sum += tally.latency_nanos.load(Relaxed) as f64 / 1e9;
            }
        }
        totals
    }

    /// Each route, target, LUN and kind of operation that has been used.
    fn each_tally(&self, mut visit: impl FnMut([(&str, &str); 4], &Tally)) {
        let series = self.registry.lock().series.clone();
        for ((route, target), luns) in &series {
            for (lun, tallies) in luns {
                let lun = lun.map_or(OTHER.to_owned(), |lun| lun.0.to_string());
                for (op, tally) in OPERATIONS.iter().zip(tallies.iter()) {
                    visit([("route", route), ("target", target), ("lun", &lun), ("op", op)], tally);
                }
            }
        }
    }

    pub fn expose(&self, out: &mut Exposition) {
        let mut counter = |name, help, read: fn(&Tally) -> &AtomicU64| {
            out.family(name, "counter", help);
            self.each_tally(|labels, tally| out.sample("", &labels, read(tally).load(Relaxed)));
        };
        counter("operations_total", "SCSI commands received.", |tally| &tally.operations);
        counter("bytes_total", "Bytes of data that those commands moved.", |tally| &tally.bytes);
        counter("errors_total", "Commands whose status tells of a failure.", |tally| &tally.errors);

        out.family("latency_seconds", "histogram", "From a command to its status.");
        self.each_tally(|labels, tally| {
            let bounds = BUCKET_MICROS.iter().map(|micros| (*micros as f64 / 1e6).to_string());
            let mut count = 0;
            for (bound, bucket) in bounds.chain(["+Inf".to_owned()]).zip(&tally.buckets) {
                count += bucket.load(Relaxed);
                out.sample("_bucket", &[&labels[..], &[("le", &bound)]].concat(), count);
            }
            out.sample("_sum", &labels, tally.latency_nanos.load(Relaxed) as f64 / 1e9);
            out.sample("_count", &labels, count);
        });

        out.family("findings_total", "counter", "Health findings, shown or not.");
        for ((finding, party), count) in self.findings.lock().clone() {
            out.sample("", &[("finding", finding), ("side", party.name())], count);
        }
    }
}

/// Prometheus's text format.
#[derive(Default)]
pub struct Exposition {
    pub text: String,
    family: String,
}

impl Exposition {
    pub fn family(&mut self, name: &str, kind: &str, help: &str) {
        self.family = format!("iscsi_switch_{name}");
        let _ = writeln!(self.text, "# HELP {0} {help}\n# TYPE {0} {kind}", self.family);
    }

    pub fn sample(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let pair = |(name, value): &(&str, &str)| {
            let printable = crate::printable::Printable(value).to_string();
            format!("{name}=\"{}\"", printable.replace('\\', r"\\").replace('"', "\\\""))
        };
        let pairs = labels.iter().map(pair).collect::<Vec<_>>().join(",");
        let braced = if labels.is_empty() { pairs } else { format!("{{{pairs}}}") };
        let _ = writeln!(self.text, "{}{suffix}{braced} {value}", self.family);
    }
}
