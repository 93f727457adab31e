//! Load that has not been saved, added up by the minute.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use sha2::{Digest, Sha256};

use crate::load::{Part, Step};
use crate::monitor::counts::{Counts, Packed};

/// While the archive cannot be written, older minutes are lost.
const MAX_UNSAVED: usize = 15;

/// By their number since 1970.
#[derive(Default)]
pub struct Minutes(pub BTreeMap<i64, Minute>);

/// What is to be added to one minute.
#[derive(Default)]
pub struct Minute {
    pub length: Duration,
    /// By [`key_of`] each part.
    pub parts: HashMap<i64, Packed>,
}

pub fn key_of(part: &Part) -> i64 {
    let hash = Sha256::digest(format!("{} {}", part.kind.name(), part.name));
    hash.first_chunk().map_or(0, |start| i64::from_be_bytes(*start))
}

pub fn minute_of(time: SystemTime) -> i64 {
    (time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() / 60).cast_signed()
}

pub fn added(one: &Packed, other: &Packed) -> Packed {
    [one, other].into_iter().collect::<Counts>().pack()
}

impl Minutes {
    fn add(&mut self, number: i64, length: Duration, parts: impl Iterator<Item = (i64, Packed)>) {
        let minute = self.0.entry(number).or_default();
        minute.length += length;
        for (key, counts) in parts {
            minute.parts.entry(key).and_modify(|sum| *sum = added(sum, &counts)).or_insert(counts);
        }
        if self.0.len() > MAX_UNSAVED {
            self.0.pop_first();
        }
    }

    pub fn add_step(&mut self, step: &Step) {
        let parts = step.parts.iter().map(|(part, counts)| (key_of(part), counts.clone()));
        self.add(minute_of(step.end), step.length, parts);
    }

    pub fn merge(&mut self, other: Self) {
        for (number, minute) in other.0 {
            self.add(number, minute.length, minute.parts.into_iter());
        }
    }

    pub fn is_worth_saving(&self) -> bool {
        self.0.len() > 1 || self.0.values().any(|minute| !minute.parts.is_empty())
    }
}
