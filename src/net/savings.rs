//! What acceleration and compression have saved on a trunk.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// What a trunk does besides carrying PDUs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Features {
    /// A write's data crosses without waiting for the target's R2Ts.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub accelerate: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub compress: bool,
}

impl Features {
    pub fn any(self) -> bool {
        self.accelerate || self.compress
    }
}

/// Why a session gets less than its next hop asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Hindrance {
    #[error("the next switch is of an earlier release, which can neither accelerate nor compress")]
    EarlierRelease,
    #[error(
        "writes go the ordinary way, since ErrorRecoveryLevel is above 0; give the route cap = \
         {{ ErrorRecoveryLevel = 0 }}"
    )]
    RecoveryLevel,
    #[error("writes go the ordinary way, since the session has DataPDUInOrder=No")]
    UnorderedData,
    #[error("writes go the ordinary way, since the switch cannot be sure of the session's keys")]
    UnknownKeys,
    #[error("writes go the ordinary way, since its next hop no longer has `accelerate`")]
    TurnedOff,
    #[error("a write went the ordinary way, since it was too large for the next switch to hold")]
    TooLarge,
    #[error(
        "a write went the ordinary way for lack of credit; if many do, raise --accelerate-memory at \
         the next switch"
    )]
    NoCredit,
    #[error(
        "a write went the ordinary way, since the session's other writes took all that it may hold"
    )]
    SessionFull,
}

#[derive(Clone, Copy)]
enum Count {
    Accelerated,
    Ordinary,
    RoundTrips,
    PlainBytes,
    PackedBytes,
}

/// The counts of one connection, or of all that a next hop has carried.
#[derive(Default)]
pub struct Savings {
    pub features: Features,
    counts: [AtomicU64; 5],
    hindrance: Mutex<Option<Hindrance>>,
    total: Option<Arc<Savings>>,
}

/// What a trunk has saved a session, or all sessions of a next hop.
#[derive(Clone, Debug, Default, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default)]
#[schema(as = Savings)]
pub struct SavingsView {
    #[serde(flatten)]
    pub features: Features,
    /// Of the writes that needed an R2T.
    pub accelerated_writes: u64,
    pub ordinary_writes: u64,
    pub round_trips_saved: u64,
    /// In both directions, while compression was on.
    pub uncompressed_bytes: u64,
    pub compressed_bytes: u64,
    pub compression_ratio: Option<f64>,
    /// Why it got less than was asked for, or why the last ordinary write did.
    pub hindrance: Option<String>,
}

impl Savings {
    /// For a connection, which adds to its next hop's `total` too.
    pub fn within(total: Arc<Self>, features: Features) -> Arc<Self> {
        Arc::new(Self { features, total: Some(total), ..Self::default() })
    }

    fn add(&self, count: Count, amount: u64) {
        for savings in [self].into_iter().chain(self.total.as_deref()) {
            savings.counts[count as usize].fetch_add(amount, Relaxed);
        }
    }

    pub fn set_hindrance(&self, hindrance: Option<Hindrance>) {
        *self.hindrance.lock() = hindrance;
    }

    /// It holds for all sessions of the next hop, until one finds otherwise.
    pub fn note_release(&self, is_earlier: bool) {
        for savings in [self].into_iter().chain(self.total.as_deref()) {
            savings.set_hindrance(is_earlier.then_some(Hindrance::EarlierRelease));
        }
    }

    pub fn count_write(&self, hindrance: Option<Hindrance>) {
        self.add(if hindrance.is_some() { Count::Ordinary } else { Count::Accelerated }, 1);
        if hindrance.is_some() {
            self.set_hindrance(hindrance);
        }
    }

    pub fn count_saved(&self, round_trips: u32) {
        self.add(Count::RoundTrips, round_trips.into());
    }

    pub fn count_frame(&self, plain: usize, packed: usize) {
        self.add(Count::PlainBytes, plain as u64);
        self.add(Count::PackedBytes, packed as u64);
    }

    pub fn view(&self) -> SavingsView {
        let get = |count: Count| self.counts[count as usize].load(Relaxed);
        SavingsView {
            features: self.features,
            accelerated_writes: get(Count::Accelerated),
            ordinary_writes: get(Count::Ordinary),
            round_trips_saved: get(Count::RoundTrips),
            uncompressed_bytes: get(Count::PlainBytes),
            compressed_bytes: get(Count::PackedBytes),
            compression_ratio: None,
            hindrance: self.hindrance.lock().map(|hindrance| hindrance.to_string()),
        }
        .with_ratio()
    }
}

impl SavingsView {
    fn with_ratio(self) -> Self {
        let ratio = self.uncompressed_bytes as f64 / self.compressed_bytes as f64;
        Self { compression_ratio: (self.compressed_bytes > 0).then_some(ratio), ..self }
    }

    /// Adds another connection of the same session.
    pub fn plus(self, other: Self) -> Self {
        Self {
            accelerated_writes: self.accelerated_writes + other.accelerated_writes,
            ordinary_writes: self.ordinary_writes + other.ordinary_writes,
            round_trips_saved: self.round_trips_saved + other.round_trips_saved,
            uncompressed_bytes: self.uncompressed_bytes + other.uncompressed_bytes,
            compressed_bytes: self.compressed_bytes + other.compressed_bytes,
            hindrance: self.hindrance.or(other.hindrance),
            ..self
        }
        .with_ratio()
    }

    /// A few words on each feature that is on.
    pub fn summary(&self) -> String {
        let writes = self.accelerated_writes.saturating_add(self.ordinary_writes);
        let accelerated = self.features.accelerate.then(|| {
            format!(
                "{} of {writes} writes accelerated, {} round trips saved",
                self.accelerated_writes, self.round_trips_saved
            )
        });
        let ratio = self.compression_ratio.unwrap_or(1.0);
        let compressed = self.features.compress.then(|| format!("compressed {ratio:.1} to 1"));
        accelerated.into_iter().chain(compressed).collect::<Vec<_>>().join(", ")
    }
}
