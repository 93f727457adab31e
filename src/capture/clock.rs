//! Makes a clock that never goes back out of a capture's timestamps.

use std::time::{Duration, SystemTime};

/// A longer step is believed only once the next packet agrees, since one timestamp may be damaged.
const LONGEST_STEP_ON: Duration = Duration::from_secs(600);
/// A shorter one is packets out of order.
const LONGEST_STEP_BACK: Duration = Duration::from_secs(3);

/// Where the timestamps go back for good, as when the clock was set, it carries on from where it was.
#[derive(Default)]
pub struct Clock {
    /// The latest timestamp that was believed, and our time then.
    latest: Option<(SystemTime, SystemTime)>,
    was_doubtful: bool,
}

impl Clock {
    pub fn read(&mut self, stamp: SystemTime) -> SystemTime {
        let (latest, now) = self.latest.get_or_insert((stamp, stamp));
        let step = stamp.duration_since(*latest).map_err(|back| back.duration());
        let is_doubtful =
            step.map_or_else(|back| back > LONGEST_STEP_BACK, |on| on > LONGEST_STEP_ON);
        let is_confirmed = std::mem::replace(&mut self.was_doubtful, is_doubtful) && is_doubtful;
        if is_confirmed || (!is_doubtful && step.is_ok()) {
            let later = *now + step.unwrap_or_default();
            (*latest, *now) =
                (stamp, later.min(SystemTime::UNIX_EPOCH + super::packets::LAST_TIME));
            self.was_doubtful = false;
        }
        *now
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(stamps: &[u64]) -> Vec<u64> {
        let (mut clock, start) = (Clock::default(), SystemTime::UNIX_EPOCH);
        let read = |stamp: &u64| clock.read(start + Duration::from_secs(*stamp));
        stamps.iter().map(read).map(|time| time.duration_since(start).unwrap().as_secs()).collect()
    }

    #[test]
    fn it_outlasts_a_wrong_timestamp_a_pause_and_a_step_back() {
        assert_eq!(read(&[100, 99, 101, 90_000, 102, 0, 103]), [100, 100, 101, 101, 102, 102, 103]);
        assert_eq!(read(&[100, 9000, 9001, 9002]), [100, 100, 9001, 9002]);
        assert_eq!(read(&[100, 50, 51, 52]), [100, 100, 100, 101]);
    }
}
