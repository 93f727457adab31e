//! A rule: a policy or a fault, and the traffic that it applies to.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::forms::{Scalar, written_as_string};
use super::{EntryName, Invalid, Period, Size};
use crate::filter::Filter;
use crate::parse_error::ParseError;
use crate::scsi::{Sense, Status};
use crate::trace::Scope;

/// A policy or a fault, and the traffic that it applies to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, clap::Args, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub name: EntryName,
    /// A filter, such as 'initiator == "*:auditor" && lun == 1' [default: everything]
    #[arg(long = "match", value_name = "EXPR")]
    #[serde(rename = "match", skip_serializing_if = "Option::is_none")]
    pub condition: Option<Filter>,
    /// What to do with it
    #[arg(long, ignore_case = true)]
    pub action: Action,
    /// For delay and stall: how long, such as 200ms or 10ms..2s
    #[arg(long, value_name = "TIME")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delay: Option<Delay>,
    /// For error and deny: sense key, ASC and ASCQ in hex, such as 03/11/00
    #[arg(long)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sense: Option<Sense>,
    /// For error: a SCSI status, such as BUSY or 0x28
    #[arg(long)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<Status>,
    /// For bad-digest: which one [default: the data digest if there is one]
    #[arg(long)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub digest: Option<DigestKind>,
    /// For throttle: commands a second
    #[arg(long, value_name = "N")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub iops: Option<u32>,
    /// For throttle: bytes a second, such as 10MiB
    #[arg(long, value_name = "SIZE")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bandwidth: Option<Size>,
    /// For throttle: who shares the rate [default: rule]
    #[arg(long)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub per: Option<Per>,
    /// For a fault: how often it strikes, from 0 to 1 [default: 1]
    #[arg(long)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub probability: Option<f64>,
    /// For a fault: makes the same traffic get the same faults
    #[arg(long)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seed: Option<i64>,
    /// For a fault: the most hits
    #[arg(long, value_name = "N")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<u32>,
    /// For a fault: when it ends, such as 10m or 2026-12-31T23:00:00Z
    #[arg(long, value_name = "TIME")]
    #[serde(default, deserialize_with = "quoted_or_date", skip_serializing_if = "Option::is_none")]
    pub expires: Option<Expiry>,
}

/// What a rule does to the traffic that it matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum, utoipa::ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    Allow,
    Deny,
    ReadOnly,
    Hide,
    Throttle,
    Alert,
    Delay,
    Stall,
    Split,
    Disconnect,
    Logout,
    Error,
    Corrupt,
    BadDigest,
}

impl Action {
    pub fn is_fault(self) -> bool {
        !self.refuses() && !matches!(self, Self::Allow | Self::Throttle | Self::Alert)
    }

    /// Whether it is a security boundary.
    pub fn refuses(self) -> bool {
        matches!(self, Self::Deny | Self::ReadOnly | Self::Hide)
    }
}

/// One of a PDU's two digests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum DigestKind {
    Header,
    Data,
}

/// Who shares the rate of a throttle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Per {
    Rule,
    Session,
}

super::forms::written_as_word!(Action, DigestKind, Per);

/// How long a fault holds a PDU: one time, or a range to draw from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delay(pub RangeInclusive<Duration>);

/// When a fault ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    /// From when the rule is added or changed, or the switch starts.
    After(Duration),
    At(SystemTime),
}

written_as_string!(Delay, Expiry, Sense);

/// TOML has times without quotes.
fn quoted_or_date<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Expiry>, D::Error> {
    let text = |value: toml::Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    Option::deserialize(deserializer)?
        .map(|value| text(value).parse().map_err(serde::de::Error::custom))
        .transpose()
}

impl Serialize for Status {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Status {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Scalar::deserialize(deserializer)?.0.parse().map_err(serde::de::Error::custom)
    }
}

impl Rule {
    pub fn names(&self, scope: Scope) -> bool {
        self.condition
            .as_ref()
            .is_some_and(|filter| filter.fields().any(|field| field.scope() == scope))
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        use Action::*;
        let (action, is_fault) = (self.action, self.action.is_fault());
        for (key, is_given, fits, whose) in [
            ("delay", self.delay.is_some(), matches!(action, Delay | Stall), "delay and stall"),
            ("sense", self.sense.is_some(), matches!(action, Error | Deny), "error and deny"),
            ("status", self.status.is_some(), action == Error, "error"),
            ("digest", self.digest.is_some(), action == BadDigest, "bad-digest"),
            ("iops", self.iops.is_some(), action == Throttle, "throttle"),
            ("bandwidth", self.bandwidth.is_some(), action == Throttle, "throttle"),
            ("per", self.per.is_some(), action == Throttle, "throttle"),
            ("probability", self.probability.is_some(), is_fault, "faults"),
            ("seed", self.seed.is_some(), is_fault, "faults"),
            ("limit", self.limit.is_some(), is_fault, "faults"),
            ("expires", self.expires.is_some(), is_fault, "faults"),
        ] {
            if is_given && !fits {
                return Err(Invalid::new(key, format!("it is only for {whose}")));
            }
        }
        let names_more_than_luns = [
            Scope::Lba,
            Scope::Operation,
            Scope::Command,
            Scope::Kind,
            Scope::Pdu,
            Scope::Response,
        ]
        .into_iter()
        .any(|scope| self.names(scope));
        let judges_requests = action.refuses() || matches!(action, Throttle | Error);
        let names_any = |names: &[&str]| {
            self.condition
                .iter()
                .flat_map(Filter::fields)
                .any(|field| names.iter().any(|name| field.name.starts_with(name)))
        };
        let faults = [
            (
                "match",
                action.refuses() && names_any(&["iscsi.lun"]),
                "one LUN has several encodings, so a policy names `lun`",
            ),
            (
                "match",
                action.refuses() && names_any(&["iscsi.keyvalue"]),
                "a key may come in a later request than the one judged; a route's `require` and `cap` hold for all",
            ),
            (
                "match",
                action == ReadOnly
                    && names_any(&["iscsi.isid", "iscsi.tsih", "iscsi.cid", "iscsi.login"]),
                "read-only judges commands, which lack the fields of a login",
            ),
            (
                "sense",
                self.status == Some(Status::CHECK_CONDITION) && self.sense.is_none(),
                "CHECK CONDITION needs a sense such as \"03/11/00\"",
            ),
            (
                "delay",
                action == Delay && self.delay.is_none(),
                "a delay needs its length, such as delay = \"200ms\"",
            ),
            (
                "sense",
                action == Error && self.sense.is_none() && self.status.is_none(),
                "an error needs a sense such as \"03/11/00\", or a status such as \"BUSY\"",
            ),
            (
                "status",
                self.sense.is_some()
                    && self.status.is_some_and(|status| status != Status::CHECK_CONDITION),
                "sense data goes only with CHECK CONDITION",
            ),
            (
                "iops",
                action == Throttle && self.iops.is_none() && self.bandwidth.is_none(),
                "a throttle needs iops, bandwidth or both",
            ),
            ("iops", self.iops == Some(0), "give 1 or more"),
            ("bandwidth", self.bandwidth.is_some_and(|size| size.0 < 1024), "give 1KiB or more"),
            (
                "probability",
                self.probability.is_some_and(|chance| !(0.0..=1.0).contains(&chance)),
                "give a number from 0 to 1",
            ),
            (
                "match",
                self.names(Scope::Trace),
                "rules match PDUs, so they cannot name the fields of events or `rule`",
            ),
            (
                "match",
                action == Hide && names_more_than_luns,
                "a LUN is hidden from every command, so name only `lun` and who the session is",
            ),
            (
                "match",
                judges_requests && self.names(Scope::Response),
                "this action is taken on a request, which has no latency, status or reply yet",
            ),
        ];
        faults
            .into_iter()
            .find(|(_, is_wrong, _)| *is_wrong)
            .map_or(Ok(()), |(key, _, why)| Err(Invalid::new(key, why)))
    }
}

impl FromStr for Delay {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (least, most) = text.split_once("..").or(text.split_once('-')).unwrap_or((text, text));
        let is_zero = least != most
            && (least.trim() == "0"
                || humantime::parse_duration(least.trim()) == Ok(Duration::ZERO));
        let range = if is_zero { Duration::ZERO } else { least.parse::<Period>()?.0 }
            ..=most.parse::<Period>()?.0;
        if range.is_empty() {
            Err(ParseError::new(format!("\"{text}\" ends before it starts")))
        } else {
            Ok(Self(range))
        }
    }
}

impl fmt::Display for Delay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (least, most) = (Period(*self.0.start()), Period(*self.0.end()));
        if least == most { write!(f, "{least}") } else { write!(f, "{least}..{most}") }
    }
}

impl FromStr for Expiry {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        const YEAR: Duration = Duration::from_secs(366 * 24 * 3600);
        let after = humantime::parse_duration(text.trim())
            .ok()
            .filter(|time| *time <= YEAR)
            .map(Self::After);
        after.or_else(|| humantime::parse_rfc3339_weak(text.trim()).ok().map(Self::At)).ok_or_else(|| {
            ParseError::new(format!("\"{text}\" is neither a time of up to a year, such as 10m, nor one in UTC such as 2026-12-31T23:00:00Z"))
        })
    }
}

impl fmt::Display for Expiry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::After(time) => Period(time).fmt(f),
            Self::At(time) => humantime::format_rfc3339(time).fmt(f),
        }
    }
}
