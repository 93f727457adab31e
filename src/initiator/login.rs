//! The initiator's side of a login.

use super::TargetError;
use crate::login::{self, Joiner};
use crate::net::Link;
use crate::pdu::{Header, IscsiName, Isid, Opcode, Pdu, Stage, text};

/// Sends one whole Login Request and returns the whole response, however many PDUs each takes.
pub async fn exchange(link: &mut Link, request: Pdu) -> Result<Pdu, TargetError> {
    let header = *request.header();
    let mut pieces = login::split(request).into_iter();
    let mut joiner = Joiner::default();
    let mut exp_stat_sn = header.exp_stat_sn();
    loop {
        let ask_for_more = || header.with_stages(header.current_stage(), None).into();
        let piece = pieces.next().unwrap_or_else(ask_for_more);
        link.send(piece.edit(|piece| piece.with_exp_stat_sn(exp_stat_sn))).await?;
        let opcode = link.peek_opcode().await?;
        if opcode != Opcode::LOGIN_RESPONSE {
            let what = format!("it answered a login with {opcode}; is it an iSCSI target?");
            return Err(TargetError::Protocol(what));
        }
        let response = link.receive().await?;
        exp_stat_sn = response.header().stat_sn().plus(1);
        if (pieces.len() == 0 || !response.header().login_status().is_success())
            && let Some(whole) = joiner.add(response).map_err(TargetError::Protocol)?
        {
            return Ok(whole);
        }
    }
}

/// A first request under a fresh ISID: of a discovery session without authentication, or, given a
/// target, one that stays in the security stage.
pub fn first_request(initiator: &IscsiName, target: Option<&IscsiName>) -> Pdu {
    let mut keys = Vec::new();
    text::push(&mut keys, "InitiatorName", initiator);
    text::push(&mut keys, "SessionType", if target.is_some() { "Normal" } else { "Discovery" });
    target.inspect(|target| text::push(&mut keys, "TargetName", target));
    text::push(&mut keys, "AuthMethod", if target.is_some() { "CHAP,None" } else { "None" });
    let header = Header::new(Opcode::LOGIN_REQUEST)
        .with_immediate(true)
        .with_stages(Stage::SECURITY, target.is_none().then_some(Stage::OPERATIONAL))
        .with_isid(random_isid());
    Pdu::new(header, keys)
}

/// With the initiator's own ISID, our session would replace one of its own (RFC 7143, 7.4.2.1).
fn random_isid() -> Isid {
    const RANDOM_FORMAT: u8 = 0x80;
    let [a, b, c, d, e, ..] = rand::random::<[u8; 8]>();
    Isid([RANDOM_FORMAT, a, b, c, d, e])
}
