//! The switch's own addresses, and which of them an initiator is told.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use crate::net::{Host, HostPort, is_own_address};
use crate::parse_error::ParseError;
use crate::table::Arrival;
use crate::trace::Intake;

/// An address on which the switch accepts initiators.
#[derive(Clone, Debug)]
pub struct Portal {
    pub listen: SocketAddr,
    /// Whether an IPv6 wildcard takes IPv4 too.
    pub dual_stack: bool,
    pub advertise: Option<Advertise>,
}

/// The address that initiators know a portal by. The port defaults to the portal's.
#[derive(Clone, Debug)]
pub struct Advertise {
    host: Host,
    port: Option<u16>,
}

impl FromStr for Advertise {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match Host::with_optional_port(text)? {
            (host, port) if host.is_advertisable() && port != Some(0) => Ok(Self { host, port }),
            _ => Err(ParseError::new(format!(
                "initiators cannot use {text}: it is a wildcard or link-local address"
            ))),
        }
    }
}

/// Which connections a listening socket gets.
#[derive(Clone, Copy)]
pub enum Accepts {
    OfPortal,
    /// Those that the firewall hands it. If it has a port on every address, also those of the portals.
    Intercepted,
}

impl Accepts {
    /// None for a connection to one of this machine's addresses that is no portal.
    pub(super) fn intake(self, portals: &[Portal], local: SocketAddr) -> Option<Intake> {
        match self {
            Self::OfPortal => Some(Intake::Portal),
            Self::Intercepted if !is_own_address(local.ip()) => Some(Intake::Intercepted),
            Self::Intercepted => portals.iter().any(|it| it.takes(local)).then_some(Intake::Portal),
        }
    }
}

/// One way for an initiator to reach the switch.
pub struct ReachablePortal {
    /// How the table would see a login there.
    pub arrival: Arrival,
    /// None where there is no address that an initiator could use.
    pub address: Option<HostPort>,
}

impl Portal {
    fn takes(&self, local: SocketAddr) -> bool {
        self.listen.port() == local.port() && self.covers(local.ip())
    }

    fn covers(&self, ip: IpAddr) -> bool {
        let listen = self.listen.ip();
        listen == ip
            || (listen.is_unspecified() && (self.dual_stack || listen.is_ipv4() == ip.is_ipv4()))
    }

    pub fn advertised(&self, local: SocketAddr) -> Option<HostPort> {
        match self.advertise.clone() {
            Some(Advertise { host, port }) => {
                Some(HostPort { host, port: port.unwrap_or(local.port()) })
            }
            None => Some(HostPort::from(local)).filter(|address| address.host.is_advertisable()),
        }
    }
}

/// The portal that the initiator connected to, then the others that it could use.
pub fn reachable_portals(portals: &[Portal], arrival: &Arrival) -> Vec<ReachablePortal> {
    let (here, others): (Vec<_>, Vec<_>) =
        portals.iter().partition(|portal| portal.takes(arrival.portal));
    let address = here.first().and_then(|portal| portal.advertised(arrival.portal));
    let mut reachable = vec![ReachablePortal { arrival: arrival.clone(), address }];
    for portal in others {
        let ip = if portal.covers(arrival.portal.ip()) {
            arrival.portal.ip()
        } else {
            portal.listen.ip()
        };
        let local = SocketAddr::new(ip, portal.listen.port());
        let out_of_reach =
            ip.is_loopback() && !arrival.from.ip().is_loopback() && portal.advertise.is_none();
        let address = portal.advertised(local);
        if out_of_reach
            || address.is_none()
            || reachable.iter().any(|portal| portal.address == address)
        {
            continue;
        }
        // Its address in the other family is unknown, so only routes open to any address count.
        let from = match (ip, arrival.from) {
            (IpAddr::V4(_), SocketAddr::V6(_)) => (Ipv4Addr::UNSPECIFIED, 0).into(),
            (IpAddr::V6(_), SocketAddr::V4(_)) => (Ipv6Addr::UNSPECIFIED, 0).into(),
            _ => arrival.from,
        };
        let arrival = Arrival { from, portal: local, ..arrival.clone() };
        reachable.push(ReachablePortal { arrival, address });
    }
    reachable
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pdu::IscsiName;

    /// Portals are written `listen` or `listen=advertise`.
    fn told(portals: &[&str], from: &str, connected_to: &str) -> Vec<String> {
        let portal = |text: &&str| {
            let (listen, advertise) =
                text.split_once('=').map_or((*text, None), |(l, a)| (l, Some(a)));
            let advertise = advertise.map(|text| text.parse().unwrap());
            Portal { listen: listen.parse().unwrap(), dual_stack: false, advertise }
        };
        let arrival = Arrival {
            from: from.parse().unwrap(),
            portal: connected_to.parse().unwrap(),
            initiator: IscsiName::new("i").unwrap(),
            trunk: None,
        };
        let reachable =
            reachable_portals(&portals.iter().map(portal).collect::<Vec<_>>(), &arrival);
        reachable.into_iter().filter_map(|portal| Some(portal.address?.to_string())).collect()
    }

    #[test]
    fn the_connected_address_comes_first() {
        let portals = ["192.0.2.1:3260", "198.51.100.1:3260", "[2001:db8::1]:3260"];
        assert_eq!(
            told(&portals, "198.51.100.9:1", "198.51.100.1:3260"),
            ["198.51.100.1:3260", "192.0.2.1:3260", "[2001:db8::1]:3260"]
        );
    }

    #[test]
    fn no_wildcard_loopback_or_link_local_address_is_told() {
        let portals =
            ["0.0.0.0:3260", "0.0.0.0:3261", "[::]:3260", "127.0.0.1:3262", "169.254.0.1:3263"];
        assert_eq!(
            told(&portals, "192.0.2.9:1", "192.0.2.1:3260"),
            ["192.0.2.1:3260", "192.0.2.1:3261"]
        );
        assert!(told(&["[::]:3260"], "[fe80::9]:1", "[fe80::1]:3260").is_empty());
    }

    #[test]
    fn overrides_apply_and_nothing_is_told_twice() {
        let portals =
            ["10.0.0.1:3260=san.example.com", "10.0.0.2:3260=san.example.com", "10.0.0.3:1=b:860"];
        assert_eq!(
            told(&portals, "192.0.2.9:1", "10.0.0.2:3260"),
            ["san.example.com:3260", "b:860"]
        );
    }
}
