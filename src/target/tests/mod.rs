//! Sessions on a fake clock, over a disk that the test controls.

mod neighbours;

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::pin::pin;
use std::task::{Context, Waker};

use super::connection::ConnectionId;
use super::*;
use crate::disk::testing::ScriptedMedium;
use crate::login::testing::nulled;
use crate::pdu::{Header, Opcode, Pdu, RejectReason, Tag, TaskFunction, TaskResponse, flag};
use crate::scsi::{Lun, Sense, Status};

const READ: [u8; 10] = [0x28, 0, 0, 0, 0, 0, 0, 0, 1, 0];
const WRITE: [u8; 10] = [0x2a, 0, 0, 0, 0, 0, 0, 0, 1, 0];
const WRITE_FUA: [u8; 10] = [0x2a, 0x08, 0, 0, 0, 0, 0, 0, 1, 0];
const WRITE_ELSEWHERE: [u8; 10] = [0x2a, 0, 0, 0, 0, 9, 0, 0, 1, 0];
const FLUSH: [u8; 10] = [0x35, 0, 0, 0, 0, 0, 0, 0, 0, 0];
const SETTINGS: Settings = Settings {
    queue_depth: 8,
    ping_interval: Duration::from_secs(15),
    ping_timeout: None,
    text_timeout: Duration::from_secs(30),
    esxi_aborts: false,
};

fn target() -> (Arc<Target>, Arc<ScriptedMedium>) {
    let (target, (unit, medium)) =
        (Target::new(IscsiName::new("t").unwrap()), ScriptedMedium::unit());
    target.device.set_units([(Lun(0), unit)].into());
    (target, medium)
}

fn identity(name: &str) -> Identity {
    Identity {
        initiator: IscsiName::new(name).unwrap(),
        target: None,
        isid: Isid::default(),
        tsih: 0,
        cid: 0,
    }
}

fn admitted(identity: &Identity, settings: Settings) -> Admitted<'_> {
    Admitted {
        identity,
        account: None,
        agreed: Parameters::default(),
        settings,
        cmd_sn: Sn(u32::MAX - 2),
        stat_sn: Sn(0),
    }
}

struct Host {
    session: Arc<Mutex<Session>>,
    connection: ConnectionId,
    now: Instant,
    cmd_sn: Sn,
    received: VecDeque<Pdu>,
    closed: Option<&'static str>,
}

impl Host {
    fn new(target: &Target, name: &str, settings: Settings) -> Self {
        let (identity, now) = (identity(name), Instant::now());
        let login = admitted(&identity, settings);
        let (_, session, _) = target.reinstate(&login).unwrap();
        let connection = session.lock().connect(&login, now).unwrap();
        let mut host = Self {
            session,
            connection,
            now,
            cmd_sn: login.cmd_sn,
            received: VecDeque::new(),
            closed: None,
        };
        assert_eq!(host.run([0; 10]), check(Sense::RESET));
        host
    }

    /// The task tag is the CmdSN's low bits.
    fn send(&mut self, header: Header, data: &[u8]) -> Tag {
        let cmd_sn = self.cmd_sn.take();
        let pdu =
            Pdu::new(header.with_itt(Tag(cmd_sn.0 & 0xff)).with_cmd_sn(cmd_sn), data.to_vec());
        self.session.lock().handle(self.connection, pdu, self.now);
        self.poll();
        Tag(cmd_sn.0 & 0xff)
    }

    fn command(&mut self, cdb: [u8; 10], data: &[u8]) -> Tag {
        let header = Header::new(Opcode::SCSI_COMMAND)
            .with_cdb(&cdb)
            .with_expected_length(u32::from(cdb[8]) * 512);
        self.send(
            header.with_flag(flag::READ, cdb[0] == 0x28).with_flag(flag::WRITE, cdb[0] == 0x2a),
            data,
        )
    }

    /// Sends a command with all of its data.
    fn give(&mut self, cdb: &[u8], data: &[u8]) -> Tag {
        let header = Header::new(Opcode::SCSI_COMMAND).with_cdb(cdb).with_flag(flag::WRITE, true);
        self.send(header.with_expected_length(data.len().try_into().unwrap()), data)
    }

    fn turn_cache_off(&mut self) {
        self.give(&[0x15, 0x10, 0, 0, 24], &[&[0, 0, 0, 0, 0x08, 18][..], &[0; 18]].concat());
    }

    fn manage(&mut self, function: TaskFunction, task: Tag) {
        self.send(
            Header::new(Opcode::TASK_REQUEST).with_flags(flag::FINAL | function.0).with_ttt(task),
            &[],
        );
    }

    fn poll(&mut self) {
        self.closed = self.session.lock().transmit(
            self.connection,
            Waker::noop(),
            self.now,
            &mut self.received,
        );
    }

    fn wait(&mut self, time: Duration) {
        self.now += time;
        self.session.lock().handle_timeout(self.connection, self.now);
        self.poll();
    }

    #[track_caller]
    fn receive(&mut self) -> Pdu {
        let give_up = Instant::now() + Duration::from_secs(30);
        while self.received.is_empty() && Instant::now() < give_up {
            std::thread::yield_now();
            self.poll();
        }
        self.received.pop_front().expect("a PDU")
    }

    /// A ping is answered, and nothing comes before its answer.
    #[track_caller]
    fn expect_nothing(&mut self) {
        self.send(Header::new(Opcode::NOP_OUT).with_ttt(Tag::RESERVED), &[]);
        assert_eq!(self.receive().opcode(), Opcode::NOP_IN);
    }

    #[track_caller]
    fn outcome(&mut self) -> (Status, Option<Sense>) {
        let pdu = self.receive();
        assert!(pdu.header().has_scsi_status(), "{pdu:?}");
        (Status(pdu.header().scsi_status()), pdu.data().get(2..).and_then(Sense::parse))
    }

    #[track_caller]
    fn run(&mut self, cdb: [u8; 10]) -> (Status, Option<Sense>) {
        self.command(cdb, if cdb[0] == 0x2a { &[1; 512] } else { &[] });
        self.outcome()
    }
}

const GOOD: (Status, Option<Sense>) = (Status::GOOD, None);

fn check(sense: Sense) -> (Status, Option<Sense>) {
    (Status::CHECK_CONDITION, Some(sense))
}

#[test]
fn good_follows_the_write_and_for_fua_or_a_flush_the_sync() {
    let (target, disk) = target();
    let mut host = Host::new(&target, "a", SETTINGS);
    for (cdb, last_step, steps) in [
        (WRITE, "write", &["write"][..]),
        (WRITE_FUA, "sync", &["write", "sync"]),
        (FLUSH, "sync", &["sync"]),
    ] {
        disk.direct(|script| script.stalled = Some(last_step));
        host.command(cdb, if cdb == FLUSH { &[] } else { &[1; 512] });
        disk.wait_until_stalled(1);
        host.expect_nothing();
        disk.direct(|script| script.stalled = None);
        assert_eq!(host.outcome(), GOOD);
        assert_eq!(disk.direct(|script| std::mem::take(&mut script.log)), steps);
    }
}

#[test]
fn a_flush_does_not_ride_on_a_sync_that_began_before_its_write() {
    let (target, disk) = target();
    let mut host = Host::new(&target, "a", SETTINGS);
    disk.direct(|script| script.stalled = Some("sync"));
    host.command(FLUSH, &[]);
    disk.wait_until_stalled(1);
    assert_eq!(host.run(WRITE), GOOD);
    host.command(FLUSH, &[]);
    disk.direct(|script| script.stalled = None);
    assert_eq!([host.outcome(), host.outcome()], [GOOD; 2]);
    assert_eq!(disk.direct(|script| script.log.clone()), ["write", "sync", "sync"]);
}

#[test]
fn no_good_flush_follows_a_failed_one() {
    let (target, disk) = target();
    let (mut host, mut other) =
        (Host::new(&target, "a", SETTINGS), Host::new(&target, "b", SETTINGS));
    disk.direct(|script| script.failing = Some(("sync", ErrorKind::Other)));
    assert_eq!(
        [host.run(FLUSH), host.run(FLUSH), other.run(FLUSH), other.run(WRITE_FUA)],
        [check(Sense::WRITE_ERROR); 4]
    );
    assert_eq!(host.run(READ), GOOD);
}

#[test]
fn each_error_has_its_status_and_the_session_lives_on() {
    let (target, disk) = target();
    let mut host = Host::new(&target, "a", SETTINGS);
    for (cdb, failure, expected) in [
        (WRITE, ("write", ErrorKind::StorageFull), check(Sense::SPACE_ALLOCATION_FAILED)),
        (WRITE, ("write", ErrorKind::OutOfMemory), (Status::BUSY, None)),
        (WRITE, ("write", ErrorKind::Other), check(Sense::WRITE_ERROR)),
        (READ, ("read", ErrorKind::Other), check(Sense::READ_ERROR)),
    ] {
        disk.direct(|script| script.failing = Some(failure));
        assert_eq!([host.run(cdb), host.run(cdb)], [expected, GOOD]);
    }
}

#[test]
fn only_overlapping_commands_wait_for_a_write_that_lacks_its_data() {
    let (target, _disk) = target();
    let (mut host, mut other) =
        (Host::new(&target, "a", SETTINGS), Host::new(&target, "b", SETTINGS));
    host.command(WRITE, &[]);
    let r2t = *host.receive().header();
    host.command(READ, &[]);
    assert_eq!([host.run(WRITE_ELSEWHERE), other.run(READ)], [GOOD; 2]);
    host.expect_nothing();
    for pdu in Pdu::data_out(&r2t, &vec![7; 512].into(), 512).unwrap() {
        host.session.lock().handle(host.connection, pdu, host.now);
    }
    assert_eq!(host.outcome(), GOOD);
    assert_eq!(host.receive().data(), [7; 512]);
}

#[test]
fn an_abort_waits_for_a_running_write_but_not_for_a_read() {
    let (target, disk) = target();
    let mut host = Host::new(&target, "a", SETTINGS);
    disk.direct(|script| script.stalled = Some("write"));
    let write = host.command(WRITE, &[1; 512]);
    disk.wait_until_stalled(1);
    host.manage(TaskFunction::ABORT_TASK, write);
    host.wait(Duration::from_secs(10));
    host.expect_nothing();
    disk.direct(|script| script.stalled = Some("read"));
    assert_eq!(host.receive().opcode(), Opcode::TASK_RESPONSE);

    let read = host.command(READ, &[]);
    host.manage(TaskFunction::ABORT_TASK, read);
    assert_eq!(host.receive().header().task_response(), TaskResponse::COMPLETE);
    disk.direct(|script| script.stalled = None);
    assert_eq!(host.run(WRITE), GOOD);
}

#[test]
fn a_missing_task_gets_the_rfcs_answer_unless_the_target_is_for_esxi() {
    for (esxi_aborts, expected) in
        [(false, TaskResponse::NO_SUCH_TASK), (true, TaskResponse::COMPLETE)]
    {
        let mut host = Host::new(&target().0, "a", Settings { esxi_aborts, ..SETTINGS });
        host.manage(TaskFunction::ABORT_TASK, Tag(0x999));
        assert_eq!(host.receive().header().task_response(), expected);
    }
}

#[test]
fn a_reset_aborts_everyones_commands_and_gives_up_on_missing_data() {
    let (target, disk) = target();
    let (mut host, mut other) =
        (Host::new(&target, "a", SETTINGS), Host::new(&target, "b", SETTINGS));
    other.command(WRITE, &[]);
    let r2t = *other.receive().header();
    host.command(WRITE, &[]);
    assert_eq!(host.receive().opcode(), Opcode::R2T);
    host.manage(TaskFunction::LOGICAL_UNIT_RESET, Tag::RESERVED);
    host.expect_nothing();
    host.wait(Duration::from_secs(3));
    assert_eq!(host.receive().opcode(), Opcode::TASK_RESPONSE);

    for pdu in Pdu::data_out(&r2t, &vec![7; 512].into(), 512).unwrap() {
        other.session.lock().handle(other.connection, pdu, other.now);
    }
    assert_eq!(other.outcome(), (Status::TASK_ABORTED, None));
    assert_eq!([other.run(FLUSH), other.run(FLUSH)], [check(Sense::UNIT_RESET), GOOD]);
    assert_eq!(disk.direct(|script| script.log.clone()), ["sync"]);
}

#[tokio::test]
async fn reinstatement_waits_for_the_old_write_and_drops_those_behind_it() {
    let (target, disk) = target();
    let mut old = Host::new(&target, "a", SETTINGS);
    disk.direct(|script| script.stalled = Some("write"));
    old.command(WRITE, &[1; 512]);
    old.command(WRITE, &[2; 512]);
    disk.wait_until_stalled(1);
    old.session.lock().disconnect(old.connection);
    drop(old);

    let identity = identity("A");
    let mut login = pin!(target.connect(admitted(&identity, SETTINGS)));
    assert!(login.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    disk.direct(|script| script.stalled = None);
    assert!(login.await.is_ok());
    assert_eq!(disk.direct(|script| script.log.clone()), ["write"]);
}

#[test]
fn the_window_closes_at_the_queue_depth_and_opens_again() {
    let (target, disk) = target();
    let mut host = Host::new(&target, "a", SETTINGS);
    disk.direct(|script| script.stalled = Some("read"));
    for _ in 0..=SETTINGS.queue_depth {
        host.command(READ, &[]);
    }
    disk.wait_until_stalled(8);
    disk.direct(|script| script.stalled = None);
    assert_eq!([(); 8].map(|()| host.outcome()), [GOOD; 8]);
    let announced = *host.receive().header();
    assert_eq!(
        (announced.opcode(), announced.exp_cmd_sn()),
        (Opcode::NOP_IN, host.cmd_sn.minus(1))
    );
    assert_eq!(announced.max_cmd_sn().since(announced.exp_cmd_sn()), 7);
}

#[test]
fn an_unanswered_ping_ends_a_session_only_if_configured() {
    for ping_timeout in [None, Some(Duration::from_secs(5))] {
        let mut host = Host::new(&target().0, "a", Settings { ping_timeout, ..SETTINGS });
        host.wait(Duration::from_secs(14));
        assert!(host.received.is_empty());
        host.wait(Duration::from_secs(1));
        assert_ne!(host.receive().header().ttt(), Tag::RESERVED);
        host.wait(Duration::from_secs(3600));
        assert_eq!(host.closed.is_some(), ping_timeout.is_some());
    }
}

#[test]
fn a_stalled_negotiation_is_forgotten() {
    let mut host = Host::new(&target().0, "a", SETTINGS);
    let text = Header::new(Opcode::TEXT_REQUEST).with_flags(0).with_ttt(Tag::RESERVED);
    host.send(text, &nulled("MaxRecvDataSegmentLength=512"));
    let response = *host.receive().header();
    let last = Header::new(Opcode::TEXT_REQUEST)
        .with_itt(response.itt())
        .with_ttt(response.ttt())
        .with_cmd_sn(host.cmd_sn);
    host.session.lock().handle(host.connection, last.into(), host.now + SETTINGS.text_timeout);
    assert_eq!(host.receive().header().reject_reason(), RejectReason::INVALID_FIELD);
    assert_eq!(host.session.lock().connections[0].segment, 8192);
}

#[test]
fn a_write_behind_a_mode_select_obeys_the_new_cache_setting() {
    let (target, disk) = target();
    let mut host = Host::new(&target, "a", SETTINGS);
    disk.direct(|script| script.stalled = Some("sync"));
    host.turn_cache_off();
    host.command(WRITE, &[1; 512]);
    disk.direct(|script| script.stalled = None);
    assert_eq!([host.outcome(), host.outcome()], [GOOD; 2]);
    assert_eq!(disk.direct(|script| script.log.clone()), ["sync", "write", "sync"]);
}

#[test]
fn a_host_that_believes_the_cache_off_keeps_durable_writes_after_a_reset() {
    let (target, disk) = target();
    let (mut host, mut other) =
        (Host::new(&target, "a", SETTINGS), Host::new(&target, "b", SETTINGS));
    host.turn_cache_off();
    assert_eq!(host.outcome(), GOOD);
    host.manage(TaskFunction::LOGICAL_UNIT_RESET, Tag::RESERVED);
    assert_eq!(host.receive().opcode(), Opcode::TASK_RESPONSE);
    for (host, steps) in [(&mut host, &["write", "sync"][..]), (&mut other, &["write"])] {
        while host.run([0; 10]) != GOOD {}
        disk.direct(|script| script.log.clear());
        assert_eq!(host.run(WRITE), GOOD);
        assert_eq!(disk.direct(|script| script.log.clone()), steps);
    }
}
