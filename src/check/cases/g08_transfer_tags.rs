use super::*;

cases! {
    "8.1" Writes in_r2t, "11.8.5" "An R2T has a transfer tag and the command's LUN";
    "8.2" Nothing in_data_in, "11.7.4" "A Data-In has no transfer tag unless it wants an acknowledgment";
}

fn in_r2t(lab: &Lab) -> Step {
    let mut station = lab.ready("ImmediateData=No InitialR2T=No ErrorRecoveryLevel=1")?;
    let (write, r2t) = station.start_write(2)?;
    ensure(r2t.ttt() != Tag::RESERVED, "a transfer tag", "0xffffffff")?;
    ensure(
        r2t.lun() == write.header().lun(),
        "the command's LUN",
        format_args!("{:#018x}", r2t.lun().0),
    )?;
    station.supply_from(&r2t, 0, 0)?;
    station.finish(&write)?.good().map(drop)
}

fn in_data_in(lab: &Lab) -> Step {
    let answer = lab.ready("ErrorRecoveryLevel=1 MaxRecvDataSegmentLength=1024")?.run_read(4096)?;
    let headers = answer.data_in.iter().map(Pdu::header);
    let plain: Vec<_> = headers.filter(|header| !header.has(flag::ACKNOWLEDGE)).collect();
    if plain.is_empty() {
        return unsupported("every Data-In has the A bit");
    }
    plain.iter().try_for_each(|header| {
        ensure(
            header.ttt() == Tag::RESERVED,
            "transfer tag 0xffffffff",
            format_args!("{:#x}", header.ttt().0),
        )?;
        ensure(
            header.lun().0 == 0,
            "a LUN field of zeros, as it is reserved",
            format_args!("{:#018x}", header.lun().0),
        )
    })
}
