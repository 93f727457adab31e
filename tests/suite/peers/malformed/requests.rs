//! Requests whose data or AHS a target may leave unread, and so take for the next PDU.

use rand::seq::IndexedRandom;

use super::attempt::TAG;
use super::*;
use crate::peers::lio::PINGED;

const SHORT_BURSTS: &str = "InitialR2T=Yes FirstBurstLength=1024 MaxBurstLength=2048";
/// More than tgt or LIO takes in one PDU.
const OVERSIZED: usize = 263_168;

pub fn cases(seed: u64) -> Vec<Case> {
    let mut random = StdRng::seed_from_u64(seed);
    let made_up = (0..16).map(|_| made_up(&mut random));
    let listed = [where_none_belongs(), commands(), data_out(), pings_and_text()];
    listed.into_iter().flatten().chain(made_up).collect()
}

fn task(function: u8) -> Pdu {
    let request = Pdu::new(TASK | IMMEDIATE, FINAL | function).put(9, &[OTHER]).set(ITT, TAG);
    request.set(TTT, if function == 1 { 0x999 } else { RESERVED })
}

fn read() -> Pdu {
    let cdb = bytes("2800 00000000 00 0002 00");
    Pdu::new(COMMAND, 0xc1).put(9, &[OTHER]).set(ITT, TAG).set(20, 1024).put(32, &cdb)
}

fn with_data(name: &str, pdu: Pdu, len: usize) -> Case {
    Case::new(name, "", move |attempt| attempt.send(attempt.load(pdu.clone(), len)))
}

fn with_ahs(name: &str, pdu: Pdu) -> Case {
    Case::new(name, "", move |attempt| attempt.send(pdu.clone().with_ahs(&attempt.carried())))
}

fn where_none_belongs() -> Vec<Case> {
    let bare = [
        ("ABORT TASK", task(1)),
        ("ABORT TASK SET", task(2)),
        (
            "a Logout of no connection",
            Pdu::new(LOGOUT | IMMEDIATE, 0x81).set(ITT, TAG).put(20, &[0, 9]),
        ),
        ("SNACK", Pdu::new(SNACK, 0x81).set(ITT, RESERVED).set(TTT, RESERVED)),
        ("READ", read()),
        ("TEST UNIT READY", Pdu::new(COMMAND, 0x81).put(9, &[OTHER]).set(ITT, TAG)),
        ("a second Login", Pdu::login(TO_FULL_FEATURE, "")),
        ("an unknown opcode", Pdu::new(0x1c | IMMEDIATE, FINAL).set(ITT, TAG)),
    ];
    let mut cases = vec![
        with_ahs("a ping with an AHS", Pdu::ping(TAG)),
        with_ahs("Text with an AHS", Pdu::text("SendTargets=")),
        with_ahs(
            "Data-Out with an AHS",
            Pdu::new(DATA_OUT, FINAL).set(ITT, TAG).set(TTT, RESERVED),
        ),
    ];
    for (name, pdu) in bare {
        cases.push(with_data(&format!("{name} with data"), pdu.clone(), 608));
        cases.push(with_ahs(&format!("{name} with an AHS"), pdu));
    }
    cases
}

/// A command with `len` bytes of immediate data, which `spoil` then changes.
pub fn command(name: &str, keys: &str, len: usize, spoil: fn(Pdu) -> Pdu) -> Case {
    Case::new(name, keys, move |attempt| {
        attempt.send(spoil(attempt.load(attempt.allowed_command(len), len)));
    })
}

fn commands() -> Vec<Case> {
    vec![
        command("an immediate command with data", "", 1024, |pdu| {
            pdu.put(0, &[COMMAND | IMMEDIATE])
        }),
        command("R and W together", "", 1024, |pdu| pdu.put(1, &[0xe1])),
        command("neither R nor W", "", 1024, |pdu| pdu.put(1, &[0x81])),
        command("neither W nor F", "", 1024, |pdu| pdu.put(1, &[0x41])),
        command("all of the data without F", "", 1024, |pdu| pdu.put(1, &[0x21])),
        command("more data than expected", "", 1024, |pdu| pdu.set(20, 512)),
        command("data where none is expected", "", 1024, |pdu| pdu.set(20, 0)),
        command("data against ImmediateData=No", "ImmediateData=No", 1024, |pdu| pdu),
        command("more data than the first burst", "", 8192, |pdu| pdu),
        command("more data than a segment", "", OVERSIZED, |pdu| pdu),
        command("data after an empty AHS", "", 1024, |pdu| pdu.with_ahs(&[0, 0, 1, 0])),
        command("data after an AHS that overruns", "", 1024, |pdu| pdu.with_ahs(&[0, 99, 1, 0])),
        command("data after a read length", "", 1024, |pdu| {
            pdu.with_ahs(&bytes("0005 0200 00000200"))
        }),
        command("data for a READ that fails", "", 1024, |pdu| {
            pdu.put(1, &[0xc1]).put(32, &bytes("2800 7fffffff 00 0000 00"))
        }),
    ]
}

fn data_pdu(ttt: u32) -> Pdu {
    Pdu::new(DATA_OUT, FINAL).put(9, &[OTHER]).set(ITT, TAG).set(TTT, ttt)
}

/// The first Data-Out of a command of 8 KiB, whose first burst is 4 KiB.
fn unsolicited(name: &str, keys: &str, len: usize, spoil: fn(Pdu) -> Pdu) -> Case {
    Case::new(&format!("unsolicited data {name}"), keys, move |attempt| {
        attempt.send(attempt.allowed_command(8192).put(1, &[0x21]));
        attempt.send(spoil(attempt.load(data_pdu(RESERVED), len)));
    })
}

/// The answer to an R2T for the first 2 KiB of 8.
fn solicited(name: &str, len: usize, spoil: fn(Pdu) -> Pdu) -> Case {
    Case::new(&format!("solicited data {name}"), SHORT_BURSTS, move |attempt| {
        attempt.send(attempt.allowed_command(8192));
        let ttt = attempt.transfer_tag(R2T).unwrap_or(1);
        attempt.send(spoil(attempt.load(data_pdu(ttt), len)));
    })
}

fn data_out() -> Vec<Case> {
    vec![
        with_data("data for no task", data_pdu(RESERVED), 1024),
        unsolicited("against InitialR2T=Yes", "InitialR2T=Yes", 4096, |pdu| pdu),
        unsolicited("with F too early", "", 1024, |pdu| pdu),
        unsolicited("without F at its end", "", 4096, |pdu| pdu.put(1, &[0])),
        unsolicited("past the first burst", "", 8192, |pdu| pdu),
        unsolicited("with a DataSN too high", "", 4096, |pdu| pdu.set(36, 5)),
        solicited("with F too early", 1024, |pdu| pdu),
        solicited("without F at its end", 2048, |pdu| pdu.put(1, &[0])),
        solicited("past its burst", 4096, |pdu| pdu),
        solicited("with a DataSN too high", 2048, |pdu| pdu.set(36, 5)),
        solicited("that skips bytes", 1024, |pdu| pdu.set(40, 1024)),
        solicited("past the command's end", 2048, |pdu| pdu.set(40, 7168)),
        solicited("whose end wraps", 2048, |pdu| pdu.set(40, 0xffff_fc00)),
        solicited("longer than a segment", OVERSIZED, |pdu| pdu),
        solicited("without its transfer tag", 1024, |pdu| pdu.set(TTT, RESERVED)),
        Case::new("data under the tag of a finished task", "", |attempt| {
            attempt.send(attempt.allowed_command(512).with_data(&[0; 512]));
            attempt.transfer_tag(R2T);
            attempt.send(attempt.allowed_command(4096).put(1, &[0x21]));
            attempt.send(attempt.load(data_pdu(RESERVED), 4096));
        }),
    ]
}

fn pings_and_text() -> Vec<Case> {
    vec![
        with_data("a ping without F", Pdu::ping(TAG).put(1, &[0]), 608),
        with_data(
            "a ping with no tag that is not immediate",
            Pdu::ping(RESERVED).put(0, &[NOP_OUT]),
            608,
        ),
        with_data("a ping longer than a segment", Pdu::ping(TAG), OVERSIZED),
        with_data("an answer to no ping", Pdu::ping(RESERVED).set(TTT, 7), 608),
        Case::new("a ping's answer with data", &format!("InitiatorName={PINGED}"), |attempt| {
            let ttt = attempt.transfer_tag(NOP_IN).expect("the target pings");
            attempt.send(attempt.load(Pdu::ping(RESERVED).set(TTT, ttt), 608));
        }),
        with_data("continued Text", Pdu::text("").put(1, &[CONTINUE]), 608),
        with_data("Text without F", Pdu::text("").put(1, &[0]), 608),
        with_data("Text with C and F", Pdu::text("").put(1, &[CONTINUE | FINAL]), 608),
        with_data("Text longer than a segment", Pdu::text(""), OVERSIZED),
    ]
}

/// A sound header with random flags and lengths.
fn made_up(random: &mut StdRng) -> Case {
    let sound = [Pdu::ping(TAG), read(), task(1), Pdu::text(""), data_pdu(RESERVED)];
    let mut pdu = sound.choose(random).unwrap().clone();
    pdu.header[0] ^= random.random::<u8>() & 0xc0;
    pdu.header[1] ^= random.random::<u8>() & 0xe0;
    pdu.header[9] = random.random_range(0..=OTHER);
    let pdu = pdu.set(20, *[0, 512, 608, 1024, RESERVED].choose(random).unwrap());
    let name = format!("the header {}", hex::encode(&pdu.header[..24]));
    if random.random_ratio(1, 4) {
        with_ahs(&format!("{name} with an AHS"), pdu)
    } else {
        with_data(&format!("{name} with data"), pdu, random.random_range(608..2048))
    }
}
