use super::*;

cases! {
    "6.1" Nothing |lab| refuses(lab.discovery()?, |station| station.ping(true)), "4.3, 7.4.3" "A discovery session does not answer a ping";
    "6.2" Nothing |lab| refuses(lab.discovery()?, |station| station.command(&[0], 0)), "4.3, 7.4.3" "A discovery session does not run TEST UNIT READY";
    "6.3" Writes |lab| refuses(lab.discovery()?, |station| station.write(1)), "4.3, 7.4.3" "A discovery session does not run a write";
    "6.4" Nothing refuses_abort, "4.3, 7.4.3" "A discovery session does not run task management";
}

/// The cases want the connection closed. The RFC says "rejected", so a Reject passes too.
fn refuses(mut station: Station, request: impl FnOnce(&mut Station) -> Header) -> Step {
    let request = request(&mut station);
    let request = station.send(request)?;
    let answer = station.receive("the connection to be closed");
    let rejected = |pdu: Pdu| match pdu.opcode() {
        Opcode::REJECT => {
            check_reject(&pdu, &request)?;
            station.expect_silence("nothing after the Reject")
        }
        _ => fail("the connection to be closed", summary(Direction::ToInitiator, &pdu)),
    };
    answer.and_then(rejected).or_closed()
}

fn refuses_abort(lab: &Lab) -> Step {
    let mut station = lab.discovery()?;
    let cmd_sn = station.cmd_sn;
    send_targets(&mut station, "All")?;
    let text = station.last().itt();
    refuses(station, |station| {
        station
            .manage(TaskFunction::ABORT_TASK)
            .with_immediate(true)
            .with_ttt(text)
            .with_ref_cmd_sn(cmd_sn)
    })
}
