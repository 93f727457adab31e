//! Runs `--tap`: its connections join the registry, and their records the trace.

use std::convert::Infallible;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{self, TryRecvError};
use std::time::{Duration, Instant, SystemTime};

use super::state::Switch;
use crate::capture::Dissector;
use crate::capture::tap::{Tap, TapState};
use crate::monitor::ConnectionMonitor;
use crate::trace::{Event, Intake, Labels, Party, Severity};

const REVIEW_EVERY: Duration = Duration::from_secs(1);
/// Dropped packets are told of no oftener than this.
const TELL_EVERY: Duration = Duration::from_secs(60);

struct Watcher {
    switch: Arc<Switch>,
    tap: Tap,
    /// Set when packets were dropped, until all that came before them has been read.
    is_missing_some: bool,
    /// The dropped packets that have been told of, and when.
    told: (u64, Option<Instant>),
}

/// Starts reading. It stops when the future is dropped.
pub fn watch_tap(
    switch: Arc<Switch>,
    mut tap: Tap,
) -> io::Result<impl Future<Output = Infallible>> {
    let (keep_running, stopped) = mpsc::channel::<Infallible>();
    switch.tapping.lock().interfaces = tap.states();
    let mut watcher = Watcher { switch, tap, is_missing_some: false, told: (0, None) };
    std::thread::Builder::new().name("tap".to_owned()).spawn(move || {
        let is_stopped = || stopped.try_recv() == Err(TryRecvError::Disconnected);
        while catch_unwind(AssertUnwindSafe(|| watcher.run(is_stopped))).is_err() {
            watcher.switch.sessions.forget_observed();
        }
    })?;
    Ok(async move {
        let _keep_running = keep_running;
        std::future::pending().await
    })
}

impl Watcher {
    fn run(&mut self, is_stopped: impl Fn() -> bool) {
        let switch = self.switch.clone();
        let monitors = move |from, portal| {
            let labels = Labels::unnamed(switch.sessions.next_number(), from, portal);
            let labels = Labels { intake: Intake::Observed, ..labels };
            ConnectionMonitor::live(switch.tracer.clone(), labels, switch.settings.unanswered_after)
        };
        let mut dissector = Dissector::new(&self.tap.ports, Box::new(monitors));
        let (sessions, mut last_review) = (self.switch.sessions.clone(), Instant::now());
        while !is_stopped() {
            let (before, patience) =
                (SystemTime::now(), REVIEW_EVERY.saturating_sub(last_review.elapsed()));
            let has_caught_up = self.tap.read(patience, |segment| {
                dissector.take(segment);
                dissector.changed.drain(..).for_each(|changed| sessions.observe(changed));
            });
            if last_review.elapsed() >= REVIEW_EVERY {
                last_review = Instant::now();
                self.look_at_interfaces(std::mem::take(&mut dissector.missing_bytes));
                let now = dissector.now.filter(|_| !has_caught_up).unwrap_or(before);
                // A mirror that shows nothing at all may have been turned off.
                let seen_until = dissector.now.filter(|_| !self.tap.is_on_the_path).unwrap_or(now);
                dissector.review(now, seen_until, self.is_missing_some);
                self.is_missing_some &= !has_caught_up;
                dissector.changed.drain(..).for_each(|changed| sessions.observe(changed));
            }
        }
    }

    fn look_at_interfaces(&mut self, missing_bytes: u64) {
        let states = self.tap.states();
        let dropped = |states: &[TapState]| states.iter().map(|it| it.dropped).sum::<u64>();
        let total = dropped(&states);
        {
            let mut tapping = self.switch.tapping.lock();
            let has_changed =
                states.iter().zip(&tapping.interfaces).any(|(now, then)| now.is_up != then.is_up);
            self.is_missing_some |= has_changed || total > dropped(&tapping.interfaces);
            tapping.missing_bytes = tapping.missing_bytes.saturating_add(missing_bytes);
            tapping.interfaces = states;
        }
        let (told, when) = self.told;
        if total > told && when.is_none_or(|when| when.elapsed() >= TELL_EVERY) {
            self.told = (total, Some(Instant::now()));
            let message = format!(
                "--tap: {} packets came faster than they could be read; the counts lack them, and \
                 nothing is judged across them",
                total - told
            );
            let event = Event::new("capture-gap", Severity::Warning, message).by(Party::Capture);
            self.switch.tracer.tell(None, event);
        }
    }
}
