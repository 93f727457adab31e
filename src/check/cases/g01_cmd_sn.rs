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

/// Sends writes with CmdSNs this far from the next one. Of two with one number, either may be ignored.
fn shuffled(mut station: Station, steps: &[u32]) -> Step {
    let first = station.cmd_sn;
    let may_meet_attention = !station.history.iter().any(Header::has_scsi_status);
    let writes: Vec<Pdu> = steps
        .iter()
        .map(|step| {
            station
                .write(2)
                .with_cmd_sn(first.plus(*step))
                .with_exp_stat_sn(station.exp_stat_sn)
                .into()
        })
        .collect();
    let numbers = steps.iter().max().map_or(0, |last| last + 1);
    station.cmd_sn = first.plus(numbers);
    station.send_as_is(&writes, |_| {})?;

    let (mut served, mut finished) = (std::collections::HashMap::new(), 0);
    let mut r2ts: Vec<Header> = Vec::new();
    while finished < numbers {
        let pdu = station.receive("every write to go on to its status").unsupported_if_ended()?;
        let itt = pdu.header().itt();
        let step =
            writes.iter().position(|write| write.header().itt() == itt).map(|index| steps[index]);
        let is_first_of_its_number =
            step.is_some_and(|step| *served.entry(step).or_insert(itt) == itt);
        match pdu.opcode() {
            Opcode::REJECT => {
                return unsupported("the target rejects commands that are out of order");
            }
            Opcode::R2T if is_first_of_its_number => {
                r2ts.push(*pdu.header());
                station.supply_from(pdu.header(), 0, 0)?;
            }
            Opcode::SCSI_RESPONSE if is_first_of_its_number => {
                let r2ts = r2ts.iter().filter(|r2t| r2t.itt() == itt).copied().collect();
                let answer = Answer { r2ts, last: Some(pdu), ..Answer::default() };
                if may_meet_attention && !answer.is_good() {
                    answer.good_or_attention()?;
                } else {
                    answer.good()?.solicited(2 * station.lab.block)?;
                }
                finished += 1;
            }
            _ => return fail("no answer to the duplicate", summary(Direction::ToInitiator, &pdu)),
        }
    }
    station.expect_silence("no answer to the duplicate").unsupported_if_ended()
}
