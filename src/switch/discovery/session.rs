//! The full feature phase of a discovery session, as its target (RFC 7143, 4.3, 7.4). No I/O.

use crate::login::{TextExchange, TextStep};
use crate::pdu::{
    Header, IscsiName, LogoutReason, LogoutResponse, Opcode, Pdu, RejectReason, Sn, text,
};
use crate::relay::close_reason::CloseReason;
use crate::trace::Party;

/// Give it each request through [`handle`](Self::handle), and carry out the [`Step`] that it returns.
pub struct DiscoverySession {
    exp_cmd_sn: Sn,
    max_cmd_sn: Sn,
    max_segment: usize,
    cid: u16,
    exchange: TextExchange,
}

/// Responses come without their StatSN.
pub enum Step {
    Ignore,
    Respond(Pdu),
    /// Respond, then close.
    LoggedOut(Pdu),
    /// List this target, or all, and give the text to [`DiscoverySession::answer`].
    List(Option<IscsiName>),
}

impl DiscoverySession {
    pub fn new(last_login_response: &Header, cid: u16, max_segment: usize) -> Self {
        let (exp_cmd_sn, max_cmd_sn) =
            (last_login_response.exp_cmd_sn(), last_login_response.max_cmd_sn());
        Self { exp_cmd_sn, max_cmd_sn, max_segment, cid, exchange: TextExchange::default() }
    }

    pub fn handle(&mut self, request: &Pdu) -> Result<Step, CloseReason> {
        let header = request.header();
        if !request.header_intact() {
            return Err(CloseReason::fault(Party::Initiator, "it sent a wrong header digest"));
        }
        if !matches!(header.opcode(), Opcode::TEXT_REQUEST | Opcode::LOGOUT_REQUEST) {
            let reason = format!(
                "it sent {} in a discovery session, which is for SendTargets only",
                header.opcode()
            );
            return Err(CloseReason::fault(Party::Initiator, reason));
        }
        if !request.data_intact() {
            return Ok(self.reject(RejectReason::DATA_DIGEST_ERROR, header));
        }
        if !header.is_immediate() {
            // One connection keeps the order, so a gap in the window can never be filled.
            let window_end = if self.max_cmd_sn.precedes(self.exp_cmd_sn) {
                self.exp_cmd_sn
            } else {
                self.max_cmd_sn
            };
            if header.cmd_sn().precedes(self.exp_cmd_sn)
                || window_end.plus(1).precedes(header.cmd_sn())
            {
                return Ok(Step::Ignore);
            }
            self.exp_cmd_sn = header.cmd_sn().plus(1);
        }
        if header.opcode() == Opcode::LOGOUT_REQUEST {
            return Ok(self.logout(header));
        }
        Ok(match self.exchange.handle(request, self.max_segment) {
            TextStep::Respond(response) => Step::Respond(self.numbered(response)),
            TextStep::Reject(reason) => self.reject(reason, header),
            TextStep::Request(keys) => match text::parse(&keys).as_deref() {
                Ok([]) => self.answer(Vec::new()),
                Ok([only]) if only.key == "SendTargets" && only.value == "All" => Step::List(None),
                Ok([only]) if only.key == "SendTargets" => match IscsiName::new(&only.value) {
                    Ok(name) => Step::List(Some(name)),
                    Err(_) => self.answer(Vec::new()),
                },
                _ => {
                    self.exchange.reset();
                    self.reject(RejectReason::PROTOCOL_ERROR, header)
                }
            },
        })
    }

    pub fn answer(&mut self, reply: Vec<u8>) -> Step {
        let response = self.exchange.answer(reply, self.max_segment);
        response.map_or(Step::Ignore, |response| Step::Respond(self.numbered(response)))
    }

    fn logout(&mut self, request: &Header) -> Step {
        let outcome = match request.logout_reason() {
            LogoutReason::CLOSE_SESSION => LogoutResponse::CLOSED,
            LogoutReason::CLOSE_CONNECTION if request.cid() == self.cid => LogoutResponse::CLOSED,
            LogoutReason::CLOSE_CONNECTION => LogoutResponse::NO_SUCH_CONNECTION,
            LogoutReason::RECOVERY => LogoutResponse::RECOVERY_UNSUPPORTED,
            _ => return self.reject(RejectReason::INVALID_FIELD, request),
        };
        let header = Header::new(Opcode::LOGOUT_RESPONSE)
            .with_itt(request.itt())
            .with_logout_response(outcome);
        let response = self.numbered(header.into());
        if outcome == LogoutResponse::CLOSED {
            Step::LoggedOut(response)
        } else {
            Step::Respond(response)
        }
    }

    fn reject(&mut self, reason: RejectReason, request: &Header) -> Step {
        // A rejected request does not use up its CmdSN (7.3).
        if !request.is_immediate()
            && request.cmd_sn().plus(1) == self.exp_cmd_sn
            && reason != RejectReason::DATA_DIGEST_ERROR
        {
            self.exp_cmd_sn = request.cmd_sn();
        }
        Step::Respond(self.numbered(Pdu::reject(reason, request)))
    }

    /// The window has room for one request, and never shrinks.
    fn numbered(&mut self, response: Pdu) -> Pdu {
        if self.max_cmd_sn.precedes(self.exp_cmd_sn) {
            self.max_cmd_sn = self.exp_cmd_sn;
        }
        response
            .edit(|header| header.with_exp_cmd_sn(self.exp_cmd_sn).with_max_cmd_sn(self.max_cmd_sn))
    }
}
