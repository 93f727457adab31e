//! Groups 15 and 16: pings and SCSI Responses.

use super::parts::*;
use super::{Row, fails};

/// The echo holds twice what the initiator takes.
fn long_echo() -> Fault {
    each(NOP_IN).becomes(|echo, seen| vec![echo.with_data(&seen.latest(NOP_OUT).data[..1024])])
}

fn pings() -> Vec<Row> {
    const TOO_LONG: &str = "an echo of length 512; got an echo of length 1024";
    let login_ends = each(LOGIN_RESPONSE).that(|response, _| response.flags() == TO_FULL_FEATURE);
    vec![
        fails("15.1.1", "expected task tag 1; got task tag 2", each(NOP_IN).add(ITT, 1)),
        fails("15.1.2", "expected the next StatSN", each(NOP_IN).add(STAT_SN, -1)),
        fails("15.1.3", "the ping's own data", each(NOP_IN).edit(|p| p.with_data(&[7; 509]))),
        fails(
            "15.1.4",
            "an echo of length 509; got an echo of length 0",
            each(NOP_IN).edit(|echo| echo.with_data(&[])),
        ),
        fails("15.1.5", TOO_LONG, long_echo()),
        fails("15.1.6", TOO_LONG, long_echo()),
        fails(
            "15.2",
            "expected the same StatSN",
            both(login_ends.followed_by(|login, _| own_nop_in(login, 7)), each(NOP_OUT).dropped()),
        ),
        fails(
            "15.3",
            "expected the same StatSN",
            both(
                each(NOP_IN).dropped(),
                each(DATA_IN).of(READ).followed_by(|status, _| own_nop_in(status, RESERVED)),
            ),
        ),
    ]
}

fn residuals() -> Vec<Row> {
    vec![
        fails("16.1.1", "; got an underflow of 1", each(DATA_IN).edit(|p| p.set(RESIDUAL, 1))),
        fails(
            "16.1.2",
            "an underflow of 16; got neither the O nor the U bit",
            each(DATA_IN).of(REPORT_LUNS).clear_flag(UNDERFLOW),
        ),
        fails("16.2.1", "; got neither the O nor the U bit", each(DATA_IN).clear_flag(OVERFLOW)),
        fails(
            "16.2.2",
            "a count of 0; got an overflow of 8",
            both(
                each(DATA_IN).of(REPORT_LUNS).set_flag(OVERFLOW),
                each(DATA_IN).of(REPORT_LUNS).add(RESIDUAL, 8),
            ),
        ),
        fails(
            "16.2.3",
            "a data length of 0; got a data length of 8",
            each_command(READ_CAPACITY).edit(|command| command.set(EXPECTED_LENGTH, 8)),
        ),
    ]
}

fn writes() -> Vec<Row> {
    vec![
        fails(
            "16.3.1",
            "an R2T from offset 512; got an R2T from offset 0",
            each_command(WRITE).edit(|write| write.with_data(&[])),
        ),
        fails("16.3.2", "0c/0c; got SCSI Response GOOD", writes_succeed()),
        fails("16.3.3", "status GOOD; got SCSI Response", writes_end_with([0x0b, 0x0c, 0x0d])),
        fails("16.3.4", "0c/0c; got SCSI Response GOOD", writes_succeed()),
        fails("16.3.5", "status GOOD; got SCSI Response", writes_end_with([0x0b, 0x0c, 0x0c])),
        fails("16.3.6", "0c/0d; got SCSI Response GOOD", writes_succeed()),
        fails("16.4.1", "the repeated command; got Reject", repeated_write().gets(protocol_error)),
        fails("16.4.2", "the repeated command; got R2T", repeated_write().gets(r2t)),
        fails(
            "16.5",
            "no status before the last Data-Out; got SCSI Response",
            each(DATA_OUT).of(WRITE).gets(|data| with_sense(good(data), [0x0b, 0x47, 5])),
        ),
        fails(
            "16.6",
            "CHECK CONDITION with ASC/ASCQ 20/00; got SCSI Response",
            each(RESPONSE).of(0x1f).edit(|response| with_sense(response, [5, 0x24, 0])),
        ),
    ]
}

pub(super) fn rows() -> Vec<Row> {
    [pings(), residuals(), writes()].into_iter().flatten().collect()
}
