//! A connection in the full feature phase, which runs one request at a time.

use bytes::Bytes;

use super::{TargetError, exchange};
use crate::login::{Key, Offer, Parameters, Requester};
use crate::net::Link;
use crate::pdu::{Header, LunField, Opcode, Pdu, Sn, Tag, flag};
use crate::scsi::{Lun, Status};

/// More than any reply that we ask for.
const MAX_SEGMENT: usize = 4 << 20;

/// An initiator's session of one connection. Start it with [`Session::log_in`], run one request at
/// a time, and end it with [`Session::log_out`].
pub struct Session {
    link: Link,
    agreed: Parameters,
    cmd_sn: Sn,
    exp_stat_sn: Sn,
    last_itt: Tag,
}

impl Session {
    /// Takes over a connection whose login ended with `last_response`.
    pub fn logged_in(mut link: Link, last_response: &Header, agreed: Parameters) -> Self {
        link.framer.digests = agreed.digests();
        link.framer.max_data_len = MAX_SEGMENT;
        let (cmd_sn, exp_stat_sn) = (last_response.exp_cmd_sn(), last_response.stat_sn().plus(1));
        Self { link, agreed, cmd_sn, exp_stat_sn, last_itt: last_response.itt() }
    }

    pub async fn log_in(mut link: Link, offer: Offer) -> Result<Self, TargetError> {
        let requester = Requester::new(offer);
        let response = exchange(&mut link, requester.first()).await?;
        Self::finish_login(link, requester, response).await
    }

    /// Carries on a login whose first request has been answered.
    pub async fn finish_login(
        mut link: Link,
        mut requester: Requester,
        mut response: Pdu,
    ) -> Result<Self, TargetError> {
        loop {
            if !response.header().login_status().is_success() {
                return Err(TargetError::Refused(response.header().login_status()));
            }
            match requester.next(&response)? {
                Some(request) => response = exchange(&mut link, request).await?,
                None => {
                    return Ok(Self::logged_in(
                        link,
                        response.header(),
                        requester.heard.parameters,
                    ));
                }
            }
        }
    }

    pub(super) fn new_task(&mut self, opcode: Opcode) -> Header {
        Header::new(opcode).with_itt(self.last_itt.advance())
    }

    async fn send(&mut self, request: Pdu) -> Result<(), TargetError> {
        let cmd_sn = match request.opcode() {
            Opcode::DATA_OUT => Sn(0),
            _ if request.header().is_immediate() => self.cmd_sn,
            _ => self.cmd_sn.take(),
        };
        Ok(self
            .link
            .send(
                request
                    .edit(|header| header.with_cmd_sn(cmd_sn).with_exp_stat_sn(self.exp_stat_sn)),
            )
            .await?)
    }

    /// The next PDU that belongs to a task. Pings are answered on the way.
    async fn receive(&mut self) -> Result<Pdu, TargetError> {
        loop {
            let pdu = self.link.receive().await?;
            let header = *pdu.header();
            if !pdu.is_intact() {
                return Err(TargetError::Protocol("a digest is wrong".to_owned()));
            }
            if header.takes_stat_sn() {
                self.exp_stat_sn = header.stat_sn().plus(1);
            }
            match (header.opcode(), header.itt(), header.ttt()) {
                (Opcode::NOP_IN, Tag::RESERVED, Tag::RESERVED) => {}
                (Opcode::NOP_IN, Tag::RESERVED, _) => self.send(Pdu::ping_answer(&header)).await?,
                _ => return Ok(pdu),
            }
        }
    }

    pub(super) async fn ask(&mut self, request: Pdu, expected: Opcode) -> Result<Pdu, TargetError> {
        self.send(request).await?;
        let response = self.receive().await?;
        match response.opcode() {
            opcode if opcode == expected => Ok(response),
            other => Err(TargetError::Protocol(format!("{other} in place of {expected}"))),
        }
    }

    pub async fn ping(&mut self) -> Result<(), TargetError> {
        let ping = self.new_task(Opcode::NOP_OUT).with_immediate(true).with_ttt(Tag::RESERVED);
        self.ask(ping.into(), Opcode::NOP_IN).await.map(drop)
    }

    /// Runs a SCSI command that sends `data_out` or else returns up to `data_in` bytes. Gives the
    /// status with the data, or with the sense data after its length.
    pub async fn command(
        &mut self,
        lun: Lun,
        cdb: &[u8],
        data_out: Bytes,
        data_in: u32,
    ) -> Result<(Status, Vec<u8>), TargetError> {
        let command =
            self.new_task(Opcode::SCSI_COMMAND).with_lun(LunField(lun.encode())).with_cdb(cdb);
        let command = command
            .with_flag(flag::READ, data_in > 0)
            .with_flag(flag::WRITE, !data_out.is_empty())
            .with_flag(flag::SIMPLE, true);
        let command = command
            .with_expected_length(data_in.max(data_out.len().try_into().unwrap_or(u32::MAX)));
        let immediate = self.agreed[Key::ImmediateData]
            * self.agreed[Key::FirstBurstLength].min(self.agreed.target_segment);
        self.send(Pdu::new(command, data_out.slice(..data_out.len().min(immediate as usize))))
            .await?;
        let mut data = Vec::new();
        loop {
            let pdu = self.receive().await?;
            let header = pdu.header();
            match header.opcode() {
                Opcode::R2T => {
                    let pieces =
                        Pdu::data_out(header, &data_out, self.agreed.target_segment as usize);
                    for piece in pieces.ok_or(TargetError::Protocol(
                        "an R2T asks for data that there is not".to_owned(),
                    ))? {
                        self.send(piece).await?;
                    }
                }
                Opcode::DATA_IN if data.len() + pdu.data().len() <= data_in as usize => {
                    data.extend_from_slice(pdu.data())
                }
                Opcode::SCSI_RESPONSE if pdu.data().is_empty() => {}
                Opcode::SCSI_RESPONSE => data = pdu.data().to_vec(),
                other => {
                    return Err(TargetError::Protocol(format!(
                        "an unexpected {other} answers a command"
                    )));
                }
            }
            if header.has_scsi_status() {
                return Ok((Status(header.scsi_status()), data));
            }
        }
    }

    pub async fn log_out(mut self) {
        let request = self.new_task(Opcode::LOGOUT_REQUEST);
        // The connection closes either way.
        if self.ask(request.into(), Opcode::LOGOUT_RESPONSE).await.is_ok() {
            self.link.close_without_reset();
        }
    }
}
