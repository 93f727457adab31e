//! The memory that the far end promises to the near end.
//!
//! Credit is a promise, not an allocation. A connection starts with some while memory is plentiful, gets
//! more when it asks, and loses what it does not use once memory is short.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::note::Note;

/// For all connections of one session.
pub const SESSION_MEMORY: u32 = 64 << 20;
/// Enough for a first write of 4 MiB.
const FIRST_CREDIT: u32 = 6 << 20;
/// What keeping a PDU costs besides its data.
pub const PDU_COST: u32 = 128;

/// The credit that a write takes. It allows for segments as small as 512 bytes.
pub fn cost_of(length: u32, bursts: u32) -> u32 {
    let small_pdus = (length / 512).saturating_add(bursts.saturating_mul(4)).saturating_add(128);
    length.saturating_add(small_pdus.saturating_mul(PDU_COST))
}

/// Bytes that several connections draw on.
pub struct Budget {
    size: u32,
    taken: AtomicU32,
}

impl Budget {
    pub fn new(size: u32) -> Arc<Self> {
        Arc::new(Self { size, taken: AtomicU32::new(0) })
    }

    pub fn taken(&self) -> u32 {
        self.taken.load(Relaxed)
    }

    fn free(&self) -> u32 {
        self.size - self.taken()
    }

    /// Returns how much it got.
    fn take(&self, most: u32) -> u32 {
        let share = |taken: u32| most.min(self.size - taken);
        self.taken
            .fetch_update(Relaxed, Relaxed, |taken| Some(taken + share(taken)))
            .map_or(0, share)
    }

    fn give_back(&self, bytes: u32) {
        self.taken.fetch_sub(bytes, Relaxed);
    }
}

/// One connection's credit.
pub struct Credit {
    of_switch: Arc<Budget>,
    of_session: Arc<Budget>,
    /// What the near end has been told, or is about to be.
    limit: u32,
    /// What is taken from the budgets. It stays above a lowered limit until that is heeded.
    reserved: u32,
    in_use: u32,
    serial: u32,
    is_heeded: bool,
    is_news: bool,
    /// Since the last review.
    was_used: bool,
}

impl Drop for Credit {
    fn drop(&mut self) {
        self.release(self.reserved);
    }
}

impl Credit {
    pub fn new(of_switch: Arc<Budget>, of_session: Arc<Budget>) -> Self {
        let plenty = (of_switch.size / 2).saturating_sub(of_switch.taken());
        let mut credit = Self {
            of_switch,
            of_session,
            limit: 0,
            reserved: 0,
            in_use: 0,
            serial: 0,
            is_heeded: true,
            is_news: false,
            was_used: true,
        };
        credit.raise_to(FIRST_CREDIT.min(plenty));
        credit
    }

    fn release(&mut self, bytes: u32) {
        self.reserved -= bytes;
        self.of_switch.give_back(bytes);
        self.of_session.give_back(bytes);
    }

    fn announce(&mut self, limit: u32) {
        (self.limit, self.serial) = (limit, self.serial.wrapping_add(1));
        (self.is_heeded, self.is_news) = (false, true);
    }

    fn raise_to(&mut self, wanted: u32) {
        let of_session = self.of_session.take(wanted.saturating_sub(self.reserved));
        let got = self.of_switch.take(of_session);
        self.of_session.give_back(of_session - got);
        self.reserved += got;
        self.announce(self.reserved.min(wanted).max(self.limit));
    }

    /// It gets twice what it wants while that leaves as much for others.
    pub fn want(&mut self, bytes: u32) {
        let generous = bytes.saturating_mul(2).min(self.reserved + self.of_switch.free() / 2);
        self.was_used = true;
        self.raise_to(bytes.max(generous));
    }

    /// False if the near end has gone over its credit.
    pub fn spend(&mut self, cost: u32) -> bool {
        let is_covered = cost <= self.reserved - self.in_use;
        self.in_use += if is_covered { cost } else { 0 };
        self.was_used = true;
        is_covered
    }

    pub fn refund(&mut self, cost: u32) {
        self.in_use -= cost;
        self.release_surplus();
    }

    pub fn note_heeded(&mut self, serial: u32) {
        self.is_heeded |= serial == self.serial;
        self.release_surplus();
    }

    fn release_surplus(&mut self) {
        let surplus = self.reserved.saturating_sub(self.limit.max(self.in_use));
        if self.is_heeded && surplus > 0 {
            self.release(surplus);
        }
    }

    /// Call it every few seconds. Busy connections that lose a quarter ask again, as newcomers do.
    pub fn review(&mut self) {
        let is_short = |budget: &Budget, part| budget.free() < budget.size / part;
        let limit = match std::mem::take(&mut self.was_used) || self.in_use > 0 {
            false if is_short(&self.of_switch, 2) || is_short(&self.of_session, 8) => 0,
            true if is_short(&self.of_switch, 8) || is_short(&self.of_session, 8) => {
                self.limit - self.limit / 4
            }
            _ => self.limit,
        };
        if limit < self.limit {
            self.announce(limit);
        }
    }

    /// The near end answers this too, which shows that it is still there.
    pub fn repeat(&mut self) {
        self.announce(self.limit);
    }

    pub fn has_news(&self) -> bool {
        self.is_news
    }

    pub fn take_news(&mut self) -> Option<Note> {
        std::mem::take(&mut self.is_news)
            .then_some(Note::Credit { bytes: self.limit, serial: self.serial })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u32 = 1 << 20;

    fn heed(credit: &mut Credit) -> u32 {
        let Some(Note::Credit { bytes, serial }) = credit.take_news() else { panic!("no news") };
        credit.note_heeded(serial);
        bytes
    }

    #[test]
    fn no_number_of_connections_gets_more_than_the_switch_or_their_session_has() {
        let (switch, session) = (Budget::new(100 * MIB), Budget::new(SESSION_MEMORY));
        let greedy = |session: Arc<Budget>| {
            let mut credit = Credit::new(switch.clone(), session);
            credit.want(u32::MAX);
            (heed(&mut credit), credit)
        };
        let sum = |all: &[(u32, Credit)]| all.iter().map(|(bytes, _)| bytes).sum::<u32>();
        let siblings = [(); 3].map(|()| greedy(session.clone()));
        let others = [(); 50].map(|()| greedy(Budget::new(SESSION_MEMORY)));
        assert_eq!((sum(&siblings), sum(&others)), (64 * MIB, 36 * MIB));
        drop((siblings, others));
        assert_eq!((switch.taken(), session.taken()), (0, 0));
    }

    #[test]
    fn idle_credit_goes_to_others_but_only_once_the_near_end_knows() {
        let switch = Budget::new(16 * MIB);
        let [mut idle, mut busy] =
            [(); 2].map(|()| Credit::new(switch.clone(), Budget::new(SESSION_MEMORY)));
        assert_eq!((heed(&mut idle), heed(&mut busy)), (6 * MIB, 2 * MIB));
        busy.want(15 * MIB);
        assert_eq!(heed(&mut busy), 10 * MIB);
        (0..2).for_each(|_| idle.review());
        assert!(idle.spend(5 * MIB) && !idle.spend(2 * MIB));
        assert_eq!((heed(&mut idle), switch.taken()), (0, 15 * MIB));
        idle.refund(5 * MIB);
        busy.want(15 * MIB);
        assert_eq!(heed(&mut busy), 15 * MIB);
    }
}
