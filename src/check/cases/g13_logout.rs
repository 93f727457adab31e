use super::*;

cases! {
    "13.1" Nothing recovery_in_discovery, "4.3, 11.15.1" "A discovery session is not logged out for recovery";
    "13.2" Writes session, "11.14" "Logging out closes the connection, even with a write under way";
    "13.3" Writes unknown_connection, "11.15.1" "Logging out an unknown connection changes nothing";
}

fn log_out(station: &mut Station, reason: LogoutReason, cid: u16) -> Step<Pdu> {
    let request = station
        .task(Opcode::LOGOUT_REQUEST)
        .with_immediate(true)
        .with_flags(flag::FINAL | reason.0);
    station.send(request.with_cid(cid))
}

fn recovery_in_discovery(lab: &Lab) -> Step {
    let mut station = lab.discovery()?;
    send_targets(&mut station, "All")?;
    let request = log_out(&mut station, LogoutReason::RECOVERY, 0)?;
    let judge = |answer: Pdu| match answer.opcode() {
        Opcode::LOGOUT_RESPONSE => equal(
            "response",
            answer.header().logout_response(),
            LogoutResponse::RECOVERY_UNSUPPORTED,
        ),
        // The RFC has every logout but "close the session" rejected.
        Opcode::REJECT => check_reject(&answer, &request),
        _ => fail(Opcode::LOGOUT_RESPONSE, summary(Direction::ToInitiator, &answer)),
    };
    station.receive(Opcode::LOGOUT_RESPONSE).and_then(judge).or_closed()
}

fn session(lab: &Lab) -> Step {
    let mut station = lab.ready(SOLICITED)?;
    station.start_write(2)?;
    log_out(&mut station, LogoutReason::CLOSE_SESSION, 0)?;
    equal(
        "response",
        station.expect(Opcode::LOGOUT_RESPONSE)?.header().logout_response(),
        LogoutResponse::CLOSED,
    )?;
    station.expect_closed()
}

fn unknown_connection(lab: &Lab) -> Step {
    let mut station = lab.ready(SOLICITED)?;
    let (write, r2t) = station.start_write(2)?;
    log_out(&mut station, LogoutReason::CLOSE_CONNECTION, 4321)?;
    equal(
        "response",
        station.expect(Opcode::LOGOUT_RESPONSE)?.header().logout_response(),
        LogoutResponse::NO_SUCH_CONNECTION,
    )?;
    station.supply_from(&r2t, 0, 0)?;
    station.finish(&write)?.good().map(drop)
}
