//! Checks that a request has a form which every target frames as we do. No I/O.
//!
//! When LIO dislikes a header, it often leaves the data unread and takes it for the next PDU. Older
//! kernels never read an AHS, and tgt stores data without checking its bounds. So data may pass a policy
//! only where, and as much as, the opcode and the agreed keys allow.

use super::bursts::{Bursts, Fit};
use crate::login::{Key, Parameters};
use crate::monitor::OpenCommand;
use crate::pdu::{Header, Opcode, Pdu, Sn, Tag, flag, text};

/// What a policy must do with a request. The texts continue "it sent".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Sound,
    /// The target has no use for it. That is normal for data which crosses the end of its task.
    Needless(&'static str),
    /// A harmless slip that some target would stumble over. [`mended`] puts it right.
    Sloppy(&'static str),
    /// A legal command that some target frames wrongly. It is refused, and the session goes on.
    Unsafe(&'static str),
    /// The session ends.
    Malformed(&'static str),
}

/// What is in force when a request comes.
pub struct Limits<'a> {
    pub agreed: &'a Parameters,
    /// ExpCmdSN and MaxCmdSN.
    pub window: (Sn, Sn),
    pub bursts: &'a Bursts,
    /// The command that already has the request's tag.
    pub earlier: Option<OpenCommand>,
}

/// The most data that a command may bring without being asked. LIO cuts it to MaxBurstLength even
/// after it has agreed to more.
pub fn first_burst(command: &Header, agreed: &Parameters) -> u32 {
    let expected = if command.has(flag::WRITE) { command.expected_length() } else { 0 };
    expected.min(agreed[Key::FirstBurstLength]).min(agreed[Key::MaxBurstLength])
}

/// Whether Data-Out PDUs may follow a command without an R2T.
#[inline]
pub fn has_unsolicited_data(command: &Header, agreed: &Parameters) -> bool {
    !command.is_final()
        && agreed[Key::InitialR2T] == 0
        && command.data_len() < first_burst(command, agreed) as usize
}

/// Only a Text Request needs more than its header.
#[inline]
pub fn check(request: &Pdu, limits: &Limits<'_>) -> Form {
    let header = request.header();
    let has_data = header.data_len() > 0;
    match header.opcode() {
        _ if !request.header_intact() => Form::Malformed("a header with a wrong digest"),
        _ if header.data_len() > limits.agreed.target_segment as usize => {
            Form::Malformed("more data in one PDU than the target's MaxRecvDataSegmentLength")
        }
        // A target would keep both, and could judge the data of one against the other.
        opcode if opcode.is_request() && limits.earlier.is_some() => {
            match limits.earlier.is_some_and(|earlier| earlier.cmd_sn == header.cmd_sn()) {
                true => Form::Needless("a command again that is still under way"),
                false => Form::Malformed("a request under the tag of a command that is under way"),
            }
        }
        Opcode::SCSI_COMMAND => command(header, limits),
        _ if header.ahs_len() > 0 => {
            Form::Malformed("an additional header on a PDU that has none (RFC 7143, 11.2.1.5)")
        }
        Opcode::DATA_OUT => match limits.bursts.fit(header) {
            Fit::Exact => Form::Sound,
            Fit::Needless => Form::Needless("data that nobody awaits"),
            Fit::Short if limits.earlier.is_none_or(|command| command.is_in_doubt) => {
                Form::Needless("a burst that ends early")
            }
            Fit::Short | Fit::Wrong => {
                Form::Malformed("a Data-Out that is not the next piece of the data that is due")
            }
        },
        Opcode::NOP_OUT => ping(header),
        Opcode::TEXT_REQUEST if has_data => text_request(request),
        Opcode::TASK_REQUEST | Opcode::LOGOUT_REQUEST | Opcode::SNACK if has_data => {
            Form::Malformed("data on a PDU that has none (RFC 7143, 11.5.2, 11.14.2)")
        }
        Opcode::TEXT_REQUEST | Opcode::TASK_REQUEST | Opcode::LOGOUT_REQUEST | Opcode::SNACK => {
            Form::Sound
        }
        _ => Form::Malformed("an opcode that has no place in a session"),
    }
}

#[inline]
fn command(header: &Header, Limits { agreed, window, bursts, .. }: &Limits<'_>) -> Form {
    let (len, writes) = (header.data_len(), header.has(flag::WRITE));
    if len > 0 && (agreed[Key::ImmediateData] == 0 || len > first_burst(header, agreed) as usize) {
        return Form::Malformed(
            "more data with a command than its length and the agreed keys allow",
        );
    }
    let brings_more = has_unsolicited_data(header, agreed);
    let needs_data_out = writes && len < header.expected_length() as usize;
    match () {
        _ if header.ahs_len() > 0 => Form::Unsafe("a command with an additional header"),
        _ if writes && header.has(flag::READ) => Form::Unsafe("a bidirectional command"),
        _ if writes && header.is_immediate() => Form::Unsafe("an immediate command with data"),
        _ if needs_data_out && bursts.may_be_kept_by_target(header) => {
            Form::Malformed("a write under the tag of one whose data the target may still await")
        }
        // The target ignores the command, and LIO then loses its place in the data.
        _ if brings_more && header.cmd_sn().since(window.0) >= window.1.plus(1).since(window.0) => {
            Form::Needless("a write outside the command window")
        }
        _ if !header.is_final() && !brings_more => {
            Form::Sloppy("a command without the F bit, though no data may follow")
        }
        _ => Form::Sound,
    }
}

fn ping(header: &Header) -> Form {
    let wants_answer = header.itt() != Tag::RESERVED && header.ttt() == Tag::RESERVED;
    match header.data_len() {
        0 => Form::Sound,
        // FreeBSD echoes the data of a target's ping, which LIO never reads.
        _ if !wants_answer || !header.is_final() => {
            Form::Sloppy("a NOP-Out with data that the target may not read")
        }
        _ => Form::Sound,
    }
}

/// LIO leaves a continued request unread, and SPDK would turn digests on if it were asked to.
fn text_request(request: &Pdu) -> Form {
    let is_harmless = |item| match text::pairs(item).next() {
        Some(pair) => {
            ["SendTargets", "MaxRecvDataSegmentLength", "InitiatorAlias"].contains(&&*pair.key)
                || pair.key.starts_with("X-")
                || pair.key.starts_with("X#")
        }
        None => false,
    };
    match request.header().flags() & (flag::FINAL | flag::CONTINUE) {
        flag::FINAL if text::items(request.data()).all(is_harmless) => Form::Sound,
        flag::FINAL => Form::Malformed("a Text Request with a key that belongs in the login"),
        _ => Form::Malformed("a Text Request in several parts"),
    }
}

/// A [`Form::Sloppy`] request, put right.
pub fn mended(request: Pdu) -> Pdu {
    let header = request.header().with_flag(flag::FINAL, true);
    match header.opcode() == Opcode::NOP_OUT && ping(&header) != Form::Sound {
        true => header.into(),
        false => request.edit(|_| header),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn form_of(header: Header, data: &[u8]) -> Form {
        let mut agreed = Parameters::default();
        (agreed[Key::FirstBurstLength], agreed[Key::InitialR2T]) = (1024, 0);
        let limits = Limits {
            agreed: &agreed,
            window: (Sn(0), Sn(7)),
            bursts: &Bursts::default(),
            earlier: None,
        };
        check(&Pdu::new(header, data.to_vec()), &limits)
    }

    fn write(len: u32) -> Header {
        Header::new(Opcode::SCSI_COMMAND).with_flag(flag::WRITE, true).with_expected_length(len)
    }

    #[test]
    fn data_passes_only_where_the_opcode_and_the_keys_allow_it() {
        let (ping, text) = (
            Header::new(Opcode::NOP_OUT).with_ttt(Tag::RESERVED),
            Header::new(Opcode::TEXT_REQUEST),
        );
        for (header, data) in
            [(write(512), &[0; 512][..]), (ping, &[0; 8192]), (text, b"SendTargets=All\0")]
        {
            assert_eq!(form_of(header, data), Form::Sound);
        }
        for (header, data) in [
            (Header::new(Opcode::TASK_REQUEST), &[0; 48][..]),
            (Header::new(Opcode::LOGOUT_REQUEST), &[0; 1]),
            (Header::new(Opcode::SNACK), &[0; 4]),
            (Header::new(Opcode::LOGIN_REQUEST), &[]),
            (write(512).with_flags(flag::FINAL | flag::READ), &[0; 512]),
            (write(512), &[0; 513]),
            (write(4096), &[0; 1028]),
            (ping, &[0; 8193]),
            (text, b"headerdigest=CRC32C\0"),
            (text.with_flags(flag::CONTINUE), b"SendTargets=All\0"),
        ] {
            assert!(matches!(form_of(header, data), Form::Malformed(_)), "{header:?}");
        }
    }

    #[test]
    fn legal_or_harmless_oddities_do_not_end_the_session() {
        let unfinished = write(2048).with_flag(flag::FINAL, false);
        assert_eq!(form_of(unfinished, &[0; 512]), Form::Sound);
        assert!(matches!(form_of(unfinished.with_cmd_sn(Sn(8)), &[0; 512]), Form::Needless(_)));
        for header in [write(512).with_immediate(true), write(512).with_flag(flag::READ, true)] {
            assert!(matches!(form_of(header, &[0; 512]), Form::Unsafe(_)));
        }
        let pong = Header::new(Opcode::NOP_OUT).with_itt(Tag::RESERVED);
        for (header, kept) in [(unfinished, 1024), (pong, 0)] {
            assert!(matches!(form_of(header, &[0; 1024]), Form::Sloppy(_)));
            let mended = mended(Pdu::new(header, vec![0; 1024]));
            assert_eq!(
                (form_of(*mended.header(), mended.data()), mended.data().len()),
                (Form::Sound, kept)
            );
        }
    }
}
