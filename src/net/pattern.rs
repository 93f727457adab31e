//! Patterns over addresses.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use ipnet::IpNet;

use crate::parse_error::ParseError;

/// An address or network, a port, or both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AddressPattern {
    network: Option<IpNet>,
    port: Option<u16>,
}

impl AddressPattern {
    pub fn matches(&self, address: SocketAddr) -> bool {
        self.port.is_none_or(|port| port == address.port())
            && self.network.is_none_or(|network| network.contains(&address.ip().to_canonical()))
    }

    pub fn port(&self) -> Option<u16> {
        self.port
    }

    pub fn network(&self) -> Option<IpNet> {
        self.network
    }

    /// As a pattern for a portal, where people write a wildcard address as they do for `--listen`.
    pub fn as_portal(&self) -> Self {
        let is_wildcard = |net: &IpNet| net.addr().is_unspecified() && is_one_address(net);
        Self { network: self.network.filter(|net| !is_wildcard(net)), ..*self }
    }

    /// Whether a connection to a socket that listens there can match it as a portal.
    pub fn may_match_portal(&self, listen: SocketAddr) -> bool {
        let network = self.as_portal().network.filter(|_| !listen.ip().is_unspecified());
        Self { network, ..*self }.matches(listen)
    }

    /// Whether every address that matches `other` matches this too.
    pub fn covers(&self, other: &Self) -> bool {
        self.port.is_none_or(|port| other.port == Some(port))
            && self.network.is_none_or(|own| other.network.is_some_and(|net| own.contains(&net)))
    }

    /// The same addresses as a list in which each pattern has a network. An empty list means any.
    pub fn by_family(patterns: &[Self]) -> Vec<Self> {
        let any = [Self { network: None, port: None }];
        let everywhere = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
        let split = |pattern: &Self| {
            let networks = pattern.network.map_or(everywhere.to_vec(), |network| vec![network]);
            let port = pattern.port;
            networks.into_iter().map(move |network| Self { network: Some(network), port })
        };
        if patterns.is_empty() { &any } else { patterns }.iter().flat_map(split).collect()
    }
}

fn is_one_address(network: &IpNet) -> bool {
    network.prefix_len() == network.max_prefix_len()
}

fn parse_network(text: &str) -> Option<IpNet> {
    let bare = text.replace(['[', ']'], "");
    let one_address = || bare.parse::<IpAddr>().ok().map(|ip| ip.to_canonical().into());
    bare.parse::<IpNet>().ok().or_else(one_address)
}

impl FromStr for AddressPattern {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let text = text.trim();
        let wrong = || {
            ParseError::new(format!(
                "\"{text}\" is not an address or network such as 192.0.2.7, 192.0.2.0/24, \
                 192.0.2.7:4000, [2001:db8::/32]:4000 or *:4000"
            ))
        };
        let (network, port) = match text.rsplit_once(':') {
            Some((network, port)) if !network.contains(':') || network.contains([']', '/']) => {
                (network, Some(port.parse().ok().filter(|port| *port != 0).ok_or_else(wrong)?))
            }
            _ => (text, None),
        };
        let network = match network {
            "*" => None,
            "" if port.is_some() => None,
            _ => Some(parse_network(network).ok_or_else(wrong)?),
        };
        Ok(Self { network, port })
    }
}

impl fmt::Display for AddressPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let network = match self.network {
            None => "*".to_owned(),
            Some(network) if is_one_address(&network) => network.addr().to_string(),
            Some(network) => network.to_string(),
        };
        match self.port {
            None => f.write_str(&network),
            Some(port) if network.contains(':') => write!(f, "[{network}]:{port}"),
            Some(port) => write!(f, "{network}:{port}"),
        }
    }
}
