//! Logins from which a target may take other digests or limits than the switch does. The requests that
//! follow suit the switch's reading, and hold a WRITE in the target's.

use super::attempt::{NO_DIGESTS, TAG};
use super::*;

const HEADER: (bool, bool) = (true, false);
const DATA: (bool, bool) = (false, true);

/// After these a target may have the digest on, unseen. `@` is the digest's key.
const TURNED_ON: [&str; 7] =
    ["@=CRC32Cx", "@=crc32c", "@=None @=CRC32C", "@=None | @=CRC32C", "@=None$", "~@=None", "-@"];

/// After these it may have it off, though it answered CRC32C.
const TURNED_OFF: [&str; 4] = [
    "@=CRC32C @=None",
    "@=CRC32C | @=None",
    "@=CRC32C RDMAExtensions=No",
    "@=CRC32C | RDMAExtensions=Yes",
];

/// After these it may refuse 3 KiB of immediate data, and leave them unread.
const LOWERED_LIMITS: [&str; 11] = [
    "FirstBurstLength=04000",
    "FirstBurstLength=2048x",
    "FirstBurstLength=0bCAA=",
    "FirstBurstLength=2048 FirstBurstLength=8192",
    "FirstBurstLength=8192 | MaxBurstLength=2048",
    "FirstBurstLength=2048$",
    "firstburstlength=2048",
    "ImmediateData=Irrelevant",
    "ImmediateData=No ImmediateData=Yes",
    "TargetRecvDataSegmentLength=2048",
    "MaxXmitDataSegmentLength=2048",
];

pub fn cases() -> Vec<Case> {
    let mut cases = Vec::new();
    for (key, digests) in [("HeaderDigest", HEADER), ("DataDigest", DATA)] {
        let other_case = format!("{}=CRC32C", key.to_lowercase());
        for keys in TURNED_ON.map(|keys| keys.replace('@', key)).into_iter().chain([other_case]) {
            cases.push(Case::new(&keys, &keys, move |attempt| unseen_digest(attempt, digests)));
        }
        for keys in TURNED_OFF.map(|keys| keys.replace('@', key)) {
            cases.push(Case::new(&keys, &keys, move |attempt| absent_digest(attempt, digests)));
        }
        cases.push(Case::new(&format!("{key} in Text"), &format!("-{key}"), move |attempt| {
            attempt.send(Pdu::text(&format!("{key}=CRC32C")));
            unseen_digest(attempt, digests);
        }));
    }
    cases.extend(LOWERED_LIMITS.map(|keys| requests::command(keys, keys, 3072, |pdu| pdu)));
    cases
        .into_iter()
        .map(|mut case| {
            case.may_be_refused = true;
            case
        })
        .collect()
}

/// The four bytes that have this digest, by running CRC32C backwards.
fn data_with_digest(digest: &[u8]) -> [u8; 4] {
    let step_back =
        |crc: u32, _| if crc >> 31 == 1 { (crc ^ 0x82f6_3b78) << 1 | 1 } else { crc << 1 };
    let data =
        (!(0..32).fold(!u32::from_le_bytes(digest.try_into().unwrap()), step_back)).to_le_bytes();
    assert_eq!(crc32c::crc32c(&data).to_le_bytes(), digest);
    data
}

/// A sound ping and a sound command with data. A target that expects a digest reads four bytes too many
/// with the ping, takes the rest of the command's header for a NOP-Out, and finds the WRITE next.
fn unseen_digest(attempt: &mut Attempt, digests: (bool, bool)) {
    // The NOP-Out has the command's LUN for its length, and its ExpStatSN for a CmdSN.
    let command = attempt.numbered(attempt.allowed_command(1024)).put(9, &[0]);
    let command = command.set(EXP_STAT_SN, attempt.cmd_sn).with_data(&[0; 1024]);
    let mut nop_out = Pdu::new(NOP_OUT, 0).put(0, &command.header[4..]).encode(digests);
    let mut data = nop_out.split_off(44);
    data.extend(attempt.carried_with(attempt.cmd_sn + 1, digests));
    data.resize(1024, 0);

    let ping = attempt.numbered(Pdu::ping(TAG + 1)).with_data(&[0; 4]);
    let ping_data = match digests {
        HEADER => crc32c::crc32c(&ping.header).to_le_bytes(),
        _ => data_with_digest(&command.header[..4]),
    };
    attempt.send(ping.with_data(&ping_data));
    attempt.write(&command.with_data(&data).encode(NO_DIGESTS));
    attempt.cmd_sn += 1;
}

/// Two pings with digests. A target that expects none has four bytes left after the first, takes them
/// and most of the second header for a ping, and finds the WRITE next.
fn absent_digest(attempt: &mut Attempt, digests: (bool, bool)) {
    attempt.wire.digests = digests;
    let start = [NOP_OUT | IMMEDIATE, FINAL, 0, 0];
    let (data, rest) = if digests == HEADER { (start, 8) } else { (data_with_digest(&start), 4) };
    attempt.send(Pdu::ping(TAG).with_data(&data));
    // The target reads each of these fields as the one after it.
    let second = Pdu::new(NOP_OUT, 0).put(3, &[rest]).set(12, TAG + 1).set(ITT, RESERVED);
    attempt.send(second.set(TTT, attempt.cmd_sn).with_data(&attempt.carried()));
}
