//! The order of one session's commands.

use std::ops::Range;

/// What a command touches. Within its session it runs after every earlier one that it `follows`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Access {
    Nothing,
    Read(Range<u64>),
    Write(Range<u64>),
    /// Follows earlier writes, and holds nothing up.
    Flush,
    /// Runs alone among its session's commands to the unit.
    Unit,
    /// Runs alone in its session, since its parameters name other units.
    AnyUnit,
}

pub(super) fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}

impl Access {
    /// Whether this command must wait for an earlier one on the same unit.
    pub fn follows(&self, earlier: &Self) -> bool {
        use Access::*;
        match (self, earlier) {
            (Unit | AnyUnit, _) | (_, Unit | AnyUnit) | (Flush, Write(_)) => true,
            (Write(ours), Read(theirs) | Write(theirs)) | (Read(ours), Write(theirs)) => {
                overlap(ours, theirs)
            }
            _ => false,
        }
    }
}
