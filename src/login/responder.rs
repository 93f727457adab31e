//! The target's side of a login: stages and key negotiation (RFC 7143, 6.3).

use std::collections::HashSet;

use super::{Key, Parameters, Refusal, response_to};
use crate::pdu::text::{self, Pair};
use crate::pdu::{Header, LoginStatus, Pdu, Stage};

/// RFC 7143 itself, as RFC 7144 numbers the levels.
const PROTOCOL_LEVEL: u64 = 1;

pub struct Responder {
    wanted: Parameters,
    pub agreed: Parameters,
    /// None until the first request.
    stage: Option<Stage>,
    answered: HashSet<Key>,
    declared_segment: bool,
}

impl Responder {
    pub fn for_discovery() -> Self {
        Self {
            wanted: Parameters::default(),
            agreed: Parameters::default(),
            stage: None,
            answered: HashSet::new(),
            declared_segment: false,
        }
    }

    pub fn is_complete(&self) -> bool {
        self.stage == Some(Stage::FULL_FEATURE)
    }

    /// The response to one whole request, without its StatSN and a new session's TSIH.
    pub fn respond(&mut self, request: &Pdu) -> Result<Pdu, Refusal> {
        let header = request.header();
        let stage = self.check_stages(header)?;
        let mut reply = Vec::new();
        for pair in text::parse(request.data()).map_err(Refusal::initiator_error)? {
            if let Some(answer) = self.answer(stage, &pair)? {
                text::push(&mut reply, &pair.key, answer);
            }
        }
        if stage == Stage::OPERATIONAL && !std::mem::replace(&mut self.declared_segment, true) {
            self.agreed.target_segment = self.wanted.target_segment;
            text::push(
                &mut reply,
                Key::MaxRecvDataSegmentLength.name(),
                self.wanted.target_segment,
            );
        }
        self.stage = Some(header.transit().unwrap_or(stage));
        Ok(Pdu::new(response_to(header).with_stages(stage, header.transit()), reply))
    }

    fn check_stages(&self, request: &Header) -> Result<Stage, Refusal> {
        if request.version_min() > 0 {
            let reason = format!("it needs iSCSI version {}; only 0 exists", request.version_min());
            return Err(Refusal::new(LoginStatus::UNSUPPORTED_VERSION, reason));
        }
        let stage = request.current_stage();
        let may_follow = |next: Stage| next.0 > stage.0 && next.name().is_some();
        if !matches!(stage, Stage::SECURITY | Stage::OPERATIONAL)
            || self.stage.is_some_and(|expected| expected != stage)
            || !request.transit().is_none_or(may_follow)
        {
            return Err(Refusal::initiator_error("the login's stages (CSG, NSG) are out of order"));
        }
        Ok(stage)
    }

    fn answer(&mut self, stage: Stage, pair: &Pair) -> Result<Option<String>, Refusal> {
        let offers = |value: &str| pair.value.split(',').any(|offer| offer == value);
        let answer = match &*pair.key {
            // These words answer an offer, and we make none.
            _ if matches!(&*pair.value, "NotUnderstood" | "Irrelevant" | "Reject") => {
                return Ok(None);
            }
            "InitiatorName" | "InitiatorAlias" | "TargetName" | "SessionType" => return Ok(None),
            "X#NodeArchitecture" => return Ok(None),
            "AuthMethod" if stage != Stage::SECURITY && !offers("None") => "Reject",
            "AuthMethod" if offers("None") => "None",
            "AuthMethod" => {
                let reason = "it insists on authentication, and none is set up here";
                return Err(Refusal::new(LoginStatus::AUTHENTICATION_FAILURE, reason));
            }
            "TaskReporting" if offers("RFC3720") => "RFC3720",
            "iSCSIProtocolLevel" => {
                let level = text::number(&pair.value).map(|level| level.min(PROTOCOL_LEVEL));
                return Ok(Some(level.map_or("Reject".to_owned(), |level| level.to_string())));
            }
            // Markers are obsolete, but must not be answered with NotUnderstood (13.25).
            "IFMarker" | "OFMarker" => "No",
            "IFMarkInt" | "OFMarkInt" | "TaskReporting" | "SendTargets" => "Reject",
            "TargetAlias" | "TargetAddress" | "TargetPortalGroupTag" => "Reject",
            name => match Key::named(name) {
                Some(key) => return self.negotiate(key, &pair.value),
                None => "NotUnderstood",
            },
        };
        Ok(Some(answer.to_owned()))
    }

    fn negotiate(&mut self, key: Key, offer: &str) -> Result<Option<String>, Refusal> {
        if !self.answered.insert(key) {
            return Err(Refusal::initiator_error(format!("the login has {} twice", key.name())));
        }
        if !key.matters_in_discovery() {
            return Ok(Some("Irrelevant".to_owned()));
        }
        match key.merge(offer, self.wanted[key]) {
            Some(result) => {
                self.agreed[key] = result;
                Ok((!key.is_declared()).then(|| key.format(result)))
            }
            None if key.is_declared() => {
                Err(Refusal::initiator_error(format!("{} is out of range", key.name())))
            }
            None => Ok(Some("Reject".to_owned())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::login::testing::{request, spaced};

    #[test]
    fn answers_every_key_and_volunteers_only_its_segment_length() {
        let mut responder = Responder::for_discovery();
        let offer = "InitiatorName=i SessionType=Discovery HeaderDigest=MD5,CRC32C,None DataDigest=MD5 \
                     MaxConnections=4 ErrorRecoveryLevel=2 MaxRecvDataSegmentLength=512 OFMarker=Yes \
                     OFMarkInt=1~8 iSCSIProtocolLevel=2 X-com.example=1";
        let response = responder
            .respond(&request(Stage::OPERATIONAL, Some(Stage::FULL_FEATURE), offer))
            .unwrap();
        assert_eq!(
            spaced(response.data()),
            "HeaderDigest=CRC32C DataDigest=Reject MaxConnections=Irrelevant ErrorRecoveryLevel=0 \
             OFMarker=No OFMarkInt=Reject iSCSIProtocolLevel=1 X-com.example=NotUnderstood \
             MaxRecvDataSegmentLength=8192"
        );
        assert!(responder.is_complete());
        assert_eq!(responder.agreed.initiator_segment(), 512);
    }

    #[test]
    fn stages_only_go_forward() {
        let mut responder = Responder::for_discovery();
        let security = request(Stage::SECURITY, Some(Stage::OPERATIONAL), "AuthMethod=CHAP,None");
        assert_eq!(spaced(responder.respond(&security).unwrap().data()), "AuthMethod=None");
        assert!(responder.respond(&security).is_err());
        assert!(responder.respond(&request(Stage::OPERATIONAL, Some(Stage(2)), "")).is_err());
        assert!(!responder.is_complete());
    }
}
