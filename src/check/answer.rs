//! All that a target sent for one SCSI command, and the checks on it that cases share.

use super::{Step, ensure};
use crate::pdu::{Direction, Header, Opcode, Pdu};
use crate::scsi::{Sense, Status};
use crate::trace::summary;

const UNIT_ATTENTION: u8 = 6;

/// All that came for one command.
#[derive(Default)]
pub struct Answer {
    pub r2ts: Vec<Header>,
    pub data_in: Vec<Pdu>,
    /// The PDU with the status.
    pub last: Option<Pdu>,
}

pub fn sense_of(response: &Pdu) -> Option<Sense> {
    response
        .data()
        .get(2..)
        .and_then(Sense::parse)
        .filter(|_| response.opcode() == Opcode::SCSI_RESPONSE)
}

impl Answer {
    pub fn status(&self) -> Header {
        self.last.as_ref().map_or(Header::new(Opcode::REJECT), |pdu| *pdu.header())
    }

    pub fn sense(&self) -> Option<Sense> {
        self.last.as_ref().and_then(sense_of)
    }

    pub fn is_good(&self) -> bool {
        self.status().has_scsi_status()
            && self.status().response() == 0
            && Status(self.status().scsi_status()).is_good()
    }

    pub fn good(self) -> Step<Self> {
        let got =
            self.last.as_ref().map(|pdu| summary(Direction::ToInitiator, pdu)).unwrap_or_default();
        ensure(self.is_good(), "status GOOD", got).map(|()| self)
    }

    /// A new session's first command may meet a unit attention.
    pub fn good_or_attention(self) -> Step<Self> {
        if self.sense().is_some_and(|sense| sense.key == UNIT_ATTENTION) {
            Ok(self)
        } else {
            self.good()
        }
    }

    /// For a write that has no other data than its R2Ts ask for.
    pub fn solicited(self, bytes: u32) -> Step<Self> {
        let asked: u64 = self.r2ts.iter().map(|r2t| u64::from(r2t.desired_length())).sum();
        let expected = format!("R2Ts for the write's {bytes} bytes");
        ensure(asked >= bytes.into(), expected, format_args!("R2Ts for {asked}")).map(|()| self)
    }

    /// For a read, so that no check of its Data-In PDUs passes for lack of them.
    pub fn whole(self, bytes: u32) -> Step<Self> {
        let length = self.data().len();
        let (expected, got) =
            (format!("a read of {bytes} bytes"), format!("a read of {length} bytes"));
        ensure(length == bytes as usize, expected, got).map(|()| self)
    }

    pub fn data(&self) -> Vec<u8> {
        self.data_in.iter().flat_map(|pdu| pdu.data()).copied().collect()
    }

    pub fn longest_segment(&self) -> usize {
        self.data_in.iter().map(|pdu| pdu.data().len()).max().unwrap_or(0)
    }
}
