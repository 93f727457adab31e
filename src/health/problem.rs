//! One thing that is wrong, and the list of them as the API gives it.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::fmt;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::scsi::{Lun, Sense};
use crate::trace::{Event, Party, Severity};

/// Further problems are only counted, and further sessions of one problem are left out.
const MOST_LISTED: usize = 200;
const MOST_SESSIONS: usize = 8192;

/// How well something serves, from best to worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[derive(utoipa::ToSchema)]
#[schema(as = HealthState)]
pub enum State {
    #[default]
    Ok,
    Degraded,
    Failing,
}

macro_rules! kinds {
    ($($kind:ident $name:literal,)*) => {
        /// What sort of trouble it is. Among equally bad problems, the earlier kinds are listed first.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum Kind { $($kind),* }

        impl Kind {
            pub const ALL: &[Self] = &[$(Self::$kind),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$kind => $name),* }
            }
        }
    };
}

kinds! {
    HopDown "hop-down",
    DiskFailed "disk-failed",
    PoolSpace "pool-space",
    SinkDown "sink-down",
    DatabaseDown "database-down",
    LossyLink "lossy-link",
    Errors "io-errors",
    Stalled "stalled",
    WindowClosed "window-closed",
    ReconnectLoop "reconnect-loop",
    Aborts "aborts",
    Busy "busy",
    Slow "slow",
    SlowHost "slow-host",
    Held "held",
}

impl Kind {
    /// The others have findings of their own, from where they are noticed.
    pub fn is_of_traffic(self) -> bool {
        self >= Self::LossyLink
    }

    pub(super) fn recovery(self, subject: &Subject) -> Event {
        Event::new(self.name(), Severity::Info, format!("{subject}: {} has ended", self.name()))
    }
}

/// What is at fault.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subject {
    /// With the next hop that leads to it, unless it is local.
    Lun {
        target: String,
        lun: Lun,
        hop: Option<String>,
    },
    Target {
        target: String,
        hop: Option<String>,
    },
    NextHop(String),
    Host(String),
    Trunk(String),
    Rule(String),
    Pool(String),
    Sink(String),
    Database,
}

impl Subject {
    /// The next hop that it lies behind.
    pub(super) fn hop(&self) -> Option<&String> {
        match self {
            Self::Lun { hop, .. } | Self::Target { hop, .. } => hop.as_ref(),
            _ => None,
        }
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Lun { target, lun, .. } => write!(f, "{target} LUN {}", lun.0),
            Self::Target { target, .. } => write!(f, "target {target}"),
            Self::NextHop(hop) => write!(f, "next hop {hop}"),
            Self::Host(name) => write!(f, "host {name}"),
            Self::Trunk(name) => write!(f, "trunk {name}"),
            Self::Rule(name) => write!(f, "rule {name}"),
            Self::Pool(disk) => write!(f, "the filesystem of {disk}"),
            Self::Sink(name) => write!(f, "sink {name}"),
            Self::Database => f.write_str("the shared database"),
        }?;
        self.hop().map_or(Ok(()), |hop| write!(f, " at {hop}"))
    }
}

/// One cause of trouble.
#[derive(Clone, Debug)]
pub struct Problem {
    pub kind: Kind,
    pub subject: Subject,
    pub state: State,
    /// What was seen, and what to do.
    pub message: String,
    /// The sessions that feel it.
    pub sessions: BTreeSet<u64>,
    /// What the last command failed with.
    pub failure: Option<Sense>,
    pub since: SystemTime,
}

impl Problem {
    pub fn new(kind: Kind, subject: Subject, state: State, message: impl Into<String>) -> Self {
        let (sessions, since) = (BTreeSet::new(), SystemTime::UNIX_EPOCH);
        Self { kind, subject, state, message: message.into(), sessions, failure: None, since }
    }

    /// `array`, `network`, `switch` or `host`.
    fn side(&self) -> &'static str {
        match &self.subject {
            _ if self.kind == Kind::LossyLink => "network",
            Subject::Host(_) => "host",
            Subject::NextHop(_) => "array",
            behind if behind.hop().is_some() => "array",
            _ => "switch",
        }
    }

    fn message_with_count(&self) -> String {
        match self.sessions.len() {
            0 => self.message.clone(),
            1 => format!("{} (1 session)", self.message),
            many => format!("{} ({many} sessions)", self.message),
        }
    }

    pub(super) fn finding(&self) -> Event {
        let severity =
            if self.state == State::Failing { Severity::Error } else { Severity::Warning };
        let party = match &self.subject {
            Subject::Host(_) | Subject::Trunk(_) => Party::Initiator,
            Subject::Rule(_) => Party::Switch,
            _ => Party::Target,
        };
        let message = format!("{}: {}", self.subject, self.message_with_count());
        Event::new(self.kind.name(), severity, message).by(party)
    }
}

/// What is wrong now, worst first.
#[derive(Clone, Default, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Health {
    pub state: State,
    pub problems: Vec<ProblemView>,
    /// How many more problems there are than are listed.
    pub unlisted: usize,
}

/// One cause of trouble, as the API shows it.
#[derive(Clone, Serialize, Deserialize, utoipa::ToSchema)]
pub struct ProblemView {
    pub kind: String,
    pub subject: String,
    pub message: String,
    pub since: String,
    pub state: State,
    /// `array`, `network`, `switch` or `host`.
    pub side: String,
    /// The numbers of the sessions that have felt it.
    pub sessions: Vec<u64>,
}

impl Health {
    pub(super) fn of(mut problems: Vec<Problem>) -> Self {
        problems.sort_by_cached_key(|problem| {
            (
                Reverse((problem.state, problem.sessions.len())),
                problem.kind,
                problem.subject.clone(),
            )
        });
        let view = |problem: &Problem| ProblemView {
            kind: problem.kind.name().to_owned(),
            subject: problem.subject.to_string(),
            message: problem.message_with_count(),
            since: humantime::format_rfc3339_seconds(problem.since).to_string(),
            state: problem.state,
            side: problem.side().to_owned(),
            sessions: problem.sessions.iter().copied().take(MOST_SESSIONS).collect(),
        };
        Self {
            state: problems.first().map_or(State::Ok, |worst| worst.state),
            problems: problems.iter().take(MOST_LISTED).map(view).collect(),
            unlisted: problems.len().saturating_sub(MOST_LISTED),
        }
    }
}
