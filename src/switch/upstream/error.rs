//! Why a next hop did not serve.

use std::time::Duration;

use crate::table::NextHop;

/// How a next hop failed, which says what another try would cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HopErrorKind {
    /// No packet gets through.
    Unreachable,
    /// It accepts a connection and says nothing.
    Silent,
    /// It says no, which costs no time.
    Refusing,
    /// It took a login request and closed the connection.
    HungUp,
    /// It redirects to where the route does not allow.
    Forbidden,
    /// Its sessions answer no ping. That says nothing of what a login would cost.
    Stalled,
}

/// Why a next hop did not serve.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct HopError {
    pub kind: HopErrorKind,
    pub message: String,
}

impl From<String> for HopError {
    fn from(message: String) -> Self {
        Self { kind: HopErrorKind::Refusing, message }
    }
}

impl HopError {
    /// Whether another try would have to wait for a time-out.
    pub fn is_costly(&self) -> bool {
        matches!(self.kind, HopErrorKind::Unreachable | HopErrorKind::Silent)
    }

    pub fn silent(hop: &NextHop, time: Duration) -> Self {
        Self {
            kind: HopErrorKind::Silent,
            message: format!("{hop} did not answer in {:.1} s", time.as_secs_f64()),
        }
    }
}
