//! What a route and the policies demand of a login that passes through: digests, CHAP and caps on
//! keys. No I/O.

use crate::login::{Key, Observer, Parameters, Refusal};
use crate::pdu::{Direction, LoginStatus, Pdu, text};
use crate::rules::matcher::Matcher;
use crate::table::{Requirement, Route};
use crate::trace::Negotiated;

/// What the policies on a connection need of its keys.
#[derive(Clone, Copy, Default)]
pub struct Guard {
    /// The target must read every request as we do.
    pub has_policy: bool,
    /// A task that moved to another connection would lose what its rules were doing to it.
    pub bars_reassignment: bool,
}

impl Guard {
    pub fn of(matcher: &Matcher) -> Self {
        Self { has_policy: matcher.has_policy, bars_reassignment: matcher.has_own_policy }
    }

    /// The value to offer in place of one that would lead to something which we cannot carry.
    fn restrict(self, key: &str, value: &str) -> Option<&'static str> {
        match Key::named(key)? {
            key @ Key::ErrorRecoveryLevel
                if self.bars_reassignment && key.parse(value) == Some(2) =>
            {
                Some("1")
            }
            Key::DataPDUInOrder | Key::DataSequenceInOrder if self.has_policy && value == "No" => {
                Some("Yes")
            }
            _ => None,
        }
    }

    /// Why a policy cannot run on a connection with these keys. `doubt` is what was found in its login
    /// or in its PDUs.
    pub fn objection(self, agreed: &Parameters, doubt: Option<&str>) -> Option<String> {
        match doubt.filter(|_| self.has_policy) {
            Some(doubt) => Some(format!("a policy applies, and the target might read its requests otherwise than the switch: {doubt}")),
            None if self.bars_reassignment && agreed[Key::ErrorRecoveryLevel] == 2 => {
                Some("a policy applies, which cannot follow tasks at ErrorRecoveryLevel 2; a new session gets level 1".to_owned())
            }
            None => None,
        }
    }
}

/// Narrows the offers in a login PDU, so that the two sides agree on what the route and the policies
/// want if they can. The text is written anew, with one null after each pair and zeros for padding.
pub fn restrict_offers(route: &Route, guard: Guard, pdu: Pdu) -> Pdu {
    if route.require.is_empty() && route.cap.is_empty() && !guard.has_policy {
        return pdu;
    }
    let narrowed = |key: &str, value: &str| {
        let (requirement, wanted) = match key {
            "HeaderDigest" => (Requirement::HeaderDigest, "CRC32C"),
            "DataDigest" => (Requirement::DataDigest, "CRC32C"),
            "AuthMethod" => (Requirement::Chap, "CHAP"),
            _ => {
                let key = Key::named(key)?;
                return route
                    .cap_of(key)
                    .filter(|cap| key.parse(value) > Some(*cap))
                    .map(|cap| key.format(cap))
                    .or_else(|| guard.restrict(key.name(), value).map(str::to_owned));
            }
        };
        (route.require.contains(&requirement) && value.split(',').any(|offered| offered == wanted))
            .then(|| wanted.to_owned())
    };
    let mut keys = Vec::new();
    for item in text::items(pdu.data()) {
        match text::pairs(item)
            .next()
            .and_then(|pair| Some((narrowed(&pair.key, &pair.value)?, pair.key)))
        {
            Some((value, key)) => text::push(&mut keys, &key, value),
            None => keys.extend(item.iter().chain(&[0])),
        }
    }
    Pdu::new(*pdu.header(), keys)
}

/// What a route could require that this login meets. `said` is what each side said in it.
pub fn requirements_met(agreed: &Parameters, said: &[Negotiated]) -> Vec<Requirement> {
    let said = |key: &str| said.iter().find(|said| said.key == key);
    let used_chap = said("AuthMethod")
        .is_some_and(|method| method.target.as_deref() == Some("CHAP"))
        && said("CHAP_C").is_some_and(|challenge| challenge.target.is_some())
        && said("CHAP_R").is_some_and(|response| response.initiator.is_some());
    let digests = agreed.digests();
    let all = [
        (Requirement::Chap, used_chap),
        (Requirement::HeaderDigest, digests.header),
        (Requirement::DataDigest, digests.data),
    ];
    all.into_iter().filter_map(|(requirement, is_met)| is_met.then_some(requirement)).collect()
}

/// Judges the outcome, before the initiator is given the `last` response.
pub fn check(
    route: &Route,
    heard: &Observer,
    said: &[Negotiated],
    last: &Pdu,
    is_leading: bool,
) -> Result<(), Refusal> {
    let mut heard = heard.clone();
    heard.hear(Direction::ToInitiator, last.data());
    let agreed = heard.parameters;
    let met = requirements_met(&agreed, said);
    for requirement in &route.require {
        let (status, what) = match requirement {
            Requirement::Chap => (
                LoginStatus::AUTHENTICATION_FAILURE,
                "CHAP, which the initiator did not offer or the target did not ask for",
            ),
            Requirement::HeaderDigest => (
                LoginStatus::INITIATOR_ERROR,
                "a header digest, which the two sides did not agree on",
            ),
            Requirement::DataDigest => (
                LoginStatus::INITIATOR_ERROR,
                "a data digest, which the two sides did not agree on",
            ),
        };
        if !met.contains(requirement) {
            return Err(Refusal::new(status, format!("route {} requires {what}", route.name)));
        }
    }
    // The target was told a lower segment length than the initiator declared, which harms neither.
    let result = |key: Key| if key.is_declared() { agreed.target_segment } else { agreed[key] };
    let exceeded = Key::ALL
        .iter()
        .copied()
        .filter(|key| is_leading || !key.is_session_wide())
        .find(|key| route.cap_of(*key).is_some_and(|cap| result(*key) > cap));
    exceeded.map_or(Ok(()), |key| {
        Err(Refusal::initiator_error(format!(
            "route {} caps {}, but the login left it at {}",
            route.name,
            key.name(),
            key.format(result(key))
        )))
    })
}
