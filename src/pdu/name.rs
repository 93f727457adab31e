//! iSCSI names (RFC 7143, 4.2.7).

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use crate::parse_error::ParseError;

/// A name as it was written, which compares without regard to case.
///
/// Its form is not checked: initiators in the field use names that the RFC would not allow.
#[derive(Clone, Debug)]
pub struct IscsiName {
    written: Arc<str>,
    folded: Arc<str>,
}

impl IscsiName {
    pub const MAX_LEN: usize = 223;

    pub fn new(written: &str) -> Result<Self, ParseError> {
        match written.len() {
            0 => Err(ParseError::new("the name is empty")),
            1..=Self::MAX_LEN => {
                Ok(Self { written: written.into(), folded: Self::fold(written).into() })
            }
            len => Err(ParseError::new(format!(
                "the name has {len} bytes, and the limit is {}",
                Self::MAX_LEN
            ))),
        }
    }

    /// Character by character, so that a pattern folds like the names that it matches.
    pub fn fold(text: &str) -> String {
        text.chars().flat_map(char::to_lowercase).collect()
    }

    /// The first character other than those that every initiator takes (RFC 3722, 6.2).
    pub fn unusual_character(&self) -> Option<char> {
        self.written.chars().find(|c| !c.is_ascii_alphanumeric() && !".-:".contains(*c))
    }

    pub fn as_str(&self) -> &str {
        &self.written
    }

    pub fn folded(&self) -> &str {
        &self.folded
    }
}

impl PartialEq for IscsiName {
    fn eq(&self, other: &Self) -> bool {
        self.folded == other.folded
    }
}

impl Eq for IscsiName {}

impl Hash for IscsiName {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.folded.hash(state);
    }
}

impl fmt::Display for IscsiName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.written)
    }
}
