//! The error for a value that a user or a peer wrote wrongly. Any module may import it.

/// Says what is wrong with a written value, and often what to write instead.
///
/// It has no variants because callers only show it, after the flag or key that held the value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ParseError(String);

impl ParseError {
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}
