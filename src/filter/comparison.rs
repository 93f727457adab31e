//! What a comparison demands of one field's value.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::SystemTime;

use wildmatch::WildMatch;

use super::{FilterError, suggestion};
use crate::net::AddressPattern;
use crate::parse_error::ParseError;
use crate::pdu::IscsiName;
use crate::size::Size;
use crate::trace::{Field, Severity, Type, Value};

/// A value as the filter writes it, with its column for error messages.
pub struct Literal {
    pub text: String,
    pub column: usize,
}

/// The compiled right side of a comparison.
#[derive(Clone)]
pub enum Test {
    Present,
    /// Ordered values are compared as numbers: a flag, a severity's rank, a duration's nanoseconds.
    Within(Vec<RangeInclusive<u64>>),
    Texts(Vec<Pattern>),
    Addresses(Vec<AddressPattern>),
}

/// A way to match text. All ignore case.
#[derive(Clone, PartialEq)]
pub enum Pattern {
    Equal(String),
    Glob(WildMatch),
}

impl Pattern {
    fn new(text: &str) -> Self {
        let folded = IscsiName::fold(text);
        if text.contains(['*', '?']) {
            Self::Glob(WildMatch::new_case_insensitive(&folded))
        } else {
            Self::Equal(folded)
        }
    }

    /// The one text that matches, in lower case, if there is no wildcard.
    pub fn exact(&self) -> Option<&str> {
        if let Self::Equal(text) = self { Some(text) } else { None }
    }

    pub fn matches(&self, text: &str) -> bool {
        let matches = |text: &str| match self {
            Self::Equal(wanted) => wanted.eq_ignore_ascii_case(text),
            Self::Glob(glob) => glob.matches(text),
        };
        if text.is_ascii() { matches(text) } else { matches(&IscsiName::fold(text)) }
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Equal(text) => text.fmt(f),
            Self::Glob(glob) => glob.fmt(f),
        }
    }
}

impl Literal {
    fn wrong(&self, field: &Field, expected: &str) -> FilterError {
        FilterError::at(
            self.column,
            format!("{} needs {expected}, not \"{}\"", field.name, self.text),
        )
    }

    fn number(&self, field: &Field) -> Result<u64, FilterError> {
        let text = self.text.trim().to_ascii_lowercase();
        let (number, expected) = match field.kind {
            Type::Flag => (
                ["false", "true", "0", "1"]
                    .iter()
                    .zip(0..)
                    .find(|(word, _)| **word == text)
                    .map(|(_, index)| index % 2),
                "true or false",
            ),
            Type::Severity => (
                Severity::NAMES
                    .iter()
                    .zip(0..)
                    .find(|(name, _)| **name == text)
                    .map(|(_, rank)| rank),
                "debug, info, notice, warning or error",
            ),
            Type::Time => (
                humantime::parse_rfc3339_weak(self.text.trim()).ok().map(microseconds),
                "a time in UTC such as \"2026-12-31 23:00:00\"",
            ),
            Type::Duration => (nanoseconds(&text), "a time such as 20ms"),
            _ => {
                let size = || {
                    text.parse::<Size>()
                        .ok()
                        .filter(|_| text.ends_with(char::is_alphabetic))
                        .map(|size| size.0)
                };
                (
                    text.strip_prefix("0x").map_or_else(
                        || text.parse().ok().or_else(size),
                        |hex| u64::from_str_radix(hex, 16).ok(),
                    ),
                    "a number such as 7, 0x2a or 64KiB",
                )
            }
        };
        number.ok_or_else(|| self.wrong(field, expected))
    }

    /// Refuses a word that the field can never have. It is probably a typo, and a rule with it
    /// would let everything through.
    fn pattern(&self, field: &Field, pattern: Pattern) -> Result<Pattern, FilterError> {
        let words = field.kind.words();
        if words.is_empty()
            || (self.text.starts_with("0x") && self.text.contains('/'))
            || words.iter().any(|word| pattern.matches(word))
        {
            return Ok(pattern);
        }
        let family = operation_family(&self.text, &words).filter(|_| field.name == "scsi.op");
        let hint = match field.name {
            _ if family.is_some() => family.unwrap_or_default(),
            _ if !self.text.starts_with(|first: char| first.is_ascii_digit()) => {
                suggestion(&self.text, words.into_iter())
            }
            "scsi.op" => "; its number is scsi.opcode".to_owned(),
            "scsi.result" => "; its number is scsi.status".to_owned(),
            "pdu" => "; its number is iscsi.opcode".to_owned(),
            _ => String::new(),
        };
        Err(FilterError::at(
            self.column,
            format!("{} is never \"{}\"{hint}", field.name, self.text),
        ))
    }
}

/// `WRITE(6)` is the nearest name to "write", but a rule on it would let nearly every write through.
fn operation_family(text: &str, operations: &[&str]) -> Option<String> {
    let word = text.trim().to_uppercase();
    let stem = word.strip_suffix('S').unwrap_or(&word);
    let is_family =
        |name: &&&str| name.strip_prefix(stem).is_some_and(|rest| rest.starts_with('('));
    match stem {
        "WRITE" | "WRITING" | "MODIFY" => {
            Some("; write scsi.modifies for every command that changes the medium".to_owned())
        }
        _ => (operations.iter().filter(is_family).count() > 1)
            .then(|| format!("; write \"{stem}(*)\" for all its lengths")),
    }
}

/// A decimal fraction is seconds, as in JSON. A whole number other than 0 could be anything.
fn nanoseconds(text: &str) -> Option<u64> {
    let seconds = text.parse::<f64>().ok().filter(|seconds| text.contains('.') || *seconds == 0.0);
    let time = seconds.map_or_else(
        || humantime::parse_duration(text).ok(),
        |seconds| std::time::Duration::try_from_secs_f64(seconds).ok(),
    );
    time?.as_nanos().try_into().ok()
}

fn microseconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .unwrap_or_default()
        .as_micros()
        .try_into()
        .unwrap_or(u64::MAX)
}

fn is_ordered(field: &Field) -> bool {
    matches!(field.kind, Type::Number | Type::Flag | Type::Duration | Type::Time | Type::Severity)
}

fn cannot(field: &Field, column: usize, what: &str) -> FilterError {
    FilterError::at(
        column,
        format!("{} is of type {}, so it cannot take {what}", field.name, field.kind.name()),
    )
}

impl Test {
    pub fn of_bare(field: &Field) -> Self {
        if matches!(field.kind, Type::Flag) { Self::Within(vec![1..=1]) } else { Self::Present }
    }

    /// Each member is a value, or the first and last of a range.
    pub fn among(
        field: &Field,
        members: &[(Literal, Option<Literal>)],
    ) -> Result<Self, FilterError> {
        if is_ordered(field) {
            let range = |(first, last): &(Literal, Option<Literal>)| {
                let range = first.number(field)?..=last.as_ref().unwrap_or(first).number(field)?;
                if range.is_empty() {
                    Err(FilterError::at(first.column, "this range ends before it starts"))
                } else {
                    Ok(range)
                }
            };
            return members.iter().map(range).collect::<Result<_, _>>().map(Self::Within);
        }
        if let Some((first, _)) = members.iter().find(|(_, last)| last.is_some()) {
            return Err(cannot(field, first.column, "a range"));
        }
        let values = members.iter().map(|(value, _)| value);
        if matches!(field.kind, Type::Address) {
            let address = |value: &Literal| {
                value
                    .text
                    .parse()
                    .map_err(|why: ParseError| FilterError::at(value.column, why.to_string()))
            };
            return values.map(address).collect::<Result<_, _>>().map(Self::Addresses);
        }
        values
            .map(|value| value.pattern(field, Pattern::new(&value.text)))
            .collect::<Result<_, _>>()
            .map(Self::Texts)
    }

    pub fn of_text(
        field: &Field,
        anywhere: bool,
        column: usize,
        value: &Literal,
    ) -> Result<Self, FilterError> {
        if !matches!(field.kind, Type::Text | Type::Word(_)) {
            return Err(cannot(field, column, "a pattern"));
        }
        if !anywhere
            && (value.text.starts_with('^')
                || value.text.ends_with('$')
                || value.text.contains('|'))
        {
            return Err(FilterError::at(
                value.column,
                "a pattern is a glob with * and ?, not a regular expression",
            ));
        }
        let glob = if anywhere { format!("*{}*", value.text) } else { value.text.clone() };
        Ok(Self::Texts(vec![value.pattern(field, Pattern::new(&glob))?]))
    }

    pub fn ordering(
        field: &Field,
        sign: &str,
        column: usize,
        value: &Literal,
    ) -> Result<Self, FilterError> {
        if !is_ordered(field) {
            return Err(cannot(field, column, sign));
        }
        let bound = value.number(field)?;
        let range = match sign {
            "<" => bound.checked_sub(1).map(|last| 0..=last),
            "<=" => Some(0..=bound),
            ">" => bound.checked_add(1).map(|first| first..=u64::MAX),
            _ => Some(bound..=u64::MAX),
        };
        Ok(Self::Within(range.into_iter().collect()))
    }

    /// Whether one of its patterns matches none of these words, and is no code in hexadecimal.
    pub fn names_other_than(&self, words: &[&str]) -> bool {
        let Self::Texts(patterns) = self else { return false };
        let is_code = |pattern: &Pattern| pattern.to_string().starts_with("0x");
        (patterns.iter())
            .any(|pattern| !is_code(pattern) && !words.iter().any(|word| pattern.matches(word)))
    }

    /// A field with several values passes if one of them does.
    pub fn passes(&self, value: &Value<'_>) -> bool {
        match (self, value) {
            (Self::Present, _) => true,
            (Self::Within(ranges), value) => {
                let is_within = |number: u64| ranges.iter().any(|range| range.contains(&number));
                match value {
                    Value::Number(number) => is_within(*number),
                    Value::Numbers(numbers) => numbers.iter().copied().any(is_within),
                    Value::Flag(flag) => is_within((*flag).into()),
                    Value::Duration(time) => {
                        is_within(time.as_nanos().try_into().unwrap_or(u64::MAX))
                    }
                    Value::Time(time) => is_within(microseconds(*time)),
                    Value::Severity(severity) => is_within(*severity as u64),
                    _ => false,
                }
            }
            (Self::Texts(patterns), Value::Text(text)) => {
                patterns.iter().any(|pattern| pattern.matches(text))
            }
            (Self::Texts(patterns), Value::Texts(texts)) => {
                texts.iter().any(|text| patterns.iter().any(|pattern| pattern.matches(text)))
            }
            (Self::Addresses(patterns), Value::Address(address)) => {
                patterns.iter().any(|pattern| pattern.matches(*address))
            }
            _ => false,
        }
    }
}
