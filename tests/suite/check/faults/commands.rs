//! Groups 1 to 10: numbering, discovery sessions, Data-In and R2T.

use super::parts::*;
use super::{Row, fails};

/// Of two writes with one CmdSN, the one that the target ignored gets a status too.
fn duplicate_runs() -> Fault {
    each(RESPONSE).of(WRITE).becomes(|response, seen| {
        let write = seen.command_of(&response).unwrap();
        let twin = seen.last(|pdu| {
            is_command(pdu, WRITE) && pdu.get(CMD_SN) == write.get(CMD_SN) && pdu != write
        });
        [response].into_iter().chain(twin.map(|twin| seen.number(good(twin)))).collect()
    })
}

fn numbering() -> Vec<Row> {
    let is_beyond_window = |write: &Pdu, seen: &Seen| {
        write.get(CMD_SN) > seen.last(is_from_target).unwrap().get(MAX_CMD_SN)
    };
    let came_early =
        |response: &Pdu, seen: &Seen| response.get(ITT) == seen.first_command(WRITE).get(ITT);
    vec![
        fails(
            "1.1",
            "expected MaxCmdSN",
            each(R2T).edit(|r2t| r2t.clone().set(MAX_CMD_SN, r2t.get(EXP_CMD_SN) - 2)),
        ),
        fails(
            "1.2",
            "no answer to a command outside the window; got R2T",
            each_command(WRITE).that(is_beyond_window).gets(r2t),
        ),
        fails("1.3.1", "no answer to the duplicate; got SCSI Response", duplicate_runs()),
        fails("1.3.2", "no answer to the duplicate; got SCSI Response", duplicate_runs()),
        fails(
            "1.3.3",
            "status GOOD; got SCSI Response CHECK CONDITION sense=0b/4e/00",
            each(RESPONSE).of(WRITE).that(came_early).edit(|p| with_sense(p, [0x0b, 0x4e, 0])),
        ),
        fails("2.1", "SCSI Response with StatSN", each(RESPONSE).of(WRITE).add(STAT_SN, 1)),
        fails(
            "2.2",
            "SCSI Response with StatSN",
            each(RESPONSE).of(WRITE).becomes(|response, seen| {
                let claimed = seen.command_of(&response).unwrap().get(EXP_STAT_SN);
                vec![response.set(STAT_SN, claimed)]
            }),
        ),
        fails(
            "3.1",
            "expected DataSN 0; got DataSN",
            // One count for the whole connection.
            each(DATA_IN).of(READ).becomes(|data, seen| {
                vec![data.set(DATA_SN, seen.count(|pdu| pdu.opcode() == DATA_IN))]
            }),
        ),
        fails("4.1", "expected R2TSN 1; got R2TSN 0", each(R2T).edit(|r2t| r2t.set(DATA_SN, 0))),
        fails(
            "5.1",
            "expected reject reason data digest error; got reject reason protocol error",
            each(REJECT).edit(|reject| reject.put(2, &[PROTOCOL_ERROR])),
        ),
        fails(
            "5.1",
            "the commands under way; got Reject (protocol error) of SCSI Command",
            repeated_write().gets(protocol_error),
        )
        .with_short_waits(),
    ]
}

fn discovery() -> Vec<Row> {
    vec![
        fails("6.1", "to be closed; got NOP-In", each(NOP_OUT).gets(success)),
        fails("6.2", "to be closed; got SCSI Response", each(COMMAND).gets(good)),
        fails("6.3", "to be closed; got R2T", each(COMMAND).gets(r2t)),
        fails("6.4", "to be closed; got Task Management Response", each(TASK).gets(success)),
    ]
}

fn data() -> Vec<Row> {
    let read_data = || each(DATA_IN).of(READ);
    let one_byte_first = |data: Pdu, _: &Seen| {
        let rest = data.clone().set(OFFSET, data.get(OFFSET) + 1).with_data(&data.data[1..]);
        vec![data.clone().put(1, &[0]).with_data(&data.data[..1]), rest]
    };
    vec![
        fails("7.1", "0c/0d; got SCSI Response GOOD", writes_succeed()),
        fails("7.2", "0c/0d; got SCSI Response GOOD", writes_succeed()),
        fails("8.1", "a transfer tag; got 0xffffffff", each(R2T).edit(|p| p.set(TTT, RESERVED))),
        fails("8.2", "transfer tag 0xffffffff; got 0x5", read_data().edit(|p| p.set(TTT, 5))),
        fails("9.1", "the F bit with the S bit", read_data().clear_flag(FINAL)),
        fails("9.2.1", "the F bit on the last Data-In", read_data().clear_flag(FINAL)),
        fails(
            "9.2.2",
            "an F bit within 4096 bytes; got a sequence of 12288",
            read_data().that(|data, _| data.flags() & HAS_STATUS == 0).clear_flag(FINAL),
        ),
        fails(
            "9.3.1",
            "segments of 512 bytes at most; got 1024",
            each(LOGIN).replace_text("SegmentLength=512", "SegmentLength=1024"),
        ),
        fails(
            "9.3.2",
            "got Reject (protocol error) of Data-Out",
            // The target must not see the rest either, or its status could come first.
            each(DATA_OUT).becomes(|data, seen| match data.data.is_empty() {
                true => vec![seen.number(protocol_error(&data))],
                false => Vec::new(),
            }),
        ),
        fails("9.3.3", "a multiple of 4 bytes; got 1", read_data().becomes(one_byte_first)),
        fails(
            "9.4",
            "expected DataSN 1; got DataSN 2",
            read_data().edit(|data| data.clone().set(DATA_SN, data.get(DATA_SN) * 2)),
        ),
        fails(
            "9.5",
            "expected buffer offset 512; got buffer offset 0",
            read_data().edit(|data| data.set(OFFSET, 0)),
        ),
        fails(
            "10.1",
            "expected StatSN",
            each(R2T).edit(|r2t| r2t.clone().set(STAT_SN, r2t.get(STAT_SN) + r2t.get(DATA_SN))),
        ),
    ]
}

pub(super) fn rows() -> Vec<Row> {
    [numbering(), discovery(), data()].into_iter().flatten().collect()
}
