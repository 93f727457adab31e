//! Answers logins at once while a shared address is about to leave this switch.
//!
//! keepalived takes the address a second or two after `/readyz` fails. A login that is still waiting for
//! its next hop then never hears from us again, and its host waits for its own time-out.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

/// For how long after readiness was lost.
const HANDOVER_TIME: Duration = Duration::from_secs(10);
/// A next hop that is not known to be cut off still gets this long to accept a connection.
const LAST_CHANCE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Default)]
enum Told {
    #[default]
    Nothing,
    Ready,
    UnreadySince(Instant),
}

/// What `/readyz` has been answering.
#[derive(Default)]
pub struct Handover(watch::Sender<Told>);

impl Handover {
    pub fn note_answer(&self, is_ready: bool) {
        self.0.send_modify(|told| match told {
            _ if is_ready => *told = Told::Ready,
            Told::Ready => *told = Told::UnreadySince(Instant::now()),
            _ => {}
        });
    }

    /// Resolves when a connection that is still being opened should be given up.
    pub async fn is_due(&self, is_cut: bool) {
        let is_under_way = |told: &Told| matches!(told, Told::UnreadySince(time) if time.elapsed() < HANDOVER_TIME);
        let _ = self.0.subscribe().wait_for(is_under_way).await;
        if !is_cut {
            sleep(LAST_CHANCE).await;
        }
    }
}
