use super::*;

cases! {
    "9.1" Nothing status, "11.7.3" "Status in a Data-In is good, and comes with the F bit";
    "9.2.1" Nothing |lab| final_bits(lab, 1), "11.7.1" "The F bit marks the end of one burst";
    "9.2.2" Nothing |lab| final_bits(lab, 3), "11.7.1" "The F bit marks the end of each of several bursts";
    "9.3.1" Nothing segment_limit, "11.7.7" "A Data-In keeps to the initiator's segment length";
    "9.3.2" Writes empty_data_out, "11.7.7" "An empty Data-Out is no error";
    "9.3.3" Nothing whole_words, "11.7.7" "Data-In PDUs hold whole words until the last of a burst";
    "9.4" Nothing |lab| g03_data_sn::check_data_sns(&in_small_pdus(lab)?), "11.7.5" "DataSN counts each Data-In";
    "9.5" Nothing offsets, "11.7.6" "Buffer offsets follow on from each other";
}

fn in_small_pdus(lab: &Lab) -> Step<Answer> {
    lab.ready("ImmediateData=No MaxRecvDataSegmentLength=512")?.run_read(8192)
}

fn status(lab: &Lab) -> Step {
    const CONDITION_MET: u8 = 0x04;
    let mut station = lab.ready("")?;
    let read = station.read(4096);
    let status = station.run(read)?.status();
    if status.opcode() != Opcode::DATA_IN {
        return unsupported("the target sends status in a PDU of its own");
    }
    ensure(status.is_final(), "the F bit with the S bit", "only the S bit")?;
    ensure(
        matches!(status.scsi_status(), 0 | CONDITION_MET),
        "a good status in a Data-In",
        Status(status.scsi_status()),
    )
}

fn final_bits(lab: &Lab, bursts: u32) -> Step {
    let mut station = lab.ready(&format!("MaxRecvDataSegmentLength=1024 {}", lab.bursts(8)))?;
    let burst = station.agreed[Key::MaxBurstLength].min(8 * lab.block);
    let answer = station.run_read(bursts * burst)?;
    ensure(
        answer.longest_segment() <= 1024,
        "segments of 1024 bytes at most",
        answer.longest_segment(),
    )?;
    let sequences: Vec<_> = answer.data_in.split_inclusive(|pdu| pdu.header().is_final()).collect();
    for sequence in &sequences {
        let length: usize = sequence.iter().map(|pdu| pdu.data().len()).sum();
        ensure(
            length <= burst as usize,
            format_args!("an F bit within {burst} bytes"),
            format_args!("a sequence of {length}"),
        )?;
    }
    ensure(
        answer.data_in.last().is_some_and(|pdu| pdu.header().is_final()),
        "the F bit on the last Data-In",
        "none",
    )
}

fn segment_limit(lab: &Lab) -> Step {
    let longest = in_small_pdus(lab)?.longest_segment();
    ensure(longest <= 512, "segments of 512 bytes at most", longest)
}

fn empty_data_out(lab: &Lab) -> Step {
    let mut station = lab.ready(SOLICITED)?;
    let (write, r2t) = station.start_write(2)?;
    station.send(data_out(&r2t, 0, 0..0, false))?;
    station.supply_from(&r2t, 1, 0)?;
    station.finish(&write)?.good().map(drop)
}

fn whole_words(lab: &Lab) -> Step {
    let answer = lab.ready("")?.run_read(200 * 1024)?;
    let inner: Vec<_> = answer.data_in.iter().filter(|pdu| !pdu.header().is_final()).collect();
    if inner.is_empty() {
        return unsupported("every Data-In has the F bit");
    }
    inner.iter().try_for_each(|pdu| {
        ensure(pdu.data().len() % 4 == 0, "a multiple of 4 bytes", pdu.data().len())
    })
}

fn offsets(lab: &Lab) -> Step {
    let mut next = 0;
    for pdu in in_small_pdus(lab)?.data_in {
        equal("buffer offset", pdu.header().buffer_offset() as usize, next)?;
        next += pdu.data().len();
    }
    Ok(())
}
