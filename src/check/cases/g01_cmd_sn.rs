use super::*;

cases! {
    "1.1" Writes window_is_never_negative, "4.2.2.1" "MaxCmdSN stays at ExpCmdSN - 1 or above";
    "1.2" Writes outside_the_window, "4.2.2.1" "A command outside the window is ignored";
    "1.3.1" Writes |lab| shuffled(lab.normal(SOLICITED)?, &[1, 1, 0]), "4.2.2.1" "A duplicate CmdSN is ignored at the start of a session";
    "1.3.2" Writes |lab| shuffled(lab.ready(SOLICITED)?, &[0, 2, 2, 1]), "4.2.2.1" "A duplicate CmdSN is ignored later in a session";
    "1.3.3" Writes |lab| shuffled(lab.ready(SOLICITED)?, &[1, 0, 2]), "4.2.2.1" "Commands that come out of order all run";
}

fn window_is_never_negative(lab: &Lab) -> Step {
    let mut station = lab.ready(SOLICITED)?;
    (0..10).try_for_each(|_| station.run_write(2).map(drop))?;
    station.history.iter().try_for_each(|header| {
        let least = header.exp_cmd_sn().minus(1);
        ensure(
            !header.max_cmd_sn().precedes(least),
            format_args!("MaxCmdSN {} or more", least.0),
            header.max_cmd_sn().0,
        )
    })
}

fn outside_the_window(lab: &Lab) -> Step {
    let mut station = lab.ready(SOLICITED)?;
    (0..6).try_for_each(|_| station.run_write(2).map(drop))?;
    let stray = station
        .write(2)
        .with_cmd_sn(station.last().max_cmd_sn().plus(1000))
        .with_exp_stat_sn(station.exp_stat_sn);
    station.send_as_is(&[stray.into()], |_| {})?;
    station.expect_silence("no answer to a command outside the window")?;
    (0..3).try_for_each(|_| station.run_write(2).map(drop))
}

/// Sends writes with CmdSNs this far from the next one. A repeated number must be ignored.
fn shuffled(mut station: Station, steps: &[u32]) -> Step {
    let (first, mut writes, mut valid) = (station.cmd_sn, Vec::new(), Vec::new());
    for (index, step) in steps.iter().enumerate() {
        let write =
            station.write(2).with_cmd_sn(first.plus(*step)).with_exp_stat_sn(station.exp_stat_sn);
        writes.push(write.into());
        if !steps[..index].contains(step) {
            valid.push(write.itt());
            station.cmd_sn.take();
        }
    }
    station.send_as_is(&writes, |_| {})?;
    let answers = station.finish_with(&valid, |other| match other.opcode() {
        Opcode::REJECT => unsupported("the target rejects commands that are out of order"),
        _ => fail("no answer to the duplicate", summary(true, &other)),
    });
    let all_good = answers.and_then(|answers| {
        answers.into_iter().try_for_each(|answer| answer.good_or_attention().map(drop))
    });
    all_good
        .and_then(|()| station.expect_silence("no answer to the duplicate"))
        .unsupported_if_ended()
}
