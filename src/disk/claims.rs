//! Keeps overlapping commands apart, first come, first served. That makes every command atomic
//! against all others, which COMPARE AND WRITE depends on.

use std::collections::VecDeque;
use std::ops::Range;

/// Deep enough for fast devices, and a small share of the thread pool.
const MAX_RUNNING: usize = 64;

/// The blocks that a command touches.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Access {
    Nothing,
    Read(Range<u64>),
    Write(Range<u64>),
    /// Follows its nexus's earlier writes, and holds nothing up.
    Flush,
    /// Runs alone on its unit.
    Unit,
    /// Runs alone on its nexus, since its parameters name other units. It claims each range when it
    /// reaches it.
    AnyUnit,
}

impl Access {
    /// Whether this command must wait for an earlier one on the same unit.
    pub fn follows(&self, earlier: &Self) -> bool {
        use Access::*;
        let overlap = |a: &Range<u64>, b: &Range<u64>| a.start < b.end && b.start < a.end;
        match (self, earlier) {
            (Unit | AnyUnit, _) | (_, Unit | AnyUnit) | (Flush, Write(_)) => true,
            (Write(ours), Read(theirs) | Write(theirs)) | (Read(ours), Write(theirs)) => {
                overlap(ours, theirs)
            }
            _ => false,
        }
    }

    /// What the command holds against other nexuses.
    pub(super) fn claimed(&self) -> Self {
        match self {
            Self::Flush | Self::AnyUnit => Self::Nothing,
            other => other.clone(),
        }
    }
}

/// Identifies one claim among a unit's [`Claims`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClaimId(u64);

/// The granted and the waiting claims on one unit's blocks. `W` is what to do when a waiting claim
/// is granted.
pub struct Claims<W> {
    last_id: u64,
    held: Vec<(ClaimId, Access)>,
    waiting: VecDeque<(Access, W)>,
}

impl<W> Default for Claims<W> {
    fn default() -> Self {
        Self { last_id: 0, held: Vec::new(), waiting: VecDeque::new() }
    }
}

impl<W> Claims<W> {
    /// Grants the claim if it need not wait for anything.
    pub fn try_claim(&mut self, access: &Access) -> Option<ClaimId> {
        self.is_free(access, self.waiting.len()).then(|| self.grant(access.clone()))
    }

    pub fn wait(&mut self, access: Access, waiter: W) {
        self.waiting.push_back((access, waiter));
    }

    /// Returns the waiters whose turn has come.
    pub fn release(&mut self, id: ClaimId) -> Vec<(ClaimId, W)> {
        self.held.retain(|(held, _)| *held != id);
        let (mut granted, mut index) = (Vec::new(), 0);
        while index < self.waiting.len() && self.held.len() < MAX_RUNNING {
            if !self.is_free(&self.waiting[index].0, index) {
                index += 1;
            } else if let Some((access, waiter)) = self.waiting.remove(index) {
                granted.push((self.grant(access), waiter));
            }
        }
        granted
    }

    fn is_free(&self, access: &Access, waiters_ahead: usize) -> bool {
        let held = self.held.iter().map(|(_, access)| access);
        let ahead = self.waiting.iter().take(waiters_ahead).map(|(access, _)| access);
        self.held.len() < MAX_RUNNING && !held.chain(ahead).any(|earlier| access.follows(earlier))
    }

    fn grant(&mut self, access: Access) -> ClaimId {
        self.last_id += 1;
        self.held.push((ClaimId(self.last_id), access));
        ClaimId(self.last_id)
    }
}

#[cfg(test)]
mod tests {
    use super::Access::*;
    use super::*;

    #[test]
    fn a_waiting_writer_is_not_overtaken() {
        let mut claims = Claims::default();
        let first = claims.try_claim(&Read(0..8)).unwrap();
        let second = claims.try_claim(&Read(4..12)).unwrap();
        for (access, name) in [(Write(7..9), "write"), (Read(8..9), "read")] {
            assert_eq!(claims.try_claim(&access), None);
            claims.wait(access, name);
        }
        assert!(claims.try_claim(&Write(12..20)).is_some());
        assert!(claims.release(second).is_empty());
        let [(write, "write")] = claims.release(first)[..] else { panic!("the write goes first") };
        assert!(matches!(claims.release(write)[..], [(_, "read")]));
    }
}
