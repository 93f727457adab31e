//! What a login is told when the table does not admit it.

use crate::login::Refusal;
use crate::pdu::{IscsiName, LoginStatus};
use crate::relay::close_reason::CloseReason;
use crate::switch::admission::Denial;
use crate::table::Snapshot;
use crate::trace::Party;

pub fn refusal(denial: &Denial, table: &Snapshot, target: &IscsiName) -> CloseReason {
    let status = match denial {
        Denial::NoRoute => return no_route(table, target),
        Denial::TargetRemoved => LoginStatus::TARGET_REMOVED,
        _ => LoginStatus::AUTHORIZATION_FAILURE,
    };
    CloseReason::refused(Party::Switch, Refusal::new(status, denial.to_string()))
}

fn no_route(table: &Snapshot, target: &IscsiName) -> CloseReason {
    let (status, reason) = match table.routes().iter().any(|route| route.covers_target(target)) {
        true => {
            (LoginStatus::AUTHORIZATION_FAILURE, "no route admits this initiator to this target")
        }
        false => (LoginStatus::NOT_FOUND, "no route leads to this target"),
    };
    CloseReason::refused(
        Party::Switch,
        Refusal::new(status, format!("{reason}; `iscsi-switch route explain` says why")),
    )
}
