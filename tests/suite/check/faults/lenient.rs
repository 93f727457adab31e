//! Answers that a careless case would pass, though they do not show what it is there to see.

use super::parts::*;
use super::{Row, fails};

fn unsupported(id: &'static str, cause: &'static str, fault: Fault) -> Row {
    Row { result: "unsupported", ..fails(id, cause, fault) }
}

fn small_segments() -> Fault {
    each(LOGIN).replace_text("SegmentLength=1024", "SegmentLength=512")
}

/// Silence, an empty list, or no PDU of the kind that the case looks at.
pub(super) fn empty_answers() -> Vec<Row> {
    const NO_R2T: &str = "R2Ts for the write's 1024 bytes; got R2Ts for 0";
    const NO_DATA: &str = "; got a read of 0 bytes";
    let read_data = || each(DATA_IN).of(READ);
    let short_inquiry = |data: Pdu| data.set(RESIDUAL, 0).with_data(&[0; 4]);
    vec![
        fails("1.3.3", NO_R2T, each_command(WRITE).gets(good)),
        fails("16.3.3", NO_R2T, each_command(WRITE).gets(good)),
        fails("8.2", NO_DATA, each_command(READ).gets(good)),
        fails("9.3.3", NO_DATA, each_command(READ).gets(good)),
        fails("9.2.2", "got a read of 12 bytes", read_data().edit(|data| data.with_data(&[0]))),
        unsupported("8.2", "every Data-In has the A bit", read_data().set_flag(ACKNOWLEDGE)),
        unsupported("9.3.3", "every Data-In has the F bit", read_data().set_flag(FINAL)),
        unsupported(
            "11.2.1",
            "declines ABORT TASK SET",
            each(TASK_RESPONSE).edit(|response| response.put(2, &[5])),
        ),
        fails(
            "12.2",
            "three Data-In PDUs or more; got 1",
            each(LOGIN).replace_text("SegmentLength=1024", "SegmentLength=8192"),
        ),
        unsupported("14.3", "ignores the SNACK", each(SNACK).dropped()).with_short_waits(),
        unsupported("14.3", "closed the connection", each(SNACK).closes()),
        unsupported(
            "15.1.5",
            "no ping longer than 512 bytes",
            each(LOGIN_RESPONSE).replace_text("SegmentLength=262144", "SegmentLength=512"),
        ),
        fails(
            "16.1.1",
            "INQUIRY data; got none",
            each_command(INQUIRY)
                .gets(|inquiry| good(inquiry).put(1, &[FINAL | UNDERFLOW]).set(RESIDUAL, 4096)),
        ),
        fails("16.2.1", "more than 4 bytes of INQUIRY data", each(DATA_IN).edit(short_inquiry)),
        fails("17.3.1", "a list with iqn.2026-12.test:disk; got 0 targets", text_reply("")),
        fails("17.5", "the target closed the connection", text_request(1).closes()),
        unsupported("17.5", "closed the connection", text_request(2).closes()),
        unsupported("17.5", "accepts the changed task tag", text_request(2).gets(success)),
        fails("17.7.1", "the target closed the connection", text_request(1).closes()),
        unsupported("17.7.1", "closed the connection", text_request(2).closes()),
        unsupported(
            "17.8.2",
            "no change could show",
            both(small_segments(), each(TEXT).clear_flag(CONTINUE)),
        ),
        unsupported("17.8.3", "no change could show", small_segments()),
    ]
}

/// A Reject without the rejected header, which comes only once the tester has sent a ping.
fn late_and_empty_reject(request: u8) -> Fault {
    both(
        each(request).dropped(),
        each(NOP_OUT).becomes(move |ping, seen| {
            vec![seen.number(protocol_error(seen.latest(request)).with_data(&[])), ping]
        }),
    )
}

fn rejected_and_served(requests: When, answer: fn(&Pdu) -> Pdu) -> Fault {
    requests
        .becomes(move |request, seen| vec![seen.number(protocol_error(&request)), answer(&request)])
}

/// The first or the last PDU is right, and something beside it is wrong.
pub(super) fn partly_right_answers() -> Vec<Row> {
    const NOT_CLOSED: &str = "the target asked for a logout";
    const NO_ECHO: &str = "NOP-In for the ping; got Text Response";
    const NO_HEADER: &str = "the rejected header in the Reject; got only 0 bytes";
    let wrong_echo = || each(NOP_IN).edit(|echo| echo.put(0, &[TEXT_RESPONSE]));
    let update_with_data = |status: &Pdu, _: &Seen| {
        own_nop_in(status, RESERVED).set(STAT_SN, status.get(STAT_SN) + 1).with_data(&[0; 4])
    };
    let is_first_read =
        |_: &Pdu, seen: &Seen| !is_command(seen.command_of(seen.latest(DATA_IN)).unwrap(), READ);
    let asks_again_and_ends = |status: u8| {
        each(RESPONSE).of(WRITE).becomes(move |response, _| {
            vec![r2t(&response), response.put(3, &[status]).with_data(&[])]
        })
    };
    vec![
        fails("1.3.2", "status GOOD; got SCSI Response", writes_end_with([6, 0x29, 0])),
        fails("6.1", "after the Reject; got NOP-In", rejected_and_served(each(NOP_OUT), success)),
        fails("6.2", NOT_CLOSED, each(COMMAND).gets(logout_demand)),
        fails("11.2.1", NO_ECHO, wrong_echo()),
        fails("11.2.2", NO_ECHO, wrong_echo()),
        fails("11.4", NOT_CLOSED, each(TASK).gets(logout_demand)),
        fails("13.1", NOT_CLOSED, each(LOGOUT).gets(logout_demand)),
        fails("14.1", NO_HEADER, late_and_empty_reject(DATA_OUT)).with_short_waits(),
        fails("14.3", NO_HEADER, late_and_empty_reject(SNACK)).with_short_waits(),
        fails(
            "15.3",
            "a data length of 0; got a data length of 4",
            each(DATA_IN).of(READ).that(is_first_read).followed_by(update_with_data),
        )
        .with_short_waits(),
        fails(
            "16.2.1",
            "status GOOD; got Data-In",
            each(DATA_IN).that(|data, _| data.data.len() == 4).edit(|data| data.put(3, &[8])),
        ),
        fails("16.3.5", "no R2T for data that was sent", asks_again_and_ends(0)),
        fails("16.5", "an R2T for the lost data, or a failure", writes_succeed())
            .with_short_waits(),
        fails(
            "17.3.2",
            "only TargetName and TargetAddress; got TargetAlias=disk",
            text_reply("SendTargets=Reject TargetAlias=disk"),
        ),
        fails(
            "17.3.1",
            "a real name; got \"\"",
            text_reply("TargetName=iqn.2026-12.test:disk TargetName="),
        ),
        fails("18.1", "to the write; got R2T", rejected_and_served(each_command(WRITE), r2t)),
        fails("18.2.2", "status GOOD; got SCSI Response BUSY", asks_again_and_ends(8))
            .with_short_waits(),
    ]
}

/// The proxy closes the connection on a request that departs from the case.
pub(super) fn setups() -> Vec<Row> {
    let passes = |id, fault| Row { result: "pass", ..fails(id, "", fault) };
    let declares = || {
        let has_key = |login: &Pdu, _: &Seen| {
            has_text(login, "MaxRecvDataSegmentLength") || has_text(login, "InitiatorAlias")
        };
        each(LOGIN).that(has_key).closes()
    };
    let short_first_part = || text_request(1).that(|text, _| text.data.len() <= 512).closes();
    let undeclared = ["17.1.2", "17.2.2", "17.5", "17.7.1", "17.7.3"];
    let mut rows = Vec::from(undeclared.map(|id| passes(id, declares())));
    rows.extend(["17.8.1", "17.8.3"].map(|id| passes(id, short_first_part())));
    rows
}
