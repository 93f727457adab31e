//! The forms that values may take in a table: strings with a syntax, and one value for a list.

use std::fmt;
use std::marker::PhantomData;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{self, Deserialize, Deserializer, IntoDeserializer, Visitor};

use crate::filter::Filter;
use crate::net::{Bind, Fingerprint, HostPort};
use crate::parse_error::ParseError;
use crate::pdu::IscsiName;
use crate::printable::is_hidden;
use crate::size::Size;

/// The most values in one key's list.
const MAX_LIST: usize = 1024;

/// Stores types as the strings that their `Display` writes and their `FromStr` reads.
macro_rules! written_as_string {
    ($($type:ty),*) => {$(
        $crate::table::forms::described_as_string!($type);

        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    )*};
}
pub(super) use written_as_string;

/// Reads enums as the command line does: in any case, and with stray spaces.
macro_rules! written_as_word {
    ($($type:ty),*) => {$(
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $crate::table::forms::word(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
            }
        }
    )*};
}
pub(super) use written_as_word;

pub(super) fn word<T: clap::ValueEnum>(text: &str) -> Result<T, ParseError> {
    T::from_str(text.trim(), true).map_err(|_| {
        let words = T::value_variants().iter().filter_map(T::to_possible_value);
        let words: Vec<_> = words.map(|word| word.get_name().to_owned()).collect();
        ParseError::new(format!("unknown variant `{text}`, expected one of {}", words.join(", ")))
    })
}

pub fn trimmed<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    Ok(String::deserialize(deserializer)?.trim().to_owned())
}

/// A stray space would name another file.
pub fn trimmed_path<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<PathBuf>, D::Error> {
    Ok(Option::<String>::deserialize(deserializer)?.map(|path| path.trim().into()))
}

/// serde's message without Rust's type names, and without a misplaced string, which may be a secret.
pub(super) fn in_plain_words(message: &str) -> String {
    let Some((found, expected)) =
        message.rsplit_once(", expected ").filter(|_| message.starts_with("invalid "))
    else {
        return message.to_owned();
    };
    let found = found.split_once(" \"").map_or(found, |(kind, _)| kind);
    let (expected, place) = expected.split_at(expected.find(" at line ").unwrap_or(expected.len()));
    let expected = match expected {
        "u16" => "a whole number up to 65535",
        "u32" | "u64" | "i64" => "a whole number",
        "f64" => "a number",
        "struct Credentials" => "{ user = \"NAME\", secret = \"SECRET\" }",
        _ if expected.starts_with("struct ") => "a table of keys",
        _ => expected,
    };
    format!("{found}, expected {expected}{place}")
}

/// For the OpenAPI document.
macro_rules! described_as_string {
    ($($type:ty),*) => {$(
        impl utoipa::PartialSchema for $type {
            fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
                String::schema()
            }
        }

        impl utoipa::ToSchema for $type {}
    )*};
}
pub(super) use described_as_string;

described_as_string!(Scalar, Size, IscsiName, crate::login::chap::Secret, crate::scsi::Status);

written_as_string!(HostPort, Bind, EntryName, Period, Filter, Fingerprint);

/// The name of a table entry, unique among its kind without regard to case.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct EntryName(String);

impl EntryName {
    const MAX_CHARS: usize = 128;

    /// For entries that come from the command line. No stored entry can have such a name.
    pub fn of_flag(flag: &str) -> Self {
        Self(format!("--{flag}"))
    }

    pub fn is_of_flag(&self) -> bool {
        self.0.starts_with("--")
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn folded(&self) -> String {
        IscsiName::fold(&self.0)
    }

    pub fn is(&self, other: &str) -> bool {
        self.folded() == IscsiName::fold(other.trim())
    }
}

impl FromStr for EntryName {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let name = text.trim();
        if !(1..=Self::MAX_CHARS).contains(&name.chars().count()) {
            return Err(ParseError::new(format!("a name has 1 to {} characters", Self::MAX_CHARS)));
        }
        // Names appear as command-line arguments and as URL path segments.
        if name.contains(is_hidden) || name.starts_with('-') || matches!(name, "." | "..") {
            return Err(ParseError::new(format!(
                "\"{name}\" cannot be a name: it starts with \"-\", is only dots or has a control character"
            )));
        }
        Ok(Self(name.to_owned()))
    }
}

impl fmt::Display for EntryName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A length of time, such as `200ms` or `1m 30s`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period(pub Duration);

impl FromStr for Period {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let allowed = Duration::from_millis(1)..=Duration::from_secs(24 * 3600);
        let time =
            humantime::parse_duration(text.trim()).ok().filter(|time| allowed.contains(time));
        time.map(Self).ok_or_else(|| {
            ParseError::new(format!(
                "\"{text}\" is not a time from 1ms to 24h, such as 200ms or 30s"
            ))
        })
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

/// A string, or a number or a boolean in its place. A boolean becomes `Yes` or `No`.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Scalar(pub String);

impl<'de> Deserialize<'de> for Scalar {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match serde_json::Value::deserialize(deserializer)? {
            serde_json::Value::String(text) => Ok(Self(text.trim().to_owned())),
            serde_json::Value::Number(number) => Ok(Self(number.to_string())),
            serde_json::Value::Bool(yes) => Ok(Self(if yes { "Yes" } else { "No" }.to_owned())),
            _ => Err(de::Error::custom("expected a string or a number")),
        }
    }
}

impl serde::Serialize for Size {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Scalar::deserialize(deserializer)?.0.parse().map_err(de::Error::custom)
    }
}

/// A name for a target of our own, which unlike a peer's must have the RFC's form (4.2.7).
pub fn parse_target_name(text: &str) -> Result<IscsiName, ParseError> {
    let name = IscsiName::new(text.trim())?;
    let has_type = ["iqn.", "eui.", "naa."]
        .iter()
        .any(|kind| name.folded().len() > 4 && name.folded().starts_with(kind));
    if !has_type || !name.folded().chars().all(|c| c.is_alphanumeric() || ".-:_".contains(c)) {
        return Err(ParseError::new(format!(
            "\"{name}\" is not an iSCSI name; write one like iqn.2026-12.com.example:scratch"
        )));
    }
    Ok(name)
}

pub mod target_name {
    use super::*;

    pub fn serialize<S: serde::Serializer>(
        name: &IscsiName,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.collect_str(name)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<IscsiName, D::Error> {
        parse_target_name(&String::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

/// The name of a target elsewhere, which need not have the RFC's form.
pub fn parse_upstream_name(text: &str) -> Result<IscsiName, ParseError> {
    let name = IscsiName::new(text.trim())?;
    match name.as_str().contains(|c: char| "*?".contains(c) || c.is_whitespace() || is_hidden(c)) {
        true => Err(ParseError::new(format!(
            "\"{name}\" has a wildcard, a space or a control character; write the target's whole name"
        ))),
        false => Ok(name),
    }
}

pub mod upstream_name {
    use super::*;

    pub fn serialize<S: serde::Serializer>(
        name: &Option<IscsiName>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serde::Serialize::serialize(&name.as_ref().map(IscsiName::as_str), serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<IscsiName>, D::Error> {
        let text = Option::<String>::deserialize(deserializer)?;
        text.as_deref().map(parse_upstream_name).transpose().map_err(de::Error::custom)
    }
}

pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// A list, or one value in its place.
pub fn any_number<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    struct ListOrOne<T>(PhantomData<T>);

    impl<'de, T: Deserialize<'de>> Visitor<'de> for ListOrOne<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a list or one value")
        }

        fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<Vec<T>, A::Error> {
            Vec::deserialize(SeqAccessDeserializer::new(list))
        }

        fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Vec<T>, A::Error> {
            T::deserialize(MapAccessDeserializer::new(map)).map(|one| vec![one])
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
            T::deserialize(text.into_deserializer()).map(|one| vec![one])
        }
    }

    deserializer.deserialize_any(ListOrOne(PhantomData))
}

/// Like [`any_number`], but refuses an empty list, which could mean "any" as well as "none".
pub fn one_or_more<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    let values = any_number(deserializer)?;
    match values.len() {
        0 => {
            Err(de::Error::custom("the list is empty; give a value, or leave an optional key out"))
        }
        1..=MAX_LIST => Ok(values),
        _ => Err(de::Error::custom(format!("the limit is {MAX_LIST} values"))),
    }
}
