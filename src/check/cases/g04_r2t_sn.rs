use super::*;

cases! {
    "4.1" Writes counts_from_zero, "4.2.2.4" "R2TSN counts from zero for each command";
}

fn counts_from_zero(lab: &Lab) -> Step {
    let mut station = lab.ready(&format!("{SOLICITED} {}", lab.bursts(2)))?;
    let writes = [(); 3].map(|()| station.write(6));
    writes.iter().try_for_each(|write| station.send(*write).map(drop))?;
    station
        .finish_all(&writes.map(|write| write.itt()))?
        .into_iter()
        .try_for_each(|answer| check_r2t_sns(&answer.good()?))
}

pub fn check_r2t_sns(answer: &Answer) -> Step {
    ensure(answer.r2ts.len() > 1, "several R2Ts", answer.r2ts.len())?;
    answer.r2ts.iter().zip(0..).try_for_each(|(r2t, r2t_sn)| equal("R2TSN", r2t.data_sn(), r2t_sn))
}
