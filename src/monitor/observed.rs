//! A connection that is only watched, as the lists of sessions need it.

use std::sync::Arc;
use std::time::SystemTime;

use super::Journal;
use crate::login::{Identity, Observer};
use crate::trace::{Event, Labels};

/// Its state after one of its few changes: its first PDU, its names, its login and its end.
#[derive(Clone)]
pub struct Observed {
    pub labels: Arc<Labels>,
    pub journal: Journal,
    /// None if its first login request was not seen.
    pub identity: Option<Identity>,
    /// None unless all of its login was seen.
    pub negotiated: Option<Observer>,
    pub is_logged_in: bool,
    /// When its first PDU was seen.
    pub started: SystemTime,
    pub ending: Option<(Event, SystemTime)>,
}

impl Observed {
    pub fn is_discovery(&self) -> bool {
        self.identity.as_ref().is_some_and(|identity| identity.target.is_none())
    }
}
