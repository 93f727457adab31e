//! Keeps connections standing by at the switches that this one dials.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use socket2::SockRef;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep, timeout};

use super::dispatch::Dispatcher;
use crate::net::standby::{self, Purpose, SILENCE};
use crate::net::trunk::Secured;
use crate::net::{socket, tls};
use crate::switch::connection::Incoming;
use crate::switch::dial_state::Dial;
use crate::switch::state::Switch;
use crate::switch::upstream::connect::{self, Connected};

/// How many connections stand by, and how many when the other switch keeps running out.
const USUAL_COUNT: usize = 4;
const MOST_COUNT: usize = 32;
/// How long one that is beyond the usual count stands by.
const SPARE_TIME: Duration = Duration::from_secs(20);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// The longest pause after the other switch has refused this one, which it logs each time.
const LONGEST_PAUSE_IF_REFUSED: Duration = Duration::from_secs(5);

/// Dials what the table says, until it is dropped. Connections that are in use do not depend on it.
pub async fn follow_table(dispatcher: Dispatcher) {
    let switch = &dispatcher.switch;
    let (mut tasks, mut running) = (JoinSet::new(), Vec::<(Arc<Dial>, AbortHandle)>::new());
    loop {
        let mut before = std::mem::take(&mut running);
        for trunk in &switch.table.snapshot().stored.trunks {
            for portal in &trunk.dial {
                let is_it = |(dial, _): &(Arc<Dial>, _)| {
                    (&dial.trunk, &dial.portal, &dial.keys) == (&trunk.name, portal, &trunk.key)
                };
                if let Some(index) = before.iter().position(is_it) {
                    running.push(before.swap_remove(index));
                } else if !running.iter().any(is_it) {
                    let (trunk, portal, keys) =
                        (trunk.name.clone(), portal.clone(), trunk.key.clone());
                    let dial = Arc::new(Dial { trunk, portal, keys, state: Default::default() });
                    running
                        .push((dial.clone(), tasks.spawn(keep_dialling(dispatcher.clone(), dial))));
                }
            }
        }
        before.iter().for_each(|(_, task)| task.abort());
        while tasks.try_join_next().is_some() {}
        *switch.dials.lock() = running.iter().map(|(dial, _)| dial.clone()).collect();
        switch.table.has_changed.notified().await;
    }
}

/// How one connection stopped standing by.
enum Outcome {
    Taken(Box<Secured>, Purpose, bool),
    Spare,
    Failed { why: String, is_refusal: bool },
}

async fn keep_dialling(dispatcher: Dispatcher, dial: Arc<Dial>) {
    let (switch, dial) = (&*dispatcher.switch, &*dial);
    let has_answered = tokio::sync::Notify::new();
    let start = |pause, is_spare| stand_by(switch, dial, pause, is_spare, &has_answered);
    // While the other switch is away, one connection at a time tries it.
    let (mut pause, mut standing) =
        (FIRST_PAUSE, FuturesUnordered::from_iter([start(Duration::ZERO, false)]));
    loop {
        tokio::select! {
            () = has_answered.notified() => {
                pause = FIRST_PAUSE;
                (standing.len()..USUAL_COUNT).for_each(|_| standing.push(start(Duration::ZERO, false)));
            }
            Some((outcome, was_spare)) = standing.next() => match outcome {
                Outcome::Taken(secured, purpose, was_last) => {
                    hand_over(&dispatcher, secured, purpose);
                    standing.push(start(Duration::ZERO, was_spare));
                    let more = if was_last { USUAL_COUNT.min(MOST_COUNT.saturating_sub(standing.len())) } else { 0 };
                    (0..more).for_each(|_| standing.push(start(Duration::ZERO, true)));
                }
                Outcome::Spare if standing.len() >= USUAL_COUNT => {}
                Outcome::Spare => standing.push(start(Duration::ZERO, false)),
                Outcome::Failed { why, is_refusal } => {
                    let mut state = dial.state.lock();
                    state.error = Some(why);
                    if standing.is_empty() || (state.standing_by > 0 && standing.len() < USUAL_COUNT) {
                        standing.push(start(pause, false));
                        pause = (pause * 2).min(if is_refusal { LONGEST_PAUSE_IF_REFUSED } else { LONGEST_PAUSE });
                    }
                }
            },
        }
    }
}

fn hand_over(dispatcher: &Dispatcher, secured: Box<Secured>, purpose: Purpose) {
    // It is an initiator's leg now, whose last PDUs must be delivered.
    let _ = SockRef::from(secured.tcp()).set_linger(None);
    match (purpose, secured.tcp().peer_addr()) {
        (Purpose::Session, Ok(from)) => dispatcher.dispatch(Incoming::Claimed(secured), from),
        (Purpose::Session, Err(_)) => {}
        (Purpose::Console, _) => drop(dispatcher.switch.console_calls.sender.try_send(*secured)),
    }
}

/// Counts a connection for as long as it stands by.
struct Counted<'a>(&'a Dial);

impl<'a> Counted<'a> {
    fn new(dial: &'a Dial) -> Self {
        let mut state = dial.state.lock();
        (state.standing_by, state.error) = (state.standing_by + 1, None);
        Self(dial)
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.state.lock().standing_by -= 1;
    }
}

async fn stand_by(
    switch: &Switch,
    dial: &Dial,
    pause: Duration,
    is_spare: bool,
    has_answered: &tokio::sync::Notify,
) -> (Outcome, bool) {
    sleep(pause).await;
    let mut secured = match connect(switch, dial).await {
        Ok(secured) => secured,
        Err(failed) => return (failed, is_spare),
    };
    let (start, mut counted) = (Instant::now(), None);
    loop {
        let outcome = match standby::answer(&mut secured.tls).await {
            Ok(Some((purpose, was_last))) => Outcome::Taken(Box::new(secured), purpose, was_last),
            Ok(None) if is_spare && start.elapsed() > SPARE_TIME => Outcome::Spare,
            Ok(None) => {
                counted.get_or_insert_with(|| {
                    has_answered.notify_one();
                    Counted::new(dial)
                });
                continue;
            }
            Err(error) => lost(switch, dial, &error, counted.is_some()),
        };
        return (outcome, is_spare);
    }
}

/// Under TLS 1.3 a caller learns only at its first read that its key was refused.
fn lost(switch: &Switch, dial: &Dial, error: &io::Error, had_answered: bool) -> Outcome {
    let (portal, remedy) = (&dial.portal, switch.settings.trunk_key.how_to_be_trusted());
    let why = match error.kind() {
        _ if tls::failure(error).is_some() && !had_answered => {
            format!("{portal} does not trust this switch; {remedy}")
        }
        io::ErrorKind::UnexpectedEof => format!("{portal} closed the connection"),
        io::ErrorKind::ConnectionReset if !had_answered => {
            format!("{portal} broke the connection; if it does not trust this switch yet, {remedy}")
        }
        _ => format!("{portal}: {error}"),
    };
    Outcome::Failed { why, is_refusal: !had_answered }
}

async fn connect(switch: &Switch, dial: &Dial) -> Result<Secured, Outcome> {
    let (settings, portal) = (&switch.settings, &dial.portal);
    let connected =
        connect::connect_any(&switch.next_hops, &portal.clone().into(), SILENCE / 2).await;
    let tcp = match connected {
        Ok((Connected::Tcp(tcp), _)) => tcp,
        Ok((Connected::Dialled(secured), _)) => return Ok(*secured),
        Err(error) => return Err(Outcome::Failed { why: error.message, is_refusal: false }),
    };
    let handshake = async {
        socket::tune(&tcp, settings.dead_peer_timeout)?;
        timeout(SILENCE, settings.trunk_key.dial(tcp, dial.keys.clone(), dial.trunk.as_str()))
            .await?
    };
    handshake.await.map_err(|error| Outcome::Failed {
        why: format!("{portal} failed the handshake: {error}"),
        is_refusal: true,
    })
}
