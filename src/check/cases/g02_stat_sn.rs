use super::*;

cases! {
    "2.1" Writes counts_up, "4.2.2.2" "StatSN counts up by one, from the login on";
    "2.2" Writes ignores_exp_stat_sn, "4.2.2.2" "StatSN is not led astray by a wrong ExpStatSN";
}

fn counts_up(lab: &Lab) -> Step {
    let mut station = lab.ready(SOLICITED)?;
    (0..10).try_for_each(|_| station.run_write(2).map(drop))?;
    station.check_stat_sns()
}

fn ignores_exp_stat_sn(lab: &Lab) -> Step {
    let mut station = lab.ready("")?;
    let blocks = (station.agreed.target_segment.min(256 * 1024) / lab.block).max(1);
    (0..6).try_for_each(|_| station.run_write(blocks).map(drop))?;
    station.withheld = Some(station.exp_stat_sn.plus(100));
    let write = station.write(blocks);
    let write = station.send(write)?;
    station.withheld = None;
    let rest = station
        .finish(&write)
        .and_then(Answer::good)
        .and_then(|_| (0..3).try_for_each(|_| station.run_write(blocks).map(drop)));
    rest.or_ended().and(station.check_stat_sns())
}
