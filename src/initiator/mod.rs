//! The switch's own small iSCSI client.

mod discovery;
mod login;
mod session;
mod workload;

pub use discovery::{Listed, TargetAddress, discovery_offer, parse_listing};
pub use login::exchange;
pub use session::Session;
pub use workload::{Style, Workload};

use crate::login::LoginError;
use crate::net::LinkError;
use crate::pdu::LoginStatus;

/// What a target did wrong. Reads as the rest of a sentence about it.
#[derive(Debug, thiserror::Error)]
pub enum TargetError {
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error("refused the login: {0}")]
    Refused(LoginStatus),
    #[error("broke the protocol: {0}")]
    Protocol(String),
}

impl From<LoginError> for TargetError {
    fn from(error: LoginError) -> Self {
        Self::Protocol(error.to_string())
    }
}
