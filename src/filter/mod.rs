//! The filter language: typed, compiled once, and judged against a [`View`] of a record.

mod comparison;
mod implication;
mod lexer;
mod parser;
#[cfg(test)]
mod tests;

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::scsi::Cdb;
use crate::trace::{Field, Scope, Value, View};
use comparison::{Pattern, Test};

const MAX_CHARS: usize = 8192;
const MAX_DEPTH: usize = 32;

/// What is wrong with a filter, and at which column.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("column {column}: {message}")]
pub struct FilterError {
    /// In characters, from 1.
    pub column: usize,
    pub message: String,
}

impl FilterError {
    fn at(column: usize, message: impl Into<String>) -> Self {
        Self { column, message: message.into() }
    }
}

/// A compiled filter, with the text that it was written as.
#[derive(Clone)]
pub struct Filter {
    text: Arc<str>,
    root: Arc<Node>,
}

#[derive(Clone)]
enum Node {
    All(Vec<Node>),
    Any(Vec<Node>),
    Not(Box<Node>),
    /// If `negated`, the field must be there and fail the test, as with Wireshark's `!=`.
    Test {
        field: &'static Field,
        scope: Scope,
        test: Test,
        negated: bool,
    },
}

impl Node {
    fn weigh(&self, view: &View<'_>, given: &impl Fn(Scope) -> Given) -> Truth {
        match self {
            Self::All(nodes) => Truth::all(nodes.iter().map(|node| node.weigh(view, given))),
            Self::Any(nodes) => {
                Truth::all(nodes.iter().map(|node| node.weigh(view, given).not())).not()
            }
            Self::Not(node) => node.weigh(view, given).not(),
            Self::Test { field, scope, test, negated } => {
                let value = match given(*scope) {
                    Given::Read => field.read(view),
                    Given::Number(number) => Some(Value::Number(number)),
                    Given::Free => return Truth { can_hold: true, can_fail: true },
                    Given::Meaningless => return Truth { can_hold: false, can_fail: false },
                };
                let absent = Truth { can_hold: false, can_fail: matches!(test, Test::Present) };
                value.map_or(absent, |value| Truth::of(test.passes(&value) != *negated))
            }
        }
    }

    fn tests(&self) -> Vec<(&'static Field, &Test)> {
        match self {
            Self::All(nodes) | Self::Any(nodes) => nodes.iter().flat_map(Self::tests).collect(),
            Self::Not(node) => node.tests(),
            Self::Test { field, test, .. } => vec![(field, test)],
        }
    }

    /// The fields whose comparisons stand under a negation.
    fn negated_fields(&self, is_under_not: bool) -> Vec<&'static Field> {
        match self {
            Self::All(nodes) | Self::Any(nodes) => {
                nodes.iter().flat_map(|node| node.negated_fields(is_under_not)).collect()
            }
            Self::Not(node) => node.negated_fields(!is_under_not),
            Self::Test { field, negated, .. } if *negated != is_under_not => vec![field],
            Self::Test { .. } => Vec::new(),
        }
    }

    fn matches(&self, view: &View<'_>) -> bool {
        match self {
            Self::All(nodes) => nodes.iter().all(|node| node.matches(view)),
            Self::Any(nodes) => nodes.iter().any(|node| node.matches(view)),
            Self::Not(node) => !node.matches(view),
            Self::Test { field, test, negated, .. } => {
                field.read(view).is_some_and(|value| test.passes(&value) != *negated)
            }
        }
    }
}

/// What to take a field's value to be.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Given {
    Read,
    Number(u64),
    /// Anything at all.
    Free,
    /// Not even its absence counts.
    Meaningless,
}

/// What a filter can come to. Where it rests on a field that is not there, it can do neither.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Truth {
    pub can_hold: bool,
    pub can_fail: bool,
}

impl Truth {
    pub const TRUE: Self = Self::of(true);

    const fn of(holds: bool) -> Self {
        Self { can_hold: holds, can_fail: !holds }
    }

    fn not(self) -> Self {
        Self { can_hold: self.can_fail, can_fail: self.can_hold }
    }

    /// Stops at the first that can only fail.
    fn all(truths: impl Iterator<Item = Self>) -> Self {
        let mut all = Self::TRUE;
        for truth in truths {
            all = Self {
                can_hold: all.can_hold && truth.can_hold,
                can_fail: all.can_fail || truth.can_fail,
            };
            if all == Self::of(false) {
                break;
            }
        }
        all
    }
}

impl Given {
    /// For asking what can hold on a connection, whatever it sends.
    pub fn only_the_session(scope: Scope) -> Self {
        if matches!(scope, Scope::Who | Scope::Where) { Self::Read } else { Self::Free }
    }
}

impl Filter {
    /// As for display: a comparison with a field that is not there is false, and its negation true.
    pub fn matches(&self, view: &View<'_>) -> bool {
        self.root.matches(view)
    }

    /// As for rules: neither a comparison with a field that is not there, nor its negation, holds.
    pub fn weigh(&self, view: &View<'_>, given: &impl Fn(Scope) -> Given) -> Truth {
        self.root.weigh(view, given)
    }

    pub fn fields(&self) -> impl Iterator<Item = &'static Field> {
        self.root.tests().into_iter().map(|(field, _)| field)
    }

    /// The texts and globs that it compares a field with.
    pub fn patterns(&self, name: &'static str) -> impl Iterator<Item = &Pattern> {
        let of_field = self.root.tests().into_iter().filter(move |(field, _)| field.name == name);
        let patterns = of_field
            .filter_map(|(_, test)| if let Test::Texts(all) = test { Some(all) } else { None });
        patterns.flatten()
    }

    /// Whether it matches only what `other` matches too. It errs toward no.
    pub fn implies(&self, other: &Self) -> bool {
        implication::implies(&self.root, &other.root)
    }

    /// One of these fields, if the filter demands two different values of it at once.
    pub fn contradiction(&self, fields: &[&str]) -> Option<&'static str> {
        implication::contradiction(&self.root, fields)
    }

    /// Whether it says what a field must not be, and never asks whether the field is there at all.
    pub fn overlooks_absence_of(&self, name: &str) -> bool {
        let asks =
            |(field, test): &(&Field, &Test)| field.name == name && matches!(test, Test::Present);
        self.root.negated_fields(false).iter().any(|field| field.name == name)
            && !self.root.tests().iter().any(asks)
    }

    /// Whether it names a field or an operation that no command has while its LUN's type is unknown.
    pub fn needs_device_type(&self) -> bool {
        self.root.tests().into_iter().any(|(field, test)| {
            field.needs_device_type()
                || (field.name == "scsi.op" && test.names_other_than(&Cdb::names()))
        })
    }

    /// Each number at which a test of a field in that scope may change its answer.
    pub fn edges(&self, scope: Scope) -> Vec<u64> {
        let tests = self.root.tests().into_iter().filter(|(field, _)| field.scope() == scope);
        let ranges = tests.flat_map(|(_, test)| {
            if let Test::Within(ranges) = test { &ranges[..] } else { &[0..=u64::MAX] }
        });
        ranges
            .flat_map(|range| [Some(*range.start()), range.end().checked_add(1)])
            .flatten()
            .collect()
    }
}

impl FromStr for Filter {
    type Err = FilterError;

    fn from_str(text: &str) -> Result<Self, FilterError> {
        if text.chars().count() > MAX_CHARS {
            return Err(FilterError::at(
                MAX_CHARS + 1,
                format!("a filter has at most {MAX_CHARS} characters"),
            ));
        }
        Ok(Self { root: Arc::new(parser::parse(lexer::tokens(text)?)?), text: text.trim().into() })
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl fmt::Debug for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

impl PartialEq for Filter {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

/// ` did you mean "x"?` if one of the candidates is close to `wrong`.
pub fn suggestion<'a>(wrong: &str, candidates: impl Iterator<Item = &'a str>) -> String {
    let wrong = wrong.to_lowercase();
    let likeness = |candidate: &str| {
        let candidate = candidate.to_lowercase();
        let tail = candidate.rsplit('.').next().unwrap_or_default();
        let by_tail = strsim::normalized_damerau_levenshtein(
            wrong.rsplit('.').next().unwrap_or_default(),
            tail,
        );
        let whole = strsim::normalized_damerau_levenshtein(&wrong, &candidate);
        if by_tail > 0.75 { whole.max(0.75 * by_tail + 0.2 * whole) } else { whole }
    };
    let best = candidates
        .map(|candidate| (likeness(candidate), candidate))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    best.filter(|(likeness, _)| *likeness >= 0.5)
        .map_or(String::new(), |(_, name)| format!("; did you mean \"{name}\"?"))
}
