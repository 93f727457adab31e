use super::*;

cases! {
    "3.1" Nothing counts_from_zero, "4.2.2.4" "DataSN counts from zero for each command";
}

fn counts_from_zero(lab: &Lab) -> Step {
    let mut station = lab.ready(SOLICITED)?;
    let reads = [(); 3].map(|()| station.read(8192));
    reads.iter().try_for_each(|read| station.send(*read).map(drop))?;
    station
        .finish_all(&reads.map(|read| read.itt()))?
        .into_iter()
        .try_for_each(|answer| check_data_sns(&answer.good()?))
}

pub fn check_data_sns(answer: &Answer) -> Step {
    ensure(answer.data_in.len() > 1, "several Data-In PDUs", answer.data_in.len())?;
    answer
        .data_in
        .iter()
        .zip(0..)
        .try_for_each(|(pdu, data_sn)| equal("DataSN", pdu.header().data_sn(), data_sn))
}
