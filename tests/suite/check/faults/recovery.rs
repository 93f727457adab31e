//! Groups 11 to 14 and 18: task management, SNACK, logout, Reject and digests.
//!
//! The proxy answers the resets itself, since a real one could reach the next row's session.

use super::parts::*;
use super::{Row, fails};

fn task_management() -> Vec<Row> {
    vec![
        fails(
            "11.1",
            "nothing more for the aborted write; got SCSI Response",
            each(TASK_RESPONSE).followed_by(|_, seen| good(seen.first_command(WRITE))),
        ),
        fails(
            "11.2.1",
            "nothing for the read after the abort's response; got Data-In",
            each(TASK_RESPONSE).followed_by(|_, seen| data_in(seen.first_command(READ))),
        ),
        fails(
            "11.2.2",
            "response task does not exist; got response function complete",
            each(TASK_RESPONSE).edit(|response| response.put(2, &[0])),
        ),
        fails(
            "11.3",
            "no response until the R2T's last Data-Out; got Task Management Response",
            each(TASK).gets(success),
        ),
        fails(
            "11.4",
            "the connection to be closed; got Data-In",
            each(TASK).becomes(|reset, seen| {
                vec![seen.number(success(&reset)), data_in(seen.first_command(READ))]
            }),
        ),
    ]
}

fn snack() -> Vec<Row> {
    let second_replica = || each(DATA_IN).after(SNACK).that(|data, _| data.get(DATA_SN) == 1);
    vec![
        fails("12.1", "in byte 23 of the header", each(R2T).after(SNACK).add(TTT, 1)),
        fails(
            "12.2",
            "expected a replica of Data-In datasn=1",
            second_replica().edit(|data| data.with_data(&[0xee; 1024])),
        ),
        fails("12.3", "0x02 for 0x01 in byte 39 of the header", second_replica().dropped()),
        fails(
            "12.4",
            "reject reason protocol error; got reject reason invalid PDU field",
            each(REJECT).edit(|reject| reject.put(2, &[INVALID_FIELD])),
        ),
    ]
}

fn logout() -> Vec<Row> {
    vec![
        fails("13.1", "recovery not supported; got response closed", each(LOGOUT).gets(success)),
        fails(
            "13.2",
            "the connection to be closed; got R2T",
            each(LOGOUT).becomes(|logout, seen| {
                vec![seen.number(success(&logout)), r2t(seen.first_command(WRITE))]
            }),
        ),
        fails(
            "13.3",
            "CID not found; got response closed",
            each(LOGOUT_RESPONSE).edit(|response| response.put(2, &[0])),
        ),
    ]
}

fn rejects() -> Vec<Row> {
    vec![
        fails(
            "14.1",
            "the rejected header in the Reject; got 0x00 for 0x05 in byte 0",
            each(REJECT).edit(|reject| reject.with_data(&[0; 48])),
        ),
        fails("14.2", "Reject with StatSN", each(REJECT).add(STAT_SN, -1)),
        fails("14.3", "ExpCmdSN and MaxCmdSN of at least", each(REJECT).add(EXP_CMD_SN, -1)),
    ]
}

fn digests() -> Vec<Row> {
    vec![
        fails("18.1", "no answer to the write; got R2T", each_command(WRITE).gets(r2t)),
        fails(
            "18.2.1",
            "nothing for the first write; got R2T",
            each(REJECT).followed_by(|_, seen| r2t(seen.first_command(WRITE))),
        ),
        fails("18.2.2", "sense 0b/47/05; got sense 03/0c/00", writes_end_with([3, 0x0c, 0]))
            .with_short_waits(),
        fails("18.2.2", "a recovery R2T or CHECK CONDITION; got neither", writes_succeed())
            .with_short_waits(),
    ]
}

pub(super) fn rows() -> Vec<Row> {
    [task_management(), snack(), logout(), rejects(), digests()].into_iter().flatten().collect()
}
