//! Why a connection ended, and which side it was.

use std::fmt;

use crate::login::Refusal;
use crate::net::LinkError;
use crate::pdu::LoginStatus;
use crate::trace::{Event, Party, Severity};

/// Why a connection ends, for the log, the trace and a login that still awaits its response.
#[derive(Clone, Debug)]
pub struct CloseReason {
    pub party: Party,
    pub reason: String,
    pub severity: Severity,
    /// What to tell an initiator that is waiting for a login response.
    pub status: Option<LoginStatus>,
}

impl CloseReason {
    pub fn fault(party: Party, reason: impl fmt::Display) -> Self {
        Self { party, reason: reason.to_string(), severity: Severity::Warning, status: None }
    }

    pub fn ordinary(party: Party, reason: impl fmt::Display) -> Self {
        Self { severity: Severity::Info, ..Self::fault(party, reason) }
    }

    pub fn refused(party: Party, refusal: Refusal) -> Self {
        Self { status: Some(refusal.status), ..Self::fault(party, refusal.reason) }
    }

    /// A failure that the initiator should retry.
    pub fn unavailable(party: Party, reason: impl fmt::Display) -> Self {
        Self::refused(party, Refusal::new(LoginStatus::SERVICE_UNAVAILABLE, reason.to_string()))
    }

    pub fn event(&self) -> Event {
        let name = if self.status.is_some() { "refused" } else { "closed" };
        Event::new(name, self.severity, self.to_string()).by(self.party)
    }
}

/// A refusal that comes from reading the initiator's request is the initiator's fault.
impl From<Refusal> for CloseReason {
    fn from(refusal: Refusal) -> Self {
        Self::refused(Party::Initiator, refusal)
    }
}

/// A failure of the initiator's leg.
pub fn initiator_lost(error: LinkError) -> CloseReason {
    CloseReason::fault(Party::Initiator, error)
}

impl fmt::Display for CloseReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(status) = self.status {
            write!(f, "login refused with {:#06x} ({status}); ", status.0)?;
        }
        let party = match self.party {
            Party::Initiator => "initiator",
            Party::Target => "upstream",
            Party::Switch | Party::Capture => "switch",
        };
        write!(f, "{party}: {}", self.reason)
    }
}
