//! The operational keys (RFC 7143, 13), as one table of default, range and merge rule.

use std::ops::{Index, IndexMut, RangeInclusive};

use crate::parse_error::ParseError;
use crate::pdu::{Digests, text};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Rule {
    Minimum,
    Maximum,
    And,
    Or,
    /// The first supported value of a list. As a number, CRC32C is 1 and None is 0.
    Digest,
    /// Each side states its own value.
    Declared,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Scope {
    Connection,
    /// Set by the session's first login.
    Session,
    /// The same, and irrelevant to discovery.
    NormalSession,
}

struct Definition {
    name: &'static str,
    default: u32,
    range: RangeInclusive<u32>,
    rule: Rule,
    scope: Scope,
}

const LENGTH: RangeInclusive<u32> = 512..=(1 << 24) - 1;
const BOOLEAN: RangeInclusive<u32> = 0..=1;

macro_rules! keys {
    ($($key:ident: $default:expr, $range:expr, $rule:ident, $scope:ident;)*) => {
        /// An operational key. It indexes [`Parameters`] and [`Wishes`].
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Key { $($key),* }

        impl Key {
            pub const ALL: &[Key] = &[$(Key::$key),*];
        }

        const DEFINITIONS: &[Definition] = &[$(Definition {
            name: stringify!($key),
            default: $default,
            range: $range,
            rule: Rule::$rule,
            scope: Scope::$scope,
        }),*];
    };
}

keys! {
    HeaderDigest: 0, BOOLEAN, Digest, Connection;
    DataDigest: 0, BOOLEAN, Digest, Connection;
    MaxConnections: 1, 1..=65535, Minimum, NormalSession;
    InitialR2T: 1, BOOLEAN, Or, NormalSession;
    ImmediateData: 1, BOOLEAN, And, NormalSession;
    MaxRecvDataSegmentLength: 8192, LENGTH, Declared, Connection;
    MaxBurstLength: 262_144, LENGTH, Minimum, NormalSession;
    FirstBurstLength: 65536, LENGTH, Minimum, NormalSession;
    DefaultTime2Wait: 2, 0..=3600, Maximum, Session;
    DefaultTime2Retain: 20, 0..=3600, Minimum, Session;
    MaxOutstandingR2T: 1, 1..=65535, Minimum, NormalSession;
    DataPDUInOrder: 1, BOOLEAN, Or, NormalSession;
    DataSequenceInOrder: 1, BOOLEAN, Or, NormalSession;
    ErrorRecoveryLevel: 0, 0..=2, Minimum, Session;
}

impl Key {
    fn definition(self) -> &'static Definition {
        &DEFINITIONS[self as usize]
    }

    /// By its name as a person may write it.
    pub fn as_written(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|key| key.name().eq_ignore_ascii_case(name.trim()))
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|key| key.name() == name)
    }

    pub fn name(self) -> &'static str {
        self.definition().name
    }

    pub fn is_declared(self) -> bool {
        self.definition().rule == Rule::Declared
    }

    /// Whether lowering an offer lowers the result.
    pub fn can_be_capped(self) -> bool {
        matches!(self.definition().rule, Rule::Minimum | Rule::And | Rule::Declared)
    }

    pub fn is_session_wide(self) -> bool {
        self.definition().scope != Scope::Connection
    }

    pub fn matters_in_discovery(self) -> bool {
        self.definition().scope != Scope::NormalSession
    }

    /// One admissible value, as a number.
    pub fn parse(self, value: &str) -> Option<u32> {
        let number = match (self.definition().rule, value) {
            (Rule::And | Rule::Or, "Yes") | (Rule::Digest, "CRC32C") => 1,
            (Rule::And | Rule::Or, "No") | (Rule::Digest, "None") => 0,
            (Rule::And | Rule::Or | Rule::Digest, _) => return None,
            _ => u32::try_from(text::number(value)?).ok()?,
        };
        self.definition().range.contains(&number).then_some(number)
    }

    pub fn format(self, value: u32) -> String {
        match (self.definition().rule, value) {
            (Rule::And | Rule::Or, 0) => "No".to_owned(),
            (Rule::And | Rule::Or, _) => "Yes".to_owned(),
            (Rule::Digest, 0) => "None".to_owned(),
            (Rule::Digest, _) => "CRC32C".to_owned(),
            _ => value.to_string(),
        }
    }

    /// The result of answering `offer` when we would like `ours`; None if the offer is inadmissible.
    /// For a digest, `ours` has a bit set for each value that we refuse.
    pub fn merge(self, offer: &str, ours: u32) -> Option<u32> {
        match self.definition().rule {
            Rule::Digest => {
                offer.split(',').filter_map(|v| self.parse(v.trim())).find(|v| ours & 1 << v == 0)
            }
            Rule::Minimum | Rule::And => Some(self.parse(offer)?.min(ours)),
            Rule::Maximum | Rule::Or => Some(self.parse(offer)?.max(ours)),
            Rule::Declared => self.parse(offer),
        }
    }

    /// Whether the key's rule lets `answer` follow `offer`.
    pub fn may_answer(self, offer: &str, answer: &str) -> bool {
        let Some(answered) = self.parse(answer) else {
            return matches!(answer, "Reject" | "Irrelevant" | "NotUnderstood");
        };
        match (self.definition().rule, self.parse(offer)) {
            (Rule::Digest, _) => offer.split(',').any(|value| value.trim() == answer),
            (Rule::Minimum, Some(offered)) => answered <= offered,
            (Rule::Maximum, Some(offered)) => answered >= offered,
            // Either side can work out a Boolean result from any answer.
            _ => true,
        }
    }

    /// The result, if the offer settles it and so needs no answer (6.2.2).
    pub fn settled_by(self, offer: &str) -> Option<u32> {
        match (self.definition().rule, self.parse(offer)?) {
            (Rule::And, 0) => Some(0),
            (Rule::Or, 1) => Some(1),
            _ => None,
        }
    }
}

/// A value for every key. MaxRecvDataSegmentLength is the initiator's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parameters {
    values: [u32; Key::ALL.len()],
    /// The target's MaxRecvDataSegmentLength.
    pub target_segment: u32,
}

impl Default for Parameters {
    fn default() -> Self {
        let values = std::array::from_fn(|index| DEFINITIONS[index].default);
        Self { values, target_segment: Key::MaxRecvDataSegmentLength.definition().default }
    }
}

impl Parameters {
    pub fn digests(&self) -> Digests {
        Digests { header: self[Key::HeaderDigest] != 0, data: self[Key::DataDigest] != 0 }
    }

    /// The most data that the initiator takes in one PDU.
    pub fn initiator_segment(&self) -> usize {
        self[Key::MaxRecvDataSegmentLength] as usize
    }

    /// Takes over what the first login of a session settled for all its connections.
    pub fn inherit(&mut self, leading: &Self) {
        for key in Key::ALL.iter().filter(|key| key.is_session_wide()) {
            self[*key] = leading[*key];
        }
    }
}

impl Index<Key> for Parameters {
    type Output = u32;

    fn index(&self, key: Key) -> &u32 {
        &self.values[key as usize]
    }
}

impl IndexMut<Key> for Parameters {
    fn index_mut(&mut self, key: Key) -> &mut u32 {
        &mut self.values[key as usize]
    }
}

/// What a target would like for each key. MaxRecvDataSegmentLength is its own.
#[derive(Clone, Copy, Debug)]
pub struct Wishes(Parameters);

impl Wishes {
    /// The RFC's defaults, with either digest accepted.
    pub fn standard() -> Self {
        Self(Parameters::default())
    }

    /// The embedded target's defaults.
    pub fn fast() -> Self {
        let mut wishes = Parameters::default();
        for (key, value) in [
            (Key::MaxConnections, 8),
            (Key::InitialR2T, 0),
            (Key::MaxRecvDataSegmentLength, 256 * 1024),
            (Key::FirstBurstLength, 256 * 1024),
            (Key::MaxBurstLength, 4 << 20),
            (Key::MaxOutstandingR2T, 8),
            (Key::DefaultTime2Wait, 0),
            (Key::DefaultTime2Retain, 0),
            (Key::ErrorRecoveryLevel, 1),
        ] {
            wishes[key] = value;
        }
        Self(wishes)
    }

    /// Takes a value from a table, within what the embedded target implements and has memory for.
    pub fn set(&mut self, key: Key, value: &str) -> Result<(), ParseError> {
        let allowed = match key {
            Key::ErrorRecoveryLevel => 0..=1,
            Key::DataPDUInOrder | Key::DataSequenceInOrder => 1..=1,
            Key::DefaultTime2Retain => 0..=0,
            Key::MaxConnections | Key::MaxOutstandingR2T => 1..=64,
            Key::FirstBurstLength | Key::MaxRecvDataSegmentLength => 512..=4 << 20,
            _ => key.definition().range.clone(),
        };
        let parse = |value: &str| key.parse(value.trim()).filter(|number| allowed.contains(number));
        let wish = match key.definition().rule {
            Rule::Digest => value
                .split(',')
                .try_fold(0b11, |refused, value| Some(refused & !(1 << parse(value)?))),
            _ => parse(value),
        };
        let (least, most) = (key.format(*allowed.start()), key.format(*allowed.end()));
        self.0[key] = wish.ok_or_else(|| match allowed.end() - allowed.start() {
            0 => ParseError::new(format!("only {least} is supported")),
            1 => ParseError::new(format!("give {least} or {most}")),
            _ => ParseError::new(format!("give a number from {least} to {most}")),
        })?;
        Ok(())
    }

    pub fn lower(&mut self, key: Key, most: u32) {
        self.0[key] = self.0[key].min(most);
    }

    /// A digest that we require and that has not been agreed.
    pub fn missing_digest(&self, agreed: &Parameters) -> Option<Key> {
        [Key::HeaderDigest, Key::DataDigest]
            .into_iter()
            .find(|key| self.0[*key] & 1 << agreed[*key] != 0)
    }
}

impl Index<Key> for Wishes {
    type Output = u32;

    fn index(&self, key: Key) -> &u32 {
        &self.0[key]
    }
}

/// Whether RFC 7143 defines the key, so that NotUnderstood is no answer to it (6.2).
pub fn is_standard_key(name: &str) -> bool {
    const OTHERS: &str = "AuthMethod SendTargets TargetName InitiatorName TargetAlias InitiatorAlias TargetAddress \
        TargetPortalGroupTag SessionType TaskReporting iSCSIProtocolLevel IFMarker OFMarker IFMarkInt OFMarkInt";
    Key::named(name).is_some()
        || name.starts_with("CHAP_")
        || OTHERS.split_whitespace().any(|other| other == name)
}
