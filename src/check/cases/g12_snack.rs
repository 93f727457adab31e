use super::*;

cases! {
    "12.1" Writes r2t, "11.16" "A SNACK brings an R2T back";
    "12.2" Nothing |lab| data(lab, 1, 1), "11.16" "A SNACK brings one Data-In back";
    "12.3" Nothing |lab| data(lab, 0, 0), "11.16.6" "A SNACK brings all Data-In PDUs back";
    "12.4" Writes never_sent, "11.16, 11.17.2" "A SNACK for an R2T that was never sent is rejected";
}

fn recovering(lab: &Lab) -> Step<Station<'_>> {
    lab.ready(&format!("{SOLICITED} ErrorRecoveryLevel=1"))
}

/// Moves the window on, so that a replica's old numbers can be told from current ones.
fn advance_window(station: &mut Station) -> Step {
    let ping = station.ping(false);
    station.send(ping)?;
    station.expect(Opcode::NOP_IN).map(drop)
}

/// The first answer to a SNACK. A target at level 0 need not give one.
fn answer_to(station: &mut Station, snack: Header) -> Step<(Pdu, Pdu)> {
    let snack = station.send(snack)?;
    if station.agreed[Key::ErrorRecoveryLevel] > 0 {
        return Ok((station.receive("an answer to the SNACK")?, snack));
    }
    match station.optional_answer("an answer to the SNACK") {
        Ok(Some(pdu))
            if pdu.opcode() != Opcode::REJECT
                || pdu.header().reject_reason() == RejectReason::PROTOCOL_ERROR =>
        {
            Ok((pdu, snack))
        }
        Ok(_) | Err(Stop::Ended { .. }) => {
            unsupported("the target has ErrorRecoveryLevel 0 and does not act on a SNACK")
        }
        Err(stop) => Err(stop),
    }
}

fn check_replica(station: &Station, original: &Pdu, replica: &Pdu) -> Step {
    if replica.opcode() == Opcode::REJECT && station.agreed[Key::ErrorRecoveryLevel] == 0 {
        return unsupported("the target has ErrorRecoveryLevel 0 and rejects a SNACK");
    }
    let header = replica.header();
    let mut expected =
        original.header().with_exp_cmd_sn(header.exp_cmd_sn()).with_max_cmd_sn(header.max_cmd_sn());
    if original.opcode() == Opcode::R2T {
        expected = expected.with_stat_sn(station.exp_stat_sn);
    } else if !header.has_stat_sn() {
        // The field is reserved here, and receivers ignore it.
        expected = expected.with_stat_sn(header.stat_sn());
    }
    ensure(
        *header == expected && replica.data() == original.data(),
        format_args!("a replica of {}", summary(Direction::ToInitiator, original)),
        format_args!(
            "{} ({})",
            summary(Direction::ToInitiator, replica),
            difference(&expected, &header.0)
        ),
    )?;
    equal("the current ExpCmdSN,", header.exp_cmd_sn().0, station.cmd_sn.0)?;
    station.check_window_advances()
}

fn r2t(lab: &Lab) -> Step {
    let mut station = recovering(lab)?;
    let (write, r2t) = station.start_write(2)?;
    advance_window(&mut station)?;
    let (replica, _) = answer_to(&mut station, snack(SnackType::DATA_OR_R2T, &r2t, 0, 1))?;
    check_replica(&station, &r2t.into(), &replica)?;
    station.supply_from(&r2t, 0, 0)?;
    station.finish(&write)?.good().map(drop)
}

fn data(lab: &Lab, beg_run: u32, run_length: u32) -> Step {
    let mut station = recovering(lab)?;
    station.withheld = Some(station.exp_stat_sn);
    let read = station.read(4096);
    let sent = station.run(read)?.good()?.whole(read.expected_length())?.data_in;
    ensure(sent.len() >= 3, "three Data-In PDUs or more", sent.len())?;
    advance_window(&mut station)?;
    let mut first =
        Some(answer_to(&mut station, snack(SnackType::DATA_OR_R2T, &read, beg_run, run_length))?.0);
    for original in sent.iter().skip(beg_run as usize).take(if run_length == 0 {
        sent.len()
    } else {
        run_length as usize
    }) {
        let replica = first.take().map_or_else(|| station.receive("the next replica"), Ok)?;
        check_replica(&station, original, &replica)?;
    }
    Ok(())
}

fn never_sent(lab: &Lab) -> Step {
    let mut station = recovering(lab)?;
    let (_, r2t) = station.start_write(2)?;
    let (reject, snack) = answer_to(&mut station, snack(SnackType::DATA_OR_R2T, &r2t, 255, 1))?;
    ensure(
        reject.opcode() == Opcode::REJECT,
        Opcode::REJECT,
        summary(Direction::ToInitiator, &reject),
    )?;
    equal("reject reason", reject.header().reject_reason(), RejectReason::PROTOCOL_ERROR)?;
    check_reject(&reject, &snack)?;
    // The case has the last number that was sent; the RFC has the next.
    equal("the next R2TSN,", reject.header().data_sn(), r2t.data_sn().wrapping_add(1))
}
