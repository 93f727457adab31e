//! Collects a connection's findings, and decides how often each kind is shown.

use std::fmt;

use crate::trace::finding_names::{Finding, KINDS};
use crate::trace::{Event, Party, Severity};

/// A connection shows one notice of a kind. Of the others it shows this many, and then one each
/// time that their number doubles.
const SHOWN_FREELY: u64 = 4;

/// What has been found and not yet reported, each with whether it is shown.
#[derive(Default)]
pub struct Findings {
    pub events: Vec<(Event, bool)>,
    counts: [u64; KINDS.len()],
}

impl Findings {
    /// `what` continues a sentence about the party.
    #[cold]
    pub fn add(&mut self, finding: Finding, party: Party, what: fmt::Arguments<'_>) {
        let (name, severity, clause) = KINDS[finding as usize];
        let clause = Some(clause).filter(|clause| !clause.is_empty());
        let count = &mut self.counts[finding as usize];
        *count += 1;
        let is_shown = *count == 1
            || (severity > Severity::Notice && (*count <= SHOWN_FREELY || count.is_power_of_two()));
        let mut message = String::new();
        if is_shown {
            message = format!("the {} {what}", party.name());
            message.extend(clause.map(|clause| format!(" (RFC 7143, {clause})")));
            message.extend((*count > SHOWN_FREELY).then(|| format!("; {count} such so far")));
        }
        self.events
            .push((Event { clause, ..Event::new(name, severity, message).by(party) }, is_shown));
    }
}
