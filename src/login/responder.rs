//! The target's side of a login: stages and key negotiation (RFC 7143, 6.3).

use std::collections::HashSet;

use super::chap::Authenticator;
use super::{Key, Parameters, Refusal, Wishes, response_to};
use crate::pdu::text::{self, Pair};
use crate::pdu::{Header, LoginStatus, Pdu, Stage};

/// RFC 7143 itself, as RFC 7144 numbers the levels.
const PROTOCOL_LEVEL: u64 = 1;
const MAX_ROUNDS: usize = 32;

/// The target's side of one login, as a state machine without I/O.
///
/// 1. Make it with [`Responder::new`] once the first request has shown the [`Kind`] of login.
/// 2. Give each whole request, the first included, to [`Responder::respond`]. Add StatSN to the
///    response and send it. A [`Refusal`] ends the login.
/// 3. Stop when [`Responder::is_complete`]. `agreed` then holds the parameters, and the last
///    response of a new session needs its TSIH.
///
/// The caller handles continued PDUs with [`Joiner`](super::Joiner) and [`split`](super::split).
pub struct Responder {
    wishes: Wishes,
    pub authenticator: Authenticator,
    kind: Kind,
    /// Keys for the first response, which declare who we are.
    introduction: Vec<u8>,
    pub agreed: Parameters,
    /// None until the first request.
    stage: Option<Stage>,
    answered: HashSet<Key>,
    declared_segment: bool,
    rounds: usize,
}

/// What a login is for: a discovery session, a new normal session, or an existing one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Discovery,
    Leading,
    /// A further connection of a session that has agreed on these.
    Joining(Parameters),
}

impl Responder {
    pub fn new(
        kind: Kind,
        wishes: Wishes,
        authenticator: Authenticator,
        introduction: Vec<u8>,
    ) -> Self {
        let mut agreed = Parameters::default();
        if let Kind::Joining(session) = &kind {
            agreed.inherit(session);
        }
        Self {
            wishes,
            authenticator,
            kind,
            introduction,
            agreed,
            stage: None,
            answered: HashSet::new(),
            declared_segment: false,
            rounds: 0,
        }
    }

    pub fn chap_user(&self) -> Option<String> {
        self.authenticator.user.clone()
    }

    pub fn is_complete(&self) -> bool {
        self.stage == Some(Stage::FULL_FEATURE)
    }

    /// The response to one whole request, without its StatSN and a new session's TSIH.
    pub fn respond(&mut self, request: &Pdu) -> Result<Pdu, Refusal> {
        let header = request.header();
        let stage = self.check_stages(header)?;
        let pairs = text::parse(request.data()).map_err(Refusal::initiator_error)?;
        let mut reply = std::mem::take(&mut self.introduction);
        if stage == Stage::SECURITY {
            self.authenticator.step(&pairs, &mut reply)?;
        }
        // Some initiators ask to move on with every request, which is no attempt to skip a step.
        let is_authenticating =
            stage == Stage::SECURITY && pairs.iter().any(|pair| Authenticator::handles(&pair.key));
        if !is_authenticating && (stage != Stage::SECURITY || header.transit().is_some()) {
            self.authenticator.check_passed()?;
        }
        self.settle_limits(&pairs);
        for pair in pairs
            .iter()
            .filter(|pair| stage != Stage::SECURITY || !Authenticator::handles(&pair.key))
        {
            if let Some(answer) = self.answer(pair)? {
                text::push(&mut reply, &pair.key, answer);
            }
        }
        if stage == Stage::OPERATIONAL && !std::mem::replace(&mut self.declared_segment, true) {
            self.agreed.target_segment = self.wishes[Key::MaxRecvDataSegmentLength];
            text::push(
                &mut reply,
                Key::MaxRecvDataSegmentLength.name(),
                self.agreed.target_segment,
            );
        }
        let transit = header.transit().filter(|_| self.authenticator.is_satisfied());
        if let Some(key) = self
            .wishes
            .missing_digest(&self.agreed)
            .filter(|_| transit == Some(Stage::FULL_FEATURE))
        {
            return Err(Refusal::initiator_error(format!(
                "it does not offer {}=CRC32C, which is required here",
                key.name()
            )));
        }
        self.stage = Some(transit.unwrap_or(stage));
        Ok(Pdu::new(response_to(header).with_stages(stage, transit), reply))
    }

    fn check_stages(&mut self, request: &Header) -> Result<Stage, Refusal> {
        if request.version_min() > 0 {
            let reason = format!("it needs iSCSI version {}; only 0 exists", request.version_min());
            return Err(Refusal::new(LoginStatus::UNSUPPORTED_VERSION, reason));
        }
        self.rounds += 1;
        if self.rounds > MAX_ROUNDS {
            return Err(Refusal::initiator_error(format!(
                "its login did not end in {MAX_ROUNDS} rounds"
            )));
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

    /// Some keys limit others, in whatever order they come (13.14, 13.19).
    fn settle_limits(&mut self, pairs: &[Pair]) {
        let result = |key: Key| {
            pairs
                .iter()
                .find(|pair| pair.key == key.name())
                .and_then(|pair| key.merge(&pair.value, self.wishes[key]))
        };
        let (burst, level) = (result(Key::MaxBurstLength), result(Key::ErrorRecoveryLevel));
        if let Some(burst) = burst {
            self.wishes.lower(Key::FirstBurstLength, burst);
        }
        if level.is_some_and(|level| level > 0) {
            self.wishes.lower(Key::MaxOutstandingR2T, 1);
        }
    }

    fn answer(&mut self, pair: &Pair) -> Result<Option<String>, Refusal> {
        let offers = |value: &str| pair.value.split(',').any(|offer| offer == value);
        let answer = match &*pair.key {
            // These words answer an offer, and we make none.
            _ if matches!(&*pair.value, "NotUnderstood" | "Irrelevant" | "Reject") => {
                return Ok(None);
            }
            "InitiatorName" | "InitiatorAlias" | "TargetName" | "SessionType"
            | "X#NodeArchitecture" => return Ok(None),
            "AuthMethod" if offers("None") => "None",
            "TaskReporting" if offers("RFC3720") => "RFC3720",
            "iSCSIProtocolLevel" => {
                let level = text::number(&pair.value).map(|level| level.min(PROTOCOL_LEVEL));
                return Ok(Some(level.map_or("Reject".to_owned(), |level| level.to_string())));
            }
            // Markers are obsolete, but must not be answered with NotUnderstood (13.25).
            "IFMarker" | "OFMarker" => "No",
            name => match Key::named(name) {
                Some(key) => return self.negotiate(key, &pair.value),
                None if super::is_standard_key(name) => "Reject",
                None => "NotUnderstood",
            },
        };
        Ok(Some(answer.to_owned()))
    }

    fn negotiate(&mut self, key: Key, offer: &str) -> Result<Option<String>, Refusal> {
        if !self.answered.insert(key) {
            return Err(Refusal::initiator_error(format!("the login has {} twice", key.name())));
        }
        match (self.kind, key.merge(offer, self.wishes[key])) {
            (Kind::Discovery, _) if !key.matters_in_discovery() => {
                Ok(Some("Irrelevant".to_owned()))
            }
            (Kind::Joining(session), _) if key.is_session_wide() => {
                let fits = key.merge(offer, session[key]) == Some(session[key]);
                Ok(Some(if fits { key.format(session[key]) } else { "Reject".to_owned() }))
            }
            (_, Some(result)) => {
                self.agreed[key] = result;
                Ok((!key.is_declared()).then(|| key.format(result)))
            }
            _ if key.is_declared() => {
                Err(Refusal::initiator_error(format!("{} is out of range", key.name())))
            }
            _ => Ok(Some("Reject".to_owned())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::login::testing::{request, spaced};

    fn for_discovery() -> Responder {
        Responder::new(
            Kind::Discovery,
            Wishes::standard(),
            Authenticator::offering(Vec::new()),
            Vec::new(),
        )
    }

    #[test]
    fn limits_that_depend_on_other_keys_hold_in_any_order() {
        let mut responder = Responder::new(
            Kind::Leading,
            Wishes::fast(),
            Authenticator::demanding(Vec::new()),
            Vec::new(),
        );
        let offer =
            "FirstBurstLength=65536 MaxOutstandingR2T=4 MaxBurstLength=1024 ErrorRecoveryLevel=2";
        let response = responder.respond(&request(Stage::OPERATIONAL, None, offer)).unwrap();
        let expected =
            "FirstBurstLength=1024 MaxOutstandingR2T=1 MaxBurstLength=1024 ErrorRecoveryLevel=1 ";
        assert!(spaced(response.data()).starts_with(expected));
    }

    #[test]
    fn answers_every_key_and_volunteers_only_its_segment_length() {
        let mut responder = for_discovery();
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
        let mut responder = for_discovery();
        let security = request(Stage::SECURITY, Some(Stage::OPERATIONAL), "AuthMethod=CHAP,None");
        assert_eq!(spaced(responder.respond(&security).unwrap().data()), "AuthMethod=None");
        assert!(responder.respond(&security).is_err());
        assert!(responder.respond(&request(Stage::OPERATIONAL, Some(Stage(2)), "")).is_err());
        assert!(!responder.is_complete());
    }
}
