//! What faults are made of: which PDU they concern, what they do with it, and PDUs to send.

pub use crate::check::proxy::{Fault, LOGIN_RESPONSE, Seen, is_from_target};
pub use crate::support::*;

pub const TASK_RESPONSE: u8 = 0x22;
const ASYNC_MESSAGE: u8 = 0x32;

/// SCSI operation codes.
pub const INQUIRY: u8 = 0x12;
pub const READ_CAPACITY: u8 = 0x25;
pub const READ: u8 = 0x28;
pub const WRITE: u8 = 0x2a;
pub const REPORT_LUNS: u8 = 0xa0;

/// Flags of a Data-In.
pub const HAS_STATUS: u8 = 0x01;
pub const UNDERFLOW: u8 = 0x02;
pub const OVERFLOW: u8 = 0x04;
pub const ACKNOWLEDGE: u8 = 0x40;

/// Offsets of 32-bit fields.
pub const EXPECTED_LENGTH: usize = 20;
pub const DATA_SN: usize = 36;
pub const OFFSET: usize = 40;
pub const RESIDUAL: usize = 44;
const DESIRED_LENGTH: usize = 44;

/// Reject reasons.
pub const PROTOCOL_ERROR: u8 = 0x04;
pub const INVALID_FIELD: u8 = 0x09;

/// Picks the PDUs that a fault concerns.
pub struct When(Box<Condition>);
type Condition = dyn Fn(&Pdu, &Seen) -> bool + Sync;

pub fn each(opcode: u8) -> When {
    When(Box::new(move |pdu, _| pdu.opcode() == opcode))
}

pub fn each_command(operation: u8) -> When {
    each(COMMAND).that(move |pdu, _| is_command(pdu, operation))
}

pub fn is_command(pdu: &Pdu, operation: u8) -> bool {
    pdu.opcode() == COMMAND && pdu.header[32] == operation
}

pub fn has_text(pdu: &Pdu, text: &str) -> bool {
    String::from_utf8_lossy(&pdu.data).contains(text)
}

impl When {
    pub fn that(self, also: impl Fn(&Pdu, &Seen) -> bool + Sync + 'static) -> Self {
        Self(Box::new(move |pdu, seen| self.0(pdu, seen) && also(pdu, seen)))
    }

    /// Only those that belong to a SCSI command with this operation code.
    pub fn of(self, operation: u8) -> Self {
        self.that(move |pdu, seen| seen.command_of(pdu).is_some_and(|c| is_command(c, operation)))
    }

    /// Only once a PDU with this opcode has passed.
    pub fn after(self, opcode: u8) -> Self {
        self.that(move |_, seen| seen.count(|pdu| pdu.opcode() == opcode) > 0)
    }

    /// Sends these PDUs in its place. Given a request, that answers for the target.
    pub fn becomes(self, pdus: impl Fn(Pdu, &Seen) -> Vec<Pdu> + Sync + 'static) -> Fault {
        Box::new(move |pdu, seen| {
            Some(if self.0(&pdu, seen) { pdus(pdu, seen) } else { vec![pdu] })
        })
    }

    pub fn edit(self, edit: impl Fn(Pdu) -> Pdu + Sync + 'static) -> Fault {
        self.becomes(move |pdu, _| vec![edit(pdu)])
    }

    /// Answers a request, which the target then never sees.
    pub fn gets(self, answer: impl Fn(&Pdu) -> Pdu + Sync + 'static) -> Fault {
        self.becomes(move |request, seen| vec![seen.number(answer(&request))])
    }

    pub fn followed_by(self, extra: impl Fn(&Pdu, &Seen) -> Pdu + Sync + 'static) -> Fault {
        self.becomes(move |pdu, seen| vec![pdu.clone(), extra(&pdu, seen)])
    }

    /// Changes a field by this much.
    pub fn add(self, field: usize, amount: i32) -> Fault {
        self.edit(move |pdu| pdu.clone().set(field, pdu.get(field).wrapping_add_signed(amount)))
    }

    pub fn set_flag(self, flag: u8) -> Fault {
        self.edit(move |pdu| pdu.clone().put(1, &[pdu.flags() | flag]))
    }

    pub fn clear_flag(self, flag: u8) -> Fault {
        self.edit(move |pdu| pdu.clone().put(1, &[pdu.flags() & !flag]))
    }

    pub fn replace_text(self, from: &'static str, to: &'static str) -> Fault {
        self.edit(move |pdu| {
            let text = String::from_utf8_lossy(&pdu.data).replace(from, to);
            pdu.with_data(text.as_bytes())
        })
    }

    pub fn dropped(self) -> Fault {
        self.becomes(|_, _| Vec::new())
    }

    pub fn closes(self) -> Fault {
        Box::new(move |pdu, seen| (!self.0(&pdu, seen)).then(|| vec![pdu]))
    }
}

/// Applies `second` to what `first` sends.
pub fn both(first: Fault, second: Fault) -> Fault {
    Box::new(move |pdu, seen| {
        let each: Option<Vec<_>> = first(pdu, seen)?.into_iter().map(|p| second(p, seen)).collect();
        each.map(|pdus| pdus.concat())
    })
}

impl Seen {
    pub fn command_of(&self, pdu: &Pdu) -> Option<&Pdu> {
        self.last(|earlier| earlier.opcode() == COMMAND && earlier.get(ITT) == pdu.get(ITT))
    }

    pub fn first_command(&self, operation: u8) -> &Pdu {
        self.0.iter().find(|pdu| is_command(pdu, operation)).unwrap()
    }

    pub fn latest(&self, opcode: u8) -> &Pdu {
        self.last(|pdu| pdu.opcode() == opcode).unwrap()
    }

    /// Gives a PDU the numbers that follow the target's last.
    pub fn number(&self, pdu: Pdu) -> Pdu {
        let last = self.last(is_from_target).unwrap();
        let stat_sn = last.get(STAT_SN).wrapping_add(u32::from(last.opcode() != R2T));
        pdu.put(EXP_CMD_SN, &last.header[EXP_CMD_SN..DATA_SN]).set(STAT_SN, stat_sn)
    }
}

fn for_task(opcode: u8, task: &Pdu) -> Pdu {
    Pdu::new(opcode, FINAL).set(ITT, task.get(ITT))
}

/// The usual response to a request, with a code of zero: GOOD, complete or closed.
pub fn success(request: &Pdu) -> Pdu {
    request.answer(0)
}

pub fn good(task: &Pdu) -> Pdu {
    for_task(RESPONSE, task)
}

pub fn r2t(task: &Pdu) -> Pdu {
    for_task(R2T, task).set(TTT, 0x1234).set(DESIRED_LENGTH, 512)
}

pub fn data_in(task: &Pdu) -> Pdu {
    for_task(DATA_IN, task).set(TTT, RESERVED).with_data(&[0; 512])
}

pub fn reject(request: &Pdu, reason: u8) -> Pdu {
    Pdu::new(REJECT, FINAL).put(2, &[reason]).set(ITT, RESERVED).with_data(&request.header)
}

pub fn protocol_error(request: &Pdu) -> Pdu {
    reject(request, PROTOCOL_ERROR)
}

pub fn logout_demand(_: &Pdu) -> Pdu {
    Pdu::new(ASYNC_MESSAGE, FINAL).set(ITT, RESERVED).put(36, &[1])
}

/// A NOP-In of the target's own, with the numbers of `earlier`. So its StatSN is one too low.
pub fn own_nop_in(earlier: &Pdu, ttt: u32) -> Pdu {
    let nop = Pdu::new(NOP_IN, FINAL).set(ITT, RESERVED).set(TTT, ttt);
    nop.put(STAT_SN, &earlier.header[STAT_SN..DATA_SN])
}

pub fn with_sense(response: Pdu, [key, asc, ascq]: [u8; 3]) -> Pdu {
    response.put(3, &[2]).with_data(&[0, 8, 0x72, key, asc, ascq, 0, 0, 0, 0])
}

/// Whatever was wrong with a write, it ends GOOD.
pub fn writes_succeed() -> Fault {
    each(RESPONSE).of(WRITE).edit(|response| response.put(3, &[0]).with_data(&[]))
}

pub fn writes_end_with(sense: [u8; 3]) -> Fault {
    each(RESPONSE).of(WRITE).edit(move |response| with_sense(response, sense))
}

/// A write that comes after another.
pub fn repeated_write() -> When {
    each_command(WRITE).that(|_, seen| seen.count(|pdu| is_command(pdu, WRITE)) > 0)
}

/// The Text Request with this number, counted from 1.
pub fn text_request(number: u32) -> When {
    each(TEXT).that(move |_, seen| seen.count(|pdu| pdu.opcode() == TEXT) + 1 == number)
}

pub fn text_reply(keys: &'static str) -> Fault {
    each(TEXT).gets(move |request| success(request).keys(keys))
}
