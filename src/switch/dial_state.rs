//! What the rest of the switch sees of the trunks that it dials.

use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::net::trunk::Secured;
use crate::net::{Fingerprint, HostPort};
use crate::table::EntryName;

/// The most connections that wait for the console to take them up.
const MAX_WAITING: usize = 64;

/// One address of a trunk's `dial`.
pub struct Dial {
    pub trunk: EntryName,
    pub portal: HostPort,
    pub keys: Vec<Fingerprint>,
    pub state: Mutex<DialState>,
}

#[derive(Default)]
pub struct DialState {
    pub standing_by: usize,
    /// Why the last connection failed, if none has worked since.
    pub error: Option<String>,
}

impl Dial {
    /// Why no connection stands by.
    pub fn trouble(&self) -> Option<String> {
        let state = self.state.lock();
        state.error.clone().filter(|_| state.standing_by == 0)
    }
}

/// Dialled connections that the other switch has taken to reach this one's console.
pub struct ConsoleCalls {
    pub(super) sender: mpsc::Sender<Secured>,
    pub receiver: tokio::sync::Mutex<mpsc::Receiver<Secured>>,
}

impl Default for ConsoleCalls {
    fn default() -> Self {
        let (sender, receiver) = mpsc::channel(MAX_WAITING);
        Self { sender, receiver: receiver.into() }
    }
}
