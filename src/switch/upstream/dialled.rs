//! The connections that other switches have dialled to this one, while they stand by.

use std::collections::{HashMap, VecDeque};
use std::pin::pin;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::AsyncReadExt;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until};

use crate::net::standby::{self, PING, PING_EVERY, Purpose, SILENCE};
use crate::net::trunk::Secured;
use crate::net::{Fingerprint, Stream};

/// Of one switch. A further one replaces the oldest.
const MAX_STANDING_BY: usize = 64;
/// How long a connection is waited for after the start, and after one was taken.
const REPLACEMENT_TIME: Duration = Duration::from_secs(3);
/// A connection that a NAT has forgotten never answers. After this long, the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(750);

/// Asks the task that keeps a connection to hand it over.
type Offer = oneshot::Sender<oneshot::Sender<Secured>>;

#[derive(Default)]
struct OfSwitch {
    /// Oldest first.
    offers: VecDeque<Offer>,
    last_taken: Option<Instant>,
}

/// They are known by their key, so renaming a trunk changes nothing.
pub struct Dialled {
    started: Instant,
    by_key: Mutex<HashMap<Fingerprint, OfSwitch>>,
    has_come: Notify,
}

impl Default for Dialled {
    fn default() -> Self {
        Self { started: Instant::now(), by_key: Mutex::default(), has_come: Notify::new() }
    }
}

impl Dialled {
    /// Keeps a connection alive until it is taken, fails or is no longer trusted.
    pub async fn keep(&self, mut secured: Secured, is_trusted: impl Fn(&Fingerprint) -> bool) {
        let (offer, mut asked) = oneshot::channel();
        let key = secured.key;
        {
            let mut by_key = self.by_key.lock();
            let offers = &mut by_key.entry(key).or_default().offers;
            offers.retain(|offer| !offer.is_closed());
            offers.drain(..offers.len().saturating_sub(MAX_STANDING_BY - 1));
            offers.push_back(offer);
        }
        self.has_come.notify_waiters();
        let (mut ticks, mut heard) = (interval(PING_EVERY), Instant::now());
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                taker = &mut asked => {
                    if let Ok(taker) = taker {
                        let _ = taker.send(secured);
                    }
                    return;
                }
                echo = secured.tls.read_u8() => match echo {
                    Ok(PING) => heard = Instant::now(),
                    _ => return,
                },
                _ = ticks.tick() => {
                    if !is_trusted(&key) {
                        return drop(self.by_key.lock().remove(&key));
                    } else if heard.elapsed() >= SILENCE || standby::send(&mut secured.tls, PING).await.is_err() {
                        return;
                    }
                }
            }
        }
    }

    /// Whether any of those switches has dialled in since this one started.
    pub fn knows(&self, keys: &[Fingerprint]) -> bool {
        let by_key = self.by_key.lock();
        keys.iter().any(|key| by_key.contains_key(key))
    }

    /// How many connections of those switches stand by.
    pub fn count(&self, keys: &[Fingerprint]) -> usize {
        let by_key = self.by_key.lock();
        let offers = keys.iter().filter_map(|key| by_key.get(key)).flat_map(|it| &it.offers);
        offers.filter(|offer| !offer.is_closed()).count()
    }

    /// A site's switches take turns, so that the next try avoids one that is broken. Of one switch, the
    /// newest is the likeliest to work. Also says whether it was that switch's last.
    fn newest(&self, keys: &[Fingerprint]) -> Option<(Offer, bool)> {
        let mut by_key = self.by_key.lock();
        for key in keys {
            by_key.entry(*key).and_modify(|it| it.offers.retain(|offer| !offer.is_closed()));
        }
        let offering = keys.iter().filter_map(|key| Some((key, by_key.get(key)?)));
        let offering = offering.filter(|(_, it)| !it.offers.is_empty());
        let (key, _) = offering.min_by_key(|(_, it)| it.last_taken)?;
        let OfSwitch { offers, last_taken } = by_key.get_mut(key)?;
        let offer = offers.pop_back()?;
        *last_taken = Some(Instant::now());
        Some((offer, offers.is_empty()))
    }

    async fn claim((offer, is_last): (Offer, bool), purpose: Purpose) -> Option<Secured> {
        let (taker, handed) = oneshot::channel();
        offer.send(taker).ok()?;
        let mut secured = handed.await.ok()?;
        Stream::move_here(&mut secured.tls).ok()?;
        // It is an upstream leg now. See `socket::outgoing`.
        SockRef::from(secured.tcp()).set_linger(Some(Duration::ZERO)).ok()?;
        standby::claim(&mut secured.tls, purpose, is_last).await.ok()?;
        Some(secured)
    }

    /// A connection that one of those switches has just answered on. None if they have none here and
    /// none is about to come. The caller sets the time limit.
    pub async fn take(&self, keys: &[Fingerprint], purpose: Purpose) -> Option<Secured> {
        let (mut claims, mut next_try) = (FuturesUnordered::new(), Instant::now());
        loop {
            let mut has_come = pin!(self.has_come.notified());
            has_come.as_mut().enable();
            let is_due = claims.is_empty() || next_try <= Instant::now();
            if let Some(offer) = is_due.then(|| self.newest(keys)).flatten() {
                claims.push(Self::claim(offer, purpose));
                next_try = Instant::now() + HEAD_START;
                continue;
            }
            let waits_until = self.expects_until(keys);
            tokio::select! {
                biased;
                Some(claimed) = claims.next() => if claimed.is_some() {
                    return claimed;
                },
                () = has_come => {}
                () = sleep_until(next_try), if !is_due => {}
                () = sleep_until(waits_until), if claims.is_empty() => {
                    if self.expects_until(keys) <= Instant::now() {
                        return None;
                    }
                }
            }
        }
    }

    fn expects_until(&self, keys: &[Fingerprint]) -> Instant {
        let by_key = self.by_key.lock();
        let taken = keys.iter().filter_map(|key| by_key.get(key)?.last_taken);
        taken.fold(self.started, Ord::max) + REPLACEMENT_TIME
    }
}
