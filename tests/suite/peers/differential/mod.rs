//! Each script runs directly and through switches, against a target of its own each time. The initiator
//! must see the same, and no connection may end that does not end directly.

mod connections;
mod devices;
mod trouble;

use std::any::Any;
use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use super::devices::*;
use super::*;
use crate::rules::rule;
use crate::sites::join;

const TIMEOUTS: &str = "--path-timeout 1s --dead-peer-timeout 3s";
/// Longer than both of them together.
const LONG: Duration = Duration::from_secs(6);
const KEYS: &str = "HeaderDigest=None DataDigest=None InitialR2T=No ImmediateData=Yes \
    FirstBurstLength=262144 MaxBurstLength=1048576 MaxRecvDataSegmentLength=262144";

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
        wait_for("a login", || Host::by_two_rounds(self.portal, request))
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
        let message = |panic: Box<dyn Any + Send>| {
            let text = panic.downcast_ref::<&str>().map(ToString::to_string);
            text.or(panic.downcast_ref::<String>().cloned())
        };
        ways.map(start).map(|thread| thread.join().map_err(message))
    });
    let failed: Vec<_> = ways.iter().zip(&all).filter(|(_, seen)| seen.is_err()).collect();
    assert!(failed.is_empty(), "the script did not finish: {failed:?}");
    let all = all.map(Result::unwrap);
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
