//! Lets PDUs pile up on a machine that is short of processors.
//!
//! A worker that sleeps is woken by the very next PDU, and passes that on alone. If it first offers its
//! processor to others, the initiator or the target may run on, and it returns to a batch. With a
//! processor to spare, the offer returns at once.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// With fewer tasks under way, there is little to gather.
const DEEP_QUEUE: usize = 8;
/// If a yield takes this long, an unrelated process had the processor. The worker then stops yielding
/// for `PAUSE_FACTOR` times as long.
const TIME_SLICE: Duration = Duration::from_millis(2);
const PAUSE_FACTOR: u32 = 20;

thread_local! {
    static IS_MORE_DUE: Cell<bool> = const { Cell::new(false) };
    static PAUSED_UNTIL: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// For a connection that has run out of PDUs.
pub fn note_idle(tasks_under_way: usize) {
    IS_MORE_DUE.set(tasks_under_way >= DEEP_QUEUE);
}

pub fn before_sleep() {
    let Some(start) = IS_MORE_DUE.take().then(Instant::now) else { return };
    if PAUSED_UNTIL.get() < Some(start) {
        std::thread::yield_now();
        let away = start.elapsed();
        PAUSED_UNTIL.set((away > TIME_SLICE).then(|| start + away * PAUSE_FACTOR));
    }
}
