//! What the named interfaces are: a router's, a bridge, or one port of a bridge.

use std::net::IpAddr;
use std::path::Path;

use ipnet::IpNet;
use serde::Deserialize;

use super::{InterceptError, tools};
use crate::net::InterfaceName;

/// IPv4 or IPv6.
#[derive(Clone, Copy, PartialEq)]
pub enum Family {
    V4,
    V6,
}

/// Where connections are taken over.
#[derive(PartialEq)]
pub struct Interface {
    pub name: String,
    /// What this machine routes when it arrives here. Taking over anything else would open a path.
    pub forwards: Vec<Family>,
    /// Set for a bridge and for a port of one.
    pub bridge: Option<Bridge>,
}

/// The part of a bridge that was named.
#[derive(PartialEq)]
pub struct Bridge {
    pub name: String,
    pub hardware_address: String,
    /// The ports that were named, and all that it has.
    pub ports: Vec<String>,
    pub all_ports: Vec<String>,
    /// What this machine can send to over the bridge. Other hosts must be left alone.
    pub reaches: Vec<IpNet>,
    /// Those of them that need no gateway. A bridge that neither end is next to may only seem to reach
    /// them, by a default route.
    pub neighbours: Vec<IpNet>,
}

/// As `ip link` lists it.
#[derive(Deserialize)]
struct Link {
    ifname: String,
    #[serde(default)]
    altnames: Vec<String>,
    #[serde(default)]
    address: String,
    #[serde(default)]
    link_type: String,
    master: Option<String>,
    #[serde(default)]
    linkinfo: LinkInfo,
}

#[derive(Default, Deserialize)]
struct LinkInfo {
    info_kind: Option<String>,
}

#[derive(Deserialize)]
struct KernelRoute {
    dst: String,
    gateway: Option<String>,
}

impl Family {
    pub fn of_this_kernel() -> Vec<Self> {
        let has_ipv6 = Path::new("/proc/sys/net/ipv6").exists();
        [Self::V4].into_iter().chain(has_ipv6.then_some(Self::V6)).collect()
    }

    /// As `ip` takes it.
    pub fn flag(self) -> &'static str {
        if self == Self::V4 { "-4" } else { "-6" }
    }

    fn is_forwarded_from(self, interface: &str) -> bool {
        let setting = match self {
            Self::V4 => format!("/proc/sys/net/ipv4/conf/{interface}/forwarding"),
            Self::V6 => "/proc/sys/net/ipv6/conf/all/forwarding".to_owned(),
        };
        std::fs::read_to_string(setting).is_ok_and(|value| value.trim() != "0")
    }
}

impl Link {
    fn is_bridge(&self) -> bool {
        self.linkinfo.info_kind.as_deref() == Some("bridge")
    }
}

impl Interface {
    /// Whether anything could be taken over here.
    pub fn check(&self) -> Result<(), InterceptError> {
        match &self.bridge {
            None if self.forwards.is_empty() => {
                Err(InterceptError::NoForwarding(self.name.clone()))
            }
            Some(bridge) if bridge.neighbours.is_empty() => {
                Err(InterceptError::NoAddress(bridge.name.clone()))
            }
            _ => Ok(()),
        }
    }
}

impl KernelRoute {
    fn network(&self, family: Family) -> Option<IpNet> {
        match (self.dst.as_str(), family) {
            ("default", Family::V4) => Some(IpNet::V4(Default::default())),
            ("default", Family::V6) => Some(IpNet::V6(Default::default())),
            (link_local, _) if link_local.starts_with("fe80:") => None,
            (other, _) => other.parse().ok().or(other.parse::<IpAddr>().ok().map(Into::into)),
        }
    }
}

/// All of them, and those without a gateway.
fn networks_over(bridge: &str) -> Result<[Vec<IpNet>; 2], InterceptError> {
    let [mut all, mut near] = [Vec::new(), Vec::new()];
    for family in Family::of_this_kernel() {
        let routes: Vec<KernelRoute> =
            tools::ask_ip(&[family.flag(), "route", "show", "dev", bridge])?;
        for route in routes {
            all.extend(route.network(family));
            near.extend(route.network(family).filter(|_| route.gateway.is_none()));
        }
    }
    Ok([all, near].map(|networks| IpNet::aggregate(&networks)))
}

/// One outcome for each name.
pub fn survey(
    names: &[InterfaceName],
) -> Result<Vec<Result<Interface, InterceptError>>, InterceptError> {
    let links: Vec<Link> = tools::ask_ip(&["-details", "link", "show"])?;
    let named = |name: &str| {
        links.iter().find(|link| link.ifname == name || link.altnames.iter().any(|it| it == name))
    };
    let interface = |name: &InterfaceName| {
        let link = named(name.as_str()).ok_or_else(|| InterceptError::NoInterface {
            name: name.to_string(),
            known: crate::net::interface_names(),
        })?;
        let (name, master) = (link.ifname.clone(), link.master.as_deref().and_then(named));
        let bridge = match master {
            _ if link.link_type == "loopback" => return Err(InterceptError::Loopback(name)),
            _ if link.is_bridge() => Some(link),
            Some(master) if master.is_bridge() => Some(master),
            Some(master) => {
                return Err(InterceptError::Member { name, master: master.ifname.clone() });
            }
            None => None,
        };
        let mut forwards = Family::of_this_kernel();
        forwards.retain(|family| family.is_forwarded_from(&bridge.unwrap_or(link).ifname));
        let Some(bridge) = bridge else { return Ok(Interface { name, forwards, bridge: None }) };
        let members = links.iter().filter(|port| port.master.as_ref() == Some(&bridge.ifname));
        let all_ports: Vec<_> = members.map(|port| port.ifname.clone()).collect();
        let [reaches, neighbours] = networks_over(&bridge.ifname)?;
        let bridge = Bridge {
            name: bridge.ifname.clone(),
            hardware_address: bridge.address.clone(),
            ports: if link.is_bridge() { all_ports.clone() } else { vec![name.clone()] },
            all_ports,
            reaches,
            neighbours,
        };
        Ok(Interface { name, forwards, bridge: Some(bridge) })
    };
    Ok(names.iter().map(interface).collect())
}
