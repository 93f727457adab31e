use super::*;

cases! {
    "17.1.1" Nothing |lab| left_open(&mut lab.discovery()?, "SendTargets=All").map(drop), "11.11" "An open exchange in discovery has the right tags";
    "17.1.2" Nothing declare_in_two_steps, "11.11" "An exchange in a normal session has the right tags, and takes effect";
    "17.2.1" Nothing |lab| left_open(&mut lab.discovery()?, "SendTargets=All").map(drop), "11.11.1" "Discovery does not end an exchange that the initiator keeps open";
    "17.2.2" Nothing |lab| left_open(&mut lab.normal(UNDECLARED)?, SMALL).map(drop), "11.11.1" "A normal session does not end an exchange that the initiator keeps open";
    "17.3.1" Nothing lists_all, "appendix C" "SendTargets=All lists names and addresses only";
    "17.3.2" Nothing lists_one_at_most, "appendix C" "An empty SendTargets in discovery lists one target at most";
    "17.3.3" Nothing all_in_a_session, "appendix C" "SendTargets=All is refused in a normal session";
    "17.3.4" Nothing |lab| lists_own(lab.normal("")?, ""), "appendix C" "An empty SendTargets in a normal session lists its own target";
    "17.3.5" Nothing |lab| lists_own(lab.discovery()?, lab.options.url.target.as_str()), "appendix C" "SendTargets with a name lists that target only";
    "17.4" Nothing other_key_in_discovery, "4.3" "Discovery rejects keys other than SendTargets";
    "17.5" Nothing changed_task_tag, "11.10.3" "A Reject for a changed task tag is well formed";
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
const REFUSED: &[u8] = b"SendTargets=Reject\0";
const MEDIUM: &str = "MaxRecvDataSegmentLength=1024";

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

/// The names in a reply to SendTargets, which may hold nothing but names and addresses.
fn names_in(reply: &[u8]) -> Step<Vec<IscsiName>> {
    let mut names = Vec::new();
    for text::Pair { key, value } in text::pairs(reply) {
        match (&*key, IscsiName::new(&value)) {
            ("TargetName", Ok(name)) if name.folded() != "iscsi" => names.push(name),
            ("TargetName", _) => return fail("a real name", format_args!("\"{value}\"")),
            ("TargetAddress", _) => {}
            _ => return fail("only TargetName and TargetAddress", format_args!("{key}={value}")),
        }
    }
    Ok(names)
}

fn check_only_own(lab: &Lab, names: &[IscsiName]) -> Step {
    let own = &lab.options.url.target;
    match names {
        [name] => ensure(name == own, format_args!("only {own}"), name),
        _ => fail("a list of 1", format_args!("{} targets", names.len())),
    }
}

/// This initiator has logged in to the target under test, so the list must have that one.
fn lists_all(lab: &Lab) -> Step {
    let names = names_in(&send_targets(&mut lab.discovery()?, "All")?)?;
    let own = &lab.options.url.target;
    ensure(
        names.contains(own),
        format_args!("a list with {own}"),
        format_args!("{} targets without it", names.len()),
    )
}

/// This form is optional in discovery, so the target may refuse it or list nothing.
fn lists_one_at_most(lab: &Lab) -> Step {
    let reply = send_targets(&mut lab.discovery()?, "")?;
    let names = names_in(reply.strip_prefix(REFUSED).unwrap_or(&reply))?;
    if names.is_empty() { Ok(()) } else { check_only_own(lab, &names) }
}

fn lists_own(mut station: Station, value: &str) -> Step {
    let reply = send_targets(&mut station, value)?;
    check_only_own(station.lab, &names_in(&reply)?)
}

fn all_in_a_session(lab: &Lab) -> Step {
    let reply = send_targets(&mut lab.normal("")?, "All")?;
    let got = format!("\"{}\"", String::from_utf8_lossy(&reply).replace('\0', " ").trim_end());
    ensure(reply == REFUSED, "SendTargets=Reject", got)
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

/// Goes on with an exchange under another task tag. Returns the first tag, and the answer.
/// The target may end the connection at that point, which leaves nothing to judge.
fn change_task_tag(station: &mut Station) -> Step<(Tag, Pdu)> {
    let response = left_open(station, SMALL)?;
    let changed = following(&response).with_itt(start(station).itt());
    let (_, answer) = exchange(station, changed, flag::FINAL, terminated("InitiatorAlias=tester"))
        .unsupported_if_ended()?;
    Ok((response.header().itt(), answer))
}

fn changed_task_tag(lab: &Lab) -> Step {
    match change_task_tag(&mut lab.normal(UNDECLARED)?)?.1.opcode() {
        Opcode::REJECT => Ok(()),
        _ => unsupported("the target accepts the changed task tag"),
    }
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
    let station = &mut lab.normal(UNDECLARED)?;
    let (itt, _) = change_task_tag(station)?;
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
        "a".repeat(240),
        "b".repeat(250)
    );
    if first.len() > station.agreed.target_segment as usize {
        return unsupported(format_args!("the target takes no segment of {} bytes", first.len()));
    }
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

/// A limit of 512 bytes shows only in a target that sent more before.
fn require_longer_segments(longest: usize) -> Step {
    match longest {
        0..=512 => unsupported("the target's segments are so short that no change could show"),
        _ => Ok(()),
    }
}

fn continued_and_final(lab: &Lab) -> Step {
    let station = &mut lab.normal(MEDIUM)?;
    let (before, header) = (longest_data_in(station)?, start(station));
    let answered = exchange(station, header, flag::CONTINUE | flag::FINAL, terminated(SMALL));
    let judge = |(_, answer): (Pdu, Pdu)| match check_segments(station, before..=before) {
        // A Reject is enough for the case, whatever becomes of the connection.
        Err(Stop::Silent { .. }) if answer.opcode() == Opcode::REJECT => Ok(()),
        Ok(()) if answer.opcode() != Opcode::REJECT => require_longer_segments(before),
        other => other,
    };
    answered.and_then(judge).or_ended()
}

fn continued_key(lab: &Lab) -> Step {
    let station = &mut lab.normal(MEDIUM)?;
    let before = longest_data_in(station)?;
    ensure(before <= 1024, "segments of 1024 bytes at most", before)?;
    continued(station, "MaxRecvDataSegment", "Length=512")?;
    check_segments(station, 1..=512)?;
    require_longer_segments(before)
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
