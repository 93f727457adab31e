//! Policies that depend on a LUN's device type, while that type is unknown.

use crate::filter::Truth;
use crate::scsi::Device;
use crate::trace::{Command, PduRecord, View};

/// What a condition can come to for any type that the LUN could have. Otherwise an initiator could
/// walk around a policy by never sending an INQUIRY.
pub fn weigh_for_any_type(view: &View<'_>, weigh: impl Fn(&View<'_>) -> Truth) -> Truth {
    // INQUIRY and REPORT LUNS must pass, or no type would ever be known.
    let is_open =
        |command: &Command| command.device.is_none() && !matches!(command.cdb.code(), 0x12 | 0xa0);
    let Some((pdu, command)) = view.pdu.and_then(|pdu| Some((pdu, pdu.command.filter(is_open)?)))
    else {
        return weigh(view);
    };
    let truths = Device::ALL.map(|device| {
        let command = Some(Command { device: Some(device), ..command });
        weigh(&View { pdu: Some(&PduRecord { command, ..pdu.clone() }), ..*view })
    });
    Truth {
        can_hold: truths.iter().any(|truth| truth.can_hold),
        can_fail: truths.iter().any(|truth| *truth != Truth::TRUE),
    }
}
