use super::*;

cases! {
    "11.1" Writes beside_an_immediate_command, "4.2.2.1, 11.5" "An immediate abort and an immediate command are both served";
    "11.2.1" Nothing task_set, "4.2.3.3, 11.6" "Nothing of an aborted task follows the response to ABORT TASK SET";
    "11.2.2" Nothing missing_task, "11.6.1" "Aborting a task that does not exist says so";
    "11.3" Writes warm_reset, "4.2.3.3, 11.5.1" "A warm reset waits for the data that was asked for";
    "11.4" Writes cold_reset, "11.5.1" "A cold reset closes the connection";
}

const RECOVERING: &str = "ErrorRecoveryLevel=1";

fn is_declined(response: &Header) -> bool {
    matches!(
        response.task_response(),
        TaskResponse::UNSUPPORTED | TaskResponse::UNAUTHORIZED | TaskResponse::REJECTED
    )
}

fn beside_an_immediate_command(lab: &Lab) -> Step {
    let mut station = lab.ready("")?;
    let (first, r2t) = station.start_write(2)?;
    let second = station.write(2).with_immediate(true);
    station.send(second)?;
    let abort = station.manage(TaskFunction::ABORT_TASK).with_immediate(true);
    station.send(abort.with_ttt(first.header().itt()).with_ref_cmd_sn(first.header().cmd_sn()))?;
    station.supply_from(&r2t, 0, 0)?;

    let mut response = None;
    let judge = |response: &mut Option<Header>, pdu: Pdu| match pdu.opcode() {
        Opcode::TASK_RESPONSE => {
            ensure(response.replace(*pdu.header()).is_none(), "one response to the abort", "two")
        }
        // The data of a task that is gone may be rejected.
        Opcode::REJECT if pdu.data().first() == Some(&Opcode::DATA_OUT.0) => Ok(()),
        Opcode::REJECT => {
            fail("both immediate requests to be served", summary(Direction::ToInitiator, &pdu))
        }
        _ => fail("nothing more for the aborted write", summary(Direction::ToInitiator, &pdu)),
    };
    let answer = station
        .finish_with(&[second.itt()], |pdu| judge(&mut response, pdu))?
        .pop()
        .unwrap_or_default()
        .good()?;
    ensure(!answer.r2ts.is_empty(), "an R2T for the second write", "none")?;
    while response.is_none() {
        judge(&mut response, station.receive(Opcode::TASK_RESPONSE)?)?;
    }
    while let Some(late) =
        station.receive_within("nothing more for the aborted write", lab.options.quiet)?
    {
        judge(&mut response, late)?;
    }
    response.map_or(Ok(()), |response| {
        equal("response", response.task_response(), TaskResponse::COMPLETE)
    })
}

/// Sends a read, the request and a ping together, and waits for the last two to be answered.
/// `judge` sees each PDU with the request's response, once that has come. Returns that response.
fn after_a_read(
    station: &mut Station,
    request: Header,
    mut judge: impl FnMut(&Header, Option<Header>) -> Step,
) -> Step<Header> {
    let (read, ping) = (station.read(4096), station.ping(false));
    let pdus = [read, request.with_immediate(true), ping].map(|header| station.number(header));
    station.send_as_is(&pdus, |_| {})?;
    let (mut response, mut has_echo) = (None, false);
    loop {
        let pdu = station.receive("answers to the abort and to the ping")?;
        let (header, got) = (*pdu.header(), summary(Direction::ToInitiator, &pdu));
        if header.itt() == request.itt() {
            ensure(header.opcode() == Opcode::TASK_RESPONSE, Opcode::TASK_RESPONSE, got)?;
            response = Some(header);
        } else if header.itt() == ping.itt() {
            ensure(header.opcode() == Opcode::NOP_IN, "a NOP-In for the ping", got)?;
            has_echo = true;
        }
        judge(&header, response)?;
        if let Some(response) = response.filter(|_| has_echo) {
            return Ok(response);
        }
    }
}

/// At level 0 a target may end the connection to carry out an abort.
fn or_ended_at_level_0(station: &Station, outcome: Step) -> Step {
    if station.agreed[Key::ErrorRecoveryLevel] == 0 { outcome.or_ended() } else { outcome }
}

fn task_set(lab: &Lab) -> Step {
    let mut station = lab.ready(RECOVERING)?;
    let request = station.manage(TaskFunction::ABORT_TASK_SET);
    let judge = |header: &Header, response: Option<Header>| {
        let Some(response) = response else { return Ok(()) };
        if is_declined(&response) {
            return unsupported("the target declines ABORT TASK SET");
        }
        equal("response", response.task_response(), TaskResponse::COMPLETE)?;
        let is_late = matches!(header.opcode(), Opcode::DATA_IN | Opcode::SCSI_RESPONSE);
        ensure(!is_late, "nothing for the read after the abort's response", header.opcode())
    };
    let outcome = after_a_read(&mut station, request, judge).and_then(|response| {
        while let Some(late) =
            station.receive_within("the connection to stay open", lab.options.quiet)?
        {
            judge(late.header(), Some(response))?;
        }
        Ok(())
    });
    or_ended_at_level_0(&station, outcome)
}

fn missing_task(lab: &Lab) -> Step {
    let mut station = lab.ready(RECOVERING)?;
    let request = station
        .manage(TaskFunction::ABORT_TASK)
        .with_ttt(Tag(0x7654_3210))
        .with_ref_cmd_sn(station.cmd_sn.minus(100_000));
    let mut is_answered = false;
    let note_status = |header: &Header, _| {
        is_answered |= header.has_scsi_status();
        Ok(())
    };
    let outcome = after_a_read(&mut station, request, note_status).and_then(|response| {
        equal("response", response.task_response(), TaskResponse::NO_SUCH_TASK)?;
        while !is_answered {
            is_answered = station.receive("the read's status")?.header().has_scsi_status();
        }
        Ok(())
    });
    or_ended_at_level_0(&station, outcome)
}

fn warm_reset(lab: &Lab) -> Step {
    let mut station = lab.ready(&format!("{RECOVERING} {}", lab.bursts(2)))?;
    let (_, r2t) = station.start_write(8)?;
    let half = r2t.desired_length().min(2 * lab.block) / 2;
    station.send(data_out(&r2t, 0, 0..half, false))?;
    let reset = station.manage(TaskFunction::TARGET_WARM_RESET);
    station.send(reset)?;
    let waiting = "no response until the R2T's last Data-Out";
    if let Some(early) = station.receive_within(waiting, lab.options.quiet)? {
        return ensure(
            early.opcode() == Opcode::TASK_RESPONSE && is_declined(early.header()),
            waiting,
            summary(Direction::ToInitiator, &early),
        );
    }
    station.supply_from(&r2t, 1, half)?;
    let response = *station.expect(Opcode::TASK_RESPONSE)?.header();
    if is_declined(&response) {
        return Ok(());
    }
    equal("response", response.task_response(), TaskResponse::COMPLETE)?;
    station.expect_silence("nothing more for the write").or_ended()
}

fn cold_reset(lab: &Lab) -> Step {
    let mut station = lab.ready(&format!("{RECOVERING} MaxRecvDataSegmentLength=1024"))?;
    let (read, reset) = (station.read(64 * 1024), station.manage(TaskFunction::TARGET_COLD_RESET));
    let pdus = [read, reset].map(|header| station.number(header));
    station.send_as_is(&pdus, |_| {})?;
    // The connection may close before the response is delivered.
    let response = loop {
        match station.receive(Opcode::TASK_RESPONSE) {
            Ok(pdu) if pdu.header().itt() == read.itt() => {}
            Ok(pdu) => break pdu,
            Err(stop) => return Err::<(), _>(stop).or_closed(),
        }
    };
    ensure(
        response.opcode() == Opcode::TASK_RESPONSE,
        Opcode::TASK_RESPONSE,
        summary(Direction::ToInitiator, &response),
    )?;
    if is_declined(response.header()) {
        return Ok(());
    }
    equal("response", response.header().task_response(), TaskResponse::COMPLETE)?;
    station.expect_closed()
}
