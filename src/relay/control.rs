//! How the rest of the switch reaches a running connection, without a lock on its data path.

use std::sync::atomic::{AtomicU8, Ordering};
use std::task::Waker;

use futures_util::task::AtomicWaker;

const REVIEW_RULES: u8 = 1;
const ASK_LOGOUT: u8 = 2;
const PING: u8 = 4;
const CLOSE_TO_COMMANDS: u8 = 8;

pub struct Control {
    orders: AtomicU8,
    waker: AtomicWaker,
}

/// Whatever else is asked, the rules are read again.
pub struct Orders {
    pub ask_logout: bool,
    pub ping: bool,
    pub close_to_commands: bool,
}

impl Control {
    /// A new connection has yet to read the rules.
    pub fn new() -> Self {
        Self { orders: REVIEW_RULES.into(), waker: AtomicWaker::new() }
    }

    pub fn review_rules(&self) {
        self.order(REVIEW_RULES);
    }

    pub fn ask_logout(&self) {
        self.order(ASK_LOGOUT);
    }

    pub fn ping(&self) {
        self.order(PING);
    }

    pub fn close_to_commands(&self) {
        self.order(CLOSE_TO_COMMANDS);
    }

    fn order(&self, order: u8) {
        self.orders.fetch_or(order, Ordering::SeqCst);
        self.waker.wake();
    }

    pub fn register(&self, waker: &Waker) {
        self.waker.register(waker);
    }

    #[inline]
    pub fn take(&self) -> Option<Orders> {
        let orders = (self.orders.load(Ordering::Acquire) != 0)
            .then(|| self.orders.swap(0, Ordering::SeqCst))?;
        Some(Orders {
            ask_logout: orders & ASK_LOGOUT != 0,
            ping: orders & PING != 0,
            close_to_commands: orders & CLOSE_TO_COMMANDS != 0,
        })
    }
}
