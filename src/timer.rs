//! A connection's timer, which is seldom moved and which idle connections share the firing of.

use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::time::Sleep;

/// What is due this far ahead may come up to a step late. Thousands of idle connections then wake
/// their thread once a step, and not each at a time of its own.
const FAR: Duration = Duration::from_secs(8);
const STEP: Duration = Duration::from_secs(1);

static FIRST_STEP: LazyLock<Instant> = LazyLock::new(Instant::now);

/// It may fire early, when what it was set for has moved on.
pub struct Timer {
    sleep: Pin<Box<Sleep>>,
    is_set: bool,
}

impl Default for Timer {
    fn default() -> Self {
        Self { sleep: Box::pin(tokio::time::sleep_until(Instant::now().into())), is_set: false }
    }
}

impl Timer {
    pub fn poll_until(&mut self, cx: &mut Context<'_>, due: Instant) -> Poll<()> {
        let deadline = self.sleep.deadline().into_std();
        if !self.is_set || due < deadline {
            let wanted = match due > Instant::now() + FAR {
                true => *FIRST_STEP + Duration::from_secs((due - *FIRST_STEP).as_secs()) + STEP,
                false => due,
            };
            if !std::mem::replace(&mut self.is_set, true) || wanted < deadline {
                self.sleep.as_mut().reset(wanted.into());
            }
        }
        ready!(self.sleep.as_mut().poll(cx));
        self.is_set = false;
        Poll::Ready(())
    }
}
