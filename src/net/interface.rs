//! This machine's network interfaces.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use crate::parse_error::ParseError;

/// The longest alternative name that Linux allows.
const MAX_NAME: usize = 127;
const MOST_LISTED: usize = 20;

/// What may be the name of an interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InterfaceName(String);

impl InterfaceName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for InterfaceName {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        // `ip link` shows a VLAN or a veth as NAME@PARENT.
        let name = text.split('@').next().unwrap_or(text).trim();
        let is_plain = |it: char| it.is_alphanumeric() || "-_.+".contains(it);
        match (1..=MAX_NAME).contains(&name.len()) && name.chars().all(is_plain) {
            true => Ok(Self(name.to_owned())),
            false => Err(ParseError::new("give an interface's name, as `ip link` lists it")),
        }
    }
}

impl fmt::Display for InterfaceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// For a message about a name that is wrong.
pub fn interface_names() -> String {
    let all = nix::net::if_::if_nameindex();
    let names = all.iter().flat_map(|all| all.iter()).take(MOST_LISTED);
    names.map(|it| it.name().to_string_lossy()).collect::<Vec<_>>().join(", ")
}

pub fn is_own_address(ip: IpAddr) -> bool {
    let is_it = |own: nix::sys::socket::SockaddrStorage| match ip {
        IpAddr::V4(ip) => own.as_sockaddr_in().is_some_and(|own| own.ip() == ip),
        IpAddr::V6(ip) => own.as_sockaddr_in6().is_some_and(|own| own.ip() == ip),
    };
    let mut all = nix::ifaddrs::getifaddrs().into_iter().flatten();
    ip.is_loopback() || all.any(|interface| interface.address.is_some_and(is_it))
}
