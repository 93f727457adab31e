//! Finds the PDUs in a byte stream that may start anywhere, have holes, or not be iSCSI at all.

use bytes::{Buf, BytesMut};

use crate::pdu::{Digests, Direction, Framer, Header, Layout, Opcode, Pdu, Tag, digest};
use crate::trace::MAX_KEPT;

/// Whether a header could have been sent by a correct implementation. Data seldom passes for one.
fn is_plausible(header: &Header) -> bool {
    let (bytes, flags, len) = (&header.0, header.flags(), header.data_len());
    let zero = |range: std::ops::Range<usize>| bytes[range].iter().all(|byte| *byte == 0);
    let is_shaped = match header.opcode() {
        Opcode::NOP_OUT => {
            flags == 0x80
                && zero(2..4)
                && zero(32..48)
                && header.itt() != header.ttt()
                && (header.itt() == Tag::RESERVED || header.ttt() == Tag::RESERVED)
        }
        Opcode::SCSI_COMMAND => {
            flags & 0x18 == 0
                && flags & 0xa0 != 0
                && flags & 7 <= 4
                && zero(2..4)
                && len <= header.expected_length() as usize
        }
        Opcode::TASK_REQUEST => (0x81..=0x8c).contains(&flags) && zero(2..8) && zero(40..48),
        Opcode::LOGIN_REQUEST => {
            flags & 0x38 == 0 && zero(2..4) && zero(22..24) && zero(32..48) && len <= 65536
        }
        Opcode::TEXT_REQUEST => flags & 0x3f == 0 && zero(2..4) && zero(32..48),
        Opcode::DATA_OUT => {
            flags & 0x7f == 0
                && zero(2..4)
                && zero(24..28)
                && zero(32..36)
                && zero(44..48)
                && len > 0
        }
        Opcode::LOGOUT_REQUEST => (0x80..=0x82).contains(&flags) && zero(2..16) && zero(32..48),
        Opcode::SNACK => (0x80..=0x83).contains(&flags) && zero(2..8) && zero(24..28),
        Opcode::NOP_IN => flags == 0x80 && zero(2..4) && zero(36..48),
        Opcode::SCSI_RESPONSE => flags & 0xe1 == 0x80 && bytes[2] <= 1 && len <= 4096,
        Opcode::TASK_RESPONSE | Opcode::LOGOUT_RESPONSE => flags == 0x80 && zero(3..16),
        Opcode::LOGIN_RESPONSE => flags & 0x38 == 0 && zero(2..4) && zero(38..48) && len <= 65536,
        Opcode::TEXT_RESPONSE => flags & 0x3f == 0 && zero(2..4) && zero(36..48),
        Opcode::DATA_IN => {
            flags & 0x38 == 0
                && bytes[2] == 0
                && (len > 0 || header.has_scsi_status())
                && header.buffer_offset() < 1 << 30
        }
        Opcode::R2T => flags == 0x80 && zero(2..8) && header.desired_length() > 0,
        Opcode::ASYNC_MESSAGE | Opcode::REJECT => {
            flags == 0x80 && header.itt() == Tag::RESERVED && bytes[3] == 0 && len <= 4096
        }
        _ => false,
    };
    let is_from_target = header.opcode().is_from_target();
    let has_window = header.max_cmd_sn().plus(1).since(header.exp_cmd_sn()) <= 1 << 16;
    let is_numbered = header.opcode() == Opcode::LOGIN_RESPONSE
        || header.opcode() == Opcode::LOGIN_REQUEST
        || !zero(16..36);
    is_shaped
        && is_numbered
        && (bytes[4] == 0 || (header.opcode() == Opcode::SCSI_COMMAND && bytes[4] <= 16))
        && bytes[0] & 0x80 == 0
        && (!is_from_target || (bytes[0] & 0x40 == 0 && has_window))
}

fn header_at(bytes: &[u8], at: usize) -> Option<Header> {
    bytes.get(at..)?.first_chunk().copied().map(Header).filter(is_plausible)
}

fn has_header_digest(header: &Header, bytes: &[u8]) -> bool {
    let end = Header::LEN + header.ahs_len();
    bytes.get(end..end + 4).is_some_and(|sent| sent == digest(&[&bytes[..end]]))
}

/// Whether more than the header's shape says that a PDU starts `bytes`.
fn is_confirmed(header: &Header, bytes: &[u8]) -> bool {
    let is_followed = |data| {
        let end = Layout::of(header, Digests { header: false, data }).end;
        end == bytes.len()
            || header_at(bytes, end).is_some_and(|next| {
                next.opcode().is_from_target() == header.opcode().is_from_target()
            })
    };
    has_header_digest(header, bytes) || is_followed(false) || is_followed(true)
}

/// What has been learned about a connection, such as its digests. Both of its streams use it.
#[derive(Clone, Copy, Default)]
pub struct Knowledge {
    pub is_iscsi: bool,
    /// None while unknown, as when the login was not captured.
    pub header_digest: Option<bool>,
    pub data_digest: Option<bool>,
}

/// Finds the PDUs in one direction of a captured connection.
#[derive(Default)]
pub struct Stream {
    buffer: BytesMut,
    pub is_in_step: bool,
    /// Set until a second PDU has confirmed a guessed boundary.
    is_guessing: bool,
    is_past_login: bool,
    /// A long PDU of which we keep only the start, and how many of its bytes are still to come.
    held: Option<(Pdu, usize)>,
    /// The digest that would follow the last PDU, whose segment ended too soon to tell whether one
    /// does, and whether it is the header's.
    awaited_digest: Option<([u8; 4], bool)>,
    /// Known from the SYN, or from the first PDU in either direction.
    pub direction: Option<Direction>,
}

impl Stream {
    pub fn held_bytes(&self) -> usize {
        self.buffer.capacity() + self.held.as_ref().map_or(0, |(pdu, _)| pdu.data().len())
    }

    /// Whether it is passing over bytes in which it finds no PDU.
    pub fn is_searching(&self) -> bool {
        !self.is_in_step && self.is_guessing
    }

    /// Adds bytes that follow on from the last. Call [`Self::next`] until it returns None.
    pub fn add(&mut self, bytes: &[u8], knowledge: &Knowledge) {
        let skipped = self.held.as_ref().map_or(0, |(_, missing)| bytes.len().min(*missing));
        self.held.iter_mut().for_each(|(_, missing)| *missing -= skipped);
        let start = self.buffer.len();
        self.buffer.extend_from_slice(&bytes[skipped..]);
        if !self.is_in_step {
            self.search(Some(start), knowledge);
        }
    }

    /// Passes over `len` bytes. Returns whether any PDU may have been among them.
    pub fn skip(&mut self, len: usize, knowledge: &Knowledge) -> bool {
        if self.is_in_step && self.held.is_none() {
            self.held = self
                .frame(&mut knowledge.clone(), true)
                .map(|pdu| (pdu.missing(), pdu))
                .map(|(missing, pdu)| (pdu, missing));
        }
        let missing = self
            .held
            .as_mut()
            .map(|(_, missing)| std::mem::replace(missing, missing.saturating_sub(len)));
        self.is_in_step &= missing.is_some_and(|missing| len <= missing);
        self.buffer.clear();
        self.awaited_digest = None;
        !self.is_in_step
    }

    /// Drops bytes up to the next header. `segment` is where the newest segment starts, as PDUs often do.
    fn search(&mut self, segment: Option<usize>, knowledge: &Knowledge) {
        let starts_pdu = |at: &usize| {
            let bytes = &self.buffer[*at..];
            let fits = |header: &Header| {
                self.direction.is_none_or(|direction| direction == Direction::of(header.opcode()))
            };
            Opcode::of_first_byte(bytes[0]).name().is_some()
                && header_at(bytes, 0).filter(fits).is_some_and(|header| {
                    let carries_blocks = header.data_len() > 0 && header.data_len() % 512 == 0;
                    is_confirmed(&header, bytes)
                        || (knowledge.is_iscsi
                            && knowledge.header_digest != Some(true)
                            && (Some(*at) == segment || carries_blocks))
                })
        };
        // Searching all of every other protocol's bytes would be slow, and would find iSCSI in some.
        let last = self.buffer.len().saturating_sub(Header::LEN - 1);
        let found = if knowledge.is_iscsi {
            (0..last).find(starts_pdu)
        } else {
            segment.filter(|at| *at < last).filter(starts_pdu)
        };
        (self.is_in_step, self.is_guessing) = (found.is_some(), true);
        self.buffer.advance(found.unwrap_or(last));
    }

    /// The next whole PDU, and whether it follows on from the one before for certain.
    pub fn next(&mut self, knowledge: &mut Knowledge) -> Option<(Pdu, bool)> {
        while self.held.is_none() && self.is_in_step {
            if let Some((awaited, of_header)) = self.awaited_digest {
                let is_there = *self.buffer.first_chunk()? == awaited;
                *if of_header {
                    &mut knowledge.header_digest
                } else {
                    &mut knowledge.data_digest
                } = Some(is_there);
                self.buffer.advance(if is_there { awaited.len() } else { 0 });
                self.awaited_digest = None;
            }
            let header = self.buffer.first_chunk().copied().map(Header)?;
            let is_doubted = self.is_guessing || knowledge.data_digest.is_none();
            if is_doubted && !is_plausible(&header) {
                self.search(None, knowledge);
                continue;
            }
            let pdu = self.frame(knowledge, false)?;
            if !pdu.header_intact() && pdu.missing() > 0 {
                self.is_in_step = false;
                return Some((pdu, false));
            }
            let missing = pdu.missing();
            self.held = Some((pdu, missing));
        }
        let (pdu, _) = self.held.take_if(|(_, missing)| *missing == 0)?;
        let is_guess = std::mem::take(&mut self.is_guessing);
        Some((pdu, !is_guess))
    }

    fn frame(&mut self, knowledge: &mut Knowledge, is_cut_off: bool) -> Option<Pdu> {
        let header = self.buffer.first_chunk().copied().map(Header)?;
        // The other direction may be ahead in the capture, and have shown the digests already.
        self.is_past_login |=
            !matches!(header.opcode(), Opcode::LOGIN_REQUEST | Opcode::LOGIN_RESPONSE);
        let is_login = !self.is_past_login;
        if knowledge.header_digest.is_none() && !is_login {
            let (covered, after) = self.buffer.split_at_checked(Header::LEN + header.ahs_len())?;
            match after.first_chunk() {
                Some(sent) => knowledge.header_digest = Some(*sent == digest(&[covered])),
                None if header.data_len() == 0 => {
                    self.awaited_digest = Some((digest(&[covered]), true))
                }
                None if is_cut_off => {}
                None => return None,
            }
        }
        let mut digests = Digests {
            header: knowledge.header_digest == Some(true) && !is_login,
            data: knowledge.data_digest == Some(true) && !is_login,
        };
        if knowledge.data_digest.is_none() && !is_login && header.data_len() > 0 && !is_cut_off {
            let layout = Layout::of(&header, digests);
            let (data, after) = self.buffer.split_at_checked(layout.padding_end)?;
            let sum = digest(&[&data[layout.data_start..]]);
            knowledge.data_digest = after.first_chunk().map(|sent| *sent == sum);
            self.awaited_digest = knowledge.data_digest.is_none().then_some((sum, false));
            digests.data = knowledge.data_digest == Some(true);
        }
        let arrived = self.buffer.len();
        let take_early = |_: &Header, _| is_cut_off || (!digests.data && arrived > MAX_KEPT + 2048);
        Framer { digests, ..Framer::default() }.next(&mut self.buffer, take_early).ok()?
    }
}
