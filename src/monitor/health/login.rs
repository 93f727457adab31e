//! What a login agreed, and why one failed.

use std::net::SocketAddr;

use super::Checker;
use crate::login::{Key, Parameters};
use crate::pdu::{Direction, Isid, LoginStatus};
use crate::trace::finding_names::Finding;
use crate::trace::{Event, Negotiated, Party, Severity};

/// Below these, a 1 MiB transfer takes over 64 PDUs or 16 round trips.
const SMALL_SEGMENT: u32 = 16 * 1024;
const SMALL_BURST: u32 = 64 * 1024;

impl Checker {
    pub fn check_login(
        &mut self,
        keys: &[Negotiated],
        agreed: &Parameters,
        is_leading_normal: bool,
    ) {
        for negotiated in keys {
            let key = Key::named(&negotiated.key).filter(|key| !key.is_declared());
            let (Some(key), Some((offer, answer))) = (key, negotiated.offer_and_answer()) else {
                continue;
            };
            if !key.may_answer(offer, answer) {
                let party = Party::sender(Direction::new(!negotiated.offered_by_target));
                self.found.add(
                    Finding::Negotiation,
                    party,
                    format_args!(
                        "answered {}={offer} with {answer}, which the offer does not allow",
                        key.name()
                    ),
                );
            }
        }
        if is_leading_normal {
            self.check_speed(keys, agreed);
        }
    }

    fn check_speed(&mut self, keys: &[Negotiated], agreed: &Parameters) {
        // The initiator is to blame if it asked for the result, or left the default alone.
        let cause = |key: Key| {
            let said = keys.iter().find(|negotiated| negotiated.key == key.name());
            let by_target = said.is_some_and(|said| {
                said.initiator.as_deref().and_then(|value| key.parse(value)) != Some(agreed[key])
            });
            Party::sender(Direction::new(by_target))
        };
        let setting = |key: Key| format!("{}={}", key.name(), key.format(agreed[key]));
        let mut slow = Vec::new();
        if agreed[Key::ImmediateData] == 0 && agreed[Key::InitialR2T] == 1 {
            slow.push((cause(Key::ImmediateData), "ImmediateData=No with InitialR2T=Yes, so every write waits a round trip for its R2T".to_owned()));
        }
        if agreed[Key::MaxBurstLength] < SMALL_BURST {
            slow.push((
                cause(Key::MaxBurstLength),
                format!("{}, so long writes wait for many R2Ts", setting(Key::MaxBurstLength)),
            ));
        }
        for (party, segment, data) in [
            (Party::Initiator, agreed[Key::MaxRecvDataSegmentLength], "reads"),
            (Party::Target, agreed.target_segment, "writes"),
        ] {
            if segment < SMALL_SEGMENT {
                slow.push((
                    party,
                    format!("MaxRecvDataSegmentLength={segment}, so {data} are cut into many PDUs"),
                ));
            }
        }
        if let Some((first, _)) = slow.first() {
            let clauses = slow.iter().enumerate().map(|(index, (party, what))| match index {
                0 => format!("chose {what}"),
                _ => format!("; the {} chose {what}", party.name()),
            });
            self.found.add(
                Finding::SlowSettings,
                *first,
                format_args!("{}", clauses.collect::<String>()),
            );
        }
    }
}

fn said<'a>(keys: &'a [Negotiated], key: &str) -> [Option<&'a str>; 2] {
    let found = keys.iter().find(|negotiated| negotiated.key == key);
    found.map_or([None, None], |said| [said.initiator.as_deref(), said.target.as_deref()])
}

/// The likely cause of a target's refusal, and what to do.
pub fn explain_refusal(status: LoginStatus, keys: &[Negotiated]) -> &'static str {
    let offered_chap = said(keys, "AuthMethod")[0].is_some_and(|methods| methods.contains("CHAP"));
    match status {
        LoginStatus::AUTHENTICATION_FAILURE if !offered_chap => {
            "the initiator did not offer CHAP, which the target probably requires"
        }
        LoginStatus::AUTHENTICATION_FAILURE if said(keys, "CHAP_C")[0].is_some() => {
            "the CHAP user or secret is wrong, or the target has no account for mutual CHAP"
        }
        LoginStatus::AUTHENTICATION_FAILURE if said(keys, "CHAP_R")[0].is_some() => {
            "the CHAP user or secret is wrong"
        }
        LoginStatus::AUTHENTICATION_FAILURE => {
            "the two have no authentication method or CHAP algorithm in common, or the target does not know this initiator"
        }
        LoginStatus::AUTHORIZATION_FAILURE => {
            "the target's access list does not admit this initiator's name or address"
        }
        LoginStatus::NOT_FOUND | LoginStatus::TARGET_REMOVED => {
            "check the target's name; some targets also say this to an initiator that they do not admit"
        }
        LoginStatus::TOO_MANY_CONNECTIONS => {
            "the session has all the connections that MaxConnections allows"
        }
        LoginStatus::MISSING_PARAMETER => "the request lacks InitiatorName or TargetName",
        LoginStatus::CANNOT_INCLUDE | LoginStatus::NO_SUCH_SESSION => {
            "the session that this connection wants to join is gone or is at another portal group"
        }
        _ if status.is_redirect() => "the initiator should log in at the address in the response",
        _ if status.is_target_error() => {
            "the target is not ready or is overloaded, and the initiator should retry"
        }
        _ => "the target could not accept the request; compare the keys offered",
    }
}

/// What to add when a connection ends in the middle of its login.
pub fn explain_broken_login(keys: &[Negotiated]) -> &'static str {
    match (said(keys, "CHAP_C"), said(keys, "CHAP_R")) {
        (_, [_, Some(_)]) => {
            "; the target had sent its mutual CHAP response, so that secret may differ"
        }
        ([_, Some(_)], [None, _]) => {
            "; the target had sent a CHAP challenge, so the initiator may have no secret"
        }
        _ => "",
    }
}

pub fn duplicate_initiator(here: SocketAddr, there: SocketAddr, isid: Isid) -> Event {
    let message = format!(
        "initiator: {here} logs in with the same name and ISID ({isid}) as the live session from {there}; if \
         these are two hosts they will evict each other for ever, so give each its own InitiatorName"
    );
    Event {
        clause: Some("4.4.3"),
        ..Event::new("duplicate-initiator", Severity::Warning, message).by(Party::Initiator)
    }
}
