//! Keeps the overlapping commands of different sessions apart, first come, first served. That makes
//! a read or a write atomic against all others, which COMPARE AND WRITE depends on.

use std::collections::VecDeque;
use std::ops::Range;

use super::access::overlap;
use super::reservations::Port;

/// Deep enough for fast devices, and a small share of the thread pool.
const MAX_RUNNING: usize = 64;
/// Beyond that each host may still run a few, so that one host's slow commands do not use them all.
const MAX_RUNNING_OF_ONE: usize = 4;
const MAX_RUNNING_OF_ALL: usize = 256;

/// What a claim keeps others from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scope {
    /// It only counts as running.
    Nothing,
    Read(Range<u64>),
    Write(Range<u64>),
    /// The reservations and modes. Reads and writes go on meanwhile.
    State,
}

impl Scope {
    fn conflicts(&self, other: &Self) -> bool {
        use Scope::*;
        match (self, other) {
            (State, State) => true,
            (Write(ours), Read(theirs) | Write(theirs)) | (Read(ours), Write(theirs)) => {
                overlap(ours, theirs)
            }
            _ => false,
        }
    }
}

/// Identifies one claim among a unit's [`Claims`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClaimId(u64);

/// Who wants what.
pub struct Request {
    pub port: Port,
    pub scope: Scope,
}

/// The granted and the waiting claims on one unit. `W` is what to do when a waiting claim is granted.
pub struct Claims<W> {
    last_id: u64,
    held: Vec<(ClaimId, Request)>,
    waiting: VecDeque<(Request, W)>,
}

impl<W> Default for Claims<W> {
    fn default() -> Self {
        Self { last_id: 0, held: Vec::new(), waiting: VecDeque::new() }
    }
}

impl<W> Claims<W> {
    /// Grants the claim if it need not wait for anything.
    pub fn try_claim(&mut self, request: Request) -> Result<ClaimId, Request> {
        match self.is_free(&request, self.waiting.len()) {
            true => Ok(self.grant(request)),
            false => Err(request),
        }
    }

    pub fn wait(&mut self, request: Request, waiter: W) {
        self.waiting.push_back((request, waiter));
    }

    /// Returns the waiters whose turn has come.
    pub fn release(&mut self, id: ClaimId) -> Vec<(ClaimId, W)> {
        self.held.retain(|(held, _)| *held != id);
        let (mut granted, mut index) = (Vec::new(), 0);
        while index < self.waiting.len() {
            if !self.is_free(&self.waiting[index].0, index) {
                index += 1;
            } else if let Some((request, waiter)) = self.waiting.remove(index) {
                granted.push((self.grant(request), waiter));
            }
        }
        granted
    }

    /// The granted claims to write, and whose each is.
    pub fn writes(&self) -> impl Iterator<Item = (ClaimId, &Port)> {
        let writes = self.held.iter().filter(|(_, held)| matches!(held.scope, Scope::Write(_)));
        writes.map(|(id, held)| (*id, &held.port))
    }

    fn has_room_for(&self, request: &Request) -> bool {
        let mut own = self.held.iter().filter(|(_, held)| held.port == request.port);
        self.held.len() < MAX_RUNNING
            || request.scope == Scope::State
            || (self.held.len() < MAX_RUNNING_OF_ALL && own.nth(MAX_RUNNING_OF_ONE - 1).is_none())
    }

    fn is_free(&self, request: &Request, waiters_ahead: usize) -> bool {
        let held = self.held.iter().map(|(_, request)| request);
        let ahead = self.waiting.iter().take(waiters_ahead).map(|(request, _)| request);
        self.has_room_for(request)
            && !held.chain(ahead).any(|earlier| request.scope.conflicts(&earlier.scope))
    }

    fn grant(&mut self, request: Request) -> ClaimId {
        self.last_id += 1;
        self.held.push((ClaimId(self.last_id), request));
        ClaimId(self.last_id)
    }
}

#[cfg(test)]
mod tests {
    use super::Scope::*;
    use super::*;

    fn by(port: &str, scope: Scope) -> Request {
        Request { port: port.into(), scope }
    }

    #[test]
    fn a_waiting_writer_is_not_overtaken() {
        let mut claims = Claims::default();
        let first = claims.try_claim(by("a", Read(0..8))).ok().unwrap();
        let second = claims.try_claim(by("a", Read(4..12))).ok().unwrap();
        for (scope, name) in [(Write(7..9), "write"), (Read(8..9), "read")] {
            let refused = claims.try_claim(by("a", scope)).unwrap_err();
            claims.wait(refused, name);
        }
        assert!(claims.try_claim(by("a", Write(12..20))).is_ok());
        assert!(claims.release(second).is_empty());
        let [(write, "write")] = claims.release(first)[..] else { panic!("the write goes first") };
        assert!(matches!(claims.release(write)[..], [(_, "read")]));
    }

    #[test]
    fn one_host_cannot_take_all_the_room() {
        let mut claims = Claims::<()>::default();
        let mut granted =
            |port| (0..100).filter(|_| claims.try_claim(by(port, Read(0..1))).is_ok()).count();
        assert_eq!([granted("a"), granted("b")], [MAX_RUNNING, MAX_RUNNING_OF_ONE]);
    }
}
