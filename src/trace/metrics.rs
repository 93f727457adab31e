//! Counters for Prometheus. They are fed inline, so they stay exact when records are dropped.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

use super::finding_names::live_findings;
use super::{Event, Intake, Labels, Party, PduRecord};
use crate::pdu::Opcode;
use crate::scsi::Lun;

/// The `route` label of what a tap sees.
pub const OBSERVED: &str = "--tap";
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

/// The counters of one LUN.
struct Series {
    /// In seconds since 1970.
    first_command: f64,
    tallies: [Tally; OPERATIONS.len()],
}

fn seconds_since_1970() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}

#[derive(Default)]
struct Registry {
    /// By route and target, then by LUN.
    series: BTreeMap<(String, String), BTreeMap<Option<Lun>, Arc<Series>>>,
    count: usize,
}

/// The switch's counters. A connection adds to them through its [`Meter`].
///
/// Prometheus sees no increase in a series' first sample. So counters whose labels are known start at
/// zero, and two gauges say when counters began, for what they count before their first scrape.
pub struct Metrics {
    /// In seconds since 1970.
    started: f64,
    registry: Mutex<Registry>,
    findings: Mutex<BTreeMap<(&'static str, Party), u64>>,
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            started: seconds_since_1970(),
            registry: Mutex::default(),
            findings: Mutex::new(live_findings().map(|finding| (finding, 0)).collect()),
        }
    }
}

/// One connection's way to its series, so that it seldom takes the registry's lock.
#[derive(Default)]
pub struct Meter {
    by_lun: foldhash::HashMap<Lun, Arc<Series>>,
}

impl Meter {
    pub fn count(&mut self, metrics: &Metrics, labels: &Labels, pdu: &PduRecord) {
        let Some(command) = &pdu.command else { return };
        if self.by_lun.len() > 2 * MAX_LUNS_OF_TARGET {
            self.by_lun.clear();
        }
        let series =
            self.by_lun.entry(command.lun).or_insert_with(|| metrics.series(labels, command.lun));
        let tally = &series.tallies[if command.is_read() {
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
    fn series(&self, labels: &Labels, lun: Lun) -> Arc<Series> {
        let Registry { series, count } = &mut *self.registry.lock();
        let target = labels.target.as_ref().map_or("", |name| name.folded());
        let observed = || (labels.intake == Intake::Observed).then(|| OBSERVED.to_owned());
        let mut place =
            (labels.route.clone().or_else(observed).unwrap_or_default(), target.to_owned());
        let is_full = *count >= MAX_SERIES;
        if is_full && !series.contains_key(&place) {
            place = (OTHER.to_owned(), OTHER.to_owned());
        }
        let luns = series.entry(place).or_default();
        let lun = Some(lun).filter(|lun| {
            luns.contains_key(&Some(*lun)) || (!is_full && luns.len() < MAX_LUNS_OF_TARGET)
        });
        *count += usize::from(!luns.contains_key(&lun));
        let new = || Series { first_command: seconds_since_1970(), tallies: Default::default() };
        luns.entry(lun).or_insert_with(|| Arc::new(new())).clone()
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
            for (total, tally) in totals.iter_mut().zip(&series.tallies) {
                total.completed +=
                    tally.buckets.iter().map(|bucket| bucket.load(Relaxed)).sum::<u64>();
                total.bytes += tally.bytes.load(Relaxed);
                total.latency_sum += tally.latency_nanos.load(Relaxed) as f64 / 1e9;
            }
        }
        totals
    }

    /// Each route, target and LUN that has been used.
    fn each_series(&self, mut visit: impl FnMut([(&str, &str); 3], &Series)) {
        let series = self.registry.lock().series.clone();
        for ((route, target), luns) in &series {
            for (lun, series) in luns {
                let lun = lun.map_or(OTHER.to_owned(), |lun| lun.0.to_string());
                visit([("route", route), ("target", target), ("lun", &lun)], series);
            }
        }
    }

    /// The same, for each kind of operation.
    fn each_tally(&self, mut visit: impl FnMut([(&str, &str); 4], &Tally)) {
        self.each_series(|[route, target, lun], series| {
            for (op, tally) in OPERATIONS.iter().zip(&series.tallies) {
                visit([route, target, lun, ("op", op)], tally);
            }
        });
    }

    pub fn expose(&self, out: &mut Exposition) {
        out.family("start_time_seconds", "gauge", "When the switch started.");
        out.sample("", &[], self.started);
        out.family("first_command_time_seconds", "gauge", "When a LUN's counters began.");
        self.each_series(|labels, series| out.sample("", &labels, series.first_command));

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
