//! Asks a target for its list of targets (RFC 7143, appendix C).

use std::str::FromStr;

use super::{TargetError, exchange};
use crate::login::{Key, Observer, Parameters};
use crate::net::{HostPort, Link};
use crate::pdu::{Header, IscsiName, LoginStatus, Opcode, Pdu, Sn, Stage, Tag, text};

/// Room for some 20,000 targets.
const MAX_LISTING: usize = 4 << 20;
const MAX_LOGIN_ROUNDS: usize = 16;
/// Large, since some targets cut their list off where it would need a second PDU.
const SEGMENT: usize = 1 << 20;

/// One record of a SendTargets reply.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub name: IscsiName,
    pub addresses: Vec<TargetAddress>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TargetAddress {
    /// None if it cannot be read, as with a link-local address that has a zone.
    pub address: Option<HostPort>,
    pub tag: Option<u16>,
}

impl TargetAddress {
    pub fn parse(value: &str) -> Self {
        let (address, tag) = value.split_once(',').unwrap_or((value, ""));
        let tag = text::number(tag.trim()).and_then(|tag| tag.try_into().ok());
        Self { address: HostPort::from_str(address).ok(), tag }
    }
}

pub fn parse_listing(reply: &[u8]) -> Vec<Listed> {
    let mut records: Vec<Option<Listed>> = Vec::new();
    for pair in text::pairs(reply) {
        match (&*pair.key, records.last_mut()) {
            ("TargetName", _) => {
                let name = IscsiName::new(&pair.value).ok();
                records.push(name.map(|name| Listed { name, addresses: Vec::new() }));
            }
            ("TargetAddress", Some(Some(record))) => {
                record.addresses.push(TargetAddress::parse(&pair.value));
            }
            _ => {}
        }
    }
    records.into_iter().flatten().collect()
}

/// A discovery session in the full feature phase.
pub struct DiscoverySession {
    link: Link,
    cmd_sn: Sn,
    exp_stat_sn: Sn,
    last_itt: Tag,
}

impl DiscoverySession {
    /// Takes over a connection whose login ended with `last_response`.
    pub fn logged_in(mut link: Link, last_response: &Header, agreed: &Parameters) -> Self {
        link.framer.digests = agreed.digests();
        link.framer.max_data_len = MAX_LISTING;
        Self {
            link,
            cmd_sn: last_response.exp_cmd_sn(),
            exp_stat_sn: last_response.stat_sn().plus(1),
            last_itt: last_response.itt(),
        }
    }

    /// Carries on a login that began with [`super::first_request`].
    pub async fn finish_login(
        mut link: Link,
        first: &Pdu,
        mut response: Pdu,
    ) -> Result<Self, TargetError> {
        let mut observer = Observer::default();
        let mut offer = Vec::new();
        text::push(&mut offer, Key::HeaderDigest.name(), "None,CRC32C");
        text::push(&mut offer, Key::DataDigest.name(), "None,CRC32C");
        text::push(&mut offer, Key::MaxRecvDataSegmentLength.name(), SEGMENT);
        for _ in 0..MAX_LOGIN_ROUNDS {
            let header = *response.header();
            if !header.login_status().is_success() {
                return Err(TargetError::Refused(header.login_status()));
            }
            if text::value(response.data(), "AuthMethod").is_some_and(|method| method != "None") {
                return Err(TargetError::Refused(LoginStatus::AUTHENTICATION_FAILURE));
            }
            observer.hear(true, response.data());
            let (stage, next, keys) = match header.transit().unwrap_or(header.current_stage()) {
                Stage::FULL_FEATURE => {
                    return Ok(Self::logged_in(link, &header, &observer.parameters));
                }
                Stage::SECURITY => (Stage::SECURITY, Stage::OPERATIONAL, Vec::new()),
                _ => (Stage::OPERATIONAL, Stage::FULL_FEATURE, std::mem::take(&mut offer)),
            };
            observer.hear(false, &keys);
            let request = first.header().with_stages(stage, Some(next));
            let request = Pdu::new(request.with_exp_stat_sn(header.stat_sn().plus(1)), keys);
            response = exchange(&mut link, request).await?;
        }
        Err(TargetError::Protocol(format!("the login did not end in {MAX_LOGIN_ROUNDS} rounds")))
    }

    pub async fn send_targets(&mut self) -> Result<Vec<Listed>, TargetError> {
        let request = Header::new(Opcode::TEXT_REQUEST).with_itt(self.last_itt.advance());
        let mut next = Pdu::new(request.with_ttt(Tag::RESERVED), &b"SendTargets=All\0"[..]);
        let mut reply = Vec::new();
        loop {
            let response = self.ask(next, Opcode::TEXT_RESPONSE).await?;
            reply.extend_from_slice(response.data());
            if reply.len() > MAX_LISTING {
                let what = format!("its list of targets is over {} MiB", MAX_LISTING >> 20);
                return Err(TargetError::Protocol(what));
            }
            if response.header().is_final() {
                return Ok(parse_listing(&reply));
            }
            next =
                request.with_ttt(response.header().ttt()).with_lun(response.header().lun()).into();
        }
    }

    pub async fn log_out(mut self) {
        let request = Header::new(Opcode::LOGOUT_REQUEST).with_itt(self.last_itt.advance());
        // The connection closes either way.
        let _ = self.ask(request.into(), Opcode::LOGOUT_RESPONSE).await;
    }

    async fn ask(&mut self, request: Pdu, expected: Opcode) -> Result<Pdu, TargetError> {
        let (cmd_sn, exp_stat_sn) = (self.cmd_sn.take(), self.exp_stat_sn);
        self.link
            .send(request.edit(|h| h.with_cmd_sn(cmd_sn).with_exp_stat_sn(exp_stat_sn)))
            .await?;
        loop {
            let response = self.link.receive().await?;
            if !response.is_intact() {
                return Err(TargetError::Protocol("a digest is wrong".to_owned()));
            }
            match response.opcode() {
                Opcode::NOP_IN => {}
                opcode if opcode == expected => {
                    self.exp_stat_sn = response.header().stat_sn().plus(1);
                    return Ok(response);
                }
                other => {
                    return Err(TargetError::Protocol(format!("{other} in place of {expected}")));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::login::testing::nulled;

    #[test]
    fn reads_addresses_in_every_form() {
        let listing = parse_listing(&nulled(
            "TargetAddress=stray:1,1 TargetName=a TargetAddress=array.example.com,7 \
             TargetAddress=[2001:db8::1]:860,2 TargetAddress=[fe80::1%eth0]:3260,3 \
             TargetName= TargetAddress=nameless,4 TargetName=b",
        ));
        let addresses = listing[0].addresses.iter();
        let seen: Vec<_> =
            addresses.map(|a| (a.address.as_ref().map(|a| a.to_string()), a.tag)).collect();
        assert_eq!(
            seen,
            [
                (Some("array.example.com:3260".to_owned()), Some(7)),
                (Some("[2001:db8::1]:860".to_owned()), Some(2)),
                (None, Some(3))
            ]
        );
        assert_eq!((listing.len(), listing[1].addresses.len()), (2, 0));
    }
}
