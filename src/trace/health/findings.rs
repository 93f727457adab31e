//! The kinds of finding, and how often each is shown.

use std::fmt;

use crate::trace::{Event, Party, Severity};

/// A connection shows one notice of a kind. Of the others it shows this many, and then one each
/// time that their number doubles.
const SHOWN_FREELY: u64 = 4;

macro_rules! findings {
    ($($kind:ident $name:literal $severity:ident $clause:literal;)*) => {
        #[derive(Clone, Copy)]
        pub enum Finding { $($kind),* }

        const KINDS: &[(&str, Severity, &str)] = &[$(($name, Severity::$severity, $clause)),*];
    };
}

findings! {
    HeaderDigest "header-digest" Error "7.8";
    DataDigest "data-digest" Error "7.8";
    Opcode "opcode" Error "11.2.1.2";
    CmdSn "cmd-sn" Error "4.2.2.1";
    Window "command-window" Error "4.2.2.1";
    StatSn "stat-sn" Error "4.2.2.2";
    DataSn "data-sn" Error "4.2.2.4";
    R2tSn "r2t-sn" Error "11.8.2";
    OversizeSegment "oversize-segment" Error "13.12";
    OversizeBurst "oversize-burst" Error "13.13";
    OversizeFirstBurst "oversize-burst" Error "13.14";
    // tgt does this on every long read, and no initiator minds.
    UnmarkedBurst "unmarked-burst" Notice "11.7.1";
    TooManyR2ts "too-many-r2ts" Error "13.17";
    ImmediateData "unsolicited-data" Error "13.11";
    UnsolicitedData "unsolicited-data" Error "13.10";
    Offset "wrong-offset" Error "11.7.6";
    R2tOffset "wrong-offset" Error "11.8";
    ExpDataSn "data-sn" Error "11.4.8";
    Length "wrong-length" Error "4.2.5.2";
    Residual "wrong-residual" Error "11.4.5";
    UnknownTag "unknown-tag" Error "11.2.1.8";
    UnknownTransferTag "unknown-tag" Error "11.7.4";
    TagReused "tag-reused" Error "11.2.1.8";
    Negotiation "negotiation" Error "6.2";
    Unanswered "unanswered" Warning "";
    Abandoned "unanswered" Warning "";
    Rejected "rejected" Warning "11.17";
    Announced "async-event" Notice "11.9";
    SlowSettings "slow-settings" Notice "";
}

/// Every finding's name, also of those that the checker does not give.
pub fn finding_names() -> Vec<&'static str> {
    let others = "alert backup capture-gap closed discovery-failed duplicate-initiator hop-down refused unsafe-backup";
    let mut names: Vec<_> = KINDS.iter().map(|(name, ..)| *name).chain(others.split(' ')).collect();
    names.sort_unstable();
    names.dedup();
    names
}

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
