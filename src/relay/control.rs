//! How the rest of the switch reaches a running connection, without a lock on its data path.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::Waker;
use std::time::Duration;

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

use crate::rules::matcher::Matcher;
use crate::table::Route;
use crate::trace::Labels;

const NEW_POLICY: u8 = 1;
const ASK_LOGOUT: u8 = 2;
const PING: u8 = 4;
const CLOSE_TO_COMMANDS: u8 = 8;
const REVIEW_ABORTS: u8 = 16;

static STIRRINGS: AtomicU64 = AtomicU64::new(0);

/// While it stays the same, [`Control::take_stirred`] is false for every connection that has been asked.
pub fn stirrings() -> u64 {
    STIRRINGS.load(Ordering::Acquire)
}

/// What the table demands of one connection.
pub struct Policy {
    /// Made by the sender, since that takes long with many rules.
    pub matcher: Matcher,
    /// With the names that its route and its trunk have now.
    pub labels: Arc<Labels>,
    /// None for a local target.
    pub route: Option<Arc<Route>>,
}

/// The first thing, in its login or since, that the target may have read otherwise than the switch.
/// No policy can run on the connection after that.
pub type Doubt = Arc<OnceLock<String>>;

/// A connection's inbox for orders. Any thread may give one, and the relay takes them between reads.
#[derive(Default)]
pub struct Control {
    policy: Mutex<Option<Policy>>,
    orders: AtomicU8,
    waker: AtomicWaker,
    is_held_up: AtomicBool,
    has_stirred: AtomicBool,
    /// In milliseconds, or zero once the driver has taken it.
    ping_patience: AtomicU32,
    pub doubt: Doubt,
}

/// What has been asked since the last [`Control::take`].
pub struct Orders {
    pub policy: Option<Policy>,
    pub ask_logout: bool,
    pub ping: bool,
    pub review_aborts: bool,
    pub close_to_commands: bool,
}

impl Control {
    pub fn set_policy(&self, policy: Policy) {
        *self.policy.lock() = Some(policy);
        self.order(NEW_POLICY);
    }

    pub fn ask_logout(&self) {
        self.order(ASK_LOGOUT);
    }

    /// Pings the upstream. The connection ends if TCP acknowledges nothing within `patience`.
    pub fn ping(&self, patience: Duration) {
        let millis = u32::try_from(patience.as_millis()).unwrap_or(u32::MAX);
        self.ping_patience.store(millis, Ordering::Relaxed);
        self.order(PING);
    }

    #[inline]
    pub(super) fn take_ping_patience(&self) -> Option<Duration> {
        let is_set = self.ping_patience.load(Ordering::Relaxed) != 0;
        is_set.then(|| Duration::from_millis(self.ping_patience.swap(0, Ordering::Relaxed).into()))
    }

    pub fn close_to_commands(&self) {
        self.order(CLOSE_TO_COMMANDS);
    }

    /// Another connection of the session has sent task management, or has had the response.
    pub(super) fn review_aborts(&self) {
        self.order(REVIEW_ABORTS);
    }

    /// Whether the upstream goes unread because its PDUs cannot be passed on.
    pub fn is_held_up(&self) -> bool {
        self.is_held_up.load(Ordering::Relaxed)
    }

    #[inline]
    pub(super) fn set_held_up(&self, is_held_up: bool) {
        self.is_held_up.store(is_held_up, Ordering::Relaxed);
    }

    /// Whether the connection has had a turn since the last call. It spares a look at an idle one.
    pub fn take_stirred(&self) -> bool {
        self.has_stirred.load(Ordering::Relaxed) && self.has_stirred.swap(false, Ordering::Acquire)
    }

    #[inline]
    pub(super) fn note_stirred(&self) {
        if !self.has_stirred.swap(true, Ordering::AcqRel) {
            STIRRINGS.fetch_add(1, Ordering::Release);
        }
    }

    fn order(&self, order: u8) {
        self.orders.fetch_or(order, Ordering::SeqCst);
        self.waker.wake();
    }

    pub fn register(&self, waker: &Waker) {
        self.waker.register(waker);
    }

    #[inline]
    pub fn has_orders(&self) -> bool {
        self.orders.load(Ordering::Acquire) != 0
    }

    #[inline]
    pub fn take(&self) -> Option<Orders> {
        let orders = self.has_orders().then(|| self.orders.swap(0, Ordering::SeqCst))?;
        Some(Orders {
            policy: self.policy.lock().take(),
            ask_logout: orders & ASK_LOGOUT != 0,
            review_aborts: orders & REVIEW_ABORTS != 0,
            ping: orders & PING != 0,
            close_to_commands: orders & CLOSE_TO_COMMANDS != 0,
        })
    }
}
