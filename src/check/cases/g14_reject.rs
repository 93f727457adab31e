use super::*;

cases! {
    "14.1" Writes stray_data_out, "11.17" "A Data-Out for no task is rejected, and the write goes on";
    "14.2" Nothing wrong_data_ack, "11.16.4, 11.17" "A DataACK with a task tag is rejected";
    "14.3" Writes snack_at_level_0, "11.17" "A SNACK that the target cannot serve is rejected properly";
}

fn stray_data_out(lab: &Lab) -> Step {
    let mut station = lab.ready(SOLICITED)?;
    let (write, r2t) = station.start_write(2)?;
    let stray = station.send(data_out(&r2t.with_itt(Tag(0x7654_3210)), 0, 0..lab.block, false))?;
    let Some(reject) = station.optional_answer(Opcode::REJECT).unsupported_if_ended()? else {
        return unsupported("the target does not reject the Data-Out");
    };
    ensure(
        reject.opcode() == Opcode::REJECT,
        "no status before the last Data-Out",
        summary(Direction::ToInitiator, &reject),
    )?;
    check_reject(&reject, &stray)?;
    equal("ExpCmdSN", reject.header().exp_cmd_sn().0, station.cmd_sn.0)?;
    station.expect_silence("no status before the last Data-Out")?;
    station.supply_from(&r2t, 0, 0)?;
    station.finish(&write)?.good()?;
    station.check_stat_sns()
}

fn wrong_data_ack(lab: &Lab) -> Step {
    let mut station = lab.ready(&format!("{SOLICITED} ErrorRecoveryLevel=1 {}", lab.bursts(2)))?;
    require_key(&station, Key::ErrorRecoveryLevel, 1)?;
    station.withheld = Some(station.exp_stat_sn);
    let read = station.read(8 * lab.block);
    station.send(read)?;
    let first = *station.expect(Opcode::DATA_IN)?.header();
    let ack = station.send(snack(SnackType::DATA_ACK, &read, 1, 0).with_ttt(first.ttt()))?;
    let (mut has_status, mut was_rejected) = (first.has_scsi_status(), false);
    while !(has_status && was_rejected) {
        let pdu = station.receive("a Reject, and the read's status")?;
        has_status |= pdu.header().has_scsi_status();
        if pdu.opcode() == Opcode::REJECT {
            check_reject(&pdu, &ack)?;
            was_rejected = true;
        }
    }
    station.check_stat_sns().and(station.check_window_advances())
}

fn snack_at_level_0(lab: &Lab) -> Step {
    let mut station = lab.ready(SOLICITED)?;
    let (_, r2t) = station.start_write(2)?;
    let snack = station.send(snack(SnackType::DATA_OR_R2T, &r2t, 0, 1))?;
    // Recovery beyond the agreed level may fail (7.1.5). Without a Reject there is nothing to judge.
    let Some(answer) = station.optional_answer(Opcode::REJECT).unsupported_if_ended()? else {
        return unsupported("the target ignores the SNACK");
    };
    match answer.opcode() {
        Opcode::R2T => unsupported("the target serves a SNACK even at ErrorRecoveryLevel 0"),
        Opcode::REJECT => check_reject(&answer, &snack)
            .and(station.check_stat_sns())
            .and(station.check_window_advances()),
        _ => fail(Opcode::REJECT, summary(Direction::ToInitiator, &answer)),
    }
}
