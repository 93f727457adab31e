//! The initiator's side of a login (RFC 7143, 6.3).

use super::chap::{Accounts, Algorithm, Challenge};
use super::{Identity, Key, LoginError, Observer, is_standard_key};
use crate::pdu::text::{self, Pair};
use crate::pdu::{Direction, Header, IscsiName, Isid, Opcode, Pdu, Sn, Stage};

pub(super) const MAX_ROUNDS: usize = 16;

/// What an initiator logs in with.
#[derive(Clone, Debug)]
pub struct Offer {
    pub identity: Identity,
    pub cmd_sn: Sn,
    /// The operational keys, as text.
    pub keys: Vec<u8>,
    pub accounts: Option<Accounts>,
}

impl Offer {
    /// For a new session under a fresh ISID, which replaces no other (7.4.2.1).
    pub fn new(initiator: IscsiName, target: Option<IscsiName>) -> Self {
        const RANDOM_FORMAT: u8 = 0x80;
        let [a, b, c, d, e] = rand::random();
        let identity = Identity {
            initiator,
            target,
            isid: Isid([RANDOM_FORMAT, a, b, c, d, e]),
            tsih: 0,
            cid: 0,
        };
        Self { identity, cmd_sn: Sn(1), keys: Vec::new(), accounts: None }
    }

    /// Adds `key=value` pairs that are separated by spaces, in place of any with the same keys.
    pub fn with_keys(mut self, pairs: &str) -> Self {
        for (key, value) in pairs.split_whitespace().filter_map(|pair| pair.split_once('=')) {
            self.keys = text::without(&self.keys, &[key]);
            text::push(&mut self.keys, key, value);
        }
        self
    }
}

/// The initiator's side of one login, as a state machine without I/O.
///
/// 1. Send [`Requester::first`].
/// 2. Give each whole response to [`Requester::next`] and send the request that it returns.
/// 3. When it returns None, the login is complete and `heard` holds the agreed parameters.
///
/// The caller checks each response's status first, and handles continued PDUs with
/// [`split`](super::split) and [`Joiner`](super::Joiner).
pub struct Requester {
    offer: Offer,
    pub heard: Observer,
    sent_keys: bool,
    /// Our challenge, until the target has answered it.
    challenge: Option<Challenge>,
    rounds: usize,
}

impl Requester {
    pub fn new(offer: Offer) -> Self {
        Self { offer, heard: Observer::default(), sent_keys: false, challenge: None, rounds: 0 }
    }

    fn request(&self, stage: Stage, transit: Option<Stage>, keys: Vec<u8>) -> Pdu {
        let Identity { isid, tsih, cid, .. } = self.offer.identity;
        let header =
            Header::new(Opcode::LOGIN_REQUEST).with_immediate(true).with_stages(stage, transit);
        Pdu::new(
            header.with_isid(isid).with_tsih(tsih).with_cid(cid).with_cmd_sn(self.offer.cmd_sn),
            keys,
        )
    }

    pub fn first(&self) -> Pdu {
        let Identity { initiator, target, .. } = &self.offer.identity;
        let mut keys = Vec::new();
        text::push(&mut keys, "InitiatorName", initiator);
        text::push(&mut keys, "SessionType", if target.is_some() { "Normal" } else { "Discovery" });
        target.iter().for_each(|target| text::push(&mut keys, "TargetName", target));
        let methods = match &self.offer.accounts {
            Some(Accounts { target: Some(_), .. }) => "CHAP",
            Some(_) => "CHAP,None",
            None => "None",
        };
        text::push(&mut keys, "AuthMethod", methods);
        self.request(
            Stage::SECURITY,
            self.offer.accounts.is_none().then_some(Stage::OPERATIONAL),
            keys,
        )
    }

    /// The request that follows a successful response, or None if the login is complete.
    pub fn next(&mut self, response: &Pdu) -> Result<Option<Pdu>, LoginError> {
        self.rounds += 1;
        if self.rounds > MAX_ROUNDS {
            return Err(LoginError::TooManyRounds);
        }
        let header = response.header();
        let pairs: Vec<_> = text::pairs(response.data()).collect();
        self.heard.hear(Direction::ToInitiator, response.data());
        let mut keys = Vec::new();
        let is_authenticating = self.authenticate(&pairs, &mut keys)?;
        let stage = header.transit().unwrap_or(header.current_stage());
        let wants_proof =
            self.offer.accounts.as_ref().is_some_and(|accounts| accounts.target.is_some());
        if stage != Stage::SECURITY && wants_proof {
            return Err(LoginError::MutualChapSkipped);
        }
        let transit = match stage {
            Stage::FULL_FEATURE => return Ok(None),
            Stage::SECURITY => (!is_authenticating).then_some(Stage::OPERATIONAL),
            _ => Some(Stage::FULL_FEATURE),
        };
        pairs.iter().for_each(|pair| self.answer(pair, &mut keys));
        if stage == Stage::OPERATIONAL && !std::mem::replace(&mut self.sent_keys, true) {
            keys.extend_from_slice(&self.offer.keys);
        }
        self.heard.hear(Direction::ToTarget, &keys);
        Ok(Some(
            self.request(stage, transit, keys)
                .edit(|request| request.with_exp_stat_sn(header.stat_sn().plus(1))),
        ))
    }

    /// Whether another round of authentication must follow this one.
    fn authenticate(&mut self, pairs: &[Pair], keys: &mut Vec<u8>) -> Result<bool, LoginError> {
        let value = |key| pairs.iter().find(|pair| pair.key == key).map(|pair| &*pair.value);
        let wants_chap = value("AuthMethod").is_some_and(|method| method != "None");
        let Some(accounts) = &mut self.offer.accounts else {
            return if wants_chap { Err(LoginError::AuthenticationRequired) } else { Ok(false) };
        };
        if let Some(challenge) = self.challenge.take() {
            accounts
                .target
                .take_if(|account| challenge.is_answered(account, pairs))
                .ok_or(LoginError::MutualChapWrong)?;
        } else if wants_chap {
            // tgt takes 7 for SHA-1, so MD5 comes first.
            text::push(keys, "CHAP_A", "5,8,7,6");
        } else if let Some(number) = value("CHAP_A") {
            let theirs =
                Algorithm::numbered(number).and_then(|algorithm| Challenge::read(algorithm, pairs));
            let theirs = theirs.ok_or(LoginError::MalformedChallenge)?;
            theirs.answer(&accounts.initiator, keys);
            self.challenge = accounts.target.is_some().then(|| Challenge::random(theirs.algorithm));
            self.challenge.iter().for_each(|challenge| challenge.write(keys));
        }
        Ok(wants_chap)
    }

    /// Accepts what the target proposes by itself.
    fn answer(&mut self, pair: &Pair, keys: &mut Vec<u8>) {
        let is_ours = self.sent_keys && text::value(&self.offer.keys, &pair.key).is_some();
        match Key::named(&pair.key) {
            _ if is_ours || matches!(&*pair.value, "NotUnderstood" | "Irrelevant" | "Reject") => {}
            Some(key) if !key.is_declared() => {
                self.offer.keys = text::without(&self.offer.keys, &[key.name()]);
                text::push(keys, key.name(), pair.value.split(',').next().unwrap_or_default());
            }
            None if pair.key.ends_with("Marker") => text::push(keys, &pair.key, "No"),
            None if !is_standard_key(&pair.key) && !pair.key.starts_with("X#") => {
                text::push(keys, &pair.key, "NotUnderstood")
            }
            _ => {}
        }
    }
}
