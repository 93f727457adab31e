//! Patterns over names and hosts.

use std::fmt;
use std::str::FromStr;

use super::forms::written_as_string;
use crate::net::{AddressPattern, Host};
use crate::parse_error::ParseError;
use crate::pdu::IscsiName;
use crate::printable::is_hidden;

written_as_string!(NamePattern, AddressPattern, HostPattern);

/// An iSCSI name in which `*` stands for any text and `?` for one character.
#[derive(Clone, Debug)]
pub struct NamePattern {
    text: IscsiName,
    glob: Option<wildmatch::WildMatch>,
}

impl NamePattern {
    pub fn matches(&self, name: &IscsiName) -> bool {
        self.glob.as_ref().map_or_else(|| self.text == *name, |glob| glob.matches(name.folded()))
    }

    /// The one name that matches, if there is no wildcard.
    pub fn exact(&self) -> Option<&IscsiName> {
        self.glob.is_none().then_some(&self.text)
    }

    /// What comes before its first wildcard and after its last, folded.
    pub fn literal_ends(&self) -> [&str; 2] {
        let literals = || self.text.folded().split(['*', '?']);
        [literals().next(), literals().next_back()].map(Option::unwrap_or_default)
    }

    /// Whether every name that matches `other` surely matches this too.
    pub fn covers(&self, other: &Self) -> bool {
        // A "?" here would also match a "*" there, which stands for more than one character.
        let comparable = other.glob.is_none() || !self.text.as_str().contains('?');
        self.text == other.text || (comparable && self.matches(&other.text))
    }

    pub fn matches_everything(&self) -> bool {
        self.text.as_str().bytes().all(|byte| byte == b'*')
    }
}

impl PartialEq for NamePattern {
    fn eq(&self, other: &Self) -> bool {
        self.text.as_str() == other.text.as_str()
    }
}

impl FromStr for NamePattern {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let text = IscsiName::new(text.trim())?;
        if text.as_str().contains(|c: char| c.is_whitespace() || is_hidden(c)) {
            return Err(ParseError::new(format!(
                "\"{text}\" has a space or a control character, unlike any iSCSI name"
            )));
        }
        let wild = text.folded().contains(['*', '?']);
        Ok(Self { glob: wild.then(|| wildmatch::WildMatch::new(text.folded())), text })
    }
}

impl fmt::Display for NamePattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

/// Addresses, or a host name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HostPattern {
    Addresses(AddressPattern),
    Name(Host),
}

impl FromStr for HostPattern {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        text.parse().map(Self::Addresses).or_else(|error| {
            text.trim()
                .parse()
                .map(Self::Name)
                .map_err(|_| ParseError::new(format!("{error}, nor a host name")))
        })
    }
}

impl fmt::Display for HostPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Addresses(pattern) => pattern.fmt(f),
            Self::Name(host) => host.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(pattern: &str) -> NamePattern {
        pattern.parse().unwrap()
    }

    #[test]
    fn names_match_in_any_case() {
        let host = IscsiName::new("IQN.1991-05.com.Microsoft:Host1").unwrap();
        for pattern in ["iqn.1991-05.com.microsoft:*", "*HOST?", "iqn.1991-05.COM.microsoft:host1"]
        {
            assert!(name(pattern).matches(&host), "{pattern}");
        }
        for pattern in ["iqn.1991-05.com.microsoft:host", "*host", "?qn"] {
            assert!(!name(pattern).matches(&host), "{pattern}");
        }
    }

    #[test]
    fn covering_errs_toward_no() {
        assert!(name("iqn.a:*").covers(&name("iqn.A:db*")));
        assert!(!name("iqn.a:db*").covers(&name("iqn.a:*")));
        assert!(!name("iqn.a:?").covers(&name("iqn.a:*")));
    }

    #[test]
    fn addresses_match_by_network_and_port() {
        for (pattern, inside, outside) in [
            ("192.0.2.0/24", "192.0.2.9:1", "192.0.3.9:1"),
            ("192.0.2.0/24:4000", "[::ffff:192.0.2.9]:4000", "192.0.2.9:4001"),
            ("192.0.2.9", "192.0.2.9:1", "192.0.2.8:1"),
            ("2001:db8::/32", "[2001:db8::1]:1", "192.0.2.9:1"),
            ("[2001:db8::]/32:7", "[2001:db8::1]:7", "[2001:db8::1]:8"),
            ("2001:db8::/32:7", "[2001:db8::1]:7", "[2001:db8::1]:8"),
            ("[::1]", "[::1]:7", "[::2]:7"),
            ("::1", "[::1]:7", "[::2]:1"),
            (":3261", "[::1]:3261", "[::1]:3260"),
        ] {
            let parsed: AddressPattern = pattern.parse().unwrap();
            assert!(parsed.matches(inside.parse().unwrap()), "{pattern}");
            assert!(!parsed.matches(outside.parse().unwrap()), "{pattern}");
            assert_eq!(parsed.to_string().parse(), Ok(parsed));
        }
    }

    #[test]
    fn refuses_what_is_no_address() {
        for wrong in ["", "192.0.2.0/33", "192.0.2", "host", "192.0.2.1:0", "192.0.2.1:x"] {
            assert!(wrong.parse::<AddressPattern>().is_err(), "{wrong}");
        }
    }
}
