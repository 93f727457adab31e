//! Addresses as people and targets write them.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use crate::parse_error::ParseError;

pub const ISCSI_PORT: u16 = 3260;
const MAX_HOST_NAME: usize = 253;

/// The address with an IPv4-mapped IPv6 address, as dual-stack sockets report it, turned into IPv4.
pub fn canonical(address: SocketAddr) -> SocketAddr {
    match address.ip().to_canonical() {
        ip @ IpAddr::V4(_) => SocketAddr::new(ip, address.port()),
        IpAddr::V6(_) => address,
    }
}

/// An IP address or a DNS name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Host {
    Ip(IpAddr),
    /// A DNS name, in lower case.
    Name(String),
}

impl Host {
    /// Reads `host`, `host:port`, `[v6]`, `[v6]:port` or a bare IPv6 address.
    pub fn with_optional_port(text: &str) -> Result<(Self, Option<u16>), ParseError> {
        let text = text.trim();
        // It is not quoted, since it may hold a secret.
        if text.contains("://") || text.contains('@') {
            return Err(ParseError::new("that is a URL; write HOST or HOST:PORT"));
        }
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !text.ends_with(']') && text.parse::<Ipv6Addr>().is_err() => {
                (host, Some(port))
            }
            _ => (text, None),
        };
        if port.is_some() && host.contains(':') && !host.starts_with('[') {
            return Err(ParseError::new(format!(
                "\"{text}\" is not HOST:PORT; write IPv6 as [2001:db8::1]:3260"
            )));
        }
        let port = port.map(|port| {
            port.parse().map_err(|_| {
                ParseError::new(format!("\"{port}\" is not a port number (1 to 65535)"))
            })
        });
        Ok((host.parse()?, port.transpose()?))
    }

    /// Whether an initiator that is given this host could use it: not a wildcard, not link-local.
    pub fn is_advertisable(&self) -> bool {
        match self {
            Self::Ip(IpAddr::V4(ip)) => !ip.is_unspecified() && !ip.is_link_local(),
            Self::Ip(IpAddr::V6(ip)) => !ip.is_unspecified() && !ip.is_unicast_link_local(),
            Self::Name(_) => true,
        }
    }
}

impl FromStr for Host {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        if let Ok(ip) = bare.parse::<IpAddr>() {
            return Ok(Self::Ip(ip.to_canonical()));
        }
        let labels = || text.strip_suffix('.').unwrap_or(text).split('.');
        let is_label = |label: &str| {
            !label.is_empty()
                && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_')
        };
        // A name that ends in a number is a mistyped IPv4 address.
        let numeric = labels().next_back().is_some_and(|l| l.bytes().all(|b| b.is_ascii_digit()));
        if text.len() > MAX_HOST_NAME || numeric || !labels().all(is_label) {
            return Err(ParseError::new(format!(
                "\"{text}\" is neither an IP address nor a host name"
            )));
        }
        Ok(Self::Name(text.to_ascii_lowercase()))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(IpAddr::V6(ip)) => write!(f, "[{ip}]"),
            Self::Ip(ip) => write!(f, "{ip}"),
            Self::Name(name) => f.write_str(name),
        }
    }
}

/// Somewhere to connect to. The port defaults to iSCSI's.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HostPort {
    pub host: Host,
    pub port: u16,
}

impl FromStr for HostPort {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match Host::with_optional_port(text)? {
            (_, Some(0)) => Err(ParseError::new("\"0\" is not a port number (1 to 65535)")),
            (host, port) => Ok(Self { host, port: port.unwrap_or(ISCSI_PORT) }),
        }
    }
}

impl From<SocketAddr> for HostPort {
    fn from(address: SocketAddr) -> Self {
        Self { host: Host::Ip(address.ip().to_canonical()), port: address.port() }
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

/// The source address of an outgoing connection. Port 0 leaves the port to the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Bind(pub SocketAddr);

impl FromStr for Bind {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match Host::with_optional_port(text)? {
            (Host::Ip(ip), port) => Ok(Self(SocketAddr::new(ip, port.unwrap_or(0)))),
            (Host::Name(name), _) => {
                Err(ParseError::new(format!("\"{name}\" is not an IP address")))
            }
        }
    }
}

impl fmt::Display for Bind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.port() {
            0 => write!(f, "{}", self.0.ip()),
            _ => write!(f, "{}", self.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_every_written_form() {
        for (written, meant) in [
            ("192.0.2.1", "192.0.2.1:3260"),
            (" Array.Example.com:860 ", "array.example.com:860"),
            ("2001:db8::1", "[2001:db8::1]:3260"),
            ("[2001:db8::1]", "[2001:db8::1]:3260"),
            ("[::ffff:192.0.2.1]:1", "192.0.2.1:1"),
        ] {
            assert_eq!(written.parse::<HostPort>().unwrap().to_string(), meant);
        }
    }

    #[test]
    fn refuses_what_is_no_address() {
        for wrong in ["", "a b", "192.0.2.256", "host:0", "host:65536", "iscsi://a", "a:b:1", "[a]"]
        {
            assert!(wrong.parse::<HostPort>().is_err(), "{wrong}");
        }
    }
}
