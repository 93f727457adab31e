//! Why a connection ended, and which side it was.

use std::fmt;

use crate::login::Refusal;
use crate::net::LinkError;
use crate::pdu::LoginStatus;
use crate::trace::{Event, Party, Severity};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Initiator,
    Upstream,
    Switch,
}

#[derive(Clone, Debug)]
pub struct CloseReason {
    pub side: Side,
    pub reason: String,
    pub severity: Severity,
    /// What to tell an initiator that is waiting for a login response.
    pub status: Option<LoginStatus>,
}

impl CloseReason {
    pub fn fault(side: Side, reason: impl fmt::Display) -> Self {
        Self { side, reason: reason.to_string(), severity: Severity::Warning, status: None }
    }

    pub fn ordinary(side: Side, reason: impl fmt::Display) -> Self {
        Self { severity: Severity::Info, ..Self::fault(side, reason) }
    }

    pub fn refused(side: Side, refusal: Refusal) -> Self {
        Self { status: Some(refusal.status), ..Self::fault(side, refusal.reason) }
    }

    /// A failure that the initiator should retry.
    pub fn unavailable(side: Side, reason: impl fmt::Display) -> Self {
        Self::refused(side, Refusal::new(LoginStatus::SERVICE_UNAVAILABLE, reason.to_string()))
    }

    pub fn event(&self) -> Event {
        let name = if self.status.is_some() { "refused" } else { "closed" };
        let party = match self.side {
            Side::Initiator => Party::Initiator,
            Side::Upstream => Party::Target,
            Side::Switch => Party::Switch,
        };
        Event::new(name, self.severity, self.to_string()).by(party)
    }
}

impl From<Party> for Side {
    fn from(party: Party) -> Self {
        match party {
            Party::Initiator => Self::Initiator,
            Party::Target => Self::Upstream,
            Party::Switch | Party::Capture => Self::Switch,
        }
    }
}

/// A refusal that comes from reading the initiator's request is the initiator's fault.
impl From<Refusal> for CloseReason {
    fn from(refusal: Refusal) -> Self {
        Self::refused(Side::Initiator, refusal)
    }
}

/// A failure of the initiator's leg.
pub fn initiator_lost(error: LinkError) -> CloseReason {
    CloseReason::fault(Side::Initiator, error)
}

impl fmt::Display for CloseReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(status) = self.status {
            write!(f, "login refused with {:#06x} ({status}); ", status.0)?;
        }
        let side = match self.side {
            Side::Initiator => "initiator",
            Side::Upstream => "upstream",
            Side::Switch => "switch",
        };
        write!(f, "{side}: {}", self.reason)
    }
}
