//! CHAP (RFC 1994; RFC 7143, 9.2.1 and 12.1.3), and the target's side of it.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use sha2::Digest;
use subtle::ConstantTimeEq;

use super::Refusal;
use crate::pdu::LoginStatus;
use crate::pdu::text::{self, Pair};

const MAX_BINARY: usize = 1024;

/// A CHAP secret or a token. It is never shown, so that it cannot reach a log or an error by
/// accident.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("***")
    }
}

/// A CHAP user name with its secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Account {
    pub user: String,
    pub secret: Secret,
}

/// The initiator's account, and the one with which the target proves itself in return.
#[derive(Clone, Debug)]
pub struct Accounts {
    pub initiator: Account,
    pub target: Option<Account>,
}

/// A hash function that CHAP_A can select.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Md5 = 5,
    Sha1 = 6,
    Sha256 = 7,
    Sha3_256 = 8,
}

impl Algorithm {
    pub fn numbered(number: &str) -> Option<Self> {
        let number = text::number(number.trim())?;
        [Self::Md5, Self::Sha1, Self::Sha256, Self::Sha3_256]
            .into_iter()
            .find(|algorithm| *algorithm as u64 == number)
    }

    fn hash(self, input: &[u8]) -> Vec<u8> {
        match self {
            Self::Md5 => md5::Md5::digest(input).to_vec(),
            Self::Sha1 => sha1::Sha1::digest(input).to_vec(),
            Self::Sha256 => sha2::Sha256::digest(input).to_vec(),
            Self::Sha3_256 => sha3::Sha3_256::digest(input).to_vec(),
        }
    }
}

/// One CHAP challenge: the values of CHAP_A, CHAP_I and CHAP_C.
#[derive(Clone)]
pub struct Challenge {
    pub algorithm: Algorithm,
    identifier: u8,
    bytes: Vec<u8>,
}

fn find<'a>(pairs: &'a [Pair], key: &str) -> Option<&'a str> {
    pairs.iter().find(|pair| pair.key == key).map(|pair| &*pair.value)
}

/// A hexadecimal or base64 constant (6.1).
fn binary(value: &str) -> Option<Vec<u8>> {
    let bytes = match value.split_at_checked(2)? {
        ("0x" | "0X", digits) if digits.len() % 2 == 1 => hex::decode(format!("0{digits}")).ok()?,
        ("0x" | "0X", digits) => hex::decode(digits).ok()?,
        ("0b" | "0B", digits) => STANDARD_NO_PAD.decode(digits.trim_end_matches('=')).ok()?,
        _ => return None,
    };
    (1..=MAX_BINARY).contains(&bytes.len()).then_some(bytes)
}

impl Challenge {
    /// As long as the algorithm's digest.
    pub fn random(algorithm: Algorithm) -> Self {
        Self {
            algorithm,
            identifier: rand::random(),
            bytes: algorithm.hash(&rand::random::<[u8; 32]>()),
        }
    }

    pub fn read(algorithm: Algorithm, pairs: &[Pair]) -> Option<Self> {
        let identifier = text::number(find(pairs, "CHAP_I")?)?.try_into().ok()?;
        Some(Self { algorithm, identifier, bytes: binary(find(pairs, "CHAP_C")?)? })
    }

    pub fn write(&self, keys: &mut Vec<u8>) {
        text::push(keys, "CHAP_I", self.identifier);
        text::push(keys, "CHAP_C", format_args!("0x{}", hex::encode(&self.bytes)));
    }

    fn response(&self, account: &Account) -> Vec<u8> {
        self.algorithm
            .hash(&[&[self.identifier], account.secret.0.as_bytes(), &self.bytes].concat())
    }

    pub fn answer(&self, account: &Account, keys: &mut Vec<u8>) {
        text::push(keys, "CHAP_N", &account.user);
        text::push(keys, "CHAP_R", format_args!("0x{}", hex::encode(self.response(account))));
    }

    pub fn is_answered(&self, account: &Account, pairs: &[Pair]) -> bool {
        let response = find(pairs, "CHAP_R").and_then(binary).unwrap_or_default();
        bool::from(response.ct_eq(&self.response(account)))
            && find(pairs, "CHAP_N") == Some(&account.user)
    }
}

enum State {
    Start,
    MethodChosen,
    Challenged(Challenge),
    Done,
}

/// Decides whether an initiator may leave the security stage.
pub struct Authenticator {
    accounts: Vec<Accounts>,
    required: bool,
    /// Whether CHAP is chosen over None.
    preferred: bool,
    state: State,
    /// Who it has proved to be.
    pub user: Option<String>,
}

fn failure(reason: &str) -> Refusal {
    Refusal::new(LoginStatus::AUTHENTICATION_FAILURE, reason)
}

impl Authenticator {
    /// Demands CHAP if there is an account.
    pub fn demanding(accounts: Vec<Accounts>) -> Self {
        Self { required: !accounts.is_empty(), ..Self::offering(accounts) }
    }

    /// Uses CHAP only with an initiator that insists on it.
    pub fn offering(accounts: Vec<Accounts>) -> Self {
        Self { required: false, preferred: false, accounts, state: State::Start, user: None }
    }

    /// Uses CHAP with any initiator that can.
    pub fn preferring(accounts: Vec<Accounts>) -> Self {
        Self { preferred: !accounts.is_empty(), ..Self::offering(accounts) }
    }

    pub fn handles(key: &str) -> bool {
        key == "AuthMethod" || key.starts_with("CHAP_")
    }

    pub fn has_user(&self, user: &str) -> bool {
        self.accounts.iter().any(|accounts| accounts.initiator.user == user)
    }

    /// Awaits the answer to the challenge in another target's response, in place of its own.
    pub fn adopt_challenge(&mut self, response: &[u8]) {
        let pairs: Vec<_> = text::pairs(response).collect();
        let algorithm = find(&pairs, "CHAP_A").and_then(Algorithm::numbered);
        let theirs = algorithm.and_then(|algorithm| Challenge::read(algorithm, &pairs));
        if let (State::Challenged(ours), Some(theirs)) = (&mut self.state, theirs) {
            *ours = theirs;
        }
    }

    pub fn is_satisfied(&self) -> bool {
        matches!((&self.state, self.required), (State::Done, _) | (State::Start, false))
    }

    /// Fails unless the initiator may be past the security stage.
    pub fn check_passed(&self) -> Result<(), Refusal> {
        self.is_satisfied()
            .then_some(())
            .ok_or_else(|| failure("it tried to skip CHAP, which this target requires"))
    }

    /// Takes one request of the security stage, and adds the answers to `reply`.
    pub fn step(&mut self, pairs: &[Pair], reply: &mut Vec<u8>) -> Result<(), Refusal> {
        let has_chap_keys = pairs.iter().any(|pair| pair.key.starts_with("CHAP_"));
        if let Some(methods) = find(pairs, "AuthMethod") {
            self.choose_method(methods, reply)?;
        }
        match (&self.state, find(pairs, "CHAP_A")) {
            _ if !has_chap_keys => Ok(()),
            (State::MethodChosen, Some(offered)) if find(pairs, "CHAP_R").is_none() => {
                let algorithm = offered.split(',').find_map(Algorithm::numbered);
                let challenge = Challenge::random(
                    algorithm.ok_or_else(|| failure("it offers no CHAP algorithm from 5 to 8"))?,
                );
                text::push(reply, "CHAP_A", challenge.algorithm as u8);
                challenge.write(reply);
                self.state = State::Challenged(challenge);
                Ok(())
            }
            (State::Challenged(challenge), None) => {
                self.verify(challenge, pairs, reply)?;
                (self.state, self.user) = (State::Done, find(pairs, "CHAP_N").map(str::to_owned));
                Ok(())
            }
            _ => Err(failure("its CHAP keys are out of order")),
        }
    }

    fn choose_method(&mut self, methods: &str, reply: &mut Vec<u8>) -> Result<(), Refusal> {
        let offers = |method| methods.split(',').any(|offer| offer == method);
        let method;
        (self.state, method) = match self.state {
            State::Start
                if !self.required && offers("None") && !(self.preferred && offers("CHAP")) =>
            {
                (State::Done, "None")
            }
            State::Start if self.accounts.is_empty() => {
                return Err(failure("it insists on authentication, and none is set up here"));
            }
            State::Start if offers("CHAP") => (State::MethodChosen, "CHAP"),
            State::Start => {
                return Err(failure(
                    "it does not offer CHAP, which this target requires; give it the user and secret",
                ));
            }
            _ => return Err(Refusal::initiator_error("the login has AuthMethod twice")),
        };
        text::push(reply, "AuthMethod", method);
        Ok(())
    }

    fn verify(&self, ours: &Challenge, pairs: &[Pair], reply: &mut Vec<u8>) -> Result<(), Refusal> {
        // By name first, since a discovery login may have the accounts of every route to choose from.
        let user = find(pairs, "CHAP_N");
        let mut named = self.accounts.iter().filter(|known| Some(&*known.initiator.user) == user);
        let known = named.find(|accounts| ours.is_answered(&accounts.initiator, pairs));
        let accounts = known.ok_or_else(|| failure("its CHAP user or secret is wrong"))?;
        if find(pairs, "CHAP_I").or(find(pairs, "CHAP_C")).is_none() {
            return Ok(());
        }
        let theirs = Challenge::read(ours.algorithm, pairs)
            .ok_or_else(|| failure("its CHAP challenge is malformed"))?;
        if theirs.bytes == ours.bytes {
            return Err(failure("it sent our own CHAP challenge back"));
        }
        let account = accounts
            .target
            .as_ref()
            .ok_or_else(|| failure("it wants mutual CHAP, and the target has no mutual_chap"))?;
        theirs.answer(account, reply);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn binary_values_come_in_hex_or_base64() {
        assert_eq!(
            ["0x102", "0X0102", "0bAQI=", "0BAQI"].map(binary),
            [(); 4].map(|()| Some(vec![1, 2]))
        );
        assert_eq!(
            ["0x", "12", "0xé", &format!("0x{}", "00".repeat(1025))].map(binary),
            [None, None, None, None]
        );
    }

    /// The digests of "abc" from RFC 1321, FIPS 180 and FIPS 202.
    #[test]
    fn each_number_names_its_hash() {
        let account = Account { user: String::new(), secret: Secret("b".into()) };
        for (number, start) in
            [("5", "90015098"), ("6", "a9993e36"), ("7", "ba7816bf"), ("8", "3a985da7")]
        {
            let challenge = Challenge {
                algorithm: Algorithm::numbered(number).unwrap(),
                identifier: b'a',
                bytes: vec![b'c'],
            };
            assert!(hex::encode(challenge.response(&account)).starts_with(start));
        }
    }
}
