use super::*;
use crate::initiator::parse_listing;

cases! {
    "17.1.1" Nothing |lab| left_open(&mut lab.discovery()?, "SendTargets=All").map(drop), "11.11" "An open exchange in discovery has the right tags";
    "17.1.2" Nothing declare_in_two_steps, "11.11" "An exchange in a normal session has the right tags, and takes effect";
    "17.2.1" Nothing |lab| left_open(&mut lab.discovery()?, "SendTargets=All").map(drop), "11.11.1" "Discovery does not end an exchange that the initiator keeps open";
    "17.2.2" Nothing |lab| left_open(&mut lab.normal(UNDECLARED)?, SMALL).map(drop), "11.11.1" "A normal session does not end an exchange that the initiator keeps open";
    "17.3.1" Nothing |lab| lists(lab.discovery()?, "All", 0..=usize::MAX), "appendix C" "SendTargets=All lists names and addresses only";
    "17.3.2" Nothing |lab| lists(lab.discovery()?, "", 0..=1), "appendix C" "An empty SendTargets in discovery lists one target at most";
    "17.3.3" Nothing all_in_a_session, "appendix C" "SendTargets=All is refused in a normal session";
    "17.3.4" Nothing |lab| lists(lab.normal("")?, "", 1..=1), "appendix C" "An empty SendTargets in a normal session lists its own target";
    "17.3.5" Nothing |lab| lists(lab.discovery()?, lab.options.url.target.as_str(), 1..=1), "appendix C" "SendTargets with a name lists that target only";
    "17.4" Nothing other_key_in_discovery, "4.3" "Discovery rejects keys other than SendTargets";
    "17.5" Nothing |lab| change_task_tag(&mut lab.normal(UNDECLARED)?).map(drop).or_ended(), "11.10.3" "A Reject for a changed task tag is well formed";
    "17.6" Nothing declared_twice, "6.4" "A key declared twice is rejected, and the initiator can start again";
    "17.7.1" Nothing reset, "11.10.4" "Transfer tag 0xffffffff starts a negotiation again";
    "17.7.2" Time time_out, "11.10.4" "A negotiation that times out has no effect";
    "17.7.3" Nothing failure, "7.12" "A negotiation that fails has no effect";
    "17.8.1" Nothing continued_value, "6.2" "A request that is cut inside a value is answered once it is whole";
    "17.8.2" Nothing continued_and_final, "11.10.2" "A request with both the C and the F bit has no effect";
    "17.8.3" Nothing continued_key, "6.1" "A key that is cut in two takes effect";
    "17.9" Nothing six_exchanges, "6.2" "A negotiation may take six exchanges";
}

const UNDECLARED: &str = "MaxRecvDataSegmentLength=";
const SMALL: &str = "MaxRecvDataSegmentLength=512";
const MEDIUM: &str = "MaxRecvDataSegmentLength=1024";
const OPEN: u8 = 0;

fn start(station: &mut Station) -> Header {
    station.task(Opcode::TEXT_REQUEST).with_ttt(Tag::RESERVED)
}

fn following(response: &Pdu) -> Header {
    let header = response.header();
    Header::new(Opcode::TEXT_REQUEST)
        .with_lun(header.lun())
        .with_itt(header.itt())
        .with_ttt(header.ttt())
}

/// Sends `text` as it is, and returns the request with its answer: a Text Response or a Reject.
fn exchange(station: &mut Station, header: Header, flags: u8, text: String) -> Step<(Pdu, Pdu)> {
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

fn terminated(pair: &str) -> String {
    if pair.is_empty() { String::new() } else { format!("{pair}\0") }
}

/// One request, which must get a well-formed Text Response.
fn say_raw(station: &mut Station, header: Header, flags: u8, text: String) -> Step<Pdu> {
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

fn say(station: &mut Station, header: Header, flags: u8, pair: &str) -> Step<Pdu> {
    say_raw(station, header, flags, terminated(pair))
}

fn left_open(station: &mut Station, pair: &str) -> Step<Pdu> {
    let header = start(station);
    say(station, header, OPEN, pair)
}

/// Asks with the F bit until the target ends the exchange. Returns the text of those responses.
fn conclude(station: &mut Station, mut response: Pdu) -> Step<Vec<u8>> {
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

fn negotiate(station: &mut Station, pair: &str) -> Step<Vec<u8>> {
    let header = start(station);
    let response = say(station, header, flag::FINAL, pair)?;
    conclude(station, response)
}

pub fn send_targets(station: &mut Station, value: &str) -> Step<Vec<u8>> {
    negotiate(station, &format!("SendTargets={value}"))
}

fn longest_data_in(station: &mut Station) -> Step<usize> {
    station.become_ready()?;
    Ok(station.run_read(4096)?.longest_segment())
}

fn check_segments(station: &mut Station, allowed: std::ops::RangeInclusive<usize>) -> Step {
    let longest = longest_data_in(station)?;
    let expected = format!("Data-In segments of {} to {} bytes", allowed.start(), allowed.end());
    ensure(allowed.contains(&longest), expected, format_args!("{longest} bytes"))
}

fn declare_small(station: &mut Station, header: Header) -> Step {
    let response = say(station, header, OPEN, SMALL)?;
    conclude(station, response)?;
    station.warm_up()?;
    check_segments(station, 1..=512)
}

fn declare_in_two_steps(lab: &Lab) -> Step {
    let station = &mut lab.normal(UNDECLARED)?;
    let header = start(station);
    declare_small(station, header)
}

fn lists(mut station: Station, value: &str, count: std::ops::RangeInclusive<usize>) -> Step {
    let reply = send_targets(&mut station, value)?;
    let other =
        text::pairs(&reply).find(|pair| !matches!(&*pair.key, "TargetName" | "TargetAddress"));
    // A target may decline the one form that is optional.
    if let Some(other) =
        other.filter(|other| !(*count.end() == 1 && *count.start() == 0 && other.value == "Reject"))
    {
        return fail(
            "only TargetName and TargetAddress",
            format_args!("{}={}", other.key, other.value),
        );
    }
    let (records, own) = (parse_listing(&reply), &station.lab.options.url.target);
    ensure(
        count.contains(&records.len()),
        format_args!("a list of {}", count.end()),
        format_args!("{} targets", records.len()),
    )?;
    records.iter().try_for_each(|record| match value {
        "All" => ensure(record.name.folded() != "iscsi", "a real name", &record.name),
        _ => ensure(record.name == *own, format_args!("only {own}"), &record.name),
    })
}

fn all_in_a_session(lab: &Lab) -> Step {
    let reply = send_targets(&mut lab.normal("")?, "All")?;
    let got = format!("\"{}\"", String::from_utf8_lossy(&reply).replace('\0', " ").trim_end());
    ensure(reply == b"SendTargets=Reject\0", "SendTargets=Reject", got)
}

fn other_key_in_discovery(lab: &Lab) -> Step {
    let station = &mut lab.discovery()?;
    let header = start(station);
    let (_, answer) = exchange(station, header, flag::FINAL, terminated(SMALL))?;
    ensure(
        answer.opcode() == Opcode::REJECT,
        Opcode::REJECT,
        summary(Direction::ToInitiator, &answer),
    )
}

/// Goes on with an exchange under another task tag. Returns the first tag.
fn change_task_tag(station: &mut Station) -> Step<Tag> {
    let response = left_open(station, SMALL)?;
    let changed = following(&response).with_itt(start(station).itt());
    exchange(station, changed, flag::FINAL, terminated("InitiatorAlias=tester"))
        .map(|_| response.header().itt())
}

fn declared_twice(lab: &Lab) -> Step {
    let station = &mut lab.normal("")?;
    let response = left_open(station, SMALL)?;
    let (_, answer) = exchange(station, following(&response), OPEN, terminated(SMALL))?;
    let is_protocol_error = answer.opcode() == Opcode::REJECT
        && answer.header().reject_reason() == RejectReason::PROTOCOL_ERROR;
    ensure(
        is_protocol_error,
        "a Reject for a protocol error",
        summary(Direction::ToInitiator, &answer),
    )?;
    let again = start(station).with_itt(response.header().itt());
    declare_small(station, again)
}

fn reset(lab: &Lab) -> Step {
    let station = &mut lab.normal("")?;
    let itt = match change_task_tag(station) {
        Ok(itt) => itt,
        Err(stop) => return Err::<(), _>(stop).or_ended(),
    };
    let again = start(station).with_itt(itt);
    declare_small(station, again)
}

fn time_out(lab: &Lab) -> Step {
    let station = &mut lab.normal(MEDIUM)?;
    let response = left_open(station, SMALL)?;
    if let Some(pdu) =
        station.receive_within("the connection to stay open", lab.options.slow_wait)?
    {
        return fail("nothing while the negotiation rests", summary(Direction::ToInitiator, &pdu));
    }
    let (_, answer) = exchange(station, following(&response), flag::FINAL, String::new())?;
    if answer.opcode() != Opcode::REJECT {
        return unsupported(format_args!(
            "the negotiation did not time out in {}",
            humantime::format_duration(lab.options.slow_wait)
        ));
    }
    equal("reject reason", answer.header().reject_reason(), RejectReason::INVALID_FIELD)?;
    check_segments(station, 513..=1024)
}

fn failure(lab: &Lab) -> Step {
    let station = &mut lab.normal(UNDECLARED)?;
    let header = start(station);
    exchange(station, header, flag::FINAL, terminated("MaxRecvDataSegmentLength=511"))?;
    check_segments(station, 512..=8192)?;
    negotiate(station, MEDIUM)?;
    check_segments(station, 1..=1024)
}

/// Sends an alias and a private key, with `cut` at the end of the first PDU and `rest` in the second.
fn continued(station: &mut Station, cut: &str, rest: &str) -> Step<Vec<u8>> {
    let first = format!(
        "InitiatorAlias={}\0X-com.example.first={}\0{cut}",
        "a".repeat(200),
        "b".repeat(200)
    );
    let header = start(station);
    let response = say_raw(station, header, flag::CONTINUE, first)?;
    equal("an answer to the first part of length", response.data().len(), 0)?;
    let response = say(station, following(&response), flag::FINAL, rest)?;
    conclude(station, response)
}

fn continued_value(lab: &Lab) -> Step {
    let reply = continued(&mut lab.normal(SMALL)?, "X-com.example.second=", "value")?;
    ["X-com.example.first", "X-com.example.second"].iter().try_for_each(|key| {
        equal(
            &format!("{key} answered with"),
            text::value(&reply, key).unwrap_or("nothing".into()),
            "NotUnderstood".into(),
        )
    })
}

fn continued_and_final(lab: &Lab) -> Step {
    let station = &mut lab.normal(MEDIUM)?;
    let (before, header) = (longest_data_in(station)?, start(station));
    let answered = exchange(station, header, flag::CONTINUE | flag::FINAL, terminated(SMALL));
    let judge = |(_, answer): (Pdu, Pdu)| match check_segments(station, before..=before) {
        // A Reject is enough for the case, whatever becomes of the connection.
        Err(Stop::Silent { .. }) if answer.opcode() == Opcode::REJECT => Ok(()),
        other => other,
    };
    answered.and_then(judge).or_ended()
}

fn continued_key(lab: &Lab) -> Step {
    let station = &mut lab.normal(MEDIUM)?;
    check_segments(station, 1..=1024)?;
    continued(station, "MaxRecvDataSegment", "Length=512")?;
    check_segments(station, 1..=512)
}

fn six_exchanges(lab: &Lab) -> Step {
    let station = &mut lab.normal("")?;
    let mut header = start(station);
    for round in 1..=6 {
        let flags = if round == 6 { flag::FINAL } else { OPEN };
        header = following(&say(station, header, flags, &format!("X-com.example.round{round}=1"))?);
    }
    Ok(())
}
