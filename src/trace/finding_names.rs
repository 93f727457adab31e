//! The kinds of finding.

use super::{Party, Severity};

macro_rules! findings {
    ($($kind:ident $name:literal $severity:ident $clause:literal;)*) => {
        /// What the health checker can find.
        #[derive(Clone, Copy)]
        pub enum Finding { $($kind),* }

        /// The name, severity and clause of RFC 7143 of each [`Finding`].
        pub const KINDS: &[(&str, Severity, &str)] = &[$(($name, Severity::$severity, $clause)),*];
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
    let others = "aborts alert backup busy capture-gap closed database-down dial-down discovery-failed disk-failed \
        duplicate-initiator held hop-down intercept intercept-down io-errors lossy-link pool-space reconnect-loop refused \
        sink-down slow slow-host slow-link stalled tap-down unreachable-target unsafe-backup window-closed";
    let mut names: Vec<_> = KINDS.iter().map(|(name, ..)| *name).chain(others.split(' ')).collect();
    names.sort_unstable();
    names.dedup();
    names
}

/// Each finding and side that a running switch may count. What a tap has missed is counted from its first time on.
pub fn live_findings() -> impl Iterator<Item = (&'static str, Party)> {
    let names = finding_names().into_iter().filter(|name| *name != "capture-gap");
    names.flat_map(|name| [Party::Initiator, Party::Target, Party::Switch].map(|side| (name, side)))
}
