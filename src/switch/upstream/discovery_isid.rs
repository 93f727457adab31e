//! How a switch marks the discovery logins that it makes itself.
//!
//! They use the ISID prefix 80 73 77. Byte 3 carries our time-out in units of 20 ms, so that the next
//! switch answers in time. It is in the ISID because a target may reject an unknown key.

use std::time::Duration;

use crate::pdu::Isid;

const PREFIX: [u8; 3] = [0x80, b's', b'w'];
const TIME_UNIT: Duration = Duration::from_millis(20);

pub fn mark(isid: &mut Isid, patience: Duration) {
    isid.0[..3].copy_from_slice(&PREFIX);
    isid.0[3] = (patience.as_millis() / TIME_UNIT.as_millis()).try_into().unwrap_or(u8::MAX);
}

pub fn is_of_a_switch(isid: Isid) -> bool {
    isid.0.starts_with(&PREFIX)
}

/// How long the switch that made this ISID waits for an answer.
pub fn patience(isid: Isid) -> Option<Duration> {
    is_of_a_switch(isid).then(|| TIME_UNIT * isid.0[3].into())
}
