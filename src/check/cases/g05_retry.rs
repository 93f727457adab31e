use super::*;

cases! {
    "5.1" Writes retry, "7.2.1" "A command that was lost to a digest error can be sent again";
}

fn retry(lab: &Lab) -> Step {
    let mut station = lab.ready("DataDigest=CRC32C,None ErrorRecoveryLevel=1")?;
    require_key(&station, Key::DataDigest, 1)?;
    require_key(&station, Key::ImmediateData, 1)?;
    let write = Pdu::new(station.write(1), filler(0..lab.block));
    let write = station.number(write);
    station.send_as_is(std::slice::from_ref(&write), |wire| spoil_data_digest(wire))?;
    station
        .expect_reject(&write, RejectReason::DATA_DIGEST_ERROR)
        .map(drop)
        .unsupported_if_ended()?;
    station.expect_silence("nothing more for the rejected command").unsupported_if_ended()?;
    station.send_as_is(std::slice::from_ref(&write), |_| {})?;
    station.finish(&write)?.good().map(drop)
}
