//! The initiator's side of a login.

use super::TargetError;
use crate::login::{self, Joiner};
use crate::net::Link;
use crate::pdu::{Opcode, Pdu};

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
            && let Some(whole) = joiner.add(response)?
        {
            return Ok(whole);
        }
    }
}
