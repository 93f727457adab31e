//! One thing that is wrong.

use std::collections::BTreeSet;
use std::fmt;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::load::{Part, PartKind};
use crate::scsi::{Lun, Sense};
use crate::trace::{Event, Party, Severity};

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

impl State {
    pub fn name(self) -> &'static str {
        ["ok", "degraded", "failing"][self as usize]
    }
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
    DialDown "dial-down",
    DiskFailed "disk-failed",
    PoolSpace "pool-space",
    SinkDown "sink-down",
    DatabaseDown "database-down",
    TapDown "tap-down",
    InterceptDown "intercept-down",
    LossyLink "lossy-link",
    Errors "io-errors",
    Stalled "stalled",
    WindowClosed "window-closed",
    ReconnectLoop "reconnect-loop",
    Aborts "aborts",
    Busy "busy",
    SlowLink "slow-link",
    Slow "slow",
    SlowHost "slow-host",
    Held "held",
}

impl Kind {
    /// Whether it is found in the traffic. The switch knows of the others by itself.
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
    /// One that is reached by several next hops.
    LunOnPaths {
        target: String,
        lun: Lun,
    },
    Target {
        target: String,
        hop: Option<String>,
    },
    NextHop(String),
    Host(String),
    Trunk(String),
    /// A trunk that this switch dials.
    Dial(String),
    Rule(String),
    Pool(String),
    Sink(String),
    Tap(String),
    Interception,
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

    /// The part that it is, and then those that it lies in or behind.
    pub(super) fn parts(&self) -> Vec<Part> {
        let mut parts = match self {
            Self::Lun { target, lun, .. } | Self::LunOnPaths { target, lun } => {
                vec![Part::lun(target, *lun), Part::new(PartKind::Target, target)]
            }
            Self::Target { target, .. } => vec![Part::new(PartKind::Target, target)],
            Self::NextHop(hop) => vec![Part::new(PartKind::Hop, hop)],
            Self::Host(name) => vec![Part::new(PartKind::Initiator, name)],
            Self::Trunk(name) => vec![Part::new(PartKind::Trunk, name)],
            _ => Vec::new(),
        };
        parts.extend(self.hop().map(|hop| Part::new(PartKind::Hop, hop)));
        parts
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Lun { target, lun, .. } | Self::LunOnPaths { target, lun } => {
                write!(f, "{target} LUN {}", lun.0)
            }
            Self::Target { target, .. } => write!(f, "target {target}"),
            Self::NextHop(hop) => write!(f, "next hop {hop}"),
            Self::Host(name) => write!(f, "host {name}"),
            Self::Trunk(name) | Self::Dial(name) => write!(f, "trunk {name}"),
            Self::Rule(name) => write!(f, "rule {name}"),
            Self::Pool(disk) => write!(f, "the filesystem of {disk}"),
            Self::Sink(name) => write!(f, "sink {name}"),
            Self::Tap(interface) => write!(f, "tap {interface}"),
            Self::Interception => f.write_str("--intercept"),
            Self::Database => f.write_str("the shared database"),
        }?;
        // A target whose name was not seen is named by that address already.
        let is_news = |hop: &&String| !matches!(self, Self::Lun { target, .. } | Self::Target { target, .. } if target == *hop);
        self.hop().filter(is_news).map_or(Ok(()), |hop| write!(f, " at {hop}"))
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
    /// Of what is slow, in seconds.
    pub latency: f64,
    pub since: SystemTime,
    /// Whether a finding has told of it where it was noticed.
    pub is_told: bool,
    /// The problems that it explains, which are not told.
    pub effects: Vec<(Kind, Subject)>,
}

impl Problem {
    pub fn new(kind: Kind, subject: Subject, state: State, message: impl Into<String>) -> Self {
        let (sessions, since) = (BTreeSet::new(), SystemTime::UNIX_EPOCH);
        let (message, effects) = (message.into(), Vec::new());
        Self {
            kind,
            subject,
            state,
            message,
            sessions,
            failure: None,
            latency: 0.0,
            since,
            is_told: false,
            effects,
        }
    }

    pub(super) fn key(&self) -> (Kind, Subject) {
        (self.kind, self.subject.clone())
    }

    /// Takes in a problem that it explains: its sessions and, if that is worse, its state.
    pub(super) fn absorb(&mut self, effect: Self) {
        self.state = self.state.max(effect.state);
        self.effects.push(effect.key());
        self.effects.extend(effect.effects);
        self.sessions.extend(effect.sessions);
    }

    /// `array`, `network`, `switch` or `host`.
    pub(super) fn side(&self) -> &'static str {
        match &self.subject {
            _ if matches!(self.kind, Kind::LossyLink | Kind::SlowLink | Kind::DialDown) => {
                "network"
            }
            Subject::Host(_) | Subject::Trunk(_) => "host",
            Subject::NextHop(_) | Subject::LunOnPaths { .. } => "array",
            behind if behind.hop().is_some() => "array",
            _ => "switch",
        }
    }

    pub(super) fn message_with_count(&self) -> String {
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
            Subject::Host(_) | Subject::Trunk(_) | Subject::Dial(_) => Party::Initiator,
            Subject::Rule(_)
            | Subject::Sink(_)
            | Subject::Tap(_)
            | Subject::Interception
            | Subject::Database => Party::Switch,
            _ => Party::Target,
        };
        let message = format!("{}: {}", self.subject, self.message_with_count());
        Event::new(self.kind.name(), severity, message).by(party)
    }
}
