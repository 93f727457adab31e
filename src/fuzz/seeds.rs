//! Good inputs for the fuzzer to start from.

use std::time::SystemTime;

use hex_literal::hex;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::capture::CaptureWriter;
use crate::pdu::{Digests, Direction, Header, Opcode, Pdu, Sn, Stage, Tag, flag};

fn requests() -> Vec<Pdu> {
    let request =
        |opcode, number| Header::new(opcode).with_itt(Tag(number)).with_cmd_sn(Sn(number));
    let command = |number, cdb: &[u8], way| {
        request(Opcode::SCSI_COMMAND, number)
            .with_cdb(cdb)
            .with_flag(way, true)
            .with_expected_length(512)
    };
    vec![
        command(0, &hex!("12 00 00 00 60"), flag::READ).into(),
        Pdu::new(command(1, &hex!("2a 00 00000000 00 0001"), flag::WRITE), vec![1; 100]),
        Pdu::new(request(Opcode::DATA_OUT, 1).with_buffer_offset(100), vec![2; 200]),
        Pdu::new(request(Opcode::TEXT_REQUEST, 2).with_ttt(Tag::RESERVED), &b"SendTargets=\0"[..]),
        request(Opcode::TASK_REQUEST, 3).with_flags(0x81).with_ttt(Tag(1)).into(),
        request(Opcode::NOP_OUT, 4).with_ttt(Tag::RESERVED).into(),
        Header::new(Opcode::SNACK).with_flags(0x81).with_itt(Tag::RESERVED).into(),
        request(Opcode::LOGOUT_REQUEST, 5).into(),
    ]
}

fn conversation() -> Vec<Pdu> {
    let login = |opcode, keys: &'static [u8]| {
        Pdu::new(
            Header::new(opcode).with_stages(Stage::OPERATIONAL, Some(Stage::FULL_FEATURE)),
            keys,
        )
    };
    let mut pdus = vec![
        login(Opcode::LOGIN_REQUEST, b"InitiatorName=i\0TargetName=t\0MaxBurstLength=512\0"),
        login(Opcode::LOGIN_RESPONSE, b"MaxBurstLength=512\0"),
    ];
    pdus.extend(requests());
    pdus.insert(
        3,
        Pdu::new(Header::new(Opcode::DATA_IN).with_flag(flag::STATUS, true), vec![b' '; 36]),
    );
    pdus.insert(5, Header::new(Opcode::R2T).with_itt(Tag(1)).with_desired_length(200).into());
    pdus.insert(
        7,
        Pdu::new(
            Header::new(Opcode::SCSI_RESPONSE).with_itt(Tag(1)).with_scsi_status(2),
            &hex!("0012 7000 05 00000000 0a 00000000 2400 00000000")[..],
        ),
    );
    pdus
}

fn encoded(choice: u8, pdus: Vec<Pdu>) -> Vec<u8> {
    let mut bytes = vec![choice];
    pdus.into_iter().for_each(|pdu| {
        pdu.encode(Digests { header: choice & 1 != 0, data: choice & 2 != 0 }, &mut bytes)
    });
    bytes
}

fn texts(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().to_vec()).collect()
}

pub fn framing() -> Vec<Vec<u8>> {
    [0, 3].map(|choice| encoded(choice, conversation())).into()
}

pub fn session() -> Vec<Vec<u8>> {
    let unpadded = |pdu: Pdu| [&pdu.header().0, pdu.data()].concat();
    (0..4)
        .map(|choice| {
            [choice].into_iter().chain(requests().into_iter().flat_map(unpadded)).collect()
        })
        .collect()
}

pub fn login() -> Vec<Vec<u8>> {
    vec![
        b"\x00InitiatorName=i\0TargetName=t\0AuthMethod=CHAP,None\0\n\x00CHAP_A=7,5\0\n\x81CHAP_N=user\0CHAP_R=0bAQI=\0CHAP_I=1\0CHAP_C=0x0102\0".to_vec(),
        b"\x44InitiatorName=i\0SessionType=Disc\n\x87overy\0HeaderDigest=CRC32C,None\0MaxBurstLength=0x200\0ErrorRecoveryLevel=2\0TargetName=t\0TargetAddress=[::1]:3260,1\0".to_vec(),
    ]
}

pub fn scsi() -> Vec<Vec<u8>> {
    let command = |cdb: &[u8], list: &[u8]| {
        [cdb, &[0; 16][cdb.len()..], &[list.len().try_into().unwrap_or(0)], list].concat()
    };
    let key = hex!("0000000000000001 0000000000000001 00000000 00000000");
    let unit = hex!("e4000000 01030008 3030303030303030 0000000000000000 00000000 00000200");
    let copy = [
        &hex!("00000000 00000000 00000000 00000000")[..2],
        &hex!("0020 00000000 0000001c 00000000"),
        &unit,
        &hex!("02000018 0000 0000 0000 0001 0000000000000000 0000000000000008"),
    ]
    .concat();
    let commands = [
        command(
            &hex!("42 000000000000 0018"),
            &hex!("0016 0010 00000000 0000000000000008 00000008 00000000"),
        ),
        command(&hex!("15 10 0000 10"), &hex!("00000000 0a0a 0400 0000 0000 0000 0000")),
        command(
            &hex!("55 10 0000000000 001c"),
            &hex!("0000000000000000 0812 0400 00000000000000000000000000000000"),
        ),
        [
            command(&hex!("5f 06 00 0000 00000018"), &key),
            command(&hex!("5f 01 05 0000 00000018"), &key),
            command(&hex!("5e 03 0000000000 1000"), &[]),
        ]
        .concat(),
        command(&hex!("83 00 0000000000000000 0000004c"), &copy),
        command(&hex!("9e 12 0000000000000000 00001000"), &[]),
        command(&hex!("a3 0c 81 28 0000 00001000"), &[]),
        command(&hex!("12 01 83 1000"), &[]),
        command(&hex!("1a 00 3f 00 ff"), &[]),
        command(&hex!("93 09 0000000000000000 00000008"), &[]),
    ];
    // The first command of a session meets a unit attention.
    commands.map(|commands| [command(&[0], &[]), commands].concat()).into()
}

pub fn filter() -> Vec<Vec<u8>> {
    texts(&[
        r#"scsi.modifies && !(latency > 1.5ms || scsi.lba in {0..2KiB, 0x9}) and scsi.op == "WRITE*""#,
        "from in {10.0.0.0/8 [::1]:7} or initiator contains 'é\\'' || time > '2026-01-01 00:00:00'",
    ])
}

pub fn capture() -> Vec<Vec<u8>> {
    let (mut monitor, mut records, mut writer) =
        (super::parsers::monitor(), Vec::new(), CaptureWriter::new());
    std::sync::Arc::make_mut(&mut monitor.labels).from.set_port(4000);
    conversation()
        .iter()
        .for_each(|pdu| monitor.see(Direction::of(pdu.opcode()), pdu, SystemTime::UNIX_EPOCH));
    monitor.take_records(&mut records);
    records.iter().for_each(|record| writer.write(record));
    vec![writer.bytes().clone()]
}

pub fn greeting() -> Vec<Vec<u8>> {
    let json = br#"{"from":"[::1]:4000","path":["a"],"trail":"0123abcd","origin":{"switch":"a","ticket":1,"live":[1]}}"#;
    vec![
        [&[0, json.len().try_into().unwrap_or(0)], &json[..]].concat(),
        b"PROXY TCP6 2001:db8::7 ::1 4000 3260\r\n".to_vec(),
        hex!("0d0a0d0a000d0a515549540a 21 11 0010 c0000207 7f000001 0fa0 0cbc 04000100").to_vec(),
    ]
}

pub fn table() -> Vec<Vec<u8>> {
    texts(&[include_str!("../../tests/fixtures/0.1.0/table.toml")])
}

/// Scripts long enough to make every choice of a run.
pub fn relay() -> Vec<Vec<u8>> {
    let script = |seed| Xoshiro256PlusPlus::seed_from_u64(seed).random_iter().take(2048).collect();
    (0..16).map(script).collect()
}
