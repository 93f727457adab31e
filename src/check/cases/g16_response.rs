use super::*;

cases! {
    "16.1.1" Nothing inquiry_underflow, "11.4.5" "INQUIRY reports an underflow";
    "16.1.2" Nothing |lab| report_luns(lab, 16, 32), "11.4.5.3" "REPORT LUNS reports an underflow";
    "16.2.1" Nothing inquiry_overflow, "11.4.5" "INQUIRY reports an overflow";
    "16.2.2" Nothing |lab| report_luns(lab, 8, 8), "11.4.5.3" "A list cut by its allocation length is no overflow";
    "16.2.3" Nothing nothing_expected, "11.4.5" "No data is sent when none is expected";
    "16.3.1" Writes immediate_then_solicited, "13.11" "Immediate data is followed by an R2T for the rest";
    "16.3.2" Writes too_much_immediate, "11.4.7.2" "Immediate data beyond the first burst is an error";
    "16.3.3" Writes |lab| lab.ready(SOLICITED)?.run_write(2).map(drop), "13.10" "A write of solicited data only succeeds";
    "16.3.4" Writes |lab| unexpected_immediate(lab.ready(SOLICITED)?), "11.4.7.2" "Immediate data that was not agreed is an error";
    "16.3.5" Writes unsolicited, "13.10" "A write of unsolicited data only succeeds";
    "16.3.6" Writes short_first_burst, "11.4.7.2" "A first burst that ends early is an error";
    "16.4.1" Writes |lab| repeated(lab, true), "7.2.1" "A command repeated amid its data is ignored";
    "16.4.2" Writes |lab| repeated(lab, false), "7.2.1" "A command repeated before its data is ignored";
    "16.5" Writes status_waits_for_final, "11.4.2" "A write that lost a PDU gets no status before its last one";
    "16.6" Nothing unknown_operation, "11.4.7" "An unknown operation code gets proper sense data";
}

fn check_residual(answer: &Answer, bit: u8, count: usize) -> Step {
    let status = answer.status();
    let show = |bits: u8, count: usize| match bits {
        0 => format!("neither the O nor the U bit, and a count of {count}"),
        flag::OVERFLOW => format!("an overflow of {count}"),
        flag::UNDERFLOW => format!("an underflow of {count}"),
        _ => "both the O and the U bit".to_owned(),
    };
    let got = (status.flags() & (flag::OVERFLOW | flag::UNDERFLOW), status.residual() as usize);
    ensure(got == (bit, count), show(bit, count), show(got.0, got.1))
}

fn inquiry_underflow(lab: &Lab) -> Step {
    let answer = lab.normal("")?.inquire(4096, 4096)?.good()?;
    ensure(!answer.data().is_empty(), "INQUIRY data", "none")?;
    check_residual(&answer, flag::UNDERFLOW, 4096usize.saturating_sub(answer.data().len()))
}

fn report_luns(lab: &Lab, allocation: u8, expected: u8) -> Step {
    let mut station = lab.normal("")?;
    station.inquire(96, 96)?.good()?;
    let command = station.command(&[0xa0, 0, 0, 0, 0, 0, 0, 0, 0, allocation], expected.into());
    let answer = station.run(command)?.good()?;
    equal("a data length of", answer.data().len(), allocation.into())?;
    check_residual(
        &answer,
        if expected > allocation { flag::UNDERFLOW } else { 0 },
        (expected - allocation).into(),
    )
}

fn inquiry_overflow(lab: &Lab) -> Step {
    let mut station = lab.normal("")?;
    let (answer, whole) =
        (station.inquire(255, 4)?, station.inquire(255, 255)?.good()?.data().len());
    if answer.sense().is_some() && answer.data_in.is_empty() {
        return unsupported("the target refuses the command");
    }
    ensure(whole > 4, "more than 4 bytes of INQUIRY data", whole)?;
    let answer = answer.good()?;
    equal("a data length of", answer.data().len(), 4)?;
    check_residual(&answer, flag::OVERFLOW, whole.saturating_sub(4))
}

fn nothing_expected(lab: &Lab) -> Step {
    let mut station = lab.ready(SOLICITED)?;
    let read_capacity = station.command(&[0x25], 0).with_flag(flag::READ, true);
    let answer = station.run(read_capacity)?;
    if answer.sense().is_some() {
        return unsupported("the target refuses the command");
    }
    equal("a data length of", answer.good()?.data().len(), 0)
}

fn with_one_immediate_block(lab: &Lab) -> Step<Station<'_>> {
    let station = lab.ready(&format!("FirstBurstLength={}", lab.block))?;
    require_key(&station, Key::ImmediateData, 1).map(|()| station)
}

/// The cases clear the F bit here and in the next, but with InitialR2T=Yes no unsolicited PDU can
/// follow, so the RFC has it set (11.3.1).
fn immediate_then_solicited(lab: &Lab) -> Step {
    let mut station = with_one_immediate_block(lab)?;
    let write = Pdu::new(station.write(2), filler(0..lab.block));
    let answer = station.run(write)?.good()?;
    equal("an R2T from offset", answer.r2ts.first().map_or(0, Header::buffer_offset), lab.block)
}

fn too_much_immediate(lab: &Lab) -> Step {
    unexpected_immediate(with_one_immediate_block(lab)?)
}

fn unexpected_immediate(mut station: Station) -> Step {
    let write = Pdu::new(station.write(2), filler(0..2 * station.lab.block));
    let write = station.send(write)?;
    station.expect_sense(&write, Sense::UNEXPECTED_UNSOLICITED_DATA).or_ended()
}

/// Starts a write whose first burst, of two blocks, comes unsolicited.
fn start_unsolicited(lab: &Lab, blocks: u32, sent: u32) -> Step<(Station<'_>, Pdu)> {
    let mut station =
        lab.ready(&format!("ImmediateData=No InitialR2T=No FirstBurstLength={}", 2 * lab.block))?;
    require_key(&station, Key::InitialR2T, 0)?;
    let write = station.write(blocks).with_flag(flag::FINAL, false);
    let write = station.send(write)?;
    station.send(data_out(write.header(), 0, 0..sent * lab.block, true))?;
    Ok((station, write))
}

fn unsolicited(lab: &Lab) -> Step {
    let (mut station, write) = start_unsolicited(lab, 2, 2)?;
    let r2ts = station.finish(&write)?.good()?.r2ts;
    ensure(r2ts.is_empty(), "no R2T for data that was sent", r2ts.len())
}

fn short_first_burst(lab: &Lab) -> Step {
    let (mut station, write) = start_unsolicited(lab, 4, 1)?;
    station.expect_sense(&write, Sense::INCORRECT_AMOUNT_OF_DATA).or_ended()
}

fn repeated(lab: &Lab, amid_data: bool) -> Step {
    let mut station = lab.ready("")?;
    let (write, r2t) = station.start_write(4)?;
    if amid_data {
        station.send(data_out(&r2t, 0, 0..lab.block, false))?;
    }
    station.send_as_is(std::slice::from_ref(&write), |_| {})?;
    station.expect_silence("no answer to the repeated command")?;
    station.supply_from(&r2t, amid_data.into(), u32::from(amid_data) * lab.block)?;
    station.finish(&write)?.good()?;
    station.expect_silence("no answer to the repeated command")
}

fn status_waits_for_final(lab: &Lab) -> Step {
    let mut station = lab.ready(SOLICITED)?;
    let (write, r2t) = station.start_write(4)?;
    let quarter = r2t.desired_length().min(4 * lab.block) / 4;
    let piece = |tags: &Header, index: u32| {
        data_out(tags, index, index * quarter..(index + 1) * quarter, index == 3)
    };
    let stray = station.send(piece(&r2t.with_itt(Tag(r2t.itt().0.wrapping_add(1))), 0))?;
    (1..3).try_for_each(|index| station.send(piece(&r2t, index)).map(drop))?;
    let waiting = "no status before the last Data-Out";
    let mut listen = || {
        while let Some(pdu) = station.receive_within(waiting, lab.options.quiet)? {
            ensure(pdu.opcode() == Opcode::REJECT, waiting, summary(Direction::ToInitiator, &pdu))?;
            if pdu.data().get(16..20) == stray.header().0.get(16..20) {
                check_reject(&pdu, &stray)?;
            }
        }
        Ok(())
    };
    listen().unsupported_if_ended()?;
    station.send(piece(&r2t, 3))?;
    // A target that never ends the write would pass so far. It must recover or fail it (7.9).
    let only_rejects = |pdu: Pdu| {
        let got = summary(Direction::ToInitiator, &pdu);
        ensure(pdu.opcode() == Opcode::REJECT, "the write's status", got)
    };
    let answers = station.finish_with(&[write.header().itt()], only_rejects);
    let answer = answers.unsupported_if_ended()?.pop().unwrap_or_default();
    ensure(
        !answer.is_good() || answer.r2ts.iter().any(|r2t| r2t.buffer_offset() == 0),
        "an R2T for the lost data, or a failure",
        "status GOOD",
    )
}

fn unknown_operation(lab: &Lab) -> Step {
    // Reserved for every type of device, unlike the vendors' codes, which could do anything.
    const RESERVED_CODE: u8 = 0x1f;
    let mut station = lab.ready("")?;
    let command = station.command(&[RESERVED_CODE], 512);
    let command = station.send(command)?;
    match station.expect_sense(&command, Sense::INVALID_OPERATION) {
        Err(Stop::Fail { .. })
            if station.last().has_scsi_status()
                && station.last().itt() == command.header().itt()
                && Status(station.last().scsi_status()) != Status::CHECK_CONDITION =>
        {
            unsupported("the target does not answer with CHECK CONDITION")
        }
        other => other.or_ended(),
    }
}
