//! Where trace records are shipped.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::forms::written_as_string;
use super::{EntryName, Invalid, Size};
use crate::filter::Filter;
use crate::net::{Host, HostPort};
use crate::parse_error::ParseError;
use crate::printable::is_hidden;

const LEAST_MAX_SIZE: u64 = 64 * 1024;

/// A syslog collector or a file that trace records are shipped to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Sink {
    pub name: EntryName,
    pub url: Destination,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub filter: Option<Filter>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub format: Option<SyslogFormat>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub facility: Option<String>,
    /// A PEM file of the authorities to trust, in place of the system's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub ca: Option<PathBuf>,
    /// A PEM file of the certificate chain with which the switch proves itself.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub cert: Option<PathBuf>,
    /// A PEM file of its private key, unless that is in `cert`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub key: Option<PathBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub framing: Option<Framing>,
    /// Of all its files together.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_size: Option<Size>,
}

/// The format of syslog messages.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, clap::ValueEnum, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum SyslogFormat {
    Rfc5424,
    Rfc3164,
}

/// How messages are told apart in a stream (RFC 6587, 3.4).
#[derive(Clone, Copy, Debug, PartialEq, Serialize, clap::ValueEnum, utoipa::ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Framing {
    /// Each starts with its length
    #[value(alias = "octet-counted")]
    OctetCounting,
    /// Each ends with a newline
    #[value(alias = "non-transparent", alias = "lf")]
    Newline,
}

super::forms::written_as_word!(SyslogFormat, Framing);

/// Where a sink delivers, as its URL says.
#[derive(Clone, Debug, PartialEq)]
pub enum Destination {
    Udp(HostPort),
    Tcp(HostPort),
    Tls(HostPort),
    Unix(PathBuf),
    File(PathBuf),
}

written_as_string!(Destination);

impl Sink {
    pub fn of_everything(name: EntryName, url: Destination) -> Self {
        Self {
            name,
            url,
            filter: None,
            format: None,
            facility: None,
            ca: None,
            cert: None,
            key: None,
            framing: None,
            max_size: None,
        }
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        let is_file = matches!(self.url, Destination::File(_));
        let is_tls = matches!(self.url, Destination::Tls(_));
        let is_stream = is_tls || matches!(self.url, Destination::Tcp(_));
        for (key, is_misplaced, kind) in [
            ("format", self.format.is_some() && is_file, "syslog"),
            ("facility", self.facility.is_some() && is_file, "syslog"),
            ("ca", self.ca.is_some() && !is_tls, "tls://"),
            ("cert", self.cert.is_some() && !is_tls, "tls://"),
            ("key", self.key.is_some() && !is_tls, "tls://"),
            ("framing", self.framing.is_some() && !is_stream, "tcp:// or tls://"),
            ("max_size", self.max_size.is_some() && !is_file, "file:"),
        ] {
            if is_misplaced {
                return Err(Invalid::new(key, format!("only a {kind} sink takes it")));
            }
        }
        if self.key.is_some() && self.cert.is_none() {
            return Err(Invalid::new("key", "it needs cert too"));
        }
        if self.max_size.is_some_and(|size| size.0 < LEAST_MAX_SIZE) {
            return Err(Invalid::new("max_size", format!("give {} or more", Size(LEAST_MAX_SIZE))));
        }
        self.syslog_facility().map(drop)
    }

    pub fn syslog_facility(&self) -> Result<syslog::Facility, Invalid> {
        let name = self.facility.as_deref().unwrap_or("daemon").trim();
        name.parse().map_err(|()| {
            Invalid::new(
                "facility",
                format!("\"{name}\" is not a facility such as daemon or local0"),
            )
        })
    }
}

impl FromStr for Destination {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let wrong = || {
            ParseError::new(format!(
                "\"{text}\" is not a URL such as udp://HOST, tcp://HOST:601, tls://HOST, unix:///dev/log or file:trace.jsonl"
            ))
        };
        let (scheme, rest) = text
            .trim()
            .split_once(':')
            .filter(|_| !text.trim().contains(is_hidden))
            .ok_or_else(wrong)?;
        let place = rest.strip_prefix("//").unwrap_or(rest);
        let address = |default_port| {
            let (host, port) = Host::with_optional_port(place.trim_end_matches('/'))?;
            (port != Some(0))
                .then_some(HostPort { host, port: port.unwrap_or(default_port) })
                .ok_or_else(wrong)
        };
        match scheme.to_ascii_lowercase().as_str() {
            "udp" => address(514).map(Self::Udp),
            "tcp" => address(601).map(Self::Tcp),
            "tls" => address(6514).map(Self::Tls),
            "unix" if place.starts_with('/') => Ok(Self::Unix(place.into())),
            "file" if !place.is_empty() => Ok(Self::File(place.into())),
            _ => Err(wrong()),
        }
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Udp(address) => write!(f, "udp://{address}"),
            Self::Tcp(address) => write!(f, "tcp://{address}"),
            Self::Tls(address) => write!(f, "tls://{address}"),
            Self::Unix(path) => write!(f, "unix://{}", path.display()),
            Self::File(path) if path.is_absolute() => write!(f, "file://{}", path.display()),
            Self::File(path) => write!(f, "file:{}", path.display()),
        }
    }
}
