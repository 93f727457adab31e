//! The operational keys (RFC 7143, 13), as one table of default, range and merge rule.

use std::ops::{Index, IndexMut, RangeInclusive};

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

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|key| key.name() == name)
    }

    pub fn name(self) -> &'static str {
        self.definition().name
    }

    pub fn is_declared(self) -> bool {
        self.definition().rule == Rule::Declared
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
    /// For a digest, wanting it means requiring it; otherwise the other side chooses.
    pub fn merge(self, offer: &str, ours: u32) -> Option<u32> {
        match self.definition().rule {
            Rule::Digest => {
                offer.split(',').filter_map(|v| self.parse(v.trim())).find(|v| *v >= ours)
            }
            Rule::Minimum | Rule::And => Some(self.parse(offer)?.min(ours)),
            Rule::Maximum | Rule::Or => Some(self.parse(offer)?.max(ours)),
            Rule::Declared => self.parse(offer),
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
