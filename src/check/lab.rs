//! The target under test: logging in to it, and running one case against it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::connection::Station;
use super::{Case, Needs, Report, Step, Stop, TargetUrl, Verdict, fail};
use crate::login::Offer;
use crate::login::chap::{Account, Accounts};
use crate::net::HostPort;
use crate::pdu::{IscsiName, text};
use crate::scsi::number;

/// What a case offers unless it says otherwise.
const USUAL_KEYS: &str = "HeaderDigest=None,CRC32C DataDigest=None,CRC32C MaxRecvDataSegmentLength=65536 \
    DefaultTime2Wait=0 DefaultTime2Retain=0 ErrorRecoveryLevel=0";
const USUAL_SESSION_KEYS: &str = "ImmediateData=Yes InitialR2T=Yes MaxBurstLength=262144 FirstBurstLength=65536 \
    MaxOutstandingR2T=1 MaxConnections=1 DataPDUInOrder=Yes DataSequenceInOrder=Yes";
/// Cases use this much at the start of the disk.
const SPACE_NEEDED: u64 = 1 << 20;
const PDUS_SHOWN: usize = 14;

/// Which target to test, what the cases may do to it, and how long they wait.
pub struct Options {
    pub url: TargetUrl,
    pub initiator: IscsiName,
    /// The account with which the target must prove itself.
    pub target_account: Option<Account>,
    pub allow_writes: bool,
    pub slow: bool,
    /// How long a PDU that is due may take, and how long to listen for one that must not come.
    pub timeout: Duration,
    pub quiet: Duration,
    /// The longest that a slow case waits on the target's timers.
    pub slow_wait: Duration,
}

/// The first login failed, or the LUN does not suit the cases.
#[derive(Debug, thiserror::Error)]
#[error("cannot test {address}: {}", stop.describe())]
pub struct Untestable {
    address: HostPort,
    stop: Stop,
}

/// The target under test. [`Lab::open`] checks it once, and each case then logs in through it.
pub struct Lab {
    pub options: Options,
    /// The LUN's block size, which the sizes in the cases scale with.
    pub block: u32,
    transcript: RefCell<VecDeque<String>>,
    /// Whether this case has seen a connection fail, so that the target may be dead.
    pub(super) saw_trouble: Cell<bool>,
    /// The case after which the target stopped answering.
    died_in: Cell<Option<&'static str>>,
}

impl Stop {
    fn describe(&self) -> String {
        match self {
            Self::Fail { expected, got } => format!("expected {expected}; got {got}"),
            Self::Unsupported(why) => why.clone(),
            Self::Ended { expected, how } => format!("expected {expected}; the target {how}"),
            Self::Silent { expected } => {
                format!("expected {expected}; nothing came before the time-out")
            }
        }
    }
}

impl Lab {
    /// Logs in once, to learn that the LUN is a disk and what its blocks are.
    pub fn open(options: Options) -> Result<Self, Untestable> {
        let mut lab = Self {
            options,
            block: 512,
            transcript: RefCell::default(),
            saw_trouble: false.into(),
            died_in: None.into(),
        };
        let capacity = || {
            let data = lab.normal("")?.capacity()?;
            let (last, block) =
                (number(&data, 0, 4).unwrap_or(0), number(&data, 4, 4).unwrap_or(0));
            match u32::try_from(block) {
                Ok(size @ (512 | 1024 | 2048 | 4096)) if (last + 1) * block >= SPACE_NEEDED => {
                    Ok(size)
                }
                _ => fail(
                    "a disk of 1 MiB or more, in blocks of 512 to 4096 bytes",
                    format_args!("{} blocks of {block}", last + 1),
                ),
            }
        };
        lab.block = capacity()
            .map_err(|stop| Untestable { address: lab.options.url.address.clone(), stop })?;
        Ok(lab)
    }

    pub(super) fn note(&self, line: String) {
        let mut transcript = self.transcript.borrow_mut();
        if transcript.len() == PDUS_SHOWN {
            transcript.pop_front();
        }
        transcript.push_back(line);
    }

    /// `keys` replace the usual ones. One with an empty value is left out.
    fn log_in(&self, target: Option<IscsiName>, keys: &str) -> Step<Station<'_>> {
        let session_keys = if target.is_some() { USUAL_SESSION_KEYS } else { "" };
        let mut offer = Offer::new(self.options.initiator.clone(), target)
            .with_keys(USUAL_KEYS)
            .with_keys(session_keys)
            .with_keys(keys);
        let left_out: Vec<_> =
            keys.split_whitespace().filter_map(|pair| pair.strip_suffix('=')).collect();
        offer.keys = text::without(&offer.keys, &left_out);
        let target =
            self.options.target_account.clone().filter(|_| offer.identity.target.is_some());
        offer.accounts =
            self.options.url.account.clone().map(|initiator| Accounts { initiator, target });
        // The login must succeed, even in a case that later allows the target to close the
        // connection.
        Station::log_in(self, offer).or_else(|stop| match stop {
            Stop::Ended { expected, how } => fail(expected, format_args!("none: the target {how}")),
            other => Err(other),
        })
    }

    pub fn discovery(&self) -> Step<Station<'_>> {
        self.log_in(None, "")
    }

    pub fn normal(&self, keys: &str) -> Step<Station<'_>> {
        self.log_in(Some(self.options.url.target.clone()), keys)
    }

    /// A normal session after INQUIRY, TEST UNIT READY and READ CAPACITY, as most cases begin.
    pub fn ready(&self, keys: &str) -> Step<Station<'_>> {
        let mut station = self.normal(keys)?;
        station.warm_up().map(|()| station)
    }

    /// Keys for bursts of this many blocks.
    pub fn bursts(&self, blocks: u32) -> String {
        format!("MaxBurstLength={0} FirstBurstLength={0}", blocks * self.block)
    }

    /// After a reset or a crash, a target may need a moment.
    fn is_alive(&self) -> bool {
        let deadline = Instant::now() + self.options.timeout;
        while self.normal("").is_err() {
            if Instant::now() >= deadline {
                return false;
            }
            std::thread::sleep(self.options.timeout / 20);
        }
        true
    }

    pub fn run(&self, case: &'static Case) -> Report {
        let started = Instant::now();
        let report = |result, detail: String, pdus| {
            let Case { id, title, clause, .. } = *case;
            Report {
                id,
                result,
                detail,
                title,
                clause,
                seconds: started.elapsed().as_secs_f64(),
                pdus,
            }
        };
        let skipped = match (case.needs, self.died_in.get()) {
            (Needs::Writes, _) if !self.options.allow_writes => {
                Some("it needs --allow-writes".to_owned())
            }
            (Needs::Time, _) if !self.options.slow => Some("it needs --slow".to_owned()),
            (_, died_in) => died_in.map(|id| format!("the target stopped answering in case {id}")),
        };
        if let Some(why) = skipped {
            return report(Verdict::Skipped, why, Vec::new());
        }
        self.transcript.take();
        self.saw_trouble.set(false);
        let outcome = (case.play)(self);
        let pdus = self.transcript.take().into();
        if self.saw_trouble.get() && !self.is_alive() {
            self.died_in.set(Some(case.id));
            return report(
                Verdict::Fail,
                "the target hung or died: it no longer takes logins".to_owned(),
                pdus,
            );
        }
        match outcome {
            Ok(()) => report(Verdict::Pass, String::new(), Vec::new()),
            Err(Stop::Unsupported(why)) => report(Verdict::Unsupported, why, Vec::new()),
            Err(stop) => report(Verdict::Fail, stop.describe(), pdus),
        }
    }
}
