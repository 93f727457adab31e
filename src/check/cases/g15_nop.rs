use std::time::{Duration, Instant};

use super::*;

cases! {
    "15.1.1" Nothing |lab| echo(lab.normal("")?, true, 0), "11.19" "An immediate ping is answered";
    "15.1.2" Nothing |lab| echo(lab.normal("")?, false, 0), "11.19" "A queued ping is answered";
    "15.1.3" Nothing |lab| echo(lab.normal("")?, false, 509), "11.19" "A queued ping gets its data back";
    "15.1.4" Nothing |lab| echo(lab.normal("")?, true, 509), "11.19" "An immediate ping gets its data back";
    "15.1.5" Nothing |lab| long_echo(lab, true), "11.19" "An immediate ping's echo is cut to the segment length";
    "15.1.6" Nothing |lab| long_echo(lab, false), "11.19" "A queued ping's echo is cut to the segment length";
    "15.2" Time targets_ping, "11.19" "The target pings a silent initiator";
    "15.3" Nothing window_update, "11.4.11, 11.19" "The target says when a closed window has opened";
}

/// The StatSN of the next command's status.
fn next_stat_sn(station: &mut Station) -> Step<u32> {
    Ok(station.inquire(96, 96)?.good()?.status().stat_sn().0)
}

fn echo(mut station: Station, immediate: bool, length: u32) -> Step {
    let ping = Pdu::new(station.ping(immediate), filler(0..length));
    let ping = station.send(ping)?;
    let echo = station.expect(Opcode::NOP_IN)?;
    equal("task tag", echo.header().itt().0, ping.header().itt().0)?;
    equal("transfer tag", echo.header().ttt().0, Tag::RESERVED.0)?;
    equal(
        "an echo of length",
        echo.data().len(),
        ping.data().len().min(station.agreed.initiator_segment()),
    )?;
    ensure(ping.data().starts_with(echo.data()), "the ping's own data", "other bytes")?;
    equal("the next StatSN,", next_stat_sn(&mut station)?, echo.header().stat_sn().plus(1).0)
}

fn long_echo(lab: &Lab, immediate: bool) -> Step {
    let station = lab.normal("MaxRecvDataSegmentLength=512")?;
    let length = station.agreed.target_segment;
    if length <= 512 {
        return unsupported("the target takes no ping longer than 512 bytes");
    }
    echo(station, immediate, length)
}

/// A NOP-In that the target sends by itself shows the next StatSN without taking it.
fn check_unsolicited(station: &Station, index: usize) -> Step {
    let mut from_nop = station.history.iter().skip(index);
    let (Some(nop), Some(status)) = (from_nop.next(), from_nop.find(|next| next.takes_stat_sn()))
    else {
        return fail("a status after the NOP-In", "none");
    };
    equal("task tag", nop.itt().0, Tag::RESERVED.0)?;
    equal("a data length of", nop.data_len(), 0)?;
    equal("the same StatSN,", status.stat_sn().0, nop.stat_sn().0)
}

fn targets_ping(lab: &Lab) -> Step {
    let mut station = lab.normal("")?;
    // The case's 30 s, and a little for a target whose interval is just that.
    let wait = lab.options.slow_wait.min(Duration::from_secs(32));
    let Some(ping) = station.receive_any("a ping", Instant::now() + wait)? else {
        return unsupported(format_args!(
            "the target sent no ping in {}",
            humantime::format_duration(wait)
        ));
    };
    ensure(
        ping.opcode() == Opcode::NOP_IN && ping.header().ttt() != Tag::RESERVED,
        "a NOP-In with a transfer tag",
        summary(Direction::ToInitiator, &ping),
    )?;
    let index = station.history.len() - 1;
    next_stat_sn(&mut station)?;
    check_unsolicited(&station, index)
}

fn window_update(lab: &Lab) -> Step {
    const WIDEST: u32 = 2048;
    let mut station = lab.ready("")?;
    let size = station.last().max_cmd_sn().plus(1).since(station.cmd_sn);
    if size > WIDEST {
        return unsupported(format_args!("a window of {size} commands cannot be closed"));
    }
    let reads: Vec<_> = (0..size).map(|_| station.read(1)).collect();
    let pdus: Vec<_> = reads.iter().map(|read| station.number(*read)).collect();
    let start = station.history.len();
    station.send_as_is(&pdus, |_| {})?;
    station.finish_all(&reads.iter().map(Header::itt).collect::<Vec<_>>())?;
    let is_update =
        |header: &Header| header.opcode() == Opcode::NOP_IN && header.ttt() == Tag::RESERVED;
    let deadline = Instant::now() + lab.options.quiet * 3;
    while !is_update(&station.last()) && station.receive_any("a NOP-In", deadline)?.is_some() {}
    let updates: Vec<_> =
        (start..station.history.len()).filter(|at| is_update(&station.history[*at])).collect();
    if updates.is_empty() {
        return unsupported("the target sent no NOP-In about its window");
    }
    next_stat_sn(&mut station)?;
    updates.into_iter().try_for_each(|index| check_unsolicited(&station, index))
}
