//! The targets that need no disk.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::SystemTime;

use bytes::BytesMut;
use futures_util::FutureExt;

use crate::capture;
use crate::filter::Filter;
use crate::initiator::parse_listing;
use crate::login::chap::{Account, Accounts, Authenticator, Secret};
use crate::login::{Identity, Joiner, Key, Kind, Offer, Requester, Responder, Wishes};
use crate::monitor::ConnectionMonitor;
use crate::net::{proxy, trunk};
use crate::pdu::{Digests, Direction, Framer, Header, IscsiName, Opcode, Pdu, Stage};
use crate::printable::is_hidden;
use crate::table::file;
use crate::trace::{Format, Labels, Record};

pub fn monitor() -> ConnectionMonitor {
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, 3260));
    ConnectionMonitor::of_capture(Labels::unnamed(1, address, address))
}

/// Whatever the wire said, a record is one line that a terminal only shows.
fn check_lines(record: &Record) -> bool {
    for format in [Format::Text, Format::Detailed] {
        let mut line = Vec::new();
        format.write_line(record, &mut line);
        assert!(
            line.pop() == Some(b'\n')
                && str::from_utf8(&line).is_ok_and(|line| !line.contains(is_hidden))
        );
    }
    true
}

/// The first byte chooses the digests. Each PDU must leave as it came, and is dissected and judged.
pub fn framing(input: &[u8]) {
    let Some((choice, stream)) = input.split_first() else { return };
    let digests = Digests { header: choice & 1 != 0, data: choice & 2 != 0 };
    let (mut buffer, mut sent, mut monitor, mut records) =
        (BytesMut::from(stream), Vec::new(), monitor(), Vec::new());
    while let Ok(Some(pdu)) =
        (Framer { digests, ..Framer::default() }).next(&mut buffer, |_, _| false)
    {
        monitor.see(Direction::of(pdu.opcode()), &pdu, SystemTime::UNIX_EPOCH);
        pdu.encode(digests, &mut sent);
    }
    assert_eq!([&sent, &buffer[..]].concat(), stream);
    monitor.take_records(&mut records);
    assert!(records.iter().all(check_lines));
}

/// Messages between newlines, each a flags byte and text, for both sides of a login.
pub fn login(input: &[u8]) {
    let account =
        Account { user: "user".to_owned(), secret: Secret("not in any input".to_owned()) };
    let accounts = Accounts { initiator: account, target: None };
    let mut responders = [Vec::new(), vec![accounts.clone()]].map(|accounts| {
        Some(Responder::new(
            Kind::Leading,
            Wishes::fast(),
            Authenticator::demanding(accounts),
            Vec::new(),
        ))
    });
    let name = IscsiName::new("iqn.a").expect("a name");
    let (mut requester, mut joiner) = (
        Requester::new(Offer { accounts: Some(accounts), ..Offer::new(name, None) }),
        Joiner::default(),
    );
    for (flags, text) in input.split(|byte| *byte == b'\n').filter_map(<[u8]>::split_first) {
        let Ok(Some(message)) = joiner
            .add(Pdu::new(Header::new(Opcode::LOGIN_REQUEST).with_flags(*flags), text.to_vec()))
        else {
            continue;
        };
        let _ =
            (Identity::of_first_request(&message), requester.next(&message), parse_listing(text));
        responders.iter_mut().for_each(|responder| {
            drop(responder.take_if(|responder| responder.respond(&message).is_err()))
        });
        let [open, guarded] = &responders;
        assert!(
            !guarded.as_ref().is_some_and(Responder::is_complete),
            "a login passed without the secret"
        );
        assert!(open.iter().all(|open| open.agreed[Key::ErrorRecoveryLevel] < 2));
        if message.header().transit() == Some(Stage::FULL_FEATURE) {
            return;
        }
    }
}

pub fn filter(input: &[u8]) {
    let (text, mut monitor, mut records) = (String::from_utf8_lossy(input), monitor(), Vec::new());
    monitor.see(
        Direction::ToTarget,
        &Header::new(Opcode::SCSI_COMMAND).with_cdb(&[0x2a]).into(),
        SystemTime::UNIX_EPOCH,
    );
    monitor.take_records(&mut records);
    match text.parse::<Filter>() {
        // It is stored as it is shown.
        Ok(filter) => assert_eq!(
            filter.to_string().parse().map(|again: Filter| again.matches(&records[0].view())),
            Ok(filter.matches(&records[0].view()))
        ),
        Err(error) => assert!(error.column <= text.chars().count() + 1),
    }
}

pub fn capture(input: &[u8]) {
    let _ = capture::dissect(
        vec![capture::CaptureFile::of_bytes(input)],
        crate::trace::Intake::Observed,
        |found| match found {
            capture::Found::Record(record) => check_lines(record),
            _ => true,
        },
    );
}

/// What comes before the first PDU.
pub fn greeting(input: &[u8]) {
    assert!(proxy::read_client(&mut &*input).now_or_never().is_some());
    if let Some(Ok(introduction)) = trunk::Introduction::read(&mut &*input).now_or_never() {
        let again =
            serde_json::to_vec(&introduction).and_then(|json| serde_json::from_slice(&json));
        assert_eq!(again.ok(), Some(introduction));
    }
}

/// What is accepted must come back the same from a file and from the store.
pub fn table(input: &[u8]) {
    if let Ok(table) = file::parse(input) {
        let stored = crate::table::from_json(&serde_json::to_vec(&table).expect("JSON"));
        assert_eq!(
            (file::parse(file::render(&table).as_bytes()).ok(), stored),
            (Some(table.clone()), Ok(table))
        );
    }
}
