//! Reads the TCP segments that pass live interfaces. It sends nothing.

mod filter;
mod ring;

use std::io;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::net::if_::{InterfaceFlags, if_nametoindex};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::Serialize;
use socket2::SockFilter;

use super::packets::{self, Segment};
use super::tunnels;
use crate::net::{InterfaceName, interface_names};
use ring::{BLOCK_MILLISECONDS, Ring};

/// As tcpdump has it.
const EVERY_INTERFACE: &str = "any";
/// By then, an interface that shows nothing has nothing earlier to show.
const MERGE_DELAY: Duration = Duration::from_millis(3 * BLOCK_MILLISECONDS as u64);
const PACKETS_PER_CALL: usize = 4096;

/// Each message follows `--tap: `.
#[derive(Debug, thiserror::Error)]
pub enum TapError {
    #[error("there is no interface {0}; this machine has {known}", known = interface_names())]
    NoInterface(String),
    #[error(
        "it needs the capability CAP_NET_RAW; run as root, or give the service \
         AmbientCapabilities=CAP_NET_RAW, the same CapabilityBoundingSet= and \
         RestrictAddressFamilies=AF_PACKET"
    )]
    NoRights,
    #[error("cannot read {0}: {1}")]
    Socket(String, #[source] io::Error),
}

/// One interface of `--tap`.
#[derive(Clone, Serialize, utoipa::ToSchema)]
pub struct TapState {
    pub interface: String,
    /// False while it is down, has no link or is gone.
    pub is_up: bool,
    /// Those that were read, and those that came faster than that.
    pub packets: u64,
    pub dropped: u64,
}

struct Tapped {
    state: TapState,
    index: i32,
    ring: Ring,
}

/// The interfaces of one switch, read as one, since each direction may have a port of its own.
pub struct Tap {
    interfaces: Vec<Tapped>,
    pub ports: Vec<u16>,
    /// Whether it sees this machine's own traffic, and so is no mirror that could stop unnoticed.
    pub is_on_the_path: bool,
    filter: Vec<SockFilter>,
}

fn index_of(name: &str) -> Option<i32> {
    if name == EVERY_INTERFACE { Some(0) } else { if_nametoindex(name).ok()?.try_into().ok() }
}

fn is_running(index: i32) -> bool {
    let mut all = nix::ifaddrs::getifaddrs().into_iter().flatten();
    let is_it =
        |link: &nix::ifaddrs::InterfaceAddress| index_of(&link.interface_name) == Some(index);
    index == 0 || all.any(|it| it.flags.contains(InterfaceFlags::IFF_RUNNING) && is_it(&it))
}

impl Tap {
    pub fn open(names: &[InterfaceName], ports: Vec<u16>) -> Result<Self, TapError> {
        let failed = |name: &str, error: io::Error| match error.raw_os_error() {
            Some(nix::libc::EPERM | nix::libc::EAFNOSUPPORT) => TapError::NoRights,
            _ => TapError::Socket(name.to_owned(), error),
        };
        let filter = filter::accepting(&ports)
            .ok_or_else(|| failed("so many ports", io::ErrorKind::InvalidInput.into()))?;
        let mut interfaces = Vec::<Tapped>::new();
        for name in names.iter().map(InterfaceName::as_str) {
            let index = index_of(name).ok_or_else(|| TapError::NoInterface(name.to_owned()))?;
            if interfaces.iter().all(|known| known.index != index) {
                let ring = Ring::open(index, &filter).map_err(|error| failed(name, error))?;
                let (interface, is_up) = (name.to_owned(), is_running(index));
                let state = TapState { interface, is_up, packets: 0, dropped: 0 };
                interfaces.push(Tapped { state, index, ring });
            }
        }
        Ok(Self { interfaces, ports, is_on_the_path: false, filter })
    }

    /// Passes some segments to `take`, in order of time. If it has caught up, it waits for more, for
    /// `patience` at most, and returns true.
    pub fn read(&mut self, patience: Duration, mut take: impl FnMut(&Segment<'_>)) -> bool {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let is_only = self.interfaces.len() == 1;
        for _ in 0..PACKETS_PER_CALL {
            let (mut first, mut are_all_ready) = (None, true);
            for (index, tapped) in self.interfaces.iter_mut().enumerate() {
                match tapped.ring.peek().map(|packet| (packet.time, index)) {
                    None => are_all_ready = false,
                    next if first.is_none() || next < first => first = next,
                    _ => {}
                }
            }
            let Some((time, index)) = first else {
                self.wait(patience);
                return true;
            };
            // The clock may have been set back since the packet came.
            if !is_only && !are_all_ready && now.abs_diff(time) < MERGE_DELAY {
                std::thread::sleep(MERGE_DELAY / 3);
                return true;
            }
            let Tapped { state, ring, .. } = &mut self.interfaces[index];
            let segment = ring.peek().and_then(|packet| {
                self.is_on_the_path |= packet.is_own;
                packets::segment(
                    tunnels::of_type(packet.ether_type, packet.bytes)?,
                    time,
                    packet.cut,
                )
            });
            let is_iscsi = |it: &Segment<'_>| {
                [it.from, it.to].iter().any(|end| self.ports.contains(&end.port()))
            };
            segment.filter(is_iscsi).inspect(&mut take);
            ring.advance();
            state.packets += 1;
        }
        false
    }

    fn wait(&self, patience: Duration) {
        let mut rings: Vec<_> =
            self.interfaces.iter().map(|it| PollFd::new(&it.ring, PollFlags::IN)).collect();
        let _ = poll(&mut rings, Timespec::try_from(patience).ok().as_ref());
        // The error of an interface that is down stays until the next look at it.
        if rings.iter().any(|ring| ring.revents().contains(PollFlags::ERR)) {
            std::thread::sleep(MERGE_DELAY / 3);
        }
    }

    /// Brings the counts up to date, and takes up an interface that has been made anew.
    pub fn states(&mut self) -> Vec<TapState> {
        for tapped in &mut self.interfaces {
            tapped.state.dropped += tapped.ring.take_dropped();
            let index = index_of(&tapped.state.interface).filter(|index| *index != tapped.index);
            if let Some((index, Ok(ring))) = index.map(|it| (it, Ring::open(it, &self.filter))) {
                (tapped.index, tapped.ring) = (index, ring);
            }
            tapped.state.is_up = is_running(tapped.index);
        }
        self.interfaces.iter().map(|tapped| tapped.state.clone()).collect()
    }
}
