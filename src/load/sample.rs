//! What one connection has done in one step.

use std::ops::Range;
use std::time::SystemTime;

use super::part::{Part, PartKind};
use crate::monitor::usage::Usage;
use crate::trace::Party;

/// Who a normal session is between, and by which way. The iSCSI names are in lower case.
#[derive(Clone)]
pub struct Ends {
    pub session: u64,
    pub initiator: String,
    pub target: String,
    /// None for a local target.
    pub hop: Option<String>,
    /// The trunk that it came over.
    pub trunk: Option<String>,
}

/// The end of a connection without a logout, or a login that was refused.
pub struct Broken {
    /// By whose doing, and why.
    pub party: Party,
    pub why: String,
    pub lived: Range<SystemTime>,
}

/// What one connection of a normal session has done in a step.
pub struct Sample {
    pub ends: Ends,
    pub usage: Usage,
    /// Whether a request awaits its response.
    pub is_waiting: bool,
    pub broken: Option<Broken>,
}

impl Ends {
    /// All that its traffic counts toward, besides its LUNs.
    pub fn parts(&self) -> impl Iterator<Item = Part> {
        let named = [
            (PartKind::Initiator, Some(&self.initiator)),
            (PartKind::Target, Some(&self.target)),
            (PartKind::Hop, self.hop.as_ref()),
            (PartKind::Trunk, self.trunk.as_ref()),
        ];
        let named =
            named.into_iter().filter_map(|(kind, name)| Some(Part { kind, name: name?.clone() }));
        named.chain([Part::switch(), Part::session(self.session)])
    }
}
