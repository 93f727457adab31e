//! Keeps a sink from competing with I/O on a machine that has no core to spare.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// After waiting for a core, a sink works only a tenth of the time for this long.
const THROTTLE_TIME: Duration = Duration::from_millis(500);
const REST_FACTOR: u32 = 9;
/// A shorter wait for a core does not mean that the machine is busy.
const NOTABLE_WAIT: Duration = Duration::from_micros(200);
/// A batch that is this short has emptied the queue, so the sink is hardly working anyway.
const LEAST_BATCH: usize = 64;

/// Makes a sink's thread rest between batches after it has had to wait for a core.
#[derive(Default)]
pub struct CpuThrottle {
    contended_until: Option<Instant>,
    time_used: Duration,
}

fn thread_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

impl CpuThrottle {
    /// Runs `format`, which must not block, on a batch of that many records, and rests if that is due.
    pub async fn work(&mut self, count: usize, format: impl FnOnce()) {
        let (start, before) = (Instant::now(), thread_time());
        format();
        let (now, after) = (Instant::now(), thread_time());
        if (now - start).saturating_sub(after - before) > NOTABLE_WAIT {
            self.contended_until = Some(now + THROTTLE_TIME);
        }
        let used = after - std::mem::replace(&mut self.time_used, after);
        if count >= LEAST_BATCH && self.contended_until > Some(now) {
            tokio::time::sleep((used * REST_FACTOR).min(THROTTLE_TIME)).await;
        }
    }
}
