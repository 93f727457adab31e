use super::*;

cases! {
    "7.1" Writes solicited, "11.4.7.2" "More data than an R2T asked for is an error";
    "7.2" Writes unsolicited, "11.4.7.2" "More unsolicited data than the first burst is an error";
}

fn solicited(lab: &Lab) -> Step {
    let mut station = lab.ready(&format!("{SOLICITED} ErrorRecoveryLevel=1"))?;
    let (write, r2t) = station.start_write(1)?;
    station.send(data_out(&r2t, 0, 0..r2t.desired_length().min(lab.block) + 512, true))?;
    station.expect_sense(&write, Sense::INCORRECT_AMOUNT_OF_DATA).or_ended()
}

fn unsolicited(lab: &Lab) -> Step {
    let mut station = lab.ready(&format!(
        "ImmediateData=No InitialR2T=No ErrorRecoveryLevel=1 FirstBurstLength={}",
        lab.block
    ))?;
    require_key(&station, Key::InitialR2T, 0)?;
    let write = station.write(4).with_flag(flag::FINAL, false);
    let write = station.send(write)?;
    station.send(data_out(write.header(), 0, 0..2 * lab.block, true))?;
    match station.expect_sense(&write, Sense::INCORRECT_AMOUNT_OF_DATA) {
        Err(Stop::Ended { how: "asked for a logout", .. }) => Ok(()),
        other => other,
    }
}
