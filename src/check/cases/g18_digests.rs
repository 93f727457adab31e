use super::*;

cases! {
    "18.1" Writes missing_header_digest, "7.8" "A command without its header digest is discarded";
    "18.2.1" Writes in_a_command, "7.8" "A command with a wrong data digest is rejected";
    "18.2.2" Writes in_a_data_out, "7.8" "A Data-Out with a wrong data digest is rejected, and its write fails or recovers";
}

/// A session with this digest, and a write of two blocks with the first attached.
fn with_immediate_block(lab: &Lab, digest: Key) -> Step<(Station<'_>, Pdu)> {
    let mut station =
        lab.ready(&format!("{}=CRC32C,None FirstBurstLength={}", digest.name(), lab.block))?;
    require_key(&station, digest, 1)?;
    require_key(&station, Key::ImmediateData, 1)?;
    let write = Pdu::new(station.write(2), filler(0..lab.block));
    let write = station.number(write);
    Ok((station, write))
}

fn missing_header_digest(lab: &Lab) -> Step {
    let (mut station, write) = with_immediate_block(lab, Key::HeaderDigest)?;
    // The ping makes up the four bytes for a target that reads a whole PDU before it checks.
    let ping = station.ping(true);
    let ping = station.number(ping);
    station.send_as_is(&[write, ping], |wire| drop(wire.drain(Header::LEN..Header::LEN + 4)))?;
    let expected = "no answer to the write";
    let mut listen = || {
        while let Some(pdu) = station.receive_within(expected, lab.options.quiet * 3)? {
            ensure(
                pdu.opcode() == Opcode::REJECT,
                expected,
                summary(Direction::ToInitiator, &pdu),
            )?;
        }
        Ok(())
    };
    listen().or_ended()
}

fn in_a_command(lab: &Lab) -> Step {
    let (mut station, write) = with_immediate_block(lab, Key::DataDigest)?;
    station.send_as_is(std::slice::from_ref(&write), |wire| spoil_data_digest(wire))?;
    let second = station.write(1);
    station.send(second)?;
    // The RFC lets a target answer any digest error by ending the session (7.8).
    let mut judge = || {
        station.expect_reject(&write, RejectReason::DATA_DIGEST_ERROR)?;
        while let Some(pdu) =
            station.receive_within("nothing for the first write", lab.options.quiet)?
        {
            ensure(
                pdu.header().itt() != write.header().itt(),
                "nothing for the first write",
                summary(Direction::ToInitiator, &pdu),
            )?;
        }
        Ok(())
    };
    judge().or_ended()
}

fn in_a_data_out(lab: &Lab) -> Step {
    let mut station = lab.ready(&format!("{SOLICITED} DataDigest=CRC32C,None"))?;
    require_key(&station, Key::DataDigest, 1)?;
    let (write, r2t) = station.start_write(2)?;
    let half = r2t.desired_length().min(2 * lab.block) / 2;
    let spoilt = station.number(data_out(&r2t, 0, 0..half, false));
    station.send_as_is(std::slice::from_ref(&spoilt), |wire| spoil_data_digest(wire))?;
    let mut judge = || {
        station.expect_reject(&spoilt, RejectReason::DATA_DIGEST_ERROR)?;
        station.expect_silence("nothing before the last Data-Out")?;
        station.supply_from(&r2t, 1, half)?;
        let answer = station.finish(&write)?;
        match answer.sense() {
            Some(sense) => equal("sense", sense, Sense::PROTOCOL_SERVICE_CRC_ERROR),
            None if answer.r2ts.iter().any(|r2t| r2t.buffer_offset() == 0) => {
                answer.good().map(drop)
            }
            None => fail("a recovery R2T or CHECK CONDITION", "neither"),
        }
    };
    judge().or_ended()
}
