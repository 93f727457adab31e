//! The filter language: typed, compiled once, and judged against a [`View`] of a record.

mod comparison;
mod lexer;
mod parser;
#[cfg(test)]
mod tests;

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::trace::{Field, View};
use comparison::Test;

const MAX_CHARS: usize = 8192;
const MAX_DEPTH: usize = 32;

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
        test: Test,
        negated: bool,
    },
}

impl Node {
    fn matches(&self, view: &View<'_>) -> bool {
        match self {
            Self::All(nodes) => nodes.iter().all(|node| node.matches(view)),
            Self::Any(nodes) => nodes.iter().any(|node| node.matches(view)),
            Self::Not(node) => !node.matches(view),
            Self::Test { field, test, negated } => {
                field.read(view).is_some_and(|value| test.passes(&value) != *negated)
            }
        }
    }
}

impl Filter {
    pub fn matches(&self, view: &View<'_>) -> bool {
        self.root.matches(view)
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
fn suggestion<'a>(wrong: &str, candidates: impl Iterator<Item = &'a str>) -> String {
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
