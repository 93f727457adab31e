//! Asks a target for its list of targets (RFC 7143, appendix C).

use std::str::FromStr;

use super::{Session, TargetError};
use crate::login::Offer;
use crate::net::HostPort;
use crate::pdu::{IscsiName, Opcode, Pdu, Tag, text};

/// Room for some 20,000 targets.
const MAX_LISTING: usize = 4 << 20;

/// One record of a SendTargets reply.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub name: IscsiName,
    pub addresses: Vec<TargetAddress>,
}

/// One TargetAddress of a SendTargets reply: a portal and its portal group tag.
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

/// The login for a discovery session in this initiator's name.
pub fn discovery_offer(initiator: &IscsiName) -> Offer {
    // A large segment, since some targets cut their list off where it would need a second PDU.
    let keys = "HeaderDigest=None,CRC32C DataDigest=None,CRC32C MaxRecvDataSegmentLength=1048576";
    Offer::new(initiator.clone(), None).with_keys(keys)
}

impl Session {
    pub async fn send_targets(&mut self) -> Result<Vec<Listed>, TargetError> {
        self.send_targets_named("All").await
    }

    pub async fn send_targets_named(&mut self, name: &str) -> Result<Vec<Listed>, TargetError> {
        Ok(parse_listing(&self.send_targets_verbatim(name).await?))
    }

    /// The reply's text, as the target wrote it.
    pub async fn send_targets_verbatim(&mut self, name: &str) -> Result<Vec<u8>, TargetError> {
        let (request, mut keys) = (self.new_task(Opcode::TEXT_REQUEST), Vec::new());
        text::push(&mut keys, "SendTargets", name);
        let mut next = Pdu::new(request.with_ttt(Tag::RESERVED), keys);
        let mut reply = Vec::new();
        loop {
            let response = self.ask(next, Opcode::TEXT_RESPONSE).await?;
            reply.extend_from_slice(response.data());
            if reply.len() > MAX_LISTING {
                let what = format!("its list of targets is over {} MiB", MAX_LISTING >> 20);
                return Err(TargetError::Protocol(what));
            }
            if response.header().is_final() {
                return Ok(reply);
            }
            next =
                request.with_ttt(response.header().ttt()).with_lun(response.header().lun()).into();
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
