//! Each script runs directly and through switches, against a target of its own each time. The initiator
//! must see the same, and no connection may end that does not end directly.

mod connections;
mod devices;
mod trouble;

use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use super::*;
use crate::rules::rule;
use crate::sites::join;

const TIMEOUTS: &str = "--path-timeout 1s --dead-peer-timeout 3s";
/// Longer than both of them together.
const LONG: Duration = Duration::from_secs(6);
const KEYS: &str = "HeaderDigest=None DataDigest=None InitialR2T=No ImmediateData=Yes \
    FirstBurstLength=262144 MaxBurstLength=1048576 MaxRecvDataSegmentLength=262144";

const DISK_LUN: u8 = 1;
const TAPE_LUN: u8 = 2;
const DVD_LUN: u8 = 3;

#[derive(Clone, Copy, Debug)]
enum Way {
    Direct,
    OneSwitch,
    /// With a policy that refuses nothing in the scripts, so that every request is examined.
    Guarded,
    Trunk,
}

impl Way {
    /// The first of these switches is the initiator's.
    fn switches(self, target: SocketAddr) -> Vec<Switch> {
        let last = || Switch::start(&format!("--name last {TIMEOUTS} --upstream {target}"));
        match self {
            Self::Direct => vec![],
            Self::OneSwitch => vec![last()],
            Self::Guarded => {
                let switch = last();
                switch.apply(&rule("scsi.op == \"WRITE SAME(10)\"", "deny", "")).ok();
                vec![switch]
            }
            Self::Trunk => {
                let (first, last) = (Switch::start(&format!("--name first {TIMEOUTS}")), last());
                join(&first, &last);
                first.cli(&format!("route add r --via {} --trunk last", last.portal())).ok();
                vec![first, last]
            }
        }
    }
}

/// What a script works with, and what it has seen.
struct Run<'a> {
    portal: SocketAddr,
    target: &'a Process,
    seen: Vec<String>,
}

impl Run<'_> {
    /// Like any initiator, it tries again while the target is said to be unavailable.
    fn log_in_by(&self, request: &Pdu) -> Host {
        wait_for("a login", || {
            let mut wire = Wire::connect(self.portal);
            let mut login = wire.ask(request);
            // tgt takes a second round to declare its segment length.
            if login.login_status() == 0 && login.flags() != TO_FULL_FEATURE {
                let last =
                    wire.ask(&request.clone().keys("").set(EXP_STAT_SN, login.get(STAT_SN) + 1));
                login = last.clone().with_data(&[login.data, last.data].concat());
            }
            (login.login_status() != 0x0301).then(|| {
                assert_eq!((login.login_status(), login.flags()), (0, TO_FULL_FEATURE));
                Host::after(wire, request, login)
            })
        })
    }

    fn log_in(&mut self, name: &str, lun: u8, keys: &str) -> Host {
        let keys = format!("InitiatorName={HOST}-{name} TargetName={DISK} {keys}");
        let mut host = self.log_in_by(&Pdu::login(TO_FULL_FEATURE, &keys));
        host.lun = lun;
        for _ in 0..2 {
            self.get(&mut host, "00", 0);
        }
        host
    }

    fn note(&mut self, what: &str, done: &Done) {
        let Done { outcome, residual, sense, data, .. } = done;
        let (sense, len, digest) = (hex::encode(sense), data.len(), crc32c::crc32c(data));
        self.seen.push(format!(
            "{what}: {outcome} [{sense}], residual {residual}, {len} bytes {digest:08x}"
        ));
    }

    fn get(&mut self, host: &mut Host, cdb: &str, len: usize) -> Done {
        let done = host.get(cdb, len);
        self.note(cdb, &done);
        done
    }

    fn put(&mut self, host: &mut Host, cdb: &str, data: &[u8]) -> Done {
        host.submit(cdb, data, 0);
        let done = host.finish();
        self.note(cdb, &done);
        done
    }

    /// Waits for commands that must succeed, and may end in any order.
    fn finish(&mut self, host: &mut Host, count: usize) {
        let mut all: Vec<_> = (0..count).map(|_| host.finish()).collect();
        all.sort_by_key(|done| done.itt);
        for done in all {
            self.note(&format!("task {}", done.itt), &done);
            done.good();
        }
    }

    /// For requests other than commands. Returns the response code.
    fn ask(&mut self, host: &mut Host, request: Pdu) -> u8 {
        let (what, answer) = (hex::encode(&request.header[..2]), host.ask(request));
        let (start, data) = (hex::encode(&answer.header[..4]), hex::encode(&answer.data));
        self.seen.push(format!("{what}: {start} for {}, [{data}]", answer.get(ITT)));
        answer.header[2]
    }

    fn log_out(&mut self, mut host: Host) {
        self.ask(&mut host, Pdu::ping(0x9000).with_data(b"still there?"));
        assert_eq!(self.ask(&mut host, Pdu::new(LOGOUT | IMMEDIATE, FINAL).set(ITT, 0x9001)), 0);
    }

    /// Stops the target for `LONG`, and does `meanwhile`, which may block until it goes on.
    fn pause(&self, meanwhile: impl FnOnce()) {
        let target = self.target;
        target.signal(Signal::STOP);
        thread::scope(|scope| {
            scope.spawn(|| {
                thread::sleep(LONG);
                target.signal(Signal::CONT);
            });
            meanwhile();
        });
    }
}

fn task(function: u8, lun: u8, tag: u32) -> Pdu {
    let request = Pdu::new(TASK | IMMEDIATE, FINAL | function).put(9, &[lun]).set(ITT, 0x9002);
    // A command's tag is its CmdSN.
    request.set(TTT, tag).set(32, if tag == RESERVED { 0 } else { tag })
}

/// The same bytes in every run.
fn pattern(salt: usize, len: usize) -> Vec<u8> {
    let period: Vec<_> = (0..4099).map(|at| (at * at / 7 + salt) as u8).collect();
    period.repeat(len.div_ceil(period.len()))[..len].to_vec()
}

const DVD_BLOCKS: usize = 500;

fn tgt_with_three_devices() -> Tgt {
    // tgt answers some reads of a tape with memory that it never filled. This has glibc fill it.
    let mut tgtd = Command::new("tgtd");
    tgtd.env("MALLOC_PERTURB_", "165");
    let tgt = Tgt::start_by(tgtd, unused_address(), DISK, 64 << 20);
    let [tape, dvd] =
        ["tape", "dvd"].map(|kind| tgt.image.with_extension(kind).display().to_string());
    let new = "tgtimg --op new --device-type";
    run(&format!(
        "{new} tape --barcode T1 --size 16 --type data --thin-provisioning --file {tape}"
    ))
    .ok();
    run(&format!("{new} cd --type dvd+r --file {dvd}")).ok();
    // tgt takes an image with content for a finished disc.
    std::fs::write(&dvd, pattern(0, DVD_BLOCKS * 2048)).unwrap();
    let unit = "--op new --mode logicalunit --tid 1";
    tgt.admin(&format!("{unit} --lun {TAPE_LUN} --device-type tape --bstype ssc -b {tape}"));
    tgt.admin(&format!("{unit} --lun {DVD_LUN} --device-type cd -b {dvd}"));
    for setting in [
        "InitialR2T -v No",
        "FirstBurstLength -v 262144",
        "MaxBurstLength -v 1048576",
        "MaxRecvDataSegmentLength -v 262144",
        "MaxXmitDataSegmentLength -v 262144",
        "HeaderDigest -v CRC32C,None",
        "DataDigest -v CRC32C,None",
    ] {
        tgt.admin(&format!("--op update --mode target --tid 1 -n {setting}"));
    }
    tgt
}

type Script = fn(&mut Run);

fn play(way: Way, target: &Process, portal: SocketAddr, script: Script) -> Vec<String> {
    let switches = way.switches(portal);
    let mut run =
        Run { portal: switches.first().map_or(portal, Switch::portal), target, seen: vec![] };
    script(&mut run);
    run.seen
}

fn compare(seen_by: impl Fn(Way) -> Vec<String> + Sync) {
    let ways = [Way::Direct, Way::OneSwitch, Way::Guarded, Way::Trunk];
    let all = thread::scope(|scope| {
        let start = |way| {
            let (named, seen_by) = (thread::Builder::new().name(format!("{way:?}")), &seen_by);
            named.spawn_scoped(scope, move || seen_by(way)).unwrap()
        };
        ways.map(start).map(|thread| thread.join().ok())
    });
    let failed: Vec<_> =
        ways.iter().zip(&all).filter(|(_, seen)| seen.is_none()).map(|(way, _)| way).collect();
    assert!(failed.is_empty(), "the script did not finish: {failed:?}");
    let all = all.map(Option::unwrap);
    for (way, seen) in ways.iter().zip(&all).skip(1) {
        for (step, (relayed, direct)) in seen.iter().zip(&all[0]).enumerate() {
            assert_eq!(relayed, direct, "step {step}, {way:?} against direct");
        }
        assert_eq!(seen.len(), all[0].len(), "{way:?}");
    }
}

fn compare_on_tgt(script: Script) {
    compare(|way| {
        let tgt = tgt_with_three_devices();
        play(way, &tgt.process, tgt.portal, script)
    });
}
