//! Text Requests as cases send them, with the checks that every Text Response must pass (11.11).

use super::connection::Station;
use super::requests::check_reject;
use super::{Step, ensure, equal, fail};
use crate::pdu::{Direction, Header, Opcode, Pdu, Tag, flag};
use crate::trace::summary;

/// The flags of a request that keeps its exchange open.
pub const OPEN: u8 = 0;

pub fn start(station: &mut Station) -> Header {
    station.task(Opcode::TEXT_REQUEST).with_ttt(Tag::RESERVED)
}

pub fn following(response: &Pdu) -> Header {
    let header = response.header();
    Header::new(Opcode::TEXT_REQUEST)
        .with_lun(header.lun())
        .with_itt(header.itt())
        .with_ttt(header.ttt())
}

/// Sends `text` as it is, and returns the request with its answer: a Text Response or a Reject.
pub fn exchange(
    station: &mut Station,
    header: Header,
    flags: u8,
    text: String,
) -> Step<(Pdu, Pdu)> {
    let request = station.send(Pdu::new(header.with_flags(flags), text.into_bytes()))?;
    let answer = station.receive("an answer to the Text Request")?;
    if answer.opcode() == Opcode::REJECT {
        // Targets differ on whether a rejected request has used up its CmdSN, and say so here.
        station.cmd_sn = answer.header().exp_cmd_sn();
        return check_reject(&answer, &request).map(|()| (request, answer));
    }
    ensure(
        answer.opcode() == Opcode::TEXT_RESPONSE,
        Opcode::TEXT_RESPONSE,
        summary(Direction::ToInitiator, &answer),
    )
    .map(|()| (request, answer))
}

pub fn terminated(pair: &str) -> String {
    if pair.is_empty() { String::new() } else { format!("{pair}\0") }
}

/// One request, which must get a well-formed Text Response.
pub fn say_raw(station: &mut Station, header: Header, flags: u8, text: String) -> Step<Pdu> {
    let (_, response) = exchange(station, header, flags, text)?;
    let got = response.header();
    ensure(
        got.opcode() == Opcode::TEXT_RESPONSE,
        Opcode::TEXT_RESPONSE,
        summary(Direction::ToInitiator, &response),
    )?;
    equal("task tag", got.itt().0, header.itt().0)?;
    ensure(
        !got.is_final() || flags & flag::FINAL != 0,
        "no F bit, as the request had none",
        "the F bit",
    )?;
    let expected = if got.is_final() {
        "transfer tag 0xffffffff with the F bit"
    } else {
        "a transfer tag, as the F bit is clear"
    };
    ensure(
        got.is_final() == (got.ttt() == Tag::RESERVED),
        expected,
        format_args!("{:#x}", got.ttt().0),
    )?;
    ensure(
        got.data_len() <= station.agreed.initiator_segment(),
        "a segment within our limit",
        got.data_len(),
    )
    .map(|()| response)
}

pub fn say(station: &mut Station, header: Header, flags: u8, pair: &str) -> Step<Pdu> {
    say_raw(station, header, flags, terminated(pair))
}

pub fn left_open(station: &mut Station, pair: &str) -> Step<Pdu> {
    let header = start(station);
    say(station, header, OPEN, pair)
}

/// Asks with the F bit until the target ends the exchange. Returns the text of those responses.
pub fn conclude(station: &mut Station, mut response: Pdu) -> Step<Vec<u8>> {
    let mut text = response.data().to_vec();
    for _ in 0..1000 {
        if response.header().is_final() {
            return Ok(text);
        }
        response = say(station, following(&response), flag::FINAL, "")?;
        text.extend_from_slice(response.data());
    }
    fail("the exchange to end", "1000 responses without the F bit")
}

pub fn negotiate(station: &mut Station, pair: &str) -> Step<Vec<u8>> {
    let header = start(station);
    let response = say(station, header, flag::FINAL, pair)?;
    conclude(station, response)
}

pub fn send_targets(station: &mut Station, value: &str) -> Step<Vec<u8>> {
    negotiate(station, &format!("SendTargets={value}"))
}
