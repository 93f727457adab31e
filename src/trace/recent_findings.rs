//! The latest findings. Each sort has room of its own, so that neither advice for thousands of
//! sessions nor one host that keeps failing can push the others out.

use std::collections::VecDeque;

use super::{Record, Severity};

/// Advice, findings of one connection, and findings of the whole switch.
const KEPT: [usize; 3] = [100, 500, 1000];

/// Each finding has a number that no other one gets.
#[derive(Default)]
pub struct RecentFindings {
    sorts: [VecDeque<(u64, Record)>; 3],
    last_number: u64,
}

impl RecentFindings {
    pub fn add(&mut self, finding: Record) {
        let sort = match &finding.labels {
            _ if finding.view().severity() < Some(Severity::Warning) => 0,
            Some(_) => 1,
            None => 2,
        };
        self.last_number += 1;
        let kept = &mut self.sorts[sort];
        // Those of an earlier run may be added after this run's first.
        let place = kept.iter().position(|(_, newer)| newer.time <= finding.time);
        kept.insert(place.unwrap_or(kept.len()).min(KEPT[sort] - 1), (self.last_number, finding));
        kept.truncate(KEPT[sort]);
    }

    /// The newest first.
    pub fn all(&self) -> Vec<(u64, Record)> {
        let mut all: Vec<_> = self.sorts.iter().flatten().cloned().collect();
        all.sort_by_key(|(number, finding)| std::cmp::Reverse((finding.time, *number)));
        all
    }
}
