//! Has the kernel hand us the iSCSI connections that cross this machine.
//!
//! `ruleset` marks their packets in nftables, and `routing` delivers marked packets to our own sockets.
//! The kernel removes those nftables tables when the process that made them ends. So traffic passes
//! directly again however the switch stops, and a `flush ruleset` leaves them alone.

mod error;
mod interfaces;
mod routing;
mod ruleset;
mod tools;
mod upkeep;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Arc;

use rustix::thread::CapabilitySet;

use crate::net::InterfaceName;
use crate::net::socket::Reserved;
use crate::trace::Tracer;
use interfaces::{Family, Interface};
use ruleset::{Delivery, Ruleset};

pub use error::InterceptError;
pub use upkeep::{Interception, Trouble};

/// What to intercept, and which sockets it goes to.
///
/// [`Plan::new`] changes nothing. Print it with [`commands`](Self::commands), or listen on its sockets
/// and then [`install`](Self::install) it.
pub struct Plan {
    names: Vec<InterfaceName>,
    interfaces: Vec<Interface>,
    ports: Vec<u16>,
    fails_closed: bool,
    delivery: Delivery,
    /// Only one switch in a network namespace can hold it, and with it our tables and rules.
    _lock: Option<UnixDatagram>,
}

impl Plan {
    /// Also returns the sockets that the connections will arrive on. A dry run needs no rights, and
    /// works beside a running switch.
    pub fn new(
        names: &[InterfaceName],
        ports: &[u16],
        fails_closed: bool,
        is_dry_run: bool,
    ) -> Result<(Self, Vec<Reserved>), InterceptError> {
        let interfaces = interfaces::survey(names)?.into_iter().collect::<Result<Vec<_>, _>>()?;
        interfaces.iter().try_for_each(Interface::check)?;
        let lock = if is_dry_run { None } else { Some(check_and_lock()?) };
        let has_bridge = interfaces.iter().any(|interface| interface.bridge.is_some());
        let mut sockets = Vec::new();
        for family in Family::of_this_kernel() {
            let (wildcard, loopback): (IpAddr, IpAddr) = match family {
                Family::V4 => (Ipv4Addr::UNSPECIFIED.into(), Ipv4Addr::LOCALHOST.into()),
                Family::V6 => (Ipv6Addr::UNSPECIFIED.into(), Ipv6Addr::LOCALHOST.into()),
            };
            let addresses = match has_bridge {
                true if is_dry_run => Vec::new(),
                true => ports.iter().map(|port| (wildcard, *port).into()).collect(),
                false => vec![(loopback, 0).into()],
            };
            for address in addresses {
                let bound = Reserved::for_any_address(address, !is_dry_run);
                sockets.push(bound.map_err(|source| InterceptError::Listen { address, source })?);
            }
        }
        let delivery = match has_bridge {
            true => Delivery::OnTheirPorts,
            false => Delivery::To(sockets.iter().map(|socket| socket.address).collect()),
        };
        let (names, ports) = (names.to_vec(), ports.to_vec());
        Ok((Self { names, interfaces, ports, fails_closed, delivery, _lock: lock }, sockets))
    }

    /// Whether its sockets have this port on every address, and so must serve the portals there too.
    pub fn takes_port(&self, port: u16) -> bool {
        self.delivery == Delivery::OnTheirPorts && self.ports.contains(&port)
    }

    fn ruleset(&self) -> Ruleset<'_> {
        Ruleset { interfaces: &self.interfaces, ports: &self.ports, delivery: &self.delivery }
    }

    /// What [`install`](Self::install) would do.
    pub fn commands(&self) -> Vec<String> {
        let mut lines = vec!["# Routing. The switch removes it when it stops.".to_owned()];
        lines.extend(routing::commands());
        lines.push("# nftables. The kernel removes these when the switch ends.".to_owned());
        lines.extend(self.ruleset().intercepting());
        if self.fails_closed {
            lines.push("# nftables, for --fail-closed. These stay.".to_owned());
            lines.extend(self.ruleset().blocking());
        }
        lines
    }

    /// Findings about the firewall go to `tracer`, now and later.
    pub fn install(
        self,
        tracer: Arc<Tracer>,
        trouble: Trouble,
    ) -> Result<Interception, InterceptError> {
        Interception::start(self, tracer, trouble)
    }
}

fn check_and_lock() -> Result<UnixDatagram, InterceptError> {
    let rights = rustix::thread::capabilities(None);
    if rights.is_ok_and(|rights| !rights.effective.contains(CapabilitySet::NET_ADMIN)) {
        return Err(InterceptError::NoRights);
    }
    tools::find("nft")?;
    let lock = SocketAddr::from_abstract_name("iscsi-switch-intercept")
        .and_then(|name| UnixDatagram::bind_addr(&name))
        .map_err(|error| match error.kind() {
            std::io::ErrorKind::AddrInUse => InterceptError::AnotherSwitch,
            _ => InterceptError::System(error),
        })?;
    routing::check_table_is_free().map(|()| lock)
}
