//! The login phase and text negotiation (RFC 7143, sections 6, 12 and 13). No I/O.

pub mod audit;
pub mod chap;
mod identity;
mod keys;
mod observer;
mod requester;
mod responder;
mod text_exchange;

use crate::pdu::{Header, LoginStatus, Opcode, Pdu, flag, text};

pub use identity::Identity;
pub use keys::{Key, Parameters, Wishes, is_standard_key};
pub use observer::Observer;
pub use requester::{Offer, Requester};
pub use responder::{Kind, Responder};
pub use text_exchange::{TextExchange, TextStep};

/// What the peer did that ends a login. In the messages, "it" is the target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LoginError {
    #[error("a login PDU has both the C and the T bit")]
    ContinueWithTransit,
    #[error(
        "the login text is over the limit of {} bytes in {} PDUs",
        text::MAX_TEXT,
        Joiner::MAX_PIECES
    )]
    TextTooLong,
    #[error("the login did not end in {} rounds", requester::MAX_ROUNDS)]
    TooManyRounds,
    #[error("it requires authentication")]
    AuthenticationRequired,
    #[error("its CHAP challenge is malformed")]
    MalformedChallenge,
    #[error("it did not prove itself by mutual CHAP")]
    MutualChapSkipped,
    #[error("its mutual CHAP user or secret is wrong")]
    MutualChapWrong,
}

/// Why a login fails, for the initiator and for the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub status: LoginStatus,
    pub reason: String,
}

impl Refusal {
    pub fn new(status: LoginStatus, reason: impl Into<String>) -> Self {
        Self { status, reason: reason.into() }
    }

    pub fn initiator_error(reason: impl ToString) -> Self {
        Self::new(LoginStatus::INITIATOR_ERROR, reason.to_string())
    }
}

/// The header of a Login Response that stays in the request's stage. StatSN is left to the caller.
pub fn response_to(request: &Header) -> Header {
    Header::new(Opcode::LOGIN_RESPONSE)
        .with_stages(request.current_stage(), None)
        .with_isid(request.isid())
        .with_tsih(request.tsih())
        .with_itt(request.itt())
        .with_exp_cmd_sn(request.cmd_sn())
        .with_max_cmd_sn(request.cmd_sn())
}

/// The TargetPortalGroupTag in the text of a Login Response.
pub fn portal_group_tag(response: &[u8]) -> Option<u16> {
    text::number(&text::value(response, "TargetPortalGroupTag")?)?.try_into().ok()
}

/// Joins the PDUs of a continued Login Request or Response into one.
#[derive(Default)]
pub struct Joiner {
    text: Vec<u8>,
    pieces: usize,
}

impl Joiner {
    /// Enough for the longest text in the smallest segments. It also stops an endless run of empty
    /// PDUs.
    const MAX_PIECES: usize = 256;

    /// The whole message once `pdu` ends it. A message of one PDU is returned untouched.
    pub fn add(&mut self, pdu: Pdu) -> Result<Option<Pdu>, LoginError> {
        let continues = pdu.header().has(flag::CONTINUE);
        if continues && pdu.header().has(flag::TRANSIT) {
            return Err(LoginError::ContinueWithTransit);
        }
        if !continues && self.pieces == 0 {
            return Ok(Some(pdu));
        }
        self.pieces += 1;
        self.text.extend_from_slice(pdu.data());
        if self.text.len() > text::MAX_TEXT || self.pieces > Self::MAX_PIECES {
            return Err(LoginError::TextTooLong);
        }
        Ok((!continues).then(|| Pdu::new(*pdu.header(), std::mem::take(self).text)))
    }
}

/// Cuts a Login Request or Response into PDUs that the peer must accept.
pub fn split(message: Pdu) -> Vec<Pdu> {
    if message.data().len() <= text::DEFAULT_SEGMENT {
        return vec![message];
    }
    let last = *message.header();
    let continued = last.with_stages(last.current_stage(), None).with_flag(flag::CONTINUE, true);
    let (mut pieces, mut rest) = (Vec::new(), message.data());
    while !rest.is_empty() {
        let piece;
        (piece, rest) = rest.split_at(text::next_segment_len(rest, text::DEFAULT_SEGMENT));
        pieces.push(Pdu::new(if rest.is_empty() { last } else { continued }, piece.to_vec()));
    }
    pieces
}

#[cfg(test)]
pub mod testing {
    use crate::pdu::{Header, Opcode, Pdu, Stage};

    /// A Login Request whose pairs are separated by spaces.
    pub fn request(current: Stage, transit: Option<Stage>, pairs: &str) -> Pdu {
        Pdu::new(Header::new(Opcode::LOGIN_REQUEST).with_stages(current, transit), nulled(pairs))
    }

    pub fn nulled(pairs: &str) -> Vec<u8> {
        pairs.split_whitespace().flat_map(|pair| pair.bytes().chain([0])).collect()
    }

    pub fn spaced(text: &[u8]) -> String {
        String::from_utf8_lossy(text).replace('\0', " ").trim_end().to_owned()
    }
}

#[cfg(test)]
mod tests {
    use super::testing::request;
    use super::*;
    use crate::pdu::Stage;

    #[test]
    fn a_long_message_splits_and_joins_again() {
        let pairs = format!("A={} B={}", "a".repeat(9000), "b".repeat(8000));
        let message = request(Stage::OPERATIONAL, Some(Stage::FULL_FEATURE), &pairs);
        let mut joiner = Joiner::default();
        let mut joined: Vec<_> =
            split(message.clone()).into_iter().map(|piece| joiner.add(piece).unwrap()).collect();
        assert_eq!(joined.len(), 3);
        let whole = joined.pop().unwrap().unwrap();
        assert_eq!((whole.header(), whole.data()), (message.header(), message.data()));
    }

    #[test]
    fn endless_continuation_is_refused() {
        let piece = request(Stage::SECURITY, None, "").edit(|h| h.with_flag(flag::CONTINUE, true));
        let mut joiner = Joiner::default();
        assert!((0..1000).any(|_| joiner.add(piece.clone()).is_err()));
    }
}
