//! Group 17: Text Requests.

use super::parts::*;
use super::{Row, fails};

const NOT_IN_EFFECT: &str = "Data-In segments of 1 to 512 bytes; got 1024 bytes";

fn ends_at_once() -> Fault {
    each(TEXT_RESPONSE).edit(|response| response.put(1, &[FINAL]).set(TTT, RESERVED))
}

fn length_is_misread() -> Fault {
    each(TEXT).replace_text("Length=512", "Length=1024")
}

fn listings() -> Vec<Row> {
    vec![
        fails(
            "17.3.1",
            "only TargetName and TargetAddress; got TargetAlias=disk",
            text_reply("TargetName=iqn.2026-12.test:disk TargetAlias=disk"),
        ),
        fails(
            "17.3.2",
            "a list of 1; got 2 targets",
            text_reply("TargetName=iqn.2026-12.test:disk TargetName=iqn.2026-12.test:other"),
        ),
        fails(
            "17.3.3",
            "SendTargets=Reject; got \"TargetName=",
            text_reply("TargetName=iqn.2026-12.test:disk"),
        ),
        fails("17.3.4", "a real name; got \"iSCSI\"", text_reply("TargetName=iSCSI")),
        fails(
            "17.3.5",
            "only iqn.2026-12.test:disk; got iqn.2026-12.test:other",
            text_reply("TargetName=iqn.2026-12.test:other"),
        ),
        fails(
            "17.4",
            "expected Reject; got Text Response",
            text_reply("MaxRecvDataSegmentLength=Irrelevant"),
        ),
    ]
}

fn exchanges() -> Vec<Row> {
    vec![
        fails(
            "17.1.1",
            "a transfer tag, as the F bit is clear; got 0xffffffff",
            each(TEXT_RESPONSE).edit(|response| response.set(TTT, RESERVED)),
        ),
        fails("17.1.2", NOT_IN_EFFECT, length_is_misread()),
        fails("17.2.1", "no F bit, as the request had none", ends_at_once()),
        fails("17.2.2", "no F bit, as the request had none", ends_at_once()),
        fails(
            "17.5",
            "the rejected header in the Reject; got only 24 bytes",
            each(REJECT).edit(|reject| reject.clone().with_data(&reject.data[..24])),
        ),
        fails(
            "17.6",
            "a Reject for a protocol error; got Text Response",
            text_request(2).edit(|request| request.keys("")),
        ),
        fails("17.7.1", "expected Text Response; got Reject", text_request(3).gets(protocol_error)),
        fails(
            "17.7.2",
            "Data-In segments of 513 to 1024 bytes; got 512 bytes",
            // The target ends the negotiation as usual, but seems to have forgotten it.
            each(TEXT_RESPONSE).after(TEXT_RESPONSE).becomes(|response, seen| {
                let numbers = &response.header[STAT_SN..DATA_SN];
                vec![reject(seen.latest(TEXT), INVALID_FIELD).put(STAT_SN, numbers)]
            }),
        )
        .with_short_waits(),
        fails(
            "17.7.3",
            "a reject reason that the RFC defines; got 0x0b",
            each(REJECT).edit(|reject| reject.put(2, &[0x0b])),
        ),
        fails(
            "17.8.1",
            "an answer to the first part of length 0",
            each(TEXT_RESPONSE).edit(|response| response.keys("X-com.example.first=NotUnderstood")),
        ),
        fails(
            "17.8.2",
            "Data-In segments of 1024 to 1024 bytes; got 512 bytes",
            each(TEXT).clear_flag(CONTINUE),
        ),
        fails("17.8.3", NOT_IN_EFFECT, length_is_misread()),
        fails("17.9", "expected Text Response; got Reject", text_request(6).gets(protocol_error)),
    ]
}

pub(super) fn rows() -> Vec<Row> {
    [listings(), exchanges()].into_iter().flatten().collect()
}
